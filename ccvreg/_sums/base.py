"""The contract between a source of data and the estimators.

Shapes use these letters:

====  ==========================================================================================
N     rows
K     coefficients
r     the rank of the regressors
G     clusters
A     arms of the treatment; a *cell* is one arm of one cluster
T     coefficients that design-based theory covers: the treatment and its interactions
====  ==========================================================================================

Sums are taken in a *working basis*: the regressors x are rotated so that Σ ω x x' = I, where ω
is a row's weight. A sandwich then has no bread, collinear columns are gone, and tolerances do
not depend on units of measurement. A row's *score* is ω x û. A *unit* is what treatment was
assigned to: a row, or a group of rows whose scores are summed.

Clusters come in an order fixed by their contents (`in_canonical_order`), so that a seed gives
one answer whatever the ids and the order of the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import compact, group_sum, stable_order
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling, sampling
from ccvreg._design.attributes import Attributes
from ccvreg._design.surveys import SampledStrata
from ccvreg._design.terms import Term, slopes
from ccvreg._design.treatment import Dose, Treatment, high_rows
from ccvreg._evidence.base import Evidence
from ccvreg._sums.cells import CellSums
from ccvreg._sums.clusters import ClusterSums
from ccvreg._sums.family import Family, Regression, Solution
from ccvreg._sums.rows import (
    Counts,
    Rows,
    count_all,
    intersections,
    needs_argument,
    needs_rows,
    without_singletons,
)
from ccvreg.exceptions import NotApplicableError


class Sums(ABC):
    """Everything that estimators may ask of a fitted regression.

    Each part is computed when it is first read. Estimators declare the parts that they need
    (``_estimators.needs``); one that is read though it is lacking raises `NotApplicableError`.
    """

    family: Family
    fit: Regression
    cluster_counts: Mapping[str, int]
    """Each cluster variable, with its number of clusters."""
    assignment: str | None
    """The assignment unit, if it is not the row."""
    strata: Grouping | None = None
    """The assignment strata of `score_rows`."""
    attributes: Attributes | None = None
    solution: Any = Solution()
    """A `Solution`. Only the family's own code knows which."""
    has_rows = False
    names_treatment = False
    terms: Sequence[Term] = ()
    is_survey = False
    """Whether the user gave sampling strata, their sizes or a subpopulation."""
    subsample: Any = None
    """`RowSums` of some whole clusters, if those are so many that an engine finished the sums."""

    @property
    @abstractmethod
    def survey(self) -> SampledStrata:
        """The strata and clusters that `score_rows` were drawn from."""

    def sampling(self, fractions: Mapping[str, Any]) -> Sampling:
        """Return p and q, given the checked `fractions`."""
        counted = self.is_survey and len(self.cluster_counts) < 2
        return sampling(fractions, self.cluster_counts, self.survey if counted else None)

    @property
    def as_designed(self) -> Sums:
        """The sums whose regressors hold what was assigned, as a reduced form's do."""
        return self

    def as_assigned(self, matrix: Array) -> Array:
        """Turn contrasts [q, K] into those of `as_designed` that were assigned for them."""
        return matrix

    def resid_per_gap(self, step: Array) -> Array:
        """Return how the residuals [N] rise as the fit takes a `step` [r] back."""
        return self.rows.x @ step

    @property
    def is_indirect(self) -> bool:
        """Whether what was assigned is not among these regressors."""
        return self.as_designed is not self

    @property
    def expected(self) -> Sums:
        """The sums under the expected information. Their clusters are in the same order."""
        return self

    def in_eigenvectors(self) -> tuple[Sums, Array] | None:
        """Return the sums of `Solution.eigenrows` and their variances, if there are such."""
        return None

    @property
    def single_rows(self) -> Array | bool:
        """Which of `score_rows` are one row each."""
        return True

    @property
    def units_of_rows(self) -> Grouping | None:
        """The assignment unit of each of `score_rows`, if the source knows it."""
        return None

    @property
    @abstractmethod
    def ssr(self) -> float:
        """Σ ω û²."""

    @property
    @abstractmethod
    def row_meat(self) -> Array:
        """[r, r]. Σ score² over rows."""

    @abstractmethod
    def scaled_row_meat(self, scale: Array) -> Array:
        """Return Σ scale · score² over rows, given a `scale` for each of `score_rows`."""

    @property
    @abstractmethod
    def population_meat(self) -> tuple[Array, float]:
        """Σ score² / w [r, r] and Σ w, for sampling weights w."""

    @property
    @abstractmethod
    def leverage(self) -> Array:
        """Σ ω x'x for each of `score_rows`."""

    @cached_property
    def cluster_leverage(self) -> dict[str, Array]:
        """For each cluster variable, the sum of `leverage` by its own codes."""
        column = self.leverage[:, None]
        return {g.name: group_sum(column, g.codes, g.size)[:, 0] for g in self.score_rows.groups}

    @cached_property
    def counts(self) -> Counts:
        """What the published small-sample factors and degrees of freedom count."""
        return count_all(self.fit, self.score_rows)

    @cached_property
    def informative(self) -> Counts:
        """The same, without the clusters that have nothing but singletons."""
        many = len(self.cluster_counts) == 1 and len(self.fit.names) >= min(
            self.cluster_counts.values()
        )
        dummies = many and self.clusters.has_dummies and not self.clusters.absorbed
        return without_singletons(self.counts, self.score_rows, self.single_rows, dummies)

    def meats(self, counts: Counts) -> Iterator[tuple[int, int, Array]]:
        """Yield Σ (a cluster's score)² [r, r] for each intersection of the cluster variables.

        Before it come the number of those, and of its clusters among the rows that `counts` keep.
        """
        rows = self.score_rows
        if len(rows.groups) == 1:
            yield 1, min(counts.clusters.values()), self.clusters.scores.T @ self.clusters.scores
            return
        for depth, codes, size in intersections(rows.groups):
            scores = group_sum(rows.x, codes, size, rows.weighted_resid)
            if counts.kept is not None:
                size = max(int(np.count_nonzero(np.bincount(codes[counts.kept]))), 2)
            yield depth, size, scores.T @ scores

    def count_lone(self, other_than: int) -> int:
        """Count the rows that are alone in a level of an effect, unless it has so many levels."""
        lone = np.zeros(len(self.score_rows.resid), bool)
        for effect in (each for each in self.score_rows.absorbed if each.size != other_than):
            lone |= (np.bincount(effect.codes) == 1)[effect.codes] & self.single_rows
        return int(lone.sum())

    @abstractmethod
    def gram_root(self, members: Array) -> Array:
        """Return F [m, r], with m at most r, such that F'F is Σ ω x x' over some `score_rows`."""

    @property
    def cluster_groups(self) -> Sequence[Grouping]:
        """The cluster variables, to pass to `heavy`."""
        return self.score_rows.groups

    def heavy(
        self, units: Grouping | None, least: float, clusters: bool
    ) -> Iterator[tuple[int, Array]]:
        """Yield the `units`, or else rows, whose leverage is over `least`, with `gram_root`."""
        if units is None:
            for row in np.flatnonzero((self.leverage > least) & self.single_rows):
                yield int(row), self.gram_root(np.array([row]))
            return
        codes, size = units.codes, units.size
        known = self.cluster_leverage[units.name] if clusters else None
        heavy = (np.bincount(codes, self.leverage, size) if known is None else known) > least
        if heavy.any():
            members = np.flatnonzero(heavy[codes])
            members = members[stable_order(codes[members], size)]
            for each in np.split(members, np.flatnonzero(np.diff(codes[members])) + 1):
                yield codes[each[0]], self.gram_root(each)

    @property
    def fits_exactly(self) -> bool:
        """Whether the residuals are only rounding error, on which any test would be noise."""
        fit, lengths = self.fit, self.fit.lengths
        known = fit.identified & (lengths > 0)
        explained = np.max(fit.params[known] ** 2 / lengths[known], initial=0)  # A lower bound.
        return bool(fit.df_resid <= 0 or self.ssr <= 1e-24 * explained)

    @property
    @abstractmethod
    def clusters(self) -> ClusterSums: ...

    @property
    def some_clusters(self) -> ClusterSums:
        """`clusters`, or a weighted sample of very many. No error may be computed from it."""
        return self.clusters

    @property
    @abstractmethod
    def treatment(self) -> Treatment: ...

    @property
    @abstractmethod
    def arm_counts(self) -> Array:
        """[G, A]. The units in each cell. Counting them is far cheaper than `cells`."""

    @property
    def arm_times(self) -> Array:
        """[G]. `CellSums.times`, to go with `arm_counts`."""
        return self.clusters.times

    @property
    @abstractmethod
    def cells(self) -> CellSums:
        """Of very many clusters, a few stand for all that have the same `arm_counts`.

        Any sum that is quadratic in their influence is then that of all. One of counts alone must
        be weighted by `CellSums.times`.
        """

    @property
    def each_cell(self) -> CellSums:
        """`cells` in which each cluster is itself, as splits and draws need."""
        return self.cells

    @property
    def exact_cells(self) -> CellSums:
        """`cells` that refit more absorbed effects in splits and draws, at a cost."""
        return self.each_cell

    @cached_property
    def dose(self) -> Dose | None:
        """The treatment, if it is continuous. `treatment` then refuses."""
        return None

    @cached_property
    def split_dose(self) -> Sums | None:
        """These sums with a binary treatment, a dose above its cluster's mean, for the guards."""
        return None

    @property
    def main_columns(self) -> Sequence[int]:
        """The columns to report by default: the dose's, or one for each arm."""
        return [self.dose.main] if self.dose else self.treatment.main

    @property
    def covered(self) -> Sequence[int]:
        """[T]. The columns that are made from the treatment."""
        return (self.dose or self.treatment).columns

    @property
    def strata_hold_units(self) -> bool:
        """Whether each assignment unit lies in one stratum. If not, strata say nothing of them."""
        return True

    @cached_property
    def blocks(self) -> Array | None:
        """Number `score_rows` by cluster and stratum, if the strata divide any cluster."""
        if self.strata is None or len(self.cluster_counts) != 1 or not self.strata_hold_units:
            return None
        clusters, size = self.clusters, self.strata.size
        codes, used = compact(clusters.codes * size + self.strata.codes, clusters.size * size)
        return codes if len(used) > clusters.size else None

    @cached_property
    def evidence(self) -> Evidence:
        """What the source found that may contradict the design."""
        return Evidence()

    @cached_property
    def rare_indicators(self) -> Mapping[str, int]:
        """Without a treatment: the 0/1 terms that take a value in one or two clusters only."""
        return {}

    @property
    def slopes(self) -> Sequence[int]:
        """The coefficients that a reader may care about, as written: no dummies of controls."""
        if self.terms:
            return slopes(self.terms)
        return [j for j, name in enumerate(self.fit.names) if name not in ("Intercept", "const")]

    def is_binary(self, column: int) -> bool:
        """Tell whether a regressor takes just two values."""
        return high_rows(self.as_rows.rows.exog[:, column]) is not None

    @cached_property
    def binary_terms(self) -> dict[int, set[int]]:
        """The columns of the binary terms, each with all those that are made from it."""
        plain = (t for t in self.terms if len(t.factors) == len(t.columns) == 1)
        return {
            term.columns[0]: {
                j for t in self.terms if term.factors[0] in t.factors for j in t.columns
            }
            for term in plain
            if self.is_binary(term.columns[0])
        }

    @property
    def as_rows(self) -> Any:
        """`RowSums` of the rows, or of stand-ins with the same cross-products in each pattern."""
        raise needs_rows("This method")

    @property
    def to_search(self) -> Any:
        """`RowSums` in which to look for the design."""
        return self.subsample or self.as_rows

    @property
    def rows(self) -> Rows:
        raise needs_rows("This method")

    @property
    def score_rows(self) -> Rows:
        """Rows, or sums of rows that share their clusters and effects. Only their scores count."""
        return self.rows

    def require_one_way(self) -> None:
        """Raise unless there is exactly one cluster variable."""
        if not self.cluster_counts:
            raise needs_argument("This needs clusters. Give groups= to the model", "groups")
        if len(self.cluster_counts) > 1:
            raise NotApplicableError(
                f"This needs one cluster variable, not {len(self.cluster_counts)}. "
                "Name one in groups, or use cov_type='cluster' for multi-way clustering."
            )


