"""The level and power of adjusted p-values.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/several_outcomes.py [--only REGEX]

"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from adjustment.families import DESIGNS, rejections

FIRST_SEED = 50_000
"""The tests use seeds below 1,000."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", default="")
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--with-effects", type=int, default=80)
    args = parser.parse_args()
    for number, title in enumerate(DESIGNS):
        if not re.search(args.only, title):
            continue
        first = FIRST_SEED * (number + 1)
        null = np.array([rejections(title, first + i) for i in range(args.samples)])
        some = np.array([rejections(title, first - 1 - i, 2.5) for i in range(args.with_effects)])
        level, power = null.any(axis=2).mean(axis=0), some[..., :3].mean(axis=(0, 2))
        cells = [f"{100 * v:.1f}" for v in level[[0, 2]]] + [f"{100 * v:.0f}" for v in power[:2]]
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
