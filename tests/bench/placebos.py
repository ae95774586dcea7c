"""The placebo study.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/placebos.py [--only REGEX]

It stores each design's rates in placebos.csv.
"""

import argparse
import re
import sys
from pathlib import Path

import joblib
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from placebo import study
from placebo.designs import DESIGNS
from placebo.shared import SHARED

RESULTS = Path(__file__).with_suffix(".csv")
FIRST_SEED = 10_000
"""The advice was tuned on seeds below 1,000."""


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", default="")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--compared", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + args.draws)
    titles = [title for title in DESIGNS | SHARED if re.search(args.only, title)]
    jobs = (joblib.delayed(study.run)(title, seeds, args.compared) for title in titles)
    stored = pd.read_csv(RESULTS).to_dict("records") if RESULTS.exists() else []
    rows = {row["design"]: row for row in stored}
    for row in joblib.Parallel(args.jobs, return_as="generator")(jobs):
        print(row["design"], f"{row['advice']:.3f}", flush=True)
        rows[row["design"]] = row
        table = pd.DataFrame([rows[title] for title in DESIGNS | SHARED if title in rows])
        table.round(4).to_csv(RESULTS, index=False)
