"""Absorbing fixed effects, and recovering them for predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import chunks, group_sum
from ccvreg._common.extras import require
from ccvreg._common.types import Array
from ccvreg.exceptions import ConvergenceError

MAX_DIRECT = 1500
"""If all effects but the largest have at most this many levels, they are solved for exactly."""

_MAX_ITERATIONS = 10_000


def count_levels(effects: Sequence[Grouping], intercept: bool) -> int:
    """Count the parameters as fixest does: all but the first effect or intercept lose a level."""
    return sum(effect.size - 1 for effect in effects) + (bool(effects) and not intercept)


def is_iterative(effects: Sequence[Grouping]) -> bool:
    return sum(sorted(effect.size for effect in effects)[:-1]) > MAX_DIRECT


def absorb(table: Array, effects: Sequence[Grouping], weights: Array | None) -> Array:
    """Replace the columns of `table` by their residuals on `effects`. Return their means.

    A column that the effects explain fully becomes exactly zero.
    """
    means = np.average(table, axis=0, weights=weights)
    table -= means
    spread = np.sqrt(np.einsum("np,np->p", table, table) / len(table))
    largest, *others = sorted(effects, key=lambda effect: -effect.size)
    if is_iterative(effects):
        scale = np.where(spread > 0, spread, 1)
        table[:] = _iterate(table / scale, effects, weights) * scale
    else:
        weight_sum = np.bincount(largest.codes, weights, largest.size)
        totals = group_sum(table, largest.codes, largest.size, weights)
        if others:
            totals -= _remove_others(table, totals, weight_sum, largest, others, weights)
        _subtract(table, largest, totals / weight_sum[:, None])
    left = np.sqrt(np.einsum("np,np->p", table, table) / len(table))
    tolerance = 1e-7 if is_iterative(effects) else 1e-10
    table[:, left <= tolerance * spread + 1e-15 * np.abs(means)] = 0
    return means


def _subtract(table: Array, effect: Grouping, values: Array) -> None:
    for column, levels in zip(table.T, np.ascontiguousarray(values.T), strict=True):
        for rows in chunks(len(table)):
            column[rows] -= levels[effect.codes[rows]]


def _remove_others(
    table: Array,
    totals: Array,
    weight_sum: Array,
    largest: Grouping,
    others: Sequence[Grouping],
    weights: Array | None,
) -> Array:
    """Solve for the smaller effects by a Schur complement, and subtract them from `table`.

    Return what that takes from the largest effect's `totals`.
    """
    link = sparse.hstack([_crosstab(largest, effect, weights) for effect in others], format="csr")
    gram = np.block([[_crosstab(a, b, weights).toarray() for b in others] for a in others])
    scale = 1 / np.sqrt(np.diag(gram))
    shares = sparse.diags(1 / weight_sum) @ link
    schur = (gram - (link.T @ shares).toarray()) * np.outer(scale, scale)
    right = np.vstack([group_sum(table, e.codes, e.size, weights) for e in others])
    right = (right - shares.T @ totals) * scale[:, None]
    values, vectors = np.linalg.eigh(schur)
    kept = values > 1e-11
    solution = (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ right) * scale[:, None]
    ends = np.cumsum([effect.size for effect in others])
    for effect, part in zip(others, np.split(solution, ends[:-1]), strict=True):
        _subtract(table, effect, part)
    return link @ solution


def _crosstab(first: Grouping, second: Grouping, weights: Array | None) -> Any:
    shape = first.size, second.size
    if first is second:
        return sparse.diags(np.bincount(first.codes, weights, first.size).astype(float))
    if first.size * second.size <= len(first.codes):
        table = np.bincount(first.codes * second.size + second.codes, weights, shape[0] * shape[1])
        return sparse.csr_matrix(table.reshape(shape).astype(float))
    values = np.ones(len(first.codes)) if weights is None else weights
    return sparse.csr_matrix((values, (first.codes, second.codes)), shape)


def _iterate(table: Array, effects: Sequence[Grouping], weights: Array | None) -> Array:
    purpose = f"Absorbing two effects of more than {MAX_DIRECT:,} levels each"
    demean = require("pyfixest.core.demean", "hdfe", purpose).demean_within
    codes = np.column_stack([effect.codes for effect in effects]).astype(np.uint32)
    weights = np.ones(len(table)) if weights is None else weights / weights.mean()
    residuals, converged, _ = demean(table, codes, weights, tol=1e-11, maxiter=_MAX_ITERATIONS)
    if not converged:
        raise ConvergenceError(
            f"Absorbing the fixed effects did not converge in {_MAX_ITERATIONS:,} iterations. "
            "They are very weakly connected: absorb fewer, or coarser ones."
        )
    return residuals


def predict_effects(effects: Sequence[Grouping], total: Array, codes: Sequence[Array]) -> Array:
    """Return the sum of the effects at new `codes`, given their sum `total` [N] in the sample.

    The result is NaN where a code is -1, or the sample does not link the levels.
    """
    from scipy.sparse.linalg import lsqr

    counts = np.concatenate([np.bincount(effect.codes) for effect in effects])
    starts = np.cumsum([0, *(effect.size for effect in effects)])

    def dummies(parts: Sequence[Array]) -> Any:
        columns = (np.maximum(np.column_stack(parts), 0) + starts[:-1]).ravel()
        pointers = np.arange(0, len(columns) + 1, len(parts))
        entries = (counts[columns] ** -0.5, columns, pointers)
        return sparse.csr_matrix(entries, (len(parts[0]), len(counts)))

    old, new = dummies([effect.codes for effect in effects]), dummies(codes)

    def carry(values: Array) -> Array:
        solution, stop = lsqr(old, values, atol=1e-14, btol=1e-14, conlim=0, iter_lim=100_000)[:2]
        if stop == 7:
            raise ConvergenceError("The fixed effects are too weakly connected to predict from.")
        return new @ solution

    trial = np.random.default_rng(0).normal(size=len(counts)) * np.sqrt(counts)
    known = (np.abs(carry(old @ trial) - new @ trial) < 1e-5) & (np.min(codes, axis=0) >= 0)
    return np.where(known, carry(total - total.mean()) + total.mean(), np.nan)
