"""The models: statsmodels' OLS, WLS and GLM, with a design."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS, WLS

from ccvreg._design.sample import Takes
from ccvreg.model._events.model import EventStudy, event_study
from ccvreg.model._generalised.calls import fgls, random_effects
from ccvreg.model._generalised.model import CausalClusterGLS
from ccvreg.model._instruments.model import CausalClusterIV
from ccvreg.model._likelihood.calls import logit, poisson, probit
from ccvreg.model._likelihood.conditional import ConditionalLogit
from ccvreg.model._likelihood.glm import CausalClusterGLM
from ccvreg.model._linear import LinearModel
from ccvreg.results import CausalClusterOLSResults, CausalClusterWLSResults

__all__ = [
    "CausalClusterGLM",
    "CausalClusterGLS",
    "CausalClusterIV",
    "CausalClusterOLS",
    "CausalClusterWLS",
    "ConditionalLogit",
    "EventStudy",
    "clogit",
    "event_study",
    "fgls",
    "glm",
    "iv",
    "logit",
    "ols",
    "poisson",
    "probit",
    "random_effects",
    "wls",
]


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
    groups : str, array_like or list, optional
        The clusters: a column name, an array, or a Series, which is aligned by index. Several
        of them mean multi-way clustering.
    treatment : str, int or list, optional
        The regressor that the design is about, by name or position: binary, or a continuous dose.
        For several arms, a factor or a list of dummies. It is inferred only if it is the first
        term and the only binary one.
    assignment : str or array_like, optional
        The unit that treatment was assigned to, such as the household, if it is not the row.
    assignment_strata : str or array_like, optional
        The blocks within which treatment was randomised, such as matched pairs.
    attributes : str, array_like or list, optional
        Fixed traits of the units that may predict their effects (Abadie et al., 2020). CCV-BC,
        and without clusters the robust error, subtract what they explain.
    time : str or array_like, optional
        The period, in a panel.
    sampling_strata : str or array_like, optional
        The strata within which a survey sampled its clusters. Cluster ids may restart in each.
    subpopulation : str or array_like, optional
        True for the rows to fit. The others stay in the survey's design.
    cluster_fraction : float, optional
        q, the share of the population's clusters that are in the sample. Assumed to be 1, with
        a warning where it matters. Alias ``qk``.
    population_clusters : int, str or array_like, optional
        The number of clusters in the population, in place of q; or a variable that gives it for
        each row's sampling stratum.
    unit_fraction : float, optional
        p, the share of units sampled within a sampled cluster. Assumed to be 1. Alias ``pk``.
    fixed_effects : bool or list of str, optional
        True absorbs one effect per cluster. Names absorb those effects.

    See Also
    --------
    ols : The same model from a formula.

    Examples
    --------
    >>> model = ccvreg.ols("y ~ w + x", data, groups="state", cluster_fraction=1)  # doctest: +SKIP
    >>> print(model.fit(cov_type="CCV").summary())  # doctest: +SKIP
    """

    _weighted = False
    _result_class = CausalClusterOLSResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
        *,
        groups: Any = None,
        treatment: Any = None,
        assignment: Any = None,
        assignment_strata: Any = None,
        attributes: Any = None,
        time: Any = None,
        cluster_fraction: float | None = None,
        population_clusters: Any = None,
        unit_fraction: float | None = None,
        fixed_effects: Any = None,
        sampling_strata: Any = None,
        subpopulation: Any = None,
        **aliases: Any,
    ) -> None:
        design = {
            "groups": groups,
            "treatment": treatment,
            "assignment": assignment,
            "assignment_strata": assignment_strata,
            "attributes": attributes,
            "time": time,
            "cluster_fraction": cluster_fraction,
            "population_clusters": population_clusters,
            "unit_fraction": unit_fraction,
            "fixed_effects": fixed_effects,
            "sampling_strata": sampling_strata,
            "subpopulation": subpopulation,
        }
        # statsmodels' fit_regularized builds models of this class with an offset.
        offset = {"offset": aliases.pop("offset")} if "offset" in aliases else {}
        endog, exog, hasconst = self._prepare(endog, exog, missing, hasconst, design | aliases)
        OLS.__init__(self, endog, exog, hasconst=hasconst, **offset)
        self._finish()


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
        ``groups``, ``treatment`` and the other design arguments of `CausalClusterOLS`.

    See Also
    --------
    wls : The same model from a formula.
    """

    _weighted = True
    _takes = Takes(("weights",))
    _result_class = CausalClusterWLSResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        weights: Any = 1.0,
        missing: str = "none",
        hasconst: bool | None = None,
        **design: Any,
    ) -> None:
        design["weights"] = weights
        endog, exog, hasconst = self._prepare(endog, exog, missing, hasconst, design)
        if self._sample.weights is None:
            self._sample = replace(self._sample, weights=np.ones(len(endog)))
        WLS.__init__(self, endog, exog, weights=self._sample.weights, hasconst=hasconst)
        self._finish()


ols = CausalClusterOLS.from_formula
wls = CausalClusterWLS.from_formula
glm = CausalClusterGLM.from_formula
CausalClusterIV._least_squares = CausalClusterOLS, CausalClusterWLS
iv = CausalClusterIV.from_formula
clogit = ConditionalLogit.from_formula
