"""How biased and how noisy the cluster variance is, and so how often its tests reject.

As in Imbens and Kolesár (2016), errors are taken to have one variance and one correlation within
clusters. The clusters' estimated scores then have a covariance Ω, a diagonal matrix plus one of
low rank. CR0 has mean tr Ω, and by Satterthwaite's rule (tr Ω)² / tr Ω² degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np
from scipy import stats

from ccvreg._arrays.grouping import is_nested
from ccvreg._common.types import Array
from ccvreg._estimators.cluster import cr1_factor
from ccvreg._notes import counted
from ccvreg._sums.base import Sums


@dataclass(frozen=True)
class Precision:
    """The cluster variance of one or several contrasts."""

    count: int
    bias: float
    """CR0's mean over the true variance."""
    df: float
    """One less than the number of equal clusters that would be as informative."""
    alone: tuple[int, ...]
    """For each contrast, the cluster that holds nearly all of its variance, or -1."""

    @property
    def effective_clusters(self) -> int:
        """The count that warnings and the diagnosis give."""
        return 1 if self.count == 1 and self.alone[0] >= 0 else round(self.df + 1)

    def in_strata(self, share: float) -> Precision:
        """Return this with a `share` of its degrees of freedom, as centring in strata leaves."""
        return replace(self, df=max(self.df * share, 1))

    def rejection_rate(self, critical: float, factor: float) -> float:
        """Return how often Wald / count exceeds `critical`, when the variance is CR0 · `factor`."""
        left = self.df - self.count + 1  # Hotelling's T².
        if left <= 0:
            return 1.0
        return float(stats.f.sf(critical * factor * self.bias * left / self.df, self.count, left))


def _error_model(sums: Sums) -> tuple[float, float, Array, Array]:
    """Return `error_shares`, each cluster's mean weight, and the variance of all the scores."""
    clusters, (own, shared) = sums.some_clusters, error_shares(sums)
    totals, mean_weight = clusters.x_total, clusters.weight_sum / _sizes(sums)
    whole = np.eye(totals.shape[1]) * mean_weight[0]
    if np.ptp(mean_weight) > 1e-12 * mean_weight[0]:
        whole = clusters.summed_grams(mean_weight * clusters.times)
    return own, shared, mean_weight, own * whole + (shared * clusters.times) * totals.T @ totals


@singledispatch
def precision(sums: Sums, contrasts: Array) -> Precision:
    """Measure the cluster variance of `contrasts` [q, K]. Other sums may have their own."""
    clusters = sums.some_clusters
    totals, times = clusters.x_total, clusters.times
    if (model := vars(clusters).get("_error_model")) is None:
        model = vars(clusters)["_error_model"] = _error_model(sums)
    own, shared, mean_weight, whole = model

    biases, noises, alone = [], [], []
    for loading in contrasts @ sums.fit.basis:
        # A cluster's estimated score is its true one, less `moved` times the sum of all.
        moved = clusters.gram_times(loading)
        linked = own * mean_weight[:, None] * moved + shared * (totals @ loading)[:, None] * totals
        variance = linked @ loading
        left, right = np.hstack([moved, linked]), np.hstack([moved @ whole - linked, -moved])
        diagonal, product = np.einsum("gr,gr->g", left, right), right.T * times @ left
        total = times @ variance
        trace = total + times @ diagonal
        square = times * variance @ (variance + 2 * diagonal) + np.vdot(product, product.T)
        informative = total > 0 and trace > 1e-6 * total
        biases.append(trace / total if informative else 0.0)
        noises.append(max(square / trace**2, 1 / clusters.size) if informative else 1.0)
        alone.append(int(variance.argmax()) if variance.max() > 0.8 * total else -1)

    # An absorbed effect that holds whole clusters costs one of them for each of its levels.
    rows = clusters.rows
    held = [
        e.size for e in rows.absorbed if e.size < clusters.size and is_nested(rows.groups[0], e)
    ]
    kept = 1 - (max(held, default=1) - 1) / clusters.size if not clusters.has_effects else 1
    bias = kept / np.mean(1 / np.maximum(biases, 1e-12))
    return Precision(
        len(contrasts), float(bias), max(float(kept / np.mean(noises)), 1), tuple(alone)
    )


def residual_totals(sums: Sums) -> Array | None:
    """Return Σ ω û [G], if the regressors span a constant that is not each cluster's own."""
    clusters = sums.some_clusters
    one, weight = clusters.totals
    spanned = one @ one > (1 - 1e-8) * weight
    return clusters.scores @ one if spanned and not clusters.has_effects else None


def _sizes(sums: Sums) -> Array:
    """Count each cluster's rows. Where weights are precisions, a row counts by its own."""
    clusters = sums.some_clusters
    if not sums.family.iterated:
        return clusters.sizes
    return clusters.weight_sum * (np.dot(*clusters.size_counts) / clusters.totals[1])


def error_shares(sums: Sums) -> tuple[float, float]:
    """Return the shares of an error's variance that are a row's own, and its cluster's."""
    clusters, totals = sums.some_clusters, residual_totals(sums)
    variance, several = sums.ssr / clusters.totals[1], _sizes(sums) > 1
    if totals is None or not variance > 0 or not several.any():
        return 1.0, 0.0
    sizes, means = _sizes(sums)[several], (totals / clusters.weight_sum)[several]
    each = (sizes * means**2 / variance - 1) / (sizes - 1)
    weights = np.sqrt(sizes - 1) * clusters.times[several]
    shared = float(np.clip(np.average(each, weights=weights), 0, 1))
    return 1 - shared, shared


def default_rate(sums: Sums, found: Precision, use_t: bool) -> float:
    """Return how often a 5% test by CR1 rejects a true hypothesis."""
    counts, (size,) = sums.informative, sums.informative.clusters.values()
    critical = stats.f.isf(0.05, found.count, size - 1 if use_t else 1e9)
    return found.rejection_rate(critical, cr1_factor(size, counts.n_rows, counts.n_params))


def describe_precision(sums: Sums, found: Precision) -> str:
    """Say, as a noun phrase, how few clusters carry an estimate."""
    clusters, alone = sums.some_clusters, [g for g in dict.fromkeys(found.alone) if g >= 0]
    if alone and found.count == 1:
        label = str(clusters.labels[alone[0]]).removesuffix(".0")
        return f"one cluster ({clusters.name} = {label})"
    return f"about {counted(found.effective_clusters, 'effective cluster')}"
