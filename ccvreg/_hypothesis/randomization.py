"""Randomisation inference with a studentised statistic (MacKinnon and Webb, 2020).

The hypothesis gives each row's outcome without treatment, whose residual on the other regressors
Z is r = û + gap · x̃. Each draw regresses r on Z and on the reassigned regressors D. Its estimate
and its scores are linear in the gap, so one set of draws gives the p-value of every hypothesis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from ccvreg._arrays.matrices import flip
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators import needs, trust
from ccvreg._estimators.base import RestsOn
from ccvreg._estimators.trust import Trust, condition
from ccvreg._hypothesis.base import (
    ADVISED_DRAWS,
    Hypothesis,
    Joint,
    Test,
    require_clusters_for,
    require_variation,
    residual_left,
    studentized,
    wald,
)
from ccvreg._hypothesis.reassigned_fits import numbers_from_sums, refitter
from ccvreg._hypothesis.reassignment import Scheme, find_scheme
from ccvreg._hypothesis.result import ClusterTest, JointTest, Symmetric, keep_ties
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import NotApplicableError

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


def randomization(
    sums: RowSums,
    hypothesis: Hypothesis | Joint,
    *,
    n_draws: int = 9999,
    rng: options.Seed,
    studentize: str = "clusters",
) -> ClusterTest | JointTest:
    """Rank the sample's statistic among those of other assignments."""
    if isinstance(hypothesis, Joint):
        hypothesis = hypothesis.orthonormal(sums.fit.basis)
    matrix = hypothesis.matrix
    scheme, by, imposed = _prepared(sums, matrix, studentize)
    if isinstance(hypothesis, Joint):
        require_clusters_for(hypothesis, int(by.max()) + 1)
        outcomes = np.append(imposed @ hypothesis.gaps, 1)[:, None]
    else:
        outcomes = np.column_stack([np.eye(len(imposed) + 1)[-1], np.append(imposed, 0)])
    refit, width = refitter(sums, scheme, by, matrix[:, scheme.columns], outcomes)

    own, own_scores, _ = refit(scheme.given[None])
    parts = []
    for batch in scheme.assignments(n_draws, options.generator(rng), width):
        estimates, scores, identified = refit(batch)
        if isinstance(hypothesis, Joint):
            parts.append(wald(estimates[..., 0], scores[:, :, 0])[identified])
        else:
            squares = (scores[:, 0] @ flip(scores[:, 0])).reshape(-1, 4)
            parts.append(np.hstack([estimates[:, 0], squares])[identified])
    draws, enumerated = np.concatenate(parts), scheme.n_possible <= n_draws
    if len(draws) < 2:
        raise NotApplicableError(
            f"Reassigning {scheme.what} leaves no other assignment that identifies "
            f"{hypothesis.label}."
        )

    how = f"all {len(draws):,} assignments" if enumerated else f"{len(draws):,} draws"
    how += "" if enumerated else f", {options.describe_seed(rng)}"
    kind = "Wald" if isinstance(hypothesis, Joint) else "t"
    errors = "CR0" if _by_cluster(sums, scheme, studentize) or sums.units else "HC0"
    method = (
        f"Randomisation test of the {errors} {kind} statistic, reassigning {scheme.what}: {how}."
    )
    note = Note.of("equally-likely")
    if isinstance(hypothesis, Joint):
        observed = wald(own[..., 0], own_scores[:, :, 0])[0]
        return hypothesis.result(method, observed, draws, enumerated, [note])
    error = float(np.linalg.norm(own_scores[0, 0, 0]))
    require_variation(sums, error, hypothesis)
    top = np.array([draws[:, 0] / error, draws[:, 1]])
    bottom = np.array([draws[:, 2] / error**2, 2 * draws[:, 3] / error, draws[:, 5]])
    keep_ties(top, bottom)
    reference = Symmetric(error, top, bottom, enumerated)
    return hypothesis.result(method, error, reference, [note], n_draws=len(draws))


def _by_cluster(sums: RowSums, scheme: Scheme, studentize: str) -> bool:
    return bool(sums.cluster_counts) and (scheme.of_clusters or studentize == "clusters")


def _is_level(sums: RowSums, matrix: Array) -> bool:
    """Tell whether the contrasts would change if a constant were added to the outcome."""
    rows, loadings = sums.rows, matrix @ sums.fit.basis
    if rows.absorbed or not sums.fit.spans_constant:
        return False
    constant = rows.x.sum(axis=0) if rows.weights is None else rows.weights @ rows.x
    return bool(
        np.linalg.norm(loadings @ constant)
        > 1e-6 * np.linalg.norm(loadings) * np.linalg.norm(constant)
    )


def _prepared(sums: RowSums, matrix: Array, studentize: str) -> tuple[Scheme, Array, Array]:
    """Return what was assigned, the groups [N] of the scores, and the fit's move for each gap."""
    scheme = find_scheme(sums, np.flatnonzero(matrix.any(axis=0)).tolist())
    if scheme.n_possible < 2:
        raise NotApplicableError(f"Reassigning {scheme.what} leaves only the sample's assignment.")
    if _is_level(sums, matrix):
        raise NotApplicableError(
            "This is about the outcome's level, and reassigning tests only differences of arms."
        )
    by = sums.clusters.codes if _by_cluster(sums, scheme, studentize) else scheme.unit
    return scheme, by, np.linalg.pinv(matrix @ sums.fit.basis)


