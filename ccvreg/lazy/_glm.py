"""Lazy logit and Poisson models, with their ratios and marginal effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._inference.analysis import Analysis
from ccvreg._inference.derived import Derived, DerivedAnalysis
from ccvreg._models.glm.estimates import MarginalEffects, Ratios
from ccvreg._notes import Note
from ccvreg._shell import summary
from ccvreg._shell.signatures import DesignArguments, takes_design
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Regression
from ccvreg._sums.rows import Counts, needs_rows
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._model import LazyModel, one_name
from ccvreg.lazy._query.plan import Roles
from ccvreg.lazy._reduce.averages import Averages
from ccvreg.lazy._reduce.finished import KindCells
from ccvreg.lazy._reduce.likelihood import LOGIT, POISSON
from ccvreg.lazy._reduce.sums import Carried
from ccvreg.lazy._results import ArrayResults, LazyResults


def _averages(analysis: Analysis, discrete: bool) -> Averages:
    fitted = analysis.fitted[0]
    if discrete not in fitted.averages:
        if fitted.average is None:
            raise NotApplicableError(
                "Marginal effects need the source, which a saved result lacks. Call get_margeff() "
                "before saving, or fit the model again."
            )
        fitted.averages[discrete] = fitted.average(discrete)
    return fitted.averages[discrete]


class _Margins:
    """What `MarginalEffects` asks of the rows, from their `Averages`."""

    by = ""

    def __init__(self, results: Any, discrete: bool, at: Mapping[str, Any], by: Any) -> None:
        if at or by is not None:
            raise needs_rows("A marginal effect with at= or by=")
        self._kind, self._fit = discrete, results._inference.fit
        self._found = _averages(results._inference.analysis, discrete)
        self.discrete, self.n_rows = self._found.discrete, self._found.n_rows

    def derived(self, unconditional: bool, published: bool) -> Derived:
        found = self._found

        def averages(analysis: Any) -> Any:
            return _averages(analysis, self._kind)

        return Derived(
            found.names,
            found.params,
            found.jacobian,
            found.own,
            averages,
            beyond=bool(self._fit.absorbed),
            classical=lambda: found.classical,
            averaged=averages,
            apart=found.apart,
            unseen=None if published else self.unseen_by_clusters,
            unconditional=unconditional,
            notes=(Note.of("effect-left-out", names=found.left_out),) * bool(found.left_out),
        )

    def unseen_by_clusters(self, sums: Sums, numbers: Sequence[int]) -> Array:
        return self._found.unseen[np.ix_(numbers, numbers)]

    def under(self, number: int, contrast: Array, gap: float) -> float:
        """Return an effect, to first order, at the best fit whose `contrast` is lower by `gap`."""
        loading = contrast @ self._fit.basis
        step = self._fit.basis @ loading * gap / (loading @ loading)
        return float(self._found.params[number] - self._found.jacobian[number] @ step)


class _OfInfluence(Carried):
    """Sums whose scores are the influence on the effects. Only their sandwiches are known."""

    found_for: Averages
    pick: Array

    @property
    def row_meat(self) -> Array:
        return self.pick @ self.found_for.by_row @ self.pick.T

    def meats(self, counts: Counts) -> Iterator[tuple[int, int, Array]]:
        theirs = sorted(self.origin.meats(counts), key=lambda way: way[0])  # As `ways` are.
        for way, (_, size, _) in zip(self.found_for.ways, theirs, strict=True):
            yield way.depth, size, self.pick @ way.meat @ self.pick.T

    def _refuse(self) -> Any:
        raise needs_rows("With absorbed effects or unconditional=True, this error of an effect")

    clusters = cells = score_rows = as_rows = property(_refuse)  # type: ignore[assignment]
    counts, informative, some_clusters, arm_counts, arm_times = (
        property(lambda self, name=name: getattr(self.origin, name))  # type: ignore[misc]
        for name in ("counts", "informative", "some_clusters", "arm_counts", "arm_times")
    )

    @property
    def treatment(self) -> Any:
        raise NotApplicableError("The origin's notes stand for these.")


class _Analysis(DerivedAnalysis):
    """The `influence` of its `Derived` gives the `Averages` at an analysis's clusters."""

    @cached_property
    def _found(self) -> Averages:
        found: Any = self.derived.influence(self.origin)  # type: ignore[arg-type]
        return found

    def _with_fit(self, fit: Regression) -> Any:
        return Carried.of(self.origin.sums, self.origin.sums, self.derived.own != 0, fit=fit)

    @cached_property
    def _by_influence(self) -> Any:
        known = np.diag(self.sums.fit.identified * 1.0)
        pick = np.hstack([known, known * self.derived.unconditional])
        own = {"fit": replace(self.sums.fit, basis=known), "found_for": self._found, "pick": pick}
        return _OfInfluence.of(self.origin.sums, self.origin.sums, self.derived.own != 0, **own)

    def _departures_squared(self) -> Array:
        size = len(self.derived.names)
        return self._found.by_row[size:, size:]

    def _design_based(self, entry: Estimator, given: dict[str, Any], own: Estimate) -> Estimate:
        sums: Any = self.sums
        if sums.assignment or not entry.any_influence:
            raise needs_rows(f"Here the {entry.name} error of a marginal effect")
        columns, found, cells = list(sums.covered), self._found, self.origin.sums.cells
        if isinstance(cells, KindCells) and cells.suffice:
            size = len(columns)
            hc0, _, cr0 = (each[:size, :size] for each in self._squares(columns))
            sums.cells = cells.with_influence(found.kinds, hc0, cr0)
        else:
            table: Any = sums.table if sums.subsample else self.origin.sums
            beyond = found.beyond_for(table.effects, len(table.arm))[:, columns]
            sums.cells = table.cells.with_influence(sums.fit.basis[columns], beyond)
        return super()._design_based(entry, given, own)

    def _squares(self, columns: list[int]) -> tuple[Array, Array, Array]:
        found, own = self._found, [*columns, *np.add(columns, len(self.derived.names))]
        by_row, between, by_cluster = (
            each[np.ix_(own, own)] for each in (found.by_row, found.between, found.ways[0].meat)
        )
        between[: len(columns), : len(columns)] = 0
        return by_row, by_row - between, by_cluster


