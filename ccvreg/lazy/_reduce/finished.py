"""The estimators' `Sums`, where the clusters are so many that the engine has summed over them.

They hold the sandwiches and the design-based sums exactly, and samples of the clusters for the
advice. Anything else comes from the table by pattern, which is fetched if it is wanted and fits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.matrices import square_root
from ccvreg._common.types import Array
from ccvreg._design.sample import Sample
from ccvreg._design.terms import Term
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.base import Evidence
from ccvreg._evidence.paths import cells_of
from ccvreg._notes import counted, listing
from ccvreg._storage import storable
from ccvreg._sums.cells import CellMoments, CellSums, Tally
from ccvreg._sums.clusters import ClusterSums, restores
from ccvreg._sums.family import Data, Regression
from ccvreg._sums.least_squares import LEAST_SQUARES, least_squares
from ccvreg._sums.memory.cells import RowCells
from ccvreg._sums.memory.sums import ModelSums
from ccvreg._sums.rows import Counts, Rows, needs_rows
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._reduce.sums import LazySums, SourceSums


@storable
@dataclass(frozen=True)
class Way:
    """The sum over the clusters of a cluster variable, or of an intersection of `depth`."""

    depth: int
    size: int
    informative: int
    """The clusters that have more than singletons."""
    meat: Array


@storable
@dataclass(eq=False)
class DrawnClusters(ClusterSums):
    """Clusters drawn with a chance that rises with their leverage, up to 1 for any that matters."""

    name: str
    labels: Array
    sizes: Array
    scores: Array
    moments: Array
    """[g, r + 1, r + 1]. Σ ω (x, 1)²."""
    chances: Array
    every_size: tuple[Array, Array]
    every_total: tuple[Array, float]
    absorbed: bool

    dummies_beside_effects = False

    def __post_init__(self) -> None:
        self.times, self.codes = 1 / self.chances, np.arange(len(self.sizes))
        self.x_total, self.weight_sum = self.moments[:, -1, :-1], self.moments[:, -1, -1]
        groups = (Grouping(self.name, self.codes, self.labels),)
        self.rows = Rows(self.scores, np.ones(len(self.codes)), None, groups, None, (), self.scores)

    @property
    def size(self) -> int:
        return int(self.every_size[1].sum())

    @property
    def size_counts(self) -> tuple[Array, Array]:
        return self.every_size

    @property
    def totals(self) -> tuple[Array, float]:
        return self.every_total

    @property
    def has_dummies(self) -> bool:
        return False

    def grams(self) -> Iterator[tuple[slice, Array]]:
        yield slice(0, len(self.sizes)), self.moments[:, :-1, :-1]

    def turned(self, turn: Array) -> DrawnClusters:
        both, (total, weight) = linalg.block_diag(turn, 1), self.every_total
        scores, moments = self.scores @ turn, both.T @ self.moments @ both
        return replace(self, scores=scores, moments=moments, every_total=(total @ turn, weight))

    def count_constant(self) -> int:
        """Count the directions that are constant within each of these clusters."""
        between = (self.x_total.T / self.weight_sum) @ self.x_total
        whole = self.moments[:, :-1, :-1].sum(axis=0) + 1e-14 * np.eye(len(between))
        return int(np.count_nonzero(linalg.eigvalsh(between, whole) > 1 - 1e-6))


@storable
@dataclass(frozen=True)
class Kinds:
    """Clusters of one *kind* have the same `count` [B, A] of rows in each arm.

    If any has several arms, the other fields are those of a `Tally` of a few for each kind.
    """

    count: Array
    times: Array
    total: Array | None = None
    square: Array | None = None
    fourth: tuple[Array, Array] | None = None


@storable
@dataclass(frozen=True)
class SampledRows:
    """All the rows of some clusters, which were drawn with equal chances."""

    endog: Array
    exog: Array
    constant: int | None
    arm: Array
    sample: Sample


def _of_table(name: str) -> Any:
    return property(lambda self: getattr(self.table, name))


@storable
@dataclass(eq=False)
class FinishedSums(SourceSums):
    fit: Regression
    resid_squares: float
    score_squares: Array
    ways: tuple[Way, ...]
    """Each cluster variable, and then their intersections."""
    drawn: tuple[DrawnClusters, ...]
    kinds: Kinds | None
    some_rows: SampledRows
    found: Treatment | str
    free: int
    """The levels of effects that CR1 does not count, since they are nested in the clusters."""
    lone: Mapping[str, int]
    """For each effect, the rows that are alone in their level."""
    singletons: tuple[int, int]
    """The rows, and the parameters that count, which go with those of a large effect."""
    weighted: bool = False
    terms: tuple[Term, ...] = ()
    binary: tuple[int, ...] = ()
    names_treatment: bool = False
    evidence: Evidence = field(default_factory=Evidence)
    model: str = ""
    corrected: bool = False
    fetch: Callable[[], LazySums] | None = None

    assignment = None

    def __post_init__(self) -> None:
        self.cluster_counts = {each.name: each.size for each in self.drawn}
        self.cluster_leverage = {
            each.name: np.einsum("grr->g", each.moments[:, :-1, :-1]) for each in self.drawn
        }

    @cached_property
    def counts(self) -> Counts:
        n_params = round(self.fit.n_rows - self.fit.df_resid) - self.free
        return Counts(self.cluster_counts, self.fit.n_rows, n_params)

    def turned(self, fit: Regression, turn: Array) -> FinishedSums:
        """Return the sums of the same residuals, for a `fit` whose regressors are x @ `turn`."""
        own = replace(self, fit=fit, drawn=tuple(each.turned(turn) for each in self.drawn))
        own.ways = tuple(replace(way, meat=turn.T @ way.meat @ turn) for way in self.ways)
        own.score_squares = turn.T @ self.score_squares @ turn
        own.fetch = self.fetch and (lambda: self.table.turned(fit, turn))
        return own

    @cached_property
    def _table(self) -> LazySums | str:
        many = listing(f"{counted(n, 'cluster')} of {by}" for by, n in self.cluster_counts.items())
        needs = f"This needs each cluster's own sums, and with {many or 'so large an effect'}"
        if self.fetch is None:
            return f"{needs} a saved result does not hold them. Fit the model again."
        try:
            return self.fetch()
        except NotApplicableError:
            return f"{needs} they are too many to fetch. Use cov_type='cluster' or 'robust'."

    @property
    def table(self) -> LazySums:
        """The sums by pattern, in this working basis."""
        if isinstance(self._table, str):
            raise NotApplicableError(self._table)
        return self._table

    clusters, each_cell, survey = map(_of_table, ("clusters", "cells", "survey"))
    score_rows, single_rows, leverage = map(_of_table, ("score_rows", "single_rows", "leverage"))
    as_rows, patterns, squares = map(_of_table, ("as_rows", "patterns", "squares"))
    gram_root, scaled_row_meat = map(_of_table, ("gram_root", "scaled_row_meat"))

    @property
    def ssr(self) -> float:
        return self.resid_squares

    @property
    def row_meat(self) -> Array:
        return self.score_squares

    @property
    def population_meat(self) -> tuple[Array, float]:
        if self.weighted:
            raise needs_rows("Without sampling_strata, a weighted design effect")
        return self.row_meat, self.fit.n_rows

    @cached_property
    def informative(self) -> Counts:
        left = {
            each.name: way.informative for each, way in zip(self.drawn, self.ways, strict=False)
        }
        if left == self.cluster_counts:
            return self.counts
        rows, params = self.singletons
        return Counts(
            left, self.fit.n_rows - rows, self.counts.n_params - params, np.empty(0, bool)
        )

    def meats(self, counts: Counts) -> Iterator[tuple[int, int, Array]]:
        for way in self.ways:
            yield way.depth, way.size if counts.kept is None else way.informative, way.meat

    def count_lone(self, other_than: int) -> int:
        return sum(n for name, n in self.lone.items() if self.fit.absorbed[name] != other_than)

    @property
    def cluster_groups(self) -> Sequence[Grouping]:
        return [each.rows.groups[0] for each in self.drawn]

    def heavy(
        self, units: Grouping | None, least: float, clusters: bool
    ) -> Iterator[tuple[int, Array]]:
        for each in (each for each in self.drawn if units and each.name == units.name):
            for g in np.flatnonzero(self.cluster_leverage[each.name] > least):
                yield int(g), square_root(each.moments[g, :-1, :-1])

    @property
    def some_clusters(self) -> DrawnClusters:
        self.require_one_way()
        return self.drawn[0]

    @property
    def arm_counts(self) -> Array:
        return self.cells.count

    @property
    def arm_times(self) -> Array:
        return self.cells.times

    @cached_property
    def cells(self) -> KindCells:
        return KindCells(self)

    @cached_property
    def subsample(self) -> ModelSums:  # type: ignore[override]
        rows, sample = self.some_rows, self.some_rows.sample
        given = rows.constant, self.fit.spans_constant, sample.weights, sample.design.absorbed
        working = least_squares(Data(rows.endog, rows.exog, self.fit.names, *given))
        sums = ModelSums(LEAST_SQUARES, working, rows.exog, sample)
        if isinstance(self.found, Treatment):
            sums.assigned = self.found, rows.arm
        time = sample.design.time
        # Among few clusters, a fine timestamp is one cluster's alone, as if it set the treatment.
        ids = max(sample.design.groupings, key=lambda e: e.size * (e is not time), default=None)
        sums.candidates = [
            each
            for each in sums.candidates
            if not each.is_time or cells_of(each.levels.codes + 1, ids)[1] > 1.2 * each.levels.size
        ]
        return sums


class KindCells(CellSums):
    def __init__(self, sums: FinishedSums) -> None:
        self._sums, self.fixed_effects = sums, sums.some_clusters.has_effects
        self.target = sums.fit.basis[list(sums.treatment.columns)]
        assert sums.kinds is not None
        self._kinds, self.count, self.times = sums.kinds, sums.kinds.count, sums.kinds.times
        meats = sums.row_meat, sums.ways[0].meat
        self.hc0, self.cr0 = (self.target @ meat @ self.target.T for meat in meats)

    def with_influence(self, kinds: Kinds | None, hc0: Array, cr0: Array) -> KindCells:
        """Return these cells for other estimates, whose influence has these sums."""
        assert kinds is not None
        twin = KindCells(self._sums)
        twin._kinds, twin.count, twin.times = kinds, kinds.count, kinds.times
        twin.hc0, twin.cr0 = hc0, cr0
        return twin

    @property
    def influence(self) -> tuple[Array, Array]:
        assert self._kinds.total is not None
        assert self._kinds.square is not None
        return self._kinds.total, self._kinds.square

    @cached_property
    def tally(self) -> Tally:
        if not self.suffice:
            return self._sums.each_cell.tally
        (total, square), units = self.influence, self.count.astype(float)
        alike = np.empty((len(units), 0)), np.zeros(len(units), np.intp)
        plain = Tally(self.count, total, square, units, units, total, *alike)
        return replace(
            plain, centred=self.fixed_effects, alike=self.times, fourth=self._kinds.fourth
        )

    @cached_property
    def suffice(self) -> bool:
        """The kinds do unless CCV-BC goes by the clusters' weights, or by traits of theirs."""
        sums, sample = self._sums, self._sums.subsample
        if self._kinds.total is None:
            return False
        if self.fixed_effects:
            return not (sums.weighted or sums.model)
        levels = sum(sums.fit.absorbed.values())
        most = levels if restores(levels, sums.fit.n_rows) else 0
        own = RowCells(sample, sample.assigned[1], None, most).cluster_regressors.shape[1]
        return sample.clusters.coarser is None and max(own, sums.drawn[0].count_constant()) < 2

    def moments(self) -> Iterator[CellMoments]:
        raise NotApplicableError("This needs each cluster's own sums.")

    unit_meat = _weighted_sums = moments  # type: ignore[assignment]
