"""Checks that the data fit the design that the design-based estimators assume.

That design: within a cluster, each unit is assigned independently and with one probability.
Each test runs at a level of 0.5% or less, so that warnings on sound designs stay rare.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from ccvreg._arrays.kernels import group_sum, is_constant_within
from ccvreg._estimators.design_based.assignment import explain
from ccvreg._evidence.agreement import MOSTLY_CONSTANT, agreement, is_pure, tolerated
from ccvreg._evidence.base import Crosstab
from ccvreg._evidence.paths import persists
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg._sums.cells import CellSums, Tally
from ccvreg.exceptions import NotApplicableError


@dataclass(frozen=True)
class Finding:
    """One way in which the data contradict the design."""

    kind: str
    """policy-panel, group-assignment, strata, second-arm, interaction or explained-shares."""
    variable: str
    note: Note
    needs_cluster: bool = False
    """Whether design-based estimators give way to the cluster variance."""


_FOUND: WeakKeyDictionary[CellSums, dict[bool, list[Finding]]] = WeakKeyDictionary()

_ABOUT_GROUPS = ("policy-panel", "group-assignment", "strata")


def inspect(sums: Sums, stratified: bool = False) -> list[Finding]:
    """Run every check, once for all the estimators that share these sums.

    If `stratified`, what the assignment strata account for is no finding.
    """
    sums = sums.subsample or sums
    found = _FOUND.setdefault(sums.cells, {})
    if stratified not in found:
        found[stratified] = _inspect(sums, stratified)
    return list(found[stratified])


def for_ccv_bc(sums: Sums) -> list[Finding]:
    """Return the findings for the estimator that uses assignment strata, and takes a dose."""
    if not sums.dose:
        return inspect(sums, sums.blocks is not None)
    if (split := sums.split_dose) is None:
        return []
    dose = sums.rows.exog[:, sums.dose.main]
    found = [each for each in inspect(split) if each.kind in _ABOUT_GROUPS]
    suspects = (
        each for each in sums.as_rows.candidates if each.name in {f.variable for f in found}
    )
    # A column that every cluster shares, and that sets the dose, only restates it.
    few = (each for each in suspects if not each.declared and each.levels.size < sums.clusters.size)
    restating = {each.name for each in few if each.sets(dose)}
    return [each for each in found if each.variable not in restating]


def about(sums: Sums, columns: Iterable[int]) -> list[Finding]:
    """Return the findings, if there is a treatment and any of `columns` is part of it."""
    with suppress(NotApplicableError):
        if set(columns) & set(sums.covered):
            return for_ccv_bc(sums) if sums.dose else inspect(sums)
    return []


def _inspect(sums: Sums, stratified: bool) -> list[Finding]:
    cells, cluster = sums.cells, sums.clusters.name
    if not cells.varying.any():
        return []
    tables = [t for t in sums.evidence.crosstabs if not (stratified and _by_strata(t, cells.tally))]
    found = [_check_crosstab(table, cells, cluster) for table in tables]
    findings = sorted((f for f in found if f is not None), key=lambda f: not f.needs_cluster)
    if findings and findings[0].needs_cluster:
        return findings[:1]
    explained = {finding.variable for finding in findings if finding.kind != "strata"}
    findings = [f for f in findings if f.kind != "strata" or f.variable not in explained]
    by_kind = {finding.kind: finding for finding in reversed(findings)}
    return [*by_kind.values(), *_second_arms(sums), *_interactions(sums), *_explained(cells)]


def _by_strata(table: Crosstab, tally: Tally) -> bool:
    """Tell whether units agree in a variable's cells no more than the strata make them."""
    assert tally.cluster is not None
    if is_pure(table.count):
        return False
    theirs, ours = (
        agreement(table.cluster, table.count)[0],
        agreement(tally.cluster, tally.count)[0],
    )
    return theirs <= max(ours, 0) + tolerated(table.role, nested=True)


def _check_crosstab(table: Crosstab, cells: CellSums, cluster: str) -> Finding | None:
    name, n_levels = table.name, int(table.level.max()) + 1
    nested = is_constant_within(table.cluster, table.level, n_levels)
    if is_pure(table.count):
        return _constant_in_cells(table, cells, cluster, nested, exactly=True)
    if nested and table.role == "effect" and not table.dummy:
        if _heterogeneity(table, cells) >= 0.005:
            return None
        return Finding("strata", name, Note.of("predicts-treatment", name=name, column=_bare(name)))
    correlation, z = agreement(table.cluster, table.count, None if nested else table.level)
    if z > 4 and correlation > MOSTLY_CONSTANT:
        return _constant_in_cells(table, cells, cluster, nested, exactly=False)
    if z > 4 and correlation > tolerated(table.role, nested) and not table.dummy:
        note = Note.of("correlated-in-cells", cluster=cluster, name=name, correlation=correlation)
        return Finding("strata", name, note)
    return None


