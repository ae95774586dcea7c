"""One fitted regression with its design: the door to every estimator and test."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ccvreg._advice.choose import ERRORS, Advice, choose
from ccvreg._advice.facts import Facts
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._assignment.search import assignment_of
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.arguments import DESIGN, Sampling
from ccvreg._estimators import needs, support
from ccvreg._estimators.base import Estimate, Estimator, Method
from ccvreg._estimators.leverage.within import between_df
from ccvreg._evidence.levels import Level
from ccvreg._hypothesis.base import Hypothesis, Joint, Test
from ccvreg._hypothesis.linearised import linearised
from ccvreg._inference import registry
from ccvreg._notes import Note, listing
from ccvreg._storage import storable
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Regression
from ccvreg._sums.rows import needs_rows
from ccvreg.exceptions import InputError, NotApplicableError, UnknownOptionError

Align: TypeAlias = Callable[[str, Any], Array]
"""Matches an option that has a value per row with the rows of a fit."""


_Found = TypeVar("_Found")


class Checked(dict[str, Any]):
    """Options that have been checked and aligned, and must not be again."""


def check_options(
    entry: Estimator, given: Mapping[str, Any] | None, align: Align | None, at_fit: bool = False
) -> Checked:
    """Check an estimator's options. `at_fit`, design arguments were allowed beside them."""
    if isinstance(given, Checked):
        return given
    given = {
        name: value
        for name, value in options.canonical(given or {}).items()
        if value is not entry.ignores.get(name)
    }
    valid, where = {**entry.options, "df": _df}, f"cov_type={entry.name!r}"
    for name in given.keys() - valid.keys():
        if owners := [other.name for other in registry.ESTIMATORS if name in other.options]:
            raise UnknownOptionError(
                f"{name} is an option of {listing(owners)}, not of {where}, "
                f"which takes: {', '.join(valid)}."
            )
    if not at_fit and (misplaced := [n for n in given if n in DESIGN and n not in valid]):
        raise UnknownOptionError(
            f"{misplaced[0]} describes the design, which the estimators here share. "
            "Give it to the model, or to fit()."
        )
    others = (*DESIGN, "use_t", "cov_type", "cov_kwds") if at_fit else ()
    options.reject_unknown(given, (*valid, *others), where)
    options.reject_unknown(given, valid, where)
    return _checked(entry, given, valid, align)


BETWEEN = "G-L"
"""As ``df``: the clusters, less the regressors that are constant within them."""


