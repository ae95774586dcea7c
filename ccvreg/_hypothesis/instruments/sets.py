"""Tests whose confidence set need not be an interval, and the distributions that give one.

As in ``result.py``, a *gap* is the estimate less the hypothesised value. Each distribution gives
its `pvalue`, and as `pieces` the intervals of the gaps whose p-value is above a level.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, stats

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._hypothesis.jackknife import referred
from ccvreg._hypothesis.result import TIE, ClusterTest
from ccvreg.exceptions import NotApplicableError

Pieces = list[tuple[float, float]]


def _at(u: float, coefficients: Array) -> Array:
    return np.asarray(np.polynomial.polynomial.polyval(u, coefficients))


class Accepting:
    """`scale` is a gap of about one standard error."""

    scale: float

    def pvalue(self, gap: float) -> float:
        raise NotImplementedError

    def _edges(self, alpha: float) -> list[float]:
        """Return every gap at which the p-value may cross `alpha`."""
        raise NotImplementedError

    def pieces(self, alpha: float) -> Pieces:
        edges, found = [-np.inf, *sorted(self._edges(alpha)), np.inf], Pieces()
        for low, high in pairwise(edges):
            inside = np.tan((np.arctan(low / self.scale) + np.arctan(high / self.scale)) / 2)
            if self.pvalue(inside * self.scale) > alpha:
                joins = found and found[-1][1] == low
                found.append((found.pop()[0] if joins else low, high))
        return found

    def gaps(self, alpha: float) -> tuple[float, float]:
        pieces = self.pieces(alpha)
        return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)

    def _scanned(self, alpha: float, n_points: int, n_halvings: int) -> list[float]:
        """Find the edges on a grid of angles, which reaches both infinities, then by halving."""

        def accepts(angle: float) -> bool:
            return self.pvalue(np.tan(angle) * 2 * self.scale) > alpha

        grid, edges = np.linspace(-1, 1, n_points) * (np.pi / 2 - 1e-6), []
        for (low, first), (high, second) in pairwise((a, accepts(a)) for a in grid):
            for _ in range(n_halvings * (first != second)):
                middle = (low + high) / 2
                low, high = (middle, high) if accepts(middle) == first else (low, middle)
            edges += [np.tan(low if first else high) * 2 * self.scale] * (first != second)
        return edges


@dataclass(frozen=True)
class Quadratic(Accepting):
    """A Wald test of L effects, on F. With u = (gap - `at`) / `scale`, they are a line in u, and
    their covariance a parabola: `effects` [2, L] and `cov` [3, L, L] hold the coefficients.
    """  # noqa: D205

    at: float
    scale: float
    effects: Array
    cov: Array
    df: float
    factor: float

    def statistic(self, gap: float) -> float:
        u = (gap - self.at) / self.scale
        effects, cov = _at(u, self.effects), _at(u, self.cov)
        wald = float(effects @ np.linalg.pinv(cov, hermitian=True) @ effects)
        return self.factor * wald / len(effects) if np.trace(cov) > 0 else np.inf

    def pvalue(self, gap: float) -> float:
        return float(stats.f.sf(self.statistic(gap), self.effects.shape[1], self.df))

    def _edges(self, alpha: float) -> list[float]:
        """Solve det(critical · cov - effects effects') = 0, a quadratic eigenvalue problem."""
        size, (a, b) = self.effects.shape[1], self.effects
        critical = stats.f.isf(alpha, size, self.df) * size / self.factor
        squares = np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b)
        terms = critical * self.cov - squares
        constant, linear, square = terms / np.abs(terms).max()
        zero, one = np.zeros((size, size)), np.eye(size)
        left, right = np.block([[zero, one], [-constant, -linear]]), linalg.block_diag(one, square)
        roots = linalg.eigvals(left, right)
        real = np.isfinite(roots) & (np.abs(roots.imag) <= 1e-9 * (1 + np.abs(roots.real)))
        return (self.at + self.scale * roots.real[real]).tolist()


@dataclass(frozen=True)
class Drawn(Accepting):
    """A test by draws of one effect. The sample's statistic, and then each draw's, is a line in u
    over the root of a parabola: `top` [2, 1 + B] and `bottom` [3, 1 + B].
    """  # noqa: D205

    at: float
    scale: float
    top: Array
    bottom: Array
    has_sample: bool

    def pvalue(self, gap: float) -> float:
        u = (gap - self.at) / self.scale
        top, bottom = _at(u, self.top), _at(u, self.bottom)
        extreme = np.count_nonzero(
            top[1:] ** 2 * bottom[0] >= top[0] ** 2 * bottom[1:] * (1 - 100 * TIE)
        )
        return (int(extreme) + (not self.has_sample)) / (len(top) - self.has_sample)

    def _edges(self, alpha: float) -> list[float]:
        return self._scanned(alpha, 201, 30)


@dataclass(frozen=True)
class Jackknifed(Accepting):
    """The jackknife test, whose three sums are polynomials in u = (gap - `at`) / `stretch`."""

    at: float
    scale: float
    stretch: float
    total: Array
    own: Array
    spread: Array

    def pvalue(self, gap: float) -> float:
        u = (gap - self.at) / self.stretch
        return referred(*(float(_at(u, each)) for each in (self.total, self.own, self.spread)))[1]

    def _edges(self, alpha: float) -> list[float]:
        return self._scanned(alpha, 401, 30)


@dataclass
class Rerun(Accepting):
    """A test that is `run` again for each gap. A pickle keeps the 95% set and what was run."""

    scale: float
    run: Callable[[float], float] | None
    _known: dict[float, float] = field(default_factory=dict)
    _sets: dict[float, Pieces] = field(default_factory=dict)

    def pvalue(self, gap: float) -> float:
        gap = float(np.clip(gap, -1e7 * self.scale, 1e7 * self.scale))
        if gap not in self._known:
            if self.run is None:
                raise NotApplicableError("A saved test keeps only its 95% set. Run it again.")
            self._known[gap] = self.run(gap)
        return self._known[gap]

    def _edges(self, alpha: float) -> list[float]:
        return self._scanned(alpha, 15, 11)

    def pieces(self, alpha: float) -> Pieces:
        if alpha not in self._sets:
            self._sets[alpha] = super().pieces(alpha)
        return self._sets[alpha]

    def settle(self) -> None:
        """Find the usual set, and let go of the data."""
        self.__dict__.update(self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        self.pieces(0.05), self.pvalue(np.inf)
        return {**vars(self), "run": None}


@dataclass(frozen=True, repr=False, eq=False)
class SetTest(ClusterTest):
    """A test of one coefficient, which may leave it undetermined.

    It has all that other tests have. ``conf_int()`` spans the set that `conf_set` gives: it may be
    infinite, and is NaN if that is empty.
    """

    def conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the values that the test does not reject, as a list of intervals.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives a 95% set.

        Returns
        -------
        list of (float, float)
            One interval, two rays, the whole line, or none. With several instruments there may
            be more. An empty set means that the instruments disagree.
        """
        assert isinstance(self._reference, Accepting)
        pieces = self._reference.pieces(options.significance("alpha", alpha))
        return [
            (float(self.estimate - high), float(self.estimate - low)) for low, high in pieces[::-1]
        ]

    @property
    def min_pvalue(self) -> float:
        return 0.0 if self.n_draws is None else self._least

    _least: float = 0.0

    def _interval(self) -> tuple[str, str]:
        pieces = [f"[{low:.4g}, {high:.4g}]" for low, high in self.conf_set()]
        return "95% set", " and ".join(pieces) or "empty: the instruments disagree"
