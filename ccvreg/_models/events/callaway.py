"""Callaway and Sant'Anna (2021): for each cell, one difference in differences from the base.

With covariates it is the doubly robust one of Sant'Anna and Zhao (2020).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from ccvreg._arrays.matrices import whiten
from ccvreg._common.types import Array
from ccvreg._models.events.panel import Influence, Panel
from ccvreg._models.events.two_way import TwoWay
from ccvreg._notes import Note, listing
from ccvreg.exceptions import InputError

_NO_OVERLAP, _TRIMMED = 0.999, 0.995
"""Propensity scores, as in R's did and DRDID."""


@dataclass(frozen=True)
class _Comparison:
    """The cells of a `cohort` in those `periods` that compare the same `units`."""

    cohort: int
    base: int
    periods: Array
    units: Array
    treated: Array
    weights: Array
    """[n], both."""


def _comparisons(panel: Panel, table: Array) -> Iterator[_Comparison]:
    """A unit takes part if it is seen in both periods, with its weight in the base."""
    events, seen = panel.events, np.ascontiguousarray(table.T > 0)
    untreated = events.since <= events.last_base[:, None]
    untreated[:-1] &= panel.not_yet
    usable = untreated.T[:, panel.cohort] & seen
    for cohort, base in enumerate(events.base[:-1].argmax(axis=1).tolist()):
        own = panel.cohort == cohort
        taking = np.where(own, seen & seen[base], usable & usable[base])
        alike: dict[bytes, list[int]] = {}
        for period in np.flatnonzero(events.effect[cohort] >= 0).tolist():
            alike.setdefault(np.packbits(taking[period]).tobytes(), []).append(period)
        for periods in alike.values():
            units = np.flatnonzero(taking[periods[0]])
            if 0 < np.count_nonzero(own[units]) < len(units):
                shown = np.array(periods), units, own[units], table[units, base]
                yield _Comparison(cohort, base, *shown)


def _propensity(x: Array, treated: Array, weights: Array) -> Array | None:
    """Return each unit's by a logit, or None if the covariates all but tell who is treated."""
    index = np.full(len(x), special.logit(weights @ treated / weights.sum()))
    sign = np.where(treated, -1, 1)
    loss = weights @ np.logaddexp(0, sign * index)
    for _ in range(100):
        chance = special.expit(index)
        root = whiten((x.T * (weights * chance * (1 - chance))) @ x)[0]
        step = x @ (root @ (root.T @ (weights * (treated - chance) @ x)))
        while (after := weights @ np.logaddexp(0, sign * (index + step))) > loss * (1 + 1e-12):
            step /= 2
        index, gain, loss = index + step, loss - after, after
        if gain < 1e-13 * weights.sum():
            break
    chance = special.expit(index)
    return chance if chance.max() < _NO_OVERLAP else None


def _covariates(panel: Panel, pair: _Comparison, values: Array) -> tuple[Array, Array]:
    """Return them [n, r] with a constant, orthonormal among the controls, and those's weights."""
    weights = pair.weights * ~pair.treated
    x = values - weights @ values / weights.sum()
    x[:, np.ptp(values, axis=0) <= 1e-12 * np.abs(values).max(axis=0)] = 0
    spread = np.sqrt(pair.weights @ x**2 / pair.weights.sum())
    x = np.column_stack([np.ones(len(x)), x / np.where(spread > 0, spread, 1)])
    squares, vectors = np.linalg.eigh((x.T * weights) @ x)
    seen = squares > 1e-11 * squares[-1]
    unseen = vectors[:, ~seen] @ (vectors[:, ~seen].T @ x.T @ (pair.weights / pair.weights.sum()))
    if np.abs(unseen).max() > 1e-6 or seen.sum() >= max(np.count_nonzero(weights), 2):
        names = list(compress(panel.names, np.abs(unseen[1:]) > 1e-7))
        raise InputError(
            f"The cohort of {panel.dates[pair.cohort]} has too few comparison units like it in "
            f"{listing(names or panel.names, 4)}, so its untreated trend cannot be estimated. "
            "Leave that out of the formula, merge its rare levels, or drop the unlike units."
        )
    return x @ (vectors[:, seen] / np.sqrt(squares[seen])), weights


@dataclass(frozen=True)
class _Difference:
    """The `effects` [m] of a comparison, with each unit's `loading` [n] and `scores` [n, m]."""

    effects: Array
    loading: Array
    scores: Array
    leverage: Array | float = 0.0
    overlaps: bool = True


