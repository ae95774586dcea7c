"""The errors and warnings that ccvreg raises.

Every warning points at the caller's line and can be filtered by class::

    warnings.simplefilter("error", ccvreg.DesignWarning)
"""

__all__ = [
    "AssumptionWarning",
    "BiasWarning",
    "CcvregWarning",
    "ConvergenceError",
    "CovarianceWarning",
    "DataWarning",
    "DesignWarning",
    "FewClustersWarning",
    "InputError",
    "NotApplicableError",
    "SeparationWarning",
    "UnknownOptionError",
    "WeakInstrumentWarning",
]


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the fix."""


class NotApplicableError(InputError):
    """An estimator or a method does not apply to this model."""


class UnknownOptionError(InputError, TypeError):
    """A keyword or an option is not known. The message names the nearest valid one."""


class ConvergenceError(InputError):
    """A fit, or the absorbing of several fixed effects, did not converge."""


class CcvregWarning(UserWarning):
    """The base class of ccvreg's warnings."""


class AssumptionWarning(CcvregWarning):
    """The result rests on a fact about the sample that was not given, such as q."""


class DesignWarning(CcvregWarning):
    """The data contradict the design that the estimator assumes, or strain it."""


class FewClustersWarning(CcvregWarning):
    """Too few clusters carry the estimate for cluster-based inference to be reliable."""


class CovarianceWarning(CcvregWarning):
    """An estimated covariance matrix was not usable as it came out, and was repaired."""


class DataWarning(CcvregWarning):
    """Something in the data or the call is probably not what was meant."""


class SeparationWarning(DataWarning):
    """Rows were dropped because the model predicts their outcomes perfectly."""


class WeakInstrumentWarning(CcvregWarning):
    """The instruments predict too little for the usual test and interval to be trusted."""


class BiasWarning(CcvregWarning):
    """The estimates themselves are biased, which no standard error can mend."""
