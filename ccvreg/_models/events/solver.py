"""Event studies: least squares on dummies for cohorts and periods, reported as their averages.

The regression has a column for each cell of cohort × period (Sun and Abraham, 2021), or for each
time since treatment. The fit's coefficients are averages of those, weighted by the cells' shares
of the rows. Its working regression is the whole one, so every estimator sees the right leverage.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.grouping import Grouping
from ccvreg._common.types import Array
from ccvreg._storage import storable
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Data, Family, Regression, Solution, Working
from ccvreg._sums.least_squares import least_squares


@storable
@dataclass(frozen=True)
class Events:
    """C cohorts, of which the last are the controls, in T periods. -1 marks a cell without any."""

    cohort: Array
    """[N]."""
    time: Grouping
    column: Array
    """[C, T]. Each cell's column in the regression."""
    effect: Array
    """[C, T]. The effect that it counts towards."""
    times: Array
    """[E]. Each effect's time since treatment."""
    since: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[C, T]. Each cell's. That of the controls is minus infinity."""
    base: Array = field(default_factory=lambda: np.empty((0, 0), bool))
    """[C, T]. The cells whose effect is zero. Format 2 has neither of these."""

    @property
    def last_base(self) -> Array:
        """[C]. The time since treatment until which each cohort is taken to be unaffected."""
        return np.where(self.base, self.since, -np.inf).max(axis=1)

    @property
    def n_columns(self) -> int:
        return int(self.column.max()) + 1

    @property
    def by_cohort(self) -> bool:
        """Whether no two cells share a column."""
        return self.n_columns == np.count_nonzero(self.column >= 0)

    def of_rows(self, table: Array) -> Array:
        """Look up each row's cell [N] in a `table` [C, T]."""
        return table[self.cohort, self.time.codes]

    def averaged(self, keys: Array) -> tuple["Events", Array]:
        """Average the cells after treatment by their `keys` [C, T], and return the keys in use.

        Those effects take the places of the times from 0 on. The earlier ones stay.
        """
        n_leads, effect = int((self.times < 0).sum()), self.effect.copy()
        after = effect >= n_leads
        used, places = np.unique(keys[after], return_inverse=True)
        effect[after] = n_leads + places
        times = np.append(self.times[:n_leads], np.arange(len(used)))
        return replace(self, effect=effect, times=times), used

    def regressors(self, controls: Array, spare: int = 0) -> Array:
        """Return the dummies, then the `controls`, then `spare` columns of zeros."""
        column, count = self.of_rows(self.column), self.n_columns
        table = np.zeros((len(column), count + controls.shape[1] + spare), order="F")
        rows = np.flatnonzero(column >= 0)
        table[rows, column[rows]] = 1
        table[:, count : count + controls.shape[1]] = controls
        return table


class Averages(Solution):
    """That of any event study."""

    events: Events
    averages = True


@dataclass(frozen=True)
class Cohorts(Averages):
    """The `whole` regression behind an event study, whose coefficients `shares` [K, K'] maps."""

    events: Events
    whole: Regression
    shares: Array

    @property
    def n_lost(self) -> int:
        """Count the columns of `events` that are not identified."""
        return int((~self.whole.identified[: self.events.n_columns]).sum())


def cohorts_of(sums: Sums) -> Cohorts:
    assert isinstance(sums.solution, Cohorts)
    return sums.solution


def event_study(data: Data) -> Working:
    """Fit the whole regression. Report the mean effect, that at each time, and the controls'."""
    events: Events = data.own
    count, first = events.n_columns, 1 + len(events.times)
    table = events.regressors(data.exog[:, first:], spare=1)
    table[:, -1] = data.endog
    absorb(table, data.effects, data.weights)
    names = (*(f"cell {j}" for j in range(count)), *data.names[first:])
    working = least_squares(replace(data, names=names, within=(table[:, :-1], table[:, -1])))

    whole = working.fit
    others = np.eye(len(names) - count)
    averages = linalg.block_diag(_shares(events, data.weights, whole.identified[:count]), others)
    averages = averages[: len(data.names)]  # Older scipy gives an empty block a row.
    known = averages.any(axis=1) & whole.estimable(averages)
    averages[~known] = 0
    fit = replace(
        whole,
        names=data.names,
        params=averages @ whole.params,
        basis=averages @ whole.basis,
        null=np.eye(len(known))[:, ~known],
    )
    return replace(working, fit=fit, solution=Cohorts(events, whole, averages))


def _shares(events: Events, weights: Array | None, identified: Array) -> Array:
    """Return the columns' weights in the mean effect after treatment, and in each time's."""
    column = events.of_rows(events.column)
    mass = np.bincount(column + 1, weights, events.n_columns + 1)[1:] * identified
    effect = np.empty(events.n_columns, np.intp)
    effect[events.column[events.column >= 0]] = events.effect[events.column >= 0]
    members = np.vstack([events.times[effect] >= 0, effect == np.c_[: len(events.times)]]) * mass
    return members / np.maximum(members.sum(axis=1, keepdims=True), 1e-300)


EVENT_STUDY = Family("an event study", event_study, least_squares=True)
