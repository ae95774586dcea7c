"""A lazy model with instruments.

The solver of ``_models/iv`` runs on a few rows that have the data's cross-products. Each regression
that it makes of them is a combination of the columns, whose sums are one more pass.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from typing_extensions import Unpack

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design import idioms
from ccvreg._design.terms import squeezed
from ccvreg._inference.analysis import Analysis
from ccvreg._models.iv import formula as formulas
from ccvreg._models.iv import model as in_memory
from ccvreg._models.iv.analysis import InstrumentAnalysis
from ccvreg._models.iv.results import InstrumentTests
from ccvreg._models.iv.solver import METHODS, Instruments, Stages
from ccvreg._models.iv.sums import Instrumented
from ccvreg._notes import Note
from ccvreg._shell import summary
from ccvreg._shell.signatures import DesignArguments, takes_design
from ccvreg._storage import storable
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Data, Regression, Working
from ccvreg._sums.least_squares import least_squares
from ccvreg._sums.rows import needs_rows
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._model import LazyModel
from ccvreg.lazy._query.plan import QueryPlan, Roles
from ccvreg.lazy._reduce.fit import fit_plan
from ccvreg.lazy._reduce.fitted import LazyFit, Span
from ccvreg.lazy._reduce.linear import columns_in_basis, mapping_to, stand_ins
from ccvreg.lazy._reduce.sums import Carried
from ccvreg.lazy._reduce.treatment import columns_in
from ccvreg.lazy._results import ArrayResults, LazyResults


class _Stages(Stages):
    """The rows only stand in, so whatever goes by rows or clusters must come from the source."""

    sums_of: Callable[[Working], Sums]

    def spread(self) -> Array:
        second = self.two_stage
        x = np.hstack([second.x, self.spare])
        size = x.shape[1]
        own = {"params": np.zeros(size), "basis": np.eye(size), "null": np.zeros((size, 0))}
        fit = replace(second.fit, names=tuple(map(str, range(size))), **own)  # type: ignore[arg-type]
        sums = self.sums_of(replace(second, fit=fit, x=x))
        if len(sums.cluster_counts) > 1:
            raise NotApplicableError("Two-step GMM takes one cluster variable. Use method='2sls'.")
        self.require_clusters(sums.cluster_counts, "Two-step GMM")
        return next(sums.meats(sums.counts))[2] if sums.cluster_counts else sums.row_meat

    def refitting(self, groups: Any, basis: Array) -> Any:
        raise needs_rows("Refitting both stages")

    def with_estimated_weights(self) -> Array | None:
        if self.weighs_moments:
            raise needs_rows("Windmeijer's correction")
        return None


class _Sums(Instrumented, Carried):
    def reduced_form(self, combination: Array) -> Sums:
        return self.beside(self.stages.reduced_form(combination))

    def beside(self, working: Working) -> Sums:
        assert isinstance(self.stages, _Stages)
        return self.stages.sums_of(working)


@storable
@dataclass(eq=False)
class InstrumentFit:
    """A `reduced` form, and rows that stand in for the data in a regression on every column."""

    reduced: LazyFit
    method: str
    rows: Array
    """[n, r + 1]. In the working basis of that regression, with its residual."""
    weights: Array
    endog: Array
    exog: Array
    names: tuple[str, ...]
    """Of all the columns."""
    own: tuple[int, ...]
    """Those of them that are regressors."""
    known: list[tuple[Array, Any]] = field(default_factory=list)
    """The combinations of `rows` that have been summed, with their sums."""
    make: Span | None = None

    def __getattr__(self, name: str) -> Any:
        if name in ("total", "weighted", "outcome", "signs", "weight_sum"):
            return getattr(self.reduced, name)
        raise AttributeError(name)

    def _data(self, names: tuple[str, ...]) -> Data:
        exog = self.exog[:, list(map(self.names.index, names))]
        constant = names.index("Intercept") if "Intercept" in names else None
        spans_constant = self.reduced.sums.fit.spans_constant
        return Data(self.endog, exog, names, constant, spans_constant, self.weights)

    def _whole(self, fit: Regression, n_params: int) -> Regression:
        """Give a fit of the stand-ins the data's rows and effects."""
        own = self.reduced.sums.fit
        df = own.df_resid + own.basis.shape[1] - n_params
        return replace(fit, n_rows=own.n_rows, df_resid=df, absorbed=own.absorbed)

    def _sums_of(self, working: Working) -> Sums:
        mapping, size = mapping_to(working, self.rows), working.x.shape[1]
        fit = self._whole(working.fit, round(working.fit.n_rows - working.fit.df_resid))
        own = self.rows @ mapping
        for known, sums in self.known:  # Its basis may differ, as on another machine.
            if known.shape == mapping.shape and sums.fit.names == fit.names:
                theirs = self.rows @ known
                turn = np.linalg.lstsq(theirs[:, :size], own[:, :size], rcond=None)[0]
                gaps = np.linalg.norm(theirs @ linalg.block_diag(turn, 1) - own, axis=0)
                if (gaps <= 1e-11 * np.linalg.norm(own, axis=0)).all():
                    return sums.turned(fit, turn)
        if self.make is None:
            raise NotApplicableError("This needs the source, which a saved result lacks. Refit.")
        self.known.append((mapping, self.make(fit, mapping)))
        return self.known[-1][1]

    @cached_property
    def sums(self) -> Any:
        origin, data = self.reduced.sums, self._data(tuple(self.names[j] for j in self.own))
        reduced = least_squares(self._data(origin.fit.names))
        excluded = [j for j, name in enumerate(reduced.fit.names) if name not in data.names]
        endogenous = [j for j, name in enumerate(data.names) if name not in reduced.fit.names]
        stages = _Stages(
            replace(data, own=Instruments(reduced, excluded, endogenous, None)), self.method
        )
        stages.sums_of = self._sums_of
        offers = self._data(origin.fit.names).exog[:, excluded]
        complied = offers.shape[1] == len(endogenous) and all(map(origin.is_binary, excluded))
        if stages.is_exact and not (complied and np.allclose(offers, data.exog[:, endogenous])):
            raise in_memory.nothing_instrumented([data.names[j] for j in endogenous])
        working = stages.solved()
        self.ssr = float(self.weights @ stages.residuals(working) ** 2)
        own = {"stages": stages, "solution": stages, "family": METHODS[self.method]}
        return _Sums.of(self._sums_of(working), origin, stages.involve, **own)

    @property
    def notes(self) -> tuple[Note, ...]:
        weighed = Note.of("gmm-weights", name=next(iter(self.sums.cluster_counts), None))
        return self.reduced.notes + (weighed,) * self.sums.stages.weighs_moments

    def analyse(self, fractions: Mapping[str, Any]) -> Analysis:
        analysis = InstrumentAnalysis(self.sums, self.sums.sampling(fractions), self.notes, None)
        analysis.fitted = self, fractions
        return analysis


