"""CCV-BC for a continuous treatment.

Each cluster draws doses from a distribution of its own, and responds with a line of its own. With x
the dose net of the other regressors, its influence is a Σ ω x + b Σ ω x² plus noise, where a and b
are fixed, and the two sums are random.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccvreg._arrays.grouping import is_nested
from ccvreg._arrays.kernels import group_sum, representatives
from ccvreg._arrays.matrices import outer_sum
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.design_based.common import UseCluster
from ccvreg._estimators.design_based.corrected.parts import Parts, sampled
from ccvreg._estimators.design_based.corrected.spread import fit_spread
from ccvreg._sums.base import Sums

_MOSTLY_BETWEEN = 0.75
"""With more of the dose's variance between clusters, their lines would be stretched too far."""

_LARGE = 10
"""With this many units, a cluster's line is steady enough to be used at other doses."""

_BENT, _BENT_ALIKE = 2.8, 3.2
"""The z statistics beyond which responses count as curved."""


class Lines:
    """Each cluster's regression of the residual on the dose, over its assignment units."""

    def __init__(self, sums: Sums, column: int) -> None:
        rows, clusters, units = sums.rows, sums.clusters, sums.units_of_rows
        loading = sums.fit.basis[column]
        self.scale = float(np.linalg.norm(loading))
        """The influence of a unit is this times ω x û, where Σ ω x² = 1."""
        x, resid, cluster = rows.x @ (loading / self.scale), rows.resid, clusters.codes
        weights = np.ones(len(x)) if rows.weights is None else rows.weights
        self.sums, self.size, self.inside = (
            clusters.scores @ loading / self.scale,
            clusters.size,
            0.0,
        )
        if units is not None:
            table = np.column_stack([np.ones(len(x)), x, resid, x * resid])
            weights, *totals = group_sum(table, units.codes, units.size, weights).T
            x, resid = totals[0] / weights, totals[1] / weights
            cluster = cluster[representatives(units.codes, units.size)]
            self.inside = totals[2] - weights * x * resid
        self.x, self.weights, self.cluster = x, weights, cluster
        self.count = np.bincount(cluster, minlength=self.size)
        self.weight, self.squares = self.total(weights), self.total(weights**2)
        self.effective = self.weight**2 / self.squares
        self.mean = self.total(weights * x) / self.weight
        self.centred = x - self.mean[cluster]
        self.spread = self.total(weights * self.centred**2)
        self.varies = self.spread > 1e-9 * self.weight / self.weight.sum()
        self.inverse = self.varies / np.where(self.varies, self.spread, 1)
        self.level = self.total(weights * resid) / self.weight
        self.slope = self.total(weights * self.centred * resid) * self.inverse
        self.resid = resid - self.level[cluster] - self.slope[cluster] * self.centred

    def total(self, values: Array) -> Array:
        return group_sum(values[:, None], self.cluster, self.size)[:, 0]

    @cached_property
    def variances(self) -> Array:
        """[U]. Each unit's squared weighted residual, over the share that fitting leaves of it."""
        at, x, weights = self.cluster, self.centred, self.weights
        first, second = 1 / self.weight[at], x * self.inverse[at]
        left = 1 - weights * (first + second * x)
        if np.ptp(weights):  # The residual is e less Σ ω (first + second x) e, over the cluster.
            one, two = (self.total(weights**2 * x**power)[at] for power in (1, 2))
            left = (
                2 * left
                - 1
                + first**2 * self.squares[at]
                + second * (2 * first * one + second * two)
            )
        return (weights * self.resid) ** 2 / np.maximum(left, 1e-6)

    @cached_property
    def noise(self) -> Array:
        """[G]. The variance of each cluster's influence, given its doses."""
        return self.total(self.x**2 * self.variances + self.inside**2)

    @cached_property
    def slope_noise(self) -> Array:
        """[G]. That of Σ ω x û within it."""
        return self.total(self.centred**2 * self.variances)

    def curvature(self) -> tuple[float, float]:
        """Return z statistics for responses that bend, each in its own way, and all alike."""
        at, weights = self.cluster, self.weights
        bend = self.centred**2 - (self.spread / self.weight)[at]
        bend -= self.centred * (self.total(weights * bend * self.centred) * self.inverse)[at]
        length = self.total(weights * bend**2)
        able = (self.count >= 5) & (length > 1e-9 * self.spread**2 / self.weight)
        # Products of two units' terms have mean zero on a line, whatever the units' variances.
        terms = weights * bend * self.resid * (able / np.sqrt(np.where(able, length, 1)))[at]
        noise = self.variances * bend**2 * (able / np.where(able, length, 1))[at]
        seen, expected = self.total(terms) ** 2, self.total(noise)
        spread = 2 * (expected**2 - self.total(noise**2)).sum()
        own = (seen - expected).sum() / np.sqrt(spread) if spread > 0 else 0.0
        # A shared bend also tilts the lines of clusters whose doses are high or low.
        tilt = self.mean - self.mean @ self.spread / self.spread.sum()
        slope = self.slope - self.slope @ self.spread / self.spread.sum()
        bends, tilts = self.total(weights * bend * self.resid), tilt * slope * self.spread
        alike = max(abs(each.sum()) / max(np.linalg.norm(each), 1e-300) for each in (bends, tilts))
        return float(own), float(alike)


