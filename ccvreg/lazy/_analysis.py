"""An `Analysis` of lazy sums, with those of statsmodels' covariances that sums can give."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ccvreg._common import options as checks
from ccvreg._design import arguments
from ccvreg._design.arguments import Sampling
from ccvreg._estimators.base import Estimate, Estimator
from ccvreg._estimators.sandwich import from_statsmodels as _stock
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis
from ccvreg._sums.base import Sums, needs_rows
from ccvreg.lazy._reduce.fit import Fitted


def analyse(fitted: Fitted, fractions: Mapping[str, Any]) -> Analysis:
    sampling = arguments.sampling(fractions, fitted.sums.cluster_counts)
    scale = fitted.ssr / fitted.sums.fit.df_resid
    return Analysis(fitted.sums, sampling, fitted.notes, extra=_stock_estimators(scale))


def check_options(cov_type: str, given: Mapping[str, Any]) -> None:
    """Refuse a mistaken name or option, which takes no sums, before a long scan."""
    _Unfitted().check(cov_type, given, design=True)


class _Unfitted(Analysis):
    def __init__(self) -> None:
        self._align, self._estimators = None, (*registry.ESTIMATORS, *_stock_estimators(1))


def _stock_estimators(scale: float) -> tuple[Estimator, ...]:
    served = [
        Estimator("nonrobust", partial(_classical, scale), use_t=True),
        Estimator("fixed scale", _fixed_scale, {"scale": checks.positive}),
        Estimator("HC0", partial(_white, False)),
        Estimator("HC1", partial(_white, True)),
    ]
    rest = [name for name in _stock.OPTIONS if name not in [entry.name for entry in served]]
    return (*served, *(Estimator(n, partial(_refuse, n), _stock.OPTIONS[n]) for n in rest))


def _classical(scale: float, sums: Sums, sampling: Sampling) -> Estimate:
    text = "Standard Errors assume that the covariance matrix of the errors is correctly specified."
    return Estimate(scale * sums.fit.basis @ sums.fit.basis.T, sums.fit.df_resid, text)


def _fixed_scale(sums: Sums, sampling: Sampling, *, scale: float = 1.0) -> Estimate:
    text = "Standard Errors are based on fixed scale"
    return Estimate(scale * sums.fit.basis @ sums.fit.basis.T, sums.fit.df_resid, text)


def _white(corrected: bool, sums: Sums, sampling: Sampling) -> Estimate:
    fit = sums.fit
    cov = fit.sandwich(sums.row_meat) * (fit.n_rows / fit.df_resid if corrected else 1)
    text = f"Standard Errors are heteroscedasticity robust (HC{corrected:d})"
    return Estimate(cov, fit.df_resid, text)


def _refuse(name: str, sums: Sums, sampling: Sampling, **given: Any) -> Estimate:
    raise needs_rows(f"cov_type={name!r}")
