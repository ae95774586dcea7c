"""The clustered covariances CR0 and CR1."""

from dataclasses import replace
from functools import partial

from ccvreg._common import options
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.few_clusters import cluster_notes
from ccvreg._estimators.sandwich.multiway import multiway
from ccvreg._notes import Note, counted
from ccvreg._sums.base import Sums

CR1_FACTOR = "G/(G-1) * (N-1)/(N-K)"


def cluster(
    sums: Sums, *, use_correction: bool | None = None, df_correction: bool = True
) -> Estimate:
    """CR1, or CR0 without the correction: sandwich(Σ (a cluster's score)²)."""
    use_correction = not sums.family.efficient if use_correction is None else use_correction
    if len(sums.cluster_counts) > 1:
        estimate = multiway(sums, use_correction)
    else:
        estimate = _one_way(sums, use_correction)
    if not df_correction:
        estimate = replace(estimate, df=sums.fit.df_resid)
    return estimate.noting(*cluster_notes(sums))


def _one_way(sums: Sums, use_correction: bool) -> Estimate:
    clusters, fit = sums.clusters, sums.fit
    cov = fit.sandwich(clusters.scores.T @ clusters.scores)
    method = describe_cluster(use_correction, clusters.n_params)
    if not use_correction:
        return Estimate(cov, clusters.size - 1, method)
    if sums.family.conditional:
        return Estimate(
            cov * cr1_factor(clusters.size, 2, 1), clusters.size - 1, "CR1, with factor G/(G-1)."
        )
    cov *= cr1_factor(clusters.size, fit.n_rows, clusters.n_params)
    notes = []
    if clusters.has_dummies and not clusters.absorbed:
        notes.append(
            Note(
                "K counts the cluster dummies, as in statsmodels. Absorbing them with "
                "fixed_effects=True would not, as in fixest and reghdfe. The dummies' own "
                "clustered errors mean nothing."
            )
        )
    return Estimate(cov, clusters.size - 1, method, tuple(notes))


def describe_cluster(use_correction: bool, n_params: int) -> str:
    if use_correction:
        return f"CR1, with factor {CR1_FACTOR} and K = {n_params:,}."
    return "CR0, with no small-sample factor."


def cluster_on_assignment(sums: Sums) -> Estimate:
    """CR1 with the assignment units as clusters."""
    meat, n_params = sums.cells.unit_meat()
    n_units = int(sums.cells.sizes.sum())
    cov = sums.fit.sandwich(meat) * cr1_factor(n_units, sums.fit.n_rows, n_params)
    method = f"CR1 on {counted(n_units, 'unit')} of {sums.assignment}, with factor {CR1_FACTOR}."
    return Estimate(cov, n_units - 1, method)


def cr1_factor(n_clusters: int, n_rows: int, n_params: int) -> float:
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_params)


_clustered = partial(
    Estimator, needs=(needs.residual, needs.clusters), rests_on=RestsOn.CLUSTERS, uncorrected=True
)

CLUSTER = _clustered(
    "cluster",
    cluster,
    options={"use_correction": options.flag, "df_correction": options.flag},
    namesake=True,
    citation=(
        "clustered by {by}, as in Liang and Zeger (1986)",
        "Liang, K.-Y. and S. L. Zeger (1986). Longitudinal Data Analysis Using Generalized Linear "
        "Models. Biometrika 73(1), 13-22.",
    ),
)
CR0 = _clustered("CR0", partial(cluster, use_correction=False))
CR1 = _clustered("CR1", partial(cluster, use_correction=True))
CLUSTER_ON_ASSIGNMENT = Estimator(
    "cluster-assignment",
    cluster_on_assignment,
    needs=(needs.residual, needs.assignment, needs.one_way, needs.treatment),
    rests_on=RestsOn.UNITS,
)
