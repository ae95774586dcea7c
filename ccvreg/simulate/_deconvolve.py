"""What varies between the clusters of a sample, once sampling noise is taken out."""

import numpy as np
from scipy import linalg, special

from ccvreg._arrays.matrices import outer_sum
from ccvreg._common.types import Array
from ccvreg._evidence.agreement import is_pure
from ccvreg.simulate._design import Discrete, LogitNormal

_MAX_CANDIDATES, _MAX_CLUSTERS, _EM_STEPS = 100, 5000, 500


def shrink(values: Array, noise: Array, keep: float = 0.0) -> Array:
    """Centre `values` [G, k], and scale them to the spread they would have without noise.

    `noise` [G, k, k] is the covariance of each one's error, of which the share `keep` stays.
    """
    noise = noise * (1 - keep)
    size = np.trace(noise, axis1=1, axis2=2)
    if not size.all():
        return values - values.mean(axis=0)
    spread = np.zeros(noise.shape[1:])
    for _ in range(3):
        weights = 1 / (np.trace(spread) + size)
        weights /= weights.sum()
        centred, free = values - weights @ values, weights * (1 - weights)
        excess = outer_sum(centred, weights) - np.tensordot(free, noise, 1)
        spread = _power(excess / max(free.sum(), 1e-300), 1)
    return (_power(spread, 0.5) @ _power(spread + noise, -0.5) @ centred[..., None])[..., 0]


def shrink_effects(means: Array, noise: Array) -> Array:
    """Shrink the differences among cell `means` [G, A], whose errors have variances `noise`."""
    basis = linalg.helmert(means.shape[1])
    return shrink(means @ basis.T, (basis * noise[:, None]) @ basis.T) @ basis


def _power(matrices: Array, exponent: float) -> Array:
    """Raise the positive part of symmetric matrices to a power."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.power(values, exponent, out=np.zeros_like(values), where=values > 0)
    return (vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2)


def observed_probabilities(count: Array) -> Discrete | LogitNormal:
    """Take the shares in `count` [G, A] at face value, as Abadie et al. (2023, Section VI) do."""
    if count.shape[1] == 2 and count.all():
        odds = np.log(count[:, 1] / count[:, 0])
        return LogitNormal(odds.mean(), odds.std(ddof=1))
    shares, times = np.unique(count / count.sum(axis=1, keepdims=True), axis=0, return_counts=True)
    return Discrete(shares[:, 1:], times)


def likeliest_probabilities(count: Array) -> Discrete:
    """Estimate the distribution of the probabilities behind `count` [G, A].

    This is the nonparametric maximum likelihood estimate (Kiefer and Wolfowitz), by EM on a set
    of candidates: observed shares, those shares drawn toward their mean, and single arms. It
    finds clusters that are single-arm by design, which no smooth family can.
    """
    if is_pure(count):
        times = np.count_nonzero(count, axis=0)
        return Discrete(np.eye(count.shape[1])[:, 1:], times)
    count = _spaced(count, _MAX_CLUSTERS)
    mean = count.sum(axis=0) / count.sum()
    shares = _spaced(np.unique(count / count.sum(axis=1, keepdims=True), axis=0), _MAX_CANDIDATES)
    candidates = np.vstack([mean, shares, (shares + mean) / 2, np.eye(len(mean))])
    candidates = np.unique(candidates.round(12), axis=0)
    count, times = np.unique(count, axis=0, return_counts=True)
    likelihood = special.softmax(special.xlogy(count[:, None], candidates).sum(axis=2), axis=1)
    chances = np.ones(len(candidates)) / len(candidates)
    for _ in range(_EM_STEPS):
        chances *= (times / (likelihood @ chances)) @ likelihood / times.sum()
        chances[chances < 1e-100] = 0
    kept = chances > 1e-6
    return Discrete(candidates[kept, 1:], chances[kept])


def _spaced(table: Array, most: int) -> Array:
    return table[np.linspace(0, len(table) - 1, min(most, len(table))).round().astype(np.intp)]
