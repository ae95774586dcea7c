"""A titled table with notes, in text, HTML and LaTeX."""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ccvreg._report import escape

WIDTH = 78

THICK, THIN = "2px solid", "1px solid"
LITERAL = 'class="ccvreg tex2jax_ignore mathjax_ignore"'
"""Keeps a notebook from reading the dollar signs in users' text as mathematics."""
HTML_TABLE = (
    f'<table {LITERAL} style="border-collapse:collapse;margin:0.8em 0 0.4em;table-layout:auto;'
    'font-variant-numeric:tabular-nums;min-width:min(46em,100%)">'
)
_CAPTION = "caption-side:top;text-align:left;padding:4px 0;font-weight:bold;color:inherit"
_LATEX_HEADERS = {"z": "$z$", "t": "$t$", "P>|z|": "$P>|z|$", "P>|t|": "$P>|t|$"}


@dataclass(frozen=True)
class Line:
    """A row: a label, then a cell per column, or one `remark` across them."""

    label: str
    cells: Sequence[str] = ()
    remark: str = ""
    chosen: bool = False


@dataclass(frozen=True)
class Grid:
    title: str
    header: Sequence[str]
    lines: Sequence[Line]

    def as_text(self, width: int = WIDTH) -> str:
        labels = [line.label + " *" * line.chosen for line in self.lines]
        rows = [self.header, *(line.cells for line in self.lines if line.cells)]
        sizes = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        stub = max(map(len, labels))
        spare = max(width - max(stub, 10) - sum(sizes), 0) // len(sizes)
        sizes = [size + spare for size in sizes]
        width = max(width, stub + sum(sizes))
        stub = width - sum(sizes)

        def row(label: str, cells: Sequence[str]) -> str:
            return label.ljust(stub) + "".join(map(str.rjust, cells, sizes))

        out = [part.center(width).rstrip() for part in textwrap.wrap(self.title, width)]
        out += ["=" * width, row("", self.header), "-" * width]
        for label, line in zip(labels, self.lines, strict=True):
            if line.cells:
                out.append(row(label, line.cells))
            else:
                out += wrap(line.remark, width, label.ljust(stub + 2))
        return "\n".join([*out, "=" * width])

    def as_html(self) -> str:
        above = f"border-top:{THICK};border-bottom:{THIN}"
        head = "".join(html_cell("th", escape.html(name), "right", above) for name in self.header)
        out = [HTML_TABLE, html_caption(self.title)]
        out += [f"<thead>{html_row(html_cell('td', '', 'left', above) + head)}</thead>", "<tbody>"]
        for i, line in enumerate(self.lines, 1):
            style = f"font-weight:{'bold' if line.chosen else 'normal'}"
            style += f";border-bottom:{THICK}" * (i == len(self.lines))
            cells = [html_cell("th", escape.html(line.label) + " *" * line.chosen, "left", style)]
            cells += [html_cell("td", escape.html(cell), "right", style) for cell in line.cells]
            if not line.cells:
                style += ";font-size:85%;white-space:normal;max-width:36em"
                remark = escape.html(line.remark)
                cells.append(html_cell("td", remark, "left", style, len(self.header)))
            out.append(html_row("".join(cells)))
        return "\n".join([*out, "</tbody>", "</table>"])

    def as_latex(self) -> str:
        count = len(self.header)
        out = [r"\par\medskip\noindent\begin{minipage}{\linewidth}", r"\centering"]
        out += [escape.latex(self.title) + r"\par\smallskip", latex_tabular("r" * count)]
        header = [_LATEX_HEADERS.get(name, escape.latex(name)) for name in self.header]
        out += [r"\toprule", " & ".join(["", *header]) + r" \\", r"\midrule"]
        for line in self.lines:
            cells = [latex_number(cell) for cell in line.cells]
            if not cells:
                remark = rf"\footnotesize\raggedright {escape.latex_note(line.remark)}\strut"
                box = rf"\rlap{{\parbox[t]{{0.7\linewidth}}{{{remark}}}}}"  # It widens no column.
                cells = [rf"\multicolumn{{{count}}}{{l}}{{{box}}}"]
            label = escape.latex(line.label) + "$^{*}$" * line.chosen
            out.append(" & ".join([label, *cells]) + r" \\")
        return "\n".join([*out, r"\bottomrule", r"\end{tabular*}", r"\end{minipage}\par"])


def html_caption(title: str) -> str:
    return f'<caption style="{_CAPTION}">{escape.html(title)}</caption>'


def html_row(cells: str) -> str:
    return f'<tr style="background:none">{cells}</tr>'


def html_cell(tag: str, markup: str, align: str, style: str = "", span: int = 1) -> str:
    """Return a cell. Styles are inline, so that they survive pasting into a document."""
    base = f"text-align:{align};vertical-align:top;padding:3px 12px;white-space:nowrap"
    colspan = f' colspan="{span}"' * (span > 1)
    return f'<{tag}{colspan} style="{base};{style}">{markup}</{tag}>'


