"""A cluster's variance as A + B / size (Ferman and Pinto, 2019).

A is a shock of its own, and B the sampling noise of its rows. Only their ratio matters for
comparing clusters, and it is sought on a grid.
"""

import numpy as np

from ccvreg._common.types import Array

RATIOS = np.geomspace(1e-2, 1e2, 41)
"""The values tried for B / A, at the median size."""

_CAUTION = (1.96**2 - 1) / 2
"""What a unit of log variance adds to the log-likelihood of a just significant estimate."""


def log_likelihood(squares: Array, variances: Array) -> Array:
    """Return the normal log-likelihood of `squares` [..., G], given `variances` up to scale."""
    scale = np.maximum((squares / variances).mean(axis=-1), 1e-300)
    return -0.5 * (squares.shape[-1] * np.log(scale) + np.log(variances).sum(axis=-1))


def cautious(likelihood: Array, implied: Array) -> Array:
    """Return the ratio that best fits both the data and an estimate at its critical value.

    Each ratio has a log-`likelihood` [R], and an `implied` variance [..., R] of the estimate. The
    less that the data tell the ratios apart, the larger the variance that is chosen.
    """
    return np.argmax(likelihood + _CAUTION * np.log(np.maximum(implied, 1e-300)), axis=-1)
