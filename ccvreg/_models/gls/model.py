"""`random_effects` and `fgls`, whose model mixes the rows of each group before it fits them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design.formula import Built, build, with_columns
from ccvreg._design.spec import Design
from ccvreg._estimators.periods import place, skipped_steps
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._models.gls import autoregressive, fitted, unrestricted
from ccvreg._models.gls.analysis import GLSAnalysis
from ccvreg._models.gls.random_effects import MAX_CROSSED, RANDOM_EFFECTS
from ccvreg._models.gls.results import CausalClusterGLSResults
from ccvreg._models.gls.solver import Dependence, split_effects
from ccvreg._notes import Note, listing
from ccvreg._shell.model import PlainModel
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg._sums.family import Data, Family, Working
from ccvreg.exceptions import InputError, NotApplicableError

_KINDS = {
    "random effects": RANDOM_EFFECTS,
    "ar": autoregressive.AUTOREGRESSIVE,
    "unrestricted": unrestricted.UNRESTRICTED,
    "mixed": fitted.MIXED,
    "gee": fitted.GEE,
}


class CausalClusterGLS(PlainModel[CausalClusterGLSResults]):
    """Generalised least squares. Made by `ccvreg.random_effects` and `ccvreg.fgls`.

    The default error is ``"cluster"``, or ``"CR3"`` for an unrestricted covariance from few units.
    ``"nonrobust"`` trusts the model of the errors. ``groups`` in `fit` changes only the clusters.
    """

    __module__ = "ccvreg.model"
    _result_class = CausalClusterGLSResults
    _analysis_class = GLSAnalysis
    _maker, _stored = "ccvreg.random_effects or ccvreg.fgls", ("_dependence",)
    _kind: str
    _dependence: Dependence
    _link: Any = None
    _has_offset = False
    """Both are a GEE's."""

    def _with_errors(self, kind: str, title: str, dependence: Dependence) -> CausalClusterGLS:
        self._kind, self._title, self._dependence = kind, title, dependence
        return self

    @property
    def _family(self) -> Family:  # type: ignore[override]
        return _KINDS[self._kind]

    def _data(self) -> Data:
        return replace(super()._data(), own=self._dependence)

    def _analyse(self, design: Design) -> Analysis:
        own = self._dependence.groups
        if not any(is_nested(mixed, clusters) for mixed in own for clusters in design.groups):
            names = listing((each.name for each in own), conjunction="or")
            raise NotApplicableError(
                f"This model mixes the rows of each {names}, so clusters must hold those whole, "
                f"and {listing(each.name for each in design.groups)} does not. Cluster by "
                f"{names}, or higher."
            )
        return super()._analyse(design)

    def _remarks(self, working: Working) -> list[Note]:
        whitening = working.solution
        quiet = (note.warning_if(False) for note in whitening.notes)
        return [Note.of("error-model", description=whitening.description), *quiet]

    def _cautions(self, inference: Inference) -> list[Note]:
        """A poor estimate of the errors' covariance harms only the errors that trust it."""
        whitening = inference.analysis.sums.solution
        return list(whitening.notes) if whitening and inference.estimator.classical else []

    def predict(self, params: Array, exog: Any = None, offset: Any = 0) -> Array:
        """Return the mean outcome, without any random or absorbed effects."""
        index = np.dot(self.exog if exog is None else exog, params) + offset
        return index if self._link is None else self._link.inverse(index)


_MAX_COLUMNS, _MAX_SPAN = 3000, 10_000_000


