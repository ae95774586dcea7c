"""`ols` and `wls`: statsmodels' linear models, with a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
from statsmodels.regression.linear_model import OLS, WLS
from typing_extensions import Unpack

from ccvreg._common.types import Array
from ccvreg._compat.outsiders import Watched, check_effects
from ccvreg._design.sample import Inputs, Sample
from ccvreg._inference import registry
from ccvreg._models.linear.results import (
    CausalClusterOLSResults,
    CausalClusterWLSResults,
    LinearResults,
)
from ccvreg._notes import suggestion
from ccvreg._shell.convert import Converter, not_fitted
from ccvreg._shell.model import ClusterModel, is_cov_type
from ccvreg._shell.predictions import needs_results
from ccvreg._shell.saving import labelled
from ccvreg._shell.signatures import DesignArguments, PerRow, documents_design, takes_design
from ccvreg._sums.family import Data, Working
from ccvreg._sums.least_squares import LEAST_SQUARES, demean
from ccvreg.exceptions import InputError, NotApplicableError

_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def _method_optional(fit: _Fit) -> _Fit:
    """Let a call begin with `cov_type`, as a lazy model's does, though statsmodels' cannot."""

    @wraps(fit)
    def shifted(self: Any, *args: Any, **kwargs: Any) -> Any:
        skipped = bool(args) and (args[0] is None or is_cov_type(args[0]))
        return fit(self, *["pinv"] * skipped, *args, **kwargs)

    return cast(_Fit, shifted)


class LinearModel(ClusterModel, WLS):
    """Gives statsmodels' linear model the attributes that it expects, from our fit."""

    wexog: Any = Watched(check_effects)
    _family = LEAST_SQUARES
    _df_model: float | None
    _df_resid: float | None
    _pinv: Array | None = None
    _within: tuple[Array, Array] | None = None

    def initialize(self) -> None:
        """Absorb the fixed effects, then whiten."""
        super().initialize()
        self._forget()
        self._within = None
        if self._sample.design.absorbed:
            if self.endog.ndim > 1:
                raise InputError("Absorbing effects needs a single outcome. Fit one at a time.")
            self._within = demean(self._data())
            self.wexog, self.wendog = map(self.whiten, self._within)

    def _data(self) -> Data:
        return replace(super()._data(), within=self._within)

    def _publish(self, working: Working) -> Working:
        fit, self.wexog_singular_values = super()._publish(working).fit, working.singular_values
        self.rank, self._pinv = fit.basis.shape[1], None
        if self._df_model is None:
            self._df_model = self.nobs - fit.df_resid - self.k_constant
        if self._df_resid is None:
            self._df_resid = fit.df_resid
        return replace(working, fit=replace(fit, df_resid=self._df_resid))

    def _with_outcome(self, endog: Any) -> Any:
        """Return this model for another outcome on the same rows."""
        model = type(self)(endog, self.data.orig_exog, _sample=self._sample)
        self._lend_formula(model)
        model._recipe, model.data.ynames = self._recipe, endog.columns[0]
        return model

    @property
    def df_resid(self) -> float:
        """Rows less parameters, absorbed ones included."""
        if self._df_resid is None:
            self._solve() if self.endog.ndim == 1 else WLS.df_resid.fget(self)
        return self._df_resid  # type: ignore[return-value]

    @df_resid.setter
    def df_resid(self, value: float) -> None:
        self._df_resid = value
        self._forget()

    @property
    def df_model(self) -> float:
        """Parameters other than the constant, absorbed ones included."""
        if self._df_model is None:
            self._solve() if self.endog.ndim == 1 else WLS.df_model.fget(self)
        return self._df_model  # type: ignore[return-value]

    @df_model.setter
    def df_model(self, value: float) -> None:
        self._df_model = value
        self._forget()

    @property
    def pinv_wexog(self) -> Array | None:
        """The pseudo-inverse of the whitened regressors, computed when first read."""
        if self._pinv is None and self.exog is not None and self.rank is not None:
            working = self._solve()
            self._pinv = working.fit.basis @ self.whiten(working.x).T
        return self._pinv

    @pinv_wexog.setter
    def pinv_wexog(self, value: Array | None) -> None:
        self._pinv = value

    @_method_optional
    def fit(
        self,
        method: str = "pinv",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **kwargs: Any,
    ) -> LinearResults:
        """Fit the model, with the covariance that `cov_type` names.

        Parameters
        ----------
        method : {"pinv", "qr"}
            Accepted as in statsmodels. Both give the same fit. It may be left out, so that the
            other arguments move up, as in ``fit("CR2")``.
        cov_type : str, optional
            ``"robust"``, ``"cluster"``, ``"CCV"``, ``"TSCB"``, ``"CCV-BC"``, ``"CR2"``, ``"CR3"``,
            any of statsmodels' names, or another from ``docs/api.md``, in any case. The default is
            ``"auto"``: the errors and the tests that `diagnose` advises. Only a class that was told
            nothing of its design gives statsmodels' ``"nonrobust"``.
        cov_kwds : dict, optional
            The estimator's options, and design arguments, which override the model's.
        use_t : bool, optional
            Use t, not the normal distribution. It is the default for ``"nonrobust"``, ``"CR2"``
            and ``"CR3"``.
        **kwargs
            The same as `cov_kwds`.

        Returns
        -------
        CausalClusterOLSResults or CausalClusterWLSResults
            statsmodels' results, with `compare`, `diagnose` and the tests for few clusters
            besides.
        """
        if method not in ("pinv", "qr"):
            names = [registry.AUTO, *(entry.name for entry in registry.ESTIMATORS)]
            hint = "" if is_cov_type(method) else suggestion(method, names)
            raise InputError(
                f"method must be 'pinv' or 'qr', not {method!r}.{hint} To choose a covariance, "
                "write fit(cov_type=...). TSCB's own method goes in cov_kwds."
            )
        if self._sample is not None and self.endog.ndim > 1:
            classical = cov_type is None or registry.estimator(cov_type).classical
            if not classical or self._sample.design.groups:
                raise InputError("This covariance needs a single outcome. Fit one at a time.")
            return labelled(super().fit(method, use_t=use_t)._results)
        if hasattr(self, "offset"):
            raise InputError("Least squares takes no offset. Subtract it from the outcome.")
        result = self._fit(cov_type, cov_kwds, use_t, kwargs)
        if method == "qr" and not self._absorbed:
            self.effects = np.linalg.qr(self.wexog)[0].T @ self.wendog
        return labelled(result)

    def predict(self, params: Array, exog: Any = None) -> Array:
        """Return the linear prediction. In the sample it includes the absorbed effects."""
        if not self._absorbed or (exog is not None and exog is self.wexog):
            return super().predict(params, exog)
        if self._within is None or (exog is not None and exog is not self.exog):
            raise needs_results()
        x, y = self._within
        return self.endog - (y - x @ params)

    def loglike(self, params: Array, *args: Any, **kwargs: Any) -> float:
        """Return the Gaussian log-likelihood, with the absorbed effects at their estimates."""
        if not self._absorbed:
            return super().loglike(params, *args, **kwargs)
        if not isinstance(self, OLS):
            return WLS.loglike(self, params, *args, **kwargs)
        within = SimpleNamespace(endog=self.wendog, exog=self.wexog, nobs=self.nobs)
        return OLS.loglike(within, params, *args, **kwargs)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Fit with a penalty, as statsmodels does. No clustered errors come with it."""
        if self._absorbed:
            raise NotApplicableError("fit_regularized would ignore absorbed effects. Use dummies.")
        return super().fit_regularized(*args, **kwargs)


@documents_design
class CausalClusterOLS(LinearModel, OLS):
    """Ordinary least squares on clustered data.

    A statsmodels `OLS` whose `fit` also takes design-based and small-sample covariances. All
    design arguments are optional, and all but `fixed_effects` and `subpopulation` may go in
    ``cov_kwds`` instead.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors. No constant is added.
    missing : {"none", "drop", "raise"}
        With ``"drop"``, rows that lack a value or an id are dropped. Otherwise they are refused.
    hasconst : bool, optional
        Whether the regressors span a constant. By default this is detected.
    **design

    See Also
    --------
    ols : The same model from a formula.

    Examples
    --------
    >>> model = ccvreg.ols("y ~ w + x", data, groups="state", cluster_fraction=1)  # doctest: +SKIP
    >>> print(model.fit(cov_type="CCV").summary())  # doctest: +SKIP
    """

    __module__ = "ccvreg.model"
    _weighted = False
    _result_class = CausalClusterOLSResults

    @takes_design
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
        **design: Unpack[DesignArguments],
    ) -> None:
        given: dict[str, Any] = dict(design)
        # statsmodels' fit_regularized builds models of this class with an offset.
        offset = {"offset": given.pop("offset")} if "offset" in given else {}
        endog, exog, hasconst = self._prepare(endog, exog, missing, hasconst, given)
        OLS.__init__(self, endog, exog, hasconst=hasconst, **offset)
        self._finish()


@documents_design
class CausalClusterWLS(LinearModel):
    """Weighted least squares on clustered data.

    A statsmodels `WLS`, with the covariances of `CausalClusterOLS`.

    Parameters
    ----------
    endog, exog, missing, hasconst
        As for `CausalClusterOLS`.
    weights : str or array_like, optional
        Sampling or analytic weights, not counts. Rows of zero weight are dropped.
    **design

    See Also
    --------
    wls : The same model from a formula.
    """

    __module__ = "ccvreg.model"
    _weighted = True
    _inputs = Inputs(("weights",))
    _result_class = CausalClusterWLSResults

    @takes_design
    def __init__(
        self,
        endog: Any,
        exog: Any,
        weights: Any = 1.0,
        missing: str = "none",
        hasconst: bool | None = None,
        **design: Unpack[DesignArguments],
    ) -> None:
        given = {**design, "weights": weights}
        endog, exog, hasconst = self._prepare(endog, exog, missing, hasconst, given)
        if self._sample.weights is None:
            self._sample = replace(self._sample, weights=np.ones(len(endog)))
        WLS.__init__(self, endog, exog, weights=self._sample.weights, hasconst=hasconst)
        self._finish()


class _FromLeastSquares(Converter):
    def title(self, model: Any) -> str | None:
        return "" if isinstance(model, WLS) else None

    def with_numbers(self, sample: Sample, model: Any) -> Sample:
        weights = None if isinstance(model, OLS) else np.array(model.weights, float)
        return replace(sample, weights=weights)

    def model_like(self, results: Any, endog: Any, exog: Any, sample: Sample) -> Any:
        kind: Any = CausalClusterOLS if sample.weights is None else CausalClusterWLS
        return kind(endog, exog, hasconst=bool(results.model.k_constant), _sample=sample)

    def checked(self, results: Any, converted: Any) -> Any:
        rounding = 1e-6 * converted.ssr + 1e-12 * converted.uncentered_tss
        if not getattr(results, "ssr", np.inf) - converted.ssr <= rounding:
            raise not_fitted("a least-squares fit", "Use the results of fit().")
        return converted


@takes_design
def ols(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Sequence[str] | None = None,
    *,
    weights: PerRow | None = None,
    missing: str = "drop",
    hasconst: bool | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterOLS | CausalClusterWLS:
    """Create a least-squares model from a formula and a data frame.

    Parameters
    ----------
    formula : str
        Any formula that statsmodels takes. Effects named after a ``|`` are absorbed, as in
        ``"y ~ w + x | state + year"``.
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    subset : array_like, optional
        The rows to use: a boolean per row, or index labels.
    drop_cols : list of str, optional
        Columns to leave out of the regressors.
    weights : str or array_like, optional
        Sampling or analytic weights, as for `wls`, whose model it then returns.
    missing : {"drop", "raise"}
        What to do with rows that lack a variable, an id or a weight.
    hasconst : bool, optional
        Whether the regressors span a constant. By default this is detected.
    eval_env : int or dict, optional
        Where to find variables that are not in `data`. By default, where this is called.
    **design

    Returns
    -------
    CausalClusterOLS
        The model, ready to `fit`.

    Notes
    -----
    Formulas also take fixest's ``i(f, ref=2)``, ``i(f, x)`` and ``i(year, treated, ref=2000)``, and
    ``log``, ``log1p``, ``log2``, ``log10``, ``exp`` and ``sqrt``. After ``|``, ``a^b`` is an effect
    for each combination, and ``unit[t, square]`` a level and slopes for each unit.

    The largest absorbed effect is taken out by its means. The others are solved for directly, or to
    about 12 digits by conjugate gradients. Each after the first counts one level fewer, as in
    fixest; in the cluster error's factor, those nested in the clusters count as one parameter.
    ``model.exog`` holds the regressors without them. The overall F tests the effects too only under
    classical errors.

    A comparison with a missing value drops its row, unless the other side of ``&``, ``|`` or
    ``np.where`` decides it. Under pandas 2 without copy-on-write, columns that the model does not
    name are copied only up to 32 MB, so later edits to larger ones can reach the advice.
    """
    own: Any = {"missing": missing, "hasconst": hasconst, "eval_env": eval_env}
    if weights is not None:
        return wls(formula, data, subset, drop_cols, weights=weights, **own, **design)
    model = CausalClusterOLS.from_formula(formula, data, subset, drop_cols, **own, **design)
    return model._advising()


@takes_design
def wls(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Sequence[str] | None = None,
    *,
    weights: PerRow | None = None,
    missing: str = "drop",
    hasconst: bool | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterWLS:
    """Create a weighted least-squares model from a formula and a data frame.

    Parameters
    ----------
    formula, data, subset, drop_cols, missing, hasconst, eval_env
        As for `ols`.
    weights : str or array_like, optional
        Sampling or analytic weights, not counts. Rows of zero weight are dropped.
    **design

    Returns
    -------
    CausalClusterWLS
        The model, ready to `fit`.
    """
    own = {"weights": weights, "missing": missing, "hasconst": hasconst, "eval_env": eval_env}
    model = CausalClusterWLS.from_formula(formula, data, subset, drop_cols, **own, **design)
    return model._advising()
