"""Regressions on data larger than memory, summed where they lie by DuckDB, Polars or Spark."""

from ccvreg._common.extras import require as _require

for _module in ("narwhals", "pyarrow", "duckdb"):
    _require(_module, "lazy", "ccvreg.lazy")

from ccvreg.lazy._model import LazyOLS, ols  # noqa: E402
from ccvreg.lazy._results import LazyResults  # noqa: E402

__all__ = ["LazyOLS", "LazyResults", "ols"]

for _public in (LazyOLS, LazyResults, ols):
    _public.__module__ = __name__  # Pickles and help() then name no private module.
