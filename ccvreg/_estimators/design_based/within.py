"""CCV-BC with fixed effects.

A block's influence is J δ plus noise, where δ is its own effect less the average, times its size,
and J says how evenly its arms were filled, with a mean of I. Only J and the noise are random.

It is the mean of a kernel over the pairs of a block's units, so its variance is a U-statistic's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ccvreg._arrays.kernels import group_sum
from ccvreg._arrays.matrices import flip, outer_sum
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.design_based.common import UseCluster
from ccvreg._estimators.design_based.parts import (
    LEAST_LENDERS,
    Parts,
    Spread,
    fit_spread,
    inflation,
    sampled,
    shared,
    without_leverage,
)
from ccvreg._sums.cells import Tally


@dataclass(frozen=True)
class Evenness:
    """J, the mean of a kernel k over the pairs of a block's units, in a basis where E J = I."""

    matrices: Array
    """[B, T, T]."""
    root: Array
    """[T, T]. Maps coefficients to that basis."""
    kernel: Array
    """[A, A, T, T]."""
    pairs: Array
    """[A, A]. The chance that two units of a block are in these arms."""
    triples: Array
    """[A, A, T, T]. That for three, times the kernel of the first and the third."""
    loadings: Array
    """[3, B]. A block's variance holds these multiples of that between, that of pairs which share
    a unit, and that of one pair."""
    spread: Spread

    @classmethod
    def fit(
        cls, weight: Array, squares: Array, times: Array, coding: Array | None, width: int
    ) -> Evenness:
        total, n_arms = weight.sum(axis=1), weight.shape[1]
        n, shares = np.maximum(total**2 / squares, 2), weight / total[:, None]
        products = shares[:, :, None] * (shares / (1 - squares / total**2)[:, None])[:, None]
        every = np.array([(n - 2) * (n - 3), 4 * (n - 2), np.full(len(n), 2)]) / (n * (n - 1))
        every[0] = np.maximum(every[0], 0)
        arms = np.eye(n_arms)[:, 1:] if coding is None else coding
        gaps, weights = arms[:, None] - arms, n / (times @ n)
        for _ in range(3):
            pairs = np.tensordot(times * weights, products, 1)
            values, vectors = np.linalg.eigh(outer_sum(gaps, pairs))
            if values[0] <= 1e-10 * values[-1]:
                raise UseCluster("some arms never share a cluster with the others")
            root, steps = (vectors * np.sqrt(values)).T, gaps @ (vectors / np.sqrt(values))
            kernel = steps[..., :, None] * steps[..., None, :]
            if coding is None:  # One number must then serve all the coefficients.
                root, kernel = (
                    np.eye(width),
                    (steps**2).mean(axis=2)[..., None, None] * np.eye(width),
                )
            matrices = np.tensordot(products, kernel, 2)
            third = np.tensordot(shares * (times * weights)[:, None], products, (0, 0))
            triples = (third @ kernel.reshape(n_arms, n_arms, -1)).reshape(kernel.shape)
            chance = np.einsum("ktt->k", _by_chance(kernel, pairs, triples, np.eye(width))) / width
            departures = ((matrices - np.eye(width)) ** 2).sum(axis=(1, 2)) / width
            loadings = every * np.array([[1], [chance[0] > 0], [1]])  # Noise can make it negative.
            by_chance = np.maximum(chance @ loadings[1:], 0)
            spread = fit_spread(departures, by_chance, loadings[0], n, weights, times)
            used, weights = weights, spread.weights
        return cls(matrices, root, kernel, pairs, triples, loadings, replace(spread, weights=used))

    @property
    def strength(self) -> Array:
        """[B]. The mean square of J's eigenvalues, which averages 1 plus the block's variance."""
        return (self.matrices**2).sum(axis=(1, 2)) / len(self.root)

    def effects(self, signal: Array, usable: Array, factor: Array) -> Array:
        """Turn the `usable` blocks' J δ δ' J into δ δ', weighted by how well J shows it."""
        strength = self.strength[usable]
        scale = factor / (1 + self.spread.variance[usable])
        if len(self.kernel) == 2 or not usable.any():
            return signal * scale[:, None, None]
        inverse = np.linalg.pinv(self.matrices[usable], hermitian=True)
        clarity = len(self.root) / (inverse**2).sum(axis=(1, 2))
        weights = (self.spread.times * self.spread.weights)[usable]
        scale *= clarity * (weights @ strength) / (weights @ clarity)
        undo = np.linalg.solve(self.root, inverse @ self.root)
        return undo @ signal @ flip(undo) * scale[:, None, None]

    def variance(self, effects: Array, usable: Array) -> Array:
        """Return Σ var(J δ), given the `usable` blocks' δ δ'."""
        spread, width = self.spread, len(self.root)
        by_chance = partial(_by_chance, self.kernel, self.pairs, self.triples)
        steady, one, both = (
            self.root @ np.tensordot(self.loadings[:, usable], effects, 1) @ self.root.T
        )
        total = spread.chance * (by_chance(one)[0] + by_chance(both)[1])
        if spread.between > 0:
            departures, free = self.matrices - np.eye(width), spread.votes * (1 - spread.weights)
            moved = departures * spread.votes[:, None, None] @ steady
            seen = np.tensordot(moved, departures, ([0, 2], [0, 1]))
            share = self.loadings @ free
            total += (seen - np.tensordot(share[1:], by_chance(steady), 1)) / share[0]
        back = np.linalg.inv(self.root)
        return back @ total @ back.T


