"""From a plan to `LazySums`: the scans, in order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import is_constant_within
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.surveys import restart_in
from ccvreg._design.terms import bare_column, categorical_column, plain_column
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.agreement import is_pure
from ccvreg._evidence.base import Evidence, Layout
from ccvreg._evidence.search import find_rare_indicators, gather
from ccvreg._inference.analysis import Analysis, Bias
from ccvreg._models.glm.cautions import judge
from ccvreg._notes import Note, listing
from ccvreg._storage import storable
from ccvreg._sums.clusters import hides_dummies, in_canonical_order
from ccvreg._sums.family import Regression
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._query import many
from ccvreg.lazy._query.formula import Regressors, TooManyPatterns
from ccvreg.lazy._query.many import count_levels, guess_levels, is_within, suspects
from ccvreg.lazy._query.moments import Coordinates, PatternMoments, cancels, improve
from ccvreg.lazy._query.plan import QueryPlan, Roles
from ccvreg.lazy._query.scan import FirstScan
from ccvreg.lazy._reduce.averages import Averages, average, effects_within
from ccvreg.lazy._reduce.evidence import LazyView
from ccvreg.lazy._reduce.finish import Arms, sample_rows, sum_clusters, sum_rows
from ccvreg.lazy._reduce.finished import FinishedSums
from ccvreg.lazy._reduce.likelihood import Maximum, maximise
from ccvreg.lazy._reduce.linear import Linear, absorb_large, columns_in_basis
from ccvreg.lazy._reduce.scout import setting_columns
from ccvreg.lazy._reduce.solve import PatternFit, slope_profiles, solve
from ccvreg.lazy._reduce.sums import LazySums
from ccvreg.lazy._reduce.tables import Patterns, Squares, rebased, sum_all
from ccvreg.lazy._reduce.treatment import all_regressors, is_binary, scan_with_treatment
from ccvreg.lazy._reduce.units import check_units, sum_units

_MAX_RESCANS = 3
MAX_WIDTH = 100
"""The most regressors whose products the engine sums over the clusters."""
_SEVERAL = 500
"""So many clusters are left to the engine too, if with the factors they make too many patterns."""
_MAX_STAND_IN = 20_000_000
"""The most numbers that the regressors of `LazySums.as_rows` may take."""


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

    def analyse(self, fractions: Mapping[str, Any]) -> Analysis:
        """Return the analysis at these sampling fractions."""
        analysis = Analysis(self.sums, self.sums.sampling(fractions), self.notes)
        analysis.fitted, analysis.bias = (self, fractions), Bias(*self.bias) if self.bias else None
        return analysis


def fit_plan(plan: QueryPlan, own_clusters: bool = True) -> LazyFit:
    """Scan and solve. If the clusters or an effect are many, the engine finishes the sums."""
    roles, why = plan.roles, ""
    if roles.is_survey or roles.assignment or roles.assignment_strata:
        return _by_pattern(plan, own_clusters)
    levels = {name: guess_levels(plan, name) for name in (*roles.groups, *dict(roles.effects))}
    if apart := [name for name, count in levels.items() if count > many.MANY]:
        try:
            return _in_engine(plan, apart, levels)
        except NotApplicableError as error:
            why = f" {error}"
    try:
        return _by_pattern(plan, own_clusters)
    except TooManyPatterns as error:
        levels = {name: count_levels(plan, name) for name in levels if not apart}
        if max(levels.values(), default=0) <= _SEVERAL:
            raise TooManyPatterns(f"{error}{why}") from None
    return _in_engine(plan, [max(levels, key=levels.__getitem__)], levels)


def _in_engine(whole: QueryPlan, apart: list[str], levels: Mapping[str, int]) -> LazyFit:
    """Fit on the patterns without the ids that are `apart`, and have the engine sum over those."""
    plan = whole.with_roles(apart=tuple(apart))
    roles, large = plan.roles, [name for name, _ in plan.roles.effects if name in apart]
    if large and roles.model:
        raise NotApplicableError(f"The engine can absorb {large[0]} only from a linear model.")
    if len(large) > 1:
        raise NotApplicableError(f"The engine can absorb only one of {listing(large)}.")
    scan, regressors, found, arm = scan_with_treatment(plan)
    effects = _distinct(scan.effects)
    small = [scan.ids(name) for name in roles.groups if name not in apart]
    _check_ids(scan, small)
    if (width := len(regressors.names) + sum(e.size for e in effects) * len(large)) > MAX_WIDTH:
        raise NotApplicableError(
            f"With so many of {listing(apart)} the engine takes {MAX_WIDTH} regressors"
            f"{' and levels of other effects' * len(large)}, not {width:,}."
        )
    best = _solve(scan, regressors, effects)
    fit, rows, total = (
        best.solved.fit,
        Linear.of(best.scan, best.moments, best.solved),
        best.solved.total,
    )
    lone = {e.name: int(np.sum(np.bincount(e.codes, scan.count) == 1)) for e in effects}
    free = sum(e.size - 1 for e in effects if any(is_nested(e, each) for each in small))
    nested, singletons = list[str](), (0, 0)
    if large:
        mean = np.average(scan.outcome, weights=scan.moments.weight_sum)
        total -= (not fit.spans_constant) * rows.weight_sum * mean**2
        absorbed = absorb_large(rows, best.solved, large[0], effects, regressors.constant)
        fit, rows, lone[large[0]] = absorbed.fit, absorbed.rows, absorbed.alone
        nested = [name for name in roles.groups if is_within(scan, large[0], name)]
        free += (absorbed.levels - 1) * bool(nested)
        singletons, squares = (absorbed.alone, absorbed.alone * (not nested)), sum_rows(rows)
    else:
        own = _tables(best.moments, best.solved.patterns, np.arange(len(arm)))[1]
        squares = float(best.solved.ssr.sum()), sum_all(own.factors(False), len(arm))

    name = max(set(roles.groups) & set(apart) or apart, key=lambda each: (levels[each], each))
    some_rows, arms = sample_rows(scan, regressors, arm, name, levels[name]), None
    if isinstance(found, Treatment) and len(roles.groups) == 1:
        clusters = some_rows.sample.design.groups[0]
        mixed = not is_constant_within(some_rows.arm, clusters.codes, clusters.size)
        arms = Arms(arm, len(found.arms), fit.basis[list(found.columns)], mixed)
    ways, drawn, kinds = sum_clusters(rows, arms, nested)
    sums = FinishedSums(fit, *squares, ways, drawn, kinds, some_rows, found, free, lone, singletons)
    sums.evidence = Evidence(unchecked=tuple(plan.unseen))
    if any(e.size >= sums.cluster_counts.get(by, np.inf) for e in effects for by in apart):
        raise NotApplicableError("An effect may be nested in the clusters.")  # It is then large.
    arms = replace(arms, mixed=kinds.total is not None) if arms and kinds else None

    @cache
    def table() -> LazyFit:
        if max([*sums.cluster_counts.values(), *fit.absorbed.values()]) > scan.most_patterns:
            raise TooManyPatterns
        return _by_pattern(whole.with_roles(searched=setting_columns(whole, ())), False)

    def in_own_basis() -> LazySums:
        own: Any = table().sums
        turn = columns_in_basis(own.fit) @ fit.basis
        patterns, squares = rebased(own.patterns, turn), rebased(own.squares, turn)
        return replace(own, fit=fit, patterns=patterns, squares=squares)

    sums.fetch = in_own_basis
    fitted = replace(_described(scan, regressors, best, sums, effects, arms), total=total)
    if not roles.endogenous:
        return fitted

    def make(other: Regression, mapping: Array) -> FinishedSums:
        def fetch() -> LazySums:
            theirs = table().span
            assert theirs is not None
            turn = columns_in_basis(theirs.fit) @ span.fit.basis
            return theirs(other, linalg.block_diag(turn, 1) @ mapping)

        own, is_reduced = span.rows.times(mapping), other.names == fit.names
        target = is_reduced and arms and replace(arms, target=other.basis[list(sums.covered)])
        ways, drawn, by_kind = sum_clusters(own, target or None, nested)
        ssr, meat = sum_rows(own)
        made = replace(
            sums, fit=other, resid_squares=ssr, score_squares=meat, ways=ways, drawn=drawn
        )
        made.kinds, made.fetch = by_kind or kinds, fetch
        made.found = found if is_reduced else "No column is a treatment."
        made.subsample = sums.subsample
        return made

    span, joint = _span(scan, best.moments, effects, make)
    if large:
        absorbed = absorb_large(span.rows, joint, large[0], effects, span.regressors.constant)
        span = replace(span, fit=absorbed.fit, rows=absorbed.rows, ssr=sum_rows(absorbed.rows)[0])
    return replace(fitted, span=span)


def _solve(scan: FirstScan, regressors: Regressors, effects: list[Grouping]) -> Maximum:
    if scan.plan.roles.model:
        return maximise(scan, regressors, effects)
    return Maximum(scan, *_converge(scan, regressors, effects))


def _span(
    scan: FirstScan, moments: PatternMoments, effects: list[Grouping], make: Any
) -> tuple[Span, PatternFit]:
    every = all_regressors(scan)
    joint = solve(every, slope_profiles(every), moments, scan.origin, effects, scan.count)
    rows = Linear.of(scan, moments, joint)
    return Span(every, joint.fit, rows, float(joint.ssr.sum()), make), joint


def _described(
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

    return LazyFit(
        sums,
        tuple(notes),
        sums.ssr,
        best.solved.total,
        scan.weighted,
        scan.outcome[order],
        np.sign(_own_columns(regressors, best.solved)[order]).astype(np.float16),
        scan.moments.weight_sum[order],
        tuple(vars(bias).values()) if bias else (),
        average=averaged if roles.model else None,
    )


def _distinct(every: Sequence[Grouping]) -> list[Grouping]:
    """Absorb each partition once."""
    effects: list[Grouping] = []
    for new in every:
        if not any(old.size == new.size and is_nested(new, old) for old in effects):
            effects.append(new)
    return effects


def _by_pattern(plan: QueryPlan, own_clusters: bool) -> LazyFit:
    """Fetch all the sums. Clusters that are a survey's own may have ids that restart in strata."""
    scan, regressors, found, arm = scan_with_treatment(plan)
    if own_clusters and (roles := _within_strata(scan)):
        fitted = _by_pattern(QueryPlan(plan.source, plan.formula, roles), False)
        note = ids.restart_note(plan.roles.groups[0], " × ".join(roles.sampling_strata))
        return replace(fitted, notes=(note, *fitted.notes))
    groups, effects = [scan.ids(name) for name in plan.roles.groups], _distinct(scan.effects)
    _check_ids(scan, groups)
    best, notes = _solve(scan, regressors, effects), list[Note]()
    moments, solved = best.moments, best.solved
    order = np.arange(len(arm))
    if groups:
        totals = (np.bincount(groups[0].codes, each) for each in (scan.count, solved.ssr))
        groups[0] = in_canonical_order(groups[0], *totals)
        order = np.lexsort((arm, groups[0].codes))
    patterns, squares = _tables(moments, solved.patterns, order)
    exog = _own_columns(regressors, solved)[order]
    sums = LazySums(
        solved.fit,
        patterns,
        replace(squares, powers=squares.powers[:, :3]),
        tuple(grouping.take(order) for grouping in groups),
        tuple(effect.take(order) for effect in effects),
        found,
        arm[order],
        " × ".join(plan.roles.assignment) or None,
    )
    sums.time, sums.is_survey = plan.roles.time, plan.roles.is_survey
    sums.sampled = scan.survey(order) if len(groups) < 2 and scan.holds_more else None
    sums.by_weight, position = _by_weight(squares), np.argsort(order)
    fitted = _described(scan, regressors, best, sums, effects, order=order)
    view = None
    if len(groups) == 1:
        fixed = solved.exog[:, solved.fixed]
        sums.dummies_beside_effects = hides_dummies(effects, groups[0], fixed, moments.weight_sum)
        treated, sizes = isinstance(found, Treatment), sums.clusters.sizes
        if names := plan.roles.assignment_strata:
            sums.strata = scan.ids(*names).on(order)
        if treated and sums.assignment is not None:
            notes += check_units(scan, sums, position)
            sums.units = sum_units(best.scan, sums, moments.coordinates, position)
        # The results must outlive the source, so the evidence cannot wait until it is wanted.
        count = sums.arm_counts if treated else sizes[:, None]
        layout = Layout(regressors.names, regressors.terms, sizes, count)
        view = LazyView(layout, scan, regressors, solved, groups[0].codes, arm)
        if treated:
            sums.evidence = replace(gather(view, sums.treatment), unchecked=view.unchecked)
            notes += [Note.of("not-checked", names=view.unchecked)] * bool(view.unchecked)
        else:
            sums.rare_indicators = find_rare_indicators(view, sums.clusters.has_dummies)
    _keep_for_tests(sums, scan, exog, view, order)
    fitted = replace(fitted, notes=(*fitted.notes, *notes))
    if not plan.roles.endogenous:
        return fitted

    def make(other: Regression, mapping: Array) -> LazySums:
        made = _remade(sums, span.rows.times(mapping), moments, order)
        is_reduced = other.names == sums.fit.names
        return replace(made, fit=other, found=found if is_reduced else "No column is a treatment.")

    span = _span(scan, moments, effects, make)[0]
    return replace(fitted, span=span)


