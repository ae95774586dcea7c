"""Average marginal effects and ratios, as results that print, compare and go into a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import summary_params

from ccvreg._common import options
from ccvreg._common.distributions import critical_value, two_sided
from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate, RestsOn
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._hypothesis.inversion import Pieces
from ccvreg._hypothesis.result import Student, interval
from ccvreg._inference import following, hypotheses, notes
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._inference.cautions import about_fit
from ccvreg._inference.derived import DerivedAnalysis
from ccvreg._inference.following import coefficient_tests, test_or_none
from ccvreg._inference.plan import plan_of, with_own_errors
from ccvreg._models.glm.margins import Margins
from ccvreg._notes import Note, counted, emit, listing, pvalue_text
from ccvreg._report.summary import Summary
from ccvreg._shell.summary import advised_notes, name_tests
from ccvreg.comparison import Comparison
from ccvreg.exceptions import (
    ConvergenceError,
    NotApplicableError,
    SeparationWarning,
)

_NOTICEABLE = 1.05


class _Estimates:
    """Numbers that are derived from a `fit`, under its covariance."""

    _title: str
    _heading: str
    _inference: Inference
    _call: methodcaller
    params: pd.Series
    bse: pd.Series
    tvalues: Any
    pvalues: Any
    conf_int: Callable[..., Any]
    _notes: Callable[..., list[str]]
    _scale: Callable[..., Any] = staticmethod(np.asarray)
    """Maps what its tests are about to what is shown."""

    def __init__(self, fit: Any) -> None:
        self._base, self.model = fit, fit.model
        self.cov_type, self.use_t = fit.cov_type, fit.use_t

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call, (self._base,)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, errors, tests and intervals, under statsmodels' headings."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        z = "t" if self.use_t else "z"
        names = [self._heading, "Std. Err.", z, f"Pr(>|{z}|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(columns), self.params.index, names)

    def _opening(self, alpha: float) -> str:
        return ""

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a statsmodels summary, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        out, inference, names = Summary(), self._inference, list(self.params.index)
        numbers = self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        table = summary_params((self, *map(np.asarray, numbers)), "", names, alpha, self.use_t)
        table[0][1].data, table.title = self._heading, f"{self._title}: {self.model.endog_names}"
        out.tables, out.names, out.verdict = [table], names, self._opening(alpha)
        own = self._base._notes
        if inference.source is not None:
            own = notes.own_notes(inference) or [inference.method]
            own += list(map(str, about_fit(inference)))
        if inference.advised:
            tests = coefficient_tests(inference)
            name_tests(table, inference)
            gaps = notes.gaps(names, tests, alpha, self._scale)
            new = []
            if inference.source is not None:  # fit() has warned of the others.
                told = self._base._inference.analysis.notes
                new = [str(note) for note in inference.analysis.notes if note not in told]
            out.notes = advised_notes(inference, own, [*self._notes(), *new], gaps)
        else:
            out.notes = [*self._notes(), *own]
        return out

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Ratios(_Estimates):
    """Odds ratios or rate ratios: the exponentials of the coefficients. Made by ``get_ratios()``.

    The tests and intervals are those of the coefficients, so a p-value is of the ratio being 1.

    Attributes
    ----------
    params, bse : Series
        The ratios, and their standard errors by the delta method.
    tvalues, pvalues : Series
        Those of the coefficients.
    """

    __module__ = "ccvreg.results"
    _call, _heading = methodcaller("get_ratios"), "ratio"
    _scale = staticmethod(np.exp)

    def __init__(self, fit: Any, title: str) -> None:
        super().__init__(fit)
        self._title, own = title, fit._inference.fit
        self._series = partial(pd.Series, index=list(own.names))
        self.params = self._series(np.exp(np.where(own.identified, fit.params, np.nan)))
        self.bse, self.tvalues = self.params * fit.bse, self._series(fit.tvalues)

    @property
    def _inference(self) -> Inference:  # type: ignore[override]
        return self._base._inference

    @property
    def pvalues(self) -> pd.Series:  # type: ignore[override]
        return self._series(self._base.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:  # type: ignore[override]
        """Return the exponentials of the coefficients' intervals."""
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(self._base.conf_int(alpha)), self.params.index)

    def conf_set(self, alpha: float = 0.05) -> pd.Series:
        """Return the values of each ratio that are not rejected, as lists of intervals."""
        with np.errstate(over="ignore"):
            return self._base.conf_set(alpha).map(
                lambda own: list(map(tuple, np.exp(own).tolist()))
            )

    def _notes(self) -> list[str]:
        return [
            "The tests are of a ratio of 1. Intervals are the exponentials of the coefficients'."
        ]

    def compare(self, cov_types: Any = None, term: Any = None, alpha: float = 0.05) -> Comparison:
        """Put several errors for one ratio side by side, as ``compare`` of the fit does."""
        found = self._base.compare(cov_types, term, alpha)
        table, logs = found.table.copy(), ["coef", "ci_lower", "ci_upper"]
        table[logs] = np.exp(table[logs])
        table["std_err"] *= table["coef"]
        term = f"the {self._title.lower().removesuffix('s')} of {found.term}"
        return replace(found, table=table, term=term, notes=[*self._notes(), *found.notes])


