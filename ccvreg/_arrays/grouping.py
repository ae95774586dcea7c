"""Rows divided into clusters, periods, units or the levels of an effect."""

from dataclasses import dataclass

from ccvreg._arrays.kernels import compact, is_constant_within
from ccvreg._common.types import Array
from ccvreg._storage import storable


@storable
@dataclass(frozen=True)
class Grouping:
    """A partition of the rows: `codes` [N] index `labels`, and every label is in use."""

    name: str
    codes: Array
    labels: Array

    @property
    def size(self) -> int:
        return len(self.labels)

    def on(self, rows: Array | slice) -> "Grouping":
        """Keep some `rows`, none of them missing, and the labels that they use."""
        codes, used = compact(self.codes[rows], self.size)
        return Grouping(self.name, codes, self.labels[used])


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Tell whether each level of `inner` lies within one level of `outer`."""
    if inner.codes is outer.codes:
        return True
    return inner.size >= outer.size and is_constant_within(outer.codes, inner.codes, inner.size)
