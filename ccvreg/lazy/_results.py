"""The results of a lazy fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ccvreg import _storage
from ccvreg._compat.outsiders import Watched, callers, is_ours, name_of
from ccvreg._inference import registry
from ccvreg._inference.analysis import Inference
from ccvreg._inference.following import coefficient_tests
from ccvreg._shell import saving, summary
from ccvreg._shell.inference import Intervals
from ccvreg._shell.inherited import InheritedMixin
from ccvreg._sums.rows import needs_rows
from ccvreg.diagnosis import Diagnosis
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._diagnosis import LazyDiagnosis
from ccvreg.lazy._reduce.fitted import LazyFit

_LABELLED = ("params", "bse", "tvalues", "pvalues")

_SHARED = (
    *("nobs", "df_model", "df_resid", "df_resid_inference", "n_groups", "cov_type", "cov_kwds"),
    *("use_t", "design_effects", "conf_set", "tidy", "nonlinear_test"),
    *("t_test", "f_test", "wald_test", "compare", "compare_levels", "diagnose"),
    *(test.call or "cluster_test" for test in registry.TESTS),
)
_NEED_ROWS = (
    *("resid", "wresid", "resid_pearson", "fittedvalues", "predict", "get_prediction"),
    *("get_influence", "outlier_test", "HC2_se", "HC3_se", "cov_HC2", "cov_HC3"),
    *("compare_f_test", "compare_lr_test", "compare_lm_test", "el_test", "conf_int_el"),
)


class NeedsRows(NotApplicableError, AttributeError):
    """An attribute error too, so that ``hasattr`` answers False."""


class ArrayResults(InheritedMixin, Intervals):
    """The results as arrays, as statsmodels keeps them inside its wrappers."""

    rsquared_within = np.nan

    def __init__(self, outer: Any, fitted: LazyFit, inference: Inference) -> None:
        fit, names = inference.fit, list(inference.fit.names)
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        model = SimpleNamespace(data=data, exog_names=names, endog_names=outer.model.endog_names)
        self._outer, self.nobs, self.df_resid = outer, float(fit.n_rows), fit.df_resid
        super().__init__(
            model, fit.params.copy(), fit.basis @ fit.basis.T, fitted.ssr / fit.df_resid
        )
        self._adopt(inference)
        self.df_model = fit.n_rows - fit.df_resid - fit.spans_constant
        self._describe(fitted)

    def _describe(self, fitted: Any) -> None:
        """Set the attributes that only this kind of model has."""
        self.ssr, fit = fitted.ssr, fitted.sums.fit
        self.rsquared = 1 - fitted.ssr / fitted.total if fitted.total else np.nan
        self.rsquared_within = self._within(fitted.ssr)
        self.rsquared_adj = 1 - (1 - self.rsquared) * (self.df_model / fit.df_resid + 1)

    @property
    def _public(self) -> LazyResults:
        return self._outer

    def _refit(self, inference: Inference) -> LazyResults:
        fitted, fractions = inference.analysis.fitted
        return type(self._outer)(self._outer.model, fitted, fractions, inference)

    def diagnose(self, term: Any = None) -> Diagnosis:
        return LazyDiagnosis(self, term)

    diagnose.__doc__ = InheritedMixin.diagnose.__doc__

    def _f_test(self, draws: bool = True) -> tuple[float, float, str]:
        if self._inference.estimator.classical and self.df_model and self.ssr:
            explained = self._outer._fitted.total - self.ssr
            statistic = explained / self.df_model / self.scale
            return statistic, float(stats.f.sf(statistic, self.df_model, self.df_resid)), ""
        return self._wald_f(draws)

    def _wald_f(self, draws: bool) -> tuple[float, float, str]:
        fit = self._inference.fit
        constant = fit.names.index("Intercept") if "Intercept" in fit.names else None
        return self._overall_f(constant, fit.spans_constant, draws)

    @property
    def fvalue(self) -> float:
        return self._f_test()[0]

    @property
    def f_pvalue(self) -> float:
        return self._f_test()[1]

    def _tables(self, title: str | None, alpha: float, **names: Any) -> tuple[Any, str]:
        """Return statsmodels' part of the summary, and why it has no F statistic, if so."""
        kind = "WLS" if self._outer._fitted.weighted else "OLS"
        title = title or f"{kind} Regression Results"
        plain = summary.of_least_squares(self, f"Lazy {kind}", title, alpha, **names)
        return plain, self._f_test()[2]

    def _finished(self, out: Any) -> Any:
        return out


