"""Stage 2 of the two-stage cluster bootstrap, integrated out.

Given the number of units drawn from each cell, `count` [B, g, A], the expected Gram matrix,
the expected score and the score's variance are count-weighted sums of the cells' moments.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ccvreg._common.types import Array
from ccvreg._sums.cells import CellMoments


@dataclass(frozen=True)
class Moments:
    """`CellMoments` per unit drawn."""

    cell_gram: Array
    mean: Array
    cov: Array
    centres: Array | None

    @classmethod
    def per_unit(cls, sums: CellMoments, count: Array) -> Moments:
        n = np.maximum(count, 1)[..., None]
        mean = sums.total / n
        cov = sums.square / n[..., None] - mean[..., :, None] * mean[..., None, :]
        return cls(sums.gram / n[..., None], mean, cov, sums.centres)

    @property
    def width(self) -> int:
        return int(self.mean.shape[-1])

    def gram(self, count: Array, pooled: bool = False) -> Array:
        """Return each draw's Gram matrix [B, r, r], or their sum [1, r, r]."""
        gram = np.tensordot(count.sum(axis=0)[None] if pooled else count, self.cell_gram, 2)
        if self.centres is not None:
            weight_sum, gaps = self._gaps(count, self.centres)
            x_gaps = gaps[..., :-1].reshape(len(gram), -1, gram.shape[-1])
            gram += (x_gaps * weight_sum.reshape(len(gram), -1, 1)).transpose(0, 2, 1) @ x_gaps
        return gram

    def scores(self, count: Array) -> Array:
        """Return each cluster's score in each draw: [B, g, r]."""
        rank = self.cell_gram.shape[-1]
        scores = (count.transpose(1, 0, 2) @ self.mean[..., :rank]).transpose(1, 0, 2)
        if self.centres is not None:
            weight_sum, gaps = self._gaps(count, self.centres)
            scores += np.einsum("bga,bgar->bgr", weight_sum * gaps[..., -1], gaps[..., :-1])
        return scores

    def noise(self, count: Array, loadings: Array) -> Array:
        """Return the variance of ``loadings @ score``, summed over draws: [T, T]."""
        if self.centres is None:
            variance = np.tensordot(count, self.cov, 2)
            return (loadings @ variance @ loadings.transpose(0, 2, 1)).sum(axis=0)
        # A unit's score is ω (z + D)(e + U), where D and U are its cell's gaps.
        n_draws, _, rank = loadings.shape
        gaps = self._gaps(count, self.centres)[1].reshape(n_draws, -1, rank + 1)
        u_gap = gaps[..., -1].T[..., None, None]
        x_gap = (gaps[..., :-1] @ loadings.transpose(0, 2, 1)).transpose(1, 0, 2)[..., None]
        own = np.broadcast_to(loadings, (len(u_gap), *loadings.shape))
        weights = np.concatenate([own, own * u_gap, x_gap, x_gap * u_gap], axis=-1)
        weights *= np.sqrt(count.reshape(n_draws, -1).T)[..., None, None]
        cov = self.cov.reshape(-1, self.width, self.width)
        spread = (weights.reshape(len(cov), -1, self.width) @ cov).reshape(weights.shape)
        return np.tensordot(spread, weights, axes=([0, 1, 3], [0, 1, 3]))

    def project(self, loadings: Array, centre: Array) -> Moments:
        """Return the moments of ``loadings @ x`` [T], with scores taken at the fit `centre`."""
        n_targets = len(loadings)
        reduce, centres = loadings, None
        if self.centres is not None:
            reduce = np.zeros((2 * n_targets + 2, self.width))
            reduce[:-2, :-2], reduce[-2:, -2:] = np.kron(np.eye(2), loadings), np.eye(2)
            x_mean, u_mean = self.centres[..., :-1], self.centres[..., -1]
            centres = np.dstack([x_mean @ loadings.T, u_mean - x_mean @ centre])
        mean = _apply(reduce, self.mean)
        gram = _apply(loadings, self.cell_gram)
        mean[..., :n_targets] -= _apply(centre[None], gram.swapaxes(-1, -2))[..., 0]
        cov = _apply(reduce, _apply(reduce, self.cov).swapaxes(-1, -2))
        return Moments(_apply(loadings, gram.swapaxes(-1, -2)), mean, cov, centres)

    def _gaps(self, count: Array, centres: Array) -> tuple[Array, Array]:
        """Return each cell's weight in a draw, and its centre's distance from its cluster's."""
        weight_sum = count * self.mean[..., -1]
        total = np.einsum("bga->bg", weight_sum)[..., None]
        shares = weight_sum / np.where(total > 0, total, 1)
        cluster_centres = (shares.transpose(1, 0, 2) @ centres).transpose(1, 0, 2)
        return weight_sum, centres - cluster_centres[:, :, None]


def _apply(matrix: Array, stack: Array) -> Array:
    """Multiply the last axis of `stack` by `matrix`, in one product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix.T).reshape(*stack.shape[:-1], -1)
