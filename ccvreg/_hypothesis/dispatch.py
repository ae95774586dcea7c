"""Check a hypothesis and its options, and run the test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ccvreg._common import options as checks
from ccvreg._common.options import canonical, reject_unknown
from ccvreg._common.types import Array
from ccvreg._estimators.sandwich.wild_bootstrap import SUPPORTS
from ccvreg._hypothesis.conley_taber import conley_taber
from ccvreg._hypothesis.percentile_t import percentile_t
from ccvreg._hypothesis.result import ClusterTest, Hypothesis
from ccvreg._hypothesis.two_step import donald_lang, ibragimov_mueller
from ccvreg._hypothesis.wild import wild
from ccvreg._notes import emit, listing
from ccvreg.exceptions import InputError, NotApplicableError, UnknownOptionError

if TYPE_CHECKING:
    from ccvreg._inference.analysis import Inference

_Checks = Mapping[str, Callable[[str, Any], Any]]

_DRAWS: _Checks = {"n_boot": checks.whole(2), "rng": checks.seed}
_WILD: _Checks = {**_DRAWS, "weights": checks.choice(*SUPPORTS), "restricted": checks.flag}
_METHODS: Mapping[str, tuple[Callable[..., ClusterTest], _Checks]] = {
    "percentile-t": (percentile_t, _DRAWS),
    "ibragimov-mueller": (ibragimov_mueller, {}),
    "donald-lang": (donald_lang, {}),
    "conley-taber": (conley_taber, _DRAWS),
}


def wild_bootstrap_test(
    inference: Inference, contrast: Array, value: float, label: str, /, **options: Any
) -> ClusterTest:
    """Test ``contrast @ params = value`` by the wild cluster bootstrap."""
    checked = _check(options, _WILD, "wild_bootstrap_test")
    return _run(wild, inference, contrast, value, label, checked)


def cluster_test(
    inference: Inference, contrast: Array, value: float, label: str, method: str, /, **options: Any
) -> ClusterTest:
    """Test ``contrast @ params = value`` by one of `_METHODS`."""
    method = checks.choice(*_METHODS)("method", method)
    test, valid = _METHODS[method]
    checked = _check(options, valid, f"cluster_test(method={method!r})")
    return _run(test, inference, contrast, value, label, checked)


def _check(options: Mapping[str, Any], valid: _Checks, where: str) -> dict[str, Any]:
    given = canonical(options)
    if given and not valid:
        raise UnknownOptionError(f"{where} takes no options, but was given {listing(given)}.")
    reject_unknown(given, valid, where)
    return {name: valid[name](name, value) for name, value in given.items()}


def _run(
    test: Callable[..., ClusterTest],
    inference: Inference,
    contrast: Array,
    value: float,
    label: str,
    options: Mapping[str, Any],
) -> ClusterTest:
    sums = inference.analysis.sums
    clusters, fit = sums.clusters, sums.fit
    contrast = np.asarray(contrast, dtype=float)
    if not (np.isfinite(contrast).all() and np.isfinite(value) and contrast.any()):
        raise InputError("The hypothesis must be finite, and involve a coefficient.")
    if not fit.estimable(contrast[None])[0]:
        raise NotApplicableError(
            f"{label} cannot be tested: it involves a coefficient that is not "
            "identified, being collinear with other regressors or absorbed effects."
        )
    if fit.df_resid <= 0:
        raise NotApplicableError("The fit is perfect, so no residual is left for a test.")
    hypothesis = Hypothesis(label, contrast, float(value), float(contrast @ fit.params))
    result = test(sums, hypothesis, **options)
    emit(result.notes)
    return replace(result, clusters=f"{clusters.name} ({clusters.size:,})")