def _check_ids(scan: FirstScan, groups: Sequence[Grouping]) -> None:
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


def _own_columns(regressors: Regressors, solved: PatternFit) -> Array:
    """Return the model's columns [P, K] without rounding noise; NaN if they vary in patterns."""
    exog = np.where(solved.fixed, regressors.loading, np.nan)
    numeric = solved.fixed & (regressors.feature >= 0)
    means = solved.exog[:, numeric] + solved.centre[numeric]
    grain = 2.0 ** np.round(np.log2(np.maximum(np.ptp(means, axis=0), 1e-200)) - 30)
    exog[:, numeric] = np.round(means / grain) * grain
    return exog


def _within_strata(scan: FirstScan) -> Roles | None:
    """Return roles that tell the clusters apart, if their ids restart in each stratum."""
    roles = scan.plan.roles
    if len(roles.groups) != 1 or not roles.sampling_strata:
        return None
    clusters, strata = scan.survey_ids(*roles.groups), scan.survey_ids(*roles.sampling_strata)
    if not (clusters and strata and restart_in(clusters, strata)):
        return None
    outer, inner = (roles.columns(*each) for each in (roles.sampling_strata, roles.groups))
    effects = []
    for name, own in roles.effects:
        if {*inner} <= {*own} and not {*outer} <= {*own}:
            name, own = "^".join([*outer, *own]), (*outer, *own)
        effects.append((name, own))
    return replace(roles, groups=("^".join([*outer, *inner]),), effects=tuple(effects))


