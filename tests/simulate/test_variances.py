"""The true variances, against the paper's equations written plainly and against simulation."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from simulate import designs

from ccvreg import DesignWarning, InputError
from ccvreg.simulate import Design, Discrete, LogitNormal, Population, variances

fractions = st.floats(0.5, 1)
quick = settings(max_examples=15, deadline=None, derandomize=True)


def random_setting(seed):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(7), rng.integers(45, 90, 7))
    outcomes = rng.normal(size=(len(cluster), 2)) + rng.normal(size=(7, 2))[cluster]
    return outcomes, cluster, rng.uniform(0.05, 0.95, 3)


@quick
@given(st.integers(0, 1000), fractions, fractions)
def test_equation_2(seed, p, q):
    y, cluster, a = random_setting(seed)
    n, mu, sigma2 = len(y), a.mean(), a.var()
    u0, u1 = (y - y.mean(axis=0)).T
    gap, level = u1 - u0, u1 / mu + u0 / (1 - mu)
    robust = np.mean(u1**2 / mu + u0**2 / (1 - mu))
    between = np.sum(np.bincount(cluster, gap) ** 2) / n
    true = robust - p * np.mean(gap**2) - p * sigma2 * np.mean(level**2) + p * (1 - q) * between
    true += p * sigma2 * np.sum(np.bincount(cluster, level) ** 2) / n

    design = Design(Discrete(a), unit_fraction=p, cluster_fraction=q)
    found = variances(Population(y, cluster), design).iloc[0] * n * p * q
    np.testing.assert_allclose(found, [true, robust, true + p * q * between], rtol=1e-10)


@quick
@given(st.integers(0, 1000), fractions, fractions)
def test_equation_16(seed, p, q):
    y, cluster, a = random_setting(seed)
    n, sizes = len(y), np.bincount(cluster)
    means = np.array([y[cluster == m].mean(axis=0) for m in range(7)])
    e0, e1 = (y - means[cluster]).T
    gaps = (means[:, 1] - means[:, 0] - np.mean(y[:, 1] - y[:, 0])) ** 2
    small, large = sizes @ gaps / n, sizes**2 @ gaps / n
    h, h2 = np.mean(a * (1 - a)), np.mean((a * (1 - a)) ** 2)
    own = np.mean(a * (1 - a) ** 2) * np.mean(e1**2) + np.mean(a**2 * (1 - a)) * np.mean(e0**2)
    cluster_f = own - p * h2 * np.mean((e1 - e0) ** 2) + (h - (5 + p) * h2) * small + p * h2 * large
    true_f = cluster_f + 2 * q * h**2 * small - p * q * h**2 * large
    robust_f = own + (h - 3 * h2) * small

    design = Design(Discrete(a), unit_fraction=p, cluster_fraction=q)
    found = variances(Population(y, cluster), design, fixed_effects=True).iloc[0] * n * p * q
    np.testing.assert_allclose(found, np.array([true_f, robust_f, cluster_f]) / h**2, rtol=1e-10)


def enumerated_variance(y, cluster, a, p, q, fixed_effects):
    """Return the variance of Lemma 1's η of Abadie et al. (2017), or Lemma 2's, over every draw.

    Clusters are independent. In one, a draw is its probability and each unit's fate: untreated,
    treated or unsampled.
    """
    errors, mu, total = y - y.mean(axis=0), a.mean(), 0
    for own in (errors[cluster == m] for m in np.unique(cluster)):
        first = second = 0
        for share, fates in product(a, product(range(3), repeat=len(own))):
            fates = np.array(fates)
            chance = q / len(a) * np.prod(np.array([p * (1 - share), p * share, 1 - p])[fates])
            w = fates[fates < 2]
            seen = own[fates < 2, w]
            if fixed_effects:
                centre = own.mean(axis=0) @ [1 - share, share]
                term = (w - share) @ (seen - centre) / np.mean(a * (1 - a))
            else:
                term = (w - mu) @ seen / (mu * (1 - mu))
            first, second = first + chance * term, second + chance * term**2
        total += second - first**2
    return total / (len(y) * p * q)


@pytest.mark.filterwarnings("ignore:Proposition 2 is for large clusters")
@quick
@given(st.integers(0, 1000), fractions, fractions, st.booleans())
def test_the_propositions_of_2017_are_exact(seed, p, q, fixed_effects):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(4), [1, 2, 3, 4])
    y, a = rng.normal(size=(10, 2)) + rng.normal(size=(4, 2))[cluster], rng.uniform(0.05, 0.95, 2)
    design = Design(Discrete(a), unit_fraction=p, cluster_fraction=q)
    found = variances(Population(y, cluster), design, fixed_effects=fixed_effects, paper=2017)
    expected = enumerated_variance(y, cluster, a, p, q, fixed_effects)
    assert found["true"].iloc[0] * 10 * p * q == pytest.approx(expected, rel=1e-10)


@quick
@given(st.integers(0, 1000), fractions, fractions)
def test_the_propositions_of_2017_as_the_docs_correct_them(seed, p, q):
    y, cluster, a = random_setting(seed)
    a, n, sizes = np.append(a, 1 - a), len(y), np.bincount(cluster)
    errors = y - y.mean(axis=0)
    means = np.array([errors[cluster == m].mean(axis=0) for m in range(7)])
    (u0, u1), (m0, m1), (e0, e1) = errors.T, means.T, (errors - means[cluster]).T
    s, h, h2 = 4 * a.var(), np.mean(a * (1 - a)), np.mean((a * (1 - a)) ** 2)
    small, large = sizes @ (m1 - m0) ** 2 / n, sizes**2 @ (m1 - m0) ** 2 / n

    first = np.mean(2 * (u1**2 + u0**2) - p * (u1 - u0) ** 2 - p * s * (u1 + u0) ** 2)
    first += p * ((1 - q) * large + s * sizes**2 @ (m1 + m0) ** 2 / n)
    second = np.mean(a * (1 - a) ** 2) * np.mean(e1**2) + np.mean(a**2 * (1 - a)) * np.mean(e0**2)
    second += (h - 3 * h2) * small - p * h2 * np.mean((u1 - u0) ** 2)
    second = second / h**2 + p * (h2 / h**2 - q) * large

    setting = Population(y, cluster), Design(Discrete(a), unit_fraction=p, cluster_fraction=q)
    for fixed_effects, true in ((False, first), (True, second)):
        found = variances(*setting, fixed_effects=fixed_effects, paper=2017).iloc[0] * n * p * q
        np.testing.assert_allclose(found[["true", "cluster"]], [true, true + p * q * large], 1e-10)


def test_only_two_papers_are_known():
    with pytest.raises(InputError, match="2023 or 2017, not 2020"):
        variances(Population.normal([4] * 30), Design(), paper=2020)


def plain_estimates(population, design, fixed_effects, n_reps):
    """Fit each sample by numpy alone; return the coefficients of the arms."""
    rng, estimates = np.random.default_rng(1), []
    for _ in range(n_reps):
        data = population.sample(design, rng)
        column = {name: values.to_numpy() for name, values in data.items()}
        n_arms, weight = column["w"].max() + 1, column.get("weight", np.ones(len(data)))
        controls = [values for name, values in column.items() if name.startswith("x")]
        table = np.array([*np.eye(n_arms)[1:, column["w"]], *controls, column["y"]])
        by = column["cluster"] * fixed_effects
        table -= np.array([np.bincount(by, v * weight) / np.bincount(by, weight) for v in table])[
            :, by
        ]
        gram = (table * weight) @ table.T
        estimates.append(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])[: n_arms - 1])
    return np.array(estimates)


def check_against_simulation(population, design, fixed_effects, n_reps):
    estimates = plain_estimates(population, design, fixed_effects, n_reps)
    if estimates.shape[1] == 2:
        estimates = np.column_stack([estimates, estimates[:, 1] - estimates[:, 0]])
    sd = np.sqrt(variances(population, design, fixed_effects=fixed_effects)["true"].to_numpy())
    assert np.abs(estimates.std(axis=0) / sd - 1).max() < 3 / np.sqrt(2 * n_reps)
    assert np.abs((estimates.mean(axis=0) - population.effects) / sd).max() < 3.5 / np.sqrt(n_reps)


@pytest.mark.slow
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_simulated_deviations_agree(fixed_effects):
    setting = designs.normal([70] * 80, 0.6, 0.5, designs.STRONG, p=0.7, q=0.6, rng=0)
    check_against_simulation(*setting, fixed_effects, 1200)


@pytest.mark.slow
@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("name", ["All three", "Controls"])
def test_simulated_deviations_agree_in_the_extensions(name, fixed_effects):
    population, design = designs.build(name)
    if name == "All three" and fixed_effects:
        # Equation 16 needs large clusters: it is 3% too small at 60 households, and 1% at 240.
        population, design = designs.EXTENDED[name](homes=240, rng=designs.seeded(name))
    check_against_simulation(population, replace(design, unit_fraction=0.8), fixed_effects, 1000)


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_repeating_rows_within_units_changes_nothing(fixed_effects):
    y, cluster, a = random_setting(0)
    rows, design = np.tile(np.arange(len(y)), 3), Design(Discrete(a), unit_fraction=0.7)
    tripled = Population(y[rows], cluster[rows], assignment=rows, weights=np.full(len(rows), 5))
    np.testing.assert_allclose(
        variances(tripled, design, fixed_effects=fixed_effects),
        variances(Population(y, cluster), design, fixed_effects=fixed_effects),
    )


def test_logit_normal_has_the_moments_of_its_integral():
    def moment(power):
        return integrate.quad(
            lambda z: special.expit(0.4 + 1.5 * z) ** power * stats.norm.pdf(z), -9, 9
        )[0]

    mu, sigma = moment(1), np.sqrt(moment(2) - moment(1) ** 2)
    population = Population(*random_setting(1)[:2])
    np.testing.assert_allclose(
        variances(population, Design(LogitNormal(0.4, 1.5))),
        variances(population, Design(Discrete([mu - sigma, mu + sigma]))),
        rtol=1e-7,
    )


def test_equation_16_warns_of_small_clusters():
    with pytest.warns(DesignWarning, match="average 4.0 sampled units"):
        variances(Population.normal([4] * 30), Design(), fixed_effects=True)
