"""Following the advice: running the advised test of a hypothesis, or of each coefficient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ccvreg._assignment.search import MOST_SLOPES
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._hypothesis.base import Hypothesis, Joint
from ccvreg._hypothesis.result import JointTest, toward
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Inference
from ccvreg._inference.plan import Plan, by_covariance, plan_for, plan_of, with_own_errors
from ccvreg._notes import Note
from ccvreg.exceptions import ConvergenceError, NotApplicableError

_MAX_WORK = 2e9


def test_or_none(inference: Inference, hypothesis: Hypothesis | Joint, draws: bool = True) -> Any:
    """Return the advised test, or None if none is trusted or it needs `draws`."""
    with suppress(NotApplicableError, ConvergenceError):  # The fit under it may be far away.
        hypotheses.identified(hypothesis, inference.fit)
        plan = plan_of(inference, hypothesis.matrix)
        if draws or not plan.advice.tests:
            return plan.test(hypothesis)
    return None


def _wanted(inference: Inference) -> dict[int, bool]:
    """Return the coefficients that are tested unasked, and whether by draws if need be."""
    fit, slopes = inference.fit, list(inference.analysis.sums.slopes)[:MOST_SLOPES]
    wanted = {j: j in slopes or name in ("Intercept", "const") for j, name in enumerate(fit.names)}
    affordable = fit.n_rows * len(fit.names) ** 2 <= _MAX_WORK
    return {j: draws for j, draws in wanted.items() if draws or affordable}


def coefficient_test(inference: Inference, column: int) -> Any:
    """Return a coefficient's advised test, or None. The dummies of controls get no draws."""
    if column not in inference.tests:
        draws, hypothesis = _wanted(inference).get(column), hypotheses.one(column, inference.fit)
        wanted = draws is not None or inference.analysis.sums.solution.averages
        own = test_or_none(inference, hypothesis, bool(draws)) if wanted else None
        inference.tests[column] = own
    return inference.tests[column]


def coefficient_tests(inference: Inference) -> list[Any]:
    """Return that of each."""
    columns = range(len(inference.fit.names))
    if len(inference.tests) < len(columns):
        for j in progress(columns, "Testing the coefficients"):
            coefficient_test(inference, j)
    return [inference.tests[j] for j in columns]


def by_term(main: Inference) -> tuple[Inference, dict[int, Plan]]:
    """Give each coefficient the error of its own plan. Return that, and the plans."""
    fit, plans, others = main.fit, {}, {}
    for j in (j for j in _wanted(main) if fit.identified[j]):
        with suppress(NotApplicableError):
            plan = plan_for(main.analysis, np.eye(1, len(fit.names), j))
            others[j], plans[j] = plan.inference.estimate, plan
    estimate, apart = with_own_errors(main.estimate, others)
    return replace(main, estimate=estimate, apart=tuple(apart)), plans


def test_of(inference: Inference, contrast: Array) -> Any:
    """Return the advised test that `contrast` [K] is zero, or None."""
    if np.count_nonzero(contrast) == 1:
        return coefficient_test(inference, int(np.abs(contrast).argmax()))
    return test_or_none(inference, hypotheses.one(contrast, inference.fit))


def pvalue_of(inference: Inference, contrast: Array) -> float:
    """Return its p-value, or NaN."""
    return getattr(test_of(inference, contrast), "pvalue", np.nan)


class AdvisedContrasts(ContrastResults):
    """statsmodels' tests of contrasts, with the p-value and interval of each one's advised test."""

    tests: Sequence[Any]
    alternative = "two-sided"

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each contrast's interval, or NaN where no test can be trusted."""
        return intervals(self.tests, alpha)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' table. One-sided p-values and intervals are headed as such."""
        table = super().summary(*args, **kwargs)
        if sign := {"larger": ">", "smaller": "<"}.get(self.alternative):
            alpha = kwargs.get("alpha", (*args[1:], 0.05)[0])
            low, high = (alpha, 1) if sign == ">" else (0, 1 - alpha)
            headings = f"P{sign}{table[0][3].data}", f"[{low:g}", f"{high:g}]"
            for cell, heading in zip(table[0][4:], headings, strict=True):
                cell.data = heading
        return table


