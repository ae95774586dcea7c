"""Why two of our figures differ from Table II of Abadie et al. (2023).

Samples are drawn as sums by state, arm and half, so that millions of rows cost nothing.
"""

import numpy as np
import pytest
from scipy import special
from simulate import designs

from ccvreg.simulate import Design, LogitNormal, Population, variances

N_UNITS, NOISE_SD, LOG_ODDS_SD = 2_632_838, 0.93, 0.233
"""The last gives the baseline's probabilities their standard deviation of 0.057."""

TABLE = {
    "Baseline": (1, 1, 1, 6.32),
    "Second": (0.1, 1, 1, 3.78),
    "Third": (0.1, 4, 4, 13.70),
    "Fourth": (0.1, 0, 4, 9.19),
    "Fifth": (0.1, 4, 0, 4.53),
}
"""p; the factors on the effects' and the log-odds' spreads; and the published CCV error (OLS)."""


def probabilities(factor):
    return special.expit(0.2 + factor * LOG_ODDS_SD * special.ndtri(np.arange(0.5, 1e4) / 1e4))


def draw_states(rng):
    """Return the size, mean untreated outcome and centred effect of 52 states.

    As in `designs.census_stand_in`, they match three entries of Table II, none of them CCV. Here
    the match of the means is exact, and the effects have the printed spread over persons.
    """
    shares = np.append(designs.STATES, 380) / (designs.STATES.sum() + 380)
    draws = rng.normal(size=(5000, 52))
    draws -= (draws @ shares)[:, None]
    draws *= 0.12 / np.sqrt(draws**2 @ shares)[:, None]
    metric = N_UNITS * shares**2
    effect = draws[np.abs(0.1 * (4 * draws) ** 2 @ metric - 56.42**2).argmin()]

    # Equation 2, less the robust variance, is p σ² times the squared length of
    # (mean + (1 - μ) effect) / (μ (1 - μ)). The fourth design has no effects.
    def length(true, p, a):
        return (true**2 - 1.9**2) / (p * a.var()) * (a.mean() * (1 - a.mean())) ** 2

    alone, together = length(9.39, 0.1, probabilities(4)), length(5.90, 1, probabilities(1))
    part = (1 - probabilities(1).mean()) * effect
    square = part**2 @ metric
    along = (together - alone - square) / (2 * square)
    rest = draws[0] - part * (draws[0] * part @ metric) / square
    mean = along * part + rest * np.sqrt((alone - along**2 * square) / (rest**2 @ metric))
    return np.round(shares * N_UNITS).astype(int), mean, effect


@pytest.fixture(scope="module")
def states():
    return draw_states(np.random.default_rng(0))


def equation_13(states, p, effect_factor, odds_factor, n_reps=1500):
    """Return, for each sample, the split term over four splits, and the term in (1 - p)."""
    (sizes, mean, effect), rng = states, np.random.default_rng(0)
    size = rng.binomial(sizes, p, (n_reps, 52))
    treated = rng.binomial(
        size, special.expit(rng.normal(0.2, odds_factor * LOG_ODDS_SD, size.shape))
    )
    count, n = np.stack([size - treated, treated]), size.sum(axis=1, keepdims=True)
    # A state's noise adds up to zero over its treated, untreated and unsampled units.
    noise = rng.normal(0, NOISE_SD * np.sqrt([*count, sizes - size]))
    total = noise[:2] - count / sizes * noise.sum(axis=0)
    total += count * np.array([mean, mean + effect_factor * effect])[:, None]

    def fit(count, total):
        """Return the arms' means, and how far each state's effect is from the overall one."""
        arms = total.sum(axis=2, keepdims=True) / count.sum(axis=2, keepdims=True)
        cells = total / np.maximum(count, 1) - arms
        return arms, (cells[1] - cells[0]) * count.all(axis=0)

    share, splits = treated.sum(axis=1, keepdims=True) / n, []
    centred, h = np.stack([-share, 1 - share]), share * (1 - share)
    for _ in range(4):
        second = rng.binomial(count, 0.5)
        part = second / np.maximum(count, 1)
        own = rng.normal(part * total, NOISE_SD * np.sqrt(second * (1 - part)))
        arms, gap = fit(count - second, total - own)
        v = centred * (own / np.maximum(second, 1) - arms) - gap * h
        squares = second * v**2 + np.maximum(second - 1, 0) * (centred * NOISE_SD) ** 2
        z = second.sum(axis=0).sum(axis=1, keepdims=True) / n
        terms = (second * v).sum(axis=0) ** 2 - (1 - z) * squares.sum(axis=0)
        splits.append((terms / (z**2 * n * h**2)).sum(axis=1))
    return np.mean(splits, axis=0), (1 - p) * (size / n * fit(count, total)[1] ** 2).sum(axis=1)


@pytest.fixture(scope="module")
def third(states):
    """Return the third design's asymptotic errors, without and with fixed effects."""
    sizes, mean, effect = states
    # A hundredth of the units, all sampled, with states √10 times as far apart, have nearly the
    # normalised variance of a tenth of all units.
    cluster = np.repeat(np.arange(52), np.round(sizes / 200).astype(int) * 2)
    y = np.sqrt(10) * mean[cluster] + np.resize([NOISE_SD, -NOISE_SD], len(cluster))
    population = Population(np.column_stack([y, y + 4 * np.sqrt(10) * effect[cluster]]), cluster)

    def errors(probability):
        tables = (
            variances(population, Design(probability), fixed_effects=f) for f in (False, True)
        )
        return np.sqrt([table["true"].iloc[0] * len(cluster) for table in tables])

    return errors


@pytest.mark.parametrize("name", TABLE)
def test_the_published_ccv_adds_the_last_term_once_for_each_state(states, third, name):
    *setting, published = TABLE[name]
    split, last = equation_13(states, *setting)
    if name == "Third":  # Its asymptotic error is not among the entries that the states match.
        published *= third(LogitNormal(0.2, 4 * LOG_ODDS_SD))[0] / 14.17
    assert np.sqrt(split + 52 * last).mean() == pytest.approx(published, rel=0.03)
    if name == "Fifth":  # Added once, it gives what ccvreg's own CCV does.
        assert np.sqrt(split + last).mean() == pytest.approx(3.32, rel=0.03)


def test_the_third_design_has_four_times_the_log_odds_and_not_the_printed_sigma(third):
    assert [probabilities(f).std() for f in (1, 4)] == pytest.approx([0.057, 0.197], abs=0.001)
    assert third(LogitNormal(0.2, 4 * LOG_ODDS_SD))[1] == pytest.approx(11.89, rel=0.03)
    assert third(designs.with_spread(0.206))[1] > 1.08 * 11.89
