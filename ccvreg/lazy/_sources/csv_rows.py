"""CSV files as rows of text, read by DuckDB, whose errors are put in plain words."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

from ccvreg._notes import counted
from ccvreg.exceptions import InputError
from ccvreg.lazy._sources import sql
from ccvreg.lazy._sources.csv_layout import Table, find_table
from ccvreg.lazy._sources.engines import FileSource, Scratch, damaged
from ccvreg.lazy._sources.partitions import Keys

WAY_OUT = "or read the file with duckdb.read_csv and its options, and pass that relation"


class CsvRows(FileSource):
    def __init__(
        self, scratch: Scratch, files: Mapping[str, Keys], wanted: Collection[str]
    ) -> None:
        self._tables = [
            _table(scratch.connection, file, wanted, os.path.join(scratch.folder, f"{i}.csv"))
            for i, file in enumerate(files)
        ]
        held = [dict.fromkeys((*table.names, *files[table.origin])) for table in self._tables]
        for name in sorted({name for names in held for name in names if name in wanted}):
            for table, own in zip(self._tables, held, strict=True):
                if name not in own:
                    raise InputError(f"{table.origin} has no column {name!r}, as other files do.")
        first = self._tables[0].names
        names = [*first, *(name for name in held[0] if name not in first)]
        names = [name for name in names if all(name in own for own in held)]
        layouts = groupby(self._tables, lambda t: (t.delimiter, t.names, t.quotes_text))
        parts = [_read(scratch.connection, list(tables), names, files) for _, tables in layouts]
        super().__init__(scratch, sql.stacked(parts), names)
        notes = [note for table in self._tables for note in table.notes]
        self.notes = [note for note in notes if note.warning][:5]
        self.notes += [note for note in notes if not note.warning][:5]

    def unreadable(self, error: Exception) -> InputError:
        message = str(error)
        line = re.search(r"CSV Error on Line: (\d+)", message)
        if line is None:
            return damaged(error)
        tables = [t for t in self._tables if f"file = {t.path}\n" in message] or self._tables
        where = f"Line {int(line[1]):,} of {tables[0].origin if len(tables) == 1 else 'a file'}"
        widths = re.search(r"Expected Number of Columns: (\d+) Found: (\d+)", message)
        if widths and tables[0].delimiter == " ":
            return InputError(
                f"{where} does not have the header's {widths[1]} fields, with one space between "
                "each. Save the file with commas or tabs."
            )
        if widths and int(widths[2]) < int(widths[1]):
            return InputError(
                f"{where} has {counted(int(widths[2]), 'field')}, but the header has {widths[1]}. "
                "The file may be truncated, or the line may be a note: complete or delete it."
            )
        if widths:
            return InputError(
                f"{where} has more fields than the header's {widths[1]}. A value that holds "
                f"{tables[0].delimiter!r} must be in double quotes."
            )
        if "quote" in message.partition("Possible")[0]:
            return InputError(
                f"{where} has a quote that is never closed. The file may be truncated; a quote "
                "inside a quoted value must be doubled."
            )
        return InputError(f"{where} cannot be read. Correct it, {WAY_OUT}.")


def _table(connection: Any, file: str, wanted: Collection[str], copy: str) -> Table:
    """Find the table, without a last row that has no such label but holds the others' sums."""
    import duckdb

    table = find_table(file, wanted, copy)
    if not table.large_end:
        return table
    sums = (f"sum(try_cast(replace(c{j}, ',', '.') AS DOUBLE))" for j in table.large_end)
    try:
        query = connection.sql(f"SELECT count(*), {', '.join(sums)} FROM {_scan([table])}")
        n, *found = query.fetchall()[0]
    except duckdb.Error:  # The census will meet it again, and name the line.
        return table
    pairs = zip(found, table.large_end.values(), strict=True)
    equal = sum(abs((whole or 0) - 2 * last) < 1e-3 * abs(last) for whole, last in pairs)
    is_total = n > 10 and (equal > 1 or 2 * equal > len(found))
    return find_table(file, wanted, copy, totals=True) if is_total else table


def _scan(tables: Sequence[Table]) -> str:
    first = tables[0]
    columns = ", ".join(f"c{i}: 'VARCHAR'" for i in range(len(first.names)))
    bare_na = ", nullstr = ['', 'NA'], allow_quoted_nulls = false" if first.quotes_text else ""
    return (
        f"read_csv({sql.paths(table.path for table in tables)}, auto_detect = false, "
        f"header = true, sep = {sql.quoted(first.delimiter)}, quote = '\"', escape = '\"', "
        f"columns = {{{columns}}}, hive_partitioning = false, strict_mode = true{bare_na})"
    )


def _read(
    connection: Any, tables: Sequence[Table], names: Sequence[str], keys: Mapping[str, Keys]
) -> Any:
    """Read files of one layout, as the columns `names` with their padding trimmed."""
    own = tables[0].names
    chosen = (
        f"trim(c{own.index(name)}) AS v{i}"
        if name in own
        else sql.by_file([keys[table.origin][name] for table in tables], "VARCHAR") + f" AS v{i}"
        for i, name in enumerate(names)
    )
    return connection.sql(f"SELECT {', '.join(chosen)} FROM {_scan(tables)}")