def _keep_for_tests(
    sums: LazySums, scan: FirstScan, exog: Array, view: LazyView | None, order: Array
) -> None:
    """Keep what is needed to find the level of assignment, and to reassign whole clusters."""
    if 2 * sums.patterns.scatter.shape[1] * exog.size > _MAX_STAND_IN:
        return
    sums.exog, main = exog, set(sums.found.main if isinstance(sums.found, Treatment) else ())
    assigned = {code for term in sums.terms if main & set(term.columns) for code in term.factors}
    sums.factors = tuple(
        replace(key.on(order), name=categorical_column(code) or code)
        for code, key in scan.keys.items()
        if scan.plan.factors[code].categorical or code in assigned
    )
    roles = scan.plan.roles
    sums.factors += tuple(scan.ids(*n).on(order) for n in [roles.sampling_strata] if n)
    sums.coarser = tuple(scan.columns[name].take(order) for name in roles.searched)
    if view is None:
        return
    treatment = list(sums.treatment.columns) if isinstance(sums.found, Treatment) else []
    wanted = any(~np.isnan(exog[0, [j for j in sums.slopes if j not in treatment]]))
    if treatment:
        wanted |= is_pure(sums.arm_counts) or any(is_pure(t.count) for t in sums.evidence.crosstabs)
    found = view.coarser_columns() if wanted else []
    sums.coarser += tuple(each.take(sums.groups[0].codes) for each in found)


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


