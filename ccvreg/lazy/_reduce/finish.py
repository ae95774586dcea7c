"""The passes that sum by cluster and then over the clusters, all in the engine."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, combinations_with_replacement

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.rows import RowMap
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design
from ccvreg._design.terms import names_in
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._query.expressions import number, parse
from ccvreg.lazy._query.formula import Regressors
from ccvreg.lazy._query.many import columns_of
from ccvreg.lazy._query.scan import FirstScan, changed, dot, encode, labels_of
from ccvreg.lazy._reduce.finished import DrawnClusters, Kinds, SampledRows, Way
from ccvreg.lazy._reduce.linear import Linear, products, symmetric

DRAWN = 4000
"""About how many clusters show the advice how precise the cluster variance is."""
_LEAST_CLUSTERS, _MOST_HEADS, _FEWEST_CLUSTERS = 1000, 10, 50
"""The sample of rows is as long as the first rows, or longer to hold so many clusters.

Of clusters so large that it would hold fewer than the last, it has a part.
"""
_MOST_NUMBERS = 30_000_000


@dataclass(frozen=True)
class Arms:
    """Each pattern's `arm`, and the `target` [T, r] that turns a score into its influence."""

    arm: Array
    count: int
    target: Array
    mixed: bool
    """Whether to sum the influence by arm, as clusters of several arms need."""


def sum_rows(rows: Linear) -> tuple[float, Array]:
    """Return Σ ω û², and Σ score² [r, r]."""
    *x, resid = rows.values
    sums = products("g", [rows.weight * each * resid for each in x])
    table = rows.totals({"ssr": (rows.weight * resid * resid).sum(), **sums}, "Summing the scores")
    return table["ssr"][0].as_py(), symmetric(table, "g", len(x))[0]


