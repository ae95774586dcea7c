"""A function of each cluster's block, times a few columns, without forming the block.

Block Lanczos builds a basis of z, Bz, B²z, ... in every cluster at once. On that basis f(B) z is a
small problem, and a few steps give it to rounding error, since few eigenvalues are far from 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.matrices import flip
from ccvreg._common.types import Array
from ccvreg._estimators.leverage.compress import SINGULAR

_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenvalues [g, m] of g blocks. The eigenvectors are ``basis @ vectors``."""

    values: Array
    basis: Array
    vectors: Array

    def of(self, columns: Array) -> Array:
        """Return `columns` [g, n, c] in the eigenvectors."""
        return flip(self.vectors) @ (flip(self.basis) @ columns)

    def back(self, coefficients: Array) -> Array:
        return self.basis @ (self.vectors @ coefficients)


def lanczos(product: Callable[[Array], Array], start: Array, present: Array) -> Ritz:
    """Find the part of the spectrum that `start` [g, n, c] sees. `present` [g, n] marks rows."""
    count, n_rows, width = start.shape
    if n_rows <= 8 * width:
        basis = np.eye(n_rows) * present[..., None]
        values, vectors = np.linalg.eigh(product(basis))
        return Ritz(values, basis, vectors)

    scale = np.linalg.norm(start, axis=(1, 2), keepdims=True)
    start = start / np.where(scale > 0, scale, 1)
    rows = np.empty((count, 12 * width, n_rows))  # The basis, transposed.
    small, block, size = np.zeros((count, 0, 0)), _orthonormal(start, 1e-13), 0
    first = flip(block) @ start
    while True:
        if size == rows.shape[1]:
            rows = np.concatenate([rows, np.empty_like(rows)], axis=1)
        rows[:, size : size + width] = flip(block)
        size += width
        basis, moved = flip(rows[:, :size]), product(block)
        small = np.pad(small, [(0, 0), (0, width), (0, width)])
        small[..., -width:] = flip(basis) @ moved
        values, vectors = np.linalg.eigh(small, "U")
        moved -= basis @ small[..., -width:]

        # What B⁻¹ z on this basis leaves unsolved. It converges no faster than B^(-1/2) z.
        inverse = (values > SINGULAR) / np.maximum(values, SINGULAR)
        last = vectors[:, -width:] @ (inverse[..., None] * flip(vectors[:, :width]) @ first)
        if np.linalg.norm(moved @ last, axis=1).max() < _TOLERANCE or not block.any():
            return Ritz(values, basis, vectors)
        block = _orthonormal(moved, 1e-12 * max(values.max(), 1))
        block = _orthonormal(block - basis @ (flip(basis) @ block), 0.5)


def _orthonormal(columns: Array, least: float) -> Array:
    """Return a basis of the directions longer than `least`, filled up with zeros."""
    if least > 1e-4:
        squares, vectors = np.linalg.eigh(flip(columns) @ columns)
        lengths = np.sqrt(np.where(squares > least**2, squares, np.inf))
        return columns @ (vectors / lengths[:, None])
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis * (lengths > least)[:, None]
