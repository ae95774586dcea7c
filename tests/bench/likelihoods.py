"""Time logit and Poisson beside statsmodels, fixest and pyfixest.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 python tests/bench/likelihoods.py

fixest is timed if Rscript is on the path, with the packages fixest and data.table.
"""

import shutil
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from effects import in_r
from measure import megabytes, row, seconds

import ccvreg

LOGIT, POISSON = "y ~ w + x + z + v", "y ~ w + x | unit + year"


def survey(n_rows=1_000_000, n_clusters=1000):
    rng = np.random.default_rng(0)
    unit, (x, z, v) = rng.integers(n_clusters, size=n_rows), rng.normal(size=(3, n_rows))
    w = 1 * (rng.random(n_rows) < rng.uniform(0.2, 0.8, n_clusters)[unit])
    index = 0.4 * w + 0.5 * x - 0.3 * z + rng.normal(0, 0.5, n_clusters)[unit]
    y = 1 * (rng.logistic(size=n_rows) < index)
    return pd.DataFrame({"y": y, "w": w, "x": x, "z": z, "v": v, "unit": unit})


def panel(n_units=50_000, n_years=20):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n_units * n_years), n_years)
    w = 1 * (rng.random(len(unit)) < rng.uniform(0.2, 0.8, n_units)[unit])
    x = rng.normal(size=len(unit))
    y = rng.poisson(np.exp(0.2 * w + 0.3 * x + rng.normal(size=n_units)[unit] + year / 40))
    return pd.DataFrame({"y": y, "w": w, "x": x, "unit": unit, "year": year})


def ours(make, formula, data, *others):
    model = make(formula, data, groups="unit", cluster_fraction=1)
    return [model.fit(cov_type).pvalues for cov_type in ("cluster", *others)]


def with_more(case, make, formula, data):
    plain, more = seconds(
        lambda: ours(make, formula, data), lambda: ours(make, formula, data, "CR2", "CCV-BC")
    )
    row(f"{case}, with CR2 and CCV-BC", more, "without", plain, 2)


def memory(case, make, formula, whole, quarter):
    large, small = (
        megabytes(lambda data=data: ours(make, formula, data, "CR2", "CCV-BC"))
        for data in (whole, quarter)
    )
    row(f"{case}, memory", large, "a quarter of the rows", small, 4.4, "MB")


def logit():
    data = survey()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["unit"]}}
    mine, theirs = seconds(
        lambda: ours(ccvreg.logit, LOGIT, data),
        lambda: smf.logit(LOGIT, data).fit(disp=0, **clustered).pvalues,
    )
    row("Logit, 1,000 clusters", mine, "statsmodels' Logit", theirs, 0.5)
    with_more("Logit", ccvreg.logit, LOGIT, data)
    memory("Logit", ccvreg.logit, LOGIT, data, survey(250_000))


def poisson():
    import pyfixest

    data, case = panel(), "Poisson, 50,000 units and 20 years"
    slope = ccvreg.poisson(POISSON, data).fit("robust").params["w"]
    mine, theirs = seconds(
        lambda: ours(ccvreg.poisson, POISSON, data),
        lambda: pyfixest.fepois(POISSON, data, {"CRV1": "unit"}, lean=True).pvalue(),
    )
    row(case, mine, "pyfixest", theirs, 0.7)
    if shutil.which("Rscript"):
        other, their_slope = in_r(POISSON, data, "fepois")
        assert abs(slope - their_slope) < 1e-5
        row(case, mine, "fixest", other, 1)
    with_more("Poisson", ccvreg.poisson, POISSON, data)
    memory("Poisson", ccvreg.poisson, POISSON, data, panel(12_500))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logit()
    poisson()
