"""`event_study`: from a formula and the dates of adoption to a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from ccvreg._arrays.grouping import Grouping
from ccvreg._common import options
from ccvreg._design.formula import build
from ccvreg._models.events.model import METHODS, EventStudy, counted_from, further, kind_of
from ccvreg._models.events.solver import Events
from ccvreg._models.events.timing import cells, dates_of, read_timing, with_controls
from ccvreg._notes import listing
from ccvreg._shell.signatures import PerRow, UntimedArguments, takes_design
from ccvreg.exceptions import InputError, UnknownOptionError


@takes_design
def event_study(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    unit: PerRow,
    time: PerRow,
    first_treated: PerRow,
    method: str = "sun-abraham",
    comparison: str = "never",
    base: int | Sequence[int] | None = None,
    window: tuple[int | None, int | None] | None = None,
    weights: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[UntimedArguments],
) -> EventStudy:
    """Create an event study of a treatment that units adopt for good, at one time or several.

    Parameters
    ----------
    formula : str
        The outcome and any controls: ``"y ~ 1"`` or ``"y ~ x"``. Effects of `unit` and `time` are
        absorbed, with any others that are named after a ``|``.
    data : DataFrame
        A pandas or Polars frame. It may be unbalanced, or have many rows for a unit and period.
    unit, time : str or array_like
        The units that adopt the treatment, and the period, as numbers or dates.
    first_treated : str or array_like
        The period in which a unit is first treated: missing or infinite if it never is. So is 0,
        unless `time` passes through it.
    method : {"sun-abraham", "callaway-santanna", "imputation", "twfe"}
        The first three estimate each cohort's effects and average them: by one regression (Sun and
        Abraham, 2021); by differences from the base, doubly robust given the controls (Callaway and
        Sant'Anna, 2021); or against what the untreated rows predict (Borusyak, Jaravel and Spiess,
        2024). The last gives all cohorts one effect at each time, and is biased if theirs differ.
    comparison : {"never", "not-yet"}
        Whether Callaway-Sant'Anna compares with the units that are never treated, or also with
        those not yet treated. Imputation and two-way fixed effects always use both.
    base : int or list of int, optional
        The times since treatment whose effect is zero. By default, the last before it.
    window : pair of int, optional
        The first and the last time to show. Those beyond are averaged into them.
    subset, missing, eval_env
        As for `ols`.
    weights : str or array_like, optional
        Sampling or analytic weights.
    groups : str or array_like, optional
        The clusters. The default is `unit`.
    **design

    Returns
    -------
    EventStudy
        The model, ready to `fit`.

    Notes
    -----
    A date between two periods counts as the later one, with a note; a pandas ``Period`` holds the
    dates within it. Beside missing dates, 0 is a date if it lies within a panel's length of the
    first period. Where it is ambiguous it is refused, as is a negative one such as -99. Time since
    treatment is in the units of `time` if those are whole numbers, and else in its steps. Trends
    for the units need two bases, as in ``[-2, -1]``.

    Callaway-Sant'Anna compares the units that are seen in both the period and the base, by their
    mean outcomes, and their weights and covariates in the base. Effects before treatment are from
    the base too. A propensity of 0.999 counts as no overlap. Imputation fits the rows up to the
    base, and its earlier effects are those of a regression on these alone.

    Those two take one cluster variable that holds whole units, and the errors ``"cluster"``,
    ``"CR0"``, ``"CR1"``, ``"CR2-pooled"``, ``"CR3"`` and ``"wild-bootstrap"``. The two regressions
    take every error and test of least squares, if a dummy for each cohort and period fits in
    memory. Periods are refused as Sun-Abraham's clusters, unless an error is named.

    Examples
    --------
    >>> panel = {"unit": "state", "time": "year", "first_treated": "adopted"}
    >>> ccvreg.event_study("y ~ 1", data, **panel).fit().plot()  # doctest: +SKIP
    """
    method = options.choice(*METHODS)("method", method)
    not_yet = options.choice("never", "not-yet")("comparison", comparison) == "not-yet"
    if not_yet and method == "sun-abraham":
        raise InputError(
            "Sun-Abraham compares with the units that are never treated. For comparison='not-yet', "
            "use method='callaway-santanna' or 'imputation'."
        )
    bases, ends = _base(base), _window(window)
    for name, value in {"unit": unit, "time": time, "first_treated": first_treated}.items():
        if value is None:
            raise InputError(f"event_study needs {name}=, as a column's name or its values.")
    if design.get("treatment") is not None or design.get("fixed_effects") not in (None, False):
        raise UnknownOptionError(
            "event_study takes neither treatment= nor fixed_effects=. It makes the treatment from "
            "first_treated, and absorbs unit and time. Name other effects after '|'."
        )
    given = {**design, "time": time, "fixed_effects": [unit, time], "weights": weights}
    given |= {"groups": unit} if design.get("groups") is None else {}
    built = build(formula, data, subset, None, missing, eval_env, given, EventStudy._inputs)
    sample = built.sample
    units = sample.design.absorbed[0]
    assert sample.design.time is not None
    onsets = sample.rows.column(first_treated, "first_treated")
    timing, notes = read_timing(*onsets, units, sample.design.time)
    kept, dropped = with_controls(timing, units)
    sample = replace(sample, design=replace(sample.design, treatment=(0,)).noting(*notes, *dropped))
    if not kept.all():
        timing, sample = timing.on(kept), sample.keep(kept)
        built = replace(built, endog=built.endog[kept], exog=built.exog[kept])
    events, bases, names = cells(timing, method != "twfe", bases, ends)
    if method == "callaway-santanna":
        _refuse_for_differences(further(sample.design.absorbed, events.time), events)

    controls = built.exog.drop(columns="Intercept", errors="ignore")
    terms = counted_from(built.sample.terms, built.exog.shape[1] - controls.shape[1])
    own = {"_events": events, "_bases": bases, "_title": METHODS[method].title}
    own |= {"_dates": dates_of(pd.Series(onsets[1])[kept], events), "_not_yet": not_yet}
    kind, sample = kind_of(METHODS[method], events, sample), replace(sample, terms=terms)
    model = kind._of(built.endog, controls, sample, ["att", *names], **own)
    model.formula = formula
    return model


def _refuse_for_differences(effects: Sequence[Grouping], events: Events) -> None:
    if effects:
        raise InputError(
            f"Callaway-Sant'Anna absorbs no effects of {listing(each.name for each in effects)}. "
            "To compare within groups, put C(group) among the covariates, or use "
            "method='imputation'."
        )
    if events.base.sum(axis=1).max() > 1:
        raise InputError("Callaway-Sant'Anna takes one base. For several, use method='imputation'.")


def _base(value: Any) -> list[int] | None:
    if value is None:
        return None
    values = np.ravel(value)
    if not (values.size and values.dtype.kind in "iu" and (values < 0).all()):
        raise InputError(f"base must be a time before treatment, such as -1, not {value!r}.")
    return values.tolist()


def _window(value: Any) -> tuple[float, float]:
    if value is None:
        return -np.inf, np.inf
    if isinstance(value, list | tuple) and len(value) == 2:
        whole = all(end is None or isinstance(end, int | np.integer) for end in value)
        low, high = (
            far if end is None else end for end, far in zip(value, (-np.inf, np.inf), strict=True)
        )
        if whole and low < 0 <= high:
            return low, high
    raise InputError(
        f"window must be a time before treatment and one after, such as (-5, 5), not {value!r}."
    )
