"""The coefficients of several models, with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg._plots import canvas

_COLOURS = (canvas.BLUE, canvas.RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"


def plot_coefficients(
    values: Array,
    terms: Sequence[str],
    models: Sequence[str],
    title: str,
    quantity: str,
    ratios: bool,
    ax: Any,
) -> Any:
    """Draw `values` [terms, models, 3]: each estimate and its bounds, or NaN.

    One term gets a row for each model. Several get a row each, and a colour for each model.
    """
    rows, series = terms, models
    if len(terms) == 1:
        values, rows, series, quantity = values.transpose(1, 0, 2), models, [""], terms[0]
    ax = canvas.axes(ax, min(1.5 + len(rows) * (0.25 + 0.15 * len(series)), 20))
    ax.axvline(1 if ratios else 0, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
    step, endless = min(0.7 / len(series), 0.2), []
    for i, name in enumerate(series):
        shown = ~np.isnan(values[:, i, 0])
        (coef, low, high), colour = values[shown, i].T, _COLOURS[i % len(_COLOURS)]
        y = np.flatnonzero(shown) + (i - (len(series) - 1) / 2) * step
        # matplotlib leaves a label that begins with an underscore out of the legend.
        style = {"color": colour, "label": f"\u200b{name}" if name.startswith("_") else name}
        ax.plot(coef, y, _MARKERS[i % len(_MARKERS)], markersize=6, zorder=3, **style)
        finite, lacking = np.isfinite(low) & np.isfinite(high), np.isnan(low) | np.isnan(high)
        ax.hlines(y[finite], low[finite], high[finite], color=colour, linewidth=2)
        endless += [(y[j], low[j], high[j], colour) for j in np.flatnonzero(~finite & ~lacking)]
        for at in zip(coef[lacking], y[lacking], strict=True):
            where = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
            ax.annotate("no interval", at, color=canvas.GREY, fontsize="small", **where)
    left, right = ax.get_xlim()
    for y, low, high, colour in endless:
        ax.hlines(y, max(low, left), min(high, right), color=colour, linewidth=2)
        for end, edge, arrow in ((low, left, "<"), (high, right, ">")):
            if np.isinf(end):
                ax.plot(edge, y, arrow, color=colour, clip_on=False)
    ax.set_xlim(left, right)
    canvas.name_rows(ax, range(len(rows)), rows)
    canvas.describe(ax, title, quantity)
    if len(series) > 1:
        canvas.legend(ax)
    return ax
