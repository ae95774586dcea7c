"""When each unit was treated, which rows have controls, and the cells of an event study."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._arrays.calendar import DateCode, date_code
from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import representatives
from ccvreg._common.types import Array
from ccvreg._estimators.periods import as_numbers, place, skipped_steps
from ccvreg._models.events.solver import Events
from ccvreg._notes import Note, listing
from ccvreg.exceptions import InputError

_YEAR_FIRST_OR_NAMED_MONTH = re.compile(r"(?!\d+\.\d+$)\d{4}(\d{4})?(\D.*)?|.*[A-Za-z]{3}.*\d{4}.*")


def among_dates(name: str, labels: Iterable[Any], time: Grouping, steps: Array) -> Array:
    """Return where the `labels` lie, in the `steps` of `time`. Between two, that is a fraction."""
    values, unit = as_numbers(time)
    size, first = np.ptp(values) / np.ptp(steps), pd.Index(time.labels)[0]
    try:
        if isinstance(first, pd.Period):  # A date belongs to the period that holds it.
            ordinals = [_moment(each, None).to_period(first.freq).ordinal for each in labels]
            return (np.array(ordinals) - values.min()) / size
        if isinstance(first, datetime.timedelta):
            own, given = (
                np.array(list(map(_duration, each)), "m8[us]") for each in (time.labels, labels)
            )
        else:
            zone = getattr(first, "tzinfo", None)
            own, given = (
                np.array([_moment(each, zone).to_datetime64() for each in part], "M8[us]")
                for part in (time.labels, labels)
            )
    except (TypeError, ValueError) as error:
        kind = "durations" if isinstance(first, datetime.timedelta) else "dates"
        raise InputError(
            f"{time.name} holds {kind}, and {name} cannot be compared with them ({error}). Give "
            f"both as {kind}, or both as numbers."
        ) from error

    # The calendar places a date within a gap. The periods that were seen have the last word.
    own, steps = np.sort(own), np.sort(steps)
    found, after = _elapsed(given, own, unit, np.ptp(values)) / size, own.searchsorted(given)
    low, high = np.append(-np.inf, steps + 0.5)[after], np.append(steps, np.inf)[after]
    return np.where(np.isin(given, own), high, np.clip(found, low, high))


def among_codes(
    name: str, numbers: Array, time: str, periods: Array, steps: Array, code: DateCode
) -> Array:
    """Do the same for `numbers` and `periods` that are dates in a `code`."""
    found = np.where(numbers < periods.min(), -1.0, np.inf)
    inside = (numbers >= periods.min()) & (numbers <= periods.max())
    dates = code.dates(numbers[inside])
    for other in numbers[inside][np.isnat(dates)]:
        raise InputError(
            f"{time} holds dates such as {periods[0]:.12g}, but {name} has {other:.12g}, which is "
            "no such date. Write both in the same way."
        )
    found[inside] = among_dates(name, dates, Grouping(time, steps, code.dates(periods)), steps)
    return found


def _elapsed(given: Array, own: Array, unit: str, span: int) -> Array:
    """Count the `unit`s from the first of `own`, which rise over a `span` of them."""
    if unit == "weekday":
        return np.busday_count(own[0].astype("M8[D]"), given.astype("M8[D]"))
    if unit != "month":
        return (given - own[0]) / (own[-1] - own[0]) * span
    months, starts = given.astype("M8[M]"), own.astype("M8[M]")
    latest = (own - starts).max()
    late = (given - months > latest) & (latest < np.timedelta64(27, "D"))  # Else, months' ends.
    return (months - starts[0]).astype(np.int64) + 0.5 * late


def _moment(label: Any, zone: Any) -> pd.Timestamp:
    """Read a date, a period's start or a year, as the clock in `zone` shows it."""
    if isinstance(label, str | Real):
        label = str(label).removesuffix(".0").strip()
        if not _YEAR_FIRST_OR_NAMED_MONTH.fullmatch(label):
            raise ValueError(f"{label!r} is not plainly a date; convert it with pd.to_datetime")
    moment = pd.Timestamp(getattr(label, "start_time", label))
    return (moment.tz_convert(zone) if zone and moment.tzinfo else moment).tz_localize(None)


def _duration(label: Any) -> Any:
    if not isinstance(label, datetime.timedelta | np.timedelta64):
        raise TypeError(f"{str(label)!r} is no duration")
    return pd.Timedelta(label).to_timedelta64()


_ROUNDING = 0.02
"""A date this close to a period, in steps, is that period."""


