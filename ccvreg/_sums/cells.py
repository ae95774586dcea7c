"""The contract of the sums by cell. Shapes are in the letters of ``_sums.base``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import arms_present, group_sum, representatives
from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._sums.clusters import ClusterSums, split_directions
from ccvreg._sums.family import Regression
from ccvreg._sums.rows import needs_rows


@dataclass(frozen=True)
class Tally:
    """The cells of B blocks. A unit has an influence s [T], and a weight ω: that of its rows."""

    count: Array
    """[B, A]. Units."""
    total: Array
    """[B, A, T]. Σ s."""
    square: Array
    """[B, A, T, T]. Σ s s'."""
    weight: Array
    """[B, A]. Σ ω."""
    weight_square: Array
    """[B, A]. Σ ω²."""
    cross: Array
    """[B, A, T]. Σ ω s."""
    cluster_regressors: Array
    """[B, k]. With `coarser` [B], what may explain the blocks' shares; see `CellSums`."""
    coarser: Array
    cluster: Array | None = None
    """[B]. Each block's cluster, if the blocks are strata."""
    centred: bool = False
    """Whether the treatment's residual sums to zero in each block, as under their fixed effects."""
    alike: Array | None = None
    """[B]. `CellSums.times`, if the blocks stand for many."""
    fourth: tuple[Array, Array] | None = None
    """Then, the sums over those of the products of two cells' scatter [B, A, A, T], and of the
    fourth power of a block's influence [B, T]."""

    @cached_property
    def times(self) -> Array:
        return np.ones(len(self.count)) if self.alike is None else self.alike

    @cached_property
    def sizes(self) -> Array:
        return self.count @ np.ones(self.count.shape[1], np.int64)

    @cached_property
    def sums(self) -> Array:
        """[B, T]. Each block's influence."""
        return np.einsum("bat->bt", self.total)

    @cached_property
    def means(self) -> Array:
        """[B, A, T]. Mean influence; zero in an empty cell."""
        return self.total / np.maximum(self.count, 1)[..., None]

    def with_each_arm(self, least: int) -> Array:
        """Mark [B] the blocks that have at least `least` units in every arm."""
        return arms_present(self.count - (least - 1)) == self.count.shape[1]


@dataclass(frozen=True)
class CellMoments:
    """First and second moments of the cells of a run of g clusters.

    Without cluster fixed effects z = x, e = û, and a unit's vector is v = Σ ω z e, so P = r.
    With them z and e are x and û centred in their cell, v = Σ ω (z e, z, e, 1), and P = 2r + 2.
    """

    clusters: slice
    gram: Array
    """[g, A, r, r]. Σ ω z z'."""
    total: Array
    """[g, A, P]. Σ v over units."""
    square: Array
    """[g, A, P, P]. Σ v v' over units."""
    centres: Array | None = None
    """[g, A, r + 1]. The weighted means of x and then û, with fixed effects."""


@dataclass(frozen=True)
class Halves:
    """Influence by cell in the two subsamples of each of S splits; index 1 is the second."""

    count: Array
    """[S, 2, G, A]."""
    total: Array
    """[S, 2, G, A, T]."""
    square: Array
    """[S, T, T]. The sum of squares over the second subsample."""


class _Source(Protocol):
    """The part of `Sums` that the cells are made from."""

    fit: Regression
    strata: Grouping | None

    @property
    def clusters(self) -> ClusterSums: ...

    @property
    def treatment(self) -> Treatment: ...

    @property
    def arm_counts(self) -> Array: ...

    @property
    def blocks(self) -> Array | None: ...


