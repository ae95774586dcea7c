"""The rows of a fit, for methods that no table of sums can serve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccvreg._arrays.grouping import Grouping, Trend, is_nested
from ccvreg._arrays.kernels import compact
from ccvreg._common.types import Array
from ccvreg._sums.family import Regression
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


def intersections(
    groups: Sequence[Grouping], depth: int = 1, base: Array | None = None, base_size: int = 1
) -> Iterator[tuple[int, Array, int]]:
    """Yield each non-empty set of `groups` as its size, its cells' codes and their number."""
    for position, grouping in enumerate(groups):
        codes, size = grouping.codes, grouping.size
        if base is not None:
            codes, used = compact(base * size + codes, base_size * size)
            size = len(used)
        yield depth, codes, size
        yield from intersections(groups[position + 1 :], depth + 1, codes, size)


def needs_argument(request: str, argument: str) -> NotApplicableError:
    """Ask for a design `argument`. A table, which has no cov_kwds, ends the `request` otherwise."""
    error = NotApplicableError(f"{request}, or in cov_kwds.")
    vars(error).update(request=request, argument=argument)
    return error


def data_removed() -> NotApplicableError:
    return NotApplicableError("This needs the data, which remove_data() removed. Refit.")


def needs_rows(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} needs the rows, which a lazy fit leaves where they are. "
        "Load the data and use ccvreg.ols."
    )


@dataclass(frozen=True)
class Counts:
    """The G of each cluster variable, and the N and K, of a small-sample factor."""

    clusters: Mapping[str, int]
    n_rows: int
    n_params: int
    kept: Array | None = None
    """The rows that count, if not all do."""


def count_all(fit: Regression, rows: Rows) -> Counts:
    sizes = {groups.name: groups.size for groups in rows.groups}
    return Counts(sizes, fit.n_rows, count_params(fit, rows.absorbed, rows.groups))


def without_singletons(every: Counts, rows: Rows, single: Array | bool, dummies: bool) -> Counts:
    """Count without singletons if some cluster has nothing else, since it then tells nothing.

    A singleton is a row that effects fit exactly: absorbed ones, or the clusters' `dummies`. Only
    `single` items of `rows` can be.
    """
    kept, before = np.ones(len(rows.resid), dtype=bool), -1
    while rows.groups and before != (before := int(np.count_nonzero(kept))):
        for effect in (*rows.absorbed, *rows.groups * dummies):
            own = 1 + (effect.variables.shape[1] if isinstance(effect, Trend) else 0)
            codes = effect.codes if before == len(kept) else effect.codes[kept]
            left = np.bincount(codes, minlength=effect.size)
            if (exact := (left > 0) & (left <= own)).any():
                kept &= ~(exact[effect.codes] & single)
    if kept.all() or not kept.any():
        return every
    left_sizes = {groups.name: max(groups.on(kept).size, 2) for groups in rows.groups}
    if left_sizes == every.clusters:
        return every
    lost = [e.size - e.on(kept).size for e in rows.absorbed if not _is_free(e, rows.groups)]
    lost += [groups.size - groups.on(kept).size for groups in rows.groups * dummies]
    return Counts(left_sizes, every.n_rows - int((~kept).sum()), every.n_params - sum(lost), kept)


def _is_free(effect: Grouping, groups: Sequence[Grouping]) -> bool:
    return not isinstance(effect, Trend) and any(is_nested(effect, each) for each in groups)


def count_params(fit: Regression, absorbed: Sequence[Grouping], groups: Sequence[Grouping]) -> int:
    """Count parameters for CR1 as fixest does: effects nested in clusters are left out."""
    nested = [effect for effect in absorbed if _is_free(effect, groups)]
    return round(fit.n_rows - fit.df_resid) - sum(effect.size - 1 for effect in nested)
