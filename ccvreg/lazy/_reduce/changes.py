"""What becomes of the regressors when one variable changes, as expressions on the rows.

The rules are those of ``_models/glm/changes.py``: a term that shares no variable with another is
changed on its own, and otherwise the variable is.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import narwhals.stable.v2 as nw
import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._common.types import Array
from ccvreg._design.terms import Term, bare_column, plain_column, variables
from ccvreg._sums.family import Regression
from ccvreg._sums.rows import needs_rows
from ccvreg.lazy._query.expressions import Translator, as_float, number, parse
from ccvreg.lazy._query.formula import Regressors, product_of
from ccvreg.lazy._query.scan import FirstScan
from ccvreg.lazy._sources.engines import LazyColumn


@dataclass(frozen=True)
class Values:
    """Regressors. In pattern p, column j is ``loading[p, j]`` times ``features[feature[j]]``."""

    loading: Array
    feature: Array
    features: list[nw.Expr]

    def only(self, columns: list[int]) -> Values:
        return replace(self, loading=self.loading * np.isin(np.arange(len(self.feature)), columns))


@dataclass(frozen=True)
class Change:
    """Some columns as they are `now`; and `after` and `before` a change, or their derivatives."""

    name: str
    now: Values
    after: Values
    before: Values | None


class Changes:
    """The changes of a fit's variables, in their columns' order."""

    def __init__(self, scan: FirstScan, fit: Regression, discrete: bool) -> None:
        self._scan, self._plan, self._fit, self._discrete = scan, scan.plan, fit, discrete
        self._keys = {c: key for c, key in scan.keys.items() if scan.plan.factors[c].categorical}
        products = (product_of(term, self._keys) for term in scan.plan.formula.terms)
        self._products = [each for each in dict.fromkeys(products) if each]
        own = self._coded(self._keys)
        self._terms = sorted(own.terms, key=lambda term: term.columns)
        self.exog = Values(own.loading, own.feature, self._features({}))
        self.left_out: list[str] = []

    def _coded(self, keys: Mapping[str, Grouping]) -> Regressors:
        plan = self._plan
        return plan.formula.regressors(plan.factors, keys, self._products, len(self._scan.count))

    def _data_of(self, code: str) -> set[str]:
        return set(variables(code)) & self._plan.columns.keys()

    def _keys_of(self, term: Term) -> list[str]:
        """Return what can change in a term: its categorical factors, and the others' variables."""
        each = ([c] if c in self._keys else sorted(self._data_of(c)) for c in term.factors)
        return [key for keys in each for key in keys]

    def _main(self, key: str) -> Term | None:
        own = (term for term in self._terms if len(term.factors) == 1)
        return next((t for t in own if key in (t.factors[0], plain_column(t.factors[0]))), None)

    def __iter__(self) -> Iterator[Change]:
        def is_linked(term: Term) -> bool:
            others = (other for other in self._terms if other is not term)
            return any(term.variables & t.variables & self._plan.columns.keys() for t in others)

        def is_fixed(key: str) -> bool:
            return bool(
                (main := self._main(key)) and not self._fit.identified[[*main.columns]].any()
            )

        linked, done = list(filter(is_linked, self._terms)), set[str]()
        for term in self._terms:
            keys = [key for key in self._keys_of(term) if term in linked and not is_fixed(key)]
            if not keys:
                yield from self._alone(term)
            for key in (key for key in keys if key not in done):
                done.add(key)
                yield from self._linked(key, [t for t in linked if key in self._keys_of(t)])

    def _alone(self, term: Term) -> Iterator[Change]:
        columns, exog = list(term.columns), self.exog
        if self._discrete and term.categorical and len(term.factors) == 1:
            yield from self._between_levels(term.factors[0], term.factors[0], columns)
            return
        table, numeric = exog.loading[:, columns], set(term.factors) - self._keys.keys()
        exclusive = np.isin(table, (0, 1)).all() and table.sum(axis=1).max() <= 1
        discrete = self._discrete and exclusive and all(map(self._is_dummy, numeric))
        ones = Values(np.ones_like(exog.loading), np.full(len(exog.feature), -1), exog.features)
        for j in columns:
            before = ones.only([]) if discrete else None
            yield Change(self._fit.names[j], exog.only(columns), ones.only([j]), before)

    def _linked(self, key: str, terms: list[Term]) -> Iterator[Change]:
        columns = [j for term in terms for j in term.columns]
        now, own = self.exog.only(columns), self._data_of(key)
        sharing = {c for c in self._plan.factors if c != key and own & self._data_of(c)}
        if key in self._keys:
            if sharing and (bare_column(key) or any(map(self._is_level, own))):
                raise needs_rows(f"Following {key} into {min(sharing)}, for its marginal effect,")
            if any(sharing.intersection(term.factors) for term in terms):
                self.left_out.append(key)
            else:
                yield from self._between_levels(key, bare_column(key) or key, columns)
        elif self._discrete and self._is_dummy(key):
            one, zero = (replace(now, features=self._features({key: number(v)})) for v in (1, 0))
            yield Change(key, now, one, zero)
        else:
            yield Change(key, now, replace(now, features=self._derivatives(key)), None)

    def _is_level(self, name: str) -> bool:
        return not self._plan.columns[name].is_number or self._is_dummy(name)

    def _is_dummy(self, code: str) -> bool:
        """Tell whether a numeric factor, or a variable, is 0 or 1 throughout."""
        scan, plan = self._scan, self._plan
        if code in scan.keys:
            return bool(np.isin(scan.keys[code].labels, (0, 1)).all())
        if code in plan.factors:
            return code in scan.binary and (scan.binary[code].low, scan.binary[code].high) == (0, 1)
        return set(plan.head[plan.other(code)].unique().to_pylist()) == {0, 1}

    def _between_levels(self, code: str, name: str, columns: list[int]) -> Iterator[Change]:
        """Compare each level of a factor with the reference."""
        key, main, now, at = self._keys[code], self._main(code), self.exog.only(columns), {}
        for level in np.unique(key.codes).tolist():
            same = replace(key, codes=np.full(len(key.codes), level))
            loading = self._coded({**self._keys, code: same}).loading
            at[level] = replace(now, loading=loading).only(columns)
        coding = np.array(
            [each.loading[0, list(main.columns if main else ())] for each in at.values()]
        )
        ones = coding.sum(axis=1)
        if main and np.isin(coding, (0, 1)).all() and sorted(ones) == [0, *[1] * (len(at) - 1)]:
            levels, unit = list(at.values()), replace(now, loading=np.ones_like(now.loading))
            for j, marks in zip(main.columns, coding.T, strict=True):
                after = levels[marks.argmax()] if marks.any() else unit.only([j])  # None is left.
                yield Change(self._fit.names[j], now, after, levels[ones.argmin()])
            return
        base, *others = at
        is_plain = not bare_column(code) or [str(key.labels[each]) for each in at] == ["0", "1"]
        for level in others:
            contrast = f"[{key.labels[level]} - {key.labels[base]}]" * (not is_plain)
            yield Change(name + contrast, now, at[level], at[base])

    def _features(self, moved: Mapping[str, nw.Expr]) -> list[nw.Expr]:
        """Return the products of numeric factors, and then 1, with some variables `moved`."""
        plan = self._plan
        columns = plan.columns | {name: LazyColumn(v, "float") for name, v in moved.items()}
        translate = Translator(columns, plan.formula.variables, plan.source.names, plan.asked)

        def factor(code: str) -> nw.Expr:
            changes = self._data_of(code) & moved.keys()
            return as_float(translate(parse(code))) if changes else nw.col(plan.alias[code])

        each = (reduce(operator.mul, map(factor, sorted(codes))) for codes in self._products)
        return [*each, number(1)]

    def _derivatives(self, name: str) -> list[nw.Expr]:
        """Differentiate from both sides. A jump, or the end of a function's domain, leaves one."""
        plan = self._plan
        value = as_float(plan.columns[name])
        spread = np.nanmax(seen := plan.head[plan.other(name)].to_numpy()) - np.nanmin(seen)
        step = 1e-6 * nw.max_horizontal(value.abs(), number(1e-3 * (spread or 1)))
        up, here, down = (self._features({name: v}) for v in (value + step, value, value - step))
        found = []
        for high, middle, low in zip(up, here, down, strict=True):
            right, left = (high - middle) / step, (middle - low) / step
            is_steep = [
                LazyColumn(a, "float").missing | (a.abs() > 1e3 * b.abs()) & ~b.is_nan()
                for a, b in ((right, left), (left, right))
            ]
            either = nw.when(is_steep[1]).then(right).otherwise((right + left) / 2)
            found.append(nw.when(is_steep[0]).then(left).otherwise(either))
        return found
