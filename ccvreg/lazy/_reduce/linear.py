"""A working regression as expressions on the rows, and a large effect absorbed from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ccvreg._arrays.grouping import Grouping
from ccvreg._common.types import Array
from ccvreg._sums.family import Data, Regression, Working
from ccvreg._sums.least_squares import least_squares
from ccvreg.lazy._query.expressions import number
from ccvreg.lazy._query.many import columns_of
from ccvreg.lazy._query.moments import Coordinates, PatternMoments
from ccvreg.lazy._query.scan import FirstScan, by_pattern, changed, dot
from ccvreg.lazy._reduce.solve import PatternFit
from ccvreg.lazy._sources.engines import Frame

_ABSORBED = 1e-12
"""A large effect has absorbed a direction of which it leaves this share."""
_FAINT = 1e-4
"""If it leaves less of another, that has lost digits."""


def products(prefix: str, values: Sequence[nw.Expr]) -> dict[str, nw.Expr]:
    """Return the sums of the products of any two `values`, for `symmetric` to read."""
    pairs = combinations_with_replacement(enumerate(values), 2)
    return {f"{prefix}{i}_{j}": (a * b).sum() for (i, a), (j, b) in pairs}


def symmetric(table: pa.Table, prefix: str, size: int) -> Array:
    """Return those [n, size, size], for each row of the engine's answer."""
    whole = np.empty((len(table), size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        whole[:, i, j] = whole[:, j, i] = table[f"{prefix}{i}_{j}"].to_numpy()
    return whole


@dataclass(frozen=True)
class Linear:
    """m columns, the residual last. In a pattern they are `at_zero` + `slopes`[profile] @ (d, e).

    If there is a large `effect`, they are then taken about their `mean` in each of its levels.
    """

    scan: FirstScan
    at: Coordinates
    at_zero: Array
    """[P, m]."""
    slopes: Array
    """[S, m, k + 1]."""
    profile: Array
    mean: Array
    """[m]. Over all the rows, with their weights."""
    weight_sum: float
    effect: str | None = None

    @classmethod
    def of(cls, scan: FirstScan, moments: PatternMoments, solved: PatternFit) -> Linear:
        """Return a fit's regressors in the working basis, and its residual."""
        found, weights = solved.patterns, moments.weight_sum
        slopes = np.pad(found.slopes, ((0, 0), (0, 1), (0, 1)))
        slopes[:, -1, :-1], slopes[:, -1, -1] = -solved.drift, 1
        at_zero = np.column_stack([found.x, found.resid])
        mean = weights @ at_zero / weights.sum()
        for j in range(slopes.shape[2]):
            at_zero -= slopes[found.profile, :, j] * moments.mean[:, j, None]
        return cls(scan, moments.coordinates, at_zero, slopes, found.profile, mean, weights.sum())

    def times(self, mapping: Array) -> Linear:
        """Return the combinations `mapping` [m, n] of these columns."""
        at_zero, slopes = self.at_zero @ mapping, mapping.T @ self.slopes
        return replace(self, at_zero=at_zero, slopes=slopes, mean=self.mean @ mapping)

    @property
    def values(self) -> list[nw.Expr]:
        """The columns, in `rows`."""
        return [nw.col(f"v{j}") for j in range(len(self.mean))]

    @property
    def weight(self) -> nw.Expr:
        return nw.col("weight") if self.scan.weighted else number(1)

    def rows(self, lookups: Mapping[str, Array] = {}, among: pa.Table | None = None) -> Frame:
        """Return the rows with their ids and `lookups` [P], perhaps only `among` some ids.

        With a large effect, ``alike`` counts the rows in each one's level.
        """
        plan, lookups = self.scan.plan, dict(lookups)
        moves = [*(nw.col(f"d{j}") for j in range(len(self.at.mixing))), nw.col("e")]
        columns = {
            f"v{j}": by_pattern(at_zero, lookups) + dot(slopes[self.profile].T, moves, lookups)
            for j, (at_zero, slopes) in enumerate(
                zip(self.at_zero.T, self.slopes.swapaxes(0, 1), strict=True)
            )
        }
        ids = columns_of(plan, *plan.roles.groups, *plan.roles.apart)
        level = list(columns_of(plan, self.effect)) if self.effect else []
        scan = self.scan
        if among is not None and (not level or set(among.column_names) <= set(level)):
            some = scan.rows({}).with_columns(**ids)
            some = some.join(plan.source.upload(among), on=among.column_names)
            scan, among = scan.on(some, scan.weighted), None
        rows = scan.moved_rows(self.at, lookups).with_columns(**ids, **columns)
        if level:
            totals = {f"t{j}": (self.weight * v).sum() for j, v in enumerate(self.values)}
            mass = nw.col("weight").sum() if self.scan.weighted else nw.len()
            levels = rows.group_by(*level).agg(alike=nw.len(), mass=mass, **totals)
            rows = rows.join(levels, on=level).with_columns(
                **{
                    name: nw.col(name) - nw.col(total) / nw.col("mass") + number(mean)
                    for name, total, mean in zip(columns, totals, self.mean, strict=True)
                }
            )
        if among is not None:
            rows = rows.join(plan.source.upload(among), on=among.column_names)
        return rows

    def totals(self, sums: Mapping[str, nw.Expr], description: str) -> pa.Table:
        """Take some `sums` over all the rows."""
        rows = self.rows().with_columns(all=nw.lit(0, nw.Int32))
        table = self.scan.plan.source.collect(
            rows.group_by("all").agg(n=nw.len(), **sums), description
        )
        if table["n"].to_numpy().sum() != self.scan.count.sum():
            raise changed()
        return table


def columns_in_basis(fit: Regression) -> Array:
    """Return M [r, K], such that the model's columns are the working regressors times M."""
    square = np.hstack([fit.basis, fit.null])
    scale = np.linalg.norm(square, axis=1)
    return np.linalg.inv(square / scale[:, None])[: fit.basis.shape[1]] / scale


def stand_ins(root: Array, weight_sum: float) -> tuple[Array, Array]:
    """Return rows about zero, and weights, that have the cross-products root' root."""
    rows = np.vstack([root, -root]) * np.sqrt(len(root) / weight_sum)
    return rows, np.full(len(rows), weight_sum / len(rows))


def mapping_to(working: Working, rows: Array) -> Array:
    """Return the combinations of some `rows` that are a regression's x and residual on them."""
    scale = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    scale[:-1] = scale[:-1].max()  # All but the last are in a working basis.
    own = np.column_stack([working.x, working.resid])
    return np.linalg.lstsq(rows / scale, own, rcond=1e-9)[0] / scale[:, None]


@dataclass(frozen=True)
class Absorbed:
    """A fit with a large effect, which has so many `levels`. Some rows are `alone` in theirs."""

    fit: Regression
    rows: Linear
    levels: int
    alone: int


def absorb_large(
    pooled: Linear, solved: PatternFit, name: str, others: Sequence[Grouping], constant: int | None
) -> Absorbed:
    """Absorb the effect `name` too. The engine takes out its means, and sums the products."""
    fit, size = solved.fit, len(pooled.mean)
    at_zero = pooled.at_zero - (_of_others(pooled, solved, name, others) if others else 0)
    within = replace(pooled, at_zero=at_zero, effect=name, mean=np.zeros(size))
    alike, root = nw.col("alike").cast(nw.Float64), within.weight.sqrt()
    sums = {"levels": (1 / alike).sum(), "alone": (alike == 1).cast(nw.Float64).sum()}
    sums |= products("g", [root * value for value in within.values])
    table = within.totals(sums, f"Absorbing {name}")
    gram = symmetric(table, "g", size)[0]
    scale = np.append(np.ones(size - 1), np.sqrt(gram[-1, -1]) or 1)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    roots = np.sqrt(np.where(values > _ABSORBED, values, 0))[:, None] * vectors.T * scale
    rows, weights = stand_ins(roots, pooled.weight_sum)

    columns, one = columns_in_basis(fit), pooled.mean[:-1]
    if fit.spans_constant:
        columns -= np.outer(one, one @ columns) * pooled.weight_sum
    exog = rows[:, :-1] @ columns
    endog, left = exog @ fit.params + rows[:, -1], weights @ exog**2
    varies = left > _ABSORBED * (columns**2).sum(axis=0)
    exog *= varies
    if constant is not None:  # The intercept is the mean effect, as in memory.
        exog += solved.centre * varies
        exog[:, constant] = 1
        endog += np.average(solved.outcome, weights=solved.patterns.weight_sum)
    working = least_squares(Data(endog, exog, fit.names, constant, True, weights))
    mean = weights @ np.column_stack([working.x, working.resid]) / pooled.weight_sum
    centred = replace(working, x=working.x - mean[:-1])
    final = replace(within.times(mapping_to(centred, rows)), mean=mean)
    if values[values > _ABSORBED].min(initial=1) < _FAINT:
        working, final = _polished(working, final, name)

    levels, alone = (round(table[each][0].as_py()) for each in ("levels", "alone"))
    sizes = {**fit.absorbed, name: levels}
    absorbed = {each: sizes[each] for each, _ in pooled.scan.plan.roles.effects if each in sizes}
    n_params = working.x.shape[1] + sum(sizes.values()) - len(sizes) + (constant is None)
    left_over = float(fit.n_rows - n_params)
    fit = replace(working.fit, n_rows=fit.n_rows, df_resid=left_over, absorbed=absorbed)
    return Absorbed(fit, final, levels, alone)


def _polished(working: Working, rows: Linear, name: str) -> tuple[Working, Linear]:
    """Regress the residual once more, to win back the digits that absorbing has cost."""
    size, root = len(rows.mean), rows.weight.sqrt()
    table = rows.totals(products("g", [root * v for v in rows.values]), f"Absorbing {name}")
    gram, mapping = symmetric(table, "g", size)[0], np.eye(size)
    mapping[:-1, :-1] = turn = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
    step = turn @ turn.T @ gram[:-1, -1]
    mapping[:-1, -1], fit = -step, working.fit
    fit = replace(fit, params=fit.params + fit.basis @ step, basis=fit.basis @ turn)
    return replace(working, fit=fit), rows.times(mapping)


def _of_others(pooled: Linear, solved: PatternFit, name: str, others: Sequence[Grouping]) -> Array:
    """Return what the `others`, as dummies, explain of each column [P, m] beside a large effect."""
    plan, found, weight = pooled.scan.plan, solved.patterns, pooled.weight
    lookups = {f"level{i}": effect.codes for i, effect in enumerate(others)}
    marks = [
        (nw.col(key) == code).cast(nw.Float64)
        for key, effect in zip(lookups, others, strict=True)
        for code in range(effect.size)
    ]
    totals = {f"t{j}": (weight * each).sum() for j, each in enumerate([*marks, *pooled.values])}
    mass = nw.col("weight").sum() if pooled.scan.weighted else nw.len()
    levels = pooled.rows(lookups).group_by(*columns_of(plan, name)).agg(mass=mass, **totals)
    root = nw.col("mass").cast(nw.Float64).sqrt()
    levels = levels.select(**{total: nw.col(total) / root for total in totals})
    query = levels.select(**products("g", list(map(nw.col, totals))))
    between = symmetric(plan.source.collect(query, f"Absorbing {name}"), "g", len(totals))[0]

    dummies = np.hstack([np.eye(effect.size)[effect.codes] for effect in others])
    whole = (dummies.T * found.weight_sum) @ np.column_stack([dummies, found.x, found.resid])
    size = len(whole)
    scale = np.sqrt(np.diag(whole))[:, None]
    within = (whole - between[:size]) / scale
    values, vectors = np.linalg.eigh(within[:, :size] / scale.T)
    vectors, values = vectors[:, values > 1e-9], values[values > 1e-9]
    return dummies @ (vectors / values @ vectors.T @ within[:, size:] / scale)
