"""The advice for a model with instruments: that for its reduced form, unless they are strong."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from ccvreg._common.types import Array
from ccvreg._hypothesis.jackknife import MANY
from ccvreg._hypothesis.wild import WILD
from ccvreg._inference.instruments import anderson_rubin, strength
from ccvreg._inference.instruments.analysis import InstrumentAnalysis
from ccvreg.exceptions import NotApplicableError

_FOR_WEIGHTS = 20
"""With fewer clusters than this per instrument, GMM's error misses the noise in its weights."""


def instrumented(analysis: InstrumentAnalysis, matrix: Array, reduced: Any) -> Any:
    """Return the `Advice` for the contrasts `matrix`, given that for the `reduced` form."""
    because = reduced.because.replace("the treatment", "the instrument")
    advice = replace(reduced, because=because, cov_type=_for_estimates(analysis, reduced))
    wild = tuple(choice for choice in reduced.tests if choice[0] is WILD)
    if not matrix[:, analysis.stages.endogenous].any():
        return replace(advice, tests=wild)

    options = {**reduced.options, **({"df": reduced.df} if reduced.df else {})}
    count = len(analysis.instruments)
    found = strength.strengths(analysis, reduced.cov_type, options)
    strong = all(each.least >= strength.enough(count - len(found) + 1) for each in found)
    measure = strength.describe(analysis, found, f" by {reduced.cov_type} errors")
    robust: tuple[Any, ...] = ()
    if anderson_rubin.covers(analysis, matrix):
        choices = [{"by": entry, **chosen} for entry, chosen in reduced.tests]
        choices += [{"cov_type": reduced.cov_type, "options": options}] * reduced.trusted
        if count >= MANY and len(analysis.sums.cluster_counts) < 2:  # No choice is the jackknife.
            choices = [*choices, {}] if analysis.sums.cluster_counts else [{}]
        robust = tuple((anderson_rubin.TEST, each) for each in choices)
    if not strong:
        because += f"; and {measure}, too low for a t test"
        if len(found) > 1 and not robust:
            because += ". anderson_rubin_test() tests the endogenous coefficients together"
        return replace(advice, because=because, tests=robust, trusted=False)
    # With spare instruments, Anderson-Rubin loses power, and rejects if their effects differ.
    tests = (*wild, *robust) if count > len(found) else (*robust, *wild)
    return replace(
        advice, because=f"{because}; and {measure}", tests=tests if reduced.tests else ()
    )


def _for_estimates(analysis: InstrumentAnalysis, reduced: Any) -> str:
    """Return the covariance that is nearest to the reduced form's, and applies to the estimator."""
    sums, names = analysis.sums, [reduced.cov_type, "CR3"]
    if reduced.options:
        return names[0]
    noisy = sums.weighs_moments and len(sums.cluster_counts) == 1
    if noisy and sums.clusters.size < _FOR_WEIGHTS * len(analysis.instruments):
        names.reverse()
    for name in names if sums.weighs_moments else names[:1]:
        with suppress(NotApplicableError):
            analysis.estimate(name)
            return name
    return "cluster" if sums.cluster_counts else "robust"
