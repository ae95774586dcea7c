"""The adapters for statsmodels' results, and for ours, which have the same interface."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from ccvreg._common.options import canonical
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.cluster import describe_cluster
from ccvreg._fits.view import Covariance, FitView, Observations, Requests
from ccvreg._inference import registry
from ccvreg._inference.analysis import Inference
from ccvreg._notes import Note
from ccvreg._shell.convert import convertible_title, get_robustcov_results, refuse_misread
from ccvreg.exceptions import CcvregWarning, InputError, NotApplicableError
from ccvreg.results import MarginalEffects, Ratios


class _ResultsFit(FitView):
    """What both read through statsmodels' interface."""

    def __init__(self, results: Any) -> None:
        self.results, model = results, getattr(results, "model", None)
        self.outcome = str(getattr(model, "endog_names", "y"))
        self.params = np.array(getattr(results, "_results", results).params, dtype=float)
        self.model = getattr(model, "_title", None) or convertible_title(model)
        weighted = _is_linear(results) and bool(np.any(results.model.weights != 1))
        self.weighted = getattr(model, "_weighted", weighted)

    def _follow(self, inference: Inference) -> None:
        self.regression = fit = inference.fit
        self.names, self.n_rows = tuple(map(str, fit.names)), fit.n_rows
        self.absorbed = list(fit.absorbed)

    def r_squared(self) -> tuple[float, float]:
        return _share(self.results, "rsquared"), _share(self.results, "rsquared_within")

    def observations(self) -> Observations:
        model = self.results.model
        return _observations(model, model.exog_names, model.exog)

    def request(self, requests: Requests) -> None:
        self.requested = list(map(self._covariance, requests, requests.values()))

    def _covariance(self, name: str, options: Mapping[str, Any]) -> Covariance | str:
        same = name.lower() == str(getattr(self.results, "cov_type", "")).lower()
        if same and not (options or self.own.advised):
            return self.own
        try:
            return self._other(name, canonical(options))
        except NotApplicableError as error:
            if "argument" in (lacking := vars(error)):
                return (
                    f"{lacking['request']}, or as {{{name!r}: {{{lacking['argument']!r}: ...}}}}."
                )
            return str(error)

    def _other(self, name: str, given: dict[str, Any]) -> Covariance:
        return _computed(self.results, name, given)


class CcvregFit(_ResultsFit):
    def __init__(self, results: Any) -> None:
        self.ratios = isinstance(results, Ratios)
        self.quantity = results._title if isinstance(results, Ratios | MarginalEffects) else ""
        super().__init__(results._base if self.ratios else results)
        self._follow(inference := self.results._inference)
        if inference.source:
            self.own = _of_inference(inference)
            return
        estimate = replace(inference.estimate, method=inference.method)
        remarks = [*estimate.notes, *[Note.of("data-removed")] * bool(estimate.covered)]
        self.own = _as_fitted(self.results, estimate, remarks)

    @cached_property
    def inference(self) -> Inference | None:
        return self.own.inference if self.own.analysis else None

    def observations(self) -> Observations:
        results = getattr(self.results, "_base", self.results)
        lazy = getattr(results, "_fitted", None)
        if lazy is not None and hasattr(lazy, "signs") and lazy.outcome is not None:
            signs = dict(zip(lazy.sums.as_designed.fit.names, lazy.signs.T, strict=True))
            weights = lazy.sums.patterns.weight_sum if lazy.weight_sum is None else lazy.weight_sum
            return Observations(lazy.outcome, weights, signs, self.weighted)
        sums = results._inference.analysis.sums.as_designed
        return _observations(results.model, sums.fit.names, sums.rows.exog)


class StatsmodelsFit(_ResultsFit):
    """It is converted only if another covariance is asked for."""

    def __init__(self, results: Any) -> None:
        super().__init__(results)
        model, quantile = results.model, getattr(results, "q", None)
        names = getattr(results.params, "index", None)
        self.names = tuple(map(str, model.exog_names if names is None else names))
        self.n_rows, self._converted = int(getattr(results, "nobs", None) or len(model.endog)), None
        if not (self.model or _is_linear(results)):  # It must not pass for OLS.
            self.model = type(model).__name__
        self.model += f" ({quantile:g})" if isinstance(quantile, float) else ""
        df = getattr(results, "df_resid_inference", getattr(results, "df_resid", np.inf))
        cov, method = np.array(results.cov_params(), dtype=float), _method(results)
        if hasattr(results, "cov_re") and len(cov) > results.k_fe:
            self.params[results.k_fe :] *= results.scale  # They were in units of the residual's.
            cov[results.k_fe :] = cov[:, results.k_fe :] = np.nan
            method += " The variances of the random effects are shown without errors."
        own = _as_fitted(results, Estimate(cov, df, method), [])
        self.own = replace(own, pvalues=lambda: np.asarray(results.pvalues))

    @cached_property
    def inference(self) -> Inference | None:
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", CcvregWarning)  # They are about the classical errors.
            return get_robustcov_results(self.results, "nonrobust")._inference
        return None

    def request(self, requests: Requests) -> None:
        refuse_misread(self.results)
        super().request(requests)
        if self._converted is not None:  # Our errors leave out a mixed model's variances.
            self._follow(self._converted._inference)
            count, own = len(self.names), self.own
            self.params, cov = self.params[:count], own.estimate.cov[:count, :count]
            cut = replace(own, estimate=replace(own.estimate, cov=cov))
            self.requested = [cut if each is own else each for each in self.requested]

    def r_squared(self) -> tuple[float, float]:
        if self._converted is not None and hasattr(self.results, "cov_re"):  # It has none itself.
            return CcvregFit(self._converted).r_squared()
        return super().r_squared()

    def _other(self, name: str, given: dict[str, Any]) -> Covariance:
        results = self.results
        if self._converted is None:
            if not (_is_linear(results) or convertible_title(results.model)):
                kind = type(results.model).__name__
                raise NotApplicableError(f"A {kind} model has only the errors it was fitted with.")
            chosen = results.use_t and not self.own.estimator.classical
            self._converted = get_robustcov_results(results, "nonrobust", use_t=chosen or None)
        found = _computed(self._converted, name, dict(given))
        if found.clusters and given.get("groups") is None and not found.advised:
            return replace(found, clusters=self.own.clusters)
        return found


