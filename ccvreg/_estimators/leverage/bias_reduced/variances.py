"""CR2 where each outcome has a variance θ of its own, as in clubSandwich's form for GLMs.

On the Pearson scale, with H = F F' a cluster's block of the hat matrix and Θ = diag(θ), the
regressors x become a = Θ (Θ (I - H) Θ)^(-1/2) x. The inverse root is a short sum of inverses,
Σ w (· + t)⁻¹ (Hale, Higham and Trefethen, 2008), and Woodbury's identity makes each of those small:

    a = x + Σ w f F (I - F' f F)⁻¹ F' (f / θ) x,    where f = θ² / (θ² + t).

What one cluster alone determines, such as its fixed effect, is left out of H. Its residuals are
zero in those directions anyway. The pseudo-inverse, which serves least squares, would here rotate
them out of the regressors' reach, and can make the error a quarter too small.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

from ccvreg._arrays.kernels import WORK_SIZE, pad, spans
from ccvreg._arrays.matrices import flip, gram_root, outer_sum
from ccvreg._common.types import Array
from ccvreg._estimators.leverage.bias_reduced.satterthwaite import Adjusted, Part
from ccvreg._estimators.leverage.compress import SINGULAR, columns, runs
from ccvreg._estimators.leverage.crossed import Blocks, Crossed
from ccvreg._estimators.leverage.within import MAX_LEVELS, Within
from ccvreg.exceptions import NotApplicableError

_TOLERANCE = 1e-7
_MOST_SPREAD = 1e4
"""Variances are cut to this factor about a cluster's typical one. Any θ gives an unbiased CR2."""

_MOST_ROWS = 1500

_Between = Callable[[Array], tuple[Array, Array | None]]


def with_variances(within: Within, variances: Array) -> Iterator[Part]:
    """Adjust runs of clusters, whose rows have these `variances` [N]."""
    root, sizes = np.sqrt(within.weights), within.clusters.sizes
    pearson, logs = root * within.rows.resid, np.log(np.maximum(variances, 1e-300))
    logs -= (np.bincount(within.codes, logs * within.weights) / within.clusters.weight_sum)[
        within.codes
    ]
    theta = np.clip(np.exp(logs / 2), _MOST_SPREAD**-0.5, _MOST_SPREAD**0.5) ** 2
    for run, index, hat, between in _hat_roots(within, root):
        own = sizes[run]
        x = flip(pad(within.x[index] * root[index, None], own))
        total = outer_sum(flip(x))
        hat, x, leverage = _without_lone(hat, x)
        adjusted = _adjust(x, hat, pad(theta[index] - 1, own) + 1, leverage)
        gram = x @ flip(x)
        left, right = between(adjusted) if between else (adjusted @ flip(hat), None)
        seen = gram_root(gram, np.zeros(gram.shape[:2]))[0]
        change = np.einsum("gsn,gn->gs", adjusted - x, pad(pearson[index], own))
        terms = Adjusted(seen, left, right, leverage > 0.99, direct=True)
        yield Part(run, change, total, total - gram.sum(axis=0), terms)


def _hat_roots(
    within: Within, root: Array
) -> Iterator[tuple[slice, Array, Array, _Between | None]]:
    """Yield runs of clusters, their rows, F' [g, p, n], and how they link if not through F."""
    sizes, crossed = within.clusters.sizes, bool(within.crossed)
    if not crossed or (
        within.expandable and not (within.by_products and sizes[-1] < within.n_levels)
    ):
        for run, index in runs(within, 8 * (within.rank + crossed * within.n_levels)):
            values = columns(within, index, crossed) * root[index, None]
            yield run, index, np.ascontiguousarray(flip(pad(values, sizes[run]))), None
        return
    if sizes[-1] > _MOST_ROWS or not within.by_products:
        raise NotApplicableError(
            f"CR2 must allow for {within.n_levels:,} absorbed levels that cross the clusters. For "
            f"this model it takes {MAX_LEVELS:,}, or twice that if no cluster has over "
            f"{_MOST_ROWS:,} rows. Use cov_type='CR3' or wild_bootstrap_test()."
        )

    def between(blocks: Blocks, values: Array) -> tuple[Array, Array]:
        return blocks.between(blocks.root * flip(values), False)

    for blocks in Crossed(within).blocks(more=int(sizes[-1])):
        values, vectors = np.linalg.eigh(blocks.hat())
        hat = flip(vectors) * np.sqrt(np.maximum(values, 0))[..., None]
        yield blocks.clusters, blocks.index, hat, partial(between, blocks)


