"""Warnings about text that is probably not the ids or the categories that were meant."""

import unicodedata
from collections.abc import Iterator

import pandas as pd

from ccvreg._arrays.grouping import Grouping
from ccvreg._design import ids
from ccvreg._notes import Note
from ccvreg.exceptions import DataWarning
from ccvreg.lazy._query.scan import FirstScan


def label_notes(scan: FirstScan) -> Iterator[Note]:
    for grouping in scan.columns.values():
        yield from ids.look_alikes(grouping) or _twins(grouping)
    for code, levels in scan.keys.items():
        if code not in scan.columns:
            yield from _twins(levels)
        if scan.plan.factors[code].column.kind == "text" and not code.startswith("C("):
            yield from _numbers_as_text(levels)


def _twins(grouping: Grouping) -> Iterator[Note]:
    """Find labels such as "07" and "7", which typing or a spreadsheet may have made from one."""
    seen: dict[str, str] = {}
    for label in grouping.labels if isinstance(grouping.labels[0], str) else ():
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        twin = seen.setdefault(key.lstrip("0") if key.isdigit() else key, label)
        if twin != label:
            text = (
                f"{grouping.name} has values such as {twin!a} and {label!a}, which differ only in "
                "case, spaces, spelling of accents, punctuation or leading zeros. They count as "
                "distinct; if they are the same, clean the column."
            )
            yield Note(text, DataWarning)
            return


def _numbers_as_text(levels: Grouping) -> Iterator[Note]:
    words = pd.Series(levels.labels[:: max(1, levels.size // 500)]).str.replace(",", "")
    if levels.size > 2 and pd.to_numeric(words, errors="coerce").notna().mean() >= 0.6:
        text = (
            f"{levels.name!r} looks numeric but is stored as text, so it becomes "
            f"{levels.size - 1:,} dummies. Convert it, or write C({levels.name})."
        )
        yield Note(text, DataWarning)
