"""The diagnosis of a lazy fit, which prints without a table of its clusters if they are many."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._estimators.precision import precision
from ccvreg._inference.analysis import Analysis
from ccvreg._sums.base import Sums
from ccvreg.diagnosis import Diagnosis, _assignments, _text
from ccvreg.diagnosis._measures import Measures
from ccvreg.diagnosis._staggered import staggered
from ccvreg.exceptions import NotApplicableError

_COUNTS = ("n_clusters", "n_mixed", "n_single_arm", "effective_clusters")


class _Counted(Measures):
    """The measures that need no table. `clusters` has only the least, median and largest size."""

    def _measure(self, sums: Sums) -> None:
        clusters = sums.some_clusters
        self.n_clusters, self.effective_clusters = clusters.size, clusters.effective_size
        least, most = clusters.size_counts[0][[0, -1]]
        self.clusters = self.clusters.assign(rows=[least, clusters.median_size, most])
        if sums.fit.estimable(self._contrast[None])[0]:  # It is from a sample, so it is rounded.
            count = precision(sums, self._contrast[None]).effective_clusters
            self.effective_for_term = round(count, 1 - int(np.log10(count)))
        with suppress(NotApplicableError):
            if self._contrast[list(sums.treatment.columns)].any():
                self.n_mixed = int(sums.cells.times @ sums.cells.mixed)
                self.n_single_arm = clusters.size - self.n_mixed


class LazyDiagnosis(Diagnosis):
    """`Diagnosis`. With many clusters, the measures that need each of them are fetched if read."""

    @property
    def _sums(self) -> Any:
        return self._advised.analysis.sums

    @cached_property
    def _counted(self) -> Measures:
        return _Counted(self._sums, self._hypothesis)

    @cached_property
    def _measures(self) -> Measures:
        return Measures(self._sums.table if self._sums.subsample else self._sums, self._hypothesis)

    def __getattr__(self, name: str) -> Any:
        if name in _COUNTS and self._sums.subsample:
            return getattr(self._counted, name)
        return super().__getattr__(name)

    @cached_property
    def _staggered(self) -> Any:
        linear = self._sums.family.least_squares
        return staggered(self._sums.subsample or self._sums, self._contrast) if linear else None

    @cached_property
    def assignments(self) -> pd.DataFrame:
        """How each slope was assigned."""
        home = self._plan.analysis.home
        if not (sample := home.sums.subsample):
            return _assignments.table(home)
        table = _assignments.table(Analysis(sample, home.sampling))
        thinned = table["level"].isna() | table["level"].isin(list(home.sums.cluster_counts))
        table.loc[thinned, "effective"] *= home.sums.fit.n_rows / sample.fit.n_rows
        return table

    def _shown(self) -> Diagnosis:
        """Return the diagnosis to print."""
        if not self._sums.subsample:
            return self
        _ = self._verdict, self._outcome
        shown, plan = copy(self), self._plan
        shown._measures = self._counted
        shown._plan = replace(plan, assignment=replace(plan.assignment, redraw=None))
        return shown

    def __copy__(self) -> LazyDiagnosis:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def as_text(self) -> str:
        """Return the diagnosis as text."""
        return _text.as_text(self._shown())

    def as_html(self) -> str:
        """Return the diagnosis as HTML."""
        return _text.as_html(self._shown())

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
