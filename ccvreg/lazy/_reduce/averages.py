"""The passes for average marginal effects. ``_models/glm/margins.py`` has their mathematics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ccvreg._arrays.absorb import Projection
from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._common.types import Array
from ccvreg._storage import storable
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._query.expressions import number
from ccvreg.lazy._query.scan import by_pattern, dot
from ccvreg.lazy._reduce.changes import Change, Changes, Values
from ccvreg.lazy._reduce.finish import Arms, kinds_of, over_clusters, ways_of
from ccvreg.lazy._reduce.finished import Kinds, Way
from ccvreg.lazy._reduce.likelihood import Maximum, derivatives, mean_at
from ccvreg.lazy._reduce.linear import Linear, products, symmetric
from ccvreg.lazy._sources.engines import Frame


@storable
@dataclass(frozen=True)
class Averages:
    """M effects, with the fields of `Derived`.

    The squares [2M, 2M] are of each row's influence, and then of its departure from the average.
    """

    names: tuple[str, ...]
    params: Array
    jacobian: Array
    own: Array
    discrete: tuple[str, ...]
    left_out: tuple[str, ...]
    n_rows: int
    apart: float
    beyond: tuple[Array, Array]
    """Combinations of the effects' levels [L], and what each adds to a score's loading [L, M]."""
    classical: Array
    unseen: Array
    by_row: Array
    ways: tuple[Way, ...]
    between: Array
    """The squares of the clusters' totals, each over its rows."""
    kinds: Kinds | None
    """Those of the influence on the effects of the treatment."""

    def beyond_for(self, effects: Sequence[Grouping], size: int) -> Array:
        """Return `beyond` for `size` patterns, which have these `effects`."""
        return self.beyond[1][np.searchsorted(self.beyond[0], _combined(effects, size))]


def _combined(effects: Sequence[Grouping], size: int) -> Array:
    codes = [np.zeros(size, np.intp), *(each.codes for each in effects)]
    return np.ravel_multi_index(codes, [1, *(each.size for each in effects)])


class _Sums:
    """Sums by pattern that are asked for one by one, and then taken in one pass."""

    def __init__(self, params: Array) -> None:
        self.params, self.lookups = params, dict[str, Array]()
        self.stages: list[dict[str, nw.Expr]] = [{}, {}, {}, {}]
        self.table: Any = None

    def column(self, stage: int, value: nw.Expr) -> nw.Expr:
        """Have a value computed once. It may use the columns of earlier stages."""
        self.stages[stage][name := f"a{stage}_{len(self.stages[stage])}"] = value
        return nw.col(name)

    def staged(self, values: Values) -> Values:
        used = set(values.feature[values.loading.any(axis=0)] % len(values.features))
        each = enumerate(values.features)
        return replace(values, features=[self.column(0, v) if f in used else v for f, v in each])

    def index(self, values: Values) -> nw.Expr:
        """Return what some regressors add to the index."""
        slopes = values.loading * self.params @ np.eye(len(values.features))[values.feature]
        return dot(slopes.T, values.features, self.lookups)

    def of(self, weight: nw.Expr) -> Any:
        """Return a function that gives Σ `weight` [P], once the pass is made."""
        self.stages[-1][name := f"s{len(self.stages[-1])}"] = weight
        return lambda: self.table[name].to_numpy()

    def on(self, rows: Frame, stages: slice = slice(None)) -> Frame:
        for columns in filter(None, self.stages[stages]):
            rows = rows.with_columns(**columns)
        return rows

    def times(self, weight: nw.Expr, values: Values) -> Any:
        """Do the same for Σ `weight` · `values` [K]."""
        used = np.unique(values.feature[values.loading.any(axis=0)])
        each = [(values.feature == f, self.of(weight * values.features[f])) for f in used]
        return lambda: sum(
            (own * (total() @ values.loading) for own, total in each), 0 * self.params
        )


@dataclass(frozen=True)
class _Margin:
    """One effect's value in `each` row, and its sums."""

    each: nw.Expr
    total: Any
    by_index: Any
    through: Any
    bend: Any
    direct: Any
    own: Any


