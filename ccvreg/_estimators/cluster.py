"""The cluster covariances CR0 and CR1, one-way or multi-way (Cameron et al., 2011)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ccvreg._arrays.matrices import repair_indefinite
from ccvreg._assignment.base import Regressor
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators import needs, trust
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.support import cluster_notes
from ccvreg._estimators.trust import Trust, condition
from ccvreg._notes import Note, counted, listing
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Regression
from ccvreg._sums.rows import Counts

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


def multiway(sums: Sums, use_correction: bool, counts: Counts) -> Estimate:
    """Sum one-way covariances over every intersection of the cluster variables, with signs."""
    fit = sums.fit
    n_params = counts.n_params if sums.family.row_scores else 1
    cov, largest = np.zeros((len(fit.params),) * 2), np.zeros(len(fit.params))
    for depth, size, meat in sums.meats(counts):
        term = fit.sandwich(meat)
        if use_correction:
            term *= size / (size - 1) * (counts.n_rows - 1) / (counts.n_rows - n_params)
        cov += term if depth % 2 else -term
        largest = np.maximum(largest, np.diag(term))
    cov, notes = repaired(fit, cov, largest, "the largest one-way variance")
    factor = (
        f"factor G/(G-1) * (N-1)/(N-K), each term's own G, and K = {n_params:,}"
        if use_correction
        else "no small-sample factor"
    )
    method = f"{len(counts.clusters)}-way {'CR1' if use_correction else 'CR0'}, with {factor}."
    return Estimate(cov, min(counts.clusters.values()) - 1, method, notes)


def repaired(
    fit: Regression, cov: Array, fallback: Array, fallback_name: str
) -> tuple[Array, tuple[Note, ...]]:
    """Repair a covariance that may be indefinite, and say what was done."""
    repair = repair_indefinite(cov, fallback)
    if repair is None:
        return cov, ()
    if fit.absorbed and len(fit.names) > 1 and fit.names[0] in {"Intercept", "const"}:
        # Beside absorbed effects the intercept often spoils a matrix whose slopes are sound.
        slopes = replace(fit, names=fit.names[1:], absorbed={})
        block, notes = repaired(slopes, cov[1:, 1:], fallback[1:], fallback_name)
        notes += (Note.of("mean-effect", name=fit.names[0]),)
        return linalg.block_diag(repair[0][0, 0], block), notes
    cov, replaced = repair
    names = [name for name, bad in zip(fit.names, replaced, strict=True) if bad]
    return cov, (Note.of("repaired", names=names, fallback=fallback_name),)


CR1_FACTOR = "G/(G-1) * (N-1)/(N-K)"


def cluster(
    sums: Sums,
    *,
    use_correction: bool | None = None,
    df_correction: bool = True,
    singletons: bool = True,
    factor: float | None = None,
    information: str = "observed",
) -> Estimate:
    """CR1, or CR0 without the correction or with a `factor`: sandwich(Σ (a cluster's score)²)."""
    if information == "expected":
        sums = sums.expected
    if use_correction is None or factor:
        use_correction = sums.family.small_sample_factors and not factor
    counts = sums.counts if singletons else sums.informative
    if len(sums.cluster_counts) > 1:
        estimate = multiway(sums, use_correction, counts)
    else:
        estimate = _one_way(sums, use_correction, counts)
    if factor:
        method = estimate.method.replace("no small-sample factor", f"factor {factor:.6g}")
        estimate = replace(estimate, cov=estimate.cov * factor, method=method)
    if not df_correction:
        estimate = replace(estimate, df=sums.fit.df_resid)
    if counts.kept is not None:
        left = listing(f"{count:,}" for count in counts.clusters.values())
        text = f"G is {left}, since the other clusters have nothing but singletons."
        estimate = replace(estimate, method=f"{estimate.method} {text}")
    return estimate.noting(*cluster_notes(sums))


def _one_way(sums: Sums, use_correction: bool, counts: Counts) -> Estimate:
    clusters, ((_, size, meat),) = sums.some_clusters, sums.meats(counts)
    cov = sums.fit.sandwich(meat)
    n_params = counts.n_params if sums.family.row_scores else 1
    method = describe_cluster(use_correction, n_params)
    if not use_correction:
        return Estimate(cov, size - 1, method)
    cov *= cr1_factor(size, counts.n_rows, n_params)
    notes = []
    if n_params > 1 and clusters.has_dummies and not clusters.absorbed:
        notes.append(Note.of("dummies-counted"))
    return Estimate(cov, size - 1, method, tuple(notes))


def describe_cluster(use_correction: bool, n_params: int) -> str:
    if use_correction and n_params == 1:
        return "CR1, with factor G/(G-1)."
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


@condition(trust.FEW, "8 of 16 villages, with unlike noise", threshold=40)
def many_clusters(facts: Facts, least: int) -> bool:
    """There are this many effective clusters."""
    return min(facts.sums.some_clusters.effective_size, facts.df + 2) >= least


@condition(
    "it involves a cluster's own effect, which rests on that cluster alone", "One state's own dummy"
)
def shared_by_clusters(facts: Facts) -> bool:
    """The hypothesis involves no one cluster's own effect."""
    return not facts.involves_own_effect


@condition(
    "the clusters are few in one way, or are periods",
    "Clustered by state and by 11 years",
    threshold=40,
)
def many_in_each_way(facts: Facts, least: int) -> bool:
    """Each of two ways has this many effective clusters, and neither holds a series."""
    found = facts.assignment
    if found.redraw is None:
        return True
    each = (Regressor(facts.sums.as_rows, contrast) for contrast in facts.matrix)
    counts = (one.effective(groups) for one in each for groups in facts.sums.as_rows.rows.groups)
    return not found.fields.get("series") and min(counts) >= least


_clustered = partial(
    Estimator, needs=(needs.residual, needs.clusters), rests_on=RestsOn.CLUSTERS, uncorrected=True
)

CLUSTER = _clustered(
    "cluster",
    cluster,
    options=dict.fromkeys(("use_correction", "df_correction", "singletons"), options.flag)
    | {"factor": options.positive, "information": options.choice("observed", "expected")},
    in_statsmodels=True,
    trusted=Trust((many_clusters, trust.keeps_level, trust.clusters_symmetric)),
    citation=(
        "clustered by {by}, as in Liang and Zeger (1986)",
        "Liang, K.-Y. and S. L. Zeger (1986). Longitudinal Data Analysis Using Generalized Linear "
        "Models. Biometrika 73(1), 13-22.",
    ),
)
MULTIWAY = CLUSTER.where(
    ~trust.one_way,
    because="there are several cluster variables",
    remark="Design-based theory covers only one.",
    warnings=lambda facts: facts.estimate("cluster").warnings,
    own_test=(many_in_each_way,),
    last_resort=(trust.several_units("cluster", "cluster"),),
)
UNCORRECTED = CLUSTER.where(
    own_test=(trust.keeps_level, *trust.T_TEST), last_resort=(trust.keeps_level,)
)
"""With few clusters, where no correction can be computed."""

CR0 = _clustered("CR0", partial(cluster, use_correction=False))
CR1 = _clustered("CR1", partial(cluster, use_correction=True))
CLUSTER_ON_ASSIGNMENT = Estimator(
    "cluster-assignment",
    cluster_on_assignment,
    needs=(needs.residual, needs.assignment, needs.one_way, needs.treatment),
    rests_on=RestsOn.UNITS,
)
