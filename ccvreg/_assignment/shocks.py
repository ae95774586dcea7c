"""A shift-share regressor: each row's shares times shocks that the rows have in common."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ccvreg._arrays.kernels import WORK_SIZE, spans
from ccvreg._assignment.base import Assignment, Regressor, once
from ccvreg._assignment.redraw import Part, Redraw, loads, net_of_controls, pooled
from ccvreg._common.types import Array
from ccvreg._design.shocks import Shocks
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import InputError, NotApplicableError

_WHOLE = 0.9
"""A regressor is all shocks if they explain this share of it."""
_COLLINEAR = 1e-7
"""A column of shares that those before it explain so well is left out, as R's ``qr`` has it."""


class _Fitted(NamedTuple):
    values: Array
    """The shocks [S]."""
    share: float
    """How much of a regressor they explain."""
    doubt: Array | None = None
    """If they are estimated, each one's variance given the data."""


def estimated(shocks: Shocks, values: Array, weights: Array) -> Array:
    """Return the shocks [S, m] whose sums by share come nearest to `values` [N, m]."""
    _check_size(shocks)
    shares, (n_rows, size) = shocks.shares, shocks.shares.shape
    triangle: Any = np.zeros((0, size + values.shape[1]))
    for rows in spans(n_rows, triangle.shape[1], 8 * WORK_SIZE):
        part = shares[rows].toarray() if sparse.issparse(shares) else shares[rows]
        part = np.hstack([part, values[rows]]) * np.sqrt(weights[rows, None])
        triangle = np.linalg.qr(np.vstack([triangle, part]), mode="r")
    left, right = triangle[:, :size], triangle[:, size:]
    kept = np.abs(np.diag(left)) > _COLLINEAR * np.linalg.norm(left, axis=0)
    if kept.all():
        return linalg.solve_triangular(left[:size], right[:size])
    found = np.zeros((size, values.shape[1]))
    found[kept] = linalg.lstsq(left[:, kept], right, lapack_driver="gelsy")[0]
    return found


def centred(regressor: Regressor, shocks: Shocks, values: Array) -> tuple[Array, float]:
    """Return the shocks `values` [S] net of the controls, and the scale that gives the regressor.

    Each loses the mean, over the rows that are exposed to it, of what the controls explain
    (Borusyak, Hull and Jaravel, 2022). With one intercept, that is the mean shock.
    """
    weights = regressor.weights
    shares, whole = shocks.shares, shocks.shares @ values
    net = net_of_controls(regressor, whole)
    mass = abs(shares).T @ (weights * np.asarray(abs(shares).sum(axis=1)).ravel())
    values = values - shares.T @ (weights * (whole - net)) / np.where(mass > 0, mass, 1)
    net = net_of_controls(regressor, shares @ values)
    return values, (weights * net @ regressor.x) / max(weights @ net**2, 1e-300)


def _redraw(
    regressor: Regressor, fitted: _Fitted, rest: Array, exposure: Array | None = None
) -> Redraw:
    """What is not known of estimated shocks is drawn too, and is zero in the sample."""
    shocks = regressor.sums.design.shocks
    assert shocks is not None
    if exposure is not None:
        shocks = replace(shocks, shares=sparse.diags(exposure) @ shocks.shares)
    values, scale = centred(regressor, shocks, fitted.values)
    mass = abs(shocks.shares).T @ regressor.weights
    signs = pooled(np.bincount(shocks.groups, np.abs(mass * values)))[shocks.groups]
    parts = [Part(shocks.shares @ loads(scale * values, signs))]
    if fitted.doubt is not None and fitted.doubt.mean() > 1e-3 * np.mean(values**2):
        parts.append(Part(shocks.shares @ loads(abs(scale) * np.sqrt(fitted.doubt), signs)))
        parts[1].observed *= 0
    what = f"the signs of {shocks.groups.max() + 1:,} {'groups of ' * _grouped(shocks)}shocks"
    return Redraw(regressor, parts, rest, what)


def _grouped(shocks: Shocks) -> bool:
    return bool(shocks.groups.max() + 1 < len(shocks.groups))


def by_shock(regressor: Regressor, nested: Assignment) -> Assignment | None:
    """Recognise the regressors that the shares explain, if those are given."""
    sums = regressor.sums
    if sums.design.shocks is None:
        return None
    found = once(sums, by_shock, lambda: _of_slopes(sums))
    if regressor.column not in found:
        return None
    fitted = found[regressor.column]
    units = nested.move.groups if nested.move else next(iter(sums.rows.groups), None)
    rest = np.arange(len(regressor.x)) if units is None else units.codes
    whole = fitted.share > _WHOLE
    clause = "a sum of shocks, which rows with like shares have in common"
    return Assignment(
        "shocks",
        "shocks",
        f"{{term}} is {'' if whole else 'in part '}{clause}",
        given=True,
        redraw=partial(_redraw, fitted=fitted, rest=rest),
        otherwise=None if whole else nested,
    )


