"""`Sums` of rows in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import cross_product, is_constant_within
from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._evidence.search import Evidence
from ccvreg._families.base import Regression
from ccvreg._sums.base import Rows, Sums
from ccvreg._sums.memory.cells import RowCells
from ccvreg._sums.memory.clusters import RowClusters
from ccvreg.exceptions import InputError


class RowSums(Sums):
    """Each part is computed when an estimator first asks for it.

    `find_treatment` returns the treatment and each row's arm. `find_evidence` is given the
    treatment and the cells. `units` are the assignment units, nested in the clusters.
    `single` are the columns that are a term on their own.
    """

    def __init__(
        self,
        fit: Regression,
        rows: Rows,
        find_treatment: Callable[[], tuple[Treatment, Array]],
        find_evidence: Callable[[Treatment, RowCells], Evidence],
        units: Grouping | None = None,
        single: Sequence[int] = (),
    ) -> None:
        for groups in rows.groups:
            if groups.size < 2:
                raise InputError(
                    f"{groups.name} has a single value, so there is one cluster, and clustered "
                    "errors need at least 2 clusters. Cluster on another variable."
                )
        self.fit, self._rows, self._units, self._single = fit, rows, units, single
        self._find_treatment, self._find_evidence = find_treatment, find_evidence
        self.cluster_counts = {groups.name: groups.size for groups in rows.groups}
        self.assignment = None if units is None else units.name

    @property
    def rows(self) -> Rows:
        return self._rows

    @cached_property
    def row_meat(self) -> Array:
        return cross_product(self.rows.x, self.rows.weighted_resid)

    @cached_property
    def clusters(self) -> RowClusters:
        self.require_one_way()
        return RowClusters(self.fit, self.rows)

    def rare_indicators(self) -> dict[str, int]:
        clusters, exog, found = self.clusters, self.rows.exog, {}

        def rarer(values: Array, codes: Array) -> int:
            high = values == values.max()
            if (values[~high] != values.min()).any():
                return clusters.size
            return min(int(np.count_nonzero(np.bincount(codes[side]))) for side in (high, ~high))

        some = slice(None, None, len(exog) // 4096 + 1)
        for j in self._single:
            values, codes = exog[:, j], clusters.codes
            if rarer(values[some], codes[some]) > 2 or not 0 < (count := rarer(values, codes)) < 3:
                continue
            if not (clusters.has_dummies and is_constant_within(values, codes, clusters.size)):
                found[self.fit.names[j]] = count
        return found

    @property
    def treatment(self) -> Treatment:
        return self._find_treatment()[0]

    @cached_property
    def cells(self) -> RowCells:
        clusters, find_evidence = self.clusters, self._find_evidence
        treatment, arm = self._find_treatment()
        return RowCells(
            self.fit,
            clusters,
            treatment.columns,
            arm,
            len(treatment.arms),
            self._units,
            lambda cells: find_evidence(treatment, cells),
        )
