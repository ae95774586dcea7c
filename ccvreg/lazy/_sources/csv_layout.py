"""Find the table in a CSV file, and rewrite a file that DuckDB would not read as it is."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

from ccvreg._common.progress import progress
from ccvreg._notes import Note, counted
from ccvreg.exceptions import DataWarning, InputError
from ccvreg.lazy._sources import csv_margins
from ccvreg.lazy._sources.csv_margins import Body, Row, rows_of

_CHUNK = 1 << 22
_TAIL = 1 << 16
"""The number of bytes in which to look for the end of the data."""
_HEADER_WITHIN = 200
"""The number of lines in which to look for the header."""

_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLANK_ROW = r"""\n(?:[ \t,;|\x1a]|"")+(?=\r?\n)"""


@dataclass(frozen=True)
class Table:
    """A UTF-8 file with one kind of line end, whose first line is the header and the rest data."""

    origin: str
    path: str
    delimiter: str
    names: tuple[str, ...]
    notes: tuple[Note, ...]
    quotes_text: bool
    """Whether all text is in quotes, as R writes it, so that a bare NA is no text."""
    large_end: Mapping[int, float]
    """The numbers of the last row by column, if they are large enough to be totals."""


def find_table(file: str, wanted: Collection[str], copy: str, totals: bool = False) -> Table:
    """Describe `file`. If it needs tidying, write the tidy file to `copy`.

    With `totals`, the last row is known to hold them, whatever it is called.
    """
    try:
        return _find_table(file, wanted, copy, totals)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{file} cannot be read; it may be truncated. {error}") from error
    except UnicodeError as error:
        raise InputError(f"{file} is truncated, or its encoding is damaged: {error}.") from error


def _find_table(file: str, wanted: Collection[str], copy: str, totals: bool) -> Table:
    name, (encoding, tail) = os.path.basename(file), _inspect(file)
    with io.TextIOWrapper(_open(file), encoding) as stream:
        head = list(islice(stream, _HEADER_WITHIN))
    delimiter, start, stop, given = _header(file, head, wanted)
    header = "".join(head[start:stop]).rstrip("\n")
    first = list(rows_of(head[stop:], delimiter))
    names, notes = _with_unnamed(name, given, [row for row in first if row.filled], header)
    body = Body(first, len(names))
    above = csv_margins.above(first, body)
    skip = stop + sum(row.text.count("\n") for row in above)
    notes += _left_out(name, above, body, "below the header")

    def tidy() -> bytes:
        titles = delimiter.join("c" * len(names)) + "\n" * skip
        if repeats := _tidy(file, encoding, titles, header, copy):
            notes.append(Note(f"Left out {counted(repeats, 'repeat')} of the header in {name}."))
        with open(copy, "rb") as stream:
            stream.seek(max(0, os.path.getsize(copy) - _TAIL))
            return stream.read()

    def ending(tail: bytes) -> tuple[list[Row], Body, list[Row]]:
        lines = re.findall(r".*\n|.+", tail.partition(b"\n")[2].decode("utf-8", "replace"))
        last = list(rows_of(lines[::-1], delimiter, backwards=True))
        body = Body([*first, *last[:_HEADER_WITHIN]], len(names))
        below = csv_margins.below(last, body)
        return last, body, last[: len(below) + totals]

    path = file
    if tail is None or skip > 1 or names != given or any(row.filled for row in ending(tail)[2]):
        path, tail = copy, tidy()
    last, body, below = ending(tail)
    if path == copy:
        os.truncate(copy, os.path.getsize(copy) - sum(len(row.text.encode()) for row in below))
    notes += _left_out(name, below[::-1], body, "at the end", totals)
    if not below and not tail.endswith(b"\n"):
        notes.append(Note(f"{name} has no final line end. If it was cut short, rows are missing."))
    if encoding in ("cp1252", "latin-1"):
        notes.append(Note(f"{name} is not UTF-8, and was read as {encoding}."))
    data = [row for row in first[len(above) :] if len(row.cells) == len(names)]
    quoted = ['"' in row.text for row in data if "NA" not in row.cells]
    quotes_text = header.count('"') >= 2 * len(given) and any(quoted) and all(quoted)
    large_end = body.large_cells(last[len(below)]) if len(last) > len(below) else {}
    return Table(file, path, delimiter, names, tuple(notes), quotes_text, large_end)


def _left_out(
    name: str, rows: Sequence[Row], body: Body, where: str, totals: bool = False
) -> list[Note]:
    """Tell of the `rows` that are not data. With `totals`, the first holds them."""
    sums = [row for i, row in enumerate(rows) if (totals and not i) or body.is_total(row)]
    notes = [
        Note(
            f"Left out a row of totals {where} of {name}: {row}. If it is data, move it among the "
            "other rows.",
            DataWarning,
        )
        for row in sums
    ]
    if words := [row for row in rows if row.filled and row not in sums]:
        lines = counted(len(words), "line")
        notes.append(Note(f"Left out {lines} of text {where} of {name}, from {words[0]}."))
    return notes


def _with_unnamed(
    name: str, names: tuple[str, ...], rows: Sequence[Row], header: str
) -> tuple[tuple[str, ...], list[Note]]:
    """Add the column that a header lacks: R's row names, or what follows a final delimiter."""
    wide = [row for row in rows if len(row.cells) == len(names) + 1]
    if not wide or len(wide) < 0.9 * len(rows):
        return names, []
    labels = [row.cells[0] for row in wide]
    may_be_names = len(set(labels)) == len(labels) and all(labels)
    as_r_quotes = header.startswith('"') and all(row.text.startswith('"') for row in wide)
    if not any(row.cells[-1] for row in wide):
        if not (may_be_names and as_r_quotes):
            return (*names, ""), [Note(f"The rows of {name} end in a field that has no name.")]
    elif may_be_names:
        text = (
            f"The rows of {name} have one more field than its header. The first was read as R's "
            f"row names, so that {names[0]!r} begins with {wide[0].cells[1]!r}."
        )
        if as_r_quotes:
            return ("", *names), [Note(text)]
        return ("", *names), [Note(f"{text} If not, name every column.", DataWarning)]
    raise InputError(
        f"The rows of {name} have {len(names) + 1} fields, as in {wide[0]}, but the header has "
        f"{len(names)}. Name every column, and put a value that holds the delimiter in double "
        "quotes. From R, write the file with row.names = FALSE."
    )


