"""The columns that folders such as ``year=2020`` stand for."""

import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_NO_NUMBER = ("", "nan", "NaN", "NA", "<NA>", "None", "null", "NaT")
_WHOLE = r"-?(0|[1-9]\d*)"
_NUMBER = _WHOLE + r"(\.\d+)?([eE][+-]?\d+)?|-?(inf|Infinity)"
_DATE = r"\d{4}-\d\d-\d\d"
_INSTANT = _DATE + r"([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
_FORMS = (
    (_WHOLE, pa.int64()),
    (_WHOLE, pa.decimal128(38, 0)),
    (_NUMBER, pa.float64()),
    ("(?i:true|false)", pa.bool_()),
    (_DATE, pa.date32()),
    (_INSTANT, pa.timestamp("ns")),
    (_INSTANT + r"(Z|[+-]\d\d(:?\d\d)?)", pa.timestamp("ns", "UTC")),
)
"""The types that a key's values may have, tried in order. Otherwise they are text."""

Keys = Mapping[str, str | None]
"""The values that a file's folders give, by name."""


def keys_of(files: Iterable[str], roots: Sequence[str]) -> dict[str, Keys]:
    """Read each file's folders, below the one that holds all the `roots` that the user named."""
    levels = zip(*(Path(root).parts for root in roots), strict=False)
    depth = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    found: dict[str, Keys] = {}
    for file in files:
        pairs = (folder.partition("=") for folder in Path(file).parent.parts[depth:])
        found[file] = {
            unquote(name): None if value in _NULLS else unquote(value)
            for name, equals, value in pairs
            if name and equals
        }
    return found


def typed(words: Sequence[str | None], saved_as: str | None) -> pa.Array:
    """Give a key's values their type. `saved_as` is the one that pandas recorded, if it did."""
    text = pa.array(words, pa.string())
    present = {word for word in words if word is not None and word not in _NO_NUMBER}
    if not present or saved_as == "unicode":
        return text
    for pattern, kind in _FORMS:
        if all(re.fullmatch(pattern, word) for word in present):
            if kind == pa.float64() and _would_merge(present):
                break
            known = pa.array([word if word in present else None for word in words], pa.string())
            is_float = pattern in (_WHOLE, _NUMBER) and saved_as in ("float32", "float64")
            try:
                return known.cast(saved_as if is_float else kind)
            except pa.ArrowInvalid:
                continue
    return text


def _would_merge(numbers: set[str]) -> bool:
    """Tell whether these are codes, as 1.1 and 1.10 are. 7 and 7.0 are one number."""
    spellings = {Decimal(re.sub(r"\.0+$", "", word)).as_tuple() for word in numbers}
    return len(spellings) > len(set(map(float, numbers)))
