"""When CCV-BC is trusted: Section VII of Abadie et al. (2023), and our own calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ccvreg._arrays.kernels import is_constant_within
from ccvreg._assignment.clusters import SMALL_STRATUM
from ccvreg._common.types import Array
from ccvreg._estimators import trust
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.design_based import guards, shrinkage
from ccvreg._estimators.design_based.common import conventional_variances
from ccvreg._estimators.design_based.pooled import sampled_cells
from ccvreg._estimators.trust import Condition, Trust, condition
from ccvreg._evidence.agreement import is_pure
from ccvreg._notes import Note

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts

POLICY_PANEL = "the data are a policy panel, where errors persist within a cluster over time"
_ONLY_TREATMENT = "design-based theory covers only {assigned}"
UNCOVERED = "the rows of a cluster may have errors in common"
_DOUBTS = {
    "policy-panel": POLICY_PANEL,
    "group-assignment": "{assigned} looks assigned by group, and no assignment unit is given",
    "strata": "the assignment probability varies within clusters",
    "second-arm": "a second arm seems to be entered as a control",
    "interaction": "{assigned} is interacted with a cluster variable that may be assigned",
}


@condition("", "State law, clustered by area")
def no_premise(facts: Facts) -> bool:
    """The level of assignment or the kind of model may have settled on cluster errors already."""
    return facts.premise is None


@condition(UNCOVERED, "Two measures of people")
def has_treatment(facts: Facts) -> bool:
    """The model has a treatment."""
    return bool(facts.sums.covered)


@condition(_ONLY_TREATMENT, "A control in 10 states")
def about_treatment(facts: Facts) -> bool:
    """The hypothesis is not about a control."""
    return not facts.is_control


@condition("{assigned} was assigned to whole clusters", "80 of 166 villages")
def varies_within(facts: Facts) -> bool:
    """The treatment varies within clusters."""
    sums = facts.sums
    if not sums.dose:
        return not is_pure(sums.arm_counts)
    clusters = sums.clusters
    return not is_constant_within(sums.rows.exog[:, sums.dose.main], clusters.codes, clusters.size)


@condition(
    "each cluster is a pair, or a stratum, of a few assigned units",
    "People in matched pairs",
    threshold=SMALL_STRATUM,
)
def not_paired(facts: Facts, most: int) -> bool:
    """The clusters are not strata whose median is this many units or fewer."""
    sums = facts.sums
    strata = None if sums.dose else sums.strata
    same = strata is not None and strata.size == sums.clusters.size
    return not (same and np.median(sums.arm_counts.sum(1)) <= most)


@condition(POLICY_PANEL, "Seven treated states", remark="Design-based errors would be too small.")
def no_policy(facts: Facts) -> bool:
    """The clusters do not adopt it for good, and more than a few switch."""
    return not facts.is_policy


def _doubts(facts: Facts) -> list[guards.Finding]:
    return [finding for finding in guards.for_ccv_bc(facts.sums) if finding.kind in _DOUBTS]


def _unsettled(facts: Facts) -> tuple[Note, ...]:
    """Warn, unless the cluster error is the remedy and not a stopgap."""
    found = _doubts(facts)
    settled = found[0].needs_cluster or not facts.analysis.sampling.q_given
    return () if settled else tuple(finding.note for finding in found)


def _no_doubt(kind: str, design: str) -> Condition:
    return Condition(
        f"no {kind}",
        lambda facts: kind not in [finding.kind for finding in _doubts(facts)[:1]],
        _DOUBTS[kind],
        design,
        remark="Design-based errors could be too small.",
        warnings=_unsettled,
        meaning=f"The checks do not find that {_DOUBTS[kind].format(assigned='the treatment')}.",
    )


@condition("{fell_back_because}", "Doses with a curved response")
def linear_in_dose(facts: Facts) -> bool:
    """Responses to a dose look straight."""
    return not (facts.sums.dose and facts.estimate("CCV-BC").fell_back)


@condition(
    "too few clusters have both arms to tell their effects from their assignment",
    "People treated in one village of 20",
)
def enough_mixed(facts: Facts) -> bool:
    """Enough clusters have every arm."""
    return not facts.estimate("CCV-BC").fell_back


@condition(
    "the sample holds few of the population's clusters (q = {q:.2g})",
    "A few heavy states, sampled from many",
    threshold=0.2,
    remark="Differences in their effects are then sampling noise, as the cluster error has it.",
)
def many_sampled(facts: Facts, least: float) -> bool:
    """The sampled share q is at least this. Below, the cluster error is at most 12% too large."""
    return facts.q >= least


@condition(
    "no cluster has two units in each arm", "Two people in each village, with village effects"
)
def two_in_each_arm(facts: Facts) -> bool:
    """Some cluster has two units in each arm, where the formula needs that."""
    sums = facts.sums
    needed = facts.estimate("CCV-BC").use_t and not sums.dose and sums.blocks is None
    return not needed or bool(sums.cells.tally.with_each_arm(2).any())


@condition(
    "there are few units for each fixed effect or control",
    "Thirty controls on 150 people",
    threshold=shrinkage.NOTICEABLE,
    remark="That makes design-based errors too small.",
)
def not_shrunk(facts: Facts, least: float) -> bool:
    """Fitting the effects and controls leaves this share of the true error."""
    estimate, columns = facts.estimate("CCV-BC"), list(facts.sums.covered)
    if estimate.use_t:  # It allows for what fitting costs.
        return True
    variance, sampling = estimate.cov[np.ix_(columns, columns)], facts.analysis.sampling
    return shrinkage.share_of_truth(facts.sums, sampling, variance, estimate.details) >= least


@condition(_ONLY_TREATMENT, "A treatment and a control at once")
def only_treatment(facts: Facts) -> bool:
    """A joint hypothesis is about the treatment alone."""
    matrix = facts.matrix
    own = matrix[:, list(facts.sums.covered)]
    return len(matrix) == 1 or np.count_nonzero(matrix) == np.count_nonzero(own)


@condition(
    "the restrictions are too many for a design-based Wald test",
    "Eight arms in 20 villages",
    threshold=4,
)
def few_arms(facts: Facts, most: int) -> bool:
    """At most this many restrictions are tested, or `few_restrictions` holds."""
    return len(facts.matrix) <= most or facts.meets(trust.few_restrictions)


@condition(
    "the clusters may be a sample of many",
    "People assigned in states that were sampled, and no q",
    remark="The cluster error holds whatever their share q of the population is.",
)
def q_given(facts: Facts) -> bool:
    """The user gave q."""
    return facts.analysis.sampling.q_given


@condition("", "Unlike effects in each state", threshold=1.3)
def like_robust(facts: Facts, most: float) -> bool:
    """CCV-BC's variance is at most this times the robust one."""
    estimate, hc0 = facts.estimate("CCV-BC"), conventional_variances(facts.sums)[0]
    pairs = zip(facts.matrix, facts.matrix[:, list(facts.sums.covered)], strict=True)
    return all(estimate.error(whole) ** 2 <= most * own @ hc0 @ own for whole, own in pairs)


