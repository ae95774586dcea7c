"""`stack`: several fits as one, whose rows are those of each in turn."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ccvreg._advice.choose import Advice
from ccvreg._advice.facts import SETTLED
from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import cross_product, group_sum
from ccvreg._assignment.base import ROWS, Assignment
from ccvreg._assignment.search import MOST_SLOPES, joined
from ccvreg._common.types import Array
from ccvreg._design import ids
from ccvreg._design.arguments import AUTO
from ccvreg._design.rows import RowMap
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design, read_ids
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.classical import FIXED_SCALE
from ccvreg._evidence.levels import Level
from ccvreg._inference.analysis import Analysis
from ccvreg._inference.plan import plan_for
from ccvreg._models.influence.analysis import ScoreAnalysis
from ccvreg._models.influence.family import Linearised
from ccvreg._models.influence.model import InfluenceModel, InfluenceResults
from ccvreg._notes import Note, listing
from ccvreg._shell.convert import get_robustcov_results
from ccvreg._shell.model import ClusterModel
from ccvreg._sums.family import Family, Regression, Working
from ccvreg._sums.memory.sums import RowSums
from ccvreg._sums.rows import data_removed
from ccvreg.exceptions import CcvregWarning, InputError, NotApplicableError


def side_by_side(parts: Mapping[str, RowSums]) -> Working:
    """Give each fit's working regression its own rows and columns, and residuals of one size."""
    xs, resids, bases = [], [], []
    for sums in parts.values():
        rows, size = sums.rows, np.sqrt(sums.ssr / sums.fit.n_rows) or 1.0
        root = np.ones(len(rows.resid)) if rows.weights is None else np.sqrt(rows.weights)
        xs.append(rows.x * root[:, None])
        resids.append(rows.resid * root / size)
        bases.append(sums.fit.basis * size)
    fits = [sums.fit for sums in parts.values()]
    fit = Regression(
        tuple(f"{name}:{term}" for name, sums in parts.items() for term in sums.fit.names),
        np.concatenate([each.params for each in fits]),
        linalg.block_diag(*bases),
        linalg.block_diag(*(each.null for each in fits)),
        sum(map(len, resids)),
        sum(each.df_resid for each in fits),
        spans_constant=False,
    )
    x, resid = np.asfortranarray(linalg.block_diag(*xs)), np.concatenate(resids)
    return Working(fit, x, resid, solution=Linearised(x, resid))


STACK = Family("a stack of fits", side_by_side)


class StackSums(RowSums):
    """`parts` are the fits' own analyses. `same` tells which rows are one row of the data."""

    def __init__(
        self, working: Working, design: Design, parts: Sequence[Analysis], same: Grouping | None
    ) -> None:
        super().__init__(STACK, working, working.x[:, :0], design)
        self.parts, self.same = parts, same
        self.starts = np.cumsum([0, *(len(part.sums.fit.names) for part in parts)])
        ends = np.cumsum([0, *(len(part.sums.rows.resid) for part in parts)])
        self.spans = list(map(slice, ends, ends[1:]))
        nested = dict[str, int]()  # CR1 counts them as it would in the interacted regression.
        for part, rows in zip(parts, self.spans, strict=True):
            for effect in part.sums.rows.absorbed:
                if any(is_nested(effect, each.take(rows)) for each in design.groups):
                    nested[effect.name] = nested.get(effect.name, -1) + effect.size
        self.counts = replace(self.counts, n_params=self.counts.n_params - sum(nested.values()))

    @property
    def slopes(self) -> list[int]:
        each = zip(self.starts.tolist(), self.parts, strict=False)
        own = [start + j for start, part in each for j in part.sums.slopes]
        constants = (":Intercept", ":const")
        return [
            *dict.fromkeys(
                [*own, *(j for j, n in enumerate(self.fit.names) if n.endswith(constants))]
            )
        ]

    @cached_property
    def row_meat(self) -> Array:
        rows, same = self.rows, self.same
        return cross_product(
            group_sum(rows.x, same.codes, same.size, rows.resid)
            if same
            else rows.x * rows.resid[:, None]
        )

    def involved(self, matrix: Array) -> list[tuple[Analysis, Array]]:
        """Return each fit that the contrasts `matrix` are about, with its own part of them."""
        own = zip(self.parts, np.split(matrix, self.starts[1:-1], axis=1), strict=True)
        return [(part, each[each.any(axis=1)]) for part, each in own if each.any()]


