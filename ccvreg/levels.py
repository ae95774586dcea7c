"""One standard error at several levels of clustering, with a test between neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import representatives, spans
from ccvreg._common import options
from ccvreg._common.distributions import critical_value
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.sample import Sample
from ccvreg._design.spec import read_ids
from ccvreg._estimators.cluster import cr1_factor
from ccvreg._hypothesis import score_variance
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Inference
from ccvreg._notes import Note, counted, listing
from ccvreg._report import grid
from ccvreg._sums.base import Sums
from ccvreg._sums.rows import count_params
from ccvreg.exceptions import InputError, NotApplicableError

__all__ = ["LevelComparison"]

_NONE = "none"
_FEW_CLUSTERS = 5
_FEW_PER_EFFECT = 10
"""With fewer fine clusters than this for each fixed effect, the bootstrap over-rejects too."""


@dataclass(frozen=True, repr=False, eq=False)
class LevelComparison(grid.AnnotatedGrid):
    """One coefficient's standard error at nested levels. Made by ``results.compare_levels()``.

    Attributes
    ----------
    table : DataFrame
        A row per level, from ``"none"`` to the coarsest, with the columns ``n_clusters``,
        ``coef``, ``std_err``, ``ratio`` (to the robust error), ``ci_lower`` and ``ci_upper``.
        ``statistic`` and ``pvalue`` test the level of the row above against this one; they are
        not about the coefficient. ``method`` is ``"bootstrap"`` or ``"asymptotic"``, and is
        empty where there is no test.
    term : str
        The coefficient or contrast.
    alpha : float
        One less the level of the intervals.
    notes : list of str
        How to read the test, the methods, and warnings.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    notes: list[str]

    @classmethod
    def _of(
        cls, inference: Inference, model: Any, levels: Any, term: Any, alpha: float
    ) -> LevelComparison:
        alpha = options.significance("alpha", alpha)
        analysis = inference.analysis.with_regressors("compare_levels()")
        hypothesis, sums = hypotheses.or_default(term, inference), analysis.sums
        robust = analysis.estimate("robust").error(hypothesis.contrast)
        if sums.has_rows:
            groups = _from_rows(model._sample, levels)
        else:
            sums, groups = _from_source(model, sums, levels, hypothesis, robust)
        ids.refuse_alike(groups)
        groups = _in_order(groups, sums.fit.n_rows)
        scores, fit = _Scores(sums, hypothesis.contrast, np.nan_to_num(robust)), sums.fit

        names = [_NONE, *(level.name for level in groups)]
        errors = np.array([robust, *map(scores.error, groups)])
        vanishes = ~(errors > 1e-7 * robust) & (robust != 0)
        errors[vanishes] = np.nan
        dfs = [fit.df_resid, *(level.size - 1 for level in groups)]
        use_t = bool(inference.chosen_use_t)
        margins = errors * [critical_value(alpha, df if use_t else np.inf) for df in dfs]
        tests = [_LevelTest(), *map(scores.test, [None, *groups], groups)]
        columns = {
            "n_clusters": [fit.n_rows, *(level.size for level in groups)],
            "coef": hypothesis.estimate,
            "std_err": errors,
            "ratio": errors / (robust or np.nan),
            "ci_lower": hypothesis.estimate - margins,
            "ci_upper": hypothesis.estimate + margins,
            "statistic": [test.statistic for test in tests],
            "pvalue": [test.pvalue for test in tests],
            "method": [test.method for test in tests],
        }
        table = pd.DataFrame(columns, index=pd.Index(names, name="level"))
        notes = [Note.of("level-lesson"), Note.of("level-test"), Note.of("level-errors", t=use_t)]
        notes += _notes(groups, tests[1:])
        if vanishes.any():
            notes.append(Note.of("level-zero", names=table.index[vanishes], term=hypothesis.label))
        return cls(table, hypothesis.label, alpha, list(map(str, notes)))

    def _grid(self) -> grid.Grid:
        table, lines = self.table, []
        places = grid.decimals(table["std_err"].tolist())
        for name, row in table.iterrows():
            error, lower, upper = (
                grid.number(row[column], places) for column in ("std_err", "ci_lower", "ci_upper")
            )
            cells = [f"{row['n_clusters']:,}", error, f"{row['ratio']:.2f}", lower, upper, "", ""]
            if np.isnan(row["std_err"]):
                cells[1:5] = ["n/a", "", "", ""]
            elif np.isnan(row["ratio"]):
                cells[2] = ""
            if row["method"]:
                cells[-2:] = grid.number(row["statistic"], 2), f"{row['pvalue']:.3f}"
            lines.append(grid.Line(name, cells))
        tail, coef = self.alpha / 2, grid.number(table["coef"].iloc[0], places)
        header = ["clusters", "std err", "× robust", f"[{tail:g}", f"{1 - tail:g}]", "tau", "P>tau"]
        return grid.Grid(f"Levels of clustering for {self.term} (coef {coef})", header, lines)


