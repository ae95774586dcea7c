"""statsmodels' summaries, with the comparison, our notes, and users' text escaped."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from statsmodels.iolib import summary as first
from statsmodels.iolib import summary2 as second

from ccvreg._estimators.sandwich import from_statsmodels as _stock
from ccvreg._inference import hypotheses, notes
from ccvreg._inference.analysis import Inference
from ccvreg._notes import listing
from ccvreg._report import escape, grid
from ccvreg.comparison import Comparison
from ccvreg.exceptions import NotApplicableError

_MAX_COMPARISONS = 6


class _Shield:
    """Hides users' text behind tokens while statsmodels renders, and then puts it in escaped."""

    def __init__(self) -> None:
        self._texts: list[str] = []

    def hide(self, text: Any) -> Any:
        if not isinstance(text, str) or re.fullmatch(r"[A-Za-z0-9 .,()]*", text):
            return text
        self._texts.append(text)
        return f"ZQX{len(self._texts) - 1}XQZ"

    def restore(self, rendered: str, escaped: Callable[[str], str]) -> str:
        return re.sub(r"ZQX(\d+)XQZ", lambda found: escaped(self._texts[int(found[1])]), rendered)


class Summary(first.Summary):
    """A statsmodels summary whose tables are followed by comparisons and notes."""

    names: Sequence[str] = ()
    grids: Sequence[grid.Grid] = ()
    notes: Sequence[str] = ()
    """Empty where statsmodels' own notes, in ``extra_txt``, stand alone."""

    def _tables(self, shield: _Shield | None = None) -> first.Summary:
        plain = first.Summary()
        plain.tables = self.tables if shield is None else copy.deepcopy(self.tables)
        plain.extra_txt = self.extra_txt
        if shield is not None:
            for cell in (cell for table in plain.tables for row in table for cell in row):
                if str(cell.data).strip() in self.names:
                    cell.data = shield.hide(str(cell.data).strip())
        return plain

    def as_text(self) -> str:
        text = self._tables().as_text()
        width = max(len(text.splitlines()[1]), grid.WIDTH)
        parts = [text, *(each.as_text(width) for each in self.grids)]
        return "\n\n".join(filter(None, [*parts, grid.notes_text(self.notes, width)]))

    def as_html(self) -> str:
        shield = _Shield()
        stock = self._tables(shield).as_html()
        parts = [shield.restore(grid.restyle_html(stock) if self.notes else stock, escape.html)]
        parts += [*(each.as_html() for each in self.grids), grid.notes_html(self.notes)]
        return "\n".join(filter(None, parts))

    def as_latex(self) -> str:
        shield = _Shield()
        stock = self._tables(shield).as_latex()
        parts = [shield.restore(grid.restyle_latex(stock) if self.notes else stock, escape.latex)]
        parts += [*(each.as_latex() for each in self.grids), grid.notes_latex(self.notes)]
        return "\n\n".join(filter(None, parts))

    def as_csv(self) -> str:
        rows = [
            row
            for each in self.grids
            for row in (
                [each.title],
                ["", *each.header],
                *([line.label, *(line.cells or [line.remark])] for line in each.lines),
            )
        ]
        rows += [[note] for note in self.notes]
        lines = [",".join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows]
        return "\n".join([self._tables().as_csv(), *lines])


