"""Populations, designs and the samples drawn from them."""

import numpy as np
import pandas as pd
import pytest

from ccvreg import InputError
from ccvreg.simulate import Design, Discrete, LogitNormal, Population, coverage, variances

Y, G = np.arange(12.0).reshape(6, 2), [0, 0, 0, 1, 1, 1]


def test_a_sample_shows_each_rows_own_outcome_weight_and_controls():
    rng = np.random.default_rng(0)
    row, village = np.arange(3000), rng.integers(0, 30, 3000)
    household = rng.integers(0, 25, 3000)  # The codes restart in each village.
    population = Population(
        pd.DataFrame({"none": 10 * row, "cash": 10 * row + 1, "food": 10 * row + 2}),
        [f"v{v}" for v in village],
        weights=row + 1,
        assignment=household,
        controls=pd.DataFrame({"row": row, "y": -row}),
    )
    assert population.effects.to_dict() == pytest.approx({"cash": 1, "food": 2, "food - cash": 1})

    data = population.sample(Design([0.3, 0.3], unit_fraction=0.5, cluster_fraction=0.5))
    drawn = data["row"].astype(int).to_numpy()
    assert data["row"].is_unique
    assert (data["y"] == 10 * drawn + data["w"]).all()
    assert (data["weight"] == drawn + 1).all()
    assert (data["y_"] == -drawn).all()
    key = village * 25 + household
    units = data.assign(key=key[drawn], village=village[drawn]).groupby("unit")
    assert (units[["w", "key", "cluster"]].nunique() == 1).all().all()
    assert (units.size() == np.bincount(key)[units["key"].first()]).all()
    assert data["cluster"].nunique() == len(set(zip(data["cluster"], village[drawn], strict=True)))


def test_samples_have_the_designs_fractions_and_probabilities():
    design = Design(Discrete([0, 0.6], [1, 3]), unit_fraction=0.4, cluster_fraction=0.3)
    clusters = Population.normal([100] * 4000).sample(design).groupby("cluster")["w"]
    shares = clusters.mean()
    assert len(shares) == pytest.approx(1200, abs=3 * 29)
    assert clusters.size().mean() == pytest.approx(40, abs=0.5)
    assert clusters.size().std() == pytest.approx(np.sqrt(24), rel=0.07)
    assert (shares == 0).mean() == pytest.approx(0.25, abs=0.04)
    assert shares[shares > 0].mean() == pytest.approx(0.6, abs=0.01)


def test_normal_has_the_spreads_asked_for():
    population = Population.normal([2] * 20_000, effect=1, effect_sd=3, mean_sd=2, noise_sd=0.5)
    data = population.sample(Design(Discrete([0, 1])))
    by_arm = data.groupby("w")["y"]
    np.testing.assert_allclose(by_arm.mean(), [0, 1], atol=0.12)
    np.testing.assert_allclose(by_arm.var(), [4.25, 13.25], rtol=0.05)
    assert data.groupby("cluster")["y"].var().mean() == pytest.approx(0.25, rel=0.05)


def test_seeds_repeat_and_generators_advance():
    population, design, rng = Population.normal([20] * 5), Design(), np.random.default_rng(0)
    assert population.sample(design).equals(population.sample(design))
    assert not population.sample(design, 1).equals(population.sample(design, 2))
    assert not population.sample(design, rng).equals(population.sample(design, rng))


def test_the_callers_arrays_are_copied():
    outcomes = Y.copy()
    population = Population(outcomes, G)
    outcomes[:] = 0
    assert population.effects.iloc[0] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Population(Y[:, 0], G), "a column for each arm"),
        (lambda: Population(Y.T, G), "a row for each member"),
        (lambda: Population([["a", "b"]], G), "outcomes must hold numbers"),
        (lambda: Population(np.where(Y == 3, np.nan, Y), G), "1 missing or infinite value"),
        (lambda: Population(Y, G[1:]), "groups has 5 rows, but the population has 6"),
        (lambda: Population(Y, "state"), "one id for each row"),
        (lambda: Population(Y, [None, *G[1:]]), "1 missing id"),
        (lambda: Population(Y, [7] * 6), "only one cluster"),
        (lambda: Population(Y, G, weights=G), "weights must be positive"),
        (lambda: Population(Y, G, weights=2), "weights has 1 row"),
        (lambda: Population(Y, G, controls=Y[1:]), "controls has 5 rows"),
        (lambda: Population(pd.DataFrame(Y), pd.Series(G)[::-1]), "different indexes"),
        (lambda: Population.normal(50), r"such as \[100\] \* 50"),
        (lambda: Population.normal([10, 2.5]), "whole number"),
        (lambda: Population.normal([10**9] * 2), "the limit is 100,000,000"),
        (lambda: Population.normal([5, 5], effect_sd=-1), "cannot be negative"),
        (lambda: Population.normal([5, 5], rng="a"), "rng must be"),
        (lambda: Design(50), "between 0 and 1"),
        (lambda: Design([0.7, 0.7]), "add up to at most 1"),
        (lambda: Design([0.5, 0.5]), "ever in the reference arm"),
        (lambda: Design(0), "ever in arm 1"),
        (lambda: Design("half"), "probability must hold numbers"),
        (lambda: Design(cluster_fraction=50), "For 50%, write 0.5"),
        (lambda: Design(unit_fraction=0), "above 0"),
        (lambda: Discrete([]), "values is empty"),
        (lambda: Discrete([0, 1], [1]), "chances must be 2 numbers"),
        (lambda: LogitNormal(0, -1), "cannot be negative"),
        (lambda: LogitNormal([0, 0], [1, 1, 1]), "one per arm"),
        (lambda: Population(Y, G).sample(0.5), "design must be a ccvreg.simulate.Design"),
        (lambda: variances(Design(), Population(Y, G)), "population must be"),
        (lambda: variances(Population(Y, G), Design([0.3, 0.3])), "2 arms and the design 3"),
        (
            lambda: coverage(Population(Y, G), Design(Discrete([0, 1])), fixed_effects=True),
            "not identified",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
