"""`CausalClusterGLM`: statsmodels' `GLM`, with a design and absorbed effects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM

from ccvreg._arrays.absorb import count_levels
from ccvreg._arrays.grouping import Grouping
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._compat.outsiders import ignores_effects
from ccvreg._design import ids
from ccvreg._design.sample import Inputs, Sample
from ccvreg._design.spec import Design
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._models.glm import as_statsmodels, cautions, families, incidental, solver
from ccvreg._models.glm.iterated import IteratedModel
from ccvreg._models.glm.results import CausalClusterGLMResults
from ccvreg._notes import Note
from ccvreg._shell.model import is_cov_type
from ccvreg._shell.predictions import needs_results
from ccvreg._shell.signatures import documents_design, takes_design
from ccvreg._sums.family import Data, Family, Working
from ccvreg.exceptions import InputError, NotApplicableError

_NUMBERS = ("offset", "exposure", "freq_weights", "var_weights")


@documents_design
class CausalClusterGLM(IteratedModel, GLM):
    """A generalized linear model on clustered data.

    A statsmodels `GLM` whose `fit` also takes design-based and small-sample covariances. It absorbs
    fixed effects, and drops the rows that are predicted perfectly. See ``docs/glm.md``.

    Parameters
    ----------
    endog : array_like
        The outcome. A binomial model also takes two columns: successes and failures.
    exog : array_like
        The regressors. No constant is added.
    family : statsmodels family, optional
        With its link. The default is Gaussian.
    offset, exposure : str or array_like, optional
        The offset, and the log of the exposure, are added to the linear index.
    freq_weights : str or array_like, optional
        How many rows each row stands for.
    var_weights : str or array_like, optional
        Sampling or analytic weights. With a formula, they are also called ``weights``.
    missing : {"none", "drop", "raise"}
        With ``"drop"``, rows that lack a value or an id are dropped. Otherwise they are refused.
    hasconst : bool, optional
        Whether the regressors span a constant. By default this is detected.
    bias_correction : bool, optional
        Whether to correct a binary model for the bias that its absorbed effects cause
        (Fernández-Val and Weidner, 2016). That is the default; False gives maximum likelihood.
    **design

    See Also
    --------
    logit, probit, poisson, glm : The same model from a formula.
    """

    __module__ = "ccvreg.model"
    _result_class = CausalClusterGLMResults
    _inputs = Inputs(("weights", *_NUMBERS), outcomes=2)
    _options = ("family", "bias_correction")
    _start: Array | None = None
    _effects: Array | float = 0.0
    """The sum of the absorbed effects in each row, once they are estimated."""
    _rank: int | None = None
    _df: Mapping[str, float] = {}
    _observed = False
    """Whether the classical covariance has the observed information, and not the expected."""
    _always_observed = False
    _repeated: IteratedModel | None = None
    _bias_correction: bool | None = False
    """Whether the slopes are corrected; None where that was neither possible nor declined."""

    @takes_design
    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
        *,
        bias_correction: bool | None = None,
        **design: Any,
    ) -> None:
        family, trials = families.own_family(family), design.pop("n_trials", None)
        if design.get("weights") is not None:
            Note.of("weights-keyword").warn()
        design |= dict(zip(_NUMBERS, (offset, exposure, freq_weights, var_weights), strict=True))
        endog, exog, hasconst = self._prepare(endog, exog, missing, hasconst, design)
        families.check_outcome(family, endog)
        sample = self._sample
        numbers = {what: values for what, (_, values) in sample.numbers.items()}
        weights = sample.weights
        if weights is not None and numbers.setdefault("var_weights", weights) is not weights:
            raise InputError("var_weights is another name for weights. Give only one of them.")
        if "exposure" in numbers and families.link_name(family) != "log":
            raise InputError("An exposure needs the log link. For another link, give offset=.")
        more = {} if trials is None else {"n_trials": sample.rows.array("n_trials", trials)}
        GLM.__init__(self, endog, exog, family, hasconst=hasconst, **numbers, **more)
        for what, (name, _) in sample.numbers.items():
            setattr(self, f"_{what}_name", name)
        self._finish()
        self._data_attr += ["_effects", "_tmp_like_exog", "_repeated", "offset", "exposure"]
        self._data_attr.append("_dropped")
        self._weighted = "var_weights" in numbers and bool(np.ptp(self.var_weights))
        self._title = families.title(family)
        if bias_correction is not None:
            bias_correction = options.flag("bias_correction", bias_correction)
        can = self._absorbed and families.response_of(family).limits == (0, 1)
        if bias_correction and not can:
            raise InputError(
                "bias_correction is for a binary outcome with absorbed effects, as in "
                "logit('y ~ x | unit'). Leave it out, or absorb the effects."
            )
        self._bias_correction = (can or None) if bias_correction is None else bias_correction

    @property
    def _family(self) -> Family:  # type: ignore[override]
        return incidental.BIAS_CORRECTED if self._bias_correction else solver.GLM

    def initialize(self) -> None:
        """Count the rows. The rank waits until it is needed."""
        self.wnobs = len(self.exog) if self.freq_weights is None else self.freq_weights.sum()
        self._rank = None
        self._forget()

    def _count_params(self) -> int:
        if self._rank is None:
            effects = count_levels(self._sample.design.absorbed, self.data.const_idx is not None)
            self._rank = int(np.linalg.matrix_rank(self.exog)) + effects
        return self._rank

    @property
    def df_model(self) -> float:
        """Parameters less one, absorbed ones included."""
        return self._df.get("model", self._count_params() - 1)

    @df_model.setter
    def df_model(self, value: float) -> None:
        self._df = {**self._df, "model": value}

    @property
    def df_resid(self) -> float:
        """Rows less parameters, absorbed ones included."""
        return self._df.get("resid", self.wnobs - self._count_params())

    @df_resid.setter
    def df_resid(self, value: float) -> None:
        self._df = {**self._df, "resid": value}

    def _data(self) -> Data:
        plain = not (self._has_freq_weights or self._has_var_weights or (self.n_trials != 1).any())
        weights = None if plain else self.iweights * self.n_trials
        return solver.Outcomes(
            **vars(replace(super()._data(), weights=weights)),
            response=families.response_of(self.family),
            offset=self._offset_exposure,
            trials=self.n_trials,
            start=self._start,
            max_iterations=self._max_iterations,
        )

    def _stamp(self) -> Any:
        family = self.family
        shape = [getattr(family, name, None) for name in ("alpha", "var_power")]
        return super()._stamp(), type(family), family.link, family.variance, shape

    def _publish(self, working: Working) -> Working:
        fit, likelihood = working.fit, working.solution
        self._rank = round(fit.n_rows - fit.df_resid)
        self.mu = likelihood.response.mean(likelihood.index)
        self.weights = likelihood.expected.weights
        if self._absorbed:
            self._effects = likelihood.index - self._offset_exposure - self.exog @ fit.params
        return working

    def _like(self, endog: Any, exog: Any, sample: Sample) -> "CausalClusterGLM":
        model = type(self)(endog, exog, self.family, hasconst=bool(self.k_constant), _sample=sample)
        model._always_observed = self._always_observed
        model._bias_correction = self._bias_correction
        return self._lend_settings(model)

    def _lend_settings(self, model: Any) -> Any:
        """Pass on what the last call of `fit` asked for."""
        model.scaletype, model._observed = self.scaletype, self._observed
        return model

    def _fit_design(self, design: Design, *arguments: Any, **named: Any) -> Any:
        if self._has_counts:
            model, rows = self._repeat()
            self._lend_settings(model)
            return model._fit_design(design.restrict(rows), *arguments, **named)
        if left := self._without_separated():
            self._lend_settings(left.model)
        return super()._fit_design(design, *arguments, **named)

    @property
    def _has_counts(self) -> bool:
        return self._has_freq_weights and bool((self.freq_weights != 1).any())

    def _repeat(self) -> tuple[IteratedModel, Array]:
        """Return the model in which each row is there as often as `freq_weights` say."""
        if (self.freq_weights % 1).any():
            raise InputError(
                "freq_weights count rows, so they must be whole numbers. For sampling weights, "
                "give weights=."
            )
        sample, rows = self._sample, np.repeat(np.arange(self.nobs), self.freq_weights.astype(int))
        if self._repeated is None:
            numbers = {what: own for what, own in sample.numbers.items() if what != "freq_weights"}
            sample = replace(sample, numbers=numbers).keep(rows)
            sample.require_room(self.exog.shape[1])
            self._repeated = self._on(rows, sample)
        return self._repeated, rows

    def _cautions(self, inference: Inference) -> list[Note]:
        return cautions.about_covariance(self, inference)

    def _remarks(self, working: Working) -> list[Note]:
        return cautions.about_bias(self, working)

    def _dummy_effects(self, least: int) -> list[Grouping]:
        """Return the factors among the regressors that have at `least` so many columns."""
        factors = [term for term in self._terms if term.categorical and len(term.columns) >= least]
        marks = np.sqrt(np.pi + np.arange(self.exog.shape[1]))  # Each level gets another sum.
        sums = (self.exog @ (marks * np.isin(range(len(marks)), t.columns)) for t in factors)
        return [ids.factorize(t.name, own.round(9)) for t, own in zip(factors, sums, strict=True)]

    def _analyse(self, design: Design) -> Analysis:
        analysis = super()._analyse(design)
        analysis.bias = analysis.sums.solution.bias  # type: ignore[attr-defined]
        return analysis

    def fit(
        self,
        start_params: Any = None,
        maxiter: Any = 100,
        method: str = "IRLS",
        tol: float = 1e-8,
        scale: str | float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        full_output: bool = True,
        disp: bool = False,
        max_start_irls: int = 3,
        **kwargs: Any,
    ) -> CausalClusterGLMResults:
        """Fit the model, with the covariance that `cov_type` names.

        Parameters
        ----------
        start_params, method, tol, full_output, disp, max_start_irls
            As in statsmodels. The estimates are converged to ten digits whatever these are. A
            call may instead begin with `cov_type`, as in ``fit("CR2")``.
        maxiter : int
            The most iterations.
        scale : str or float, optional
            As in statsmodels. Only the classical covariance depends on it.
        cov_type : str, optional
            ``"auto"`` for the error and the tests that `diagnose` advises. Or ``"robust"``,
            ``"cluster"``, ``"CR2"``, ``"CR3"``, ``"CCV-BC"`` or another from ``docs/api.md``. The
            default is the advice, unless the class was told nothing of its design.
        cov_kwds : dict, optional
            The estimator's options, and design arguments, which override the model's.
        use_t : bool, optional
            Use t, not the normal distribution. It is the default for ``"CR2"`` and ``"CR3"``.
        **kwargs
            The same as `cov_kwds`, and the options of statsmodels' solvers.

        Returns
        -------
        CausalClusterGLMResults
            statsmodels' results, with `compare`, `diagnose`, `get_margeff`, `get_ratios` and the
            tests for few clusters besides.

        Raises
        ------
        ConvergenceError
            If the fit does not converge, or every outcome is predicted perfectly. A call that
            statsmodels would take as it is warns instead, and its summary says so.
        """
        if isinstance(start_params, str) and (is_cov_type(start_params) or cov_type is None):
            start_params, cov_type = None, start_params
            if maxiter is None or isinstance(maxiter, Mapping):
                maxiter, cov_kwds = 100, maxiter or cov_kwds
        self._max_iterations = options.whole(0)("maxiter", maxiter)
        asked = {"start_params": start_params, "maxiter": maxiter, "method": method, "tol": tol}
        asked |= {"scale": scale, "full_output": full_output, "max_start_irls": max_start_irls}
        return as_statsmodels.fit(self, asked | {"disp": disp}, cov_type, cov_kwds, use_t, kwargs)

    # statsmodels 0.15 sets and reads these two, which a model saved under 0.14 lacks.
    @cached_property
    def _has_offset(self) -> bool:
        return "offset" in vars(self)

    @cached_property
    def _has_exposure(self) -> bool:
        return "exposure" in vars(self)

    def predict(self, params: Array, exog: Any = None, *args: Any, **kwargs: Any) -> Array:
        """Predict as statsmodels does. In the sample, absorbed effects are at their estimates."""
        if not self._absorbed:
            return super().predict(params, exog, *args, **kwargs)
        if exog is not None or self.exog is None:
            raise needs_results()
        given = dict(zip(("exposure", "offset", "which"), args, strict=False)) | kwargs
        offset = given.pop("offset", None)
        offset = self._sample.numbers.get("offset", ("", 0))[1] if offset is None else offset
        return super().predict(params, offset=offset + self._fitted_effects(), **given)

    def _fitted_effects(self) -> Array | float:
        if not np.ndim(self._effects):
            raise NotApplicableError("The absorbed effects are not estimated. Use fit().model.")
        return self._effects

    def loglike(self, params: Array, scale: float | None = None) -> float:
        """Return the log-likelihood, with any absorbed effects at their estimates."""
        if not self._absorbed:
            return super().loglike(params, scale)
        mean = self.predict(params)
        return self.loglike_mu(mean, float(self.estimate_scale(mean)) if scale is None else scale)

    def hessian_factor(self, *args: Any, **kwargs: Any) -> Array:
        """Return each row's weight in the Hessian, as statsmodels does."""
        if self._absorbed:
            raise ignores_effects("The Hessian of the regressors")
        return super().hessian_factor(*args, **kwargs)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Fit with a penalty, as statsmodels does. No clustered errors come with it."""
        if self._absorbed:
            raise ignores_effects("fit_regularized")
        return as_statsmodels.twin(self).fit_regularized(*args, **kwargs)

    def fit_constrained(self, constraints: Any, start_params: Any = None, **fit_kwds: Any) -> Any:
        """Fit under linear constraints, as statsmodels does. The model must have no design."""
        if self._sample.design.groupings:
            raise NotApplicableError(
                "fit_constrained would ignore the clusters and absorbed effects. Write the "
                "constraint into the formula, or into offset=."
            )
        return as_statsmodels.twin(self).fit_constrained(constraints, start_params, **fit_kwds)