def latex_tabular(columns: str, margin: str = "") -> str:
    """Open a table as wide as the line: labels, then `columns`, then `margin`."""
    return rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}l{columns}@{{{margin}}}}}"


def latex_number(text: str) -> str:
    """Escape a cell, with a true minus sign and powers of ten."""
    power = r"$\\times10^{\1\2}$"
    return re.sub(r"(?<=\d)e\+?(-?)0?(\d+)", power, re.sub("^-", "$-$", escape.latex(text, False)))


def restyle_html(markup: str) -> str:
    """Make the tables of a statsmodels summary look like ours."""
    pad = "padding:2px 12px;white-space:nowrap"
    opening = HTML_TABLE.replace("ccvreg", "simpletable").replace(
        'style="', f'style="border-top:{THICK};border-bottom:{THICK};'
    )
    markup = markup.replace('<table class="simpletable">', opening)
    markup = markup.replace("<caption>", f'<caption style="{_CAPTION}">')
    markup = re.sub(
        r"<td></td>.*",
        lambda head: re.sub(
            "<(t[dh])>", rf'<\1 style="text-align:right;{pad};border-bottom:{THIN}">', head[0]
        ),
        markup,
    )
    markup = markup.replace("<th>", f'<th style="text-align:left;font-weight:normal;{pad}">')
    markup = markup.replace("<td>", f'<td style="text-align:right;{pad}">')
    return markup.replace("<tr>", '<tr style="background:none">')


def restyle_latex(source: str) -> str:
    """Make the tables of a statsmodels summary look like ours: one width, numbers flush right."""

    def opening(found: re.Match[str]) -> str:
        return latex_tabular(found[1].replace("c", "r"))

    source = re.sub(r"\\begin\{tabular\}\{l([lc]+)\}", opening, source)
    source = source.replace(r"\begin{center}", r"\begin{center}\setlength{\tabcolsep}{3pt}")
    source = source.replace(r"\end{tabular}", r"\end{tabular*}\par")
    source = re.sub(r"\\textbf\{ *", "{", source).replace("P$> |$z$|$", "$P>|z|$")
    return re.sub(r"(?<=& )( *)-(?=\d)", r"\1$-$", source.replace("P$> |$t$|$", "$P>|t|$"))


def wrap(text: str, width: int, lead: str = "") -> list[str]:
    """Wrap `text` after `lead`, with a hanging indent."""
    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def notes_text(notes: Sequence[str], width: int = WIDTH) -> str:
    lines = [line for i, note in enumerate(notes, 1) for line in wrap(note, width, f"[{i}] ")]
    return "\n".join(["Notes:", *lines]) if notes else ""


def notes_html(notes: Sequence[str]) -> str:
    items = "\n".join(f"<li>{escape.html(note)}</li>" for note in notes)
    style = "font-size:85%;line-height:1.4;max-width:52em;margin:0.4em 0;padding-left:1.8em"
    return f'<ol {LITERAL} style="{style}">\n{items}\n</ol>' if notes else ""


def notes_latex(notes: Sequence[str]) -> str:
    items = [
        rf"\noindent\hangindent=1.5em\makebox[1.5em][l]{{{i}.}}{escape.latex_note(note)}\par"
        for i, note in enumerate(notes, 1)
    ]
    return "\n".join([r"\smallskip{\footnotesize\sloppy", *items, "}"]) if notes else ""


def decimals(errors: Sequence[float], digits: int = 3) -> int | None:
    """Return the decimals that show `digits` digits of the least error; None for an exponent."""
    usable = [error for error in errors if error > 0 and math.isfinite(error)]
    if not usable:
        return 4
    places = digits - 1 - math.floor(math.log10(min(usable)))
    return max(places, 0) if places <= 6 and max(usable) < 1e6 else None


def number(value: float, places: int | None) -> str:
    return f"{value:.2e}" if places is None or abs(value) >= 1e8 else f"{value:.{places}f}"


class AnnotatedGrid(ABC):
    """A result that prints as one grid, with notes under it."""

    notes: list[str]

    @abstractmethod
    def _grid(self) -> Grid: ...

    def as_text(self) -> str:
        """Return the table and its notes as text, 78 characters wide."""
        return f"{self._grid().as_text()}\n{notes_text(self.notes)}"

    def as_html(self) -> str:
        """Return the table and its notes as HTML."""
        return f"{self._grid().as_html()}\n{notes_html(self.notes)}"

    def as_latex(self) -> str:
        """Return the table and its notes as LaTeX. It needs the booktabs package."""
        return f"{self._grid().as_latex()}\n{notes_latex(self.notes)}"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
