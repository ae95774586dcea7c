"""CSV files as a source. Every cell is read as text, and a column's type rests on all its rows."""

import glob
import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import narwhals as nw

from ccvreg._notes import Note, counted
from ccvreg.exceptions import DataWarning, InputError
from ccvreg.lazy._sources.csv_layout import Table, find_table
from ccvreg.lazy._sources.engines import Column, FileSource, Scratch, damaged

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")

_EXPONENT = r"([eE][+-]?\d+)?"
_FORMS = {
    "whole": r"[+-]?(0|[1-9]\d{0,14})",
    "point or thousands": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "point": r"[+-]?(\d+\.\d*|\.\d+)" + _EXPONENT,
    "digits": r"[+-]?\d+",
    "comma or thousands": r"[+-]?[1-9]\d{0,2},\d{3}",
    "comma": r"[+-]?(\d+,\d*|,\d+)" + _EXPONENT,
    "exponent": r"[+-]?(\d+[eE][+-]?\d+|(?i:inf|infinity))",
    "grouped point": r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?",
    "grouped comma": r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
    "truth": r"(?i:true|false)",
    "code": r"[A-Z]{2}",
}
"""The ways to write a cell, tried in order. Anything else is "text"."""

_WORDS = ("truth", "code", "text")
_OTHER_MARK = {"point": "comma", "comma": "point"}
_WAY_OUT = "or read the file with duckdb.read_csv and its options, and pass that relation"

Census = Mapping[str, tuple[int, str]]
"""For each form that a column's cells take, their number and an example."""


class CsvSource(FileSource):
    def __init__(self, scratch: Scratch, files: Sequence[str], wanted: Collection[str]) -> None:
        self._tables = [
            find_table(file, wanted, os.path.join(scratch.folder, f"{i}.csv"))
            for i, file in enumerate(files)
        ]
        first = self._tables[0]
        everywhere = set.intersection(*(set(table.names) for table in self._tables))
        for table in self._tables:
            for name in sorted({n for t in self._tables for n in t.names if n in wanted}):
                if name not in table.names:
                    raise InputError(f"{table.origin} has no column {name!r}, as other files do.")
        names = [name for name in first.names if name in everywhere]
        relation = None
        for _, tables in groupby(self._tables, lambda table: (table.delimiter, table.names)):
            part = _read(scratch.connection, list(tables), names)
            relation = part if relation is None else relation.union(part)
        super().__init__(scratch, relation, names)
        self.notes = [note for table in self._tables for note in table.notes][:5]

    def columns(self, values: Collection[str], labels: Collection[str]) -> dict[str, Column]:
        positions = {name: self.position(name) for name in (*values, *labels)}
        census = dict(zip(positions, self._census(list(positions.values())), strict=True))
        elsewhere = {form: seen for name in values for form, seen in census[name].items()}
        columns = {}
        for name, forms in census.items():
            if set(forms) <= {"NA"} and any(census.values()):
                raise InputError(f"Column {name!r} is empty or missing in every row.")
            cell = nw.col(f"c{positions[name]}")
            text = nw.when(~cell.is_in(MISSING)).then(cell)
            if set(forms) == {"code", "NA"}:
                self._note(
                    f"'NA' in column {name!r} was read as missing, in "
                    f"{counted(forms['NA'][0], 'row')}. If it is a code like the others, change "
                    f"it, {_WAY_OUT}.",
                    DataWarning,
                )
            forms = {form: seen for form, seen in forms.items() if form != "NA"}
            columns[name] = self._typed(name, text, forms, name not in values, elsewhere)
            if name in labels:
                self._check_rounding(name, forms)
            if name in labels and columns[name].kind == "float":
                columns[name] = self._kept_apart(name, text, columns[name], name in values)
        return columns

    def _check_rounding(self, name: str, forms: Census) -> None:
        for _, example in forms.values():
            if re.fullmatch(r"[1-9]([.,]\d{1,5})?E\+[1-9]\d", example):
                self._note(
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
        self._note(
            f"{problem}. They count as distinct; if they are the same, clean the column.",
            DataWarning,
        )
        return Column(text, "text")

    def _note(self, text: str, warning: type[Warning] | None = None) -> None:
        if Note(text, warning) not in self.notes:
            self.notes.append(Note(text, warning))

    def _census(self, positions: list[int]) -> list[Census]:
        """Count, in one scan, the cells of each form in each column."""
        missing = ", ".join(f"'{word}'" for word in MISSING)
        forms = [*_FORMS, "text", "NA", "missing"]
        cases = []
        for i in positions:
            tests = "".join(
                f"WHEN regexp_full_match(c{i}, '{pattern}') THEN {code} "
                for code, pattern in enumerate(_FORMS.values())
            )
            cases.append(
                f"CASE WHEN c{i} = 'NA' THEN {forms.index('NA')} {tests}"
                f"WHEN c{i} IS NULL OR c{i} IN ({missing}) THEN {forms.index('missing')} "
                f"ELSE {forms.index('text')} END AS f{i}, c{i}"
            )
        keys = ", ".join(f"f{i}" for i in positions)
        examples = ", ".join(f"min(c{i}) AS c{i}" for i in positions)
        query = self.native.select(", ".join(cases))
        query = query.aggregate(f"{keys}, count(*) AS n, {examples}", keys)
        table = self.collect(nw.from_native(query), "Checking the columns").to_pandas()
        census = []
        for i in positions:
            seen = table.groupby(f"f{i}").agg(n=("n", "sum"), example=(f"c{i}", "first"))
            census.append({forms[code]: (n, example) for code, n, example in seen.itertuples()})
            census[-1].pop("missing", None)
        return list(census)

    def _typed(
        self, name: str, text: nw.Expr, forms: Census, is_label: bool, elsewhere: Census
    ) -> Column:
        if not forms and not is_label:
            return Column(text.cast(nw.Float64), "float")
        if set(forms) == {"truth"}:
            return Column(text.str.to_lowercase() == "true", "bool")
        if set(forms) == {"whole"}:
            return Column(text.cast(nw.Int64), "int")
        words = [forms[form] for form in _WORDS if form in forms]
        n_words, n_cells = sum(n for n, _ in words), sum(n for n, _ in forms.values())
        if is_label and (words or {"digits", "exponent"} & set(forms) or len(_marks(forms)) > 1):
            return Column(text, "text")
        if words:
            quantity = re.fullmatch(r"[^\w]*\d[\d.,\s'’]*[^\w]*", words[-1][1])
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
            self._note("Numbers were read with a decimal comma.")
            text = text.str.replace_all(".", "", literal=True)
            text = text.str.replace_all(",", ".", literal=True)
        elif {"grouped point", "comma or thousands"} & set(forms):
            text = text.str.replace_all(",", "", literal=True)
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
                self._note(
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


def _read(connection: Any, tables: Sequence[Table], names: Sequence[str]) -> Any:
    """Read files of one layout, as the columns `names` with their padding trimmed."""
    own = tables[0].names
    relation = connection.read_csv(
        [glob.escape(table.path) for table in tables],
        auto_detect=False,
        header=True,
        sep=tables[0].delimiter,
        quotechar='"',
        escapechar='"',
        columns={f"c{i}": "VARCHAR" for i in range(len(own))},
        hive_partitioning=False,
        strict_mode=True,
    )
    return relation.select(", ".join(f"trim(c{own.index(name)})" for name in names))
