"""The inference of a model with instruments, which is mostly that of its reduced form."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._advice.choose import Advice, Choice, reason
from ccvreg._advice.facts import Facts
from ccvreg._arrays.matrices import graft
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._assignment.clusters import at_level
from ccvreg._assignment.search import joined
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._estimators.trust import MANY_RESTRICTIONS, condition
from ccvreg._hypothesis.base import Hypothesis, Joint, Test
from ccvreg._hypothesis.redrawn import REDRAW
from ccvreg._hypothesis.wild import WILD
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Align, Analysis, Inference
from ccvreg._models.iv import anderson_rubin, judges, strength, subset
from ccvreg._models.iv.sums import Instrumented, InstrumentSums
from ccvreg._models.iv.wild import restricted_efficient
from ccvreg._notes import Note, listing
from ccvreg.exceptions import NotApplicableError


class InstrumentFacts(Facts):
    """Adds the first stages' strength, under the error that is advised for the `reduced` form."""

    def __init__(self, analysis: InstrumentAnalysis, matrix: Array, reduced: Advice) -> None:
        super().__init__(analysis, matrix)
        self.options = {**reduced.options, **({"df": reduced.df} if reduced.df else {})}
        self.found = strength.strengths(analysis, reduced.cov_type, self.options)
        self.count = len(analysis.instruments)
        self.measure = strength.describe(analysis, self.found, f" by {reduced.cov_type} errors")


@condition(
    "{measure}, too low for a t test",
    "IV: weak offers to 5 of 12 villages, skewed outcome",
    threshold=104.7,
)
def strong(facts: InstrumentFacts, least: float) -> bool:
    """The first stage's F is this, for one instrument (Lee et al., 2022).

    More instruments add information, and also bias.
    """
    count = facts.count - len(facts.found) + 1
    return all(f.conditional_effective_F >= least / count + 10 * (count - 1) for f in facts.found)


_OF_CONTROLS = replace(WILD, linearised=False)
"""The bootstrap of the second stage's scores, which needs no refit of the first."""


def instrumented(analysis: InstrumentAnalysis, matrix: Array, reduced: Advice) -> Advice:
    """Return the advice for the contrasts `matrix`, given that for the `reduced` form."""
    advice = replace(reduced, **_for_estimates(analysis, reduced))
    wild = tuple(choice for choice in reduced.tests if choice[0] == WILD)
    if not matrix[:, analysis.stages.endogenous].any():
        own = ((_OF_CONTROLS if entry == WILD else entry, each) for entry, each in reduced.tests)
        # The scores do not show the noise in GMM's weights, which the error allows for.
        kept = (REDRAW,) if analysis.for_weights() and advice.trusted else (_OF_CONTROLS, REDRAW)
        return replace(advice, tests=tuple(choice for choice in own if choice[0] in kept))
    facts, counts = InstrumentFacts(analysis, matrix, reduced), analysis.sums.cluster_counts
    by_covariance = {"cov_type": reduced.cov_type, "options": facts.options}
    robust: tuple[Choice, ...] = ()
    if anderson_rubin.covers(analysis, matrix):
        choices = [{"by": entry, **chosen} for entry, chosen in reduced.tests]
        redrawn = any(entry is REDRAW for entry, _ in reduced.tests)
        choices += [by_covariance] * reduced.trusted
        if (
            facts.count >= MANY_RESTRICTIONS and len(counts) < 2 and not redrawn
        ):  # No choice is the jackknife.
            choices = [*choices, {}] if counts else [{}]
        robust = tuple((anderson_rubin.TEST, each) for each in choices)
    if facts.meets(strong):
        # With spare instruments, Anderson-Rubin loses power, and rejects if their effects differ.
        tests = (*wild, *robust) if facts.count > len(facts.found) else (*robust, *wild)
        reasons = (*advice.reasons, reason("strength", "{measure}", facts))
        return replace(advice, reasons=reasons, tests=tests if reduced.tests else ())
    if reduced.trusted and not robust and subset.covers(analysis, matrix, reduced.cov_type):
        robust = ((subset.TEST, by_covariance),)
    clause = strong.clause
    if len(facts.found) > 1 and not robust:
        clause += ". anderson_rubin_test() tests the endogenous coefficients together"
    reasons = (*advice.reasons, reason(strong.name, clause, facts))
    return replace(advice, reasons=reasons, tests=robust, trusted=False)


