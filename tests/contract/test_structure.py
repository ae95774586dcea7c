"""Work is done once, and the source keeps its shape. ``lint-imports`` holds the layers."""

import ast
import gc
import weakref
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import samples
import statsmodels.api as sm

import ccvreg
from ccvreg._inference import registry
from ccvreg._sums.memory import sums

PACKAGE = Path(ccvreg.__file__).parent


@pytest.fixture
def work(monkeypatch):
    """Count the solves, and the tables of sums that are built."""
    done = Counter()

    def counting(name, function):
        return lambda *args: done.update([name]) or function(*args)

    family = ccvreg.CausalClusterOLS._family
    counted = replace(family, fit=counting("solves", family.fit))
    monkeypatch.setattr(ccvreg.CausalClusterOLS, "_family", counted)
    for name in ("RowClusters", "RowCells", "gather"):
        monkeypatch.setattr(sums, name, counting(name, getattr(sums, name)))
    return done


@pytest.mark.parametrize("formula", ["y ~ w + x", "y ~ w + x | g + f"])
def test_work_is_done_once_and_on_demand(work, formula):
    model = ccvreg.ols(formula, samples.study(), groups="g", qk=1)
    assert not work
    model.fit(cov_type="robust")
    assert work == {"solves": 1}
    model.fit(cov_type="cluster")
    model.fit(cov_type="CR2")
    assert work == {"solves": 1, "RowClusters": 1}
    model.fit(cov_type="CCV").summary()
    model.fit(cov_type="TSCB", qk=0.5).diagnose()
    assert work == {"solves": 1, "RowClusters": 1, "RowCells": 1, "gather": 1}
    model.fit(cov_type="cluster", groups="z")
    assert (work["solves"], work["RowClusters"]) == (1, 2)


@pytest.mark.parametrize(
    "edit",
    [
        pytest.param(lambda y, x: np.random.default_rng(0).shuffle(y), id="shuffled outcome"),
        pytest.param(lambda y, x: np.put(y, 700, 9), id="one outcome"),
        pytest.param(lambda y, x: np.put(x, 2 + 3 * 700, 9), id="one regressor"),
    ],
)
def test_a_second_fit_sees_arrays_that_were_edited(edit):
    data = samples.study()
    x = np.ascontiguousarray(sm.add_constant(data[["w", "x"]].to_numpy()))
    model = ccvreg.CausalClusterOLS(data.y.to_numpy(copy=True), x, groups=data.g.to_numpy())
    before = model.fit().params
    edit(model.endog, model.exog)
    expected = sm.OLS(model.endog, model.exog).fit(cov_type="cluster", cov_kwds={"groups": data.g})
    assert model.fit().params == pytest.approx(expected.params) != before
    assert model.fit("cluster").bse == pytest.approx(expected.bse)


def test_a_second_fit_sees_degrees_of_freedom_that_were_set():
    model = ccvreg.ols("y ~ w + x", samples.study())
    before = model.fit(cov_type="robust").bse
    model.df_resid /= 4
    assert model.fit(cov_type="robust").bse.to_numpy() == pytest.approx(2 * before.to_numpy())


def test_the_kept_fit_goes_with_the_model_or_its_data():
    gc.disable()
    try:
        for drop in ("remove_data", "del"):
            fit = ccvreg.ols("y ~ w + x", samples.study(), groups="g", qk=1).fit(cov_type="CCV")
            residuals = weakref.ref(fit._inference.analysis.sums.rows.resid)
            fit = fit.remove_data() or fit if drop == "remove_data" else None
            assert residuals() is None
    finally:
        gc.enable()


def test_nothing_branches_on_the_name_of_a_method():
    names = {entry.name for entry in (*registry.ESTIMATORS, *registry.TESTS)}
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
        for part in getattr(side, "elts", [side])
        if isinstance(part, ast.Constant) and part.value in names
    ]
    assert found == []


def test_results_do_not_share_what_a_user_may_edit():
    model = ccvreg.ols("y ~ w + x", samples.study())
    first = model.fit()
    expected = first.bse.to_numpy(copy=True)
    np.asarray(first._results.normalized_cov_params)[:] = 0
    assert model.fit().bse.to_numpy() == pytest.approx(expected)


def test_shared_code_names_no_family():
    """Only the public names import a model's folder, and a model only those that it builds on."""
    found = {
        (path.relative_to(PACKAGE).parts[:2], node.module.split(".")[2])
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ccvreg._models.")
    }
    outside = {(place[-1 if place[0] == "_models" else 0], name) for place, name in found}
    public = ("__init__.py", "model.py", "results.py")
    builds_on = {("gls", "glm"), ("clogit", "glm"), ("iv", "linear"), ("influence", "glm")}
    builds_on |= {("events", "influence")}
    builds_on |= {("lazy", "glm"), ("lazy", "iv")}
    builds_on |= {("foreign.py", name) for name in ("linear", "glm", "iv", "influence")}
    assert {pair for pair in outside if pair[0] not in (pair[1], *public)} == builds_on
