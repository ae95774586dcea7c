"""Notes that travel with a result: what they are about, and how they become words."""

from __future__ import annotations

import difflib
import string
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any

from ccvreg._storage import storable
from ccvreg._wording import WORDING

_KINDS: dict[str, tuple[type[Warning] | None, str]] = {}

_NAMING = {"name", "names", "term", "terms", "time", "units"}
"""The fields that hold the names of terms or variables."""


def define(wording: Mapping[type[Warning] | None, Mapping[str, str]]) -> None:
    """Make known some kinds of note, laid out as in ``_wording.py``."""
    for warning, templates in wording.items():
        _KINDS.update({kind: (warning, template) for kind, template in templates.items()})


define(WORDING)


@storable
@dataclass(frozen=True)
class Note:
    """A sentence or two for the reader of a table. With a `warning` class, `fit` also warns.

    Code goes by its `kind` and `fields`. The `text` is kept so that a saved result reads as it did.
    """

    text: str
    warning: type[Warning] | None = None
    terms: tuple[str, ...] = field(default=(), compare=False)
    """The coefficients whose errors it says are unreliable, so that no other note need."""
    kind: str = field(default="", compare=False)
    fields: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @staticmethod
    def of(kind: str, terms: Iterable[str] = (), /, **fields: Any) -> Note:
        (warning, template), terms = _KINDS[kind], tuple(terms)
        return Note(say(template, {"terms": terms, **fields}), warning, terms, kind, fields)

    def labelled(self, label: Callable[[str], str]) -> Note:
        """Word it again, with the reader's `label` for each term and variable that it names."""
        given = {"terms": self.terms, **self.fields}
        named = {
            key: label(value) if isinstance(value, str) else [label(str(each)) for each in value]
            for key, value in given.items()
            if key in _NAMING and value
        }
        same = all([*value] == [*given[key]] for key, value in named.items())
        if same or self.kind not in _KINDS:
            return self
        return replace(self, text=say(_KINDS[self.kind][1], given | named))

    def warning_if(self, serious: Any) -> Note:
        """Return it as a plain note, unless it is `serious`."""
        return self if serious else replace(self, warning=None)

    def warn(self) -> None:
        """Warn at the first line of the stack that is not ours or statsmodels'."""
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame is not None and _is_library(frame.f_globals.get("__name__", "")):
            frame, level = frame.f_back, level + 1
        if self.warning is not None:
            message = self.warning(self.text)
            message.kind = self.kind  # type: ignore[attr-defined]
            warnings.warn(message, stacklevel=level)

    def __str__(self) -> str:
        return f"Warning: {self.text}" if self.warning else self.text


def say(template: str, fields: Mapping[str, Any]) -> str:
    """Fill in a `template`. Beside Python's own, a field may have these formats.

    ==================  =========================================================================
    ``{n:row}``         "1 row" or "2,000 rows", for a count or a list, and any noun
    ``{names:list4}``   "a, b and c", cut short after so many, or after 6
    ``{x:?yes|no}``     One of two templates, by whether x is true
    ``{n:#is|are}``     One of two templates, by whether a count or a list is one
    ``{p:p}``           "p = 0.032" or "p < 0.001"
    ``{x:sentence}``    A clause as a sentence
    ==================  =========================================================================
    """
    words = []
    for literal, name, spec, conversion in string.Formatter().parse(template):
        words.append(literal)
        if name:
            value = repr(fields[name]) if conversion else fields[name]
            words.append(_formatted(value, spec or "", fields))
    return "".join(words)


def _formatted(value: Any, spec: str, fields: Mapping[str, Any]) -> str:
    count = len(value) if isinstance(value, Sized) else value
    if spec.startswith(("?", "#")):
        bars = (i for i, mark in enumerate(spec) if mark == "|")
        bar = next(i for i in bars if spec.count("{", 0, i) == spec.count("}", 0, i))
        first = count if spec[0] == "?" else count == 1
        return say(spec[1:bar] if first else spec[bar + 1 :], fields)
    if spec.startswith("list"):
        return listing(value, int(spec[4:] or 6))
    if spec == "p":
        return pvalue_text(value)
    if spec == "sentence":
        return f"{value[0].upper()}{value[1:]}."
    return counted(count, spec) if len(spec) > 1 and spec.isalpha() else format(value, spec)


def fields_of(template: str) -> list[str]:
    return [name for _, name, _, _ in string.Formatter().parse(template) if name]


def pvalue_text(pvalue: float) -> str:
    return "p < 0.001" if round(pvalue, 3) == 0 else f"p = {pvalue:.3f}"


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in {"ccvreg", "statsmodels", "functools"}


def emit(notes: Iterable[Note]) -> None:
    """Raise the warnings among `notes`, each once."""
    for note in dict.fromkeys(notes):
        note.warn()


def listing(items: Iterable[object], most: int = 6, conjunction: str = "and") -> str:
    """Join as "a, b and c", cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def counted(number: float, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    plural = f"{noun[:-1]}ies" if noun.endswith("my") else f"{noun}s"
    return f"{int(number):,} {noun if number == 1 else plural}"


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest valid name, or nothing."""
    by_lower = {str(word).lower(): word for word in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.55)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def uncapitalized(method: str) -> str:
    """Return the name of a test as it stands within a sentence."""
    word = method.split()[0]  # Conley-Taber and F keep their capitals.
    return method[0].lower() + method[1:] if word[1:].islower() else method