class CellSums(ABC):
    """Sums by cell, for the design-based estimators.

    With cluster fixed effects, absorbed or as dummies, the basis here holds only the variation
    within clusters. A unit's *influence* is `target` [T, r] times its score: its term in the
    error of the T coefficients.
    """

    has_rows = False
    """Whether `halves`, `unit_split` and `resample` are available."""

    def __init__(self, sums: _Source, restored: Array) -> None:
        """`restored` are the c columns of `restored_effects`."""
        clusters, rows = sums.clusters, sums.clusters.rows
        more = group_sum(restored, clusters.codes, clusters.size, rows.weights)
        x_total = np.hstack([clusters.x_total, more])
        constant, varying = (
            split_directions(x_total, clusters.weight_sum) if restored.size else clusters.directions
        )
        self.count = sums.arm_counts
        self.fixed_effects = clusters.has_effects or constant.shape[1] >= clusters.size
        self.within = varying if self.fixed_effects else np.eye(x_total.shape[1])
        """[r + c, r]. The map to the basis here, from the working basis and those columns."""
        self._loadings = sums.fit.basis[list(sums.treatment.columns)]
        self.target = self._loadings @ self.within[: self._loadings.shape[1]]
        self.cluster_regressors = x_total @ constant / clusters.weight_sum[:, None]
        """[G, k]. A basis of the regressors that are constant within clusters."""
        coarser = None if self.fixed_effects else clusters.coarser
        self.coarser = np.zeros(clusters.size, dtype=np.intp) if coarser is None else coarser
        """[G]. The clusters' `coarser` codes; zero if there are none, or with cluster effects."""
        self._clusters, self._strata, self._blocks = clusters, sums.strata, sums.blocks

    @property
    @abstractmethod
    def influence(self) -> tuple[Array, Array]:
        """The sum of the units' influence [G, A, T], and of its square [G, A, T, T]."""

    @abstractmethod
    def moments(self) -> Iterator[CellMoments]:
        """Yield the moments of consecutive runs of clusters, of bounded size."""

    @abstractmethod
    def unit_meat(self) -> tuple[Array, int]:
        """Return Σ score² over units in the fit's own basis, and CR1's K for the units."""

    @abstractmethod
    def _weighted_sums(self, blocks: Array | None, n_blocks: int) -> tuple[Array, Array, Array]:
        """Return by cell the units, and the sums of v and v v', where v is (influence, weight).

        The cells are of the `blocks` that the source's rows are in, or else of the clusters.
        """

    @cached_property
    def tally(self) -> Tally:
        """The sums by cell of the strata within clusters, or else of the clusters."""
        blocks, clusters = self._blocks, self._clusters
        size = clusters.size if blocks is None else int(blocks.max()) + 1
        count, total, square = self._weighted_sums(blocks, size)
        sums = count, total[..., :-1], square[..., :-1, :-1]
        weights = total[..., -1], square[..., -1, -1], square[..., -1, :-1]
        if blocks is None or self._strata is None:
            explaining = self.cluster_regressors, self.coarser
            return Tally(*sums, *weights, *explaining, centred=self.fixed_effects)
        rows, first = clusters.rows, representatives(blocks, size)
        cluster, stratum = clusters.codes[first], self._strata.codes[first]
        means = group_sum(rows.x @ self._loadings.T, blocks, size, rows.weights)
        between = (means**2).T @ (1 / weights[0].sum(axis=1))
        centred = bool((between <= 1e-12 * (self._loadings**2).sum(axis=1)).all())
        # What clusters' effects take from the shares is counted by the products within them.
        regressors = np.empty((size, 0)) if self.fixed_effects else self.cluster_regressors[cluster]
        coarser = stratum if 3 * self._strata.size <= size else self.coarser[cluster]
        return Tally(*sums, *weights, regressors, coarser, cluster, centred)

    def halves(self, split: Array) -> Halves:
        """Refit on the units where `split` is false, and sum the influence at that fit."""
        raise needs_rows("Splitting the sample exactly")

    def unit_split(self, split: Array) -> Array:
        """Turn a split of the rows into one of the units."""
        raise needs_rows("The option 'splits'")

    def resample(self, count: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` [G, A] units from each cell; return their Gram matrix and score."""
        raise needs_rows("method='resample'")

    @cached_property
    def times(self) -> Array:
        """[G]. The clusters with its `count` that each stands for. See `Sums.cells`."""
        return np.ones(len(self.count))

    @cached_property
    def sizes(self) -> Array:
        return self.count @ np.ones(self.count.shape[1], np.int64)

    @cached_property
    def varying(self) -> Array:
        """[G]. Whether a cluster has more than one arm."""
        return arms_present(self.count) > 1

    @cached_property
    def mixed(self) -> Array:
        """[G]. Whether a cluster has every arm."""
        return arms_present(self.count) == self.count.shape[1]

    @cached_property
    def shares(self) -> Array:
        """[A]. Each arm's share of all units."""
        return self.times @ self.count / (self.times @ self.sizes)

    @cached_property
    def means(self) -> Array:
        """[G, A, T]. Mean influence; zero in an empty cell."""
        return self.influence[0] / np.maximum(self.count, 1)[..., None]

    @cached_property
    def scatter(self) -> Array:
        """[G, A, T, T]. The squares of the influence about its cell mean."""
        total, square = self.influence
        return square - total[..., :, None] * self.means[..., None, :]

    @cached_property
    def hc0(self) -> Array:
        return self.influence[1].sum(axis=(0, 1))

    @cached_property
    def cr0(self) -> Array:
        totals = self.influence[0].sum(axis=1)
        return totals.T @ totals

    @cached_property
    def arm_order(self) -> Array:
        """An order of the arms that does not depend on which is the reference."""
        spread = self.count.T @ np.sqrt(np.arange(len(self.count)) + 2.0)
        return np.lexsort((spread, self.shares))

    def weight(self, clusters: Array) -> float:
        """Return π: the share of Σ size² that the clusters marked in `clusters` [G] hold."""
        squares = self.times * self.sizes.astype(float) ** 2
        return float(squares[clusters].sum() / squares.sum())