@dataclass(frozen=True)
class _LevelTest:
    """Each of `remarks` is a kind of note, with what it says beside the levels' names."""

    statistic: float = np.nan
    pvalue: float = np.nan
    method: str = ""
    remarks: tuple[tuple[str, str], ...] = ()


class _Scores:
    """The influence of each row, or of each pattern of a lazy fit, in units of the robust error."""

    def __init__(self, sums: Sums, contrast: Array, robust: float) -> None:
        self.sums, self.fit, self.rows, self.unit = sums, sums.fit, sums.score_rows, robust or 1.0
        self.loading = contrast @ self.fit.basis / self.unit
        self.influence = self.rows.x @ self.loading * self.rows.weighted_resid

    def error(self, level: Grouping) -> float:
        """Return what ``fit(cov_type="cluster")`` gives on `level`."""
        totals = np.bincount(level.codes, self.influence)
        n_params = count_params(self.fit, self.rows.absorbed, [level])
        factor = cr1_factor(level.size, self.fit.n_rows, n_params)
        return float(self.unit * np.sqrt(factor * totals @ totals))

    def test(self, fine: Grouping | None, coarse: Grouping) -> _LevelTest:
        """Test `fine`, or no clustering if that is None, against `coarse`."""
        sums, fit, remarks = self.sums, self.fit, []
        codes = np.arange(len(self.influence)) if fine is None else fine.codes
        scores = np.bincount(codes, self.influence)
        parent = coarse.codes[representatives(codes, len(scores))]
        if fine is None and not sums.has_rows:
            squares, count = _squares_by_pattern(sums, self.loading)
            remarks.append(("level-without-fourth-powers", ""))
        else:
            scores[np.abs(scores) <= 1e-9] = 0
            squares, count = scores**2, np.ones(len(scores))
        tau = score_variance.from_sums(fit, scores, squares, count, parent)
        if np.isnan(tau):
            return _LevelTest(remarks=(("level-untested", ""),))
        remarks += [("level-crowded", "")] * self._crowded(fine, coarse)
        drawn, cause = None, "a lazy fit does not have the rows for the bootstrap"
        if sums.has_rows and (sums.solution.mixes or not sums.family.least_squares):
            cause = "the bootstrap is worked out for least squares"
        elif sums.has_rows:
            drawn = score_variance.bootstrap(fit, self.rows, self.loading, codes, coarse.codes)
            cause = "the bootstrap would take too long"
        if drawn is not None:
            how = "level-drawn", str(drawn[1])
            return _LevelTest(tau, drawn[0], "bootstrap", (how, *remarks))
        pvalue = float(stats.norm.sf(tau))
        return _LevelTest(tau, pvalue, "asymptotic", (("level-asymptotic", cause), *remarks))

    def _crowded(self, fine: Grouping | None, coarse: Grouping) -> bool:
        """Tell whether fixed effects within `coarse` each span only a few clusters of `fine`."""
        if not self._has_effects(coarse) or (fine is not None and self._has_effects(fine)):
            return False
        inside = [effect.size for effect in self.rows.absorbed if is_nested(effect, coarse)]
        n_fine = self.fit.n_rows if fine is None else fine.size
        return n_fine < _FEW_PER_EFFECT * max([coarse.size, *inside])

    def _has_effects(self, level: Grouping) -> bool:
        """Tell by the residuals whether each cluster has an effect, absorbed or as a dummy."""
        sums: Any = self.sums
        table = sums.rows if sums.has_rows else sums.patterns
        weights = table.weights if sums.has_rows else table.weight_sum
        totals = np.bincount(level.codes, table.resid * (1 if weights is None else weights))
        return bool(totals @ (totals / np.bincount(level.codes, weights)) < 1e-12 * sums.ssr)


def _squares_by_pattern(sums: Any, loading: Array) -> tuple[Array, Array]:
    """Return Σ influence² over the rows of each pattern of a lazy fit, and their number."""
    count, factors, parts = sums.patterns.count, sums.squares.factors(False), []
    for run in spans(len(count), sum(part.size for part in factors(slice(0, 1)))):
        left, middle = factors(run)
        left = loading @ left
        parts.append(np.einsum("pm,pmn,pn->p", left, middle, left))
    return np.maximum(np.concatenate(parts), 0), count


