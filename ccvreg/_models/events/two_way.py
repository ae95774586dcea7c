"""Least squares with effects of units and of periods, from sums by unit and period.

The units' effects are swept out. If each cohort has its own periods' effects, their cross-products
are one small block for each cohort. Any other regressors are a sparse border, solved for last.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ccvreg._arrays.kernels import indicator
from ccvreg._arrays.matrices import flip, inverse_root
from ccvreg._common.types import Array
from ccvreg._models.events.panel import Panel


def tight(matrix: Any) -> Any:
    """Return a sparse matrix as an array, if it is full enough to multiply faster as one."""
    return matrix.toarray() if 10 * matrix.nnz >= matrix.shape[0] * matrix.shape[1] else matrix


def full(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


class TwoWay:
    """The regression with these `weights` [N]. Its P coefficients are the periods', then p more.

    The `border` [N, p] must have entries of about 1.
    """

    def __init__(self, panel: Panel, weights: Array, by_cohort: bool, border: Any = None) -> None:
        self.panel, self.weights, self.table = panel, weights, panel.by_unit(weights)
        n_periods, n_blocks = self.table.shape[1], len(panel.events.effect) if by_cohort else 1
        self.n_cells, mass = n_blocks * n_periods, self.table.sum(axis=1)
        self.per_mass = np.divide(1, mass, out=np.zeros(len(mass)), where=mass > 0)
        cell = panel.cell if by_cohort else panel.events.time.codes
        self.z = sparse.csr_array(indicator(cell, self.n_cells, np.ones(len(cell))))
        if border is not None:
            self.z = sparse.hstack([self.z, border], format="csr")
        self.totals = self.by_unit(self.z, weights)
        """[U, P]."""

        others, totals = self.z[:, self.n_cells :], self.totals[:, self.n_cells :]
        products = full(self.z.T @ (others * weights[:, None]).tocsr())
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

    def by_unit(self, columns: Any, scale: Array) -> Any:
        """Sum sparse `columns` [N, q], times `scale` [N], by unit."""
        units = self.panel.units
        return tight(sparse.csr_array(indicator(units.codes, units.size, scale).T) @ columns)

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
        return values - (np.bincount(codes, values * self.weights) * self.per_mass)[codes]

    def fit(self, endog: Array) -> tuple[Array, Array]:
        """Return the coefficients [P] and the residuals [N]."""
        resid, params = self.within(endog), np.zeros(self.z.shape[1])
        for _ in range(2):  # The second round removes what rounding left in the first.
            step = self.solve((self.z.T @ (resid * self.weights))[:, None])[:, 0]
            params, resid = params + step, self.within(resid - self.z @ step)
        return params, resid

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
