"""What the engine must compute on each row, for one formula and design."""

import math
import operator
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import narwhals.stable.v2 as nw

from ccvreg._design import terms
from ccvreg._design.columns import unreadable
from ccvreg._design.spec import effect_parts
from ccvreg._design.surveys import not_boolean
from ccvreg.exceptions import InputError
from ccvreg.lazy._query.expressions import Translator, as_float, number, parse
from ccvreg.lazy._query.formula import Formula
from ccvreg.lazy._sources.engines import Frame, LazyColumn, Source

_HEAD_ROWS = 20_000
_HEAD_CELLS = 8_000_000
MAX_OTHER_COLUMNS = 2000

KEPT, NO_ID, NO_WEIGHT, NO_OFFSET, NO_VALUE, OUTSIDE, UNDECIDED = range(7)
"""The states of a row. Whether its keys are missing is read from the engine's answer.

The last two are of a subpopulation: the row is not in it, or its value is not a boolean.
"""


@dataclass(frozen=True)
class Roles:
    """The design arguments that name columns. An effect is the combination of its columns."""

    groups: tuple[str, ...] = ()
    effects: tuple[tuple[str, tuple[str, ...]], ...] = ()
    assignment: tuple[str, ...] = ()
    time: str | None = None
    weights: str | None = None
    treatment: tuple[str | int, ...] = ()
    assignment_strata: tuple[str, ...] = ()
    combined: frozenset[str] = frozenset()
    """The ids written ``a^b``, which are the combinations of several columns."""
    sampling_strata: tuple[str, ...] = ()
    population: str | None = None
    subpopulation: str | None = None
    searched: tuple[str, ...] = ()
    """Other columns to keep among the keys, since they may be levels of assignment."""
    apart: tuple[str, ...] = ()
    """The clusters and effects that are no keys, since the engine sums over them."""
    model: str = ""
    """The name of a likelihood, if the fit is by one."""
    offset: str | float | None = None
    exposure: str | float | None = None
    bias_correction: bool | None = None
    endogenous: str = ""
    """The terms that the fit leaves out, to be a reduced form."""
    repeated: tuple[str, ...] = ()
    """The instruments that it leaves out too."""

    @property
    def has_offset(self) -> bool:
        return self.offset is not None or self.exposure is not None

    @property
    def is_survey(self) -> bool:
        """Whether any of the roles is one that only a survey has."""
        return bool(self.sampling_strata or self.population or self.subpopulation)

    def among(self, names: Collection[str]) -> "Roles":
        """Find the combined ids: a column that has such a name is itself."""
        given = (*self.groups, *self.assignment, *self.assignment_strata, *self.sampling_strata)
        return replace(self, combined=frozenset(given).difference(names))

    def columns(self, *ids: str) -> list[str]:
        """Return the columns that make up `ids`."""
        known = {name: effect_parts(name) for name in self.combined} | dict(self.effects)
        parts = (known.get(name, [name]) for name in ids)
        return list(dict.fromkeys(name for each in parts for name in each))

    @property
    def partitions(self) -> list[str]:
        """The columns of the clusters, the absorbed effects and the strata that are keys."""
        ids = [*self.groups, *dict(self.effects), *self.assignment_strata, *self.sampling_strata]
        ids += filter(None, [self.population])
        return self.columns(*(name for name in ids if name not in self.apart))

    @property
    def finer(self) -> list[str]:
        """The ids that are too fine to group by."""
        return self.columns(*self.apart, *self.assignment, *filter(None, [self.time]))