class _Effects(MarginalEffects):
    _average, _analyse = _Margins, _Analysis


class _GLMArrays(ArrayResults):
    def _describe(self, fitted: Any) -> None:
        self.scale = 1.0

    @property
    def _lost_terms(self) -> Sequence[str]:
        notes = (n for n in self._outer._fitted.notes if n.kind == "no-finite-estimate")
        return (*(term for note in notes for term in note.terms), *super()._lost_terms)

    def get_margeff(self, **given: Any) -> MarginalEffects:
        return self._outer.get_margeff(**given)

    def _tables(self, title: str | None, alpha: float, **names: Any) -> tuple[Any, str]:
        kind = self._outer.model._title
        left = {"Dep. Variable:": names["yname"], "Model:": f"Lazy {kind}"}
        right = {"No. Observations:": f"{self.nobs:.0f}", "Df Residuals:": f"{self.df_resid:.0f}"}
        sides = (
            left | {"Covariance Type:": self.cov_type},
            right | {"Df Model:": f"{self.df_model:.0f}"},
        )
        return summary.tables(
            self, sides, title or f"{kind} Regression Results", alpha, **names
        ), ""


class LazyGLMResults(LazyResults):
    """The results of a lazy logit or Poisson model: `LazyResults`, without R², F and residuals."""

    _arrays = _GLMArrays
    _own = ("scale",)

    def get_ratios(self) -> Ratios:
        """Return the odds ratios of a logit, or the rate ratios of a Poisson model.

        Returns
        -------
        Ratios
            As in memory.
        """
        return Ratios(self, "Odds ratios" if self.model._title == LOGIT else "Rate ratios")

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        *,
        dummy: bool | None = None,
        unconditional: bool | None = None,
        by: Any = None,
    ) -> MarginalEffects:
        """Return the average marginal effects. The first call makes three passes over the source.

        Parameters
        ----------
        dummy, unconditional : bool, optional
            As for `ccvreg.results.CausalClusterGLMResults.get_margeff`.
        at, by
            They need the rows, so a lazy fit refuses them.

        Returns
        -------
        MarginalEffects
            As in memory.
        """
        discrete = dummy is None or options.flag("dummy", dummy)
        values: Any = {} if at in ("overall", {}) else at
        return _Effects(self, discrete, unconditional, values, by)