def _of_slopes(sums: RowSums) -> dict[int, _Fitted]:
    """Return the shocks and the share that they explain, for the slopes that are made of them.

    The shares were given for some slope. If they explain none whole, it is the nearest.
    """
    shocks, size = sums.design.shocks, len(sums.fit.names)
    assert shocks is not None
    slopes = [Regressor(sums, np.eye(1, size, j)[0]) for j in sums.slopes if sums.fit.identified[j]]
    if not slopes:
        return {}
    if shocks.values is None:
        found = _shrunk(shocks, slopes)
    else:
        found = [_Fitted(shocks.values, _share(e, shocks.shares @ shocks.values)) for e in slopes]
    least = min(max(each.share for each in found), _WHOLE)
    if least < _WHOLE:
        _check_rest(shocks, slopes, found)
    pairs = zip(slopes, found, strict=True)
    return {each.column: own for each, own in pairs if own.share >= least > 0}


def _check_rest(shocks: Shocks, slopes: list[Regressor], found: list[_Fitted]) -> None:
    """Refuse where what the shocks leave of the slopes may be made of other shocks.

    The tests take that rest to be each cluster's own, and would reject too often.
    """
    if shocks.values is not None:
        n_rows, size = shocks.shares.shape
        if size < n_rows and any(each.share > _WHOLE for each in _shrunk(shocks, slopes)):
            raise InputError(
                "The shares explain a regressor, but shares @ shocks explains at most "
                f"{max(each.share for each in found):.0%} of any. Put the shocks in the order of "
                "the columns of shares, or leave shocks= out to have them estimated."
            )
        return
    time = slopes[0].sums.design.time
    spanning = False
    if time is not None:
        periods = loads(np.ones(len(time.codes)), time.codes)
        spanning = bool(((periods.T @ abs(shocks.shares) > 0).sum(axis=0) > 1).any())
    pairs = zip(slopes, found, strict=True)
    if spanning or not any(_share(each, shocks.shares @ own.values) for each, own in pairs):
        raise InputError(
            "One shock for each column of shares does not explain any regressor. If the shocks "
            "change over time, give shares a column for each shock in each period, zero in the "
            "other periods, and give each column's sector as shock_groups=. If they do not, "
            "give them as shocks=."
        )


def _share(regressor: Regressor, whole: Array) -> float:
    """Return how much of a regressor `whole` [N] explains, net of the controls."""
    net, weights = net_of_controls(regressor, whole), regressor.weights
    if not weights @ net**2 > 1e-12 * (weights @ whole**2):
        return 0.0
    return float(
        (weights * net @ regressor.x) ** 2 / (weights @ net**2) / (weights @ regressor.x**2)
    )


def _shrunk(shocks: Shocks, slopes: list[Regressor]) -> list[_Fitted]:
    """Estimate each one's shocks by ridge regression, and the share that they explain.

    Least squares would give wild shocks where shares are nearly collinear.
    """
    shares, weights = shocks.shares, slopes[0].weights
    _check_size(shocks)
    means = shares.T @ weights / weights.sum()
    gram: Any = shares.T @ (sparse.diags(weights) @ shares)
    gram = (gram.toarray() if sparse.issparse(gram) else gram) - weights.sum() * np.outer(
        means, means
    )
    squares, vectors = np.linalg.eigh(gram)
    kept = squares > 1e-11 * squares[-1]
    squares, vectors, found = squares[kept], vectors[:, kept], []
    for each in slopes:
        values = each.values - weights @ each.values / weights.sum()
        along, total = vectors.T @ (shares.T @ (weights * values)), weights @ values**2
        noise = max(total - along**2 @ (1 / squares), 0) / max(len(values) - len(squares) - 1, 1)
        signal = max(total - noise * (len(values) - 1), 1e-12 * total)
        variance = max(signal, 1e-300) / squares.sum()
        known = squares / (squares + noise / variance)
        doubt = variance * np.maximum(1 - vectors**2 @ known - 1 / len(vectors), 0)
        share = float(signal / max(total, 1e-300))
        found.append(_Fitted(vectors @ (known * along / squares), share, doubt))
    return found


def _check_size(shocks: Shocks) -> None:
    n_rows, size = shocks.shares.shape
    if size >= n_rows:
        raise NotApplicableError(
            f"{size:,} shocks cannot be estimated from {n_rows:,} rows. Give them, with shocks=."
        )
