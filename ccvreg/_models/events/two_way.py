"""Least squares with effects of units and of periods, from sums by unit and period.

The units' effects are swept out. If each cohort has its own periods' effects, their cross-products
are one small block for each cohort. Any other regressors are a sparse border, solved for last.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ccvreg._arrays.kernels import group_sum, indicator
from ccvreg._arrays.matrices import flip, inverse_root
from ccvreg._common.types import Array
from ccvreg._models.events.panel import Panel


def tight(matrix: Any) -> Any:
    """Return a sparse matrix as an array, if it is full enough to multiply faster as one."""
    return matrix.toarray() if 10 * matrix.nnz >= matrix.shape[0] * matrix.shape[1] else matrix


def full(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


Term = tuple[Array | int, int, Array | float]
"""Regressors of which each row has one entry: its column [N], their number, and its value [N]."""


def _side_by_side(terms: Sequence[Term], n_rows: int) -> Any:
    columns, values = np.empty((n_rows, len(terms)), np.int32), np.empty((n_rows, len(terms)))
    size = 0
    for j, (codes, count, entries) in enumerate(terms):
        columns[:, j], values[:, j], size = codes + size, entries, size + count
    starts = np.arange(
        0, values.size + 1, len(terms), dtype=np.int32 if values.size < 2**31 else int
    )
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (n_rows, size))


class TwoWay:
    """The regression with these `weights` [N]. Its P coefficients are the periods', then p more.

    The `border` must have entries of about 1.
    """

    def __init__(
        self, panel: Panel, weights: Array, by_cohort: bool, border: Sequence[Term] = ()
    ) -> None:
        self.panel, self.weights, self.table = panel, weights, panel.by_unit(weights)
        n_periods, n_blocks = self.table.shape[1], len(panel.events.effect) if by_cohort else 1
        self.n_cells, mass = n_blocks * n_periods, self.table.sum(axis=1)
        self.per_mass = np.divide(1, mass, out=np.zeros(len(mass)), where=mass > 0)
        cell = panel.cell if by_cohort else panel.events.time.codes
        self.z = _side_by_side([(cell, self.n_cells, 1.0), *border], len(cell))
        self.totals = self.by_unit(weights)
        """[U, P]."""

        products, totals = np.zeros((self.z.shape[1], 0)), self.totals[:, self.n_cells :]
        if border:
            weighted = [(codes, count, weights * entries) for codes, count, entries in border]
            products = full(_side_by_side(weighted, len(cell)).T.tocsr() @ self.z).T
        squares = np.maximum(np.diag(products[self.n_cells :]), 1e-300)
        products -= full(self.totals.T @ (totals * self.per_mass[:, None]))
        self._cross = products[: self.n_cells].reshape(n_blocks, n_periods, -1)
        self._corner = products[self.n_cells :]

        self._grams, self._inverses = np.zeros((2, n_blocks, n_periods, n_periods))
        for block in range(n_blocks):
            own = panel.cohort == block if by_cohort else slice(None)
            table, sizes = self.table[own], self.table[own].sum(axis=0)
            self._grams[block] = np.diag(sizes) - (table.T * self.per_mass[own]) @ table
            root = inverse_root(self._grams[block], np.where(sizes > 0, sizes, 1))
            self._inverses[block] = root @ root.T
        self._reach = (self._inverses @ self._cross).reshape(self.n_cells, -1)
        left = self._corner - self._cross.reshape(self._reach.shape).T @ self._reach
        self._root = inverse_root(left, squares) if len(left) else left

    def by_unit(self, scale: Array) -> Any:
        """Sum the regressors, times `scale` [N], by unit."""
        (order, starts), shape = self.panel.in_order, (self.panel.units.size, len(scale))
        return tight(sparse.csr_array((scale[order], order, starts), shape) @ self.z)

    def solve(self, right: Array) -> Array:
        """Solve the normal equations for the sides `right` [P, q]."""
        cells, others = right[: self.n_cells], right[self.n_cells :]
        others = self._root @ (self._root.T @ (others - self._reach.T @ cells))
        cells = self._inverses @ cells.reshape(*self._inverses.shape[:2], -1)
        return np.vstack([cells.reshape(self.n_cells, -1) - self._reach @ others, others])

    @cached_property
    def null(self) -> Array:
        """[P]. A random change that leaves the fit as it is, and so moves all that is unknown."""
        change = np.random.default_rng(0).normal(size=(self.z.shape[1], 1))
        cells, others = (
            change[: self.n_cells].reshape(len(self._grams), -1, 1),
            change[self.n_cells :],
        )
        top = (self._grams @ cells + self._cross @ others).reshape(-1, 1)
        bottom = (flip(self._cross) @ cells).sum(axis=0) + self._corner @ others
        return (change - self.solve(np.vstack([top, bottom])))[:, 0]

    def within(self, values: Array) -> Array:
        """Take each unit's mean from its `values` [N], in the rows of no weight too."""
        codes = self.panel.units.codes
        totals = group_sum(values[:, None], codes, len(self.table), self.weights)[:, 0]
        return np.asarray(values - (totals * self.per_mass)[codes])

    def fit(self, endog: Array) -> tuple[Array, Array]:
        """Return the coefficients [P] and the residuals [N]."""
        resid = self.within(endog)
        params = self.solve((self.z.T @ (resid * self.weights))[:, None])[:, 0]
        return params, self.within(resid - self.z @ params)

    @cached_property
    def _by_place(self) -> Any:
        places = indicator(self.panel.place, self.table.size, self.weights)
        return sparse.csr_array(places.T) @ self.z

    def loadings(self, solved: Array, units: Any) -> Array:
        """Return the weights [n, T, q] that `solved` contrasts put on some `units`' means."""
        table, means = self.table[units], (self.totals[units] @ solved).T * self.per_mass[units]
        found = (self._by_place[places_of(self.table, units)] @ solved).reshape(*table.shape, -1)
        found -= table[..., None] * means.T[:, None]
        return np.asarray(found)


def places_of(table: Array, units: Any) -> Any:
    """Return the places in a `table` [U, T] of some `units`, or of a slice of them."""
    size = table.shape[1]
    if isinstance(units, slice):
        start, stop, _ = units.indices(len(table))
        return slice(start * size, stop * size)
    return (units[:, None] * size + np.arange(size)).ravel()
