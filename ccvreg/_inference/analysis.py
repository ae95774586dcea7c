"""One fitted regression with its design: the door to every estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._common import options as checks
from ccvreg._common.options import canonical, reject_unknown
from ccvreg._common.types import Array
from ccvreg._design.arguments import DESIGN, Sampling
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._families.base import Regression
from ccvreg._inference import registry
from ccvreg._notes import Note, listing, suggestion
from ccvreg._storage import storable
from ccvreg._sums.base import Sums, needs_rows
from ccvreg.exceptions import DataWarning, InputError, NotApplicableError, UnknownOptionError


class Checked(dict[str, Any]):
    """Options that have been checked and aligned, and must not be again."""


class Analysis:
    """Runs estimators on `sums`, and remembers what they gave.

    `notes` say what was done to the data. `align` matches an option that has a value per row
    with the fit. `extra` are estimators that only this source offers: statsmodels' own.
    """

    def __init__(
        self,
        sums: Sums,
        sampling: Sampling,
        notes: tuple[Note, ...] = (),
        align: Callable[[str, Any], Array] | None = None,
        extra: tuple[Estimator, ...] = (),
    ) -> None:
        self.sums, self.sampling = sums, sampling
        self.notes = (*notes, *_identification(sums.fit))
        self._align, self._estimators = align, (*registry.ESTIMATORS, *extra)
        self._cache: dict[tuple[Any, ...], Estimate] = {}

    def estimator(self, cov_type: str) -> Estimator:
        """Find an estimator by name, in any case."""
        if not isinstance(cov_type, str):
            raise InputError(f"cov_type must be a name such as 'CCV', not {cov_type!r}.")
        key = _ALIASES.get(cov_type.lower(), cov_type.lower())
        for entry in self._estimators:
            if entry.name.lower() == key:
                return entry
        names = [entry.name for entry in self._estimators]
        raise InputError(
            f"cov_type not recognized: {cov_type!r}.{suggestion(cov_type, names)} "
            f"The choices are: {', '.join(names)}."
        )

    def check(
        self, cov_type: str, options: Mapping[str, Any] | None, design: bool = False
    ) -> Checked:
        """Check an estimator's options. `design` tells whether design arguments were allowed."""
        if isinstance(options, Checked):
            return options
        entry, given = self.estimator(cov_type), canonical(options or {})
        valid = {**entry.options, "df": checks.positive}
        for name in given.keys() - valid.keys():
            if owners := [other.name for other in self._estimators if name in other.options]:
                raise UnknownOptionError(
                    f"{name} is an option of {listing(owners)}, not of cov_type={entry.name!r}, "
                    f"which takes: {', '.join(valid)}."
                )
        if not design and (misplaced := [name for name in given if name in DESIGN]):
            raise UnknownOptionError(
                f"{misplaced[0]} describes the design, which the estimators here share. "
                "Give it to the model, or to fit()."
            )
        others = (*DESIGN, "use_t", "cov_type", "cov_kwds") if design else ()
        reject_unknown(given, (*valid, *others), f"cov_type={entry.name!r}")
        reject_unknown(given, valid, f"cov_type={entry.name!r}")
        for name in given.keys() & entry.row_options:
            if self._align is None:
                raise needs_rows(f"The option {name!r}")
            given[name] = self._align(name, given[name])
        return Checked({name: valid[name](name, value) for name, value in given.items()})

    def estimate(
        self,
        cov_type: str,
        options: Mapping[str, Any] | None = None,
        sampling: Sampling | None = None,
    ) -> Estimate:
        entry, given = self.estimator(cov_type), dict(self.check(cov_type, options))
        if self.sums.fit.df_resid <= 0 and entry.name != "nonrobust":
            raise NotApplicableError(
                f"There are {self.sums.fit.n_rows:,} rows and as many parameters or more, so no "
                "residual is left for a standard error. Use fewer regressors or effects."
            )
        df, sampling = given.pop("df", None), sampling or self.sampling
        key = (entry.name, sampling, repr(sorted(given.items())))
        if key not in self._cache or given.keys() & entry.row_options:
            self._cache[key] = entry.compute(self.sums, sampling, **given)
        estimate = self._cache[key]
        return estimate if df is None else replace(estimate, df=df, test_df=None)

    def infer(self, cov_type: str, options: Mapping[str, Any], use_t: bool | None) -> Inference:
        """Choose the covariance of a result."""
        entry, checked = self.estimator(cov_type), self.check(cov_type, options, design=True)
        return Inference(
            fit=self.sums.fit,
            cov_type=entry.name,
            options=checked,
            estimate=self.estimate(cov_type, checked),
            use_t=entry.use_t or "df" in checked if use_t is None else use_t,
            chosen_use_t=use_t,
            source=lambda: self,
        )


