"""What a restricted fit leaves out of a full one, as a hypothesis on the full one."""

from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg.exceptions import NotApplicableError


def restrictions(full: Any, restricted: Any) -> Array:
    """Return the contrasts [q, K] of `full` that are zero in `restricted`."""
    model, other = full.model, restricted.model
    if model.wexog is None or getattr(other, "wexog", None) is None:
        raise NotApplicableError("This needs both fits' rows, in memory and not removed.")
    same_rows = model.wendog.shape == other.wendog.shape
    if not same_rows or _differ(model.wendog[:, None], other.wendog[:, None]):
        raise _not_nested()
    basis = model.whiten(model._solve().x)
    kept = basis.T @ other.wexog
    count = round(restricted.df_resid - full.df_resid)
    if _differ(other.wexog, basis @ kept):
        raise _not_nested()
    vectors, values, _ = np.linalg.svd(kept / _norms(kept))
    left_out = vectors[:, np.count_nonzero(values > 1e-9) :]
    if not count or left_out.shape[1] != count:
        raise _not_nested()
    matrix = left_out.T @ (basis.T @ model.wexog)
    involved = np.linalg.norm(matrix, axis=0) > 1e-9 * _norms(model.wexog)
    # Advised tests go by which coefficients a hypothesis names, so rounding must name no others.
    return np.eye(len(involved))[involved] if involved.sum() == count else matrix * involved


def _norms(table: Array) -> Array:
    norms = np.linalg.norm(table, axis=0)
    return np.where(norms > 0, norms, 1)


def _differ(table: Array, other: Array) -> bool:
    return bool((np.linalg.norm(table - other, axis=0) > 1e-7 * _norms(table)).any())


def _not_nested() -> NotApplicableError:
    return NotApplicableError(
        "The restricted fit is not nested in this one. It must have fewer regressors, and the "
        "same rows, outcome, weights and absorbed effects."
    )
