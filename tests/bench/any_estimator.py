"""The figures on other estimators.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/any_estimator.py [PART ...]

The parts are placebos, effects and speed.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from page import show_table
from scipy import special

sys.path.insert(0, str(Path(__file__).parents[1]))
from placebo import estimators

import ccvreg

SEEDS = range(10_000, 11_000)


def placebos():
    rows = []
    for title in estimators.ESTIMATORS:
        rows.append([title])
        for count in (10, 50):
            pvalues = np.array([estimators.trial(title, count, seed) for seed in SEEDS])
            advice, usual = 100 * (pvalues <= 0.05).mean(axis=0)
            rows[-1] += [f"{usual:.1f}", f"{advice:.1f}"]
            print(title, count, *rows[-1][-2:], np.isnan(pvalues[:, 0]).mean(), flush=True)
    header = ["Estimator", "10 clusters: usual", "advice", "50 clusters: usual", "advice"]
    show_table("estimators", header, rows)


def effect_rows(strength, n_clusters):
    for method, estimand in (("ipw", "ate"), ("aipw", "ate"), ("ipw", "att"), ("aipw", "att")):
        found = []
        for seed in SEEDS:
            data, truth = estimators.confounded(seed, strength, n_clusters)
            options = {
                "method": method,
                "estimand": estimand,
                "groups": "g" if n_clusters else None,
            }
            try:
                fit = ccvreg.treatment_effect("y ~ x + z", "w ~ x + z", data, **options).fit()
            except ccvreg.NotApplicableError:
                continue
            rejects = fit.t_test(f"w = {truth}").pvalue <= 0.05
            found.append([fit.params["w"], fit.bse["w"], rejects])
        estimates, errors, rejects = np.array(found, float).T
        ratio = np.sqrt(np.mean(errors**2)) / estimates.std()
        shown = f"{ratio:.2f}", f"{100 * rejects.mean():.1f}", f"{100 - len(found) / 10:.1f}"
        yield [
            f"{strength:g}",
            f"{n_clusters or 'none'}",
            f"{estimand.upper()}, {method.upper()}",
            *shown,
        ]


def effects():
    rows = [row for design in ((1, 0), (1, 100), (1.5, 0)) for row in effect_rows(*design)]
    header = ["Spread", "Clusters", "Estimate", "Error over the truth", "Rejects", "Refused"]
    show_table("weighting", header, rows)


def speed():
    rng, size = np.random.default_rng(0), 1_000_000
    g, x = rng.integers(50, size=size), rng.normal(size=size)
    index = 0.2 * x + 0.2 * rng.normal(size=50)[g]
    y, w = index + rng.logistic(size=size), 1 * (rng.random(size) < rng.uniform(0.3, 0.7, 50)[g])
    data = pd.DataFrame({"g": g, "x": x, "w": w, "y": y, "k": np.digitize(y, [-1, 1])})
    data["c"] = rng.poisson(np.exp(1 + index)) * (rng.random(size) < 0.7)
    data["p"], data["months"] = special.expit(y / 2), np.ceil(20 * rng.exponential(np.exp(index)))
    quiet, rows = estimators.QUIET, []
    fits = {
        "Multinomial logit": lambda: smf.mnlogit("k ~ w + x", data).fit(disp=0),
        "Ordered probit": lambda: estimators.OrderedModel.from_formula("k ~ w + x", data).fit(
            **quiet
        ),
        "Zero-inflated Poisson": lambda: sm.ZeroInflatedPoisson.from_formula("c ~ w + x", data).fit(
            **quiet
        ),
        "Beta": lambda: estimators.BetaModel.from_formula("p ~ w + x", data).fit(**quiet),
        "Cox": lambda: smf.phreg("months ~ w + x", data).fit(),
        "Robust": lambda: smf.rlm("y ~ w + x", data).fit(),
        "Median": lambda: smf.quantreg("y ~ w + x", data).fit(),
    }
    for title, fit in fits.items():
        start = time.process_time()
        results = fit()
        middle = time.process_time()
        ccvreg.get_robustcov_results(results, groups="g").summary().as_text()
        theirs, ours = middle - start, time.process_time() - middle
        rows.append([title, f"{theirs:.1f} s", f"{ours:.1f} s", f"{ours / theirs:.2f}"])
        print(*rows[-1], flush=True)
    show_table(
        "converted", ["Model", "The fit", "Conversion and summary", "Ratio"], rows, "speed.md"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (placebos, effects, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
