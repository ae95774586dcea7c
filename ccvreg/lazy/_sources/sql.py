"""Small pieces of DuckDB's SQL, for reading files."""

import glob
from collections.abc import Iterable, Sequence
from typing import Any


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def paths(files: Iterable[str]) -> str:
    """Return a list of files, in which no character is a pattern."""
    return f"[{', '.join(quoted(glob.escape(file)) for file in files)}]"


def by_file(values: Sequence[str | None], sql_type: str) -> str:
    """Return the value of each row's file, `values` being in the order of the scan."""
    words = ["NULL" if value is None else quoted(value) for value in values]
    if len(set(words)) == 1:
        return f"CAST({words[0]} AS {sql_type})"
    return f"CAST([{', '.join(words)}] AS {sql_type}[])[CAST(file_index AS BIGINT) + 1]"


def stacked(relations: Sequence[Any]) -> Any:
    """Put relations one below the other, by halves, since DuckDB limits a query's depth."""
    half = len(relations) // 2
    return stacked(relations[:half]).union(stacked(relations[half:])) if half else relations[0]
