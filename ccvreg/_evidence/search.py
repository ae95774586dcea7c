"""What the checks look for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ccvreg._common.types import Array
from ccvreg._storage import storable


@storable
@dataclass(frozen=True)
class Crosstab:
    """Units by arm in the S occupied cells of cluster × some variable.

    Sorted by cluster, then by level. Levels are numbered in the variable's own order.
    """

    name: str
    role: Literal["effect", "time", "regressor", "column"]
    """A factor or absorbed effect; the design's `time`; a numeric regressor; any other column."""
    cluster: Array
    level: Array
    count: Array
    """[S, A]; or [S, 2], if it is by one dummy among several arms."""
    dummy: str = ""
    """The name of that dummy."""


@storable
@dataclass(frozen=True)
class Evidence:
    """What a source found that may contradict the design. The guards weigh it."""

    crosstabs: tuple[Crosstab, ...] = ()
    exclusive: Mapping[str, Array] = field(default_factory=dict)
    """For each 0/1 regressor that is never 1 on a treated row, its rows per cluster [G]."""
    cluster_interactions: tuple[str, ...] = ()
    """Regressors that are the treatment times something constant within clusters."""
