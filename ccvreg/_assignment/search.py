"""The search for each term's assignment. A new kind is a module, and an entry in `SHARED`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ccvreg._arrays.grouping import is_nested
from ccvreg._arrays.kernels import representatives
from ccvreg._assignment import clusters, periods, places, shocks, two_way
from ccvreg._assignment.base import ROWS, Assignment, Regressor, once, periods_of
from ccvreg._common.types import Array
from ccvreg._evidence.levels import Level, agrees, dependence
from ccvreg._evidence.paths import cells_of, sample_rows
from ccvreg._sums.base import Sums
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import NotApplicableError

SHARED: tuple[Callable[[Regressor, Assignment], Assignment | None], ...] = (
    shocks.by_shock,
    periods.by_period,
    periods.by_exposure,
    places.by_place,
    two_way.by_both,
    periods.in_part,
)
"""Each is given the level that nests, and returns an assignment if it sees its kind."""

MOST_SLOPES = 30
"""So many are searched unasked. Any other is when it is tested."""
_CORRELATED = 2.6
"""The z statistic at which a term takes the level that was found for another."""


def assignment_of(sums: Sums, matrix: Array, quick: bool = False) -> Assignment:
    """Return how the regressors of the contrasts `matrix` [q, K] were assigned.

    If `quick`, each goes by its own values, and not also by what the other terms show.
    """
    try:
        rows = sums.as_designed.to_search
    except NotApplicableError:
        return ROWS
    if sums.fits_exactly:
        return ROWS
    columns = np.flatnonzero(sums.as_assigned(matrix).any(axis=0)).tolist()
    found = _in_rows(rows, columns, quick)
    if not (found.redraw and sums.subsample):
        return found
    if not found.is_shared:  # The clusters allow for it, so their t test will do.
        return replace(found, redraw=None)
    try:  # It must be drawn again for all the rows, or not at all.
        return _in_rows(sums.as_designed.as_rows, columns, quick)
    except NotApplicableError:
        return found


def _in_rows(rows: RowSums, columns: Sequence[int], quick: bool) -> Assignment:
    if quick:
        return joined([own_assignment(rows, j) for j in columns])
    return joined([once(rows, j, partial(_of_column, rows, j)) for j in columns])


def shows_at_a_glance(sums: Sums, matrix: Array) -> bool:
    """Tell whether a sample of the rows shows a level that sets the regressors of `matrix`."""
    try:
        rows = sums.as_designed.to_search
    except NotApplicableError:
        return False
    some, own = sample_rows(len(rows.rows.resid)), {each.name for each in rows.rows.groups}
    ids = [c for c in rows.candidates if c.may_be_level and c.sample.size < len(some) / 4]
    times = [None, *(each for each in rows.candidates if each.is_time and each.may_be_period)]
    for j in np.flatnonzero(sums.as_assigned(matrix).any(axis=0)).tolist():
        seen = rows.rows.exog[some, j]
        for each, time in product((each for each in ids if each.name not in own), times):
            if agrees(seen, each.apart, time):
                return True
    return bool(rows.design.places or rows.design.shocks)


def _of_column(sums: RowSums, column: int) -> Assignment:
    """Add to a column's own assignment what the other terms show."""
    found = own_assignment(sums, column)
    if (found.given and sums.design.assignment) or len(sums.cluster_counts) > 1:
        return found
    others = (own_assignment(sums, j) for j in sums.slopes[:MOST_SLOPES] if j != column)
    nested = (each.otherwise if each.redraw else each for each in others)
    levels = {each.level: _plain(each) for each in nested if each and _holds(sums, each.move)}
    if found.kind == "effect":  # It is estimated from the same clusters as the slopes.
        coarsest = joined(list(levels.values()))
        clause = "the slopes were assigned by {level}" * bool(levels)
        return replace(coarsest, kind="effect", clause=clause, otherwise=None)
    regressor = Regressor(sums, np.eye(1, len(sums.fit.names), column)[0])
    own = found.otherwise if found.redraw else found
    if own is None:
        return found
    clause = "{term} is correlated within each {level}"
    shown = (each for each in levels.values() if _is_correlated(regressor, own, each))
    taken = [own, *(replace(each, clause=clause) for each in shown)]
    if found.redraw:
        return replace(found, otherwise=joined(taken))
    return joined([*taken, *_from_factors(regressor)])


def _plain(found: Assignment) -> Assignment:
    """Return a level without what is particular to the term that it was found for."""
    return replace(found, given=False, otherwise=None, unclear=None, by_rule=False, notes=())


def _holds(sums: RowSums, level: Level | None) -> bool:
    """Tell whether a `level` is made of the fit's clusters, but for a few movers."""
    if level is None or not sums.rows.groups:
        return level is not None
    (clusters,) = sums.rows.groups
    return cells_of(clusters.codes, level.groups)[1] < 2 * clusters.size > 2 * level.groups.size


def own_assignment(sums: RowSums, column: int) -> Assignment:
    """Return what a column's own values show."""

    def find() -> Assignment:
        regressor = Regressor(sums, np.eye(1, len(sums.fit.names), column)[0])
        if not (sums.fit.identified[column] and regressor.loading.any()) or _is_effect(regressor):
            return Assignment("effect")
        if column in sums.unknown:
            return ROWS
        if (given := _given(regressor)) is not None:
            return given
        nested = clusters.nested(regressor)
        return next(filter(None, (kind(regressor, nested) for kind in SHARED)), nested)

    return once(sums, (own_assignment, column), find)