@dataclass(frozen=True)
class _Carried:
    """A test by draws of the contrast that is zero with an effect. `effect` maps a gap to it."""

    name: str
    test: Any
    effect: Callable[[float], float]
    df = None

    def __getattr__(self, name: str) -> Any:
        if name in ("method", "pvalue", "min_pvalue", "kinds"):
            return getattr(self.test, name)
        raise AttributeError(name)

    def conf_set(self, alpha: float = 0.05) -> Pieces:
        def carried(end: float, side: float) -> float:
            with suppress(ConvergenceError):
                return self.effect(self.test.estimate - end) if np.isfinite(end) else end
            return side * np.inf

        return [(carried(low, -1), carried(high, 1)) for low, high in self.test.conf_set(alpha)]

    def conf_int(self, alpha: float = 0.05) -> Array:
        return interval(self.name, self.conf_set(alpha), alpha)


class MarginalEffects(_Estimates):
    """Average marginal effects under a fit's covariance. Made by ``get_margeff()``.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov : ndarray
        The effects, their standard errors and their covariance, as in statsmodels. They are NaN
        where the data do not determine an effect.
    params, bse : Series
        The first two, by name.
    tvalues, pvalues : Series
        Their tests. Under the advice, the p-values are those of the advised tests.
    """

    __module__ = "ccvreg.results"
    _title, _heading = "Average marginal effects", "dy/dx"
    _average: Any = Margins
    _analyse: Any = DerivedAnalysis

    def __init__(
        self, fit: Any, dummy: bool, unconditional: bool | None, at: Mapping[str, Any], by: Any
    ) -> None:
        super().__init__(fit)
        own = fit._inference
        self._call = methodcaller(
            "get_margeff", dummy=dummy, unconditional=unconditional, at=at, by=by
        )
        advised = own.advised and own.apart is not None  # In format 2, as under a named error.
        if unconditional is None:
            sampling, clustered = own.analysis.sampling, bool(own.analysis.sums.cluster_counts)
            any_q = advised and clustered and not sampling.q_given
            unconditional = any_q or (own.advised and sampling.q < 1)
        self._margins = self._average(fit, dummy, at, by)
        unconditional = options.flag("unconditional", unconditional)
        self._derived = self._margins.derived(unconditional, not advised)
        self._inference = self._carry(own, self._analyse(own.analysis, self._derived))
        inference, names = self._inference, list(self._derived.names)
        known = np.where(inference.fit.identified, 1, np.nan)
        self.margeff = inference.fit.params * known
        self.margeff_se = np.array(list(map(inference.estimate.error, np.eye(len(names))))) * known
        self.margeff_cov = inference.estimate.cov * np.outer(known, known)
        self.params, self.bse = pd.Series(self.margeff, names), pd.Series(self.margeff_se, names)
        self.margeff_options = {"method": "dydx", "at": "overall"}
        self.use_t = inference.use_t
        with np.errstate(divide="ignore", invalid="ignore"):
            self.tvalues = self.margeff / self.margeff_se
        self.tvalues[list(inference.untested)] = np.nan
        self.tvalues = pd.Series(self.tvalues, names)
        if doubts := [*self._unseen(own), *self._as_saved()]:
            emit(doubts)
            self._inference = replace(inference, estimate=inference.estimate.noting(*doubts))

    def _unseen(self, own: Inference) -> list[Note]:
        """Say so where a named cluster error leaves out much of the noise in absorbed effects."""
        estimate, sums = self._inference.estimate, own.analysis.sums
        shown = [j for j in self._inference.analysis.sums.slopes[:30] if self.margeff_se[j] > 0]
        shown = [j for j in shown if j not in estimate.covered]
        clustered = own.estimator.rests_on in (RestsOn.CLUSTERS, RestsOn.DESIGN)
        if self._derived.unconditional or own.advised or not (clustered and shown):
            return []
        unseen = np.diag(np.atleast_2d(self._margins.unseen_by_clusters(sums, shown)))
        factors = np.sqrt(1 + unseen / self.margeff_se[shown] ** 2)
        names = tuple(self.params.index[shown][factors > _NOTICEABLE])
        note = Note.of("unseen-effects", names, name=own.cov_type, more=factors.max() - 1)
        return [note] * bool(names)

    def _as_saved(self) -> list[Note]:
        separated = any(n.warning is SeparationWarning for n in self._inference.analysis.notes)
        return [Note.of("saved-without-separated")] * (separated and self.model._dropped is None)

    def _carry(self, own: Inference, analysis: DerivedAnalysis) -> Inference:
        """Return the inference on the effects that matches `own`, on the coefficients."""
        estimate = analysis.following(own)
        if own.advised:  # The advice has answered some of the estimator's warnings.
            apart = analysis.involving(own.apart or ())
            others = {j: self._own_error(own, analysis, self._derived.own[j]) for j in apart}
            estimate = replace(with_own_errors(estimate, others)[0], notes=own.estimate.notes)
        carried = replace(own, fit=analysis.sums.fit, estimate=estimate, source=lambda: analysis)
        carried = replace(carried, unestimated=(), untested=analysis.involving(own.untested))
        if not own.advised:
            return carried
        tests = {j: self._advised(own, analysis, j) for j in range(len(self._derived.names))}
        return replace(carried, tests=tests)

    def _advised(self, own: Inference, analysis: Analysis, number: int) -> Any:
        """Test an effect as the advice tests the contrast of the coefficients that it is."""
        fit, contrast = analysis.sums.fit, self._derived.own[number]
        if not (fit.identified[number] and contrast.any()):
            return None
        if np.count_nonzero(contrast) == 1 and contrast.max() > 0:
            contrast = np.sign(contrast)
            test = coefficient_tests(own)[int(contrast.argmax())]
        else:
            trusted = any(coefficient_tests(own))
            test = test_or_none(own, hypotheses.one(contrast, own.fit)) if trusted else None
        if test is None or test.df is None:
            return test and _Carried(
                fit.names[number], test, partial(self._margins.under, number, contrast)
            )
        unit = np.eye(len(fit.names))[number]
        error = self._own_error(own, analysis, contrast).error(unit)
        hypothesis = Hypothesis(fit.names[number], unit, 0.0, float(fit.params[number]))
        found = hypothesis.result(test.method, error, Student(error, test.df), (), df=test.df)
        return replace(found, kinds=test.kinds)

    def _own_error(self, own: Inference, analysis: Analysis, contrast: Array) -> Estimate:
        """Return the effects' covariance under the plan for a `contrast` of the coefficients."""
        plan = plan_of(own, contrast[None])

        def estimate() -> Estimate:
            return self._analyse(plan.analysis, self._derived).following(plan.inference)

        return analysis.kept((plan.analysis, plan.advice.cov_type), estimate)

    @cached_property
    def _df(self) -> Array:
        return np.array([self._inference.df(unit) for unit in np.eye(len(self.margeff))])

    @property
    def pvalues(self) -> pd.Series:  # type: ignore[override]
        if self._inference.advised:
            values = following.pvalues(coefficient_tests(self._inference))
        else:
            values = two_sided(self.tvalues.to_numpy(), self._df)
        return pd.Series(values, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:  # type: ignore[override]
        """Return each effect's interval, by name."""
        alpha = options.significance("alpha", alpha)
        if self._inference.advised:
            bounds = following.intervals(coefficient_tests(self._inference), alpha)
        else:
            margin = critical_value(alpha, self._df) * self.margeff_se
            bounds = np.column_stack([self.margeff - margin, self.margeff + margin])
        return pd.DataFrame(bounds, self.params.index)

    def conf_set(self, alpha: float = 0.05) -> pd.Series:
        """Return the values of each effect that are not rejected, as lists of intervals."""
        return following.sets(self._inference, self.conf_int, alpha)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the effects, by name."""
        return pd.DataFrame(self.margeff_cov, self.params.index, self.params.index)

    def compare(
        self,
        cov_types: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        term: Any = None,
        alpha: float = 0.05,
    ) -> Comparison:
        """Put several errors for one effect side by side, as ``compare`` of the fit does."""
        found = Comparison._of(replace(self._inference, advised=False), cov_types, term, alpha)
        return replace(found, term=f"the average effect of {found.term}")

    def _opening(self, alpha: float) -> str:
        inference = self._inference
        with suppress(NotApplicableError):
            number = int(hypotheses.of_interest(None, inference).contrast.argmax())
            if inference.advised and (test := inference.tests[number]):
                found = pvalue_text(test.pvalue)
                return (
                    f"The average effect of {self.params.index[number]} is "
                    f"{self.margeff[number]:.4g} ({found}), by the advised test."
                )
        return ""

    def _notes(self) -> list[str]:
        discrete = self._margins.discrete
        held = "a sample" if self._derived.unconditional else "fixed"
        separated = self._margins.n_rows > self._inference.fit.n_rows
        text = f"Averages over the {counted(self._margins.n_rows, 'row')}"
        text += ", with those that were separated" if separated else " of the fit"
        text += f" that are at each level of {self._margins.by}" * bool(self._margins.by)
        text += "." if self._inference.estimate.covered else f", taken as {held}."
        return [text + f" Discrete changes: {listing(discrete, 4)}." * bool(discrete)]

    def _inference_for(self, given: dict[str, Any]) -> Inference:
        """Return the inference to show others beside, taking any design out of `given`."""
        own = self._base._inference_for(given)
        if own is self._base._inference:
            return self._inference
        return replace(self._inference, source=lambda: self._analyse(own.analysis, self._derived))

    def _beside(self, fit: Any) -> MarginalEffects:
        """Return these effects for the same model under another covariance."""
        return self._call(fit)
