"""What a column of a paper's table needs from a fit, whether it is ccvreg's or statsmodels'."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from ccvreg._common.options import canonical
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.sandwich.cluster import CR1_FACTOR
from ccvreg._inference import notes, registry
from ccvreg._inference.analysis import Inference, estimate_df
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.model._convert import get_robustcov_results

_LINEAR_METHODS = {
    "nonrobust": "The classical error, with factor N/(N-K).",
    "HC0": "Robust to heteroskedasticity, with no small-sample factor.",
    "HC1": "Robust to heteroskedasticity, with factor N/(N-K).",
    "HC2": "Robust to heteroskedasticity, with squared residuals divided by 1 - leverage.",
    "HC3": "Robust to heteroskedasticity, with residuals divided by 1 - leverage.",
}
"""statsmodels' own descriptions of these do not give the factor."""


@dataclass(frozen=True)
class Errors:
    """One covariance of one model, and the design that it was computed for."""

    name: str
    estimate: Estimate
    df: Callable[[Array], float]
    """Maps a contrast [K] to its degrees of freedom: infinite under the normal distribution."""
    distribution: str
    clusters: Mapping[str, int] = field(default_factory=dict)
    design_based: bool = False
    sampling: Sampling | None = None
    treatment: str = ""
    units: Mapping[str, int] = field(default_factory=dict)
    """The assignment unit with its count, where this covariance uses it."""
    remarks: tuple[str, ...] = ()
    few_clusters: tuple[str, ...] = ()
    """What to warn of, if these errors are used in a test."""


@dataclass(frozen=True)
class Column:
    """A model. `errors` has an entry per bracket: a covariance, or why there is none."""

    outcome: str
    names: tuple[str, ...]
    params: Array
    estimable: Callable[[Array], Array]
    n_rows: int
    r_squared: float
    weighted: bool
    absorbed: Mapping[str, int]
    errors: tuple[Errors | str, ...]

    @property
    def found(self) -> list[Errors]:
        return [each for each in self.errors if isinstance(each, Errors)]


def read(results: Any, requests: Mapping[str, Mapping[str, Any]] | None) -> Column:
    """Read `results`, with each covariance in `requests`, or else its own."""
    if not hasattr(results, "cov_params") or np.ndim(getattr(results, "params", 0)) != 1:
        hint = " Call its fit() first." if hasattr(results, "fit") else ""
        raise InputError(
            "table takes the results of ccvreg or statsmodels models with one equation, not "
            f"{type(results).__name__}.{hint}"
        )
    source = _Source(results)
    errors = (
        [source.own()] if requests is None else list(map(source.get, requests, requests.values()))
    )
    model = getattr(results, "model", None)
    fit = None if source.ours is None else source.ours._inference.fit
    params = np.asarray(results.params, dtype=float)
    names = fit.names if fit else getattr(results.params, "index", None)
    weights = getattr(model, "weights", None)
    return Column(
        outcome=str(getattr(model, "endog_names", "y")),
        names=tuple(map(str, model.exog_names if names is None else names)),  # type: ignore[union-attr]
        params=params,
        estimable=fit.estimable if fit else lambda rows: np.ones(len(rows), dtype=bool),
        n_rows=fit.n_rows if fit else int(results.nobs),
        r_squared=_r_squared(results),
        weighted=getattr(model, "_weighted", _is_linear(results) and bool(np.any(weights != 1))),
        absorbed=fit.absorbed if fit else {},
        errors=tuple(errors),
    )


def _is_linear(results: Any) -> bool:
    linear = isinstance(getattr(results, "_results", results), RegressionResults)
    return linear and hasattr(results.model, "whiten") and hasattr(results.model, "weights")


def _r_squared(results: Any) -> float:
    with suppress(AttributeError, TypeError, ValueError):  # It has none, or its data are gone.
        return float(results.rsquared)
    return np.nan