def _open(file: str) -> IO[bytes]:
    with open(file, "rb") as stream:
        first = stream.read(10)
    opener = next((f for magic, f in _COMPRESSED.items() if re.match(magic, first)), open)
    return opener(file, "rb")


def _chunks(stream: IO[Any], description: str) -> Iterator[Any]:
    """Yield a stream in pieces that end at a line end, if there is one within reach."""
    pieces = iter(lambda: stream.read(_CHUNK) + stream.readline(_CHUNK), stream.read(0))
    yield from progress(pieces, description)


def _inspect(file: str) -> tuple[str, bytes | None]:
    """Return the encoding and, if DuckDB can be trusted with the file as it is, the last bytes.

    It cannot be with mixed line ends, where it may return too few rows and no error.
    """
    with _open(file) as stream:
        first = stream.read(4096)
        for mark, encoding in _MARKS.items():
            if first.startswith(mark):
                return encoding, None
        if len(first) > 4 and not any(first[1:16:2]) and all(first[:16:2]):
            return "utf-16-le", None
        if b"\0" in first or first.startswith((b"PK\x03\x04", b"<stata_dta>", b"(\xb5/\xfd")):
            raise InputError(
                f"{file} is neither a Parquet file nor a CSV file: it holds bytes, such as NUL, "
                "that are not text. Save it as one of those."
            )
        stream.seek(0)
        decoder, blank_row = (
            codecs.getincrementaldecoder("utf-8")(),
            re.compile(_BLANK_ROW.encode()),
        )
        is_utf8 = is_windows = True
        plain = isinstance(stream, io.BufferedReader) != file.endswith(".gz")
        plain &= isinstance(stream, io.BufferedReader | gzip.GzipFile) and not file.endswith(".zst")
        returns = feeds = pairs = headers = 0
        header, tail = first.removeprefix(codecs.BOM_UTF8).partition(b"\n")[0].rstrip(b"\r"), b""
        for chunk in _chunks(stream, "Checking the file"):
            if not chunk.isascii():
                is_windows &= not any(byte in chunk for byte in b"\x81\x8d\x8f\x90\x9d")
                try:
                    decoder.decode(chunk)
                except UnicodeDecodeError:
                    is_utf8 = False
            headers, tail = headers + chunk.count(header), (tail + chunk[-_TAIL:])[-_TAIL:]
            feeds += chunk.count(b"\n")
            if b"\r" in chunk:
                returns, pairs = returns + chunk.count(b"\r"), pairs + chunk.count(b"\r\n")
            plain = plain and not blank_row.search(b"\n" + chunk + b"\n")
    if not is_utf8:
        return "cp1252" if is_windows else "latin-1", None
    plain = plain and headers == 1 and (returns == 0 or returns == feeds == pairs)
    return "utf-8-sig", tail if plain else None


def _header(
    file: str, lines: list[str], wanted: Collection[str]
) -> tuple[str, int, int, tuple[str, ...]]:
    """Return the delimiter, the header's first line, the line after it, and the names.

    The header is the first of the widest rows that hold the most `wanted` names. Spaces divide
    it only if nothing else does, since a title may hold the names too.
    """
    if lines:
        lines[0] = lines[0].lstrip("\ufeff").removeprefix("ï»¿")
    best = None
    for start in range(len(lines)):
        for delimiter in ",;\t| ":
            reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
            try:
                names = tuple(cell.strip() for cell in next(reader))
            except csv.Error:
                continue
            if names and names[0].lstrip("# ") in wanted and names[0] not in wanted:
                names = (names[0].lstrip("# "), *names[1:])  # As numpy's savetxt writes it.
            found = len(set(names) & set(wanted))
            if delimiter == " " and found < 2:
                continue
            spaced = delimiter == " "
            quoted = spaced and lines[start].startswith('"')
            score = (
                found > 1 and not spaced,
                found,
                quoted,
                len(names) if found else len(names) > 1,
            )
            if any(names) and (best is None or score > best[0]):
                best = (score, delimiter, start, start + reader.line_num, names)
    if best is None:
        raise InputError(f"{file} is empty.")
    return best[1:]


def _tidy(file: str, encoding: str, titles: str, header: str, copy: str) -> int:
    """Copy as UTF-8 with Unix line ends, with `titles` in place of as many first lines.

    Blank rows, and repeats of the `header`, become empty lines. Return the number of repeats.
    """
    blank_row = re.compile(_BLANK_ROW)
    repeat, repeats = re.compile(rf"\n(?:\ufeff|ï»¿)?{re.escape(header)}(?=\n)"), 0
    with (
        io.TextIOWrapper(_open(file), encoding) as stream,
        open(copy, "w", encoding="utf-8", newline="") as out,
    ):
        out.write(titles)
        for _ in range(titles.count("\n")):
            stream.readline()
        for chunk in _chunks(stream, "Tidying the file"):
            text, found = repeat.subn("\n", f"\n{chunk}\n")
            out.write(blank_row.sub("\n", text)[1:-1])
            repeats += found
    return repeats
