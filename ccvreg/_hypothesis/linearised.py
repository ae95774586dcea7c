"""Tests by draws for a likelihood: score tests, which never refit a draw (Kline and Santos, 2012).

The model is fitted under the hypothesis. Its working regression there has the restricted scores as
residuals, so a test for least squares that imposes the hypothesis is a score test. That fit does
not depend on who was treated, so a randomisation test of no effect stays exact.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg._hypothesis.base import Hypothesis, Joint, Test
from ccvreg._hypothesis.result import Relinearised, Symmetric
from ccvreg._sums.family import Solution
from ccvreg._sums.least_squares import LEAST_SQUARES
from ccvreg._sums.memory.sums import RowSums

_MANY_ROWS, _SLIGHT = 10_000, 0.15
"""Where the index moves less than this, relinearising changes an interval by about 1%."""
_SCORES = " It uses the scores of the fit under the hypothesis (Kline and Santos, 2012)."


def step_from(sums: RowSums, matrix: Array, gaps: Array) -> tuple[RowSums, Array]:
    """Return one step from the restricted fit, and how far its estimates are from the fit's."""
    working = sums.solution.step_under(matrix, gaps)
    return sums.like(working, LEAST_SQUARES), matrix @ (working.fit.params - sums.fit.params)


def is_linear(sums: RowSums, hypothesis: Hypothesis | Joint) -> bool:
    """Tell whether refits are costly, and the index barely moves over the whole interval."""
    if (
        isinstance(hypothesis, Joint)
        or sums.fit.n_rows < _MANY_ROWS
        or len(sums.cluster_counts) != 1
    ):
        return False
    loading, clusters = hypothesis.contrast @ sums.fit.basis, sums.clusters
    error = max(float(np.linalg.norm(clusters.scores @ loading) / np.linalg.norm(loading)), 1.0)
    return bool(3 * error / np.sqrt(clusters.weight_sum.sum()) < _SLIGHT)


def linearised(
    entry: Test, sums: RowSums, hypothesis: Hypothesis | Joint, options: Mapping[str, Any]
) -> Any:
    """Run a test of least squares on the likelihood behind `sums`."""
    matrix = hypothesis.matrix
    if not options.get("restricted", True):
        unrestricted = replace(sums.expected.working, solution=Solution())
        return entry.run(sums.like(unrestricted, LEAST_SQUARES), hypothesis, **options)
    if sums.stands_in or is_linear(sums, hypothesis):  # Rows that stand in cannot be refitted.
        test = entry.run(sums.one_step, hypothesis, **options)
        return replace(test, method=f"{test.method} It uses the fit's scores.")
    if isinstance(hypothesis, Joint):
        linear, shifts = step_from(sums, matrix, hypothesis.gaps)
        test = entry.run(linear, replace(hypothesis, gaps=hypothesis.gaps + shifts), **options)
        return replace(test, method=test.method + _SCORES)

    first: list[Any] = []

    def run(gap: float) -> tuple[Symmetric, float]:
        linear, (shift,) = step_from(sums, matrix, np.array([gap]))
        estimate = hypothesis.estimate
        moved = replace(hypothesis, estimate=estimate + shift, value=estimate - gap)
        test = entry.run(linear, moved, **options)
        first.extend([test] * (not first))
        return test._reference, float(shift)

    reference = Relinearised(run, hypothesis.gap)
    own = {"estimate": hypothesis.estimate, "value": hypothesis.value, "_reference": reference}
    return replace(first[0], method=first[0].method + _SCORES, **own)
