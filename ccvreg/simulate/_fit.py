"""Least squares on a simulated sample, straight from its arrays."""

from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.grouping import Grouping
from ccvreg._common.types import Array
from ccvreg._design import spec
from ccvreg._design.arguments import Sampling
from ccvreg._design.treatment import Treatment
from ccvreg._families.base import Data
from ccvreg._families.least_squares import LEAST_SQUARES, least_squares
from ccvreg._inference.analysis import Analysis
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
        n_arms = len(frame.arms)
        if not np.bincount(sample.arm, minlength=n_arms).all():
            raise InputError("A sample has no unit in one of the arms.")
        if not sample.cluster.any():
            raise InputError("A sample has only one cluster.")
        groups = _grouping("cluster", sample.cluster)
        effects = _effects(groups, sample.absorbed, self.fixed_effects)
        dummies = [sample.arm == arm for arm in range(1, n_arms)]
        names = (*frame.arms[1:], *frame.control_names)
        data = _data(sample.y, [*dummies, *sample.controls.T], names, effects, sample.weights)
        working = least_squares(data)
        fit = working.fit
        contrasts = np.zeros((n_arms * (n_arms - 1) // 2, len(fit.names)))
        contrasts[:, : n_arms - 1] = np.array(list(frame.contrasts().values()))[:, 1:]
        if not fit.estimable(contrasts).all():
            raise InputError("In a sample, the treatment is collinear with the other regressors.")

        unit = None if sample.unit is None else _grouping("unit", sample.unit)
        sums = RowSums(
            LEAST_SQUARES, working, data.exog, spec.Design((groups,), unit, None, effects)
        )
        columns = tuple(range(n_arms - 1))
        sums.assigned = Treatment(columns, columns, "Simulated.", frame.arms), sample.arm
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
        data = _data(
            values, list(frame.controls.T), frame.control_names, effects, frame.row_weights
        )
        return least_squares(data).resid
    table = values[:, None].copy()
    absorb(table, effects, frame.row_weights)
    return table[:, 0]


def _data(
    y: Array,
    columns: list[Array],
    names: tuple[str, ...],
    effects: tuple[Grouping, ...],
    weights: Array | None,
) -> Data:
    """Stack the `columns`, and after them an intercept unless there are `effects`."""
    constant = None if effects else len(columns)
    exog = np.array(columns if effects else [*columns, np.ones(len(y))], dtype=float).T
    return Data(
        y, exog, names if effects else (*names, "Intercept"), constant, True, weights, effects
    )


def _effects(
    groups: Grouping, absorbed: dict[str, Array], fixed_effects: bool
) -> tuple[Grouping, ...]:
    others = (_grouping(name, codes) for name, codes in absorbed.items())
    return (groups, *others) if fixed_effects else tuple(others)


def _grouping(name: str, codes: Array) -> Grouping:
    return Grouping(name, codes, np.arange(codes.max() + 1))
