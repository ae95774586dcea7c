"""CCV-BC, ccvreg's bias-corrected CCV: equation 2 of Abadie et al. (2023), term by term.

The steps and symbols are those of ``docs/formulas.md``.
"""

from functools import partial

import numpy as np

from ccvreg._arrays.kernels import arms_present
from ccvreg._arrays.matrices import outer_sum
from ccvreg._design.arguments import Sampling
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimator, RestsOn
from ccvreg._estimators.design_based.assignment import fit_assignment
from ccvreg._estimators.design_based.common import (
    AAIW,
    AAIW_REFERENCE,
    TreatmentVariance,
    UseCluster,
    design_based,
    fixed_effects_ccv,
)
from ccvreg._sums.base import Sums


def ccv_bc(sums: Sums, sampling: Sampling) -> TreatmentVariance:
    """Estimate the variance without splitting, by subtracting the noise of the cell means."""
    cells = sums.cells
    if cells.fixed_effects:
        return fixed_effects_ccv(cells, sampling.q)
    usable = arms_present(cells.count - 1) == cells.count.shape[1]
    if usable.sum() < 2:
        raise UseCluster("fewer than two clusters have at least two units in each arm")
    assignment = fit_assignment(cells, usable)
    if assignment is None:
        raise UseCluster("regressors that are constant within clusters leave no spread to see")
    spread, shares = assignment  # σ² and μ; with several arms, a matrix and a vector.
    count, means = cells.count[usable].astype(float), cells.means[usable]
    size = count.sum(axis=1)
    noise = cells.scatter[usable] / (count * (count - 1))[..., None, None]  # E, by cell.

    # Step 1, each unit's own variance: Σ s².
    robust = cells.influence[1][usable].sum(axis=(0, 1))

    # Step 2, pairs of units that share a probability: σ² Σ N(N - 1)(d² - E₁ - E₀).
    pairs = size * (size - 1)
    weighted = (pairs[:, None, None] * means).reshape(-1, means.shape[2])
    assigned = weighted.T @ (spread @ means).reshape(weighted.shape)
    assigned -= np.tensordot(pairs[:, None] * np.diag(spread), noise, 2)

    # Step 3, the clusters' effects, which are not random: Σ N(g² - μ² E₁ - (1 - μ)² E₀).
    effects = outer_sum(np.einsum("ga,gat->gt", shares, means), size)
    effects -= np.tensordot(size[:, None] * shares**2, noise, 2)

    # M, to which the other clusters add their S²; and r = q π(usable), its weight beside CR0.
    unusable = outer_sum(cells.influence[0][~usable].sum(axis=1))
    meat = robust + unusable + assigned - sampling.p * effects
    weight = sampling.q * cells.weight(usable)
    return TreatmentVariance(
        weight * meat + (1 - weight) * cells.cr0,
        "Bias-corrected CCV, ccvreg's own extension of Abadie et al. (2023).",
    )


CCV_BC = Estimator(
    "CCV-BC",
    partial(design_based, "CCV-BC", ccv_bc),
    needs=needs.DESIGN,
    rests_on=RestsOn.DESIGN,
    citation=(
        f"a bias-corrected form of {AAIW}, which estimates their equation 2 without sample "
        "splitting (CCV-BC, an extension made in ccvreg)",
        AAIW_REFERENCE,
    ),
)
