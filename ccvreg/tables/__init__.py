"""The table that goes into a paper."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._inference import registry
from ccvreg._notes import listing, suggestion
from ccvreg._report import escape, grid
from ccvreg._report.sheet import Cell, Row, Sheet, spanning
from ccvreg.exceptions import InputError
from ccvreg.tables import _columns
from ccvreg.tables._entries import Entry, entries, label_of
from ccvreg.tables._legend import BRACKETS, MISSING, Legend

__all__ = ["Table", "table"]


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Several models side by side. Made by `table`.

    Attributes
    ----------
    table : DataFrame
        The numbers, unrounded, with a column per model. For each term there is a row ``"coef"``,
        then one for each of the ``cov_types``, or ``"std_err"`` if none were named.
    notes : list of str
        The methods, what they assumed, and warnings. Changes to the list show in the output.
    """

    table: pd.DataFrame
    notes: list[str]
    _sheet: Sheet

    def as_text(self) -> str:
        """Return the table and its notes as text."""
        return self._sheet.as_text(self.notes)

    def as_html(self, caption: str | None = None) -> str:
        """Return the table and its notes as HTML.

        Parameters
        ----------
        caption : str, optional
            A title, as literal text.
        """
        return self._sheet.as_html(self.notes, caption)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        r"""Return the table and its notes as LaTeX. It needs the booktabs package.

        Parameters
        ----------
        caption : str, optional
            A title, as literal text. With it the result is a whole ``table`` environment.
            Without it the result goes inside your own.
        label : str, optional
            The key for ``\ref``. It needs a caption.
        """
        if label is not None and caption is None:
            raise InputError("A label needs a caption to refer to. Give caption= too.")
        if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
            raise InputError(f"label must be a plain key such as 'tab:main', not {label!r}.")
        return self._sheet.as_latex(self.notes, caption, label)

    def as_frame(self) -> pd.DataFrame:
        """Return the cells as they are printed, with the notes last, for a spreadsheet.

        Text that a spreadsheet would run as a formula gets an apostrophe before it.
        """
        sheet, blank = self._sheet, [""] * self.table.shape[1]
        rows = [row for row in sheet.rows if row is not sheet.names]
        cells = [
            [str(c) if c.number else escape.cell(str(c)) for c in row.cells for _ in range(c.span)]
            for row in rows
        ]
        index = list(map(escape.cell, [*(row.label for row in rows), *self.notes]))
        names = list(map(escape.cell, self.table.columns))
        return pd.DataFrame([*cells, *[blank] * len(self.notes)], index, names)

    def _repr_html_(self) -> str:
        return self.as_html()

    __str__ = __repr__ = as_text


def table(
    results: Any,
    cov_types: str | Sequence[str] | Mapping[str, Mapping[str, Any] | None] | None = None,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    digits: int | None = None,
    stars: bool | str = False,
    star_levels: Sequence[float] = (0.1, 0.05, 0.01),
) -> Table:
    """Make a paper's table: a column per model, and standard errors under each coefficient.

    Parameters
    ----------
    results : list or dict of results
        Fits by ccvreg, in memory or lazy, or by statsmodels. The keys of a dict name the columns,
        which are otherwise numbered.
    cov_types : list of str, or dict, optional
        The standard errors to stack, in ``( )``, ``[ ]``, ``{ }`` and so on, up to six. A dict
        gives each its options, which may include design arguments such as ``groups``. By default
        each model shows the errors it was fitted with.
    keep : list of str, optional
        The terms to show, in order: coefficients, factors, or contrasts such as ``"a - b"``. By
        default all coefficients, with the intercept last, or left out under absorbed effects.
    labels : dict, optional
        Text to show in place of the name of a term, outcome, cluster variable, absorbed effect or
        ``cov_type``. Terms of different models that get one label share a row.
    digits : int, optional
        The number of decimals. By default, three or enough for two digits of each error.
    stars : bool or str, default False
        The ``cov_type`` whose p-values get stars. True means the first.
    star_levels : list of float, default (0.1, 0.05, 0.01)
        The p-values below which a coefficient gets one star, two, and so on.

    Returns
    -------
    Table
        It prints as text, and has ``table``, ``as_html()``, ``as_latex()`` and ``as_frame()``.

    Notes
    -----
    Design-based theory covers only the treatment and its interactions. Any other coefficient gets
    the cluster error, marked with a dagger. An estimator that does not apply to a model shows
    ``n/a``, and the notes say why.

    Examples
    --------
    >>> print(ccvreg.table([ols, fe], ["robust", "cluster", "CCV"], keep="w"))  # doctest: +SKIP
    """
    requests, labels = _requests(cov_types), _labels(labels)
    names = None if requests is None else list(requests)
    keep = None if keep is None else _strings("keep", keep, "['w', 'x']")
    digits = None if digits is None else options.whole(0, 15)("digits", digits)
    levels = _levels(star_levels)
    models = {name: _columns.read(each, requests) for name, each in _named(results).items()}
    columns = list(models.values())
    starred = _starred(stars, names, columns)

    rows, legend = entries(columns, keep, labels), Legend(models, names, labels)
    body = [
        row
        for label, own in rows.items()
        for row in _rows(label, own, columns, digits, starred, levels)
    ]
    sheet = Sheet(
        Row("", spanning([label_of(column.outcome, labels) for column in columns])),
        Row("", list(map(Cell, models))),
        [section for section in (body, legend.design_rows(), legend.bracket_rows()) if section],
    )
    numbers = _numbers(rows, ["coef", *(names or ["std_err"])], list(models))
    return Table(numbers, legend.notes(rows, starred, levels), sheet)


