import sys

import duckdb
import polars as pl
import pyarrow as pa
import pytest
from lazy.lazy_cases import survey

from ccvreg.lazy._reduce import fit
from ccvreg.lazy._sources.files import FileSource


@pytest.fixture(scope="session")
def data():
    return survey()


@pytest.fixture
def parquet(tmp_path):
    """Save a frame, and return the path."""

    def save(frame, name="data.parquet"):
        frame.to_parquet(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture(params=[pytest.param("duckdb", marks=pytest.mark.slow), "polars"])
def engine(request):
    """Hand a frame to an engine, keeping NaN apart from null."""

    def hand(frame):
        table = (
            frame
            if isinstance(frame, pa.Table)
            else pa.Table.from_pandas(frame, preserve_index=False)
        )
        if request.param == "polars":
            return pl.DataFrame(table).lazy()
        return duckdb.from_arrow(table)

    return hand


@pytest.fixture
def few_are_many(monkeypatch):
    """Leave over 100 clusters to the engine. List the fits that fetch their sums all the same."""
    fetched, fetch = [], fit.fit_by_pattern
    monkeypatch.setattr("ccvreg.lazy._query.many.MANY", 100)
    monkeypatch.setattr(
        fit, "fit_by_pattern", lambda *given: fetched.append(given) or fetch(*given)
    )
    return fetched


@pytest.fixture
def answers(monkeypatch):
    """Record the number of rows in each of the engine's answers."""
    sizes, collect = [], FileSource.collect

    def record(*args):
        table = collect(*args)
        sizes.append(len(table))
        return table

    monkeypatch.setattr(FileSource, "collect", record)
    return sizes


@pytest.fixture(scope="module")
def spark(tmp_path_factory, request):
    """A session on this machine, with the module's `MASTER` if it has one."""
    from pyspark.sql import SparkSession  # The quick tests run without Spark.

    builder = SparkSession.builder.master(getattr(request.module, "MASTER", "local[2]"))
    settings = {
        "spark.executor.memory": "900m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = builder.config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def on_spark(spark, tmp_path):
    def hand(frame):
        import pyarrow.parquet as pq

        table = (
            frame
            if isinstance(frame, pa.Table)
            else pa.Table.from_pandas(frame, preserve_index=False)
        )
        pq.write_table(table, tmp_path / "rows.parquet")
        return spark.read.parquet(str(tmp_path / "rows.parquet"))

    return hand
