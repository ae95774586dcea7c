"""The lazy model: its arguments, and `fit`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ccvreg._common import options
from ccvreg._design import arguments
from ccvreg._design.formula import caller_variables
from ccvreg._design.spec import effect_parts, treatment_names
from ccvreg._design.terms import split_trend
from ccvreg._evidence.levels import Level
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis, check_options
from ccvreg._inference.cautions import about_fit
from ccvreg._notes import counted, emit
from ccvreg._shell.signatures import DesignArguments, takes_design
from ccvreg._sums.rows import needs_rows
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._query.formula import Formula
from ccvreg.lazy._query.plan import QueryPlan, Roles
from ccvreg.lazy._reduce.fit import fit_plan
from ccvreg.lazy._reduce.fitted import LazyFit
from ccvreg.lazy._reduce.scout import setting_columns
from ccvreg.lazy._results import LazyResults
from ccvreg.lazy._sources.opening import open_source


@takes_design
def ols(
    formula: str,
    source: Any,
    *,
    weights: str | None = None,
    encoding: str | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> LazyOLS:
    """Create a least-squares model of rows that stay in files or in a query engine.

    Give each variable of the design by the name of its column, and not as an array. ``"a^b"``
    names the combinations of two columns.

    Parameters
    ----------
    formula : str
        As for `ccvreg.ols`, within the limits that ``docs/large-data.md`` lists.
    source : path, list of paths, DuckDB relation, Polars LazyFrame or Spark DataFrame
        A path may be a Parquet or CSV file, a folder of them, or a glob.
    **design
    attributes : None
        They need the rows, so a lazy fit refuses them.
    weights : str, optional
        The column of sampling or analytic weights, as for `ccvreg.wls`.
    encoding : str, optional
        That of CSV files which are not UTF-8, such as ``"cp1252"`` or ``"utf-16"``.
    eval_env : int or dict, optional
        As for `ccvreg.ols`.

    Returns
    -------
    LazyOLS
        The model, ready to `fit`.

    Examples
    --------
    >>> model = ccvreg.lazy.ols("y ~ w + x", "data/*.parquet", groups="state")  # doctest: +SKIP
    >>> print(model.fit(cov_type="CCV", cluster_fraction=1).summary())  # doctest: +SKIP
    """
    return LazyOLS(formula, source, weights=weights, encoding=encoding, eval_env=eval_env, **design)


class LazyModel:
    """A model of rows that stay where they are.

    Attributes
    ----------
    formula : str
        The formula as given.
    endog_names : str
        The outcome.
    """

    _result_class = LazyResults
    _options: tuple[str, ...] = ()
    """The arguments that `_with_own` reads."""

    def __init__(self, formula: str, source: Any, **design: Any) -> None:
        if not isinstance(formula, str):
            raise InputError(
                f"formula must be text such as 'y ~ w + x', not {type(formula).__name__}."
            )
        given = options.canonical(design)
        variables = caller_variables(formula, given.pop("eval_env", None))
        valid = (*arguments.OF_MODEL, "weights", "encoding", *self._options)
        options.reject_unknown(given, valid, "The model")
        self._formula = Formula(self._rewritten(formula), variables)
        self.formula, self.endog_names = formula, self._formula.outcome
        self._fractions = arguments.merge_fractions({}, given)

        weights, subpopulation = one_name(given, "weights"), one_name(given, "subpopulation")
        roles = _reading(Roles(weights=weights, subpopulation=subpopulation), given)
        absorbed = [*_effects(given.get("fixed_effects", False), roles), *self._formula.effects]
        for name in absorbed:
            if split_trend(name)[1]:
                raise needs_rows(f"Absorbing the trends {name}")
        wanted = [*roles.groups, *roles.finer, *roles.assignment_strata, *absorbed, roles.weights]
        wanted += [*roles.sampling_strata, roles.population, roles.subpopulation]
        wanted += [
            given[role] for role in ("offset", "exposure") if isinstance(given.get(role), str)
        ]
        wanted += [name for names in self._formula.names() for name in names]
        wanted += [part for name in filter(None, wanted) for part in effect_parts(name)]
        self._source = open_source(source, set(filter(None, wanted)), given.get("encoding"))
        known = self._source.names
        effects = {name: (name,) if name in known else effect_parts(name) for name in absorbed}
        self._roles = self._with_own(replace(roles, effects=tuple(effects.items())), given)
        self._plan = QueryPlan(self._source, self._formula, self._roles)
        self._weighted = roles.weights is not None
        self._fits: dict[Roles, LazyFit] = {}
        self._searched: dict[Roles, tuple[str, ...]] = {}

    def _rewritten(self, formula: str) -> str:
        """Return the formula of a regression that has all the model's columns."""
        return formula

    def _with_own(self, roles: Roles, given: Mapping[str, Any]) -> Roles:
        return roles

    def _scan(self, plan: QueryPlan, own_clusters: bool) -> Any:
        return fit_plan(plan, own_clusters)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **kwargs: Any,
    ) -> LazyResults:
        """Fit the model, with the covariance that `cov_type` names.

        The first call scans the source. Later calls with the same design reuse its sums.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, **kwargs
            As for `ccvreg.CausalClusterOLS.fit`. Estimators that need the rows refuse.

        Returns
        -------
        LazyResults
            The fit, which no longer needs the source.
        """
        self._require_source()
        cov_type, given, rest, use_t = arguments.split_options(
            cov_type,
            cov_kwds,
            use_t,
            kwargs,
            bool(self._roles.groups),
            self._roles.is_survey,
            True,
            registry.options_of(cov_type),
        )
        if not registry.is_auto(cov_type):  # Refuse a mistake before a long scan.
            check_options(registry.estimator(cov_type), rest, None, at_fit=True)
        fractions = arguments.merge_fractions(self._fractions, given)
        roles = self._in_survey(_reading(self._roles, given))
        results = self._fit(roles, fractions, cov_type, rest, use_t)
        inference = results._inference
        emit(inference.analysis.notes)
        if registry.is_auto(cov_type):
            return results.diagnose().results
        emit((*inference.estimate.notes, *about_fit(inference)))
        return results

    def _in_survey(self, roles: Roles) -> Roles:
        """Among several cluster variables, read the survey's own as the model does."""
        own = self._roles
        if not own.sampling_strata or len(own.groups) != 1 or len(roles.groups) < 2:
            return roles
        if own.groups[0] not in roles.groups:
            return roles
        (drawn,) = self._fit(own, {}, "nonrobust", {}, None)._inference.analysis.sums.cluster_counts
        return replace(roles, groups=tuple(drawn if n in own.groups else n for n in roles.groups))

    def _require_source(self) -> None:
        if not hasattr(self, "_source"):
            raise NotApplicableError("A saved model has no source. Create it again to refit.")

    def _fit(
        self,
        roles: Roles,
        fractions: Mapping[str, Any],
        cov_type: str,
        rest: Mapping[str, Any],
        use_t: bool | None,
    ) -> LazyResults:
        analysis = self._analysis(roles, fractions)
        if not (roles.assignment or analysis.sums.subsample):  # A sample has every column.
            analysis.given = partial(self._with_levels, analysis, roles, fractions)
        inference = analysis.start(cov_type, rest, use_t)
        return self._result_class(self, self._fits[roles], fractions, inference)

    def _analysis(self, roles: Roles, fractions: Mapping[str, Any]) -> Analysis:
        """Scan, unless that was done."""
        if roles.assignment and not roles.groups:
            raise arguments.units_need_clusters(" × ".join(roles.assignment))
        if roles not in self._fits:
            other = self._roles.sampling_strata and self._roles.groups not in ((), roles.groups)
            self._fits[roles] = self._scan(self._planned(roles), not other)
        fitted = self._fits[roles]
        if fitted.sums.fit.df_resid <= 0:
            raise InputError(
                f"There are {counted(fitted.sums.fit.n_rows, 'row')} and as many parameters or "
                "more, so no residual is left. Use fewer regressors or effects."
            )
        analysis = fitted.analyse(fractions)
        analysis.redesign = partial(self._moved, roles, fractions)
        return analysis

    def _planned(self, roles: Roles) -> QueryPlan:
        return self._plan if roles == self._roles else QueryPlan(self._source, self._formula, roles)

    def _with_levels(self, own: Analysis, roles: Roles, fractions: Mapping[str, Any]) -> Analysis:
        """Scan again if the source has columns that may be levels of assignment."""
        if roles not in self._searched:
            known = {each.name for each in getattr(own.sums.as_designed, "coarser", ())}
            self._searched[roles] = setting_columns(self._planned(roles), known)
        if found := self._searched[roles]:
            with suppress(NotApplicableError):  # They may make too many patterns.
                return self._analysis(replace(roles, searched=found), fractions)
        return own

    def _moved(
        self, roles: Roles, fractions: Mapping[str, Any], level: Level | None, treatment: str | None
    ) -> Analysis:
        design: dict[str, Any] = {"treatment": treatment} if treatment else {}
        if level:
            name, fractions = level.groups.name, {}
            design |= {"groups": name, "assignment": (), "sampling_strata": ()}
            design["cluster_fraction"] = 1
            if level.strata:
                units = tuple(self._fits[roles].sums.cluster_counts)
                design |= {"assignment": units, "assignment_strata": name}
        return self._analysis(_reading(roles, design), fractions)

    def _refit(self, fitted: LazyFit, design: Mapping[str, Any]) -> LazyResults:
        """Fit quietly, with the `design` arguments laid over those that gave `fitted`."""
        self._require_source()
        roles = next(roles for roles, each in self._fits.items() if each is fitted)
        return self._fit(_reading(roles, design), {}, "HC0", {}, None)

    def __getstate__(self) -> dict[str, Any]:
        kept = "formula", "endog_names", "_weighted", "_title", "method"
        return {name: value for name, value in vars(self).items() if name in kept}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}>"


