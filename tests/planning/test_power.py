"""ccvreg.power, against the textbook where that is exact, and against whole studies elsewhere."""

import pickle

import causaldata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from planning import studies
from scipy import stats
from statsmodels.stats.power import TTestIndPower, TTestPower

import ccvreg
from ccvreg.planning import _trials

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")
PLAN = {"n_clusters": 36, "cluster_size": 25, "icc": 0.1}


@pytest.fixture
def one_batch(monkeypatch):
    monkeypatch.setattr(_trials, "_MOST_BATCHES", 1)


def trial(count, seed=0, size=8):
    r = np.random.default_rng(seed)
    g = np.arange(count * size) // size
    data = {"g": g, "w": g % 2, "x": r.normal(size=len(g)), "t": np.arange(len(g)) % size}
    data["y"] = 0.5 * r.normal(size=count)[g] + r.normal(size=len(g))
    return pd.DataFrame(data).assign(high=1 * (data["y"] > 0), took=data["w"] + 0.2 * data["x"])


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    half=st.integers(17, 19),
    size=st.integers(2, 10**6),
    icc=st.floats(0, 0.9),
    sd=st.floats(1e-6, 1e6),
    alpha=st.sampled_from([0.001, 0.05, 0.2]),
    effect=st.floats(-1.5, 1.5),
)
def test_equal_clusters_are_a_t_test_of_their_means(half, size, icc, sd, alpha, effect):
    unit = sd * np.sqrt(icc + (1 - icc) / size)
    found = ccvreg.power(n_clusters=2 * half, cluster_size=size, icc=icc, sd=sd, alpha=alpha)
    assert found.df == pytest.approx(2 * half - 2) and found.n_rows == 2 * half * size
    assert found.std_err == pytest.approx(unit * np.sqrt(2 / half))
    assert TTestIndPower().power(found.effect / unit, half, alpha) == pytest.approx(0.8)
    expected = TTestIndPower().power(effect, half, alpha)
    assert found.power_at(effect * unit) == pytest.approx(expected)


def test_without_clusters_it_is_the_two_sample_t_test():
    found = ccvreg.power(n_clusters=100, cluster_size=1, effect=0.5)
    assert found.power == pytest.approx(TTestIndPower().power(0.5, 50, 0.05))
    assert found.n_clusters is None
    assert str(found).startswith("The power to detect an effect of 0.5 is 69.7%, given 100 units")
    assert found.power_at([0, 1e9]) == pytest.approx([0.05, 1])


@pytest.mark.parametrize(("q", "explained"), [(1, 0), (0.5, (0.9, 0.4))])
def test_the_error_of_a_multisite_trial(q, explained, one_batch):
    design = {"assigned": "units", "treated_share": 0.2, "effect_sd": 0.6, "sd": 2}
    found = ccvreg.power(**PLAN, **design, cluster_fraction=q, rsquared=explained)
    noise = 4 * 0.9 * (1 - np.ravel(explained)[-1]) / (900 * 0.2 * 0.8)
    assert found.std_err == pytest.approx(np.sqrt(noise + (1 - q) * 0.6**2 / 36))
    assert "CCV-BC" in found.method and found.effect == pytest.approx(2.85 * found.std_err, 0.04)


def test_effects_that_vary_need_the_share_of_clusters_sampled(one_batch):
    with pytest.warns(ccvreg.AssumptionWarning, match="in these very clusters"):
        ccvreg.power(n_clusters=4, cluster_size=30, assigned="units", effect_sd=0.3)


def test_unequal_clusters_have_the_design_effect_of_eldridge(one_batch):
    found = ccvreg.power(n_clusters=400, cluster_size=10, size_cv=0.6, icc=0.2)
    inflation = 1 + ((1 + 0.6**2) * 10 - 1) * 0.2
    assert found.n_rows == 4000
    assert found.std_err == pytest.approx(np.sqrt(4 * inflation / 4000), 0.005)
    assert found.effect == pytest.approx(2.81 * found.std_err, 0.015)


def test_one_treated_cluster_must_be_the_farthest_out(one_batch):
    found = ccvreg.power(**PLAN | {"n_clusters": 25}, treated_share=1 / 25)
    means = np.random.default_rng(0).normal(size=(20_000, 25)) * np.sqrt(0.1 + 0.9 / 25)
    means[:, 0] += found.effect
    farthest = np.abs(means - means.mean(axis=1, keepdims=True)).argmax(axis=1) == 0
    assert farthest.mean() == pytest.approx(0.8, abs=0.03)
    assert found.method == "Conley-Taber test" and found.min_pvalue == pytest.approx(1 / 25)


@pytest.mark.parametrize(("count", "alpha"), [(12, 0.05), (25, 0.01)])
def test_a_test_that_cannot_reject_has_no_power(count, alpha):
    found = ccvreg.power(**PLAN | {"n_clusters": count}, treated_share=1 / count, alpha=alpha)
    assert (found.effect, found.power, found.power_at(100)) == (np.inf, 0, 0)
    text = " ".join(str(found).split())
    assert text.startswith("No effect can be detected") and f"below {1 / count:.2g}" in text


def test_it_repeats_and_leaves_what_it_was_given(one_batch):
    rng, sizes = np.random.default_rng(1), np.array([9, 5] * 40)
    state = rng.bit_generator.state
    first, second = (ccvreg.power(cluster_size=sizes, icc=0.1, rng=rng) for _ in range(2))
    assert first.effect == second.effect and rng.bit_generator.state == state and sizes[0] == 9
    assert str(pickle.loads(pickle.dumps(first))) == str(first)