def _by_weight(squares: Squares) -> Array | None:
    """Return `LazySums.by_weight`, if the scan summed it."""
    if squares.powers.shape[1] == 3:
        return None
    return sum_all(replace(squares, powers=squares.powers[:, 3:]).factors(False), len(squares.x))


def _remade(sums: LazySums, rows: Linear, moments: PatternMoments, order: Array) -> LazySums:
    """Return `sums` with the regressors and residual of `rows`. The `moments` are of its scan."""
    at, scan, scale, on_d = rows.at, rows.scan, rows.slopes[0, -1, -1], rows.slopes[..., :-1]
    if scan.features:
        slopes = scale * at.slopes - (on_d[:, -1] @ linalg.inv(at.mixing))[rows.profile]
        centre = at.centre * np.append(np.ones(len(scan.features)), scale)
        moments = scan.rescan(Coordinates(centre, at.mixing, slopes, scale))
    else:
        assert moments.powers is not None
        factors = np.resize([scale**2, scale, 1], moments.powers.shape[1])[:, None, None]
        at = replace(at, centre=at.centre * scale, scale=scale)
        first = moments.first * np.outer([1, scale], [1, scale])
        moments = PatternMoments(at, first, moments.powers * factors)
    x = rows.at_zero[:, :-1].copy()
    for j in range(len(scan.features)):
        x += on_d[rows.profile, :-1, j] * moments.mean[:, j, None]
    resid = rows.at_zero[:, -1] + moments.mean[:, -1]
    own = x, resid, on_d[:, :-1], rows.profile, moments.scatter
    patterns, squares = _tables(moments, Patterns(scan.count, moments.weight_sum, *own), order)
    made = replace(sums, patterns=patterns, squares=replace(squares, powers=squares.powers[:, :3]))
    made.by_weight = _by_weight(squares)
    if sums.units is not None:
        made.units = sum_units(scan, made, moments.coordinates, np.argsort(order))
    return made


def _tables(moments: PatternMoments, found: Patterns, order: Array) -> tuple[Patterns, Squares]:
    """Put the patterns in `order`, and describe their rows about d = 0 for the squares."""
    assert moments.powers is not None
    patterns = replace(found, **{n: v[order] for n, v in vars(found).items() if n != "slopes"})
    at_zero, mean, profile = patterns.x.copy(), moments.mean[order], patterns.profile
    for j in range(found.slopes.shape[2]):
        at_zero -= found.slopes[profile, :, j] * mean[:, j, None]
    resid = patterns.resid - mean[:, -1]
    return patterns, Squares(at_zero, resid, found.slopes, profile, moments.powers[order])
