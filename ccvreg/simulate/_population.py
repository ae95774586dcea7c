"""Finite populations of potential outcomes: Section II.A of Abadie et al. (2023)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._notes import counted, listing
from ccvreg.exceptions import InputError
from ccvreg.simulate import _checks
from ccvreg.simulate._design import Design
from ccvreg.simulate._frame import Frame

MAX_ROWS = 100_000_000
_SAMPLE_COLUMNS = ("y", "w", "cluster", "unit", "weight")


class Population:
    """A finite population: each row's cluster, and its outcome under each arm.

    Parameters
    ----------
    outcomes : array_like or DataFrame
        The potential outcomes, with a column for each arm. The first is the reference. A
        DataFrame's columns name the arms.
    groups : array_like
        Each row's cluster.
    weights : array_like, optional
        A positive weight for each row. Samples are then fitted by weighted least squares, and
        the target is the weighted average effect.
    assignment : array_like, optional
        Each row's assignment unit, such as its household. Units are sampled and assigned whole.
        Ids are read within clusters, so they may restart in each.
    controls : array_like or DataFrame, optional
        Numeric traits of the rows, which every sample's regression includes.

    See Also
    --------
    Population.normal : A population with normal cluster means, effects and noise.
    from_fit : A population and a design that resemble the data of a fit.
    """

    def __init__(
        self,
        outcomes: Any,
        groups: Any,
        *,
        weights: Any = None,
        assignment: Any = None,
        controls: Any = None,
    ) -> None:
        table = _checks.numbers("outcomes", outcomes, 2)
        if table.ndim != 2 or table.shape[1] < 2 or table.shape[1] > len(table):
            raise InputError(
                "outcomes needs a row for each member of the population and a column for each "
                f"arm, such as numpy.column_stack([y0, y1]). Its shape is {table.shape}."
            )
        n_rows, n_arms = table.shape
        cluster = _checks.codes("groups", groups, n_rows)
        if not cluster.any():
            raise InputError("groups has only one cluster; a population needs at least two.")
        unit = None if assignment is None else _checks.codes("assignment", assignment, n_rows)
        if weights is not None:
            _checks.one_per_row("weights", weights, n_rows)
        omega = None if weights is None else _checks.numbers("weights", weights)
        if omega is not None and (omega <= 0).any():
            raise InputError("weights must be positive. Leave out the rows whose weight is zero.")
        traits, names = _controls(controls, n_rows)
        _checks.same_index(
            outcomes=outcomes,
            groups=groups,
            weights=weights,
            assignment=assignment,
            controls=controls,
        )
        default = ["control", *(f"arm{a}" for a in range(1, n_arms))]
        labels = getattr(outcomes, "columns", ["control", "treated"] if n_arms == 2 else default)
        arms = tuple(map(str, labels))
        if len(set(arms)) < n_arms:
            raise InputError(f"The columns of outcomes need distinct names, not {listing(arms)}.")
        self._frame = Frame(table, cluster, unit, omega, traits, {}, arms, names).sorted()

    @classmethod
    def _of(cls, frame: Frame) -> Population:
        population = cls.__new__(cls)
        population._frame = frame
        return population

    @classmethod
    def normal(
        cls,
        sizes: Sequence[int] | Array,
        *,
        effect: float | Sequence[float] = 0.0,
        effect_sd: float = 0.0,
        mean_sd: float = 0.0,
        noise_sd: float = 1.0,
        rng: int | np.random.Generator | None = None,
    ) -> Population:
        """Draw a population whose cluster means, cluster effects and noise are normal.

        Parameters
        ----------
        sizes : list of int
            The number of rows in each cluster, such as ``[100] * 50``.
        effect : float or list of float, default 0
            The mean of the cluster effects. A list gives one arm for each entry.
        effect_sd : float, default 0
            The standard deviation of the cluster effects. Effects are constant within clusters.
        mean_sd : float, default 0
            The standard deviation of the clusters' mean untreated outcomes.
        noise_sd : float, default 1
            The standard deviation of the outcome within clusters.
        rng : int or numpy.random.Generator, optional
            The seed. Without it a fixed one is used.

        Returns
        -------
        Population
        """
        counts = _checks.numbers("sizes", sizes)
        if counts.size < 2 or (counts < 1).any() or (counts % 1).any():
            raise InputError(
                "sizes must list a positive whole number of rows for each of at least two "
                "clusters, such as [100] * 50."
            )
        if counts.sum() > MAX_ROWS:
            raise InputError(
                f"sizes add up to {counts.sum():,.0f} rows; the limit is {MAX_ROWS:,}."
            )
        effects = np.atleast_1d(_checks.numbers("effect", effect))
        random = _checks.generator(rng)
        cluster = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        means = random.normal(0, _checks.spread("mean_sd", mean_sd), (len(counts), 1))
        shape = (len(counts), len(effects))
        effects = random.normal(effects, _checks.spread("effect_sd", effect_sd), shape)
        noise = random.normal(0, _checks.spread("noise_sd", noise_sd), (len(cluster), 1))
        return cls(np.hstack([means, means + effects])[cluster] + noise, cluster)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self._frame.frequency.sum())

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return self._frame.n_clusters

    @property
    def effects(self) -> pd.Series:
        """The average effect of each arm, and the differences between arms: a study's targets."""
        frame = self._frame
        return pd.Series({k: c @ frame.means for k, c in frame.contrasts().items()}, name="effect")

    def sample(self, design: Design, rng: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Draw one sample.

        Parameters
        ----------
        design : Design
        rng : int or numpy.random.Generator, optional
            The seed. Without it a fixed one is used. A Generator is advanced, so that repeated
            calls give new samples.

        Returns
        -------
        DataFrame
            The observed outcome ``y``, the arm ``w`` (0 is the reference) and the ``cluster``,
            numbered from 0. Then ``unit``, ``weight`` and the controls, where there are any.
        """
        frame = checked_frame(self, design)
        drawn = frame.draw(design, _checks.generator(rng))
        values = (drawn.y, drawn.arm, drawn.cluster, drawn.unit, drawn.weights)
        columns = {k: v for k, v in zip(_SAMPLE_COLUMNS, values, strict=True) if v is not None}
        traits = [*zip(frame.control_names, drawn.controls.T, strict=True), *drawn.absorbed.items()]
        for name, column in traits:
            while name in columns:
                name += "_"
            columns[name] = column
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        frame = self._frame
        parts = [f"{counted(self.n_rows, 'row')} in {counted(self.n_clusters, 'cluster')}"]
        parts.append(counted(len(frame.arms), "arm"))
        parts += ["weights"] * (frame.weights is not None)
        parts += ["assignment units"] * (frame.unit is not None)
        n_controls = len(frame.control_names) + len(frame.absorbed)
        parts += [counted(n_controls, "control")] * bool(n_controls)
        return f"<Population: {', '.join(parts)}>"


def checked_frame(population: Population, design: Design, fixed_effects: bool = False) -> Frame:
    """Return the population's arrays, once it is known to fit the design."""
    _checks.instance("population", population, Population)
    _checks.instance("design", design, Design)
    frame, (shares, chances) = population._frame, design.probability._nodes()
    if shares.shape[1] != len(frame.arms):
        raise InputError(
            f"The population has {len(frame.arms)} arms and the design {shares.shape[1]}. Give "
            "the design a probability for each arm but the reference."
        )
    expected = population.n_rows * design.unit_fraction * design.cluster_fraction
    if expected > MAX_ROWS:
        raise InputError(
            f"A sample would have about {expected:,.0f} rows; the limit is {MAX_ROWS:,}. "
            "Lower the design's unit_fraction or cluster_fraction."
        )
    within = np.diag(chances @ shares) - (shares.T * chances) @ shares
    if options.flag("fixed_effects", fixed_effects) and np.linalg.eigvalsh(within)[1] < 1e-12:
        raise InputError(
            "This design does not mix the arms within clusters, so with cluster fixed effects "
            "their effects are not identified. Use fixed_effects=False."
        )
    return frame


def _controls(controls: Any, n_rows: int) -> tuple[Array, tuple[str, ...]]:
    if controls is None:
        return np.empty((n_rows, 0)), ()
    table = _checks.numbers("controls", controls, 2)
    _checks.one_per_row("controls", table, n_rows)
    table = table.reshape(n_rows, -1)
    if getattr(controls, "name", None) is not None and np.ndim(controls) == 1:
        return table, (str(controls.name),)
    names = getattr(controls, "columns", [f"x{j + 1}" for j in range(table.shape[1])])
    return table, tuple(map(str, names))
