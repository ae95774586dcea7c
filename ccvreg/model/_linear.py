"""What `CausalClusterOLS` and `CausalClusterWLS` share."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import WLS, RegressionResultsWrapper

from ccvreg import _storage
from ccvreg._arrays import absorb
from ccvreg._arrays.solve import RANK_TOLERANCE, Solution, solve
from ccvreg._common.types import Array
from ccvreg._design import arguments, formula, ids, terms, treatment
from ccvreg._design.sample import Sample, from_arrays, require_finite
from ccvreg._design.spec import Design
from ccvreg._estimators.sandwich import from_statsmodels as _stock
from ccvreg._evidence import rows as clues
from ccvreg._families.base import Regression
from ccvreg._inference.analysis import Analysis
from ccvreg._notes import counted, emit, warn
from ccvreg._sums.base import Rows
from ccvreg._sums.memory.sums import RowSums
from ccvreg.exceptions import DataWarning, InputError, NotApplicableError


class ClusterModel(WLS):
    """Reads the design, absorbs effects, solves, and hands the fit to an `Analysis`."""

    _weighted: bool
    _result_class: Any
    _df_model: float | None
    _df_resid: float | None
    _recipe: dict[str, Any] | None
    _pinv: Array | None = None

    def _prepare(
        self, endog: Any, exog: Any, missing: str, hasconst: bool | None, given: dict[str, Any]
    ) -> tuple[Any, Any, bool | None]:
        """Read the arguments. Return the outcome, regressors and hasconst for statsmodels."""
        sample = given.pop("_sample", None)
        if sample is None:
            endog, exog, sample = from_arrays(endog, exog, missing, given, self._weighted)
        if np.size(exog) == 0:
            raise InputError("The model has no regressors. Add one, or an intercept.")
        require_finite(endog, "endog")
        require_finite(exog, "exog")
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
            treatment.find_columns(self._terms, self.exog_names, self._sample.design.treatment)

    @classmethod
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
    ) -> Any:
        """Create a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            Any formula that statsmodels takes. Effects named after a ``|`` are absorbed, as in
            ``"y ~ w + x | state + year"``.
        data : DataFrame
            A pandas or Polars frame, or a dict of columns.
        subset : array_like, optional
            The rows to use: a boolean per row, or index labels.
        drop_cols : list of str, optional
            Columns to leave out of the regressors.
        missing : {"drop", "raise"}
            What to do with rows that lack a variable, an id or a weight.
        hasconst : bool, optional
            Whether the regressors span a constant. By default this is detected.
        eval_env : int or dict, optional
            Where to find variables that are not in `data`. By default, where this is called.
        **design
            ``groups``, ``treatment``, ``cluster_fraction`` and the other arguments of
            `CausalClusterOLS`. With ``ccvreg.wls``, also ``weights``.

        Returns
        -------
        CausalClusterOLS or CausalClusterWLS
            The model, ready to `fit`.
        """
        return _from_formula(
            cls, formula, data, subset, drop_cols, missing, hasconst, eval_env, design
        )

    def initialize(self) -> None:
        """Absorb the fixed effects, then whiten."""
        super().initialize()
        self._within = None
        if effects := self._sample.design.absorbed:
            if self.endog.ndim > 1:
                raise InputError("Absorbing effects needs a single outcome. Fit one at a time.")
            constant = self.data.const_idx
            varying = [j for j in range(self.exog.shape[1]) if j != constant]
            table = np.empty((len(self.endog), len(varying) + 1), order="F")
            table[:, :-1], table[:, -1] = self.exog[:, varying], self.endog
            means = absorb.absorb(table, effects, self._sample.weights)
            if constant is not None:  # The intercept is then the mean effect, as in Stata.
                table += means * np.append(table[:, :-1].any(axis=0), True)
            x = np.array(self.exog, order="F")
            x[:, varying] = table[:, :-1]
            self._within = x, table[:, -1].copy()
            self.wexog, self.wendog = map(self.whiten, self._within)

    @property
    def _terms(self) -> tuple[terms.Term, ...]:
        return self._sample.terms or terms.from_names(self._names, self.data.const_idx)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(map(str, self.exog_names))

    def _solve(self) -> tuple[Solution, Regression]:
        if self.exog is None:
            raise NotApplicableError("This needs the data, which remove_data() removed. Refit.")
        effects, constant = self._sample.design.absorbed, self.data.const_idx
        x, y = self._within or (self.exog, self.endog)
        tolerance = 1e-6 if absorb.is_iterative(effects) else RANK_TOLERANCE
        solution = solve(x, y, self._sample.weights, constant, tolerance)
        self.normalized_cov_params = solution.basis @ solution.basis.T
        self.wexog_singular_values = solution.singular_values
        self.rank = n_params = solution.basis.shape[1]
        if effects:
            n_params += absorb.count_levels(effects) - (constant is not None)
        if self._df_model is None:
            self._df_model = float(n_params - self.k_constant)
        if self._df_resid is None:
            self._df_resid = self.nobs - n_params
        return solution, Regression(
            names=self._names,
            params=solution.params if effects else _stock.same_digits(self, solution.params),
            basis=solution.basis,
            null=solution.null,
            n_rows=len(y),
            df_resid=self.df_resid,
            spans_constant=bool(self.k_constant),
            absorbed={effect.name: effect.size for effect in effects},
        )

    @property
    def df_resid(self) -> float:
        """Rows less parameters, absorbed ones included."""
        if self._df_resid is None:
            self._solve() if self.endog.ndim == 1 else WLS.df_resid.fget(self)
        return self._df_resid  # type: ignore[return-value]

    @df_resid.setter
    def df_resid(self, value: float) -> None:
        self._df_resid = value

    @property
    def df_model(self) -> float:
        """Parameters other than the constant, absorbed ones included."""
        if self._df_model is None:
            self._solve() if self.endog.ndim == 1 else WLS.df_model.fget(self)
        return self._df_model  # type: ignore[return-value]

    @df_model.setter
    def df_model(self, value: float) -> None:
        self._df_model = value

    @property
    def pinv_wexog(self) -> Array | None:
        """The pseudo-inverse of the whitened regressors, computed when first read."""
        if self._pinv is None and self.exog is not None and self.rank is not None:
            solution = self._solve()[0]
            self._pinv = solution.basis @ self.whiten(solution.x).T
        return self._pinv

    @pinv_wexog.setter
    def pinv_wexog(self, value: Array | None) -> None:
        self._pinv = value

    def _analyse(self, design: Design) -> Analysis:
        solution, fit = self._solve()
        sample, exog, found = self._sample, self.exog, self._terms
        if design.treatment:
            treatment.find_columns(found, fit.names, design.treatment)
        resolve = cache(
            partial(treatment.resolve, found, fit.names, exog, design.treatment, sample.rows)
        )
        notes = [*design.notes, *(n for each in design.groupings for n in ids.look_alikes(each))]
        units = design.assignment
        if units is not None and len(design.groups) == 1:
            units, unit_notes = ids.assignment_units(units, design.groups[0], resolve()[1])
            notes += unit_notes
        rows = Rows(
            solution.x,
            solution.resid,
            sample.weights,
            design.groups,
            design.time,
            design.absorbed,
            exog,
        )

        def find_evidence(chosen: Any, cells: Any) -> Any:
            return clues.find_evidence(exog, fit.names, found, chosen, sample.rows, cells)

        single = [term.columns[0] for term in found if len(term.columns) == 1]
        return Analysis(
            RowSums(fit, rows, resolve, find_evidence, units, single),
            arguments.sampling(design.fractions, design.cluster_counts),
            tuple(notes),
            sample.rows.array,
            _stock.estimators(self),
        )

    def fit(
        self,
        method: str = "pinv",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **kwargs: Any,
    ) -> RegressionResultsWrapper:
        """Fit the model, with the covariance that `cov_type` names.

        Parameters
        ----------
        method : {"pinv", "qr"}
            Accepted as in statsmodels. Both give the same fit.
        cov_type : str, optional
            ``"robust"``, ``"cluster"``, ``"CCV"``, ``"TSCB"``, ``"CCV-BC"``, ``"CR2"``, ``"CR3"``,
            any of statsmodels' names, or another from ``docs/api.md``, in any case. The default
            is ``"cluster"`` if there are groups, else ``"nonrobust"``.
        cov_kwds : dict, optional
            The estimator's options, and design arguments, which override the model's.
        use_t : bool, optional
            Use t, not the normal distribution. It is the default for ``"nonrobust"``, ``"CR2"``
            and ``"CR3"``.
        **kwargs
            The same as `cov_kwds`.

        Returns
        -------
        RegressionResultsWrapper
            statsmodels' results, with `compare`, `diagnose`, `wild_bootstrap_test` and
            `cluster_test` besides.
        """
        if method not in ("pinv", "qr"):
            raise InputError(
                f"method must be 'pinv' or 'qr', not {method!r}. To choose a covariance, write "
                "fit(cov_type=...). TSCB's own method goes in cov_kwds."
            )
        if self._sample is not None and self.endog.ndim > 1:
            if cov_type not in (None, "nonrobust") or self._sample.design.groups:
                raise InputError("This covariance needs a single outcome. Fit one at a time.")
            return super().fit(method, use_t=use_t)
        base = None if self._sample is None else self._sample.design
        result = self._fit(base, cov_type, cov_kwds, use_t, kwargs)
        if method == "qr" and not self._absorbed:
            self.effects = np.linalg.qr(self.wexog)[0].T @ self.wendog
        return RegressionResultsWrapper(result)

    def _fit(
        self,
        base: Design | None,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        keywords: Mapping[str, Any],
    ) -> Any:
        if base is None:
            raise NotApplicableError("This needs the data, which remove_data() removed. Refit.")
        n_rows, n_columns = self.exog.shape
        cov_type, given, rest, use_t = arguments.split_options(
            cov_type, cov_kwds, use_t, keywords, bool(base.groups)
        )
        design = base.at_fit(given, self._sample.rows)
        if design.assignment is not None and not design.groups:
            raise arguments.units_need_clusters(design.assignment.name)
        inference = self._analyse(design).infer(cov_type, rest, use_t)
        if self.df_resid <= 0 and (self._absorbed or design.groups):
            raise InputError(
                f"There are {counted(n_rows, 'row')} for {n_columns:,} regressors and the absorbed "
                "effects, so no residual is left. Use fewer regressors or effects."
            )
        notes = (*inference.analysis.notes, *inference.estimate.notes)
        plain = inference.cov_type in _stock.OPTIONS and not design.groupings
        emit(map(_stock.adapt_warning, notes) if plain else notes)
        if hasattr(self, "offset"):
            warn("As in statsmodels, fit ignores offset. Subtract it from endog.", DataWarning)
        return self._result_class._create(self, design, inference)

    def predict(self, params: Array, exog: Any = None) -> Array:
        """Return the linear prediction. In the sample it includes the absorbed effects."""
        if not self._absorbed or (exog is not None and exog is self.wexog):
            return super().predict(params, exog)
        if self._within is None or (exog is not None and exog is not self.exog):
            raise NotApplicableError(
                "With absorbed effects, predict from the results, given a frame that holds the "
                "effects' columns: results.predict(frame)."
            )
        x, y = self._within
        return self.endog - (y - x @ params)

    def loglike(self, params: Array, *args: Any, **kwargs: Any) -> float:
        """Return the Gaussian log-likelihood, with the absorbed effects at their estimates."""
        if self._absorbed:
            return WLS.loglike(self, params)
        return super().loglike(params, *args, **kwargs)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Fit with a penalty, as statsmodels does. No clustered errors come with it."""
        if self._absorbed:
            raise NotApplicableError("fit_regularized would ignore absorbed effects. Use dummies.")
        return super().fit_regularized(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        state["_pinv"], recipe = None, state.pop("_recipe", None)
        if recipe is not None:
            recipe = {**recipe, "variables": _storage.picklable(recipe["variables"])}
        # statsmodels would evaluate the formula on loading, and fail without the caller's names.
        state["data"] = data = object.__new__(type(self.data))
        data.__dict__ = {k: v for k, v in vars(self.data).items() if k != formula.SPEC}
        state["_ccvreg"] = _storage.dump(sample=state.pop("_sample"), recipe=recipe)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        stored = _storage.load(self.__dict__.pop("_ccvreg"))
        self._sample, self._recipe = stored["sample"], stored["recipe"]
        if self._recipe is not None:
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                spec = formula.rebuild_spec(self._recipe, self._sample.rows)
                setattr(self.data, formula.SPEC, spec)


def _from_formula(
    cls: type[ClusterModel],
    text: str,
    data: Any,
    subset: Any,
    drop_cols: Sequence[str] | None,
    missing: str,
    hasconst: bool | None,
    eval_env: Any,
    design: Mapping[str, Any],
) -> ClusterModel:
    built = formula.build(text, data, subset, drop_cols, missing, eval_env, design, cls._weighted)
    model = cls(built.endog, built.exog, hasconst=hasconst, _sample=built.sample)
    rows = built.sample.rows
    model.formula, model._recipe = text, built.recipe
    model.data.formula = built.recipe["formula"]
    model.data.frame = rows.frame if rows.subset is None else rows.frame.take(rows.subset)
    setattr(model.data, formula.SPEC, built.spec)
    model._data_attr = [name for name in model._data_attr if not name.startswith("data.orig")]
    return model
