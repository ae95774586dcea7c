"""How much more often units that share a cell share an arm than independent assignment implies."""

import numpy as np

from ccvreg._arrays.kernels import arms_present, group_sum
from ccvreg._common.types import Array

MOSTLY_CONSTANT = 0.5
"""Above this correlation, cells were assigned and not their units."""

_SWEEPS = 20


def tolerated(role: str, nested: bool) -> float:
    """Return the correlation that may pass in a variable's cells.

    It is higher for columns outside the model: they may be outcomes, and observational data
    always differ a little by place. In census2000, college has a correlation of 0.06 in a PUMA.
    """
    if role in ("effect", "time"):
        return 0.03
    return 0.15 if nested else MOSTLY_CONSTANT


def agreement(cluster: Array, count: Array, level: Array | None = None) -> tuple[float, float]:
    """Return the arms' correlation within cells, and a z statistic for it.

    `count` [S, A] holds the units by arm in cells that lie within `cluster` [S]. The correlation
    is net of the clusters' own shares and, if `level` [S] is given, of a share for each level:
    a variable that moves the treatment alike in all clusters is a control, not a grouping.
    """
    size = count.sum(axis=1).astype(float)
    rest = count / size[:, None]
    for codes in [cluster] if level is None else [cluster, level] * _SWEEPS + [cluster]:
        weight_sum = np.maximum(np.bincount(codes, size), 1)
        means = group_sum(rest, codes, len(weight_sum), size) / weight_sum[:, None]
        rest -= np.take(means, codes, axis=0)
        if codes is level and weight_sum @ (means**2).sum(axis=1) < 0.01:
            break
    within = size - (count.astype(float) ** 2).sum(axis=1) / size
    free = np.maximum(np.bincount(cluster, size) - 1, 0)
    left = free.sum() - (0 if level is None else len(np.unique(level)) - 1)
    variance = np.bincount(cluster, within + size * (rest**2).sum(axis=1)) / np.maximum(free, 1)
    variance *= free.sum() / max(left, 1)
    expected = (size - 1) @ variance[cluster]
    if left < 30 or expected < 1:
        return 0.0, 0.0
    shortfall = expected - within.sum()
    # Its noise comes from pairs in a cell, and from which units fall in cells of which size.
    paired = 1 - 1 / size
    usual = np.bincount(cluster, size - 1) / (free + 1)
    noise = paired @ variance[cluster] ** 2
    noise += (size * (paired - usual[cluster]) ** 2) @ variance[cluster]
    return float(shortfall / expected), float(shortfall / np.sqrt(2 * noise + 1))


def is_pure(count: Array) -> bool:
    """Tell whether every cell of `count` [S, A] has just one arm."""
    return bool((arms_present(count) == 1).all())


def may_agree(role: str, cluster: Array, count: Array) -> bool:
    """Tell from a small part of the data whether a variable's cells are worth counting in full."""
    if is_pure(count):
        return True
    return agreement(cluster, count)[0] > tolerated(role, nested=True) / 2