@dataclass(frozen=True)
class Timing:
    """The cohorts [N] of the rows, on a line with the `time`'s `periods` [T] and the `onsets` [C].

    The onsets rise. That of the never treated is infinite.
    """

    name: str
    cohort: Array
    time: Grouping
    periods: Array
    onsets: Array

    @property
    def seen(self) -> Array:
        """[C, T]. Whether a cell has rows."""
        shape = len(self.onsets), len(self.periods)
        cells = self.cohort * shape[1] + self.time.codes
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) > 0

    @property
    def since(self) -> Array:
        """[C, T]. The time since treatment."""
        return self.periods - self.onsets[:, None]

    def on(self, rows: Array) -> "Timing":
        """Keep some `rows`, and the periods that they have."""
        used = np.bincount(self.time.codes[rows], minlength=self.time.size) > 0
        time = self.time.on(rows)
        return replace(self, cohort=self.cohort[rows], time=time, periods=self.periods[used])


def read_timing(
    name: str, values: Any, units: Grouping, time: Grouping
) -> tuple[Timing, list[Note]]:
    """Read each row's period of first treatment, which must be its unit's."""
    if time.size < 2:
        raise InputError(f"An event study needs several periods, but {time.name} has one.")
    codes, labels = pd.factorize(pd.Series(values))
    labels = pd.Series(np.asarray(labels, object))
    periods, onsets, notes = _on_one_line(name, labels, time, bool((codes < 0).any()))
    onsets, merged = np.unique(np.append(onsets, np.inf), return_inverse=True)
    cohort = merged[codes]  # A missing value has the code -1, which finds the never treated.
    varies = cohort != cohort[representatives(units.codes, units.size)][units.codes]
    if varies.any():
        raise InputError(
            f"first_treated must be the same in all of a unit's rows, but {name} varies within "
            f"{units.name} = {units.labels[units.codes[varies.argmax()]]}. Give the {time.name} in "
            "which the unit is first treated, and a missing value if it never is. If the treatment "
            "switches off, drop the unit's rows from then on."
        )
    return Timing(name, cohort, time, periods, onsets), notes


def _on_one_line(
    name: str, labels: pd.Series, time: Grouping, has_gaps: bool
) -> tuple[Array, Array, list[Note]]:
    """Place the periods and the `labels` of onset. One between two steps moves to the later."""
    steps, step = place(time)
    notes = skipped_steps(time, steps, step)
    numbers, own = (
        pd.to_numeric(pd.Series(list(map(str, each)), dtype=object), errors="coerce").to_numpy(
            float
        )
        for each in (labels, time.labels)
    )
    never, found = _never(name, numbers, time.name, own, has_gaps), np.full(len(labels), np.inf)
    size, spans = np.ptp(own) / np.ptp(steps), isinstance(time.labels[0], pd.Period)
    if np.isnan(size) or (spans and np.isnan(numbers).any()):  # Years may be periods or numbers.
        found[~never] = among_dates(name, labels[~never], time, steps)
    elif np.isnan(numbers).any():
        raise InputError(
            f"{time.name} holds numbers, but {name} has {str(labels[np.isnan(numbers)].iloc[0])!r}"
            ". Give first_treated in the same units, with a missing value for never."
        )
    elif code := date_code(time.name, own):
        found[~never], size = among_codes(name, numbers[~never], time.name, own, steps, code), 1.0
    else:
        found[~never] = (numbers[~never] - own.min()) / size
    onsets = np.ceil(found - _ROUNDING)
    if (moved := (found > 0) & (onsets <= steps.max()) & (onsets > found + _ROUNDING)).any():
        date = str(labels[moved].iloc[0]).removesuffix(" 00:00:00")
        notes.append(Note.of("between-periods", name=name, date=date, time=time.name))
    scale = size if size == np.round(size) else 1.0
    return steps * scale, onsets * scale, notes


def _never(name: str, onsets: Array, time: str, periods: Array, has_gaps: bool) -> Array:
    """Mark the `onsets` that stand for never, and refuse a number that may or may not.

    Where a missing or infinite value stands for it, any other that can be a date is one.
    """
    never, zero = onsets == np.inf, onsets == 0
    has_gaps |= bool(never.any())
    earliest = periods.min() - has_gaps * np.ptp(periods)  # Period 0 may have been dropped.
    if zero.any() and not earliest <= 0 <= periods.max():
        return never | zero
    doubtful = zero | ((onsets < 0) & ~(onsets >= periods.min()))
    if doubtful.any() and not has_gaps:
        value = f"{onsets[doubtful].max():g}"
        raise InputError(
            f"{name} = {value} may mean never treated, or treated from {time} = {value} on. If "
            f"those units are never treated, write data[{name!r}].replace({value}, np.nan). If it "
            f"is their date, add one constant to both {name} and {time}, so that all are positive."
        )
    return never


