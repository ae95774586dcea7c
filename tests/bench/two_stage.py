"""Time two-stage least squares beside fixest and pyfixest.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 python tests/bench/two_stage.py

fixest is timed if Rscript is on the path, with the packages fixest and data.table.
"""

import shutil
import warnings

import numpy as np
import pandas as pd
from effects import in_r
from measure import row, seconds

import ccvreg

CASES = {
    "One instrument, 1,000 clusters": ("y ~ x + v | d ~ z", 1000),
    "Two, with 50,000 units and 20 years absorbed": ("y ~ x + v | unit + year | d ~ z + q", 50_000),
}


def experiment(n_units, n_rows=1_000_000):
    rng = np.random.default_rng(0)
    unit, year = np.arange(n_rows) // (n_rows // n_units), np.arange(n_rows) % 20
    (x, v, q, u, e), z = rng.normal(size=(5, n_rows)), rng.integers(2, size=n_rows)
    u += rng.normal(size=n_units)[unit]
    d = 0.5 * z + 0.3 * q + 0.5 * u + e
    columns = {"y": d + x + u, "d": d, "x": x, "v": v, "z": z, "q": q}
    return pd.DataFrame(columns | {"unit": unit, "year": year})


def race(case, formula, data):
    import pyfixest

    def ours():
        fit = ccvreg.iv(formula, data, groups="unit").fit("cluster")
        return fit.params["d"], fit.pvalues, fit.first_stage

    def theirs():
        return pyfixest.feols(formula, data, {"CRV1": "unit"}).pvalue()

    mine, other = seconds(ours, theirs, repeats=5)
    row(case, mine, "pyfixest", other, 1)
    if shutil.which("Rscript"):
        other, first = in_r(formula, data)
        assert formula.count("|") == 1 or abs(ours()[0] - first) < 1e-6  # Else the intercept.
        row(case, mine, "fixest", other, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case, (formula, n_units) in CASES.items():
        race(case, formula, experiment(n_units))
