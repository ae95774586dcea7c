"""What is read from a fit, whichever package made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ccvreg._common.distributions import describe_distribution, two_sided
from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.classical import NONROBUST
from ccvreg._fits.names import expand
from ccvreg._inference import hypotheses, notes, registry
from ccvreg._inference.analysis import Analysis, Inference, _identification
from ccvreg._inference.cautions import about_fit
from ccvreg._inference.following import coefficient_tests, test_or_none
from ccvreg._notes import Note
from ccvreg._sums.family import Regression
from ccvreg.exceptions import InputError, NotApplicableError

Requests: TypeAlias = Mapping[str, Mapping[str, Any]]
"""Names of covariances, each with its options."""


def package_of(results: Any) -> str:
    return type(getattr(results, "_results", results)).__module__.partition(".")[0]


@dataclass(frozen=True)
class Covariance:
    """One covariance of one fit."""

    name: str
    estimate: Estimate
    use_t: bool
    clusters: Mapping[str, int]
    inference: Inference | None = None
    """If it is ours."""
    remarks: Sequence[Note] = ()
    """Those that come with it, where there is no `analysis` to ask."""
    statistics: Callable[[], Mapping[str, str]] = dict
    """Gives the rows that the model adds to a table."""
    pvalues: Callable[[], Array] | None = None
    """Gives the p-values [K] that statsmodels reports, if it is theirs."""

    @property
    def estimator(self) -> Estimator:
        """Its entry in the registry. A type of some other model's is taken as statsmodels' own."""
        return registry.find(self.name) or NONROBUST

    @property
    def analysis(self) -> Analysis | None:
        """If it is ours, and the data are at hand."""
        return self.inference.analysis if self.inference and self.inference.source else None

    @property
    def advised(self) -> Inference | None:
        """The inference, if each term has its advised test in place of a t test."""
        return self.inference if self.inference and self.inference.advised else None

    @property
    def distribution(self) -> str:
        if self.advised:
            return "that of each advised test"
        return describe_distribution(self.use_t, self.estimate.df)

    @property
    def units(self) -> dict[str, int]:
        """The assignment unit with its count, where this covariance uses it."""
        if self.analysis and self.estimator.rests_on in (RestsOn.DESIGN, RestsOn.UNITS):
            sums = self.analysis.sums
            if sums.assignment and not sums.dose:
                return {sums.assignment: int(sums.arm_counts.sum())}
        return {}

    def df(self, contrast: Array) -> float:
        """Return the degrees of freedom of `contrast` [K]: infinite for the normal distribution."""
        if self.inference and (self.analysis or not self.inference.can_test(contrast[None])[0]):
            return self.inference.df(contrast)
        return self.estimate.df_for(contrast[None])[0] if self.use_t else np.inf

    def t_pvalue(self, contrast: Array, gap: float) -> float:
        """Test by this covariance that `contrast` is off by `gap` only by chance."""
        error = self.estimate.error(contrast)
        return float(two_sided(gap / error, self.df(contrast))) if error > 0 else np.nan

    def advised_test(self, contrast: Array, value: float = 0.0) -> Any:
        """Return the advised test that `contrast` has this `value`; None if none is trusted."""
        inference, j = self.inference, int(contrast.argmax())
        assert inference is not None
        if np.abs(contrast).sum() == contrast[j] == 1 and not value and j in inference.tests:
            return inference.tests[j]
        return test_or_none(inference, hypotheses.one((contrast, [value]), inference.fit))

    def notes_on(self, shown: Array) -> list[Note]:
        """Return what a reader must know who sees only the coefficients that are `shown` [K]."""
        inference, found = self.inference, list(self.remarks)
        if inference is None:
            return found
        fit = _only(inference.fit, shown)
        if analysis := self.analysis:
            every = (*analysis.notes, *self.estimate.notes, *about_fit(inference))
            found += [note for note in every if not note.terms and note.kind != "not-identified"]
            found += _identification(fit, {term for note in analysis.notes for term in note.terms})
            found += [note for note in every if set(note.terms) & set(fit.names)]
        if inference.advised:
            tests = list(compress(coefficient_tests(inference), shown))
            found += notes.advised_tests(fit, tests)
            found += map(Note, notes.gaps(fit.names, tests, 0.05, None))
        return found


def _only(fit: Regression, shown: Array) -> Regression:
    names = tuple(compress(fit.names, shown))
    return replace(
        fit, names=names, params=fit.params[shown], basis=fit.basis[shown], null=fit.null[shown]
    )


class Observations(NamedTuple):
    """The rows that were fitted. A lazy fit has one for each of its patterns."""

    outcome: Any
    weights: Any
    variables: Mapping[str, Any]
    weighted: bool | None = None
    """Whether the weights are the user's, if they cannot tell that themselves."""


class FitView(ABC):
    """A user's fit. Each package has its adapter."""

    results: Any
    outcome: str
    names: tuple[str, ...]
    params: Array
    n_rows: int
    weighted: bool
    own: Covariance
    """The one that it was fitted with."""
    absorbed: Sequence[str] = ()
    model = ""
    """The kind of model, unless it is least squares."""
    quantity = ""
    """What is shown, unless it is the coefficients."""
    ratios = False
    """Whether the exponentials of `params` are shown."""
    foreign = False
    """Whether it has only its own errors, being neither ccvreg's nor statsmodels'."""
    regression: Regression | None = None
    """If we fitted it."""
    requested: Sequence[Covariance | str] = ()
    """The covariances that `request` found, or for each why there is none."""

    @abstractmethod
    def r_squared(self) -> tuple[float, float]:
        """Return the R², and that of what the absorbed effects leave. Either may be NaN."""

    @abstractmethod
    def observations(self) -> Observations: ...

    @abstractmethod
    def request(self, requests: Requests) -> None:
        """Get ready to show the estimates with these covariances, or with none but its own."""

    @cached_property
    def inference(self) -> Inference | None:
        """Ours, with the data, if that can be had."""
        return None

    @property
    def covariances(self) -> Sequence[Covariance | str]:
        """Those that were requested, or else its own."""
        return self.requested or [self.own]

    @property
    def found(self) -> list[Covariance]:
        return [each for each in self.covariances if isinstance(each, Covariance)]

    @property
    def treatment(self) -> tuple[str, ...]:
        """The columns that are all 0 in the control arm. With instruments, they are theirs."""
        with suppress(NotApplicableError):
            if self.own.inference:
                sums = self.own.inference.of_model.analysis.sums.as_designed
                sums = getattr(sums, "origin", sums)
                main, arms = sums.treatment.main, sums.treatment.arms
                return tuple(sums.fit.names[j] for j in main[len(main) == len(arms) :])
        return ()

    def estimable(self, matrix: Array) -> bool:
        return self.regression is None or bool(self.regression.estimable(matrix).all())

    def restrictions(self, term: str) -> list[tuple[Array, float]]:
        """Return the contrasts and null values of a hypothesis, or of each level of a factor."""
        names = self.names
        if (columns := [term] if term in names else expand(term, names))[0] in names:
            return [(np.eye(1, len(names), names.index(name))[0], 0.0) for name in columns]
        with suppress(InputError):
            matrix, values = hypotheses.constraints(term, names)
            if np.isfinite(matrix).all() and np.isfinite(values).all():
                return list(zip(matrix, values.tolist(), strict=True))
        return []
