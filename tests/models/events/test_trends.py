"""Sensitivity to trends, against the honestdid package, plain formulas and a known truth."""

import pickle

import numpy as np
import pytest
from models.events.designs import METHODS, drawn, panel, study
from numpy.testing import assert_allclose
from pytest import approx

import ccvreg

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")


def large(seed=0):
    return panel(seed, cohorts={5: 1500}, n=3000).eval("y = y + (first > 0) * (t == 2) / 10")


@pytest.fixture(scope="module")
def fit():
    return study(large(), "y ~ 1").fit()


def test_honestdid(fit):
    """Its version 0.1.1 was given these effects and their covariance, with equal weights."""
    fixed_length = [[0.8582, 1.0969], [0.8376, 1.3194], [0.3974, 1.7217]]
    assert_allclose(fit.trend_sensitivity([0, 0.02, 0.1], "smoothness"), fixed_length, atol=1e-3)
    hybrid = [[0.72, 1.16], [0.54, 1.34], [0.15, 1.72]]  # On a grid of 0.01.
    assert_allclose(fit.trend_sensitivity([0.5, 1, 2]), hybrid, atol=0.01)


@pytest.mark.parametrize("term", ["att", "event[1]"])
def test_parallel_trends_give_the_advised_interval(term):
    fit = study(panel(cohorts={4: 1, 6: 6})).fit("cluster")
    expected = fit.model.fit().conf_int(0.1).loc[term]
    assert_allclose(fit.trend_sensitivity(0, term=term, alpha=0.1).loc[0], expected)


@pytest.mark.parametrize("how", [*METHODS.values(), {"method": "twfe"}], ids=[*METHODS, "twfe"])
def test_without_noise_the_intervals_are_the_identified_sets(how):
    """The gap's changes are 0.1, -0.3 and 0.2, and then 0. The effect is 5, in years of 10."""
    data = panel(cohorts={5: 30}, n=60)
    gap = data.t.map({1: 0, 2: 0.1, 3: -0.2}).fillna(0) + 5 * (data.t >= 5)
    data = data.assign(y=1e-7 * data.y + gap * (data["first"] > 0), t=10 * data.t)
    fit = study(data.eval("first = 10 * first"), "y ~ 1", **how).fit()
    assert_allclose(fit.trend_sensitivity(2).loc[2], 5 + 2 * 0.3 * 2.5 * np.array([-1, 1]), 1e-5)
    assert fit.trend_sensitivity(term="event[10]").breakdown == approx(5 / (2 * 0.3), 1e-4)
    line = fit.trend_sensitivity(0.01, "smoothness", "event[10]").loc[0.01]
    assert_allclose(line, 5 - 2 * 0.2 + 0.03 * np.array([-1, 1]), 1e-4)


@pytest.mark.parametrize("restriction", ["relative", "smoothness"])
def test_the_breakdown_is_where_the_interval_reaches_zero(fit, restriction):
    found = fit.trend_sensitivity(restriction=restriction)
    assert fit.trend_sensitivity(found.breakdown, restriction).lower.item() == approx(0, abs=1e-3)
    assert f"less than {found.breakdown:.3g}" in " ".join(str(found).split())
    assert "leaves out zero" in found._repr_html_()
    assert pickle.loads(pickle.dumps(found)).breakdown == found.breakdown
    assert_allclose([each[:, 1] for each in found.plot().collections[0].get_segments()], found)


def test_an_effect_that_is_not_significant_breaks_down_at_once():
    found = study(panel().eval("y = y - effect")).fit().trend_sensitivity()
    assert found.breakdown == 0 and "even if the trends are parallel" in str(found)


@pytest.mark.parametrize(
    ("more", "given", "message"),
    [
        ({}, {"bounds": [-1]}, "bounds must be"),
        ({}, {"bounds": "wide"}, "bounds must be"),
        ({}, {"term": "event[-2]"}, "term must be"),
        ({}, {"restriction": "sign"}, "restriction must be"),
        ({"window": (-2, 2)}, {}, "Widen the window"),
        ({"base": [-2, -1]}, {}, "one base"),
    ],
)
def test_refusals(more, given, message):
    with pytest.raises(ccvreg.InputError, match=message):
        study(panel(), **more).fit().trend_sensitivity(**given)


@pytest.mark.study
@pytest.mark.parametrize(
    "title", ["States: six cohorts of one", "States: cohorts of 1, 13, 4, 2 and 1"]
)
@pytest.mark.parametrize("method", ["sun-abraham", "imputation"])
def test_the_intervals_hold_a_placebos_effect(title, method):
    missed = []
    for seed in range(200):
        fit = drawn(title, seed, method=method)[0].fit()
        both = fit.trend_sensitivity([0, 0.1]), fit.trend_sensitivity([0, 0.002], "smoothness")
        missed.append([low > 0 or high < 0 for each in both for low, high in each.to_numpy()])
    print(title, method, np.mean(missed, axis=0))
    assert np.mean(missed, axis=0).max() <= 0.085
