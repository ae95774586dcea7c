"""The estimators' `Sums`, from tables by pattern."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import group_sum, spans
from ccvreg._arrays.matrices import flip, square_root
from ccvreg._common.types import Array
from ccvreg._design.spec import Design
from ccvreg._design.surveys import SampledStrata, count_strata
from ccvreg._design.terms import Term
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.base import Evidence
from ccvreg._evidence.paths import Candidate
from ccvreg._models.glm.incidental import BIAS_CORRECTED
from ccvreg._models.glm.solver import GLM
from ccvreg._storage import storable
from ccvreg._sums.base import MadeFrom, Sums
from ccvreg._sums.cells import CellMoments, CellSums
from ccvreg._sums.clusters import ClusterSums, restored_effects
from ccvreg._sums.family import Family, Regression, Solution, Working
from ccvreg._sums.least_squares import LEAST_SQUARES
from ccvreg._sums.memory.sums import RowSums
from ccvreg._sums.rows import Rows, count_params, needs_rows
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._reduce.tables import Patterns, Squares, rebased, sum_all, sum_products


@storable
@dataclass(frozen=True)
class AssignmentUnits:
    """Assignment units, by occupied set in ascending order; see `LazySums.sets`."""

    count: Array
    squares: Squares
    by_stratum: bool = False


class _Likelihood(Solution):
    can_refit = True

    def refitting(self, groups: Grouping, basis: Array) -> Any:
        raise needs_rows("Refitting a likelihood")

    def step_under(self, contrasts: Array, gaps: Array) -> Working:
        raise needs_rows("Fitting a likelihood under a hypothesis")

    def classical(self, fit: Regression, scale: float) -> Array:
        return super().classical(fit, 1)


class SourceSums(Sums):
    """What the sums of a lazy source have, wherever they were finished."""

    found: Treatment | str
    """The treatment, or why there is none."""
    binary: tuple[int, ...]
    """The columns that take just two values."""
    model: str
    """The name of the likelihood, if the fit is by one."""
    corrected: bool
    """Whether its slopes were corrected for the noise in its effects."""

    @cached_property
    def family(self) -> Family:  # type: ignore[override]
        return BIAS_CORRECTED if self.corrected else GLM if self.model else LEAST_SQUARES

    @cached_property
    def solution(self) -> Solution:  # type: ignore[override]
        return _Likelihood() if self.model else Solution()

    def is_binary(self, column: int) -> bool:
        return column in self.binary

    @property
    def treatment(self) -> Treatment:
        if isinstance(self.found, str):
            raise NotApplicableError(self.found)
        return self.found


class Carried(MadeFrom):
    """Listed before the class of a lazy source's sums, for estimates that are made from others."""

    @classmethod
    def of(cls, sums: Any, origin: Sums, involve: Array, **own: Any) -> Any:
        """Return `sums` as this class, with some attributes of their `own`."""
        twin: Any = object.__new__(type(cls.__name__, (cls, type(sums)), {}))
        vars(twin).update({each.name: getattr(sums, each.name) for each in fields(sums)}, **own)
        vars(twin).update(origin=origin, _involve=involve, terms=(), subsample=origin.subsample)
        twin.__post_init__()
        return twin

    @property
    def treatment(self) -> Treatment:
        return self.carried_treatment()