def _constant_in_cells(
    table: Crosstab, cells: CellSums, cluster: str, nested: bool, exactly: bool
) -> Finding | None:
    """Tell a policy panel from assignment by group, and both from chance."""
    name, n_levels, arm = table.name, int(table.level.max()) + 1, table.count.argmax(axis=1)
    declared = table.role in ("effect", "time")
    if not declared and not nested and is_constant_within(arm, table.level, n_levels):
        return None  # The variable defines the treatment, as years of schooling do college.
    fact: dict[str, Any] = {"dummy": table.dummy, "exactly": exactly, "cluster": cluster}
    dense = declared or len(arm) >= 0.3 * n_levels * len(cells.count)
    if not nested and dense and persists(table.cluster, arm, table.count.shape[1]):
        sure = table.role != "column"
        note = Note.of("policy-panel", name=name, declared=sure, **fact)
        return Finding(note.kind, name, note, needs_cluster=sure)
    if exactly and _log_chance_of_constancy(table, cells) >= np.log(1e-4):
        return None
    column = _bare(name) if table.role == "effect" else name
    note = Note.of("group-assignment", name=name, column=column, **fact)
    return Finding(note.kind, name, note)


def _bare(term: str) -> str:
    return term[2:-1].partition(",")[0] if term.startswith("C(") and ":" not in term else term


def _log_chance_of_constancy(table: Crosstab, cells: CellSums) -> float:
    """Return the log of the chance that independent assignment leaves every cell with one arm."""
    size = table.count.sum(axis=1)
    total = group_sum(table.count, table.cluster, len(cells.count))[table.cluster[size > 1]]
    size = size[size > 1, None]
    possible = total >= size
    ways = special.gammaln(total + 1) - special.gammaln(np.where(possible, total - size, 0) + 1)
    n = total.sum(axis=1, keepdims=True)
    ways -= special.gammaln(n + 1) - special.gammaln(n - size + 1)
    chances = np.exp(np.where(possible, ways, -np.inf)).sum(axis=1)
    return float(np.log(np.maximum(chances, 1e-300)).sum())


def _heterogeneity(table: Crosstab, cells: CellSums) -> float:
    """Return the p-value of Pearson's test that the strata of each cluster share its shares."""
    expected = (
        table.count.sum(axis=1)[:, None] * (cells.count / cells.sizes[:, None])[table.cluster]
    )
    terms = (table.count - expected) ** 2 / np.maximum(expected, 1e-300)
    by_cluster = group_sum(terms, table.cluster, len(cells.count)).sum(axis=1)
    statistic = by_cluster @ (1 - 1 / cells.sizes)
    df = (np.bincount(table.cluster) - 1) @ (np.count_nonzero(cells.count, axis=1) - 1)
    return float(special.chdtrc(df, statistic)) if df else 1.0


def _second_arms(sums: Sums) -> Iterator[Finding]:
    treated = 1 - sums.cells.count[:, 0] / sums.cells.sizes
    names = [name for name, rows in sums.evidence.exclusive.items() if rows @ treated > 7]
    if names:
        yield Finding("second-arm", names[0], Note.of("second-arm", names=names))


def _interactions(sums: Sums) -> Iterator[Finding]:
    names = sums.evidence.cluster_interactions
    if names:
        yield Finding("interaction", names[0], Note.of("interaction", names=names))


def _explained(cells: CellSums) -> Iterator[Finding]:
    if cells.fixed_effects or (cells.cluster_regressors.shape[1] < 2 and not cells.coarser.any()):
        return
    shares, n_clusters = cells.count / cells.sizes[:, None], len(cells.count)
    weights = np.sqrt(cells.sizes)
    residuals, leverage = explain(shares, cells.cluster_regressors, cells.coarser, weights)
    used = round(leverage.sum()) - 1
    left = weights @ (residuals**2).sum(axis=1)
    total = weights @ ((shares - weights @ shares / weights.sum()) ** 2).sum(axis=1)
    free = n_clusters - used - 1
    if used < 1 or free < 1 or total < 1e-20:
        return
    if special.betainc(free / 2, used / 2, min(left / total, 1)) < 0.005:
        yield Finding("explained-shares", "", Note.of("explained-shares", share=1 - left / total))
