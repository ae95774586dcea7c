"""The inference of an event study: one covariance that is right for every effect, and its tests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccvreg._advice.choose import Advice, reason, trusted_tests
from ccvreg._advice.facts import Facts
from ccvreg._arrays.kernels import is_constant_within, representatives
from ccvreg._assignment.base import ROWS, Assignment, Regressor
from ccvreg._assignment.clusters import as_given, nested
from ccvreg._common.types import Array
from ccvreg._estimators.cluster import CLUSTER
from ccvreg._estimators.design_based.trust import POLICY_PANEL, no_policy
from ccvreg._estimators.trust import condition
from ccvreg._hypothesis.base import Hypothesis, Joint, Test
from ccvreg._hypothesis.randomization import RANDOMIZATION, SMALL, are_small, treated_not_small
from ccvreg._hypothesis.reassignment import Scheme, strata_of
from ccvreg._hypothesis.wild import WILD, advised_options
from ccvreg._inference.analysis import Analysis
from ccvreg._models.events.pooled import POOLED, CohortClusters, cohort_clusters
from ccvreg._models.events.solver import cohorts_of
from ccvreg._models.events.sup_t import SUP_T
from ccvreg._notes import Note
from ccvreg._sums.family import Working
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import NotApplicableError


class EventFacts(Facts):
    """Those of an event study, whose `analysis` knows how the cohorts fill the clusters."""

    analysis: AnyEventAnalysis


@condition("some effects rest on cohorts of one or two clusters", "States: five cohorts of two")
def no_small_cohort(facts: EventFacts) -> bool:
    """No cohort has only one cluster or two."""
    return not facts.analysis.cohort_clusters.rare.any() and facts.meets(no_lone_cohort)


@condition(no_small_cohort.clause, "States: six cohorts of one, before treatment")
def no_lone_cohort(facts: EventFacts) -> bool:
    """No cluster is alone in its cohort."""
    return not facts.analysis.cohort_clusters.lone.any()


@condition("few clusters carry some of the effects", "Simulated: 20 units, three cohorts of four")
def every_effect_carried(facts: EventFacts) -> bool:
    """CR1 must be trusted for the mean effect, and for the one that the fewest clusters have."""
    analysis, known = facts.analysis, facts.sums.fit.identified
    found, events = analysis.cohort_clusters, facts.sums.solution.events
    sizes = np.bincount(events.effect[found.cohort][found.weight > 0] + 1)[1:]
    thinnest = 1 + int(np.where(known[1 : 1 + len(sizes)], sizes, np.inf).argmin())
    units = np.eye(len(known))[[0, thinnest], None]
    return all(Facts(analysis, unit).meets(*CLUSTER.trusted.when) for unit in units)


@condition(
    "the dates cannot be reassigned, or only slowly",
    "Cohorts that cut across clusters",
    threshold=5e7,
)
def quick_to_reassign(facts: EventFacts, most: float) -> bool:
    """Each cluster has one date, and a reassignment takes under so many operations."""
    assert isinstance(facts.analysis, EventAnalysis)
    scheme, size = facts.analysis.scheme, facts.sums.rows.x.shape[1]
    size += facts.sums.solution.events.time.size
    return scheme is not None and len(scheme.given) * len(scheme.table) * size**2 < most


@condition(
    treated_not_small.clause,
    "Three cohorts of three states of 3 counties, the others of 12, before treatment",
    threshold=SMALL,
)
def cohorts_not_small(facts: EventFacts, least: float) -> bool:
    """The same as `treated_not_small`, for the treated cohorts."""
    found = facts.analysis.cohort_clusters
    treated = found.cohort < len(facts.sums.solution.events.column) - 1
    measures = map(found.per_period, (found.weight, found.size))
    return not any(are_small(each, treated, least) for each in measures)


@condition("", "States: five cohorts of two, before treatment")
def no_pair(facts: EventFacts) -> bool:
    """No cluster shares its cohort's mean with at most one other."""
    return not facts.analysis.cohort_clusters.rare.any()


