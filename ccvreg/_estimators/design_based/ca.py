"""The cluster-adjusted variance of Abadie, Athey, Imbens and Wooldridge (2017)."""

from ccvreg._arrays.matrices import outer_sum
from ccvreg._design.arguments import Sampling
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.design_based.common import (
    TreatmentVariance,
    cluster_effects,
    design_based,
)
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError


def ca(sums: Sums, sampling: Sampling) -> Estimate:
    """CR0 less Σ N_m² (τ_m - τ)² / N²."""
    if sampling.q < 1:
        raise NotApplicableError("CA is for samples that hold every cluster (q = 1). Use CCV-BC.")
    return design_based("CA", _adjusted, sums, sampling)


def _adjusted(sums: Sums, sampling: Sampling) -> TreatmentVariance:
    cells = sums.cells
    adjusted = cells.cr0 - outer_sum(cluster_effects(cells) * cells.sizes[:, None])
    if (adjusted.diagonal() <= 1e-10 * cells.hc0.diagonal()).any():
        raise NotApplicableError(
            "CA's variance is not positive here: noise in the cluster effects outweighs the "
            "cluster variance. Use CCV-BC, which subtracts that noise."
        )
    return TreatmentVariance(adjusted, "The cluster-adjusted variance of Abadie et al. (2017).")


def _treatment_alone(sums: Sums, name: str) -> None:
    if sums.fit.basis.shape[1] > 2 or sums.fit.absorbed:
        raise NotApplicableError(
            "CA is for a regression on the treatment alone, without controls or fixed effects. "
            "Use CCV-BC."
        )


CA = Estimator(
    "CA",
    ca,
    needs=(needs.two_arms, _treatment_alone, *needs.DESIGN, needs.least_squares),
    rests_on=RestsOn.DESIGN,
)
