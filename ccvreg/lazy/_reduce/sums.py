"""The estimators' `Sums`, from tables by pattern."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import group_sum, spans
from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.search import Evidence
from ccvreg._families.base import Regression
from ccvreg._storage import storable
from ccvreg._sums.base import CellMoments, CellSums, ClusterSums, Rows, Sums, split_directions
from ccvreg._sums.effects import coarser_effect, count_params, restored_effects
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._reduce.tables import Patterns, Squares, sum_all, sum_products


@storable
@dataclass(frozen=True)
class Units:
    """Assignment units, by occupied cell in ascending order."""

    count: Array
    squares: Squares


@storable
@dataclass(eq=False)
class LazySums(Sums):
    """Patterns are sorted by cluster, then by `arm`. Groupings have a code per pattern."""

    fit: Regression
    patterns: Patterns
    squares: Squares
    groups: tuple[Grouping, ...]
    effects: tuple[Grouping, ...]
    found: Treatment | str
    """The treatment, or why there is none."""
    arm: Array
    assignment: str | None = None
    units: Units | None = None
    evidence: Evidence = field(default_factory=Evidence)
    dummies_beside_effects: bool = False
    rare: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.cluster_counts = {groups.name: groups.size for groups in self.groups}

    @cached_property
    def row_meat(self) -> Array:
        return sum_all(self.squares.factors(False), len(self.arm))

    @cached_property
    def score_rows(self) -> Rows:
        scores = self.patterns.scores(self.patterns.x, self.patterns.resid)
        ones = np.ones(len(scores))
        return Rows(scores, ones, None, self.groups, None, self.effects, scores[:, :0])

    @cached_property
    def clusters(self) -> LazyClusters:
        self.require_one_way()
        return LazyClusters(self)

    def rare_indicators(self) -> dict[str, int]:
        return self.rare

    @property
    def treatment(self) -> Treatment:
        if isinstance(self.found, str):
            raise NotApplicableError(self.found)
        return self.found

    @cached_property
    def cell(self) -> Array:
        """[P]."""
        return self.groups[0].codes * len(self.treatment.arms) + self.arm

    @cached_property
    def cells(self) -> LazyCells:
        return LazyCells(self)


class LazyClusters(ClusterSums):
    def __init__(self, sums: LazySums) -> None:
        groups, patterns = sums.groups[0], sums.patterns
        self._codes, self._patterns = groups.codes, patterns
        self.name, self.labels = groups.name, groups.labels
        self.sizes = np.bincount(groups.codes, patterns.count).astype(np.int64)
        self.scores = group_sum(
            patterns.scores(patterns.x, patterns.resid), groups.codes, self.size
        )
        self.n_params = count_params(sums.fit, sums.effects, [groups])
        self.absorbed = any(is_nested(effect, groups) for effect in sums.effects)
        self.dummies_beside_effects = sums.dummies_beside_effects

    @cached_property
    def weight_sum(self) -> Array:
        return np.bincount(self._codes, self._patterns.weight_sum)

    @cached_property
    def x_total(self) -> Array:
        return group_sum(self._patterns.x, self._codes, self.size, self._patterns.weight_sum)

    def grams(self) -> Iterator[tuple[slice, Array]]:
        factors = self._patterns.gram_factors(self._patterns.x)
        for run in spans(self.size, self.scores.shape[1] ** 2):
            yield run, sum_products(factors, self._codes, run)


class LazyCells(CellSums):
    def __init__(self, sums: LazySums) -> None:
        clusters, treatment, patterns = sums.clusters, sums.treatment, sums.patterns
        self._sums, self._cell, self.unit_name = sums, sums.cell, sums.assignment
        self._n_cells = clusters.size * len(treatment.arms)
        groups = sums.groups[0]
        # Units may cut across patterns, so only what is constant in a cluster is added for them.
        restored = restored_effects(
            sums.effects,
            groups,
            clusters,
            groups.codes,
            patterns.x,
            patterns.weight_sum,
            only_coarse=sums.assignment is not None,
        )
        self._squares, self._set_cell = sums.squares, self._cell
        count, on_sets = patterns.count, restored
        if sums.units is not None:
            self._set_cell, example = np.unique(self._cell, return_index=True)
            count, self._squares, on_sets = sums.units.count, sums.units.squares, restored[example]
        self._own_squares = self._squares
        count = np.bincount(self._set_cell, count, self._n_cells)
        self.count = count.astype(np.int64).reshape(clusters.size, -1)

        more = group_sum(restored, groups.codes, groups.size, patterns.weight_sum)
        x_total = np.hstack([clusters.x_total, more])
        constant, varying = (
            split_directions(x_total, clusters.weight_sum) if more.size else clusters.directions
        )
        spanned = clusters.has_dummies or constant.shape[1] >= clusters.size
        self.fixed_effects = clusters.absorbed or spanned
        self.traits = x_total @ constant / clusters.weight_sum[:, None]
        self.coarser = coarser_effect(
            () if self.fixed_effects else sums.effects, groups, groups.codes
        )
        basis = varying if self.fixed_effects else np.eye(x_total.shape[1])
        self.target = sums.fit.basis[list(treatment.columns)] @ basis[: patterns.x.shape[1]]
        self._patterns = patterns.rebased(restored, basis)
        self._squares = self._squares.rebased(on_sets, basis)

    @property
    def evidence(self) -> Evidence:
        return self._sums.evidence

    def _by_cell(self, table: Array) -> Array:
        return table.reshape(-1, self.count.shape[1], *table.shape[1:])

    @cached_property
    def influence(self) -> tuple[Array, Array]:
        patterns = self._patterns.rebased(self._patterns.x[:, :0], self.target.T)
        squares = self._squares.rebased(self._squares.x[:, :0], self.target.T)
        total = group_sum(patterns.scores(patterns.x, patterns.resid), self._cell, self._n_cells)
        square = sum_products(squares.factors(False), self._set_cell, slice(0, self._n_cells))
        return self._by_cell(total), self._by_cell(square)

    def unit_meat(self) -> tuple[Array, int]:
        meat = sum_all(self._own_squares.factors(False), len(self._set_cell))
        return meat, count_params(self._sums.fit, (), ())

    def moments(self) -> Iterator[CellMoments]:
        patterns, squares, by = self._patterns, self._squares, (self._cell, self._n_cells)
        x, resid, centres = patterns.x, patterns.resid, []
        weight_sum = np.bincount(self._cell, patterns.weight_sum, self._n_cells)[:, None]
        if self.fixed_effects:
            means = group_sum(np.column_stack([x, resid]), *by, patterns.weight_sum)
            means /= np.where(weight_sum > 0, weight_sum, 1)
            centres = [means[:, :-1], means[:, -1]]
            x, resid = x - centres[0][self._cell], resid - centres[1][self._cell]
            squares = replace(
                squares,
                x=squares.x - centres[0][self._set_cell],
                resid=squares.resid - centres[1][self._set_cell],
            )
        total = group_sum(patterns.scores(x, resid), *by)
        if self.fixed_effects:
            total = np.hstack([total, np.zeros((len(total), x.shape[1] + 1)), weight_sum])
        n_clusters, n_arms = self.count.shape
        for run in spans(n_clusters, n_arms * total.shape[1] ** 2):
            cells = slice(run.start * n_arms, run.stop * n_arms)
            gram = sum_products(patterns.gram_factors(x), self._cell, cells)
            square = sum_products(squares.factors(self.fixed_effects), self._set_cell, cells)
            tables = [gram, total[cells], square, *(centre[cells] for centre in centres)]
            yield CellMoments(run, *map(self._by_cell, tables))
