"""Robust (HC1) and clustered (CR0, CR1) covariances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ccvreg._common import options
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._estimators.sandwich.multiway import multiway
from ccvreg._notes import Note, counted, listing
from ccvreg._sums.base import Sums
from ccvreg.exceptions import FewClustersWarning, NotApplicableError

CR1_FACTOR = "G/(G-1) * (N-1)/(N-K)"


def robust(sums: Sums, sampling: Sampling) -> Estimate:
    """HC1: N/(N-K) · sandwich(Σ score²)."""
    fit = sums.fit
    cov = fit.sandwich(sums.row_meat) * fit.n_rows / fit.df_resid
    return Estimate(cov, fit.df_resid, "HC1, with factor N/(N-K).")


def cluster(
    sums: Sums, sampling: Sampling, *, use_correction: bool = True, df_correction: bool = True
) -> Estimate:
    """CR1, or CR0 without the correction: sandwich(Σ (a cluster's score)²)."""
    if len(sums.cluster_counts) > 1:
        estimate = multiway(sums, use_correction)
    else:
        estimate = _one_way(sums, use_correction)
    if not df_correction:
        estimate = replace(estimate, df=sums.fit.df_resid)
    return estimate.noting(*cluster_notes(sums))


def cr0(sums: Sums, sampling: Sampling) -> Estimate:
    return cluster(sums, sampling, use_correction=False)


def _one_way(sums: Sums, use_correction: bool) -> Estimate:
    clusters, fit = sums.clusters, sums.fit
    cov = fit.sandwich(clusters.scores.T @ clusters.scores)
    if not use_correction:
        return Estimate(cov, clusters.size - 1, "CR0, with no small-sample factor.")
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
    method = f"CR1, with factor {CR1_FACTOR} and K = {clusters.n_params:,}."
    return Estimate(cov, clusters.size - 1, method, tuple(notes))


def cluster_on_assignment(sums: Sums, sampling: Sampling) -> Estimate:
    """CR1 with the assignment units as clusters."""
    if sums.assignment is None:
        raise NotApplicableError("This needs the assignment unit. Give assignment= to the model.")
    meat, n_params = sums.cells.unit_meat()
    n_units = int(sums.cells.sizes.sum())
    cov = sums.fit.sandwich(meat) * cr1_factor(n_units, sums.fit.n_rows, n_params)
    method = f"CR1 on {counted(n_units, 'unit')} of {sums.assignment}, with factor {CR1_FACTOR}."
    return Estimate(cov, n_units - 1, method)


def cr1_factor(n_clusters: int, n_rows: int, n_params: int) -> float:
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_params)


def cluster_notes(sums: Sums) -> list[Note]:
    """Warn where any estimator that rests on the number of clusters is unreliable."""
    texts = [
        f"{name} has only {count} clusters, too few for reliable clustered errors. "
        "Prefer cov_type='CR2' or 'CR3', and read any of them with caution."
        for name, count in sums.cluster_counts.items()
        if count <= 5
    ]
    if len(sums.cluster_counts) == 1:
        clusters = sums.clusters
        largest = int(clusters.sizes.argmax())
        share = clusters.sizes[largest] / sums.fit.n_rows
        if share > 0.5 and clusters.size > 2:
            texts.append(
                f"One cluster ({clusters.name} = {clusters.labels[largest]}) holds {share:.0%} of "
                "the rows, so errors that rest on many clusters are unreliable."
            )
        if clusters.size <= 5 and clusters.has_dummies and not clusters.absorbed:
            texts.append(
                "The regressors give each cluster a level of its own, so the clustered errors of "
                "terms that are constant within clusters mean nothing, and may be zero."
            )
        try:
            texts += _few_treated(sums)
        except NotApplicableError:
            texts += _rare_indicators(sums)
    return [Note(text, FewClustersWarning) for text in texts]


def _rare_indicators(sums: Sums) -> list[str]:
    """Stand in for `_few_treated` when the model does not say which term is the treatment."""
    rare = sums.rare_indicators() if sums.clusters.size > 2 else {}
    if not rare:
        return []
    counts = listing((f"{name} in {n}" for name, n in rare.items()), 3)
    return [
        f"Few treated or control clusters: of {sums.clusters.size:,}, one of the two values is "
        f"seen for {counts}. Clustered errors and the wild bootstrap are unreliable for such a "
        "term; see cluster_test(method='conley-taber')."
    ]


def _few_treated(sums: Sums) -> list[str]:
    arms, cells = sums.treatment.arms, sums.cells
    present = np.count_nonzero(cells.count, axis=0)
    n_clusters = sums.clusters.size
    if n_clusters > 2 and (present <= 2).any():
        counts = [f"{n} with {arm}" for arm, n in zip(arms, present, strict=True) if n <= 2]
        return [
            f"Few treated or control clusters: of {n_clusters:,}, only {listing(counts)}. "
            "Clustered errors and the wild bootstrap are unreliable here; see "
            "cluster_test(method='conley-taber')."
        ]
    varying = int(cells.varying.sum())
    if n_clusters > 5 and cells.fixed_effects and 0 < varying <= 2:
        return [
            f"The treatment varies within only {varying} of {n_clusters:,} clusters, and with "
            "fixed effects the estimate rests on those alone. Clustered errors are unreliable here."
        ]
    return []


_CORRECTIONS = {"use_correction": options.flag, "df_correction": options.flag}

ROBUST = Estimator("robust", robust)
CLUSTER = Estimator("cluster", cluster, _CORRECTIONS)
CLUSTER_ON_ASSIGNMENT = Estimator("cluster-assignment", cluster_on_assignment)
CR0 = Estimator("CR0", cr0)
CR1 = Estimator("CR1", cluster)
