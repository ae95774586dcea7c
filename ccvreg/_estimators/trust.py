"""How an estimator or a test declares when it is trusted, and the conditions that several share.

``needs`` say whether a method can run. Its `Trust` says whether the advice may choose it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

from ccvreg._notes import Note
from ccvreg._sums.base import Sums

if TYPE_CHECKING:
    from ccvreg._advice.facts import Facts


@dataclass(frozen=True, eq=False)
class Condition:
    """Something that must be so for a method to be trusted. ``~condition`` is its opposite."""

    name: str
    check: Callable[..., Any]
    """A function of the `Facts`, and of the `threshold` if there is one."""
    clause: str
    """What the reader is told where it fails. Its fields are attributes of the `Facts`."""
    design: str
    """A design of the tests' placebo studies that fails it."""
    _: KW_ONLY
    threshold: float | None = None
    remark: str = ""
    """A sentence more, which a paper would not need."""
    warnings: Callable[[Facts], tuple[Note, ...]] | None = None
    opposite_of: Condition | None = None
    meaning: str = ""
    """When it holds, in a sentence for the manual."""

    ALL: ClassVar[dict[str, Condition]] = {}
    """Those that have a design, by name, for the manual and the tests."""

    def __post_init__(self) -> None:
        if self.design:
            self.ALL.setdefault(self.name, self)

    def holds(self, facts: Facts) -> bool:
        if self.opposite_of:
            return not facts.meets(self.opposite_of)
        return bool(self.check(facts, *[self.threshold] * (self.threshold is not None)))

    def __invert__(self) -> Condition:
        return replace(self, clause="", remark="", warnings=None, opposite_of=self)


def condition(clause: str, design: str, **more: Any) -> Callable[[Callable[..., Any]], Condition]:
    """Make a `Condition` of a function, with its name and the first line of its docstring."""

    def made(check: Callable[..., Any]) -> Condition:
        meaning = (check.__doc__ or "").partition("\n")[0]
        return Condition(check.__name__, check, clause, design, meaning=meaning, **more)

    return made


@dataclass(frozen=True)
class Trust:
    """When the advice chooses a method, and how it then uses it."""

    when: tuple[Condition, ...] = ()
    """All must hold. The first that fails is the reason why it is passed over."""
    _: KW_ONLY
    options: Callable[[Facts], Mapping[str, Any]] = lambda facts: {}
    # The rest is for estimators.
    because: str = ""
    """The clause for having chosen it, if those of the estimators passed over do not say."""
    remark: str | Callable[[Facts], str] = ""
    warnings: Callable[[Facts], tuple[Note, ...]] = lambda facts: ()
    df: Callable[[Facts], float | None] = lambda facts: None
    """The degrees of freedom, if not the estimator's own."""
    own_test: tuple[Condition, ...] = ()
    """Unless these hold, a test by draws is advised in place of its t or F test."""
    last_resort: tuple[Condition, ...] = ()
    """Unless these hold, there is no test at all where none by draws applies."""


def all_of(name: str, *parts: Condition) -> Condition:
    """Return the condition that several hold, for its opposite."""
    meaning = f"All of these hold: {', '.join(f'`{each.name}`' for each in parts)}."
    return Condition(name, lambda facts: facts.meets(*parts), "", "", meaning=meaning)


def runs(name: str, clause: str = "", design: str = "") -> Condition:
    """Return the condition that an estimator can be computed."""
    meaning = "That error can be computed."
    return Condition(f"{name} runs", lambda f: f.runs(name), clause, design, meaning=meaning)


TOLERABLE_RATE = 0.06
"""A 5% test is advised only if it is predicted to reject less often than this."""

FEW_TREATED = 4
"""So few treated clusters say too little about their own noise."""

FEW = "the estimate rests on {carriers}"


@condition("the fit leaves no residual", "An exact fit")
def has_residual(facts: Facts) -> bool:
    """The fit leaves a residual."""
    return not facts.sums.fits_exactly