class _Assigned(NamedTuple):
    """The variance that comes from the clusters' distributions of doses."""

    modelled: Array
    """[G]. The clusters that it is for. The others keep their whole squares."""
    variance: float
    df: float
    subtracted: Array
    """[G]. The noise that was taken from each cluster's term."""


def dose_variance(sums: Sums, column: int, sampling: Sampling) -> tuple[Parts, float]:
    """Return the parts of the variance, and the square of the scale that they are in."""
    lines, clusters = Lines(sums, column), sums.clusters
    usable = lines.varies & (lines.count >= 3)
    if usable.sum() < 2:
        raise UseCluster("the dose varies within fewer than two clusters of three units or more")
    if lines.spread.sum() < 1 - _MOSTLY_BETWEEN:
        raise UseCluster("the dose varies mostly between clusters")
    own, alike = lines.curvature()
    if own > _BENT or alike > _BENT_ALIKE:
        how = "in ways that differ between clusters" if own > _BENT else "with the dose"
        raise UseCluster(f"the response bends {how}, and the formula is for straight lines")

    shares = lines.spread + lines.weight * lines.mean**2
    leverage = shares if clusters.has_effects else np.maximum(shares, _level_leverage(sums))
    squares = lines.sums**2 / np.maximum(1 - leverage, 1e-3)
    others = leverage - lines.weight * (1 / lines.weight.sum() + lines.mean**2)
    undone = 1 / (1 - np.clip(others, 0, 0.9) * (leverage > shares))
    estimate = _within if clusters.has_effects else _pooled
    modelled, assigned, df, subtracted = estimate(lines, usable, squares, undone, sampling.p)
    noise = np.where(modelled, lines.noise, squares)
    terms = (lines.x**2 * lines.variances)[modelled[lines.cluster]]
    unsure = (terms @ terms + (squares[~modelled] ** 2).sum()) / 3 + subtracted @ subtracted
    noise_df = noise.sum() ** 2 / max(unsure, 1e-300)
    of_sampling = sampled(np.sqrt(squares)[:, None], shares)
    noise, assigned = np.reshape([noise.sum(), assigned], (2, 1, 1))
    found = Parts(noise, max(noise_df - 2, 1), assigned, df, of_sampling, shares)
    return found, lines.scale**2


def _level_leverage(sums: Sums) -> Array:
    """Return the share [G] of each cluster's mean error that the fit takes up."""
    clusters, rows = sums.clusters, sums.rows
    leverage = (clusters.x_total**2).sum(axis=1) / clusters.weight_sum
    held = [effect for effect in rows.absorbed if is_nested(rows.groups[0], effect)]
    if held:
        level = max(held, key=lambda effect: effect.size).codes
        level = level[representatives(clusters.codes, clusters.size)]
        leverage += clusters.weight_sum / np.bincount(level, clusters.weight_sum)[level]
    return np.minimum(leverage, 0.9)