def ways_of(groups: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Return each cluster variable, and then their intersections by depth."""
    return [each for n in range(len(groups)) for each in combinations(groups, n + 1)]


def sum_clusters(
    rows: Linear, arms: Arms | None, nested: list[str]
) -> tuple[tuple[Way, ...], tuple[DrawnClusters, ...], Kinds | None]:
    """Sum over each cluster variable, and each intersection. A large effect is `nested` in some."""
    groups, ways, drawn, kinds = rows.scan.plan.roles.groups, [], [], None
    for names in ways_of(groups):
        table = over_clusters(rows, names, arms, draw=len(names) == 1)
        if arms and (kinds := kinds_of(table, arms)) is None:  # The sample had no mixed cluster.
            return sum_clusters(rows, replace(arms, mixed=True), nested)
        times, meat = table["m"].to_numpy(), symmetric(table, "g", len(rows.mean) - 1).sum(axis=0)
        left = int(times[table["told"].to_numpy(zero_copy_only=False)].sum())
        ways.append(Way(len(names), int(times.sum()), max(left, 2), meat))
        if len(names) == 1:
            drawn.append(_drawn(rows, names[0], table, names[0] in nested))
    return tuple(ways), tuple(drawn), kinds


def over_clusters(rows: Linear, names: tuple[str, ...], arms: Arms | None, draw: bool) -> pa.Table:
    """Return a row for each kind of cluster, and for each cluster that is drawn."""
    plan, (*x, resid), weight = rows.scan.plan, rows.values, rows.weight
    own, rank, lookups = list(columns_of(plan, *names)), len(x), {}
    inner = {f"s{j}": weight * each * resid for j, each in enumerate(x)}
    outer, later, keys = products("g", list(map(nw.col, inner))), {}, ["n", "told"]
    if rows.effect:
        inner["alone"] = (nw.col("alike") == 1).cast(nw.Float64)
    later["told"] = nw.col("n") > (nw.col("alone") if rows.effect else 0)
    if arms:
        lookups["arm"] = arms.arm
        marks = [(nw.col("arm") == a).cast(nw.Float64) for a in range(arms.count)]
        inner |= {f"n{a}": marks[a] for a in range(1, arms.count)}
        keys += [f"n{a}" for a in range(1, arms.count)]
    if arms and arms.mixed:
        influence = [weight * resid * dot(row[:, None], x, {}) for row in arms.target]
        _by_arm(arms, marks, influence, inner, later, outer)
    if draw:
        inner["h"], outer["h"] = (
            weight * reduce(operator.add, (v * v for v in x)),
            nw.col("h").max(),
        )
        is_drawn = nw.col("chance") < nw.col("h") * (DRAWN / rank)
        later |= {f"{alias}_drawn": nw.when(is_drawn).then(nw.col(alias)) for alias in own}
        keys += [f"{alias}_drawn" for alias in own]
    sums = rows.rows(lookups).select(*own, **inner).group_by(*own)
    clusters = plan.source.with_chance(sums.agg(nw.col(*inner).sum(), n=nw.len()), own)
    most = _MOST_NUMBERS // (len(outer) + len(keys))
    query = clusters.with_columns(**later).group_by(*keys).agg(m=nw.len(), **outer).head(most + 1)
    table = plan.source.collect(query, "Summing the clusters")
    if len(table) > most:
        raise NotApplicableError(
            f"The clusters have over {most:,} sizes or counts by arm, too many for a lazy fit of "
            f"{rank} regressors. Absorb factors after '|', or load the data."
        )
    if table["m"].to_numpy().astype(float) @ table["n"].to_numpy() != rows.scan.count.sum():
        raise changed()
    return table


def _by_arm(
    arms: Arms, marks: list[nw.Expr], influence: list[nw.Expr], *stages: dict[str, nw.Expr]
) -> None:
    """Add what a `Tally` needs to the sums by cluster, what follows from them, and their sums."""
    (inner, later, outer), width = stages, len(influence)
    cells = [(a, i) for a in range(arms.count) for i in range(width)]
    scores = [nw.col(f"s{j}") for j in range(arms.target.shape[1])]
    total = {(a, i): nw.col(f"t{a}_{i}") for a, i in cells}
    inner |= {f"t{a}_{i}": marks[a] * influence[i] for a, i in cells if a}
    for i, row in enumerate(arms.target):
        whole = dot(row[:, None], scores, {})
        later[f"t0_{i}"] = reduce(operator.sub, (total[a, i] for a in range(1, arms.count)), whole)
        later[f"whole{i}"] = whole * whole
        outer[f"fourth{i}"] = (nw.col(f"whole{i}") * nw.col(f"whole{i}")).sum()
    outer |= products("tt", list(total.values()))
    for a, mark in enumerate(marks):
        for i, j in combinations_with_replacement(range(width), 2):
            inner[f"q{a}_{i}_{j}"] = mark * influence[i] * influence[j]
            outer[f"q{a}_{i}_{j}"] = nw.col(f"q{a}_{i}_{j}").sum()
    sizes = [nw.col(f"n{a}") for a in range(1, arms.count)]
    sizes = [each.clip(1.0) for each in (reduce(operator.sub, sizes, nw.col("n") * 1.0), *sizes)]
    for i in range(width):
        squares = (
            nw.col(f"q{a}_{i}_{i}") - total[a, i] * total[a, i] / n for a, n in enumerate(sizes)
        )
        outer |= products(f"cc{i}_", list(squares))


def kinds_of(table: pa.Table, arms: Arms) -> Kinds | None:
    """Merge the rows of each kind. Return None if the influence by arm is needed, and lacking."""
    count = np.column_stack([table[f"n{a or ''}"].to_numpy() for a in range(arms.count)])
    count[:, 0] -= count[:, 1:].sum(axis=1)
    count, kind = np.unique(count.astype(np.int64), axis=0, return_inverse=True)

    def merged(values: Array) -> Array:
        out = np.zeros((len(count), *values.shape[1:]))
        np.add.at(out, kind.ravel(), values)
        return out

    times, width = merged(table["m"].to_numpy()), len(arms.target)
    if not arms.mixed:
        return Kinds(count, times) if np.count_nonzero(count, axis=1).max() == 1 else None

    # The clusters of a kind give way to as few as have their sum of squares.
    size = arms.count * width
    squares = merged(symmetric(table, "tt", size))
    scale = np.sqrt(np.maximum(np.einsum("bii->bi", squares), 1e-300))
    values, vectors = np.linalg.eigh(squares / scale[:, :, None] / scale[:, None])
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None] * scale[..., None])[..., ::-1]
    own, place = np.nonzero(np.arange(size) < times[:, None])
    first = (place == 0).astype(float)
    square = np.stack([merged(symmetric(table, f"q{a}_", width)) for a in range(arms.count)], 1)
    scatters = np.stack([merged(symmetric(table, f"cc{i}_", arms.count)) for i in range(width)], -1)
    fourth = merged(np.column_stack([table[f"fourth{i}"].to_numpy() for i in range(width)]))
    return Kinds(
        count[own],
        1 + first * np.maximum(times - size, 0)[own],
        roots[own, :, place].reshape(-1, arms.count, width) * (count[own] > 0)[..., None],
        square[own] * first[:, None, None, None],
        (scatters[own] * first[:, None, None, None], fourth[own] * first[:, None]),
    )


def _drawn(rows: Linear, name: str, kinds: pa.Table, absorbed: bool) -> DrawnClusters:
    """Fetch the cross-products of the clusters that were drawn."""
    plan, (*x, resid) = rows.scan.plan, rows.values
    own, rank = list(columns_of(plan, name)), len(x)
    chosen = kinds.select([f"{alias}_drawn" for alias in own]).drop_null().rename_columns(own)
    root = rows.weight.sqrt()
    sums = products("g", [*(root * each for each in x), root + 0 * resid])
    sums |= {f"s{j}": (rows.weight * each * resid).sum() for j, each in enumerate(x)}
    query = rows.rows(among=chosen).group_by(*own).agg(n=nw.len(), **sums)
    table = plan.source.collect(query, "Sampling the clusters").sort_by("n")
    moments = symmetric(table, "g", rank + 1)
    groups = _grouping(rows.scan, name, table)
    sizes, size = np.unique(kinds["n"].to_numpy().astype(np.int64), return_inverse=True)
    return DrawnClusters(
        name,
        groups.labels[groups.codes],
        table["n"].to_numpy().astype(np.int64),
        np.column_stack([table[f"s{j}"].to_numpy() for j in range(rank)]),
        moments,
        np.minimum(np.einsum("grr->g", moments[:, :-1, :-1]) * DRAWN / rank, 1),
        (sizes, np.bincount(size, kinds["m"].to_numpy())),
        (rows.mean[:-1] * rows.weight_sum, rows.weight_sum),
        absorbed,
    )


def _grouping(scan: FirstScan, name: str, table: pa.Table) -> ids.Grouping:
    """Number an id on some rows."""
    plan, parts = scan.plan, []
    for part in plan.roles.columns(name):
        codes, values = encode(table[plan.other(part)])
        parts.append(ids.Grouping(part, codes, labels_of(values, plan.others[part])))
    return replace(ids.restrict(ids.cross(name, parts), None), name=name)


def sample_rows(
    scan: FirstScan, regressors: Regressors, arm: Array, name: str, levels: int
) -> SampledRows:
    """Fetch all the rows of some of the `levels` of an id, for the checks of the design."""
    plan, roles = scan.plan, scan.plan.roles
    own, n_rows = columns_of(plan, name), scan.count.sum()
    share = np.clip(_LEAST_CLUSTERS / levels, *plan.head_rows * np.array([1, _MOST_HEADS]) / n_rows)
    share = max(share, _FEWEST_CLUSTERS / levels)
    rows = plan.source.with_chance(scan.rows({}).with_columns(**own), list(own))
    query = rows.filter(nw.col("chance") < number(share)).select("chance", **plan.sampled)
    table = plan.source.collect(query.head(2 * _MOST_HEADS * plan.head_rows), "Sampling the rows")
    table = table.sort_by([(key, "ascending") for key in ("chance", "y", *plan.alias.values())])
    pattern = scan.locate(table)
    table, pattern = table.filter(pattern >= 0), pattern[pattern >= 0]

    frame = {}
    for other, column in plan.others.items():
        codes, values = encode(table[plan.other(other)])
        labels = labels_of(values, column)
        if column.kind == "text" and other != roles.time:  # A saved result must hold no one's text.
            labels = np.array([f"v{i:07d}" for i in range(len(labels))], object)
        frame[other] = pd.api.extensions.take(labels, codes, allow_fill=True)
    rows_at = RowMap.of_frame(pd.DataFrame(frame))

    def numbered(each: str) -> ids.Grouping:
        parts = [ids.factorize(part, rows_at.frame[part]) for part in roles.columns(each)]
        return replace(ids.restrict(ids.cross(each, parts), None), name=each)

    design = Design(
        tuple(each for each in map(numbered, roles.groups) if each.size > 1),
        time=ids.factorize(roles.time, rows_at.frame[roles.time], True) if roles.time else None,
        absorbed=tuple(numbered(each) for each, _ in roles.effects),
        treatment=roles.treatment,
    )
    weights = table["weight"].to_numpy() if roles.weights else None
    outcomes = tuple(names_in(parse(plan.formula.outcome)))
    sample = Sample(rows_at, design, weights, regressors.terms, outcomes=outcomes)
    exog = scan.exog(regressors, table, pattern)
    return SampledRows(table["y"].to_numpy(), exog, regressors.constant, arm[pattern], sample)
