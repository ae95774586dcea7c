"""Operations on covariance matrices that do not depend on units of measurement."""

import numpy as np
from scipy.linalg import lapack

from ccvreg._common.types import Array


def flip(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def outer_sum(vectors: Array, weights: Array | None = None) -> Array:
    """Return Σ weight · v v' over all leading axes of `vectors`."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    return (flat.T if weights is None else flat.T * weights.ravel()) @ flat


def whiten(covariance: Array, tolerance: float = 1e-12) -> tuple[Array, Array]:
    """Return W and R, both [T, rank], with W' C W = I and C = R R'."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    kept = values > tolerance
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return inverse[:, None] * vectors / roots, scale[:, None] * vectors * roots


def square_root(gram: Array) -> Array:
    """Return F with F'F = `gram`."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def inverse_root(gram: Array, squares: Array) -> Array:
    """Return R [P, rank] with R' `gram` R = I, by Cholesky's method with pivoting.

    A column counts as collinear when what is left of it is tiny beside its entry of `squares`.
    """
    scale = 1 / np.sqrt(squares)
    scaled = gram * scale * scale[:, None]
    root = np.zeros((len(gram), 0))
    if scaled.diagonal().max() > 1e-10:
        triangle, pivots, rank, _ = lapack.dpstrf(scaled.T, 1e-10, overwrite_a=True)
        root = np.zeros((len(gram), rank))
        root[pivots[:rank] - 1] = np.triu(lapack.dtrtri(triangle[:rank, :rank])[0])
    return root * scale[:, None]


def raise_nonpositive(variance: Array, hc0: Array, cr0: Array) -> Array | None:
    """Give each direction without positive variance the larger of HC0 and CR0.

    Directions are the eigenvectors in the basis that whitens HC0. Return None if all are positive.
    """
    forward, back = whiten(hc0)
    values, vectors = np.linalg.eigh(forward.T @ variance @ forward)
    bad = values <= 1e-10
    if not bad.any():
        return None
    directions = forward @ vectors[:, bad]
    values[bad] = np.maximum(1, np.einsum("ti,ts,si->i", directions, cr0, directions))
    return (back @ vectors * values) @ (back @ vectors).T


def graft(block: Array, base: Array, columns: list[int]) -> Array:
    """Put `block` in place of base[columns, columns], keeping the whole semi-definite.

    The result is A C A', where C is `base`, and A is the identity but for the principal square
    root of V C⁻¹ on `columns`. Where C is singular there, the cross terms are set to zero.
    """
    out, inside = base.copy(), np.ix_(columns, columns)
    forward, back = whiten(base[inside], 1e-10)
    out[columns] = 0
    if forward.shape[1] == len(columns):
        values, vectors = np.linalg.eigh(forward.T @ block @ forward)
        if values.max() < 1e12:
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            out[columns] = back @ root @ forward.T @ base[columns]
    out[:, columns] = out[columns].T
    out[inside] = (block + block.T) / 2
    return out


def repair_indefinite(covariance: Array, fallback: Array) -> tuple[Array, Array] | None:
    """Make a covariance semi-definite without moving any variance that is positive.

    Variances that are not positive are taken from `fallback` [K]. The eigenvalues of the
    correlation matrix are then clipped, and its diagonal restored. Return the matrix and which
    variances were replaced, or None if there is nothing to repair.
    """
    variances = np.diag(covariance)
    replaced = (variances <= 1e-12 * fallback) & (fallback > 0)
    scale = np.sqrt(np.maximum(np.where(replaced, fallback, variances), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=(scale > 0) & ~replaced)
    correlation = covariance * np.outer(inverse, inverse)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > -1e-9 and not replaced.any():
        return None
    correlation = (vectors * np.maximum(values, 0)) @ vectors.T
    scale /= np.sqrt(np.diag(correlation))
    return correlation * np.outer(scale, scale), replaced


def gram_root(gram: Array, cross: Array) -> tuple[Array, Array]:
    """Return F [g, m, P] and e [g, m] with F'F = `gram` and F'e = `cross`.

    This is Cholesky's method with pivoting, which stops at the largest rank in the batch.
    """
    count, size = cross.shape
    root, resid = np.zeros((count, size + 1, size)), np.zeros((count, size + 1))
    left = np.einsum("gii->gi", gram).copy()
    floor = 1e-14 * left.max(axis=1, initial=0)
    each, rank = np.arange(count), 0
    while rank < size:
        pivot = left.argmax(axis=1)
        live = left[each, pivot] > floor
        if not live.any():
            break
        length = np.sqrt(np.where(live, left[each, pivot], 1))
        above = root[each, :rank, pivot]
        row = gram[each, pivot] - np.einsum("gj,gjp->gp", above, root[:, :rank])
        # No entry can exceed the pivot, unless both are rounding error.
        root[:, rank] = np.clip(row / length[:, None] ** 2, -1, 1) * (live * length)[:, None]
        explained = np.einsum("gj,gj->g", above, resid[:, :rank])
        resid[:, rank] = (cross[each, pivot] - explained) * live / length
        left -= root[:, rank] ** 2
        left[each, pivot] = 0
        rank += 1
    return root[:, : max(rank, 1)].copy(), resid[:, : max(rank, 1)]
