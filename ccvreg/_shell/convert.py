"""From a statsmodels fit to ours."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ccvreg._common.snapshot import snapshot
from ccvreg._design import terms
from ccvreg._design.arguments import AUTO
from ccvreg._design.formula import SPEC, words
from ccvreg._design.rows import RowMap, from_polars
from ccvreg._design.sample import Sample, as_floats
from ccvreg._design.spec import Design
from ccvreg._design.transforms import Evaluator
from ccvreg._notes import counted, listing
from ccvreg._shell.model import ClusterModel
from ccvreg._shell.saving import labelled
from ccvreg.exceptions import InputError

_ANYTHING = " For any other estimate, use ccvreg.resample."
_SUCCESS = ("true", "1", "1.0", "yes")
"""A first level so named was put first in order to be modelled."""


class Converter:
    """Makes a family's model of the data of a statsmodels fit. Defining a subclass enlists it."""

    ALL: ClassVar[list[Converter]] = []
    last_resort = False
    """Whether it takes only the fits that no other does."""
    takes_levels = False
    """Whether an outcome with several levels is modelled as such."""

    def __init_subclass__(cls) -> None:
        Converter.ALL.append(cls())
        Converter.ALL.sort(key=lambda each: each.last_resort)

    def takes(self, results: Any) -> bool:
        known = self.title(getattr(results, "model", None)) is not None
        return known and hasattr(results, "cov_params")

    def converted(self, results: Any, cov_type: str, options: dict[str, Any]) -> Any:
        """Return our results, not yet labelled."""
        model, is_ours = results.model, isinstance(results.model, ClusterModel)
        if model.endog is None or (is_ours and model.exog is None):
            raise InputError("This needs the data, which remove_data() removed. Refit.")
        if is_ours:
            return model._fit(cov_type, options, None, {}, results._design)
        if options.get("groups") is None and (groups := self.groups(results)) is not None:
            options["groups"] = np.array(groups)
        return self.checked(results, self.model_of(results)._fit(cov_type, options, None, {}))

    def groups(self, results: Any) -> Any:
        """Return the clusters of the fit's own errors, if it has any."""
        return getattr(results, "cov_kwds", {}).get("groups")

    def model_of(self, results: Any) -> Any:
        """Return our model of the same data."""
        return _model_like(results, self)

    def title(self, model: Any) -> str | None:
        """Name statsmodels' `model` as a paper would, if it is one of this family's."""
        raise NotImplementedError

    def model_like(self, results: Any, endog: Any, exog: Any, sample: Sample) -> Any:
        """Return our model of these rows."""
        raise NotImplementedError

    def outcome(self, model: Any, endog: Any, exog: Any) -> tuple[Any, Any]:
        """Return the outcome that `model` fitted, and its name."""
        return endog, model.endog_names

    def with_numbers(self, sample: Sample, model: Any) -> Sample:
        """Add the weights and the like of statsmodels' `model`."""
        return sample

    def checked(self, results: Any, converted: Any) -> Any:
        """Return what the user gets, or refuse `results` that are not those of their model."""
        return converted


def not_fitted(what: str, fix: str) -> InputError:
    return InputError(
        f"These results are not {what} of their model: they are unconverged, or the data have "
        f"changed since. {fix}"
    )


def converter_of(model: Any) -> Converter | None:
    return next((each for each in Converter.ALL if each.title(model) is not None), None)


