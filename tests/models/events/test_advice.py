"""Small cohorts, bands, the pre-trend test, and the negative weights of two-way fixed effects."""

import itertools

import numpy as np
import polars as pl
import pytest
from models.events import designs
from models.events.designs import panel, study
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import ccvreg

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.FewClustersWarning")


@pytest.mark.parametrize("size", [1, 2])
def test_a_tiny_cohort_is_given_the_variance_of_all_the_changes(size):
    data = panel(cohorts={4: size}, n=15)
    wide = data.pivot(index="g", columns="t", values="y")
    change, treated = wide[6] - wide[3], data.groupby("g")["first"].first() > 0
    residuals = change - change.groupby(treated).transform("mean")
    inflated = residuals[~treated] ** 2 * (15 - size) / (14 - size)
    pooled = np.mean([*inflated, *(2 * residuals[treated] ** 2 if size > 1 else ())])
    expected = pooled / size + change[~treated].var() / (15 - size)
    fit = study(data, "y ~ 1").fit("auto")
    assert fit.cov_type == "CR2-pooled" and fit.effects.std_err[2] == approx(expected**0.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [0, 1e-7])
@pytest.mark.parametrize(("size", "noise"), [(0.25, (1 + 100 / 0.25) / (1 + 100)), (4, 1)])
def test_a_cluster_of_a_size_that_no_other_has_gets_the_cautious_noise(size, noise, spread, seed):
    """The others cannot tell A from B: a small one's noise is B / size, and a large one's A."""
    data = panel(seed, cohorts={4: 1}, n=15)
    wide = data.pivot(index="g", columns="t", values="y")
    controls = (wide[6] - wide[3])[data.groupby("g")["first"].first() == 0]
    data["people"] = np.where(data["first"] > 0, size, 1 + spread * (data["g"] % 3 - 1))
    fit = study(data, "y ~ 1", weights="people").fit("CR2-pooled")
    assert fit.effects.std_err[2] ** 2 == approx(controls.var() * (noise + 1 / 14))


@pytest.mark.parametrize("shock", [0.05, 1, 20])
def test_clusters_of_many_sizes_show_a_lone_ones_noise(shock):
    data, rng = panel(cohorts={4: 1}, n=2000), np.random.default_rng(0)
    people = np.where(
        data["first"] > 0, 0.25, np.geomspace(0.1, 10, 2000)[data["g"].factorize()[0]]
    )
    data = data.assign(people=people, y=rng.normal(size=len(data)) * np.sqrt(shock + 1 / people))
    fit = study(data, "y ~ 1", weights="people").fit("CR2-pooled")
    assert fit.effects.std_err[2] ** 2 == approx(2 * (shock + 4), rel=0.15)


def test_the_mean_effect_on_one_cluster_has_a_conley_taber_test():
    data = panel(cohorts={4: 1}, n=25)
    wide = data.pivot(index="g", columns="t", values="y")
    change = wide.loc[:, 4:].mean(axis=1) - wide[3]
    treated = data.groupby("g")["first"].first() > 0
    value = change[treated].mean() - change[~treated].mean() - change[~treated].std()
    change -= treated * value
    distance = (change - change.mean()).abs()
    test = study(data, "y ~ 1").fit().cluster_test(f"att = {value}", "conley-taber")
    assert test.pvalue == approx(np.mean(distance >= distance[treated].item()))


@pytest.mark.parametrize("size", [0.25, 1, 4])
def test_a_cluster_smaller_than_all_others_has_fatter_tails_than_theirs(size):
    data = panel(cohorts={4: 1}, n=300)
    data["y"] = np.random.default_rng(1).laplace(size=len(data))
    wide = data[data["first"] == 0].pivot(index="g", columns="t", values="y").to_numpy()
    errors = wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean()
    noise = max((1 + 100 / size) / (1 + 100), 1)
    excess = noise * stats.kurtosis(errors.ravel()) * (noise / (noise + 1 / 299)) ** 2
    data["people"] = np.where(data["first"] > 0, size, 1)
    fit = study(data, "y ~ 1", weights="people").fit("CR2-pooled")
    assert fit.t_test("event[2]").df_denom == approx(4 + 6 / excess)


def with_treated_of_size(size, **shape):
    data = panel(**shape)
    return study(data.assign(people=np.where(data["first"] > 0, size, 1)), weights="people").fit()


