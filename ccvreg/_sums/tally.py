"""Influence summed by block and arm. A block is a cluster, or a stratum within one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccvreg._arrays.kernels import arms_present
from ccvreg._common.types import Array


@dataclass(frozen=True)
class Tally:
    """The cells of B blocks. A unit has an influence s [T], and a weight ω: that of its rows."""

    count: Array
    """[B, A]. Units."""
    total: Array
    """[B, A, T]. Σ s."""
    square: Array
    """[B, A, T, T]. Σ s s'."""
    weight: Array
    """[B, A]. Σ ω."""
    weight_square: Array
    """[B, A]. Σ ω²."""
    cross: Array
    """[B, A, T]. Σ ω s."""
    cluster_regressors: Array
    """[B, k]. With `coarser` [B], what may explain the blocks' shares; see `CellSums`."""
    coarser: Array
    cluster: Array | None = None
    """[B]. Each block's cluster, if the blocks are strata."""
    centred: bool = False
    """Whether the treatment's residual sums to zero in each block, as under their fixed effects."""

    @cached_property
    def sizes(self) -> Array:
        return self.count @ np.ones(self.count.shape[1], np.int64)

    @cached_property
    def sums(self) -> Array:
        """[B, T]. Each block's influence."""
        return np.einsum("bat->bt", self.total)

    @cached_property
    def means(self) -> Array:
        """[B, A, T]. Mean influence; zero in an empty cell."""
        return self.total / np.maximum(self.count, 1)[..., None]

    def with_each_arm(self, least: int) -> Array:
        """Mark [B] the blocks that have at least `least` units in every arm."""
        return arms_present(self.count - (least - 1)) == self.count.shape[1]
