"""Tests that first reduce each cluster to one number, and then use a t distribution."""

from dataclasses import replace

import numpy as np

from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.leverage.compress import compress_clusters
from ccvreg._estimators.leverage.refits import refit_each
from ccvreg._estimators.leverage.within import MAX_LEVELS, Within
from ccvreg._hypothesis.base import ON_CLUSTERS, Hypothesis, Test, require_variation
from ccvreg._hypothesis.result import ClusterTest, Student
from ccvreg._notes import Note, listing
from ccvreg._sums.base import Sums, split_directions
from ccvreg.exceptions import FewClustersWarning, NotApplicableError


def ibragimov_mueller(sums: Sums, hypothesis: Hypothesis) -> ClusterTest:
    """Fit each cluster alone, and t-test the estimates (Ibragimov and Müller, 2010)."""
    within = Within(sums)
    target = hypothesis.target(within)
    moves, identified = _separate_fits(within, target)
    count, clusters = int(identified.sum()), within.clusters
    if count < 2:
        raise NotApplicableError(
            f"The Ibragimov-Müller test fits each cluster alone, but only {count} of "
            f"{clusters.size:,} identify {hypothesis.label}. For a regressor that is constant "
            "within clusters use method='donald-lang'; for a policy with period effects, "
            "'conley-taber' or wild_bootstrap_test()."
        )
    notes = []
    if count < clusters.size:
        text = (
            f"{clusters.size - count:,} of {clusters.size:,} clusters do not identify the estimate "
            f"alone ({clusters.name} = {listing(clusters.labels[~identified])}). They are left "
            "out, and the test is about the others."
        )
        notes.append(Note(text, FewClustersWarning))
    moves = moves[identified]
    error = moves.std(ddof=1) / np.sqrt(count)
    method = f"Ibragimov-Müller test on the mean of {count:,} clusters' own estimates"
    return _t_test(sums, hypothesis, method, moves.mean(), error, count - 1, notes)


def _separate_fits(within: Within, target: Array) -> tuple[Array, Array]:
    """Return each cluster's estimate less the sample's [G], and whether it is identified."""
    clusters = within.clusters
    shares = clusters.weight_sum / clusters.weight_sum.sum()
    if (fits := refit_each(within, target[None], alone=True)) is not None:
        return fits.moves[:, 0], fits.identified[:, 0]

    moves, identified = np.zeros(clusters.size), np.zeros(clusters.size, dtype=bool)
    for block in compress_clusters(within):
        left, values, right = np.linalg.svd(block.x, full_matrices=False)
        kept = values**2 > 1e-12 * np.maximum(values[:, :1] ** 2, shares[block.clusters, None])
        along = kept * (right[..., : within.rank] @ target)
        resid = np.einsum("gmi,gm->gi", left, block.resid)
        moves[block.clusters] = (along * resid / np.where(kept, values, 1)).sum(axis=1)
        identified[block.clusters] = (along**2).sum(axis=1) > (1 - 1e-11) * (target @ target)
    return moves, identified


def donald_lang(sums: Sums, hypothesis: Hypothesis) -> ClusterTest:
    """Estimate an effect per cluster, and regress those on the cluster-level regressors.

    This is the between estimator of Donald and Lang (2007), with equal weights on clusters.
    """
    within = Within(sums)
    clusters, fit = within.clusters, sums.fit
    x_total, resid_total = _totals(within)
    constant, varying = split_directions(x_total, clusters.weight_sum)
    involved = np.flatnonzero(hypothesis.contrast)
    loadings = fit.basis[involved]
    between = np.linalg.norm(loadings @ constant[: within.rank], axis=1)
    if (inside := involved[between <= 1e-6 * np.linalg.norm(loadings, axis=1)]).size:
        raise NotApplicableError(
            "The Donald-Lang test is for regressors that are constant within clusters, unlike "
            f"{listing(fit.names[j] for j in inside)}. Use method='ibragimov-mueller'."
        )
    df = clusters.size - constant.shape[1]
    if df < 1:
        raise NotApplicableError(
            f"The Donald-Lang test needs more clusters than the {constant.shape[1]:,} "
            "cluster-level regressors."
        )
    x_mean, resid_mean = x_total / clusters.weight_sum[:, None], resid_total / clusters.weight_sum
    moving = x_mean @ varying
    within_gram = np.eye(varying.shape[1]) - (moving.T * clusters.weight_sum) @ moving
    first = np.linalg.solve(within_gram, -moving.T @ resid_total)
    effects, traits = resid_mean - moving @ first, x_mean @ constant
    projector = np.linalg.pinv(traits)
    second = projector @ effects
    spread = np.linalg.norm(effects - traits @ second) / np.sqrt(df)

    target = hypothesis.contrast @ fit.basis
    move = target @ (varying @ first + constant @ second)[: within.rank]
    error = spread * np.linalg.norm(target @ constant[: within.rank] @ projector)
    method = f"Donald-Lang test on {clusters.size:,} cluster effects"
    return _t_test(sums, hypothesis, method, move, error, df, [])


def _totals(within: Within) -> tuple[Array, Array]:
    """Return Σ ω x [G, p], with the absorbed effects among the columns, and Σ ω û [G]."""
    clusters = within.clusters
    if not within.has_rows:
        return clusters.x_total, clusters.scores @ within.constant * np.sqrt(
            clusters.weight_sum.sum()
        )
    resid_total = np.bincount(within.codes, within.rows.weighted_resid, clusters.size)
    if not within.crossed:
        return clusters.x_total, resid_total
    if not within.expandable:
        raise NotApplicableError(
            f"The Donald-Lang test takes at most {MAX_LEVELS:,} absorbed levels, "
            f"not {within.n_levels:,}. Use wild_bootstrap_test()."
        )
    extra = within.expansion.totals(within.codes, clusters.size, within.weights)
    return np.hstack([clusters.x_total, extra]), resid_total


def _t_test(
    sums: Sums,
    hypothesis: Hypothesis,
    method: str,
    move: float,
    error: float,
    df: int,
    notes: list[Note],
) -> ClusterTest:
    require_variation(sums, error, hypothesis)
    own = replace(hypothesis, estimate=float(hypothesis.estimate + move))
    return own.result(f"{method}, with t({df:,}).", error, Student(float(error), df), notes, df=df)


def _cluster_means(sums: Sums, name: str) -> None:
    if sums.clusters.has_effects:
        raise NotApplicableError(
            "The Donald-Lang test is for regressors that are constant within clusters, and cluster "
            "fixed effects leave none. Use wild_bootstrap_test(), or method='conley-taber'."
        )
    if not sums.fit.spans_constant:  # Only the constant's score is the sum of the residuals.
        needs.rows(sums, name)


IBRAGIMOV_MUELLER = Test(
    "ibragimov-mueller", ibragimov_mueller, needs=(*ON_CLUSTERS, needs.least_squares)
)
DONALD_LANG = Test(
    "donald-lang", donald_lang, needs=(*ON_CLUSTERS, needs.least_squares, _cluster_means)
)
