"""Standard errors side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.distributions import critical_value, describe_distribution, two_sided
from ccvreg._estimators.base import Estimate, RestsOn
from ccvreg._estimators.design_based.common import Q_ASSUMED
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._inference import hypotheses, notes, registry
from ccvreg._inference.analysis import Inference
from ccvreg._plots import canvas
from ccvreg._report import grid
from ccvreg.exceptions import NotApplicableError

__all__ = ["Comparison"]

_COLUMNS = ["coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper", "ratio"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(grid.AnnotatedGrid):
    """Several standard errors for one coefficient. Made by ``results.compare()``.

    Attributes
    ----------
    table : DataFrame
        A row per ``cov_type``, with the columns ``coef``, ``std_err``, ``statistic``, ``pvalue``,
        ``ci_lower``, ``ci_upper`` and ``ratio`` (to the robust error, or to the cluster error in
        an event study that compares no robust one).
    term : str
        The coefficient or contrast.
    alpha : float
        One less the level of the intervals.
    reasons : dict
        Why an estimator does not apply, for each row that has no number.
    notes : list of str
        The methods, what they assumed, and warnings.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    reasons: dict[str, str]
    notes: list[str]
    _labels: dict[str, str]
    _chosen: str
    _statistic: str
    _cautions: Sequence[str] = ()
    """Those of the notes that a summary repeats."""
    _design_based: Sequence[str] = ()
    _doubted: Sequence[str] = ()
    _fell_back: Sequence[str] = ()
    """The rows that rest on the design, those of them with a warning, and those that could not."""
    _base: str = "robust"

    @classmethod
    def _of(cls, inference: Inference, cov_types: Any, term: Any, alpha: float) -> Comparison:
        alpha, analysis = options.significance("alpha", alpha), inference.analysis
        hypothesis, requests = hypotheses.or_default(term, inference), inference.requests(cov_types)
        coef, contrast = hypothesis.estimate, hypothesis.contrast
        base = analysis.side_by_side()[0] if analysis.sums.solution.averages else "robust"
        robust = analysis.estimate(base).error(contrast)
        rows, estimates, reasons = {name: [coef, *[np.nan] * 6] for name in requests}, {}, {}
        distributions: dict[str, list[str]] = {}
        for name, given in requests.items():
            try:
                other = inference.beside(name, given)
            except NotApplicableError as refusal:
                reasons[name] = str(refusal)
                continue
            estimates[name], df = other.estimate, other.df(contrast)
            error = other.estimate.error(contrast)
            with np.errstate(divide="ignore", invalid="ignore"):
                t, ratio = np.divide([hypothesis.gap, error], [error, robust])
            pvalue, margin = float(two_sided(t, df)), critical_value(alpha, df) * error
            rows[name] = [coef, error, t, pvalue, coef - margin, coef + margin, ratio]
            distributions.setdefault(describe_distribution(other.use_t, df), []).append(name)

        table = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)
        unit = analysis.sums.assignment
        on_units = [name for name in requests if registry.estimator(name).rests_on is RestsOn.UNITS]
        every, cautions = _notes(inference, estimates, hypothesis, distributions)
        return cls(
            table=table.rename_axis("cov_type"),
            term=hypothesis.label,
            alpha=alpha,
            reasons=reasons,
            notes=every,
            _labels={name: f"cluster ({unit})" for name in on_units if unit},
            _chosen=inference.cov_type,
            _base=base,
            _statistic="z" if set(distributions) <= {"normal"} else "t",
            _cautions=cautions,
            _fell_back=[name for name, each in estimates.items() if each.fell_back],
            _design_based=list(own := {n: e for n, e in estimates.items() if e.covered}),
            _doubted=[name for name, each in own.items() if set(each.warnings) - {Q_ASSUMED}],
        )

    def _grid(self, mark: bool = False) -> grid.Grid:
        places, lines = grid.decimals(self.table["std_err"].tolist()), []
        for name, row in self.table.iterrows():
            label, chosen = self._labels.get(name, name), mark and name == self._chosen
            if name in self.reasons:
                lines.append(grid.Line(label, remark=self.reasons[name]))
                continue
            error, lower, upper = (
                grid.number(row[column], places) for column in ("std_err", "ci_lower", "ci_upper")
            )
            statistic = grid.number(row["statistic"], 2)
            cells = [error, f"{row['ratio']:.2f}", statistic, f"{row['pvalue']:.3f}", lower, upper]
            lines.append(grid.Line(label, cells, chosen=chosen))
        z, tail = self._statistic, self.alpha / 2
        coef = grid.number(self.table["coef"].iloc[0], places)
        header = ["std err", f"× {self._base}", z, f"P>|{z}|", f"[{tail:g}", f"{1 - tail:g}]"]
        return grid.Grid(f"Standard errors for {self.term} (coef {coef})", header, lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw the intervals side by side. It needs the extra ``plot``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        table = self.table
        if not np.isfinite(table["std_err"]).any():
            text = " ".join(f"{name}: {why}" for name, why in self.reasons.items())
            raise NotApplicableError(f"No estimator applies, so there is nothing to plot. {text}")
        ax = canvas.axes(ax, 1.3 + 0.42 * len(table))
        places, errors = grid.decimals(table["std_err"].tolist()), []
        for y, (name, row) in enumerate(table.iterrows()):
            if name in self.reasons:
                ax.text(
                    row["coef"], y, "does not apply", ha="center", va="center", color=canvas.GREY
                )
                errors.append("")
                continue
            ax.hlines(y, row["ci_lower"], row["ci_upper"], color=canvas.colour(name), linewidth=2.5)
            ax.plot(row["coef"], y, "o", color=canvas.colour(name), markersize=7)
            errors.append(f"{grid.number(row['std_err'], places)}  (× {row['ratio']:.2f})")
        low, high = table["ci_lower"].min(), table["ci_upper"].max()
        if abs(low + high) / 2 <= high - low:  # Far off, zero would squash the intervals.
            ax.axvline(0, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
        rows = range(len(table))
        canvas.name_rows(ax, rows, [self._labels.get(name, name) for name in table.index])
        canvas.side_column(ax, f"std err (× {self._base})", rows, errors)
        canvas.describe(ax, f"{100 * (1 - self.alpha):g}% confidence intervals", self.term)
        return ax


def _notes(
    inference: Inference,
    estimates: Mapping[str, Estimate],
    hypothesis: Hypothesis,
    distributions: Mapping[str, list[str]],
) -> tuple[list[str], list[str]]:
    """Return the notes, and those of them that say what was assumed or what is wrong."""
    analysis, label, value = inference.analysis, hypothesis.label, hypothesis.value
    covered = {column for estimate in estimates.values() for column in estimate.covered}
    asked = any(registry.estimator(name).design_based for name in estimates)
    each = [f"{name} for {', '.join(users)}" for name, users in distributions.items()]
    distribution = f" Distribution: {'; '.join(each if len(each) > 1 else distributions)}."
    null = f" The tests are of {label} = {value:g}." if value else ""
    out = [notes.sample(analysis.sums, asked) + distribution * bool(each) + null]
    if inference.advised:
        verdict = inference.concluded.verdict
        out.insert(0, f"These are each error's own tests. The advice: {verdict}")
    assumed = [notes.assumptions(analysis)] if covered else []
    out += assumed
    if covered and not set(np.flatnonzero(hypothesis.contrast)) & covered:
        out.append(f"Design-based theory does not cover {label}, so it gets the cluster error.")
    out += notes.estimators(analysis, estimates)
    normal = {name: registry.estimator(name) for name in distributions.get("normal", ())}
    short = [
        name
        for name, entry in normal.items()
        # With every cluster observed, a design-based error rests on the assignment within them.
        if entry.needs_many_clusters and not (entry.design_based and analysis.sampling.q == 1)
    ]
    named = () if inference.cov_type in normal else short
    few = notes.normal_with_few(analysis.sums, named) if short else []
    remarks = (*analysis.notes, *(note for own in estimates.values() for note in own.notes), *few)
    warned = [str(note) for note in remarks if note.warning and note != Q_ASSUMED]
    return [*out, *map(str, few)], assumed + warned