def _margin(change: Change, exog: Values, sums: _Sums, model: str, share: nw.Expr) -> _Margin:
    def at(index: nw.Expr) -> list[nw.Expr]:
        return derivatives(model, sums.column(2, mean_at(model, index)))

    index, after = nw.col("index"), sums.staged(change.after)
    if change.before is None:
        rate, here = sums.column(1, sums.index(after)), derivatives(model, nw.col("mean"))
        each, by_index, bend = (value * rate for value in here[1:])
        direct = own = sums.times(share * here[1], after)
    else:
        before, rest = sums.staged(change.before), index - sums.index(change.now)
        high, low = (sums.column(1, rest + sums.index(values)) for values in (after, before))
        up, down = at(high), at(low)
        each, by_index, bend = (a - b for a, b in zip(up[:3], down, strict=False))
        secant = nw.when((high - low).abs() > 1e-7).then(each / (high - low)).otherwise(down[1])
        pairs = (up[1], after), (down[1], before), (by_index, change.now)
        parts = [sums.times(share * a, b) for a, b in (*pairs, (secant, after), (secant, before))]

        def direct() -> Array:
            return parts[0]() - parts[1]() - parts[2]()

        def own() -> Array:
            return parts[3]() - parts[4]()

    total, slopes, bends = (sums.of(share * value) for value in (each, by_index, bend))
    return _Margin(each, total, slopes, sums.times(share * by_index, exog), bends, direct, own)


@dataclass(frozen=True)
class _Influence(Linear):
    """The columns are the loadings of a row's score. The rows hold its influence and departures."""

    departures: Sequence[nw.Expr] = ()
    sums: Any = None

    @property
    def values(self) -> list[nw.Expr]:
        return [*(nw.col(f"i{j}") for j in range(2 * len(self.departures))), number(1)]

    @property
    def weight(self) -> nw.Expr:
        return number(1)

    def rows(self, lookups: Mapping[str, Array] = {}, among: Any = None) -> Frame:
        *loadings, resid = super().values
        own = [*(nw.col("weight") * resid * each for each in loadings), *self.departures]
        rows = self.sums.on(super().rows({**self.sums.lookups, **lookups}), slice(-1))
        return rows.with_columns(**{f"i{j}": each for j, each in enumerate(own)})


def average(
    best: Maximum, effects: list[Grouping], within: list[Grouping], arms: Any, discrete: bool
) -> Averages:
    """Average the effects. Some effects are `within` the clusters; `arms` gives `Arms`."""
    scan, solved, weights = best.scan, best.solved, best.moments.weight_sum
    fit, roles, lost, size = solved.fit, scan.plan.roles, scan.separated, len(scan.count)
    changes, sums = Changes(scan, fit, discrete), _Sums(fit.params)
    if not (every := list(changes)):
        raise NotApplicableError("The model has no regressor whose effect could be shown.")
    prior = scan.moments.weight_sum
    whole = prior.sum() + (lost.weights.sum() if lost else 0)
    share = nw.col("prior") / number(whole)
    margins = [_margin(each, changes.exog, sums, roles.model, share) for each in every]
    rows, totals = sums.on(scan.rows(sums.lookups)), {n: nw.col(n).sum() for n in sums.stages[-1]}
    sums.table = scan.sum_up(rows, totals, "Averaging the effects")

    plain = np.array([each.total().sum() for each in margins])
    params, by_index = plain.copy(), np.column_stack([each.by_index() for each in margins])
    beyond = np.zeros_like(by_index)
    if effects:
        projection = Projection(effects, weights)
        beyond = projection.fitted(by_index)
        beyond -= ("Intercept" in fit.names) * by_index.sum(axis=0) / weights.sum()
        if best.noise:  # A corrected fit loses the bias of its noisy effects here too.
            variance, drift = best.noise
            params -= projection.fitted(drift[:, None])[:, 0] @ by_index
            params -= [each.bend() @ variance / 2 for each in margins]
    through = np.array([each.through() for each in margins])
    through -= beyond.T * weights @ (solved.exog + solved.centre + np.equal(fit.names, "Intercept"))
    jacobian = through - through @ fit.null @ fit.null.T + [each.direct() for each in margins]
    own = np.array([each.own() for each in margins])
    own[np.abs(own) <= 1e-12 * np.abs(own).max(axis=1, keepdims=True)] = 0

    # The separated rows' shares are laid on the other rows of their clusters, if those are known.
    laid, apart = np.zeros(size), lost.squares.sum() / whole**2 if lost else 0.0
    if lost and lost.clusters:
        gone, codes = lost.clusters
        n_clusters = max(gone.max(), codes.max()) + 1
        gone, kept = (
            np.bincount(gone, lost.weights, n_clusters),
            np.bincount(codes, prior, n_clusters),
        )
        laid, apart = gone[codes] / kept[codes], (gone / whole) ** 2 @ (kept == 0)
    around = 1 + by_pattern(laid, sums.lookups)
    departures = [
        share * (m.each - around * number(v)) for m, v in zip(margins, plain, strict=True)
    ]
    mapping = np.pad((jacobian @ fit.basis).T, ((0, 1), (0, 1)))
    mapping[-1, -1] = 1
    loadings = Linear.of(scan, best.moments, solved).times(mapping)
    loadings = replace(loadings, at_zero=loadings.at_zero + np.pad(beyond, ((0, 0), (0, 1))))
    influence = _Influence(**vars(loadings), departures=departures, sums=sums)
    means = solved.patterns.x @ mapping[:-1, :-1] + beyond
    unseen, by_row = _by_row(influence, within, weights, means)
    levels, first = np.unique(_combined(effects, size), return_index=True)
    return Averages(
        tuple(each.name for each in every),
        params,
        jacobian,
        own,
        tuple(each.name for each in every if each.before),
        tuple(changes.left_out),
        fit.n_rows + (lost.n_rows if lost else 0),
        float(apart),
        (levels, beyond[first]),
        beyond.T * weights @ beyond,
        unseen,
        by_row,
        *_by_cluster(influence, arms(own != 0)),
    )


