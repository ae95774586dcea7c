"""What every lazy fit has, and the steps towards it that do not depend on where its sums end."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._common.types import Array
from ccvreg._design import arguments, ids
from ccvreg._design.terms import bare_column, plain_column
from ccvreg._inference.analysis import Analysis, Bias
from ccvreg._models.glm.cautions import judge
from ccvreg._notes import Note
from ccvreg._storage import storable
from ccvreg._sums.family import Regression
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._query.formula import Regressors
from ccvreg.lazy._query.many import suspects
from ccvreg.lazy._query.moments import PatternMoments, cancels, improve
from ccvreg.lazy._query.scan import FirstScan
from ccvreg.lazy._reduce.averages import Averages, average, effects_within
from ccvreg.lazy._reduce.finish import Arms
from ccvreg.lazy._reduce.finished import FinishedSums
from ccvreg.lazy._reduce.likelihood import Maximum, maximise
from ccvreg.lazy._reduce.linear import Linear
from ccvreg.lazy._reduce.solve import PatternFit, slope_profiles, solve
from ccvreg.lazy._reduce.sums import LazySums
from ccvreg.lazy._reduce.tables import Patterns, Squares
from ccvreg.lazy._reduce.treatment import all_regressors, is_binary

_MAX_RESCANS = 3


@dataclass(frozen=True)
class Span:
    """The regression on all of a formula's `regressors`, from whose `rows` others can be made."""

    regressors: Regressors
    fit: Regression
    rows: Linear
    ssr: float
    make: Callable[[Regression, Array], Any]

    def __call__(self, fit: Regression, mapping: Array) -> Any:
        """Return the sums of a `fit` whose x and residual are the `rows` times `mapping`."""
        return self.make(fit, mapping)


@storable
@dataclass(frozen=True)
class LazyFit:
    """All that a result needs."""

    sums: LazySums | FinishedSums
    notes: tuple[Note, ...]
    ssr: float
    total: float
    """The outcome's sum of squares."""
    weighted: bool
    outcome: Array | None = None
    """[P]. Each pattern's mean outcome, for the control mean of a table."""
    signs: Array | None = None
    """[P, K]. The signs of the model's own columns; NaN where one varies within patterns."""
    weight_sum: Array | None = None
    """[P]. Σ ω, or None in older formats, where the patterns' own will do."""
    bias: tuple[Any, ...] = ()
    """The fields of a `Bias`, if there is one."""
    averages: dict[bool, Averages] = field(default_factory=dict)
    """A likelihood's marginal effects, with and without discrete changes, once they are made."""
    average: Callable[[bool], Averages] | None = None
    span: Span | None = None
    """For a reduced form."""
    drawn: int = 0
    """The clusters before the separated rows were dropped, if any were."""

    def analyse(self, fractions: Mapping[str, Any]) -> Analysis:
        """Return the analysis at these sampling fractions."""
        sampling = self.sums.sampling(fractions)
        if self.drawn and "population_clusters" in fractions and not self.sums.is_survey:
            sampling = arguments.sampling(
                fractions, dict.fromkeys(self.sums.cluster_counts, self.drawn)
            )
        analysis = Analysis(self.sums, sampling, self.notes)
        analysis.fitted, analysis.bias = (self, fractions), Bias(*self.bias) if self.bias else None
        return analysis


def distinct(every: Sequence[Grouping]) -> list[Grouping]:
    """Absorb each partition once."""
    effects: list[Grouping] = []
    for new in every:
        if not any(old.size == new.size and is_nested(new, old) for old in effects):
            effects.append(new)
    return effects


def check_ids(scan: FirstScan, groups: Sequence[Grouping]) -> None:
    """Refuse values that are probably not the ids or the categories that were meant."""
    plan = scan.plan
    for grouping in groups:
        if grouping.size < 2:
            raise InputError(
                f"{grouping.name} has a single value, so there is one cluster and no clustered "
                "error. Cluster on another variable, or leave groups out."
            )
    ids.refuse_alike(scan.columns.values())
    for name in plan.roles.finer:
        if name not in scan.columns and plan.columns[name].kind in ("text", "float"):
            ids.check_labels(name, suspects(scan, name))
    for code, levels in scan.keys.items():
        name, column = bare_column(code) or "", plan.factors[code].column
        if name and column.kind == "text":
            ids.check_labels(name, levels.labels)
            if plain_column(code) and column.levels is None:
                ids.refuse_numbers_as_text(name, levels.labels)


def solve_model(scan: FirstScan, regressors: Regressors, effects: list[Grouping]) -> Maximum:
    if scan.plan.roles.model:
        return maximise(scan, regressors, effects)
    return Maximum(scan, *_converge(scan, regressors, effects))