class QueryPlan:
    """The expressions of a model, and its first rows.

    `frame` has the source's columns, then ``y``, ``f0``, ``f1``, ... for the factors,
    ``weight`` and ``offset`` if there are any, and ``state``.
    """

    def __init__(self, source: Source, formula: Formula, roles: Roles) -> None:
        roles = roles.among(source.names)
        self.source, self.formula, self.roles = source, formula, roles
        values, labels = formula.names()
        values = [name for name in values if name in source.names]
        values += filter(None, [roles.weights, roles.subpopulation, roles.population])
        values += [name for name in (roles.offset, roles.exposure) if isinstance(name, str)]
        labels = [name for name in labels if name in source.names]
        labels += [*roles.partitions, *roles.finer]
        translate = Translator({}, formula.variables, source.names)
        if not values and not labels:
            translate(parse(formula.outcome))
            raise InputError("The formula uses no column of the data.")
        self.columns = source.columns(values, labels)

        self.asked = asked = terms.asked_if_missing(terms.factors(formula.text))
        translate = Translator(dict(self.columns), formula.variables, source.names, asked)
        for name in (*roles.partitions, *roles.finer):
            self.columns[name] = self.columns[name].as_label()
        outcome = self._numeric(
            f"The outcome {formula.outcome!r}", translate(parse(formula.outcome))
        )
        self.factors = formula.factors(translate)
        self.doubts = translate.doubts
        self.alias = {code: f"f{i}" for i, code in enumerate(self.factors)}
        computed = {"y": outcome.expr}
        for code, factor in self.factors.items():
            column = factor.column
            computed[self.alias[code]] = column.expr if factor.categorical else as_float(column)
        if roles.weights is not None:
            weights = self._numeric(f"The weight {roles.weights!r}", self.columns[roles.weights])
            computed["weight"] = weights.expr
        if roles.has_offset:
            offset, exposure = self._number("offset", 0), self._number("exposure", 1)
            logged = nw.when(exposure > 0).then(exposure.log()).otherwise(number(-math.inf))
            known = ~LazyColumn(exposure, "float").missing
            computed["offset"] = offset + nw.when(known).then(logged)
        self.frame: Frame = source.frame.with_columns(**computed).with_columns(state=self._state())

    def _number(self, role: str, default: float) -> nw.Expr:
        if isinstance(given := getattr(self.roles, role), str):
            return self._numeric(f"The {role} {given!r}", self.columns[given]).expr
        return number(default if given is None else given)

    def _numeric(self, what: str, column: LazyColumn) -> LazyColumn:
        if column.kind not in ("text", "other"):
            return LazyColumn(as_float(column), "float")
        query = self.source.frame.select(value=column.expr).drop_nulls().head(_HEAD_ROWS)
        values = self.source.collect(query, "Reading the first rows").to_pandas()["value"]
        raise InputError(
            f"{what} is not numeric: it holds values such as {unreadable(values)!r}. Convert it in "
            "the source."
        )

    def _state(self) -> nw.Expr:
        numeric = [self.alias[code] for code, f in self.factors.items() if not f.categorical]
        absent = _any(LazyColumn(nw.col(name), "float").missing for name in ("y", *numeric))
        state = nw.when(absent).then(NO_VALUE).otherwise(KEPT)
        if self.roles.has_offset:
            absent = LazyColumn(nw.col("offset"), "float").missing
            state = nw.when(absent).then(NO_OFFSET).otherwise(state)
        if self.roles.weights is not None:
            weight = LazyColumn(nw.col("weight"), "float")
            state = nw.when(weight.missing | (weight.expr == 0)).then(NO_WEIGHT).otherwise(state)
        if self.roles.finer:
            blank = _any(is_blank(self.columns[name]) for name in self.roles.finer)
            state = nw.when(blank).then(NO_ID).otherwise(state)
        if (name := self.roles.subpopulation) is not None:
            if self.columns[name].kind in ("text", "other"):
                raise not_boolean(name)
            value = LazyColumn(as_float(self.columns[name]), "float")
            state = nw.when(value.expr == 1).then(state).otherwise(UNDECIDED)
            state = nw.when(value.missing | (value.expr == 0)).then(OUTSIDE).otherwise(state)
        return state.cast(nw.Int8)

    @cached_property
    def others(self) -> dict[str, LazyColumn]:
        """The source's columns, in the best type known, as far as the design guards look."""
        found = {}
        for position, name in enumerate(self.source.names[:MAX_OTHER_COLUMNS]):
            if (column := self.source.stored(position)) is not None:
                found[name] = column
        return found | self.columns

    @property
    def unseen(self) -> list[str]:
        """The columns beyond those."""
        return [name for name in self.source.names[MAX_OTHER_COLUMNS:] if name not in self.columns]

    def other(self, name: str) -> str:
        """Return the alias of a column of `others` in `head`."""
        return f"o{self.source.names.index(name)}"

    @property
    def sampled(self) -> dict[str, nw.Expr]:
        """The columns of a sample of rows."""
        numbers = ["y", *self.alias.values(), *["weight"] * bool(self.roles.weights)]
        model = {name: nw.col(name) for name in numbers + ["offset"] * self.roles.has_offset}
        return model | {self.other(name): column.expr for name, column in self.others.items()}

    def with_roles(self, **changes: Any) -> "QueryPlan":
        """Return the plan under other roles, which must leave the rows in use as they are."""
        plan = QueryPlan(self.source, self.formula, replace(self.roles, **changes))
        plan.head = self.head
        return plan

    @property
    def head_rows(self) -> int:
        """The most rows in `head`."""
        return min(_HEAD_ROWS, _HEAD_CELLS // len(self.others))

    @cached_property
    def head(self) -> Any:
        """The first rows in use, as an Arrow table. They guide the scans, and decide no result."""
        unused = [nw.col("state") != KEPT]
        unused += [is_blank(self.columns[name]) for name in self.roles.partitions]
        unused += [factor.column.missing for factor in self.factors.values() if factor.categorical]
        query = self.frame.filter(~_any(unused)).select(**self.sampled).head(self.head_rows)
        return self.source.collect(query, "Reading the first rows")

    def n_values(self, code: str) -> int:
        """Count a factor's distinct values in the first rows."""
        return len(self.head[self.alias[code]].unique())


def is_blank(column: LazyColumn) -> nw.Expr:
    if column.kind == "text":
        return column.missing | (column.expr.str.strip_chars() == "")
    return column.missing


def _any(conditions: Iterable[nw.Expr]) -> nw.Expr:
    return reduce(operator.or_, conditions)
