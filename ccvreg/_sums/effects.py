"""How absorbed effects relate to the clusters, from rows or from patterns of rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import cross_product, group_sum
from ccvreg._arrays.solve import RANK_TOLERANCE, solve
from ccvreg._common.types import Array
from ccvreg._families.base import Regression
from ccvreg._sums.base import ClusterSums, split_directions

_MAX_DUMMIES, _MAX_DUMMY_ENTRIES = 500, 4_000_000
"""Absorbed effects this small are refitted in splits and draws, exactly as dummies would be.

Larger ones are held at their estimates, which is the same to first order.
"""


def count_params(fit: Regression, absorbed: Sequence[Grouping], groups: Sequence[Grouping]) -> int:
    """Count parameters for CR1 as fixest does: effects nested in clusters are left out."""
    nested = [e for e in absorbed if any(is_nested(e, clusters) for clusters in groups)]
    return round(fit.n_rows - fit.df_resid) - sum(effect.size - 1 for effect in nested)


def hides_dummies(
    absorbed: Sequence[Grouping], groups: Grouping, exog: Array, weights: Array | None
) -> bool:
    """Tell whether `exog` spans the clusters, beside absorbed effects that do not."""
    if not absorbed or exog.shape[1] + 1 < groups.size:
        return False
    if any(is_nested(effect, groups) for effect in absorbed):
        return False
    ones = np.ones(len(exog))
    x = solve(np.column_stack([ones, exog]), ones, weights, 0, RANK_TOLERANCE).x
    totals = group_sum(x, groups.codes, groups.size, weights)
    return split_directions(totals, np.bincount(groups.codes, weights))[0].shape[1] >= groups.size


def restored_effects(
    absorbed: Sequence[Grouping],
    groups: Grouping,
    clusters: ClusterSums,
    x: Array,
    weights: Array | None,
    only_coarse: bool = False,
) -> Array:
    """Return the absorbed effects, other than the clusters', as more columns orthonormal to `x`.

    With `only_coarse`, an effect that varies within a cluster is left out.
    """
    effects = [e for e in absorbed if e.size != groups.size or not is_nested(e, groups)]
    levels = sum(effect.size for effect in effects)
    small = levels <= _MAX_DUMMIES and levels * clusters.sizes.sum() <= _MAX_DUMMY_ENTRIES
    wanted = [e for e in effects if not only_coarse or is_nested(groups, e)]
    if wanted and small:
        columns = np.hstack([np.eye(effect.size)[effect.codes] for effect in wanted])
    elif effects and not (clusters.absorbed or clusters.dummies_beside_effects):
        columns = np.ones((len(x), 1))
    else:
        return np.empty((len(x), 0))
    weights = np.ones(len(x)) if weights is None else weights
    columns /= np.sqrt(weights @ columns)
    if clusters.absorbed:
        totals = group_sum(columns, clusters.codes, clusters.size, weights)
        columns -= (totals / clusters.weight_sum[:, None])[clusters.codes]
    columns -= x @ ((x.T * weights) @ columns)
    squares, vectors = np.linalg.eigh(cross_product(columns, np.sqrt(weights)))
    kept = squares > 1e-9
    return columns @ (vectors[:, kept] / np.sqrt(squares[kept]))


def coarser_effect(absorbed: Sequence[Grouping], groups: Grouping, codes: Array) -> Array:
    """Return each cluster's level [G] of the finest effect that holds whole clusters, or zeros."""
    levels = np.zeros(groups.size, dtype=np.intp)
    if coarser := [effect for effect in absorbed if is_nested(groups, effect)]:
        levels[codes] = max(coarser, key=lambda effect: effect.size).codes
    return levels
