"""How much the assignment probabilities vary between clusters."""

from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.kernels import compact, group_sum
from ccvreg._arrays.matrices import outer_sum
from ccvreg._common.types import Array
from ccvreg._sums.cells import CellSums, Tally


@dataclass(frozen=True)
class Assignment:
    """How some clusters' or blocks' shares of the arms came about."""

    shares: Array
    """[chosen, A]. Their means, as regressors that are constant within clusters predict them."""
    spread: Array
    """[A, A]. The covariance of the probabilities about those, net of sampling noise."""
    fixed: Array
    """[A, A]. The part of a unit's covariance by which fixed counts fall short of chance."""
    weights: Array
    """[chosen]. How much each says about `spread`."""


def fit_assignment(
    cells: CellSums | Tally, chosen: Array, may_be_fixed: bool = False
) -> Assignment | None:
    """Estimate the assignment process of the `chosen` [G] clusters, each of two units or more.

    Return None if regressors that are constant within clusters leave no degrees of freedom.
    """
    shares = cells.count / cells.sizes[:, None]
    units, times = cells.times * cells.sizes, cells.times[chosen]
    unexplained = explain(shares, cells.cluster_regressors, cells.coarser, units)[0][chosen]
    shares, size = shares[chosen], cells.sizes[chosen].astype(float)
    regressors, coarser = cells.cluster_regressors[chosen], cells.coarser[chosen]

    # A share of N_m units has variance trace(spread) + noise_level / N_m. The first round weighs
    # clusters by size, and the second by the inverse of that.
    each = np.einsum("ga,ga->g", shares, 1 - shares) * size / (size - 1)
    noise_level = np.average(each, weights=times)
    weights = size
    for _ in range(2):
        weights = weights * times / (weights @ times)
        residuals, leverage = explain(shares, regressors, coarser, weights)
        free = weights * (1 - leverage / times)
        if free.sum() < 1e-8:
            return None
        scaled = free / (size - 1)
        # The multinomial noise of the shares, which is part of the residuals' squares.
        noise = np.diag(scaled @ shares) - outer_sum(shares, scaled)
        values, vectors = np.linalg.eigh((outer_sum(residuals, weights) - noise) / free.sum())
        spread = (vectors * np.maximum(values, 0)) @ vectors.T
        weights = 1 / np.maximum(np.trace(spread) + noise_level / size, 1e-100)
    # The chosen clusters' mean share may differ from that of all clusters.
    gap = units[chosen] @ unexplained / units[chosen].sum()
    short = np.clip(-values.sum() * free.sum() / max(np.trace(noise), 1e-300), 0, 1)
    fixed = may_be_fixed * short * noise / scaled.sum()
    return Assignment(shares - unexplained, spread + np.outer(gap, gap), fixed, weights)


def explain(
    shares: Array, regressors: Array, coarser: Array, weights: Array
) -> tuple[Array, Array]:
    """Regress `shares` [G, A] on `regressors` and on dummies for `coarser`, with `weights`.

    Return the residuals and the leverages.
    """
    table = np.vstack([shares.T, regressors.T]).T
    if coarser.any():
        coarser, present = compact(coarser, coarser.max() + 1)
        weight_sum = np.bincount(coarser, weights)[coarser]
        table -= group_sum(table, coarser, len(present), weights)[coarser] / weight_sum[:, None]
    else:
        weight_sum = weights.sum()
        table -= weights @ table / weight_sum
    root = np.sqrt(weights)[:, None]
    residuals, centred = np.split(table, [shares.shape[1]], axis=1)
    leverage = weights / weight_sum
    least = 1e-7 * np.sqrt(weights @ regressors**2 @ np.ones(regressors.shape[1]))
    if np.linalg.norm(centred * root) > least:
        left, values, _ = np.linalg.svd(centred * root, full_matrices=False)
        left = left[:, values > least]
        residuals = residuals - left @ (left.T @ (residuals * root)) / root
        leverage += (left**2).sum(axis=1)
    return residuals, leverage
