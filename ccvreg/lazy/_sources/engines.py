"""The three engines behind one face: a narwhals frame, and a way to run queries on it.

Columns are renamed by position to c0, c1, ..., so no name of the user's reaches a query.
"""

import json
import re
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ccvreg._common.progress import progress
from ccvreg._notes import Note, listing, suggestion
from ccvreg.exceptions import InputError

Kind = Literal["int", "float", "bool", "text", "other"]
Frame = nw.LazyFrame[Any]

PERIOD = "pandas.period"
"""The name of Arrow's extension type."""

_SALT = 20_230_138
"""So that a sample has nothing to do with a treatment that was assigned by a hash."""
_TICK = 0.1
_ELAPSED = "{desc}: {elapsed}"

_NAN_AS_NULL = "CASE WHEN isfinite({0}) THEN {0} WHEN isinf({0}) THEN {0} END"
_AS_READ = {"FLOAT": _NAN_AS_NULL, "DOUBLE": _NAN_AS_NULL, "INTERVAL": "epoch({0})"}
"""How DuckDB's types are read. Parquet's statistics leave NaN out, and DuckDB trusts them to
answer ``isnan`` and comparisons, so no NaN may pass. Arrow cannot sort intervals."""


def _as_read(dtype: str) -> str:
    """Widen a decimal that may come back as an id: older Arrow lacks those of 64 bits."""
    if found := re.fullmatch(r"DECIMAL\(1[6-8], ?(\d+)\)", dtype):
        return f"CAST({{0}} AS DECIMAL(38, {found[1]}))"
    return _AS_READ.get(dtype, "{0}")


@dataclass(frozen=True)
class LazyColumn:
    """A value per row, as the engine computes it."""

    expr: nw.Expr
    kind: Kind
    levels: tuple[str, ...] | None = None
    """The order of the values, where the type declares one."""
    like: Any = None
    """What numpy would hold: a column's dtype if it is not float64, or a constant itself."""
    frequency: str | None = None
    """If the values count pandas Periods, their length."""
    exact: nw.Expr | None = None
    """A decimal with more digits than a float keeps, as it is stored."""
    is_factor: bool = False
    """Whether numbers were saved as a pandas categorical."""

    def as_label(self) -> "LazyColumn":
        """Return the column as it tells rows apart."""
        return self if self.exact is None else LazyColumn(self.exact, "int", exact=self.exact)

    @property
    def is_number(self) -> bool:
        return self.kind in ("int", "float")

    @property
    def missing(self) -> nw.Expr:
        null = self.expr.is_null()
        return null | self.expr.is_nan() if self.kind == "float" else null


