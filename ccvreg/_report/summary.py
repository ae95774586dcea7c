"""statsmodels' summaries, with the comparison, our notes, and users' text escaped."""

import copy
import csv
import io
import re
from collections.abc import Callable, Sequence
from typing import Any

from statsmodels.iolib import summary as first
from statsmodels.iolib import summary2 as second

from ccvreg._report import escape, grid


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
    """A statsmodels summary that opens with a verdict, and ends with comparisons and notes."""

    verdict = ""
    names: Sequence[str] = ()
    grids: Sequence[grid.Grid] = ()
    notes: Sequence[str] = ()
    """Empty where statsmodels' own notes, in ``extra_txt``, stand alone."""

    def _tables(self, shield: _Shield | None = None) -> first.Summary:
        plain = first.Summary()
        plain.tables = self.tables if shield is None else copy.deepcopy(self.tables)
        plain.extra_txt = self.extra_txt
        if shield is not None:
            for table in plain.tables:
                table.title = shield.hide(table.title)
            for cell in (cell for table in plain.tables for row in table for cell in row):
                if str(cell.data).strip() in self.names:
                    cell.data = shield.hide(str(cell.data).strip())
        return plain

    def as_text(self) -> str:
        text = self._tables().as_text()
        width = max(len(text.splitlines()[1]), grid.WIDTH)
        parts = [
            "\n".join(grid.wrap(self.verdict, width)),
            text,
            *(each.as_text(width) for each in self.grids),
        ]
        return "\n\n".join(filter(None, [*parts, grid.notes_text(self.notes, width)]))

    def as_html(self) -> str:
        shield = _Shield()
        theirs = self._tables(shield).as_html()
        parts = [shield.restore(grid.restyle_html(theirs) if self.notes else theirs, escape.html)]
        parts[:0] = [f"<p {grid.LITERAL}>{escape.html(self.verdict)}</p>"] * bool(self.verdict)
        parts += [*(each.as_html() for each in self.grids), grid.notes_html(self.notes)]
        return "\n".join(filter(None, parts))

    def as_latex(self) -> str:
        shield = _Shield()
        theirs = self._tables(shield).as_latex()
        parts = [shield.restore(grid.restyle_latex(theirs) if self.notes else theirs, escape.latex)]
        parts[:0] = [r"\noindent " + escape.latex_note(self.verdict)] * bool(self.verdict)
        parts += [*(each.as_latex() for each in self.grids), grid.notes_latex(self.notes)]
        return "\n\n".join(filter(None, parts))

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = []
        for table in self.tables:
            rows += [[str(table.title)]] * bool(table.title)
            rows += [[str(cell.data).strip() for cell in row] for row in table]
        rows += [[line] for line in (self.extra_txt or "").splitlines()]
        for each in self.grids:
            rows += [[each.title], ["", *each.header]]
            rows += [[line.label, *(line.cells or [line.remark])] for line in each.lines]
        rows += [[note] for note in (self.verdict, *self.notes) if note]
        return "\n".join(map(_csv_line, rows))


def _csv_line(cells: Sequence[str]) -> str:
    out = io.StringIO()
    csv.writer(out).writerow(map(escape.cell, cells))
    return out.getvalue().removesuffix("\r\n")


class SecondSummary(second.Summary):
    """``summary2``, with users' text escaped."""

    def _rendered(self, method: str, escaped: Callable[[str], str], *args: Any) -> str:
        shield, plain = _Shield(), second.Summary()
        plain.__dict__.update(vars(self))
        plain.tables = [
            table.rename(index=shield.hide).apply(lambda column: column.map(shield.hide))
            for table in self.tables
        ]
        plain.title = shield.hide(self.title)
        plain.extra_txt = [shield.hide(text) for text in self.extra_txt]
        return shield.restore(getattr(plain, method)(*args), escaped)

    def as_html(self) -> str:
        return self._rendered("as_html", escape.html)

    def as_latex(self, label: str = "") -> str:
        return self._rendered("as_latex", escape.latex, label)
