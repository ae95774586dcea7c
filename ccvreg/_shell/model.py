"""What the models of every family share: the design, formulas, fitting once, and pickling."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from statsmodels.base.model import LikelihoodModel
from typing_extensions import Self

from ccvreg import _storage
from ccvreg._arrays.kernels import checksum
from ccvreg._common.snapshot import savable
from ccvreg._common.types import Array
from ccvreg._compat.outsiders import Watched, check_effects
from ccvreg._design import arguments, ids, terms
from ccvreg._design.formula import IS_0_14, SPEC, Built, build, rebuild_spec
from ccvreg._design.sample import Inputs, Sample, from_arrays, require_finite
from ccvreg._design.spec import Design
from ccvreg._design.treatment import find_columns
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._inference.cautions import about_fit
from ccvreg._notes import Note, counted, emit
from ccvreg._shell.saving import labelled
from ccvreg._shell.signatures import takes_design
from ccvreg._sums.family import Data, Family, Regression, Working
from ccvreg._sums.memory.sums import ModelSums
from ccvreg._sums.rows import data_removed
from ccvreg.exceptions import InputError

_LOADING = threading.RLock()
"""pandas swaps the warning filters as it works, which two threads must not do at once."""


class ClusterModel(LikelihoodModel):
    """Reads the design, has its family fit the data, and hands the fit to an `Analysis`.

    It is listed before the statsmodels model that a public class extends.
    """

    exog: Any = Watched(check_effects)
    _absorbed = False
    _advises = False
    """Whether `fit` gives the advice though nothing was said of the design."""
    _family: Family
    _weighted: bool
    _inputs = Inputs()
    _options: tuple[str, ...] = ()
    """The arguments that `from_formula` hands to the constructor as they are."""
    _on_demand: tuple[str, ...] = ("_pinv", "_solved", "_summed")
    """What is not pickled, since it is made again when needed."""
    _stored: tuple[str, ...] = ()
    """The attributes that are `storable`, and so are pickled as plain data."""
    _result_class: Any
    _analysis_class = Analysis
    _recipe: dict[str, Any] | None
    _solved: tuple[Any, Working] | None = None
    """The fit, with the checksums of the data that it is of."""
    _summed: tuple[Design, ModelSums] | None = None
    """The sums under the design that was last fitted."""

    def _prepare(
        self, endog: Any, exog: Any, missing: str, hasconst: bool | None, given: dict[str, Any]
    ) -> tuple[Any, Any, bool | None]:
        """Read the arguments. Return the outcome, regressors and hasconst for statsmodels."""
        sample = given.pop("_sample", None)
        if sample is None:
            endog, exog, sample = from_arrays(endog, exog, missing, given, self._inputs)
        if np.size(exog) == 0:
            raise InputError("The model has no regressors. Add one, or an intercept.")
        require_finite(endog, "endog")
        require_finite(exog, "exog")
        sample.design.check_trends()
        ids.refuse_alike(sample.design.groupings)
        self._sample: Sample = sample
        return endog, exog, True if sample.design.absorbed else hasconst

    def _finish(self) -> None:
        self._data_attr += ["_sample", "_recipe", "_within", "data.frame"]
        self._absorbed, self._recipe = bool(self._sample.design.absorbed), None
        if self._sample.rows.kept is not None:
            rows = self._sample.rows
            used = np.zeros(rows.n_source, dtype=bool)
            used[rows.kept] = True
            unused = ~used if rows.subset is None else ~used[rows.subset]
            self.data.missing_row_idx = np.flatnonzero(unused).tolist()
        if self._sample.design.treatment:
            find_columns(self._terms, self.exog_names, self._sample.design.treatment)

    @classmethod
    @takes_design
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        missing: str = "drop",
        hasconst: bool | None = None,
        eval_env: Any = None,
        **design: Any,
    ) -> Self:
        """Create the model from a formula, with the arguments of `ccvreg.ols`, `wls` or `glm`."""
        own = {name: design.pop(name) for name in cls._options if name in design}
        built = build(formula, data, subset, drop_cols, missing, eval_env, design, cls._inputs)
        return cls._from_built(formula, built, hasconst=hasconst, **own)

    def _advising(self) -> Self:
        self._advises = True
        return self

    @classmethod
    def _from_built(cls, formula: Any, built: Built, **options: Any) -> Any:
        model = cls(built.endog, built.exog, _sample=built.sample, **options)
        rows = built.sample.rows
        model.formula, model._recipe = formula, built.recipe
        model.data.formula = built.recipe["formula"]
        model.data.frame = rows.frame if rows.subset is None else rows.frame.take(rows.subset)
        setattr(model.data, SPEC, built.spec)
        model._data_attr = [name for name in model._data_attr if not name.startswith("data.orig")]
        return model

    def _lend_formula(self, other: Any) -> None:
        other.data.xnames, other.data.ynames = list(self.exog_names), self.endog_names
        if hasattr(self, "formula"):
            other.formula = self.formula
        for name in {"formula", "frame", SPEC} & vars(self.data).keys():
            setattr(other.data, name, getattr(self.data, name))

    @property
    def _terms(self) -> tuple[terms.Term, ...]:
        return self._sample.terms or terms.from_names(self._names, self.data.const_idx)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(map(str, self.exog_names))

    def _data(self) -> Data:
        sample, constant = self._sample, self.data.const_idx
        shared = self.endog, self.exog, self._names, constant, bool(self.k_constant)
        return Data(*shared, sample.weights, sample.design.absorbed)

    def _stamp(self) -> Any:
        return checksum(self.endog), checksum(self.exog), self._names

    def _solve(self) -> Working:
        """Fit the family once, and again only if the model's arrays were edited."""
        if self.exog is None:
            raise data_removed()
        stamp = self._stamp()
        if self._solved is None or self._solved[0] != stamp:
            self._forget()
            self._solved = stamp, self._publish(self._family.fit(self._data()))
        return self._solved[1]

    def _publish(self, working: Working) -> Working:
        """Set what statsmodels reads from a fitted model, and return the fit to keep."""
        self.normalized_cov_params = working.fit.basis @ working.fit.basis.T
        return working

    def _forget(self) -> None:
        self._solved = self._summed = None

    def _analyse(self, design: Design) -> Analysis:
        working = self._solve()
        if self._summed is None or not design.differs_only_in_sampling(self._summed[0]):
            noted = design.noting(*self._remarks(working))
            sample = replace(self._sample, design=noted, terms=self._terms)
            self._summed = design, ModelSums(self._family, working, self.exog, sample)
        sums = self._summed[1]
        sampling = sums.sampling(design.fractions)
        return self._analysis_class(sums, sampling, sums.notes, self._sample.rows.array)

    def _analysis(self, design: Design) -> Analysis:
        """Return the analysis, ready to be moved to other clusters."""
        analysis, given = self._analyse(design), design.given
        analysis.fitted = design
        analysis.redesign = lambda *changes: self._analysis(design.at_level(*changes))
        analysis.given = partial(self._analysis, given) if given else None
        return analysis

    def _fit(
        self,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        keywords: Mapping[str, Any],
        base: Design | None = None,
    ) -> Any:
        """Fit as `fit` was asked to, under the model's design or else a `base`."""
        if self._sample is None:
            raise data_removed()
        base = base or self._sample.design
        cov_type, given, rest, use_t = arguments.split_options(
            cov_type,
            cov_kwds,
            use_t,
            keywords,
            bool(base.groups),
            base.drawn.declared,
            self._advises or base.is_stated,
            registry.options_of(cov_type),
        )
        return self._fit_design(base.at_fit(given, self._sample.rows), cov_type, rest, use_t)

    def _fit_design(
        self, design: Design, cov_type: str, rest: dict[str, Any], use_t: bool | None
    ) -> Any:
        """Fit under a `design` that has been read."""
        n_rows, n_columns = self.exog.shape
        if (
            design.assignment is not None
            and not (design.groups or design.assigns_periods)
            and self._units_need_clusters(design)
        ):
            raise arguments.units_need_clusters(design.assignment.name)
        if design.attributes is not None:
            design.attributes.refuse_outcome(self.endog)
        inference = self._analysis(design).start(cov_type, rest, use_t)
        if self.df_resid <= 0 and (self._absorbed or design.groups):
            raise InputError(
                f"There are {counted(n_rows, 'row')} for {n_columns:,} regressors and the absorbed "
                "effects, so no residual is left. Use fewer regressors or effects."
            )
        if inference.unestimated or registry.is_auto(cov_type):
            _refuse_rounded(inference.fit, self.exog)
        results = self._result_class._create(self, design, inference)
        if registry.is_auto(cov_type):
            emit(inference.analysis.notes)
            return results.diagnose().results._results
        notes = (
            *inference.analysis.notes,
            *inference.estimate.notes,
            *about_fit(inference, hurried=True),
            *self._cautions(inference),
        )
        plain = inference.estimator.native and not design.groupings
        emit(map(_as_statsmodels_warns, notes) if plain else notes)
        return results

    def _units_need_clusters(self, design: Design) -> bool:
        return True

    def _cautions(self, inference: Inference) -> list[Note]:
        """Return what only this kind of model has to say about a covariance."""
        return []

    def _remarks(self, working: Working) -> list[Note]:
        """Return what it has to say about the fit itself."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        state |= dict.fromkeys(state.keys() & set(self._on_demand))
        recipe = state.pop("_recipe", None)
        if recipe is not None:
            recipe = {**recipe, "variables": _storage.picklable(recipe["variables"])}
        # statsmodels would evaluate the formula on loading, and fail without the caller's names.
        state["data"] = data = object.__new__(type(self.data))
        data.__dict__ = {k: v for k, v in vars(self.data).items() if k != SPEC}
        sample = state.pop("_sample")
        if sample is not None and (frame := savable(sample.rows.frame)) is not sample.rows.frame:
            sample = replace(sample, rows=replace(sample.rows, frame=frame))
            if hasattr(data, "frame"):
                data.frame = frame if sample.rows.subset is None else frame.take(sample.rows.subset)
        state["_ccvreg"] = _storage.dump(sample=sample, recipe=recipe)
        return state | {name: _storage.dump(it=state[name]) for name in self._stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, **{n: _storage.load(state[n])["it"] for n in self._stored})
        stored = _storage.load(self.__dict__.pop("_ccvreg"))
        self._sample, self._recipe = stored["sample"], stored["recipe"]
        if self._recipe is not None:
            with suppress(InputError), _LOADING:
                spec = rebuild_spec(self._recipe, self._sample.rows, self.exog)
                setattr(self.data, SPEC, spec)


_Results = TypeVar("_Results")


class PlainModel(ClusterModel, Generic[_Results]):
    """A model that statsmodels has no class for. A function makes it, from a formula."""

    _maker: str
    """That function."""
    _title: str
    """The kind of model, for a summary or a table."""
    _inputs = Inputs(("weights",))
    _advises = True

    def __init__(self, endog: Any, exog: Any, *, _sample: Any = None) -> None:
        if _sample is None:
            self.from_formula()
        endog, exog, hasconst = self._prepare(endog, exog, "none", None, {"_sample": _sample})
        LikelihoodModel.__init__(self, endog, exog, hasconst=hasconst)
        self._finish()
        self._data_attr += self._stored
        self._weighted = _sample.weights is not None

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, and name the function that makes this model."""
        raise InputError(f"Make this model with {cls._maker}.")

    def _publish(self, working: Working) -> Working:
        fit = working.fit
        self.df_resid, self.df_model = fit.df_resid, fit.n_rows - fit.df_resid - self.k_constant
        return super()._publish(working)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **kwargs: Any,
    ) -> _Results:
        """Fit the model, with the covariance that `cov_type` names.

        Parameters
        ----------
        cov_type, cov_kwds, use_t, **kwargs
            As for `ccvreg.CausalClusterOLS.fit`.

        Returns
        -------
        results
            Labelled, with statsmodels' usual members, `compare`, `diagnose` and the model's own.
        """
        return labelled(self._fit(cov_type, cov_kwds, use_t, kwargs))

    def predict(self, params: Array, exog: Any = None) -> Array:
        """Return the linear prediction, without any absorbed effects."""
        return np.dot(self.exog if exog is None else exog, params)


def _refuse_rounded(fit: Regression, exog: Array) -> None:
    """Refuse a power or product that may look collinear only for being so far from zero."""
    for j in (j for j in fit.unidentified if {":", "*"} & set(fit.names[j])):
        column = exog[:, j - len(fit.names)]  # Estimates without a column come first.
        values = column[column != 0]
        if len(values) and 0 < np.ptp(values) < 1e-4 * np.abs(values).max():
            raise InputError(
                f"{fit.names[j]} is so large beside its spread that rounding may be why it is "
                "collinear with other terms. Subtract a constant from its variable first."
            )


def is_cov_type(name: Any) -> bool:
    return isinstance(name, str) and (registry.is_auto(name) or registry.find(name) is not None)


def _as_statsmodels_warns(note: Note) -> Note:
    """Report collinearity as this version of statsmodels does."""
    if note.kind != "not-identified":
        return note
    return Note.of("rank-deficient", cause=note.text).warning_if(not IS_0_14)
