"""What goes into a summary beside statsmodels' tables: the comparisons and the notes."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from typing import Any

import numpy as np
from statsmodels.iolib import summary as first
from statsmodels.iolib import summary2 as second

from ccvreg._assignment.base import ROWS
from ccvreg._common.types import Array
from ccvreg._estimators.design_based.ccv import refit_seconds
from ccvreg._estimators.design_based.tscb import LEAST_UNITS
from ccvreg._inference import hypotheses, notes, registry
from ccvreg._inference.analysis import Inference
from ccvreg._inference.cautions import about_fit
from ccvreg._inference.following import coefficient_tests
from ccvreg._notes import counted, listing, say, uncapitalized
from ccvreg._report.summary import SecondSummary, Summary
from ccvreg.comparison import Comparison
from ccvreg.exceptions import InputError, NotApplicableError

_MAX_COMPARISONS = 6
_MANY_CLUSTERS = 10_000
_MOST_SECONDS = 2


def extend(
    plain: first.Summary,
    results: Any,
    names: Sequence[str],
    compare: Any,
    has_groups: bool,
    alpha: float,
    no_f_reason: str = "",
) -> Summary:
    """Add to a statsmodels summary of `results`. `names` are the users' own among its cells."""
    out, inference = Summary(), results._inference
    out.tables, out.names = plain.tables, [str(name).strip() for name in names]
    comparisons = _comparisons(inference, compare, has_groups, alpha)
    out.grids = [each._grid(mark=not inference.advised) for each in comparisons]
    ours = list(results._notes) if inference.source is None else notes.own_notes(inference)
    some = bool(comparisons) and compare is None and _too_many_to_draw(inference)
    left_out = " compare() adds the estimators that suit larger clusters." * some
    if inference.advised:
        return _advised(out, inference, ours, comparisons, left_out, alpha)
    indirect = inference.source is not None and inference.analysis.sums.is_indirect
    out.verdict = _verdict(inference) if ours or comparisons or indirect else ""
    if comparisons and any(line.chosen for line in out.grids[0].lines):
        out.verdict += " In the comparison, * marks this fit's own."
    out.verdict += left_out
    ours += [note for each in comparisons for note in each._cautions]
    last = [f"The overall F statistic is unavailable: {no_f_reason}."] * bool(no_f_reason)
    if not (ours or last):
        out.extra_txt = plain.extra_txt
        return out
    theirs = [note.strip() for note in re.split(r"\n\[\d+\] ", plain.extra_txt or "")[1:]]
    if not inference.estimator.native:
        theirs = [note for note in theirs if note != results.cov_kwds["description"]]
    out.notes = list(filter(None, [*dict.fromkeys(ours), " ".join(last), *theirs]))
    return out


def _advised(
    out: Summary,
    inference: Inference,
    own: Sequence[str],
    comparisons: Sequence[Comparison],
    left_out: str,
    alpha: float,
) -> Summary:
    """Finish the summary of an advised fit: the verdict, each row's test, and two notes."""
    out.verdict, more = inference.concluded.verdict, _gaps(inference, alpha)
    told = (*(inference.analysis.notes if inference.source else ()), *inference.estimate.notes)
    untold = (note for note in told if note.text.rpartition(" because ")[2] not in out.verdict)
    if count := len({note for note in untold if note.warning}):
        out.verdict += f" See the {counted(count, 'warning')} from fit(), or diagnose()."
    out.tables = out.tables[:2]
    name_tests(out.tables[1], inference)
    _widen(*out.tables)
    if comparisons:
        more.append(_about_comparisons(inference, comparisons) + left_out)
    out.notes = advised_notes(inference, own, (), more)
    return out


def _about_comparisons(inference: Inference, comparisons: Sequence[Comparison]) -> str:
    """Say what the design-based rows are about, and which should not be trusted."""
    shown = {name for each in comparisons for name in each._design_based}
    doubted = dict.fromkeys(name for each in comparisons for name in each._doubted)
    parts = ["The comparison gives each error's own test."]
    if shown and not inference.estimate.covered:
        sampling = inference.analysis.sampling
        about = "the clusters in the sample" if sampling.q == 1 else f"q = {sampling.q:.4g}"
        parts.append(f"Design-based errors are for {about}.")
    if same := dict.fromkeys(name for each in comparisons for name in each._fell_back):
        parts.append(say("{same:list} {same:#is|are} the cluster error here.", {"same": same}))
    if doubted:
        parts.append(f"{listing(doubted)} may be too small here; compare() says why.")
    return " ".join(parts)