def _df(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value.upper().replace(" ", "").replace("−", "-") == BETWEEN:
        return BETWEEN
    return options.positive(name, value)


def _checked(
    entry: Method, given: dict[str, Any], valid: Mapping[str, Any], align: Align | None
) -> Checked:
    for name in filter(given.__contains__, entry.row_options):
        if align is None:
            raise needs_rows(f"The option {name!r}")
        given[name] = align(name, given[name])
    return Checked({name: valid[name](name, value) for name, value in given.items()})


@dataclass(frozen=True)
class Bias:
    """Coefficients that are off by too much for any test to hold."""

    columns: tuple[int, ...]
    because: str
    """A clause that gives the cause, and what to do."""
    always: bool
    """Whether a covariance or test that is asked for by name gives none either."""


class Analysis:
    """Runs estimators and tests on `sums`, and remembers what they gave.

    `notes` are about the data. A family whose inference is not that of least squares overrides
    the attributes, `test`, and the methods from `assignment` to `as_reassigned`.
    """

    origin: Analysis | None = None
    """That of the model itself, if the estimates here are only functions of its fit."""
    bias: Bias | None = None
    assigned = "the treatment"
    """What was assigned, for a sentence."""
    premise: Note | None = None
    """Why the model has cluster errors and never design-based ones, if that is so."""
    errors: Sequence[Estimator] = ERRORS
    """Those that may be advised, in order."""
    has_own_tests = False
    """Whether its advised tests allow for more than a bootstrap of least squares would."""
    redesign: Callable[[Level | None, str | None], Analysis] | None = None
    given: Callable[[], Analysis] | None = None
    fitted: Any = None
    """Its model sets these three: for `moved`, for `home`, and to make results of it."""
    estimator = staticmethod(registry.estimator)

    def __init__(
        self,
        sums: Sums,
        sampling: Sampling,
        notes: tuple[Note, ...] = (),
        align: Align | None = None,
    ) -> None:
        self.sums, self.sampling, self.align = sums, sampling, align
        told = {term for note in notes for term in note.terms}
        self.notes = (*notes, *_identification(sums.fit, told))
        self._cache: dict[tuple[Any, ...], Any] = {}

    def once(self, function: Callable[[Sums, Array], _Found], matrix: Array) -> _Found:
        """Return what `function` finds about the contrasts `matrix` [q, K], and remember it."""
        return self.kept((function, matrix.tobytes()), lambda: function(self.sums, matrix))

    def kept(self, key: tuple[Any, ...], compute: Callable[[], _Found]) -> _Found:
        """Return what `compute` gives, and remember it."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def latest(self, key: tuple[Any, ...], compute: Callable[[], _Found]) -> _Found:
        """Return what `compute` gives, remembering only the last, since it may hold many draws."""
        last = self._cache.get(("latest",))
        if last is None or last[0] != key:
            last = self._cache["latest",] = key, compute()
        return last[1]

    @cached_property
    def home(self) -> Analysis:
        """That under the design which the user gave, if the advice has made this one from it."""
        return self.given() if self.given else self

    def moved(self, level: Level | None, treatment: str | None) -> Analysis:
        """Return the analysis with other clusters, or another treatment."""
        if level is None and treatment is None:
            return self

        def make() -> Analysis:
            if self.redesign is None:
                raise InputError("A saved lazy fit cannot scan its source again.")
            found = self.redesign(level, treatment)
            found.home = self
            return found

        key = level and (level.groups.name, level.strata, level.judges)
        return self.kept((Analysis.moved, key, treatment), make)

    def assignment(self, matrix: Array, quick: bool = False) -> Assignment:
        """Return how the terms of the contrasts `matrix` were assigned. See `assignment_of`."""
        return assignment_of(self.sums, matrix, quick)

    def treatment_for(self, matrix: Array) -> str | None:
        """Name the binary regressor that `matrix` is about, if it is not the treatment already.

        Unless the user named one, each is the treatment in its own tests, wherever it is written.
        """
        sums = self.sums.as_designed
        if self.premise or sums.names_treatment or len(sums.cluster_counts) != 1:
            return None
        columns = set(np.flatnonzero(self.sums.as_assigned(matrix).any(axis=0)).tolist())
        owners = [j for j, made in sums.binary_terms.items() if columns <= made]
        with suppress(NotApplicableError):
            owners = [j for j in owners if j not in sums.main_columns]
        return sums.fit.names[owners[0]] if len(owners) == 1 else None

    def subject(self, term: str) -> str:
        """Name what was assigned, for a sentence about `term`."""
        return term

    def cautions(self, inference: Inference) -> list[Note]:
        """Return what makes the usual tests doubtful, whatever the clusters."""
        return []

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        """Choose the inference for the contrasts `matrix`, at these clusters. See `Facts`."""
        return choose(Facts(self, matrix, assignment, quick), self.errors)

    def side_by_side(self) -> list[str]:
        """Name the estimators that are compared by default."""
        sums = self.sums
        one_way = len(sums.cluster_counts) < 2
        if sums.is_survey and one_way:
            return ["robust", *["cluster"] * len(sums.cluster_counts), "survey"]
        design_based = one_way and self.may_be_design_based()
        if sums.dose:
            return ["robust", "cluster", *["CCV-BC"] * design_based]
        names = registry.usual(bool(sums.assignment), design_based)
        linear = sums.as_designed.family.least_squares
        return [n for n in names if linear or needs.least_squares not in self.estimator(n).needs]

    @property
    def hides_noise(self) -> bool:
        """Whether the scores miss some clusters' noise, which its own advice makes up for."""
        return False

    def may_be_design_based(self) -> bool:
        return self.sums.family.scores_by_arm

    def citation(self) -> tuple[str, str]:
        """Return a sentence on the estimates for a paper, and the work that it cites."""
        return self.sums.family.citation

    def statistics(self, inference: Inference) -> dict[str, str]:
        """Return the rows that the model adds to a paper's table."""
        return {}

    def with_regressors(self, what: str) -> Analysis:
        """Return the analysis that has each row's regressors, which `what` needs."""
        return self

    def as_drawn(self, hypothesis: Hypothesis) -> tuple[Analysis, Hypothesis]:
        """Return the regression and the hypothesis on which draws test this one."""
        return self, hypothesis

    def as_reassigned(self, entry: Test, hypothesis: Any) -> tuple[Analysis, Any]:
        """Return the same for a test that reassigns the treatment."""
        return self, hypothesis

    def estimate(
        self,
        cov_type: str,
        given: Mapping[str, Any] | None = None,
        sampling: Sampling | None = None,
    ) -> Estimate:
        entry = registry.estimator(cov_type)
        given = dict(check_options(entry, given, self.align))
        df = given.pop("df", None)
        df = between_df(self.sums) if isinstance(df, str) else df
        if entry.design_based or entry.takes_sampling:
            given["sampling"] = sampling or self.sampling
        estimate = self.remembered(entry, given)
        return estimate if df is None else replace(estimate, df=df, test_df=None)

    def remembered(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        """Run an estimator once for these options, which have been checked."""
        key = entry.name, repr(sorted(given.items()))
        if key not in self._cache or given.keys() & entry.row_options:
            self._cache[key] = self._run(entry, given)
        return self._cache[key]

    def _run(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        found = entry.run(self.sums, **given)
        return support.checked(self.sums, found, entry.partitions(self.sums, given))

    def is_biased(self, matrix: Array) -> bool:
        """Tell whether the contrasts `matrix` involve a coefficient that no test holds for."""
        return bool(self.bias and matrix[:, list(self.bias.columns)].any())

    @property
    def never_tested(self) -> tuple[int, ...]:
        return self.bias.columns if self.bias and self.bias.always else ()

    def counting(self, cov_type: str) -> dict[str, Any]:
        """Return the option by which a covariance counts only the clusters that tell something."""
        can = "singletons" in registry.estimator(cov_type).options
        return {"singletons": False} if can and self.sums.informative.kept is not None else {}

    def start(self, cov_type: str, given: Mapping[str, Any], use_t: bool | None) -> Inference:
        """Choose a named covariance. For ``"auto"``, it is only the one to diagnose."""
        if not registry.is_auto(cov_type):
            return self.infer(cov_type, given, use_t)
        if unwanted := [*given, *["use_t=False"] * (use_t is False)]:
            raise UnknownOptionError(
                "cov_type='auto' chooses its own options and distribution, so it takes only design "
                f"arguments, not {listing(unwanted)}. diagnose().test() takes n_draws and rng."
            )
        return self.infer("fixed scale" if self.sums.fit.df_resid > 0 else "nonrobust", {}, None)

    def infer(self, cov_type: str, given: Mapping[str, Any], use_t: bool | None) -> Inference:
        """Choose the covariance of a result."""
        entry = registry.estimator(cov_type)
        checked = check_options(entry, given, self.align, at_fit=True)
        estimate = self.estimate(cov_type, checked)
        usual = entry.defaults_to_t(self.sums, estimate) or "df" in checked
        fit = self.sums.fit
        as_statsmodels = entry.native and not fit.absorbed
        return Inference(
            fit=fit,
            cov_type=entry.name,
            options=checked,
            estimate=estimate,
            use_t=usual if use_t is None else use_t,
            chosen_use_t=use_t,
            source=lambda: self,
            unestimated=() if as_statsmodels else fit.unidentified,
            untested=self.never_tested,
        )

    def test(
        self,
        entry: Test,
        hypothesis: Hypothesis | Joint,
        given: Mapping[str, Any],
        any_source: bool = False,
    ) -> Any:
        """Run a test. Return a `ClusterTest` or a `JointTest`.

        With `any_source`, rows stand in for a lazy source whose effects may cross the clusters.
        """
        if self.bias and hypothesis.matrix[:, list(self.never_tested)].any():
            raise NotApplicableError(
                f"{hypothesis.label} has no test, because {self.bias.because}."
            )
        given = options.canonical(given)
        where = entry.call or f"cluster_test(method={entry.name!r})"
        if given and not entry.options:
            raise UnknownOptionError(f"{where} takes no options, but was given {listing(given)}.")
        options.reject_unknown(given, entry.options, where)
        checked = _checked(entry, given, entry.options, self.align)
        if isinstance(hypothesis, Joint) and not entry.joint:
            raise InputError(f"Give one coefficient or contrast, not {len(hypothesis.gaps)}.")
        iterated = entry.linearised and self.sums.family.iterated
        if entry.on_rows or iterated:
            entry.check(self.sums)
        if iterated:
            return self.labelled(linearised(entry, self.sums.as_rows, hypothesis, checked), entry)
        stand_in = entry.on_rows or (any_source and self.sums.fit.absorbed)
        sums = self.sums.as_rows if stand_in else self.sums
        return self.labelled(entry.run(sums, hypothesis, **checked), entry)

    def labelled(self, test: Any, entry: Test | None = None) -> Any:
        """Name the clusters in a test's result, and the `entry` that gave it."""
        counts = listing(f"{name} ({count:,})" for name, count in self.sums.cluster_counts.items())
        kinds = (entry.name, *test.kinds) if entry else test.kinds
        return replace(test, clusters=counts, kinds=kinds)


def _identification(fit: Regression, told: Collection[str] = ()) -> list[Note]:
    """Name the terms that are not identified, unless another note has `told` why."""
    names = [name for name in compress(fit.names, ~fit.identified) if name not in told]
    if not names:
        return []
    names.sort(key=lambda name: name.endswith("]"))  # Dummies would crowd out the other terms.
    return [Note.of("not-identified", absorbed=bool(fit.absorbed), names=names)]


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
    advised: bool = False
    verdict: str = ""
    """If it is, what the diagnosis concluded."""
    tests: dict[int, Any] = field(default_factory=dict)
    """Then, each coefficient's advised test as it is found; None where none can be trusted."""
    unestimated: tuple[int, ...] = ()
    """The coefficients that are not identified, and are shown as NaN."""
    untested: tuple[int, ...] = ()
    """Those that have an error, and no test or interval."""
    apart: tuple[int, ...] | None = None
    """Under the advice, those whose assignment gives them another error than `cov_type`."""

    conclude: Callable[[], str] | None = None
    """Runs the test that the `verdict` is about, and gives that, if it has waited to be read."""

    @property
    def concluded(self) -> Inference:
        """The same, with its `verdict`."""
        return replace(self, verdict=self.conclude(), conclude=None) if self.conclude else self

    @cached_property
    def analysis(self) -> Analysis:
        if self.source is None:
            raise NotApplicableError("This needs the data, which the result no longer has. Refit.")
        return self.source()

    @property
    def estimator(self) -> Estimator:
        return registry.estimator(self.cov_type)

    @property
    def clusters(self) -> Mapping[str, int]:
        """The number of clusters that its tests go by, for each cluster variable."""
        sums = self.analysis.sums
        every = self.options.get("singletons", True) and not np.ndim(self.estimate.df)
        return sums.cluster_counts if every else sums.informative.clusters

    @property
    def of_model(self) -> Inference:
        """The same inference on the model's own coefficients, if these estimates are derived."""
        if (origin := self.analysis.origin) is None or self.advised:
            return self
        return origin.infer(self.cov_type, Checked(self.options), self.use_t)

    @property
    def method(self) -> str:
        """The method for a paper's table. statsmodels' own words leave out the factor."""
        return self.estimate.explanation or self.estimator.explanation or self.estimate.method

    def requests(self, cov_types: Any) -> dict[str, Mapping[str, Any] | None]:
        """Read which estimators to show beside this one, and the options given for each."""
        if cov_types is None:
            cov_types = self.analysis.side_by_side()
            cov_types += [self.cov_type] * (not self.estimator.classical)
        if isinstance(cov_types, str):
            cov_types = [cov_types]
        if not isinstance(cov_types, Mapping | Sequence | pd.Index) or not len(cov_types):
            raise InputError("cov_types must be a list of names, such as ['robust', 'CCV'].")
        given = cov_types if isinstance(cov_types, Mapping) else {}
        return {registry.estimator(name).name: given.get(name) for name in cov_types}

    def beside(
        self, cov_type: str, given: Mapping[str, Any] | None, sampling: Sampling | None = None
    ) -> Inference:
        """Run an estimator to show beside this one, perhaps for other p and q, with its seed."""
        entry, analysis = registry.estimator(cov_type), self.analysis
        same, own = entry.name == self.cov_type, check_options(entry, given, analysis.align)
        if same and not (given or self.advised) and sampling is None:
            return self
        shared = (
            self.options if same and not given else {"rng"} & {*self.options} & {*entry.options}
        )
        checked = Checked({name: self.options[name] for name in shared} | own)
        estimate = analysis.estimate(cov_type, checked, sampling)
        use_t = self.chosen_use_t
        use_t = entry.defaults_to_t(analysis.sums, estimate) if use_t is None else use_t
        use_t = "df" in own or (self.use_t if same else use_t)
        shown = self.fit, entry.name, checked, estimate, use_t
        return Inference(*shown, self.chosen_use_t, self.source, untested=analysis.never_tested)

    def can_test(self, contrasts: Array) -> Array:
        """Tell for each of `contrasts` [q, K] whether it has a test."""
        return np.asarray(~contrasts[:, list(self.untested)].any(axis=1))

    def df(self, contrast: Array) -> float:
        """Return the degrees of freedom of `contrast` [K]: infinite for the normal distribution.

        They are NaN if it has no test.
        """
        if not self.can_test(contrast[None])[0]:
            return np.nan
        return self.test_df(contrast[None])[0] if self.use_t else np.inf

    def test_df(self, contrasts: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom of a test, and the factor on its F."""
        estimate = self.estimate
        single = len(contrasts) == 1 and np.count_nonzero(contrasts) == 1
        own = np.ndim(estimate.df) and not estimate.covered
        if own and estimate.test_df is None and not single:  # It was unpickled.
            estimate = self.analysis.estimate(self.cov_type, Checked(self.options))
        return estimate.df_for(contrasts)