@pytest.mark.parametrize("each", [1, 2])
def test_a_steep_trend_in_small_cohorts_is_found(each):
    data = panel(cohorts=dict.fromkeys((4, 5, 6), each), n=24).eval("y = y + 2 * t * (first > 0)")
    test = study(data).fit().pretrend_test()
    assert "Sup-t" in test.method and test.pvalue < 0.01


def test_dates_are_not_reassigned_from_small_clusters_to_large_ones():
    shape = {"cohorts": dict.fromkeys((3, 4, 5), 4), "n": 24}
    for size, method in (0.5, "Wild"), (0.8, "Wild"), (0.95, "reassigning"), (2, "reassigning"):
        assert method in with_treated_of_size(size, **shape).pretrend_test(n_draws=99).method


def test_the_sup_t_test_is_the_chance_of_a_larger_normal_statistic():
    """There are more effects here than clusters, so no Wald test exists."""
    fit = with_treated_of_size(0.5, cohorts={12: 1}, n=8, periods=12).model.fit("auto")
    leads = fit.params.index[1:11]
    cov, errors = fit.cov_params().loc[leads, leads].to_numpy(), fit.bse[leads].to_numpy()
    draws = np.random.default_rng(5).multivariate_normal(np.zeros(10), cov, 200_000) / errors
    expected = np.mean(2 * stats.norm.sf(np.abs(draws).max(axis=1)) < fit.pvalues[leads].min())
    assert fit.pretrend_test().pvalue == approx(expected, abs=0.007)
    assert fit.pretrend_test(n_draws=99, rng=1).pvalue == fit.pretrend_test().pvalue


def test_pre_trends_without_any_noise_get_no_test():
    data = panel(cohorts={5: 1}).eval("y = y * (t > 4)").eval("people = 2 - 1 * (first > 0)")
    with pytest.raises(ccvreg.NotApplicableError, match="No test"):
        study(data, "y ~ 1", weights="people").fit("auto").pretrend_test()


def test_the_cluster_error_warns_where_every_cohort_is_one_cluster():
    model = study(panel(cohorts=dict.fromkeys(range(2, 14), 1), n=40, periods=14), window=(-3, 3))
    with pytest.warns(
        ccvreg.FewClustersWarning, match="att, .* that have terms of their own.*'auto'"
    ):
        usual = model.fit("cluster")
    assert model.fit("auto").att.std_err > 1.5 * usual.att.std_err


def test_large_cohorts_keep_the_cluster_error_unless_one_is_small():
    many = {3: 100, 5: 100}
    assert study(panel(cohorts=many, n=300)).fit("auto").cov_type == "cluster"
    for size in (1, 6):
        fit = study(panel(cohorts=many | {2: size}, n=300)).fit("auto")
        assert fit.cov_type == "CR2-pooled"


def test_a_law_of_states_is_clustered_by_state():
    data = panel(n=60, cohorts={}).eval("state = g // 4")
    data["first"] = data.state.map({0: 3, 1: 3, 2: 3, 3: 5, 4: 6, 5: 6}).fillna(0)
    with pytest.warns(ccvreg.DesignWarning, match="one path over t within each state"):
        fit = study(data).fit("cluster")
    assert fit.diagnose().groups == "state"
    expected = study(data, groups="state").fit("auto")
    assert_allclose(fit.model.fit("auto").effects, expected.effects)
    assert fit.pretrend_test(n_draws=99).pvalue == expected.pretrend_test(n_draws=99).pvalue


def test_randomisation_ranks_the_sample_among_all_ways_to_deal_the_dates():
    data = panel(cohorts={2: 1, 3: 2}, n=6, periods=3)
    fit = study(data, "y ~ 1").fit("CR0")
    # The outcome under the hypothesis: the residuals, and the mean effect's own direction.
    own = fit._inference.analysis.sums
    loading = own.fit.basis[0]
    data["y"] = fit.resid + own.rows.x @ loading * fit.att.coef / (loading @ loading)
    statistics = []
    for dates in set(itertools.permutations([2, 3, 3, 0, 0, 0])):
        other = study(data.assign(first=np.array(dates)[data.g - 1]), "y ~ 1").fit("CR0")
        statistics.append(abs(other.tvalues["att"]))
    test = fit.randomization_test("att")
    assert test.n_draws == 60
    assert test.pvalue == np.mean(np.array(statistics) > abs(fit.tvalues["att"]) - 1e-8)


