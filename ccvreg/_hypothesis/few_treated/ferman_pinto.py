"""How noisy each cluster is, given its size (Ferman and Pinto, 2019).

A cluster's error, weighted by a treated cluster's path, has variance A + B / size.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ccvreg._common.types import Array
from ccvreg._estimators.noise_by_size import RATIOS, log_likelihood

_CAUTION = (1.96**2 - 1) / 2
"""What a unit of log variance adds to the log-likelihood of a just significant estimate."""

_PRIOR_DF = 2
"""How many of a cluster's own periods its size is worth, as a guide to its noise."""


def rescaling(paths: Array, resid: Array, weights: Array, sizes: Array, treated: Array) -> Array:
    """Return what gives each cluster's residual along each path that path's own spread [P, G].

    The `paths` [P, T] are those of the clusters `treated` [P]. `resid`, `weights` and `sizes` are
    by cluster and period [G, T], and zero where it is not seen.
    """
    gram, share = paths @ paths.T, weights.sum(axis=1) / weights.sum()
    controls, each = np.setdiff1d(np.arange(len(share)), treated), np.arange(len(treated))
    noise = paths**2 @ np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0).T
    noise /= np.median(noise[:, controls], axis=1, keepdims=True)

    # The errors' variances for a grid of ratios; and the residuals', which lack their mean.
    errors = 1 + RATIOS[:, None, None] * noise
    errors = errors * _own_noise(paths, resid, _demeaned(errors, share))
    of_mean, variances = errors @ share**2, _demeaned(errors, share)

    # Large treated clusters pull that mean with them, so their residuals partly cancel. Clusters
    # that are drawn without replacement cancel too, but only as equal ones do.
    own, across = variances[:, each, treated], gram.sum(axis=1) - np.diag(gram)
    covariance = (of_mean - 2 * share[treated] * errors[:, each, treated]) @ across
    whole = own @ np.diag(gram)
    kept = np.maximum(1 + covariance / whole, 0.01) / (
        1 - across.sum() / np.trace(gram) / (len(share) - 1)
    )
    own = own * kept[:, None]

    # Take the ratio that best fits the controls and an estimate at its critical value. The less
    # that the controls tell the ratios apart, the noisier this makes the treated.
    seen, theirs = (paths @ resid[controls].T) ** 2, variances[..., controls]
    of_estimate = np.maximum((own * (seen / theirs).mean(axis=2)).sum(axis=1), 1e-300)
    best = np.argmax(log_likelihood(seen, theirs).mean(axis=1) + _CAUTION * np.log(of_estimate))
    return np.sqrt(own[best, :, None] / variances[best])


def _demeaned(variances: Array, share: Array) -> Array:
    """Return the variances [R, P, G] of independent errors less their mean, weighted by `share`."""
    return variances * (1 - 2 * share) + (variances @ share**2)[..., None]


def _own_noise(paths: Array, resid: Array, by_size: Array) -> Array:
    """Return how much noisier each cluster is than its size suggests [P, G]: our extension.

    A panel shows that in the cluster's variation over time, apart from its level and the path.
    """
    squares, df = np.zeros((len(paths), len(resid))), np.zeros((len(paths), 1))
    for i, path in enumerate(paths):
        rest = linalg.null_space(np.array([np.ones(len(path)), path])[:, path != 0], 1e-9)
        squares[i], df[i] = ((resid[:, path != 0] @ rest) ** 2).sum(axis=1), rest.shape[1]
    relative = squares / by_size[log_likelihood(squares, by_size).mean(axis=1).argmax()]
    relative /= np.maximum(np.median(relative, axis=1, keepdims=True), 1e-300)
    return (_PRIOR_DF + df * np.minimum(relative, 1e6)) / (_PRIOR_DF + df)