@storable
@dataclass(eq=False)
class LazySums(SourceSums):
    """Patterns are sorted by cluster, then by `arm`. Groupings have a code per pattern."""

    fit: Regression
    patterns: Patterns
    squares: Squares
    groups: tuple[Grouping, ...]
    effects: tuple[Grouping, ...]
    found: Treatment | str
    arm: Array
    assignment: str | None = None
    units: AssignmentUnits | None = None
    evidence: Evidence = field(default_factory=Evidence)
    dummies_beside_effects: bool = False
    rare_indicators: dict[str, int] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    strata: Grouping | None = None
    factors: tuple[Grouping, ...] = ()
    """The keys of the patterns that may be the period."""
    coarser: tuple[Grouping, ...] = ()
    """The columns that hold whole clusters, and the others that were searched."""
    exog: Array | None = None
    """[P, K]. The model's own columns; NaN where one varies within patterns."""
    is_survey: bool = False
    sampled: SampledStrata | None = None
    by_weight: Array | None = None
    """[r, r]. Σ score² / w, for a weighted survey."""
    binary: tuple[int, ...] = ()
    names_treatment: bool = False
    time: str | None = None
    model: str = ""
    corrected: bool = False
    weighted: bool = False

    def __post_init__(self) -> None:
        self.cluster_counts = {groups.name: groups.size for groups in self.groups}

    def turned(self, fit: Regression, turn: Array) -> LazySums:
        """Return the sums of the same residuals, for a `fit` whose regressors are x @ `turn`."""
        own = replace(self, fit=fit, patterns=rebased(self.patterns, turn))
        own.squares = rebased(self.squares, turn)
        if self.units is not None:
            own.units = replace(self.units, squares=rebased(self.units.squares, turn))
        if self.by_weight is not None:
            own.by_weight = turn.T @ self.by_weight @ turn
        return own

    @cached_property
    def as_rows(self) -> RowSums:
        if self.exog is None:
            raise needs_rows("For this fit, the test")
        return _stand_in(self, self.exog)

    @cached_property
    def ssr(self) -> float:
        patterns = self.patterns
        inside = np.maximum(patterns.scatter[:, -1, -1], 0).sum()
        return float(patterns.weight_sum @ patterns.resid**2 + inside)

    @cached_property
    def row_meat(self) -> Array:
        return sum_all(self.squares.factors(False), len(self.arm))

    def scaled_row_meat(self, scale: Array) -> Array:
        scaled = replace(self.squares, powers=self.squares.powers * scale[:, None, None, None])
        return sum_all(scaled.factors(False), len(self.arm))

    @property
    def population_meat(self) -> tuple[Array, float]:
        patterns = self.patterns
        if self.model:
            if self.weighted:
                raise needs_rows("The design effect of a weighted likelihood")
            return self.row_meat, self.fit.n_rows
        if self.by_weight is None and not np.array_equal(patterns.weight_sum, patterns.count):
            raise needs_rows("Without sampling_strata, a weighted design effect")
        meat = self.row_meat if self.by_weight is None else self.by_weight
        return meat, float(patterns.weight_sum.sum())

    @property
    def survey(self) -> SampledStrata:
        clusters = next(iter(self.groups), None)
        return self.sampled or count_strata(clusters, None, None, None, self.patterns.count)

    @cached_property
    def leverage(self) -> Array:
        patterns = self.patterns
        squares = flip(patterns.slopes) @ patterns.slopes
        inside = np.einsum("pij,pij->p", squares[patterns.profile], patterns.scatter[:, :-1, :-1])
        return patterns.weight_sum * np.einsum("pr,pr->p", patterns.x, patterns.x) + inside

    def gram_root(self, members: Array) -> Array:
        factors = self.patterns.gram_factors(self.patterns.x)
        return square_root(sum_all(lambda run: factors(members[run]), len(members)))

    @property
    def single_rows(self) -> Array:
        return self.patterns.count == 1

    @cached_property
    def score_rows(self) -> Rows:
        scores = self.patterns.scores(self.patterns.x, self.patterns.resid)
        ones = np.ones(len(scores))
        return Rows(scores, ones, None, self.groups, None, self.effects, scores[:, :0])

    @cached_property
    def clusters(self) -> LazyClusters:
        self.require_one_way()
        return LazyClusters(self)

    @cached_property
    def cell(self) -> Array:
        """[P]."""
        return self.groups[0].codes * len(self.treatment.arms) + self.arm

    def sets(self, by_stratum: bool) -> Array:
        """Number [P] the cells, or each stratum's part of them."""
        if not by_stratum or self.strata is None:
            return self.cell
        return self.cell * self.strata.size + self.strata.codes

    @cached_property
    def examples(self) -> Array:
        """A pattern from each set of units. Where rows are the units, each pattern is a set."""
        if self.units is None:
            return np.arange(len(self.arm))
        return np.unique(self.sets(self.units.by_stratum), return_index=True)[1]

    @property
    def unit_counts(self) -> Array:
        return self.patterns.count if self.units is None else self.units.count

    @property
    def strata_hold_units(self) -> bool:
        return self.units is None or self.units.by_stratum

    @cached_property
    def arm_counts(self) -> Array:
        size, cell, count = self.clusters.size, self.cell[self.examples], self.unit_counts
        n_cells = size * len(self.treatment.arms)
        return np.bincount(cell, count, n_cells).astype(np.int64).reshape(size, -1)

    @cached_property
    def cells(self) -> LazyCells:
        return LazyCells(self)


