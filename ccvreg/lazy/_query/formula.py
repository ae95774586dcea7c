"""A formula as engine expressions. patsy parses it, and codes its categorical factors."""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import representatives
from ccvreg._common.memory import available_memory, in_words
from ccvreg._common.types import Array
from ccvreg._design import idioms, ids, terms, transforms
from ccvreg._design.terms import column_name, inside_c, names_in
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.lazy._query.expressions import Translator, parse
from ccvreg.lazy._sources.engines import LazyColumn

MAX_COLUMNS = 2000
_MAX_ENTRIES = 100_000_000
_BYTES_PER_ENTRY = 72
"""At the peak of a fit, for each column and pattern."""


class TooManyPatterns(NotApplicableError):
    """The sums by pattern would not fit."""


@dataclass(frozen=True)
class Factor:
    """A factor of the formula. `coding` holds the contrast and levels given to ``C``."""

    column: LazyColumn
    categorical: bool
    coding: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Regressors:
    """The columns of the model.

    On a row of pattern p, column j is ``loading[p, j]`` times the row's feature number
    ``feature[j]``, or times 1 where that is -1.
    """

    names: tuple[str, ...]
    terms: tuple[terms.Term, ...]
    loading: Array
    feature: Array
    constant: int | None
    spec: Any = None
    """patsy's description of the coding."""

    def without(self, names: Collection[str]) -> "Regressors":
        kept = [j for j, name in enumerate(self.names) if name not in names]
        left = ([kept.index(j) for j in term.columns if j in kept] for term in self.terms)
        each = zip(self.terms, left, strict=True)
        return Regressors(
            tuple(self.names[j] for j in kept),
            tuple(replace(term, columns=tuple(columns)) for term, columns in each if columns),
            self.loading[:, kept],
            self.feature[kept],
            None if self.constant is None else kept.index(self.constant),
        )