_ALIASES = {"fixed_scale": "fixed scale", "nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}


def _identification(fit: Regression) -> list[Note]:
    names = [name for name, known in zip(fit.names, fit.identified, strict=True) if not known]
    if not names:
        return []
    cause = "the absorbed effects or other regressors" if fit.absorbed else "other regressors"
    text = (
        f"Not identified, being collinear with {cause}: {listing(names, 10)}. "
        "Those coefficients are arbitrary; the others are unaffected."
    )
    return [Note(text, DataWarning)]


@storable
@dataclass(frozen=True)
class Inference:
    """The covariance that a result uses. All but `analysis` outlives the data."""

    fit: Regression
    cov_type: str
    options: Mapping[str, Any]
    estimate: Estimate
    use_t: bool
    chosen_use_t: bool | None = None
    """What the user asked for, if anything."""
    source: Callable[[], Analysis] | None = None

    @cached_property
    def analysis(self) -> Analysis:
        if self.source is None:
            raise NotApplicableError("This needs the data, which the result no longer has. Refit.")
        return self.source()

    @property
    def checked(self) -> Checked:
        return Checked(self.options)

    def beside(self, cov_type: str, options: Mapping[str, Any] | None = None) -> Estimate:
        """Run an estimator to show beside this one. It shares this one's seed."""
        entry = self.analysis.estimator(cov_type)
        if entry.name == self.cov_type and not options:
            return self.estimate
        shared = {n: v for n, v in self.options.items() if n == "rng" and n in entry.options}
        return self.analysis.estimate(
            cov_type, Checked(shared | self.analysis.check(cov_type, options))
        )

    def uses_t(self, cov_type: str, options: Mapping[str, Any] | None) -> bool:
        """Tell whether an estimator shown beside this one takes the t distribution."""
        if options and "df" in options:
            return True
        if cov_type == self.cov_type:
            return self.use_t
        chosen = self.chosen_use_t
        return self.analysis.estimator(cov_type).use_t if chosen is None else chosen

    def df_of(self, estimate: Estimate, contrast: Array) -> float:
        """Return the degrees of freedom of `contrast` [K], under this estimate or one beside it."""
        if estimate is self.estimate:
            return self.test_df(contrast[None])[0]
        return estimate_df(estimate, contrast[None])[0]

    def test_df(self, contrasts: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom of a test, and the factor on its F."""
        estimate = self.estimate
        single = len(contrasts) == 1 and np.count_nonzero(contrasts) == 1
        if np.ndim(estimate.df) and estimate.test_df is None and not single:
            estimate = self.analysis.estimate(self.cov_type, self.checked)  # It was unpickled.
        return estimate_df(estimate, contrasts)


def estimate_df(estimate: Estimate, contrasts: Array) -> tuple[float, float]:
    df = np.asarray(estimate.df, dtype=float)
    if df.ndim == 0:
        return float(df), 1.0
    if len(contrasts) == 1 and np.count_nonzero(contrasts) == 1:
        return float(df[np.flatnonzero(contrasts)[0]]), 1.0
    if estimate.test_df is None:
        return float(df[contrasts.any(axis=0)].min()), 1.0
    return estimate.test_df(contrasts)
