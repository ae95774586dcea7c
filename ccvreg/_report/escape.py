"""Users' text as literal text in HTML, LaTeX, Markdown and spreadsheets."""

import html as _html
import re
import unicodedata

from ccvreg._report.latex import Latex

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi "
    "πpi ρrho ςvarsigma σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda "
    "ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_SYMBOLS = "×times ≤leq ≥geq ≠neq ≈approx ±pm ∞infty →rightarrow †dagger ‡ddagger"

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # pdflatex stops at these characters.
        **{word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SYMBOLS}".split()},
        **dict.fromkeys([*range(32), 127], " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "'": r"\textquotesingle{}",
        "`": r"\textasciigrave{}",
        "²": r"$^2$",
        "−": "$-$",
    }
)

_NUMBER = re.compile(r"[-+]((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)")
_FORMULA = re.compile(r"((?<=factor )[(GNK][GNK1/()* -]*[GNK)](?!\w)|(?<= and )K(?= = \d))")


def html(text: object) -> str:
    return _html.escape(str(text))


def markdown(text: object) -> str:
    """Escape `text` for a cell or a paragraph, also from the dialects that set mathematics."""
    flat = _html.escape(" ".join(str(text).split()), quote=False)
    return re.sub(r"([][\\`*_|$~^@])", r"\\\1", flat)


def cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers stay."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if runs and not _NUMBER.fullmatch(text.strip()) else text


def latex(text: object, opens_row: bool = True) -> str:
    r"""Escape `text`. At the start of a row, ``\\`` would take a bracket or a star as its own."""
    if isinstance(text, Latex):
        return f"{{{text.source}}}"
    escaped = unicodedata.normalize("NFC", str(text)).translate(_LATEX)
    if opens_row:
        escaped = re.sub(r"([][*])", r"{\1}", escaped)
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # Break the ligatures.


def latex_note(text: str) -> str:
    """Escape a sentence, with its small-sample factors set as mathematics."""
    if isinstance(text, Latex):
        return latex(text)
    parts = _FORMULA.split(text)
    parts[1::2] = ["$" + part.replace("*", r"\cdot") + "$" for part in parts[1::2]]
    apostrophe = r"(?<=[a-z])\\textquotesingle\{\}(?=s\b)|(?<=statsmodels)\\textquotesingle\{\}"
    parts[::2] = [re.sub(apostrophe, "'", latex(part, False)) for part in parts[::2]]
    return "".join(parts).replace("et al. ", r"et al.\ ")