def with_controls(timing: Timing, units: Grouping) -> tuple[Array, list[Note]]:
    """Mark the rows [N] of periods with controls, in cohorts that are seen before treatment."""
    seen, after, notes = timing.seen, timing.since >= 0, []
    kept, time = seen.copy(), timing.time
    if not (seen & after).any():
        raise InputError(
            f"No row is treated: {timing.name} is never within the range of {time.name}. Give the "
            "period of first treatment, in the same units."
        )
    last = np.flatnonzero(seen.any(axis=1))[-1]
    has_never = not after[last].any()
    kept[:, after[last]] = False
    for _ in range(len(kept)):
        controls = ~(kept & after).any(axis=1)
        left = kept & (kept & ~after).any(axis=1, keepdims=True) & kept[controls].any(axis=0)
        if (left == kept).all():
            break
        kept = left
    if not (kept & after).any():
        raise InputError(
            f"No treated row has both an earlier {time.name} and untreated units to be compared "
            f"with, among the rows that are complete. Check {timing.name}: the controls are the "
            "units that are never treated, or else those treated last."
        )

    if (lost := seen.any(axis=0) & ~kept.any(axis=0)).any():
        labels = pd.Index(time.labels[lost], tupleize_cols=False).astype(str)
        shown = [each.removesuffix(".0") for each in labels]
        notes.append(Note.of("periods-dropped", time=time.name, labels=shown, never=has_never))
    if (gone := np.asarray(seen.any(axis=1) & ~kept.any(axis=1))).any():
        count = len(np.unique(units.codes[gone[timing.cohort]]))
        notes.append(Note.of("units-dropped", count=count, units=units.name, name=timing.name))
    return kept[timing.cohort, time.codes], notes


def cells(
    timing: Timing, by_cohort: bool, base: list[int] | None, window: tuple[float, float]
) -> tuple[Events, list[int], list[str]]:
    """Return the cells, each with its own column if `by_cohort`; the bases; the effects' names."""
    seen, since = timing.seen, timing.since
    treated = (seen & (since >= 0)).any(axis=1)
    cohort = np.where(treated, np.cumsum(treated) - 1, treated.sum())[timing.cohort]
    seen, since = seen[treated], since[treated].astype(np.int64)
    before = np.where(seen & (since < 0), since, since.min())
    is_base = seen & (since == before.max(axis=1, keepdims=True))
    if base is not None:
        is_base = seen & np.isin(since, base)
        for lacking in np.flatnonzero(~is_base.any(axis=1)):
            start = timing.time.labels[(since[lacking] >= 0).argmax()]
            earlier = since[lacking, seen[lacking] & (since[lacking] < 0)]
            raise InputError(
                f"The cohort first treated in {start} has no row at base={base[0]}, but only at "
                f"{listing(map(str, earlier), 5)}. Choose another base, or drop that cohort."
            )
    bases = np.unique(since[is_base]).tolist()
    if window[0] >= bases[0] and since[seen].min() < window[0]:
        raise InputError(f"window must start before the base, at {bases[0] - 1} or earlier.")
    own = seen & ~is_base
    times, effect = np.unique(np.clip(since[own], *window).astype(np.int64), return_inverse=True)
    tables = np.full((2, len(seen) + 1, seen.shape[1]), -1)
    tables[:, :-1][:, own] = np.arange(len(effect)) if by_cohort else effect, effect
    names = list(map(str, times))
    names[0] = "<=" * bool(since[own].min() < times[0]) + names[0]
    names[-1] = ">=" * bool(since[own].max() > times[-1]) + names[-1]
    since = np.vstack([since, np.full(seen.shape[1], -np.inf)])
    is_base = np.pad(is_base, [(0, 1), (0, 0)])
    events = Events(cohort, timing.time, tables[0], tables[1], times, since, is_base)
    return events, bases, [f"event[{name}]" for name in names]


def dates_of(values: pd.Series, events: Events) -> list[Any]:
    """Return each treated cohort's date among the `values` [N]: the latest, if several made one."""
    treated = events.cohort < len(events.column) - 1
    seen = pd.DataFrame({"cohort": events.cohort[treated], "date": values.to_numpy()[treated]})
    dates = seen.groupby("cohort")["date"].max().tolist()
    whole = all(isinstance(date, float) and date.is_integer() for date in dates)
    return list(map(int, dates)) if whole else dates  # Missing values made floats of the years.
