"""CCV-BC without fixed effects: equation 2 of Abadie et al. (2023), term by term."""

import numpy as np
from scipy import special

from ccvreg._arrays.kernels import group_sum
from ccvreg._arrays.matrices import outer_sum
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.design_based.assignment import Assignment, fit_assignment
from ccvreg._estimators.design_based.common import UseCluster
from ccvreg._estimators.design_based.parts import HEAVY, LEAST_LENDERS, inflation, shared
from ccvreg._sums.cells import CellSums, Tally

_BY_CHANCE = 1e-3
"""A block that is short of an arm less often than this at the overall shares is so by design."""


def pooled(cells: CellSums, sampling: Sampling) -> Array:
    """Estimate the variance without splitting, by subtracting the noise of the cell means."""
    tally = cells.tally
    usable, stratified = tally.with_each_arm(2), tally.cluster is not None
    modelled, by_design = _modelled(tally, usable)
    meat = outer_sum(tally.sums[~modelled])
    n_usable = tally.times @ usable
    if n_usable >= 2 and (assignment := fit_assignment(tally, modelled, stratified)):
        meat += _term_by_term(tally, modelled, usable, assignment, sampling.p)
    elif stratified:
        meat, modelled, by_design = outer_sum(tally.sums), *np.zeros((2, len(usable)), bool)
    elif n_usable < 2:
        raise UseCluster("fewer than two clusters have at least two units in each arm")
    else:
        raise UseCluster("regressors that are constant within clusters leave no spread to see")
    if stratified:
        meat += _across_blocks(tally, ~modelled & ~by_design)
    squares = tally.times * tally.sizes.astype(float) ** 2
    weight = 1 - squares[by_design].sum() / squares.sum()
    whole = weight * meat + (1 - weight) * cells.cr0
    q = sampling.q
    return whole if q == 1 else q * whole + (1 - q) * sampled_cells(cells)


def sampled_cells(cells: CellSums) -> Array:
    """Return CR0, in which a heavy cell counts by how far leaving it out moves its arm's mean."""
    shares = cells.count / (cells.times @ cells.count)
    stretch = np.where(shares > HEAVY, 1 / np.maximum(1 - shares, 0.25), 1)
    return outer_sum(np.einsum("ga,gat->gt", stretch, cells.influence[0]))


def _modelled(tally: Tally, usable: Array) -> tuple[Array, Array]:
    """Mark the blocks that the formula covers, and those for which it leans on CR0.

    Leaving out the blocks that chance made unusable would leave shares that look too alike.
    """
    if tally.times @ usable < LEAST_LENDERS or usable.all():
        return usable, ~usable & (tally.cluster is None)
    could = tally.sizes >= 2 * tally.count.shape[1]
    shares = tally.times @ tally.count / (tally.times @ tally.sizes)
    short = np.flatnonzero(could & ~usable)
    chances = np.where(tally.count[short] < 2, special.bdtr(1, tally.sizes[short, None], shares), 1)
    by_design = np.zeros(len(usable), bool)
    by_design[short] = chances.min(axis=1) < _BY_CHANCE
    return could & ~by_design, by_design


def _term_by_term(
    tally: Tally, modelled: Array, usable: Array, assignment: Assignment, p: float
) -> Array:
    seen, sizes = usable[modelled], tally.sizes[modelled]
    count, means, shares = tally.count[usable], tally.means[usable], assignment.shares[seen]
    scatter = tally.square[usable] - tally.total[usable][..., :, None] * means[..., None, :]
    noise = scatter / (count * (count - 1.0))[..., None, None]  # E, by cell.

    def standing_for_all(mass: Array) -> Array:
        return (inflation(sizes, seen, mass, tally.times[modelled]) * mass)[seen]

    def squares(weights: Array, spread: Array) -> Array:
        weighted = (weights[:, None, None] * means).reshape(-1, means.shape[2])
        total = weighted.T @ (spread @ means).reshape(weighted.shape)
        return total - np.tensordot(weights[:, None] * np.diag(spread), noise, 2)

    # Step 1, each unit's own variance: Σ s².
    robust = np.tensordot(modelled, tally.square, 1).sum(axis=0)

    # Step 2, pairs of units that share a probability: σ² Σ N(N - 1)(d² - E₁ - E₀).
    assigned = squares(standing_for_all(sizes * (sizes - 1.0)), assignment.spread)
    size = standing_for_all(sizes * 1.0)
    if assignment.fixed.any():  # Where counts were fixed, σ² is negative, and falls with N.
        assigned -= squares(size, assignment.fixed)

    # Step 3, the clusters' effects, which are not random: Σ N(g² - μ² E₁ - (1 - μ)² E₀).
    effects = outer_sum(np.einsum("ga,gat->gt", shares, means), size)
    effects -= np.tensordot(size[:, None] * shares**2, noise, 2)
    return robust + assigned - p * effects


def _across_blocks(tally: Tally, small: Array) -> Array:
    """Return the covariance of blocks in one cluster, less the `small` blocks' squared effects.

    Both come from products of two blocks' cell means, in which there is no noise to subtract.
    """
    assert tally.cluster is not None
    cluster, by = tally.cluster, (tally.cluster, int(tally.cluster.max()) + 1)
    sizes, mixed = tally.sizes.astype(float), tally.with_each_arm(1)
    assignment = fit_assignment(tally, sizes > 1, True) if np.count_nonzero(sizes > 1) > 1 else None
    if assignment is None:
        return np.zeros(tally.square.shape[2:])
    expected = np.zeros(tally.count.shape)
    expected[sizes > 1] = assignment.shares
    residuals = (tally.count / sizes[:, None] - expected)[sizes > 1]
    alike = shared(residuals, assignment.weights, cluster[sizes > 1])

    def pairs(values: Array) -> Array:
        return np.bincount(cluster, values, by[1]) ** 2 - np.bincount(cluster, values**2, by[1])

    seen = np.where(pairs(sizes * mixed) > 0, pairs(sizes * mixed), np.inf)
    own = tally.means * (sizes * mixed)[:, None, None]
    others = group_sum(own.reshape(len(own), -1), *by)[cluster].reshape(own.shape) - own
    together = np.einsum("b,bat,bas->ts", (pairs(sizes) / seen)[cluster], own, alike @ others)
    effect = np.einsum("ba,bat->bt", expected, own)
    borrowed = (np.bincount(cluster, small * sizes**2, by[1]) / seen)[cluster]
    total = together - (effect.T * borrowed) @ (group_sum(effect, *by)[cluster] - effect)
    return (total + total.T) / 2
