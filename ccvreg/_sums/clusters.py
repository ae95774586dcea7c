"""The contract of the sums by cluster. Shapes are in the letters of ``_sums.base``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ccvreg._arrays.grouping import Grouping, Trend, is_nested
from ccvreg._arrays.kernels import cross_product, group_sum, stable_order
from ccvreg._common.types import Array
from ccvreg._sums.family import Data, Regression
from ccvreg._sums.least_squares import least_squares
from ccvreg._sums.rows import Rows, count_params

QUICK_DUMMIES, MAX_DUMMIES, _MAX_DUMMY_ENTRIES = 60, 500, 4_000_000
"""Absorbed effects this small are refitted in splits and draws, exactly as dummies would be.

Larger ones are held at their estimates, which is the same to first order. The work grows with the
square of the levels, so the second limit is only for those who ask for exact splits or resamples.
"""


def hides_dummies(
    absorbed: Sequence[Grouping], groups: Grouping, exog: Array, weights: Array | None
) -> bool:
    """Tell whether `exog` spans the clusters, beside absorbed effects that do not."""
    if not absorbed or exog.shape[1] + 1 < groups.size:
        return False
    if any(is_nested(effect, groups) for effect in absorbed):
        return False
    ones = np.ones(len(exog))
    x = least_squares(Data(ones, np.column_stack([ones, exog]), (), 0, True, weights)).x
    totals = group_sum(x, groups.codes, groups.size, weights)
    return split_directions(totals, np.bincount(groups.codes, weights))[0].shape[1] >= groups.size


def restores(levels: int, n_rows: int, most: int = QUICK_DUMMIES) -> bool:
    """Tell whether effects with so many `levels` are small enough to be made columns again."""
    return levels <= most and levels * n_rows <= _MAX_DUMMY_ENTRIES


def restored_effects(
    clusters: ClusterSums, only_coarse: bool = False, most: int = QUICK_DUMMIES
) -> Array:
    """Return the absorbed effects, other than the clusters', as more columns orthonormal to x.

    With `only_coarse`, an effect that varies within a cluster is left out.
    """
    x, weights, groups = clusters.rows.x, clusters.rows.weights, clusters.rows.groups[0]
    effects = [
        e
        for e in clusters.rows.absorbed
        if isinstance(e, Trend) or e.size != groups.size or not is_nested(e, groups)
    ]
    levels = sum(effect.size for effect in effects)
    small = restores(levels, clusters.sizes.sum(), most)
    wanted = [e for e in effects if not only_coarse or is_nested(groups, e)]
    if wanted and small:
        columns = np.hstack([np.eye(e.size)[e.codes] * e.entries()[:, None] for e in wanted])
    elif effects and not (clusters.absorbed or clusters.dummies_beside_effects):
        columns = np.ones((len(x), 1))
    else:
        return np.empty((len(x), 0))
    weights = np.ones(len(x)) if weights is None else weights
    columns /= np.sqrt(weights @ columns**2)
    if clusters.absorbed:
        totals = group_sum(columns, clusters.codes, clusters.size, weights)
        columns -= (totals / clusters.weight_sum[:, None])[clusters.codes]
    columns -= x @ ((x.T * weights) @ columns)
    squares, vectors = np.linalg.eigh(cross_product(columns, np.sqrt(weights)))
    kept = squares > 1e-9
    return columns @ (vectors[:, kept] / np.sqrt(squares[kept]))


class ClusterSums(ABC):
    """Sums by cluster, for one-way clustering, of a source's `rows` or patterns.

    `groups` number the clusters in canonical order.
    """

    sizes: Array
    """[G]. Rows."""
    scores: Array
    """[G, r]."""
    dummies_beside_effects: bool
    """Whether the regressors span the clusters, which absorbing other effects has hidden."""

    def __init__(self, fit: Regression, rows: Rows, groups: Grouping) -> None:
        self.rows, self.name, self.labels, self.codes = (
            rows,
            groups.name,
            groups.labels,
            groups.codes,
        )
        self.n_params = count_params(fit, rows.absorbed, rows.groups)
        """The K of CR1's factor, in which absorbed effects nested in clusters count as one."""
        self.absorbed = any(is_nested(effect, rows.groups[0]) for effect in rows.absorbed)
        """Whether absorbed effects span the clusters."""

    @property
    def size(self) -> int:
        return len(self.sizes)

    @cached_property
    def times(self) -> Array:
        """[G]. The clusters that each stands for, which is 1 but in `Sums.some_clusters`."""
        return np.ones(len(self.sizes))

    @property
    def size_counts(self) -> tuple[Array, Array]:
        """The sizes in ascending order, and exactly how many clusters each item counts."""
        return self.sizes, self.times

    @property
    def median_size(self) -> int:
        sizes, times = self.size_counts
        return int(sizes[np.searchsorted(np.cumsum(times), self.size // 2, side="right")])

    @property
    def effective_size(self) -> float:
        """The number of equal clusters that would be as informative as these."""
        sizes, times = self.size_counts
        shares = sizes / (sizes @ times)
        return float(1 / (shares * times @ shares))

    @property
    def totals(self) -> tuple[Array, float]:
        """Σ ω x [r] and Σ ω, over all the rows."""
        return self.x_total.sum(axis=0), self.weight_sum.sum()

    @cached_property
    def weight_sum(self) -> Array:
        """[G]. Σ ω."""
        if self.rows.weights is None:
            return self.sizes.astype(float)
        return np.bincount(self.codes, self.rows.weights, self.size)

    @cached_property
    def x_total(self) -> Array:
        """[G, r]. Σ ω x."""
        return group_sum(self.rows.x, self.codes, self.size, self.rows.weights)

    @cached_property
    def coarser(self) -> Array | None:
        """[G]. Codes of the finest absorbed effect that holds whole clusters, if there is one."""
        held = [effect for effect in self.rows.absorbed if is_nested(self.rows.groups[0], effect)]
        if not held:
            return None
        codes = np.zeros(self.size, dtype=np.intp)
        codes[self.codes] = max(held, key=lambda effect: effect.size).codes
        return codes

    @abstractmethod
    def grams(self) -> Iterator[tuple[slice, Array]]:
        """Yield Σ ω x x' [g, r, r] for consecutive runs of clusters, of bounded size."""

    def summed_grams(self, factors: Array) -> Array:
        """Return the sum of the `grams`, each times its one of `factors` [G]."""
        return np.sum([np.tensordot(factors[run], gram, 1) for run, gram in self.grams()], axis=0)

    def gram_times(self, vector: Array) -> Array:
        """Return (Σ ω x x') `vector` [G, r]."""
        return np.concatenate([gram @ vector for _, gram in self.grams()])

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Split the working basis into the directions constant within clusters, and the rest."""
        if self.dummies_beside_effects:
            # The dummies are no longer constant, but all else still has no mean in any cluster.
            return split_directions(self.x_total, self.weight_sum, above=1e-9)
        return split_directions(self.x_total, self.weight_sum)

    @property
    def has_effects(self) -> bool:
        """Whether each cluster has a fixed effect, absorbed or as a dummy."""
        return self.absorbed or self.has_dummies

    @property
    def has_dummies(self) -> bool:
        """Whether the regressors themselves span the clusters."""
        return self.dummies_beside_effects or (
            self.scores.shape[1] >= self.size and self.directions[0].shape[1] >= self.size
        )


def in_canonical_order(groups: Grouping, sizes: Array, ssr: Array) -> Grouping:
    """Number the clusters by their rows `sizes` [G], then by their Σ ω û² [G]."""
    total = ssr.sum()
    order = np.argsort(np.round(ssr / total, 13) if total > 0 else ssr, kind="stable")
    order = order[stable_order(sizes[order], sizes.max())]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return Grouping(groups.name, rank.take(groups.codes), groups.labels[order])


def split_directions(
    x_total: Array, weight_sum: Array, above: float = 1 - 1e-9
) -> tuple[Array, Array]:
    """Return orthonormal bases of the directions constant within clusters, and of the rest.

    A direction is constant within clusters when `above` of its unit variance lies between them.
    """
    between, vectors = np.linalg.eigh((x_total / weight_sum[:, None]).T @ x_total)
    constant = between > above
    return vectors[:, constant], vectors[:, ~constant]
