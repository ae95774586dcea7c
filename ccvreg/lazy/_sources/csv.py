"""CSV files as a source. Every cell is read as text, and a column's type rests on all its rows."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import narwhals.stable.v2 as nw

from ccvreg._notes import counted, listing
from ccvreg.exceptions import DataWarning, InputError
from ccvreg.lazy._sources import csv_cells as cells
from ccvreg.lazy._sources import sql
from ccvreg.lazy._sources.csv_layout import Table, find_table
from ccvreg.lazy._sources.engines import Column, FileSource, Scratch, damaged
from ccvreg.lazy._sources.partitions import Keys

_GAPS = ("NA", "lost", "no number")
_OTHER_MARK = {"point": "comma", "comma": "point"}
_WAY_OUT = "or read the file with duckdb.read_csv and its options, and pass that relation"

Census = Mapping[str, tuple[int, str]]
"""For each form that a column's cells take, their number and an example."""


class CsvSource(FileSource):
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

    def columns(self, values: Collection[str], labels: Collection[str]) -> dict[str, Column]:
        aliases = {name: f"c{self.position(name)}" for name in (*values, *labels)}
        # Rows of subtotals are labelled in the first column, whether or not the model uses it.
        found = self._census([*aliases.values(), "c0"])
        for alias, forms in found.items():
            self._check_subtotals(self.names[int(alias[1:])], forms)
        census, units = {name: found[alias] for name, alias in aliases.items()}, {}
        for name in dict.fromkeys(values):
            if (
                "dressed" in census[name]
                and _count(census[name], ["text"]) < _count(census[name]) / 2
            ):
                aliases[name], census[name], units[name] = self._undressed(name, census[name])
        elsewhere = {form: seen for name in values for form, seen in census[name].items()}
        columns = {}
        for name, forms in census.items():
            if set(forms) <= {"NA", "lost"} and any(census.values()):
                raise InputError(f"Column {name!r} is empty or missing in every row.")
            has_gaps = any("NA" in census[other] for other in values if other != name)
            is_label = name not in values
            text, forms = self._present(name, nw.col(aliases[name]), forms, has_gaps, is_label)
            percent = units.get(name) == "%"
            columns[name] = self._typed(name, text, forms, is_label, elsewhere, percent)
            if name in labels:
                self._check_rounding(name, forms)
            if name in labels and columns[name].kind == "float":
                columns[name] = self._kept_apart(name, text, columns[name], name in values)
        return columns

    def _present(
        self, name: str, cell: nw.Expr, forms: Census, has_gaps: bool, is_label: bool
    ) -> tuple[nw.Expr, Census]:
        """Return the cells that are not missing, and their forms."""
        missing, gaps = set(cells.MISSING), {"NA", "lost"}
        if "NA" in forms and 2 * _count(forms, ["state", "code"]) > _count(forms):
            # It is Namibia or North America, unless it is how this file writes a missing value.
            quoted = all(table.quotes_text for table in self._tables)
            where = f"'NA' in column {name!r}, in {counted(forms['NA'][0], 'row')}, was read as"
            if quoted or ("code" in forms and not has_gaps):
                missing.remove("NA")
                text = f"{where} a code like the others. If it means missing, empty those cells."
            else:
                text = f"{where} missing. If it is a code like the others, change it, {_WAY_OUT}."
            self.note(text, DataWarning)
        absent = cell.is_in(sorted(missing))
        if _count(forms, cells.WORDS) < _count(forms) / 10:
            gaps.add("no number")
        for form in sorted(gaps & set(forms) - {"NA"}):
            absent |= cell.str.contains(f"^(?:{cells.FORMS[form]})$")
            self.note(
                f"Column {name!r} has {counted(forms[form][0], 'cell')} such as "
                f"{forms[form][1]!r}, read as missing.",
                DataWarning if form == "no number" and is_label else None,
            )
        kept = {"text" if f == "no number" else f: s for f, s in forms.items() if f not in gaps}
        return nw.when(~absent).then(cell), kept

    def _undressed(self, name: str, forms: Census) -> tuple[str, Census, str]:
        """Add a column of the numbers written plainly. Return it, its forms and their unit.

        If that makes no numbers of them, they stay as they are.
        """
        own, alias = f"c{self.position(name)}", f"n{self.position(name)}"
        marks = f"{cells.unit_of(own)} AS unit, {cells.sign_of(own)} AS sign"
        query = self.native.select(f"{own} AS cell, {cells.bare(own)} AS bare, {marks}")
        query = query.select(f"*, {cells.form_of('bare')} AS form")
        query = query.aggregate("form, unit, sign, count(*) AS n, min(cell) AS cell").order("cell")
        table = self.collect(nw.from_native(query), "Checking the numbers").to_pandas()
        found, kind = _tally(table, "form", "cell"), table["form"].map(dict(enumerate(cells.FORMS)))
        if 2 * _count(found, cells.WORDS) > _count(found):
            return own, forms, ""
        numbers = table[~kind.isin([*cells.WORDS, *_GAPS, "missing"])]
        units, signs = (
            dict(zip(numbers[c], numbers["cell"], strict=True)) for c in ("unit", "sign")
        )
        if "%" not in units:
            units.pop("", None)
        if len(units) > 1 or {"(", "-"} <= set(signs):
            what = "units" if len(units) > 1 else "brackets and minus signs"
            shown = units.values() if len(units) > 1 else (signs["("], signs["-"])
            raise InputError(
                f"Column {name!r} mixes {what}, as in {listing(map(repr, shown), 3)}. Write all "
                "its numbers in one way."
            )
        if "(" in signs:
            self.note(f"In column {name!r}, numbers such as {signs['(']!r} were read as negative.")
        if "%" in units:
            self.note(
                f"Column {name!r} has values such as {units['%']!r}, read as fractions: 5% is "
                "0.05. For percentage points, multiply it by 100 inside I().",
                DataWarning,
            )
        if alias not in self.native.columns:
            self.native = self.native.select(f"*, {cells.bare(own)} AS {alias}")
            self.frame = nw.from_native(self.native)
        return alias, found, next(iter(units), "")

    def _check_subtotals(self, name: str, forms: Census) -> None:
        if "total" in forms:
            self.note(
                f"Column {name!r} has {counted(forms['total'][0], 'row')} such as "
                f"{forms['total'][1]!r}, read as data. If they are totals of other rows, delete "
                "them.",
                DataWarning,
            )

    def _check_rounding(self, name: str, forms: Census) -> None:
        for _, example in forms.values():
            if re.fullmatch(r"[1-9]([.,]\d{1,5})?E\+[1-9]\d", example):
                self.note(
                    f"Column {name!r} has ids such as {example!r}, which a spreadsheet has "
                    "probably rounded, merging distinct ids. Export the column again, as text.",
                    DataWarning,
                )
                return

    def _kept_apart(self, name: str, text: nw.Expr, numbers: Column, is_value: bool) -> Column:
        """Return labels as `numbers`, unless that merges some, as 1.1 and 1.10 or long ids."""
        text = text.str.replace_all(r"[.,](0{0,2}|0{4,})$", "")  # 7.0 is 7; 7.000 may not be.
        first, last = nw.col("text").min(), nw.col("text").max()
        query = self.frame.select(text=text, number=numbers.expr).drop_nulls()
        query = query.group_by("number").agg(first=first, last=last)
        query = query.filter(nw.col("first") != nw.col("last")).sort("first").head(1)
        merged = self.collect(query, "Checking the ids").to_pylist()
        if not merged:
            return numbers
        problem = (
            f"Column {name!r} has ids such as {merged[0]['first']!r} and {merged[0]['last']!r}, "
            "which are equal as floating-point numbers"
        )
        if is_value:
            raise InputError(f"{problem}, and the model also uses it as one. Use two columns.")
        self.note(
            f"{problem}. They count as distinct; if they are the same, clean the column.",
            DataWarning,
        )
        return Column(text, "text")

    def _census(self, aliases: Sequence[str]) -> dict[str, Census]:
        """Count, in one scan, the cells of each form in each column."""
        aliases = list(dict.fromkeys(aliases))
        keys = ", ".join(f"f{c}" for c in aliases)
        examples = ", ".join(f"min({c}) AS {c}" for c in aliases)
        query = self.native.select(", ".join(f"{cells.form_of(c)} AS f{c}, {c}" for c in aliases))
        query = query.aggregate(f"{keys}, count(*) AS n, {examples}", keys)
        table = self.collect(nw.from_native(query), "Checking the columns").to_pandas()
        return {c: _tally(table, f"f{c}", c) for c in aliases}

    def _typed(
        self,
        name: str,
        text: nw.Expr,
        forms: Census,
        is_label: bool,
        elsewhere: Census,
        percent: bool,
    ) -> Column:
        if not forms and not is_label:
            return Column(text.cast(nw.Float64), "float")
        if set(forms) == {"truth"}:
            return Column(text.str.to_lowercase() == "true", "bool")
        if set(forms) == {"whole"} and not percent:
            return Column(text.cast(nw.Int64), "int")
        words = [forms[form] for form in cells.WORDS if form in forms]
        n_words, n_cells = sum(n for n, _ in words), sum(n for n, _ in forms.values())
        if is_label and (words or {"digits", "exponent"} & set(forms) or len(_marks(forms)) > 1):
            return Column(text, "text")
        if words:
            quantity = re.fullmatch(r"\W*\d[\d.,\s'’]*\W*", words[-1][1])
            is_date = re.match(r"\d+[-./]\d+[-./]\d+", words[-1][1])
            if n_words > 0.9 * n_cells and (is_date or not quantity):
                return Column(text, "text")
            raise InputError(
                f"Column {name!r} has {counted(n_words, 'value')} that cannot be read as a number, "
                f"such as {words[-1][1]!r}, in {counted(n_cells, 'row')}. Correct them, or leave "
                "them empty if they are missing. If the column holds categories, put it in C()."
            )
        if is_label and set(forms) <= {"whole", "point or thousands", "comma or thousands"}:
            mark = "comma" if "comma or thousands" in forms else "point"
            if len(set(forms) - {"whole"}) > 1:
                return Column(text, "text")
        else:
            mark = self._decimal_mark(name, forms, elsewhere)
        if mark == "comma":
            self.note("Numbers were read with a decimal comma.")
            text = text.str.replace_all(".", "", literal=True)
            text = text.str.replace_all(",", ".", literal=True)
        elif {"grouped point", "comma or thousands"} & set(forms):
            text = text.str.replace_all(",", "", literal=True)
        if percent:  # Dividing by 100 may miss the nearest float, and fail a cutoff.
            shifted = text.str.replace_all("$", "e-2").cast(nw.Float64)
            divided = text.cast(nw.Float64) / 100
            return Column(
                nw.when(text.str.contains("[eEiI]")).then(divided).otherwise(shifted), "float"
            )
        return Column(text.cast(nw.Float64), "float")

    def _decimal_mark(self, name: str, forms: Census, elsewhere: Census) -> str:
        """Decide whether 1.234 and 1,234 are near one or near a thousand, or refuse."""
        own = _marks(forms)
        unclear = {mark for mark in _OTHER_MARK if f"{mark} or thousands" in forms}
        if not own and not unclear:
            return "point"
        usual = {"comma" if table.delimiter == ";" else "point" for table in self._tables}
        marks = own or _marks(elsewhere) or usual
        mark = min(marks)
        other = _OTHER_MARK[mark]
        if len(marks) == 1 and (other not in unclear or f"grouped {mark}" in {*forms, *elsewhere}):
            if set(forms) == {"whole", f"{mark} or thousands"} and not _marks(elsewhere):
                self.note(
                    f"Column {name!r} has values such as {forms[f'{mark} or thousands'][1]!r}, "
                    f"where the {mark} was read as a decimal mark. If it separates thousands, "
                    "save the file without separators.",
                    DataWarning,
                )
            return mark
        examples = [repr(seen[1]) for form, seen in forms.items() if form.endswith("thousands")]
        if len(own) > 1:
            examples = [repr((forms.get(m) or forms[f"grouped {m}"])[1]) for m in sorted(own)]
            problem = f"mixes decimal commas and points, as in {' and '.join(examples)}"
        else:
            problem = f"has {' and '.join(examples)}, where the mark may be decimal or thousands"
        raise InputError(
            f"Column {name!r} {problem}. Save the numbers with one decimal mark and no thousands "
            f"separator, {_WAY_OUT}."
        )

    def unreadable(self, error: Exception) -> InputError:
        message = str(error)
        line = re.search(r"CSV Error on Line: (\d+)", message)
        if line is None:
            return damaged(error)
        tables = [t for t in self._tables if f"file = {t.path}\n" in message] or self._tables
        where = f"Line {int(line[1]):,} of {tables[0].origin if len(tables) == 1 else 'a file'}"
        widths = re.search(r"Expected Number of Columns: (\d+) Found: (\d+)", message)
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
        return InputError(f"{where} cannot be read. Correct it, {_WAY_OUT}.")


def _marks(forms: Census) -> set[str]:
    """Return the decimal marks that a column's cells prove."""
    return {mark for mark in _OTHER_MARK if mark in forms or f"grouped {mark}" in forms}


def _count(census: Census, forms: Collection[str] | None = None) -> int:
    """Count the cells of some `forms`, or else all that may hold a value."""
    return sum(n for f, (n, _) in census.items() if (f in forms if forms else f not in _GAPS))


def _tally(table: Any, form: str, cell: str) -> Census:
    """Add up the engine's counts by `form`."""
    seen, forms = table.groupby(form).agg(n=("n", "sum"), cell=(cell, "first")), list(cells.FORMS)
    return {forms[i]: (n, example) for i, n, example in seen.itertuples() if forms[i] != "missing"}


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
    is_total = n > 10 and 2 * equal > len(found)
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
