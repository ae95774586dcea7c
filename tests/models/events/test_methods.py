"""Callaway-Sant'Anna and imputation against R, and cell means against the whole regression."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from models.events import designs
from models.events.designs import METHODS, panel, study
from models.events.reference.datasets import load
from numpy.testing import assert_allclose
from pytest import approx

import ccvreg
from ccvreg._models.events import model as models

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")

CASES = json.loads((Path(__file__).parent / "reference" / "staggered.json").read_text())
STATES = {"unit": "sid", "time": "year", "first_treated": "adopted"}
CS, IMPUTATION = {"method": "callaway-santanna"}, {"method": "imputation"}
NEW = pytest.mark.parametrize("how", list(METHODS.values())[1:], ids=list(METHODS)[1:])


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['dataset']} {c['formula']} {c['given']}")
def test_r(case):
    data = load(case["dataset"])
    fit = ccvreg.event_study(case["formula"], data, **STATES, **case["given"]).fit("CR0")
    assert_allclose(fit.att[["coef", "std_err"]], case["att"], rtol=1e-6)
    for by in case.keys() & {"time", "cohort", "period"}:
        theirs = pd.DataFrame(case[by]).set_index("label").dropna()
        ours = (fit.effects if by == "time" else fit.effects_by(by)).loc[theirs.index]
        assert_allclose(ours[["coef", "std_err"]], theirs, rtol=1e-6)


def awkward(**shape):
    data = panel(**{"keep": 0.85, "n": 40, "cohorts": {3: 1, 4: 2, 5: 9, 7: 5}} | shape)
    return data.assign(w=1 + data.g % 3, region=data.g % 2, state=data.g // 2)


def both(monkeypatch, *arguments, **more):
    whole = study(*arguments, **more)
    monkeypatch.setattr(models, "_QUICK", 0)
    cells = study(*arguments, **more)
    assert cells.exog.shape[1] < whole.exog.shape[1]
    return whole, cells


@pytest.mark.parametrize(
    ("formula", "more"),
    [
        ("y ~ x + t + region", {"weights": "w", "base": -2}),
        ("y ~ x | region^t", {"groups": "state"}),
        ("y ~ x", {"method": "twfe", "window": (-3, 2)}),
        ("y ~ x", {"groups": ["g", "t"]}),
    ],
)
def test_cell_means_give_the_whole_regression(monkeypatch, formula, more):
    data = pd.concat([awkward(), awkward(keep=0.5).eval("y = y + x")])
    whole, cells = (each.fit("cluster") for each in both(monkeypatch, data, formula, **more))
    for name in ("params", "bse", "resid", "df_resid", "rsquared_within", "llf"):
        assert_allclose(getattr(cells, name), getattr(whole, name), 1e-8, 1e-12, err_msg=name)


def test_cells_that_are_not_identified_are_left_out_alike(monkeypatch):
    data = awkward().eval("odd = 1 * (first == 5) * (t == 6)")
    whole, cells = (each.fit("cluster") for each in both(monkeypatch, data, "y ~ odd"))
    assert_allclose(cells.effects, whole.effects)
    assert "1 of the" in " ".join(cells.diagnose().warnings)
    with pytest.raises(ccvreg.InputError, match="Leave the treatment out"):
        study(data.eval("x = 1 * (first > 0) * (t >= first)")).fit()


@pytest.mark.parametrize("weights", [None, "w"])
def test_in_a_balanced_panel_the_pooled_error_is_the_same_too(monkeypatch, weights):
    pair = both(monkeypatch, awkward(keep=1), "y ~ 1", weights=weights)
    whole, cells = (each.fit() for each in pair)
    assert_allclose(cells.effects, whole.effects)
    assert_allclose(cells.conf_band(), whole.conf_band())


def test_what_needs_the_rows_comes_from_the_whole_regression(monkeypatch):
    whole, cells = (each.fit() for each in both(monkeypatch, awkward(cohorts={3: 9, 5: 9})))
    names = ["robust", "CR2", "CR3", "driscoll-kraay"]
    pd.testing.assert_frame_equal(cells.compare(names).table, whole.compare(names).table)
    for ask in (
        lambda fit: fit.wild_bootstrap_test("att", n_boot=99).pvalue,
        lambda fit: fit.compare_levels(["g", "state"]).table.std_err,
    ):
        assert_allclose(ask(cells), ask(whole))


def test_there_is_no_limit_on_the_cells():
    data = panel(n=150, periods=110, cohorts=dict.fromkeys(range(10, 110, 2), 2))
    fit = study(data, "y ~ 1", window=(-3, 3)).fit("cluster")
    wide, first = data.pivot(index="g", columns="t", values="y"), data.groupby("g")["first"].max()
    changes = [(wide[date] - wide[date - 1]).groupby(first).mean() for date in range(10, 110, 2)]
    assert fit.effects.coef[0] == approx(
        np.mean([c[10 + 2 * i] - c[0] for i, c in enumerate(changes)])
    )


def test_every_one_of_many_effects_has_a_test():
    data = panel(n=600, periods=100, cohorts={15: 150, 90: 150})
    assert study(data, "y ~ 1").fit().effects.notna().all(axis=None)


@NEW
@given(st.integers(0, 999), st.booleans())
def test_effects_that_differ_by_cohort_are_recovered_exactly(how, seed, never):
    data = panel(seed, n=20 if never else 12, keep=0.95).eval("w = 1 + g % 3")
    data["y"] = data.effect + data.g + np.cos(data.t) + 1e-9 * data.x
    by_cohort = study(data, "y ~ 1", weights="w", **how).fit("CR0")
    last = by_cohort.effects.index[-1]
    assert by_cohort.effects.coef[last] == approx(data.effect[data.t - data["first"] == last].max())
    assert_allclose(by_cohort.effects.coef.loc[:-1].dropna(), 0, atol=1e-7)


def test_with_gaps_each_difference_uses_the_units_seen_in_both_periods():
    data = awkward(cohorts={4: 12, 6: 9})
    wide, unit = data.pivot(index="g", columns="t", values="y"), data.groupby("g").first()
    found, mass = [], []
    for date in (4, 6):
        change = (wide[date + 1] - wide[date - 1]).dropna()
        first, weight = unit["first"][change.index], unit.w[change.index]
        arms = first == date, (first == 0) | (first > date + 1)
        found.append(np.subtract(*(np.average(change[a], weights=weight[a]) for a in arms)))
        mass.append(weight[arms[0]].sum())
    fit = study(data, "y ~ 1", weights="w", comparison="not-yet", **CS).fit()
    assert fit.effects.coef[1] == approx(np.average(found, weights=mass))
    assert "are not seen in the base period" in " ".join(fit.diagnose().warnings)


@pytest.mark.parametrize("effects", ["region^t", "g[t]"])
def test_imputation_predicts_from_the_untreated_rows(effects):
    data = awkward(cohorts={4: 12, 6: 9}, keep=1).sample(frac=0.97, random_state=0)
    treated = (data["first"] > 0) & (data.t >= data["first"])
    dummies = {"region^t": "region:C(t)", "g[t]": "C(g):t"}[effects]
    untreated = smf.wls(
        f"y ~ x + C(g) + C(t) + {dummies}", data[~treated], weights=data.w[~treated]
    )
    gaps = data.y - untreated.fit().predict(data)
    fit = study(data, f"y ~ x | {effects}", weights="w", **IMPUTATION).fit()
    assert fit.att.coef == approx(np.average(gaps[treated], weights=data.w[treated]))
    assert fit.params["x"] == approx(untreated.fit().params["x"])


def test_imputation_tests_the_leads_on_the_untreated_rows():
    data = awkward(cohorts={4: 12, 6: 9})
    rows = data[(data["first"] == 0) | (data.t < data["first"])]
    rows = rows.assign(lead=(rows["first"] - rows.t).where(rows["first"] > 0, 1))
    theirs = smf.ols("y ~ C(lead) + x + C(g) + C(t)", rows).fit()
    theirs = theirs.get_robustcov_results("cluster", groups=rows.g, use_correction=False)
    leads = study(data, **IMPUTATION).fit("CR0").effects.loc[-2::-1]
    assert_allclose(leads[["coef", "std_err"]], np.c_[theirs.params, theirs.bse][1:5])


def test_a_unit_that_is_never_seen_untreated_is_left_out():
    data = awkward(keep=1)
    late = data.g == data.g[data["first"] == 5].iloc[0]
    fit = study(data[~late | (data.t > 5)], **IMPUTATION).fit("CR0")
    assert_allclose(fit.effects, study(data[~late], **IMPUTATION).fit("CR0").effects)
    assert "leave out 3 rows" in " ".join(fit.diagnose().warnings)


@NEW
def test_the_loadings_give_the_estimates(how):
    data = awkward(cohorts={3: 8, 5: 9}).eval("x = g % 5 + t * (g % 2)")
    fit = study(data, weights="w", **how).fit("CR0")
    wide = data.pivot(index="g", columns="t", values="y").fillna(0)
    found = fit._inference.analysis.sums.found
    wide = wide.loc[fit.model._sample.design.absorbed[0].labels].to_numpy()
    loadings = found.loadings(np.eye(len(fit.params)), slice(None))
    assert_allclose(np.tensordot(wide, loadings), fit.params)
    assert_allclose(found.loadings(np.eye(len(fit.params)), np.array([7, 2])), loadings[[7, 2]])


@NEW
def test_the_jackknife_leaves_out_each_cluster(how):
    data = awkward(cohorts={3: 6, 5: 6}, n=24, keep=1).eval("state = g % 8")
    fit = study(data, "y ~ 1", groups="state", **how).fit("CR3")
    without = [study(data[data.state != s], "y ~ 1", **how).fit("CR0").params for s in range(8)]
    assert_allclose(fit.bse, np.sqrt(((pd.DataFrame(without) - fit.params) ** 2).sum() * 7 / 8))


@pytest.mark.parametrize("size", [1, 2, 9])
def test_with_one_cohort_the_advice_is_that_of_the_regression(size):
    data = panel(cohorts={2: size}, n=25)
    for how in (CS, IMPUTATION):
        assert_allclose(
            study(data, "y ~ 1", **how).fit().effects, study(data, "y ~ 1").fit().effects
        )


def test_the_advice_counts_the_sampling_of_cohorts_whose_effects_differ():
    data = panel(cohorts={3: 15, 5: 15}, n=60).eval("y = y + 20 * effect")
    model = study(data, "y ~ 1", **CS)
    assert model.fit().att.std_err == approx(model.fit("cluster").att.std_err, rel=0.02)
    assert model.fit().att.std_err > 5 * study(data, "y ~ 1").fit().att.std_err


def test_covariates_without_overlap():
    data = awkward(cohorts={4: 12}, keep=1).eval("far = g % 5 + 10 * first")
    with pytest.warns(ccvreg.DesignWarning, match="cohort of 4 .* regression alone"):
        fit = study(data, "y ~ far", **CS).fit()
    unit = data.groupby("g").first().assign(y=data.pivot(index="g", columns="t").y.diff(axis=1)[4])
    gaps = unit.y - smf.ols("y ~ far", unit[unit["first"] == 0]).fit().predict(unit)
    assert fit.effects.coef[0] == approx(gaps[unit["first"] > 0].mean())
    with pytest.raises(ccvreg.InputError, match="cohort of 4 has too few .* like it in only"):
        study(data.eval("only = region * first"), "y ~ x + only", **CS).fit()


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("y ~ 1", {"comparison": "not-yet"}, "use method='callaway-santanna'"),
        ("y ~ 1", {"comparison": "later", **CS}, "comparison must be"),
        ("y ~ 1 | region^t", CS, "absorbs no effects of region"),
        ("y ~ 1", {"base": [-2, -1], **CS}, "takes one base"),
        ("y ~ 1", {"groups": ["g", "t"], **IMPUTATION}, "Take t out of groups"),
        ("y ~ 1", {"groups": "cut", **IMPUTATION}, "holds each g whole"),
        ("y ~ 1", {"first_treated": "until", **CS}, "switches off"),
    ],
)
def test_refusals(formula, more, message):
    data = awkward(keep=1).eval("cut = (g + t) % 9").eval("until = first * (t < 8)")
    with pytest.raises(ccvreg.InputError, match=message):
        study(data, formula, **more).fit()


@NEW
def test_it_prints_plots_and_is_saved_with_or_without_its_data(how):
    data = awkward()
    before, fit = data.copy(), study(data, window=(-3, 3), **how).fit()
    title = fit.model._title
    assert title in str(ccvreg.table([fit])) and title in fit.plot().get_title("left")
    assert f"{fit.att.std_err:.3f}" in str(fit.summary())
    *published, ours = fit.diagnose().references
    assert len(published) == 3 and "Methods of ccvreg" in ours
    with pytest.raises(ccvreg.NotApplicableError, match="only each unit's influence"):
        fit.wild_bootstrap_test("att")
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.pretrend_test().pvalue == fit.pretrend_test().pvalue
    assert_allclose(loaded.effects_by("period"), fit.effects_by("period"))
    loaded.remove_data()
    stored = pickle.dumps(loaded)
    assert len(stored) < len(pickle.dumps(fit))
    assert_allclose(pickle.loads(stored).conf_band(), fit.conf_band())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.slow
@NEW
def test_the_advice_holds_its_level_where_the_published_error_fails(how):
    rates = designs.rates("States: six cohorts of one", range(100), **how)
    assert rates["default", "band"] > 0.5 and rates["advice"].max() <= 0.09


@NEW
def test_it_is_compared_and_diagnosed_by_its_clusters(how):
    fit = study(awkward(cohorts={3: 9, 5: 9}, keep=1), "y ~ 1", **how).fit()
    compared = fit.compare(["CR2-pooled", "robust"])
    assert compared.table.ratio.iloc[0] == approx(
        fit.att.std_err / fit.model.fit("CR1").att.std_err
    )
    assert "× cluster" in str(compared) and "each unit's influence" in compared.reasons["robust"]
    assert 18 < fit.diagnose().assignments.effective["att"] <= 40
    with pytest.raises(ccvreg.NotApplicableError, match="ccvreg.stack needs"):
        ccvreg.stack({"a": fit, "b": fit})


def test_a_stack_has_no_test_of_effects_whose_scores_miss_their_noise():
    def stacked(size):
        data = panel(cohorts=dict.fromkeys(range(3, 9), size), n=60).eval("z = y + x")
        return ccvreg.stack({y: study(data, f"{y} ~ 1").fit() for y in "yz"}).pvalues["y:att"]

    assert np.isnan(stacked(1)) and stacked(6) < 0.05


@pytest.mark.study
@pytest.mark.parametrize("how", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize(("n", "each"), [(50, 1), (900, 100)])
def test_long_panels_with_gaps_keep_their_level(how, n, each):
    missed, cohorts = [], dict.fromkeys(range(10, 38, 1 if each == 1 else 4), each)
    for seed in range(200):
        data = panel(seed, n=n, periods=40, cohorts=cohorts, keep=0.9).eval("y = y - effect")
        fit = study(data, "y ~ 1", **how).fit()
        outside = (fit.conf_band().prod(axis=1) > 0).any()
        missed.append([fit.att.pvalue <= 0.05, outside, fit.pretrend_test().pvalue <= 0.05])
    print(how, n, fit.cov_type, np.mean(missed, axis=0))
    assert np.mean(missed, axis=0).max() <= 0.085
