"""How far fitting many effects shrinks the design-based errors.

They are built on HC0, as in Abadie et al. (2023), whose clusters are large. An effect fitted on n
units takes 1/n of their squared residuals, so with matched pairs HC0 is half the true variance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._notes import Note
from ccvreg._sums.base import Sums

NOTICEABLE, SERIOUS = 0.94, 0.88
"""Shares of the true standard error, below which there is a note and a warning."""


def share_of_truth(
    sums: Sums, sampling: Sampling, variance: Array, details: Mapping[str, Any]
) -> float:
    """Return about what share of the truth the smallest error in `variance` [T, T] is.

    HC0's weight in it is q, unless the estimate's `details` say otherwise.
    """
    robust_weight = 1 - details.get("cluster_weight", 1 - sampling.q)
    lost, own = min(_lost_share(sums), 0.99), np.diag(variance)
    missing = robust_weight * np.diag(sums.cells.hc0) * lost / (1 - lost)
    return float(np.sqrt(own[own > 0] / (own + missing)[own > 0]).min(initial=1))


def cautions(
    name: str, sums: Sums, sampling: Sampling, variance: Array, details: Mapping[str, Any]
) -> list[Note]:
    share = share_of_truth(sums, sampling, variance, details)
    if share >= NOTICEABLE:
        return []
    return [Note.of("shrunk", name=name, share=share).warning_if(share < SERIOUS)]


def _lost_share(sums: Sums) -> float:
    """Return the mean leverage of the units that identify the treatment's effect."""
    cells, fit = sums.cells, sums.fit
    own, others = 0.0, fit.n_rows - fit.df_resid
    if cells.fixed_effects:
        times = cells.times * cells.varying
        own, others = times.sum() / (times @ cells.sizes), others - cells.times.sum()
    lost = own + others / fit.n_rows
    if lost - own > 0.05 and fit.absorbed and sums.has_rows:
        # Levels in which the treatment does not vary, singletons among them, cost it nothing.
        rows = sums.rows
        squares = (rows.x @ fit.basis[sums.treatment.main[0]]) ** 2
        each = [
            np.bincount(e.codes, e.times(e.times(squares))) @ (1 / np.bincount(e.codes))
            for e in rows.absorbed
        ]
        seen = sum(each) / max(squares.sum(), 1e-300) + rows.x.shape[1] / fit.n_rows
        lost = min(lost, max(own, seen))
    return float(lost)
