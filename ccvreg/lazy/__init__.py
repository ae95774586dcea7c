"""Regressions on data larger than memory, summed where they lie by DuckDB, Polars or Spark.

**Sources.** A folder is read with its subfolders, skipping names that begin with ``_`` or ``.``.
Folders such as ``year=2020`` give a column. Files that differ in a column's type get the type that
keeps every value. NaN is missing, though a filter in your own relation may not see it. A pandas
categorical or Period keeps its meaning only if the file's path is passed; otherwise name the
reference with ``C(x, Treatment("a"))``. Rows with a missing variable, a blank id or no weight are
dropped.

**Formulas** take ``Q("odd name")``, ``C()`` with its contrasts, ``I()`` with arithmetic, one
comparison at a time and your own scalars, and numpy's ``log``, ``log2``, ``log10``, ``log1p``,
``exp``, ``sqrt``, ``arcsinh``, ``floor``, ``ceil``, ``abs``, ``square``, ``power``, ``minimum`` and
``maximum``. A float32 column is computed in float32, as in numpy.

**Refused** are CCV's ``splits``, TSCB's ``"resample"``, CR2 with weights, reassigning within
clusters, the minimum-distance test and Ferman-Pinto's ``sizes``. A logit or Poisson model has no
CR2, CR3, pairs bootstrap, log-likelihood, or ``at`` and ``by`` for its marginal effects. Its tests
by draws use the scores at the estimates, and separation by a continuous regressor is an error. With
instruments there is no CR3, bootstrap of the estimate, jackknife test, Windmeijer's correction,
``reduced_form()`` or search for judges.

**The advice** tries each column on the first rows, and scans again for up to eight. It misses
exposures to a series, cutoffs, levels that seldom repeat there or set a term only in part, and
paths over a period that is not in the model. Where CR2 is refused it shows the cluster error. A
loaded result cannot move to a coarser level.

**Seeds** give one answer whatever the engine or the order of the rows. It is that of a fit in
memory, except that CCV holds the coefficients at their estimates, TSCB with ``assignment`` holds
crossing effects, and randomisation takes the clusters in another order.

**Passes.** A *pattern* is a combination of cluster, absorbed effects, factors and treatment. One
pass sums by pattern, and numeric controls add another. A logit or Poisson model takes about three
more and instruments three to six, unless every regressor has few values. Draws add none, and later
fits reuse the sums. A pass that stops or fails leaves no temporary file.

**With many clusters,** the clusters are no part of a pattern. The effective number of clusters
comes from about 4,000, drawn by their leverage, and the checks of the design from all rows of some
random ones. A level with over some 100,000 values may be missed. Errors other than the sandwiches,
CCV-BC, CA and CCV with fixed effects fetch a table by cluster, and so do ``assignment``, strata and
surveys. A linear model absorbs one large effect in the engine, and a likelihood only small ones.
DuckDB and Spark may spill to disk. A saved result holds the sample of rows, with its text replaced
by codes.

**Limits.** There may be 60 numeric terms, 2,000 columns and 5,000,000 patterns, and fewer of each
if the others are many. With many clusters there may be 100 regressors, and with ``assignment`` 60.
The checks of the design see the first 2,000 columns of the source.

**CSV files.** The header is the line among the first 200 that holds most of the model's names.
Empty cells, ``.``, ``NA``, ``NaN``, ``NULL`` and the like are missing, and so, with a note, are
Stata's ``.a`` and spreadsheet errors. If no cell shows whether ``1.234`` is near one or a thousand,
the other columns decide, and then the delimiter. Dates are text, so for ``time`` write them in an
order that sorts. Files named ``.gz`` or ``.zst`` are unpacked. One with an ``encoding``, a title or
mixed line ends is first copied to the temporary folder.
"""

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
