"""The sums of a model with instruments, whose design is that of its reduced form."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._models.iv.solver import Stages
from ccvreg._sums.base import MadeFrom, Sums
from ccvreg._sums.family import Family, Working
from ccvreg._sums.least_squares import LEAST_SQUARES
from ccvreg._sums.memory.cells import RowCells
from ccvreg._sums.memory.sums import DerivedSums, RowSums


class Instrumented(MadeFrom):
    """`origin` are the sums of the reduced form. What was assigned there are the instruments."""

    stages: Stages

    def carried_treatment(self) -> Treatment:
        """The arms are the instrument's, and the columns the endogenous regressors."""
        treatment, own = self.origin.treatment, tuple(self.stages.endogenous)
        coding = np.zeros((0, 0))
        if list(treatment.main) == list(treatment.columns) == self.stages.given.excluded:
            first = np.linalg.solve(self.stages.unit, self.stages.effects[:, 1:])
            coding = np.array(treatment.coding) @ first
        main = own[: len(treatment.arms) - 1]
        fitted = tuple(map(tuple, coding[:, : len(main)].tolist()))
        return replace(treatment, main=main, columns=own, coding=fitted, full_coding=())

    @abstractmethod
    def reduced_form(self, combination: Array) -> Sums:
        """Return the sums of `Stages.reduced_form`."""

    @abstractmethod
    def beside(self, working: Working) -> Sums:
        """Return those of least squares on the rows of `stages`, where no column is a treatment."""

    @property
    def as_designed(self) -> Sums:
        return self.origin

    @property
    def main_columns(self) -> list[int]:
        return self.stages.endogenous

    @property
    def covered(self) -> list[int]:
        return self.stages.endogenous

    @property
    def slopes(self) -> list[int]:
        return list(dict.fromkeys([*self.stages.endogenous, *super().slopes]))

    def as_assigned(self, matrix: Array) -> Array:
        """Turn contrasts [q, K] into the reduced form's: all the instruments, for any of D."""
        if matrix[:, self.stages.endogenous].any():
            return np.eye(self._involve.shape[1])[self.stages.given.excluded]
        return matrix @ self._involve


class InstrumentSums(Instrumented, DerivedSums):
    """Those of rows in memory."""

    origin: RowSums

    def __init__(self, family: Family, working: Working, origin: RowSums) -> None:
        super().__init__(origin, working, working.solution.involve, None)
        self.family, self.stages = family, working.solution

    @cached_property
    def cells(self) -> RowCells:
        self.require_one_way()
        return RowCells(self, self.assigned[1], self.units)

    def reduced_form(self, combination: Array) -> Sums:
        return self.origin.like(self.stages.reduced_form(combination))

    def beside(self, working: Working) -> Sums:
        involve = np.zeros((len(working.fit.names), len(self.origin.fit.names)), dtype=bool)
        sums = DerivedSums(self.origin, working, involve, None)
        sums.family = LEAST_SQUARES
        return sums

    def resid_per_gap(self, step: Array) -> Array:
        """The regressors themselves move them, and not only their fitted part."""
        moves = (self.fit.basis @ step)[self.stages.endogenous]
        return super().resid_per_gap(step) + self.stages.resid[:, 1:] @ moves