class StackAnalysis(ScoreAnalysis):
    """Each term keeps the assignment that it has in its own fit."""

    sums: StackSums
    model: Stack
    premise = Note("the fits may share the errors of a cluster", kind=SETTLED)

    def side_by_side(self) -> list[str]:
        return ["cluster" if self.sums.cluster_counts else "robust"]

    def _run(self, entry: Estimator, given: dict[str, Any]) -> Estimate:
        by_row = entry.rests_on is RestsOn.ROWS and entry is not FIXED_SCALE
        if by_row and self.sums.same is None:
            raise NotApplicableError(_UNMATCHED)
        return super()._run(entry, given)

    def assignment(self, matrix: Array, quick: bool = False) -> Assignment:
        found = [part.assignment(own, quick) for part, own in self.sums.involved(matrix)]
        found = [each.otherwise or ROWS if each.redraw else each for each in found]
        coarsest = joined([replace(each, otherwise=None, unclear=None) for each in found])
        level = coarsest.move
        if level is None or level.judges:
            return (
                replace(ROWS, kind="effect")
                if coarsest.kind == "effect"
                else replace(coarsest, move=None, units=None, otherwise=None, clause="")
            )
        groups = self.home.kept(
            (Level, level.groups.name), lambda: self.model._level(level.groups.name)
        )
        return replace(coarsest, move=Level(groups), units=groups, otherwise=None)

    def advise(self, matrix: Array, assignment: Assignment = ROWS, quick: bool = False) -> Advice:
        """A term has no test here if its own fit's rests on more than its scores."""
        advice = super().advise(matrix, assignment, quick)
        for part, own in self.sums.involved(matrix) if not quick else ():
            plan = plan_for(part, own[:1])
            weak = part.cautions(plan.inference) and not np.array_equal(
                own, part.sums.as_assigned(own)
            )
            if plan.is_shared or weak or plan.analysis.hides_noise or not plan.advice.trusted:
                because = f"in its own fit {plan.advice.because}, so its scores alone give no test"
                return replace(advice, reasons=(Note(because),), tests=(), trusted=False)
        return advice


_UNMATCHED = (
    "The fits may share rows, but their indexes do not tell which: equal labels have other data. "
    "Give groups=, naming the clusters or else each row's id."
)


