"""The event studies that are least squares on all the rows, or on the untreated ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.kernels import indicator
from ccvreg._common.types import Array
from ccvreg._models.events.panel import Influence, Panel
from ccvreg._models.events.two_way import Term, TwoWay, full
from ccvreg._notes import Note

_ZERO = 1e-6
"""What `TwoWay.null` moves by less is identified."""


class _Regression(TwoWay):
    """That of the panel's outcome. Its border has any `dummies`, further effects, and controls."""

    def __init__(self, panel: Panel, weights: Array, by_cohort: bool, *dummies: Term) -> None:
        border = [*dummies, *((each.codes, each.size, each.entries()) for each in panel.further)]
        controls = panel.controls.copy("F")
        if controls.size:
            absorb(controls, (panel.units,), None)
        scale = np.sqrt((controls**2).mean(axis=0))
        scale[scale == 0] = 1
        border += [(0, 1, column) for column in (controls / scale).T]
        super().__init__(panel, weights, by_cohort, border)
        self.params, self.resid = self.fit(panel.endog)
        size = len(self.params)
        self.controls = np.eye(size, len(scale), len(scale) - size) / scale
        """[P, k]. The contrasts that are the controls' coefficients."""

    def influence(self, effects: Array, mass: Array, with_controls: bool = True) -> Influence:
        """Return that on the contrasts `effects` [P, E], and on the controls' coefficients."""
        contrasts = np.hstack([effects, self.controls * with_controls])
        known = np.abs(self.null @ contrasts) < _ZERO * np.abs(contrasts).max(axis=0)
        solved = self.solve(contrasts := contrasts * known)
        scores = np.zeros((len(self.table), len(known)))
        if known.any():
            scores[:, known] = self.by_unit(self.weights * self.resid) @ solved[:, known]

        def loadings(matrix: Array, units: Any) -> Array:
            return self.loadings(solved @ matrix.T, units)

        found = self.params @ contrasts, known, scores, loadings
        return Influence(*found, mass, self.resid)


def sun_abraham(panel: Panel) -> Influence:
    """A cell's effect is its cohort's change since the base, less that of the controls."""
    fit, events = _Regression(panel, panel.weights, True), panel.events
    cohorts, base = np.arange(len(events.base)), events.base.argmax(axis=1)
    null = fit.null[: fit.n_cells].reshape(events.base.shape)
    null = null - null[-1]
    known = np.abs(null - null[cohorts, base, None]) < _ZERO
    mass = panel.by_cohort(panel.weights) * known
    shares = panel.shares(mass)
    shares[cohorts, base] -= shares.sum(axis=1)
    shares[-1] -= shares.sum(axis=0)
    effects = np.pad(shares.reshape(fit.n_cells, -1), [(0, len(fit.params) - fit.n_cells), (0, 0)])
    return replace(fit.influence(effects, mass), n_lost=int((~known[events.column >= 0]).sum()))


def _by_time(panel: Panel, weights: Array, times: Array, with_controls: bool) -> Influence:
    """Fit a dummy for each of the cells' `times` [C, T], which count from 0. -1 has none."""
    size = int(times.max()) + 1
    own = times.ravel()[panel.cell]
    fit = _Regression(panel, weights, False, (np.maximum(own, 0), size, own >= 0))
    known = np.append(np.abs(fit.null[fit.n_cells :][:size]) < _ZERO, False)
    mass = panel.by_cohort(weights) * known[times]
    shares = panel.shares(mass).reshape(times.size, -1)
    effects = np.zeros((len(fit.params), shares.shape[1]))
    effects[fit.n_cells :][:size] = (
        indicator(times.ravel() + 1, size + 1, np.ones(times.size)).T[1:] @ shares
    )
    lost = ~known[np.unique(times[times >= 0])]
    return replace(fit.influence(effects, mass, with_controls), n_lost=int(lost.sum()), common=True)


def twfe(panel: Panel) -> Influence:
    """All cohorts have one effect at each time since treatment."""
    return _by_time(panel, panel.weights, panel.events.column, True)


def imputation(panel: Panel) -> Influence:
    """Borusyak, Jaravel and Spiess (2024): each row, less what the untreated rows predict for it.

    A treated row's residual is about the mean effect of its cell, as in their Theorem 3. The
    effects before the base are those of a regression of the untreated rows alone (their Test 1).
    """
    events, codes = panel.events, panel.units.codes
    untreated = events.since <= events.last_base[:, None]
    fitted = untreated.ravel()[panel.cell]
    fit = _Regression(panel, panel.weights * fitted, False)
    known = (np.abs(fit.within(fit.z @ fit.null)) < _ZERO) & (fit.per_mass > 0)[codes]
    weights = panel.weights * (known & ~fitted)
    mass, table = panel.by_cohort(weights), panel.by_unit(weights)
    per_mass = np.divide(1, mass, out=np.zeros(mass.shape), where=mass > 0)
    per_row = panel.shares(mass) * per_mass[..., None]

    def summed(table: Array) -> Array:
        """Turn sums by unit and period [U, T] into each unit's part [U, E] of the effects."""
        found = np.zeros((len(table), per_row.shape[2]))
        for cohort in range(len(per_row) - 1):
            found[panel.cohort == cohort] = table[panel.cohort == cohort] @ per_row[cohort]
        return found

    totals, means = summed(table), panel.by_cohort(weights * fit.resid) * per_mass
    by_cell = indicator(panel.cell, mass.size, weights).T.tocsr() @ fit.z
    predicted = by_cell.T @ per_row.reshape(mass.size, -1)
    predicted -= full(fit.totals.T @ (totals * fit.per_mass[:, None]))
    solved = fit.solve(predicted)
    scores = summed(panel.by_unit(weights * fit.resid) - table * means[panel.cohort])
    scores -= fit.by_unit(fit.weights * fit.resid) @ solved

    size, parts = totals.shape[1], [fit.influence(np.zeros_like(solved), mass)]
    if (leads := untreated & (events.effect >= 0)).any():
        times = np.full(leads.shape, -1)
        times[leads] = np.unique(events.since[leads], return_inverse=True)[1]
        parts.append(_by_time(panel, fit.weights, times, False))

    def loadings(matrix: Array, units: Any) -> Array:
        own = matrix[:, :size].T
        found = table[units, :, None] * (per_row @ own)[panel.cohort[units]]
        found -= (
            fit.table[units, :, None] * (totals[units] @ own * fit.per_mass[units, None])[:, None]
        )
        found -= fit.loadings(solved @ own, units)
        used = (part for part in parts if matrix[:, part.known].any())
        return sum((part.loadings(matrix, units) for part in used), found)

    room = (0, len(panel.names))
    lost = np.count_nonzero(~known & ~fitted & (panel.weights > 0))
    return Influence(
        sum((part.params for part in parts), np.pad(np.tensordot(means * mass, per_row), room)),
        np.any([np.pad(totals.any(axis=0), room), *(part.known for part in parts)], axis=0),
        sum((part.scores for part in parts), np.pad(scores, [(0, 0), room])),
        loadings,
        mass,
        fit.resid - means.ravel()[panel.cell],
        common=np.any([part.known for part in parts], axis=0),
        notes=(Note.of("rows-not-compared", count=lost, imputed=True),) * bool(lost),
    )
