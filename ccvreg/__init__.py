"""The right standard error for a regression on clustered data.

>>> import ccvreg
>>> model = ccvreg.ols("y ~ w + x", data, groups="state", cluster_fraction=1)  # doctest: +SKIP
>>> print(model.fit(cov_type="CCV").summary())  # doctest: +SKIP
"""

import importlib as _importlib
import typing as _typing

from ccvreg._common.version import __version__ as __version__
from ccvreg.comparison import Comparison
from ccvreg.diagnosis import Diagnosis
from ccvreg.exceptions import (
    AssumptionWarning,
    CcvregWarning,
    ConvergenceError,
    CovarianceWarning,
    DataWarning,
    DesignWarning,
    FewClustersWarning,
    InputError,
    NotApplicableError,
    UnknownOptionError,
)
from ccvreg.levels import LevelComparison
from ccvreg.model import CausalClusterOLS, CausalClusterWLS, ols, wls
from ccvreg.model._convert import get_robustcov_results
from ccvreg.tables import Table, table

if _typing.TYPE_CHECKING:
    from ccvreg import lazy as lazy
    from ccvreg import simulate as simulate

__all__ = [
    "AssumptionWarning",
    "CausalClusterOLS",
    "CausalClusterWLS",
    "CcvregWarning",
    "Comparison",
    "ConvergenceError",
    "CovarianceWarning",
    "DataWarning",
    "DesignWarning",
    "Diagnosis",
    "FewClustersWarning",
    "InputError",
    "LevelComparison",
    "NotApplicableError",
    "Table",
    "UnknownOptionError",
    "get_robustcov_results",
    "ols",
    "table",
    "wls",
]

_ON_DEMAND = ("lazy", "simulate")


def __getattr__(name: str) -> _typing.Any:
    if name in _ON_DEMAND:
        return _importlib.import_module(f"ccvreg.{name}")
    raise AttributeError(f"module 'ccvreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_ON_DEMAND, "__version__"]
