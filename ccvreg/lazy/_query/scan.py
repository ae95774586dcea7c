"""The scans that reduce the rows to sums by pattern."""

import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import linalg

from ccvreg._arrays.grouping import Grouping
from ccvreg._common.memory import available_memory, in_words
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.sample import dropped_note
from ccvreg._design.surveys import (
    SampledStrata,
    count_strata,
    not_boolean,
    not_counts,
    subpopulation_note,
)
from ccvreg._notes import Note, counted, listing
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._query.expressions import number
from ccvreg.lazy._query.formula import Regressors, TooManyPatterns, product_of
from ccvreg.lazy._query.moments import Coordinates, PatternMoments, Products
from ccvreg.lazy._query.plan import KEPT, NO_ID, NO_OFFSET, NO_WEIGHT, OUTSIDE, UNDECIDED, QueryPlan
from ccvreg.lazy._sources.engines import Frame, LazyColumn

MAX_FEATURES = 60
MAX_PATTERNS = 5_000_000
_MAX_NUMBERS = 250_000_000
_BYTES_PER_PRODUCT = 140
"""At the peak of a fit, the engine included. A pattern has (k + 2)² products."""


@dataclass(frozen=True)
class Separated:
    """Patterns that a likelihood left out: so many rows, with Σ ω and Σ ω² in each."""

    n_rows: int
    weights: Array
    squares: Array
    clusters: tuple[Array, Array] | None = None
    """The codes of their clusters, and those of the patterns that stay, if those are keys."""


@dataclass(frozen=True)
class TwoValued:
    """A numeric factor that takes two values, with its rows at the higher one by pattern."""

    low: float
    high: float
    count: Array


