"""`Sums` of rows in memory: of any regression, of a user's model, and of functions of a fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping, is_nested, without_trends
from ccvreg._arrays.kernels import (
    count_by_arm,
    cross_product,
    group_sum,
    is_constant_within,
    representatives,
)
from ccvreg._arrays.matrices import square_root
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.rows import RowMap
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design
from ccvreg._design.surveys import SampledStrata
from ccvreg._design.treatment import Dose, Treatment, find_columns, find_dose, resolve
from ccvreg._evidence.base import Evidence, Layout
from ccvreg._evidence.paths import Candidate, cells_of
from ccvreg._evidence.rows import RowView, variables_of
from ccvreg._evidence.search import find_rare_indicators, gather
from ccvreg._sums.base import MadeFrom, Sums
from ccvreg._sums.clusters import MAX_DUMMIES, QUICK_DUMMIES
from ccvreg._sums.family import Family, Solution, Working
from ccvreg._sums.least_squares import LEAST_SQUARES
from ccvreg._sums.memory.cells import RowCells, RowClusters
from ccvreg._sums.rows import Rows
from ccvreg.exceptions import InputError, NotApplicableError

_OF_DESIGN = (
    "schemes",
    "assigned",
    "dose",
    "candidates",
    "arm_counts",
    "blocks",
    "evidence",
    "survey",
    "binary_terms",
)
"""The parts that do not depend on the fit."""


class RowSums(Sums):
    """The sums of a `family`'s `working` regression on the regressors `exog`, under a `design`."""

    has_rows = True
    stands_in = False
    """Whether the rows only stand in for those of a lazy source."""
    unknown: Collection[int] = ()
    """Then, the regressors whose values they do not show."""
    _ordered: Grouping | None = None

    def __init__(self, family: Family, working: Working, exog: Array, design: Design) -> None:
        for groups in design.groups:
            if groups.size < 2:
                raise InputError(
                    f"{groups.name} has a single value, so there is one cluster, and clustered "
                    "errors need at least 2 clusters. Cluster on another variable."
                )
        self.family, self.fit, self.cluster_counts = family, working.fit, design.cluster_counts
        self.units, self.strata = design.assignment, design.assignment_strata
        self.attributes, self.is_survey = design.attributes, design.drawn.declared
        self.design, self._source = design, RowMap(len(exog))
        self.assignment = None if self.units is None else self.units.name
        self.solution = solution = working.solution
        absorbed = design.absorbed if solution.absorbed is None else solution.absorbed
        keys = design.groups, design.time, absorbed
        self.assignments: dict[Any, Any] = {}
        """What the search for each term's assignment has found so far."""
        self._rows = Rows(working.x, working.resid, working.weights, *keys, exog)

    @property
    def working(self) -> Working:
        rows = self.rows
        return Working(self.fit, rows.x, rows.resid, rows.weights, solution=self.solution)

    def like(self, working: Working, family: Family | None = None) -> RowSums:
        """Return the sums of another regression on these rows, with the clusters in this order."""
        twin = self._bare(_OF_DESIGN)
        twin.family, twin.fit = family or self.family, working.fit
        twin._rows = replace(self.rows, x=working.x, resid=working.resid, weights=working.weights)
        twin.solution = working.solution
        if len(self.cluster_counts) == 1:
            clusters = self.clusters
            twin._ordered = Grouping(clusters.name, clusters.codes, clusters.labels)
        return twin

    @cached_property
    def one_step(self) -> RowSums:
        """A likelihood's least squares of one more step from its estimates."""
        if self.stands_in:
            return self.like(replace(self.working, solution=Solution()), LEAST_SQUARES)
        at_estimates = self.solution.step_under(np.eye(1, len(self.fit.names)), np.zeros(1))
        return self.like(at_estimates, LEAST_SQUARES)

    def in_eigenvectors(self) -> tuple[RowSums, Array] | None:
        if (found := self.solution.eigenrows(self.working)) is None:
            return None
        values, variances, members = found
        fit = replace(self.fit, n_rows=len(values), absorbed={})
        working = Working(fit, np.asfortranarray(values[:, :-1]), values[:, -1])
        design = Design(tuple(each.take(members) for each in self.rows.groups))
        return RowSums(self.family, working, values[:, :0], design), variances

    @property
    def expected(self) -> RowSums:
        return self._expected or self

    @cached_property
    def _expected(self) -> RowSums | None:
        if (expected := self.solution.expected) is None or expected.fit is self.fit:
            return None
        return self.like(replace(expected, solution=self.solution))

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def strata_hold_units(self) -> bool:
        units, strata = self.units, self.strata
        return not (units and strata) or is_constant_within(strata.codes, units.codes, units.size)

    @cached_property
    def schemes(self) -> dict[tuple[int, ...], Any]:
        """The ways to reassign whole clusters that were found so far, by the regressors tested."""
        return {}

    @cached_property
    def assigned(self) -> tuple[Treatment, Array]:
        """The treatment, and each row's arm. `ModelSums` finds them; a simulation sets them."""
        raise NotApplicableError("This needs a treatment.")

    @property
    def as_rows(self) -> RowSums:
        return self

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The variables that may be the period, or the level of assignment."""
        design = self.design
        known = (*without_trends(design.absorbed), design.assignment_strata, design.sampling_strata)
        time = [Candidate.of(design.time, time=True)] if design.time else []
        return [*time, *map(Candidate.of, filter(None, known))]

    def clustered_by(self, groups: Grouping) -> RowSums:
        """Return these sums with other clusters."""
        twin = self._bare(("assigned", "dose", "candidates"))
        twin.design, twin._ordered = replace(self.design, groups=(groups,)), None
        twin.assignments = {}
        twin._rows, twin.cluster_counts = (
            replace(self.rows, groups=(groups,)),
            {groups.name: groups.size},
        )
        return twin

    def _bare(self, kept: Sequence[str]) -> RowSums:
        """Return a copy without what was computed, but for the parts `kept`."""
        twin = copy(self)
        for name in vars(self).keys() - set(kept):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(twin, name)
        return twin

    @property
    def treatment(self) -> Treatment:
        return self.assigned[0]

    @cached_property
    def counts_and_squares(self) -> tuple[Array, Array]:
        """[N], both. The rows that each one stands for, and their Σω²."""
        ones = np.ones(len(self.rows.resid))
        return ones, ones if self.rows.weights is None else self.rows.weights**2

    @cached_property
    def ssr(self) -> float:
        return float(self.rows.resid @ self.rows.weighted_resid)

    @cached_property
    def row_meat(self) -> Array:
        rows = self.rows
        if not self.family.row_scores:
            (units,) = rows.absorbed
            return cross_product(group_sum(rows.x, units.codes, units.size, rows.weighted_resid))
        return cross_product(rows.x, rows.weighted_resid)

    def scaled_row_meat(self, scale: Array) -> Array:
        return cross_product(self.rows.x, self.rows.weighted_resid * np.sqrt(scale))

    @property
    def population_meat(self) -> tuple[Array, float]:
        weights = self.solution.prior(self.rows.weights)
        if weights is None:
            return self.row_meat, self.fit.n_rows
        return self.scaled_row_meat(1 / weights), float(weights.sum())

    @cached_property
    def survey(self) -> SampledStrata:  # type: ignore[override]
        return self.design.survey(self._source)

    @cached_property
    def leverage(self) -> Array:
        squares = np.einsum("nr,nr->n", self.rows.x, self.rows.x)
        return squares if self.rows.weights is None else squares * self.rows.weights

    def gram_root(self, members: Array) -> Array:
        x, weights = self.rows.x.T.take(members, axis=1).T, self.rows.weights
        x = x if weights is None else x * np.sqrt(weights[members, None])
        return x if len(x) <= x.shape[1] else square_root(x.T @ x)

    @property
    def units_of_rows(self) -> Grouping | None:
        return self.units

    @cached_property
    def clusters(self) -> RowClusters:
        self.require_one_way()
        return RowClusters(self.fit, self.rows, self._ordered)

    @cached_property
    def arm_counts(self) -> Array:
        cluster, (treatment, arm) = self.clusters.codes, self.assigned
        if self.units is not None:
            first = representatives(self.units.codes, self.units.size)
            cluster, arm = cluster[first], arm[first]
        return count_by_arm(cluster, self.clusters.size, arm, len(treatment.arms))

    @cached_property
    def cells(self) -> RowCells:
        self.require_one_way()
        return RowCells(self, self.assigned[1], self.units)

    @cached_property
    def exact_cells(self) -> RowCells:
        if sum(self.fit.absorbed.values()) > QUICK_DUMMIES:
            return RowCells(self, self.assigned[1], self.units, MAX_DUMMIES)
        return self.cells


class ModelSums(RowSums):
    """`RowSums` of a user's model, whose treatment must be found and whose design checked.

    `notes` say what was done to the data.
    """

    def __init__(self, family: Family, working: Working, exog: Array, sample: Sample) -> None:
        design, self.sample = sample.design, sample
        if design.treatment:
            find_columns(sample.terms, working.fit.names, design.treatment)
        super().__init__(family, working, exog, design)
        self._source, self.terms = sample.rows, sample.terms
        self.names_treatment = bool(design.treatment)
        self.notes = design.notes
        if design.shocks:
            design.shocks.require_finite()
        if self.units is not None and self._is_level(self.units):
            self.units = self.assignment = None
        if self.units is not None and len(design.groups) == 1:
            try:
                arm = self.assigned[1]
            except NotApplicableError:  # What needs the treatment will say why there is none.
                arm = exog[:, self.dose.main] if self.dose else np.zeros(len(exog), np.intp)
            self.units, notes = ids.assignment_units(self.units, design.groups[0], arm)
            self.notes += notes

    def _is_level(self, given: Grouping) -> bool:
        """Tell whether ``assignment`` names clusters or periods, and not units within clusters."""
        design, exog = self.design, self.rows.exog
        if design.assigns_periods or (
            given.name in self.fit.absorbed and Candidate.of(given).is_time
        ):
            return True
        if len(design.groups) != 1:
            return False
        (clusters,), names = design.groups, self.fit.names
        columns = find_columns(self.terms, names, design.treatment)[0] or self.slopes
        varying = [not is_constant_within(exog[:, j], given.codes, given.size) for j in columns]
        if is_nested(given, clusters):  # The clusters themselves may be given their paths.
            return given.size == clusters.size and all(varying)
        crosses = cells_of(given.codes, clusters)[1] >= 2 * given.size
        return is_nested(clusters, given) or (crosses and not all(varying))

    @cached_property
    def assigned(self) -> tuple[Treatment, Array]:
        sample, names = self.sample, self.fit.names
        return resolve(sample.terms, names, self.rows.exog, sample.design.treatment, sample.rows)

    @cached_property
    def dose(self) -> Dose | None:
        sample = self.sample
        return find_dose(sample.terms, self.fit.names, self.rows.exog, sample.design.treatment)

    @cached_property
    def split_dose(self) -> Sums | None:
        if self.dose is None:
            return None
        values, clusters = self.rows.exog[:, self.dose.main], self.clusters
        means = np.bincount(clusters.codes, values) / clusters.sizes
        above = values - means[clusters.codes] > 1e-9 * np.ptp(values)
        split = copy(self)
        for name in ("arm_counts", "cells", "exact_cells", "evidence", "_expected"):
            vars(split).pop(name, None)
        split.dose, main = None, (self.dose.main,)
        split.assigned = Treatment(main, self.dose.columns, "", ("low", "high")), above * 1
        return split

    @cached_property
    def evidence(self) -> Evidence:
        return gather(self._view(self.assigned[1]), self.treatment)

    @cached_property
    def rare_indicators(self) -> dict[str, int]:
        return find_rare_indicators(self._view(None), self.clusters.has_dummies)

    @cached_property
    def candidates(self) -> list[Candidate]:
        known = {each.name: each for each in reversed(super().candidates)}
        others = variables_of(self.sample, self.rows.exog)
        return [*reversed(known.values()), *(each for each in others if each.name not in known)]

    def _view(self, arm: Array | None) -> RowView:
        clusters, names = self.clusters, self.fit.names
        count = clusters.sizes[:, None] if arm is None else self.arm_counts
        layout = Layout(names, self.sample.terms, clusters.sizes, count)
        return RowView(layout, self.sample, self.rows.exog, clusters.codes, arm, self.units)


class DerivedSums(MadeFrom, RowSums):
    """`working` has M estimates, which `involve` [M, K] the coefficients of `origin`.

    `influence` gives each row's term [N, m] in the errors of some of them.
    """

    origin: RowSums

    def __init__(
        self,
        origin: RowSums,
        working: Working,
        involve: Array,
        influence: Callable[[Sequence[int]], Array] | None,
    ) -> None:
        vars(self).update(vars(origin.like(working)))
        vars(self).pop("assigned", None)
        self.origin, self._involve, self._influence = origin, involve, influence
        self.attributes, self.dose, self.terms = None, None, ()
        vars(self).pop("binary_terms", None)

    @cached_property
    def assigned(self) -> tuple[Treatment, Array]:
        return self.carried_treatment(), self.origin.assigned[1]

    @cached_property
    def cells(self) -> RowCells:
        influence, columns = self._influence, self.treatment.columns
        assert influence is not None
        return self.origin.cells.with_influence(self.rows, lambda: influence(columns))

    def of_coefficients(self) -> RowSums:
        """Return these sums with only the influence that comes through the coefficients."""
        twin = copy(self)
        vars(twin).pop("exact_cells", None)
        twin.cells = RowCells(self, self.assigned[1], self.units)
        return twin
