"""The rows around a table's data: units below the header, and totals and notes at the end."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ccvreg.lazy._sources.csv_cells import MISSING, TOTAL

_MAX_UNITS = 3
_NUMBER = re.compile(r"\W*(\d(\d|[^\w/])*(e\W?\d+\W*)?|inf)", re.IGNORECASE)
_TOTAL = re.compile(rf"\W*({TOTAL})(\W*| ?\(.*\):?| all\b.*)", re.IGNORECASE)
_STATISTIC = (
    r"mean|average|avg|median|count|minimum|maximum|variance|std?\.? ?dev|std"
    r"|standard (deviation|error)"
)
_SUMMARY = re.compile(rf"\W*({TOTAL}|all|overall|{_STATISTIC})\b\W*", re.IGNORECASE)
_SHORT = re.compile(r"\W*(n|s\.?[de]|var|obs|min|max|\d\d%)\W*", re.IGNORECASE)
"""Statistics that could be names, as SD and Max are. They count only below a row of totals."""
_NOTE = re.compile(
    r"```|~~~|[#*©†]+ |(sources?|notes?|quelle|fuente|fonte|notas?|bron)\b *[:.]", re.IGNORECASE
)


@dataclass(frozen=True)
class Row:
    text: str
    """As in the file, with its line ends."""
    cells: tuple[str, ...]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        text = self.text.strip().rstrip(",;|\t")
        return repr(text if len(text) <= 60 else f"{text[:57]}...")


def rows_of(lines: Iterable[str], delimiter: str, backwards: bool = False) -> Iterator[Row]:
    """Join `lines` into rows: a row goes on until its quotes are closed."""
    text = ""
    for line in lines:
        text = line + text if backwards else text + line
        if text.count('"') % 2 == 0:
            try:
                (cells,) = csv.reader(
                    [text.rstrip("\r\n")], delimiter=delimiter, skipinitialspace=delimiter != " "
                )
            except (csv.Error, ValueError):
                return
            yield Row(text, tuple(cell.strip() for cell in cells))
            text = ""


class Body:
    """What rows of data look like, to judge by a `sample` of them."""

    def __init__(self, sample: Iterable[Row], width: int) -> None:
        self.width = width
        self._rows = [row for row in sample if len(row.cells) == width and row.filled]
        self.numeric = []
        for j in range(width):
            present = [row.cells[j] for row in self._rows if row.cells[j] not in MISSING]
            if 2 * sum(map(_is_number, present)) > len(present):
                self.numeric.append(j)

    def _numbers(self, row: Row) -> list[str]:
        """Return what a row has where numbers belong."""
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def is_units(self, row: Row) -> bool:
        """Tell whether a row has words where numbers belong, and no text that the data have."""
        cells = [cell for cell in self._numbers(row) if cell not in MISSING]
        words = [cell for cell in cells if not _is_number(cell)]
        if row.filled == [f"({j + 1})" for j in range(max(len(row.filled), 2))]:
            return True  # The columns' numbers.
        if len(row.cells) > self.width or any(_value(cell) is not None for cell in cells):
            return False
        is_new = all(self._is_new(row, cell) for cell in row.filled if cell not in cells)
        is_lost = all(re.fullmatch(r"\.\w|#.*", word) for word in words)
        return is_new and not is_lost and 2 * len(words) > len(cells)

    def is_note(self, row: Row) -> bool:
        """Tell a remark from a row of data, even one that is empty or was cut short."""
        first, fits = row.filled[0], len(row.cells) == self.width
        has_number = any(map(_is_number, self._numbers(row)))
        misplaced = 0 in self.numeric and row.cells[0] not in MISSING and not _is_number(first)
        if _NOTE.match(first):
            return misplaced or not (fits and has_number)
        is_prose = len(first.split()) > 2 or ":" in first or not first[0].isalnum()
        if not self.numeric or self._is_seen(row):
            return False
        if has_number:
            return not fits and len(first.split()) > (1 if misplaced else 3)
        if fits:
            return (
                len(row.filled) == 1 and first not in MISSING and (is_prose or self.is_units(row))
            )
        return is_prose or row.text.endswith("\n")

    def is_total(self, row: Row) -> bool:
        """Tell whether a row is labelled as totals, by a label that the data do not use."""
        if len(row.cells) > self.width or not any(map(_is_number, self._numbers(row))):
            return False
        words = [cell for cell in row.filled if not _is_number(cell) and cell not in MISSING]
        named = any(_TOTAL.fullmatch(cell) and self._is_new(row, cell) for cell in words)
        if named or words != row.filled[:1] or self._is_seen(row):
            return named
        # Among numbers, "All states" is no id. Among names, "All Saints" may be.
        match = _SUMMARY.match if words[0] in self._numbers(row) else _SUMMARY.fullmatch
        return match(words[0]) is not None

    def is_short_statistic(self, row: Row) -> bool:
        return _SHORT.fullmatch(row.filled[0]) is not None and not self._is_seen(row)

    def _is_seen(self, row: Row) -> bool:
        return not self._is_new(row, row.filled[0])

    def _is_new(self, row: Row, cell: str) -> bool:
        j = row.cells.index(cell)
        return j >= self.width or all(
            o.cells[j] != cell for o in self._rows if o.cells != row.cells
        )

    def large_cells(self, row: Row) -> dict[int, float]:
        """Return a row's plain numbers, if one is so far beyond the others that it may be a sum."""
        if len(row.cells) != self.width:
            return {}
        values = {j: v for j in self.numeric if (v := _value(row.cells[j])) is not None}
        others = [other for other in self._rows if other.cells != row.cells]
        for j, value in values.items():
            if abs(value) > 2 * max((abs(_value(o.cells[j]) or 0) for o in others), default=value):
                return values
        return {}


def above(rows: Sequence[Row], body: Body) -> list[Row]:
    """Return the first `rows` that are not data."""
    found: list[Row] = []
    for row in rows:
        if row.filled and not (body.is_units(row) or body.is_total(row) or body.is_note(row)):
            return found
        found.append(row)
        if sum(bool(each.filled) for each in found) > _MAX_UNITS:
            break
    return []


def below(rows: Sequence[Row], body: Body) -> list[Row]:
    """Return the last rows that are not data. They are given, and returned, last first."""
    found: list[Row] = []
    first_doubt = None
    for row in rows:
        if row.filled and body.is_total(row):
            first_doubt = None
        elif row.filled and not body.is_note(row):
            first_doubt = len(found) if first_doubt is None else first_doubt
            if not body.is_short_statistic(row):
                return found[:first_doubt]
        found.append(row)
    return []


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(re.sub(r"^[A-Z]{1,3}\$|^[A-Z]{3} | \w{2,3}\.?$", "", cell)) is not None


def _value(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
