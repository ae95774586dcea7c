"""What stands under the coefficients of a paper's table: the design's rows, and the notes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ccvreg._common.types import Array
from ccvreg._design.treatment import Dose, Treatment
from ccvreg._estimators.base import RestsOn
from ccvreg._fits.names import CONSTANTS, variable_of
from ccvreg._fits.view import Covariance, FitView, package_of
from ccvreg._inference import notes
from ccvreg._inference.analysis import Analysis
from ccvreg._notes import Note, listing
from ccvreg._report.grid import Cell, Line, spanning
from ccvreg.tables import _entries
from ccvreg.tables._entries import Entry

BRACKETS = (("(", ")"), ("[", "]"), ("{", "}"), ("<", ">"), ("|", "|"), ("/", "/"))
MISSING = "n/a"

_WITHOUT_STARS: dict[tuple[str, ...], str] = {
    ("pvalue",): "The table shows",
    ("conf_int",): "Intervals go by",
    ("conf_int", "pvalue"): "The table shows, with their intervals,",
}
_Text = TypeVar("_Text")
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:,\d{3})*(?:\.\d+)?%?)")


@dataclass(frozen=True)
class Legend:
    """`columns` are keyed by their names. `cov_types` is None where each has its own."""

    columns: Mapping[str, FitView]
    cov_types: Sequence[str] | None
    labels: Mapping[str, str]
    show: Sequence[str]
    """What stands under each estimate."""

    def design_rows(self, estimator: bool = False) -> list[Line]:
        """Describe each model. With `estimator`, name even least squares."""
        columns, rows = list(self.columns.values()), []

        def add(label: str, texts: Iterable[str], latex: str = "", wide: bool = False) -> None:
            words = list(texts)
            cells = spanning(words) if wide and len(set(words)) == 1 else list(map(Cell, words))
            if any(cell.text not in ("", "No") for cell in cells):
                rows.append(Line(label, cells, latex=latex))

        if estimator:
            names = (c.model or ("WLS" if c.weighted else "OLS") for c in columns)
            add("Estimator", (self.labels.get(name, name) for name in names))
        elif any(column.model for column in columns):
            add("Model", (column.model or "Linear" for column in columns))
        if any(column.foreign for column in columns):
            add("Package", (package_of(column.results) for column in columns))
        if any(column.quantity for column in columns):
            add("Shown", (column.quantity or "Coefficients" for column in columns))
        spelled = _entries.spellings([column.absorbed for column in columns])
        absorbed = [{spelled[name] for name in column.absorbed} for column in columns]
        for name in dict.fromkeys(spelled.values()):
            label = f"Fixed effects ({self._label(name)})"
            add(label, ("Yes" if name in own else "No" for own in absorbed))
        add("Weighted", ("Yes" if column.weighted else "No" for column in columns))
        add("Observations", (f"{column.n_rows:,}" for column in columns))
        overall, within = zip(*(column.r_squared() for column in columns), strict=True)
        add("R²", map(_share_explained, overall), "$R^2$")
        add("Within R²", map(_share_explained, within), "Within $R^2$")
        strengths = [column.found[0].statistics() if column.found else {} for column in columns]
        for title in dict.fromkeys(title for own in strengths for title in own):
            add(title, (own.get(title, "") for own in strengths))
        for title, field in (("Clusters", "clusters"), ("Assignment units", "units")):
            counts = [[getattr(each, field) for each in column.found] for column in columns]
            spelled = _entries.spellings([each for own in counts for each in own])
            counts = [[{spelled[n]: c[n] for n in c} for c in own] for own in counts]
            for name in dict.fromkeys(spelled.values()):
                texts = (_distinct(f"{c[name]:,}" for c in own if name in c) for own in counts)
                add(f"{title} ({self._label(name)})", texts)
        samplings = [[analysis.sampling for _, analysis in _designs(c)] for c in columns]
        for title, letter, shares in (
            ("Clusters sampled", "q", [[(s.q, s.q_given) for s in own] for own in samplings]),
            ("Units sampled", "p", [[(s.p, s.p_given) for s in own] for own in samplings]),
        ):
            texts = (_distinct(_share(*each) for each in own) for own in shares)
            assumed = any(not given for own in shares for _, given in own)
            add(f"{title}, {letter}", texts, f"{title}, ${letter}$", wide=assumed)
        return rows

    def bracket_rows(self) -> list[Line]:
        rows = []
        for i, pair in enumerate(BRACKETS[: len(self.cov_types or [None])]):
            errors = [column.covariances[i] for column in self.columns.values()]
            names = [
                self._name(each) if isinstance(each, Covariance) else MISSING for each in errors
            ]
            cells = spanning(names) if len(set(names)) == 1 else list(map(Cell, names))
            label = f"Standard errors in {' '.join(pair)}"
            rows.append(Line(label if "std_err" in self.show else "Standard errors", cells))
        return rows

    def footnotes(
        self,
        rows: Mapping[str, Sequence[Entry | None]],
        stars: int | None,
        levels: Sequence[float],
        more: Mapping[str, Sequence[Note]],
        adjusted: Sequence[Note] = (),
    ) -> list[str]:
        """Write the notes, with `more` for some columns and those on `adjusted` p-values.

        The `stars` follow a bracket, or none.
        """
        shown = [entry for row in rows.values() for entry in row if entry is not None]
        marks = {mark for entry in shown for mark in entry.marks}
        out = [*self._methods(), *self._assumptions()]
        if _entries.CLUSTERED in marks:
            fell_back = any(e.estimate.fell_back for c in self.columns.values() for e in c.found)
            out.append(
                f"{_entries.CLUSTERED} The cluster error, since design-based errors cover only the "
                f"treatment{', and only where the design allows' * fell_back}."
            )
        if _entries.PARTLY in marks:
            out.append(f"{_entries.PARTLY} Only the treatment's part of this is design-based.")
        if ratios := [name for name, column in self.columns.items() if column.ratios]:
            out.append(self._about(ratios, Note.of("ratio-errors").text))
        visible = self._visible(rows)
        remarks: dict[str, list[Note]] = {}
        for name, column in self.columns.items():
            remarks[name] = [note for each in column.found for note in each.notes_on(visible[name])]
            remarks[name] += more.get(name, ())
            found = column.found
            if len(found) > 1 and len({tuple(each.statistics().values()) for each in found}) > 1:
                first = [isinstance(each, Covariance) for each in column.covariances].index(True)
                remarks[name].append(
                    Note.of("first-stage-errors", errors=errors_in(first, self.show))
                )
        tested = {"conf_int", "pvalue"} & set(self.show)
        if tested and stars is None:
            out.append(self._source(0, _WITHOUT_STARS[tuple(sorted(tested))]))
        if stars is not None:
            pairs = (
                each
                for row in rows.values()
                for each in zip(row, self.columns.values(), strict=True)
            )
            tied = any(entry and entry.pvalue(column, stars) in levels for entry, column in pairs)
            below = "at or below" if tied else "below"
            key = ", ".join(f"{'*' * n} {below} {level:g}" for n, level in enumerate(levels, 1))
            out.append(self._source(stars, "Stars mark", f": {key}"))
            out += ["Intervals invert the same tests."] * ("conf_int" in tested)
        if tested or stars is not None:
            for name, each in self._bracket(stars or 0).items():
                if each.analysis and not each.use_t and each.estimator.needs_many_clusters:
                    remarks[name] += notes.normal_with_few(each.analysis.sums)
        out += self._hidden(visible)
        for own in remarks.values():
            own += (
                note for note in adjusted if note.kind != "unadjusted-pvalue" or note.fields["some"]
            )
        alike: dict[tuple[bool, tuple[str, ...]], list[str]] = {}
        for note, names in _inverted(_with_one_count(remarks)).items():
            alike.setdefault((bool(note.warning), (*names,)), []).append(
                note.labelled(self._label).text
            )
        order = sorted(alike, key=lambda key: (key[0], len(key[1]) < len(self.columns)))
        told = [(self._about(key[1], " ".join(alike[key]), key[0]), key[0]) for key in order]
        if not all(each.advised for column in self.columns.values() for each in column.found):
            return [*out, *(text for text, _ in told)]
        parts = out, *([text for text, own in told if own is flag] for flag in (False, True))
        return list(filter(None, map(" ".join, parts)))  # Methods, remarks and warnings.

    def _label(self, name: str) -> str:
        return _entries.label_of(name, self.labels)

    def _name(self, errors: Covariance) -> str:
        if errors.estimator.rests_on is RestsOn.UNITS and errors.name not in self.labels:
            return f"cluster ({self._label(next(iter(errors.units), 'assignment'))})"
        return self.labels.get(errors.name, errors.name)

    def _clustering(self, errors: Covariance, column: FitView) -> str:
        """Say which clusters `errors` are on, if the column's brackets differ in that."""
        kinds = {tuple(each.clusters) for each in column.found if each.clusters}
        if len(kinds) < 2 or not errors.clusters or not errors.estimator.needs_many_clusters:
            return ""
        return f" (by {listing(map(self._label, errors.clusters))})"

    def _bracket(self, i: int) -> dict[str, Covariance]:
        errors = {name: column.covariances[i] for name, column in self.columns.items()}
        return {name: each for name, each in errors.items() if isinstance(each, Covariance)}

    def _in(self, names: Sequence[str]) -> str:
        return "" if len(names) == len(self.columns) else f" in {listing(names, 20)}"

    def _about(self, names: Sequence[str], text: str, warning: bool = False) -> str:
        if warning:
            return f"Warning{self._in(names)}: {text}"
        return f"In {listing(names, 20)}: {text}" if self._in(names) else text

    def _methods(self) -> list[str]:
        """Name each method once, though its numbers differ from column to column."""
        out = []
        for i, asked in enumerate(self.cov_types or [""]):
            alike: dict[tuple[str, ...], dict[str, list[str]]] = {}
            for name, each in self._bracket(i).items():
                parts = _NUMBER.split(each.estimate.method)
                title = self._name(each) + self._clustering(each, self.columns[name])
                alike.setdefault((title, *parts[::2]), {})[name] = parts
            for (title, *_), methods in alike.items():
                method = "".join(map(_by_column, zip(*methods.values(), strict=True)))
                foreign = all(self.columns[name].foreign for name in methods)
                heading = (title if foreign else _capital(title)) + self._in(list(methods))
                named = method.startswith(f"{title},")
                out.append(self._about(list(methods), method) if named else f"{heading}: {method}")
            refusals = {
                name: [reason]
                for name, column in self.columns.items()
                if isinstance(reason := column.covariances[i], str)
            }
            for reason, names in _inverted(refusals).items():
                out.append(f"{_capital(asked)} is not available{self._in(names)}: {reason}")
        return out

    def _assumptions(self) -> list[str]:
        designs = {name: _designs(column) for name, column in self.columns.items()}
        units = _inverted(
            {
                name: [
                    self._label(next(iter(each.units))) if each.units else "row" for each, _ in own
                ]
                for name, own in designs.items()
            }
        )
        if not units:
            return []
        each = [f"each {unit}{self._in(at) * (len(units) > 1)}" for unit, at in units.items()]
        ways = {notes.assigned(analysis.sums) for own in designs.values() for _, analysis in own}
        how = ways.pop() if len(ways) == 1 else "at random within its cluster or stratum"
        text = (
            "Design-based errors take the sample to hold a share q of the population's clusters "
            f"and a share p of their units, and {listing(each)} to be assigned {how}."
        )
        sums = {name: [each.sums.as_designed for _, each in own] for name, own in designs.items()}
        given = {name: [each.dose or each.treatment for each in own] for name, own in sums.items()}
        described = {each.description: each for own in given.values() for each in own}
        if len(described) == 1:
            return [text, *described]
        where = _inverted({name: [each.description for each in own] for name, own in given.items()})
        return [text, *(self._treatment(where[key], each) for key, each in described.items())]

    def _treatment(self, names: Sequence[str], treatment: Treatment | Dose) -> str:
        if isinstance(treatment, Dose):
            return self._about(names, treatment.description)
        if len(arms := treatment.arms) == 2:
            return f"Treated{self._in(names)}: {arms[1]}."
        return f"{len(arms)} arms{self._in(names)}: {listing(arms, 8)}."

    def _source(self, i: int, opening: str, key: str = "") -> str:
        """Say which tests the errors in bracket `i` give."""
        if all(each.advised for each in self._bracket(i).values()) and self._bracket(i):
            if opening == _WITHOUT_STARS["conf_int",]:
                return "Intervals invert the advised tests."
            return f"{opening} the two-sided p-values of the advised tests{key}."
        distributions = _inverted(
            {name: [each.distribution] for name, each in self._bracket(i).items()}
        )
        distribution = "; ".join(
            distribution + self._in(names) for distribution, names in distributions.items()
        )
        drawn = any(
            "n_boot" in each.estimator.options and not each.estimator.design_based
            for each in self._bracket(i).values()
        )
        caveat = (
            " The bootstrap gives only the error, so these are not the p-values of a bootstrap "
            "test, such as wild_bootstrap_test()."
        )
        return (
            f"{opening} two-sided p-values from {errors_in(i, self.show)}{key}."
            + f" Distribution: {distribution}." * bool(distributions)
            + caveat * drawn
        )

    def _visible(self, rows: Mapping[str, Sequence[Entry | None]]) -> dict[str, Array]:
        """Mark the coefficients [K] of each column that some row shows."""
        visible = {}
        for i, (name, column) in enumerate(self.columns.items()):
            own = [entry.contrast for row in rows.values() if (entry := row[i]) is not None]
            visible[name] = np.any(own, axis=0) if own else np.zeros(len(column.names), dtype=bool)
        return visible

    def _hidden(self, visible: Mapping[str, Array]) -> list[str]:
        hidden = {}
        for name, column in self.columns.items():
            terms, shown = np.array(column.names, dtype=object), visible[name]
            partly, left = set(map(variable_of, terms[shown])), dict[str, list[str]]()
            for term in (term for term in terms[~shown] if term not in CONSTANTS):
                left.setdefault(variable_of(term), []).append(term)
            hidden[name] = [self._rest(each, own, each in partly) for each, own in left.items()]
        where = _inverted({text: [(*names,)] for text, names in _inverted(hidden).items()})
        parts = [listing(texts, 10) + self._in(names) for names, texts in where.items()]
        return [f"Not shown: {'; '.join(parts)}."] if parts else []

    def _rest(self, variable: str, terms: Sequence[str], partly: bool) -> str:
        """Name the `terms` of a `variable` that are not shown."""
        if partly and len(terms) == 1:
            return self._label(terms[0])
        return "the rest of " * partly + self._label(variable)


