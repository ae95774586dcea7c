"""Intervals that allow the cohorts' trend to differ from the controls' (Rambachan and Roth, 2023).

The difference is δ, on a grid of times since treatment, and is zero at the base. The effects before
the base estimate it there. An effect of interest is off by Σ weight · δ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from ccvreg._arrays.kernels import group_sum
from ccvreg._common.types import Array
from ccvreg._inference.analysis import Inference
from ccvreg._notes import listing
from ccvreg._plots import canvas
from ccvreg._report import html, text
from ccvreg.exceptions import NotApplicableError

_DF_PER_LEAD = 5
"""Weights on more leads would be fitted to the noise of the covariance."""


@dataclass(frozen=True)
class Trends:
    """The coefficient in `column` of an advised fit, with its `weights` [S] on δ over the grid.

    `leads` [L] are the coefficients that estimate δ at the rising `places` [L], before the `base`.
    """

    inference: Inference
    column: int
    weights: Array
    base: int
    leads: Array
    places: Array
    alpha: float

    def _contrasts(self, on_leads: Array) -> Array:
        """Return those [n, K] of the coefficient plus these combinations [n, L] of the leads."""
        found = np.zeros((len(on_leads), len(self.inference.fit.names)))
        found[:, self.column], found[:, self.leads] = 1, on_leads
        return found

    def _moments(self, contrasts: Array) -> tuple[Array, Array]:
        variances = ((contrasts @ self.inference.estimate.cov) * contrasts).sum(axis=1)
        return contrasts @ self.inference.fit.params, np.sqrt(np.maximum(variances, 0))

    @cached_property
    def _df(self) -> Array:
        """[K]. Each coefficient's degrees of freedom."""
        return np.broadcast_to(self.inference.estimate.df, len(self.inference.fit.names))

    def relative(self, bound: float) -> tuple[float, float]:
        """No change in δ that is unseen is over `bound` times the largest that the leads show.

        Had we been told which change is the largest, and its sign, the worst bias would be a linear
        combination of the effects. So the union of those combinations' intervals holds the effect.
        """
        knots, grid = np.append(self.places, self.base), np.arange(len(self.weights))
        changes = np.diff(np.eye(len(knots), len(self.leads)), axis=0) / np.diff(knots)[:, None]
        seen = np.array([np.interp(grid, knots, each) for each in np.eye(len(knots))[:-1]])
        before, after = self.weights[: knots[0]], self.weights[: self.base : -1]
        reach = np.abs(before.cumsum()).sum() + np.abs(after.cumsum()).sum()
        worst = bound * reach * np.vstack([changes, -changes])
        contrasts = self._contrasts(worst - seen @ self.weights)
        centres, errors = self._moments(contrasts)
        # A combination has no fewer degrees of freedom than its parts' weighted harmonic mean.
        parts = np.abs(contrasts) * np.sqrt(np.diag(self.inference.estimate.cov))
        df = parts.sum(axis=1) / np.nansum(parts / self._df, axis=1)
        margins = -special.stdtrit(df, self._tails(contrasts, errors)) * errors
        return float((centres - margins).min()), float((centres + margins).max())

    def _tails(self, contrasts: Array, errors: Array) -> Array:
        """Return the chance in each tail, for pairs of opposite `contrasts`.

        The effect can be near only one of the two. So the interval misses it if that one is too far
        out, or if both are too far in. The chance of that is Owen's, given their correlation.
        """
        (up, down), product = np.split(contrasts, 2), np.prod(np.split(errors, 2), axis=0)
        shared = ((up @ self.inference.estimate.cov) * down).sum(axis=1)
        slope = np.sqrt(np.maximum(product - shared, 0) / np.maximum(product + shared, 1e-300))
        tail = np.full(len(slope), self.alpha / 2)
        for _ in range(8):
            tail = self.alpha / (2 - 2 * special.owens_t(special.ndtri(tail), slope) / tail)
        return np.tile(tail, 2)

    def smoothness(self, bound: float) -> tuple[float, float]:
        """The slope of δ changes by at most `bound` in a step: their fixed-length interval."""
        df = float(np.nanmin(self._df[[self.column, self.leads[-1]]]))
        count = min(len(self.leads), 1 + int(df / _DF_PER_LEAD), 20)
        grid, places = np.arange(len(self.weights)), self.places[-count:]
        # How the bias depends on the slope at the base, and on each change in the slope.
        ramps = np.maximum(grid - grid[1:-1, None], 0)
        ramps = np.vstack([grid - self.base, ramps - ramps[:, [self.base]]])
        own, moved = ramps @ self.weights, ramps[:, places]
        start = np.append(np.zeros(count - 1), -own[0] / moved[0, -1])
        free = np.vstack([np.eye(count - 1), -moved[0, :-1] / moved[0, -1]])
        own, moved = (own + moved @ start)[1:], (moved @ free)[1:]

        def measure(move: Array) -> tuple[float, float]:
            on_leads = np.pad(start + free @ move, (len(self.leads) - count, 0))
            centre, error = self._moments(self._contrasts(on_leads[None]))
            return centre.item(), error.item()

        move = _shortest(lambda move: measure(move)[1], bound, own, moved, self.alpha)
        (centre, error), left = measure(move), max(df - count + 1, 1)
        error *= np.sqrt(df / left * (df - 1) / (left - 1)) if count > 1 else 1
        bias = bound * np.abs(own + moved @ move).sum()
        margin = error * _folded(bias / error, left, self.alpha) if error else bias
        return centre - margin, centre + margin