class LazyOLS(LazyModel):
    """A least-squares model of rows that stay where they are. It takes the arguments of `ols`."""


def _reading(roles: Roles, given: Mapping[str, Any]) -> Roles:
    """Lay the design arguments `given` over `roles`."""
    if "attributes" in given:
        raise needs_rows("The correction for attributes")
    for name in given.keys() & {*arguments.PLACES, *arguments.SHOCKS}:
        raise needs_rows(f"The argument {name}")
    ids = "groups", "assignment", "assignment_strata", "sampling_strata"
    changes: dict[str, Any] = {name: _names(given[name], name) for name in ids if name in given}
    if given.keys() & {"cluster_fraction", "population_clusters"}:
        by_stratum = arguments.is_by_stratum(given)
        changes["population"] = one_name(given, "population_clusters") if by_stratum else None
    if len(changes.get("groups", ())) > arguments.MAX_GROUPS:
        raise InputError(f"groups has too many variables. The most is {arguments.MAX_GROUPS}.")
    if "time" in given:
        changes["time"] = one_name(given, "time")
    if "treatment" in given:
        changes["treatment"] = treatment_names(given["treatment"])
    return replace(roles, **changes)


def _names(value: Any, argument: str) -> tuple[str, ...]:
    names = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"In a lazy fit, {argument} must name columns of the source, since values in memory "
            f"cannot be paired with its rows. It was given {type(value).__name__}."
        )
    return tuple(dict.fromkeys(names))


def one_name(given: Mapping[str, Any], argument: str) -> str | None:
    names = _names(given.get(argument, ()), argument)
    if len(names) > 1:
        raise InputError(f"{argument} must name one column, not {len(names)}.")
    return names[0] if names else None


def _effects(fixed_effects: Any, roles: Roles) -> tuple[str, ...]:
    if not isinstance(fixed_effects, bool | np.bool_):
        return _names(fixed_effects, "fixed_effects")
    if fixed_effects and not roles.groups:
        raise arguments.effects_need_clusters()
    return roles.groups if fixed_effects else ()