class MadeFrom(Sums):
    """Sums of M estimates that involve the K coefficients of `origin`, whose design they have."""

    origin: Sums
    _involve: Array
    """[M, K]."""

    def _made_of(self, columns: Sequence[int], among: Sequence[int]) -> tuple[int, ...]:
        """Return the estimates that involve some of `columns`, and only those `among`."""
        inside = self._involve[:, list(among)].sum(axis=1) == self._involve.sum(axis=1)
        return tuple(np.flatnonzero(inside & self._involve[:, list(columns)].any(axis=1)).tolist())

    def carried_treatment(self) -> Treatment:
        """Return the origin's treatment, with these estimates as its columns."""
        treatment = self.origin.treatment
        main = self._made_of(treatment.main, treatment.columns)
        if not main:
            raise NotApplicableError("None of these estimates is the treatment's own.")
        columns = self._made_of(treatment.columns, treatment.columns)
        return replace(treatment, main=main, columns=columns, coding=(), full_coding=())

    @cached_property
    def evidence(self) -> Evidence:
        return self.origin.evidence

    @cached_property
    def rare_indicators(self) -> Mapping[str, int]:
        return self.origin.rare_indicators

    @property
    def slopes(self) -> Sequence[int]:
        return np.flatnonzero(self._involve[:, list(self.origin.slopes)].any(axis=1)).tolist()