def _by_chance(kernel: Array, pairs: Array, triples: Array, square: Array) -> Array:
    """Return E k Q k - Q for Q = `square`: for two pairs that share one unit, and both units."""
    moved, axes = kernel @ square, ([0, 1, 3], [0, 1, 2])
    one = np.tensordot(moved, triples, axes)
    both = np.tensordot(moved * pairs[..., None, None], kernel, axes)
    return np.array([(one + one.T) / 2, both]) - square


_MOST_INFLATION = 3
"""Beyond this, a few usable blocks would decide what is subtracted for many."""


def within_blocks(tally: Tally, coding: Array | None, sampling: Sampling) -> Parts:
    """Estimate the variance. `coding` [A, T] holds the regressors in each arm, if those are set."""
    weight, squares = tally.weight.sum(axis=1), tally.weight_square.sum(axis=1)
    size = weight - squares / weight
    paired = size > 1e-6 * weight
    if tally.times @ (np.count_nonzero(tally.count, axis=1) > 1) < 2:
        raise UseCluster("the treatment varies within only one cluster")
    times, width = tally.times[paired], tally.total.shape[2]
    evenness = Evenness.fit(tally.weight[paired], squares[paired], times, coding, width)
    sums, size, sizes = tally.sums[paired], size[paired], tally.sizes[paired]
    information = size * np.einsum("btt->b", evenness.matrices)
    share = information / (times @ information)
    own = without_leverage(sums, share)

    scatter, left, freedom = _noise(tally, paired)
    usable = np.asarray((freedom > 0).all(axis=1))
    left[~usable] = np.inf
    cells = scatter / left[..., None, None]
    noise, variances = cells.sum(axis=1), np.einsum("batt->bat", cells)
    products, fourth = variances[:, :, None] * variances[:, None], own**4
    if tally.fourth is not None:
        products = tally.fourth[0][paired] / (left[:, :, None] * left[:, None])[..., None]
        fourth = without_leverage(tally.fourth[1][paired] ** 0.25, share) ** 4
    total = np.einsum("bat->t", variances) + (own[~usable] ** 2).sum(axis=0)
    noise_df = _welch(total, products, freedom, fourth[~usable], evenness.spread.variance)
    signal = (own[:, :, None] * own[:, None] - noise)[usable]

    # Blocks that are not usable keep their whole square, less the effects of their like.
    strength, factor = evenness.strength, np.ones(len(size))
    could = sizes >= 2 * tally.count.shape[1]
    if times @ usable >= LEAST_LENDERS:
        found = inflation(sizes[could], usable[could], (size**2 * strength)[could], times[could])
        factor[could] = np.minimum(found, _MOST_INFLATION)
    else:
        could = usable
    whole = outer_sum(own[~usable]) - np.tensordot(factor[usable] - 1, signal, 1)
    effects = evenness.effects(signal, usable, factor[usable])
    assigned = evenness.variance(effects, usable)
    assigned += (1 - sampling.p) * np.tensordot((squares[paired] / size**2)[usable], effects, 1)

    clusters, spread_df = own, evenness.spread.df
    information_share = share
    if tally.cluster is not None:
        cluster = tally.cluster[paired]
        by = cluster, int(tally.cluster.max()) + 1
        together, less = _across_blocks(sums, size, cluster, evenness, ~could)
        assigned, whole = assigned + together, whole - less
        information_share = np.bincount(cluster, share, by[1])
        clusters = without_leverage(group_sum(sums, *by), information_share)
        spread_df = min(spread_df, by[1] - 1)
    return Parts(
        noise=noise.sum(axis=0) + whole,
        noise_df=noise_df,
        assigned=assigned,
        assigned_df=spread_df,
        clusters=sampled(clusters, information_share),
        shares=information_share,
        times=times if tally.cluster is None else 1.0,
    )


