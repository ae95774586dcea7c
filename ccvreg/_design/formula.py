"""From a formula and data to the outcome, the regressors and their `Sample`."""

import re
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.formula.formulatools import handle_formula_data

from ccvreg._design import columns, terms
from ccvreg._design.rows import RowMap, from_polars
from ccvreg._design.sample import Sample
from ccvreg._notes import suggestion, warn
from ccvreg.exceptions import InputError

IS_0_14 = statsmodels.__version__.startswith("0.14")
SPEC = "design_info" if IS_0_14 else "model_spec"
"""The attribute of ``model.data`` under which statsmodels looks for the formula's spec."""


class _MissingValues(InputError, patsy.PatsyError):
    """Caught by code written for statsmodels, too."""


@dataclass(frozen=True)
class Built:
    """A formula, evaluated."""

    endog: Any
    exog: Any
    spec: Any
    sample: Sample
    recipe: dict[str, Any]
    """What `rebuild_spec` needs: the formula proper, the caller's variables, rows and columns."""


def caller_variables(formula: Any, eval_env: Any) -> dict[str, Any]:
    """Return the variables that `formula` may name, from the frame that called the model."""
    if isinstance(eval_env, patsy.EvalEnvironment) and not IS_0_14:
        warn("EvalEnvironment is deprecated in statsmodels. Pass a dict.", FutureWarning)
    if not isinstance(eval_env, int | np.integer | Mapping | patsy.EvalEnvironment | None):
        raise TypeError(f"eval_env must be an integer or a dict, not {type(eval_env).__name__}.")
    scope: Any = eval_env
    if eval_env is None or isinstance(eval_env, int | np.integer):
        scope = {}
        if eval_env != -1:
            frame: Any = sys._getframe()
            while frame.f_back and frame.f_globals.get("__name__", "").startswith("ccvreg."):
                frame = frame.f_back
            for _ in range(1, eval_env or 1):
                frame = frame.f_back or frame
            scope = ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})
    return _named_in(formula, getattr(scope, "namespace", scope))


def _named_in(formula: Any, scope: Any) -> dict[str, Any]:
    text = formula if isinstance(formula, str) else formula.describe()
    names = [*re.findall(r"[^\W\d]\w*", text), *re.findall(r"""["']([^"']+)["']""", text)]
    found = {}
    for name in names:
        with suppress(KeyError):
            found[name] = scope[name]
    return found


def build(
    formula: Any,
    data: Any,
    subset: Any,
    drop_cols: Sequence[str] | None,
    missing: str,
    eval_env: Any,
    arguments: Mapping[str, Any],
    weighted: bool,
) -> Built:
    if not isinstance(formula, str | patsy.ModelDesc):
        raise InputError(f"formula must be text such as 'y ~ w + x', not {type(formula).__name__}.")
    main, effects = terms.split_effects(formula) if isinstance(formula, str) else (formula, [])
    if isinstance(main, str) and not ("~" in main and all(terms.split_top(main, "~"))):
        raise InputError(f"The formula {formula!r} must read 'outcome ~ regressors'.")
    variables = caller_variables(main, eval_env)
    frame, others = _as_frame(data, main, variables)
    drop = missing == "drop"
    sample = Sample.read(RowMap.of_frame(frame, subset), arguments, weighted, drop)
    if effects:
        sample = sample.absorbing(effects, drop)
    variables = {n: v for n, v in (variables | others).items() if not sample.rows.has(n)}
    # A lag must see the rows that have no weight or id, as in statsmodels.
    seen = sample.rows if _is_rowwise(main) else replace(sample.rows, kept=sample.rows.subset)
    recipe: dict[str, Any] = {
        "formula": main,
        "variables": variables,
        "kept": seen.kept,
        "drop_cols": [drop_cols] if isinstance(drop_cols, str) else list(drop_cols or ()),
        "arms": [name for name in sample.design.treatment if isinstance(name, str)],
    }

    endog, exog, spec, dropped, used = _evaluate(recipe, seen)
    if seen.size > sample.rows.size:
        wanted = np.isin(seen.positions, sample.rows.positions)
        endog, exog = endog[wanted[~dropped]], exog[wanted[~dropped]]
        dropped, used = dropped[wanted], used[wanted]
    if dropped.any() and not drop:
        raise _MissingValues(
            f"The formula's variables are missing in {dropped.sum():,} of the rows. "
            "Pass missing='drop', or drop those rows first."
        )
    sample = sample.without(dropped, "a missing value in the formula's variables")
    all_names = list(exog.columns)
    if recipe["drop_cols"]:
        exog = exog[[name for name in all_names if name not in recipe["drop_cols"]]]
    found = terms.from_spec(spec, all_names, list(exog.columns), main)
    parsed = terms.written(main)
    codes = [*(parsed[0] if parsed else ()), *(code for term in found for code in term.factors)]
    design = sample.design.noting(*columns.hidden_missing(used, codes, ~dropped))
    endog.index = exog.index = sample.rows.take(frame.index)
    sample = replace(sample, design=design, terms=found)
    return Built(_one_outcome(endog), exog, _without(spec, recipe["drop_cols"]), sample, recipe)


