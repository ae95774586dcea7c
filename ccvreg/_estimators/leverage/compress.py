"""Each cluster compressed to a few stand-in rows with the cluster's own cross-products.

A function of a cluster's block of the hat matrix is the identity outside the span of the
cluster's regressors. So it can be taken on m rows, where m is at most the number of columns,
and no matrix as large as a cluster squared is ever formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.kernels import WORK_SIZE, stable_order
from ccvreg._arrays.matrices import flip
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._estimators.leverage.within import Within

SINGULAR = 1e-9
"""An eigenvalue of a cluster's block of I - H below this is zero."""


@dataclass(frozen=True)
class Compressed:
    """Stand-ins for the rows √ω x [g, m, p] and √ω û [g, m] of a run of clusters."""

    clusters: slice
    x: Array
    resid: Array

    def spectrum(self) -> tuple[Array, Array, Array]:
        """Return the eigenvalues [g, m] of the hat blocks, and x and û in their eigenvectors."""
        values, vectors = np.linalg.eigh(self.x @ flip(self.x))
        return values, flip(vectors) @ self.x, np.einsum("gmi,gm->gi", vectors, self.resid)


def width(within: Within) -> int:
    """Return p, the number of columns of `compress_clusters`."""
    return within.rank + (within.expansion.width if within.crossed else 0)


def compress_clusters(within: Within) -> Iterator[Compressed]:
    """Compress the clusters, from their Gram matrices unless the rows are needed or fewer."""
    clusters = within.clusters
    few_rows = within.fit.n_rows < clusters.size * len(within.rotation)
    if within.crossed or (within.has_rows and few_rows):
        for run, index in runs(within, width(within)):
            x = columns(within, index, bool(within.crossed))
            values = np.column_stack([x, within.rows.resid[index]])
            values *= np.sqrt(within.weights[index])[:, None]
            yield Compressed(run, *compress(pad(values, clusters.sizes[run])))
        return
    for run, gram in clusters.grams():
        if within.has_effects:
            gram = within.rotation.T @ (gram @ within.rotation)
        yield Compressed(run, *gram_root(gram, within.scores[run]))


def runs(within: Within, n_columns: int) -> Iterator[tuple[slice, Array]]:
    """Yield runs of clusters of like size that fit `WORK_SIZE`, with their rows in order."""
    sizes = within.clusters.sizes  # In ascending order.
    order = stable_order(within.codes, len(sizes))
    ends = np.concatenate([[0], np.cumsum(sizes)])
    start, slices = 0, []
    while start < len(sizes):
        alike = int(np.searchsorted(sizes, 1.5 * sizes[start], side="right"))
        stop = min(alike, start + max(1, WORK_SIZE // (int(sizes[alike - 1]) * (n_columns + 1))))
        slices.append(slice(start, stop))
        start = stop
    for run in progress(slices, "Clusters") if within.crossed else slices:
        yield run, order[ends[run.start] : ends[run.stop]]


def columns(within: Within, index: Array, expand: bool) -> Array:
    """Return the regressors at the rows `index`, and the absorbed effects' if `expand`."""
    x = within.x[index]
    return np.hstack([x, within.expansion.columns(index)]) if expand else x


def pad(values: Array, sizes: Array) -> Array:
    """Stack consecutive groups of rows as [groups, largest size, ...], filled with zeros."""
    longest = int(sizes.max())
    if sizes.min() == longest:
        return values.reshape(len(sizes), longest, *values.shape[1:])
    out = np.zeros((len(sizes), longest, *values.shape[1:]))
    out[np.arange(longest) < sizes[:, None]] = values
    return out


def compress(rows: Array) -> tuple[Array, Array]:
    """Return stand-ins for all but the last column of `rows` [g, n, P + 1], and for the last."""
    if rows.shape[1] < rows.shape[2]:
        return rows[..., :-1], rows[..., -1]
    gram = flip(rows) @ rows
    return gram_root(gram[:, :-1, :-1], gram[:, -1, :-1])


def gram_root(gram: Array, cross: Array) -> tuple[Array, Array]:
    """Return F [g, m, P] and e [g, m] with F'F = `gram` and F'e = `cross`.

    This is Cholesky's method with pivoting, which stops at the largest rank in the batch.
    """
    count, size = cross.shape
    root, resid = np.zeros((count, size + 1, size)), np.zeros((count, size + 1))
    left = np.einsum("gii->gi", gram).copy()
    floor = 1e-14 * left.max(axis=1, initial=0)
    each, rank = np.arange(count), 0
    while rank < size:
        pivot = left.argmax(axis=1)
        live = left[each, pivot] > floor
        if not live.any():
            break
        length = np.sqrt(np.where(live, left[each, pivot], 1))
        above = root[each, :rank, pivot]
        row = gram[each, pivot] - np.einsum("gj,gjp->gp", above, root[:, :rank])
        # No entry can exceed the pivot, unless both are rounding error.
        root[:, rank] = np.clip(row / length[:, None] ** 2, -1, 1) * (live * length)[:, None]
        explained = np.einsum("gj,gj->g", above, resid[:, :rank])
        resid[:, rank] = (cross[each, pivot] - explained) * live / length
        left -= root[:, rank] ** 2
        left[each, pivot] = 0
        rank += 1
    return root[:, : max(rank, 1)].copy(), resid[:, : max(rank, 1)]
