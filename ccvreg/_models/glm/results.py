"""The results of a generalized linear model, and what other fits by iteration share with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins
from statsmodels.genmod.families import Binomial, links
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

from ccvreg._common import options
from ccvreg._common.distributions import critical_value, two_sided
from ccvreg._common.types import Array
from ccvreg._design.rows import RowMap
from ccvreg._design.sample import read_numbers
from ccvreg._design.spec import Design
from ccvreg._inference import following
from ccvreg._inference.analysis import Inference
from ccvreg._models.glm.changes import Changes
from ccvreg._models.glm.estimates import MarginalEffects, Ratios
from ccvreg._notes import Note
from ccvreg._report.summary import Summary
from ccvreg._shell import predictions
from ccvreg._shell.inference import Intervals
from ccvreg._shell.results import RowResults
from ccvreg._shell.saving import OwnIntervals
from ccvreg._sums.rows import data_removed
from ccvreg.exceptions import InputError, NotApplicableError


class IteratedResults(RowResults):
    """Listed before statsmodels' results class."""

    _ratios: str
    """What the exponentials of the coefficients are called; empty if they mean nothing."""

    @property
    def _lost_terms(self) -> Sequence[str]:
        return (*self.model._separated, *super()._lost_terms)

    def get_ratios(self) -> Ratios:
        """Return the odds ratios of a logit, or the rate ratios of a model with the log link.

        Returns
        -------
        Ratios
            With ``params``, ``bse``, ``pvalues``, ``conf_int()``, ``summary()`` and ``compare()``,
            all under this fit's covariance. `ccvreg.table` takes it as it takes a fit.
        """
        if not self._ratios:
            raise NotApplicableError(
                f"The coefficients of this model ({self.model._title}) are not the logs of any "
                "ratio. Use get_margeff(), or a logit."
            )
        return Ratios(self, self._ratios)

    def _offsets(self, exog: Any, given: dict[str, Any]) -> dict[str, Any]:
        """Read the offset and the exposure of new rows, by default from the fit's own columns."""
        frame, out = predictions.as_frame(exog), dict(given)
        rows = None if frame is None else RowMap.of_frame(frame)
        columns = self.model._number_columns
        for what in ("offset", "exposure"):
            value, name = given.get(what), columns.get(what)
            if value is None and what in columns and rows and hasattr(self.model, "formula"):
                if name and rows.has(name):
                    value = name
                else:
                    Note.of("offset-left-out", what=what, name=name).warn()
            if isinstance(value, str):
                if rows is None:
                    raise InputError(f"{what}={value!r} names a column, but there is no frame.")
                out[what] = read_numbers(value, what, rows)[1]
        return out


class StudentMargins(DiscreteMargins):
    """statsmodels' ``DiscreteMargins``, with t on `df` degrees of freedom in place of z.

    Under the advice, each effect has its coefficient's test, since they are zero together.
    """

    __module__ = "ccvreg.results"
    df: float
    _tests: Sequence[Any] = ()
    _errors: Array

    @classmethod
    def _of(cls, theirs: DiscreteMargins, fit: Any) -> "StudentMargins":
        self, inference = cls.__new__(cls), fit._inference
        self.__dict__ = {**vars(theirs), "df": float(np.nanmin(inference.estimate.df))}
        if inference.advised:
            shown = np.flatnonzero(np.ptp(fit.model.exog, axis=0))
            self._tests = [following.coefficient_test(inference, j) for j in shown.tolist()]
            self._errors = fit.bse[shown]
        return self

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        own, tests = two_sided(self.tvalues, self.df), self._tests
        if not tests:
            return own
        df = np.array([getattr(test, "df", None) for test in tests], float)
        return np.where(np.isnan(df), following.pvalues(tests), two_sided(self.tvalues, df))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each effect's interval."""
        reach = critical_value(alpha, self.df)
        if self._tests:
            reach = following.reaches(self._tests, self._errors, alpha)
        margin = reach * self.margeff_se[..., None] * [-1, 1]
        return self.margeff[..., None] + margin

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """Return the effects and their tests as a frame."""
        return super().summary_frame(alpha).rename(columns={"z": "t", "Pr(>|z|)": "Pr(>|t|)"})

    def summary(self, alpha: float = 0.05) -> Any:
        """Return the effects and their tests as a summary."""
        out = super().summary(alpha)
        for cell in out.tables[1][0]:
            cell.data = {"z": "t", "P>|z|": "P>|t|"}.get(cell.data, cell.data)
        return out


