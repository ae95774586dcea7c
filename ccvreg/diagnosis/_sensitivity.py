"""The standard error as q, the share of clusters sampled, runs from 0 to 1."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccvreg._common.distributions import critical_value, describe_distribution
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._inference import registry
from ccvreg._inference.analysis import Inference
from ccvreg._plots import canvas
from ccvreg.exceptions import NotApplicableError

_DEFAULT = ("CCV-BC", "TSCB", "CCV", "cluster")


_GRID = np.array([0.001, *np.arange(1, 11) / 10])
"""No sample has q = 0, so the first point stands in for it."""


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


def curves(inference: Inference, contrast: Array, cov_types: Any, alpha: float) -> list[Curve]:
    """Trace each estimator, and judge all by one critical value.

    Of the default ones, those that do not apply are left out.
    """
    inference.analysis.sums.require_one_way()
    critical = critical_value(alpha, _df(inference, contrast) if inference.use_t else np.inf)
    limit = float(abs(contrast @ inference.fit.params) / critical)
    requests = inference.requests(_DEFAULT if cov_types is None else cov_types)
    found, reasons = [], []
    for name, given in requests.items():
        try:
            found.append(_curve(inference, contrast, name, given, limit))
        except NotApplicableError as error:
            if cov_types is not None:
                raise
            reasons.append(str(error))
    if reasons and not any(curve.design_based for curve in found):
        raise NotApplicableError(f"Only design-based errors depend on q. {reasons[-1]}")
    return found


def _df(inference: Inference, contrast: Array) -> float:
    """Return at most G - 1: more may be advised near q = 1, but would not hold as q falls."""
    return min(inference.test_df(contrast[None])[0], inference.analysis.sums.some_clusters.size - 1)


def _curve(
    inference: Inference, contrast: Array, name: str, given: Mapping[str, Any] | None, limit: float
) -> Curve:
    sampling, design_based = inference.analysis.sampling, registry.estimator(name).design_based
    q = np.union1d(_GRID, [sampling.q])
    errors = []
    for each in progress(q, f"{name} over q"):
        other = inference.beside(name, given, replace(sampling, q=float(each), q_given=True))
        errors.append(other.estimate.error(contrast))
    return Curve(name, q, np.array(errors), limit, design_based)


def plot_sensitivity(
    inference: Inference, contrast: Array, label: str, cov_types: Any, alpha: float, ax: Any
) -> Any:
    """Trace the error of `contrast` [K] against q, and mark where significance is lost."""
    if ax is not None:
        canvas.axes(ax)  # Refuse it before the work.
    found = curves(inference, contrast, cov_types, alpha)
    on = describe_distribution(True, _df(inference, contrast)) if inference.use_t else "the normal"
    title = f"Standard error of {label}, and significance at {100 * alpha:g}% on {on}"
    sampled = inference.analysis.sampling.q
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
