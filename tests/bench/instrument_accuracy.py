"""Tests and errors of two-stage least squares against the truth.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/instrument_accuracy.py [JOBS]

It stores the results in take_up.csv and weak_instruments.csv, and prints their ranges.
"""

import sys
from itertools import product
from pathlib import Path

import joblib
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from models.iv.designs import KINDS, POPULATIONS, levels, take_up

STUDIES = {
    "take_up": (take_up, {"title": POPULATIONS, "effects": (False, True)}, (4000, 600)),
    "weak_instruments": (
        levels,
        {"kind": KINDS, "n_clusters": (10, 30, 100), "strength": (1, 10, 30, 100)},
        (1000,),
    ),
}

if __name__ == "__main__":
    parallel = joblib.Parallel(int(sys.argv[1]) if sys.argv[1:] else -1)
    for name, (study, grid, draws) in STUDIES.items():
        cases = list(product(*grid.values()))
        found = parallel(joblib.delayed(study)(*case, *draws, seed=1) for case in cases)
        table = pd.DataFrame(found, pd.MultiIndex.from_tuples(cases, names=list(grid)))
        table.round(3).to_csv(Path(__file__).with_name(f"{name}.csv"))
        print(table.groupby(level=1).agg(["min", "max"]).round(3).to_string(), flush=True)