class Stack(InfluenceModel):
    """Several fits as one. Made by `ccvreg.stack`."""

    __module__ = "ccvreg.model"
    _maker, _title = "ccvreg.stack", "Stacked fits"
    _family, _refits_later = STACK, True
    _on_demand = (*InfluenceModel._on_demand, "_analyses")
    _parts: dict[str, Any]
    _same: Array | None
    """[N]. Numbers the rows of the data, if the fits' indexes tell them."""
    _analyses: dict[str, Analysis] | None = None

    def _solve(self) -> Working:
        if self.exog is None:
            raise data_removed()
        if self._solved is None:
            self._analyses = {name: _own(fit) for name, fit in self._parts.items()}
            sums = {name: each.sums.as_rows for name, each in self._analyses.items()}
            self._solved = None, self._publish(STACK.fit(sums))
            self.data.param_names = list(self._solved[1].fit.names)
        return self._solved[1]

    def _analyse(self, design: Design) -> Analysis:
        working, codes = self._solve(), self._same
        assert self._analyses is not None
        same = None if codes is None else Grouping("row", codes, np.arange(codes.max() + 1))
        sums = StackSums(working, design, list(self._analyses.values()), same)
        for (name, part), rows in zip(self._analyses.items(), sums.spans, strict=True):
            own = part.sums.solution.mixes or part.sums.rows.absorbed * (
                not part.sums.family.row_scores
            )
            for units in own[:1]:
                if not any(is_nested(units, each.take(rows)) for each in design.groups):
                    raise InputError(
                        f"The fit {name!r} has one score for each {units.name}, so the clusters "
                        f"must hold those whole. Give groups={units.name!r}."
                    )
        analysis = StackAnalysis(sums, sums.sampling({}), (), self._sample.rows.array)
        analysis.model = self
        return analysis

    def _level(self, name: str) -> Grouping:
        """Return the ids `name` in all the fits, as their own advice has mended them."""
        assert self._analyses is not None
        found = []
        for fit, part in zip(self._parts.values(), self._analyses.values(), strict=True):
            units = np.eye(len(part.sums.fit.names))[list(part.sums.slopes)[:MOST_SLOPES]]
            moves = (part.assignment(unit[None]).move for unit in units)
            known = (*part.sums.rows.groups, *(each.groups for each in moves if each))
            own = next((each for each in known if each.name == name), None)
            found.append(own or read_ids(name, "groups", fit.model._sample.rows)[0])
        return _together(found)

    def _remove_rows(self) -> None:
        self._parts, self._same, self._analyses = {}, None, None

    def __getstate__(self) -> dict[str, Any]:
        return ClusterModel.__getstate__(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ClusterModel.__setstate__(self, state)


def _own(fit: Any) -> Analysis:
    return fit._inference.analysis.home.with_regressors("ccvreg.stack")


def _together(parts: Sequence[Grouping]) -> Grouping:
    """Join the fits' ids by their labels."""
    name = parts[0].name
    if any(each.codes.min() < 0 for each in parts):
        raise InputError(f"{name} is missing in some rows of the fits. Fill it, or drop them.")
    labels = [pd.Index(each.labels, tupleize_cols=False) for each in parts]
    if len({pd.api.types.is_numeric_dtype(each.infer_objects()) for each in labels}) > 1:
        raise InputError(f"{name} is a number in one fit and text in another. Give it one type.")
    numbered = all(set(each) == set(range(len(each))) for each in labels)
    if name.startswith("groups") and numbered and len(set(map(len, labels))) > 1:
        raise InputError(
            "Each fit's clusters are numbered from 0, so they may not be the same ones. Give "
            "groups=, naming their column."
        )
    known = ids.factorize(name, pd.Series(np.concatenate([each.astype(object) for each in labels])))
    starts = np.cumsum([0, *map(len, labels)])
    codes = [known.codes[start + each.codes] for start, each in zip(starts, parts, strict=False)]
    return ids.restrict(Grouping(name, np.concatenate(codes), known.labels), None)


def _same_rows(samples: Sequence[RowMap]) -> Array | None:
    """Number the rows of the data by their labels, unless equal labels have other data."""
    frames: list[Any] = [None if rows.frame is None else rows.take(rows.frame) for rows in samples]
    if any(frame is None or not frame.index.is_unique for frame in frames):
        return None
    for i, first in enumerate(frames):
        for second in frames[:i]:
            rows = first.index.intersection(second.index)[:1000]
            names = first.columns.intersection(second.columns)
            a, b = (each.loc[rows, names].astype(object) for each in (first, second))
            if len(rows) and not (len(names) and a.equals(b)):
                return None
    return np.asarray(pd.factorize(frames[0].index.append([f.index for f in frames[1:]]))[0])


def _ours(name: str, fit: Any, groups: Any) -> Any:
    """Return our results for `fit`, with their rows."""
    if not (hasattr(fit, "_inference") and groups is None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CcvregWarning)  # They are about an error not shown.
            fit = get_robustcov_results(fit, "robust", groups=groups)
    fit = getattr(fit, "_results", fit)
    analysis = fit._inference.analysis
    if analysis.origin or not analysis.sums.has_rows or isinstance(fit.model, Stack):
        raise NotApplicableError(
            f"stack takes the fits themselves, with their rows in memory, and {name!r} is not one. "
            "For anything else, use ccvreg.resample."
        )
    if analysis.sums.is_survey:
        raise NotApplicableError(
            f"The fit {name!r} is of a survey, whose strata a stack would ignore. Fit the "
            "interacted model."
        )
    return fit


def stack(
    fits: Mapping[str, Any], cov_type: str | None = None, *, groups: Any = None, **options: Any
) -> InfluenceResults:
    """Give several fits one joint covariance, to test hypotheses across them.

    The fits may be of different models, on the same rows, other rows, or overlapping ones.

    Parameters
    ----------
    fits : dict
        Results by name: of ccvreg, or of anything that `get_robustcov_results` takes.
    cov_type : str, optional
        As for ``fit``. The default is the advice. Design-based errors do not apply.
    groups : str or list of str, optional
        The clusters, if the fits have none or differ in theirs. They are matched by their ids.
        Without any, rows are matched by their index.
    **options
        The estimator's options, and ``use_t``.

    Returns
    -------
    InfluenceResults
        Their terms are named like ``men:w``.

    Notes
    -----
    For least squares, the cluster error is that of the fully interacted regression. A term has no
    test if its own fit needs more than scores for one: a treatment that clusters share, one treated
    cluster, small cohorts, or weak instruments. CR2 and CR3 take one step. Surveys, lazy fits,
    Callaway-Sant'Anna and imputation are refused.

    Examples
    --------
    >>> ccvreg.stack({"men": a, "women": b}).t_test("men:w = women:w")  # doctest: +SKIP
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("stack takes a dict of fits by name, as in {'men': a, 'women': b}.")
    parts = {str(name): _ours(str(name), fit, groups) for name, fit in fits.items()}
    each = [_own(fit).sums.rows.groups for fit in parts.values()]
    if len({tuple(g.name for g in own) for own in each}) > 1:
        told = (
            f"{n} by {listing(g.name for g in own) or 'nothing'}"
            for n, own in zip(parts, each, strict=True)
        )
        raise InputError(f"The fits are clustered differently: {listing(told)}. Give groups=.")
    clusters = tuple(map(_together, zip(*each, strict=True)))
    same = _same_rows([fit.model._sample.rows for fit in parts.values()])
    size = sum(len(_own(fit).sums.rows.resid) for fit in parts.values())
    same = same if same is not None and len(same) == size else None
    if not clusters and same is None:
        raise InputError(_UNMATCHED)
    outcomes = dict.fromkeys(str(fit.model.endog_names) for fit in parts.values())
    endog = pd.Series(np.zeros(size), name=", ".join(outcomes))
    model = Stack(
        endog,
        pd.DataFrame({"const": np.ones(size)}),
        _sample=Sample(RowMap(size), Design(clusters)),
    )
    model._parts, model._same = parts, same
    return model.fit(cov_type or AUTO, options)
