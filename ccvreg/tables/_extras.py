"""The rows that a table has only on request: the control mean, joint tests and the user's own."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._fits.names import expand
from ccvreg._fits.view import FitView
from ccvreg._notes import Note, counted, listing, suggestion
from ccvreg._report import grid
from ccvreg._report.grid import Cell, Line
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.tables._legend import MISSING
from ccvreg.tables._tests import joint_tests


def pvalue_cell(pvalue: float | None) -> Cell:
    """Format a p-value. None is for a column that has no such test."""
    if pvalue is None or math.isnan(pvalue):
        return Cell("" if pvalue is None else MISSING)
    return Cell("<0.001" if pvalue < 0.001 else f"{pvalue:.3f}", number=True)


@dataclass
class Extras:
    """Collects such rows. `hide` turns the user's text into a label."""

    columns: Mapping[str, FitView]
    hide: Callable[[object], str]
    digits: int | None
    rows: list[Line] = field(default_factory=list)
    numbers: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    remarks: dict[str, list[Note]] = field(default_factory=lambda: defaultdict(list))
    """By column."""

    def add_control_mean(self, treatment: Sequence[str] | None, keep: Sequence[str] | None) -> None:
        """Add the mean outcome where the `treatment` is 0. By default it is that of the models."""
        own = {name: () if treatment else c.treatment for name, c in self.columns.items()}
        known, means, notes = set(filter(None, own.values())), [], []
        if not (treatment or known) and (keep is None or len(keep) > 1):
            raise InputError(
                "No model names a binary treatment or arms, so the control group is not known. "
                "Name the regressor that is 0 in it, as in control_mean='w'."
            )
        for name, column in self.columns.items():
            terms = treatment or own[name] or (_borrowed(column, known) if known else keep)
            try:
                mean, note = _control_mean(column, terms or ())
            except NotApplicableError as error:
                mean, note = np.nan, Note(f"There is no control mean, because {error}.")
            means.append(mean)
            notes.append(note)
            self.remarks[name].append(note)
        if treatment and np.isnan(means).all():
            raise InputError(f"control_mean names {listing(treatment)}. {notes[0]}")
        cells = [Cell(MISSING) if math.isnan(mean) else self._cell(mean) for mean in means]
        self.rows.append(Line("Control mean", cells))
        self.numbers["Control mean", "mean"] = means

    def add_joint_test(self, label: str, terms: Sequence[str], bracket: int, source: str) -> None:
        found = joint_tests(self.columns, bracket, terms, source)
        pvalues = [found[name][0] if name in found else None for name in self.columns]
        self.rows.append(Line(label, list(map(pvalue_cell, pvalues))))
        self.numbers[label, "pvalue"] = [np.nan if p is None else p for p in pvalues]
        for name, (_, remarks) in found.items():
            self.remarks[name] += remarks

    def add_own(self, rows: Any) -> None:
        if isinstance(rows, pd.DataFrame):
            rows = rows.to_dict("index") if rows.index.is_unique else None
        if not isinstance(rows, Mapping):
            raise InputError(
                "rows must be a dict from each label to its cells, such as "
                "{'Controls': ['No', 'Yes']}, or a DataFrame whose index has each label once."
            )
        for label, values in rows.items():
            cells = list(map(self._cell, self._by_column(label, values)))
            self.rows.append(Line(self.hide(label), cells))

    def _by_column(self, label: object, values: Any) -> list[Any]:
        names = list(self.columns)
        if isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex):
            values = values.tolist()
        if isinstance(values, Mapping | pd.Series):
            given = {self.hide(name): value for name, value in values.items()}
            for name in (name for name in given if name not in names):
                raise InputError(
                    f"The row {label!r} has a cell for {name!r}, but the columns are "
                    f"{listing(names, 12)}.{suggestion(name, names)} Or give a list."
                )
            return [given.get(name) for name in names]
        if isinstance(values, str) or not np.iterable(values):
            return [values] * len(names)
        if len(values := list(values)) != len(names):
            raise InputError(
                f"The row {label!r} has {counted(len(values), 'cell')}, but the table has "
                f"{counted(len(names), 'column')}. Give None for a blank."
            )
        return values

    def _cell(self, value: Any) -> Cell:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool | np.bool_):
            return Cell("Yes" if value else "No")
        if isinstance(value, Integral):
            return Cell(f"{int(value):,}")
        if pd.isna(value) is True:
            return Cell()
        if not isinstance(value, Real):
            return Cell(self.hide(value))
        size = abs(float(value))
        places = 3 if not 0 < size < 0.01 else grid.decimals([size], 2)
        places = places if not 100 <= size < math.inf else 1
        text = grid.number(float(value), places if self.digits is None else self.digits)
        return Cell(text, number=True)


def _borrowed(column: FitView, known: set[tuple[str, ...]]) -> tuple[str, ...]:
    """Return the other models' treatment, or the only one of theirs that this model has."""
    present = [terms for terms in known if len(known) == 1 or set(terms) <= set(column.names)]
    return present[0] if len(present) == 1 else ()


def _control_mean(column: FitView, terms: Sequence[str]) -> tuple[float, Note]:
    try:
        outcome, weights, variables, weighted = column.observations()
    except (AttributeError, KeyError, TypeError, NotApplicableError):
        raise NotApplicableError("the fit does not hold its outcome row by row") from None
    names = list(dict.fromkeys(name for term in terms for name in expand(term, list(variables))))
    if not names:
        raise NotApplicableError("the model names no treatment: name one in control_mean")
    if absent := [name for name in names if name not in variables]:
        raise NotApplicableError(f"{listing(absent)} is not among the model's regressors")
    values = np.column_stack([variables[name] for name in names])
    if np.isnan(values).any():
        raise NotApplicableError(f"a lazy fit's sums do not tell where {listing(names)} is 0")
    # An arm may be called "control" although it is not the reference level.
    named = [name.lower().endswith("[t.control]") and ":" not in name for name in names]
    control = (values == named).all(axis=1)
    if not control.any():
        raise NotApplicableError(f"no row has {listing(names)} equal to 0")
    weights = None if weights is None else np.ravel(weights)[control]
    mean = float(np.average(np.ravel(outcome)[control], weights=weights))
    if weighted is None:
        weighted = weights is not None and np.ptp(weights) > 0
    analysis = column.own.analysis
    if analysis and tuple(names) == column.treatment and analysis.sums.solution.averages:
        names = []  # The model made that column, whose name would tell nothing.
    return mean, Note.of("control-mean", weighted=bool(weighted), names=[] if any(named) else names)