def _by_row(
    influence: _Influence, within: list[Grouping], weights: Array, loadings: Array
) -> tuple[Array, Array]:
    """Return `Averages.unseen`, from the patterns' mean `loadings`, and `Averages.by_row`."""
    scan, (*values, _), weight = influence.scan, influence.values, nw.col("weight")
    more, lookups = {}, {}
    if within:
        codes = max(within, key=lambda effect: effect.size).codes
        lookups["level_weight"] = np.bincount(codes, weights)[codes]
        left, score = 1 - weight / nw.col("level_weight"), weight * nw.col(f"v{len(values) // 2}")
        more["squares"] = nw.when(left > 1e-6).then(score * score / left).otherwise(0.0)
        more["alone"] = nw.when(left > 1e-6).then(0.0).otherwise(weight)
    rows = influence.rows(lookups).with_columns("weight", **more)
    sums = products("g", values) | {name: nw.col(name).sum() for name in more}
    table = scan.sum_up(rows, sums, "Summing the influence")
    unseen = np.zeros((loadings.shape[1],) * 2)
    if within:  # A row alone in its level is given the variance that the model has.
        squares, alone = table["squares"].to_numpy(), table["alone"].to_numpy()
        squares = squares + alone * squares.sum() / max(weights.sum() - alone.sum(), 1e-300)
        fitted = Projection(within, weights).fitted(loadings * weights[:, None])
        unseen = fitted.T * squares @ fitted
    return unseen, symmetric(table, "g", len(values)).sum(axis=0)


def _by_cluster(
    influence: _Influence, arms: Arms | None
) -> tuple[tuple[Way, ...], Array, Kinds | None]:
    groups, size = influence.scan.plan.roles.groups, len(influence.values) - 1
    ways, between = [], np.zeros((size, size))
    kinds: Kinds | None = None
    for names in ways_of(groups):
        table = over_clusters(influence, names, arms, draw=False)
        squares, count = symmetric(table, "g", size), int(table["m"].to_numpy().sum())
        ways.append(Way(len(names), count, count, squares.sum(axis=0)))
        between = np.tensordot(1 / table["n"].to_numpy(), squares, 1)
        kinds = kinds_of(table, arms) if arms else None
    return tuple(ways), between, kinds


def effects_within(best: Maximum, effects: list[Grouping], has_dummies: bool) -> list[Grouping]:
    """Return the effects and factors whose levels lie within the clusters."""
    scan, roles = best.scan, best.scan.plan.roles
    groups = [scan.ids(name) for name in roles.groups if name not in roles.apart]
    factors = [scan.crossed(c, [c]) for c in scan.keys if scan.plan.factors[c].categorical]
    own = [each for each in factors if (each.name,) in scan.plan.formula.terms]
    found = [each for each in (*effects, *own) if any(is_nested(each, g) for g in groups)]
    return found or groups * has_dummies
