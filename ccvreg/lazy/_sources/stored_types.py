"""What Arrow's types stand for, and the one that holds a column whose files disagree."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

_PERIOD = "pandas.period"


def period_frequency(extension: str, metadata: str | bytes | None) -> str | None:
    """Return the frequency of a pandas Period, which is stored as a count of periods."""
    return json.loads(metadata)["freq"] if extension == _PERIOD and metadata else None


def frequency_of(field: pa.Field) -> str | None:
    """The same for a field. Arrow knows the extension only once pandas has told it."""
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return field.type.freq
    tags = field.metadata or {}
    name = tags.get(b"ARROW:extension:name", b"").decode()
    return period_frequency(name, tags.get(b"ARROW:extension:metadata"))


def plain(kind: pa.DataType) -> pa.DataType:
    """Leave out how a type is laid out in memory."""
    if pa.types.is_dictionary(kind):
        return plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return plain(kind.storage_type)
    return pa.string() if str(kind) in ("large_string", "string_view") else kind


def common(kinds: Collection[pa.DataType]) -> pa.DataType | None:
    """Return the type that keeps the values of all `kinds`, or None if there is none.

    Whole numbers beyond 2**53 are the exception, when they meet floats.
    """
    types = pa.types

    def all_are(*tests: Any) -> bool:
        return all(any(test(kind) for test in tests) for kind in kinds)

    if len(kinds) == 1:
        return next(iter(kinds))
    if all_are(types.is_integer, types.is_string) and pa.string() in kinds:
        return pa.string()  # Not so with floats: 7.0 would become "7.0", and differ from "7".
    if all_are(types.is_integer, types.is_boolean, types.is_floating):
        widest = np.result_type(*(kind.to_pandas_dtype() for kind in kinds))
        if widest.kind != "f" or any(map(types.is_floating, kinds)):
            return pa.from_numpy_dtype(widest)
    if all_are(types.is_integer, types.is_boolean, types.is_decimal):
        scale = max(getattr(kind, "scale", 0) for kind in kinds)
        whole = max(k.precision - k.scale if types.is_decimal(k) else 20 for k in kinds)
        return pa.decimal128(whole + scale, scale) if whole + scale <= 38 else pa.float64()
    if all_are(types.is_integer, types.is_boolean, types.is_decimal, types.is_floating):
        return pa.float64()
    if all_are(types.is_date, types.is_timestamp):
        zoned = {getattr(kind, "tz", None) is not None for kind in kinds}
        unit = "ns" if any(getattr(kind, "unit", "") == "ns" for kind in kinds) else "us"
        return pa.timestamp(unit, "UTC" if True in zoned else None) if len(zoned) == 1 else None
    return None


def in_sql(kind: pa.DataType, connection: Any) -> str:
    """Return DuckDB's name for a type."""
    kind = pa.float32() if kind == pa.float16() else kind
    return str(connection.from_arrow(pa.table({"a": pa.array([], kind)})).types[0])