def _difference(panel: Panel, pair: _Comparison, change: Array, values: Array) -> _Difference:
    """Compare the `change`s [n, m], given the covariates' `values` [n, k] in the base."""
    treated, weights = pair.treated, pair.weights
    ours, theirs = (each / each.sum() for each in (weights * treated, weights * ~treated))
    if not values.size:
        means = np.array([theirs, ours]) @ change
        scores = (ours - theirs)[:, None] * (change - means[treated * 1])
        return _Difference(means[1] - means[0], ours - theirs, scores)

    x, controls = _covariates(panel, pair, values)
    resid = change - x @ ((x.T * controls) @ change)
    leverage = controls * np.einsum("nr,nr->n", x, x) - theirs
    if (chance := _propensity(x, treated, weights)) is not None:
        odds = controls * chance / (1 - chance)
        odds *= (chance < _TRIMMED) | (chance[~treated].min() >= _TRIMMED)
        theirs = odds / odds.sum()
    left = controls * (x @ ((ours - theirs) @ x))
    means = np.array([theirs, ours]) @ resid
    scores = (ours - theirs)[:, None] * (resid - means[treated * 1]) - left[:, None] * resid
    if chance is not None:
        root = x @ whiten((x.T * (weights * chance * (1 - chance))) @ x)[0]
        moved = root @ ((root.T * theirs) @ (resid - means[0]))
        scores -= (weights * (treated - chance))[:, None] * moved
    loading = ours - theirs - left
    return _Difference(means[1] - means[0], loading, scores, leverage, chance is not None)


def callaway_santanna(panel: Panel) -> Influence:
    """Average the cells' differences by the weights of their treated units."""
    events, table = panel.events, panel.by_unit(panel.weights)
    per_weight = np.divide(1, table, out=np.zeros(table.shape), where=table > 0)
    means = np.array(
        [panel.by_unit(panel.weights * each) for each in (panel.endog, *panel.controls.T)]
    )
    outcome, values = means[0] * per_weight, np.moveaxis(means[1:] * per_weight, 0, -1)
    pairs, mass = list(_comparisons(panel, table)), np.zeros(events.effect.shape)
    compared = np.zeros(table.shape, bool)
    for pair in pairs:
        mass[pair.cohort, pair.periods] = pair.weights @ pair.treated
        compared[pair.units[pair.treated, None], pair.periods] = True
    shares, effects = panel.shares(mass), np.zeros(mass.shape)

    scores, (leverage, uses) = np.zeros((len(table), shares.shape[2])), np.zeros((2, len(table)))
    weights, apart = [], dict[Any, None]()
    for pair in pairs:
        change = outcome[pair.units[:, None], pair.periods] - outcome[pair.units, pair.base, None]
        found = _difference(panel, pair, change, values[pair.units, pair.base])
        effects[pair.cohort, pair.periods] = found.effects
        own = shares[pair.cohort, pair.periods]
        used = np.flatnonzero(own.any(axis=0))
        scores[pair.units[:, None], used] += found.scores @ own[:, used]
        weights.append(found.loading)
        if values.size:
            leverage[pair.units] += found.leverage
            uses[pair.units] += 1
        apart |= {} if found.overlaps else {panel.dates[pair.cohort]: None}
    params = np.tensordot(effects, shares)

    # A treated unit also moves its cohort's share, and so each mean towards that cohort's effects.
    mix = np.zeros(scores.shape)
    for cohort, base in enumerate(events.base[:-1].argmax(axis=1)):
        pull = shares[cohort] * (effects[cohort, :, None] - params)
        own = panel.cohort == cohort
        part = compared[own] * table[own, base, None] / np.maximum(mass[cohort], 1e-300)
        mix[own] = part @ pull

    def loadings(matrix: Array, units: Any) -> Array:
        cells, rank = shares @ matrix.T, np.full(len(table), -1)
        rank[units] = np.arange(count := len(rank[units]))
        found, used = np.zeros((count, table.shape[1], len(matrix))), np.asarray(cells.any(axis=2))
        for pair, loading in zip(pairs, weights, strict=True):
            if len(periods := pair.periods[used[pair.cohort, pair.periods]]):
                rows, own = rank[pair.units], cells[pair.cohort, periods]
                loading, rows = loading[rows >= 0], rows[rows >= 0]
                found[rows[:, None], periods] += loading[:, None, None] * own
                found[rows, pair.base] -= loading[:, None] * own.sum(axis=0)
        return found

    treated = (events.since >= 0).ravel()[panel.cell] & (panel.weights > 0)
    lost = np.count_nonzero(treated & ~compared.ravel()[panel.place])
    notes = [Note.of("rows-not-compared", count=lost, imputed=False)] * bool(lost)
    notes += [Note.of("no-overlap", cohorts=list(map(str, apart)))] * bool(apart)
    known, resid = np.asarray(shares.any(axis=(0, 1))), _residuals(panel, values)
    return Influence(
        params,
        known,
        scores,
        loadings,
        mass,
        resid,
        notes=tuple(notes),
        mix=mix,
        leverage=leverage / np.maximum(uses, 1),
    )


def _residuals(panel: Panel, values: Array) -> Array:
    """Return those of a fit of every cell, and of a slope on each covariate in each period."""
    cells = TwoWay(panel, panel.weights, True)
    resid = cells.fit(panel.endog)[1]
    if not values.size:
        return resid
    start = values[np.arange(len(values)), (cells.table > 0).argmax(axis=1)]
    for cohort in np.unique(panel.cohort):
        start[panel.cohort == cohort] -= start[panel.cohort == cohort].mean(axis=0)
    start = start @ whiten(start.T @ start)[0]
    means = panel.by_unit(panel.weights * resid) / np.where(cells.table > 0, cells.table, 1)
    return cells.fit(resid - (start @ (start.T @ means)).ravel()[panel.place])[1]
