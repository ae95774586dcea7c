"""What the conditions of the advice go by. Each fact is measured when first read, and once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ccvreg._arrays.kernels import compact
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._common.types import Array
from ccvreg._design.treatment import high_rows
from ccvreg._estimators import trust
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.design_based.trust import TRUSTED, UNCOVERED
from ccvreg._estimators.leverage.within import Within
from ccvreg._estimators.noise_by_size import cell_sizes
from ccvreg._estimators.precision import (
    Precision,
    default_rate,
    describe_precision,
    precision,
    residual_totals,
)
from ccvreg._estimators.trust import Condition
from ccvreg._hypothesis.reassignment import Scheme, find_scheme
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg.exceptions import InputError, NotApplicableError

if TYPE_CHECKING:
    from ccvreg._inference.analysis import Analysis

LEVEL, SETTLED = "level", "settled"
"""The kinds of the reasons that say how a term was assigned, and that only clusters will do."""

_MAX_ROWS = 200_000
"""Beyond this, no arm is looked at for skew."""


class Facts:
    """About the contrasts `matrix` [q, K] of an `analysis`, at its clusters.

    The clusters suit their `assignment` already. If `quick`, nothing costly
    is tried: an estimator is taken to run if its needs are met, and no test is picked.
    """

    def __init__(
        self, analysis: Analysis, matrix: Array, assignment: Assignment = ROWS, quick: bool = False
    ) -> None:
        self.analysis, self.matrix = analysis, matrix
        self.sums: Sums = analysis.sums
        self.assignment: Assignment = assignment
        self.quick = quick
        self.q = analysis.sampling.q
        self.estimate: Callable[..., Estimate] = analysis.estimate
        self.refusals: dict[Condition, str] = {}
        """Why a condition could not be checked. It then counts as failed."""
        self._met: dict[Condition, bool] = {}

    def failed(self, conditions: Iterable[Condition]) -> Condition | None:
        """Return the first of the `conditions` that does not hold."""
        for each in conditions:
            if each not in self._met:
                try:
                    self._met[each] = each.holds(self)
                except NotApplicableError as error:
                    self._met[each], self.refusals[each] = False, str(error)
            if not self._met[each]:
                return each
        return None

    def meets(self, *conditions: Condition) -> bool:
        return self.failed(conditions) is None

    def runs(self, name: str) -> bool:
        """Try an estimator, and raise if it does not apply."""
        entry = self.analysis.estimator(name)
        entry.check(self.sums) if self.quick and not entry.design_based else self.estimate(name)
        return True

    @property
    def objection(self) -> Condition | None:
        """What first rules out design-based errors."""
        return self.failed(TRUSTED.when)

    @cached_property
    def premise(self) -> Note | None:
        """A reason against design-based errors that is settled already."""
        found, analysis = self.assignment, self.analysis
        own = found.move or found.redraw or found.by_rule
        if found.clause and (own or not (analysis.premise or self._about_treatment)):
            involved = np.flatnonzero(self.matrix.any(axis=0))
            term = analysis.sums.fit.names[involved[0]] if len(involved) == 1 else analysis.assigned
            seen = not (found.given or found.by_rule or (found.move and found.move.judges))
            if (subject := analysis.subject(term)) == term != analysis.assigned and not seen:
                subject = f"the regressor {term}"  # Its name must not open a sentence.
            return Note.of(LEVEL, clause=found.describe(subject), found=seen)
        if found.settled:
            return analysis.premise or Note(UNCOVERED, kind=SETTLED)
        return analysis.premise

    @property
    def _about_treatment(self) -> bool:
        with suppress(NotApplicableError):
            return bool(self.matrix[:, list(self.sums.covered)].any())
        return False

    @cached_property
    def is_control(self) -> bool:
        """Whether some other regressor may be a treatment, and none of the tested ones is."""
        if self.assignment.move or self.analysis.premise or self._about_treatment:
            return False
        with suppress(NotApplicableError):
            return bool(self.sums.covered)
        binary = self.sums.binary_terms
        return bool(binary) and not any(
            self.matrix[:, list(each)].any() for each in binary.values()
        )

    @property
    def involves_own_effect(self) -> bool:
        sums = self.sums
        return bool(sums.some_clusters.has_dummies and Within(sums).incidental(self.matrix).any())

    @cached_property
    def precision(self) -> Precision:
        return self.analysis.once(precision, self.matrix)

    @property
    def df(self) -> float:
        """Those of the cluster variance. One cluster cannot show its own noise, and so has none."""
        return self.precision.df if max(self.precision.alone) < 0 else 0

    @property
    def spare_df(self) -> float:
        """Those, less three for each restriction after the first."""
        return self.df - 3 * (len(self.matrix) - 1)

    @cached_property
    def rejection_rate(self) -> float:
        """How often a 5% t or F test by CR1 would reject a true hypothesis."""
        return default_rate(self.sums, self.precision, True)

    @cached_property
    def skew_of_clusters(self) -> float:
        """The estimate's skewness, if it compares the clusters' means."""
        if len(self.matrix) > 1 or (totals := residual_totals(self.sums)) is None:
            return 0
        clusters, loading = self.sums.some_clusters, self.matrix[0] @ self.sums.fit.basis
        loadings = clusters.x_total @ loading
        between = loadings**2 @ (clusters.times / clusters.weight_sum) > 0.5 * loading @ loading
        return _skewness(totals / clusters.weight_sum, loadings, clusters.times) if between else 0

    @cached_property
    def rare_arm(self) -> int | None:
        """The rows in the smaller arm, if the hypothesis is about one 0/1 regressor."""
        sums = self.sums
        if not sums.has_rows or np.count_nonzero(self.matrix) != 1 or sums.fit.n_rows > _MAX_ROWS:
            return None
        high = high_rows(sums.rows.exog[:, np.abs(self.matrix).argmax()])
        return None if high is None else int(min(high.sum(), (~high).sum()))

    @property
    def skew_of_rows(self) -> float:
        """The skewness of that regressor's estimate, if rows are independent."""
        if self.rare_arm is None:
            return 0
        sums, rows = self.sums, self.sums.rows
        weights = 1 if rows.weights is None else rows.weights
        # Where weights are precisions, it is Pearson's residuals that are drawn alike.
        root = np.sqrt(weights) if sums.family.iterated else 1
        loadings = rows.x @ (self.matrix[0] @ sums.fit.basis) * weights
        return _skewness(rows.resid * root, loadings / root, np.ones(len(loadings)))

    @property
    def is_policy(self) -> bool:
        """Whether clusters adopt the treatment for good, or only a few ever switch.

        The guards ask for more evidence, which a short panel with few adopters cannot give.
        """
        if (paths := self._scheme(list(self.sums.main_columns), self.sums.subsample)) is None:
            return False
        steps = np.diff(paths.table[..., 0], axis=1)
        few = np.count_nonzero(steps[paths.given].any(axis=1)) <= trust.FEW_TREATED
        return bool(few or steps.min() >= 0 or steps.max() <= 0)

    def _scheme(self, columns: list[int], rows: Any = None) -> Scheme | None:
        def find() -> Scheme | None:
            with suppress(InputError):
                return find_scheme(rows or self.sums.as_rows, columns, only_clusters=True)
            return None

        return self.analysis.kept((find_scheme, rows is None, *columns), find)

    @cached_property
    def scheme(self) -> Scheme | None:
        """How the tested regressors were dealt to whole clusters, if they were."""
        return self._scheme(np.flatnonzero(self.matrix.any(axis=0)).tolist())

    @property
    def assigned_clusters(self) -> Scheme:
        assert self.scheme is not None
        return self.scheme

    @cached_property
    def treated(self) -> Array:
        """[G]. The clusters that do not have the commonest value or path of those regressors."""
        scheme = self.assigned_clusters
        tested = scheme.table[..., self.matrix[:, scheme.columns].any(axis=0)]
        kinds = np.unique(tested.reshape(len(tested), -1), axis=0, return_inverse=True)[1].ravel()
        return np.asarray(kinds[scheme.given] != np.bincount(kinds[scheme.given]).argmax())

    @cached_property
    def sizes(self) -> list[Array]:
        """The clusters' weights [G], and with weights their sizes as those bear on their noise."""
        sums, scheme, treated = self.sums, self.assigned_clusters, self.treated
        if sums.as_rows.rows.weights is None:
            return [sums.clusters.weight_sum]
        n_periods = scheme.table.shape[1]
        cell, used = compact(scheme.unit * n_periods + scheme.period, len(treated) * n_periods)
        owner = used // n_periods
        sizes = np.bincount(owner, cell_sizes(sums.as_rows, cell, treated[owner]))
        return [sums.clusters.weight_sum, sizes]

    # The rest are fields of the conditions' clauses.

    @property
    def assigned(self) -> str:
        return self.analysis.assigned

    @property
    def carriers(self) -> str:
        return (
            describe_precision(self.sums, self.precision)
            if self.sums.cluster_counts
            else "one row or two"
        )

    @property
    def units(self) -> str:
        return "clusters" if self.sums.cluster_counts else "rows"

    @property
    def bias(self) -> str:
        return self.analysis.bias.because if self.analysis.bias else ""

    @property
    def fell_back_because(self) -> str:
        return self.estimate("CCV-BC").fell_back_because


def _skewness(resid: Array, loadings: Array, times: Array) -> float:
    """Return the size of that of Σ loading · error, if errors are drawn like `resid`."""
    shape = [times @ v**3 / max(times @ v**2, 1e-200) ** 1.5 for v in (resid, loadings)]
    return float(abs(shape[0] * shape[1]) * times.sum() ** 0.5)
