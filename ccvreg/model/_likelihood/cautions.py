"""What a GLM warns of: biased coefficients, and errors that assume too much."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ccvreg._families.base import Working
from ccvreg._families.glm import Fitted, pearson
from ccvreg._inference.analysis import Inference
from ccvreg._notes import Note, listing
from ccvreg.exceptions import AssumptionWarning, BiasWarning

_FEW_ROWS = 25
"""With fewer rows than this for each effect, a logit's slopes are 5% too large or more."""

_MANY_DUMMIES = 10


def about_bias(model: Any, working: Working) -> list[Note]:
    """Warn of the incidental parameters problem (Neyman and Scott, 1948), for a binary outcome."""
    fitted = working.likelihood
    assert isinstance(fitted, Fitted)
    factors = {t.name: len(t.columns) for t in model._terms if t.categorical}
    levels = {
        name: n for name, n in (factors | dict(working.fit.absorbed)).items() if n >= _MANY_DUMMIES
    }
    if fitted.response.limits != (0, 1) or not levels:
        return []
    trials = model.n_trials.sum()
    each = trials / min(sum(levels.values()), working.fit.n_rows - working.fit.df_resid)
    if each >= _FEW_ROWS or ((model.endog * model.n_trials + 1e-9) % 1 > 1e-6).any():
        return []
    largest = max(levels, key=levels.__getitem__).removeprefix("C(").removesuffix(")")
    text = (
        f"There are only about {each:.0f} rows for each fixed effect of {listing(levels, 3)}, so "
        f"the coefficients are too far from zero, by roughly {1 / max(each - 1, 1):.0%}, and no "
        f"standard error allows for that. ccvreg.clogit('... | {largest}') has no such bias."
    )
    return [Note(text, BiasWarning)]


def about_covariance(model: Any, inference: Inference, chosen: bool) -> list[Note]:
    """Warn where the default, classical error takes the variance to be what it plainly is not."""
    if inference.estimator.namesake and "var_weights" in model._sample.numbers:
        text = (
            "var_weights are taken as sampling or analytic weights, not as counts of rows. "
            "weights= says so, without this warning of statsmodels."
        )
        return [Note(text, SpecificationWarning)] * (not model._sample.design.groups)
    fitted = inference.analysis.sums.likelihood
    assert isinstance(fitted, Fitted)
    if chosen or not inference.estimator.classical or model.scaletype is not None:
        return []
    cause = ""
    if model._sample.weights is not None:
        cause = "it takes the weights to be precisions, not sampling weights"
    elif fitted.response.fixed_scale and not np.isin(model.endog, (0, 1)).all():
        ratio = pearson(fitted.expected)
        if abs(np.log(max(ratio, 1e-300))) > 0.2 + 3 * np.sqrt(2 / max(inference.fit.df_resid, 1)):
            cause = f"{model.endog_names} varies {ratio:.2g} times as much as it assumes"
    text = f"The classical error can be far off: {cause}. Use cov_type='robust' or 'auto'."
    return [Note(text, AssumptionWarning)] * bool(cause)
