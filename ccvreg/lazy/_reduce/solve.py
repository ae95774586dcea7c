"""Least squares from sums by pattern.

Each pattern becomes one row at its means, and the scatter within patterns a few rows more.
These have the data's Gram matrix, so absorbing and QR apply to them as they would to the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ccvreg._arrays.absorb import absorb, count_levels
from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import compact, group_sum, representatives
from ccvreg._common.types import Array
from ccvreg._sums.family import Regression
from ccvreg._sums.least_squares import RANK_TOLERANCE, coefficient_maps, triangular_factor
from ccvreg.lazy._query.formula import Regressors
from ccvreg.lazy._query.moments import PatternMoments
from ccvreg.lazy._reduce.tables import Patterns


@dataclass(frozen=True)
class PatternFit:
    """A fit, described by pattern, in the first scan's order."""

    fit: Regression
    patterns: Patterns
    slopes: Array
    """[P, k]. The fitted outcome's slopes on the features."""
    drift: Array
    """[S, k]. By profile, the slopes of the scan's e on d."""
    settled: bool
    """Whether the scan's e was the residual, up to a constant per pattern."""
    exog: Array
    """[P, K]. The mean of the model's own columns, less `centre`."""
    centre: Array
    outcome: Array
    """[P]. The mean of y."""
    fixed: Array
    """[K]. Whether a column is constant within every pattern."""
    ssr: Array
    """[P]. Σ ω û²."""
    total: float
    """Σ ω (y - its mean)², or Σ ω y² if the columns span no constant."""


def slope_profiles(regressors: Regressors) -> Array:
    """Number the S ways in which patterns' regressors depend on the features."""
    profile, size = np.zeros(len(regressors.loading), np.intp), 1
    for column in regressors.loading.T[regressors.feature >= 0]:
        if np.ptp(column):
            values, codes = np.unique(column, return_inverse=True)
            profile, used = compact(profile * len(values) + codes, size * len(values))
            size = len(used)
    return profile


