"""From a plan to a `LazyFit`: by pattern, or with the sums finished in the engine."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from ccvreg._arrays.grouping import is_nested
from ccvreg._arrays.kernels import is_constant_within
from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.base import Evidence
from ccvreg._notes import listing
from ccvreg._sums.family import Regression
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._query import many
from ccvreg.lazy._query.formula import TooManyPatterns
from ccvreg.lazy._query.many import count_levels, guess_levels, is_within
from ccvreg.lazy._query.plan import QueryPlan
from ccvreg.lazy._query.scan import changed
from ccvreg.lazy._reduce.by_pattern import fit_by_pattern
from ccvreg.lazy._reduce.finish import Arms, sample_rows, sum_clusters, sum_rows
from ccvreg.lazy._reduce.finished import FinishedSums
from ccvreg.lazy._reduce.fitted import (
    LazyFit,
    check_ids,
    described,
    distinct,
    solve_model,
    span_of,
    tables_of,
)
from ccvreg.lazy._reduce.linear import Linear, absorb_large, columns_in_basis
from ccvreg.lazy._reduce.scout import setting_columns
from ccvreg.lazy._reduce.sums import LazySums
from ccvreg.lazy._reduce.tables import sum_all
from ccvreg.lazy._reduce.treatment import scan_with_treatment

MAX_WIDTH = 100
"""The most regressors whose products the engine sums over the clusters."""
_SEVERAL = 500
"""So many clusters are left to the engine too, if with the factors they make too many patterns."""


def fit_plan(plan: QueryPlan, own_clusters: bool = True) -> LazyFit:
    """Scan and solve. If the clusters or an effect are many, the engine finishes the sums."""
    roles, why = plan.roles, ""
    if roles.is_survey or roles.assignment or roles.assignment_strata:
        return fit_by_pattern(plan, own_clusters)
    levels = {name: guess_levels(plan, name) for name in (*roles.groups, *dict(roles.effects))}
    if apart := [name for name, count in levels.items() if count > many.MANY]:
        try:
            return _in_engine(plan, apart, levels)
        except NotApplicableError as error:
            why = f" {error}"
    try:
        return fit_by_pattern(plan, own_clusters)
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
    effects = distinct(scan.effects)
    small = [scan.ids(name) for name in roles.groups if name not in apart]
    check_ids(scan, small)
    if (width := len(regressors.names) + sum(e.size for e in effects) * len(large)) > MAX_WIDTH:
        raise NotApplicableError(
            f"With so many of {listing(apart)} the engine takes {MAX_WIDTH} regressors"
            f"{' and levels of other effects' * len(large)}, not {width:,}."
        )
    best = solve_model(scan, regressors, effects)
    fit, total = best.solved.fit, best.solved.total
    rows = Linear.of(best.scan, best.moments, best.solved)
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
        own = tables_of(best.moments, best.solved.patterns, np.arange(len(arm)))[1]
        squares = float(best.solved.ssr.sum()), sum_all(own.factors(False), len(arm))

    name = max(set(roles.groups) & set(apart) or apart, key=lambda each: (levels[each], each))
    some_rows, arms = sample_rows(scan, regressors, arm, name, levels[name]), None
    if isinstance(found, Treatment) and len(roles.groups) == 1:
        seen = some_rows.sample.design.groups
        mixed = not all(is_constant_within(some_rows.arm, g.codes, g.size) for g in seen)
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
        found = fit_by_pattern(whole.with_roles(searched=setting_columns(whole, ())), False)
        if found.sums.fit.n_rows != fit.n_rows or abs(found.ssr - sums.ssr) > 1e-9 * total:
            raise changed()
        return found

    def in_own_basis() -> LazySums:
        own = table().sums
        assert isinstance(own, LazySums)
        return own.turned(fit, columns_in_basis(own.fit) @ fit.basis)

    sums.fetch = in_own_basis
    fitted = replace(described(scan, regressors, best, sums, effects, arms), total=total)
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

    span, joint = span_of(scan, best.moments, effects, make)
    if large:
        absorbed = absorb_large(span.rows, joint, large[0], effects, span.regressors.constant)
        span = replace(span, fit=absorbed.fit, rows=absorbed.rows, ssr=sum_rows(absorbed.rows)[0])
    return replace(fitted, span=span)
