"""The models of an event study: the whole regression, or any method from its cells' means."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._arrays.grouping import Grouping, Trend, is_nested
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design
from ccvreg._design.terms import Term
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis
from ccvreg._models.events import regressions
from ccvreg._models.events.analysis import AnyEventAnalysis, EventAnalysis
from ccvreg._models.events.callaway import callaway_santanna
from ccvreg._models.events.panel import Influence, Panel
from ccvreg._models.events.results import EventStudyResults
from ccvreg._models.events.solver import EVENT_STUDY, Events
from ccvreg._models.events.unit_analysis import UnitAnalysis
from ccvreg._models.events.units import ByUnit, UnitSums, by_unit
from ccvreg._notes import Note
from ccvreg._shell.model import PlainModel
from ccvreg._sums.family import Data, Family, Working
from ccvreg._sums.least_squares import LEAST_SQUARES, least_squares
from ccvreg._sums.memory.sums import ModelSums
from ccvreg._sums.rows import data_removed
from ccvreg.exceptions import InputError, NotApplicableError, UnknownOptionError


@dataclass(frozen=True)
class Method:
    """A way to estimate the effects, with its `words` and its `reference` for a paper."""

    title: str
    estimate: Callable[[Panel], Influence]
    words: str
    reference: str = ""
    is_regression: bool = False
    """Whether it is one least-squares fit, on the columns of `Events`."""
    reports_controls: bool = True


METHODS = {
    "sun-abraham": Method(
        "Sun-Abraham",
        regressions.sun_abraham,
        "the interaction-weighted estimator of Sun and Abraham (2021)",
        "Sun, L. and S. Abraham (2021). Estimating Dynamic Treatment Effects in Event Studies with "
        "Heterogeneous Treatment Effects. Journal of Econometrics 225(2), 175-199.",
        is_regression=True,
    ),
    "callaway-santanna": Method(
        "Callaway-Sant'Anna",
        callaway_santanna,
        "the {robust}estimator of Callaway and Sant'Anna (2021), with the units that are {whom} "
        "treated for comparison",
        "Callaway, B. and P. H. C. Sant'Anna (2021). Difference-in-Differences with Multiple Time "
        "Periods. Journal of Econometrics 225(2), 200-230.",
        reports_controls=False,
    ),
    "imputation": Method(
        "Imputation",
        regressions.imputation,
        "the imputation estimator of Borusyak, Jaravel and Spiess (2024)",
        "Borusyak, K., X. Jaravel and J. Spiess (2024). Revisiting Event-Study Designs: Robust and "
        "Efficient Estimation. Review of Economic Studies 91(6), 3253-3285.",
    ),
    "twfe": Method(
        "Two-way fixed effects",
        regressions.twfe,
        "a two-way fixed-effects event study",
        is_regression=True,
    ),
}

_QUICK = 2e8
"""The whole regression is fitted if its rows times its columns squared are fewer."""


class EventStudy(PlainModel[EventStudyResults]):
    """An event study, made by `ccvreg.event_study`.

    Its `exog` starts with the treatment, and ends with the controls.
    """

    __module__ = "ccvreg.model"
    _family, _result_class = EVENT_STUDY, EventStudyResults
    _analysis_class: type[AnyEventAnalysis] = EventAnalysis
    _maker, _stored = "ccvreg.event_study", ("_events",)
    _events: Events
    _bases: list[int]
    _dates: Sequence[Any] = ()
    """Each cohort's `first_treated`, as the user wrote it."""
    _not_yet = False

    @classmethod
    def _of(
        cls, endog: pd.Series, controls: pd.DataFrame, sample: Sample, names: list[str], **own: Any
    ) -> EventStudy:
        """Make it, given the effects' `names`, and its `own` attributes.

        The `sample`'s terms are those of the `controls`, whose columns they count from 0.
        """
        if taken := set(names) & set(controls):
            raise InputError(f"A control is named {taken.pop()}, as an effect is. Rename it.")
        marks = cls._marks(own["_events"], sample, controls.shape[1])
        shown, size = names[: marks.shape[1]], marks.shape[1]
        terms = [Term((repr(name),), (j,)) for j, name in enumerate(shown)]
        terms += [replace(t, columns=tuple(j + size for j in t.columns)) for t in sample.terms]
        table = np.empty((len(marks), size + controls.shape[1]), order="F")
        table[:, :size], table[:, size:] = marks, controls
        exog = pd.DataFrame(table, controls.index, [*shown, *controls], copy=False)
        model = cls(endog, exog, _sample=replace(sample, terms=tuple(terms)))
        for name, value in own.items():
            setattr(model, name, value)
        reported = list(controls) * model._method.reports_controls
        model.data.const_idx, model.data.param_names = None, [*names, *reported]
        return model

    @staticmethod
    def _marks(events: Events, sample: Sample, n_controls: int) -> Any:
        """Mark the rows that each effect is the average of."""
        # The dummies are absorbed in place, so they take under half the copies of other regressors.
        sample.require_room(events.n_columns // 2 + len(events.times) + n_controls)
        effect = events.of_rows(events.effect)
        marks = effect[:, None] == np.arange(-1, len(events.times))
        marks[:, 0] = (effect >= 0) & (events.times[effect] >= 0)
        return marks

    def _remade(self, kind: type[EventStudy], events: Events, names: list[str]) -> EventStudy:
        """Return a model of that `kind` on the same rows, with other effects."""
        if self._sample is None:
            raise data_removed()
        first = self._n_marks
        controls = pd.DataFrame(self.exog[:, first:], self.data.row_labels, self._names[first:])
        endog = pd.Series(self.endog, controls.index, name=self.endog_names)
        sample = replace(self._sample, terms=counted_from(self._terms[first:], first))
        own = {name: getattr(self, name) for name in ("_bases", "_title", "_dates", "_not_yet")}
        return kind._of(endog, controls, sample, names, _events=events, **own)

    @property
    def _n_marks(self) -> int:
        return 1 + len(self._events.times)

    @property
    def _method(self) -> Method:
        return next(each for each in METHODS.values() if each.title == self._title)

    @property
    def _imputes(self) -> bool:
        return self._method is METHODS["imputation"]

    def _data(self) -> Data:
        return replace(super()._data(), own=self._events)

    def _publish(self, working: Working) -> Working:
        fit = working.fit
        if not fit.identified[0]:
            raise InputError(
                "No effect is identified, being collinear with the controls or the absorbed "
                "effects. Leave the treatment out of the formula. With a trend for each unit, give "
                "two periods as the base, such as base=[-2, -1]."
            )
        return super()._publish(working)

    def _averaged(self, by: str) -> tuple[EventStudy, pd.Index]:
        """Return the model with its last effects `by` cohort or period, and their labels."""
        if self._sample is None:
            raise data_removed()
        if not self._events.by_cohort:
            raise NotApplicableError(
                "method='twfe' gives all cohorts the same effects. Use method='sun-abraham'."
            )
        axis, old = ["cohort", "period"].index(by), self._events
        if not len(labels := old.time.labels if axis else self._dates):
            raise NotApplicableError("This result was saved without its cohorts' dates. Fit again.")
        events, used = old.averaged(np.indices(old.effect.shape)[axis])
        index = pd.Index([labels[i] for i in used], name=by)
        names = self.exog_names[: 1 + len(events.times) - len(used)]
        return self._remade(type(self), events, [*names, *(f"{by}[{i}]" for i in index)]), index

    def _remarks(self, working: Working) -> list[Note]:
        events = self._events
        own = {"bases": self._bases, "count": len(events.column) - 1, "imputed": self._imputes}
        lost = working.solution.n_lost
        unknown = Note.of("cohorts-not-identified", lost=lost, count=events.n_columns)
        return [Note.of("base-period", term="att", **own), *[unknown] * bool(lost)]

    def _analyse(self, design: Design) -> Analysis:
        if design.treatment != (0,):
            raise UnknownOptionError("An event study takes no treatment=. first_treated gives it.")
        analysis: Any = self._unnamed(design)
        method = self._method
        if method.is_regression and len(self._events.column) == 2:  # One cohort has no mix.
            method = METHODS["twfe"]
        robust = "doubly robust " * (len(self._names) > self._n_marks)
        whom = "not yet" if self._not_yet else "never"
        analysis.cites = method.words.format(robust=robust, whom=whom), method.reference
        return analysis

    def _unnamed(self, design: Design) -> Analysis:
        return super()._analyse(design)

    def _fit_design(self, design: Design, cov_type: str, *arguments: Any) -> Any:
        named = not registry.is_auto(cov_type)
        periods = self._events.time
        for groups in design.groups if self._events.by_cohort and not named else ():
            if is_nested(periods, groups):
                raise InputError(
                    f"Each cohort has its own effect in each {periods.name}, so errors clustered "
                    f"by {groups.name} cannot see its noise, and are far too small. Take "
                    f"{groups.name} out of groups, and cluster by the unit or above it."
                )
        return super()._fit_design(design, cov_type, *arguments)


class CellStudy(EventStudy):
    """One that has no column for any effect, and knows each unit's influence on the estimates."""

    __module__ = "ccvreg.model"
    _on_demand = (*EventStudy._on_demand, "_origin", "_kept")
    _origin: Working | None = None
    """The regression on the treatment and the controls, which shows how it was assigned."""
    _kept: EventStudy | None = None
    _n_marks = 1

    @staticmethod
    def _marks(events: Events, sample: Sample, n_controls: int) -> Any:
        return events.of_rows(events.since >= 0)[:, None]

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, where statsmodels looks for them."""
        return self.data.param_names

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(map(str, self.data.xnames))

    @property
    def _family(self) -> Family:  # type: ignore[override]
        return Family(f"the {self._title} estimator", self._estimate)

    def _estimate(self, data: Data) -> Working:
        events, units = self._events, data.effects[0]
        weights = np.ones(len(data.endog)) if data.weights is None else data.weights
        controls = data.exog[:, 1:], data.names[1:], further(data.effects, events.time)
        panel = Panel(events, units, data.endog, weights, *controls, (*self._dates,), self._not_yet)
        names, self._origin = tuple(self.exog_names), least_squares(data)
        return by_unit(ByUnit(panel, self._method.estimate), names, self._origin.fit)

    @property
    def _regression(self) -> EventStudy:
        if self._kept is None:
            names = self.exog_names[: 1 + len(self._events.times)]
            self._kept = self._remade(EventStudy, self._events, names)
        return self._kept

    def _forget(self) -> None:
        super()._forget()
        self._origin = self._kept = None

    def _unnamed(self, design: Design) -> Analysis:
        working, groups, units = self._solve(), design.groups, design.absorbed[0]
        is_regression = self._method.is_regression
        if len(groups) != 1 or not is_nested(units, groups[0]):
            if not is_regression:
                raise InputError(
                    f"{self._title} takes one cluster variable, which holds each {units.name} "
                    f"whole. Cluster by {units.name}, or higher; or use method='sun-abraham'."
                )
            return self._regression._analyse(design)
        if is_regression and design.drawn.declared:
            return self._regression._analyse(design)
        if self._summed is None or not design.differs_only_in_sampling(self._summed[0]):
            assert self._origin is not None
            sample = replace(self._sample, design=design)
            origin = ModelSums(LEAST_SQUARES, self._origin, self.exog, sample)
            own: Any = UnitSums(self._family, working, origin, is_regression)
            self._summed = design, own
        sums: Any = self._summed[1]
        notes = (*sums.origin.notes, *self._remarks(working), *sums.found.notes)
        sampling = sums.origin.sampling(design.fractions)
        analysis = UnitAnalysis(sums, sampling, notes, self._sample.rows.array)
        if is_regression:
            analysis.regression = partial(_whole_analysis, self, design)
        return analysis


def _whole_analysis(model: CellStudy, design: Design) -> Analysis:
    try:
        return model._regression._analysis(design)
    except InputError as error:
        raise NotApplicableError(
            f"This needs the whole regression, with {model._events.n_columns:,} dummies, which "
            "does not fit in memory. Use the default fit, or cov_type='cluster'."
        ) from error


def further(effects: Sequence[Grouping], time: Grouping) -> tuple[Grouping, ...]:
    """Return the `effects` that those of the units, which come first, and of `time` do not span."""
    spanned = (effects[0], time)
    return tuple(
        each
        for each in effects
        if isinstance(each, Trend) or not any(is_nested(finer, each) for finer in spanned)
    )


def counted_from(terms: Sequence[Term], first: int) -> tuple[Term, ...]:
    return tuple(replace(t, columns=tuple(j - first for j in t.columns)) for t in terms)


def kind_of(method: Method, events: Events, sample: Sample) -> type[EventStudy]:
    """Choose the whole regression where it is quick, or where cell means would save nothing."""
    if not method.is_regression:
        return CellStudy
    levels = sum(each.size for each in further(sample.design.absorbed, events.time))
    ties_cohorts = events.by_cohort and events.base.sum(axis=1).max() > 1
    quick = sample.rows.size * events.n_columns**2 < _QUICK
    return EventStudy if quick or ties_cohorts or levels > events.n_columns else CellStudy
