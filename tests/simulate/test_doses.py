"""Populations that respond to a dose, and the designs that assign one."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccvreg import InputError, NotApplicableError
from ccvreg.simulate import Design, Doses, Population, coverage, variances
from ccvreg.simulate._fit import FrameTrial

A, G = np.arange(6.0), [0, 0, 0, 1, 1, 1]


def test_a_sample_shows_each_rows_own_response():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 600))
    home = rng.integers(0, 200, 600)
    population = Population.dose_response(
        a, b, home % 20, curvatures=c, assignment=home, attributes=pd.Series(range(600), name="row")
    )
    assert population.effects.to_dict() == pytest.approx({"dose": b.mean(), "dose^2": c.mean()})
    data = population.sample(Design(Doses(mean_sd=1), unit_fraction=0.5, cluster_fraction=0.7))
    row, dose = data["row"].astype(int), data["w"]
    np.testing.assert_allclose(data["y"], a[row] + b[row] * dose + c[row] * dose**2)
    assert dose.nunique() == data["unit"].nunique() == len(set(home[row]))


@pytest.mark.parametrize("skew", [0, 1.5, -1])
def test_doses_have_the_distribution_asked_for(skew):
    design = Design(Doses(3, 0.5, mean_sd=2, sd_spread=0.4, skew=skew))
    doses = Population.normal([200] * 1000, dose=True).sample(design)["w"].to_numpy()
    doses = doses.reshape(1000, 200)
    means, log_sds = doses.mean(axis=1), np.log(doses.std(axis=1))
    assert (means.mean(), means.std()) == pytest.approx((3, 2), abs=0.19)
    assert (log_sds.mean(), log_sds.std()) == pytest.approx((np.log(0.5), 0.4), abs=0.04)
    assert stats.skew(doses, axis=1).mean() == pytest.approx(skew, abs=0.1)


@pytest.mark.parametrize("fixed_effects", [False, True, "blocks"])
@pytest.mark.parametrize("blocks", [{"block_sd": 1}, {"drawn_by": "blocks"}])
def test_the_target_is_the_slope_of_a_huge_sample(fixed_effects, blocks):
    row = np.arange(400_000)
    population = Population.dose_response(
        np.zeros(len(row)), 2, row // 40, curvatures=1, blocks=row // 20
    )
    design = Design(Doses(0.5, 0.8, mean_sd=1, sd_spread=0.2, skew=1.5), **blocks)
    data = population.sample(design)
    by = data["block"] if fixed_effects == "blocks" else data["cluster"] * fixed_effects
    dose = data["w"] - data["w"].groupby(by).transform("mean")
    target = FrameTrial(population._frame, design, fixed_effects).targets["dose"]
    assert target == pytest.approx(dose @ data["y"] / (dose @ dose), abs=0.05)


def test_normal_gives_clusters_their_slopes_and_curvatures():
    population = Population.normal(
        [3] * 3000, dose=True, effect=1, effect_sd=2, mean_sd=0.5, curvature_sd=0.3, noise_sd=0
    )
    data = population.sample(Design(Doses()))
    powers = data["w"].to_numpy().reshape(-1, 3, 1) ** np.arange(3)
    own = np.linalg.solve(powers, data["y"].to_numpy().reshape(-1, 3, 1))[..., 0]
    np.testing.assert_allclose(own.mean(axis=0), [0, 1, 0], atol=0.1)
    np.testing.assert_allclose(own.std(axis=0), [0.5, 2, 0.3], rtol=0.04)


def test_pickles_name_only_the_modules_that_are_held_in_place():
    population = Population.normal([6] * 3, dose=True, block_size=2, attribute_effects=1)
    design = Design(Doses(skew=1), block_sd=0.5)
    stored = pickle.dumps((population, design), 0)
    assert set(re.findall(rb"ccvreg\.(\S+)", stored)) == {
        b"simulate._design",
        b"simulate._frame",
        b"simulate._population",
    }
    assert Population.sample(*pickle.loads(stored)).equals(population.sample(design))
    assert repr(design).endswith("skew=1), unit_fraction=1.0, cluster_fraction=1.0, block_sd=0.5)")


def test_a_study_of_a_dose():
    population = Population.normal([30] * 30, dose=True, effect=1)
    table = coverage(population, Design(Doses(sd=2)), n_reps=10)
    assert list(table["cov_type"]) == ["robust", "cluster", "CCV-BC", "advice"]
    assert (table["term"] == "dose").all() and (table["target"] == 1).all()
    assert table["std_err"][0] == pytest.approx(1 / (2 * 30), rel=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population.dose_response(1, A, G), "a number for each member"),
        (lambda: Population.dose_response(A, A[1:], G), "slopes has 5 rows"),
        (lambda: Population.dose_response(A, 1, G, curvatures=np.nan), "missing or infinite"),
        (lambda: Population.dose_response(pd.Series(A), pd.Series(A)[::-1], G), "indexes"),
        (lambda: Population.normal([5, 5], dose=True, effect=[1, 2]), "one number"),
        (lambda: Population.normal([5, 5], curvature_sd=1), "Add dose=True"),
        (lambda: Population.normal([5, 5]).sample(Design(Doses())), "dose_response"),
        (lambda: Population.dose_response(A, 1, G).sample(Design()), r"Design\(Doses"),
        (lambda: Doses(sd=-1), "cannot be negative"),
        (lambda: Doses([0, 1]), "one number"),
        (lambda: Doses(sd_spread=50), "logarithms"),
        (lambda: Design(Doses(sd=0)), "the same dose"),
        (lambda: Design(Doses(), complete=True), "doses have no arms"),
        (
            lambda: coverage(
                Population.dose_response(A, 1, G),
                Design(Doses(0, 0, mean_sd=1)),
                fixed_effects=True,
            ),
            "does not vary the dose within clusters",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_variances_has_no_formula():
    with pytest.raises(NotApplicableError, match="no formula for doses"):
        variances(Population.dose_response(A, 1, G), Design(Doses()))
