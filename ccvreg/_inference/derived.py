"""Errors of estimates that are functions of a fit, such as average marginal effects.

Where an estimate depends on the coefficients alone, any covariance of theirs gives its own by the
delta method. It may also depend on absorbed effects or a dispersion, so its influence is kept too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccvreg._advice.choose import Advice
from ccvreg._arrays.kernels import group_sum
from ccvreg._arrays.matrices import graft, whiten
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._inference.analysis import Analysis, Checked, Inference
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Regression, Working
from ccvreg._sums.memory.sums import DerivedSums, RowSums
from ccvreg.exceptions import CovarianceWarning, NotApplicableError


@dataclass(frozen=True)
class Derived:
    """M estimates, and how they depend on a fit of K coefficients."""

    names: tuple[str, ...]
    params: Array
    jacobian: Array
    """[M, K]."""
    own: Array
    """[M, K]. The contrast of the coefficients that is zero where the estimate is."""
    influence: Callable[[Sequence[int]], Array]
    """Gives each row's term [N, m] in the errors of some of the estimates."""
    beyond: bool = False
    """Whether that is more than the coefficients' influence, times `jacobian`."""
    classical: Callable[[], Array | float] | None = None
    """If so, what that adds to the classical covariance [M, M]."""
    averaged: Callable[[Sequence[int]], Array] | None = None
    """For averages over the rows, each one's departure [N, m] over the number of rows."""
    apart: float = 0.0
    """What rows outside the fit add to the square of those, over the square of the estimate."""
    unseen: Callable[[Sums, Sequence[int]], Array | float] | None = None
    """With the rows held fixed, what a clustered covariance [m, m] cannot show."""
    n_extra: int = 0
    """The parameters beside the fit's own that CR1's factor counts."""
    unconditional: bool = False
    """Whether conventional errors count those departures, as when the rows are a sample."""
    refusal: str = ""
    """Why only sandwiches apply, if the fit only lends its design."""
    notes: tuple[Note, ...] = ()


