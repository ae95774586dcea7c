"""A population and a design that resemble the data of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from ccvreg._arrays.kernels import is_constant_within, representatives
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators.design_based import guards
from ccvreg._estimators.design_based.common import Q_ASSUMED
from ccvreg._inference.analysis import Analysis
from ccvreg._notes import emit, listing
from ccvreg._sums.base import needs_rows
from ccvreg._sums.memory.cells import RowCells
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.simulate import _deconvolve
from ccvreg.simulate._design import Design
from ccvreg.simulate._frame import Frame
from ccvreg.simulate._population import Population

_SMALLEST_FRACTION = 1e-6
"""Smaller fractions are raised to this, which changes no variance visibly."""


def from_fit(results: Any, *, shrink: bool = True) -> tuple[Population, Design]:
    """Build a population and a design whose samples resemble the data of a fit.

    As in Abadie et al. (2023, Section VI), each row keeps its observed outcome, and gets the
    others by adding its cluster's estimated effects. The clusters, weights, assignment units,
    arms, controls, absorbed effects, p and q are the fit's. Where p or q is below 1, the
    population holds 1/p copies of each unit and 1/q of each cluster, so that a sample is about
    as large as the data.

    Parameters
    ----------
    results : RegressionResultsWrapper
        A fit by ccvreg, in memory, with one cluster variable and a treatment.
    shrink : bool, default True
        Whether to take sampling noise out of the spread of the cluster effects and of the
        assignment probabilities. False follows the paper, whose clusters are so large that the
        noise is negligible. In smaller ones it overstates both spreads.

    Returns
    -------
    population : Population
    design : Design

    Notes
    -----
    Effects are constant within clusters, and assignment is independent of the controls, so a
    study of this population cannot show what goes wrong where that is false. A cluster that
    lacks an arm borrows the effects of another. If no cluster has every arm, effects are the
    same everywhere.
    """
    shrink = options.flag("shrink", shrink)
    analysis = analysis_of(results)
    sums, cells = analysis.sums, _checked_cells(analysis)
    p, q = (max(each, _SMALLEST_FRACTION) for each in (analysis.sampling.p, analysis.sampling.q))
    exog, columns = cells.rows.exog, list(sums.treatment.columns)
    cluster, arm, n_arms = cells.clusters.codes, cells.arm, cells.count.shape[1]

    mixed = [sums.fit.names[j] for j in columns if not is_constant_within(exog[:, j], arm, n_arms)]
    if mixed:
        raise NotApplicableError(
            f"The simulator cannot reassign a treatment that is interacted with other variables "
            f"({listing(mixed, 3)}). Fit the model without those terms, and simulate that."
        )
    average = exog[representatives(arm, n_arms)][:, columns] @ sums.fit.params[columns]
    means, noise, weight_sum = _cell_residuals(cells)
    effects = average + _cluster_effects(cells, means, noise, shrink)
    base = np.asarray(results.model.endog, float) - effects[cluster, arm]
    if shrink and p < 1 and not cells.fixed_effects:
        base += _level_correction(means - (effects - average), noise, weight_sum, p)[cluster]

    by = (cluster, len(cells.count)) if cells.fixed_effects else (np.zeros_like(cluster), 1)
    controls = [
        j
        for j in range(exog.shape[1])
        if j not in columns and not is_constant_within(exog[:, j], *by)
    ]
    frame = Frame(
        outcomes=base[:, None] + effects[cluster],
        cluster=cluster,
        unit=None if cells.units is None else cells.units.codes,
        weights=cells.rows.weights,
        controls=exog[:, controls],
        absorbed={
            effect.name: effect.codes
            for effect in cells.rows.absorbed
            if effect.size != by[1] or not is_constant_within(effect.codes, *by)
        },
        arms=sums.treatment.arms,
        control_names=tuple(sums.fit.names[j] for j in controls),
        cluster_copies=_copies(len(cells.count), q),
        unit_copies=_copies(int(cells.sizes.sum()), p),
    )
    fit = _deconvolve.likeliest_probabilities if shrink else _deconvolve.observed_probabilities
    design = Design(fit(cells.count), unit_fraction=p, cluster_fraction=q)
    return Population._of(frame.sorted()), design


def analysis_of(results: Any) -> Analysis:
    """Return the analysis behind a result of ours."""
    if not hasattr(results, "_inference"):
        raise InputError(
            f"results must be a fit by ccvreg, not {type(results).__name__}. Call .fit() on a "
            "ccvreg model, or pass a statsmodels fit through ccvreg.get_robustcov_results."
        )
    return results._inference.analysis


def _checked_cells(analysis: Analysis) -> RowCells:
    """Refuse what cannot be imitated, and repeat the warnings that bear on the imitation."""
    cells = analysis.sums.cells
    if not isinstance(cells, RowCells):
        raise needs_rows("Building a population")
    findings = guards.inspect(analysis.sums)
    if any(finding.needs_cluster for finding in findings):
        raise NotApplicableError(
            "These data are a policy panel, and the simulator assigns units independently, so "
            "its samples would not resemble them. Use cov_type='cluster'."
        )
    for finding in findings:
        text = f"The simulation will not reproduce this, and may mislead: {finding.note.text}"
        emit([replace(finding.note, text=text)])
    emit([] if analysis.sampling.q_given else [Q_ASSUMED])
    return cells


def _cell_residuals(cells: RowCells) -> tuple[Array, Array, Array]:
    """Return each cell's mean residual, the variance of that mean, and its weight: all [G, A]."""
    rows, shape = cells.rows, cells.count.shape
    weights = np.ones(len(rows.resid)) if rows.weights is None else rows.weights
    unit = np.arange(len(weights)) if cells.units is None else cells.units.codes

    def by_cell(values: Array) -> Array:
        return np.bincount(cells.cell, values, cells.count.size).reshape(shape)

    def squares(values: Array) -> Array:
        return by_cell(values * np.bincount(unit, values)[unit])

    weight_sum = by_cell(weights)
    divisor = np.where(weight_sum > 0, weight_sum, 1)
    means = by_cell(weights * rows.resid) / divisor
    exposure = squares(weights)
    scatter = squares(weights * (rows.resid - means.ravel()[cells.cell])).sum(axis=0)
    free = (exposure * (1 - 1 / np.maximum(cells.count, 1))).sum(axis=0)
    overall = np.average(rows.resid**2, weights=weights)
    variance = np.divide(scatter, free, out=np.full(shape[1], overall), where=free > 0)
    return means, variance * exposure / divisor**2, weight_sum