def get_robustcov_results(results: Any, cov_type: str | None = None, **options: Any) -> Any:
    """Give a fit of statsmodels, pyfixest or linearmodels another covariance.

    Parameters
    ----------
    results : results
        Of statsmodels: least squares, a GLM, MixedLM, GEE, PHReg, RLM, QuantReg, or any model with
        a log-likelihood for each row. Of the other two: least squares, IV, or a GLM. It is not
        changed, and neither are its estimates. See ``docs/any-estimator.md``.
    cov_type : str, optional
        Any name that `CausalClusterOLS.fit` takes. The default is the advice.
    **options
        Design arguments such as ``groups``, the estimator's options, and ``use_t``. Columns are
        looked up in the formula's data. If `results` is clustered, its groups are the default.

    Returns
    -------
    results
        New, labelled results, as `CausalClusterOLS.fit` or `CausalClusterGLM.fit` returns. Those
        of a NegativeBinomial keep ``alpha`` as their last parameter. A Logit, Probit or Poisson
        becomes a GLM, whose ``fittedvalues`` are means, and which has no ``prsquared`` or ``llr``.
        A MixedLM or GEE keeps its fitted covariance, and its groups are the default clusters.

    Notes
    -----
    A ``Logit``, ``Probit`` or ``Poisson`` becomes a GLM, whose ``fittedvalues`` are means. A
    ``NegativeBinomial`` keeps ``alpha``, which refits hold fixed. A mixed model's ``"nonrobust"``
    error is that of GLS at the fitted variances.

    Of pyfixest it takes ``feols``, ``fepois`` and ``feglm``; of linearmodels ``PanelOLS``,
    ``PooledOLS``, ``AbsorbingLS``, ``IV2SLS``, ``IVLIML``, two-step ``IVGMM``, ``RandomEffects``
    and ``FirstDifferenceOLS``. With ``"cluster"``, a clustered fit keeps its own factor. A logit is
    not bias-corrected.

    Other models are served through their scores. Predictions and the log-likelihood stay with the
    original fit.

    - ``"cluster"`` has the factor G/(G-1), as R's ``vcovCL`` has; for Cox it has none.
    - CR2 is our extension: each score is split into a size, and a direction with the leverage of
      its row's regressors.
    - CR3 and the pairs bootstrap refit, unless the model's class could not be saved.
    - The wild bootstrap is that of the scores. CCV-BC needs arms and no cluster dummies, and is not
      for Cox. What needs each row's residual is refused.
    - A quantile's errors are those of Parente and Santos Silva (2016), with a uniform kernel and
      Hall and Sheather's bandwidth.
    - A separated coefficient has no test. Nothing corrects the bias of a dummy for every few rows.

    Examples
    --------
    >>> fit = smf.ols("y ~ w + x", data).fit()  # doctest: +SKIP
    >>> ccvreg.get_robustcov_results(fit, "CCV", groups="state", qk=1)  # doctest: +SKIP
    """
    model: Any = getattr(results, "model", None)
    _refuse_restricted(results)
    _refuse_levels(model)
    converter = next((each for each in Converter.ALL if each.takes(results)), None)
    if not (converter or (isinstance(model, ClusterModel) and hasattr(results, "cov_params"))):
        raise InputError(
            "get_robustcov_results takes a fit of statsmodels whose rows each have a score, or "
            f"one of pyfixest or linearmodels, not {type(model or results).__name__}."
            + (" Call its fit() first." if hasattr(results, "fit") else _ANYTHING)
        )
    cov_type = AUTO if cov_type is None else cov_type
    return labelled((converter or Converter()).converted(results, cov_type, options))


get_robustcov_results.__module__ = "ccvreg"  # Pickles and help() then name no private module.


def convertible_title(model: Any) -> str:
    """Name a model of statsmodels that can be converted. Least squares has no name."""
    converter = converter_of(model)
    return (converter and converter.title(model)) or ""


def refuse_misread(results: Any) -> None:
    """Refuse a fit of statsmodels whose outcome or formula is not what its author meant."""
    model: Any = getattr(results, "model", None)
    _refuse_levels(model)
    if isinstance(text := getattr(model, "formula", None), str) and model.endog is not None:
        _refuse_misread(text, _rows(results))


def _refuse_restricted(results: Any) -> None:
    own = getattr(results, "_results", results)
    kind = type(own).__name__
    penalised = kind.startswith(("L1", "Regularized")) or getattr(own, "regularized", False)
    penalised = penalised or hasattr(getattr(own, "model", None), "penal")
    penalised = penalised or (kind == "GEEResults" and not hasattr(own, "cov_struct"))
    if penalised or hasattr(own, "results_constrained"):
        raise InputError(
            f"These results are {'regularized' if penalised else 'constrained'}, which the errors "
            "cannot allow for. Write the model that you want as a formula, and use its fit()."
        )


