"""What the design-based estimators share: checks before, and the whole matrix after.

Each of them supplies only the variance of the treatment's coefficients, from sums by cell.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccvreg._arrays.matrices import graft, raise_nonpositive
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.cluster import cluster
from ccvreg._estimators.design_based import guards, shrinkage
from ccvreg._notes import Note, listing
from ccvreg._sums.base import Sums
from ccvreg._sums.cells import CellSums

AAIW = "the causal cluster variance of Abadie, Athey, Imbens and Wooldridge (2023)"
AAIW_REFERENCE = (
    "Abadie, A., S. Athey, G. W. Imbens and J. M. Wooldridge (2023). When Should You Adjust "
    "Standard Errors for Clustering? Quarterly Journal of Economics 138(1), 1-35."
)

Q_ASSUMED = Note.of("q-assumed")


@dataclass(frozen=True)
class TreatmentVariance:
    """A design-based variance [T, T] of the treatment's coefficients."""

    variance: Array
    method: str
    notes: tuple[Note, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    df: Array | None = None
    """[T]. If it allows for what fitting costs: its own degrees of freedom."""

    def less(self, gain: Array, method: str, notes: tuple[Note, ...]) -> TreatmentVariance:
        variance, notes = self.variance - gain, (*self.notes, *notes)
        return replace(self, variance=variance, method=self.method + method, notes=notes)


class UseCluster(Exception):
    """Raised by an estimator that cannot improve on the cluster variance. Holds the reason."""


def design_based(
    name: str,
    variance: Callable[..., TreatmentVariance],
    sums: Sums,
    sampling: Sampling,
    findings: Sequence[guards.Finding] | None = None,
    published: bool = True,
    **given: Any,
) -> Estimate:
    """Check the design, call `variance`, and give all other coefficients the clustered error."""
    fit, columns, clustered = sums.fit, list(sums.covered), cluster(sums)
    findings = guards.inspect(sums) if findings is None else findings
    hc0, cr0 = conventional_variances(sums)
    notes = [finding.note for finding in findings]
    try:
        if not fit.identified[list(sums.main_columns)].all():
            raise UseCluster("the treatment is collinear with other regressors")
        if not sums.dose and not sums.cells.varying.any():
            raise UseCluster("the treatment is constant within every cluster")
        if any(finding.needs_cluster for finding in findings):
            raise UseCluster("the data are a policy panel")
        block = variance(sums, sampling, **given)
    except UseCluster as reason:
        notes = [note for note in notes if note.warning]
        notes.append(Note.of("fell-back", name=name, reason=str(reason)))
        fallen = replace(clustered, fell_back=True, fell_back_because=str(reason))
        of_units = not any(each.note.warning for each in findings) and sampling.q == 1
        if of_units and (sums.dose or sums.cells.varying.any()):
            fallen = _unless_zero(fallen, hc0, columns)
        return fallen.noting(*notes)

    notes += block.notes
    df = clustered.df
    if block.df is None:
        notes += shrinkage.cautions(name, sums, sampling, block.variance, block.details)
    else:
        df = np.full(len(fit.names), float(df))
        df[columns] = np.minimum(block.df, fit.df_resid)
    mended = raise_nonpositive(block.variance, hc0, cr0)
    if mended is not None:
        notes.append(Note.of("not-positive", name=name, count=len(columns)))
    if not sampling.q_given:
        notes.append(Q_ASSUMED)
    return Estimate(
        cov=graft(block.variance if mended is None else mended, clustered.cov, columns),
        df=df,
        method=block.method + (_own_rule(sums) if published else ""),
        notes=(*notes, *(note for note in clustered.notes if note.warning)),
        covered=tuple(columns),
        details=block.details,
        use_t=block.df is not None,
    )


def conventional_variances(sums: Sums) -> tuple[Array, Array]:
    """Return the treatment's HC0 and CR0."""
    if not sums.dose:
        return sums.cells.hc0, sums.cells.cr0
    loadings = sums.fit.basis[list(sums.covered)]
    totals = sums.clusters.scores @ loadings.T
    return loadings @ sums.row_meat @ loadings.T, totals.T @ totals


def _own_rule(sums: Sums) -> str:
    """Say what a published estimator was given that the paper does not treat."""
    cells, clusters = sums.cells, sums.some_clusters
    n_params = sums.fit.n_rows - sums.fit.df_resid - cells.fixed_effects * (clusters.size - 1)
    beyond = {
        "controls": n_params > cells.count.shape[1],
        "weights" if sums.family.least_squares else "this kind of model": not np.array_equal(
            clusters.weight_sum, clusters.sizes
        ),
        "assignment units": sums.assignment is not None,
        "several arms": cells.count.shape[1] > 2,
    }
    if not any(beyond.values()):
        return ""
    return f" The rule for {listing(name for name in beyond if beyond[name])} is ccvreg's own."


def _unless_zero(estimate: Estimate, hc0: Array, columns: list[int]) -> Estimate:
    """Replace a cluster variance of zero, where units were assigned within one known cluster."""
    block = estimate.cov[np.ix_(columns, columns)]
    if (np.diag(block) >= 1e-10 * np.diag(hc0)).all():
        return estimate
    cov = graft(block + hc0, estimate.cov, columns)
    return replace(estimate, cov=cov).noting(Note.of("zero-cluster-variance"))


def fixed_effects_ccv(cells: CellSums, q: float) -> TreatmentVariance:
    """Equation 20 of Abadie et al. (2023): λ CR0 + (1 - λ) HC0.

    With several arms, λ is the largest over pairs of arms.
    """
    if cells.times @ cells.varying < 2:
        raise UseCluster("the treatment varies within only one cluster")
    shares = cells.count / cells.sizes[:, None]
    evenness = 1.0
    for arm in range(1, shares.shape[1]):
        own, others = shares[:, [arm]], shares[:, :arm]
        # With two arms, h is the variance of the treatment within a cluster.
        h = own * others / np.maximum(own + others, 1e-300)
        mean, square = (np.average(each, 0, cells.times) for each in (h, h**2))
        ratios = mean**2 / np.maximum(square, 1e-300)
        evenness = min(evenness, float(ratios.min()))
    weight = 1 - q * evenness
    return TreatmentVariance(
        weight * cells.cr0 + (1 - weight) * cells.hc0,
        f"Equation 20 of Abadie et al. (2023), with weight {weight:.3f} on CR0.",
        details={"cluster_weight": weight},
    )


def cluster_effects(cells: CellSums) -> Array:
    """Return g [G, T], which carries a cluster's treatment effect; zero unless it is mixed."""
    return np.einsum("a,gat->gt", cells.shares, cells.means) * cells.mixed[:, None]
