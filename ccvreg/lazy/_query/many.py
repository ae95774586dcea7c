"""Ids with so many levels that no table by level may come back."""

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ccvreg._common.types import Array
from ccvreg.lazy._query.plan import QueryPlan
from ccvreg.lazy._query.scan import FirstScan, encode, labels_of

MANY = 20_000
"""Beyond about this many levels, the engine finishes the sums."""
_HUGE = 5
"""If the first rows hold fewer levels, those are so large that their table is small."""
_ONE_IN, _SEEN_ONCE, _MOST_TWINS = 64, 50, 1000
_IGNORED = "[\\s\\p{Z}\u00ad\u200b-\u200f\u2060\ufeff]+|^[\\s\\p{Z}]*0+|\\.0?$"


def columns_of(plan: QueryPlan, *names: str) -> dict[str, nw.Expr]:
    """Return the columns of some clusters or effects, by their aliases."""
    return {plan.other(part): plan.columns[part].expr for part in plan.roles.columns(*names)}


def guess_levels(plan: QueryPlan, name: str) -> int:
    """Estimate the levels of an id, by a pass if the first rows leave it open if they are many."""
    columns, head = list(columns_of(plan, name)), plan.head
    seen = head.group_by(columns).aggregate([([], "count_all")])["count_all"].to_numpy()
    if len(head) < plan.head_rows or len(seen) < _HUGE:
        return len(seen)
    values = [head[alias].to_numpy(zero_copy_only=False) for alias in columns]
    is_sorted = np.any([each[1:] != each[:-1] for each in values], axis=0).sum() < 2 * len(seen)
    once, twice = (int(np.count_nonzero(seen == n)) for n in (1, 2))
    at_least = len(seen) + once**2 // (2 * twice + 2)  # Chao (1984).
    is_plain = not is_sorted and (once < _SEEN_ONCE or at_least > 10 * MANY)
    return at_least if is_plain else count_levels(plan, name)


def count_levels(plan: QueryPlan, name: str) -> int:
    """Estimate them from those that a hash picks."""
    columns = columns_of(plan, name)
    rows = plan.source.with_chance(plan.source.frame.select(**columns), list(columns))
    query = rows.filter(nw.col("chance") < 1 / _ONE_IN).unique().select(n=nw.len())
    return _ONE_IN * plan.source.collect(query, "Counting the clusters")["n"][0].as_py()


def is_within(scan: FirstScan, effect: str, clusters: str) -> bool:
    """Tell whether each level of an effect lies in one of the clusters."""
    inner, outer = columns_of(scan.plan, effect), columns_of(scan.plan, clusters)
    if outer.keys() <= inner.keys():
        return True
    levels = scan.rows({}).select(**inner | outer).unique().group_by(*inner).agg(n=nw.len())
    query = levels.select(nw.col("n").max())
    return bool(scan.plan.source.collect(query, "Checking the ids")["n"][0].as_py() == 1)


def suspects(scan: FirstScan, name: str) -> Array:
    """Return the ids in a column, or some with those that may be one id written in two ways."""
    plan, own = scan.plan, nw.col("id")
    column, found = plan.columns[name], plan.head[plan.other(name)].chunks
    distinct, is_many = scan.rows({}).select(id=column.expr).unique(), True
    if name not in plan.roles.columns(*plan.roles.apart):
        table = plan.source.collect(distinct.head(MANY), "Checking the ids")
        found, is_many = table["id"].chunks, len(table) == MANY
    if is_many and column.kind == "text":
        spelled = distinct.with_columns(key=own.str.to_lowercase().str.replace_all(_IGNORED, ""))
        query = spelled.group_by("key").agg(first=own.min(), last=own.max())
        query = query.filter(nw.col("first") != nw.col("last")).head(_MOST_TWINS)
        table = plan.source.collect(query, "Checking the ids")
        found += [*table["first"].chunks, *table["last"].chunks]
    return labels_of(encode(pa.chunked_array(found))[1], column)