def _from_rows(sample: Sample, levels: Any) -> list[Grouping]:
    rows = sample.rows
    groups = [sample.design.as_drawn(each, rows) for each in read_ids(levels, "levels", rows)]
    for level in groups:
        if missing := int(np.count_nonzero(level.codes < 0)):
            raise InputError(_missing(level.name, missing))
    return [ids.restrict(level, None) for level in groups]


def _from_source(
    model: Any, sums: Sums, levels: Any, hypothesis: Hypothesis, robust: float
) -> tuple[Sums, list[Grouping]]:
    """Return the sums of a lazy fit by all the levels at once, scanning again if it must."""
    names = list(levels) if isinstance(levels, list | tuple) else [levels]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            "In a lazy fit, levels must name columns of the source, such as ['county', 'state'], "
            "since values in memory cannot be paired with its rows."
        )
    # A survey's ids that restart are known within their strata.
    within = {name.rpartition("^")[2]: name for name in sums.cluster_counts if sums.is_survey}
    names = [within.get(name, name) for name in names]
    if new := [name for name in dict.fromkeys(names) if name not in sums.cluster_counts]:
        if not hasattr(model, "_source"):
            raise NotApplicableError(
                f"Summing by {listing(new)} needs the source, which saved results do not have. "
                "Create the lazy model again, and fit it."
            )
        fitted = next(each for each in model._fits.values() if each.sums is sums)
        # Its own clusters stay, so that the rows it dropped for lack of one stay dropped.
        refit = model._refit(fitted, {"groups": [*sums.cluster_counts, *new]})
        before, sums = sums.fit, refit._inference.analysis.sums
        if (lost := before.n_rows - sums.fit.n_rows) > 0:
            text = _missing(listing(new, conjunction="or"), lost)
            raise InputError(f"{text} If no id is missing, the source has changed: fit it again.")
        close = 1e-6 * np.nan_to_num(robust) + 1e-9 * abs(hypothesis.estimate)
        if (
            lost
            or sums.fit.names != before.names
            or abs(hypothesis.contrast @ sums.fit.params - hypothesis.estimate) > close
        ):
            raise InputError(
                "The source no longer gives this fit: it has changed, or an argument of fit() "
                "dropped rows. Create the model again with its whole design, and fit it."
            )
    found = {level.name: level for level in sums.score_rows.groups}
    return sums, [found[name] for name in names]


def _missing(name: str, n_rows: int) -> str:
    return (
        f"{name} is missing or blank in {counted(n_rows, 'row')} of the fit, and every level must "
        "cover the same rows. Fill in the ids, or drop those rows and fit again."
    )


def _in_order(groups: Sequence[Grouping], n_rows: int) -> list[Grouping]:
    """Sort the levels from fine to coarse, check that they nest, and give each its own name."""
    groups = sorted(groups, key=lambda level: -level.size)
    if groups[-1].size < 2:
        raise InputError(
            f"{groups[-1].name} has a single value, so there is one cluster, and clustered errors "
            "need at least 2. Leave it out of levels."
        )
    if groups[0].size == n_rows:
        raise InputError(
            f"{groups[0].name} has another value in every row, which is the same as no "
            "clustering. That is always shown, so leave it out of levels."
        )
    for fine, coarse in pairwise(groups):
        if not is_nested(fine, coarse):
            parent = coarse.codes[representatives(fine.codes, fine.size)]
            split = fine.codes[parent[fine.codes] != coarse.codes].min()
            homes = coarse.labels[np.unique(coarse.codes[fine.codes == split])]
            raise InputError(
                f"The levels must be nested, but {fine.name} = {fine.labels[split]} is in "
                f"{coarse.name} = {listing(sorted(homes, key=str), 3)}. If the codes of one "
                "restart within the other, combine the two columns into one id. If they cross, "
                "cluster on both with groups=[...]."
            )
        if fine.size == coarse.size:
            same = f"{fine.name} and {coarse.name} are the same clusters"
            cause = f"{fine.name} is in levels twice" if fine.name == coarse.name else same
            raise InputError(f"{cause}. Give each level once.")
    taken = [_NONE]
    for level in groups:
        name = level.name
        while name in taken:
            name += f" ({level.size:,})"
        taken.append(name)
    return [replace(level, name=name) for level, name in zip(groups, taken[1:], strict=True)]


def _notes(groups: Sequence[Grouping], tests: Sequence[_LevelTest]) -> Iterator[Note]:
    levels: dict[tuple[str, str], list[str]] = {}
    for level, test in zip(groups, tests, strict=True):
        for remark in test.remarks:
            levels.setdefault(remark, []).append(level.name)
    yield from (Note.of(kind, names=names, how=how) for (kind, how), names in levels.items())
    for level in (level for level in groups if level.size <= _FEW_CLUSTERS):
        yield Note.of("level-few-clusters", name=level.name, count=level.size)