def _fit_instruments(plan: QueryPlan, own_clusters: bool, parts: Any, method: str) -> InstrumentFit:
    reduced = fit_plan(plan, own_clusters)
    span, origin = reduced.span, reduced.sums
    assert span is not None
    formulas.check_coding(span.regressors.spec, parts)
    names, instruments = span.fit.names, columns_in(span.regressors, parts.instruments)
    kept = [name for name in instruments if name not in plan.roles.repeated]
    terms = in_memory.terms_in(span.regressors.terms, parts.instruments)
    by_term = {term.name: [names[j] for j in term.columns] for term in terms}
    excluded = list(map(origin.fit.names.index, kept))
    if repeated := in_memory.find_repeated(origin.fit, excluded, by_term):
        roles = replace(plan.roles, repeated=(*plan.roles.repeated, *repeated))
        found = _fit_instruments(
            QueryPlan(plan.source, plan.formula, roles), own_clusters, parts, method
        )
        note = Note.of("instruments-left-out", names=repeated)
        return replace(found, reduced=replace(found.reduced, notes=(*found.reduced.notes, note)))
    in_memory.require_enough(kept, columns_in(span.regressors, parts.endogenous))
    main = () if isinstance(origin.found, str) else origin.found.main
    if plan.roles.treatment and not set(main) <= set(excluded):
        raise in_memory.not_an_instrument(plan.roles.treatment, list(by_term))

    # The rows have the means of the working basis, and its cross-products about them.
    mean, weight = span.rows.mean, span.rows.weight_sum
    values, vectors = np.linalg.eigh(
        np.eye(len(mean) - 1) - weight * np.outer(mean[:-1], mean[:-1])
    )
    root = np.sqrt(np.where(values > 1e-12, values, 0))[:, None] * vectors.T
    rows, weights = stand_ins(linalg.block_diag(root, np.sqrt(span.ssr)), weight)
    rows[:, :-1] += mean[:-1]
    exog = rows[:, :-1] @ columns_in_basis(span.fit)
    endog = exog @ span.fit.params + rows[:, -1]
    exog[:, (span.fit.null**2).sum(axis=1) > 1 - 1e-12] = 0
    if span.regressors.constant is not None:
        exog[:, span.regressors.constant] = 1
    own = tuple(j for j, name in enumerate(names) if name not in instruments)
    return InstrumentFit(reduced, method, rows, weights, endog, exog, names, own, make=span)