def advised_notes(
    inference: Inference, own: Sequence[str], before: Sequence[str], after: Sequence[str]
) -> list[str]:
    """Return a note on the data and one on the tests, from the fit's `own` and some more."""
    pairs = zip(coefficient_tests(inference), inference.fit.identified, strict=True)
    tests = [test for test, known in pairs if known]
    drawn = [notes.describe_test(test) for test in tests if test and test.df is None]
    lacking = [f"Where there is no test, {notes.WHY_NOT}"] * (None in tests)
    parts = [*before, *own[:1]], [*own[1:], *dict.fromkeys(drawn), *lacking, *after]
    return list(filter(None, map(" ".join, parts)))


def name_tests(table: Any, inference: Inference) -> None:
    """Add to a table of coefficients a column that names each one's test."""
    pairs = zip(coefficient_tests(inference), inference.fit.identified, strict=True)
    names = [notes.name_of(test) if known else "not identified" for test, known in pairs]
    for row, name in zip(table, ["test", *names], strict=True):
        row.append(copy(row[-1]))
        row[-1].data = name


def _widen(table: Any, other: Any) -> None:
    """Make the heading `table` as wide, in text, as an `other`."""
    gap = len(other.as_text().splitlines()[0]) - len(table.as_text().splitlines()[1])
    form = table.output_formats["txt"]
    widths = table.get_colwidths("txt", **form)
    form["colwidths"] = [width + max(gap, 0) * (i == 1) for i, width in enumerate(widths)]


def of_least_squares(results: Any, model: str, title: str, alpha: float, **names: Any) -> Any:
    """Make the two tables of a linear model, without the tests on residuals."""
    uncentred = "" if results._inference.fit.spans_constant else " (uncentered)"
    left = {
        "Dep. Variable:": names["yname"] or results.model.endog_names,
        "Model:": model,
        "No. Observations:": f"{results.nobs:.0f}",
        "Df Residuals:": f"{results.df_resid:.0f}",
        "Covariance Type:": results.cov_type,
    }
    right = {
        f"R-squared{uncentred}:": f"{results.rsquared:#8.3f}",
        f"Adj. R-squared{uncentred}:": f"{results.rsquared_adj:#8.3f}",
    }
    inference = results._inference  # With one slope, F would only repeat its row.
    repeats = inference.advised and len(inference.fit.names) - inference.fit.spans_constant < 2
    statistic, pvalue, _ = (np.nan,) * 3 if repeats else results._f_test(draws=False)
    if math.isfinite(statistic):
        right |= {"F-statistic:": f"{statistic:#8.4g}", "Prob (F-statistic):": f"{pvalue:#6.3g}"}
    right["Df Model:"] = f"{results.df_model:.0f}"
    return tables(results, (left, right), title, alpha, **names)


def tables(
    results: Any,
    sides: tuple[Mapping[str, Any], Mapping[str, Any]],
    title: str,
    alpha: float,
    **names: Any,
) -> first.Summary:
    """Make statsmodels' two tables for results that it has no summary of.

    `sides` have the first one's labels and values. statsmodels looks up those that are None.
    """
    left, right = ([(k, v if v is None else [v]) for k, v in side.items()] for side in sides)
    plain = first.Summary()
    plain.add_table_2cols(results, title, left, right, **names)
    add_within(plain, results.rsquared_within)
    plain.add_table_params(results, alpha=alpha, use_t=results.use_t, **names)
    return plain


def blank(plain: first.Summary, params: Array) -> None:
    """Put NaN in the table of coefficients where `params` have it."""
    for j in np.flatnonzero(np.isnan(params)).tolist():
        plain.tables[1][j + 1][1].data = "nan"


def _gaps(inference: Inference, alpha: float) -> list[str]:
    if not inference.advised:
        return []
    return notes.gaps(inference.fit.names, coefficient_tests(inference), alpha, np.asarray)


