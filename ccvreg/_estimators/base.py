"""The contract of an estimator: what it needs, what it rests on, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._common.options import DEFAULT_SEED
from ccvreg._common.types import Array
from ccvreg._estimators.needs import Need
from ccvreg._estimators.trust import Condition, Trust
from ccvreg._notes import Note
from ccvreg._storage import storable
from ccvreg._sums.base import Sums
from ccvreg.exceptions import InputError

_Method = TypeVar("_Method", bound="Method")


@storable
@dataclass(frozen=True)
class Estimate:
    """A covariance of the coefficients, with all that a reader must know about it."""

    cov: Array
    """[K, K]."""
    df: float | Array
    """Degrees of freedom under t: one number, or one per coefficient."""
    method: str
    """One sentence: the method, its small-sample factor, and its draws and seed."""
    notes: tuple[Note, ...] = ()
    covered: tuple[int, ...] = ()
    """The coefficients whose error is design-based."""
    fell_back: bool = False
    """Whether the estimator did not apply, and `cov` is the cluster variance."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that join the result's ``cov_kwds``."""
    test_df: Callable[[Array], tuple[float, float]] | None = None
    """Where `df` depends on the hypothesis: maps contrasts [q, K] to the denominator degrees of
    freedom and the factor that scales Wald / q to an F. With one contrast the factor is 1."""
    explanation: str = ""
    """The method for a paper's table, where that of its `Estimator` would be wrong."""
    fell_back_because: str = ""
    use_t: bool = False
    """Whether `df` was worked out for this fit, which makes t the default."""
    zero: tuple[int, ...] = ()
    """The coefficients whose error is zero by construction, and so is withheld."""
    on_one_unit: tuple[int, ...] = ()
    """Those, and the others that `notes` say rest on one cluster, row or period."""
    resting: tuple[int, ...] = ()
    """All that do, whichever note tells of it."""
    floor: float = 0.0
    basis: Array | None = None
    """A contrast's variance counts as zero up to `floor` times the square of its loading here."""

    @property
    def warnings(self) -> tuple[Note, ...]:
        return tuple(note for note in self.notes if note.warning)

    def noting(self, *notes: Note) -> Estimate:
        return replace(self, notes=(*notes, *self.notes))

    def error(self, contrast: Array) -> float:
        """Return the standard error of `contrast` [K], or NaN if it is zero by construction."""
        used = np.flatnonzero(contrast)
        variance = contrast[used] @ self.cov[np.ix_(used, used)] @ contrast[used]
        return np.nan if self.is_zero(contrast[None])[0] else float(np.sqrt(max(variance, 0)))

    def is_zero(self, contrasts: Array) -> Array:
        """Tell for each of `contrasts` [q, K] whether its variance is only rounding error."""
        if self.basis is None:
            return np.zeros(len(contrasts), dtype=bool)
        used = np.flatnonzero(contrasts.any(axis=0))
        contrasts, cov = contrasts[:, used], self.cov[np.ix_(used, used)]
        least = self.floor * ((contrasts @ self.basis[used]) ** 2).sum(axis=1)
        return np.abs(((contrasts @ cov) * contrasts).sum(axis=1)) < least

    def tests_zero(self, contrasts: Array) -> bool:
        """Tell whether `contrasts` [q, K] together restrict a coefficient whose error is zero."""
        if self.basis is None or not self.zero:
            return False
        loadings, withheld = (contrasts @ self.basis).T, self.basis[list(self.zero)].T
        loadings = loadings / np.maximum(np.linalg.norm(loadings, axis=0), 1e-300)
        apart = withheld - loadings @ np.linalg.lstsq(loadings, withheld, rcond=1e-12)[0]
        return bool((np.linalg.norm(apart, axis=0) < 1e-9 * np.linalg.norm(withheld, axis=0)).any())

    def df_for(self, contrasts: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom of a test, and the factor on its F."""
        df = np.asarray(self.df, dtype=float)
        if df.ndim == 0:
            return float(df), 1.0
        if self.test_df is None or np.count_nonzero(contrasts) == len(contrasts) == 1:
            return float(df[contrasts.any(axis=0)].min()), 1.0
        return self.test_df(contrasts)


@dataclass(frozen=True)
class Method:
    """An entry of the registry: an `Estimator`, or a test."""

    name: str
    compute: Callable[..., Any]
    _: KW_ONLY
    needs: tuple[Need, ...]
    """Checked in order, before `compute` runs."""
    options: Mapping[str, Callable[[str, Any], Any]] = field(default_factory=dict)
    """For each option, a function of its name and value that checks and returns the value."""
    row_options: tuple[str, ...] = ()
    """Options with a value per row. They arrive aligned with the fit, as [N] or [N, columns]."""
    required: tuple[str, ...] = ()
    """Options that have no default."""
    ours: bool = False
    """Whether no paper describes it, so that a methods paragraph cites our own note."""
    trusted: Trust = field(default_factory=Trust, compare=False)

    def where(self: _Method, *when: Condition, **how: Any) -> _Method:
        """Return it as another entry of the advice's order, with the `Trust` of these arguments."""
        return replace(self, trusted=Trust(when, **how))

    def check(self, sums: Sums) -> None:
        """Raise `NotApplicableError` for the first need that `sums` do not meet."""
        for need in self.needs:
            need(sums, self.name)

    def run(self, sums: Sums, *args: Any, **given: Any) -> Any:
        self.check(sums)
        for name in set(self.required) - given.keys():
            raise InputError(f"cov_type={self.name!r} needs cov_kwds={{{name!r}: ...}}.")
        seeded = {"rng": DEFAULT_SEED} if "rng" in self.options else {}
        return self.compute(sums, *args, **seeded | given)


class RestsOn(Enum):
    """What an estimator takes to be independent, and so needs many of."""

    ROWS = auto()
    UNITS = auto()
    CLUSTERS = auto()
    DESIGN = auto()
    """The sampling of clusters, and the assignment of units within them."""
    DISTANCE = auto()
    """Rows that are far apart in space or time."""


class Units(NamedTuple):
    """Sets of rows whose scores a sandwich sums: a `grouping`, or else each row alone."""

    noun: str
    grouping: Grouping | None = None
    clusters: bool = False
    leverage: float = 0.5
    """A unit with less cannot make an error far too small."""


@dataclass(frozen=True, kw_only=True)
class Estimator(Method):
    """A ``cov_type``. ``compute(sums, **options)`` returns an `Estimate`.

    One that rests on the design is also given `sampling`: p and q.
    """

    rests_on: RestsOn
    units: Callable[[Sums, Mapping[str, Any]], list[Units]] | None = None
    """Given the options, the sets of rows whose scores it sums, if `rests_on` does not say."""
    study_options: Mapping[str, Any] = field(default_factory=dict)
    """Defaults in a simulation, where seed noise averages out and fewer draws will do."""
    use_t: bool = False
    """Whether t, and not the normal distribution, is the default."""
    takes_sampling: bool = False
    """Whether it is given `sampling`, though it does not rest on the design."""
    any_influence: bool = False
    """If it rests on the design: whether it needs only each unit's influence on the estimate."""
    citation: tuple[str, str] = ("", "")
    """If it may be advised: its words in a methods paragraph, and the work that they cite."""
    uncorrected: bool = False
    """Whether it is CR0 or near it, and so too small when few clusters carry an estimate."""
    refits: bool = False
    """Whether it fits the whole model again on other clusters."""
    in_statsmodels: bool = False
    """Whether statsmodels has a type of this name, whose ``cov_kwds`` the results then hold."""
    native: bool = False
    """Whether it is statsmodels' own, and reported as statsmodels does."""
    classical: bool = False
    """Whether statsmodels' formulas for F and the covariance apply as they are."""
    aliases: tuple[str, ...] = ()
    ignores: Mapping[str, Any] = field(default_factory=dict)
    """Options that statsmodels lets pass at these values, to no effect."""
    explanation: str = ""
    """The method for a paper's table, where statsmodels' own words leave out the factor."""

    def partitions(self, sums: Sums, given: Mapping[str, Any]) -> list[Units]:
        """Return each way in which it sums the rows' scores."""
        if self.units is not None:
            return self.units(sums, given)
        if self.rests_on in (RestsOn.CLUSTERS, RestsOn.DESIGN):
            return by_cluster(sums, given)
        if self.rests_on is RestsOn.UNITS and sums.units_of_rows is not None:
            return [Units("unit", sums.units_of_rows)]
        return [Units("row")]

    def defaults_to_t(self, sums: Sums, estimate: Estimate) -> bool:
        """Tell whether t is the default. As in statsmodels, a likelihood's own errors use z."""
        return (self.use_t and not (self.classical and sums.family.iterated)) or estimate.use_t

    @property
    def design_based(self) -> bool:
        return self.rests_on is RestsOn.DESIGN

    @property
    def needs_many_clusters(self) -> bool:
        return self.rests_on not in (RestsOn.ROWS, RestsOn.UNITS)


def by_cluster(sums: Sums, given: Mapping[str, Any]) -> list[Units]:
    return [Units("cluster", groups, clusters=True) for groups in sums.cluster_groups]


def by_period(sums: Sums, given: Mapping[str, Any]) -> list[Units]:
    return [Units("period", sums.rows.time)]


def no_units(sums: Sums, given: Mapping[str, Any]) -> list[Units]:
    """For an estimator that is no sandwich, or that finds lone clusters by itself."""
    return []
