"""Warnings that the usual tests, which keep statsmodels' numbers, reject too often."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ccvreg._assignment.base import ROWS
from ccvreg._assignment.search import MOST_SLOPES, shows_at_a_glance
from ccvreg._common.types import Array
from ccvreg._estimators.base import RestsOn
from ccvreg._estimators.precision import default_rate, describe_precision, precision
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._notes import Note
from ccvreg.exceptions import NotApplicableError

TOO_OFTEN = 0.095
"""A 5% test gets a warning if its predicted rate rounds to 10% or more."""


_MANY_ROWS = 100_000
_MAX_WORK = 2e7
"""The rows times regressors to spend on terms after the first."""


def about_fit(inference: Inference, hurried: bool = False) -> list[Note]:
    """Warn of weak instruments, a level that is too fine, and terms that too few clusters carry.

    If `hurried`, many rows are searched for a level only if a sample of them shows one.
    """
    inference = inference.of_model
    own = [] if inference.advised else inference.analysis.cautions(inference)
    return [*own, *_about_clusters(inference, hurried and inference.fit.n_rows > _MANY_ROWS)]


def _about_clusters(inference: Inference, hurried: bool) -> list[Note]:
    analysis, entry = inference.analysis, inference.estimator
    sums, fit = analysis.sums, inference.fit
    clustered = entry.rests_on in (RestsOn.CLUSTERS, RestsOn.DESIGN)
    if inference.advised or len(sums.cluster_counts) > 1 or not clustered:
        return []
    affordable = list(sums.slopes)[: 1 + int(_MAX_WORK / (fit.n_rows * len(fit.names)))]
    try:
        columns = list(sums.main_columns if sums.is_indirect else sums.treatment.main)
    except NotApplicableError:
        columns = affordable
    units = [np.eye(1, len(fit.names), j) for j in columns if fit.identified[j]]
    searched = list(dict.fromkeys([*columns, *affordable[:MOST_SLOPES]]))
    if hurried and not shows_at_a_glance(sums, np.eye(len(fit.names))[searched]):
        searched = []
    if elsewhere := _assigned_elsewhere(analysis, searched):
        return elsewhere
    if not units:
        return []
    assignment = analysis.assignment(units[0], quick=True) if searched else ROWS
    level, term = assignment.move, analysis.subject(fit.names[units[0].argmax()])
    if not (sums.cluster_counts and (entry.uncorrected or inference.estimate.fell_back)):
        return []
    clusters = sums.some_clusters
    if not level and sums.cluster_leverage[clusters.name].max() * clusters.sizes[-1] < 0.02:
        return []  # No cluster matters to any term, however its rows are correlated.
    units = [unit for unit in units if unit.argmax() not in inference.estimate.on_one_unit]
    each = {fit.names[unit.argmax()]: analysis.once(precision, unit) for unit in units}
    rates = {name: default_rate(sums, found, inference.use_t) for name, found in each.items()}
    names = sorted((n for n in rates if rates[n] > TOO_OFTEN), key=rates.__getitem__, reverse=True)
    if not names:
        return []
    cause = f"{names[0]} rests on {describe_precision(sums, each[names[0]])}"
    cause = assignment.describe(term) if level else cause
    return [
        Note.of("rejects-too-often", cause=cause, rate=_known(rates[names[0]]), others=names[1:])
    ]


def _assigned_elsewhere(analysis: Analysis, columns: Sequence[int]) -> list[Note]:
    """Warn of the first of the `columns` whose assignment the clusters do not allow for."""
    fit, counts = analysis.sums.fit, analysis.sums.cluster_counts
    for j in (j for j in dict.fromkeys(columns) if fit.identified[j]):
        found = analysis.assignment(np.eye(1, len(fit.names), j), quick=True)
        level, term = found.move, analysis.subject(fit.names[j])
        clause = found.describe(term if term in fit.names else term.capitalize())
        if level and level.judges:
            return [Note.of("judges", name=found.level)] * (found.level in counts)
        in_part = found.kind == "two-way"
        if found.redraw and not in_part and (j == columns[0] or not found.otherwise):
            return [Note.of("shared", clause=clause)]
        if level and not level.strata:
            return [Note.of("coarser-level", level=clause, name=found.level)]
    return []


def about_joint_test(inference: Inference, matrix: Array, least: int = 2) -> list[Note]:
    """Warn of a Wald test whose restrictions, at `least` so many, are many for its clusters."""
    usual = inference.estimator.uncorrected or inference.estimate.fell_back
    if not usual or len(matrix) < least or inference.source is None or inference.analysis.origin:
        return []
    analysis = inference.analysis
    if (
        len(analysis.sums.cluster_counts) != 1
        or analysis.sums.fit.n_rows * matrix.size > 50 * _MAX_WORK
    ):
        return []
    found = analysis.once(precision, matrix)
    rate = default_rate(analysis.sums, found, inference.use_t)
    carriers, lone = describe_precision(analysis.sums, found), sum(g >= 0 for g in found.alone)
    own = {"count": len(matrix), "carriers": carriers, "lone": lone, "rate": _known(rate)}
    return [Note.of("joint-rejects-too-often", (), **own)] if rate > TOO_OFTEN else []


def _known(rate: float) -> float | None:
    """Return a predicted rate, unless it is too high for the prediction to be precise."""
    return rate if rate < 0.3 else None
