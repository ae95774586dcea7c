"""The largest of several t statistics (Montiel Olea and Plagborg-Møller, 2019).

Each is turned into the normal statistic with its p-value, and those are taken to be jointly normal.
No covariance is inverted, so the statistics may be many for the clusters.
"""

import numpy as np
from scipy import stats

from ccvreg._arrays.kernels import spans
from ccvreg._arrays.matrices import whiten
from ccvreg._common import options
from ccvreg._common.distributions import two_sided
from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate
from ccvreg._hypothesis.base import Joint, Test
from ccvreg._hypothesis.result import JointTest
from ccvreg._models.events.pooled import POOLED
from ccvreg._sums.base import Sums

_DRAWS = 50_000


def _largest(cov: Array) -> Array:
    """Draw the largest |z| of a normal vector with this covariance."""
    root = whiten(cov)[1] / np.sqrt(np.diag(cov))[:, None]
    generator = options.generator(options.DEFAULT_SEED)
    shapes = ((run.stop - run.start, root.shape[1]) for run in spans(_DRAWS, len(cov), 2**16))
    return np.concatenate([np.abs(root @ generator.normal(size=s).T).max(axis=0) for s in shapes])


def pointwise_level(cov: Array, alpha: float) -> float:
    """Return the level of each test at which any of them rejects with chance `alpha`."""
    if len(cov) < 2:
        return alpha
    critical = np.quantile(_largest(cov), 1 - alpha)
    return float(np.clip(2 * stats.norm.sf(critical), alpha / len(cov), alpha))


def sup_t(sums: Sums, hypothesis: Joint, estimate: Estimate) -> JointTest:
    """Return the level at which the restrictions' band first leaves out one of their values."""
    matrix = hypothesis.matrix
    cov = matrix @ estimate.cov @ matrix.T
    each = np.abs(hypothesis.gaps) / np.sqrt(np.diag(cov))
    least = two_sided(each, np.array([estimate.df_for(row[None])[0] for row in matrix])).min()
    pvalue = np.clip(np.mean(_largest(cov) >= stats.norm.isf(least / 2)), least, least * len(cov))
    method = f"{SUP_T.title} of the largest of {len(cov)} t statistics, with {POOLED.name} errors."
    return JointTest(hypothesis.label, method, float(each.max()), float(pvalue))


SUP_T = Test(
    "sup-t",
    sup_t,
    needs=POOLED.needs,
    title="Sup-t test",
    reference="Montiel Olea, J. L. and M. Plagborg-Møller (2019). Simultaneous Confidence Bands: "
    "Theory, Implementation, and an Application to SVARs. Journal of Applied Econometrics 34(1), "
    "1-17.",
    joint=True,
)
