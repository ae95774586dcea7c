"""The layout of a paper's table, in text, HTML, LaTeX and Markdown."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ccvreg._report import escape, grid
from ccvreg._report.latex import Latex

_GAP = 3


@dataclass(frozen=True)
class Cell:
    """Text over `span` columns. A `mark` is a superscript, and does not shift the text."""

    text: str = ""
    mark: str = ""
    span: int = 1
    number: bool = False

    def __str__(self) -> str:
        return self.text + self.mark


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[Cell]
    opens: bool = False
    """Whether a little space comes before it."""
    indented: bool = False

    @property
    def stub(self) -> str:
        return "  " * self.indented + self.label


def spanning(texts: Sequence[str]) -> list[Cell]:
    """Merge neighbours that are equal."""
    return [Cell(text, span=len(list(run))) for text, run in itertools.groupby(texts)]


@dataclass(frozen=True)
class Sheet:
    """Outcomes over the columns' names, then sections of rows with a rule between them."""

    outcomes: Row
    names: Row
    sections: Sequence[Sequence[Row]]

    @property
    def rows(self) -> list[Row]:
        return [self.outcomes, self.names, *itertools.chain(*self.sections)]

    def worded(self, word: Callable[[str], str]) -> "Sheet":
        """Return it with `word` applied to every label and cell."""

        def row(own: Row) -> Row:
            cells = [replace(cell, text=word(cell.text)) for cell in own.cells]
            return replace(own, label=word(own.label), cells=cells)

        sections = [list(map(row, section)) for section in self.sections]
        return Sheet(row(self.outcomes), row(self.names), sections)

    def as_markdown(self, notes: Sequence[str], caption: str | None) -> str:
        """Write a pipe table. No cell can span columns there, so such a cell is repeated."""
        table = [
            [
                "&emsp;" * row.indented + escape.markdown(row.label),
                *(_markdown(cell) for cell in row.cells for _ in range(cell.span)),
            ]
            for row in self.rows
        ]
        stub, *sizes = (max(3, *map(len, column)) for column in zip(*table, strict=True))
        table.insert(1, [":" + "-" * (stub - 1), *(f":{'-' * (size - 2)}:" for size in sizes)])
        lines = [[label.ljust(stub), *map(str.center, cells, sizes)] for label, *cells in table]
        parts = [f"**{escape.markdown(caption)}**"] if caption else []
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        parts += [f"*Notes:* {escape.markdown(' '.join(notes))}"] * bool(notes)
        return "\n\n".join(parts)

    def as_text(self, notes: Sequence[str]) -> str:
        stub, sizes, points = self._measure()

        def line(row: Row) -> str:
            out, start = row.stub.ljust(stub), 0
            for cell in row.cells:
                text, size = str(cell), sum(sizes[start : start + cell.span])
                if cell.number:
                    (left, right), (before, after) = _split(cell), points[start]
                    text = left.rjust(before) + right.ljust(after)
                out += " " * _GAP + f"{text:^{size - _GAP}}"
                start += cell.span
            return out.rstrip()

        width = stub + sum(sizes)
        out = ["=" * width, line(self.outcomes), line(self.names)]
        for section in self.sections:
            out += ["-" * width, *map(line, section)]
        out += ["=" * width, grid.notes_text(notes, max(width, grid.WIDTH))]
        return "\n".join(out).rstrip()

    def _measure(self) -> tuple[int, list[int], list[tuple[int, int]]]:
        """Return the width of the labels, of each column, and either side of its decimal point."""
        count = len(self.names.cells)
        sizes, points = [0] * count, [(0, 0)] * count
        placed = [
            (start, cell)
            for row in self.rows
            for start, cell in zip(_starts(row), row.cells, strict=False)
        ]
        for start, cell in sorted(placed, key=lambda pair: pair[1].span):
            needed = len(str(cell))
            if cell.number:
                (left, right), (before, after) = _split(cell), points[start]
                points[start] = max(before, len(left)), max(after, len(right))
                needed = sum(points[start])
            short = max(needed + _GAP - sum(sizes[start : start + cell.span]), 0)
            for j in range(start, start + cell.span):
                sizes[j] += -(-short // cell.span)
        return max(len(row.stub) for row in self.rows), sizes, points

    def as_html(self, notes: Sequence[str], caption: str | None) -> str:
        def line(row: Row, tag: str, style: str) -> str:
            style = f"font-weight:normal;{style}"
            own = style + ";padding-left:28px" * row.indented
            cells = [grid.html_cell("th", escape.html(row.label), "left", own)]
            style += ";padding-left:20px;padding-right:20px"
            cells += [grid.html_cell(tag, _html(c), "center", style, c.span) for c in row.cells]
            return grid.html_row("".join(cells))

        out = [grid.HTML_TABLE, *([grid.html_caption(caption)] if caption else []), "<thead>"]
        out.append(line(self.outcomes, "th", f"border-top:{grid.THICK}"))
        out += [line(self.names, "th", "border-top:0"), "</thead>"]
        for section in self.sections:
            out.append("<tbody>")
            for i, row in enumerate(section):
                above, below = 7 * (row.opens or not i), 7 * (i == len(section) - 1)
                style = f"padding-top:{above or 1}px;padding-bottom:{below or 1}px"
                style += f";border-top:{grid.THIN}" * (not i)
                style += f";border-bottom:{grid.THICK}" * (row is self.sections[-1][-1])
                out.append(line(row, "td", style))
            out.append("</tbody>")
        if notes:
            # A width of 0 with a minimum wraps the notes to the table, and never stretches it.
            text = escape.html(" ".join(notes))
            block = f'<div style="width:0;min-width:100%"><i>Notes:</i> {text}</div>'
            style = "padding:6px 0;white-space:normal;font-size:85%;line-height:1.4;min-width:36em"
            cell = grid.html_cell("td", block, "left", style, len(self.names.cells) + 1)
            out.append(f"<tfoot>{grid.html_row(cell)}</tfoot>")
        return "\n".join([*out, "</table>"])

    def as_latex(self, notes: Sequence[str], caption: str | None, label: str | None) -> str:
        def line(row: Row) -> str:
            label = r"\quad " * row.indented + _latex_label(row.label)
            return " & ".join([label, *map(_latex, row.cells)]) + r" \\"

        stub, sizes, _ = self._measure()
        characters = stub + sum(sizes)
        size = "" if characters <= 80 else r"\small" if characters <= 92 else r"\footnotesize"
        size += r"\setlength{\tabcolsep}{5pt}" * (characters > 92)
        out = [rf"\begin{{minipage}}{{{'0.75' * (characters <= 48)}\linewidth}}{size}"]
        # The margin is for the stars, which hang out of their column.
        out.append(grid.latex_tabular("c" * len(sizes), r"\hspace{1.2em}"))
        rules = [
            rf"\cmidrule{{{start + 2}-{start + cell.span + 1}}}"
            for start, cell in zip(_starts(self.outcomes), self.outcomes.cells, strict=False)
        ]
        out += [r"\toprule", line(self.outcomes), " ".join(rules), line(self.names)]
        for section in self.sections:
            out.append(r"\midrule")
            for i, row in enumerate(section):
                out += [r"\addlinespace"] * (row.opens and i > 0) + [line(row)]
        out += [r"\bottomrule", r"\end{tabular*}"]
        if notes:
            out.append(r"\par\smallskip\footnotesize\textit{Notes:}")
            out += map(escape.latex_note, notes)
        out.append(r"\end{minipage}")
        if caption is None:
            return "\n".join([r"{\centering", *out, r"\par}"])
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape.latex(caption)}}}"]
        head += [rf"\label{{{label}}}"] * (label is not None) + [r"\smallskip"]
        return "\n".join([*head, *out, r"\end{table}"])