def _computed(results: Any, name: str, given: dict[str, Any]) -> Covariance:
    """Run an estimator on our `results`. The options `given` may change the design."""
    if registry.is_auto(name):
        return CcvregFit(_advised(results, given)).own
    inference = getattr(results, "_results", results)._inference_for(given)
    name = registry.estimator(name).name
    if inference.advised:  # A named error has its own options and distribution.
        inference = replace(inference, cov_type="", chosen_use_t=None)
    elif inference is not results._inference:  # The design is not the fit's any more.
        given = dict(inference.options) | given if name == inference.cov_type else given
        inference = replace(inference, cov_type="")
    return _of_inference(inference.beside(name, given))


def _advised(results: Any, design: Mapping[str, Any]) -> Any:
    """Return `results` under the advice. Its warnings go to the table's notes."""
    if hasattr(results, "_beside"):  # They are derived from other results.
        advised = _advised(results._base, design)
        return (
            results
            if advised is results._base
            else results._beside(getattr(advised, "_results", advised))
        )
    if not design:
        return results if results._inference.advised else results.diagnose()._results
    if hasattr(results, "get_robustcov_results"):
        return results.get_robustcov_results(registry.AUTO, **design)
    return results.model.fit(registry.AUTO, **design)


def _of_inference(inference: Inference) -> Covariance:
    estimate = replace(inference.estimate, method=inference.method)
    name, rows = inference.estimator.name, partial(inference.analysis.statistics, inference)
    return Covariance(name, estimate, inference.use_t, inference.clusters, inference, (), rows)


def _as_fitted(results: Any, estimate: Estimate, remarks: list[Note]) -> Covariance:
    """Describe errors whose design is not at hand: statsmodels', or ours without their data."""
    finished = getattr(results, "mle_retvals", {}).get("converged", True)
    if not (finished and getattr(results, "converged", True)):
        remarks = [*remarks, Note.of("not-converged")]
    return Covariance(
        getattr(results, "cov_type", "nonrobust"),
        estimate,
        getattr(results, "use_t", False),
        _counted_clusters(results),
        getattr(results, "_inference", None),
        remarks,
        getattr(results, "_table_rows", dict),
    )


def _method(results: Any) -> str:
    """Describe the covariance of a fit by statsmodels."""
    entry = registry.find(getattr(results, "cov_type", "nonrobust"))
    given, linear = getattr(results, "cov_kwds", {}), _is_linear(results)
    if entry and entry.in_statsmodels:
        return describe_cluster(given.get("use_correction", True), len(results.params))
    if entry and linear and entry.explanation:
        return entry.explanation
    if hasattr(results.model, "cov_struct"):
        clustered = ", which is clustered on its groups" * (results.cov_type != "naive")
        return f"The GEE's {results.cov_type.replace('_', '-')} covariance{clustered}."
    if "description" in given and (linear or not (entry and entry.classical)):  # Else it is OLS's.
        return given["description"].removesuffix(".") + "."
    return "The model's own covariance."


def _counted_clusters(results: Any) -> dict[str, int]:
    """Count the clusters of a fit that has no design. Their names are there only by luck."""
    groups = getattr(results, "cov_kwds", {}).get("groups")
    counts = np.atleast_1d(getattr(results, "n_groups", [])).tolist()
    if hasattr(getattr(results, "model", None), "cov_struct"):
        counts = [results.model.num_group]
    if groups is not None:
        counts = pd.DataFrame(groups).nunique().tolist()
    names = list(getattr(groups, "columns", [getattr(groups, "name", None)] * len(counts)))
    plain = ["groups"] if len(counts) == 1 else [f"groups {i + 1}" for i in range(len(counts))]
    return {str(a or b): int(n) for a, b, n in zip(names, plain, counts, strict=True)}


def _is_linear(results: Any) -> bool:
    linear = isinstance(getattr(results, "_results", results), RegressionResults)
    return linear and hasattr(results.model, "whiten") and hasattr(results.model, "weights")


def _share(results: Any, name: str) -> float:
    with suppress(AttributeError, TypeError, ValueError):  # It has none, or its data are gone.
        return float(getattr(results, name))
    return np.nan


def _observations(model: Any, names: Any, exog: Any) -> Observations:
    if np.size(model.endog) != len(exog):
        raise NotApplicableError("The outcome has several columns.")
    if hasattr(model, "var_weights"):
        weights = model.var_weights * model.freq_weights * getattr(model, "n_trials", 1)
    elif hasattr(model, "_sample"):
        weights = model._sample.weights
    else:
        weights = model.weights if np.size(getattr(model, "weights", 1)) > 1 else None
    return Observations(model.endog, weights, dict(zip(names, exog.T, strict=False)))