def reassigned_t(
    sums: RowSums, hypothesis: Hypothesis
) -> tuple[Scheme, Callable[[Array], Array], float]:
    """Return what was assigned, what maps assignments [b, U] to |t| [b], and a draw's width.

    The statistic is NaN where a draw does not identify the estimate.
    """
    matrix = hypothesis.matrix
    scheme, by, imposed = _prepared(sums, matrix, "clusters")
    outcome = np.append(imposed * hypothesis.gap, 1)[:, None]
    refit, width = refitter(sums, scheme, by, matrix[:, scheme.columns], outcome)

    def statistics(batch: Array) -> Array:
        estimates, scores, identified = refit(batch)
        return np.where(identified, studentized(estimates[:, 0, 0], scores[:, 0, 0]), np.nan)

    require_variation(sums, float(np.linalg.norm(refit(scheme.given[None])[1])), hypothesis)
    return scheme, statistics, width


def _at_most_one_way(sums: Sums, name: str) -> None:
    if sums.cluster_counts:
        sums.require_one_way()


@condition("", "A cutoff in a score")
def dealt(facts: Facts) -> bool:
    """No cutoff set the regressor."""
    return not facts.assignment.by_rule


@condition("it was not set for whole clusters", "A control in 10 states")
def clusters_assigned(facts: Facts) -> bool:
    """The regressor, or its path, was dealt to whole clusters."""
    return facts.meets(trust.one_way, dealt) and facts.scheme is not None


@condition(
    "a measurement is seldom dealt by lottery", "Doses that drift over the years", threshold=10
)
def few_values(facts: Facts, most: int) -> bool:
    """The regressor takes at most this many values, or is a fixed dose that the user named."""
    table, sums = facts.assigned_clusters.table, facts.sums
    named = (sums.dose and not facts.is_control) or sums.as_rows.design.assignment
    return bool(table.shape[1] == 1 and named) or len(np.unique(table)) <= most


@condition("", "Doses that drift over the years")
def may_be_dealt(facts: Facts) -> bool:
    """Where no other test applies, a fixed dose may be reassigned though nobody named it."""
    fixed = facts.assigned_clusters.table.shape[1] == 1 and not facts.is_control
    return fixed or facts.meets(few_values)


@condition("the treated clusters are unlike the others", "The 8 smallest clusters", threshold=0.001)
def assigned_at_random(facts: Facts, level: float) -> bool:
    """Treated and other clusters do not differ in size at this level.

    A difference must also be twofold or, in a joint test, make the treated ones small.
    """
    treated = facts.treated
    for sizes in facts.sizes if treated.sum() > trust.FEW_TREATED else ():
        ours, theirs = sizes[treated], sizes[~treated]
        unlike = not 0.5 < np.median(ours) / np.median(theirs) < 2
        unlike = unlike if len(facts.matrix) == 1 else not facts.meets(treated_not_small)
        if unlike and stats.mannwhitneyu(ours, theirs).pvalue < level:
            return False
    return True


_SOME_TREATED = 10
"""With so many treated clusters, the wild bootstrap can stand in."""
SMALL = 0.9
"""If clusters of this relative size are taken to be like the rest, a test may reject 7%."""


def are_small(sizes: Array, treated: Array, share: float = SMALL) -> bool:
    """Tell whether the `treated` are small, and so noisier than those a reassignment treats."""
    return bool(treated.any() and np.median(sizes[treated]) < share * np.median(sizes[~treated]))


@condition("the treated clusters are small", "The smallest cluster of 40", threshold=SMALL)
def treated_not_small(facts: Facts, least: float) -> bool:
    """The treated clusters' median size is at least this times the others'."""
    return not any(are_small(each, facts.treated, least) for each in facts.sizes)


@condition("few assignments are possible", "3 of 6 villages", threshold=40)
def many_assignments(facts: Facts, least: int) -> bool:
    """So many assignments are possible, or only one cluster is treated.

    With fewer, no p-value need fall between 2.5% and 5%.
    """
    return facts.assigned_clusters.n_possible >= least or facts.treated.sum() < 2


@condition("", "20 of 1,000 villages, and thirty controls", threshold=1e6)
def quick_draws(facts: Facts, most: float) -> bool:
    """A draw reads at most this many numbers, or the wild bootstrap would not do."""
    scheme, sums = facts.assigned_clusters, facts.sums.as_rows
    by_rows = 20 * len(scheme.unit) * len(scheme.columns)
    quick = min(numbers_from_sums(sums, scheme), by_rows) <= most
    return quick or facts.treated.sum() < _SOME_TREATED or not facts.meets(trust.clusters_symmetric)


def _draws(facts: Facts) -> dict[str, Any]:
    return {"n_draws": ADVISED_DRAWS}


RANDOMIZATION = Test(
    "randomization",
    randomization,
    needs=(residual_left, _at_most_one_way, needs.refits, needs.row_scores, needs.own_rows),
    options={
        "n_draws": options.whole(2),
        "rng": options.seed,
        "studentize": options.choice("clusters", "units"),
    },
    title="Randomisation test",
    reference="MacKinnon, J. G. and M. D. Webb (2020). Randomization Inference for Difference-in-"
    "Differences with Few Treated Clusters. Journal of Econometrics 218(2), 435-450.",
    joint=True,
    linearised=True,
    on_rows=True,
    call="randomization_test",
    trusted=Trust(
        (clusters_assigned, few_values, assigned_at_random, many_assignments, quick_draws),
        options=_draws,
    ),
)
OF_CLUSTERS = RANDOMIZATION.where(clusters_assigned, may_be_dealt, options=_draws)
"""Where it is only the second best."""

OF_UNITS = replace(RANDOMIZATION, in_place_of=(RestsOn.ROWS, RestsOn.DESIGN)).where(
    dealt,
    ~trust.all_of("t_test_of_arms", trust.arms_large, trust.arms_symmetric),
    options=lambda facts: {**_draws(facts), "studentize": "units"},
)
