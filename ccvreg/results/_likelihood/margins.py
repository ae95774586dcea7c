"""Average marginal effects, and each row's influence on them.

An effect is Σ weight · m, where a row's m depends on its own index η and on the coefficients. The
fit moves η by the projection of its residuals on the regressors and the absorbed effects. So with
c the weighted derivative of m in η, the effects' part of the influence is a row's score times the
fitted value of c / ω on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.absorb import Projection
from ccvreg._arrays.kernels import group_sum
from ccvreg._common.types import Array
from ccvreg._families.glm import Fitted
from ccvreg._inference.derived import Derived
from ccvreg._notes import Note, listing
from ccvreg._sums.base import Sums
from ccvreg.exceptions import DataWarning, NotApplicableError
from ccvreg.results._likelihood.changes import Change, Changes


@dataclass(frozen=True)
class _Margin:
    """One effect at one fit."""

    each: Array
    """[N]. m."""
    by_index: Array
    """[N]. c."""
    direct: Array
    """[K]. The derivative in the coefficients, with the rows' own index held."""
    own: Array
    """[K]. The effect is this times the coefficients."""


class Margins:
    """The effects of a fit's variables."""

    def __init__(self, results: Any, discrete: bool) -> None:
        working, changes = results.model._solve(), Changes(results, discrete)
        assert isinstance(working.likelihood, Fitted)
        self._working, self._fitted, self._exog = working, working.likelihood, results.model.exog
        self.changes, self._left_out = list(changes), changes.left_out
        if not self.changes:
            raise NotApplicableError("The model has no regressor whose effect could be shown.")
        prior, self._scale = self._fitted.prior, float(results.scale)
        self._shares = (
            np.full(len(self._exog), 1 / len(self._exog)) if prior is None else prior / prior.sum()
        )

    def _margin(self, change: Change, fitted: Fitted) -> _Margin:
        response, index, shares = fitted.response, fitted.index, self._shares
        fit = self._working.fit if fitted is self._fitted else fitted.expected.fit
        (after, before), params = change.values(), fit.params[change.columns]
        direct, own = np.zeros((2, len(fit.params)))

        def total(weights: Array, values: Array) -> Array:
            return weights.sum() * values[0] if len(values) == 1 else weights @ values

        if before is None:
            slope, rate = response.slope(index), after @ params
            direct[change.columns] = total(shares * slope, after)
            return _Margin(slope * rate, shares * response.bend(index) * rate, direct, direct)
        now = self._exog[:, change.columns]
        high, low = (index - now @ params + values @ params for values in (after, before))
        each, slopes = (
            response.mean(high) - response.mean(low),
            list(map(response.slope, (high, low))),
        )
        by_index = shares * (slopes[0] - slopes[1])
        direct[change.columns] = (
            total(shares * slopes[0], after) - total(shares * slopes[1], before) - by_index @ now
        )
        secant = np.divide(each, high - low, out=slopes[1], where=np.abs(high - low) > 1e-7)
        own[change.columns] = total(shares * secant, after - before)
        return _Margin(each, by_index, direct, own)

    def under(self, number: int, contrast: Array, gap: float) -> float:
        """Return an effect at the best fit whose `contrast` [K] is lower by `gap`."""
        fitted = self._fitted.under(contrast[None], np.array([gap]))
        return float(self._shares @ self._margin(self.changes[number], fitted).each)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self._fitted.data.effects, self._working.weights)

    def _loadings(self, margin: _Margin) -> tuple[Array, Array | float]:
        """Return the derivative in the coefficients [K], and the effects' loading [N]."""
        data, weights, fit = self._fitted.data, self._working.weights, self._working.fit
        assert weights is not None
        beyond: Array | float = 0.0
        if data.effects:
            beyond = self._projection.fitted(margin.by_index[:, None])[:, 0]
            beyond -= (data.constant is not None) * margin.by_index.sum() / weights.sum()
        through = (margin.by_index - weights * beyond) @ self._exog
        return through - fit.null @ (through @ fit.null) + margin.direct, beyond

    def _row_loadings(self, numbers: Sequence[int]) -> Array:
        """Return what multiplies each row's score in its influence [N, m]."""
        working, out = self._working, np.zeros((len(self._exog), len(numbers)), order="F")
        for column, number in zip(out.T, numbers, strict=True):
            slopes, beyond = self._loadings(self._margin(self.changes[number], self._fitted))
            column[:] = working.x @ (slopes @ working.fit.basis) + beyond
        return out

    def _influence(self, numbers: Sequence[int]) -> Array:
        return self._row_loadings(numbers) * (self._working.weights * self._working.resid)[:, None]

    def _averaged(self, numbers: Sequence[int]) -> Array:
        each = (self._margin(self.changes[number], self._fitted).each for number in numbers)
        return np.array([self._shares * (values - self._shares @ values) for values in each]).T

    def _classical(self) -> Array | float:
        if not self._fitted.data.effects:
            return 0.0
        margins = (self._margin(change, self._fitted) for change in self.changes)
        beyond = np.array([self._loadings(margin)[1] for margin in margins])
        return self._scale * (beyond * self._working.weights) @ beyond.T

    def derived(self, unconditional: bool) -> Derived:
        """Return the effects, as functions of the fit."""
        rows = []
        for change in self.changes:
            margin = self._margin(change, self._fitted)
            own = np.where(np.abs(margin.own) > 1e-12 * np.abs(margin.own).max(), margin.own, 0)
            rows.append((self._shares @ margin.each, self._loadings(margin)[0], own))
        params, jacobian, own = map(np.array, zip(*rows, strict=True))
        text = (
            f"No effect is shown for {listing(self._left_out)}, which is interacted with the "
            "variable that it cuts. Make it a column of the data to get one."
        )
        return Derived(
            tuple(change.name for change in self.changes),
            params,
            jacobian,
            own,
            self._influence,
            beyond=bool(self._fitted.data.effects),
            classical=self._classical,
            averaged=self._averaged,
            unconditional=unconditional,
            notes=(Note(text, DataWarning),) * bool(self._left_out),
        )

    def unseen_by_clusters(self, sums: Sums, numbers: Sequence[int]) -> Array:
        """Return the variances that the noise in the clusters' own effects would add.

        Their scores sum to zero in each cluster, so no clustered error can show it.
        """
        clusters, working = sums.clusters, self._working
        totals = group_sum(
            self._row_loadings(numbers), clusters.codes, clusters.size, working.weights
        )
        squares = np.bincount(clusters.codes, (working.weights * working.resid) ** 2)
        return squares @ (totals / clusters.weight_sum[:, None]) ** 2