class Source:
    """Rows that stay in an engine. `names` are the user's names for the columns of `frame`."""

    def __init__(self, native: Any, names: Sequence[str]) -> None:
        self.native, self.names = native, list(names)
        self.frame: Frame = nw.from_native(native)
        self.notes: list[Note] = []
        self.periods: dict[int, str] = {}
        """The frequency of each column of pandas Periods."""
        self._schema = self.frame.collect_schema()

    def tell(self, note: Note) -> None:
        """Say, once, how the data were read."""
        self.notes += [note] * (note not in self.notes)

    def position(self, name: str) -> int:
        """Find a column by the user's name."""
        if name not in self.names:
            raise no_column(name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"The data have several columns named {name!r}. Rename all but one.")
        return self.names.index(name)

    def columns(self, values: Sequence[str], labels: Sequence[str]) -> dict[str, LazyColumn]:
        """Return the columns whose `values` enter a calculation, and those that label rows.

        The outcome comes first.
        """
        columns = {name: self.stored(self.position(name)) for name in (*values, *labels)}
        for name, column in columns.items():
            if column is None:
                dtype = self._schema[f"c{self.position(name)}"]
                raise InputError(f"Column {name!r} has type {dtype}, which a model cannot use.")
        return {name: column for name, column in columns.items() if column is not None}

    def stored(self, position: int) -> LazyColumn | None:
        """Return a column in the type it is stored in, or None if that is not a plain value."""
        expr, dtype = nw.col(f"c{position}"), self._schema[f"c{position}"]
        if position in self.periods:
            return LazyColumn(expr, "other", frequency=self.periods[position])
        if dtype.is_integer():
            wide = dtype in (nw.Int128, nw.UInt128)
            return LazyColumn(expr, "int", like=None if wide else np.dtype(str(dtype).lower()))
        if isinstance(dtype, nw.Decimal) and dtype.scale == 0:
            return LazyColumn(expr, "int")
        if dtype.is_numeric():
            narrow = str(dtype) in ("Float16", "Float32")
            like = np.dtype(str(dtype).lower()) if narrow else None
            exact = expr if isinstance(dtype, nw.Decimal) and dtype.precision > 15 else None
            return LazyColumn(expr.cast(nw.Float64), "float", like=like, exact=exact)
        if dtype == nw.Boolean:
            return LazyColumn(expr, "bool")
        if dtype.is_temporal():
            return LazyColumn(expr, "other")
        if dtype.is_nested() or dtype in (nw.Object, nw.Binary):
            return None
        levels = tuple(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return LazyColumn(expr.cast(nw.String), "text", levels)

    def collect(self, query: Frame, description: str) -> pa.Table:
        """Run `query`, showing the time it takes."""
        with _clock(description):
            return self._run(query.to_native())

    def upload(self, table: pa.Table) -> Frame:
        """Hand a small table to the engine, to be joined to the rows."""
        raise NotImplementedError

    def with_chance(self, frame: Frame, names: Sequence[str]) -> Frame:
        """Add the column ``chance``: a hash of some others, spread evenly from 0 to 1."""
        return nw.from_native(self._with_chance(frame.to_native(), names))

    def _with_chance(self, native: Any, names: Sequence[str]) -> Any:
        raise NotImplementedError

    def _run(self, native: Any) -> pa.Table:
        raise NotImplementedError


class PolarsSource(Source):
    def __init__(self, frame: Any) -> None:
        import polars as pl

        schema = frame.collect_schema()
        columns, periods = {}, {}
        for i, dtype in enumerate(schema.dtypes()):
            column = pl.nth(i)
            if hasattr(dtype, "ext_storage"):
                column = column.ext.storage()
                if frequency := period_frequency(dtype.ext_name(), dtype.ext_metadata()):
                    periods[i] = frequency
            elif str(dtype) in ("Int128", "UInt128"):  # Arrow has no 128-bit integers.
                column = column.cast(pl.Decimal(38, 0))
            columns[f"c{i}"] = column
        super().__init__(frame.select(**columns), schema.names())
        self.periods = periods

    def upload(self, table: pa.Table) -> Frame:
        import polars as pl

        return nw.from_native(pl.DataFrame(table).lazy())

    def _with_chance(self, native: Any, names: Sequence[str]) -> Any:
        import polars as pl

        return native.with_columns(chance=pl.struct(*names).hash(_SALT).hash(_SALT) / 2.0**64)

    def _run(self, native: Any) -> pa.Table:
        return native.collect(engine="streaming").to_arrow()


class SparkSource(Source):
    def __init__(self, frame: Any) -> None:
        super().__init__(frame.toDF(*(f"c{i}" for i in range(len(frame.columns)))), frame.columns)

    def upload(self, table: pa.Table) -> Frame:
        return nw.from_native(self.native.sparkSession.createDataFrame(table).hint("broadcast"))

    def _with_chance(self, native: Any, names: Sequence[str]) -> Any:
        from pyspark.sql.functions import lit, xxhash64

        return native.withColumn("chance", xxhash64(lit(_SALT), *names) / 2.0**64 + 0.5)

    def _run(self, native: Any) -> pa.Table:
        return native.toArrow()


class RelationSource(Source):
    """A DuckDB relation, on a connection that is the user's."""

    def __init__(self, relation: Any, names: Sequence[str] | None = None) -> None:
        renamed = ", ".join(
            f"{_as_read(str(dtype)).format(f'#{i + 1}')} AS c{i}"
            for i, dtype in enumerate(relation.types)
        )
        super().__init__(relation.select(renamed), relation.columns if names is None else names)
        # Only a connection can stop a query of DuckDB 2, whose relations keep theirs privately.
        hidden = "_con" in getattr(type(relation), "__slots__", ())
        self._connection: Any = relation._con if hidden else None

    def upload(self, table: pa.Table) -> Frame:
        _ccvreg_lookup = table  # DuckDB finds the table by this name.
        query = "SELECT * FROM _ccvreg_lookup"
        return nw.from_native(self.native.limit(0).query("_ccvreg_anchor", query))

    def _with_chance(self, native: Any, names: Sequence[str]) -> Any:
        hashed = f"hash(xor(hash({', '.join(names)}), {_SALT}::UBIGINT))"
        return native.select(f"*, {hashed}::DOUBLE / {2.0**64!r} AS chance")

    def collect(self, query: Frame, description: str) -> pa.Table:
        """Run `query` in a thread, which leaves this one to show progress and hear Ctrl-C."""
        connection = self._connection
        if not hasattr(connection, "interrupt"):
            return super().collect(query, description)
        percent = getattr(connection, "query_progress", int)
        with ThreadPoolExecutor(1) as pool, progress(None, description, 100) as bar:
            future = pool.submit(self._run, query.to_native())
            try:
                while not wait([future], _TICK).done:
                    bar.bar_format = "{l_bar}{bar}| {elapsed}<{remaining}" if bar.n else _ELAPSED
                    bar.update(max(0, int(percent()) - bar.n))
            finally:
                while not future.done():
                    connection.interrupt()
                    wait([future], _TICK)
        return future.result()

    def _run(self, native: Any) -> pa.Table:
        try:
            return nw.from_native(native).collect("pyarrow").to_native()
        except RuntimeError as error:
            if "interrupted" in str(error):
                raise KeyboardInterrupt from None
            raise
        except Exception as error:
            if "out of range for the destination type FLOAT" in str(error):
                raise InputError(
                    "A term of the formula is too large for float32, in which its columns are "
                    "stored. Convert them to float64 in the source."
                ) from error
            raise


def period_frequency(extension: str, metadata: str | bytes | None) -> str | None:
    """Return the frequency of a pandas Period, which is stored as a count of periods."""
    return json.loads(metadata)["freq"] if extension == PERIOD and metadata else None


def no_column(name: str, names: Sequence[str]) -> InputError:
    known = f"The columns are {listing(map(repr, names), 12)}."
    return InputError(f"The data have no column {name!r}.{suggestion(name, names)} {known}")


@contextmanager
def _clock(description: str) -> Iterator[None]:
    """Show the time spent, for engines that do not tell how far they are."""
    finished = threading.Event()

    def tick() -> None:
        while not finished.wait(_TICK):
            bar.update(0)

    with progress(None, description) as bar:
        bar.bar_format = _ELAPSED
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()
