"""Assignment units: the engine sums scores by unit, and then their squares by cell."""

import narwhals.stable.v2 as nw
import numpy as np

from ccvreg._common.types import Array
from ccvreg._design.ids import not_assigned, not_nested, restart_note
from ccvreg._notes import Note
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._query.expressions import number
from ccvreg.lazy._query.moments import Coordinates
from ccvreg.lazy._query.scan import FirstScan, by_pattern, changed, dot
from ccvreg.lazy._reduce.linear import products, symmetric
from ccvreg.lazy._reduce.sums import AssignmentUnits, LazySums
from ccvreg.lazy._reduce.tables import Squares

MAX_REGRESSORS = 60


def unit_ids(scan: FirstScan) -> dict[str, nw.Expr]:
    names = scan.plan.roles.columns(*scan.plan.roles.assignment)
    return {f"unit{i}": scan.plan.columns[name].expr for i, name in enumerate(names)}


def check_units(scan: FirstScan, sums: LazySums, position: Array) -> list[Note]:
    """Check that units nest in clusters and have one arm each, as ``ids.assignment_units`` does.

    `position` [P] is where each of the first scan's patterns lies in `sums`.
    """
    if (rank := sums.patterns.x.shape[1]) > MAX_REGRESSORS:
        raise NotApplicableError(
            f"With assignment=, a lazy fit takes {MAX_REGRESSORS} regressors, not {rank:,}. "
            "Absorb factors after '|', or load the data and use ccvreg.ols."
        )
    units, groups, source = unit_ids(scan), sums.groups[0], scan.plan.source
    rows = scan.rows({"cluster": groups.codes[position], "arm": sums.arm[position]})
    arm, cluster, low, high, n = map(nw.col, ("arm", "cluster", "low", "high", "n"))
    pairs = (
        rows.with_columns(**units).group_by("cluster", *units).agg(low=arm.min(), high=arm.max())
    )
    homes = {"n": nw.len(), "first": cluster.min(), "last": cluster.max()}
    codes = pairs.with_columns(gap=high - low).group_by(*units)
    by_code = codes.agg(nw.col("gap").max(), low.min(), high.max(), **homes)
    by_code = by_code.with_columns(varies=nw.col("gap") > 0, shared=n > 1, differs=low < high)
    query = by_code.group_by("varies", "shared", "differs").agg(n.cast(nw.Int64).sum())
    kinds = source.collect(query, "Checking the assignment units").to_pandas()

    def example(condition: str) -> tuple[str, Array]:
        query = by_code.filter(nw.col(condition)).sort(*units).head(1)
        (row,) = source.collect(query, "Finding an example").to_pylist()
        code = ", ".join(str(row[name]) for name in units)
        return f"{sums.assignment} = {code}", groups.labels[[row["first"], row["last"]]]

    shared = kinds[kinds["shared"]]
    if len(shared) and (2 * shared["n"].sum() <= kinds["n"].sum() or not kinds["differs"].any()):
        unit, clusters = example("shared")
        raise not_nested(unit, groups.name, clusters)
    if kinds["varies"].any():
        raise not_assigned(example("varies")[0])
    return [restart_note(str(sums.assignment), groups.name)] if len(shared) else []


def sum_units(scan: FirstScan, sums: LazySums, at: Coordinates, position: Array) -> AssignmentUnits:
    """Return `Squares` by cell, in which d is the regressors and e the residual."""
    whole = _sum_sets(scan, sums, at, position, False)
    if sums.strata is None:
        return whole
    parts = _sum_sets(scan, sums, at, position, True)
    return parts if parts.count.sum() == whole.count.sum() else whole  # Or strata cut units.


def _sum_sets(
    scan: FirstScan, sums: LazySums, at: Coordinates, position: Array, by_stratum: bool
) -> AssignmentUnits:
    rows, rank, sets = sums.squares, sums.patterns.x.shape[1], sums.sets(by_stratum)
    lookups = {"cell": sets[position]}
    d = [nw.col(f"d{j}") for j in range(len(at.mixing))]
    a = [number(1)]
    for j in range(rank):
        slopes = rows.slopes[rows.profile[position], j].T
        a.append(by_pattern(rows.x[position, j], lookups) + dot(slopes, d, lookups))
    resid = nw.col("e") + by_pattern(rows.resid[position], lookups)
    weight = nw.col("weight") if scan.weighted else number(1)
    terms = [*(weight * x * resid for x in a), *(weight * x for x in a)]
    extended = bool(sums.effects) or sums.clusters.has_dummies or by_stratum
    needed = range(len(terms)) if extended else range(1, rank + 1)

    ids, names = unit_ids(scan), {i: f"t{i}" for i in needed}
    query = (
        scan.moved_rows(at, lookups)
        .select("cell", **ids, **{name: terms[i] for i, name in names.items()})
        .group_by("cell", *ids)
        .agg(nw.col(*names.values()).sum())
        .group_by("cell")
        .agg(n=nw.len(), **products("m", list(map(nw.col, names.values()))))
    )
    table = scan.plan.source.collect(query, "Summing the assignment units").sort_by("cell")
    if not np.array_equal(table["cell"].to_numpy(), np.unique(sets)):
        raise changed()
    n, half = len(table), rank + 1
    whole = np.zeros((n, 2 * half, 2 * half))
    whole[:, needed.start : needed.stop, needed.start : needed.stop] = symmetric(
        table, "m", len(needed)
    )
    blocks = [whole[:, :half, :half], whole[:, :half, half:], whole[:, half:, half:]]
    at_zero = np.zeros((n, rank)), np.zeros(n)
    squares = Squares(*at_zero, np.eye(rank)[None], np.zeros(n, np.intp), np.stack(blocks, 1))
    return AssignmentUnits(table["n"].to_numpy().astype(np.int64), squares, by_stratum)