@condition(trust.arms_large.clause, "A rare arm in every village")
def no_rare_arm(facts: Facts) -> bool:
    """Where the clusters' effects differ, they and not the units decide the distribution."""
    return not facts.meets(like_robust) or facts.meets(trust.arms_large, trust.arms_symmetric)


def _remark(facts: Facts) -> str:
    differ = "doses" if facts.sums.dose else "assignment probabilities"
    return (
        f"The robust error then ignores that clusters differ in their {differ} and that some may "
        "be unsampled, while the cluster error counts all differences in their effects as noise. "
        "CCV-BC counts only what the design makes random."
    ) + facts.meets(like_robust) * (
        " Here it is close to the robust error: when units are assigned at random, correlated "
        "outcomes are no reason to cluster."
    )


def _df(facts: Facts) -> float | None:
    estimate = facts.estimate("CCV-BC")
    return None if estimate.use_t else min(_effective_df(facts, estimate, c) for c in facts.matrix)


def _effective_df(facts: Facts, estimate: Estimate, contrast: Array) -> float:
    """Apply Satterthwaite's rule to the three parts of the variance.

    The robust part is estimated from the units of each arm. The part due to sampling clusters is
    CR0, in which large clusters dominate. The part due to assignment is uncertain through the
    spread of the probabilities, to which every mixed cluster adds about alike.
    """
    sums, q = facts.sums, facts.q
    cells, own = sums.cells, contrast[list(sums.treatment.columns)]
    total = max(contrast @ estimate.cov @ contrast, 1e-300)
    weight = q if cells.fixed_effects else q * cells.weight(cells.mixed)
    sampled = min((1 - weight) * max(own @ sampled_cells(cells) @ own / total, 1), 1)
    assigned = max(1 - sampled - weight * (own @ cells.hc0 @ own) / total, 0)

    squares = cells.sizes.astype(float) ** 2
    sampled_df = max((cells.times @ squares) ** 2 / (cells.times @ squares**2) - 1, 1)
    assigned_df = max(cells.times @ cells.varying - 1, 1)
    arms = cells.times @ cells.count
    welch = (1 / arms).sum() ** 2 / (1 / (arms**2 * np.maximum(arms - 1, 1))).sum()
    # The two cluster parts rise and fall together, so their errors add.
    between = sampled / np.sqrt(sampled_df) + assigned / np.sqrt(assigned_df)
    return float(max(round(1 / (between**2 + 1 / min(welch, sums.fit.df_resid))), 1))


TRUSTED = Trust(
    (
        no_premise,
        has_treatment,
        about_treatment,
        varies_within,
        not_paired,
        no_policy,
        trust.runs("CCV-BC", UNCOVERED),
        _no_doubt("policy-panel", "A law that comes and goes"),
        _no_doubt("group-assignment", "Households assigned, and not named"),
        _no_doubt("strata", "A share for each part of a village"),
        _no_doubt("second-arm", "A second arm as a control"),
        _no_doubt("interaction", "People and villages both assigned"),
        linear_in_dose,
        enough_mixed,
        many_sampled,
        two_in_each_arm,
        not_shrunk,
        only_treatment,
        few_arms,
        q_given,
    ),
    because="{assigned} varies within clusters",
    remark=_remark,
    warnings=lambda facts: facts.estimate("CCV-BC").warnings,
    df=_df,
    own_test=(no_rare_arm,),
)
