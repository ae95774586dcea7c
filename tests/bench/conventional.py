"""Time the conventional estimators beside other packages.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/conventional.py [case ...]

A time is the least CPU time of several runs, after one that warms up compilers and caches. Fits
include building the model from its formula. Cluster ids are integers, statsmodels' fastest case.
"""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from measure import census, megabytes, seconds

import ccvreg

FORMULA = "lweekinc ~ college + exper + expersq"
LARGE = 2_600_000


def row(case, ours, rival, theirs, most):
    verdict = "met" if ours <= most * theirs else "MISSED"
    cells = [case, f"{ours:.3g} s", f"{rival}: {theirs:.3g} s", f"{ours / theirs:.2g}"]
    print(f"| {' | '.join(cells)} | at most {most}: {verdict} |", flush=True)


def stock(data, groups):
    return smf.ols(FORMULA, data).fit(cov_type="cluster", cov_kwds={"groups": groups}).pvalues


def cr2():
    for data in (census(), census(LARGE)):
        for cov_type in ("CR2", "CR3"):

            def ours(data=data, cov_type=cov_type):
                return ccvreg.ols(FORMULA, data, groups="state").fit(cov_type=cov_type).pvalues

            mine, theirs = seconds(ours, lambda data=data: stock(data, data.state))
            case = f"{cov_type}, {len(data):,} rows (peak {megabytes(ours):.0f} MB)"
            row(case, mine, "statsmodels' CR1", theirs, 5)


def wild():
    from wildboottest.wildboottest import wildboottest

    data = census()
    for ids in (data.state, data.index.to_series() % 1000):

        def ours(ids=ids):
            result = ccvreg.ols(FORMULA, data, groups=ids).fit("cluster")
            return result.wild_bootstrap_test("college", n_boot=9999).pvalue

        def theirs(ids=ids):
            model = smf.ols(FORMULA, data)
            return wildboottest(model, 9999, ids, "college", parallel=False, show=False)

        mine, other = seconds(ours, theirs, repeats=2)
        case = f"Wild bootstrap p-value, 9,999 draws, {ids.nunique():,} clusters"
        row(case, mine, "wildboottest", other, 1)


def twoway():
    import pyfixest

    data, names = census(LARGE), ["state", "exper"]
    ours, statsmodels, fixest = seconds(
        lambda: ccvreg.ols(FORMULA, data, groups=names).fit("cluster").pvalues,
        lambda: stock(data, data[names].to_numpy()),
        lambda: pyfixest.feols(FORMULA, data, vcov={"CRV1": "state+exper"}).pvalue(),
        repeats=2,
    )
    case = f"Two-way clustering, {LARGE:,} rows"
    row(case, ours, "statsmodels", statsmodels, 1)
    row(case, ours, "pyfixest", fixest, 1)


def conley_fit(n_points):
    """Scatter points on a patch at the equator, with 100 within 10 km of each."""
    rng = np.random.default_rng(0)
    side = np.degrees(np.sqrt(n_points / 100 * np.pi) * 10 / 6371)
    data = pd.DataFrame(rng.normal(size=(n_points, 3)), columns=["y", "x", "z"])
    data[["lat", "lon"]] = side * (rng.random((n_points, 2)) - 0.5)
    options = {"lat": "lat", "lon": "lon", "cutoff": 10, "kernel": "bartlett"}
    return lambda: ccvreg.ols("y ~ x + z", data).fit(cov_type="conley", cov_kwds=options).pvalues


def conley_memory():
    """Print the peak resident memory of a fresh process, which counts the tree too."""
    conley_fit(100_000)()
    with open("/proc/self/status") as status:
        print(next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1000)


def conley():
    peak = int(subprocess.check_output([sys.executable, __file__, "conley_memory"]))
    small, large = seconds(conley_fit(100_000), conley_fit(1_000_000), repeats=2)
    rival = f"100,000 points (process peak {peak} MB)"
    row("Conley, 1,000,000 points with 100 neighbours each", large, rival, small, 15)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] != ["conley_memory"]:
        print("| Case | ccvreg | Compared with | Ratio | Target |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or ["cr2", "wild", "twoway", "conley"]:
        globals()[name]()
