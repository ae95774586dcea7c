"""Evidence for the design guards, gathered from rows in memory.

Every candidate variable is first tried on a few small clusters. Most fail there, so the guards
cost almost nothing on sound data. On large data, a sample of rows can settle most of the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import compact, group_sum, is_constant_within
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.rows import RowMap
from ccvreg._design.terms import Term
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.agreement import count_by_arm, is_pure, may_agree
from ccvreg._evidence.search import Crosstab, Evidence
from ccvreg._sums.memory.cells import RowCells
from ccvreg.exceptions import InputError

_PROBE_ROWS, _SAMPLE_ROWS = 3000, 60_000

Getter = Callable[[Any], Any]
"""Returns a variable's values on some rows, given as positions or as a slice."""


def find_evidence(
    exog: Array,
    names: Sequence[str],
    terms: Sequence[Term],
    treatment: Treatment,
    rows: RowMap,
    cells: RowCells,
) -> Evidence:
    probe = _probe(cells)
    head = exog[probe]
    controls = [term for term in terms if not set(term.columns) & set(treatment.columns)]
    found = []
    for name, role, values in _candidates(exog, head, probe, controls, rows, cells):
        if name in (names[j] for j in treatment.main) and len(treatment.arms) == 2:
            continue
        with suppress(InputError):  # A column of lists, say, is no candidate.
            tried = ids.factorize(name, values(probe))
            for dummy, arm in _divisions(exog, names, treatment, cells):
                if _may_matter(role, tried, arm(probe), probe, cells):
                    for where in _samples(role, cells):
                        levels = ids.factorize(name, values(where))
                        strata = _strata(role, levels, dummy, arm(where), where, cells)
                        if _is_ample(strata):
                            break
                    found.append(strata)
                    if strata is not None and is_pure(strata.count):
                        break
    return Evidence(
        tuple(filter(None, found)),
        dict(_exclusive(exog, head, probe, names, controls, cells)),
        tuple(names[j] for j in _cluster_interactions(exog, head, probe, treatment, cells)),
    )


def _divisions(
    exog: Array, names: Sequence[str], treatment: Treatment, cells: RowCells
) -> Iterator[tuple[str, Getter]]:
    """Yield the arms; and with several, each dummy, since one alone may be assigned by group."""

    def is_raised(column: int, where: Any) -> Array:
        return (exog[where, column] != exog[0, column]).astype(np.intp)

    yield "", cells.arm.__getitem__
    if len(treatment.arms) > 2:
        yield from ((names[j], partial(is_raised, j)) for j in treatment.main)


def _samples(role: str, cells: RowCells) -> Iterator[Any]:
    """Yield the rows on which to count a variable's cells: perhaps a sample, and then all."""
    step = len(cells.arm) // _SAMPLE_ROWS
    if role in ("column", "regressor") and cells.units is None and step >= 5:
        starts = np.arange(0, len(cells.arm) - step + 1, step)
        yield starts + np.random.default_rng(0).integers(step, size=len(starts))
    yield slice(None)


def _is_ample(strata: Crosstab | None) -> bool:
    """Tell whether enough units of each arm share a cell, in clusters that have several arms."""
    if strata is None:
        return False
    by_cluster = group_sum(strata.count, strata.cluster, int(strata.cluster.max()) + 1)
    varying = np.count_nonzero(by_cluster, axis=1) > 1
    telling = varying[strata.cluster] & (strata.count.sum(axis=1) > 1)
    return bool(strata.count[telling].sum(axis=0).min() >= 1000)


def _probe(cells: RowCells) -> Array:
    """Return a few thousand rows, from the smallest clusters in which the treatment varies."""
    varying = np.flatnonzero(cells.varying)
    enough = np.searchsorted(np.cumsum(cells.clusters.sizes[varying]), _PROBE_ROWS) + 1
    chosen = np.zeros(cells.clusters.size, dtype=bool)
    chosen[varying[: max(enough, 3)]] = True
    rows = np.flatnonzero(chosen[cells.clusters.codes])
    if len(rows) <= 2 * _PROBE_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, 2 * _PROBE_ROWS, replace=False))