class LazyGLM(LazyModel):
    _result_class = LazyGLMResults
    _options = ("offset", "exposure", "bias_correction")
    _title: str
    _dropped = ()

    def _with_own(self, roles: Roles, given: Mapping[str, Any]) -> Roles:
        own: dict[str, Any] = {
            name: given[name] if options.is_number(given.get(name)) else one_name(given, name)
            for name in ("offset", "exposure")
        }
        if "exposure" in given and self._title == LOGIT:
            raise InputError("An exposure needs the log link. For another link, give offset=.")
        if "bias_correction" in given:
            own["bias_correction"] = options.flag("bias_correction", given["bias_correction"])
        if own.get("bias_correction") and not (self._title == LOGIT and roles.effects):
            raise InputError(
                "bias_correction is for a binary outcome with absorbed effects, as in "
                "logit('y ~ x | unit'). Leave it out, or absorb the effects."
            )
        return replace(roles, model=self._title, **own)


class LazyLogit(LazyGLM):
    """A logit model of rows that stay where they are. It takes the arguments of `logit`."""

    _title = LOGIT


class LazyPoisson(LazyGLM):
    """A Poisson model of rows that stay where they are. It takes the arguments of `poisson`."""

    _title = POISSON


@takes_design
def logit(
    formula: str,
    source: Any,
    *,
    weights: str | None = None,
    offset: str | float | None = None,
    bias_correction: bool | None = None,
    encoding: str | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> LazyLogit:
    """Create a logit model of rows that stay in files or in a query engine.

    Parameters
    ----------
    formula, source, weights, encoding, eval_env
        As for `ols`. The outcome is 0 or 1, or a share.
    offset : str or float, optional
        A column that is added to the linear index.
    bias_correction : bool, optional
        With absorbed effects, False gives plain maximum likelihood.
    **design

    Returns
    -------
    LazyLogit
        The model, ready to `fit`.

    Examples
    --------
    >>> model = ccvreg.lazy.logit("bought ~ w + x", "*.parquet", groups="user")  # doctest: +SKIP
    >>> print(model.fit().get_margeff())  # doctest: +SKIP
    """
    own = {"offset": offset, "bias_correction": bias_correction}
    given = {"weights": weights, "encoding": encoding, "eval_env": eval_env}
    return LazyLogit(formula, source, **own, **given, **design)


@takes_design
def poisson(
    formula: str,
    source: Any,
    *,
    weights: str | None = None,
    offset: str | float | None = None,
    exposure: str | float | None = None,
    encoding: str | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> LazyPoisson:
    """Create a Poisson model of rows that stay in files or in a query engine.

    Parameters
    ----------
    formula, source, weights, encoding, eval_env
        As for `ols`. The outcome is not negative, and need be no whole number.
    offset, exposure : str or float, optional
        Columns. The offset, and the log of the exposure, are added to the linear index.
    **design

    Returns
    -------
    LazyPoisson
        The model, ready to `fit`.
    """
    own = {"offset": offset, "exposure": exposure}
    given = {"weights": weights, "encoding": encoding, "eval_env": eval_env}
    return LazyPoisson(formula, source, **own, **given, **design)
