"""The caller's data as they are now, out of reach of later edits, and fit to be saved."""

import pickle
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

_SPARE_BYTES = 1 << 25
"""Without copy-on-write, how much is copied of the columns that a model does not name."""
_LARGE = 1 << 18
"""From this size an array is copied by columns, the order in which it is read."""


def snapshot(value: Any, needed: Collection[Any] | None = None) -> Any:
    """Return `value`, or a copy if it can be edited. `needed` are a frame's columns in use."""
    if isinstance(value, pd.DataFrame | pd.Series):
        if _copies_on_write():
            return value.copy(deep=False)
        return value.copy() if needed is None or value.ndim == 1 else _partly(value, needed)
    if isinstance(value, np.ndarray):
        return value.copy("F" if value.size > _LARGE else "K")
    if isinstance(value, pd.api.extensions.ExtensionArray | set):
        return value.copy()
    if type(value) is dict:
        return dict(value)
    return list(value) if type(value) is list else value


def _copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


def _partly(frame: pd.DataFrame, needed: Collection[Any]) -> pd.DataFrame:
    """Copy the `needed` columns, and as many others as is cheap, ids before measurements."""
    spare = _SPARE_BYTES // max(8 * len(frame), 1)
    others = [j for j, name in enumerate(frame.columns) if name not in needed]
    if len(others) <= spare:
        return frame.copy()
    kinds = [dtype.kind for dtype in frame.dtypes]
    shared = set(sorted(others, key=lambda j: kinds[j] == "f")[spare:])
    columns = {j: column.copy(deep=j not in shared) for j, (_, column) in enumerate(frame.items())}
    out = pd.DataFrame(columns, copy=False)
    out.columns = frame.columns
    return out


def savable(frame: Any) -> Any:
    """Return `frame` without the columns and attributes that cannot be pickled."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    keep = [
        j for j, dtype in enumerate(frame.dtypes) if dtype.kind != "O" or _pickles(frame.iloc[:, j])
    ]
    if len(keep) == frame.shape[1] and _dumps(frame.attrs):
        return frame
    return pd.DataFrame(frame).iloc[:, keep]  # The constructor leaves the attributes behind.


def _pickles(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    kind = pd.api.types.infer_dtype(values)
    return not kind.startswith(("mixed", "unknown")) or _dumps(values.array)


def _dumps(value: Any) -> bool:
    try:
        pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except Exception:  # An object's own __reduce__ may raise anything.
        return False
    return True