def _remove_data(results: GLMResults) -> None:
    """Have statsmodels remove the data. It can do so only from its own class."""
    plain = object.__new__(GLMResults)
    plain.__dict__ = results.__dict__
    numbers = {name: value for name, value in results._cache.items() if np.isscalar(value)}
    plain.remove_data()
    results._cache.update(numbers)  # statsmodels 0.14 forgets them too.


class CausalClusterGLMResultsWrapper(OwnIntervals, GLMResultsWrapper):
    """Labels the results, as statsmodels' wrapper does."""

    __module__ = "ccvreg.results"


class CausalClusterGLMResults(IteratedResults, GLMResults, Intervals):
    """The results of `CausalClusterGLM.fit`.

    They have all that statsmodels' ``GLMResults`` have, under the chosen covariance, and `compare`,
    `diagnose`, `get_ratios` and the tests for few clusters.
    """

    __module__ = "ccvreg.results"
    _plain, _wrapper = GLMResults, CausalClusterGLMResultsWrapper

    @classmethod
    def _create(cls, model: Any, design: Design, inference: Inference) -> Any:
        self, working = cls.__new__(cls), model._solve()
        fitted = working.solution
        inverse = fitted.inverse_information(working if model._observed else fitted.expected)
        model.scale = scale = model.estimate_scale(model.mu)
        GLMResults.__init__(self, model, inference.fit.params.copy(), inverse, scale)
        if inference.estimator.classical:
            estimate = replace(inference.estimate, cov=scale * self.normalized_cov_params)
            inference = replace(inference, estimate=estimate)
        self._take(design, inference)
        self.method, self.converged = "IRLS", True
        self.fit_history = {"iteration": fitted.iterations}
        self.mle_settings = {"wls_method": "lstsq", "optimizer": self.method}
        return self

    @property
    def _ratios(self) -> str:  # type: ignore[override]
        link, binomial = self.family.link, isinstance(self.family, Binomial)
        if isinstance(link, links.Log):
            return "Risk ratios" if binomial else "Rate ratios"
        names = {"logit": "Odds ratios", "cloglog": "Hazard ratios"}
        return names.get(type(link).__name__.lower(), "")

    def _index(self) -> Array:
        fitted = self.model._solve().solution
        return np.asarray(fitted.index - fitted.data.offset)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool | None = None,
        count: bool = False,
        unconditional: bool | None = None,
        by: Any = None,
    ) -> Any:
        """Return the average marginal effects, under this fit's covariance.

        A variable is followed into its powers and interactions. Weights, offsets, exposure and
        absorbed effects are allowed for.

        Parameters
        ----------
        at : str or dict
            Values to give some variables in every row, as in ``{"age": [30, 50]}``. There is then
            an effect at each. A string is as in statsmodels.
        by : str or array_like, optional
            A variable, within each of whose levels the effects are averaged.
        method, atexog, count
            As in statsmodels, which computes all but the default. It can do so only for a model
            without any of the above.
        dummy : bool, optional
            Whether a binary term or a factor gets a discrete change, and not a derivative. That is
            the default for a model from a formula.
        unconditional : bool, optional
            Whether conventional errors also count the sampling of the rows that are averaged, as
            Stata's ``vce(unconditional)`` does. By default only the advice does, unless
            ``cluster_fraction`` is 1 or there are no clusters. Design-based errors count it as far
            as p and q say.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``pvalues``, ``conf_int()``, ``summary()`` and
            ``compare()``. `ccvreg.table` takes it as it takes a fit.

        Notes
        -----
        A variable in one term only has its effect per unit of that term. One that the absorbed
        effects fix has none, and its product then has its own. Centre by ``center(x)``, since ``I(x
        - x.mean())`` cannot be followed. The error is by the delta method, and counts the noise in
        absorbed effects; if a unit's errors persist beyond its effect, give ``unconditional=True``.
        Under a test by draws, the model is refitted at each end of the coefficient's interval.
        """
        if self._design is None:
            raise data_removed()
        values, at = (dict(at), "overall") if isinstance(at, Mapping) else ({}, at)
        if isinstance(atexog, Mapping) and all(isinstance(name, str) for name in atexog):
            values, atexog = values | dict(atexog), None
        usual = (str(at).lower(), str(method).lower()) == ("overall", "dydx")
        if usual and atexog is None and not count:
            discrete = (
                hasattr(self.model, "formula") if dummy is None else options.flag("dummy", dummy)
            )
            return MarginalEffects(self, discrete, unconditional, values, by)
        model, inference, named = self.model, self._inference, not self._inference.advised
        ignored = {
            "the absorbed effects": model._absorbed,
            "the offset or exposure": np.any(model._offset_exposure),
            "the weights": np.ptp(model.iweights * model.n_trials) > 0,
            "the powers and interactions": Changes(self, False).linked,
            "the terms that are not identified": inference.fit.null.size,
            "the design-based errors": named and inference.estimate.covered,
            "unconditional=True": unconditional,
            "by= and values by name": values or by is not None,
            "the t distribution of each term": named
            and self.use_t
            and np.ndim(inference.estimate.df),
            "that some terms have no test": inference.untested,
            "the separated rows": model._dropped and len(model._dropped[0]),
        }
        for what in filter(ignored.get, ignored):
            raise NotApplicableError(
                f"statsmodels computes effects of this kind, and would ignore {what}. Use the "
                "average marginal effects: get_margeff()."
            )
        found = super().get_margeff(at, method, atexog, bool(dummy), count)
        return StudentMargins._of(found, self) if self.use_t else found

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Predict as statsmodels does, with the absorbed effects, the offset and the exposure.

        A prediction is NaN if the sample cannot tell.
        """
        given = dict(zip(("exposure", "offset", "which"), args, strict=False)) | kwargs
        if exog is None:
            return super().predict(**given)
        model, given = self.model, self._offsets(exog, given)
        if not model._absorbed:
            return self._determined(exog, transform, **given)
        fitted = model.exog if self._design is None else model.exog @ self.params + model._effects
        index = self._with_effects(exog, transform, fitted)
        predicted = GLM.predict(model, np.ones(1), index.to_numpy()[:, None], **given)
        return pd.Series(predicted, index.index)

    def get_prediction(self, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Return predictions with intervals, as statsmodels does, under this fit's covariance."""
        self._refuse_absorbed("get_prediction")
        names = "exposure", "offset", "transform", "which", "average", "agg_weights", "row_labels"
        given = dict(zip(names, args, strict=False)) | kwargs
        transform, dropped = given.pop("transform", True), self.model._dropped
        if given.get("average") and exog is None and dropped and len(dropped[0]):
            raise NotApplicableError(
                "An average over the fit's rows would leave out those that were separated. Use "
                "get_margeff(), which counts them."
            )
        if exog is not None:
            given, exog = self._offsets(exog, given), self._new_data(exog, transform)
        if which := given.pop("which", None) or ("mean" if given.get("average") else None):
            return predictions.of_index(self, exog, transform, given | {"which": which})
        rows, labels = self.model.exog, None
        if exog is None:
            given = predictions.in_sample(self.model, given)
        else:
            exog, labels = rows, _ = self._transform_predict_exog(exog, transform)
            predictions.require_determined(self._inference.fit, rows)
        prediction = super().get_prediction(exog, transform=False, **{"row_labels": labels} | given)
        predictions.follow(prediction, self._inference, rows)
        return prediction

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        """Return the distribution of the outcome at the predicted mean, as statsmodels does."""
        # statsmodels passes the exposure and the offset to predict in the wrong places.
        as_given = isinstance(exog, np.ndarray) and not exog.dtype.names
        mean = self.predict(exog, not as_given, exposure=exposure, offset=offset)
        at_mean = SimpleNamespace(model=self.model, scale=self.scale, predict=lambda *_, **__: mean)
        return GLMResults.get_distribution(at_mean, var_weights=var_weights, n_trials=n_trials)

    def _remove_rows(self) -> None:
        if self.model.exog is not None:  # The summary reads these.
            _ = self.aic, self.llnull, self.null_deviance, self.deviance, self.pearson_chi2
        _remove_data(self)

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        """Run statsmodels' score test, unless the covariance is one that it ignores."""
        self._refuse_absorbed("score_test")
        if kwargs.get("cov_type") is None and len(args) < 4:
            self._refuse_ours("score_test", "Use wald_test or wild_bootstrap_test.")
        return super().score_test(*args, **kwargs)


class UnconvergedResults(GLMResults):
    """statsmodels' results of a fit that has no estimates. Their summaries open with `failure`."""

    __module__ = "ccvreg.results"
    failure = ""
    remove_data = _remove_data

    def summary(self, *args: Any, **kwargs: Any) -> Summary:
        """Summarize where the iterations stopped."""
        plain, out = super().summary(*args, **kwargs), Summary()
        out.tables, out.verdict = plain.tables, f"Not converged. {self.failure}"
        out.names = [str(name) for name in (self.model.endog_names, *self.model.exog_names)]
        return out

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Summarize where the iterations stopped, in statsmodels' second style."""
        out = super().summary2(*args, **kwargs)
        out.add_text(f"Not converged. {self.failure}")
        return out