def test_a_pilots_mean_is_a_one_sample_t_test():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=30)})
    fit, spread = ccvreg.ols("y ~ 1", data).fit(), data["y"].std(ddof=1)
    for count in (None, 75):
        expected = TTestPower().power(0.3 / spread, count or 30, 0.05)
        assert ccvreg.power(fit, effect=0.3, n_clusters=count).power == pytest.approx(expected)


@pytest.mark.parametrize(
    "make", [ccvreg.ols, lambda f, d, **k: ccvreg.lazy.ols(f, pl.DataFrame(d.to_dict("list")), **k)]
)
def test_a_small_pilot_is_scaled_under_the_test_of_the_larger_study(make):
    data = trial(10)
    means = data["y"].to_numpy().reshape(5, 2, 8).mean(axis=2)
    spread = np.sqrt(means.var(axis=0, ddof=1).mean())
    fit = make("y ~ w", data, groups="g").fit()
    own, scaled = ccvreg.power(fit), ccvreg.power(fit, n_clusters=36, power=0.9)
    assert (own.method, scaled.method) == ("randomisation test", "t test with the CR2 error")
    assert own.effect > np.ptp(fit.diagnose().test().conf_int()) / 2
    assert TTestIndPower().power(scaled.effect / spread, 18, 0.05) == pytest.approx(0.9)
    assert (scaled.n_clusters, scaled.n_rows) == (36, 288)


def test_a_pilot_with_one_treated_cluster_keeps_its_outlier(one_batch):
    data = causaldata.organ_donations.load_pandas().data
    data["law"] = 1 * ((data.State == "California") & (data.Quarter_Num > 3))
    fit = ccvreg.ols("Rate ~ law | State + Quarter_Num", data, groups="State").fit()
    reach = np.ptp(fit.diagnose().test().conf_int()) / 2
    for count in (None, 28):
        assert reach < ccvreg.power(fit, n_clusters=count).effect < 1.7 * reach
    assert ccvreg.power(fit, n_clusters=15).effect == np.inf


@pytest.mark.parametrize(
    "model",
    [
        lambda d: ccvreg.logit("high ~ w", d, groups="g"),
        lambda d: ccvreg.iv("y ~ 1 | took ~ w", d, groups="g"),
        lambda d: ccvreg.random_effects("y ~ x", d, groups="g"),
        lambda d: ccvreg.ols("y ~ x | g + t", d, groups="g"),
        lambda d: ccvreg.ols("y ~ x", d, groups="g", sampling_strata=d["g"] // 10),
    ],
)
def test_pilots_of_other_kinds(model):
    fit = model(trial(120)).fit()
    advised = fit.diagnose()
    error = advised.results.bse[advised.term]
    for count, own in ((None, error), (480, error / 2)):
        found = ccvreg.power(fit, effect=2.5 * own, n_clusters=count)
        assert found.std_err == pytest.approx(own)
        assert found.power == pytest.approx(stats.norm.cdf(2.5 - 1.96), abs=0.015)


@pytest.mark.parametrize(
    ("pilot", "more", "message"),
    [
        (lambda d: ccvreg.iv("y ~ 1 | x ~ w", d, groups="g"), {}, r"reduced_form\(\)"),
        (lambda d: ccvreg.ols("y ~ x", d, groups=["g", "t"]), {"n_clusters": 9}, "count either"),
        (lambda d: ccvreg.ols("y ~ w | g", d, groups="g"), {"term": "w"}, "identified"),
        (lambda d: ccvreg.ols("y ~ w", d, groups="g"), {"icc": 0.1}, "leave out icc"),
        (lambda d: smf.ols("y ~ w", d), {}, "get_robustcov_results"),
    ],
)
def test_pilots_that_are_refused(pilot, more, message):
    with pytest.raises(ccvreg.InputError, match=message):
        ccvreg.power(pilot(trial(60)).fit(), **more)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"icc": None}, "Give icc="),
        ({"icc": 10}, "icc must be a share"),
        ({"n_clusters": None}, "Describe the study"),
        ({"n_clusters": 2}, "at least 3"),
        ({"cluster_size": [3, np.nan]}, "cluster_size must be"),
        ({"cluster_size": 1, "assigned": "units"}, "a unit in each arm"),
        ({"cluster_size": [3, 4], "size_cv": 1}, "leave out size_cv"),
        ({"size_cv": 50}, "cannot have size_cv"),
        ({"treated_share": 0.01}, "treats 0 of the 36"),
        ({"treated_share": 0, "assigned": "units"}, "no cluster with both arms"),
        ({"assigned": "people"}, "'clusters' or 'units'"),
        ({"rsquared": [0.1] * 3}, "one share, or two"),
        ({"effect_sd": -1}, "effect_sd must be"),
        ({"effect": 1, "power": 0.8}, "not both"),
        ({"effect": [1, 2]}, "power_at"),
        ({"power": 80}, "0.8 for 80%"),
        ({"term": "w"}, "coefficient of a pilot"),
    ],
)
def test_plans_that_are_refused(change, message):
    with pytest.raises(ccvreg.InputError, match=message):
        ccvreg.power(**PLAN | change)


@pytest.mark.study
@pytest.mark.parametrize("title", ["8 clusters", "Units in 16 clusters, effects vary, q = 0.5"])
def test_whole_studies_find_the_detectable_effect_four_times_in_five(title):
    effect = ccvreg.power(**studies.PLANS[title]).effect
    assert studies.rate_of_plan(title, effect, range(250)) == pytest.approx(0.8, abs=0.07)