def _within(lines: Lines, usable: Array, squares: Array, undone: Array, p: float) -> _Assigned:
    """With cluster effects only the slope is left, and only Σ ω x² is random."""
    paired = lines.effective > 1 + 1e-6
    n = np.maximum(lines.effective[paired], 2)
    size = (lines.weight - lines.squares / lines.weight)[paired]
    variance = lines.spread[paired] / size
    fourth = lines.total(lines.weights * lines.centred**4)[paired] / size * n / (n - 1)
    weights = n / n.sum()
    for _ in range(3):
        mean = weights @ variance
        kurtosis = max(n @ fourth / n.sum() / mean**2, 1)
        by_chance = kurtosis / n - (n - 3) / (n * (n - 1))
        steady = 1 - (n - 3) / (n * (n - 1))
        spread = fit_spread((variance / mean - 1) ** 2, by_chance, steady, n, weights)
        weights = spread.weights
    share = np.zeros(lines.size)
    share[paired] = (spread.variance + (1 - p) * lines.squares[paired] / size**2) / (
        1 + spread.variance
    )
    share *= usable
    return _Assigned(usable, float(share @ (squares - lines.noise)), spread.df, share * lines.noise)


def _pooled(lines: Lines, usable: Array, squares: Array, undone: Array, p: float) -> _Assigned:
    """Without them, both sums are random. Small clusters keep their squares, less their effects."""
    large, at, weights = usable & (lines.effective >= _LARGE), lines.cluster, lines.weights
    total = lines.weight.sum()  # Σ ω x² = 1, so E ω x² is a unit's share of this.
    small, less = usable & ~large, 0.0
    if small.any():
        size = (lines.weight**2 - (1 - p) * lines.squares) / total**2
        signal = (lines.slope * lines.spread) ** 2 - lines.slope_noise
        scaled = (lines.weight / (lines.weight - lines.squares / lines.weight + 1e-300)) ** 2
        less = (
            size[small].sum()
            * (signal * scaled)[small].sum()
            / (lines.spread**2 * scaled)[small].sum()
        )
        less = min(less, 0.75 * squares[small].sum())
    if not large.any():
        return _Assigned(large, -less, np.inf, np.zeros(lines.size))

    # The covariance of a cluster's means of (x, x²): between clusters, and by chance.
    powers = np.column_stack([lines.x * np.sqrt(total), lines.x**2 * total])
    means = group_sum(powers, at, lines.size, weights) / lines.weight[:, None]
    free = (lines.squares * (1 - 1 / lines.effective)).sum()
    by_chance = outer_sum(powers - means[at], weights**2) / free
    n = lines.effective
    shares, scale = n / n.sum(), np.sqrt(np.maximum(np.diag(by_chance), 1e-12))
    for _ in range(3):
        votes, gaps = shares**2 / (shares @ shares), means - shares @ means
        kept = votes * (1 - shares)
        between = (outer_sum(gaps, votes) - by_chance * (kept / n).sum()) / kept.sum()
        values, vectors = np.linalg.eigh(between / np.outer(scale, scale))
        between = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
        shares = 1 / (np.maximum(values, 0).mean() + 1 / n)
        shares /= shares.sum()

    # The line at x = 0, and its noise.
    inverse, centred, variances = lines.inverse, lines.centred, lines.variances
    slope = centred * inverse[at]
    loadings = np.column_stack(
        [(1 / lines.weight[at] - lines.mean[at] * slope) * np.sqrt(total), slope]
    )
    line = np.column_stack([(lines.level - lines.slope * lines.mean) * np.sqrt(total), lines.slope])
    # A cluster whose doses happen to spread widely also adds to the estimate's denominator.
    share = lines.weight / total
    size = large * (share / (1 + share * (between[1, 1] + by_chance[1, 1] / n))) ** 2
    assigned, subtracted = 0.0, np.zeros(lines.size)
    for matrix, times in ((between, size), (by_chance + np.diag([0, 1 - p]), size / n)):
        seen = np.einsum("gi,gi->g", line @ matrix, line) * undone
        noise = lines.total(np.einsum("ui,ui->u", loadings @ matrix, loadings) * variances)
        assigned, subtracted = assigned + times @ (seen - noise), subtracted + times * noise
    assigned = max(assigned, -0.25 * lines.noise[large].sum())
    return _Assigned(large, assigned - less, max(1 / (votes @ votes) - 1, 1), subtracted)