def _check_rows(results: LazyResults) -> None:
    """Refuse the model to statsmodels' functions, which look for its rows."""
    if calls := callers(2):
        name = name_of(calls[-1])
        if name == "summary_col":
            raise NotApplicableError("summary_col cannot read a lazy fit. Use ccvreg.table.")
        raise needs_rows(f"statsmodels' {name}")


class LazyResults:
    """The results of `LazyOLS.fit`. They hold sums and no rows, and pickle without the source.

    The members below are those of an in-memory fit. So are the methods ``t_test``, ``f_test``,
    ``wald_test``, ``nonlinear_test``, ``tidy``, ``compare``, ``compare_levels``, ``diagnose``,
    ``wild_bootstrap_test`` and ``cluster_test``.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        By coefficient.
    nobs, df_model, df_resid, ssr, scale, rsquared, rsquared_adj, fvalue, f_pvalue : float
        As in statsmodels.
    rsquared_within, design_effects
        As in memory.
    cov_type, cov_kwds, use_t, n_groups, df_resid_inference
        The covariance in use.
    model : LazyOLS
        The model that was fitted.
    """

    model: Any = Watched(_check_rows)
    _arrays = ArrayResults
    _own: tuple[str, ...] = ("ssr", "scale", "rsquared", "rsquared_adj", "rsquared_within")
    _own += ("fvalue", "f_pvalue")
    """The members that not every kind of model has."""
    _notes = ()

    def __init__(
        self, model: Any, fitted: LazyFit, fractions: Mapping[str, Any], inference: Inference
    ) -> None:
        self.model, self._fitted, self._fractions = model, fitted, fractions
        self._inference, self._names = inference, list(inference.fit.names)
        self._results = self._arrays(self, fitted, inference)

    def __getattr__(self, name: str) -> Any:
        if name in _LABELLED:
            values = self._results._shown if name == "params" else getattr(self._results, name)
            return pd.Series(values, index=self._names, copy=True)
        if name in (*_SHARED, *self._own, "_inference_for", "_table_rows"):
            return getattr(self._results, name)
        if name in _NEED_ROWS:
            raise NeedsRows(str(needs_rows(name)))
        raise AttributeError(
            f"Lazy results have no attribute {name!r}. For all that statsmodels offers, load the "
            "data."
        )

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *_LABELLED, *_SHARED, *self._own})

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        return pd.DataFrame(self._results.cov_params(), self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each coefficient's confidence interval, at level 1 - `alpha`."""
        return pd.DataFrame(self._results.conf_int(alpha), self._names)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        compare: bool | Sequence[str] | Mapping[str, Any] | None = None,
    ) -> Any:
        """Summarize the fit as `ccvreg.results.CausalClusterOLSResults.summary` does.

        It takes the same arguments. The tests on residuals are always left out, as with `slim`.
        """
        results, analysis = self._results, self._inference.analysis
        yname, xname = yname or self.model.endog_names, list(xname or self._names)
        plain, reason = results._tables(title, alpha, yname=yname, xname=xname)
        summary.blank(plain, results._shown)
        has_groups = bool(analysis.sums.cluster_counts)
        out = summary.extend(plain, results, [yname, *xname], compare, has_groups, alpha, reason)
        if not is_ours(self._inference):  # Its notes leave out how the rows were read.
            read = [note.text for note in analysis.notes if not note.warning]
            out.notes = [*out.notes, self._inference.estimate.method, *read]
        return results._finished(out)

    def save(self, fname: Any) -> None:
        """Pickle the results to a path or an open file, for ``statsmodels.api.load``.

        A file that is there is replaced only once the new one is whole.
        """
        saving.write(self, fname)

    def __getstate__(self) -> dict[str, Any]:
        if self._inference.advised:  # Some may need the source.
            coefficient_tests(self._inference)
        return _storage.dump(
            model=self.model,
            fitted=self._fitted,
            fractions=dict(self._fractions),
            inference=self._inference.concluded,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = _storage.load(state)
        fitted, fractions = stored["fitted"], stored["fractions"]
        analysis = fitted.analyse(fractions)
        inference = replace(stored["inference"], source=lambda: analysis)
        LazyResults.__init__(self, stored["model"], fitted, fractions, inference)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.model.formula!r}, cov_type={self.cov_type!r}>"