def _stand_in(sums: LazySums, exog: Array) -> RowSums:
    """Return rows that stand in for the source, in tests and checks that treat a pattern whole.

    A pattern becomes pairs of rows either side of its mean, with its weight and cross-products.
    """
    patterns, fit = sums.patterns, sums.fit
    values, vectors = np.linalg.eigh(patterns.scatter)
    size = values.shape[1]
    reach = np.sqrt(np.maximum(values, 0) * size / patterns.weight_sum[:, None])
    steps = flip(vectors * reach[:, None, :])
    steps = np.concatenate([steps, -steps], axis=1)  # [P, 2 size, size], in d and the residual.
    x = patterns.x[:, None] + steps[..., :-1] @ flip(patterns.slopes[patterns.profile])
    x, resid = np.concatenate(x), (patterns.resid[:, None] + steps[..., -1]).ravel()
    pattern = np.repeat(np.arange(len(steps)), 2 * size)

    fit = replace(fit, n_rows=len(x), df_resid=fit.df_resid + len(x) - fit.n_rows)
    working = Working(fit, x, resid, patterns.weight_sum[pattern] / (2 * size))
    working = replace(working, solution=sums.solution)
    design = Design(
        groups=tuple(each.take(pattern) for each in sums.groups),
        absorbed=tuple(each.take(pattern) for each in sums.effects),
        assignment_strata=sums.strata and sums.strata.take(pattern),
    )
    own = np.where(np.isnan(exog[pattern]), np.arange(len(x))[:, None], exog[pattern])
    rows = RowSums(sums.family, working, own, design)
    rows.stands_in, rows.terms = True, sums.terms
    rows.unknown = set(np.flatnonzero(np.isnan(exog).any(axis=0)).tolist())
    squares = patterns.weight_sum**2 / patterns.count
    if sums.assignment is None:  # Otherwise the squares are those of units.
        squares = sums.squares.powers[:, 2, 0, 0]
    rows.counts_and_squares = patterns.count[pattern] / (2 * size), squares[pattern] / (2 * size)
    rows.candidates = [
        Candidate.of(each.take(pattern), in_model or is_time, is_time)
        for in_model, known in ((True, (*sums.effects, *sums.factors)), (False, sums.coarser))
        for each in known
        for is_time in [each.name == sums.time]
    ]
    if not isinstance(sums.found, str):
        rows.assigned = sums.found, sums.arm[pattern]
    return rows


class LazyClusters(ClusterSums):
    def __init__(self, sums: LazySums) -> None:
        self._patterns = patterns = sums.patterns
        means = replace(sums.score_rows, x=patterns.x, weights=patterns.weight_sum)
        super().__init__(sums.fit, means, sums.groups[0])
        self.sizes = np.bincount(self.codes, patterns.count).astype(np.int64)
        self.scores = group_sum(sums.score_rows.x, self.codes, self.size)
        self.dummies_beside_effects = sums.dummies_beside_effects

    def grams(self) -> Iterator[tuple[slice, Array]]:
        factors = self._patterns.gram_factors(self._patterns.x)
        for run in spans(self.size, self.scores.shape[1] ** 2):
            yield run, sum_products(factors, self.codes, run)


