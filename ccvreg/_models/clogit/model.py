"""`clogit`, its model and its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.genmod import families
from typing_extensions import Unpack

from ccvreg._arrays.grouping import is_nested
from ccvreg._arrays.kernels import is_constant_within
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.formula import build
from ccvreg._design.sample import Inputs, Sample
from ccvreg._design.spec import Design
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._models.clogit.solver import CONDITIONAL_LOGIT
from ccvreg._models.glm.families import response_of
from ccvreg._models.glm.iterated import IteratedModel
from ccvreg._models.glm.results import IteratedResults
from ccvreg._models.glm.solver import Outcomes
from ccvreg._notes import counted, listing
from ccvreg._shell import summary
from ccvreg._shell.inference import Intervals
from ccvreg._shell.saving import ResultsWrapper, labelled
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg._sums.family import Data, Working
from ccvreg.exceptions import InputError, NotApplicableError


class ConditionalLogitResults(IteratedResults, Intervals):
    """The results of `ccvreg.clogit`: statsmodels' usual members, under the chosen covariance."""

    __module__ = "ccvreg.results"
    _plain = LikelihoodModelResults
    _wrapper = ResultsWrapper
    _ratios = "Odds ratios"
    llf: Any = None
    rsquared_within = np.nan

    @classmethod
    def _create(cls, model: Any, design: Design, inference: Inference) -> Any:
        self, fit, fitted = cls.__new__(cls), inference.fit, model._solve().solution
        LikelihoodModelResults.__init__(self, model, fit.params.copy(), fit.basis @ fit.basis.T)
        self._cache, self.nobs, self.converged = {}, fit.n_rows, True
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.llf, self.fit_history = fitted.log_likelihood, {"iteration": fitted.iterations}
        self._take(design, inference)
        return self

    @property
    def fittedvalues(self) -> Array:
        """The linear index, without the units' effects."""
        return self.model.predict(self.params)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the linear index without the units' effects, which are not estimated."""
        if exog is None:
            return self.fittedvalues
        offset = self._offsets(exog, {}).get("offset", 0)
        return self._determined(exog, transform) + offset

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: a prediction needs the units' effects."""
        raise NotApplicableError(
            "A prediction depends on the units' effects, which clogit does not estimate. For the "
            "interval of a linear index, use t_test()."
        )

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: a marginal effect needs the units' effects."""
        raise NotApplicableError(
            "A marginal effect depends on the units' effects, which clogit does not estimate. Use "
            "get_ratios() for odds ratios, or ccvreg.ols for effects on the probability."
        )

    def _plain_summary(self, yname: Any, xname: Any, title: Any, alpha: float) -> Any:
        ((unit, count),) = self._inference.fit.absorbed.items()
        left = {
            "Dep. Variable:": None,
            "Model:": self.model._title,
            "Covariance Type:": self.cov_type,
        }
        right = {"No. Observations:": None, "No. Units:": f"{count}", "Log-Likelihood:": None}
        title = title or f"Logit, conditional on the total in each {unit}"
        return summary.tables(self, (left, right), title, alpha, yname=yname, xname=xname)

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: there is only `summary`."""
        raise NotApplicableError("clogit has no summary2. Use summary(), or ccvreg.table.")


class ConditionalLogit(IteratedModel):
    """A logit whose unit effects are conditioned out. Made by `ccvreg.clogit`."""

    __module__ = "ccvreg.model"
    _family = CONDITIONAL_LOGIT
    _result_class = ConditionalLogitResults
    _inputs = Inputs(("weights", "offset"))
    _title = "Conditional logit"

    def __init__(self, endog: Any, exog: Any, missing: str = "none", **design: Any) -> None:
        endog, exog, _ = self._prepare(endog, exog, missing, False, design)
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self._finish()
        effects, weights = self._sample.design.absorbed, self._sample.weights
        if len(effects) != 1:
            others = listing(f"C({effect.name})" for effect in effects[1:])
            raise InputError(
                "clogit takes one unit after '|', as in 'y ~ x | person'."
                + f" Enter other effects as dummies: {others}." * bool(others)
            )
        if (bad := (self.endog != 0) & (self.endog != 1)).any():
            raise InputError(
                f"The outcome of clogit must be 0 or 1, but {self.endog_names} is "
                f"{self.endog[bad][0]:g} or the like in {counted(bad.sum(), 'row')}. Recode it."
            )
        if weights is not None and not is_constant_within(
            weights, effects[0].codes, effects[0].size
        ):
            raise InputError(
                f"clogit weighs whole units, but the weights vary within {effects[0].name}. Give "
                "each unit one weight."
            )
        self._weighted = weights is not None

    @property
    def _offset(self) -> Array | float:
        return self._sample.numbers.get("offset", ("", 0.0))[1]

    def _data(self) -> Data:
        return Outcomes(
            **vars(replace(super()._data(), constant=None)),
            response=response_of(families.Binomial()),
            offset=self._offset,
            max_iterations=self._max_iterations,
        )

    def _publish(self, working: Working) -> Working:
        self.df_model, self.df_resid = working.fit.basis.shape[1], working.fit.df_resid
        return super()._publish(working)

    def _like(self, endog: Any, exog: Any, sample: Sample) -> ConditionalLogit:
        return type(self)(endog, exog, _sample=sample)

    def _analyse(self, design: Design) -> Analysis:
        (units,) = design.absorbed
        for groups in design.groups:
            if not is_nested(units, groups):
                raise InputError(
                    f"clogit has one score for each {units.name}, so clusters must hold whole "
                    f"units, and those of {groups.name} do not. Cluster by {units.name}, or higher."
                )
        return super()._analyse(design)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int = 100,
        **kwargs: Any,
    ) -> ConditionalLogitResults:
        """Fit the model, with the covariance that `cov_type` names.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, maxiter, **kwargs
            As for `CausalClusterGLM.fit`. ``"robust"`` takes each unit as a cluster.

        Returns
        -------
        ConditionalLogitResults
            The results, with `compare`, `diagnose`, `get_ratios` and `wild_bootstrap_test`.
        """
        self._max_iterations = options.whole(0)("maxiter", maxiter)
        return labelled(self._fit(cov_type, cov_kwds, use_t, kwargs))

    def predict(self, params: Array, exog: Any = None) -> Array:
        """Return the linear index without the units' effects, which are not estimated."""
        return self.exog @ params + self._offset if exog is None else np.dot(exog, params)


