"""What the scans leave behind: small tables, sorted by cluster, that need no source."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ccvreg._arrays.kernels import spans
from ccvreg._common.types import Array
from ccvreg._storage import storable

Factors = Callable[[Any], tuple[Array, Array]]
"""Gives L [n, w, m] and S [n, m, m] for n items, given as a slice or positions."""


@storable
@dataclass(frozen=True)
class Patterns:
    """First and second moments of P patterns. In one, x = its mean + slopes @ (d - its mean)."""

    count: Array
    weight_sum: Array
    """[P]. Σ ω."""
    x: Array
    """[P, r]. The mean, in the working basis."""
    resid: Array
    """[P]. The mean."""
    slopes: Array
    """[S, r, k]."""
    profile: Array
    """[P]. Positions in `slopes`."""
    scatter: Array
    """[P, k + 1, k + 1]. The weighted squares of d and the residual, about their means."""

    def scores(self, x: Array, resid: Array) -> Array:
        """Return Σ ω x û [P, r], were the patterns' means `x` and `resid`."""
        scores = x * (self.weight_sum * resid)[:, None]
        for j in range(self.slopes.shape[2]):
            scores += self.slopes[self.profile, :, j] * self.scatter[:, j, -1, None]
        return scores

    def gram_factors(self, x: Array) -> Factors:
        """Factor Σ ω x x' as L S L', were the patterns' means `x`."""

        def factors(run: slice) -> tuple[Array, Array]:
            middle = np.zeros_like(self.scatter[run])
            middle[:, 0, 0], middle[:, 1:, 1:] = self.weight_sum[run], self.scatter[run, :-1, :-1]
            return np.dstack([x[run], self.slopes[self.profile[run]]]), middle

        return factors


@storable
@dataclass(frozen=True)
class Squares:
    """Squares of the units' scores, in n sets of units that each lie within one cell.

    On a row, the regressors are `x` + `slopes`[profile] @ d and the residual is `resid` + e. With
    a = (1, d), a unit's m is Σ ω (a e, a) over its rows. Any score is linear in m.
    """

    x: Array
    resid: Array
    slopes: Array
    profile: Array
    powers: Array
    """[n, 3, k + 1, k + 1]. The upper left, upper right and lower right blocks of Σ m m'."""

    def factors(self, extended: bool) -> Factors:
        """Factor Σ v v' as L S L', where v is Σ ω x û, or if `extended` Σ ω (x û, x, û, 1)."""

        def factors(run: slice) -> tuple[Array, Array]:
            x = np.dstack([self.x[run], self.slopes[self.profile[run]]])
            resid = self.resid[run, None, None]
            left = np.dstack([x, resid * x])
            if extended:
                one = np.zeros_like(x[:, :1])
                one[..., 0] = 1
                left = np.block([[left], [0 * x, x], [one, resid * one], [0 * one, one]])
            ee, e, plain = self.powers[run].swapaxes(0, 1)
            return left, np.block([[ee, e], [e.swapaxes(1, 2), plain]])

        return factors


_Table = TypeVar("_Table", Patterns, Squares)


def rebased(table: _Table, basis: Array, extra: Array | None = None) -> _Table:
    """Add the columns `extra` [P, c], constant in each pattern, and rotate by `basis`."""
    x = table.x if extra is None else np.hstack([table.x, extra])
    return replace(table, x=x @ basis, slopes=basis[: table.x.shape[1]].T @ table.slopes)


def sum_products(factors: Factors, group: Array, groups: slice) -> Array:
    """Return Σ L S L' [g, w, w] for a run of `groups`, given each item's `group`, ascending."""
    first, last = np.searchsorted(group, [groups.start, groups.stop])
    _, width, inner = factors(slice(0, 1))[0].shape
    out = np.zeros((groups.stop - groups.start, width, width))
    few_groups = (last - first) * width**2 > 2000 * len(out)
    for run in spans(last - first, 4 * (width + inner) * (inner if few_groups else width + inner)):
        run = slice(first + run.start, first + run.stop)
        left, middle = factors(run)
        right = middle @ left.swapaxes(1, 2)
        present, starts = np.unique(group[run] - groups.start, return_index=True)
        if not few_groups:
            out[present] += np.add.reduceat(left @ right, starts)
            continue
        for g, start, stop in zip(present, starts, [*starts[1:], None], strict=True):
            out[g] += np.tensordot(left[start:stop], right[start:stop], axes=([0, 2], [0, 1]))
    return out


def sum_all(factors: Factors, n_items: int) -> Array:
    """Return Σ L S L' over all items."""
    return sum_products(factors, np.zeros(n_items, np.intp), slice(0, 1))[0]
