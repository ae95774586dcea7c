"""Design-based errors of logit and Poisson models against the truth.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/likelihood_accuracy.py [JOBS]

It stores the ratios in likelihood_accuracy.csv, and prints their ranges.
"""

import itertools
import sys
from pathlib import Path

import joblib
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from models.glm.designs import DESIGNS, study


def run(title, family, effects):
    found = study(title, family, effects, 3000, n_errors=800, n_bootstraps=60, seed=2)
    case = {"design": title, "family": family, "cluster effects": effects}
    return [case | {"estimand": name, **ratios} for name, ratios in found.items()]


if __name__ == "__main__":
    cases = [*itertools.product(DESIGNS, ("logit", "Poisson"), (False, True))]
    cases += [("50 clusters of 100", "probit", effects) for effects in (False, True)]
    parallel = joblib.Parallel(int(sys.argv[1]) if sys.argv[1:] else -1)
    table = pd.DataFrame(itertools.chain(*parallel(joblib.delayed(run)(*case) for case in cases)))
    table.round(3).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    by_kind = table.drop(columns=["design", "family"]).groupby(["estimand", "cluster effects"])
    print(by_kind.agg(["min", "max"]).round(2).to_string())