class DerivedAnalysis(Analysis):
    """Runs the estimators of `origin`, and carries them over to the `derived` estimates."""

    origin: Analysis
    sums: DerivedSums
    has_own_tests = True

    def __init__(self, origin: Analysis, derived: Derived) -> None:
        self.origin, self.derived, base = origin, derived, origin.sums
        known = base.fit.estimable(derived.jacobian) & np.isfinite(derived.params)
        self._jacobian = np.where(known[:, None], derived.jacobian, 0)
        fit = replace(
            base.fit,
            names=derived.names,
            params=np.where(known, derived.params, 0),
            basis=self._jacobian @ base.fit.basis,
            null=np.eye(len(known))[:, ~known],
        )
        self.sums = self._with_fit(fit)
        self.sampling, self.align, self._cache = origin.sampling, origin.align, {}
        self.notes = (*origin.notes, *derived.notes)
        if origin.bias:
            self.bias = replace(origin.bias, columns=self.involving(origin.bias.columns))

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        raise NotApplicableError("Only each of these estimates on its own has an advised test.")

    def involving(self, columns: Sequence[int]) -> tuple[int, ...]:
        """Return the estimates that are made from some `columns` of the fit."""
        return tuple(np.flatnonzero(self.derived.own[:, list(columns)].any(axis=1)).tolist())

    def _with_fit(self, fit: Regression) -> Any:
        return self._like(replace(self.origin.sums.as_rows.working, fit=fit))

    def _like(self, working: Working) -> DerivedSums:
        involve, influence = self.derived.own != 0, self.derived.influence
        return DerivedSums(self.origin.sums.as_rows, working, involve, influence)

    @cached_property
    def _influence(self) -> Array:
        derived, known = self.derived, np.flatnonzero(self.sums.fit.identified).tolist()
        values = np.zeros((self.sums.fit.n_rows, len(derived.names)), order="F")
        values[:, known] = derived.influence(known)
        if derived.unconditional and derived.averaged:
            values[:, known] += derived.averaged(known)
        return values

    @cached_property
    def _by_influence(self) -> RowSums:
        """Sums whose scores are the influence, as in the regression of 1 on it."""
        forward, back = whiten(self._influence.T @ self._influence)
        fit, x = replace(self.sums.fit, basis=back), (forward.T @ self._influence.T).T
        sums = self._like(Working(fit, x, np.ones(len(x))))
        sums.counts = replace(sums.counts, n_params=sums.counts.n_params + self.derived.n_extra)
        return sums

    def following(self, own: Inference) -> Estimate:
        """Return the covariance that matches `own`. A classical one may have a scale of its own."""
        if not own.estimator.classical:
            return self.estimate(own.cov_type, Checked(own.options))
        cov = self._jacobian @ own.estimate.cov @ self._jacobian.T
        entry = own.estimator
        return self._carried(own.estimate, cov + self._beyond(entry) + self._outside(entry))

    def _run(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        derived = self.derived
        if derived.refusal and needs.refits in entry.needs and not entry.classical:
            raise NotApplicableError(f"{entry.name} refits the model, but {derived.refusal}")
        own = self.origin.remembered(entry, given)
        cov = self._jacobian @ own.cov @ self._jacobian.T
        if own.covered:
            return self._design_based(entry, given, own)
        if own.fell_back:
            return self._carried(own, self.estimate("cluster").cov)
        outside = self._outside(entry)
        if derived.beyond or derived.unconditional or _was_repaired(own):
            if entry.partitions(self.sums, given):
                found = entry.run(self._by_influence, **given)
                carried = replace(self._carried(own, found.cov + outside), method=found.method)
                kept = [note for note in own.notes if note.warning is not CovarianceWarning]
                repairs = [note for note in found.notes if note.warning is CovarianceWarning]
                return replace(carried, notes=(*kept, *repairs))
            cov = cov + self._beyond(entry)
        return self._carried(own, cov + outside)

    def _outside(self, entry: Estimator) -> Array:
        """Return the covariance that the influence of the fit's rows cannot show to `entry`."""
        derived, fit = self.derived, self.sums.fit
        out = np.outer(fit.params, fit.params) * derived.apart * derived.unconditional
        by_cluster = entry.rests_on in (RestsOn.CLUSTERS, RestsOn.DESIGN)
        if by_cluster and derived.unseen and not derived.unconditional:
            known = np.flatnonzero(fit.identified).tolist()
            out[np.ix_(known, known)] += derived.unseen(self.origin.sums, known)
        return out

    def _beyond(self, entry: Estimator) -> Array | float:
        """Return what more than the coefficients add, for an estimator that is no sandwich."""
        derived, sums = self.derived, self.sums
        if entry.rests_on is RestsOn.ROWS:
            more = derived.classical() if derived.classical else 0
            if derived.unconditional and derived.averaged:
                more = more + self._departures_squared()
            return more
        if entry.rests_on is RestsOn.DISTANCE:
            return 0
        scores, own = sums.clusters.scores, self._by_influence
        return own.fit.sandwich(next(own.meats(own.counts))[2]) - sums.fit.sandwich(
            scores.T @ scores
        )

    def _departures_squared(self) -> Array:
        assert self.derived.averaged
        departures = self.derived.averaged(range(len(self.derived.names)))
        return departures.T @ departures

    def _design_based(self, entry: Estimator, given: dict[str, Any], own: Estimate) -> Estimate:
        """Run it on the origin's cells, with this influence in place of the coefficients'."""
        derived, columns = self.derived, list(self.sums.covered)
        sums = self.sums if entry.any_influence else self.sums.of_coefficients()
        found = entry.run(sums, **given)
        # One that refits sees only the coefficients. What it leaves out is counted unit by unit.
        block = found.cov[np.ix_(columns, columns)] + self.sums.cells.hc0 - sums.cells.hc0
        if derived.averaged:
            block = block + _of_sampling(*self._squares(columns), given["sampling"])
            outside = np.outer(*[self.sums.fit.params[columns]] * 2) * derived.apart
            block = block + (1 - given["sampling"].q) * outside
        carried = self._carried(own, graft(block, self.estimate("cluster").cov, columns))
        return replace(carried, df=found.df, covered=found.covered, method=found.method)

    def _squares(self, columns: list[int]) -> tuple[Array, Array, Array]:
        """Return the sums of squares [2T, 2T] of the influence and the departures.

        They are by unit; by unit, with each departure less its cluster's mean; and by cluster.
        """
        assert self.derived.averaged
        clusters, units = self.sums.clusters, self.sums.units_of_rows
        both = np.hstack([self.derived.influence(columns), self.derived.averaged(columns)])
        totals = group_sum(both, clusters.codes, clusters.size)
        means = totals / clusters.sizes[:, None] * np.repeat([0, 1], len(columns))
        a, b = (
            each if units is None else group_sum(each, units.codes, units.size)
            for each in (both, both - means[clusters.codes])
        )
        return a.T @ a, b.T @ b, totals.T @ totals

    def _carried(self, own: Estimate, cov: Array) -> Estimate:
        """Give `cov` the method, notes and degrees of freedom of the coefficients' `own`."""
        contrasts = np.where(self._jacobian.any(axis=1, keepdims=True), self._jacobian, 1)
        df, test_df = own.df, None
        if np.ndim(df):
            df = np.array([own.df_for(row[None])[0] for row in contrasts])
            test_df = partial(_df_through, own, contrasts)
        involved = self.derived.own != 0
        zero = own.is_zero(self.derived.own) & involved.any(axis=1)
        return replace(
            own,
            cov=(cov + cov.T) / 2,
            df=df,
            test_df=test_df,
            covered=(),
            on_one_unit=self.involving(own.on_one_unit),
            resting=self.involving(own.resting),
            zero=tuple(np.flatnonzero(zero).tolist()),
            floor=1e200,
            basis=np.diag(zero * 1.0) if zero.any() else None,
        )


def _was_repaired(estimate: Estimate) -> bool:
    """A repair keeps the coefficients' variances, but not those of their combinations."""
    return any(note.warning is CovarianceWarning for note in estimate.notes)


def _df_through(own: Estimate, contrasts: Array, matrix: Array) -> tuple[float, float]:
    return own.df_for(matrix @ contrasts)


def _of_sampling(by_unit: Array, centred: Array, by_cluster: Array, sampling: Sampling) -> Array:
    """Return what averaging over a sample of the units adds to a design-based variance.

    The departures are fixed, so they count only as far as clusters and units are sampled. Those
    within clusters are counted unless p is given, as the units' own effects always are.
    """

    def added(squares: Array) -> Array:
        size = len(squares) // 2
        return squares[:size, size:] + squares[size:, :size] + squares[size:, size:]

    within = (1 - sampling.p) * added(by_unit) if sampling.p_given else added(centred)
    return sampling.q * within + (1 - sampling.q) * added(by_cluster)
