"""Files of any format: DuckDB's connection to them, pieces of its SQL, and keys in folders."""

import glob
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import duckdb
import narwhals.stable.v2 as nw
import pyarrow as pa

from ccvreg.exceptions import InputError
from ccvreg.lazy._sources.engines import Frame, RelationSource

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")

Keys = Mapping[str, str | None]
"""The values that a file's folders give, by name, as ``year=2020`` does."""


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


class Scratch:
    """A DuckDB connection of our own, and a temporary `folder` that goes when this does."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="ccvreg-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        settings = {"temp_directory": self.folder, "autoinstall_known_extensions": "false"}
        self.connection = duckdb.connect(config=settings)
        with suppress(duckdb.InvalidInputException):  # In Jupyter it wants ipywidgets for this.
            self.connection.execute("SET enable_progress_bar = true")
            self.connection.execute("SET enable_progress_bar_print = false")
        # Whatever DuckDB guesses of their sizes, a join must hold our small table, not the rows.
        self.connection.execute("SET disabled_optimizers = 'join_order,build_side_probe_side'")


class FileSource(RelationSource):
    """Files, read on the connection of `scratch`."""

    def __init__(self, scratch: Scratch, relation: Any, names: Sequence[str] | None = None) -> None:
        super().__init__(relation, names)
        self._scratch, self._connection = scratch, scratch.connection

    def upload(self, table: pa.Table) -> Frame:
        return nw.from_native(self._connection.from_arrow(table))

    def collect(self, query: Frame, description: str) -> pa.Table:
        try:
            return super().collect(query, description)
        except duckdb.OutOfMemoryException:
            raise
        except (duckdb.Error, OSError) as error:
            raise self.unreadable(error) from error
        finally:  # Of what it spills, DuckDB keeps only its claim to the folder, which is ours.
            for claim in Path(self._scratch.folder).glob("duckdb_temp_*_owner"):
                with suppress(OSError):
                    claim.unlink()

    def unreadable(self, error: Exception) -> InputError:
        return damaged(error)


def damaged(error: Exception, what: str = "The data") -> InputError:
    reason = str(error).strip().partition("\n")[0]
    return InputError(f"{what} cannot be read; a file may be truncated or damaged. {reason}")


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