def trends_of(inference: Inference, model: Any, column: int, alpha: float) -> Trends:
    """Lay the `model`'s cells on a grid of times."""
    events, fit = model._events, inference.fit
    if not events.since.size:
        raise NotApplicableError("This result was saved without its cells' times. Fit again.")
    if len(model._bases) > 1:
        raise NotApplicableError(
            f"This needs one base, not {listing(map(str, model._bases))}. Give one that all have."
        )
    (base,), columns = model._bases, 1 + np.flatnonzero(events.times < model._bases[0])
    leads = np.array([j for j in columns if fit.identified[j] and "<=" not in fit.names[j]], int)
    if not len(leads):
        raise NotApplicableError(
            "No effect before the base shows how the trends differ. Widen the window, if you gave "
            "one: its first effect is a mean over several times, and is not used."
        )
    cells = (events.effect >= 0) | events.base
    times = np.rint(events.since[cells]).astype(int) - base
    step, weights = np.gcd.reduce(times), _weights(inference, model, column)[cells]
    grid = np.bincount((times - times.min()) // step, weights)
    places = (events.times[leads - 1] - base - times.min()) // step
    return Trends(inference, column, grid, -times.min() // step, leads, places, alpha)


def _weights(inference: Inference, model: Any, column: int) -> Array:
    """Return how far a coefficient moves with the gap between the trends in each cell [C, T]."""
    events, sums = model._events, inference.analysis.sums
    if model._imputes:  # It compares with all the untreated rows, and not with the base alone.
        panel, own = sums.solution.panel, np.eye(1, len(inference.fit.names), column)
        loadings = sums.solution.found.loadings(own, slice(None))[..., 0]
        return group_sum(loadings, panel.cohort, len(events.effect))
    cell = events.of_rows(np.arange(events.effect.size).reshape(events.effect.shape))
    mass = np.bincount(cell, model._sample.weights, events.effect.size).reshape(events.effect.shape)
    mass = mass * (events.effect == column - 1 if column else events.since >= 0)
    return mass / mass.sum()


def _shortest(
    error: Callable[[Array], float], bound: float, own: Array, moved: Array, alpha: float
) -> Array:
    """Find the move [p] with the shortest interval. Its bias is `bound` Σ |own + moved · move|."""
    size, varies = moved.shape[1], (np.abs(moved) > 1e-12).any(axis=1)
    if not size or not (scale := error(np.zeros(size))):
        return np.zeros(size)
    fixed, own, moved = np.abs(own[~varies]).sum(), own[varies], moved[varies]
    scale += bound * (fixed + np.abs(own).sum())

    def length(x: Array) -> float:
        noise, bias = error(x[:size]), bound * (fixed + x[size:].sum())
        if bias > 8 * noise:
            return float(bias - special.ndtri(alpha) * noise) / scale
        return float(noise * np.sqrt(special.chndtrix(1 - alpha, 1, (bias / noise) ** 2))) / scale

    sides = np.hstack([np.vstack([-moved, moved]), np.tile(np.eye(len(own)), (2, 1))])
    within = optimize.LinearConstraint(sides, np.append(own, -own))
    start = np.append(np.zeros(size), np.abs(own))
    return np.asarray(optimize.minimize(length, start, method="SLSQP", constraints=within).x[:size])


def _folded(bias: float, df: float, alpha: float) -> float:
    """Return the value that |t + `bias`| exceeds with chance `alpha`."""

    def excess(value: float) -> float:
        return float(special.stdtr(df, bias - value) + special.stdtr(df, -bias - value) - alpha)

    return float(optimize.brentq(excess, 0, bias + stats.t.isf(alpha / 2, df) + 1))


def breakdown(interval: Callable[[float], tuple[float, float]], scale: float) -> float:
    """Return the least bound whose `interval` holds zero. It is of about this `scale`."""
    low, high = interval(0)
    if low <= 0 <= high:
        return 0.0

    def distance(bound: float) -> float:
        return interval(bound)[0] if low > 0 else -interval(bound)[1]

    for top in scale * 4.0 ** np.arange(20):
        if distance(top) <= 0:
            return float(optimize.brentq(distance, 0, top, xtol=1e-12 * scale, rtol=1e-5))
    return np.inf


_MEANING = {
    "relative": "Largest change in the trend, as a multiple of the largest before treatment",
    "smoothness": "Largest change in the trend's slope from one period to the next",
}


class TrendSensitivity(pd.DataFrame):
    """An interval for each bound. ``breakdown`` is the least bound at which it holds zero."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @property
    def breakdown(self) -> float:
        """The least bound at which the interval holds zero."""
        return float(self.attrs["breakdown"])

    @property
    def _verdict(self) -> str:
        own, relative = self.attrs, self.attrs["restriction"] == "relative"
        opening = f"The {100 * (1 - own['alpha']):g}% interval of {own['term']}"
        if not self.breakdown:
            how = "are parallel" if relative else "differ only by a straight line"
            return f"{opening} holds zero even if the trends {how}."
        what = "gap" if relative else "slope of the gap"
        unit = " times its largest change before treatment" * relative
        return (
            f"{opening} leaves out zero as long as the {what} between the trends changes, in a "
            f"period, by less than {self.breakdown:.3g}{unit}."
        )

    def __repr__(self) -> str:
        return f"{text.wrap(self._verdict)}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return f"{html.paragraph(self._verdict)}\n{super()._repr_html_() or self.to_html()}"

    def plot(self, ax: Any = None) -> Any:  # type: ignore[override]
        """Draw the intervals against the bound, on `ax`, and return the axes."""
        ax, own = canvas.axes(ax), self.attrs
        label = f"{100 * (1 - own['alpha']):g}% interval"
        ax.vlines(self.index, self["lower"], self["upper"], color=canvas.BLUE, lw=2.5, label=label)
        ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        if 0 < self.breakdown <= self.index.max():
            label = f"Breaks down at {self.breakdown:.3g}"
            ax.axvline(self.breakdown, color=canvas.RED, linestyle="--", lw=1, label=label)
        title = f"{own['term']}, if the trends are not parallel"
        canvas.describe(ax, title, _MEANING[own["restriction"]], f"Effect on {own['outcome']}")
        canvas.legend(ax)
        return ax


def sensitivity(trends: Trends, restriction: str, bounds: Any, outcome: str) -> TrendSensitivity:
    """Return the intervals at these `bounds`, or else at some about the breakdown."""
    interval, column = getattr(trends, restriction), trends.column
    error = float(np.sqrt(trends.inference.estimate.cov[column, column]))
    scale = 1.0 if restriction == "relative" else error / 10
    least = breakdown(interval, scale)
    if bounds is None:
        step = least / 2 if 0 < least < np.inf and restriction != "relative" else scale / 2
        bounds = float(f"{step:.1g}") * np.arange(5)
    index = pd.Index(bounds, float, name="bound")
    table = TrendSensitivity(list(map(interval, index)), index, ["lower", "upper"])
    table.attrs = {"breakdown": least, "restriction": restriction, "alpha": trends.alpha}
    table.attrs |= {"term": trends.inference.fit.names[column], "outcome": outcome}
    return table
