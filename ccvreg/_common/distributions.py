"""The t distribution, which with infinite degrees of freedom is the normal."""

from typing import Any

import numpy as np
from scipy import special


def two_sided(statistic: Any, df: Any) -> Any:
    """Return the p-value of a t statistic."""
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


def critical_value(alpha: float, df: Any) -> Any:
    """Return the size beyond which a t statistic is significant at `alpha`."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def describe_distribution(use_t: bool, df: Any) -> str:
    """Write "normal" or "t(50)"."""
    if not use_t:
        return "normal"
    if np.ndim(df):
        return "t, with each coefficient's own degrees of freedom"
    return f"t({float(df):,.1f})".replace(".0)", ")")
