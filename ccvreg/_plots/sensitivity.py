"""Curves of the standard error against q."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg._plots import canvas


@dataclass(frozen=True)
class Curve:
    """One estimator's error at each q, and the error at which the estimate is just significant."""

    name: str
    q: Array
    errors: Array
    limit: float
    design_based: bool

    @property
    def significant(self) -> Array:
        return np.asarray(self.errors < self.limit)

    def crossing(self) -> float | None:
        """Return the q nearest to 1 at which significance changes. Variances are linear in q."""
        changes = np.flatnonzero(np.diff(self.significant))
        if not len(changes):
            return None
        i = changes[-1]
        (left, right), step = self.errors[i : i + 2] ** 2, self.q[i + 1] - self.q[i]
        return float(self.q[i] + step * (self.limit**2 - left) / (right - left))

    def verdict(self) -> str:
        q = self.crossing()
        if q is None:
            return "significant at every q" if self.significant[0] else "significant at no q"
        return f"significance lost {'below' if self.significant[-1] else 'above'} q = {q:.2f}"


def plot_curves(found: Sequence[Curve], sampled: float, title: str, ax: Any) -> Any:
    """Draw each error against q, and mark where significance is lost and the q `sampled`."""
    ax = canvas.axes(ax)
    dashes = iter(["--", ":", "-."] * len(found))
    for i, curve in enumerate(found):
        # Equal curves, as CCV and CCV-BC are under fixed effects, would hide one another.
        repeats = any(np.allclose(curve.errors, other.errors, 1e-6, 0) for other in found[:i])
        style = "-" if curve.design_based and not repeats else next(dashes)
        colour, text = canvas.colour(curve.name), f"{curve.name}: {curve.verdict()}"
        fine = np.union1d(curve.q, np.arange(1, 101) / 100)
        errors = np.sqrt(np.interp(fine, curve.q, curve.errors**2))
        ax.plot(fine, errors, linestyle=style, color=colour, linewidth=1.8, label=text)
        if (q := curve.crossing()) is not None:
            ax.plot(q, curve.limit, "o", color=colour, markersize=7, zorder=3)
            ax.vlines(q, 0, curve.limit, color=colour, linewidth=0.8, linestyle=":")
    top = max(curve.errors.max() for curve in found)
    limit = found[0].limit
    if limit < 1.5 * top:
        top = max(top, limit)
        ax.axhspan(limit, 1.15 * top, color=canvas.RED, alpha=0.08, linewidth=0)
        words = {"va": "top", "color": canvas.RED, "fontsize": "small", **canvas.LITERAL}
        ax.text(0.02, 0.98, "not significant", transform=ax.transAxes, **words)
    if sampled < 1:
        text = f"this sample: q = {sampled:.3g}"
        ax.axvline(sampled, label=text, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(0, 1), ylim=(0, 1.15 * top or 1))
    q_label = "q, the share of the population's clusters in the sample"
    canvas.describe(ax, title, q_label, "Standard error")
    canvas.legend(ax)
    return ax