class _Source:
    """Serves covariances of a fit. A statsmodels fit is converted only if another is asked for."""

    def __init__(self, results: Any) -> None:
        self.results = results
        self.plain = not hasattr(results, "_inference")
        self.ours = None if self.plain else results

    def own(self) -> Errors:
        if self.plain:
            return _stock_errors(self.results)
        inference = self.results._inference
        if inference.source is None:
            return _without_data(self.results)
        return _errors(inference, inference.cov_type)

    def get(self, name: str, options: Mapping[str, Any]) -> Errors | str:
        if name.lower() == str(getattr(self.results, "cov_type", "")).lower() and not options:
            return self.own()
        try:
            given = canonical(options)
            results = self._converted()
            inference = getattr(results, "_results", results)._inference_for(given)
            name = inference.analysis.estimator(name).name
            if inference is not results._inference:  # The design is not the fit's any more.
                given = dict(inference.options) | given if name == inference.cov_type else given
                inference = replace(inference, cov_type="")
            errors = _errors(inference, name, given)
        except NotApplicableError as error:
            return str(error).replace("or in cov_kwds", f"or as {{{name!r}: {{'groups': ...}}}}")
        if self.plain and errors.clusters and options.get("groups") is None:
            return replace(errors, clusters=_stock_clusters(self.results))
        return errors

    def _converted(self) -> Any:
        if self.ours is None:
            if not _is_linear(self.results):
                kind = type(self.results.model).__name__
                raise NotApplicableError(f"A {kind} model has only the errors it was fitted with.")
            chosen = self.results.use_t and self.results.cov_type != "nonrobust"
            self.ours = get_robustcov_results(self.results, "nonrobust", use_t=chosen or None)
        return self.ours


def _errors(inference: Inference, name: str, options: Mapping[str, Any] | None = None) -> Errors:
    analysis, estimate = inference.analysis, inference.beside(name, options)
    sums, entry = analysis.sums, analysis.estimator(name)
    use_t = inference.uses_t(name, options)

    units = {}
    if sums.assignment and (entry.design_based or name == "cluster-assignment"):
        units[sums.assignment] = int(sums.cells.sizes.sum())
    few = not use_t and name not in notes.OFF_THE_CLUSTERS
    return Errors(
        name=name,
        estimate=replace(estimate, method=_LINEAR_METHODS.get(name, estimate.method)),
        df=lambda contrast: inference.df_of(estimate, contrast) if use_t else np.inf,
        distribution=notes.distribution(use_t, estimate.df),
        clusters=sums.cluster_counts,
        design_based=entry.design_based,
        sampling=analysis.sampling if estimate.covered else None,
        treatment=sums.treatment.description if estimate.covered else "",
        units=units,
        remarks=tuple(map(str, (*analysis.notes, *estimate.notes))),
        few_clusters=tuple(notes.normal_with_few(sums)) if few else (),
    )


def _without_data(results: Any) -> Errors:
    inference = results._inference
    name, estimate, entry = inference.cov_type, inference.estimate, registry.find(results.cov_type)
    lost = "The fit's data were removed, and its p and q with them."
    return Errors(
        name=name,
        estimate=replace(estimate, method=_LINEAR_METHODS.get(name, estimate.method)),
        df=lambda row: estimate_df(estimate, row[None])[0] if inference.use_t else np.inf,
        distribution=notes.distribution(inference.use_t, estimate.df),
        clusters=_stock_clusters(results),
        design_based=entry is not None and entry.design_based,
        remarks=(*map(str, estimate.notes), *[lost] * bool(estimate.covered)),
    )


def _stock_errors(results: Any) -> Errors:
    name, given = getattr(results, "cov_type", "nonrobust"), getattr(results, "cov_kwds", {})
    method = given.get("description", "The model's own covariance").removesuffix(".") + "."
    if _is_linear(results):
        method = _LINEAR_METHODS.get(name, method)
    if name.lower() == "cluster":
        method = f"CR1, with factor {CR1_FACTOR} and K = {len(results.params):,}."
        if not given.get("use_correction", True):
            method = "CR0, with no small-sample factor."
    use_t = getattr(results, "use_t", False)
    df = getattr(results, "df_resid_inference", results.df_resid) if use_t else np.inf
    estimate = Estimate(np.asarray(results.cov_params(), dtype=float), df, method)
    distribution = notes.distribution(use_t, df)
    return Errors(name, estimate, lambda contrast: df, distribution, _stock_clusters(results))


def _stock_clusters(results: Any) -> dict[str, int]:
    """Count the clusters of a fit that has no design. Their names are there only by luck."""
    groups = getattr(results, "cov_kwds", {}).get("groups")
    counts = np.atleast_1d(getattr(results, "n_groups", [])).tolist()
    if groups is not None:
        counts = pd.DataFrame(groups).nunique().tolist()
    names = list(getattr(groups, "columns", [getattr(groups, "name", None)] * len(counts)))
    plain = ["groups"] if len(counts) == 1 else [f"groups {i + 1}" for i in range(len(counts))]
    return {str(a or b): int(n) for a, b, n in zip(names, plain, counts, strict=True)}
