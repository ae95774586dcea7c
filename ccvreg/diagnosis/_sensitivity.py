"""The standard error as q, the share of clusters sampled, runs from 0 to 1."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ccvreg._common.distributions import critical_value, describe_distribution
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._inference import registry
from ccvreg._inference.analysis import Inference
from ccvreg._plots import canvas
from ccvreg._plots.sensitivity import Curve, plot_curves
from ccvreg.exceptions import NotApplicableError

_DEFAULT = ("CCV-BC", "TSCB", "CCV", "cluster")


_GRID = np.array([0.001, *np.arange(1, 11) / 10])
"""No sample has q = 0, so the first point stands in for it."""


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
    return min(inference.test_df(contrast[None])[0], inference.analysis.sums.clusters.size - 1)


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
    """Trace the error of `contrast` [K] against q, and draw it."""
    if ax is not None:
        canvas.axes(ax)  # Refuse it before the work.
    found = curves(inference, contrast, cov_types, alpha)
    on = describe_distribution(inference.use_t, _df(inference, contrast))
    title = f"Standard error of {label}, and significance at {100 * alpha:g}% on "
    title += on.replace("normal", "the normal")
    return plot_curves(found, inference.analysis.sampling.q, title, ax)
