"""Errors of regressors that clusters share: over time, over space, or by way of shocks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ccvreg._arrays.kernels import group_sum
from ccvreg._arrays.matrices import graft
from ccvreg._assignment import shocks
from ccvreg._assignment.base import Assignment, Regressor
from ccvreg._assignment.search import MOST_SLOPES, assignment_of
from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, no_units
from ccvreg._estimators.cluster import cluster
from ccvreg._estimators.trust import condition
from ccvreg._notes import counted, listing
from ccvreg._sums.base import Sums
from ccvreg._sums.rows import needs_argument
from ccvreg.exceptions import NotApplicableError

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


def _shared(sums: Sums, wanted: Callable[[Assignment], object]) -> dict[int, Assignment]:
    """Return the first slopes whose assignment is `wanted`."""
    size, columns = len(sums.fit.names), sums.slopes[:MOST_SLOPES]
    found = {j: assignment_of(sums, np.eye(1, size, j)) for j in columns if sums.fit.identified[j]}
    return {j: each for j, each in found.items() if wanted(each)}


def _usual(sums: Sums) -> tuple[Array, str]:
    """Return the covariance of the other coefficients, and its name."""
    if sums.cluster_counts:
        return cluster(sums).cov, "cluster"
    return sums.fit.sandwich(sums.row_meat) * sums.fit.n_rows / sums.fit.df_resid, "robust"


def _covering(sums: Sums, columns: list[int], usual: str) -> str:
    names = listing((sums.fit.names[j] for j in columns), 4)
    return f"It covers {names}; the other coefficients have the {usual} error."


def redrawn(sums: Sums) -> Estimate:
    """The variance of Σ ω x û over redraws of x from its own dependence, or the usual if larger."""
    found, (cov, usual) = _shared(sums, lambda each: each.is_shared), _usual(sums)
    df = np.full(
        len(cov), float(min(sums.cluster_counts.values(), default=sums.fit.df_resid + 1) - 1)
    )
    for j, each in found.items():
        redraw = each.fitted(Regressor(sums.as_rows, np.eye(len(cov))[j]))
        variance = redraw.variance(sums.as_rows.rows.weighted_resid)
        if variance > cov[j, j] or not each.otherwise:
            cov = graft(np.array([[variance]]), cov, [j])
        df[j] = max(min(redraw.effective - 1, sums.fit.df_resid), 1)
    method = "The spread of the estimate over redraws of the regressor, from its own dependence."
    test_df = partial(_least, df)
    return Estimate(cov, df, f"{method} {_covering(sums, list(found), usual)}", test_df=test_df)


def _least(df: Array, contrasts: Array) -> tuple[float, float]:
    return float(df[contrasts.any(axis=0)].min()), 1.0


def shock_loadings(sums: Sums, contrasts: Array) -> Array:
    """Return the shocks [S, q] whose sums by share give each of the `contrasts`' influence."""
    given = sums.as_rows.design.shocks
    assert given is not None
    each = [Regressor(sums.as_rows, contrast) for contrast in contrasts]
    if given.values is None:
        found = shocks.estimated(given, np.column_stack([one.x for one in each]), each[0].weights)
    else:
        centred = (shocks.centred(one, given, given.values) for one in each)
        found = np.column_stack([scale * values for values, scale in centred])
    return np.asarray(found * [one.loading @ one.loading for one in each])


def shock_scores(sums: Sums, loadings: Array, weighted_resid: Array) -> Array:
    """Return the scores [groups of shocks, q]."""
    given = sums.as_rows.design.shocks
    assert given is not None
    totals = given.shares.T @ weighted_resid
    return group_sum(loadings, given.groups, given.groups.max() + 1, totals)


def shift_share(sums: Sums) -> Estimate:
    """Σ (a shock · its rows' residuals, weighted by share)², over (Σ ω x²)²."""
    found = _shared(sums, lambda each: each.kind == "shocks" and "factor" not in each.fields)
    columns = list(found) or list(sums.slopes[:1])
    loadings = shock_loadings(sums, np.eye(len(sums.fit.names))[columns])
    scores, (cov, usual) = shock_scores(sums, loadings, sums.rows.weighted_resid), _usual(sums)
    given = sums.as_rows.design.shocks
    assert given is not None
    what = counted(len(loadings), "shock") + f" in {len(scores):,} groups" * (
        len(scores) < len(loadings)
    )
    how = "estimated from the shares" if given.values is None else "centred"
    method = f"Adão, Kolesár and Morales, over {what}, {how}, with no small-sample factor."
    cov = graft(scores.T @ scores, cov, columns)
    return Estimate(cov, len(scores) - 1, f"{method} {_covering(sums, columns, usual)}")


def _has_shared(sums: Sums, name: str) -> None:
    if not _shared(sums, lambda each: each.is_shared):
        raise NotApplicableError(
            "No regressor is a series over time, smooth over space, or a sum of shocks. Give "
            "time=, lat= and lon=, or shares=; or use cov_type='auto'."
        )


def has_shares(sums: Sums, name: str) -> None:
    if sums.as_rows.design.shocks is None:
        raise needs_argument(f"{name} needs the shares. Give shares= to the model", "shares")


@condition("", "A treatment set by year")
def unshared(facts: Facts) -> bool:
    """The regressor is no series, map or sum of shocks that clusters share."""
    return not facts.assignment.is_shared


@condition("", "A treatment set by year")
def of_shocks(facts: Facts) -> bool:
    """It is a sum of shocks, and nothing else."""
    return facts.assignment.kind == "shocks" and not facts.assignment.otherwise


REDRAWN = Estimator(
    "redrawn",
    redrawn,
    needs=(needs.residual, needs.row_scores, needs.regressors, _has_shared),
    rests_on=RestsOn.DISTANCE,
    units=no_units,
    use_t=True,
    citation=(
        "the spread of the estimate over redraws of the regressor from its own dependence",
        "",
    ),
    ours=True,
)
SHIFT_SHARE = Estimator(
    "shift-share",
    shift_share,
    needs=(needs.residual, needs.rows, needs.row_scores, needs.regressors, has_shares),
    rests_on=RestsOn.DISTANCE,
    units=no_units,
    aliases=("akm",),
    citation=(
        "those of Adão, Kolesár and Morales (2019) for shift-share designs",
        "Adão, R., M. Kolesár and E. Morales (2019). Shift-Share Designs: Theory and Inference. "
        "Quarterly Journal of Economics 134(4), 1949-2010.",
    ),
)
