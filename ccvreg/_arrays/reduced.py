"""The normal equations of several effects, once the largest has been eliminated.

That leaves S a = b, where S = D'ω D - link' diag(1 / weight_sum) link has a row for each level of
the other effects. S is singular, and any solution gives the same residuals.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ccvreg._arrays.grouping import Grouping, Trend
from ccvreg._arrays.kernels import spans
from ccvreg._arrays.matrices import inverse_root
from ccvreg._common.memory import available_memory
from ccvreg._common.types import Array
from ccvreg.exceptions import ConvergenceError

_MAX_ITERATIONS = 20_000

_TOLERANCE = 1e-13
"""Iterations stop when the scaled residual is this share of the column's length."""

_RIDGE = 1e-14
"""Outweighs rounding in the directions where S is singular."""

SPARSE_COST = 60
"""A product within a sparse matrix takes about as long as this many within a dense one."""

_Map = Callable[[Array], Array]


class Reduced:
    """The equations of `others`, net of the effect `eliminated` if there is one."""

    def __init__(
        self, eliminated: Grouping | None, others: Sequence[Grouping], weights: Array | None
    ) -> None:
        self._others, self._weights = others, weights
        self.level_weights = np.concatenate(
            [np.bincount(e.codes, e.times(e.times(weights)), e.size) for e in others]
        )
        self.size = len(self.level_weights)
        self.link: Any = np.zeros((0, self.size))
        """The weight that each level of `eliminated` shares with each other level."""
        if eliminated is not None:
            parts = [_crosstab(eliminated, effect, weights) for effect in others]
            if all(isinstance(part, np.ndarray) for part in parts):
                self.link = parts[0] if len(parts) == 1 else np.hstack(parts)
            else:
                self.link = sparse.hstack(list(map(sparse.csr_matrix, parts)), format="csr")
        self.weight_sum = self.link @ (np.arange(self.size) < others[0].size).astype(float)
        if eliminated is not None and isinstance(others[0], Trend):
            self.weight_sum = np.bincount(eliminated.codes, weights, eliminated.size) * 1.0

    @cached_property
    def gram(self) -> Any:
        """D'ω D, as a sparse matrix."""
        gram = sparse.diags(self.level_weights.astype(float), format="csr")
        starts = np.cumsum([0, *(effect.size for effect in self._others)])
        for i, first in enumerate(self._others):
            for j, second in enumerate(self._others[:i]):
                part = sparse.coo_matrix(_crosstab(first, second, self._weights))
                places = part.row + starts[i], part.col + starts[j]
                part = sparse.csr_matrix((part.data, places), gram.shape)
                gram = gram + part + part.T
        return gram

    @cached_property
    def _products(self) -> float:
        """The cost of forming S from a sparse `link`."""
        return float((np.diff(self.link.indptr).astype(float) ** 2).sum())

    def _sparse(self) -> Any:
        return self.gram - self.link.T.tocsr() @ (sparse.diags(1 / self.weight_sum) @ self.link)

    @cached_property
    def root(self) -> Array:
        """R [levels, rank], such that R R' is a generalised inverse of S."""
        return inverse_root(self.dense(), self.level_weights)

    def dense(self) -> Array:
        """Return S."""
        link, is_sparse = self.link, sparse.issparse(self.link)
        if is_sparse and SPARSE_COST * self._products < link.shape[0] * self.size**2:
            schur = self._sparse().toarray()
        else:
            schur = self.gram.toarray()
            for run in spans(link.shape[0], self.size):
                part = link[run].toarray() if is_sparse else link[run]
                part = part / np.sqrt(self.weight_sum[run, None])
                schur -= part.T @ part
        return schur

    def iterate(self, right: Array, lengths: Array) -> Array:
        """Solve by conjugate gradients, for columns whose weighted lengths are `lengths`."""
        solution, left, ridge = np.zeros_like(right), right.copy(), _RIDGE * self.level_weights
        link = self.link = sparse.csr_matrix(self.link)
        diagonal = self.gram.diagonal() - link.power(2).T @ (1 / self.weight_sum)
        # A level that shares no eliminated level with another has nothing left to solve for.
        inverse = np.where(diagonal > 100 * ridge, 1 / np.maximum(diagonal, ridge), 0)[:, None]
        goal = (_TOLERANCE * lengths) ** 2
        for product, precondition, budget in self._stages(ridge, inverse):
            direction, before = np.zeros_like(left), np.ones(len(goal))
            for _ in range(min(int(budget), _MAX_ITERATIONS)):
                active = np.einsum("lp,lp->p", left, left * inverse) > goal
                if not active.any():
                    return solution
                step = precondition(left) * active
                size = np.einsum("lp,lp->p", left, step)
                direction = step + direction * (size / before)
                moved, before = product(direction), np.where(size > 0, size, 1)
                curvature = np.einsum("lp,lp->p", direction, moved)
                length = size / np.where(curvature > 0, curvature, np.inf)
                solution += length * direction
                left -= length * moved
        raise ConvergenceError(
            f"Absorbing the fixed effects did not converge in {_MAX_ITERATIONS:,} iterations. "
            "They are very weakly connected: absorb fewer, or coarser ones."
        )

    def _stages(self, ridge: Array, inverse: Array) -> Iterator[tuple[_Map, _Map, float]]:
        """Yield a product with S, a preconditioner, and how many iterations to give them.

        Each stage is cheaper to run but dearer to set up than the last, and starts once that has
        taken as long as the setup would.
        """
        link, shares, gram = self.link, 1 / self.weight_sum[:, None], self.gram
        gram = gram + sparse.diags(ridge)

        def implicit(values: Array) -> Array:
            return gram @ values - link.T @ (link @ values * shares)

        fits = 40 * min(self._products, self.size**2) < available_memory()
        yield implicit, inverse.__mul__, self._products / link.nnz if fits else _MAX_ITERATIONS
        if not fits:
            return
        schur = (self._sparse() + sparse.diags(ridge)).tocsr()
        product = schur.__matmul__ if schur.nnz < 2 * link.nnz else implicit
        yield product, inverse.__mul__, 30
        order, widths = _narrow_order(schur)
        if 100 * widths.sum() > available_memory():
            yield product, inverse.__mul__, _MAX_ITERATIONS
            return
        yield product, inverse.__mul__, widths @ widths / (4 * min(schur.nnz, 2 * link.nnz))
        yield product, _factorised(schur + sparse.diags(100 * ridge), order), 200


