"""The inference of an event study that knows each unit's influence, and no row's regressors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._advice.choose import Advice, choose
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._common.types import Array
from ccvreg._estimators import support, trust
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._estimators.cluster import CLUSTER, CR0, CR1
from ccvreg._estimators.leverage.cr3 import CR3
from ccvreg._estimators.wild_bootstrap import WILD_BOOTSTRAP
from ccvreg._hypothesis.base import Hypothesis, Joint, Test
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._models.events.analysis import FOR_CR1, AnyEventAnalysis, EventFacts, with_cohorts
from ccvreg._models.events.pooled import POOLED
from ccvreg._models.events.sup_t import SUP_T
from ccvreg._models.events.units import UnitSums, jackknife
from ccvreg._notes import Note
from ccvreg.exceptions import NotApplicableError

_SANDWICHES = (CLUSTER.name, CR0.name, CR1.name, WILD_BOOTSTRAP.name)

_SECONDS = 2e10
"""The rows times columns squared of a whole regression that takes a second or two."""

_ERRORS = (
    CLUSTER.where(~trust.has_residual, last_resort=(trust.has_residual,)),
    CLUSTER.where(*FOR_CR1),
    CLUSTER.where(last_resort=FOR_CR1),
)
"""`with_cohorts` puts the pooled error in place of the last."""


class UnitAnalysis(AnyEventAnalysis):
    """Whatever needs the rows' regressors goes to the whole `regression`, if the method has one."""

    sums: UnitSums
    regression: Callable[[], Analysis] | None = None

    @cached_property
    def _whole(self) -> Analysis | None:
        return self.regression() if self.regression else None

    def with_regressors(self, what: str) -> Analysis:
        if self._whole is None:
            reason = self.sums.solution.refusals["regressors"]
            raise NotApplicableError(reason.format(method=what, family=self.sums.family.name))
        return self._whole

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        """One error serves all the effects. Where an F test would fail, the largest t is tested."""
        facts, att = EventFacts(self, matrix, assignment), np.eye(1, matrix.shape[1])
        if self.sums.fits_exactly:
            return choose(facts, _ERRORS)
        own = EventFacts(self, att, assignment)
        advice = self.kept((choose, assignment), lambda: with_cohorts(own, choose(own, _ERRORS)))
        if len(matrix) == 1 and (
            self.involves_effects(matrix) or facts.meets(*CLUSTER.trusted.when)
        ):
            return advice
        if len(matrix) == 1:
            return replace(advice, cov_type=POOLED.name) if advice.trusted else advice
        enough = trust.few_restrictions, trust.keeps_level
        if advice.cov_type == CLUSTER.name and advice.trusted and facts.meets(*enough):
            return advice
        return replace(advice, tests=((SUP_T, {}),), trusted=False)

    def side_by_side(self) -> list[str]:
        work = self.sums.fit.n_rows * self.sums.panel.events.n_columns**2
        return ["robust"] * bool(self.regression and work < _SECONDS) + [CLUSTER.name, POOLED.name]

    def start(self, cov_type: str, given: Mapping[str, Any], use_t: bool | None) -> Inference:
        if registry.is_auto(cov_type) and not given and use_t is not False:
            return self.infer(CLUSTER.name, {}, None)
        return super().start(cov_type, given, use_t)

    def _run(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        if entry.name in (*_SANDWICHES, POOLED.name):
            found = support.checked(self.sums, entry.run(self.sums, **given), [])
            return found if entry.name == POOLED.name else self._with_doubts(found)
        if entry.name == CR3.name and not self.regression:
            return support.checked(self.sums, jackknife(self.sums), [])
        return self.with_regressors(f"cov_type={entry.name!r}").remembered(entry, given)

    def _with_doubts(self, estimate: Estimate) -> Estimate:
        """Name the effects of which a sandwich misses most of the variance."""
        if not self.hides_noise:
            return estimate
        each = self.sums.each
        missed = each.shown.sum(axis=0) < (1 - support.MOST) * each.variance.sum(axis=0)
        columns = tuple(sorted({*np.flatnonzero(missed).tolist(), *estimate.zero}))
        terms = [self.sums.fit.names[j] for j in columns if j not in estimate.zero]
        on = f"cohorts of one or two clusters of {self.sums.clusters.name}"
        notes = [Note.of("rests-on-one", terms, on=on, advised=True)] * bool(terms)
        return replace(estimate.noting(*notes), on_one_unit=columns, resting=columns)

    def test(
        self,
        entry: Test,
        hypothesis: Hypothesis | Joint,
        given: Mapping[str, Any],
        any_source: bool = False,
    ) -> Any:
        if entry.name == SUP_T.name:
            return super().test(entry, hypothesis, given, any_source)
        what = f"{entry.call}()" if entry.call else f"The {entry.name} test"
        return self.with_regressors(what).test(entry, hypothesis, given, any_source)