def errors_in(bracket: int, show: Sequence[str]) -> str:
    """Name the errors that tests follow, by their brackets if the table has them."""
    where = f"errors in {' '.join(BRACKETS[bracket])}"
    return f"the {where if 'std_err' in show else 'standard errors'}"


def _designs(column: FitView) -> list[tuple[Covariance, Analysis]]:
    """Return the errors that rest on the design, each with that design."""
    return [
        (each, each.analysis) for each in column.found if each.estimate.covered and each.analysis
    ]


def _inverted(texts: Mapping[str, Iterable[_Text]]) -> dict[_Text, list[str]]:
    """Turn the texts of each column into the columns of each text."""
    where: dict[_Text, list[str]] = {}
    for name, own in texts.items():
        for text in dict.fromkeys(own):
            where.setdefault(text, []).append(name)
    return where


def _with_one_count(remarks: Mapping[str, Sequence[Note]]) -> dict[str, list[Note]]:
    """Give the columns that lost rows for the same reason one remark, with each one's count."""
    every = [note for own in remarks.values() for note in dict.fromkeys(own)]
    dropped = [note.fields for note in every if note.kind == "rows-dropped"]

    def shared(note: Note) -> Note:
        reason = note.fields["reason"] if note.kind == "rows-dropped" else None
        counts = [f"{each['count']:,}" for each in dropped if each["reason"] == reason]
        together = Note.of("dropped-by-column", counts=counts, reason=reason)
        return together if len(set(counts)) > 1 else note

    return {name: list(map(shared, own)) for name, own in remarks.items()}


def _by_column(values: Sequence[str]) -> str:
    return values[0] if len(set(values)) == 1 else f"{listing(values, 20)} (by column)"


def _distinct(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))


def _share(value: float, given: bool) -> str:
    return f"{value:.4g}" + " (assumed)" * (not given)


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _share_explained(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else ""
