"""The columns that a formula uses: checked, and in types that patsy reads rightly and fast."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._design import terms
from ccvreg._design.rows import RowMap, from_polars
from ccvreg._notes import Note, counted, warn
from ccvreg.exceptions import DataWarning, InputError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def prepare(
    rows: RowMap, outcome: Sequence[str], right: Sequence[tuple[str, ...]], arms: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the columns that the factors need, on the rows in use.

    The treatment's variables, `arms`, lose the levels that no row has.
    """
    uses: dict[str, set[str]] = {}
    for code in (*outcome, *(code for term in right for code in term)):
        for name in terms.variables(code):
            use = "other"
            if terms.categorical_column(code) == name:
                use = "categorical"
            elif terms.plain_column(code) == name:
                use = "plain"
            uses.setdefault(name, set()).add(use)
    outcomes = {terms.plain_column(code) for code in outcome}
    columns = {}
    for name in filter(rows.has, uses):
        values = pd.Series(rows.column(name, "The formula")[1], copy=False).reset_index(drop=True)
        values = _decoded(values)
        if isinstance(values.dtype, pd.CategoricalDtype) and {name, f"C({name})"} & set(arms):
            values = values.cat.remove_unused_categories()
        columns[name] = _outcome(values) if name in outcomes else _regressor(values, uses[name])
    frame = pd.DataFrame(columns, index=pd.RangeIndex(rows.size), copy=False)
    _refuse_huge(frame, right)
    return frame


def for_prediction(data: Any) -> Any:
    """Give new data the types that `prepare` gave the fit's, so that they evaluate alike."""
    data = from_polars(data)
    if isinstance(data, Mapping):
        narrow = {n: v for n, v in data.items() if np.ndim(v) == 1 and hasattr(v, "dtype")}
        if narrow:  # A copy keeps its class, which may supply columns on demand.
            data = copy(data) if isinstance(data, dict) else dict(data)
            data.update({name: _new(pd.Series(values)) for name, values in narrow.items()})
        return data
    if not isinstance(data, pd.DataFrame):
        return _new(data) if isinstance(data, pd.Series) else data
    data = data.copy(deep=False)
    for position in range(data.shape[1]):
        data.isetitem(position, _new(data.iloc[:, position]))
    return data


def _new(values: pd.Series) -> pd.Series:
    values = _decoded(values)
    if values.hasnans and (values.dtype.kind == "b" or _is_text(values)):
        return values.astype(object).where(values.notna(), np.nan)
    return _widened(values)


def _decoded(values: pd.Series) -> pd.Series:
    """Turn decimals into floats, and Arrow's dictionaries into what they stand for."""
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind not in "biufU":
        values = pd.Series(values.to_numpy(object, na_value=None), values.index, name=values.name)
        values = values.infer_objects()
    if values.dtype == object and pd.api.types.infer_dtype(values) == "decimal":
        return values.where(values.notna(), np.nan).astype(float)
    return values


def _is_text(values: pd.Series) -> bool:
    return values.dtype == object or pd.api.types.is_string_dtype(values.dtype)


def _widened(values: pd.Series) -> pd.Series:
    """Return numbers as numpy's widest, so that they neither overflow nor hold pd.NA."""
    kind = values.dtype.kind
    if kind not in "biuf":
        return values
    wide = {"b": np.bool_, "f": np.float64}.get(kind, np.int64)
    if values.dtype == wide or values.dtype == np.uint64:
        return values
    if values.hasnans:
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)
    return values.astype(wide)


def _outcome(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "biuf":
        return _widened(values) if values.dtype.kind != "b" else _widened(values).astype(float)
    present = values.dropna().astype(object)
    if values.dtype == object and pd.api.types.infer_dtype(present) in (
        *_NUMBERS,
        "boolean",
        "empty",
    ):
        return present.astype(float).reindex(values.index)
    unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
    example = next(iter(unreadable if len(unreadable) else present), None)
    raise InputError(
        f"The outcome {values.name!r} is not numeric: it holds values such as {example!r}. "
        "Convert it with pd.to_numeric, or read the file with the right decimal= and na_values=."
    )


def _regressor(values: pd.Series, uses: set[str]) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    text, incomplete_flag = _is_text(values), values.dtype.kind == "b" and values.hasnans
    as_levels = uses == {"categorical"} or ((text or incomplete_flag) and "other" not in uses)
    if not as_levels or values.dtype == bool:
        if text and values.hasnans and values.dtype != object:
            return values.astype(object).where(values.notna(), np.nan)
        return _widened(values)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        return values
    levels = pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)
    if text and "plain" in uses:
        _warn_of_numbers(str(values.name), levels)
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=values.name)


def _warn_of_numbers(name: str, levels: pd.Index) -> None:
    sample = levels[:: max(1, len(levels) // 500)]
    words = pd.Series([str(level).strip().replace(",", "") for level in sample], dtype=object)
    numeric = pd.to_numeric(words, errors="coerce").notna().to_numpy()
    if len(levels) > 2 and numeric.mean() >= 0.6:
        example = sample[~numeric][0] if not numeric.all() else sample[-1]
        warn(
            f"{name!r} looks numeric but is not stored as numbers (it holds {example!r}), so it "
            f"becomes {len(levels) - 1:,} dummies. Convert it with pd.to_numeric, or write "
            f"C({name}) if dummies are meant.",
            DataWarning,
        )


def _refuse_huge(frame: pd.DataFrame, right: Sequence[tuple[str, ...]]) -> None:
    def width(code: str) -> int:
        name = terms.categorical_column(code) or terms.plain_column(code)
        if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype):
            return max(len(frame[name].cat.categories) - 1, 1)
        if name in frame and (terms.categorical_column(code) or _is_text(frame[name])):
            return max(frame[name].nunique() - 1, 1)
        return 1

    widths = {":".join(term): math.prod(map(width, term)) for term in right}
    total = sum(widths.values())
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        memory = 1 << 38
    if total > terms.MAX_COLUMNS or 16 * total * len(frame) > memory:
        raise InputError(
            f"The formula expands to {total:,} columns of {len(frame):,} rows, most of them from "
            f"{max(widths, key=widths.__getitem__)}. The limit is {terms.MAX_COLUMNS:,} columns, "
            f"and half this machine's memory ({memory / 2e9:.0f} GB). Absorb large factors after "
            "'|', or use ccvreg.lazy.ols."
        )


def hidden_missing(frame: pd.DataFrame, codes: Iterable[str], kept: Any) -> list[Note]:
    """Warn where a comparison has turned a missing value into False."""
    notes = []
    for code in dict.fromkeys(codes):
        for name in sorted(terms.compared_variables(code) & set(frame.columns)):
            if count := frame[name].isna().to_numpy()[kept].sum():
                text = (
                    f"{name} is missing in {counted(count, 'row')}, which {code} counts as an "
                    "ordinary value. Drop those rows first, unless that is meant."
                )
                notes.append(Note(text, DataWarning))
    return notes
