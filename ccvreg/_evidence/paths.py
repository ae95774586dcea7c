"""Treatments that are set for whole clusters, perhaps period by period."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
from scipy import special

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import compact, count_by_arm, is_constant_within, representatives
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg.exceptions import InputError

SAMPLE_ROWS, _FIRST_ROWS = 4096, 1024
"""About how many rows a column is first tried on, and how many of them are the first rows."""
_MAX_PERIODS, _MAX_UNDECLARED = 1000, 100
"""The most periods in a factor, effect or declared time; and in any other regressor."""
_DENSE = 0.3
"""The share of the cells of unit × period that a panel must fill."""
_ORDERS = 400
"""Adoption that is never reversed is beyond chance if its arms have more orders than this."""
_RUNS_Z = 3.1
"""The runs test's critical value, for a chance of one in a thousand."""

_NOUNS = (
    "cluster|village|school|classroom|state|county|district|city|site|clinic|hospital|firm|country|"
    "province|community|town|store|market|household|hh|family|psu|plant|branch|team|person|unit"
)
_TAG = "id|code|fip|fips|name|num|number|no|nr"
_MEASURE = re.compile(
    r"(weight|wg?t|inc|income|sal|salary|wage|price|pop|size|count|total|dist)\d*$"
)
_UNIT = re.compile(rf"((({_NOUNS})({_TAG})?|{_TAG}|\wid)_?)+")
_TIME = {"year", "yr", "date", "time", "period", "quarter", "qtr", "month", "week", "day", "hour"}
_TIME |= {"t", "wave", "timestamp", "datetime"}
_OF_TIME = _TIME | {"id", "num", "number", "index", "survey", "calendar", "fiscal", "c"}
"""Names are evidence only where the values leave it open what a column is."""