def _narrow_order(matrix: Any) -> tuple[Array, Array]:
    """Order the levels so that elimination fills in little. Return each row's width then, too."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    crowded = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])  # Such as years.
    order = np.flatnonzero(~crowded)
    if len(order):
        order = order[reverse_cuthill_mckee(matrix[order][:, order], symmetric_mode=True)]
    order = np.concatenate([order, np.flatnonzero(crowded)])
    place = np.argsort(order)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
    widths = (place - first).astype(float)
    widths[crowded] = 0
    return order, np.maximum(widths, 0) + np.count_nonzero(crowded)


def _factorised(matrix: Any, order: Array) -> _Map:
    from scipy.sparse.linalg import splu

    ordered, back = matrix.tocsr()[order][:, order].tocsc(), np.argsort(order)
    factors = splu(ordered, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda values: factors.solve(values[order])[back]


def _crosstab(first: Grouping, second: Grouping, weights: Array | None) -> Any:
    """Return the weight in each pair of levels: an array if most pairs could occur, else sparse."""
    n_rows, shape = len(first.codes), (first.size, second.size)
    values = first.times(second.times(weights))
    values = np.ones(n_rows) if values is None else values
    if first.size * second.size <= 3 * n_rows:
        cells = first.codes * second.size
        cells += second.codes
        return np.bincount(cells, values, first.size * second.size).reshape(shape)
    return sparse.csr_matrix((values, (first.codes, second.codes)), shape)