@takes_design
def random_effects(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterGLS:
    """Create a linear model with a random effect for each group, fitted as by Swamy and Arora.

    Parameters
    ----------
    formula : str
        Any formula that statsmodels takes. Effects named after a ``|`` are fixed.
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    groups : str, array_like or list
        The units that have random effects, and the default clusters. Two variables, crossed or
        nested, give two-way effects.
    subset, missing, eval_env
        As for `ols`.
    weights : str or array_like, optional
        Sampling or analytic weights.
    **design

    Returns
    -------
    CausalClusterGLS
        The model, ready to `fit`. Its results have ``variance_components`` and ``hausman_test()``.

    Notes
    -----
    In an unbalanced panel the variance components are those of Baltagi and Chang (1994), or of
    Wallace and Hussain (1969) if the regressors are too many for the groups' means. A negative one
    becomes zero. The smaller of two crossed effects may have 5,000 levels. The notes of `fgls` hold
    here too.

    Examples
    --------
    >>> fit = ccvreg.random_effects("y ~ x", data, groups="firm").fit("CR2")  # doctest: +SKIP
    """
    given = {**design, "weights": weights}
    built = _build(formula, data, subset, missing, eval_env, given)
    own: Design = built.sample.design
    if not 0 < len(own.groups) < 3:
        raise InputError("random_effects needs groups=: the units, or two kinds of them.")
    effects = tuple(sorted(own.groups, key=lambda each: -each.size))
    for each in effects:
        if held := [effect for effect in own.absorbed if is_nested(effect, each)]:
            raise InputError(
                f"The fixed effects of {held[0].name} leave nothing for a random effect of "
                f"{each.name}. Drop one of them; with fixed effects alone, use ccvreg.ols."
            )
    if len(effects) == 2 and is_nested(*effects):
        if effects[0].size == effects[1].size:
            raise InputError("groups lists the same units twice. Give them once.")
        drawn = replace(own.drawn, clusters=None)
        own = replace(own, groups=effects[1:], drawn=drawn)  # The coarser holds the other.
    elif len(effects) == 2 and effects[1].size > MAX_CROSSED:
        raise InputError(
            f"The smaller of two crossed effects can have {MAX_CROSSED:,} levels, but "
            f"{effects[1].name} has {effects[1].size:,}. Use ccvreg.ols, clustered both ways."
        )
    title = "Random effects" if len(effects) == 1 else "Two-way random effects"
    return _model(formula, built, own, "random effects", title, Dependence(effects))


@takes_design
def fgls(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    structure: str = "ar",
    order: int | None = None,
    weights: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterGLS:
    """Create a linear model of a panel, fitted by feasible GLS for errors that persist over time.

    Parameters
    ----------
    formula : str
        Any formula that statsmodels takes. Effects and trends named after a ``|`` are fixed.
    data : DataFrame
        A pandas or Polars frame with at most one row for each unit and period. Gaps are allowed.
    groups : str or array_like
        The units, and the default clusters.
    time : str or array_like
        The period.
    structure : {"ar", "unrestricted"}
        Autoregressive errors, with the bias correction of Hansen (2007) beside unit effects; or
        any covariance over the periods that the units share (Kiefer, 1980).
    order : int, default 1
        The lags of ``"ar"``.
    subset, missing, eval_env
        As for `ols`.
    weights : str or array_like, optional
        Sampling or analytic weights.
    **design

    Returns
    -------
    CausalClusterGLS
        The model, ready to `fit`. Its results have ``ar_params`` or ``error_covariance``.

    Notes
    -----
    ``groups`` in ``fit`` changes the clusters and not the estimates. ``"nonrobust"`` trusts the
    fitted covariance. CR2 takes it as its working model, and CR3 holds it fixed, unless it is
    unrestricted. Weights apply to the transformed rows, and the covariance is estimated without
    them. Fixed effects that cross the groups may have 3,000 levels in all.

    Examples
    --------
    >>> ccvreg.fgls("y ~ law | state + year", data, groups="state", time="year")  # doctest: +SKIP
    """
    structure = options.choice("ar", "unrestricted")("structure", structure)
    if order is not None and structure != "ar":
        raise InputError("order counts the lags of structure='ar'. Leave one of them out.")
    order = 1 if order is None else options.whole(1, 50)("order", order)
    given = {**design, "weights": weights}
    built = _build(formula, data, subset, missing, eval_env, given)
    own: Design = built.sample.design
    if len(own.groups) != 1 or own.time is None:
        raise InputError("fgls needs one variable of units as groups=, and the period as time=.")
    _check_panel(own.groups[0], own.time)
    if structure != "ar":
        dependence = Dependence(own.groups, own.time)
        return _model(formula, built, own, structure, "FGLS, unrestricted", dependence)
    position, step = place(own.time)
    if np.ptp(position) > _MAX_SPAN:
        raise InputError(f"{own.time.name} moves in tiny steps of {step}. Number the periods.")
    dependence = Dependence(own.groups, own.time, position, order)
    own = own.noting(*skipped_steps(own.time, position, step))
    return _model(formula, built, own, structure, f"FGLS, AR({order})", dependence)


def _build(
    formula: str, data: Any, subset: Any, missing: str, eval_env: Any, design: dict[str, Any]
) -> Built:
    built = build(formula, data, subset, None, missing, eval_env, design, CausalClusterGLS._inputs)
    spanned = built.sample.design.absorbed and "Intercept" in built.exog
    return with_columns(built, ["Intercept"]) if spanned else built


def _check_panel(units: Grouping, time: Grouping) -> None:
    if time.size < 2:
        raise InputError(f"fgls needs several periods, but {time.name} has one.")
    cells, counts = np.unique(units.codes * time.size + time.codes, return_counts=True)
    if counts.max() > 1:
        unit, period = divmod(cells[counts.argmax()], time.size)
        raise InputError(
            f"fgls takes one row for each unit and period, but {units.name} = {units.labels[unit]} "
            f"has {counts.max():,} at {time.name} = {time.labels[period]}. Average them first, or "
            "give finer units as groups=, and the clusters to fit()."
        )


def _model(
    formula: str, built: Built, design: Design, kind: str, title: str, dependence: Dependence
) -> CausalClusterGLS:
    crossed = split_effects(design.absorbed, dependence.groups[0])[1]
    if (levels := sum(effect.size for effect in crossed)) > _MAX_COLUMNS:
        raise InputError(
            f"GLS needs a column for each of the {levels:,} levels of {crossed[0].name} and any "
            f"other effects, and the limit is {_MAX_COLUMNS:,}. Use ccvreg.ols."
        )
    built.sample.require_room(built.exog.shape[1] + levels)
    model = CausalClusterGLS._from_built(
        formula, replace(built, sample=replace(built.sample, design=design))
    )
    return model._with_errors(kind, title, dependence)  # type: ignore[no-any-return]
