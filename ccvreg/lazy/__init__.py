"""Regressions on data larger than memory, summed where they lie by DuckDB, Polars or Spark."""

from ccvreg._common.extras import require as _require

for _module in ("narwhals", "pyarrow", "duckdb"):
    _require(_module, "lazy", "ccvreg.lazy")

from ccvreg.lazy._glm import (  # noqa: E402
    LazyGLMResults,
    LazyLogit,
    LazyPoisson,
    logit,
    poisson,
)
from ccvreg.lazy._iv import LazyIV, LazyIVResults, iv  # noqa: E402
from ccvreg.lazy._model import LazyOLS, ols  # noqa: E402
from ccvreg.lazy._results import LazyResults  # noqa: E402

__all__ = [
    "LazyGLMResults",
    "LazyIV",
    "LazyIVResults",
    "LazyLogit",
    "LazyOLS",
    "LazyPoisson",
    "LazyResults",
    "iv",
    "logit",
    "ols",
    "poisson",
]

for _public in __all__:
    globals()[_public].__module__ = __name__  # Pickles and help() then name no private module.
