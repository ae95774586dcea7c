"""Tests of a regressor that clusters share, by drawing it again (Borusyak and Hull, 2023).

The hypothesis gives each row's outcome without the regressor, whose residual is û + gap · x. A
draw's estimate and its scores are linear in the gap, so one set of draws gives the whole interval.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ccvreg._arrays.kernels import spans
from ccvreg._assignment.base import Assignment, Regressor
from ccvreg._assignment.redraw import Redraw
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.base import RestsOn
from ccvreg._estimators.redrawn import has_shares, shock_loadings, shock_scores
from ccvreg._estimators.trust import Trust, condition
from ccvreg._hypothesis.base import ADVISED_DRAWS, Hypothesis, Joint, Test, residual_left
from ccvreg._hypothesis.result import ClusterTest, JointTest, NullImposed, Symmetric, keep_ties
from ccvreg._notes import Note, counted
from ccvreg._sums.base import Sums
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import NotApplicableError

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


def redraw_test(
    sums: RowSums,
    hypothesis: Hypothesis | Joint,
    *,
    assignment: Assignment,
    n_draws: int = ADVISED_DRAWS,
    rng: options.Seed,
) -> ClusterTest | JointTest:
    """Rank the sample's t statistic among those of redrawn regressors."""
    if isinstance(hypothesis, Joint):
        return _each(sums, hypothesis, assignment, n_draws, rng)
    redraw = assignment.fitted(Regressor(sums, hypothesis.contrast))
    totals = [redraw.loads.T @ sums.rows.weighted_resid, redraw.gram @ redraw.observed]
    spread = redraw.variance(sums.rows.weighted_resid) * redraw.whole
    if redraw.rank < 2 or not spread > 1e-16 * sums.ssr / sums.fit.n_rows:
        raise NotApplicableError(
            f"The controls leave too little of {redraw.what} to test {hypothesis.label}."
        )
    moments, generator = partial(_moments, redraw, totals, spread), options.generator(rng)
    own, runs = moments(redraw.observed[:, None])[:, 0], spans(n_draws, len(totals[0]), 1 << 19)
    drawn = np.hstack([moments(redraw.draws(generator, run.stop - run.start)) for run in runs])
    scale = float(np.sqrt(own[2]) / own[1])
    top = drawn[:2] * [[1], [scale]] / np.sqrt(own[2])
    bottom = drawn[2:] * [[1], [2 * scale], [scale**2]] / own[2]
    keep_ties(top, bottom)
    method = (
        f"{TITLE} of the t statistic, with new draws of {redraw.what}: {n_draws:,} draws, "
        f"{options.describe_seed(rng)}."
    )
    reference = Symmetric(scale, top, bottom, False)
    return hypothesis.result(method, scale, reference, [Note.of("redrawn")], n_draws=n_draws)


def _moments(redraw: Redraw, totals: list[Array], spread: float, draws: Array) -> Array:
    """Return Σ ω x y at no gap and per gap, and the three products of their scores [5, B].

    Changes of sign keep the variance of the scores under the hypothesis, however unlike their
    noise is. They need only allow for each draw's Σ ω x², which gives the most power.
    """
    moved = redraw.gram @ draws
    squares, tops = np.einsum("kb,kb->b", draws, moved), [each @ draws for each in totals]
    if redraw.flips_signs:
        return np.array([*tops, spread * squares, 0 * squares, 0 * squares])
    slopes = (top / (squares + 1e-300) for top in tops)
    a, b = redraw.scores(
        draws, (t[:, None] - moved * s for t, s in zip(totals, slopes, strict=True))
    )
    return np.array([*tops, *(np.einsum("cb,cb->b", *pair) for pair in ((a, a), (a, b), (b, b)))])


def _each(
    sums: RowSums, joint: Joint, assignment: Assignment, n_draws: int, rng: options.Seed
) -> JointTest:
    """Test each restriction, and combine them by the rule of Simes (1986)."""
    singles = (
        Hypothesis(joint.label, row, 0, gap)
        for row, gap in zip(joint.matrix, joint.gaps, strict=True)
    )
    tests = [
        redraw_test(sums, each, assignment=assignment, n_draws=n_draws, rng=rng) for each in singles
    ]
    shares = len(tests) / np.arange(1, len(tests) + 1)
    pvalue, least = (
        float((np.sort([getattr(each, name) for each in tests]) * shares).min())
        for name in ("pvalue", "min_pvalue")
    )
    method = f"{tests[0].method} Simes's rule combines the restrictions."
    largest = max(abs(each.statistic) for each in tests)
    return JointTest(joint.label, method, largest, pvalue, least, n_draws, tests[0].notes)


def akm0(sums: Sums, hypothesis: Hypothesis) -> ClusterTest:
    """Divide the gap by the shift-share error of the residuals under the hypothesis."""
    regressor = Regressor(sums.as_rows, hypothesis.contrast)
    loadings = shock_loadings(sums, hypothesis.matrix)
    moved = regressor.weights * sums.resid_per_gap(
        regressor.loading / (regressor.loading @ regressor.loading)
    )
    a, b = (shock_scores(sums, loadings, each)[:, 0] for each in (sums.rows.weighted_resid, moved))
    reference = NullImposed(float(np.sqrt(a @ a)), (float(a @ a), float(2 * a @ b), float(b @ b)))
    method = f"AKM0 test of Adão, Kolesár and Morales, over {counted(len(loadings), 'shock')}."
    return hypothesis.result(method, reference.error(hypothesis.gap), reference, ())


@condition("", "5 of 10 states")
def redrawable(facts: Facts) -> bool:
    """The regressor's dependence can be fitted and drawn again."""
    return facts.assignment.redraw is not None


TITLE = "Redrawing test"

REDRAW = Test(
    "redraw",
    redraw_test,
    needs=(residual_left, needs.row_scores, needs.regressors),
    options={
        "assignment": lambda _, value: value,
        "n_draws": options.whole(2),
        "rng": options.seed,
    },
    title=TITLE,
    reference="Borusyak, K. and P. Hull (2023). Nonrandom Exposure to Exogenous Shocks. "
    "Econometrica 91(6), 2155-2185.",
    joint=True,
    on_rows=True,
    linearised=True,
    in_place_of=(RestsOn.DISTANCE, RestsOn.CLUSTERS),
    call="diagnose().test",
    trusted=Trust((redrawable,), options=lambda facts: {"assignment": facts.assignment}),
    ours=True,
)
AKM0 = Test(
    "akm0", akm0, needs=(residual_left, needs.rows, needs.row_scores, needs.regressors, has_shares)
)
