"""The balance table of an experiment."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from ccvreg._arrays.kernels import is_constant_within
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.rows import RowMap, from_polars
from ccvreg._notes import emit, listing
from ccvreg._report import grid, latex
from ccvreg._report.grid import Cell, Grid, Line, spanning
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg.adjustment import adjust
from ccvreg.exceptions import InputError, UnknownOptionError
from ccvreg.model import ols
from ccvreg.tables import _arguments
from ccvreg.tables._entries import entries
from ccvreg.tables._extras import pvalue_cell
from ccvreg.tables._legend import MISSING, Legend
from ccvreg.tables._table import Table, revealed

_MOST_LEVELS = 30
_JOINT = "Joint test, p-value"
_METHOD = (
    "A normalised difference is divided by the root of the two arms' mean variance. The joint test "
    "is of the least p-value, adjusted for all of them by the Romano-Wolf method."
)
_COMPARED = ("Difference", "Normalised", "p-value")


@takes_design
def balance(
    variables: str | Sequence[str],
    arm: str,
    data: Any,
    *,
    control: Any = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    weights: PerRow | None = None,
    **design: Unpack[DesignArguments],
) -> Table:
    """Compare the arms of an experiment on traits from before it.

    Parameters
    ----------
    variables : list of str
        The traits' columns. Text or a categorical gives a row for each level. Each trait uses the
        rows that have it.
    arm : str
        The column that holds each row's arm.
    data : DataFrame
        A pandas or Polars frame.
    control : optional
        The arm that the others are compared with. By default the one called "control", or else
        the lowest, or a categorical's first.
    labels : dict, optional
        Text to show in place of the name of a trait or an arm.
    digits : int, optional
        The decimals of means and differences. By default they suit each trait's spread.
    weights : str or array_like, optional
        Sampling or analytic weights.
    **design

    Returns
    -------
    Table
        Each arm's mean; for each other arm its difference from control, the normalised difference
        and the advised p-value; and a joint test. ``table`` holds the numbers.

    Notes
    -----
    With `assignment_strata`, differences are taken within them. The joint test is the first step
    of `adjust_pvalues`, so it holds with more traits than clusters, where an F test does not.

    That test is best at finding one large imbalance, and may miss many small ones.

    Examples
    --------
    >>> print(ccvreg.balance(["age", "male"], "w", data, groups="village"))  # doctest: +SKIP
    """
    if not isinstance(frame := from_polars(data), pd.DataFrame):
        raise InputError(f"data must be a pandas or Polars frame, not {type(data).__name__}.")
    if "treatment" in design:
        raise UnknownOptionError("balance takes no treatment=. Its second argument names the arms.")
    marked, rows = latex.StandIns(), RowMap.of_frame(frame)
    text = _arguments.labels(labels, marked.hide)
    digits = None if digits is None else options.whole(0, 15)("digits", digits)
    variables = _arguments.strings("variables", variables, "['age', 'male']")
    if not isinstance(arm, str) or arm in variables:
        raise InputError("arm must name the column of the arms, and not be among the variables.")
    arms = _arms(arm, pd.Series(rows.column(arm, "arm")[1]), control)
    plain = {str(a): a if isinstance(a, str) else f"{arm} = {a}" for a in arms.categories}
    names = [text.get(level, name) for level, name in plain.items()]
    given: dict[str, Any] = {**design, "weights": weights, "treatment": f"C(Q({arm!r}))"}
    if design.get("assignment_strata") is not None and design.get("fixed_effects") is None:
        given["fixed_effects"] = [design["assignment_strata"]]

    def model_of(name: str, values: Array) -> Any:
        for level in arms.categories.difference(arms[~np.isnan(values)].dropna().unique()):
            raise InputError(f"{name} is missing wherever {arm} is {level}. Leave it out.")
        own = frame.assign(**{arm: arms, name: values})
        return ols(f"Q({name!r}) ~ {given['treatment']}", own, **given)

    models = {}
    for name, label, values in (each for v in variables for each in _traits(v, rows, text)):
        if label in models:
            raise InputError(f"{name} is given twice, or has another trait's label. Change that.")
        models[label] = model_of(name, values)
    fits = {label: model.fit() for label, model in models.items() if _varies(model)}
    if not fits:
        raise InputError("No trait varies, so there is nothing to compare.")
    views = _arguments.columns(fits, None, str)
    joint = adjust({label: (view, view.own) for label, view in views.items()}, "", None)
    emit(joint.notes)

    numbers = {label: _compare(model, fits.get(label)) for label, model in models.items()}
    lines = [
        _line(label, numbers[label], m.endog, len(names), digits) for label, m in models.items()
    ]
    width = len(lines[0].cells)
    totals = _totals(model_of(f"{arm}, by number", 1.0 * arms.codes), text)
    for label, counts in totals.items():
        cells = [f"{count:,}" for count in counts] + [""] * (width - len(names))
        lines.append(Line(label, cells, ruled=label == "Observations"))
        numbers[label] = [*counts, *[np.nan] * (width - len(names))]
    numbers[_JOINT] = [*[np.nan] * (width - 2), np.fmin.reduce(joint.adjusted), np.nan]
    lines.append(Line(_JOINT, [*[""] * (width - 2), pvalue_cell(numbers[_JOINT][-2]), ""]))

    columns = [("Mean", name) for name in names]
    columns += [(f"{name} less {names[0]}", each) for name in names[1:] for each in _COMPARED]
    top, header = map(list, zip(*columns, ("", "N"), strict=True))
    shown = entries(list(views.values()), None, {})
    dummies = {
        f"{given['treatment']}[T.{level}]": name for level, name in zip(plain, names, strict=True)
    }
    notes = [
        _METHOD
        + " Differences are within the absorbed effects." * bool(given.get("fixed_effects")),
        *Legend(views, None, {**dummies, **text}, ["pvalue"]).footnotes(shown, None, (), {}),
    ]
    index, *levels = ([str(marked.reveal(x)) for x in each] for each in (numbers, top, header))
    return Table(
        pd.DataFrame(list(numbers.values()), index, pd.MultiIndex.from_arrays(levels), float),
        [marked.reveal(note, latex.sentence) for note in notes],
        revealed(Grid(None, header, lines, spanning(top)), marked),
    )


def _levels(name: str, values: pd.Series) -> pd.Categorical:
    """Return the levels that occur, in order. Blank text is missing."""
    found = pd.Categorical(values).remove_unused_categories()
    blank = [level for level in found.categories if not str(level).strip()]
    if len(found.categories) > _MOST_LEVELS:
        raise InputError(
            f"{name} has {len(found.categories):,} different values, such as "
            f"{found.categories[0]!r}. A trait must be numbers, or like the arms have at most "
            f"{_MOST_LEVELS} levels."
        )
    found = found.remove_categories(blank) if blank else found
    whole = all(isinstance(level, float) and level.is_integer() for level in found.categories)
    return found.rename_categories(int) if whole else found


def _arms(name: str, values: pd.Series, control: Any) -> pd.Categorical:
    """Return each row's arm, with the `control` as the first level."""
    levels = (found := _levels(name, values)).categories.tolist()
    if len(levels) < 2:
        raise InputError(f"{name} must hold two arms or more, but has {len(levels)}.")
    if control is not None and control not in levels:
        raise InputError(f"control={control!r} is no arm of {name}: {listing(map(repr, levels))}.")
    if control is None:
        control = next((level for level in levels if str(level).lower() == "control"), None)
    return found.reorder_categories(sorted(levels, key=lambda level: level != control))


