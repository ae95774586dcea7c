"""CR3, the cluster jackknife (MacKinnon, Nielsen and Webb, 2023)."""

from ccvreg._common import options
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, no_units
from ccvreg._estimators.few_clusters import cluster_notes
from ccvreg._estimators.leverage.influence import leave_one_out, lone_cluster_notes
from ccvreg._estimators.leverage.within import Within
from ccvreg._sums.base import Sums


def cr3(sums: Sums, *, one_step: bool = False) -> Estimate:
    """(G-1)/G · Σ (the estimate without a cluster - the full estimate)².

    With `one_step`, only the working regression is refitted, which is exact for least squares.
    """
    within, how = Within(sums, one_step), " in one step" * bool(one_step and sums.refitter)
    if sums.whitening:
        how = f", {'refitting' if within.refitter else 'keeping'} the errors' covariance,"
    moves, lost = leave_one_out(within, within.basis)
    n_clusters = len(moves)
    return Estimate(
        moves.T @ moves * (n_clusters - 1) / n_clusters,
        n_clusters - 1,
        f"CR3, the cluster jackknife{how} about the full estimate, with factor (G-1)/G.",
        (*cluster_notes(sums), *lone_cluster_notes(within, lost.sum(axis=0), "CR3")),
    )


CR3 = Estimator(
    "CR3",
    cr3,
    needs=needs.LEVERAGE,
    rests_on=RestsOn.CLUSTERS,
    units=no_units,
    options={"one_step": options.flag},
    use_t=True,
    refits=True,
    citation=(
        "clustered by {by}, by the cluster jackknife (CR3; MacKinnon, Nielsen and Webb, 2023)",
        "MacKinnon, J. G., M. Ø. Nielsen and M. D. Webb (2023). Fast and Reliable Jackknife and "
        "Bootstrap Methods for Cluster-Robust Inference. Journal of Applied Econometrics 38(5), "
        "671-694.",
    ),
)