@condition("", "States: five cohorts of two")
def pooled_serves(facts: EventFacts) -> bool:
    """CR1 is not trusted, and each of several restrictions has a pooled error."""
    if facts.meets(*FOR_CR1) or len(facts.matrix) == 1:
        return False
    return not facts.estimate(POOLED.name).is_zero(facts.matrix).any()


FOR_CR1 = (no_small_cohort, every_effect_carried)

TESTS = (
    SUP_T.where(~no_pair, pooled_serves),
    RANDOMIZATION.where(
        quick_to_reassign, cohorts_not_small, options=RANDOMIZATION.trusted.options
    ),
    WILD.where(no_lone_cohort, options=advised_options),
    SUP_T.where(pooled_serves),
)
"""CR0 misses a lone cluster's noise and part of a pair's. The wild bootstrap then rejects too
often, and reassigning keeps its level but has next to no power."""


def with_cohorts(facts: EventFacts, advice: Advice) -> Advice:
    """Adapt the `advice` for least squares on these clusters."""
    of_effects, own_will_do = facts.analysis.involves_effects(facts.matrix), not advice.tests
    if of_effects and not own_will_do:
        advice = replace(advice, tests=trusted_tests(facts, TESTS))
    if (failed := facts.analysis.kept((with_cohorts,), lambda: facts.failed(FOR_CR1))) is None:
        return advice
    few = reason(failed.name, failed.clause, facts)
    try:
        facts.estimate(POOLED.name)
    except NotApplicableError as error:
        doubt = Note.of("no-pooled-errors", why=str(error))
        own = {"reasons": (*advice.reasons, few), "warnings": (doubt,), "trusted": own_will_do}
        return replace(advice, cov_type="cluster", **own)  # type: ignore[arg-type]
    more = "The usual cluster error is too small with so few, and misses a lone cluster's noise."
    advice = replace(advice, cov_type=POOLED.name, remarks=(more,))
    if of_effects and len(facts.matrix) == 1:
        return replace(advice, reasons=(few,), tests=(), trusted=True)
    return advice


def adopters(treatment: Regressor) -> Assignment:
    """Return the level at which the dates of adoption were set."""
    design, found = treatment.sums.design, as_given(treatment) or nested(treatment)
    if len(design.groups) > 1:
        return Assignment("two-way", " and ".join(design.cluster_counts), given=True)
    unused = (Note.of("only-units"),) * bool(design.places or design.shocks)
    return replace(found, by_rule=False, otherwise=None, notes=(*found.notes, *unused))


class AnyEventAnalysis(Analysis):
    """What the inference of all event studies shares."""

    sums: RowSums
    cites: tuple[str, str]
    """The method's words in a paper, and its reference. The model sets them."""
    premise = Note(POLICY_PANEL, kind=no_policy.name)
    has_own_tests = True

    def involves_effects(self, matrix: Array) -> bool:
        return bool(matrix[:, : 1 + len(self.sums.solution.events.times)].any())

    def assignment(self, matrix: Array, quick: bool = False) -> Assignment:
        """Go by the units that adopted the treatment, whichever coefficient is tested."""
        if self.sums.fits_exactly:
            return ROWS
        sums = self.sums.as_designed.as_rows
        treatment = Regressor(sums, np.eye(1, len(sums.fit.names))[0])
        return self.kept((adopters,), lambda: adopters(treatment))

    def subject(self, term: str) -> str:
        return "the treatment" if term == "att" or term.startswith("event[") else term

    def citation(self) -> tuple[str, str]:
        return f"We estimate the effects by {self.cites[0]}.", self.cites[1]

    @property
    def hides_noise(self) -> bool:
        if len(self.sums.cluster_counts) != 1:
            return False
        return bool(self.cohort_clusters.rare.any() or self.cohort_clusters.lone.any())

    @cached_property
    def cohort_clusters(self) -> CohortClusters:
        return cohort_clusters(self.sums)

    def test(
        self,
        entry: Test,
        hypothesis: Hypothesis | Joint,
        given: Mapping[str, Any],
        any_source: bool = False,
    ) -> Any:
        if entry.name == SUP_T.name:
            entry = replace(
                entry, compute=partial(entry.compute, estimate=self.estimate(POOLED.name))
            )
        return super().test(entry, hypothesis, given, any_source)