def _for_estimates(analysis: InstrumentAnalysis, reduced: Advice) -> dict[str, Any]:
    """Return the covariance that is nearest to the reduced form's, and applies to the estimator."""
    sums, choices = analysis.sums, [(reduced.cov_type, reduced.options)]
    if sums.stages.weighs_moments and not reduced.options:
        choices = [*filter(None, [analysis.for_weights()]), *choices, ("CR3", {})]
    for name, options in choices:
        with suppress(NotApplicableError):
            analysis.estimate(name, options)
            return {"cov_type": name, "options": options}
    return {"cov_type": "cluster" if sums.cluster_counts else "robust"}


_FOR_WEIGHTS = 50
"""With fewer clusters or rows than this per instrument, GMM's sandwich is noticeably too small."""


class InstrumentAnalysis(Analysis):
    """Much of it is least squares of some combination of y and D on the instruments."""

    sums: Instrumented
    assigned, has_own_tests = "the instrument", True

    def __init__(
        self, sums: Instrumented, sampling: Sampling, notes: tuple[Note, ...], align: Align | None
    ) -> None:
        super().__init__(sums, sampling, notes, align)
        self.stages = sums.stages
        self.slopes = sums.fit.params[self.stages.endogenous]
        self.instruments = np.eye(len(sums.origin.fit.names))[self.stages.given.excluded]
        """[L, K]. Picks them from the reduced form's coefficients."""
        self._firsts: dict[int, Analysis] = {}

    def reduced(self, combination: Array) -> Analysis:
        """Return the regression of (y, D) @ `combination` on the controls and the instruments."""
        reduced = Analysis(self.sums.reduced_form(combination), self.sampling, (), self.align)
        reduced.assigned = self.assigned
        return reduced

    def first(self, number: int) -> Analysis:
        """Return the first stage of one endogenous regressor."""
        if number not in self._firsts:
            self._firsts[number] = self.reduced(np.eye(1 + len(self.slopes))[1 + number])
        return self._firsts[number]

    @cached_property
    def at_estimate(self) -> Analysis:
        """The reduced form of y - D b, at the estimate. Its design is the one to go by."""
        return self.reduced(np.append(1, -self.slopes))

    def _run(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        """A design-based variance is that of the instruments' effects, over the first stage."""
        if not entry.design_based:
            return super()._run(entry, given)
        stages, origin, columns = self.stages, self.sums.origin, self.stages.endogenous
        if self.sums.stages.weighs_moments:
            raise NotApplicableError(
                f"{entry.name} takes the instruments' weights to be fixed, but GMM estimates them "
                "from the clusters. Use method='2sls'."
            )
        own = self.at_estimate.remembered(entry, given)
        if others := sorted(set(stages.given.excluded) - set(origin.covered)):
            raise NotApplicableError(
                f"{entry.name} needs every instrument to be made from the one that was assigned, "
                f"and {listing(origin.fit.names[j] for j in others)} is not. Use "
                "cov_type='cluster'."
            )
        usual = self.estimate("cluster" if origin.cluster_counts else "robust")
        if own.fell_back:
            return replace(own, cov=usual.cov, df=usual.df, **_support(usual))
        loadings = self.sums.fit.basis[columns] @ stages.two_stage.fit.basis[columns].T
        through = loadings @ stages.effects[:, 1:].T @ stages.unit @ self.instruments
        df = np.full(len(usual.cov), float(usual.df))
        df[columns] = [own.df_for(row[None])[0] for row in through]
        return replace(
            own,
            cov=graft(through @ own.cov @ through.T, usual.cov, columns),
            df=df if np.ndim(own.df) else own.df,
            covered=tuple(columns) if own.covered else (),
            method=f"{own.method} It is the reduced form's, over the first stage.",
            **_support(usual),
        )

    def for_weights(self) -> tuple[str, dict[str, Any]] | None:
        """Return a covariance that counts the noise in GMM's weights, if that is noticeable."""
        sums = self.sums
        units = min(sums.cluster_counts.values(), default=sums.fit.n_rows)
        if not sums.stages.weighs_moments or units >= _FOR_WEIGHTS * len(self.instruments):
            return None
        return ("CR3", {}) if sums.cluster_counts else ("robust", {"windmeijer": True})

    def assignment(self, matrix: Array, quick: bool = False) -> Assignment:
        """Go by the instruments. A control's estimate rests on them too."""
        main = self.kept((judges, quick), lambda: self._of_instruments(quick))
        if matrix[:, self.stages.endogenous].any():
            return main
        own = super().assignment(matrix, quick)
        if self.stages.weighs_moments or (main.move and main.move.judges):  # One level serves all.
            return (
                replace(own, move=main.move, otherwise=None)
                if own.redraw
                else replace(main, redraw=None, otherwise=None)
            )
        return joined([own, main]) if main.move and not own.redraw else own

    def _of_instruments(self, quick: bool) -> Assignment:
        found = super().assignment(np.eye(len(self.sums.fit.names))[self.stages.endogenous], quick)
        names, level = (
            [self.sums.origin.fit.names[j] for j in self.stages.given.excluded],
            found.move,
        )
        if level and level.period in names:
            level = replace(level, period=None)  # Another instrument is no period.
        if isinstance(sums := self.sums, InstrumentSums):  # Judges show only in the rows.
            named = sums.design.assignment and sums.units is None
            if self.sampling.q == 1 and not (found.redraw or named):
                level = judges.examined(sums, level)
        if self.stages.weighs_moments:
            found = replace(found, otherwise=None)
        return found if level is found.move else at_level(level) if level else ROWS

    def treatment_for(self, matrix: Array) -> str | None:
        return super().treatment_for(matrix) if matrix[:, self.stages.endogenous].any() else None

    def subject(self, term: str) -> str:
        return self.assigned

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        if self.sums.fits_exactly:
            return super().advise(matrix)
        reduced = self.at_estimate.advise(self.sums.as_assigned(matrix), assignment, quick)
        return instrumented(self, matrix, reduced)

    def may_be_design_based(self) -> bool:
        with suppress(NotApplicableError):
            sums = self.sums
            return bool(sums.origin.dose or sums.treatment) and not self.stages.weighs_moments
        return False

    def citation(self) -> tuple[str, str]:
        own = listing((self.sums.origin.fit.names[j] for j in self.stages.given.excluded), 4)
        return f"We estimate by {self.sums.family.name}, instrumenting with {own}.", ""

    def statistics(self, inference: Inference) -> dict[str, str]:
        return strength.for_table(strength.first_stage(inference), len(self.instruments))

    def as_drawn(self, hypothesis: Hypothesis) -> tuple[Analysis, Hypothesis]:
        """With one instrument that is the reduced form, however weak it is."""
        if len(self.instruments) > 1 or not anderson_rubin.covers(self, hypothesis.matrix):
            if not self.advise(hypothesis.matrix).trusted:
                raise NotApplicableError("the instruments are several, and too weak for a t test")
            return self, hypothesis
        slope = hypothesis.value / hypothesis.contrast[self.stages.endogenous[0]]
        reduced = self.reduced(np.array([1, -slope]))
        return reduced, hypotheses.one(self.instruments, reduced.sums.fit)

    def cautions(self, inference: Inference) -> list[Note]:
        return strength.weakness(self, inference)

    def test(
        self,
        entry: Test,
        hypothesis: Hypothesis | Joint,
        given: Mapping[str, Any],
        any_source: bool = False,
    ) -> Any:
        """Run the wild bootstrap as WRE, and other tests by draws as Anderson-Rubin tests."""
        if entry in (anderson_rubin.TEST, subset.TEST):
            return self.labelled(entry.compute(self, hypothesis, **given), entry)
        if entry == WILD:
            return super().test(replace(WILD, compute=restricted_efficient), hypothesis, given)
        of_control = entry is REDRAW and not hypothesis.matrix[:, self.stages.endogenous].any()
        if entry.linearised and not of_control:
            return self.labelled(
                anderson_rubin.run(self, hypothesis, by=entry, **given), anderson_rubin.TEST
            )
        return super().test(entry, hypothesis, given, any_source)


def _support(usual: Estimate) -> dict[str, Any]:
    return {
        name: getattr(usual, name) for name in ("zero", "on_one_unit", "floor", "basis", "test_df")
    }
