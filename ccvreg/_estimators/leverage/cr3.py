"""CR3, the cluster jackknife (MacKinnon, Nielsen and Webb, 2023)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._common import options
from ccvreg._estimators import needs, trust
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, no_units
from ccvreg._estimators.cluster import repaired
from ccvreg._estimators.design_based.parts import HEAVY
from ccvreg._estimators.design_based.trust import many_sampled
from ccvreg._estimators.leverage.influence import leave_one_out, lone_cluster_notes
from ccvreg._estimators.leverage.within import Within
from ccvreg._estimators.support import cluster_notes
from ccvreg._estimators.trust import Trust, condition
from ccvreg._evidence.paths import cells_of
from ccvreg._sums.base import Sums
from ccvreg._sums.memory.sums import RowSums

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


def cr3(sums: Sums, *, one_step: bool = False) -> Estimate:
    """(G-1)/G · Σ (the estimate without a cluster - the full estimate)².

    With `one_step`, only the working regression is refitted, which is exact for least squares.
    """
    if len(sums.cluster_counts) == 2:
        return _two_way(sums.as_rows, one_step)
    within, how = (
        Within(sums, one_step),
        " in one step" * bool(one_step and sums.solution.can_refit),
    )
    if sums.solution.mixes:
        how = f", {'refitting' if within.refitter else 'keeping'} the errors' covariance,"
    moves, lost = leave_one_out(within, within.basis)
    n_clusters = len(moves)
    return Estimate(
        moves.T @ moves * (n_clusters - 1) / n_clusters,
        n_clusters - 1,
        f"CR3, the cluster jackknife{how} about the full estimate, with factor (G-1)/G.",
        (*cluster_notes(sums), *lone_cluster_notes(within, lost.sum(axis=0), "CR3")),
    )


def _two_way(sums: RowSums, one_step: bool) -> Estimate:
    """The jackknife in each way, less that of their cells (MacKinnon, Nielsen and Webb, 2024)."""
    first, second = sums.rows.groups
    codes, size = cells_of(first.codes, second)
    ways = first, second, Grouping(f"{first.name} × {second.name}", codes, np.arange(size))
    a, b, both = (cr3(sums.clustered_by(each), one_step=one_step) for each in ways)
    cov, largest = a.cov + b.cov - both.cov, np.maximum(np.diag(a.cov), np.diag(b.cov))
    cov, repairs = repaired(sums.fit, cov, largest, "the largest one-way variance")
    lone = (note for note in (*a.notes, *b.notes) if note.kind == "lone-cluster")
    return Estimate(
        cov,
        min(first.size, second.size) - 1,
        "CR3, the two-way cluster jackknife about the full estimate, with factor (G-1)/G in each.",
        (*cluster_notes(sums), *lone, *repairs),
    )


def _up_to_two_ways(sums: Sums, name: str) -> None:
    (needs.rows if len(sums.cluster_counts) == 2 else needs.one_way)(sums, name)


@condition("", "5 of 10 states")
def clusters_sampled(facts: Facts) -> bool:
    """The first objection to a design-based error is that few of the clusters were sampled."""
    return facts.objection is many_sampled


@condition("", "A few heavy states, sampled from many", threshold=HEAVY)
def no_heavy_cluster(facts: Facts, most: float) -> bool:
    """No cluster has both this share of the weight and 2.5 times the mean.

    Among sampled clusters that include one, CR2 is usually too small.
    """
    clusters = facts.sums.some_clusters
    return bool(clusters.weight_sum.max() < clusters.totals[1] * max(most, 2.5 / clusters.size))


CR3 = Estimator(
    "CR3",
    cr3,
    needs=(needs.residual, _up_to_two_ways, needs.refits, needs.hat_blocks),
    rests_on=RestsOn.CLUSTERS,
    units=no_units,
    options={"one_step": options.flag},
    use_t=True,
    refits=True,
    trusted=Trust(
        (
            clusters_sampled,
            ~trust.all_of("t_test", *trust.T_TEST),
            ~no_heavy_cluster,
            trust.runs("CR3"),
        ),
        df=lambda facts: facts.precision.df,
        own_test=trust.T_TEST,
        last_resort=(trust.some_df,),
    ),
    citation=(
        "clustered by {by}, by the cluster jackknife (CR3; MacKinnon, Nielsen and Webb, 2023)",
        "MacKinnon, J. G., M. Ø. Nielsen and M. D. Webb (2023). Fast and Reliable Jackknife and "
        "Bootstrap Methods for Cluster-Robust Inference. Journal of Applied Econometrics 38(5), "
        "671-694.",
    ),
)