@dataclass(eq=False)
class Candidate:
    """A variable that may be the period or a level of assignment. `read` gives it on some rows."""

    name: str
    read: Callable[[Any], Any]
    n_rows: int
    in_model: bool = False
    declared: bool = False
    """Whether it is the design's time, or a factor or absorbed effect."""
    is_id: bool = True
    """False for the outcome, the weights, and what the model has as a number."""
    is_given_time: bool = False

    @classmethod
    def of(cls, grouping: Grouping, in_model: bool = True, time: bool = False) -> Candidate:
        """Wrap a variable that is numbered already."""
        read, size = grouping.codes.__getitem__, len(grouping.codes)
        known = cls(grouping.name, read, size, in_model, in_model, is_given_time=time)
        known.levels = grouping
        known.sample = (grouping.on if grouping.codes.min() >= 0 else grouping.take)(
            sample_rows(size)
        )
        return known

    @cached_property
    def sample(self) -> Grouping:
        """Its levels on the rows of `sample_rows`."""
        return self._numbered(sample_rows(self.n_rows))

    @cached_property
    def levels(self) -> Grouping:
        return self._numbered(slice(None), self.is_time)

    def _numbered(self, where: Any, in_order: bool = False) -> Grouping:
        values = self.read(where)
        try:
            return ids.factorize(self.name, values, in_order)
        except InputError:  # A column of lists, say, has no levels.
            return Grouping(self.name, np.full(len(values), -1), np.empty(0))

    def sets(self, values: Array) -> bool:
        """Tell whether `values` [N] are the same throughout each level, or a level is missing."""
        codes = self.levels.codes
        return codes.min() < 0 or is_constant_within(values, codes, self.levels.size)

    def holds(self, units: Grouping) -> bool:
        """Tell whether each of the `units` lies within one level."""
        some = units.codes[sample_rows(self.n_rows)]
        return is_constant_within(self.sample.codes, some, units.size) and is_nested(
            units, self.levels
        )

    def is_within(self, clusters: Grouping) -> bool:
        """Tell whether, on the sample, each level comes again and only ever in one cluster."""
        some, size = clusters.codes[sample_rows(self.n_rows)], self.sample.size
        repeats = size < 0.9 * len(some) or len(some) == self.n_rows
        return repeats and is_constant_within(some, self.sample.codes + 1, size + 1)

    @cached_property
    def rows_of_some(self) -> Array:
        """All the rows of its first levels: about as many as the sample has."""
        return np.flatnonzero(self.levels.codes <= self.levels.size * SAMPLE_ROWS // self.n_rows)

    def crossed(self, other: Candidate, time: bool = False) -> Candidate:
        """Return the combinations of two variables, in order if they are a `time`."""
        parts = [each.timeline if time else each.levels for each in (self, other)]
        both = ids.cross(f"{self.name}^{other.name}", parts)
        both = replace(both, labels=np.arange(both.size)) if time else both
        return Candidate.of(both, time=time)

    @cached_property
    def apart(self) -> Array:
        """The codes of `sample`, with one of its own for each row that lacks it."""
        codes = self.sample.codes
        return np.where(codes < 0, self.sample.size + np.cumsum(codes < 0) - 1, codes)

    @cached_property
    def words(self) -> set[str]:
        return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", self.name)}

    @cached_property
    def is_measured(self) -> bool:
        """Whether it has fractions, which ids seldom do, or a name such as ``income``."""
        labels = self.sample.labels
        if self.declared or labels.dtype.kind not in "iuf" or not len(labels):
            return False
        named = _MEASURE.search(self.name.lower()) and not self.words & set(_TAG.split("|"))
        return bool(named or np.modf(labels)[0].any())

    @cached_property
    def timeline(self) -> Grouping:
        """Its levels in the order of time. Text is read by `as_dates`, or taken as it comes."""
        levels = self.levels
        if levels.codes.min() < 0 or not isinstance(levels.labels[0], str):
            return levels
        when = ids.as_dates(levels.labels)
        if when is None:
            when = len(levels.codes) - representatives(levels.codes[::-1], levels.size)
        order = np.argsort(when, kind="stable")
        return Grouping(levels.name, np.argsort(order)[levels.codes], levels.labels[order])

    @cached_property
    def names_units(self) -> bool:
        """Whether its name is one that ids have, such as ``village`` or ``firm_id``."""
        return not self.is_measured and bool(_UNIT.fullmatch("_".join(sorted(self.words))))

    @cached_property
    def is_time(self) -> bool:
        """Whether it was given as the time, holds dates, or has a name such as ``year``."""
        labels = self.sample.labels
        dated = labels.dtype.kind == "M" or any(hasattr(each, "year") for each in labels[:1])
        return self.is_given_time or dated or bool(self.words & _TIME and self.words <= _OF_TIME)

    @property
    def may_be_level(self) -> bool:
        return self.is_id and self.sample.size > 2

    @property
    def may_be_period(self) -> bool:
        most = _MAX_PERIODS if self.declared else min(_MAX_UNDECLARED, len(self.sample.codes) // 2)
        return 1 < self.sample.size <= most and self.sample.codes.min() >= 0


@lru_cache(4)
def sample_rows(n_rows: int) -> Array:
    """Return the first rows, which show neighbours, and others from throughout the data."""
    step = n_rows // (SAMPLE_ROWS - _FIRST_ROWS) + 1
    return np.union1d(np.arange(min(n_rows, _FIRST_ROWS)), np.arange(0, n_rows, step))


def cells_of(units: Array, period: Grouping | None) -> tuple[Array, int]:
    """Number the occupied cells of unit × period, in that order. Return the codes and how many."""
    size = 1 if period is None else period.size
    keys = units if period is None else units * size + period.codes
    codes, used = compact(keys, (int(units.max()) + 1) * size)
    return codes, len(used)


def is_set_in(values: Array, units: Array, period: Grouping | None) -> bool:
    """Tell whether `values` [n] take one value in each unit and period."""
    return is_constant_within(values, *cells_of(units, period))


def combined(columns: Array) -> Array:
    """Return a number [n] that tells the distinct rows of `columns` [n, q] apart."""
    return sum(column * np.sqrt(i + 1.0) for i, column in enumerate(columns.T))  # type: ignore[return-value]


def find_period(
    values: Array, units: Array, candidates: Iterable[Candidate]
) -> Grouping | Literal[False] | None:
    """Return the period by which units' `values` change; None if they never do, False if no period.

    Most units must be seen in most periods, and must differ within some period.
    """
    some = sample_rows(len(values))
    if is_set_in(values[some], units[some], None) and is_set_in(values, units, None):
        return None
    for each in candidates:
        if not (each.may_be_period and is_set_in(values[some], units[some], each.sample)):
            continue
        if each.sets(values):
            continue
        period = each.levels
        cell, n_cells = cells_of(units, period)
        dense = n_cells >= _DENSE * period.size * (units.max() + 1)
        if dense and is_constant_within(values, cell, n_cells):
            if each.declared or 2 * n_cells <= len(values):
                return period
            rows = representatives(cell, n_cells)
            if persists(units[rows], (values[rows] != values.min()) * 1, 2):
                return period
    return False


def tabulate(columns: Array, units: Array, period: Grouping | None) -> tuple[Array, Array]:
    """Return the distinct paths [J, T, q] of `columns` [n, q], and each unit's path [U].

    A period in which a unit is not seen takes the value of the last in which it was, or the first.
    """
    size = 1 if period is None else period.size
    row = np.full((int(units.max()) + 1, size), -1)
    row[units, 0 if period is None else period.codes] = np.arange(len(units))
    last = np.maximum.accumulate(np.where(row >= 0, np.arange(size), -1), axis=1)
    last = np.where(last >= 0, last, (row >= 0).argmax(axis=1)[:, None])
    paths = columns[np.take_along_axis(row, last, 1)]
    flat = paths.reshape(len(row), -1)
    key = (flat * np.random.default_rng(0).uniform(1, 2, flat.shape[1])).sum(axis=1)
    _, first, path = np.unique(key, return_index=True, return_inverse=True)
    return paths[first], path


def persists(cluster: Array, arm: Array, n_arms: int) -> bool:
    """Test whether `arm`, in order within clusters, switches less often than chance would."""
    n_clusters = int(cluster.max()) + 1
    inside = cluster[1:] == cluster[:-1]
    switch = inside & (arm[1:] != arm[:-1])
    count = count_by_arm(cluster, n_clusters, arm, n_arms).astype(float)
    count = count[np.count_nonzero(count, axis=1) > 1]
    n = count.sum(axis=1)

    # Adoption that is never reversed has an exact chance, even in two periods.
    steps = np.unique(arm[:-1][switch] * n_arms + arm[1:][switch])
    one_way = not np.isin(steps % n_arms * n_arms + steps // n_arms, steps).any()
    orders = special.gammaln(n + 1).sum() - special.gammaln(count + 1).sum()
    if one_way and switch.sum() == np.count_nonzero(count) - len(n) and orders > np.log(_ORDERS):
        return True

    # Otherwise the runs test of Wald and Wolfowitz, pooled over clusters.
    squares, cubes = (count**2).sum(axis=1), (count**3).sum(axis=1)
    expected = (n - squares / n).sum()
    variance = ((squares * (squares + n * (n + 1)) - 2 * n * cubes - n**3) / (n**2 * (n - 1))).sum()
    return bool(expected - switch.sum() - 0.5 > _RUNS_Z * np.sqrt(max(variance, 0)))


def follows_paths(cluster: Array, high: Array) -> bool:
    """Test whether a dummy, in order within clusters, persists or is a policy that a few adopt."""
    steps = np.diff(high * 1)[cluster[1:] == cluster[:-1]]
    rarer = high if 2 * high.sum() < len(high) else ~high
    total, held = (np.count_nonzero(np.bincount(each)) for each in (cluster, cluster[rarer]))
    ways = special.gammaln([total + 1, held + 1, total - held + 1]) @ [1, -1, -1]
    gathered = held and ways + rarer.sum() * np.log(held / total) < -np.log(_ORDERS)
    adopted = steps.any() and (steps.min() >= 0 or steps.max() <= 0)
    return bool(adopted and gathered) or persists(cluster, high * 1, 2)
