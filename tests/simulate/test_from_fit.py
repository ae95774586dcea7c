"""A population built from a fit resembles the one that the data came from."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from simulate import broken_designs, designs

import ccvreg
from ccvreg.simulate import (
    Design,
    Discrete,
    Doses,
    LogitNormal,
    Population,
    from_fit,
    like,
    variances,
)


def fit(data, formula="y ~ w", **design):
    design = {"groups": "cluster", "treatment": "w", "cluster_fraction": 1} | design
    if "weight" in data:
        return ccvreg.wls(formula, data, weights="weight", **design).fit()
    return ccvreg.ols(formula, data, **design).fit()


@pytest.fixture(scope="module")
def data():
    population = Population.normal([60] * 20, effect=1, effect_sd=0.5, mean_sd=0.5)
    return population.sample(Design(LogitNormal(0, 0.5)))


@pytest.mark.parametrize(
    "formula", ["y ~ w", "y ~ w | cluster", "y ~ w + C(cluster)", "y ~ 0 + C(w)"]
)
def test_without_shrinking_it_is_the_papers_population(data, formula):
    means = data.groupby(["cluster", "w"])["y"].mean().unstack()
    effect = (means[1] - means[0])[data["cluster"]].to_numpy()
    outcomes = np.column_stack(
        [data["y"] - effect * data["w"], data["y"] + effect * (1 - data["w"])]
    )
    shares = data.groupby("cluster")["w"].mean()
    odds = np.log(shares / (1 - shares))
    expected = Population(outcomes, data["cluster"]), Design(LogitNormal(odds.mean(), odds.std()))

    found = from_fit(fit(data, formula), shrink=False)
    assert found[0].effects.iloc[0] == pytest.approx(effect.mean())
    for fixed_effects in (False, True):
        np.testing.assert_allclose(
            variances(*found, fixed_effects=fixed_effects),
            variances(*expected, fixed_effects=fixed_effects),
        )


@pytest.mark.parametrize(
    "setting",
    [
        ([30] * 1000, 0.3, 0.3, LogitNormal(0, 0.5)),
        ([30] * 1000, 0.8, 0.1, Discrete([0, 0.5])),
        ([100] * 4000, 0.3, 0.2, LogitNormal(0, 1.5), 0.2, 0.3),
        ([30] * 1000, 0, 0.5, Discrete([0, 1], [3, 1])),
    ],
    ids=["noisy clusters", "half untreated", "sampled", "clusters assigned"],
)
def test_the_true_variances_are_recovered(setting):
    population, design = designs.normal(*setting, rng=0)
    sample = population.sample(design)
    given = {"unit_fraction": design.unit_fraction, "cluster_fraction": design.cluster_fraction}
    found = from_fit(fit(sample, **given))
    np.testing.assert_allclose(variances(*found) ** 0.5, variances(population, design) ** 0.5, 0.06)
    assert len(found[0].sample(found[1])) == pytest.approx(len(sample), rel=0.08)


def test_shrinking_finds_no_spread_where_there_is_none():
    results = fit(Population.normal([30] * 600, effect=1).sample(Design()))
    shrunk, raw = (variances(*from_fit(results, shrink=s)).iloc[0] for s in (True, False))
    assert shrunk["cluster"] < 1.15 * shrunk["robust"]
    assert raw["cluster"] > 1.8 * raw["robust"]


def test_weights_units_and_arms_carry_over():
    population, design = designs.build("All three")
    sample = population.sample(design)
    found = from_fit(fit(sample, "y ~ C(w)", assignment="unit"))
    assert list(found[0].effects.index) == ["w = 1", "w = 2", "w = 2 - w = 1"]
    np.testing.assert_allclose(variances(*found) ** 0.5, variances(population, design) ** 0.5, 0.2)
    again = found[0].sample(found[1])
    np.testing.assert_allclose(np.sort(again["weight"]), np.sort(sample["weight"]))
    assert again["unit"].nunique() == sample["unit"].nunique()


def test_controls_and_absorbed_effects_carry_over(data):
    rng = np.random.default_rng(0)
    x, year = rng.normal(size=len(data)), rng.integers(0, 4, len(data))
    rich = data.assign(x=x, year=year, y=data["y"] + 9 * x + 9 * year)
    plain = like(fit(data, "y ~ w | cluster"), "CCV-BC", n_reps=20)
    for formula in ("y ~ w + x | cluster + year", "y ~ w + x + C(year) + C(cluster)"):
        table = like(fit(rich, formula), "CCV-BC", n_reps=20)
        assert table["std_err"][0] == pytest.approx(plain["std_err"][0], rel=0.05)


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_copies_that_are_counted_act_as_copies_that_are_built(data, fixed_effects):
    results = fit(data, unit_fraction=0.5, cluster_fraction=1 / 3)
    population, design = from_fit(results, shrink=False)
    frame, rows = population._frame, np.tile(np.arange(len(data)), 6)
    built = Population(
        frame.outcomes[rows], frame.cluster[rows] + np.arange(len(rows)) // 2400 * 20
    )
    assert (population.n_rows, population.n_clusters) == (7200, 60)
    np.testing.assert_allclose(
        variances(population, design, fixed_effects=fixed_effects),
        variances(built, design, fixed_effects=fixed_effects),
    )


def test_tiny_fractions_cost_nothing(data):
    results = fit(data, unit_fraction=1e-9, cluster_fraction=1e-9)
    table = like(results, ["CR0", "CCV"], n_reps=10, seed=1)
    assert table["std_err"][1] == pytest.approx(table["std_err"][0], rel=1e-3)


def test_like_uses_the_fits_fixed_effects(data):
    for formula, fixed_effects in (("y ~ w", False), ("y ~ w | cluster", True)):
        results = fit(data, formula)
        expected = ccvreg.simulate.coverage(
            *from_fit(results), fixed_effects=fixed_effects, n_reps=3
        )
        pd.testing.assert_frame_equal(like(results, n_reps=3), expected)


def effects_of(population):
    return np.diff(population._frame.outcomes)[:, 0]


@pytest.mark.parametrize("formula", ["y ~ w", "y ~ w | cluster", "y ~ w | block"])
@pytest.mark.parametrize(
    ("size", "block_size", "effect_sd"), [(16, 2, 0.6), (8, 4, 0.8), (2, 2, 0)]
)
def test_complete_assignment_in_blocks_carries_over(formula, size, block_size, effect_sd):
    population = Population.normal(
        [size] * 1500, effect_sd=effect_sd, block_size=block_size, block_mean_sd=2
    )
    sample = population.sample(Design(complete=True))
    found, design = from_fit(fit(sample, formula, assignment_strata="block", cluster_fraction=0.5))
    assert effects_of(found).std() == pytest.approx(effect_sd, abs=0.06)
    again = found.sample(design).groupby("block")["w"]
    assert (again.size() == block_size).all() and (again.mean() == 0.5).all()


def test_strata_that_are_the_clusters_change_nothing(data):
    np.testing.assert_allclose(
        variances(*from_fit(fit(data, assignment_strata="cluster"))),
        variances(*from_fit(fit(data))),
    )


@pytest.mark.parametrize("formula", ["y ~ w", "y ~ w + z1 | cluster"])
def test_attributes_and_what_they_predict_carry_over(formula):
    population = Population.normal([100] * 80, effect_sd=0.5, attribute_effects=[1.5, 0])
    sample = population.sample(Design(LogitNormal(0, 0.5))).assign(z1=lambda d: d["z1"] + 50)
    found, design = from_fit(fit(sample, formula, attributes=["z1", "z2"]))
    assert list(found.sample(design)) == ["y", "w", "cluster", "z1", "z2"]
    ours, true = (effects_of(p)[p._frame.attributes[:, 1].argsort()] for p in (found, population))
    assert np.corrcoef(ours, true)[0, 1] > 0.97
    assert ours.std() == pytest.approx(true.std(), rel=0.05)


def test_attributes_that_predict_nothing_are_shrunk():
    sample = Population.normal([50] * 20, attribute_effects=[0] * 30).sample(Design())
    results = fit(sample, attributes=sample.filter(like="z"))
    shrunk, raw = (
        effects_of(from_fit(results, shrink=s)[0]).reshape(20, 50) for s in (True, False)
    )
    assert shrunk.var(axis=1).mean() < 0.5 * raw.var(axis=1).mean()


def test_doses_and_other_strata_are_refused(data):
    doses = Population.normal([30] * 20, dose=True).sample(Design(Doses()))
    with pytest.raises(ccvreg.NotApplicableError, match="Population.dose_response"):
        like(fit(doses))
    with pytest.raises(ccvreg.NotApplicableError, match="lie within clusters"):
        like(fit(data.assign(region=data["cluster"] // 5), assignment_strata="region"))
    blocked = Population.normal([40] * 20, block_size=10)
    with pytest.raises(ccvreg.NotApplicableError, match="shares differ"):
        like(fit(blocked.sample(Design(block_sd=1)), assignment_strata="block"))
    pairs = blocked.sample(Design(complete=True))
    with pytest.raises(ccvreg.NotApplicableError, match="would not keep the sizes"):
        like(fit(pairs, assignment_strata="block", unit_fraction=0.5))


def test_what_cannot_be_imitated_is_said(data):
    rng = np.random.default_rng(0)
    with pytest.warns(ccvreg.AssumptionWarning, match="q = 1 was assumed"):
        from_fit(fit(data, cluster_fraction=None))
    with pytest.warns(ccvreg.DesignWarning, match="will not reproduce.*assigned by group"):
        from_fit(fit(broken_designs.households(rng).draw(rng)))
    panel = broken_designs.staggered_policy(rng)
    with pytest.raises(ccvreg.InputError, match="policy panel"):
        from_fit(fit(panel.draw(rng), panel.formula))
    with pytest.raises(ccvreg.InputError, match=r"interacted with other variables \(w:x\)"):
        from_fit(fit(data.assign(x=rng.normal(size=len(data))), "y ~ w * x"))


def test_bad_input(data):
    with pytest.raises(ccvreg.InputError, match="get_robustcov_results"):
        like(smf.ols("y ~ w", data).fit())
    with pytest.raises(ccvreg.InputError, match="needs clusters"):
        like(ccvreg.ols("y ~ w", data).fit())
    with pytest.raises(TypeError, match="Did you mean 'n_reps'"):
        like(fit(data), reps=5)