def _refuse_levels(model: Any) -> None:
    """Refuse an outcome that became a dummy for each level, of which statsmodels fits the first."""
    if not convertible_title(model) or getattr(converter_of(model), "takes_levels", False):
        return
    names = list(map(str, getattr(model.data.orig_endog, "columns", ())))
    left = (terms.written(getattr(model, "formula", None)) or ([], []))[0]
    if len(names) < 2 or len(left) != 1 or not names[0].endswith("]"):
        return
    outcome, levels = left[0], [name[:-1].rpartition("[")[2] for name in names]
    if len(levels) == 2 and levels[0].lower() in _SUCCESS:
        return
    column, level = terms.categorised(outcome) or outcome, levels[-1]
    level = level if re.fullmatch(r"-?[\d.]+", level) else repr(level)
    event = column if levels == ["False", "True"] else f"({column} == {level})"
    raise InputError(
        f"statsmodels made a column of each level of {outcome}, and models the first, {names[0]}. "
        f"Write the outcome as I(1 * {event}), with the level that you mean, and fit again."
    )


def _refuse_misread(text: Any, rows: RowMap) -> None:
    """Refuse a formula that statsmodels has read otherwise than its author meant."""
    frame = pd.DataFrame() if rows.frame is None else rows.frame
    pieces = Evaluator(text, frame, {})
    pieces.refuse_carets()
    for code, names in pieces.overflows().items():
        raise InputError(
            f"{code} overflows in statsmodels, which computes it in whole numbers. Convert "
            f"{listing(sorted(names))} to floats, and fit again."
        )
    for code, unknown in pieces.undecided().items():
        if count := rows.take(unknown).sum():
            raise InputError(
                f"{code} compares a missing value in {counted(count, 'row')}, which statsmodels "
                "counts as an ordinary one. Drop those rows or fill the gaps, and fit again. "
                "ccvreg's own models drop them."
            )


def sample_of(results: Any) -> Sample:
    """Return the rows and the terms of a fit of statsmodels."""
    model = results.model
    text, spec = getattr(model, "formula", None), getattr(model.data, SPEC, None)
    if isinstance(text, str) and terms.split_effects(text)[1]:
        raise InputError(
            f"statsmodels read the '|' in {text!r} as a bitwise or. To absorb effects, fit the "
            "formula with ccvreg.ols, logit or poisson."
        )
    names = _regressors(model)
    found = () if spec is None else terms.from_spec(spec, list(spec.column_names), names, text)
    left = (name for code in (terms.written(text) or [[]])[0] for name in terms.variables(code))
    sample = Sample(_rows(results), Design(), None, found, outcomes=tuple(left))
    _refuse_misread(text, sample.rows)
    return sample


def _regressors(model: Any) -> list[str]:
    """Name the columns of ``exog``. Some models put their other parameters in ``exog_names``."""
    if (columns := getattr(model.data.orig_exog, "columns", None)) is not None:
        return list(columns)
    return [] if model.exog is None else list(model.exog_names)[: model.exog.shape[1]]


def _model_like(results: Any, converter: Converter) -> Any:
    model, sample = results.model, sample_of(results)
    data, found, sample = model.data, sample.terms, converter.with_numbers(sample, model)
    text, spec = getattr(model, "formula", None), getattr(data, SPEC, None)
    names = list(model.exog_names)[: model.exog.shape[1]]
    endog, exog = data.orig_endog, data.orig_exog
    if not isinstance(exog, pd.DataFrame | pd.Series):
        endog, exog = data.endog, model.exog
    endog, outcome = converter.outcome(model, endog, exog)
    sample.require_room(len(names))
    endog, exog = as_floats(endog, "endog"), as_floats(exog, "exog")
    if sample.weights is not None and not (used := sample.weights > 0).all():
        if (sample.weights < 0).any():
            raise InputError("Weights must not be negative. Correct or drop those rows.")
        sample, endog, exog = sample.without(~used, "a zero weight"), endog[used], exog[used]
    ours = converter.model_like(results, endog, exog, sample)
    ours.data.xnames, ours.data.ynames = names, outcome
    if spec is not None:
        ours.formula = ours.data.formula = text
        ours.data.frame = sample.rows.frame
        setattr(ours.data, SPEC, spec)
        if sample.rows.frame is not None:
            written = (":".join(term) for term in (terms.written(text) or ((), ()))[1])
            unused = {*written, "Intercept"} - {*names, *(term.name for term in found)}
            ours._recipe = {
                "formula": text,
                "variables": {"np": np},
                "kept": None,
                "drop_cols": sorted(unused),
            }
    return ours


