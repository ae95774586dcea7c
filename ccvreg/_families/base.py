"""The contract between a kind of model and the rest of ccvreg."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ccvreg._common.types import Array
from ccvreg._storage import storable


@storable
@dataclass(frozen=True)
class Regression:
    """The fitted coefficients, and the map to them from the working basis."""

    names: tuple[str, ...]
    params: Array
    basis: Array
    """[K, r]. A change d in the working basis changes the coefficients by ``basis @ d``."""
    null: Array
    """[K, K - r]. Changes in the coefficients that leave the fit as it is."""
    n_rows: int
    df_resid: float
    spans_constant: bool
    absorbed: Mapping[str, int] = field(default_factory=dict)
    """The number of levels of each absorbed effect."""

    @property
    def identified(self) -> Array:
        return np.asarray(~self.null.any(axis=1))

    def estimable(self, contrasts: Array) -> Array:
        """Tell for each row of `contrasts` [q, K] whether the data determine it."""
        leak = np.abs(contrasts @ self.null)
        return np.asarray((leak <= 1e-7 * (np.abs(contrasts) @ np.abs(self.null))).all(axis=1))

    def sandwich(self, meat: Array) -> Array:
        """Turn a covariance of the summed scores [r, r] into one of the coefficients."""
        covariance = self.basis @ meat @ self.basis.T
        return (covariance + covariance.T) / 2