class _IVArrays(InstrumentTests, ArrayResults):
    def _describe(self, fitted: Any) -> None:
        sums, stages = fitted.sums, fitted.sums.stages
        self.normalized_cov_params = stages.classical(sums.fit, 1)
        self._instruments = [sums.origin.fit.names[j] for j in stages.given.excluded]
        self.ssr, self.kappa = fitted.ssr, stages.kappa if fitted.method == "liml" else 1.0
        self.rsquared = 1 - fitted.ssr / fitted.total if fitted.total else np.nan
        if sums.fit.absorbed:
            within = fitted.endog - np.average(fitted.endog, weights=fitted.weights)
            self.rsquared_within = 1 - fitted.ssr / (fitted.weights @ within**2)

    def _f_test(self, draws: bool = True) -> tuple[float, float, str]:
        return self._wald_f(draws)

    def _tables(self, title: str | None, alpha: float, **names: Any) -> tuple[Any, str]:
        left = {"Dep. Variable:": names["yname"], "Method:": f"Lazy {self._outer.model._title}"}
        right = {"No. Observations:": f"{self.nobs:.0f}", "Df Residuals:": f"{self.df_resid:.0f}"}
        right["R-squared:"], left["Covariance Type:"] = f"{self.rsquared:#8.3f}", self.cov_type
        title = title or "Instrumental Variables Regression Results"
        return summary.tables(self, (left, right), title, alpha, **names), ""

    def _finished(self, out: Any) -> Any:
        return self._with_tests(out)


class LazyIVResults(LazyResults):
    """The results of a lazy model with instruments.

    They are `LazyResults`, with ``first_stage``, ``anderson_rubin_test``, ``overid_test``,
    ``endogeneity_test`` and ``kappa`` as in memory. Each test makes a few passes over the source.
    """

    _arrays = _IVArrays
    _own = (
        *("ssr", "scale", "rsquared", "rsquared_within", "fvalue", "f_pvalue", "kappa"),
        *("first_stage", "anderson_rubin_test", "overid_test", "endogeneity_test"),
    )

    def __getstate__(self) -> dict[str, Any]:
        if getattr(
            self._fitted, "make", None
        ):  # A loaded result has only the sums that were made by now.
            self.summary()
        return super().__getstate__()


class LazyIV(LazyModel):
    """A model with instruments, of rows that stay where they are. Made by `iv`."""

    _result_class = LazyIVResults
    _options = ("method",)

    def _rewritten(self, formula: str) -> str:
        self._parts = parts = formulas.split(idioms.rewritten(formula))
        return parts.least_squares(parts.endogenous, parts.instruments)

    def _with_own(self, roles: Roles, given: Mapping[str, Any]) -> Roles:
        self.method = options.choice(*METHODS)("method", given.get("method", "2sls"))
        self._title = self.method.upper()
        formulas.refuse_endogenous_parts(self._parts, self._source.names.__contains__)
        return replace(roles, endogenous=self._parts.endogenous)

    def _scan(self, plan: QueryPlan, own_clusters: bool) -> Any:
        """An instrument that all are made from was assigned, if it is binary or a factor."""
        first, *others = sorted(formulas.terms_of(self._parts.instruments), key=len)
        codes = [code for code in plan.factors if {squeezed(code)} == first]
        codes = [c for c in codes if plan.factors[c].categorical or plan.n_values(c) <= 2]
        if codes and not plan.roles.treatment and all(first <= each for each in others):
            plan = plan.with_roles(treatment=(codes[0],))
        return _fit_instruments(plan, own_clusters, self._parts, self.method)


@takes_design
def iv(
    formula: str,
    source: Any,
    *,
    method: str = "2sls",
    weights: str | None = None,
    encoding: str | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> LazyIV:
    """Create a linear model with instruments, of rows that stay in files or in a query engine.

    Parameters
    ----------
    formula, method
        As for `ccvreg.iv`: ``"y ~ controls | effects | endogenous ~ instruments"``.
    source, weights, encoding, eval_env
        As for `ols`.
    treatment : str, optional
        The instrument that was assigned. One that is binary, or a factor, is found by itself.
    **design

    Returns
    -------
    LazyIV
        The model, ready to `fit`.

    Examples
    --------
    >>> ccvreg.lazy.iv("y ~ x | used ~ offered", "log/*.parquet", groups="user")  # doctest: +SKIP
    """
    given = {"weights": weights, "encoding": encoding, "eval_env": eval_env}
    return LazyIV(formula, source, method=method, **given, **design)
