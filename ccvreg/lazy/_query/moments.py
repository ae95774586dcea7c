"""Sums of products by pattern, and the coordinates that keep them accurate.

A *pattern* is a combination of the discrete keys: cluster, absorbed effects, categorical
factors and treatment. Within one, the regressors are linear in k numeric *features* u. The
engine sums products of v = (1, d, e), where d is u and e is y, both moved as `Coordinates` say.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ccvreg._common.types import Array

Monomial = tuple[str, ...]
"""The names of columns to multiply."""

MAX_LOSS = 1e3
"""Coordinates that would multiply rounding errors by more than this are improved."""


@dataclass(frozen=True)
class Coordinates:
    """u = centre[:-1] + mixing @ d, and y = centre[-1] + slopes @ (u - centre[:-1]) + e."""

    centre: Array
    """[P, k + 1], by pattern."""
    mixing: Array
    """[k, k], lower triangular."""
    slopes: Array
    """[P, k], by pattern."""
    scale: float = 1.0
    """The multiple of the outcome that stands for y."""

    @classmethod
    def about(cls, origin: Array, n_patterns: int) -> Coordinates:
        k = len(origin) - 1
        centre = np.broadcast_to(origin, (n_patterns, k + 1))
        return cls(centre, np.eye(k), np.broadcast_to(0.0, (n_patterns, k)))


@dataclass(frozen=True)
class PatternMoments:
    """What one scan found in each of P patterns."""

    coordinates: Coordinates
    first: Array
    """[P, k + 2, k + 2]. Σ ω v v'."""
    powers: Array | None
    """[P, 3, k + 1, k + 1]. Σ ω² a a' times e², e and 1, where a = (1, d).

    For a weighted survey, three more follow with ω in place of ω².
    """
    more: Mapping[str, Array] = field(default_factory=dict)
    """[P] each. Other sums that were asked for."""

    def take(self, rows: Array) -> PatternMoments:
        at = self.coordinates
        at = replace(at, centre=at.centre[rows], slopes=at.slopes[rows])
        return PatternMoments(
            at, self.first[rows], None if self.powers is None else self.powers[rows]
        )

    @property
    def weight_sum(self) -> Array:
        return self.first[:, 0, 0]

    @cached_property
    def mean(self) -> Array:
        """[P, k + 1]. The weighted means of d and e."""
        return self.first[:, 0, 1:] / self.weight_sum[:, None]

    @cached_property
    def scatter(self) -> Array:
        """[P, k + 1, k + 1]. Their sums of squares about those means."""
        return self.first[:, 1:, 1:] - self.first[:, 1:, :1] * self.mean[:, None, :]

    def offsets(self, origin: Array) -> Array:
        """Return the means of u and y less `origin` [P, k + 1], keeping the digits below it."""
        at = self.coordinates
        u = self.mean[:, :-1] @ at.mixing.T
        return at.centre - origin + np.column_stack([u, self.mean[:, -1] + (at.slopes * u).sum(1)])


class Products:
    """The distinct products to sum. `full` adds those of `PatternMoments.powers`."""

    def __init__(self, k: int, weighted: bool, full: bool, survey: bool = False) -> None:
        self._k, self._full, self._levels = k, full, 3 * full * (1 + (survey and weighted))
        self._a: list[Monomial] = [(), *((f"d{j}",) for j in range(k))]
        self._weight: Monomial = ("weight",) if weighted else ()
        every = [*(item[2] for item in self._first()), *(item[3] for item in self._powers())]
        every = [monomial for monomial in every if monomial]
        self._names = {monomial: f"m{i}" for i, monomial in enumerate(dict.fromkeys(every))}

    def _first(self) -> Iterator[tuple[int, int, Monomial]]:
        for (i, a), (j, b) in combinations_with_replacement(enumerate([*self._a, ("e",)]), 2):
            yield i, j, self._weight + a + b

    def _powers(self) -> Iterator[tuple[int, int, int, Monomial]]:
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self._a), 2):
            for level in range(self._levels):
                weights, residuals = (2 - level // 3) * self._weight, (2 - level % 3) * ("e",)
                yield level, i, j, weights + a + b + residuals

    @property
    def aggregates(self) -> dict[str, nw.Expr]:
        sums = {
            name: reduce(operator.mul, map(nw.col, monomial)).sum()
            for monomial, name in self._names.items()
        }
        return {"n": nw.len(), **sums}

    def read(self, table: pa.Table, coordinates: Coordinates) -> PatternMoments:
        """Arrange the engine's answer, which has a row per pattern."""

        def column(monomial: Monomial) -> Array:
            return table[self._names[monomial] if monomial else "n"].to_numpy()

        first = np.empty((len(table), self._k + 2, self._k + 2))
        for i, j, monomial in self._first():
            first[:, i, j] = first[:, j, i] = column(monomial)
        powers = np.empty((len(table), self._levels, self._k + 1, self._k + 1))
        for level, i, j, monomial in self._powers():
            powers[:, level, i, j] = powers[:, level, j, i] = column(monomial)
        return PatternMoments(coordinates, first, powers if self._full else None)


def cancels(moments: PatternMoments, profile: Array) -> bool:
    """Tell whether the patterns' means are so far from the centre that their scatter is lost."""
    if np.ptp(moments.coordinates.centre, axis=0).any():
        return False
    about_centre, scatter = moments.first[:, 1:, 1:], moments.scatter
    for j in range(scatter.shape[1]):
        whole = np.bincount(profile, about_centre[:, j, j])
        if (np.bincount(profile, scatter[:, j, j]) * MAX_LOSS < whole).any():
            return True
    whole = about_centre.sum(axis=0)
    scale = 1 / np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), 1))
    margin = (MAX_LOSS * scatter.sum(axis=0) - whole) * np.outer(scale, scale)
    return bool(np.linalg.eigvalsh(margin)[0] < -1e-13)


def improve(moments: PatternMoments, slopes: Array, profile: Array, origin: Array) -> Coordinates:
    """Return coordinates in which d is well conditioned and e is the residual at `slopes`."""
    at, means = moments.coordinates, origin + moments.offsets(origin)
    if not cancels(moments, profile) and not np.ptp(at.centre, axis=0).any():
        means = np.broadcast_to(np.average(means, axis=0, weights=moments.weight_sum), means.shape)
    within = at.mixing @ moments.scatter[:, :-1, :-1].sum(axis=0) @ at.mixing.T
    whole = np.diag(at.mixing @ moments.first[:, 1:-1, 1:-1].sum(axis=0) @ at.mixing.T)
    varying = np.flatnonzero(np.diag(within) > 1e-10 * whole)
    mixing, block = np.eye(len(within)), np.ix_(varying, varying)
    scale = np.sqrt(np.diag(within)[varying])
    values, vectors = np.linalg.eigh(within[block] / np.outer(scale, scale))
    if len(values) and values[0] * MAX_LOSS < values[-1]:
        root = np.sqrt(np.maximum(values, 1e-14))[:, None] * vectors.T
        mixing[block] = scale[:, None] * np.linalg.qr(root)[1].T / np.sqrt(moments.weight_sum.sum())
    return Coordinates(means, mixing, slopes)
