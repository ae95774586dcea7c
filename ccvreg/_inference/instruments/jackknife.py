"""The Anderson-Rubin test for many instruments (Crudu et al., 2021; Mikusheva and Sun, 2022).

A Wald test inverts a covariance of the instruments' effects, whose noise adds up as they multiply.
This one asks whether the scores of different rows, or clusters, point the same way. The residuals
are those under the hypothesis, and nothing is inverted.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ccvreg._arrays.kernels import group_sum
from ccvreg._common.types import Array
from ccvreg.exceptions import NotApplicableError

MANY = 3
"""Instruments."""


class Jackknife:
    """Gives the sums of that test for any combination of y and D."""

    def __init__(self, analysis: Any) -> None:
        sums, self._stages = analysis.sums.origin, analysis.stages
        if len(sums.cluster_counts) > 1:
            raise NotApplicableError("The jackknife test takes at most one cluster variable.")
        self._clusters = sums.clusters if sums.cluster_counts else None
        self._z = sums.rows.x @ self._stages.directions
        count = self._clusters.size if self._clusters else sums.fit.n_rows
        left = count - 1 if self._clusters else sums.fit.df_resid + self._z.shape[1]
        self._factor = count / left  # For what the controls take from the residuals.

    def _sums(self, combination: Array) -> tuple[float, float, float]:
        """Return the square of the scores' sum, the part that is each one's own, and a variance."""
        stages, clusters = self._stages, self._clusters
        resid = stages.resid @ combination + self._z @ (stages.effects @ combination)
        scores = stages.weighted(self._z * resid[:, None])
        if clusters:
            scores = group_sum(scores, clusters.codes, clusters.size)
        own, total = np.einsum("gl,gl->g", scores, scores), scores.sum(axis=0)
        pairs = scores.T @ scores if len(scores) > scores.shape[1] else scores @ scores.T
        return total @ total / self._factor, own.sum(), np.vdot(pairs, pairs) - own @ own

    def along(self, at_null: Array, step: Array) -> list[Array]:
        """Return those sums at `at_null` + u · `step`, as polynomials in u."""
        places = np.array([0, 1, -1, 2, -2][: 1 + 4 * bool(step.any())], dtype=float)
        found = np.array([self._sums(at_null + u * step) for u in places]).T
        if not found[2, 0] > 1e-3 * found[1, 0] ** 2 / self._z.shape[1]:
            raise NotApplicableError(
                "The jackknife test compares different rows or clusters, but these share no "
                "instrument, as when each instrument is a dummy for one cluster."
            )
        return [
            np.linalg.solve(np.vander(places[:size], increasing=True), values[:size])
            for values, size in zip(found, (3, 3, 5), strict=True)
        ]
