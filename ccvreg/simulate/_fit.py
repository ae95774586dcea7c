"""Least squares on a simulated sample, straight from its arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.absorb import absorb, count_levels
from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.solve import Solution, solve
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.search import Evidence
from ccvreg._families.base import Regression
from ccvreg._inference.analysis import Analysis
from ccvreg._sums.base import Rows
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import InputError
from ccvreg.simulate._design import Design
from ccvreg.simulate._frame import Frame


@dataclass(frozen=True)
class FrameTrial:
    """A `Trial`: regress a sample's outcome on a dummy for each arm and on the controls."""

    frame: Frame
    design: Design
    fixed_effects: bool

    def __call__(self, rng: np.random.Generator) -> tuple[Analysis, Array]:
        frame, sample = self.frame, self.frame.draw(self.design, rng)
        n_rows, n_arms = len(sample.y), len(frame.arms)
        if not np.bincount(sample.arm, minlength=n_arms).all():
            raise InputError("A sample has no unit in one of the arms.")
        if not sample.cluster.any():
            raise InputError("A sample has only one cluster.")
        groups = _grouping("cluster", sample.cluster)
        effects = _effects(groups, sample.absorbed, self.fixed_effects)
        dummies = [sample.arm == arm for arm in range(1, n_arms)]
        exog = _stack([*dummies, *sample.controls.T], intercept=not effects)
        solution = _regress(sample.y, exog, effects, sample.weights)

        fit = Regression(
            names=(*frame.arms[1:], *frame.control_names, *([] if effects else ["Intercept"])),
            params=solution.params,
            basis=solution.basis,
            null=solution.null,
            n_rows=n_rows,
            df_resid=n_rows - solution.basis.shape[1] - count_levels(effects),
            spans_constant=True,
            absorbed={effect.name: effect.size for effect in effects},
        )
        contrasts = np.zeros((n_arms * (n_arms - 1) // 2, len(fit.names)))
        contrasts[:, : n_arms - 1] = np.array(list(frame.contrasts().values()))[:, 1:]
        if not fit.estimable(contrasts).all():
            raise InputError("In a sample, the treatment is collinear with the other regressors.")

        columns = tuple(range(n_arms - 1))
        treatment = Treatment(columns, columns, "Simulated.", frame.arms)
        sums = RowSums(
            fit,
            Rows(solution.x, solution.resid, sample.weights, (groups,), None, effects, exog),
            lambda: (treatment, sample.arm),
            lambda *_: Evidence(),  # The sample follows the design, so there is nothing to find.
            None if sample.unit is None else _grouping("unit", sample.unit),
        )
        sampling = Sampling(self.design.unit_fraction, sample.cluster_fraction, True, True)
        return Analysis(sums, sampling), contrasts


def net_of_controls(frame: Frame, values: Array, fixed_effects: bool) -> Array:
    """Return `values` [N], of mean zero, less their projection on the population's controls.

    With `fixed_effects` the clusters' means may or may not be left in.
    """
    if not frame.control_names and not frame.absorbed:
        return values
    effects = _effects(_grouping("cluster", frame.cluster), frame.absorbed, fixed_effects)
    if frame.control_names:
        exog = _stack(list(frame.controls.T), intercept=not effects)
        return _regress(values, exog, effects, frame.row_weights).resid
    table = values[:, None].copy()
    absorb(table, effects, frame.row_weights)
    return table[:, 0]


def _stack(columns: list[Array], intercept: bool) -> Array:
    table = np.ones((len(columns[0]), len(columns) + intercept), order="F")
    for j, column in enumerate(columns):
        table[:, j] = column
    return table


def _regress(
    y: Array, exog: Array, effects: tuple[Grouping, ...], weights: Array | None
) -> Solution:
    """Regress `y` on `exog`, whose last column is the intercept unless there are `effects`."""
    n_columns = exog.shape[1]
    if not effects:
        return solve(exog, y, weights, constant=n_columns - 1)
    table = _stack([*exog.T, y], intercept=False)
    absorb(table, effects, weights)
    if not table[:, :-1].any():
        zeros, basis = np.zeros(n_columns), np.empty((n_columns, 0))
        return Solution(zeros, basis, np.eye(n_columns), zeros, table[:, :0], table[:, -1])
    return solve(table[:, :-1], table[:, -1], weights)


def _effects(
    groups: Grouping, absorbed: dict[str, Array], fixed_effects: bool
) -> tuple[Grouping, ...]:
    others = (_grouping(name, codes) for name, codes in absorbed.items())
    return (groups, *others) if fixed_effects else tuple(others)


def _grouping(name: str, codes: Array) -> Grouping:
    return Grouping(name, codes, np.arange(codes.max() + 1))
