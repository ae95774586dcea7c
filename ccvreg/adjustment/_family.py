"""The hypotheses that are adjusted together, read from the user's fits."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common.distributions import two_sided
from ccvreg._common.types import Array
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Inference
from ccvreg._notes import listing, suggestion
from ccvreg.diagnosis._following import test_or_none
from ccvreg.exceptions import CcvregWarning, InputError, NotApplicableError
from ccvreg.model._convert import get_robustcov_results
from ccvreg.results import Ratios


class Fit:
    """A user's results, whether ours or statsmodels'."""

    def __init__(self, results: Any) -> None:
        results = results._base if isinstance(results, Ratios) else results
        if not hasattr(results, "cov_params") or np.ndim(getattr(results, "params", 0)) != 1:
            hint = " Call its fit() first." if hasattr(results, "fit") else ""
            raise InputError(
                "adjust_pvalues takes the results of ccvreg or statsmodels models with one "
                f"equation, not {type(results).__name__}.{hint}"
            )
        self.results, self.own = results, getattr(results, "_inference", None)
        names = self.own.fit.names if self.own else getattr(results.params, "index", None)
        self.names = tuple(map(str, results.model.exog_names if names is None else names))
        self.outcome = str(getattr(results.model, "endog_names", "y"))

    @cached_property
    def inference(self) -> Inference | None:
        """Ours, with the data. A statsmodels fit is converted if it can be."""
        if self.own:
            return self.own if self.own.source else None
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", CcvregWarning)  # They are about the classical errors.
            converted = get_robustcov_results(self.results, "nonrobust")
            return converted._inference
        return None

    def defaults(self) -> list[tuple[Array, float]]:
        """Return each arm's effect, or else the only slope."""
        if self.inference:
            with suppress(NotApplicableError):
                contrasts = hypotheses.treatment_contrasts(self.inference)
                return [(_padded(each, len(self.names)), 0.0) for each in contrasts]
        slopes = [name for name in self.names if name not in ("Intercept", "const")]
        if len(slopes) != 1:
            raise InputError(
                f"Name the coefficient to test, with term=. The fit of {self.outcome} has "
                f"{listing(self.names, 12)}."
            )
        return self.read(slopes[0])

    def read(self, term: str) -> list[tuple[Array, float]]:
        """Return the contrast and null value of a hypothesis, or of each level of a factor."""
        columns = [term] if term in self.names else _levels(term, self.names)
        if columns:
            return [(np.eye(1, len(self.names), self.names.index(c))[0], 0.0) for c in columns]
        with suppress(InputError):
            matrix, values = hypotheses.constraints(term, self.names)
            if np.isfinite(matrix).all() and np.isfinite(values).all():
                return list(zip(matrix, values.tolist(), strict=True))
        return []


def _levels(factor: str, names: Sequence[str]) -> list[str]:
    """Return the columns that a variable gives, as ``arm[T.b]`` and ``arm[T.c]`` for ``arm``."""
    own = [name for name in names if "]:" not in name]
    return [n for n in own if hypotheses.column_of(factor, [n]) or _recoded(factor, n)]


def _recoded(factor: str, name: str) -> bool:
    return name.startswith(f"C({factor},") and ":" not in name.partition("[")[0]


def _padded(contrast: Array, size: int) -> Array:
    """Leave room for a dispersion or variances, which statsmodels lists after the coefficients."""
    return np.pad(contrast, (0, size - len(contrast)))