def _converge(
    scan: FirstScan, regressors: Regressors, effects: list[Grouping]
) -> tuple[PatternMoments, PatternFit]:
    """Solve, and scan again about the fit until its residuals are the ones that were summed.

    Without numeric terms the first scan is usually enough. With them, one more scan is.
    """
    moments, profile = scan.moments, slope_profiles(regressors)
    for _ in range(_MAX_RESCANS + 1):
        solved = solve(regressors, profile, moments, scan.origin, effects, scan.count)
        if moments.powers is not None and solved.settled and not cancels(moments, profile):
            return moments, solved
        moments = scan.rescan(improve(moments, solved.slopes, profile, scan.origin))
    raise NotApplicableError(
        "The regressors are too nearly collinear to be fitted from sums. Centre the variables "
        "in powers and interactions, or load the data and use ccvreg.ols."
    )


def span_of(
    scan: FirstScan, moments: PatternMoments, effects: list[Grouping], make: Any
) -> tuple[Span, PatternFit]:
    every = all_regressors(scan)
    joint = solve(every, slope_profiles(every), moments, scan.origin, effects, scan.count)
    rows = Linear.of(scan, moments, joint)
    return Span(every, joint.fit, rows, float(joint.ssr.sum()), make), joint


def described(
    scan: FirstScan,
    regressors: Regressors,
    best: Maximum,
    sums: LazySums | FinishedSums,
    effects: list[Grouping],
    arms: Arms | None = None,
    order: Array | slice = slice(None),
) -> LazyFit:
    """Tell the `sums` of the model, and add what else a result needs, by pattern in `order`."""
    roles, notes, bias = scan.plan.roles, [*scan.plan.source.notes, *scan.notes], None
    sums.terms, sums.names_treatment = regressors.terms, bool(roles.treatment)
    sums.binary = tuple(j for j in range(len(sums.fit.names)) if is_binary(scan, regressors, j))
    sums.model, sums.corrected, sums.weighted = roles.model, bool(best.noise), scan.weighted
    if best.bias:
        correction = sums.corrected or roles.bias_correction
        given = regressors.terms, regressors.constant, correction
        more, bias = judge(best.bias, sums.fit, sums.row_meat, *given)
        notes += more

    def by_arm(involve: Array) -> Arms | None:
        """Return the arms, with the effects that are made from the treatment as the target."""
        if not (arms and arms.mixed):
            return None
        own = involve[:, list(sums.covered)].sum(axis=1)
        chosen = np.flatnonzero((own > 0) & (own == involve.sum(axis=1)))
        return replace(arms, target=np.eye(2 * len(involve))[chosen]) if len(chosen) else None

    def averaged(discrete: bool) -> Averages:
        has_dummies = len(roles.groups) == 1 and sums.some_clusters.has_dummies
        within = effects_within(best, effects, has_dummies)
        return average(best, effects, within, by_arm, discrete)

    lost = scan.separated.clusters if scan.separated else None
    return LazyFit(
        sums,
        tuple(notes),
        sums.ssr,
        best.solved.total,
        scan.weighted,
        scan.outcome[order],
        np.sign(own_columns(regressors, best.solved)[order]).astype(np.float16),
        scan.moments.weight_sum[order],
        tuple(vars(bias).values()) if bias else (),
        average=averaged if roles.model else None,
        drawn=len(np.union1d(*lost)) if lost and len(roles.groups) == 1 else 0,
    )


def own_columns(regressors: Regressors, solved: PatternFit) -> Array:
    """Return the model's columns [P, K] without rounding noise; NaN if they vary in patterns."""
    exog = np.where(solved.fixed, regressors.loading, np.nan)
    numeric = solved.fixed & (regressors.feature >= 0)
    means = solved.exog[:, numeric] + solved.centre[numeric]
    grain = 2.0 ** np.round(np.log2(np.maximum(np.ptp(means, axis=0), 1e-200)) - 30)
    exog[:, numeric] = np.round(means / grain) * grain
    return exog


def tables_of(moments: PatternMoments, found: Patterns, order: Array) -> tuple[Patterns, Squares]:
    """Put the patterns in `order`, and describe their rows about d = 0 for the squares."""
    assert moments.powers is not None
    patterns = replace(found, **{n: v[order] for n, v in vars(found).items() if n != "slopes"})
    at_zero, mean, profile = patterns.x.copy(), moments.mean[order], patterns.profile
    for j in range(found.slopes.shape[2]):
        at_zero -= found.slopes[profile, :, j] * mean[:, j, None]
    resid = patterns.resid - mean[:, -1]
    return patterns, Squares(at_zero, resid, found.slopes, profile, moments.powers[order])
