"""How noisy each cluster is, given its size (Ferman and Pinto, 2019).

A cluster's error, weighted by a treated cluster's path, has variance A + B / size: a shock of its
own, and the sampling noise of its rows. Only the ratio of A to B matters for rescaling.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ccvreg._common.types import Array


def spread_by_size(
    paths: Array, resid: Array, weights: Array, sizes: Array, is_control: Array
) -> Array:
    """Return the standard deviation [P, G] of each cluster's residual along each of `paths` [P, T].

    `resid`, `weights` and `sizes` are by cluster and period [G, T], and zero where it is not seen.
    """
    squares = paths**2 / (paths**2).sum(axis=1, keepdims=True)
    noise = squares @ np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0).T
    noise /= np.median(noise[:, is_control], axis=1, keepdims=True)
    share = weights.sum(axis=1) / weights.sum()

    # Each ratio on a grid gives variances. The fit takes out the clusters' weighted mean error.
    ratios = np.geomspace(1e-2, 1e2, 41)[:, None, None]
    variances = (1 + ratios * noise) / (1 + ratios)
    variances = variances * np.maximum(1 - 2 * share, 0) + (variances @ share**2)[..., None]

    # Average them by their normal likelihood on the controls, with the scale profiled out.
    seen = (paths @ resid.T)[:, is_control] ** 2
    fitted = variances[..., is_control]
    scale = np.maximum((seen / fitted).mean(axis=2), 1e-300)
    likelihood = -0.5 * (seen.shape[1] * np.log(scale) + np.log(fitted).sum(axis=2)).mean(axis=1)
    return np.sqrt(np.tensordot(special.softmax(likelihood), variances * scale[..., None], 1))
