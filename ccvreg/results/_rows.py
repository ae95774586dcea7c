"""What results with rows in memory add: summaries, predictions, refits and pickling."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults

from ccvreg import _storage
from ccvreg._common.types import Array
from ccvreg._design.arguments import DESIGN
from ccvreg._design.columns import for_prediction
from ccvreg._design.formula import SPEC, words
from ccvreg._design.rows import from_polars
from ccvreg._design.spec import Design
from ccvreg._evidence.levels import Level
from ccvreg._inference import notes
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._notes import warn
from ccvreg.diagnosis._following import coefficient_tests
from ccvreg.exceptions import FewClustersWarning, InputError, NotApplicableError
from ccvreg.results import _nested, _predictions, _saving, _summary
from ccvreg.results._inherited import InheritedMixin
from ccvreg.results._outsiders import ignores_effects, is_ours


class RowResults(InheritedMixin):
    """Listed before statsmodels' results class."""

    _design: Design | None
    _plain: type
    _notes: Sequence[str] = ()
    """The notes on the covariance, kept when the data are removed."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # statsmodels builds results of a fit's class for its own ends. Those are plain ones.
        return cls._plain(*args, **kwargs) if args or kwargs else super().__new__(cls)

    @classmethod
    def _create(cls, model: Any, design: Design, inference: Inference) -> Any:
        self = cls.__new__(cls)
        RegressionResults.__init__(
            self, model, inference.fit.params.copy(), model.normalized_cov_params.copy()
        )
        self._design = design
        self._adopt(inference)
        own = f"cov_{self.cov_type}"
        if model._pinv is not None and not model._absorbed and hasattr(RegressionResults, own):
            self.cov_params_default = getattr(self, own)  # On small data, to its last digit.
        if "scale" in self.cov_kwds:
            self.scale = self.cov_kwds["scale"]
        if inference.estimator.namesake:
            codes = np.column_stack([each.codes for each in design.groups])
            self.cov_kwds["groups"] = codes[:, 0] if codes.shape[1] == 1 else codes
        return self

    def _refit(self, inference: Inference) -> Any:
        assert self._design is not None
        return _saving.labelled(self._create(self.model, self._design, inference))

    def _at_level(self, level: Level) -> Any:
        assert self._design is not None
        units = self._design.groups[0] if level.strata else None
        design = replace(self._design, groups=(level.groups,), assignment=units, fractions={})
        if level.strata:
            design = replace(design, assignment_strata=level.groups)
        inference = self.model._analyse(design).infer("cluster", {}, None)
        return self._create(self.model, design, inference)

    def _inference_for(self, options: dict[str, Any]) -> Inference:
        given = {name: options.pop(name) for name in DESIGN if name in options}
        if not given or self._design is None:
            return self._inference
        design = self._design.at_fit(given, self.model._sample.rows)
        return replace(self._inference, source=lambda: self.model._analyse(design))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Return results with another covariance, and this fit's design.

        As in statsmodels they are not labelled, and use t if these do. For labelled results use
        `ccvreg.get_robustcov_results`.
        """
        if use_t is None and self.use_t:
            use_t = True
        return self.model._fit(self._design, cov_type, kwargs, use_t, {})

    def _f_test(self) -> tuple[float, float, str]:
        if "overall_f" not in self._cache:
            data = self.model.data
            self._cache["overall_f"] = self._overall_f(data.const_idx, bool(data.k_constant))
        return self._cache["overall_f"]

    @property
    def fvalue(self) -> float:
        """The F statistic of all slopes, under this covariance."""
        return super().fvalue if self._inference.estimator.classical else self._f_test()[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return super().f_pvalue if self._inference.estimator.classical else self._f_test()[1]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        compare: bool | Sequence[str] | Mapping[str, Any] | None = None,
    ) -> Any:
        """Summarize the fit, with several standard errors for the treatment side by side.

        Parameters
        ----------
        yname, xname, title, alpha, slim
            As in statsmodels.
        compare : bool or list of str, optional
            Whether to include the table of `compare`, or the estimators for it. By default it is
            there after a design-based fit, and when the model has groups and a treatment.

        Returns
        -------
        Summary
            A statsmodels summary, with ``as_text()``, ``as_html()`` and ``as_latex()``.
        """
        plain = super().summary(yname, xname, title, alpha, slim)
        reason = "" if self._inference.estimator.classical else self._f_test()[2]
        names = [yname or self.model.endog_names, *(xname or self.model.exog_names)]
        has_groups = self._design is not None and bool(self.model._sample.design.groups)
        inference = self._inference
        return _summary.extend(
            plain, inference, names, compare, has_groups, alpha, reason, self._notes
        )

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Summarize the fit in statsmodels' second style, with notes on the covariance."""
        return _summary.extend_second(super().summary2(*args, **kwargs), self._inference)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Predict the outcome, absorbed effects included. It is NaN if the sample cannot tell."""
        fit = self._inference.fit
        if exog is None or not self.model._absorbed:
            exog = self._new_data(exog, transform)
            predicted = super().predict(exog, transform, *args, **kwargs)
            if exog is None or not fit.null.size:
                return predicted
            rows = self._transform_predict_exog(exog, transform)[0]
            return predicted * _predictions.determined(fit, rows)
        frame = _predictions.as_frame(exog)
        if self._design is None or frame is None:
            raise NotApplicableError(
                "With absorbed effects, predict needs the fit's data, and a frame that holds the "
                "regressors and the effects' columns."
            )
        x = self._regressors(self._new_data(frame, transform), transform)
        predicted = _predictions.with_effects(self, self._design.absorbed, frame, x)
        return pd.Series(predicted, index=frame.index)

    def _regressors(self, frame: pd.DataFrame, transform: bool) -> Array:
        if transform and hasattr(self.model, "formula"):
            unique = frame if frame.index.is_unique else frame.reset_index(drop=True)
            return self._transform_predict_exog(unique)[0]
        if not set(self.model.exog_names) <= set(frame.columns):
            raise InputError(f"The frame must have the columns {self.model.exog_names}.")
        return frame[self.model.exog_names].to_numpy(float)

    def _new_data(self, exog: Any, transform: bool) -> Any:
        if exog is None or not transform or not hasattr(self.model, "formula"):
            return from_polars(exog)
        if not hasattr(self.model.data, SPEC):
            raise NotApplicableError(
                "The formula could not be evaluated when these results were loaded: their data "
                "were removed, or it uses something that cannot be saved or has changed. Refit, "
                "or pass the regressors themselves with transform=False."
            )
        formula = self.model.data.formula
        if isinstance(exog, pd.Series) and isinstance(formula, str):
            names = words(formula)
            if exog.name not in names and exog.index.isin(names).any():  # It is one row.
                exog = _predictions.as_frame(exog)
        return for_prediction(exog, formula)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Return predictions with intervals, on this fit's distribution."""
        self._refuse_absorbed("get_prediction")
        if any(test is None or test.df is None for test in self._inference.tests.values()):
            text = "Too few clusters carry this fit for a prediction's interval to be trusted."
            warn(text, FewClustersWarning)
        exog = self._new_data(exog, transform)
        prediction = super().get_prediction(exog, transform, *args, **kwargs)
        df = getattr(self, "df_resid_inference", self.df_resid)
        if self.use_t and np.ndim(self._inference.estimate.df):
            rows = self._transform_predict_exog(exog, transform)[0]
            rows = self.model.exog if rows is None else rows[~np.isnan(rows).any(axis=1)]
            distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
            df = np.array([self._inference.test_df(row[None])[0] for row in distinct])[
                inverse.ravel()
            ]
        prediction.df = df
        if self.use_t:
            prediction.dist_args = (df,)
        fit, estimate = self._inference.fit, self._inference.estimate
        if (exog is not None and fit.null.size) or estimate.leaning:
            rows = self.model.exog
            if exog is not None:
                rows = self._transform_predict_exog(exog, transform)[0]
            if len(rows) != len(prediction.predicted):
                rows = rows[~np.isnan(rows).any(axis=1)]
            known = _predictions.determined(fit, rows)
            prediction.predicted = prediction.predicted * known
            prediction.var_pred = np.where(
                estimate.is_zero(rows), np.nan, prediction.var_pred * known
            )
        return prediction

    def _refuse_absorbed(self, what: str) -> None:
        if self.model._absorbed:
            raise ignores_effects(what)

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a `restricted` fit against this one. Return F, its p-value and the restrictions.

        Under ``"cluster"`` and ccvreg's own covariances it is `f_test` of what was left out.
        """
        if not is_ours(self._inference):
            return super().compare_f_test(restricted)
        matrix = _nested.restrictions(self, restricted)
        test = self.f_test(matrix)
        return float(np.squeeze(test.fvalue)), float(test.pvalue), float(len(matrix))

    def compare_lr_test(self, restricted: Any, large_sample: bool = False) -> Any:
        """Run statsmodels' likelihood ratio test, unless the covariance is one that it ignores."""
        self._refuse_ours("compare_lr_test", "Use compare_f_test, which follows it.")
        return super().compare_lr_test(restricted, large_sample)

    def compare_lm_test(self, restricted: Any, demean: bool = True, use_lr: bool = False) -> Any:
        """Run statsmodels' score test, unless the covariance is one that it gets wrong."""
        self._refuse_ours("compare_lm_test", "Use compare_f_test, which follows it.")
        restricted = getattr(restricted, "_results", restricted)
        if not self._inference.estimator.classical:
            self._refuse_absorbed("A robust compare_lm_test")
        if self.model._absorbed or getattr(restricted.model, "_absorbed", False):
            _nested.restrictions(self, restricted)
        return super().compare_lm_test(restricted, demean, use_lr)

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of the squared outcomes, before any effects are absorbed."""
        if self.model._absorbed and "uncentered_tss" not in self._cache:
            whitened = self.model.whiten(self.model.endog)
            self._cache["uncentered_tss"] = whitened @ whitened
        return super().uncentered_tss

    @property
    def HC0_se(self) -> Array:
        """The HC0 errors."""
        return self._where_identified(super().HC0_se)

    @property
    def HC1_se(self) -> Array:
        """The HC1 errors."""
        return self._where_identified(super().HC1_se)

    def _where_identified(self, errors: Array) -> Array:
        fit = self._inference.fit
        return np.where(fit.identified, errors, np.nan) if fit.absorbed else errors

    @property
    def cov_HC2(self) -> Array:
        """The HC2 covariance."""
        self._refuse_absorbed("HC2")
        return super().cov_HC2

    @property
    def cov_HC3(self) -> Array:
        """The HC3 covariance."""
        self._refuse_absorbed("HC3")
        return super().cov_HC3

    def __getattr__(self, name: str) -> Any:
        if name == "effects":  # anova_lm looks for it, and otherwise uses the raw regressors.
            self._refuse_absorbed("A sequential analysis of variance")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file. If that fails, nothing is lost.

        Parameters
        ----------
        fname : path or file
            Where to write. A file that is there is replaced only once the new one is whole.
        remove_data : bool
            Whether to call `remove_data` first.
        """
        _saving.save(self, fname, remove_data)

    def remove_data(self) -> None:
        """Remove everything with a value per row. Tests and intervals still work."""
        if self._inference.estimator.classical:
            self.cov_params_default = self.cov_params()
        if self._design is not None and self.model.exog is not None:
            if self._inference.verdict:
                coefficient_tests(self._inference)  # They cannot be run later.
            self._notes = notes.own_notes(self._inference)
        super().remove_data()
        self.model._forget()
        self.cov_kwds.pop("groups", None)
        self._design = None
        options = {k: v for k, v in self._inference.options.items() if np.ndim(v) == 0}
        self._inference = replace(self._inference, options=options, source=None)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        state["_ccvreg"] = _storage.dump(
            design=state.pop("_design"), inference=state.pop("_inference")
        )
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        stored = _storage.load(self.__dict__.pop("_ccvreg"))
        model, design = self.model, stored["design"]

        def analyse() -> Analysis:
            return model._analyse(design)

        self._design = design
        self._inference = replace(stored["inference"], source=None if design is None else analyse)
