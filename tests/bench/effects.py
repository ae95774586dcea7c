"""Time absorbed effects beside R's fixest and pyfixest.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 RAYON_NUM_THREADS=1 python tests/bench/effects.py

fixest is timed if Rscript is on the path, with the packages fixest and data.table.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import row, seconds

import ccvreg

UNITS, YEARS, FIRMS = 50_000, 20, 5000


def panel(moves=1.0, reach=FIRMS):
    """Workers, of whom a share `moves` go each year to a firm at most `reach` places away."""
    rng = np.random.default_rng(0)
    steps = rng.integers(-reach, reach + 1, (UNITS, YEARS)) * (rng.random((UNITS, YEARS)) < moves)
    firm = ((rng.integers(FIRMS, size=(UNITS, 1)) + steps.cumsum(axis=1)) % FIRMS).ravel()
    unit, year = np.divmod(np.arange(UNITS * YEARS), YEARS)
    effects = rng.normal(size=UNITS)[unit] + rng.normal(size=FIRMS)[firm] + year / 10
    x, z, noise = rng.normal(size=(3, len(unit)))
    x += effects
    columns = {"y": x + z + effects + noise, "x": x, "z": z}
    return pd.DataFrame(columns | {"unit": unit, "year": year, "firm": firm})


def in_r(formula, data, call="feols", cluster="unit"):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("fixest.R"), path, formula, cluster, call]
        return map(float, subprocess.check_output(command).split())


def race(case, formula, data, most_fixest, most_pyfixest=1):
    import pyfixest

    def ours():
        fit = ccvreg.ols(formula, data, groups="unit").fit(cov_type="cluster")
        return fit.params["x"], fit.pvalues

    def theirs(**options):
        return pyfixest.feols(formula, data, {"CRV1": "unit"}, lean=True, **options).pvalue()

    slope = ours()[0]
    if shutil.which("Rscript") and "chain" not in case:
        (mine,), (other, their_slope) = seconds(ours, repeats=5), in_r(formula, data)
        assert abs(slope - their_slope) < 1e-5
        row(case, mine, "fixest", other, most_fixest)
    solvers = [partial(theirs, demeaner=pyfixest.LsmrDemeaner())]
    solvers += [theirs] * bool(most_fixest)  # Its default takes minutes if few workers move.
    mine, *others = seconds(ours, *solvers, repeats=2)
    row(case, mine, "pyfixest", min(others), most_pyfixest)


def years():
    race("50,000 units and 20 years", "y ~ x + z | unit + year", panel(), 1)


def firms():
    race("50,000 units and 5,000 firms", "y ~ x + z | unit + firm", panel(), 1.5)


def stayers():
    race("The same, 1% move each year", "y ~ x + z | unit + firm", panel(0.01), None)
    race("The same, with years", "y ~ x + z | unit + firm + year", panel(0.01), None)


def chain():
    race("The same, along a chain of firms", "y ~ x + z | unit + firm", panel(0.01, 3), None)


def crossed(n_rows, n_levels, n_clusters=50):
    rng = np.random.default_rng(0)
    ids = {"g": n_clusters, "s": n_levels, "w": 2}
    data = pd.DataFrame({name: rng.integers(size, size=n_rows) for name, size in ids.items()})
    data["y"] = rng.normal(size=n_rows)
    return partial(ccvreg.ols, "y ~ w | s", data, groups="g", cluster_fraction=1)


def strata():
    small, large = crossed(5000, 350), crossed(50_000, 350)
    ours, theirs = seconds(
        lambda: small().fit("cluster").summary(), lambda: large().fit("cluster").summary()
    )
    row("`summary()`, 350 strata and 5,000 rows", ours, "50,000 rows", theirs, 2)


def cr2():
    model = crossed(50_000, 1500)
    ours, theirs = seconds(*(lambda c=c: model().fit(cov_type=c).pvalues for c in ("CR2", "CR3")))
    row("CR2, 50,000 rows and 1,500 crossing levels", ours, "CR3", theirs, 10)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Case | ccvreg | Beside | Ratio | Target, at most |\n|---|---|---|---|---|")
    for case in (years, firms, stayers, chain, strata, cr2):
        if case.__name__ in sys.argv or len(sys.argv) == 1:
            case()
