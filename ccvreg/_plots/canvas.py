"""What the plots share: axes, colours, and text that stays text."""

import textwrap
from collections.abc import Sequence
from typing import Any

from ccvreg._common.extras import require
from ccvreg.exceptions import InputError

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a dollar sign is a dollar sign."""

BLUE, RED, GREY = "#0072B2", "#D55E00", "#808080"
_COLOURS = {"CCV-BC": BLUE, "CCV": "#E69F00", "TSCB": "#009E73", "CA": "#CC79A7", "advice": RED}
"""From the palette of Okabe and Ito, which colour-blind readers can tell apart."""


def colour(cov_type: str) -> str:
    """Give each design-based estimator the same colour in every plot, and the others grey."""
    return _COLOURS.get(cov_type, GREY)


def axes(ax: Any, height: float = 4.6) -> Any:
    """Return `ax`, or new axes. Only new ones are styled."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, require("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Leave it out, or pass "
            "the second result of plt.subplots(), or one of its elements."
        )
    return ax


def describe(ax: Any, title: str, x: str, y: str = "") -> None:
    ax.set_title(textwrap.fill(title, 70), loc="left", fontsize="medium", **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(textwrap.fill(y, 44), **LITERAL)


def name_rows(ax: Any, positions: Sequence[float], names: Sequence[str]) -> None:
    """Label a row at each position, from the top down."""
    ax.set_yticks(positions, names, **LITERAL)
    ax.set_ylim(max(positions) + 0.6, min(positions) - 0.6)
    ax.tick_params(axis="y", length=0)


def side_column(ax: Any, title: str, positions: Sequence[float], texts: Sequence[str]) -> None:
    """Write a column of figures to the right of the rows."""
    style = {"xytext": (8, 0), "textcoords": "offset points", "fontsize": "small", **LITERAL}
    if not _makes_room(ax):
        left, right = ax.get_xlim()
        ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
        ax.set(xticks=ticks, xlim=(left, right + 0.4 * (right - left)))
        style |= {"xytext": (-4, 0), "ha": "right"}
    ax.annotate(title, (1, 1), xycoords="axes fraction", va="bottom", color=GREY, **style)
    for y, text in zip(positions, texts, strict=True):
        ax.annotate(text, (1, y), xycoords=("axes fraction", "data"), va="center", **style)


def legend(ax: Any) -> None:
    """Add a legend: under the axes if there will be room, where it can hide no data."""
    place: dict[str, Any] = {"framealpha": 0.9}
    if _makes_room(ax):
        transforms = require("matplotlib.transforms", "plot", "Plotting")
        below = ax.transAxes + transforms.ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        place |= {"frameon": False, "ncols": 2}
    for text in ax.legend(fontsize="small", **place).get_texts():
        text.set(**LITERAL)


def _makes_room(ax: Any) -> bool:
    """Tell whether the figure makes room for text outside the axes, or would cut it off."""
    return ax.figure.get_layout_engine() is not None