def add_within(plain: first.Summary, share: float) -> None:
    """Put the within R² in the first blank of the summary's right side, if there is one to show."""
    table = plain.tables[0]
    if math.isfinite(share):
        if table[-1][2].data.strip():
            table.append(deepcopy(table[-1]))
            table[-1][0].data = table[-1][1].data = ""
        row = next(row for row in table if not row[2].data.strip() or row is table[-1])
        row[2].data, row[3].data = "  Within R-squared:", f"{share:#8.3f}"


def _verdict(inference: Inference) -> str:
    """Say in a sentence whether this fit's errors are the ones to publish."""
    if inference.source is None:
        return ""
    if not inference.analysis.sums.cluster_counts:
        return "".join(map(str, inference.analysis.cautions(inference)))
    if warned := about_fit(inference):
        return str(warned[0])
    inference = inference.of_model
    hypothesis = hypotheses.of_interest(None, inference)
    if not inference.fit.estimable(hypothesis.matrix)[0]:
        return f"{hypothesis.label} is not identified, so it has no test."
    analysis = inference.analysis
    found = analysis.assignment(hypothesis.matrix, quick=True)
    if found.move and not found.move.judges:
        because = found.describe(analysis.subject(hypothesis.label))
        return f"Cluster by {found.level}, as the default fit does, because {because}."
    if found.move:
        found = ROWS
    elif analysis.sums.has_rows and (treatment := analysis.treatment_for(hypothesis.matrix)):
        with suppress(InputError):
            analysis = analysis.moved(None, treatment)
    advice = analysis.advise(hypothesis.matrix, found, quick=True)
    if advice.cov_type == inference.cov_type and advice.trusted and not advice.tests:
        return f"This is the advised error for {hypothesis.label}, because {advice.because}."
    what = "a test for few clusters or units" if advice.tests else f"the {advice.cov_type} error"
    if advice.tests and (analysis.sums.is_indirect or found.redraw):
        what = f"the {uncapitalized(advice.tests[0][0].title)}"
    elif not (advice.tests or advice.trusted):
        what = "against a t test"
    return f"For {hypothesis.label}, cov_type='auto' advises {what}, because {advice.because}."


def _comparisons(
    inference: Inference, compare: Any, has_groups: bool, alpha: float
) -> list[Comparison]:
    if compare is False or (compare is None and inference.source is None):
        return []
    if compare is None and inference.advised and inference.analysis.premise:
        return []  # No design-based error applies to such a model.
    cov_types = None if compare is None or compare is True else compare
    design_based = inference.estimator.design_based
    if compare is None and not (has_groups or design_based):
        return []
    if compare is None and _too_many_to_draw(inference):
        cov_types = [name for name in inference.requests(None) if not _draws(name, inference)]
    found = []
    with suppress(NotApplicableError):
        for contrast in hypotheses.treatment_contrasts(inference)[:_MAX_COMPARISONS]:
            if inference.fit.estimable(contrast[None])[0]:
                found.append(Comparison._of(inference, cov_types, contrast, alpha))
    if found or compare is None:
        return found
    return [Comparison._of(inference, cov_types, None, alpha)]


def _too_many_to_draw(inference: Inference) -> bool:
    """Tell whether draws are slow, and add nothing: for tiny clusters, or very many regressors."""
    sums = inference.analysis.sums
    if len(sums.cluster_counts) != 1:
        return False
    if sums.some_clusters.size > _MANY_CLUSTERS:
        return bool(sums.subsample) or sums.some_clusters.median_size < LEAST_UNITS
    with suppress(NotApplicableError):
        return len(sums.fit.names) > 60 and refit_seconds(sums.cells) > _MOST_SECONDS
    return False


def _draws(name: str, inference: Inference) -> bool:
    return name != inference.cov_type and "rng" in registry.estimator(name).options


def extend_second(plain: second.Summary, inference: Inference, alpha: float) -> second.Summary:
    out = SecondSummary()
    out.__dict__.update(vars(plain))
    if inference.source is not None:
        for note in filter(None, [inference.concluded.verdict, *notes.own_notes(inference)]):
            out.add_text(note)
    for note in _gaps(inference, alpha):
        out.add_text(note)
    return out
