"""How often tests reject true hypotheses in surveys, GLS and the rest.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/panel_accuracy.py [DRAWS [REGEX]]
"""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from models.gls.designs import DESIGNS, rates

if __name__ == "__main__":
    draws, pattern = int([*sys.argv, 1000][1]), [*sys.argv, "", ""][2]
    for title in filter(re.compile(pattern).search, DESIGNS):
        found = rates(title, range(10_000, 10_000 + draws))
        cells = "; ".join(f"{name} {100 * rate:.1f}" for name, rate in found.items())
        print(f"| {title} | {cells} |", flush=True)
