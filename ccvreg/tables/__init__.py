"""The table that goes into a paper."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._report import latex
from ccvreg._report.grid import Grid, Line, spanning
from ccvreg._report.latex import Latex, StandIns
from ccvreg.exceptions import InputError
from ccvreg.tables import _arguments
from ccvreg.tables._balance import balance
from ccvreg.tables._entries import entries, has_own_test, label_of
from ccvreg.tables._extras import Extras, pvalue_cell
from ccvreg.tables._legend import Legend, errors_in
from ccvreg.tables._plot import plot_coefficients
from ccvreg.tables._stack import Stack
from ccvreg.tables._table import Table, revealed
from ccvreg.tables._tests import adjusted_pvalues

__all__ = ["Latex", "Table", "balance", "plot_coefficients", "table"]


def table(
    results: Any,
    cov_types: str | Sequence[str] | Mapping[str, Mapping[str, Any] | None] | None = None,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    show: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    digits: int | None = None,
    stars: bool | str = False,
    star_levels: Sequence[float] = (0.1, 0.05, 0.01),
    control_mean: bool | str | Sequence[str] = False,
    joint: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    adjusted: bool | str | Mapping[str, Any] = False,
    estimator: bool = False,
    rows: Mapping[str, Any] | pd.DataFrame | None = None,
) -> Table:
    """Make a paper's table: a column per model, and standard errors under each coefficient.

    Parameters
    ----------
    results : list or dict of results
        Fits by ccvreg, in memory or lazy, or by statsmodels, pyfixest or linearmodels. The keys of
        a dict name the columns, which are otherwise numbered.
    cov_types : list of str, or dict, optional
        The standard errors to stack, in ``( )``, ``[ ]``, ``{ }`` and so on, up to six. A dict
        gives each its options, which may include design arguments such as ``groups``. By default
        each model shows the errors it was fitted with.
    keep : list of str, optional
        The terms to show, in order: coefficients, factors, or contrasts such as ``"a - b"``. By
        default all coefficients, with the intercept last, or left out under absorbed effects.
    labels : dict, optional
        Text to show in place of the name of a term, outcome, cluster variable, absorbed effect or
        ``cov_type``. Terms of different models that get one label share a row. Here and
        elsewhere, text is literal unless it is a `Latex`.
    show : list of {"std_err", "conf_int", "pvalue"}, optional
        What stands under each estimate, in order. By default the errors, and the p-values too
        where stars follow a test that a reader could not work out from an error.
    alpha : float, default 0.05
        One less the level of the intervals.
    digits : int, optional
        The number of decimals. By default, three or enough for two digits of each error.
    stars : bool or str, default False
        The ``cov_type`` whose p-values get stars. True means the first.
    star_levels : list of float, default (0.1, 0.05, 0.01)
        The p-values at or below which a coefficient gets one star, two, and so on.
    control_mean : bool, str or list of str, default False
        Add the mean outcome of the control arm, in each fit's sample and with its weights. If the
        models name no treatment, give the regressors or the factor that are 0 in that arm.
    joint : str, list of str, or dict, optional
        Add the p-value of a joint test: of terms that are all zero, or of a hypothesis such as
        ``"a = b"``. A dict gives several tests, each under its label.
    adjusted : bool, str or dict, default False
        Add the treatment's p-values, single and adjusted over all columns. True means Romano-Wolf.
        Or name a method of `adjust_pvalues`, or give a dict of its arguments.
    estimator : bool, default False
        Add a row that names each estimator, such as OLS or 2SLS.
    rows : dict or DataFrame, optional
        Rows of your own. Each label maps to a list with a cell for each column, a dict by the
        columns' names, or one value for all.

    Returns
    -------
    Table
        It prints as text, and has ``table``, ``as_html()``, ``as_latex()``, ``as_markdown()``,
        ``as_frame()`` and ``to_docx()``.

    Notes
    -----
    Design-based theory covers only the treatment and its interactions. Any other coefficient gets
    the cluster error, marked with a dagger. An estimator that does not apply to a model shows
    ``n/a``, and the notes say why. Intervals, p-values and joint tests start from the errors that
    the stars follow, or else the first.

    A fit of pyfixest or linearmodels keeps its own errors and p-values. Stars on a bootstrap error
    are not those of a bootstrap test. In LaTeX, Greek letters and common accents compile with
    pdflatex, other scripts need XeLaTeX or LuaLaTeX, and over about six columns need narrow
    margins.

    Examples
    --------
    >>> print(ccvreg.table([ols, fe], ["robust", "cluster", "CCV"], keep="w"))  # doctest: +SKIP
    """
    marked = StandIns()
    requests, labels = _arguments.requests(cov_types), _arguments.labels(labels, marked.hide)
    names = None if requests is None else list(requests)
    keep = None if keep is None else _arguments.strings("keep", keep, "['w', 'x']")
    digits = None if digits is None else options.whole(0, 15)("digits", digits)
    levels, joints = _arguments.levels(star_levels), _arguments.joints(joint, marked.hide)
    shown, alpha = _arguments.shown(show, names), options.significance("alpha", alpha)
    treatment = None
    if not isinstance(control_mean, bool | np.bool_ | None):
        treatment = _arguments.strings("control_mean, unless True,", control_mean, "['w']")
    models = _arguments.columns(results, requests, marked.hide)
    columns = list(models.values())
    starred = _arguments.starred(stars, names, columns)

    extras = Extras(models, marked.hide, digits)
    wanted = adjusted is not False and adjusted is not None
    with _in_plain_words(marked):
        terms = entries(columns, keep, labels)
        if treatment or control_mean:
            extras.add_control_mean(treatment, keep)
        for label, tested in joints.items():
            extras.add_joint_test(label, tested, starred or 0, errors_in(starred or 0, shown))
        extras.add_own({} if rows is None else rows)
        pvalues, about_pvalues = (
            adjusted_pvalues(models, starred or 0, terms, adjusted, keep) if wanted else ({}, [])
        )

    if show is None and starred is not None and has_own_test(terms, columns, starred):
        shown.append("pvalue")
    marks = [] if starred is None else levels
    stack = Stack(columns, names or ["std_err"], shown, starred or 0, marks, alpha, digits)
    body: list[Line] = []
    numbers: dict[tuple[str, str], list[float]] = {}
    for label, row in terms.items():
        for line, found in stack.parts(label, row):
            body.append(line)
            numbers |= {(label, statistic): values for statistic, values in found.items()}
        for (statistic, title), own in pvalues.get(label, {}).items():
            if statistic in shown:
                continue
            body.append(Line(title, [pvalue_cell(own.get(name)) for name in models], indented=True))
            numbers[label, statistic] = [own.get(name, np.nan) for name in models]

    legend = Legend(models, names, labels, shown)
    design = legend.design_rows(options.flag("estimator", estimator))
    sections = body, extras.rows, design, legend.bracket_rows()
    lines = [replace(line, ruled=not i) for own in sections for i, line in enumerate(own)]
    outcomes = spanning([label_of(column.outcome, labels) for column in columns])
    notes = legend.footnotes(terms, starred, levels, extras.remarks, about_pvalues)
    return Table(
        _frame(numbers | extras.numbers, list(models), marked),
        [marked.reveal(note, latex.sentence) for note in notes],
        revealed(Grid(None, list(models), lines, outcomes), marked),
    )


@contextmanager
def _in_plain_words(marked: StandIns) -> Iterator[None]:
    """Put the marked labels back in a refusal."""
    try:
        yield
    except InputError as error:
        message = str(error).replace(r"\ufdd0", "\ufdd0").replace(r"\ufdd1", "\ufdd1")
        error.args = (str(marked.reveal(message)),)
        raise


def _frame(
    numbers: Mapping[tuple[str, str], Sequence[float]], names: list[str], marked: StandIns
) -> pd.DataFrame:
    def plain(texts: Sequence[str]) -> Any:
        return np.array([str(marked.reveal(each)) for each in texts], dtype=object)

    # Levels in the order of the rows make the index sorted, which pandas wants for lookups.
    parts = [pd.factorize(plain([key[i] for key in numbers])) for i in (0, 1)]
    codes, levels = [part[0] for part in parts], [part[1].tolist() for part in parts]
    index = pd.MultiIndex(levels, codes, names=["term", "statistic"])
    values = np.array(list(numbers.values()), dtype=float).reshape(-1, len(names))
    return pd.DataFrame(values, index, plain(names).tolist())
