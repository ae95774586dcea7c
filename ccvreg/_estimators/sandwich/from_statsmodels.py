"""statsmodels' own covariance types, as estimators that call statsmodels."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.tools.sm_exceptions import SingularMatrixWarning
from statsmodels.tools.tools import pinv_extended

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._design.formula import IS_0_14
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg.exceptions import DataWarning, InputError, NotApplicableError


def _as_given(name: str, value: Any) -> Any:
    return value


def _kernel(name: str, value: Any) -> Any:
    return value if callable(value) else options.choice("bartlett", "uniform")(name, value)


def _lags(name: str, value: Any) -> int:
    return options.whole(0)(name, value)


_LAGS = {"maxlags": _lags, "kernel": _kernel, "weights_func": _kernel, "use_correction": _as_given}
_PANEL = {**_LAGS, "df_correction": options.flag}
_JACKKNIFE = {"use_correction": options.flag, "df_correction": options.flag}

OPTIONS: dict[str, dict[str, Any]] = {
    "nonrobust": {},
    "fixed scale": {"scale": _as_given},
    "HC0": {},
    "HC1": {},
    "HC2": {},
    "HC3": {},
    "HAC": _LAGS,
    "hac-panel": _PANEL,
    "hac-groupsum": _PANEL,
    "cluster-crv3": _JACKKNIFE,
    "cluster-jk": _JACKKNIFE,
}
_RIGHT_WHEN_ABSORBED = ("nonrobust", "fixed scale", "HC0", "HC1")


def same_digits(model: Any, params: Array) -> Array:
    """On small, well-conditioned data, adopt statsmodels' solution, to match its last digits."""
    values = model.wexog_singular_values
    if model.wexog.size > 2000 or not values[-1] * 1e6 > values[0]:
        return params
    pinv = pinv_extended(model.wexog)[0]
    theirs = pinv @ model.wendog
    if not np.allclose(theirs, params, rtol=1e-12, atol=0):
        return params
    model.pinv_wexog, model.normalized_cov_params = pinv, pinv @ pinv.T
    return theirs


def adapt_warning(note: Note) -> Note:
    """Report collinearity as this version of statsmodels does."""
    if not note.text.startswith("Not identified"):
        return note
    text = f"The design matrix is rank-deficient. {note.text}"
    return Note(text, None if IS_0_14 else SingularMatrixWarning)


def estimators(model: Any) -> tuple[Estimator, ...]:
    return tuple(
        Estimator(name, partial(_compute, model, name), valid, use_t=name == "nonrobust")
        for name, valid in OPTIONS.items()
    )


def _compute(model: Any, name: str, sums: Sums, sampling: Sampling, **given: Any) -> Estimate:
    if sums.fit.absorbed and name not in _RIGHT_WHEN_ABSORBED:
        raise NotApplicableError(
            f"statsmodels' {name} would ignore the absorbed effects. Enter them as dummies, with "
            "C(...), or use 'robust', 'CR2', 'CR3' or 'driscoll-kraay'."
        )
    if "maxlags" in OPTIONS[name] and "maxlags" not in given:
        raise InputError(f"cov_type={name!r} needs cov_kwds={{'maxlags': ...}}.")
    ids, notes = _ids(name, sums)
    fit = sums.fit
    result = RegressionResults(
        model, fit.params, model.normalized_cov_params, cov_type=name, cov_kwds=given | ids
    )
    details = {key: value for key, value in result.cov_kwds.items() if key != "use_t"}
    if "n_groups" in vars(result):
        details["n_groups"] = result.n_groups
    df = getattr(result, "df_resid_inference", fit.df_resid)
    return Estimate(result.cov_params(), df, details.pop("description"), notes, details=details)


def _ids(name: str, sums: Sums) -> tuple[dict[str, Any], tuple[Note, ...]]:
    """Return the groups and periods that statsmodels needs, aligned and as integers."""
    groups, time = sums.rows.groups, sums.rows.time
    if name.startswith("cluster"):
        if IS_0_14:
            raise NotApplicableError(f"{name} came with statsmodels 0.15. Use cov_type='CR3'.")
        if len(groups) != 2:
            sums.require_one_way()
        return {"groups": np.column_stack([each.codes for each in groups])}, ()
    if name == "hac-groupsum" or (name == "hac-panel" and not groups):
        if time is None:
            raise NotApplicableError(f"cov_type={name!r} needs time=, the period of each row.")
        whole = time.labels.dtype.kind in "iu" and time.labels[0] >= 0 and name == "hac-groupsum"
        return {"time": time.labels[time.codes] if whole else time.codes}, ()
    if name != "hac-panel":
        return {}, ()
    sums.require_one_way()
    codes = groups[0].codes
    same = codes[1:] == codes[:-1]
    backwards = time is not None and (same & (np.diff(time.codes) < 0)).any()
    text = "hac-panel reads rows in order, but they are not sorted by group and time. Sort them."
    unsorted = backwards or np.count_nonzero(~same) >= groups[0].size
    return {"groups": codes}, (Note(text, DataWarning),) if unsorted else ()
