"""What each threshold of the advice is worth.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/conditions.py [--only REGEX]

On the design that a condition names, it finds how often the advice rejects a true hypothesis, and
how often it would without that condition. It stores both in conditions.csv.
"""

import argparse
import re
import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from placebo import conditions

from ccvreg._estimators.trust import Condition

RESULTS = Path(__file__).with_suffix(".csv")
FIRST_SEED = 10_000


def rejects(name, seed):
    """Return whether the advice rejects, with the condition and without."""
    drawn = conditions.drawn(Condition.ALL[name].design, seed)
    with conditions.watching() as failed:
        tests = [conditions.advised(*drawn)] * 2
    if name in failed:
        with conditions.watching(waived=name):
            tests[1] = conditions.advised(*drawn)
    return [test is not None and test.pvalue <= 0.05 for test in tests]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", default="")
    parser.add_argument("--draws", type=int, default=300)
    args = parser.parse_args()
    table = pd.DataFrame(columns=["draws", "with", "without"]).rename_axis("condition")
    table = pd.read_csv(RESULTS, index_col=0) if RESULTS.exists() else table
    for name, each in Condition.ALL.items():
        if each.threshold is not None and re.search(args.only, name):
            seeds = range(FIRST_SEED, FIRST_SEED + args.draws)
            found = pd.DataFrame([rejects(name, seed) for seed in seeds]).mean()
            table.loc[name] = [args.draws, *found]
            print(name, *found, flush=True)
            table.round(4).to_csv(RESULTS)
