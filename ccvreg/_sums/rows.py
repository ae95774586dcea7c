"""The rows of a fit, for methods that no table of sums can serve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ccvreg._arrays.grouping import Grouping, is_nested, without_trends
from ccvreg._common.types import Array
from ccvreg._families.base import Regression
from ccvreg.exceptions import NotApplicableError


@dataclass(frozen=True)
class Rows:
    """The rows themselves, for estimators that no table of sums can serve."""

    x: Array
    """[N, r], after absorbing."""
    resid: Array
    weights: Array | None
    groups: tuple[Grouping, ...]
    time: Grouping | None
    """Its labels are sorted."""
    absorbed: tuple[Grouping, ...]
    exog: Array
    """[N, K]. The model's own columns."""

    @cached_property
    def weighted_resid(self) -> Array:
        return self.resid if self.weights is None else self.resid * self.weights


def needs_rows(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} needs the rows, which a lazy fit leaves where they are. "
        "Load the data and use ccvreg.ols."
    )


def count_params(fit: Regression, absorbed: Sequence[Grouping], groups: Sequence[Grouping]) -> int:
    """Count parameters for CR1 as fixest does: effects nested in clusters are left out."""
    nested = [
        e for e in without_trends(absorbed) if any(is_nested(e, clusters) for clusters in groups)
    ]
    return round(fit.n_rows - fit.df_resid) - sum(effect.size - 1 for effect in nested)
