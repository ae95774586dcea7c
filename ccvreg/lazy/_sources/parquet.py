"""Parquet files as a source, with what DuckDB passes over: case, categories and disagreements."""

import glob
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from ccvreg._notes import Note
from ccvreg.exceptions import DataWarning, InputError
from ccvreg.lazy._sources.engines import Column, FileSource, Scratch, damaged


class ParquetSource(FileSource):
    def __init__(self, scratch: Scratch, files: Sequence[str], wanted: Collection[str]) -> None:
        relation = scratch.connection.read_parquet(
            [glob.escape(file) for file in files],
            union_by_name=True,
            hive_partitioning=_is_partitioned(files),
        )
        self._layouts = _layouts(files)
        super().__init__(scratch, relation, _true_names(relation.columns, self._layouts))

    def columns(self, values: Collection[str], labels: Collection[str]) -> dict[str, Column]:
        columns = super().columns(values, labels)
        for name, column in columns.items():
            self._check_agreement(name)
            if column.kind == "text":
                columns[name] = replace(column, levels=self._categories(name))
        return columns

    def _check_agreement(self, name: str) -> None:
        """DuckDB fills a column that a file lacks with nulls, and casts unlike types to text."""
        types = {
            file: next((f.type for f in schema if f.name.lower() == name.lower()), None)
            for file, schema in self._layouts.items()
        }
        lacking = [file for file, kind in types.items() if kind is None]
        if 0 < len(lacking) < len(types):
            text = f"{lacking[0]} has no column {name!r}, as other files do. It counts as missing."
            if Note(text, DataWarning) not in self.notes:
                self.notes.append(Note(text, DataWarning))
        kinds = {_kind(kind): file for file, kind in types.items() if kind is not None}
        if "text" in kinds and "other" in kinds:  # 7.0 would become "7.0", and differ from "7".
            raise InputError(
                f"Column {name!r} is text in {kinds['text']} and {types[kinds['other']]} in "
                f"{kinds['other']}. Save it with one type."
            )

    def _categories(self, name: str) -> tuple[str, ...] | None:
        """Return the levels of a pandas categorical, whose first is the reference."""
        file, schema = next(iter(self._layouts.items()))
        if name not in schema.names or not schema.pandas_metadata:
            return None
        if not pa.types.is_dictionary(schema.field(name).type):
            return None
        try:
            with pq.ParquetFile(file) as reader:
                batch = next(reader.iter_batches(1, columns=[name]), None)
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from error
        return None if batch is None else tuple(batch[name].dictionary.to_pylist())


def _layouts(files: Sequence[str]) -> dict[str, pa.Schema]:
    """Return each distinct schema, under the first file that has it."""
    layouts: dict[str, pa.Schema] = {}
    for file in files:
        try:
            schema = pq.read_schema(file)
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from error
        if not any(schema.equals(seen) for seen in layouts.values()):
            layouts[file] = schema
    return layouts


def _true_names(names: list[str], layouts: Mapping[str, pa.Schema]) -> list[str]:
    """Undo DuckDB's renaming of columns that differ only in case, as x and X do."""
    first = next(iter(layouts.values())).names
    for file, schema in layouts.items():
        if len(set(map(str.lower, schema.names))) < len(schema.names):
            if any(other.names != first for other in layouts.values()):
                raise InputError(
                    f"{file} has columns whose names differ only in case, and other files have "
                    "other columns or another order. Rename them, or pass a Polars LazyFrame."
                )
            return [*first, *names[len(first) :]]
    return names


def _kind(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return _kind(kind.value_type)
    if pa.types.is_integer(kind) or pa.types.is_null(kind):
        return "fits text"
    return "text" if "string" in str(kind) else "other"


def _is_partitioned(files: Sequence[str]) -> bool:
    """Tell whether the files are told apart by folders named as ``year=2020`` is."""
    folders = [Path(file).parent.parts for file in files]
    shared = set.intersection(*map(set, folders))
    return any("=" in part and part not in shared for part in folders[0])
