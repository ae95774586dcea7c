"""Errors for pairs, which may be correlated if they share a member (Fafchamps and Gubert, 2007)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import cross_product, group_sum
from ccvreg._common import options
from ccvreg._design.pairs import Pairs, look_like_pairs
from ccvreg._estimators import needs, trust
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, Units, by_cluster
from ccvreg._estimators.cluster import cr1_factor, repaired
from ccvreg._estimators.trust import Trust, condition
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg._sums.rows import count_params
from ccvreg.exceptions import NotApplicableError

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts

_FEW_MEMBERS = 50


def dyadic(sums: Sums, *, use_correction: bool = True) -> Estimate:
    """Sandwich(Σ (a member's score)² - Σ (a pair's score)²), as each pair is in two members'."""
    fit, rows = sums.fit, sums.score_rows
    pairs = Pairs.of(rows.groups)
    codes, used = pairs.unordered()
    scores = group_sum(rows.x, codes, len(used), rows.weighted_resid)
    low, high = np.divmod(used, pairs.size)
    two = 1.0 * (low != high)
    members = group_sum(scores, low, pairs.size) + group_sum(scores, high, pairs.size, two)
    cov = fit.sandwich(members.T @ members - cross_product(scores, two))
    by_pair = np.diag(fit.sandwich(scores.T @ scores))
    cov, notes = repaired(fit, cov, by_pair, "the variance clustered by pair")

    factor, n_params = "no small-sample factor", count_params(fit, rows.absorbed, rows.groups)
    if use_correction:
        cov = cov * cr1_factor(pairs.size, fit.n_rows, n_params)
        factor = f"factor G/(G-1) * (N-1)/(N-K) and K = {n_params:,}"
    partners = np.bincount(low, minlength=pairs.size) + np.bincount(high, two, pairs.size)
    effective = pairs.size * np.median(partners) / partners.max()  # Tabord-Meehan (2019).
    return Estimate(
        cov,
        max(min(pairs.size - 1, round(effective)), 1),
        f"By shared member, in {len(used):,} pairs of {pairs.size:,} members, with {factor}.",
        (*notes, *_cautions(pairs, rows.groups, effective)),
        details={"n_groups": pairs.size},
    )


def _cautions(pairs: Pairs, groups: Sequence[Grouping], effective: float) -> list[Note]:
    apart = [Note.of("no-shared-member", names=[each.name for each in groups])] * (not pairs.shared)
    return apart + [Note.of("few-members", count=effective)] * bool(effective < _FEW_MEMBERS)


def _members(sums: Sums, given: Mapping[str, Any]) -> list[Units]:
    return [units._replace(noun="member") for units in by_cluster(sums, given)]


def _two_members(sums: Sums, name: str) -> None:
    if len(sums.cluster_counts) != 2:
        raise NotApplicableError(
            "Dyadic errors need the two members of each pair, as in "
            "groups=['exporter', 'importer']."
        )


@condition("", "A law, clustered both ways")
def pairs_of_members(facts: Facts) -> bool:
    """The two cluster variables are the members of pairs."""
    sizes = facts.sums.cluster_counts.values()  # If they differ much, so do the members.
    return 2 * min(sizes) > max(sizes) and look_like_pairs(facts.sums.score_rows.groups)


@condition("the members are few", "Pairs of 30 members", threshold=100)
def many_members(facts: Facts, least: int) -> bool:
    """Pairs have this many effective members."""
    one = not facts.meets(_SEVERAL) or facts.assignment.redraw is None
    return one or bool(facts.estimate("dyadic").df >= least - 1)


_SEVERAL = trust.several_units("dyadic", "cluster")

DYADIC = Estimator(
    "dyadic",
    dyadic,
    needs=(needs.residual, _two_members),
    rests_on=RestsOn.CLUSTERS,
    units=_members,
    options={"use_correction": options.flag},
    use_t=True,
    trusted=Trust(
        (~trust.one_way, pairs_of_members),
        because="the rows are pairs, whose members appear on both sides",
        remark="Two-way clustering would miss that A with B shares a member with B with C.",
        warnings=lambda facts: tuple(
            note for note in facts.estimate("dyadic").warnings if note.kind != "few-members"
        ),
        own_test=(many_members,),
        last_resort=(_SEVERAL,),
    ),
    citation=(
        "dyadic, allowing for correlation between pairs that share a member (Fafchamps and "
        "Gubert, 2007)",
        "Fafchamps, M. and F. Gubert (2007). The Formation of Risk Sharing Networks. Journal of "
        "Development Economics 83(2), 326-350.",
    ),
)