def _without_lone(hat: Array, x: Array) -> tuple[Array, Array, Array]:
    """Remove the directions of leverage 1 from F' and x'. Bound each cluster's other leverage."""
    leverage = np.einsum("gpn,gpn->g", hat, hat)
    if (heavy := leverage > 0.5).any():
        values, vectors = np.linalg.eigh(hat[heavy] @ flip(hat[heavy]))
        rotated, lone = flip(vectors) @ hat[heavy], values > 1 - SINGULAR
        alone = rotated * lone[..., None]
        x[heavy] -= x[heavy] @ flip(alone) @ alone
        hat[heavy], leverage[heavy] = rotated - alone, (values * ~lone).max(axis=1)
    return hat, x, leverage


def _adjust(x: Array, hat: Array, theta: Array, leverage: Array) -> Array:
    """Return a' [g, s, n] from x', F' [g, p, n] and θ [g, n]."""
    most, (n_clusters, rank, n_rows) = max(leverage.max(), 1e-12), x.shape
    theta = theta / theta.max(axis=1, keepdims=True)
    shifts, weights = inverse_root_rule(theta.min() ** 2 * (1 - most), _TOLERANCE / most)
    # With little leverage, a few terms of the geometric series do for the inverse.
    rounds = int(np.log(_TOLERANCE) / np.log(most))
    by_series, out = (rounds - 1) * rank < hat.shape[1] / 2 and most < 0.1, x.copy()
    for nodes in spans(len(shifts), x.size, WORK_SIZE // 8):
        f = theta[:, None] ** 2 / (theta[:, None] ** 2 + shifts[nodes, None])
        shape, f = (n_clusters, f.shape[1], rank, -1), f[:, :, None]

        def down(values: Array) -> Array:
            return values.reshape(n_clusters, -1, n_rows) @ flip(hat)

        right = solution = down(f * (x / theta[:, None])[:, None])
        if by_series:
            for _ in range(rounds - 1):
                solution = right + down(f * (solution @ hat).reshape(shape))
        else:
            system = np.eye(hat.shape[1]) - (f * hat[:, None]) @ flip(hat)[:, None]
            solution = flip(np.linalg.solve(system, flip(right.reshape(shape))))
            solution = solution.reshape(right.shape)
        f *= weights[nodes, None, None]
        out += np.einsum("gjn,gjsn->gsn", f[:, :, 0], (solution @ hat).reshape(shape))
    return out


def inverse_root_rule(least: float, tolerance: float) -> tuple[Array, Array]:
    """Return t and w such that Σ w / (λ + t) is λ^(-1/2), within `tolerance`, from `least` to 1."""
    least = min(least, 0.5)
    half = int(np.ceil(np.log(4 / min(tolerance, 1e-2)) * (3 - np.log(least)) / (4 * np.pi**2)))
    quarter = special.ellipkm1(least)
    sn, cn, dn, _ = special.ellipj((np.arange(half) + 0.5) * quarter / (2 * half), 1 - least)
    # The upper nodes mirror the lower ones, which alone can be computed when `least` is tiny.
    roots, shares = np.sqrt(least) * sn / cn, quarter / (np.pi * half) * dn / (sn * cn)
    roots, shares = np.append(roots, np.sqrt(least) / roots), np.tile(shares, 2)
    return roots**2, roots * shares
