"""A fit whose sums by cluster all come back, as `LazySums`."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.surveys import restart_in
from ccvreg._design.terms import categorical_column
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.agreement import is_pure
from ccvreg._evidence.base import Layout
from ccvreg._evidence.search import find_rare_indicators, gather
from ccvreg._notes import Note
from ccvreg._sums.clusters import hides_dummies, in_canonical_order
from ccvreg._sums.family import Regression
from ccvreg.lazy._query.moments import Coordinates, PatternMoments
from ccvreg.lazy._query.plan import QueryPlan, Roles
from ccvreg.lazy._query.scan import FirstScan
from ccvreg.lazy._reduce.evidence import LazyView
from ccvreg.lazy._reduce.fitted import (
    LazyFit,
    check_ids,
    described,
    distinct,
    own_columns,
    solve_model,
    span_of,
    tables_of,
)
from ccvreg.lazy._reduce.linear import Linear
from ccvreg.lazy._reduce.sums import LazySums
from ccvreg.lazy._reduce.tables import Patterns, Squares, sum_all
from ccvreg.lazy._reduce.treatment import scan_with_treatment
from ccvreg.lazy._reduce.units import check_units, sum_units

_MAX_STAND_IN = 20_000_000
"""The most numbers that the regressors of `LazySums.as_rows` may take."""


def fit_by_pattern(plan: QueryPlan, own_clusters: bool) -> LazyFit:
    """Fetch all the sums. Clusters that are a survey's own may have ids that restart in strata."""
    scan, regressors, found, arm = scan_with_treatment(plan)
    if own_clusters and (roles := _within_strata(scan)):
        fitted = fit_by_pattern(QueryPlan(plan.source, plan.formula, roles), False)
        note = ids.restart_note(plan.roles.groups[0], " × ".join(roles.sampling_strata))
        return replace(fitted, notes=(note, *fitted.notes))
    groups, effects = [scan.ids(name) for name in plan.roles.groups], distinct(scan.effects)
    check_ids(scan, groups)
    best, notes = solve_model(scan, regressors, effects), list[Note]()
    moments, solved = best.moments, best.solved
    order = np.arange(len(arm))
    if groups:
        totals = (np.bincount(groups[0].codes, each) for each in (scan.count, solved.ssr))
        groups[0] = in_canonical_order(groups[0], *totals)
        order = np.lexsort((arm, groups[0].codes))
    patterns, squares = tables_of(moments, solved.patterns, order)
    exog = own_columns(regressors, solved)[order]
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
    fitted = described(scan, regressors, best, sums, effects, order=order)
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

    span = span_of(scan, moments, effects, make)[0]
    return replace(fitted, span=span)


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
    patterns, squares = tables_of(moments, Patterns(scan.count, moments.weight_sum, *own), order)
    made = replace(sums, patterns=patterns, squares=replace(squares, powers=squares.powers[:, :3]))
    made.by_weight = _by_weight(squares)
    if sums.units is not None:
        made.units = sum_units(scan, made, moments.coordinates, np.argsort(order))
    return made
