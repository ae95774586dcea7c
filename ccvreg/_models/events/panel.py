"""What the estimators that work from cell means are given, and what they return.

Shapes have N rows, U units, C cohorts, T periods and K coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import representatives, stable_order
from ccvreg._common.types import Array
from ccvreg._models.events.solver import Events
from ccvreg._notes import Note


@dataclass(frozen=True)
class Panel:
    """The rows of an event study. One of no weight takes no part."""

    events: Events
    units: Grouping
    endog: Array
    weights: Array
    controls: Array
    names: tuple[str, ...]
    """Of the controls."""
    further: tuple[Grouping, ...]
    """The absorbed effects, other than those of units and periods."""
    dates: tuple[Any, ...]
    """Of the cohorts."""
    not_yet: bool

    @cached_property
    def first(self) -> Array:
        """[U]. A row of each unit."""
        return representatives(self.units.codes, self.units.size)

    @cached_property
    def in_order(self) -> tuple[Array, Array]:
        """The rows [N] sorted by unit, and where each unit's start [U + 1]."""
        codes = self.units.codes
        starts = np.append(0, np.bincount(codes).cumsum())
        return stable_order(codes, self.units.size).astype(np.int32), starts.astype(np.int32)

    @cached_property
    def cohort(self) -> Array:
        """[U]."""
        return self.events.cohort[self.first]

    @cached_property
    def place(self) -> Array:
        """[N]. Each row's place in a table [U, T]."""
        return self.units.codes * self.events.time.size + self.events.time.codes

    @cached_property
    def cell(self) -> Array:
        """[N]. Its place in a table [C, T]."""
        return self.events.cohort * self.events.time.size + self.events.time.codes

    def by_unit(self, values: Array) -> Array:
        """Sum `values` [N] into a table [U, T]."""
        shape = self.units.size, self.events.time.size
        return np.bincount(self.place, values, shape[0] * shape[1]).reshape(shape)

    def by_cohort(self, values: Array) -> Array:
        """Sum them into a table [C, T]."""
        effect = self.events.effect
        return np.bincount(self.cell, values, effect.size).reshape(effect.shape)

    def shares(self, mass: Array) -> Array:
        """Return cells' shares [C, T, E] in the mean effect and each other, by `mass` [C, T]."""
        events = self.events
        shares = np.zeros((*mass.shape, 1 + len(events.times)))
        own, after = np.nonzero((events.effect >= 0) & (mass > 0)), mass * (events.since >= 0)
        effect = events.effect[own]
        shares[own[0], own[1], 1 + effect] = mass[own] / np.bincount(effect, mass[own])[effect]
        shares[..., 0] = after / max(after.sum(), 1e-300)
        return shares


@dataclass(frozen=True)
class Influence:
    """Estimates that are linear in the outcome, with each unit's influence on them."""

    params: Array
    known: Array
    """[K]. Those that are identified."""
    scores: Array
    """[U, K]."""
    loadings: Callable[[Array, Any], Array]
    """Maps contrasts [q, K] and n of the units to the weights [n, T, q] on their mean outcomes."""
    mass: Array
    """[C, T]. The weight of the rows that each cell's effect is the mean of."""
    resid: Array
    """[N]. What the effects and the controls leave of the outcome."""
    n_lost: int = 0
    """The columns of `Events` that are not identified."""
    common: Array | bool = False
    """[K]. The coefficients that are fitted to all cohorts at once, and not averaged over them."""
    notes: tuple[Note, ...] = ()
    mix: Array | None = None
    """[U, K]. The influence that comes through the cohorts' shares, if the method counts it."""
    leverage: Array | None = None
    """[U]. In a regression on covariates, if they take part of each unit's residuals."""