@dataclass(frozen=True)
class Member:
    """The hypothesis that ``contrast @ params = value`` in one fit."""

    name: str
    fit: Fit
    contrast: Array
    value: float

    @cached_property
    def hypothesis(self) -> Hypothesis:
        """It as our inference takes it."""
        inference = self.fit.inference
        if inference is None:
            lost = "the data were removed" if self.fit.own else "ccvreg cannot refit such a model"
            raise NotApplicableError(lost)
        size = len(inference.fit.names)
        if self.contrast[size:].any():
            raise NotApplicableError("the term is a variance")
        return hypotheses.one((self.contrast[:size], [self.value]), inference.fit)

    @property
    def identified(self) -> bool:
        inference = self.fit.own or self.fit.inference
        if inference is None:
            return True
        return bool(inference.fit.estimable(self.contrast[None, : len(inference.fit.names)])[0])

    @cached_property
    def own_pvalue(self) -> float:
        """The p-value that the fit itself reports."""
        results, own, used = self.fit.results, self.fit.own, np.flatnonzero(self.contrast)
        if not self.identified:
            return np.nan
        if len(used) == 1 and not self.value:
            return float(np.asarray(results.pvalues)[used[0]])
        if own is None:
            return float(np.squeeze(results.t_test((self.contrast[None], [self.value])).pvalue))
        found = hypotheses.one((self.contrast, [self.value]), own.fit)
        if own.verdict:
            test = test_or_none(own, found)
            return test.pvalue if test else np.nan
        error = own.estimate.error(self.contrast)
        return float(two_sided(found.gap / error, own.df(self.contrast))) if error > 0 else np.nan

    def repeats(self, other: Member) -> bool:
        """Tell whether this is the `other`'s test again, on the same numbers."""
        if self.value != other.value or not np.array_equal(self.contrast, other.contrast):
            return False
        one, two = self.fit.results, other.fit.results
        if one is two:
            return True
        if not np.array_equal(one.params, two.params) or not np.array_equal(one.bse, two.bse):
            return False
        fits = [each.fit.inference for each in (self, other)]
        rows = [each.analysis.sums.score_rows for each in fits if each]
        if len(rows) < 2 or not np.array_equal(rows[0].resid, rows[1].resid):
            return False
        return self.own_pvalue == other.own_pvalue


def read_family(results: Any, term: Any) -> tuple[list[Member], pd.Index]:
    """Return the hypotheses, and the index of their rows."""
    fits, terms = _fits(results), _terms(term)
    rows: dict[tuple[Any, str], tuple[Array, float]] = {}
    unused = dict.fromkeys(terms or ())
    for key, fit in fits.items():
        found = {"": fit.defaults()} if terms is None else {t: fit.read(t) for t in terms}
        if not any(found.values()):
            raise InputError(
                f"term names {listing(map(repr, found))}, but {key} has no such coefficient, "
                f"factor or contrast.{suggestion(next(iter(found)), fit.names)} It has: "
                f"{listing(fit.names, 12)}."
            )
        unused = {name: None for name in unused if not found[name]}
        for contrast, value in (each for own in found.values() for each in own):
            label = hypotheses.label(contrast, fit.names) + f" = {value:.10g}" * bool(value)
            rows[key, label] = contrast, value
    for name in unused:
        every = [each for fit in fits.values() for each in fit.names]
        raise InputError(f"term names {name!r}, which no fit has.{suggestion(name, every)}")
    if len(rows) == len(fits) and (term is None or isinstance(term, str)):
        index = pd.Index(list(fits), name="fit", tupleize_cols=False)
        return [Member(str(key), fits[key], *rows[key, label]) for key, label in rows], index
    family = [Member(f"{label} in {key}", fits[key], *rows[key, label]) for key, label in rows]
    return family, _in_order(list(rows))


def _in_order(pairs: Sequence[tuple[Any, str]]) -> pd.MultiIndex:
    """Levels in the order of the rows make the index sorted, which pandas wants for lookups."""
    parts = (pd.Series(list(part), dtype=object).factorize() for part in zip(*pairs, strict=True))
    codes, levels = zip(*parts, strict=True)
    return pd.MultiIndex(levels, codes, names=["fit", "term"])


def _fits(results: Any) -> dict[Any, Fit]:
    if isinstance(results, Mapping):
        fits = {key: Fit(each) for key, each in results.items()}
    else:
        single = hasattr(results, "params") or not np.iterable(results) or isinstance(results, str)
        found = [Fit(each) for each in ([results] if single else results)]
        fits = {fit.outcome: fit for fit in found}
        if len(fits) < len(found):
            fits = {f"({i})": fit for i, fit in enumerate(found, 1)}
    if len(set(map(str, fits))) < len(fits):
        raise InputError(f"The fits' names must differ as text, unlike {listing(map(repr, fits))}.")
    if not fits:
        raise InputError("adjust_pvalues needs at least one fitted model.")
    return fits


def _terms(term: Any) -> list[str] | None:
    if term is None:
        return None
    terms = list(term) if np.iterable(term) and not isinstance(term, str | Mapping) else [term]
    if not terms or not all(isinstance(each, str) for each in terms):
        raise InputError(f"term must be a name or a list of names, such as 'w', not {term!r}.")
    return terms
