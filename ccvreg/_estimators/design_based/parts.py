"""What the forms of CCV-BC share: their parts, spreads net of noise, and pooling of thin cells."""

from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.kernels import group_sum
from ccvreg._arrays.matrices import outer_sum
from ccvreg._common.types import Array

HEAVY = 0.1
"""The share of the estimate above which a cluster is heavy."""


@dataclass(frozen=True)
class Parts:
    """Variances [T, T]. With every cluster in the sample, the variance is `noise` + `assigned`."""

    noise: Array
    """From which units fell in which arm, given how many did."""
    noise_df: Array | float
    assigned: Array
    """From how many did, or from the clusters' distributions of doses."""
    assigned_df: float
    clusters: Array
    """The variance if few of the population's clusters were sampled."""
    shares: Array
    """[G]. Each cluster's weight in the estimate."""
    times: Array | float = 1.0
    """[G]. The clusters that each stands for."""

    def variance(self, q: float) -> Array:
        return q * (self.noise + self.assigned) + (1 - q) * self.clusters

    def df(self, q: float) -> Array:
        """Apply Satterthwaite's rule to each coefficient [T]."""
        total = np.maximum(np.diag(self.variance(q)), 1e-300)
        noise, clusters = np.maximum(np.diag(self.noise), 1e-300), np.diag(self.clusters)
        # Noise goes with a cluster's share, and the clusters' effects with its square.
        squares = self.shares**2 / (self.times * self.shares @ self.shares)
        excess = np.maximum(1 - noise / np.maximum(clusters, 1e-300), 0.25)
        each = np.outer(1 - excess, self.shares) + np.outer(excess, squares)
        clusters_df = np.maximum(1 / (self.times * each**2).sum(axis=1) - 1, 1)
        # The two cluster parts rise and fall together, so their errors add.
        error = (1 - q) * clusters / np.sqrt(clusters_df)
        error += q * np.maximum(np.diag(self.assigned), 0) / np.sqrt(self.assigned_df)
        squared = (error / total) ** 2 + (q * noise / total) ** 2 / self.noise_df
        return np.maximum(1 / np.maximum(squared, 1e-9), 1)


def without_leverage(sums: Array, shares: Array) -> Array:
    """Undo how fitting the mean effect shrinks `sums` [G, T], as CR2 does."""
    return sums / np.sqrt(np.maximum(1 - shares, 1e-3))[:, None]


def sampled(sums: Array, shares: Array) -> Array:
    """Return the variance from sampling clusters, whose `sums` [G, T] are without leverage.

    A heavy cluster counts by how far leaving it out moves the estimate. Samples that lack such a
    cluster cannot show it, so the error would otherwise be too small on average.
    """
    return outer_sum(sums, np.where(shares > HEAVY, 1 / np.maximum(1 - shares, 0.25), 1))


@dataclass(frozen=True)
class Spread:
    """A block's variance is `between` · steady + `chance` · what independent draws would give."""

    between: float
    chance: float
    """Below 1 where counts were fixed; `between` is then 0."""
    variance: Array
    """[B]."""
    weights: Array
    """[B]. Each block's weight in the mean, for a sum of 1."""
    times: Array | float
    """[B]. The blocks that each stands for."""

    @property
    def votes(self) -> Array:
        """[B]. The weight in `between` of the blocks that each stands for."""
        return self.times * self.weights**2 / (self.times * self.weights @ self.weights)

    @property
    def df(self) -> float:
        return max(1 / float(self.votes / self.times @ self.votes) - 1, 1)


def fit_spread(
    squares: Array,
    by_chance: Array,
    steady: Array,
    sizes: Array,
    weights: Array,
    times: Array | float = 1.0,
) -> Spread:
    """Fit the `squares` [B] of a statistic about its mean of 1, which was taken with `weights`."""
    votes, free = times * weights**2, times * weights**2 * (1 - weights)
    between = (votes @ squares - free @ by_chance) / max(free @ steady, 1e-300)
    chance = 1.0
    if between <= 0 or not free @ steady > 0:
        between, chance = 0.0, min(float(votes @ squares / max(free @ by_chance, 1e-300)), 1)
    variance = between * steady + chance * by_chance
    weights = 1 / (between * steady + by_chance + sizes**-2.0)
    return Spread(float(between), chance, variance, weights / (times * weights).sum(), times)


def shared(residuals: Array, weights: Array, cluster: Array) -> Array:
    """Return the covariance [P, P] of `residuals` [B, P] between two blocks of one cluster."""
    by = cluster, int(cluster.max()) + 1
    mass = np.bincount(cluster, weights, by[1])
    scaled = residuals * (weights / np.sqrt(np.where(mass > 0, mass, 1))[cluster])[:, None]
    totals = group_sum(scaled, *by)
    pairs = mass - np.bincount(cluster, weights**2, by[1]) / np.where(mass > 0, mass, 1)
    if pairs.sum() < 1e-9 * mass.sum():
        return np.zeros((residuals.shape[1],) * 2)
    # Centring the residuals takes the variance of their mean from every product.
    centring = group_sum(residuals, *by, weights / mass.sum())
    return (totals.T @ totals - scaled.T @ scaled) / pairs.sum() + centring.T @ centring


LEAST_LENDERS = 6
"""The usable blocks in a class of sizes."""


def inflation(sizes: Array, usable: Array, mass: Array, times: Array) -> Array:
    """Return the factor [B] by which usable blocks stand for all blocks of like size.

    Assignment ignores a block's traits, so among blocks of one size the usable are a random part.
    A class runs down the sizes until it has enough of them. Each block counts by its `mass`.
    """
    if usable.all():
        return np.ones(len(sizes))
    lenders, mass = np.bincount(sizes, usable * times), mass * times
    classes, number, held = np.zeros(len(lenders), np.intp), 0, 0
    left = lenders.sum()
    for size in np.flatnonzero(np.bincount(sizes))[::-1]:
        if held >= LEAST_LENDERS and left >= LEAST_LENDERS:
            number, held = number + 1, 0
        classes[size], held, left = number, held + lenders[size], left - lenders[size]
    own = classes[sizes]
    seen = np.bincount(own, mass * usable)
    return (np.bincount(own, mass) / np.where(seen > 0, seen, np.inf))[own] * usable
