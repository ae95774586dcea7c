"""Text that the user marked as LaTeX, which alone is not escaped."""

import re
from collections.abc import Callable
from typing import Any

from ccvreg.exceptions import InputError


class Latex(str):
    r"""A label, cell, caption or note that goes into a table's LaTeX as it is written.

    Parameters
    ----------
    source : str
        The LaTeX, such as ``r"$\log y_{it}$"``.
    text : str, optional
        What text, HTML, Markdown and plots show in its place, as literal text. By default `source`.

    Examples
    --------
    >>> ccvreg.table(fits, labels={"w": ccvreg.Latex(r"$\hat\tau$", "τ")})  # doctest: +SKIP
    """

    __module__ = "ccvreg"
    source: str

    def __new__(cls, source: str, text: str | None = None) -> "Latex":
        if not isinstance(source, str) or not isinstance(text, str | None):
            raise InputError(f"Latex takes text, such as r'$\\beta$', not {(source, text)!r}.")
        self = super().__new__(cls, source if text is None else text)
        self.source = str(source)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Latex, (self.source, str(self))


_STAND_IN = re.compile("\ufdd0(\\d+)\ufdd1")
"""Unicode reserves these two for a program's own use."""


class StandIns:
    """Keeps marked labels whole while they are joined with other text."""

    def __init__(self) -> None:
        self._marked: list[tuple[str, str]] = []

    def hide(self, label: object) -> str:
        """Return `label` as plain text on one line, or a stand-in if it is marked."""
        text = " ".join(str(label).splitlines())
        if not isinstance(label, Latex):
            return text.replace("\ufdd0", "")
        if (label.source, text) not in self._marked:
            self._marked.append((label.source, text))
        return f"\ufdd0{self._marked.index((label.source, text))}\ufdd1"

    def reveal(self, text: str, escape: Callable[[str], str] = str) -> str:
        """Put the labels back. If there are any, the result is marked, with the rest escaped."""
        parts = _STAND_IN.split(text)
        if len(parts) == 1 or any(int(i) >= len(self._marked) for i in parts[1::2]):
            return text
        source, plain = list(map(escape, parts)), list(parts)
        for i in range(1, len(parts), 2):
            own, plain[i] = self._marked[int(parts[i])]
            source[i] = f"{{{own}}}"
        return Latex("".join(source), "".join(plain))
