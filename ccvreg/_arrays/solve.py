"""Least squares, and the rotation of the regressors to the working basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ccvreg._arrays.kernels import WORK_SIZE, chunks, cross_product, spans
from ccvreg._common.types import Array

RANK_TOLERANCE = 1e-11
"""Singular values of the centred, scaled regressors below this share of the largest are zero."""

_GRAM_CONDITION = 1e5
"""The Gram matrix loses this factor of precision. Beyond it, QR takes over."""


@dataclass(frozen=True)
class Solution:
    """A least-squares fit. `x` [N, r] is the regressors in the working basis."""

    params: Array
    basis: Array
    null: Array
    singular_values: Array
    x: Array
    resid: Array


def solve(
    exog: Array,
    endog: Array,
    weights: Array | None = None,
    constant: int | None = None,
    tolerance: float = RANK_TOLERANCE,
) -> Solution:
    """Regress `endog` on `exog`, whose column `constant` is the intercept.

    Columns are centred and scaled first, so that offsets and units cost no accuracy. With
    collinear columns the coefficients are the shortest that fit, as in statsmodels.
    """
    n_rows, n_columns = exog.shape
    centre, offset = np.zeros(n_columns), 0.0
    weight_sum = n_rows if weights is None else weights.sum()
    if constant is not None:
        centre = exog.mean(axis=0) if weights is None else weights @ exog / weight_sum
        centre[constant] = 0
        offset = float(np.average(endog, weights=weights))
    x = np.subtract(exog, centre, out=np.empty(exog.shape, order="F"))
    root = None if weights is None else np.sqrt(weights)
    gram = cross_product(x, root)
    flat = np.diag(gram) <= 1e-27 * weight_sum * centre**2
    x[:, flat] = gram[flat] = gram[:, flat] = 0
    scale = np.where(flat, 1, np.sqrt(np.diag(gram)))

    values, vectors = _spectrum(x, root, gram, scale)
    kept = values > tolerance * values.max()
    rotation = vectors[:, kept] / values[kept] / scale[:, None]
    rank = rotation.shape[1]
    for rows in chunks(n_rows):
        x[rows, :rank] = (rotation.T @ x[rows].T).T
    x = x[:, :rank]

    resid, theta = endog - offset, np.zeros(rank)
    for _ in range(2):  # The second round removes what rounding left in the first.
        step = (resid if weights is None else resid * weights) @ x
        theta += step
        for rows in chunks(n_rows):
            resid[rows] -= x[rows] @ step

    shift = np.zeros((n_columns, n_columns))
    params = np.zeros(n_columns)
    if constant is not None:
        shift[constant] = centre / exog[0, constant]
        params[constant] = offset / exog[0, constant]
    basis, null = coefficient_maps(rotation, vectors[:, ~kept], scale, shift)
    params += basis @ theta - null @ (null.T @ params)
    factor = (values[:, None] * vectors.T * scale) @ (np.eye(n_columns) + shift)
    return Solution(params, basis, null, linalg.svdvals(factor), x, resid)


def coefficient_maps(
    rotation: Array, scaled_null: Array, scale: Array, shift: Array
) -> tuple[Array, Array]:
    """Undo centring and scaling. Return `Regression.basis` and an orthonormal `null`.

    The original columns are the centred ones times ``I + shift``.
    """
    basis = rotation - shift @ rotation
    involved = np.linalg.norm(scaled_null, axis=1) > 1e-6
    centred = scaled_null * (involved / scale)[:, None]
    null = centred - shift @ centred
    if null.size:
        size = np.linalg.norm(np.abs(centred) + np.abs(shift) @ np.abs(centred), axis=1)
        involved = np.linalg.norm(null, axis=1) > 1e-7 * size
        null[~involved] = 0
        null[involved] = np.linalg.qr(null[involved])[0]
        basis -= null @ (null.T @ basis)
    return basis, null


def _spectrum(x: Array, root: Array | None, gram: Array, scale: Array) -> tuple[Array, Array]:
    """Return the singular values and right singular vectors of the scaled regressors."""
    squares, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if squares[0] * _GRAM_CONDITION > squares[-1]:
        return np.sqrt(squares), vectors
    n_columns = len(scale)
    triangle = np.zeros((n_columns, n_columns))
    for rows in spans(len(x), n_columns, max(WORK_SIZE // 4, 8 * n_columns**2)):
        part = x[rows] / scale if root is None else x[rows] / scale * root[rows, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part]), mode="r"))
    _, values, transposed = linalg.svd(triangle, lapack_driver="gesvd")
    return values, transposed.T
