"""A test of many restrictions (Crudu et al., 2021; Mikusheva and Sun, 2022).

A Wald test inverts their covariance, whose noise adds up as they multiply. This one asks whether
the scores of different rows, or clusters, point the same way. The residuals are those under the
hypothesis, and nothing is inverted.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ccvreg._arrays.kernels import group_sum
from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._hypothesis.base import Joint, Test, residual_left
from ccvreg._hypothesis.result import JointTest
from ccvreg._sums.base import Sums
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import NotApplicableError

MANY = 3
"""Restrictions."""


def too_many(sums: Sums, count: int) -> bool:
    """Tell whether a sandwich's 5% Wald test of `count` restrictions would reject over about 7%."""
    units = min(sums.cluster_counts.values(), default=sums.fit.n_rows)
    return bool(count >= MANY and units < 20 * count**1.5)


def score_sums(sums: RowSums, z: Array, resid: Array) -> tuple[float, float, float]:
    """Return the square of the scores' sum, the part that is each one's own, and half a variance.

    `z` [N, q] are the tested regressors, orthonormal and net of the others.
    """
    if len(sums.cluster_counts) > 1:
        raise NotApplicableError("The jackknife test takes at most one cluster variable.")
    weights = sums.rows.weights
    scores = z * (resid if weights is None else resid * weights)[:, None]
    left = (sums.fit.df_resid + z.shape[1]) / sums.fit.n_rows  # By the other regressors.
    if sums.cluster_counts:
        clusters = sums.clusters
        scores, left = group_sum(scores, clusters.codes, clusters.size), 1 - 1 / clusters.size
    own, total = np.einsum("gq,gq->g", scores, scores), scores.sum(axis=0)
    pairs = scores.T @ scores if len(scores) > z.shape[1] else scores @ scores.T
    return total @ total * left, own.sum(), np.vdot(pairs, pairs) - own @ own


def require_pairs(found: Sequence[float] | Array, count: int) -> None:
    if not found[2] > 1e-3 * found[1] ** 2 / count:
        raise NotApplicableError(
            "The jackknife test compares different rows or clusters, but no two share a tested "
            "regressor, as when each is a dummy for one of them."
        )


def referred(total: float, own: float, spread: float) -> tuple[float, float]:
    """Return the ratio, and its p-value on the scaled χ² with a mean of 1 and its variance."""
    df = own**2 / max(spread, 1e-12 * own**2)
    return float(total / own), float(stats.chi2.sf(df * total / own, df))


def jackknife(sums: RowSums, hypothesis: Joint) -> JointTest:
    """Test several restrictions on one regression."""
    directions, triangle = np.linalg.qr((hypothesis.matrix @ sums.fit.basis).T)
    z = sums.rows.x @ directions
    found = score_sums(sums, z, sums.rows.resid + z @ np.linalg.solve(triangle.T, hypothesis.gaps))
    require_pairs(found, z.shape[1])
    method = f"{JACKKNIFE.title} of many restrictions (Mikusheva and Sun, 2022)."
    return JointTest(hypothesis.label, method, *referred(*found))


JACKKNIFE = Test(
    "jackknife",
    jackknife,
    needs=(residual_left, needs.refits, needs.row_scores),
    title="Jackknife test",
    reference="Mikusheva, A. and L. Sun (2022). Inference with Many Weak Instruments. Review of "
    "Economic Studies 89(5), 2663-2686.",
    joint=True,
    linearised=True,
    on_rows=True,
)