def _traits(name: str, rows: RowMap, labels: Mapping[str, str]) -> Iterator[tuple[str, str, Array]]:
    """Yield the name, label and values of a column, or of each of its levels."""
    values, label = pd.Series(rows.column(name, "variables")[1]), labels.get(name, name)
    if pd.api.types.is_numeric_dtype(values.dropna().infer_objects()):
        yield name, label, values.astype("Float64").to_numpy(float, na_value=np.nan)
        return
    found = _levels(name, values)
    for code, level in enumerate(found.categories):
        marks = np.where(found.codes < 0, np.nan, found.codes == code)
        yield f"{name}: {level}", f"{label}: {level}", marks


def _varies(model: Any) -> bool:
    """Tell whether the arms could differ, as they cannot on a trait that made the strata."""
    effects = model._sample.design.absorbed
    fixed = any(is_constant_within(model.endog, each.codes, each.size) for each in effects)
    return bool(np.ptp(model.endog)) and not fixed


def _members(model: Any) -> Array:
    """Mark the rows [A, N] of each arm."""
    others = model.exog[:, [name != "Intercept" for name in model.exog_names]].T == 1
    return np.vstack([~others.any(axis=0), others])


def _compare(model: Any, fit: Any) -> list[float]:
    """Return the arms' means, what is `_COMPARED` for each but the first, and the rows' number."""
    weights = model._sample.weights
    weights = np.ones(len(model.endog)) if weights is None else weights
    own = [(model.endog[rows], weights[rows]) for rows in _members(model)]
    out = [float(np.average(values, weights=w)) for values, w in own]
    variances = [np.cov(values, aweights=w) if len(w) > 1 else np.nan for values, w in own]
    terms = [name for name in model.exog_names if name != "Intercept"]
    for term, variance in zip(terms, variances[1:], strict=True):
        gap, pvalue = (0.0, np.nan) if fit is None else (fit.params[term], fit.pvalues[term])
        spread = np.sqrt((variance + variances[0]) / 2) if fit else 0
        out += [gap, float(gap / spread) if spread > 0 else np.nan, pvalue]
    return [*out, len(model.endog)]


def _line(
    label: str, numbers: Sequence[float], values: Array, n_arms: int, digits: int | None
) -> Line:
    places = grid.decimals([values.std() or 1.0]) if digits is None else digits

    def cell(value: float, places: int | None) -> Cell:
        value = value if places is None else round(value, places) + 0.0  # No minus before a zero.
        return Cell(MISSING) if np.isnan(value) else Cell(grid.number(value, places), number=True)

    cells = [cell(mean, places) for mean in numbers[:n_arms]]
    for gap, normalised, pvalue in np.reshape(numbers[n_arms:-1], (-1, 3)):
        cells += [cell(gap, places), cell(normalised, 2), pvalue_cell(pvalue)]
    return Line(label, [*cells, f"{numbers[-1]:,}"])


def _totals(model: Any, labels: Mapping[str, str]) -> dict[str, list[int]]:
    """Count each arm's rows and clusters."""
    members = _members(model)
    totals = {"Observations": members.sum(axis=1).tolist()}
    for groups in model._sample.design.groups:
        counts = [len(np.unique(groups.codes[rows])) for rows in members]
        totals[f"Clusters ({labels.get(groups.name, groups.name)})"] = counts
    return totals


balance.__module__ = "ccvreg"