@takes_design
def clogit(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Sequence[str] | None = None,
    *,
    weights: PerRow | None = None,
    offset: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> ConditionalLogit:
    """Create a conditional logit (Chamberlain, 1980) from a formula and a data frame.

    It has an effect for each unit, yet no bias from there being few rows in each. Units whose
    outcome never varies are dropped. Clusters must hold whole units.

    Parameters
    ----------
    formula : str
        With the unit after ``|``, as in ``"y ~ x + C(year) | person"``.
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    subset, drop_cols, missing, eval_env
        As for `ols`.
    weights, offset : str or array_like, optional
        A weight for each unit, and what is added to each row's linear index.
    **design

    Returns
    -------
    ConditionalLogit
        The model. Its ``fit(cov_type=...)`` gives results like those of `logit`.

    Notes
    -----
    CR1's factor is G/(G-1), and ``"robust"`` takes each unit as a cluster, as in Stata. It has CR2,
    CR3, the pairs bootstrap and the score bootstrap. Without a score for each row, it has no
    design-based errors, randomisation, or errors over space or time.
    """
    left_out = ["Intercept", *([drop_cols] if isinstance(drop_cols, str) else drop_cols or ())]
    given = {**design, "weights": weights, "offset": offset}
    built = build(
        formula, data, subset, left_out, missing, eval_env, given, ConditionalLogit._inputs
    )
    return ConditionalLogit._from_built(formula, built)
