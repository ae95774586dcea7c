"""`glm`, and the usual generalized linear models by name."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from statsmodels.genmod import families
from typing_extensions import Unpack

from ccvreg._models.glm.model import CausalClusterGLM
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg.exceptions import UnknownOptionError


@takes_design
def glm(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Sequence[str] | None = None,
    *,
    family: families.Family | None = None,
    weights: PerRow | None = None,
    offset: PerRow | None = None,
    exposure: PerRow | None = None,
    bias_correction: bool | None = None,
    missing: str = "drop",
    hasconst: bool | None = None,
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterGLM:
    """Create a generalized linear model from a formula and a data frame.

    Parameters
    ----------
    formula, data, subset, drop_cols, missing, hasconst, eval_env
        As for `ols`.
    family : statsmodels family, optional
        With its link. The default is Gaussian.
    weights : str or array_like, optional
        Sampling or analytic weights. ``freq_weights`` count rows, as in statsmodels.
    offset, exposure : str or array_like, optional
        The offset, and the log of the exposure, are added to the linear index.
    bias_correction : bool, optional
        For a binary model with absorbed effects, False gives plain maximum likelihood.
    **design

    Returns
    -------
    CausalClusterGLM
        The model, ready to `fit`.

    Notes
    -----
    Sandwiches have the factors of least squares and the observed information, as in statsmodels and
    Stata; R's expected one differs for a probit. ``"HC1"`` has no factor unless effects are
    absorbed. CR2 is clubSandwich's, except that cluster effects are partialled out first, since its
    pseudo-inverse loses variance. CR3 and the pairs bootstrap refit the model. The wild bootstrap
    is that of the scores (Kline and Santos, 2012); it and the tests that reassign fit the model
    once under the hypothesis. A saved test keeps its 95% interval, and approximates others. CCV,
    CA, HC2, HC3, doses and the other tests for few clusters are refused.

    The bias correction of a binary model takes a unit's outcomes to be independent given its
    effect. Effects, fitted values and errors are those at the corrected slopes, and refits hold it
    fixed. As it overshoots with few rows, it takes at most a third of the slopes, or 1/T up to a
    half. A coefficient has no test at that limit, with under 4.5 rows for each effect, or if the
    bias that is left may pass half a standard error. Its forms for weights, trends and shares are
    our own.

    After separation, N, G and ``results.model`` are those of the remaining rows. ``freq_weights``
    repeat the rows. A family whose ``variance`` is replaced is fitted as a quasi-likelihood.
    """
    own: dict[str, Any] = {
        "family": family,
        "bias_correction": bias_correction,
        "hasconst": hasconst,
    }
    own |= {"weights": weights, "offset": offset, "exposure": exposure}
    own |= {"missing": missing, "eval_env": eval_env}
    model = CausalClusterGLM.from_formula(formula, data, subset, drop_cols, **own, **design)
    return model._advising()


_Arguments = ParamSpec("_Arguments")


def _with_family(
    general: Callable[_Arguments, CausalClusterGLM], name: str, family: families.Family, what: str
) -> Callable[_Arguments, CausalClusterGLM]:
    """Return `general` with its family set, and with its other arguments and their docs."""

    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> CausalClusterGLM:
        if "family" in kwargs:
            raise UnknownOptionError("This model has its own family. For another, use ccvreg.glm.")
        kwargs["family"] = family
        model = general(*args, **kwargs)
        # The classical errors are then those of statsmodels' Probit, and of Stata.
        model._always_observed = isinstance(family.link, families.links.Probit)
        return model

    signature, rest = inspect.signature(general), str(general.__doc__).partition("\n")[2]
    kept = [each for each in signature.parameters.values() if each.name != "family"]
    call.__signature__ = signature.replace(parameters=kept)  # type: ignore[attr-defined]
    call.__name__ = call.__qualname__ = name
    call.__doc__ = f"Create {what}.\n" + re.sub(r"family : .*\n.*\n", "", rest)
    return call


_BINARY = "model, of an outcome that is 0 or 1, or a share"

logit = _with_family(glm, "logit", families.Binomial(), f"a logit {_BINARY}")
probit = _with_family(
    glm, "probit", families.Binomial(families.links.Probit()), f"a probit {_BINARY}"
)
poisson = _with_family(
    glm, "poisson", families.Poisson(), "a Poisson model, of an outcome that is not negative"
)