def rebuild_spec(recipe: Mapping[str, Any], rows: RowMap) -> Any:
    """Evaluate a stored formula again. The engines' specs cannot be pickled."""
    spec = _evaluate(recipe, replace(rows, kept=recipe["kept"]))[2]
    return _without(spec, recipe["drop_cols"])


def _is_rowwise(formula: Any) -> bool:
    parsed = terms.written(formula)
    return parsed is not None and all(map(terms.is_rowwise, chain(parsed[0], *parsed[1])))


def _as_frame(
    data: Any, formula: Any, variables: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return `data` as a frame of our own, and the entries of a dict that are not columns."""
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False), {}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data), {}
    if data is not None and not isinstance(data, Mapping):
        raise InputError(
            f"data must be a pandas or Polars DataFrame, not {type(data).__name__}. "
            "For files and query engines, use ccvreg.lazy.ols."
        )
    if data is not None and not IS_0_14:
        text = "Using dict data is deprecated in statsmodels. Pass a DataFrame."
        warn(text, DeprecationWarning)
    entries = variables if data is None else dict(data) or _named_in(formula, data)
    lists = (list, np.ndarray, pd.Series, pd.Categorical)
    vectors = {n: v for n, v in entries.items() if isinstance(v, lists) and np.ndim(v) == 1}
    length = max(map(len, vectors.values()), default=0)
    frame = pd.DataFrame({name: v for name, v in vectors.items() if len(v) == length})
    return frame, {name: value for name, value in entries.items() if name not in frame}


def _evaluate(recipe: Mapping[str, Any], rows: RowMap) -> tuple[Any, Any, Any, Any, pd.DataFrame]:
    """Return the outcome, the regressors, their spec, the rows dropped and the columns used."""
    formula, parsed = recipe["formula"], terms.written(recipe["formula"])
    if parsed is None or "`" in str(formula):
        frame = rows.take(rows.frame).reset_index(drop=True)
    else:
        frame = columns.prepare(rows, *parsed, arms=recipe.get("arms", ()))
    if not _is_rowwise(formula):
        frame.index = rows.take(rows.index)
    scope = {
        name: _on_rows(name, value, rows, frame.index)
        for name, value in recipe["variables"].items()
    }
    try:
        (endog, exog), mask, spec = _matrices(formula, frame, scope)
    except MemoryError:
        raise
    except Exception as error:
        unknown = re.search(r"name '(.+?)' is not defined|named '(.+?)' found", str(error))
        if unknown is None:
            raise InputError(f"The formula could not be evaluated. {error}") from error
        name = unknown[1] or unknown[2]
        raise InputError(
            f"The formula uses {name!r}, which is neither a column of the data nor a variable."
            + suggestion(name, rows.frame.columns)
        ) from error
    dropped = np.zeros(rows.size, dtype=bool)
    if len(exog) != rows.size:
        if frame.index.is_unique:
            dropped = ~frame.index.isin(exog.index)
        elif mask is not None:
            dropped = np.asarray(mask, dtype=bool)
    if not exog.index.equals(frame.index[~dropped]):
        raise InputError(
            "The formula's terms come back on other rows than the data's, or on an index with "
            "duplicate labels. Make them columns of the data first."
        )
    return endog, exog, spec, dropped, frame


def _matrices(formula: Any, frame: pd.DataFrame, scope: dict[str, Any]) -> Any:
    depth = patsy.EvalEnvironment([scope]) if IS_0_14 else scope
    if len(frame) > 100_000 and _is_rowwise(formula) and not frame.isna().any(axis=None):
        # Dropping copies every column, even when there is nothing to drop.
        with suppress(patsy.PatsyError, ValueError):
            return handle_formula_data(frame, None, formula, depth=depth, missing="raise")
    return handle_formula_data(frame, None, formula, depth=depth)


def _on_rows(name: str, value: Any, rows: RowMap, index: pd.Index) -> Any:
    """Cut a variable of the caller's that has a value per row to the rows in use."""
    if isinstance(value, list) and len(value) == rows.n_source and rows.kept is not None:
        value = np.asarray(value)
    shaped = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical)
    if not shaped or value.shape[:1] != (rows.n_source,):
        return value
    if isinstance(value, pd.Series):
        return rows.column(value, name)[1].set_axis(index)
    if isinstance(value, pd.DataFrame):
        order = rows.column(pd.Series(np.arange(len(value)), value.index), name)[1]
        return value.take(order).set_axis(index)
    return rows.take(value)


def _one_outcome(endog: pd.DataFrame) -> pd.DataFrame:
    names = list(endog.columns)
    if len(names) == 2 and names[0].endswith("[False]") and names[1].endswith("[True]"):
        return endog[names[1:]].set_axis([names[1].removesuffix("[True]")], axis=1)
    if len(names) > 1:
        raise InputError(
            f"The outcome must be one numeric column, but it has {len(names):,}, such as "
            f"{names[0]!r}. Fit one outcome at a time."
        )
    return endog


def _without(spec: Any, drop_cols: Sequence[str]) -> Any:
    if not drop_cols:
        return spec
    if hasattr(spec, "term_names"):
        return spec.subset([name for name in spec.term_names if name not in drop_cols])
    dropped = {"1" if name == "Intercept" else name for name in drop_cols}
    return spec.subset([str(term) for term in spec.terms if str(term) not in dropped])
