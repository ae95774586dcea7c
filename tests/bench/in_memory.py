"""Time "the table" beside statsmodels and pyfixest.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/in_memory.py [case ...]

The table is formula to fitted results to compare(): robust, cluster, CCV, TSCB and CCV-BC.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial

import numpy as np
import statsmodels.formula.api as smf
from measure import census, megabytes, row, seconds

import ccvreg

ROWS = 2_632_838
RIVAL_DRAWS = 100
"""pyfixest refits for each draw, so its time for these is scaled up."""


@cache
def base(n_rows=ROWS):
    data = census(n_rows).rename(columns={"lweekinc": "y", "college": "w", "state": "g"})
    return data[["y", "w", "g", "exper"]]


def with_clusters(n_clusters, n_rows=ROWS):
    return base(n_rows).assign(g=np.random.default_rng(1).integers(n_clusters, size=n_rows))


def with_controls(data, count):
    rng = np.random.default_rng(2)
    controls = {f"x{j}": rng.normal(size=len(data)) for j in range(count)}
    return "y ~ w + " + " + ".join(controls), data.assign(**controls)


def table(formula, data):
    comparison = ccvreg.ols(formula, data, groups="g", cluster_fraction=1).fit("cluster").compare()
    assert comparison.table["std_err"].nunique() >= 4


def stock(formula, data):
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]}).bse


def fixest(formula, data):
    import pyfixest

    return pyfixest.feols(formula, data, vcov={"CRV1": "g"})


def race(case, formula, data, rival, most, most_memory=None, repeats=3):
    calls = partial(table, formula, data), partial(rival, formula, data)
    name = "statsmodels" if rival is stock else "pyfixest"
    ours, theirs = seconds(*calls, repeats=repeats)
    row(case, ours, name, theirs, most)
    if most_memory:
        row("The same, memory", megabytes(calls[0]), name, megabytes(calls[1]), most_memory, "MB")


def small():
    (ours,) = seconds(partial(table, "y ~ w", base(None)))
    row("census2000 itself, 29,501 rows", ours, "budget", 1, 1)


def plain():
    race("`y ~ w`, integer ids", "y ~ w", base(), stock, 1, repeats=5)


def ccv():
    def split(formula, data):
        return fixest(formula, data).ccv("w", n_splits=4, seed=0)

    race("The same, against a fit and `ccv()`", "y ~ w", base(), split, 1 / 30, repeats=2)


def strings():
    names = np.array([f"state {i}" for i in range(51)], dtype=object)
    race("String ids", "y ~ w", base().assign(g=names[base().g]), stock, 1 / 15, repeats=2)


def absorbed():
    race("Absorbed cluster effects", "y ~ w | g", base(), fixest, 1)
    race("Two absorbed effects", "y ~ w | g + exper", base(), fixest, 1.5)


def controls():
    race("10 controls", *with_controls(base(), 10), stock, 1.5, 1)


def clusters():
    race("200,000 clusters", "y ~ w", with_clusters(200_000), stock, 10)


def summary():
    data = with_clusters(200_000).sort_values("g", ignore_index=True)  # statsmodels' best case.

    def theirs():
        model = smf.ols("y ~ w + exper", data)
        return model.fit(cov_type="cluster", cov_kwds={"groups": data["g"]}).summary()

    def ours():
        return (
            ccvreg.ols("y ~ w + exper", data, groups="g", cluster_fraction=1)
            .fit("cluster")
            .summary()
        )

    times = seconds(ours, theirs, repeats=5)
    row("Fit and `summary()`, 200,000 sorted clusters", times[0], "statsmodels", times[1], 1)


def corrected():
    def alone(formula, **design):
        model = ccvreg.ols(formula, data, groups="g", cluster_fraction=1, **design)
        assert not model.fit(cov_type="CCV-BC")._inference.estimate.fell_back

    rng = np.random.default_rng(4)
    data = base().assign(dose=rng.normal(size=ROWS), s=rng.integers(10, size=ROWS))
    for case, formula, design in [
        ("With cluster effects", "y ~ w | g", {}),
        ("A dose", "y ~ dose", {"treatment": "dose"}),
        ("A dose, with cluster effects", "y ~ dose | g", {"treatment": "dose"}),
        ("Ten strata in each cluster", "y ~ w", {"assignment_strata": "s"}),
        ("An attribute", "y ~ w", {"attributes": "s", "unit_fraction": 1}),
    ]:
        five = partial(table, formula.replace("dose", "w"), data)
        ours, theirs = seconds(partial(alone, formula, **design), five)
        row(case, ours, "all five", theirs, 1)


def wide():
    formula, data = with_controls(with_clusters(2000, 500_000), 98)
    race("2,000 clusters, 100 regressors, 500,000 rows", formula, data, stock, 10, 2, repeats=1)


def advice():
    def advised(formula, data):
        fit = ccvreg.ols(formula, data, groups="g", cluster_fraction=1).fit(cov_type="auto")
        return fit.diagnose().test().pvalue

    years = np.random.default_rng(3).integers(10, size=ROWS)
    for case, formula, data in [
        ("The advice and its test", "y ~ w", base()),
        ("The same, whole states treated", "y ~ w", base().assign(w=base().g % 2)),
        ("The same, two states treated", "y ~ w", base().assign(w=1 * (base().g < 2))),
        (
            "The same, a state law over ten years",
            "y ~ w + t",
            base().assign(t=years, w=(base().g % 3 == 0) * (years > 4) * 1),
        ),
    ]:
        ours, theirs = seconds(partial(advised, formula, data), partial(stock, formula, data))
        row(case, ours, "statsmodels", theirs, 2)


def randomization():
    import pyfixest

    def ours(data, design):
        return (
            ccvreg.ols("y ~ w", data, **design).fit("cluster").randomization_test("w", n_draws=9999)
        )

    def theirs(data, vcov, cluster):
        fit = pyfixest.feols("y ~ w", data, vcov=vcov)
        return fit.ritest("w", cluster, reps=RIVAL_DRAWS, type="randomization-t")

    states = base(None).assign(w=base(None).g % 2 * 1.0)  # pyfixest needs floats.
    rows = base(None)[:2000].astype({"w": float})
    for case, data, design, *rival in [
        ("9,999 reassignments of 51 states", states, {"groups": "g"}, {"CRV1": "g"}, "g"),
        ("9,999 reassignments of 2,000 rows", rows, {}, "HC1", None),
    ]:
        times = seconds(partial(ours, data, design), partial(theirs, data, *rival), repeats=1)
        row(case, times[0], "pyfixest", times[1] * 9999 / RIVAL_DRAWS, 1 / 20)


def scaling():
    for case, small, large in [
        ("10 times the rows", base(), base(10 * ROWS)),
        ("10 times the clusters", with_clusters(20_000), with_clusters(200_000)),
    ]:
        calls = partial(table, "y ~ w", large), partial(table, "y ~ w", small)
        ours, theirs = seconds(*calls)
        row(case, ours, "a tenth", theirs, 12)
        row("The same, memory", megabytes(calls[0]), "a tenth", megabytes(calls[1]), 12, "MB")


def importing():
    code = (
        "import statsmodels.formula.api, time; start = time.process_time(); import ccvreg; "
        "print(time.process_time() - start)"
    )
    with tempfile.TemporaryDirectory() as folder:  # For bytecode, which pip would have compiled.
        command = [sys.executable, "-E", "-X", f"pycache_prefix={folder}", "-c", code]
        runs = [float(subprocess.check_output(command)) for _ in range(5)]
    row("`import ccvreg`, after statsmodels", min(runs), "budget", 0.1, 1)


CASES = [small, plain, ccv, strings, absorbed, controls, clusters, wide, scaling, importing]
CASES += [summary, corrected, advice, randomization]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Case | ccvreg | Beside | Ratio | Target, at most |\n|---|---|---|---|---|")
    for case in CASES:
        if case.__name__ in sys.argv or len(sys.argv) == 1:
            case()