class AdvisedWald(ContrastResults):
    """statsmodels' Wald test, with the statistic and the p-value of an advised `test`."""

    test: Any

    @classmethod
    def of(cls, test: Any, plain: ContrastResults) -> ContrastResults:
        """Lay out `test` as `plain` is. Without a distribution, ``df_denom`` is NaN."""
        count = getattr(plain, "df_num", plain.df_denom)
        statistic = test.statistic if isinstance(test, JointTest) else test.statistic**2
        shape = np.shape(plain.statistic)
        statistic = np.reshape(statistic, shape) if shape else float(statistic)
        out = cls(F=statistic, df_denom=np.nan if test.df is None else test.df, df_num=count)
        out.test, out.pvalue = test, np.float64(test.pvalue)
        return out

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Name the test, with its statistic and p-value."""
        if self.test.df is not None:
            return super().summary(*args, **kwargs)
        numbers = f"statistic={self.test.statistic:.4g}, p={self.pvalue:.4g}"
        return f"<{self.test.method.removesuffix('.')}; {numbers}, df_num={self.df_num:g}>"


def intervals(tests: Sequence[Any], alpha: float) -> Array:
    """Return the bounds [n, 2] that invert each test."""
    return np.array([test.conf_int(alpha) if test else [np.nan, np.nan] for test in tests])


def sets(inference: Inference, conf_int: Callable[[float], Any], alpha: float) -> pd.Series:
    """Return each coefficient's confidence set. Without the advice, that is its interval."""
    if inference.advised:
        tests = coefficient_tests(inference)
        found = [test.conf_set(alpha) if test else [(np.nan, np.nan)] for test in tests]
    else:
        found = [[(low, high)] for low, high in np.asarray(conf_int(alpha)).tolist()]
    return pd.Series(found, list(inference.fit.names), object)


def pvalues(tests: Sequence[Any]) -> Array:
    """Return each test's p-value [n]."""
    return np.array([test.pvalue if test else np.nan for test in tests])


def checked_test(inference: Inference, hypothesis: Any) -> Any:
    """Return the advised test. If there is none, warn and return None."""
    found = hypotheses.read(hypothesis, inference.fit)
    if isinstance(found, Hypothesis) and not found.value:
        row = found.contrast  # The coefficients' own tests outlive the data.
        if np.abs(row).sum() == row.max() == 1 and (kept := inference.tests.get(int(row.argmax()))):
            return kept
    try:
        plan = plan_of(inference, found.matrix)
        if len(inference.tests) == len(inference.fit.names) and not any(inference.tests.values()):
            raise NotApplicableError(inference.concluded.verdict)
        return plan.test(found)
    except NotApplicableError as error:
        Note.of("no-advised-test", why=str(error)).warn()
        return None


def own_test(inference: Inference, hypothesis: Any) -> Any:
    """Return the test that these results give one restriction, or None."""
    if inference.advised:
        return checked_test(inference, hypothesis)
    found = hypotheses.one(hypothesis, inference.fit)
    known = inference.can_test(found.matrix)[0] and inference.fit.estimable(found.matrix)[0]
    return by_covariance(inference, found) if known else None


def each_contrast(
    inference: Inference, plain: ContrastResults, hypothesis: Any, alternative: str
) -> ContrastResults:
    """Put the advised or one-sided tests in place of those of ``t_test``."""
    out = AdvisedContrasts.__new__(AdvisedContrasts)
    each = zip(*hypotheses.constraints(hypothesis, inference.fit.names), strict=True)
    tests = [toward(own_test(inference, (row, [value])), alternative) for row, value in each]
    out.__dict__ = {**vars(plain), "tests": tests, "alternative": alternative.lower()}
    out.pvalue = pvalues(tests).reshape(np.shape(plain.pvalue))
    return out


def reaches(tests: Sequence[Any], errors: Array, alpha: float) -> Array:
    """Return how many `errors` [n] each test's interval extends below and above its estimate."""
    estimates = np.array([test.estimate if test else np.nan for test in tests])
    with np.errstate(divide="ignore", invalid="ignore"):
        return (intervals(tests, alpha) - estimates[:, None]) * [-1, 1] / errors[:, None]
