"""Ordinary and weighted least squares, with absorbed effects."""

from __future__ import annotations

import numpy as np

from ccvreg._arrays.absorb import absorb, count_levels, is_iterative
from ccvreg._arrays.solve import RANK_TOLERANCE, solve
from ccvreg._common.types import Array
from ccvreg._families.base import Data, Family, Regression, Working


def demean(data: Data) -> tuple[Array, Array]:
    """Return the regressors and the outcome net of the effects."""
    varying = [j for j in range(data.exog.shape[1]) if j != data.constant]
    table = np.empty((len(data.endog), len(varying) + 1), order="F")
    table[:, :-1], table[:, -1] = data.exog[:, varying], data.endog
    means = absorb(table, data.effects, data.weights)
    if data.constant is not None:  # The intercept is then the mean effect, as in Stata.
        table += means * np.append(table[:, :-1].any(axis=0), True)
    x = np.array(data.exog, order="F")
    x[:, varying] = table[:, :-1]
    return x, table[:, -1].copy()


def least_squares(data: Data) -> Working:
    """Absorb the effects, and solve."""
    x, y = (data.within or demean(data)) if data.effects else (data.exog, data.endog)
    tolerance = 1e-6 if is_iterative(data.effects) else RANK_TOLERANCE
    solution = solve(x, y, data.weights, data.constant, tolerance)
    levels = count_levels(data.effects) - (data.constant is not None) if data.effects else 0
    fit = Regression(
        names=data.names,
        params=solution.params,
        basis=solution.basis,
        null=solution.null,
        n_rows=len(y),
        df_resid=float(len(y) - solution.basis.shape[1] - levels),
        spans_constant=data.spans_constant,
        absorbed={effect.name: effect.size for effect in data.effects},
    )
    return Working(fit, solution.x, solution.resid, data.weights, solution.singular_values)


LEAST_SQUARES = Family("least squares", least_squares, least_squares=True, scores_by_arm=True)