def _noise(tally: Tally, paired: Array) -> tuple[Array, Array, Array]:
    """Return each cell's scatter [B, A, T, T], its share of the variance, and its freedom."""
    count, weight, squares = (a[paired] for a in (tally.count, tally.weight, tally.weight_square))
    mean = tally.total[paired] / np.where(weight > 0, weight, 1)[..., None]
    half = mean[..., :, None] * (tally.cross[paired] - squares[..., None] * mean / 2)[..., None, :]
    effective = weight**2 / np.where(squares > 0, squares, 1)
    freedom = np.where(effective > 1.1, effective - 1, 0)
    # What is left of Σ ω² by centring; exact for equal weights, and for two units.
    unequal = (freedom / np.maximum(count - 1, 1)) ** (2 / np.maximum(count, 1))
    left = np.where(freedom > 0, freedom / np.maximum(effective, 1) * unequal, np.inf)
    return tally.square[paired] - half - flip(half), left, freedom


def _welch(total: Array, products: Array, freedom: Array, fourth: Array, spread: Array) -> Array:
    """Return the degrees of freedom [T] of the noise. A square of a variance is biased upward.

    `products` [B, A, A, T] are of two cells' variances, and `fourth` of blocks that are kept whole.
    """
    squares = np.einsum("baat,ba->t", products, 1 / (freedom + 2)) + fourth.sum(axis=0) / 3
    squares += (spread / (1 + spread)) ** 2 @ products.sum(axis=(1, 2))  # In the blocks' effects.
    return np.maximum(total**2 / np.maximum(squares, 1e-300) - 2, 1)


def _across_blocks(
    sums: Array, size: Array, cluster: Array, evenness: Evenness, small: Array
) -> tuple[Array, Array]:
    """Return the covariance of blocks in one cluster, and the `small` blocks' squared effects.

    Both come from products of two blocks' influence, in which there is no noise to subtract.
    """
    width, by = sums.shape[1], (cluster, int(cluster.max()) + 1)
    departures = (evenness.matrices - np.eye(width)).reshape(len(size), -1)
    alike = max(np.trace(shared(departures, evenness.spread.weights, cluster)) / width, -0.5)
    others = group_sum(sums, *by)[cluster] - sums
    rest = np.bincount(cluster, size)[cluster] - size
    borrowed = small * size / np.where(rest > 1e-9 * size, rest, np.inf)
    products, effects = sums.T @ others, (sums.T * borrowed) @ others
    return products * alike / (1 + alike), (effects + effects.T) / 2 / (1 + alike)