class EventAnalysis(AnyEventAnalysis):
    """That of the whole regression, of cohorts' effects. Tests that reassign are run on it."""

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        advice = super().advise(matrix, assignment, self.involves_effects(matrix))
        usual = len(self.sums.cluster_counts) == 1 and not self.sums.fits_exactly
        if not usual or self.estimator(advice.cov_type).takes_sampling:
            return super().advise(matrix, assignment, quick)
        return with_cohorts(EventFacts(self, matrix), advice)

    def side_by_side(self) -> list[str]:
        one_way = len(self.sums.cluster_counts) < 2
        return ["robust", "cluster", POOLED.name] if one_way else super().side_by_side()

    @cached_property
    def _whole(self) -> Analysis:
        sums, cohorts, rows = self.sums, cohorts_of(self.sums), self.sums.rows
        exog = cohorts.events.regressors(rows.exog[:, 1 + len(cohorts.events.times) :])
        working = Working(cohorts.whole, rows.x, rows.resid, rows.weights)
        design = replace(sums.design, treatment=())
        return Analysis(RowSums(sums.family, working, exog, design), self.sampling, (), self.align)

    @cached_property
    def scheme(self) -> Scheme | None:
        """The dates of adoption as dealt among the clusters, if each cluster has one."""
        events, clusters, strata = (
            cohorts_of(self.sums).events,
            self.sums.clusters,
            self.sums.strata,
        )
        if not is_constant_within(events.cohort, clusters.codes, clusters.size):
            return None
        first = representatives(clusters.codes, clusters.size)
        what = f"dates of adoption among the clusters of {clusters.name}"
        what += f", within {strata.name}" if strata else ""
        blocks = strata_of(strata, clusters.codes, clusters.size)
        columns = np.arange(events.n_columns)
        table = 1.0 * (events.column[..., None] == columns)
        where = clusters.codes, events.time.codes, events.cohort[first], blocks
        return Scheme(what, columns.tolist(), table, None, *where, True)

    def test(
        self,
        entry: Test,
        hypothesis: Hypothesis | Joint,
        given: Mapping[str, Any],
        any_source: bool = False,
    ) -> Any:
        if not entry.on_rows:
            return super().test(entry, hypothesis, given, any_source)
        whole, hypothesis = self.as_reassigned(entry, hypothesis)
        return whole.test(entry, hypothesis, given)

    def as_reassigned(self, entry: Test, hypothesis: Any) -> tuple[Analysis, Any]:
        """Return the whole regression, ready to be reassigned, and the hypothesis in its terms."""
        whole, matrix = self._whole, hypothesis.matrix @ cohorts_of(self.sums).shares
        if self.involves_effects(hypothesis.matrix):
            if self.scheme is None or matrix[:, len(self.scheme.columns) :].any():
                raise NotApplicableError(
                    "This test reassigns the dates of adoption, so each cluster must have one, and "
                    "the hypothesis must be about the effects alone. Use wild_bootstrap_test()."
                )
            if entry.one_cohort and len(self.scheme.table) > 2:
                raise NotApplicableError(
                    f"{entry.name} takes every other cluster for a control, so it needs a single "
                    "cohort. Use cov_type='auto', which pools the noise in the same way."
                )
            involved = tuple(np.flatnonzero(matrix.any(axis=0)).tolist())
            whole.sums.as_rows.schemes[involved] = self.scheme
        if isinstance(hypothesis, Joint):
            return whole, replace(hypothesis, matrix=matrix)
        return whole, replace(hypothesis, contrast=matrix[0])
