"""Lazy logit, Poisson and instruments, beyond the grid of ``contract/test_lazy_twins.py``."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lazy.lazy_cases import assert_same, check_twin, quiet_fit, quietly, survey, users
from numpy.testing import assert_allclose

import ccvreg


def twins(function, formula, data, **design):
    lazy = getattr(ccvreg.lazy, function)(formula, pl.DataFrame(data), **design)
    return lazy, getattr(ccvreg, function)(formula, data, **design)


def states():
    data = survey()
    return data.assign(b=(data["y"] > data["y"].median()) * 1, d=data["w"] + data["x"] * data["z"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "groups"),
    [
        (("logit", "bought ~ v + x", {}), None),
        (("poisson", "clicks ~ v + x | day", {}), None),
        (("logit", "bought ~ v + x | item", {}), "item"),
        (("poisson", "clicks ~ v + x | user", {}), "user"),
        (("iv", "y ~ x | dose ~ v + before", {"method": "gmm"}), None),
        (("iv", "y ~ x | dose ~ C(arm) + v + I(1 - v)", {}), "user"),
        (("iv", "y ~ x | used ~ w", {}), "user"),
    ],
    ids=lambda each: each[1] if isinstance(each, tuple) else each,
)
def test_other_designs(case, groups):
    data = users().assign(used=lambda d: d["w"])
    data = data if groups else data.drop(columns=["user", "name", "visit"])
    check_twin(case, pl.DataFrame(data), groups, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "right", ["v * arm + x + I(x > 1)", "x + I(x * (item > 99)) + np.sqrt(item)", "v + arm:flag"]
)
def test_an_effect_follows_its_variable(right):
    data = users().assign(flag=lambda d: d["day"] > 2)
    check_twin(("logit", f"bought ~ {right}", {}), pl.DataFrame(data), "user", data, ["cluster"])


@pytest.mark.parametrize(
    ("function", "formula", "design", "cov_type"),
    [
        ("logit", "b ~ w + x", {"groups": ["state", "year"]}, "cluster"),
        ("logit", "b ~ home_w + x", {"groups": "state", "assignment": "home", "qk": 1}, "CCV-BC"),
        ("logit", "b ~ home_w", {"groups": "state", "assignment": "home"}, "cluster-assignment"),
        ("logit", "b ~ w + x", {"groups": "state", "sampling_strata": "region"}, "survey"),
        ("logit", "b ~ w + C(state)", {"groups": "state", "qk": 1}, "CCV-BC"),
        ("iv", "y ~ x | d ~ w", {"groups": ["state", "year"]}, "cluster"),
        ("iv", "y ~ x | d ~ w", {"groups": "state"}, "CR2"),
        ("iv", "y ~ x | d ~ w", {"groups": "state", "qk": 1}, "TSCB"),
        ("iv", "y ~ x | w ~ home_w", {"groups": "state", "assignment": "home", "qk": 1}, "CCV-BC"),
    ],
)
def test_other_errors(function, formula, design, cov_type):
    lazy, memory = twins(function, formula, states(), **design)
    found, expected = quiet_fit(lazy, cov_type), quiet_fit(memory, cov_type=cov_type)
    assert_same(found[0], expected[0])
    assert found[1] == expected[1]


@pytest.mark.parametrize("function", ["logit", "poisson"])
@pytest.mark.parametrize("formula", ["b ~ w + x + rare", "b ~ w + x | state", "b ~ w + arm:flag"])
def test_separated_rows_are_dropped_as_in_memory(function, formula):
    data = states().assign(rare=lambda d: (d.index % 200 == 0) * 1, flag=lambda d: d["age"] > 66)
    data.loc[(data["rare"] == 1) | (data["g"] == 3) | data["flag"] & (data["cash"] == 1), "b"] = 0
    lazy, memory = twins(function, formula, data, groups="state", treatment="w")
    (found, warned), (expected, same) = (quiet_fit(m, cov_type="cluster") for m in (lazy, memory))
    assert any("separation" in text for _, text in warned)
    assert warned == same
    assert_same(found, expected)
    ours, theirs = (quietly(each.get_margeff, unconditional=True) for each in (found, expected))
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)


def test_clusters_that_were_separated_count_as_sampled():
    data = states().assign(b=lambda d: d["b"] * (d["g"] > 3))
    models = twins("logit", "b ~ w | state", data, groups="state", population_clusters=30)
    assert_same(*(quiet_fit(each, cov_type="CCV-BC")[0] for each in models))


@pytest.mark.parametrize(
    ("function", "formula", "design", "error", "words"),
    [
        ("logit", "I(x > 0.5) ~ w + x", {}, "ConvergenceError", "x may predict .* perfectly"),
        ("logit", "I(b * (x < 1)) ~ np.maximum(x - 1, 0)", {}, "ConvergenceError", "separation"),
        ("logit", "w ~ flag", {}, "ConvergenceError", "predict w perfectly in every row"),
        ("poisson", "I(0 * b) ~ x", {}, "ConvergenceError", "is 0 in every row"),
        ("logit", "age ~ w", {}, "InputError", "between 0 and 1, but age runs from 18 to 69"),
        ("poisson", "x ~ w", {}, "InputError", "must not be negative"),
        ("poisson", "b ~ w", {"exposure": "female"}, "InputError", "finite and positive"),
        ("poisson", "b ~ w", {"offset": "arm"}, "InputError", "offset 'arm' is not numeric"),
        ("logit", "b ~ w", {"bias_correction": True}, "InputError", "with absorbed effects"),
        ("iv", "y ~ x", {}, "InputError", "formula of fixest"),
        ("iv", "y ~ 1 | d + x ~ w", {}, "InputError", "too few instruments"),
        ("iv", "y ~ x | state | d ~ trait", {}, "InputError", "absorb all its variation"),
        ("iv", "y ~ x | I(2 * z) ~ I(z + 1)", {}, "InputError", "made from z"),
        ("iv", "y ~ female | d ~ w", {"treatment": "female"}, "InputError", "that was assigned"),
    ],
)
def test_refusals(function, formula, design, error, words):
    with pytest.raises(getattr(ccvreg, error), match=words):
        getattr(ccvreg.lazy, function)(formula, pl.DataFrame(states()), **design).fit()


def test_an_outlier_that_the_first_rows_hide(monkeypatch):
    monkeypatch.setattr("ccvreg.lazy._query.plan._HEAD_ROWS", 500)
    data = users()
    data.loc[5000, ["x", "clicks"]] = 400, 3
    lazy, memory = twins("poisson", "clicks ~ v + x", data)
    assert_same(quiet_fit(lazy, "robust")[0], quiet_fit(memory, cov_type="robust")[0])


@pytest.mark.parametrize(
    ("function", "formula", "passes"),
    [
        ("logit", "bought ~ w + v + arm | day", 1),
        ("poisson", "clicks ~ w * day", 1),
        ("iv", "y ~ v | took ~ w", 1),
        ("logit", "bought ~ w + x", 3),
    ],
)
def test_passes(function, formula, passes, parquet, answers):
    getattr(ccvreg.lazy, function)(formula, parquet(users())).fit("robust").summary()
    assert len(answers) == 1 + passes  # The first rows come first.


def test_few_clusters_get_a_test_by_draws():
    lazy, memory = twins("logit", "b ~ w + x", states().assign(w=lambda d: d.g % 2), groups="g")
    found, expected = quiet_fit(lazy)[0], quiet_fit(memory)[0]
    assert found.tidy().loc["w", "method"] != "none"
    assert_allclose(found.conf_int().loc["w"], expected.conf_int().loc["w"], atol=0.1)
    ours, theirs = found.get_margeff().conf_int(), expected.get_margeff().conf_int()
    assert_allclose(ours.loc["w"], theirs.loc["w"], atol=0.03)


@pytest.mark.parametrize("many", [False, True])
def test_saved_instruments_open_where_the_solver_picks_another_basis(many, request, monkeypatch):
    if many:
        request.getfixturevalue("few_are_many")
    lazy = twins("iv", "y ~ x | dose ~ v", users(), groups="user", qk=1)[0].fit("CCV-BC")
    saved, text, eigh = pickle.dumps(lazy), str(lazy.summary(compare=False)), np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: (eigh(a)[0], -eigh(a)[1]))
    assert str(pickle.loads(saved).summary(compare=False)) == text


def test_weak_instruments_get_the_anderson_rubin_set():
    lazy, memory = twins("iv", "y ~ x | dose ~ w", users(), groups="user")
    assert any("weak" in text for _, text in quiet_fit(lazy, "cluster")[1])
    found, expected = quiet_fit(lazy)[0], quiet_fit(memory)[0]
    assert found.tidy().loc["dose", "method"] == "anderson-rubin"
    assert_allclose(found.conf_set()["dose"], expected.conf_set()["dose"], rtol=1e-7)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("case", [("logit", "bought ~ w + x | day"), ("iv", "y ~ x | took ~ w")])
def test_a_lift_a_table_and_saving(case, many, request):
    if many:
        request.getfixturevalue("few_are_many")
    found, expected = (each.fit() for each in twins(*case, users(), groups="user"))
    lift = "exp(w) - 1" if case[0] == "logit" else "took / Intercept"
    assert_allclose(*(each.nonlinear_test(lift).conf_int() for each in (found, expected)), 1e-7)
    shown = [
        [r.get_margeff(), r.get_ratios()] if case[0] == "logit" else [] for r in (found, expected)
    ]
    tables = [
        ccvreg.table([r, *more], control_mean=True)
        for r, more in zip((found, expected), shown, strict=True)
    ]
    assert str(tables[0]) == str(tables[1])
    for each in (found, *shown[0]):
        assert str(pickle.loads(pickle.dumps(each)).summary()) == str(each.summary())
    assert found.diagnose().reason == pickle.loads(pickle.dumps(found)).diagnose().reason


def test_two_way_errors_of_effects_have_each_way_with_its_own_factor(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(30, size=3000), "b": rng.integers(6, size=3000)})
    data["x"] = rng.normal(size=3000) + rng.normal(size=6)[data["b"]]
    index = data["x"] + rng.normal(size=6)[data["b"]] + rng.normal(size=30)[data["a"]]
    data["y"] = 1 * (rng.logistic(size=3000) < index)
    data.to_parquet(path := tmp_path / "rows.parquet")
    found, wanted = (
        make("y ~ x", source, groups=["a", "b"]).fit("cluster").get_margeff(unconditional=True)
        for make, source in ((ccvreg.lazy.logit, path), (ccvreg.logit, data))
    )
    np.testing.assert_allclose(found.margeff_se, wanted.margeff_se, rtol=1e-8)