def _is_effect(regressor: Regressor) -> bool:
    """Tell whether it is the constant, or the dummy of one of many levels of a factor."""
    sums, column = regressor.sums, regressor.column
    if not np.ptp(regressor.seen) and not np.ptp(regressor.values):
        return True
    term = next((each for each in sums.terms if column in each.columns), None)
    if term is None or not term.categorical or len(term.factors) > 1 or len(term.columns) == 1:
        return False
    groups = (*sums.rows.groups, *(each.levels for each in periods_of(sums)))
    same = any(each.name in term.variables for each in groups)
    return same or len(term.columns) + 1 >= 2 * clusters.HANDFUL


def _given(regressor: Regressor) -> Assignment | None:
    """Return the assignment that the user named, if it can be this regressor's."""
    sums, named = regressor.sums, regressor.sums.design.assignment
    if named is None:
        return None
    if sums.units is None and any(
        is_nested(named, p.levels) and p.levels.size == named.size for p in periods_of(sums)
    ):
        found = next(
            filter(
                None, (kind(regressor, ROWS) for kind in (periods.by_period, periods.by_exposure))
            ),
            None,
        )
        if found and found.redraw:
            clause = "{term} was assigned by {level}, as a series"
            return replace(found, given=True, otherwise=None, clause=clause)
        return None
    return clusters.as_given(regressor)


def _from_factors(regressor: Regressor) -> list[Assignment]:
    """Return the assignments that a product takes from its factors, however it was written."""
    sums, column = regressor.sums, regressor.column
    exog, slopes = sums.rows.exog, [j for j in sums.slopes[:MOST_SLOPES] if j != column]
    some = exog[sample_rows(len(exog))[::16]] if len(exog) > 1024 else exog
    own, term = some[:, column], next((t for t in sums.terms if column in t.columns), None)
    inside = (t for t in sums.terms if term and set(t.factors) < set(term.factors))
    written = {j for each in inside for j in each.columns}

    def divides(j: int) -> bool:
        products = np.isclose(some[:, slopes] * some[:, [j]], own[:, None], 1e-9, 0)
        return bool(own.any() and products.all(axis=0).any())

    found = (_from_factor(regressor, j) for j in slopes if j in written or divides(j))
    return list(filter(None, found))


def _from_factor(regressor: Regressor, column: int) -> Assignment | None:
    """Where a factor's draws are shared, the rest of the product is the exposure to them."""
    sums = regressor.sums
    factor, values = own_assignment(sums, column), sums.rows.exog[:, column]
    if not (factor.move or factor.redraw):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        exposure = np.nan_to_num(regressor.values / values, posinf=0, neginf=0)
    own = own_assignment(sums, regressor.column)
    if factor.kind == "periods" and factor.redraw:
        known = (*periods_of(sums), *sums.candidates)
        time = next(each.timeline for each in known if each.name == factor.level)
        series = values[representatives(time.codes, time.size)]
        moves = factor.fields.get("alone") and periods.moves(series)
        return periods.exposed(time, exposure - exposure.mean(), own) if moves else None
    if factor.kind in ("places", "shocks") and factor.redraw:
        redraw = partial(factor.redraw, exposure=exposure - exposure.mean())
        factor = replace(factor, redraw=redraw, otherwise=own)
    clause = f"{factor.clause.replace('{term}', '{factor}')}, and {{term}} is made of it"
    return replace(
        factor, clause=clause, fields={**factor.fields, "factor": sums.fit.names[column]}
    )


def _is_correlated(regressor: Regressor, own: Assignment, other: Assignment) -> bool:
    """Tell whether a regressor is alike within a `level`, or within its periods."""
    sums, level = regressor.sums, other.move
    assert level is not None
    groups = level.groups
    if own.move and own.move.groups.size <= groups.size:
        return False
    unit = own.move.groups if own.move else next(iter(sums.rows.groups), None)
    if unit is None and sums.stands_in:  # Its rows cannot show that they are independent.
        return True
    units = np.arange(len(groups.codes)) if unit is None else unit.codes
    known = dict.fromkeys((*sums.candidates, *periods_of(sums)))
    times = (each.levels for each in known if each.name == level.period)
    found = (regressor.by_level(units, groups, time) for time in (None, *times))
    return any(dependence(*each) > _CORRELATED for each in found)


def joined(found: Sequence[Assignment]) -> Assignment:
    """Return the assignment that allows for all those `found`: shared draws, or the coarsest."""
    if len(found) < 2:
        return found[0] if found else ROWS

    def rank(each: Assignment) -> tuple[bool, bool, float, bool]:
        return (
            bool(each.redraw),
            bool(each.move),
            -each.units.size if each.units else -np.inf,
            each.kind != "effect",
        )

    first, *others = sorted(found, key=rank, reverse=True)
    beside = (
        each
        for each in others
        if each.move and not (first.move and is_nested(each.move.groups, first.move.groups))
    )
    otherwise = next(beside, None)
    return replace(
        first,
        otherwise=replace(otherwise, otherwise=None) if otherwise else first.otherwise,
        by_rule=any(each.by_rule for each in found),
        unclear=first.unclear or next((each.unclear for each in others if not first.move), None),
    )