def _starts(row: Row) -> list[int]:
    return list(itertools.accumulate((cell.span for cell in row.cells), initial=0))


def _split(cell: Cell) -> tuple[str, str]:
    """Cut a number at its decimal point, or where that would be."""
    found = re.match(r"\D*\d+", cell.text)
    point = found.end() if found else 1
    return cell.text[:point], cell.text[point:] + cell.mark


def _markdown(cell: Cell) -> str:
    text = escape.markdown(cell.text)
    if cell.number:  # These brackets make no link, and escaped ones may be read as mathematics.
        text = text.replace("\\[", "[").replace("\\]", "]")
    return text + escape.markdown(cell.mark)


def _html(cell: Cell) -> str:
    text = escape.html(cell.text)
    if cell.number and text.startswith("-"):
        text = f'<span style="margin-left:-0.4em">{text}</span>'
    style = "display:inline-block;width:0;line-height:0"
    return text + f'<sup style="{style}">{cell.mark}</sup>' * bool(cell.mark)


def _latex(cell: Cell) -> str:
    text = grid.latex_number(cell.text) if cell.number else escape.latex(cell.text)
    if cell.number:
        text = re.sub(r"^\$-\$", r"\\llap{$-$}", text)
    if cell.mark:
        text += rf"\rlap{{$^{{{cell.mark.replace('†', _DAGGER).replace('‡', _DOUBLE)}}}$}}"
    return text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"


_DAGGER, _DOUBLE = r"\dagger", r"\ddagger"


def _latex_label(label: str) -> str:
    if isinstance(label, Latex):
        return escape.latex(label)
    if label in ("R²", "Within R²"):
        return label.replace("R²", "$R^2$")
    return re.sub(r"(?<=sampled, )([pq])$", r"$\1$", escape.latex(label))
