"""What the models that are fitted by iteration share: leaving out rows that are separated.

Separation shows only as the fit runs. The model then makes another, on the rows that remain, and
that one is the ``model`` of the results.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._arrays.grouping import Grouping
from ccvreg._common.types import Array
from ccvreg._design import arguments
from ccvreg._design.rows import RowMap
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design
from ccvreg._models.glm.newton import Separated
from ccvreg._notes import Note, counted, listing
from ccvreg._shell.model import ClusterModel
from ccvreg._sums.least_squares import least_squares
from ccvreg.exceptions import ConvergenceError


class PerfectFit(ConvergenceError):
    """Every row is separated."""


def no_estimates(outcome: str, values: Array, absorbed: bool) -> PerfectFit:
    if not np.ptp(values):
        cause, fix = f"{outcome} is {values[0]:g} in every row", "Check the data."
    else:
        by = "the regressors" + " and the absorbed effects" * absorbed
        cause, fix = f"{by} predict {outcome} perfectly in every row", "Use fewer."
    return PerfectFit(f"There are no finite estimates, because {cause} (separation). {fix}")


def separation_notes(
    outcome: str,
    count: int,
    lost: Sequence[str],
    by_regressors: bool,
    effects: Sequence[tuple[Grouping, Grouping]],
    groups: Sequence[tuple[Grouping, Grouping]],
) -> list[Note]:
    """Say what was dropped. The `effects` at fault and the `groups` are given before and after."""
    terms = [name for name in lost if name not in ("Intercept", "const")]
    causes = [f"{counted(old.size - new.size, 'level')} of {old.name}" for old, new in effects]
    if by_regressors:
        causes.append(listing(terms, 4) or "a combination of the absorbed effects")
    clusters = [
        f"{old.size - new.size:,} of the {old.size:,} clusters of {old.name}"
        for old, new in groups
        if new.size < old.size
    ]
    notes = [Note.of("separation", count=count, clusters=clusters, outcome=outcome, causes=causes)]
    return notes + ([Note.of("no-finite-estimate", lost, names=terms or lost)] if lost else [])


@dataclass(frozen=True)
class _Remainder:
    """The `model` of the `rows` that are left. `effects` dropped some, and `terms` were lost."""

    model: "IteratedModel"
    rows: Array
    effects: tuple[str, ...]
    terms: tuple[str, ...]
    by_regressors: bool


def _is_column(rows: RowMap, name: str, values: Array) -> bool:
    """Tell a column from a Series that was computed from one, and has kept its name."""
    if not rows.has(name):
        return False
    column = pd.to_numeric(pd.Series(rows.column(name, name)[1]), errors="coerce")
    return bool(np.allclose(column.to_numpy(float, na_value=np.nan), values, rtol=1e-6, atol=0))


class IteratedModel(ClusterModel):
    """It is listed before the statsmodels model that a public class extends."""

    _title: str
    """The kind of model, for a table."""
    _separated: tuple[str, ...] = ()
    """The terms that were lost with the rows left out of this model."""
    _dropped: tuple[Array, Array] | None = None
    """Those rows: their positions in the data, and their weights. Format 2 did not record them."""
    _remainder: tuple[Any, _Remainder] | None = None
    _max_iterations = 100
    _on_demand = (*ClusterModel._on_demand, "_remainder", "_repeated")

    def _finish(self) -> None:
        super()._finish()
        rows, self._dropped = self._sample.rows, (np.empty(0, np.intp), np.empty(0))
        self._number_columns = {
            what: name if _is_column(rows, name, values) else None
            for what, (name, values) in self._sample.numbers.items()
        }
        """For the offset and the like, the column of the data that it is, or None."""

    def _like(self, endog: Any, exog: Any, sample: Sample) -> "IteratedModel":
        """Return a model of this kind on other rows."""
        raise NotImplementedError

    def _on(self, rows: Array, sample: Sample) -> "IteratedModel":
        """Return this model on some `rows`, which may repeat, and are those of `sample`."""
        data = self.data
        model = self._like(
            data.orig_endog.take(rows, axis=0), data.orig_exog.take(rows, axis=0), sample
        )
        self._lend_formula(model)
        model.data.const_idx, model.data.k_constant = data.const_idx, data.k_constant
        model.k_constant, model._recipe = self.k_constant, self._recipe
        model._data_attr, model._max_iterations = list(self._data_attr), self._max_iterations
        return model

    def _without_separated(self) -> _Remainder | None:
        """Fit, dropping rows until none is separated. Return None if none ever was."""
        if self._remainder is not None and self._remainder[0] == self._stamp():
            return self._remainder[1]
        model, rows = self, np.arange(len(self.endog))
        effects, by_regressors = dict[str, Any](), False
        while True:
            try:
                lost = ~model._solve().fit.identified
                break
            except Separated as found:
                rows, by_regressors = rows[~found.rows], by_regressors or not found.effects
                effects |= dict.fromkeys(found.effects)
            if not len(rows):
                raise no_estimates(self.endog_names, self.endog, self._absorbed)
            model = self._on(rows, self._sample.keep(rows))
        if model is self:
            return None
        if lost.any():
            lost &= least_squares(replace(self._data(), weights=None)).fit.identified
        model._separated = tuple(compress(self._names, lost))
        weights = np.ones(len(self.endog)) if (own := self._data().weights) is None else own
        model._dropped = np.delete(self._sample.rows.positions, rows), np.delete(weights, rows)
        left = _Remainder(model, rows, tuple(effects), model._separated, by_regressors)
        model._sample = replace(model._sample, design=self._carry(self._sample.design, left))
        self._remainder = self._stamp(), left
        return left

    def _is_near(self, params: Array) -> bool:
        """Tell whether `params` are within a tenth of a standard error of the estimates."""
        left = self._without_separated()
        model = left.model if left else self
        fitted = model._solve().solution
        gap, weights = model.exog @ (params - fitted.expected.fit.params), fitted.expected.weights
        return bool(gap @ (gap * weights) <= 1e-2 * fitted.dispersion + 1e-12)

    def _carry(self, design: Design, left: _Remainder) -> Design:
        """Cut `design` to the rows that are `left`, and say what was lost."""
        kept = design.restrict(left.rows)
        by_count = "population_clusters" in design.fractions and not design.drawn.declared
        if by_count and len(design.groups) == 1:
            q = arguments.sampling(design.fractions, design.cluster_counts).q
            fractions = arguments.merge_fractions(design.fractions, {"cluster_fraction": q})
            kept = replace(kept, fractions=fractions)  # The clusters dropped were sampled too.
        effects = zip(design.absorbed, kept.absorbed, strict=True)
        notes = separation_notes(
            self.endog_names,
            len(self.endog) - len(left.rows),
            left.terms,
            left.by_regressors,
            [pair for pair in effects if pair[0].name in left.effects],
            list(zip(design.groups, kept.groups, strict=True)),
        )
        return kept.noting(*notes)

    def _fit_design(self, design: Design, *arguments: Any, **named: Any) -> Any:
        if (left := self._without_separated()) is None:
            return super()._fit_design(design, *arguments, **named)
        own = self._sample.design
        same = design.differs_only_in_sampling(own) and design.fractions == own.fractions
        design = left.model._sample.design if same else self._carry(design, left)
        return left.model._fit_design(design, *arguments, **named)

    def _forget(self) -> None:
        super()._forget()
        self._remainder = None
