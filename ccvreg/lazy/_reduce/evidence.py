"""Evidence for the design guards, from the patterns and from bounded aggregates.

Factors and absorbed effects are keys of the patterns, so they need no scan. Any other column is
tried on the first rows and on a sample of small clusters. Most fail there; the rest are counted
by the engine.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ccvreg._arrays.kernels import compact, is_constant_within, representatives
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.terms import variables
from ccvreg._evidence.agreement import count_by_arm, is_pure, may_agree
from ccvreg._evidence.search import Crosstab, Evidence
from ccvreg.lazy._query.expressions import as_float, number
from ccvreg.lazy._query.formula import Regressors
from ccvreg.lazy._query.scan import FirstScan, encode
from ccvreg.lazy._reduce.solve import Solved
from ccvreg.lazy._reduce.sums import LazySums
from ccvreg.lazy._reduce.units import unit_ids

MAX_STRATA = 2_000_000
MAX_SCANS = 8
"""The most columns, other than factors and the time, that the engine is asked to count."""

_PROBE_ROWS = 3000
_DUMMY_LEVEL = "dummy_level"


class Inspector:
    """Works in the first scan's order of patterns. `position` [P] is where each lies in `sums`."""

    def __init__(
        self,
        scan: FirstScan,
        regressors: Regressors,
        solved: Solved,
        sums: LazySums,
        position: Array,
    ) -> None:
        self._scan, self._plan, self._sums = scan, scan.plan, sums
        self._regressors, self._solved = regressors, solved
        self._cluster, self._arm = sums.groups[0].codes[position], sums.arm[position]
        self._count, self._treatment = sums.cells.count, sums.treatment
        involved = set(self._treatment.columns)
        self._controls = [term for term in regressors.terms if not set(term.columns) & involved]

    def evidence(self) -> Evidence:
        if not self._sums.cells.varying.any():
            return Evidence()
        strata = (*self._time(), *self._effects(), *self._columns())
        return Evidence(strata, dict(self._exclusive()), tuple(self._cluster_interactions()))

    @cached_property
    def _divisions(self) -> dict[str, Array]:
        """Map the arms to themselves; and with several, to each dummy that varies in a cluster.

        One dummy alone may be assigned by group.
        """
        n_arms = self._count.shape[1]
        divisions = {"": np.arange(n_arms)}
        for j in self._treatment.main if n_arms > 2 else ():
            values = self._regressors.loading[representatives(self._arm, n_arms), j]
            side = (values != values[0]).astype(np.intp)
            if not is_constant_within(side[self._arm], self._cluster, len(self._count)):
                divisions[self._regressors.names[j]] = side
        return divisions

    def _by_arm(self, cell: Array, n_cells: int, arm: Array, count: Array | None) -> Array:
        return count_by_arm(cell, n_cells, arm, self._count.shape[1], count)

    def _may_agree(self, role: str, cluster: Array, by_arm: Array) -> bool:
        """Tell whether the treatment, or one of its dummies, goes with the cells of `by_arm`."""
        sides = self._divisions.values()
        return any(may_agree(role, cluster, _merged(by_arm, side)) for side in sides)

    def _time(self) -> Iterator[Crosstab]:
        """Always count the periods: rows are often sorted by them, so no sample would do."""
        name = self._plan.roles.time
        if name is not None:
            yield from self._tally(name, "time", self._plan.columns[name].expr, {})

    def _effects(self) -> Iterator[Crosstab]:
        keys = self._scan.keys
        effects = [
            ids.cross(name, [self._scan.columns[part] for part in parts])
            for name, parts in self._plan.roles.effects
        ]
        for term in self._controls:
            if term.categorical:
                effects.append(ids.cross(term.name, [keys[code] for code in term.factors]))
        for effect in effects:
            level = ids.restrict(effect, None).codes
            n_levels = int(level.max()) + 1
            cell, used = compact(self._cluster * n_levels + level, len(self._count) * n_levels)
            finer = len(used) == n_levels > len(self._count)
            by_arm = self._by_arm(cell, len(used), self._arm, self._scan.count)
            if not finer and not self._may_agree("effect", used // n_levels, by_arm):
                continue
            if self._sums.assignment is None:
                yield from self._strata(
                    effect.name, "effect", self._cluster, level, self._arm, self._scan.count
                )
            else:
                yield from self._tally(effect.name, "effect", nw.col("level"), {"level": level})

    def _columns(self) -> Iterator[Crosstab]:
        plan, roles = self._plan, self._plan.roles
        candidates: dict[str, tuple[str, str]] = {}
        for term in self._controls:
            if len(term.factors) == 1 and not term.categorical:
                candidates[term.name] = ("regressor", plan.alias[term.name])
        if self._dummies:
            candidates["dummy level"] = ("regressor", _DUMMY_LEVEL)
        seen = {
            *roles.groups,
            *roles.finer,
            *dict(roles.effects),
            *(t.name for t in self._controls),
        }
        own = [t for t in self._regressors.terms if set(t.columns) & set(self._treatment.main)]
        sources = {name for term in own for name in term.variables if name in plan.columns}
        seen |= sources if len(sources) == 1 else set()
        for term in self._controls:
            if term.categorical and term.name in (f"C({name})" for name in variables(term.name)):
                seen |= term.variables
        for name in plan.others:
            if name not in seen:
                candidates[name] = ("column", plan.other(name))

        left = [name for name, item in candidates.items() if self._may_matter(*item, self._head)]
        if left and len(plan.head) < self._sums.fit.n_rows:
            probe = self._probe([candidates[name][1] for name in left])
        else:
            probe = self._head
        left = [name for name in left if self._may_matter(*candidates[name], probe, True)]
        # Columns that only restate cluster and arm must not use up the scans.
        left.sort(key=lambda name: self._restates_cell(candidates[name][1], probe))
        for name in left[:MAX_SCANS]:
            role, alias = candidates[name]
            many = len(probe[0][alias].unique()) > 200
            yield from self._tally(name, role, self._expression(alias), {}, many)

    @cached_property
    def _dummies(self) -> dict[str, float]:
        """Weigh the 0/1 controls so that their sum tells apart the levels they may stand for."""
        scan, codes = self._scan, []
        sizes = np.bincount(self._cluster, scan.count)
        for code in (term.factors[0] for term in self._controls if len(term.factors) == 1):
            binary = scan.binary.get(code)
            if self._plan.factors[code].column.kind == "bool":
                ones = scan.count * scan.keys[code].codes
            elif binary is not None and (binary.low, binary.high) == (0, 1):
                ones = binary.count
            else:
                continue
            if (np.bincount(self._cluster, ones) % sizes).any():
                codes.append(code)
        return {code: (i + 1) ** 0.5 for i, code in enumerate(codes)} if len(codes) > 2 else {}

    def _expression(self, alias: str) -> nw.Expr:
        if alias != _DUMMY_LEVEL:
            return self._plan.sampled[alias]
        factors = self._plan.factors
        parts = (as_float(factors[code].column) * number(w) for code, w in self._dummies.items())
        return reduce(operator.add, parts)

    @cached_property
    def _head(self) -> tuple[pa.Table, Array]:
        """The first rows, and their patterns."""
        head, alias = self._plan.head, self._plan.alias
        pattern = self._scan.locate(head)
        if self._dummies:
            level = sum(w * head[alias[code]].to_numpy() for code, w in self._dummies.items())
            head = head.append_column(_DUMMY_LEVEL, pa.array(level))
        return head.filter(pattern >= 0), pattern[pattern >= 0]

    def _smallest(self, n_rows: int, least: int) -> Array:
        """Mark the patterns of the smallest clusters of several arms, up to about `n_rows`."""
        varying = np.flatnonzero(self._sums.cells.varying)
        enough = np.searchsorted(np.cumsum(self._sums.clusters.sizes[varying]), n_rows)
        return np.isin(self._cluster, varying[: max(enough, least)])

    def _probe(self, aliases: list[str]) -> tuple[pa.Table, Array]:
        """Sample small clusters, arm by arm since the rows may be sorted by treatment."""
        chosen, parts = self._smallest(_PROBE_ROWS, 3), []
        columns = {alias: self._expression(alias) for alias in aliases}
        for side in (self._arm == 0, self._arm > 0):
            if (chosen & side).any():
                query = self._scan.rows({"pattern": np.arange(len(side))}, chosen & side)
                query = query.select("pattern", **columns).head(_PROBE_ROWS)
                parts.append(self._plan.source.collect(query, "Checking the design"))
        table = pa.concat_tables(parts)
        return table, table["pattern"].to_numpy()

    @cached_property
    def _head_is_typical(self) -> bool:
        """Tell whether arms mix in the first rows as they do in all, which sorting may prevent."""

        def mixing(pattern: Any, count: Array | None) -> float:
            table = self._by_arm(
                self._cluster[pattern], len(self._count), self._arm[pattern], count
            )
            size = table.sum(axis=1)
            return float(1 - ((table**2).sum(axis=1) / np.maximum(size, 1)).sum() / size.sum())

        return mixing(self._head[1], None) >= 0.5 * mixing(slice(None), self._scan.count)

    def _may_matter(
        self, role: str, alias: str, sample: tuple[pa.Table, Array], last: bool = False
    ) -> bool:
        """Tell whether, in `sample`, the treatment goes with the cells of cluster × a column.

        A column that is nearly unique is passed over. Before the `last` sample that goes only
        for fractions, since the first rows may be too thin for ids.
        """
        table, pattern = sample
        level, values = encode(table[alias])
        level, pattern = level[level >= 0], pattern[level >= 0]
        if not len(level):
            return not last
        if len(values) > 0.98 * len(level):
            fractions = pa.types.is_floating(values.type) and (np.modf(values.to_numpy())[0]).any()
            if last or fractions:
                return False
        if not last and not self._head_is_typical:
            return True
        arm, cluster = self._arm[pattern], self._cluster[pattern]
        copies = last and len(values) == 2 and is_constant_within(arm, level, 2)
        if copies and self._sums.cells.mixed.all():
            return False
        cell, used = compact(cluster * len(values) + level, len(self._count) * len(values))
        return self._may_agree(role, used // len(values), self._by_arm(cell, len(used), arm, None))

    def _restates_cell(self, alias: str, sample: tuple[pa.Table, Array]) -> bool:
        table, pattern = sample
        cell = self._cluster[pattern] * self._count.shape[1] + self._arm[pattern]
        return is_constant_within(encode(table[alias])[0], cell, self._count.size)

    def _tally(
        self, name: str, role: str, level: nw.Expr, lookups: dict[str, Array], many: bool = False
    ) -> Iterator[Crosstab]:
        """Count units by cluster, level and arm; in some clusters only, if levels are `many`."""
        chosen = np.ones(len(self._arm), bool)
        if many and self._sums.fit.n_rows > MAX_STRATA:
            chosen = self._smallest(MAX_STRATA, 1)
        rows = self._scan.rows({"cluster": self._cluster, "arm": self._arm, **lookups}, chosen)
        units = unit_ids(self._scan)
        rows = rows.select("cluster", "arm", level=level, **units).with_columns(whole=nw.lit(True))
        if units:
            value = nw.col("level")
            rows = rows.group_by("cluster", "arm", *units).agg(level=value.min(), last=value.max())
            rows = rows.with_columns(whole=value == nw.col("last"))
        query = rows.group_by("cluster", "level", "arm", "whole").agg(n=nw.len())
        query = query.sort("cluster", "level", "arm").head(MAX_STRATA)
        table = self._plan.source.collect(query, "Checking the design")
        codes, values = encode(table["level"])
        table, codes = table.filter(codes >= 0), codes[codes >= 0]
        if not len(codes) or not table["whole"].to_numpy().all():
            return
        if not pa.types.is_temporal(values.type):  # Periods may be numbers that are held as text.
            numbers = pd.to_numeric(values.to_pandas(), errors="coerce").to_numpy(float)
            if not np.isnan(numbers).any():
                codes = np.argsort(np.argsort(numbers, kind="stable"))[codes]
        cluster, arm, count = (table[column].to_numpy() for column in ("cluster", "arm", "n"))
        yield from self._strata(name, role, cluster, codes, arm, count)

    def _strata(
        self, name: str, role: Any, cluster: Array, level: Array, arm: Array, count: Array
    ) -> Iterator[Crosstab]:
        """Yield the counts by arm and, unless each cell has one arm, by each dummy."""
        (n_clusters, n_arms), n_levels = self._count.shape, int(level.max()) + 1
        if role in ("column", "regressor") and is_constant_within(level, arm, n_arms):
            return  # A copy of the treatment, or a part of it.
        cell, used = compact(cluster * n_levels + level, n_clusters * n_levels)
        by_arm = self._by_arm(cell, len(used), arm, count)
        for dummy, side in self._divisions.items():
            occupied = np.count_nonzero(_merged(self._count, side))
            if role != "effect" and len(used) == n_levels <= occupied:
                continue  # A summary of the cell, such as its mean outcome.
            table = _merged(by_arm, side)
            yield Crosstab(name, role, used // n_levels, used % n_levels, table, dummy)
            if not dummy and is_pure(table):
                return

    def _exclusive(self) -> Iterator[tuple[str, Array]]:
        scan, regressors = self._scan, self._regressors
        for term in self._controls:
            for j in term.columns:
                loading, feature = regressors.loading[:, j], regressors.feature[j]
                ones = scan.count
                if feature >= 0:
                    code, *others = scan.features[feature]
                    binary = scan.binary.get(code)
                    if others or binary is None or (binary.low, binary.high) != (0, 1):
                        continue
                    ones = binary.count
                ones = ones * loading
                if np.isin(loading, (0, 1)).all() and not ones[self._arm > 0].any():
                    yield regressors.names[j], np.bincount(self._cluster, ones, len(self._count))

    def _cluster_interactions(self) -> Iterator[str]:
        """Yield the columns that are constant in each cell, with a gap that differs by cluster."""
        count, treatment = self._count, self._treatment
        cell = self._cluster * count.shape[1] + self._arm
        example, both = representatives(cell, count.size), (count[:, 1:] > 0) & (count[:, :1] > 0)
        for j in np.flatnonzero(self._solved.fixed):
            values = self._solved.exog[:, j] + self._solved.centre[j]
            tolerance = 1e-9 * np.ptp(values)
            nonzero = np.abs(values) > tolerance
            if j in treatment.main or (
                nonzero[self._arm == 0].any() and j not in treatment.columns
            ):
                continue
            table = values[example]
            if np.abs(table[cell] - values).max() > tolerance or self._scan.count @ nonzero < 10:
                continue
            table = table.reshape(count.shape)
            gaps = zip((table[:, 1:] - table[:, :1]).T, both.T, strict=True)
            if any(seen.any() and np.ptp(gap[seen]) > tolerance for gap, seen in gaps):
                yield self._regressors.names[j]


def _merged(by_arm: Array, side: Array) -> Array:
    """Add up the counts [S, A] of the arms on each `side` [A]."""
    return (by_arm @ np.eye(side.max() + 1)[side]).astype(np.int64)
