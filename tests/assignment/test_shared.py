"""Series, places and shocks: their errors and tests against plain formulas and refits."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from assignment.test_search import auto, counties, found, kinds
from placebo import shared, study
from pytest import approx
from scipy import sparse, stats

import ccvreg
from ccvreg._assignment.base import Regressor

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")


def regions(seed=0, n=300, count=40):
    r = np.random.default_rng(seed)
    shares, shocks = r.dirichlet(np.full(count, 0.1), n), r.normal(1, 1, count)
    data = pd.DataFrame({"z": shares @ shocks, "x": r.normal(size=n), "size": r.uniform(1, 3, n)})
    data["d"] = data.z + 0.3 * r.normal(size=n)
    data["y"] = shares @ r.normal(size=count) + 0.2 * data.x + 0.5 * data.d + r.normal(size=n)
    return data.assign(g=np.arange(n) % 7), shares, shocks


def net(values, controls, weights):
    root = np.sqrt(weights)
    return (
        values - controls @ np.linalg.lstsq(controls * root[:, None], values * root, rcond=None)[0]
    )


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_shift_share_error_and_akm0_are_the_papers(instrumented, grouped):
    data, shares, _ = regions()
    shares = np.column_stack([shares, shares[:, 0] + shares[:, 1]])  # One is collinear.
    sector = np.arange(41) // 2 if grouped else np.arange(41)
    given = {"weights": "size", "shares": sparse.csr_matrix(shares), "shock_groups": sector}
    formula, term = ("y ~ x | g | d ~ z", "d") if instrumented else ("y ~ x + z | g", "z")
    fit = (ccvreg.iv if instrumented else ccvreg.wls)(formula, data, **given).fit("shift-share")

    w, controls = data["size"].to_numpy(), np.column_stack([data.x, pd.get_dummies(data.g) * 1.0])
    y, z, d = (net(data[name].to_numpy(), controls, w) for name in ("y", "z", term))
    shocks = np.linalg.lstsq(shares[:, :40] * np.sqrt(w)[:, None], z * np.sqrt(w), rcond=None)[0]

    def error(slope):
        scores = np.bincount(sector[:40], shocks * (shares[:, :40].T @ (w * (y - slope * d))))
        return np.linalg.norm(scores) / abs(w * z @ d)

    estimate = fit.params[term]
    assert fit.bse[term] == approx(error(estimate))
    test = fit.cluster_test(f"{term} = 0.1", "AKM0")
    assert test.pvalue == approx(2 * stats.norm.sf(abs(estimate - 0.1) / error(0.1)))
    assert [abs(estimate - end) / error(end) for end in test.conf_int()] == approx([1.959964] * 2)


def test_shocks_that_are_given_are_centred_and_matched_by_label():
    data, shares, shocks = regions()
    data.loc[3, "y"] = np.nan
    table = pd.DataFrame(shares).add_prefix("s").sample(frac=1, random_state=0)
    labelled = pd.Series(shocks, table.columns)[::-1]
    fits = [
        ccvreg.ols("y ~ z", data, **given).fit("shift-share")
        for given in (
            {"shares": shares},
            {"shares": shares, "shocks": shocks},
            {"shares": table, "shocks": labelled},
        )
    ]
    assert [fit.bse["z"] for fit in fits] == approx([fits[0].bse["z"]] * 3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"shocks": [1, 2]}, "need shares"),
        ({"shares": np.ones((5, 2))}, "5 values"),
        ({"shares": np.ones(300)}, "a column for each shock"),
        ({"shares": np.full((300, 2), np.nan)}, "missing or infinite"),
        ({"shares": np.ones((300, 2)), "shocks": [1, 2, 3]}, "each of the 2 columns"),
        ({"shares": np.ones((300, 2)), "shocks": [1, np.nan]}, "missing or infinite"),
        ({"shares": np.eye(300)}, "Give them, with shocks="),
        ({"lat": "x"}, "both lat and lon"),
        ({"lat": np.full(300, 100), "lon": "x"}, "not swapped"),
    ],
)
def test_bad_shares_and_places_are_refused(given, cause):
    with pytest.raises(ccvreg.InputError, match=cause):
        auto("y ~ z", regions()[0], **given)


TITLES = [
    "A treatment set by year",
    "Random exposure to a series",
    "Both ways, with no effects",
    "Pairs of 30 members",
    "Smooth along a road",
    "Shift-share, with a control, and the shocks not given",
]


@pytest.mark.parametrize("title", TITLES)
def test_a_draws_estimate_from_sums_is_that_of_refitting(title):
    formula, data, design = shared.SHARED[title](np.random.default_rng(0))
    data = data.assign(weight=np.random.default_rng(1).uniform(1, 2, len(data)))
    data["other"] = np.random.default_rng(2).normal(size=len(data)) + data.w
    formula = formula.replace("~", "~ other +")
    diagnosis = auto(formula, data, ccvreg.wls, weights="weight", **design).diagnose("w")
    sums = diagnosis._plan.analysis.sums
    regressor = Regressor(sums, diagnosis._contrast)
    redraw = diagnosis._plan.assignment.fitted(regressor)
    outcome = redraw.loads.T @ (
        regressor.weights * (sums.rows.resid + diagnosis._estimate * regressor.x)
    )
    for draw in (redraw.observed, *redraw.draws(np.random.default_rng(3), 2).T):
        refit = ccvreg.wls(formula, data.assign(w=redraw.loads @ draw), weights="weight").fit()
        assert outcome @ draw / (draw @ redraw.gram @ draw) == approx(refit.params["w"], rel=1e-5)


@pytest.mark.parametrize(
    "title", [*TITLES, "Poisson: a treatment set by year", "IV: shocks in 30 sectors"]
)
def test_the_interval_inverts_the_test_and_is_saved(title):
    fit = study.drawn(title, 0)[0].fit("auto")
    test = fit.diagnose("w").test()
    low, high = test.conf_int()
    step = 0.05 * (high - low)
    pvalues = [
        replace(test, value=at).pvalue for at in (low - step, low + step, high - step, high + step)
    ]
    assert [each > 0.05 for each in pvalues] == [False, True, True, False]
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.pvalues.equals(fit.pvalues) and loaded.conf_int().equals(fit.conf_int())
    assert "redraw" in test.kinds and str(loaded.summary()) and str(fit.diagnose())
    assert f"{fit.bse['w']:.3f}" in str(ccvreg.table([fit], digits=3))


def test_the_error_of_an_independent_series_is_that_by_period():
    r = np.random.default_rng(0)
    g, t = np.indices((10, 400)).reshape(2, -1)
    data = pd.DataFrame({"g": g, "t": t, "w": r.normal(size=400)[t]})
    data["y"] = r.normal(size=400)[t] + r.normal(size=len(t))
    fit = auto("y ~ w", data, groups="g", time="t")
    assert fit.bse["w"] == approx(fit.model.fit("cluster", groups="t").bse["w"], rel=0.1)
    assert fit.diagnose().assignments.effective["w"] == approx(400, rel=0.1)
    assert fit.bse["w"] == fit.model.fit("redrawn").bse["w"]
    lazy = auto("y ~ w", pl.from_pandas(data), ccvreg.lazy.ols, groups="g", time="t")
    assert (lazy.bse["w"], lazy.pvalues["w"]) == approx((fit.bse["w"], fit.pvalues["w"]), rel=1e-3)
    with pytest.warns(ccvreg.DesignWarning) as caught:
        fit.model.fit("cluster")
    assert caught[0].message.kind == "shared"


def test_a_single_step_keeps_the_units_and_a_moving_series_does_not():
    data = (
        counties()
        .eval("size = sin(7 * county ** 2) + 2")
        .eval("step = size * post")
        .eval("moving = size * rate")
    )
    fit = auto("y ~ step + moving | county + t", data, groups="county")
    assert found(fit) == {"step": ("paths", "county"), "moving": ("periods", "t")}
    joint = fit.diagnose().test("step = 0, moving = 0")
    assert joint.pvalue == fit.f_test("step = 0, moving = 0").pvalue > joint.min_pvalue


def test_marginal_effects_follow_each_terms_assignment():
    data = counties().eval("high = 1 * (y > 0)")
    fit = auto("high ~ x + rate + treated", data, ccvreg.logit, groups="county", time="t")
    effects, terms = fit.get_margeff(), ["x", "rate", "treated"]
    assert effects.tvalues[terms].tolist() == approx(fit.tvalues[terms].tolist(), rel=0.1)
    assert effects.pvalues["rate"] == fit.pvalues["rate"]


def test_places_count_only_where_the_regressor_is_smooth():
    formula, data, where = shared.SHARED["Smooth along a road"](np.random.default_rng(0))
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    fit = auto(f"{formula} + x", data, **where)
    assert found(fit) == {"w": ("places", "places"), "x": ("rows", None)}
    assert fit.model.fit("conley", cutoff=2).bse.equals(
        fit.model.fit("conley", cutoff=2, **where).bse
    )
    unsaid = auto(formula, data)
    assert (
        "smooth-in-space" in kinds(unsaid) and "lat='lat' and lon='lon'" in unsaid.summary().verdict
    )
    assert "smooth-in-space" not in kinds(auto("lprice ~ x", data))
    assert auto(formula, data.assign(lat=data.lat.mask(data.index < 6)), **where).nobs == 500


def test_three_treated_clusters_that_disagree_widen_the_test():
    r = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) // 20, "y": r.normal(size=600)}).eval(
        "w = 1 * (g < 3)"
    )
    data["y"] -= data.groupby("g").y.transform("mean") * data.w
    alike, unlike = (
        auto("y ~ w", data.assign(y=data.y + data.w * (1 + spread * (data.g - 1))), groups="g")
        .diagnose()
        .test()
        for spread in (0, 3)
    )
    own = 2 * stats.t.ppf(0.975, 2) * 3 / np.sqrt(3)
    assert np.ptp(unlike.conf_int()) > 0.5 * own > 5 * np.ptp(alike.conf_int())
    (note,) = [each for each in alike.notes if each.kind == "noise-assumed"]
    assert note.fields["ratio"] == approx(2 * alike.estimate / np.ptp(alike.conf_int()), rel=0.3)


def test_placebos_show_which_tests_hold():
    diagnosis = study.drawn("A treatment set by year", 0)[0].fit().diagnose()
    table = diagnosis.placebos(n_draws=60, rng=1)
    assert list(table.index) == ["robust", "cluster", "CR2", "advised"]
    assert table.rejects["advised"] < 0.15 < 0.5 < table.rejects["cluster"]
    assert table.equals(diagnosis.placebos(n_draws=60, rng=1))
    assert len(table.plot().patches) == 4


@pytest.mark.slow
@pytest.mark.parametrize("model", [ccvreg.ols, ccvreg.logit, ccvreg.iv])
def test_placebos_of_a_state_law_are_drawn_by_state(model):
    data = counties().eval("y = 1 * (y > 0)").eval("d = treated + x")
    formula = "y ~ 1 | d ~ treated" if model is ccvreg.iv else "y ~ x + treated"
    rates = model(formula, data, groups="county").fit().diagnose().placebos(150).rejects
    assert rates["advised"] < 0.11 < rates["cluster"] < rates["robust"]


@pytest.mark.slow
def test_over_all_the_shared_designs_the_advice_rejects_at_most_5_percent():
    draws = [study.trial(title, 20_000 + seed) for title in shared.SHARED for seed in range(12)]
    rejected = sum(each["advice"] <= 0.05 for each in draws)
    assert 0 < rejected <= stats.binom.ppf(0.995, len(draws), 0.05)
    assert sum(each["usual"] <= 0.05 for each in draws) > 0.3 * len(draws)


def test_a_dose_that_states_change_each_year_is_clustered_by_state():
    r = np.random.default_rng(0)
    state, county, year = np.indices((20, 5, 8)).reshape(3, -1)
    data = pd.DataFrame({"state": state, "county": 5 * state + county, "year": 2000 + year})
    data["wage"] = r.normal(size=(20, 8)).cumsum(axis=1)[state, year]
    data["y"] = r.normal(size=len(data))
    fit = auto("y ~ wage | county + year", data, groups="county")
    assert found(fit) == {"wage": ("paths", "state")}


@pytest.mark.parametrize("columns", [["year", "month"], ["period"]])
def test_a_monthly_series_is_found_however_the_months_are_written(columns):
    r = np.random.default_rng(0)
    firm, t = np.indices((30, 48)).reshape(2, -1)
    data = pd.DataFrame({"year": 2001 + t // 12, "month": 1 + t % 12})
    data["period"] = data.year.astype(str) + "m" + data.month.astype(str)
    data = data[columns].assign(firm=firm, rate=r.normal(size=48)[t], y=r.normal(size=len(t)))
    fit = auto("y ~ rate", data.sample(frac=1, random_state=0), groups="firm")
    assert found(fit)["rate"][0] == "periods"
    assert "48 periods" in fit.diagnose().test().method


def test_a_states_law_for_those_who_are_eligible_is_clustered_by_state():
    r = np.random.default_rng(0)
    state, county, _ = np.indices((30, 4, 15)).reshape(3, -1)
    data = pd.DataFrame({"state": state, "county": 4 * state + county})
    data["covered"] = (state % 2) * (r.random(len(data)) < 0.6)
    data["y"] = r.normal(size=len(data))
    assert auto("y ~ covered", data, groups="county").diagnose().groups == "state"


def test_dummies_for_years_take_the_series_out_of_a_conditional_logit():
    for seed in range(3):
        fit = study.drawn("Conditional logit: 30 of 120 workers", 10_000 + seed)[0].fit()
        assert fit.diagnose().assignments.level["w"] == "nr" and fit.pvalues["w"] > 0


def _panel():
    rng = np.random.default_rng(0)
    shares, shocks = rng.dirichlet(np.full(40, 0.15), 200), rng.normal(size=120)
    data = pd.DataFrame({"cz": np.tile(np.arange(200), 3), "year": np.repeat([1, 2, 3], 200)})
    wide = np.kron(np.eye(3), shares)
    data = data.assign(state=data.cz // 8, z=wide @ shocks, y=rng.normal(size=600))
    return data, np.tile(shares, (3, 1)), wide, shocks


@pytest.mark.parametrize(("effects", "time"), [("year", "year"), ("cz + year", None)])
def test_shocks_that_change_over_time_need_a_column_for_each_period(effects, time):
    data, repeated, wide, _ = _panel()
    formula, design = f"y ~ z | {effects}", {"groups": "state", "time": time}
    with pytest.raises(ccvreg.exceptions.InputError, match="each shock in each period"):
        ccvreg.ols(formula, data, shares=repeated, **design).fit()
    assert ccvreg.ols(formula, data, shares=wide, **design).fit().cov_type == "shift-share"


def test_shocks_in_another_order_than_the_shares_are_refused():
    data, _, wide, shocks = _panel()
    with pytest.raises(ccvreg.exceptions.InputError, match="order of the columns"):
        ccvreg.ols("y ~ z", data, groups="state", shares=wide, shocks=shocks[::-1]).fit()
