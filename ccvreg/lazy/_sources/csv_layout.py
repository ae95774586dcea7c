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
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

from ccvreg._common.progress import progress
from ccvreg._notes import Note
from ccvreg.exceptions import DataWarning, InputError

_CHUNK = 1 << 22
_HEADER_WITHIN = 200
"""The number of lines in which to look for the header."""

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLANK_ROW = r"""\n(?:[ \t,;|\x1a]|"")+(?=\r?\n)"""
_TOTAL = re.compile(r"""[\s,;|"]*(grand total|totals?|sum)[\s:"]*[,;|\t]""", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """A UTF-8 file with one kind of line end, whose first line is the header."""

    origin: str
    path: str
    delimiter: str
    names: tuple[str, ...]
    notes: tuple[Note, ...]


def find_table(file: str, wanted: Collection[str], copy: str) -> Table:
    """Describe `file`. If it needs tidying, write the tidy file to `copy`."""
    try:
        encoding, plain = _inspect(file)
        with io.TextIOWrapper(_open(file), encoding) as stream:
            head = list(islice(stream, _HEADER_WITHIN))
        delimiter, start, stop, names = _header(file, head, wanted)
        if plain and (start, stop) == (0, 1):
            path = file
        else:
            path = copy
            _tidy(file, encoding, delimiter.join("c" * len(names)), stop, copy)
        notes = list(_ending(file, path))
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{file} cannot be read; it may be truncated. {error}") from error
    except UnicodeError as error:
        raise InputError(f"{file} is truncated, or its encoding is damaged: {error}.") from error
    if encoding in ("cp1252", "latin-1"):
        notes.append(Note(f"{os.path.basename(file)} is not UTF-8, and was read as {encoding}."))
    return Table(file, path, delimiter, names, tuple(notes))


def _open(file: str) -> IO[bytes]:
    with open(file, "rb") as stream:
        first = stream.read(8)
    opener = next((f for magic, f in _COMPRESSED.items() if first.startswith(magic)), open)
    return opener(file, "rb")


def _chunks(stream: IO[Any], description: str) -> Iterator[Any]:
    """Yield a stream in pieces that end at a line end, if there is one within reach."""
    pieces = iter(lambda: stream.read(_CHUNK) + stream.readline(_CHUNK), stream.read(0))
    yield from progress(pieces, description)


def _inspect(file: str) -> tuple[str, bool]:
    """Return the encoding, and whether DuckDB can be trusted with the file as it is.

    It cannot be with mixed line ends, where it may return too few rows and no error.
    """
    with _open(file) as stream:
        first = stream.read(4096)
        for mark, encoding in _MARKS.items():
            if first.startswith(mark):
                return encoding, False
        if len(first) > 4 and not any(first[1:16:2]) and all(first[:16:2]):
            return "utf-16-le", False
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
        returns = feeds = pairs = 0
        for chunk in _chunks(stream, "Checking the file"):
            if not chunk.isascii():
                is_windows &= not any(byte in chunk for byte in b"\x81\x8d\x8f\x90\x9d")
                try:
                    decoder.decode(chunk)
                except UnicodeDecodeError:
                    is_utf8 = False
            feeds += chunk.count(b"\n")
            if b"\r" in chunk:
                returns, pairs = returns + chunk.count(b"\r"), pairs + chunk.count(b"\r\n")
            plain = plain and not blank_row.search(b"\n" + chunk + b"\n")
    if not is_utf8:
        return "cp1252" if is_windows else "latin-1", False
    return "utf-8-sig", plain and (returns == 0 or returns == feeds == pairs)


def _header(
    file: str, lines: list[str], wanted: Collection[str]
) -> tuple[str, int, int, tuple[str, ...]]:
    """Return the delimiter, the header's first line, the line after it, and the names.

    The header is the first of the widest rows that hold the most `wanted` names.
    """
    if lines:
        lines[0] = lines[0].lstrip("\ufeff").removeprefix("ï»¿")
    best = None
    for start in range(len(lines)):
        for delimiter in ",;\t|":
            reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
            try:
                names = tuple(cell.strip() for cell in next(reader))
            except csv.Error:
                continue
            found = len(set(names) & set(wanted))
            score = (found, len(names) if found else len(names) > 1)
            if any(names) and (best is None or score > best[0]):
                best = (score, delimiter, start, start + reader.line_num, names)
    if best is None:
        raise InputError(f"{file} is empty.")
    return best[1:]


def _tidy(file: str, encoding: str, header: str, skip: int, copy: str) -> None:
    """Copy as UTF-8 with Unix line ends. Titles and blank rows become empty lines."""
    blank_row = re.compile(_BLANK_ROW)
    with (
        io.TextIOWrapper(_open(file), encoding) as stream,
        open(copy, "w", encoding="utf-8", newline="") as out,
    ):
        out.write(header + "\n" * len(list(islice(stream, skip))))
        for chunk in _chunks(stream, "Tidying the file"):
            out.write(blank_row.sub("\n", f"\n{chunk}\n")[1:-1])


def _ending(file: str, path: str) -> Iterator[Note]:
    """Look at the last row, where a cut or a row of totals would pass for data."""
    if path.endswith(".gz"):
        return
    with open(path, "rb") as stream:
        stream.seek(max(0, os.path.getsize(path) - 65536))
        tail = stream.read().decode("utf-8", "replace")
    name, last = os.path.basename(file), tail.rstrip().rpartition("\n")[2]
    if not tail.endswith("\n"):
        yield Note(f"{name} has no final line end. If it was cut short, rows are missing.")
    if _TOTAL.match(last):
        text = f"The last row of {name} looks like a row of totals, and was read as data: "
        yield Note(f"{text}{last[:60]!r}. Delete it if it is one.", DataWarning)
