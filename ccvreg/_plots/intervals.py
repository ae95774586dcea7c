"""Confidence intervals side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._plots import canvas
from ccvreg._report import grid
from ccvreg.exceptions import NotApplicableError


def plot_intervals(
    table: pd.DataFrame,
    reasons: Mapping[str, str],
    labels: Mapping[str, str],
    term: str,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw an interval for each estimator, with its standard error beside it."""
    if not np.isfinite(table["std_err"]).any():
        text = " ".join(f"{name}: {why}" for name, why in reasons.items())
        raise NotApplicableError(f"No estimator applies, so there is nothing to plot. {text}")
    ax = canvas.axes(ax, 1.3 + 0.42 * len(table))
    places, errors = grid.decimals(table["std_err"].tolist()), []
    for y, (name, row) in enumerate(table.iterrows()):
        if name in reasons:
            ax.text(row["coef"], y, "does not apply", ha="center", va="center", color=canvas.GREY)
            errors.append("")
            continue
        ax.hlines(y, row["ci_lower"], row["ci_upper"], color=canvas.colour(name), linewidth=2.5)
        ax.plot(row["coef"], y, "o", color=canvas.colour(name), markersize=7)
        errors.append(f"{grid.number(row['std_err'], places)}  (× {row['ratio']:.2f})")
    low, high = table["ci_lower"].min(), table["ci_upper"].max()
    if low - (high - low) / 2 <= 0 <= high + (high - low) / 2:  # Far off, zero would squash them.
        ax.axvline(0, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
    rows = range(len(table))
    canvas.name_rows(ax, rows, [labels.get(name, name) for name in table.index])
    canvas.side_column(ax, "std err (× robust)", rows, errors)
    canvas.describe(ax, f"{100 * (1 - alpha):g}% confidence intervals", term)
    return ax