class Formula:
    """The parsed text of a formula. `variables` are the caller's."""

    def __init__(self, text: str, variables: Mapping[str, Any]) -> None:
        self.text, self.effects = terms.split_effects(idioms.rewritten(text))
        self.variables = {**variables, **idioms.functions(self.text, variables)}
        terms.written(self.text)  # Refuses a formula of too many terms, before it is expanded.
        try:
            self._parsed = patsy.ModelDesc.from_formula(self.text)
        except patsy.PatsyError as error:
            transforms.Evaluator(self.text, pd.DataFrame(), {}).refuse_carets()
            raise InputError(f"The formula cannot be read. {error}") from error
        left = [factor.name() for term in self._parsed.lhs_termlist for factor in term.factors]
        if len(left) != 1 or not self._parsed.rhs_termlist:
            raise InputError(
                f"The formula {text!r} must read 'outcome ~ regressors', with one outcome."
            )
        self.outcome = left[0]
        self.terms = [tuple(f.name() for f in term.factors) for term in self._parsed.rhs_termlist]
        codes = dict.fromkeys(code for term in self.terms for code in term)
        self._nodes = {code: parse(code) for code in codes}

    def names(self) -> tuple[list[str], list[str]]:
        """Return the names whose values enter a calculation, and those that are only in C()."""
        values, labels = names_in(parse(self.outcome)), list[str]()
        for node in self._nodes.values():
            inner = inside_c(node)
            (labels if column_name(inner) else values).extend(names_in(inner or node))
        return values, labels

    def factors(self, translate: Translator) -> dict[str, Factor]:
        factors = {}
        for code, node in self._nodes.items():
            column = translate(inside_c(node) or node)
            if isinstance(node, ast.Call) and inside_c(node):
                factors[code] = Factor(column.as_label(), True, self._coding(node))
            elif column.kind == "other":
                raise InputError(f"{code} holds dates or times. Write C({code}) for dummies.")
            else:
                factors[code] = Factor(column, column.is_factor or not column.is_number)
        return factors

    def _coding(self, call: ast.Call) -> dict[str, Any]:
        """Evaluate the arguments of ``C`` after the first, which do not depend on the rows."""
        nodes: dict[Any, ast.expr] = dict(zip(("contrast", "levels"), call.args[1:], strict=False))
        nodes |= {keyword.arg: keyword.value for keyword in call.keywords}
        scope = patsy.EvalEnvironment([self.variables, vars(patsy.builtins)])
        try:
            coding = {name: scope.eval(ast.unparse(node)) for name, node in nodes.items()}
            patsy.builtins.C([], **coding)
        except Exception as error:
            raise InputError(f"{ast.unparse(call)} could not be evaluated: {error}.") from error
        return coding

    def regressors(
        self,
        factors: Mapping[str, Factor],
        keys: Mapping[str, Grouping],
        features: Sequence[frozenset[str]],
        n_patterns: int,
    ) -> Regressors:
        """Code the patterns. `keys` are the factors constant in each, with all their levels."""
        self._refuse_huge(factors, keys, n_patterns)
        profile = np.zeros(n_patterns, np.intp)
        if keys:
            profile = ids.restrict(ids.cross("", list(keys.values())), None).codes
        example = representatives(profile, int(profile.max()) + 1)
        data = {
            code: _values(factor, keys[code], example) if code in keys else np.ones(len(example))
            for code, factor in factors.items()
        }
        if not data:
            return Regressors(("Intercept",), (), np.ones((n_patterns, 1)), np.array([-1]), 0)
        right = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        complete = patsy.NAAction(NA_types=[])  # Otherwise patsy takes the text "Nan" for missing.
        try:
            matrix = patsy.dmatrix(patsy.ModelDesc([], right), data, NA_action=complete)
        except patsy.PatsyError as error:
            raise InputError(f"The formula could not be evaluated. {error}") from error
        names = matrix.design_info.column_names
        found = terms.from_spec(matrix.design_info, names, names, self.text)
        feature = np.full(len(names), -1)
        for term in found:
            if product := product_of(term.factors, keys):
                feature[list(term.columns)] = features.index(product)
        constant = names.index("Intercept") if () in self.terms else None
        loading = np.asarray(matrix)[profile]
        return Regressors(tuple(names), found, loading, feature, constant, matrix.design_info)

    def _refuse_huge(
        self, factors: Mapping[str, Factor], keys: Mapping[str, Grouping], n_patterns: int
    ) -> None:
        widths = {
            ":".join(term): math.prod(
                max(keys[f].size, len(factors[f].column.levels or ()), 2) - 1
                for f in term
                if factors[f].categorical
            )
            for term in self.terms
        }
        total = sum(widths.values())
        need, free = _BYTES_PER_ENTRY * total * n_patterns, available_memory()
        if total > MAX_COLUMNS or total * n_patterns > _MAX_ENTRIES:
            limit = (
                f"A lazy fit takes {MAX_COLUMNS:,} columns, and {_MAX_ENTRIES:,} for the product"
            )
        elif need > free:
            limit = f"That needs about {in_words(need)} of memory, and {in_words(free)} is free"
        else:
            return
        raise TooManyPatterns(
            f"The formula expands to {total:,} columns, most of them from "
            f"{max(widths, key=widths.__getitem__)}, for {n_patterns:,} combinations of clusters "
            f"and levels. {limit}. Absorb large factors after '|'; if one is a number stored as "
            "text, convert it in the source."
        )


def product_of(term: Sequence[str], keys: Collection[str]) -> frozenset[str]:
    """Return the factors of `term` that vary within a pattern. Their product is a *feature*."""
    return frozenset(code for code in term if code not in keys)


def _values(factor: Factor, key: Grouping, rows: Array) -> Any:
    if not factor.categorical:
        return key.labels[key.codes[rows]].astype(float)
    levels = pd.Series(key.labels).tolist()
    if factor.column.exact is not None:  # As in memory, decimals are named as floats.
        levels = [float(level) if abs(level) < 2**53 else level for level in levels]
    elif factor.column.kind == "int":
        levels = [int(level) if level == int(level) else level for level in levels]
    values = pd.Index(levels, dtype=object).to_numpy()[key.codes[rows]]
    declared = (False, True) if factor.column.kind == "bool" else factor.column.levels or ()
    order = dict.fromkeys([*declared, *levels])
    given = {name: value for name, value in factor.coding.items() if value is not None}
    return patsy.builtins.C(values, **({"levels": list(order)} | given))
