"""What results add when statsmodels has no class for their model: residuals, R² and a summary."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.regression._prediction import PredictionResults

from ccvreg._common.types import Array
from ccvreg._design.spec import Design
from ccvreg._inference.analysis import Inference
from ccvreg._shell import summary
from ccvreg._shell.inference import Intervals
from ccvreg._shell.results import RowResults
from ccvreg._shell.saving import ResultsWrapper
from ccvreg.exceptions import NotApplicableError


class PlainResults(RowResults, Intervals):
    """A model's own class sets `_heading`, and may override `_residuals` and `_describe`."""

    _plain, _wrapper = LikelihoodModelResults, ResultsWrapper
    _heading: str
    resid: Any
    _cache: dict[str, Any]
    rsquared_within = np.nan

    @classmethod
    def _create(cls, model: Any, design: Design, inference: Inference) -> Any:
        self, fit, sums = cls.__new__(cls), inference.fit, inference.analysis.sums
        LikelihoodModelResults.__init__(self, model, fit.params.copy(), fit.basis @ fit.basis.T)
        self._cache, self.nobs = {}, fit.n_rows
        self.df_model, self.df_resid = model.df_model, fit.df_resid
        self.resid, weights = self._residuals(sums).copy(), model._sample.weights
        self._data_attr.append("resid")
        self.ssr = float(self.resid @ (self.resid if weights is None else self.resid * weights))
        self.scale = self.ssr / fit.df_resid if fit.df_resid > 0 else np.nan
        centred = model.endog - model.k_constant * np.average(model.endog, weights=weights)
        total = centred @ (centred if weights is None else centred * weights)
        self.rsquared = 1 - self.ssr / total if total else np.nan
        self._describe(sums, design)
        self._take(design, inference)
        return self

    def _residuals(self, sums: Any) -> Array:
        return sums.rows.resid

    def _describe(self, sums: Any, design: Design) -> None:
        """Set the attributes that only this model has."""

    @property
    def fittedvalues(self) -> Any:
        """The outcome less `resid`, with any absorbed effects."""
        return None if self.resid is None else self.model.endog - self.resid

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict from the regressors and the absorbed effects."""
        if exog is None:
            return self.fittedvalues
        if self.model._absorbed:
            return self._with_effects(exog, transform, self.fittedvalues)
        return self._determined(exog, transform)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Any:
        """Return predictions of the mean, with intervals under this fit's covariance."""
        self._refuse_absorbed("get_prediction")
        if getattr(self.model, "_link", None) or (exog is None and self.model.exog is None):
            raise NotApplicableError(
                "get_prediction needs a linear model, and rows to predict. Use predict(), or "
                "t_test() on a row of regressors."
            )
        rows, labels = self.model.exog, self.model.data.row_labels
        if exog is not None:
            rows, labels = self._transform_predict_exog(self._new_data(exog, transform), transform)
        variance = np.einsum("nk,nk->n", rows @ self.cov_params(), rows)
        found = PredictionResults(
            rows @ self.params, variance, self.ssr / self.df_resid, row_labels=labels
        )
        return self._followed(found, rows, exog is not None)

    @property
    def llf(self) -> float:
        """Only least squares has a log-likelihood here."""
        raise AttributeError(f"This model ({self.model._title}) has no log-likelihood.")

    @property
    def fvalue(self) -> float:
        """The Wald F statistic of all slopes, under this covariance."""
        return self._f_test()[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._f_test()[1]

    def _remove_rows(self) -> None:
        if self._design is not None:
            _ = self._f_test(), self.model.endog_names  # Both are kept once they are read.
        super()._remove_rows()

    def _plain_summary(self, yname: Any, xname: Any, title: Any, alpha: float) -> Any:
        left = {"Dep. Variable:": None, "Method:": self.model._title}
        right = {"No. Observations:": None, "Df Residuals:": None}
        sides = (
            left | {"Covariance Type:": self.cov_type},
            right | ({} if np.isnan(self.rsquared) else {"R-squared:": f"{self.rsquared:#8.3f}"}),
        )
        return summary.tables(self, sides, title or self._heading, alpha, yname=yname, xname=xname)

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: there is only `summary`."""
        raise NotApplicableError("This model has no summary2. Use summary(), or ccvreg.table.")
