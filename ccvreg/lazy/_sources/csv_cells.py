"""The ways in which a cell of a CSV file is written, as patterns and as DuckDB's SQL."""

import re
from collections.abc import Iterable

from ccvreg.lazy._sources.sql import quoted

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")

LOST = (
    r"\.[a-z]|#(N/A|N/D|NV|NUM!|NULL!|NAME\?|[¡¿]?(DIV/0|VAL\pL+|REF|WERT|ZAHL|BEZUG|SPILL|CALC)!)"
    r"|Err:\d{3}"
)
"""Stata's extended missing values, and a spreadsheet's errors."""

NO_NUMBER = r"(?i:[+-]?nan|na|n[./]a\.?|none|null|nat|missing)|\.[A-Z_]|\.\.\.?|…|:"
"""Words that mean "missing" among numbers, and may be categories elsewhere."""

TOTAL = (
    r"(grand |sub-?)?totals?|sum|summe|gesamt|gesamtergebnis|insgesamt|totale|totaal|totalt|suma"
    r"|total g[eé]n[eé]ral|total geral|razem|итого|всего|合计|合計|总计|總計|総計|합계"
)
"""What a row of totals is called."""

_MONEY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč|Rs\.?"
_UNIT = f"{_MONEY}|%"
_STATES = (
    "A[KLRZ]|C[AOT]|D[CE]|FL|GA|HI|I[ADLN]|K[SY]|LA|M[ADEINOST]|N[CDEHJMVY]|O[HKR]|P[AR]|RI|S[CD]"
    "|T[NX]|UT|V[AT]|W[AIVY]"
)
_EXPONENT = r"([eE][+-]?\d+)?"
_AROUND = r"[\s\p{Z}\p{Cf}\p{Pd}−+＋()（）.,．，'’=\x22％]"

FORMS = {
    "whole": r"[+-]?(0|[1-9]\d{0,14})",
    "point or thousands": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "point": r"[+-]?(\d+\.\d*|\.\d+)" + _EXPONENT,
    "digits": r"[+-]?\d+",
    "comma or thousands": r"[+-]?[1-9]\d{0,2},\d{3}",
    "comma": r"[+-]?(\d+,\d*|,\d+)" + _EXPONENT,
    "exponent": r"[+-]?(\d+[eE][+-]?\d+|(?i:inf|infinity))",
    "grouped point": r"[+-]?([1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?",
    "grouped comma": r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
    "truth": r"(?i:true|false)",
    "NA": "NA",
    "missing": "|".join(map(re.escape, MISSING)),
    "lost": LOST,
    "state": _STATES,
    "code": r"[A-Z]{2}",
    "no number": NO_NUMBER,
    "total": rf"(?i:(.* )?total|{TOTAL}):?",
    "dressed": rf"({_AROUND}|{_UNIT})*[\d０-９]([\d０-９]|[eE]|{_AROUND}|{_UNIT})*",
    "text": "(?s).*",
}
"""The forms of a cell, tried in order. A "state" is the code of one of the United States, and a
"dressed" cell may be a number once it is `bare`."""

WORDS = ("truth", "state", "code", "total", "dressed", "text")

_SPACES, _DASHES = "\u00a0\u202f\u2009\u2007\u3000\t", "−–‒‐‑－"
_TYPED = f"０１２３４５６７８９．，（）％＋’{_SPACES}{_DASHES}\u200b\u200e\u200f\ufeff"
_PLAIN = "0123456789.,()%+'" + " " * len(_SPACES) + "-" * len(_DASHES)


def form_of(cell: str, only: str | None = None) -> str:
    """Return SQL for the place of a cell's form in `FORMS`. With `only`, others are "missing"."""
    places = {form: place for place, form in enumerate(FORMS)}
    tests = [
        f"WHEN regexp_full_match({cell}, {quoted(FORMS[form])}) THEN {places[form]}"
        for form in ([only] if only else FORMS)
    ]
    if not only:  # Ordinary text leaves by one test, after the commonest numbers.
        others = quoted("|".join(f"({FORMS[form]})" for form in FORMS if form != "text"))
        tests.insert(3, f"WHEN NOT regexp_full_match({cell}, {others}) THEN {places['text']}")
    return f"CASE {' '.join(tests)} ELSE {places['missing']} END"


def _replaced(cell: str, steps: Iterable[tuple[str, str]]) -> str:
    for pattern, new in steps:
        cell = f"regexp_replace({cell}, {quoted(pattern)}, {quoted(new)})"
    return cell


def in_ascii(cell: str) -> str:
    """Return SQL that writes digits, dashes and spaces as a keyboard does."""
    plain = f"trim(translate({cell}, {quoted(_TYPED)}, {quoted(_PLAIN)}))"
    return _replaced(plain, [(r"""^(?:'(.*)|="(.*)")$""", r"\1\2")])  # Excel's marks of text.


def unit_of(cell: str) -> str:
    """Return SQL for a cell's currency or percent sign, which is '' if it has none."""
    return f"regexp_extract({in_ascii(cell)}, {quoted(_UNIT)})"


def sign_of(cell: str) -> str:
    """Return SQL for how a cell is negative: '(', '-' or ''."""
    return f"regexp_extract({in_ascii(cell)}, '^[^0-9]*?([(-])', 1)"


def bare(cell: str) -> str:
    """Return SQL that writes a number without its unit, spaces and apostrophes, sign first.

    What is no number stays none.
    """
    body = r"([\d.,](?:[\d.,' ]*\d)?(?:[eE][+-]?\d+)?)"
    signed = _replaced(
        in_ascii(cell),
        [
            (rf"^([(+-]?) *(?:{_UNIT}) *(.+)$|^(.+?) *(?:{_UNIT}) *([)-]?)$", r"\1\2\3\4"),
            (rf"^(?:\( *{body} *\)|{body} ?-|- +{body})$", r"-\1\2\3"),
        ],
    )
    grouped = quoted(r"[+-]?[1-9]\d{0,2}([ ']\d{3})+([.,]\d*)?")
    joined = f"translate({signed}, ' ''', '')"
    return f"CASE WHEN regexp_full_match({signed}, {grouped}) THEN {joined} ELSE {signed} END"