class LazyCells(CellSums):
    def __init__(self, sums: LazySums) -> None:
        # Units may cut across patterns, so only what is constant in a cluster is added for them.
        restored = restored_effects(sums.clusters, only_coarse=sums.assignment is not None)
        super().__init__(sums, restored)
        self._fit, self._cell, self._n_cells = sums.fit, sums.cell, self.count.size
        self._examples, self._unit_counts = sums.examples, sums.unit_counts
        self._own_squares, self._set_cell, on_sets = sums.squares, self._cell, restored
        if sums.units is not None:
            self._set_cell = self._cell[sums.examples]
            self._own_squares, on_sets = sums.units.squares, restored[sums.examples]
        self._own_patterns = sums.patterns
        self._patterns = rebased(sums.patterns, self.within, restored)
        self._squares = rebased(self._own_squares, self.within, on_sets)

    def with_influence(self, loadings: Array, more: Array) -> LazyCells:
        """Return these cells for estimates whose loadings are `loadings` [T, r] + `more` [P, T]."""
        twin, both = copy(self), np.vstack([loadings.T, np.eye(len(loadings))])
        for name in ("influence", "tally", "means", "scatter", "hc0", "cr0"):
            vars(twin).pop(name, None)
        twin._patterns = rebased(self._own_patterns, both, more)
        twin._squares, twin.target = rebased(self._own_squares, both, more), np.eye(len(loadings))
        return twin

    def _by_cell(self, table: Array) -> Array:
        return table.reshape(-1, self.count.shape[1], *table.shape[1:])

    @cached_property
    def influence(self) -> tuple[Array, Array]:
        patterns = rebased(self._patterns, self.target.T)
        squares = rebased(self._squares, self.target.T)
        total = group_sum(patterns.scores(patterns.x, patterns.resid), self._cell, self._n_cells)
        square = sum_products(squares.factors(False), self._set_cell, slice(0, self._n_cells))
        return self._by_cell(total), self._by_cell(square)

    def _weighted_sums(self, blocks: Array | None, n_blocks: int) -> tuple[Array, Array, Array]:
        n_arms, cell, count = self.count.shape[1], self._cell, self.count
        sets, order = self._set_cell, np.arange(len(self._set_cell))
        if blocks is not None:
            cell = blocks * n_arms + cell % n_arms
            sets = cell[self._examples]
            count = np.bincount(sets, self._unit_counts, n_blocks * n_arms).astype(np.int64)
            order = np.argsort(sets, kind="stable")
            sets = sets[order]
        patterns, width = rebased(self._patterns, self.target.T), len(self.target)
        totals = np.column_stack([patterns.scores(patterns.x, patterns.resid), patterns.weight_sum])
        extended = rebased(self._squares, self.target.T).factors(True)

        def factors(run: slice) -> tuple[Array, Array]:
            left, middle = extended(order[run])
            return left[:, [*range(width), -1]], middle

        square = sum_products(factors, sets, slice(0, n_blocks * n_arms))
        tables = count.ravel(), group_sum(totals, cell, n_blocks * n_arms), square
        return self._by_cell(tables[0]), self._by_cell(tables[1]), self._by_cell(tables[2])

    def unit_meat(self) -> tuple[Array, int]:
        meat = sum_all(self._own_squares.factors(False), len(self._set_cell))
        return meat, count_params(self._fit, (), ())

    def moments(self) -> Iterator[CellMoments]:
        patterns, squares, by = self._patterns, self._squares, (self._cell, self._n_cells)
        x, resid, centres = patterns.x, patterns.resid, []
        weight_sum = np.bincount(self._cell, patterns.weight_sum, self._n_cells)[:, None]
        if self.fixed_effects:
            means = group_sum(np.column_stack([x, resid]), *by, patterns.weight_sum)
            means /= np.where(weight_sum > 0, weight_sum, 1)
            centres = [means]
            x, resid = x - means[self._cell, :-1], resid - means[self._cell, -1]
            squares = replace(
                squares,
                x=squares.x - means[self._set_cell, :-1],
                resid=squares.resid - means[self._set_cell, -1],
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