def _cluster_effects(cells: RowCells, means: Array, noise: Array, shrink: bool) -> Array:
    """Return how far each cluster's effects [G, A] lie from the average ones."""
    effects, mixed = np.zeros(means.shape), cells.mixed
    if mixed.sum() >= 2:
        own = _deconvolve.shrink_effects(means[mixed], noise[mixed]) if shrink else means[mixed]
        effects[mixed] = own - own[:, :1]
        donors = np.random.default_rng(0).permutation(np.flatnonzero(mixed))
        effects[~mixed] = effects[np.resize(donors, np.count_nonzero(~mixed))]
    return effects


def _level_correction(means: Array, noise: Array, weight_sum: Array, p: float) -> Array:
    """Return what takes out of the clusters' means the noise that sampling will put back: [G]."""
    shares = weight_sum / weight_sum.sum(axis=1, keepdims=True)
    levels, variance = (shares * means).sum(axis=1), (shares**2 * noise).sum(axis=1)
    change = _deconvolve.shrink(levels[:, None], variance[:, None, None], keep=p)[:, 0] - levels
    return change - np.average(change, weights=weight_sum.sum(axis=1))


def _copies(n_items: int, fraction: float) -> Array | None:
    """Deal out `n_items / fraction` copies evenly."""
    if fraction == 1:
        return None
    return np.diff(np.round(np.arange(n_items + 1) / fraction)).astype(np.int64)