def extend(
    stock: first.Summary,
    inference: Inference,
    names: Sequence[str],
    compare: Any,
    has_groups: bool,
    alpha: float,
    no_f_reason: str = "",
    kept_notes: Sequence[str] = (),
) -> Summary:
    """Add to a statsmodels summary. `names` are the users' own among its cells.

    `kept_notes` stand in for our own where the data are gone.
    """
    out = Summary()
    out.tables, out.names = stock.tables, [str(name).strip() for name in names]
    comparisons = _comparisons(inference, compare, has_groups, alpha)
    out.grids = [each._grid(mark=True) for each in comparisons]
    ours = list(kept_notes) if inference.source is None else own_notes(inference)
    if comparisons:
        shown = any(line.chosen for line in out.grids[0].lines)
        ours = [f"* Used in the tables above. {_coverage(inference)}".strip()] if shown else ours
        ours = list(dict.fromkeys([*ours, *(note for each in comparisons for note in each.notes)]))
    if no_f_reason:
        ours.append(f"The overall F statistic is unavailable: {no_f_reason}.")
    if not ours:
        out.extra_txt = stock.extra_txt
        return out
    theirs = [note.strip() for note in re.split(r"\n\[\d+\] ", stock.extra_txt or "")[1:]]
    if inference.cov_type not in _stock.OPTIONS or any(
        inference.estimate.method in n for n in ours
    ):
        theirs = [note for note in theirs if inference.estimate.method not in note]
    out.notes = [*ours, *theirs]
    return out


def _comparisons(
    inference: Inference, compare: Any, has_groups: bool, alpha: float
) -> list[Comparison]:
    if compare is False or (compare is None and inference.source is None):
        return []
    cov_types = None if compare is None or compare is True else compare
    design_based = inference.analysis.estimator(inference.cov_type).design_based
    if compare is None and not (has_groups or design_based):
        return []
    found = []
    with suppress(NotApplicableError):
        for contrast in hypotheses.treatment_contrasts(inference)[:_MAX_COMPARISONS]:
            if inference.fit.estimable(contrast[None])[0]:
                found.append(Comparison._of(inference, cov_types, contrast, alpha))
    if found or compare is None:
        return found
    return [Comparison._of(inference, cov_types, None, alpha)]


def _coverage(inference: Inference) -> str:
    covered, names = inference.estimate.covered, inference.fit.names
    if not covered or len(covered) == len(names):
        return ""
    return (
        f"{inference.cov_type} covers {listing(names[j] for j in covered)}; the other coefficients "
        "have the cluster error."
    )


def own_notes(inference: Inference) -> list[str]:
    """Return the notes on a fit's own covariance. statsmodels' types get few or none."""
    analysis, estimate, name = inference.analysis, inference.estimate, inference.cov_type
    if name in _stock.OPTIONS:
        remarks = [str(n) for n in (*analysis.notes, *estimate.notes) if n.warning]
        return [notes.sample(analysis.sums, False), *remarks] if inference.fit.absorbed else remarks
    distribution = notes.distribution(inference.use_t, estimate.df)
    out = [f"{notes.sample(analysis.sums, bool(estimate.covered))} Distribution: {distribution}."]
    if estimate.covered:
        out += [notes.assumptions(analysis), _coverage(inference)]
    out += notes.estimators(analysis, {name: estimate})
    if not inference.use_t and name not in notes.OFF_THE_CLUSTERS:
        out += notes.normal_with_few(analysis.sums)
    return list(filter(None, out))


class SecondSummary(second.Summary):
    """``summary2``, with users' text escaped."""

    def _rendered(self, method: str, escaped: Callable[[str], str], *args: Any) -> str:
        shield, plain = _Shield(), second.Summary()
        plain.__dict__.update(vars(self))
        plain.tables = [
            table.rename(index=shield.hide).apply(lambda column: column.map(shield.hide))
            for table in self.tables
        ]
        plain.extra_txt = [shield.hide(text) for text in self.extra_txt]
        return shield.restore(getattr(plain, method)(*args), escaped)

    def as_html(self) -> str:
        return self._rendered("as_html", escape.html)

    def as_latex(self, label: str = "") -> str:
        return self._rendered("as_latex", escape.latex, label)


def extend_second(stock: second.Summary, inference: Inference) -> second.Summary:
    out = SecondSummary()
    out.__dict__.update(vars(stock))
    if inference.source is not None:
        for note in own_notes(inference):
            out.add_text(note)
    return out
