"""The advice on sound designs drawn at random.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/at_random.py

It stores each design's result in at_random.csv, resumes from there, and prints a summary.
"""

import argparse
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from page import CALIBRATION, calibration, show_table

sys.path.insert(0, str(Path(__file__).parents[1]))
from simulate import random_designs

from ccvreg import simulate

RESULTS = Path(__file__).with_suffix(".csv")
SEEDS = {"binary": range(1000, 1060), "dose": range(1000, 1060)}
"""The estimators were tuned on seeds below 100."""

DRAWS, MORE_DRAWS = 2000, 8000
"""The second run no estimator. They only make the true standard deviation more precise."""


def run(kind, seed):
    drawn = random_designs.draw(seed, kind == "dose")
    study = {"fixed_effects": drawn.fixed_effects, "n_reps": DRAWS, "rng": seed, "progress": False}
    table = simulate.coverage(
        drawn.population, drawn.design, ["robust", "cluster", "advice"], **study
    )
    table = table.set_index("cov_type")
    variances = table["true_sd"].iloc[0] ** 2, drawn.true_sd(MORE_DRAWS, seed + 1) ** 2
    ratios = table["std_err"] / np.sqrt(np.average(variances, weights=[DRAWS, MORE_DRAWS]))
    coverages = table["coverage"].add_suffix(" coverage")
    return {
        "kind": kind,
        "seed": seed,
        **drawn.traits,
        **ratios,
        **coverages,
        "chose": table["note"].iloc[2],
    }


def show_tables(results):
    rows = [
        [kind.capitalize(), name, *calibration(part[name], part[f"{name} coverage"])]
        for kind, part in results.groupby("kind")
        for name in ("robust", "cluster", "advice")
    ]
    show_table("random", ["Treatment", "Error", *CALIBRATION], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--jobs", type=int, default=-1)
    rows = pd.read_csv(RESULTS).to_dict("records") if RESULTS.exists() else []
    done = {(row["kind"], row["seed"]) for row in rows}
    wanted = [(kind, seed) for kind in SEEDS for seed in SEEDS[kind] if (kind, seed) not in done]
    parallel = joblib.Parallel(parser.parse_args().jobs, return_as="generator")
    for row in parallel(joblib.delayed(run)(*each) for each in wanted):
        print(
            row["kind"],
            row["seed"],
            f"{row['advice']:.3f} {row['advice coverage']:.3f}",
            flush=True,
        )
        rows.append(row)
        pd.DataFrame(rows).round(4).to_csv(RESULTS, index=False)
    show_tables(pd.DataFrame(rows))