class FirstScan:
    """The first scan. It finds the patterns, and later scans reuse them.

    `discrete` are the numeric factors to treat as keys, and `extra` are further key columns.
    """

    separated: Separated | None = None

    def __init__(self, plan: QueryPlan, discrete: Collection[str], extra: Sequence[str]) -> None:
        self.plan, self.notes, self.weighted = plan, list[Note](), plan.roles.weights is not None
        keyed = [code for code, f in plan.factors.items() if f.categorical or code in discrete]
        products = dict.fromkeys(product_of(term, keyed) for term in plan.formula.terms)
        self.features = [product for product in products if product]
        if len(self.features) > MAX_FEATURES:
            raise NotApplicableError(
                f"The formula has {len(self.features):,} numeric terms, and a lazy fit takes "
                f"{MAX_FEATURES}. Categorical terms do not count: write dummies as C(name)."
            )
        names = list(dict.fromkeys([*plan.roles.partitions, *extra]))
        self._keys = {plan.other(name): plan.others[name].expr for name in names}
        self._keys |= {plan.alias[code]: nw.col(plan.alias[code]) for code in keyed}
        self._keys = self._keys or {"all": nw.lit(0, nw.Int32)}
        self._frame = plan.frame.with_columns(**self._keys)
        self._watched = [c for c in plan.factors if c not in keyed and plan.n_values(c) <= 2]
        self.origin = self._origin()

        table = self._scan([*names, *keyed])
        found = {alias: encode(table[alias]) for alias in self._keys}
        identified, kept = self._select(table, found, keyed)
        rows = np.flatnonzero(kept)
        rows = rows[np.lexsort([codes[rows] for codes, _ in found.values()])]
        self._filtered = bool((table["state"].to_numpy() != KEPT).any())
        self._table = table.take(rows)
        self._distinct = {alias: values for alias, (_, values) in found.items()}
        self._index = pd.MultiIndex.from_arrays([codes[rows] for codes, _ in found.values()])
        self.holds_more = plan.roles.is_survey or not kept.all()
        """Whether a survey's errors need more than the patterns that were kept."""
        self.count = self._table["n"].to_numpy().astype(np.int64)
        self._whole = {name: found[plan.other(name)] for name in plan.roles.partitions}
        self._members, self._whole_count = rows, table["n"].to_numpy().astype(float)

        def grouping(name: str, alias: str, seen: Array, column: LazyColumn) -> Grouping:
            codes, values = found[alias]
            used = np.unique(codes[seen & (codes >= 0)])
            own, labels = codes[rows], labels_of(values.take(used), column)
            return Grouping(name, np.where(own < 0, -1, np.searchsorted(used, own)), labels)

        self.columns = {n: grouping(n, plan.other(n), kept, plan.others[n]) for n in names}
        # As in patsy, a level counts even if each of its rows lacks some other variable.
        self.keys = {
            code: grouping(code, plan.alias[code], identified, plan.factors[code].column)
            for code in keyed
        }
        self.moments = self._products(not self.features).read(
            self._table, Coordinates.about(self.origin, len(rows))
        )
        self._check_values()
        self.binary = {c: b for c in self._watched if (b := self._binary(c)) is not None}

    def keep(self, rows: Array) -> None:
        """Leave out all the patterns but these."""
        lost, roles = np.setdiff1d(np.arange(len(self.count)), rows), self.plan.roles
        weights = self.moments.weight_sum[lost]
        squares = self.total("heaviness")[lost] if self.weighted else weights
        groups = [self.ids(name).codes for name in roles.groups if name not in roles.apart]
        self.separated = Separated(
            int(self.count[lost].sum()),
            weights,
            squares,
            *((each[lost], each[rows]) for each in groups[:1]),
        )
        self._table, self._index = self._table.take(rows), self._index[rows]
        self.count, self._members = self.count[rows], self._members[rows]
        self.moments, self.holds_more = self.moments.take(rows), True
        self.columns = {name: each.take(rows) for name, each in self.columns.items()}
        self.keys = {code: each.take(rows) for code, each in self.keys.items()}
        self.binary = {
            code: replace(each, count=each.count[rows]) for code, each in self.binary.items()
        }
        vars(self).pop("effects", None)
        keys = self._table.select(list(self._keys))
        self._frame = self._frame.join(self.plan.source.upload(keys), on=list(self._keys))

    def total(self, name: str) -> Array:
        """Return one of the first scan's aggregates [P]."""
        return np.asarray(self._table[name].to_numpy())

    @property
    def outcome(self) -> Array:
        """[P]. The mean of y. For a likelihood it is exact where y does not vary."""
        mean = self.origin[-1] + self.moments.mean[:, -1]
        return (
            np.clip(mean, self.total("low"), self.total("high")) if self.plan.roles.model else mean
        )

    def crossed(self, name: str, codes: Sequence[str]) -> Grouping:
        """Return the combinations of some factors that are keys."""
        return ids.restrict(ids.cross(name, [self.keys[code] for code in codes]), None)

    def ids(self, *names: str) -> Grouping:
        """Return the combinations of some ids of the design, by pattern."""
        parts = [self.columns[name] for name in self.plan.roles.columns(*names)]
        name = " × ".join(names)
        return replace(ids.restrict(ids.cross(name, parts), None), name=name)

    @cached_property
    def effects(self) -> list[Grouping]:
        """The effects that are keys, by pattern."""
        roles = self.plan.roles
        return [self.ids(name) for name in dict(roles.effects) if name not in roles.apart]

    def survey_ids(self, *names: str) -> Grouping | None:
        """Return the combinations of some ids for every group of rows, dropped ones too."""
        parts = [
            ids.factorize(name, labels_of(values, self.plan.others[name])).take(codes)
            for name in self.plan.roles.columns(*names)
            for codes, values in [self._whole[name]]
        ]
        if not parts:
            return None
        found = ids.cross(" × ".join(names), parts)
        absent = np.any([self._whole[part.name][0] < 0 for part in parts], axis=0)
        return replace(found, codes=np.where(absent, -1, found.codes))

    def survey(self, order: Array) -> SampledStrata:
        """Count the survey's strata and clusters, for the patterns in this `order`."""
        roles, population = self.plan.roles, None
        if roles.population and (column := self.survey_ids(roles.population)):
            if column.labels.dtype.kind not in "iuf":
                raise not_counts(roles.population)
            population = roles.population, column.labels.astype(float)[column.codes]
        clusters, strata = self.survey_ids(*roles.groups), self.survey_ids(*roles.sampling_strata)
        return count_strata(clusters, strata, population, self._members[order], self._whole_count)

    def _products(self, full: bool) -> Products:
        return Products(len(self.features), self.weighted, full, self.plan.roles.is_survey)

    def values(self) -> list[nw.Expr]:
        """Return the features and then the outcome."""
        aliases = [sorted(self.plan.alias[code] for code in codes) for codes in self.features]
        return [reduce(operator.mul, map(nw.col, names)) for names in (*aliases, ["y"])]

    @np.errstate(all="ignore")
    def _features_of(self, table: pa.Table) -> list[Array]:
        each = ([table[self.plan.alias[c]].to_numpy() for c in codes] for codes in self.features)
        return [np.prod(factors, axis=0) for factors in each]

    def exog(self, regressors: Regressors, table: pa.Table, pattern: Array) -> Array:
        """Return the model's columns on some rows, which lie in these patterns."""
        features = np.column_stack([*self._features_of(table), np.ones(len(table))])
        return regressors.loading[pattern] * features[:, regressors.feature]

    def _origin(self) -> Array:
        """Return a typical value of each feature and of the outcome."""
        head, origin = self.plan.head, []
        for values in (*self._features_of(head), head["y"].to_numpy()):
            values = np.sort(values[np.isfinite(values)])
            origin.append(values[len(values) // 2] if len(values) else 0.0)
        return np.array(origin)

    def _scan(self, key_names: Sequence[str]) -> pa.Table:
        plan, k = self.plan, len(self.features)
        moved = [value - number(at) for value, at in zip(self.values(), self.origin, strict=True)]
        columns = dict(zip([*(f"d{j}" for j in range(k)), "e"], moved, strict=True))
        aggregates = self._products(k == 0).aggregates
        if plan.roles.weights is not None:
            weight = nw.col("weight")
            aggregates["lightest"] = weight.min()
            aggregates |= {"heaviness": (weight * weight).sum()} if plan.roles.model else {}
        if plan.roles.model:
            y = nw.col("y")
            aggregates |= {"low": y.min(), "high": y.max(), "fractions": (y * (1 - y)).sum()}
        if plan.roles.has_offset:
            aggregates["offsets"] = nw.col("offset").sum()
        for i, doubtful in enumerate(plan.doubts.values()):
            columns[f"doubt{i}"] = doubtful.fill_null(False).cast(nw.Float64)
            aggregates[f"doubt{i}"] = nw.col(f"doubt{i}").sum()
        for code in self._watched:
            alias = plan.alias[code]
            start = np.nan_to_num(plan.head[alias].to_numpy()[:1].sum(), posinf=0, neginf=0)
            x = nw.col(alias) - number(start)
            aggregates[f"{alias}_low"] = nw.col(alias).min()
            aggregates[f"{alias}_high"] = nw.col(alias).max()
            aggregates |= {f"{alias}_sum": x.sum(), f"{alias}_square": (x * x).sum()}
        free = available_memory()
        room = free // (_BYTES_PER_PRODUCT * (k + 2) ** 2)
        most = self.most_patterns = min(MAX_PATTERNS, _MAX_NUMBERS // (4 * (k + 2) ** 2), room)
        if not self._plainly_over(most):
            rows = self._frame.with_columns(**columns)
            query = rows.group_by(*self._keys, "state").agg(**aggregates).head(most + 1)
            if len(table := plan.source.collect(query, "Summing the rows")) <= most:
                return table
        where = f" in the {in_words(free)} of memory that is free" if most == room else ""
        raise TooManyPatterns(
            f"{listing(key_names)} form more than {most:,} combinations, the most for which a lazy "
            f"fit keeps the sums of {counted(k, 'numeric term')}{where}. Use fewer or coarser "
            "factors, or load the data and use ccvreg.ols."
        )

    def _plainly_over(self, most: int) -> bool:
        """Count the patterns before their sums fill the engine, if the first rows have many."""
        head, keys = self.plan.head, list(self._keys)
        if "all" in keys:
            return False
        seen = len(head.group_by(keys).aggregate([]))
        if seen > most or len(head) < self.plan.head_rows or 10 * seen < 9 * len(head):
            return seen > most
        query = self._frame.select(*keys).unique().select(n=nw.len())
        return self.plan.source.collect(query, "Counting the combinations")["n"][0].as_py() > most

    def _select(
        self, table: pa.Table, found: Mapping[str, tuple[Array, pa.Array]], keyed: Sequence[str]
    ) -> tuple[Array, Array]:
        """Report the rows dropped. Return the groups that have ids and weight, and those kept."""
        plan, state, count = self.plan, table["state"].to_numpy(), table["n"].to_numpy()
        if not len(table):
            raise InputError("The data have no rows. Check the file or the filter.")
        no_id = state == NO_ID
        faulty = list[str]()
        for name in plan.roles.partitions:
            codes, values = found[plan.other(name)]
            absent = codes < 0
            if plan.columns[name].kind == "text":
                blank = np.flatnonzero(pc.equal(pc.utf8_trim_whitespace(values), ""))
                absent |= np.isin(codes, blank)
            no_id = no_id | absent
            faulty += [name] * bool(absent.any())
        faulty += plan.roles.finer if (state == NO_ID).any() else ()
        faulty = list(dict.fromkeys(faulty))
        no_value = reduce(operator.or_, (found[plan.alias[c]][0] < 0 for c in keyed), state != KEPT)
        offsets = [n for n in (plan.roles.offset, plan.roles.exposure) if isinstance(n, str)]
        reasons = {
            f"no {listing(faulty, conjunction='or')}": no_id,
            "a zero or missing weight": state == NO_WEIGHT,
            f"no {listing(offsets, conjunction='or')}": state == NO_OFFSET,
            "a missing value in the formula's variables": no_value,
        }
        kept = state != OUTSIDE
        if subpopulation := plan.roles.subpopulation:
            if (state == UNDECIDED).any():
                raise not_boolean(subpopulation)
            self.notes.append(subpopulation_note(subpopulation, count[kept].sum(), count.sum()))
        for reason, dropped in reasons.items():
            if lost := count[kept & dropped].sum():
                self.notes.append(dropped_note(lost, count[kept].sum(), reason))
            kept &= ~dropped
        return ~no_id & ~np.isin(state, (NO_WEIGHT, NO_OFFSET, OUTSIDE)), kept

    def _check_values(self) -> None:
        plan, table = self.plan, self._table
        if (weights := plan.roles.weights) and (
            table["lightest"].to_numpy().min() < 0 or np.isinf(self.moments.weight_sum).any()
        ):
            raise InputError(
                f"Weights must be finite and not negative, but some of {weights} are. Correct or "
                "drop those rows."
            )
        if plan.roles.has_offset and not np.isfinite(self.total("offsets")).all():
            raise InputError(
                "The offset must be finite, and the exposure finite and positive, but some rows' "
                "are not. Correct or drop them."
            )
        names = [*(":".join(sorted(codes)) for codes in self.features), plan.formula.outcome]
        squares = np.diagonal(self.moments.first, axis1=1, axis2=2)[:, 1:]
        bad = [n for n, ok in zip(names, np.isfinite(squares).all(axis=0), strict=True) if not ok]
        bad += [
            code
            for code, key in self.keys.items()
            if key.labels.dtype.kind == "f" and np.isinf(key.labels[key.codes]).any()
        ]
        if bad:
            raise InputError(
                f"{listing(bad)} is infinite in some rows, as the log of 0 is. Drop or recode them."
            )
        for i, (code, text) in enumerate(plan.doubts):
            if count := table[f"doubt{i}"].to_numpy().sum():
                raise InputError(text.format(code=code, rows=counted(count, "row")))

    def _binary(self, code: str) -> TwoValued | None:
        """A variable takes only its extremes if its variance is the largest that they allow."""
        alias, n = self.plan.alias[code], self.count
        low, high, total, square = (
            self._table[f"{alias}_{name}"].to_numpy() for name in ("low", "high", "sum", "square")
        )
        least, most, start = low.min(), high.max(), self.plan.head[alias].to_numpy()[0]
        if not (np.isin(low, (least, most)) & np.isin(high, (least, most))).all() or least == most:
            return None
        a, b = least - start, most - start
        slack = ((a + b) * total - square - a * b * n) / (b - a) ** 2
        if (slack > 1e-10 * n).any():
            return None
        return TwoValued(least, most, np.round((total - a * n) / (b - a)))

    def locate(self, table: pa.Table) -> Array:
        """Return the pattern of each row of `table`, or -1 if it is in none."""
        if "all" in self._keys:
            return np.zeros(len(table), np.intp)
        codes = [
            pc.index_in(_plain(table[alias]), values).fill_null(-1).to_numpy().astype(np.intp)
            for alias, values in self._distinct.items()
        ]
        return self._index.get_indexer(pd.MultiIndex.from_arrays(codes))

    def rows(self, lookups: Mapping[str, Array], chosen: Array | None = None) -> Frame:
        """Return the rows of the `chosen` patterns, with their entries of the `lookups` [P]."""
        frame = self._frame.filter(nw.col("state") == KEPT) if self._filtered else self._frame
        if not lookups:
            return frame
        table = self._table.select(list(self._keys))
        for name, values in lookups.items():
            table = table.append_column(name, pa.array(values))
        table = table if chosen is None else table.filter(chosen)
        return frame.join(self.plan.source.upload(table), on=list(self._keys))

    def on(self, frame: Frame, weighted: bool) -> "FirstScan":
        """Return this scan for some of its `rows`, which may have another outcome and weight."""
        twin = copy(self)
        twin._frame, twin.weighted, twin._filtered = frame, weighted, False
        return twin

    def moved_rows(self, at: Coordinates, lookups: Mapping[str, Array]) -> Frame:
        """Return `rows` with the columns d0, d1, ... and e."""
        lookups = dict(lookups)
        values = self.values()
        values[-1] = dot([np.array([at.scale])], values[-1:], lookups)
        moved = {
            f"u{j}": value - by_pattern(centre, lookups)
            for j, (value, centre) in enumerate(zip(values, at.centre.T, strict=True))
        }
        *u, y = map(nw.col, moved)
        columns = {"e": y - dot(at.slopes.T, u, lookups)}
        if u:
            unmixing = linalg.solve_triangular(at.mixing, np.eye(len(u)), lower=True)
            columns |= {f"d{j}": dot(row[:, None], u, lookups) for j, row in enumerate(unmixing)}
        return self.rows(lookups).with_columns(**moved).with_columns(**columns)

    def sum_up(self, rows: Frame, sums: Mapping[str, nw.Expr], description: str) -> pa.Table:
        """Take some `sums` of this scan's `rows`, with a row for each pattern."""
        query = rows.group_by(*self._keys).agg(**{"n": nw.len(), **sums})
        table = self.plan.source.collect(query, description)
        pattern = self.locate(table)
        table = table.take(np.argsort(pattern)[np.count_nonzero(pattern < 0) :])
        if not np.array_equal(table["n"].to_numpy(), self.count):
            raise changed()
        return table

    def rescan(
        self, at: Coordinates, full: bool = True, more: Mapping[str, nw.Expr] = {}
    ) -> PatternMoments:
        """Sum the products in new coordinates, and any `more`."""
        products, rows = self._products(full), self.moved_rows(at, {})
        table = self.sum_up(rows, {**products.aggregates, **more}, "Summing the residuals")
        return replace(
            products.read(table, at), more={name: table[name].to_numpy() for name in more}
        )


def changed() -> InputError:
    return InputError(
        "The source gave other rows on a second scan. If it is random or still being written, "
        "save it to a file first."
    )


def by_pattern(values: Array, lookups: dict[str, Array]) -> nw.Expr:
    """Return a value per pattern as an expression, adding it to `lookups` unless it is constant."""
    if (values == values[0]).all():
        return number(values[0])
    name = f"l{len(lookups)}"
    lookups[name] = np.ascontiguousarray(values)
    return nw.col(name)


def dot(weights: Iterable[Array], values: Sequence[nw.Expr], lookups: dict[str, Array]) -> nw.Expr:
    """Return Σ weight · value, each weight being given by pattern."""
    terms = [
        value if (weight == 1).all() else by_pattern(weight, lookups) * value
        for weight, value in zip(weights, values, strict=True)
        if weight.any()
    ]
    return reduce(operator.add, terms) if terms else number(0)


def _plain(column: pa.ChunkedArray) -> pa.Array:
    values = column.combine_chunks()
    return pc.add(values, 0.0) if pa.types.is_floating(values.type) else values  # No -0.0.


def labels_of(values: pa.Array, column: LazyColumn) -> Array:
    """Return the engine's distinct `values` of `column` as they would be in memory."""
    labels = values.to_numpy(zero_copy_only=False)
    if pa.types.is_date(values.type):
        return labels.astype(object)
    if column.frequency:
        return np.array([pd.Period(ordinal=int(n), freq=column.frequency) for n in labels], object)
    if pa.types.is_decimal(values.type):
        return ids.as_numbers(labels)
    is_narrow = isinstance(column.like, np.dtype) and column.like.kind == "f"
    return labels.astype(column.like) if is_narrow else labels


def encode(column: pa.ChunkedArray) -> tuple[Array, pa.Array]:
    """Number the values in their order. Return the codes, -1 where missing, and the values."""
    values = _plain(column)
    distinct = values.unique()
    distinct = distinct.filter(pc.invert(distinct.is_null(nan_is_null=True))).sort()
    return pc.index_in(values, distinct).fill_null(-1).to_numpy().astype(np.intp), distinct