def solve(
    regressors: Regressors,
    profile: Array,
    moments: PatternMoments,
    origin: Array,
    effects: Sequence[Grouping],
    count: Array,
) -> PatternFit:
    at, weight_sum, constant = moments.coordinates, moments.weight_sum, regressors.constant
    offsets, n_rows = moments.offsets(origin), int(count.sum())
    table, centre = _means(regressors, offsets, origin, weight_sum)
    exog, outcome = table[:, :-1].copy(), table[:, -1].copy()
    if effects:
        absorb(table, effects, weight_sum)
    if constant is not None:
        table[:, constant], centre[constant] = 1, 0
    elif not effects:
        table += centre

    # How the model's columns, and then y, move with (d, e) in each profile.
    example = representatives(profile, int(profile.max()) + 1)
    k, n_columns = len(at.mixing), len(regressors.names)
    select = np.eye(k + 1)[regressors.feature, :k]
    on_features = regressors.loading[example, :, None] * select
    moves = np.zeros((len(example), n_columns + 1, k + 1))
    moves[:, :-1, :k] = on_features @ at.mixing
    moves[:, -1, :k], moves[:, -1, k] = at.slopes[example] @ at.mixing, 1
    within = _roots(moments, profile, len(example)) @ moves.transpose(0, 2, 1)
    within = within.reshape(-1, n_columns + 1)

    triangle = triangular_factor((table, np.sqrt(weight_sum)), (within, None))
    norms = np.linalg.norm(triangle[:, :-1], axis=0)
    flat = norms**2 <= 1e-27 * weight_sum.sum() * centre[:-1] ** 2
    scale = np.where(flat, 1, norms)
    left, values, right = linalg.svd(triangle[:-1, :-1] * ~flat / scale, lapack_driver="gesvd")
    kept = values > RANK_TOLERANCE * values.max()
    rotation = right[kept].T * ~flat[:, None] / values[kept] / scale[:, None]
    theta = triangle[:-1, -1] @ left[:, kept]

    shift, params = np.zeros((n_columns, n_columns)), np.zeros(n_columns)
    if constant is not None:
        shift[constant], params[constant] = centre[:-1], centre[-1]
        shift[constant, flat & bool(effects)] = 0  # What the effects absorb, they absorb whole.
    basis, null = coefficient_maps(rotation, right[~kept].T, scale, shift)
    params += basis @ theta - null @ (null.T @ params)
    x = table[:, :-1] @ rotation
    resid = table[:, -1] - x @ theta

    slopes = ((rotation @ theta) @ on_features)[profile]
    drift = (slopes - at.slopes) @ at.mixing
    scatter = moments.scatter.copy()
    moved = np.einsum("pij,pj->pi", scatter[:, :k, :k], drift)
    scatter[:, k, k] += ((moved - 2 * scatter[:, :k, k]) * drift).sum(axis=1)
    scatter[:, :k, k] -= moved
    scatter[:, k, :k] -= moved
    ssr = weight_sum * resid**2 + np.maximum(scatter[:, k, k], 0)
    total = weight_sum @ outcome**2 + within[:, -1] @ within[:, -1]

    levels = count_levels(effects, constant is not None)
    spans_constant = bool(effects) or np.sum((weight_sum @ x) ** 2) > (1 - 1e-9) * weight_sum.sum()
    fit = Regression(
        names=regressors.names,
        params=params,
        basis=basis,
        null=null,
        n_rows=n_rows,
        df_resid=float(n_rows - kept.sum() - levels),
        spans_constant=bool(spans_constant),
        absorbed={effect.name: effect.size for effect in effects},
    )
    x_slopes, inside = rotation.T @ moves[:, :-1, :k], (within[:, :-1] ** 2).sum(axis=0)
    return PatternFit(
        fit=fit,
        patterns=Patterns(count, weight_sum, x, resid, x_slopes, profile, scatter),
        slopes=slopes,
        drift=drift[example],
        settled=bool(abs(np.sum(moved * drift)) <= 1e-17 * ssr.sum() + 1e-28 * total),
        exog=exog,
        centre=centre[:-1],
        outcome=outcome + centre[-1],
        fixed=inside <= 1e-20 * (weight_sum @ exog**2),
        ssr=ssr,
        total=float(total if spans_constant else total + weight_sum.sum() * centre[-1] ** 2),
    )


def _means(
    regressors: Regressors, offsets: Array, origin: Array, weight_sum: Array
) -> tuple[Array, Array]:
    """Return the patterns' means of the columns and of y [P, K + 1], centred, and the centre.

    The origin is taken out before anything is added to it, so a large offset costs no digits.
    """
    loading, feature = regressors.loading, regressors.feature
    table = np.empty((len(weight_sum), len(feature) + 1), order="F")
    centre = np.empty(len(feature) + 1)
    table[:, -1], centre[-1] = offsets[:, -1], origin[-1]
    for j, f in enumerate(feature):
        base, offset = (1.0, 0.0) if f < 0 else (origin[f], offsets[:, f])
        table[:, j] = (loading[:, j] - loading[0, j]) * base + loading[:, j] * offset
        centre[j] = loading[0, j] * base
    means = weight_sum @ table / weight_sum.sum()
    table -= means
    return table, centre + means


def _roots(moments: PatternMoments, profile: Array, n_profiles: int) -> Array:
    """Return F [S, k + 1, k + 1] such that F'F is a profile's scatter, less its rounding noise."""
    width = moments.scatter.shape[1]
    scatter = group_sum(moments.scatter.reshape(len(profile), -1), profile, n_profiles)
    squares = group_sum(np.diagonal(moments.first, axis1=1, axis2=2)[:, 1:], profile, n_profiles)
    scale = np.sqrt(np.where(squares > 0, squares, 1))[:, None, :]
    values, vectors = np.linalg.eigh(
        scatter.reshape(-1, width, width) / scale / scale.swapaxes(1, 2)
    )
    return np.sqrt(np.where(values > 1e-10, values, 0))[..., None] * vectors.swapaxes(1, 2) * scale