def _candidates(
    exog: Array, head: Array, probe: Array, controls: Sequence[Term], rows: RowMap, cells: RowCells
) -> Iterator[tuple[str, str, Getter]]:
    def combination(columns: Sequence[int], where: Any) -> Array:
        return sum(exog[where, j] * np.sqrt(i + 1.0) for i, j in enumerate(columns))  # type: ignore[return-value]

    def from_frame(values: pd.Series, where: Any) -> pd.Series:
        return values.iloc[where if rows.kept is None else rows.kept[where]]

    time = cells.rows.time
    seen = {cells.clusters.name, cells.unit_name}
    for effect in (*([] if time is None else [time]), *cells.rows.absorbed):
        if effect.codes is not cells.rows.groups[0].codes:
            seen.add(effect.name)
            yield effect.name, "time" if effect is time else "effect", effect.codes.__getitem__
    dummies = []
    for term in controls:
        if term.categorical:
            within = [t for t in controls if set(t.factors) <= set(term.factors)]
            yield term.name, "effect", partial(combination, [j for t in within for j in t.columns])
        elif len(term.columns) == 1:
            yield term.name, "regressor", partial(combination, term.columns)
            values, by = head[:, term.columns[0]], cells.clusters.codes[probe]
            if _is_dummy(values) and not is_constant_within(values, by, cells.clusters.size):
                dummies.append(term.columns[0])
        seen.add(term.name)
    if len(dummies) > 2:
        yield "dummy level", "regressor", partial(combination, dummies)
    if rows.frame is not None:
        levels = [name for name in rows.index.names if name is not None]
        extra = [
            (name, pd.Series(rows.index.get_level_values(name))) for name in dict.fromkeys(levels)
        ]
        columns = (*rows.frame.items(), *extra)
        for name, column in sorted(columns, key=lambda item: item[1].dtype.kind == "f"):
            if name not in seen:
                yield str(name), "column", partial(from_frame, column)


def _is_dummy(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _may_matter(role: str, levels: Grouping, arm: Array, probe: Array, cells: RowCells) -> bool:
    """Tell whether, on the probe, a variable goes with the `arm` or divides the clusters."""
    known = levels.codes >= 0
    levels, cluster = ids.restrict(levels, known), cells.clusters.codes[probe[known]]
    arm = arm[known]
    if not known.any() or (role not in ("effect", "time") and levels.size > 0.98 * len(arm)):
        return False
    cell, used = compact(cluster * levels.size + levels.codes, cells.clusters.size * levels.size)
    count = count_by_arm(cell, len(used), arm, int(arm.max()) + 1)
    if may_agree(role, used // levels.size, count):
        return True
    return role == "effect" and len(used) == levels.size > len(np.unique(cluster))


def _strata(
    role: Any, levels: Grouping, dummy: str, arm: Array, where: Any, cells: RowCells
) -> Crosstab | None:
    """Count the units on rows `where` whose level is known, by cluster, level and `arm`."""
    level, cluster, every_arm = levels.codes, cells.clusters.codes[where], cells.arm[where]
    if cells.units is not None:
        if not is_constant_within(level, cells.units.codes, cells.units.size):
            return None
        level, cluster, arm, every_arm = (
            values[cells.unit_rows] for values in (level, cluster, arm, every_arm)
        )
    if level.min() < 0:
        level, cluster, arm, every_arm = (
            values[level >= 0] for values in (level, cluster, arm, every_arm)
        )
    if not len(level) or (
        role in ("column", "regressor")
        and is_constant_within(level, every_arm, cells.count.shape[1])
    ):
        return None  # A copy of the treatment, or a part of it.
    level, seen = compact(level, levels.size)
    cell, used = compact(cluster * len(seen) + level, cells.clusters.size * len(seen))
    count = count_by_arm(cell, len(used), arm, 2 if dummy else cells.count.shape[1])
    cluster, level = np.divmod(used, len(seen))
    occupied = np.count_nonzero(group_sum(count, cluster, cells.clusters.size))
    if role != "effect" and len(seen) == len(used) <= occupied:
        return None  # A summary of the cell, such as its mean outcome.
    return Crosstab(levels.name, role, cluster, level, count, dummy)


def _exclusive(
    exog: Array,
    head: Array,
    probe: Array,
    names: Sequence[str],
    controls: Sequence[Term],
    cells: RowCells,
) -> Iterator[tuple[str, Array]]:
    silent = np.count_nonzero(head[cells.arm[probe] > 0], axis=0) == 0
    candidates = [j for term in controls for j in term.columns if silent[j]]
    treated = np.flatnonzero(cells.arm > 0) if candidates else probe
    for j in candidates:
        values = exog[:, j]
        if not values[treated].any() and _is_dummy(values):
            yield names[j], np.bincount(cells.clusters.codes, values, cells.clusters.size)


def _cluster_interactions(
    exog: Array, head: Array, probe: Array, treatment: Treatment, cells: RowCells
) -> Iterator[int]:
    """Yield the columns that are constant in each cell, with a gap that differs by cluster."""
    on_reference = head[cells.arm[probe] == 0].any(axis=0)
    n_cells, both = cells.count.size, (cells.count[:, 1:] > 0) & (cells.count[:, :1] > 0)
    for j in range(exog.shape[1]):
        if j in treatment.main or (on_reference[j] and j not in treatment.columns):
            continue
        if not is_constant_within(head[:, j], cells.cell[probe], n_cells):
            continue
        values = exog[:, j]
        if is_constant_within(values, cells.cell, n_cells) and np.count_nonzero(values) >= 10:
            table = np.zeros(cells.count.shape)
            table.ravel()[cells.cell] = values
            gaps = (table[:, 1:] - table[:, :1]).T
            if any(len(np.unique(gap[seen])) > 1 for gap, seen in zip(gaps, both.T, strict=True)):
                yield j