@condition("{bias}", "Logit: three rows for each effect")
def unbiased(facts: Facts) -> bool:
    """The estimate has no known bias that would spoil a test."""
    return not facts.analysis.is_biased(facts.matrix)


@condition("", "Skewed counts, 20 of 600 people")
def clustered(facts: Facts) -> bool:
    """There are clusters."""
    return bool(facts.sums.cluster_counts)


@condition("", "A law, clustered both ways")
def one_way(facts: Facts) -> bool:
    """There is one cluster variable."""
    return len(facts.sums.cluster_counts) == 1


def several_units(name: str, noun: str) -> Condition:
    """Return the condition that no one of the units which an estimator sums decides the error."""
    return Condition(
        "several_units",
        lambda facts: not facts.matrix[:, list(facts.estimate(name).on_one_unit)].any(),
        f"the estimate rests on one {noun} or two",
        "One treated person of 600",
        meaning="No one or two rows, clusters or members decide the error.",
    )


@condition("one arm is too small for the t distribution", "4 of 600 people", threshold=20)
def arms_large(facts: Facts, least: int) -> bool:
    """The smaller arm has this many rows, or a quarter of them."""
    return facts.rare_arm is None or facts.rare_arm >= min(least, facts.sums.fit.n_rows / 4)


MOST_SKEW = 0.2
"""A t test of an estimate that is this skewed rejects about 6% of the time."""


@condition(arms_large.clause, "Skewed counts, 20 of 600 people", threshold=MOST_SKEW)
def arms_symmetric(facts: Facts, most: float) -> bool:
    """The estimate's skewness over rows is at most this."""
    return facts.skew_of_rows <= most


@condition(FEW + " with skewed outcomes", "35 of 166 villages, skewed outcome", threshold=MOST_SKEW)
def clusters_symmetric(facts: Facts, most: float) -> bool:
    """The estimate's skewness over the clusters' means is at most this."""
    return facts.skew_of_clusters <= most


@condition(FEW, "Twelve traits of 166 villages", threshold=TOLERABLE_RATE)
def keeps_level(facts: Facts, most: float) -> bool:
    """A 5% test by CR1 is predicted to reject less often than this."""
    return facts.rejection_rate < most


@condition(FEW, "One cluster holds most rows", threshold=30)
def enough_df(facts: Facts, least: int) -> bool:
    """There are this many degrees of freedom, and 3 more for each further restriction."""
    return facts.is_control or facts.spare_df >= least


@condition(FEW, "A control that one state of 12 dominates", threshold=15)
def enough_df_for_control(facts: Facts, least: int) -> bool:
    """The same for a control, which has no test by reassignment."""
    return facts.spare_df >= least


@condition(FEW, "Unrestricted GLS: one treated unit", threshold=3)
def some_df(facts: Facts, least: int) -> bool:
    """There are this many, so that a corrected test errs on the safe side."""
    return facts.df >= least


T_TEST = (enough_df, enough_df_for_control, clusters_symmetric)
"""When a cluster error that has no bias has a t or F test too."""


@condition(
    "the restrictions are too many for a Wald test on these {units}",
    "Twenty dummies on 200 people",
    threshold=20,
)
def few_restrictions(facts: Facts, each: int) -> bool:
    """The r restrictions are under 3, or have this times r^1.5 rows or clusters."""
    sums = facts.sums  # Without rows or clusters there would be no other test.
    return not ((sums.has_rows or sums.cluster_counts) and too_many(sums, len(facts.matrix), each))


MANY_RESTRICTIONS = 3


def too_many(sums: Sums, count: int, each: Any = few_restrictions.threshold) -> bool:
    """Tell whether a sandwich's 5% Wald test of `count` restrictions would reject over about 7%."""
    units = min(sums.cluster_counts.values(), default=sums.fit.n_rows)
    return bool(count >= MANY_RESTRICTIONS and units < each * count**1.5)