def _named(results: Any) -> dict[str, Any]:
    if not isinstance(results, Mapping):
        single = hasattr(results, "params") or not np.iterable(results) or isinstance(results, str)
        results = {f"({i})": each for i, each in enumerate([results] if single else results, 1)}
    if not results:
        raise InputError("table needs at least one fitted model.")
    return {str(name): each for name, each in results.items()}


def _strings(name: str, value: Any, example: str) -> list[str]:
    values = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not values or not all(isinstance(each, str) for each in values):
        raise InputError(f"{name} must be a list of names, such as {example}, not {value!r}.")
    return values


def _spelled(name: str) -> str:
    """Return a cov_type in its usual case. One that is not known is left for the fit to judge."""
    entry = registry.find(name)
    return entry.name if entry and entry.name.lower() == name.lower() else name


def _requests(cov_types: Any) -> dict[str, Mapping[str, Any]] | None:
    if cov_types is None:
        return None
    given = cov_types if isinstance(cov_types, Mapping) else {}
    if not all(each is None or isinstance(each, Mapping) for each in given.values()):
        raise InputError("A dict of cov_types gives options by name: {'TSCB': {'n_boot': 500}}.")
    names = _strings("cov_types", cov_types, "['robust', 'CCV']")
    requests = {_spelled(name): given.get(name) or {} for name in names}
    if len(requests) > len(BRACKETS):
        raise InputError(
            f"A table stacks at most {len(BRACKETS)} standard errors, not {len(requests)}. "
            "To see more of them for one coefficient, use results.compare()."
        )
    return requests


def _labels(labels: Any) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"labels must be a dict such as {{'w': 'Treated'}}, not {labels!r}.")
    return {str(name): " ".join(str(text).splitlines()) for name, text in (labels or {}).items()}


def _levels(star_levels: Any) -> list[float]:
    if not np.iterable(star_levels) or not len(levels := list(star_levels)):
        raise InputError(f"star_levels must be a list such as [0.05, 0.01], not {star_levels!r}.")
    return sorted({options.significance("Each of star_levels", v) for v in levels}, reverse=True)


def _starred(stars: Any, names: list[str] | None, columns: list[_columns.Column]) -> int | None:
    """Return the bracket that the stars follow."""
    if not isinstance(stars, str):
        return 0 if options.flag("stars, unless it names a cov_type,", stars) else None
    own = list(dict.fromkeys(each.name for column in columns for each in column.found))
    choices = names or (own if len(own) == 1 else [])
    if _spelled(stars) not in choices:
        shown = listing(names or own)
        raise InputError(
            f"stars must be True, or name an error that every column shows, not {stars!r}."
            f"{suggestion(stars, choices)} This table has {shown}; cov_types adds others."
        )
    return choices.index(_spelled(stars))


def _rows(
    label: str,
    row: Sequence[Entry | None],
    columns: Sequence[_columns.Column],
    digits: int | None,
    starred: int | None,
    levels: Sequence[float],
) -> list[Row]:
    """Format a term: a row of coefficients, then a row for each bracket."""
    count, stacks = len(columns[0].errors), []
    errors: dict[str, list[float]] = {}  # Models of one outcome share their decimals.
    for entry, column in zip(row, columns, strict=True):
        errors.setdefault(column.outcome, []).extend(entry.errors if entry else ())
    for entry, column in zip(row, columns, strict=True):
        if entry is None or math.isnan(entry.coef):
            stacks.append([Cell(MISSING if entry else ""), *[Cell()] * count])
            continue
        places = _decimals(errors[column.outcome]) if digits is None else digits
        pvalue = np.nan if starred is None else entry.pvalue(column, starred)
        mark = "*" * sum(pvalue < level for level in levels)
        stack = [Cell(grid.number(entry.coef, places), mark, number=True)]
        for error, mark, (left, right) in zip(entry.errors, entry.marks, BRACKETS, strict=False):
            text = grid.number(error, places) if math.isfinite(error) else MISSING
            stack.append(Cell(left + text + right, mark, number=text != MISSING))
        stacks.append(stack)
    lines = enumerate(zip(*stacks, strict=True))
    return [Row("" if i else label, cells, opens=not i) for i, cells in lines]


def _decimals(errors: Sequence[float]) -> int | None:
    if not any(error > 0 for error in errors):
        return 3
    two, three = grid.decimals(errors, 2), grid.decimals(errors, 3)
    return None if two is None else max(two, min(3 if three is None else three, 3))


def _numbers(
    rows: Mapping[str, Sequence[Entry | None]], statistics: list[str], names: list[str]
) -> pd.DataFrame:
    values = np.full((len(rows), len(statistics), len(names)), np.nan)
    for i, row in enumerate(rows.values()):
        for j, entry in enumerate(row):
            if entry is not None:
                values[i, :, j] = entry.coef, *entry.errors
    # Levels in the order of the rows make the index sorted, which pandas wants for lookups.
    codes = np.indices(values.shape[:2]).reshape(2, -1)
    index = pd.MultiIndex([list(rows), statistics], codes, names=["term", "statistic"])
    return pd.DataFrame(values.reshape(-1, len(names)), index, names)