def test_the_pre_trend_test_follows_the_advice_whatever_the_covariance():
    few, many = panel(), panel(cohorts={4: 150, 6: 150}, n=500)
    assert "reassigning dates" in study(few).fit("robust").pretrend_test(n_draws=99).method
    fit = study(many).fit(use_t=True)
    leads = ", ".join(f"event[{time}] = 0" for time in range(-5, -1))
    assert fit.pretrend_test().pvalue == approx(float(fit.f_test(leads).pvalue))
    assert study(many.eval("y = y + t * (first > 0) / 5")).fit().pretrend_test().pvalue < 1e-4
    with pytest.raises(ccvreg.NotApplicableError, match="only period before"):
        study(panel(cohorts={2: 8})).fit().pretrend_test()


def test_the_band_holds_a_normal_vector_with_the_chance_asked_for():
    fit = study(panel(cohorts={3: 30}, n=60, periods=5), "y ~ 1").fit(use_t=False)
    half, cov = fit.conf_band(0.1).band_upper - fit.effects.coef, fit.cov_params().iloc[1:, 1:]
    inside = stats.multivariate_normal(cov=cov, seed=0).cdf(half, lower_limit=-half)
    assert inside == approx(0.9, abs=0.004)


@pytest.mark.slow
def test_the_advice_holds_its_level_on_placebos_where_the_default_fails():
    rates = designs.rates("States: six cohorts of one", range(120), joint=False)
    assert rates["default"].min() > 0.2 and rates["advice"].max() < 0.09


def staggered(**shape):
    return panel(**shape).assign(law=lambda d: 1 * (d["first"] > 0) * (d.t >= d["first"]))


def lazy(formula, data, **design):
    return ccvreg.lazy.ols(formula, pl.from_pandas(data), **design)


@pytest.mark.parametrize(
    ("make", "effects"), [(ccvreg.ols, "| g + t"), (ccvreg.ols, "+ C(g) + C(t)"), (lazy, "| g + t")]
)
def test_negative_weights_are_those_of_the_demeaned_treatment(make, effects):
    data = staggered(n=12)
    wide = data.pivot(index="g", columns="t", values="law").to_numpy()
    left = (wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean())[wide == 1]
    diagnosis = make(f"y ~ law {effects}", data, groups="g").fit().diagnose("law")
    assert diagnosis.negative_weights == approx(left[left < 0].sum() / left.sum())
    (text,) = (each for each in diagnosis.warnings if "event_study" in each)
    assert f"{np.mean(left < -1e-9):.0%} of the treated rows have negative weights" in text


def test_positive_weights_get_a_remark_and_one_date_gets_none():
    diagnosis = ccvreg.ols("y ~ law | g + t", staggered(n=80), groups="g").fit().diagnose()
    assert diagnosis.negative_weights == 0 and "event_study" in diagnosis.checks[-1]
    once = ccvreg.ols("y ~ law | g + t", staggered(cohorts={4: 9}), groups="g").fit().diagnose()
    assert np.isnan(once.negative_weights) and "event_study" not in str(once)


def test_conley_taber_compares_a_period_with_the_base():
    data = panel(cohorts={4: 1}, n=30)
    wide = data.pivot(index="g", columns="t", values="y")
    change = wide[7] - wide[3]
    distance, treated = (change - change.mean()).abs(), data.g[data["first"] > 0].iloc[0]
    expected = np.mean(distance >= distance[treated])
    data = data.assign(since=data.t.where(data["first"] > 0, 3))
    by_hand = ccvreg.ols("y ~ C(since, Treatment(3)) | g + t", data, groups="g").fit()
    assert by_hand.cluster_test(by_hand.params.index[-2], "conley-taber").pvalue == approx(expected)
    fit = study(data, "y ~ 1").fit()
    assert fit.cluster_test("event[3]", "conley-taber").pvalue == approx(expected)
    with pytest.raises(ccvreg.NotApplicableError, match="single cohort"):
        study(panel(cohorts={3: 1, 5: 1})).fit().cluster_test("event[5]", "conley-taber")