def _rows(results: Any) -> RowMap:
    """Find the fit's rows in its data. A frame that has changed since is not used."""
    model = results.model
    data, n_rows = model.data, len(model.data.endog)
    labels, dropped = data.row_labels, list(getattr(data, "missing_row_idx", ()))
    n_source = n_rows + len(dropped)
    kept = np.delete(np.arange(n_source), dropped) if dropped else None
    frame = from_polars(getattr(data, "frame", None))
    if isinstance(frame, dict):
        frame = pd.DataFrame({name: v for name, v in frame.items() if np.shape(v) == (n_source,)})
    if not isinstance(frame, pd.DataFrame):
        if labels is None:
            return RowMap(n_source, kept=kept)
        own = snapshot(data.orig_exog) if isinstance(data.orig_exog, pd.DataFrame) else None
        if kept is None:
            return RowMap(n_rows, labels, own)
        return _with_gaps(labels, own, kept, n_source)
    text = getattr(model, "formula", None)
    frame = snapshot(frame, words(text) if isinstance(text, str) else None)
    rows = replace(RowMap.of_frame(frame), may_be_cut=True)
    if len(frame) == n_source and _matches(replace(rows, kept=kept), results):
        return replace(rows, kept=kept)
    found = frame.index.get_indexer(labels) if frame.index.is_unique else np.array([-1])
    if found.min() >= 0 and _matches(replace(rows, kept=found), results):
        return replace(rows, kept=found)
    raise InputError(
        "The data frame has changed since the model was fitted, so its rows can no longer be "
        "matched with the fit. Fit the model again."
    )


def _with_gaps(labels: pd.Index, frame: Any, kept: Any, n_source: int) -> RowMap:
    """Map an array model that dropped rows, whose labels statsmodels did not keep."""
    filler = np.zeros(n_source, dtype=np.intp)
    filler[kept] = np.arange(len(kept))
    index = np.fromiter((f"dropped row {i}" for i in range(n_source)), object, n_source)
    index[kept] = labels.to_numpy()
    return RowMap(n_source, pd.Index(index), None if frame is None else frame.take(filler), kept)


def _matches(rows: RowMap, results: Any) -> bool:
    """Tell whether the frame's `rows` still give the fit's labels, columns and linear index."""
    model = results.model
    if not rows.take(rows.index).equals(model.data.row_labels):
        return False
    whole = model if len(model.endog) == rows.size else model.data  # It may have been truncated.
    outcome, exog = str(model.endog_names), np.empty((0, 0)) if whole.exog is None else whole.exog
    for name, values in zip((outcome, *_regressors(model)), (whole.endog, *exog.T), strict=False):
        if name in rows.frame.columns and rows.frame[name].ndim == 1:
            current = rows.take(rows.frame[name])
            numbers = pd.to_numeric(current, errors="coerce").to_numpy(float, na_value=np.nan)
            if name == outcome and np.array_equal(numbers, values):
                return True
            if not (
                _is_coding(values, current) if name == outcome else np.array_equal(numbers, values)
            ):
                return False
    parsed = terms.written(getattr(model, "formula", None))
    if parsed is None or not all(terms.is_rowwise(code) for term in parsed[1] for code in term):
        return True
    slopes = 1 / np.maximum(np.abs(exog).max(axis=0), 1e-300) / np.arange(1, exog.shape[1] + 1)
    try:
        with np.errstate(all="ignore"):
            frame = rows.take(rows.frame).reset_index(drop=True)
            again = results._transform_predict_exog(frame)[0] @ slopes
    except Exception:  # The formula needs something that is gone, so there is no telling.
        return True
    return bool(np.allclose(again, exog @ slopes, rtol=1e-9, atol=1e-9))


def _is_coding(codes: Any, values: Any) -> bool:
    """Tell whether whole numbers `codes` only number the levels of `values`."""
    is_code = codes.dtype.kind == "i" and codes.ndim == 1
    return is_code and np.array_equal(pd.factorize(codes)[0], pd.factorize(values)[0])
