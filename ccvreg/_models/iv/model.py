"""`iv`, and its model, which holds the reduced form as another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from typing_extensions import Unpack

from ccvreg._common import options
from ccvreg._design import idioms
from ccvreg._design.formula import Built, build, with_columns
from ccvreg._design.sample import Sample
from ccvreg._design.spec import Design
from ccvreg._design.terms import Term, by_factor, squeezed
from ccvreg._design.treatment import find_columns, high_rows
from ccvreg._inference.analysis import Analysis
from ccvreg._models.iv import formula as formulas
from ccvreg._models.iv.analysis import InstrumentAnalysis
from ccvreg._models.iv.results import CausalClusterIVResults
from ccvreg._models.iv.solver import GMM, METHODS, Instruments
from ccvreg._models.iv.sums import InstrumentSums
from ccvreg._models.linear.model import CausalClusterOLS, CausalClusterWLS
from ccvreg._notes import Note, listing
from ccvreg._shell.model import ClusterModel, PlainModel
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg._sums.family import Data, Family, Regression, Working
from ccvreg.exceptions import InputError, NotApplicableError


class CausalClusterIV(PlainModel[CausalClusterIVResults]):
    """A linear model with instruments. Made by `ccvreg.iv`.

    Without groups, the default error for GMM is ``"robust"``. With few clusters or rows for each
    instrument, it allows for the estimated weights.
    """

    __module__ = "ccvreg.model"
    _result_class = CausalClusterIVResults
    _maker = "ccvreg.iv('y ~ x | d ~ z', data)"
    _reduced: Any
    _excluded: list[int]
    _endogenous: list[int]
    _weighed_by: Any = None
    """The clusters whose moments GMM weighs."""
    _on_demand = (*ClusterModel._on_demand, "_weighed_by")

    def __init__(self, endog: Any, exog: Any, *, _sample: Any = None, method: str = "2sls") -> None:
        self.method = options.choice(*METHODS)("method", method)
        super().__init__(endog, exog, _sample=_sample)
        self._data_attr.append("_reduced")
        self._title = self.method.upper()

    @property
    def _family(self) -> Family:  # type: ignore[override]
        return METHODS[self.method]

    def _data(self) -> Data:
        reduced = self._reduced
        within = reduced._within and reduced._within[0]
        given = Instruments(
            reduced._solve(), self._excluded, self._endogenous, within, self._weighed_by
        )
        return replace(super()._data(), own=given)

    def _stamp(self) -> Any:
        return super()._stamp(), id(self._weighed_by)

    def _analyse(self, design: Design) -> Analysis:
        if self._family is GMM:
            if len(design.groups) > 1 and len(self._excluded) > len(self._endogenous):
                raise NotApplicableError(
                    "Two-step GMM takes one cluster variable. Use method='2sls'."
                )
            self._weighed_by = next(iter(design.groups), None)
        working, origin = self._solve(), self._reduced._analyse(design).sums
        if self._summed is None or self._summed[1].origin is not origin:  # type: ignore[attr-defined]
            self._summed = design, InstrumentSums(self._family, working, origin)  # type: ignore[assignment]
        sampling = origin.sampling(design.fractions)
        notes = (*origin.notes, *self._remarks(working))
        return InstrumentAnalysis(self._summed[1], sampling, notes, self._sample.rows.array)  # type: ignore[index, arg-type]

    def _remarks(self, working: Working) -> list[Note]:
        spare = self._family is GMM and len(self._excluded) > len(self._endogenous)
        return [Note.of("gmm-weights", name=self._weighed_by and self._weighed_by.name)] * spare

    def _units_need_clusters(self, design: Design) -> bool:
        """Naming the rows as the units says that no coarser level was assigned."""
        return design.assignment is not None and design.assignment.size < len(self.endog)

    def _fit_design(self, design: Design, *arguments: Any, **named: Any) -> Any:
        if design.treatment != self._sample.design.treatment:
            names = self._reduced._names
            columns = find_columns(self._reduced._terms, names, design.treatment)[1]
            if not set(columns) <= set(self._excluded):
                raise not_an_instrument(design.treatment, [names[j] for j in self._excluded])
        if self._analyse(design).sums.solution.is_exact and not self._everyone_complied():
            raise nothing_instrumented([self._names[j] for j in self._endogenous])
        return super()._fit_design(design, *arguments, **named)

    def _everyone_complied(self) -> bool:
        """Tell whether the instruments are offers that were taken up by just those who got them."""
        offers = self._reduced.exog[:, self._excluded]
        return (
            np.array_equal(offers, self.exog[:, self._endogenous])
            and high_rows(offers.ravel()) is not None
        )


def nothing_instrumented(endogenous: Sequence[str]) -> InputError:
    own = listing(endogenous)
    return InputError(
        f"The instruments and controls give {own} exactly, so nothing is instrumented and this "
        f"would be least squares. If an instrument is made from {own}, drop it. If {own} was "
        "itself assigned, use ccvreg.ols."
    )


def require_enough(instruments: Sequence[str], endogenous: Sequence[str]) -> None:
    if len(instruments) < len(endogenous):
        raise InputError(
            f"There are too few instruments: {len(instruments)} ({listing(instruments)}) for "
            f"{len(endogenous)} endogenous regressors ({listing(endogenous)}). Each needs its own."
        )


def not_an_instrument(treatment: Sequence[Any], instruments: Sequence[str]) -> InputError:
    return InputError(
        "With instruments, treatment names the one that was assigned "
        f"({listing(instruments, 4, 'or')}), not {listing(treatment)}."
    )


@takes_design
def iv(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    method: str = "2sls",
    weights: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> CausalClusterIV:
    """Create a linear model with instruments from a formula and a data frame.

    Parameters
    ----------
    formula : str
        As in fixest: ``"y ~ controls | effects | endogenous ~ instruments"``. The effects are
        optional, and without controls the first part is ``"y ~ 1"``.
    data : DataFrame
        A pandas or Polars frame, or a dict of columns. A row that lacks any variable is
        dropped from both stages.
    method : {"2sls", "liml", "gmm"}
        Two-stage least squares, limited-information maximum likelihood, or two-step GMM with
        the moments clustered by ``groups``, whatever the covariance.
    subset, missing, eval_env
        As for `ols`.
    weights : str or array_like, optional
        Sampling or analytic weights.
    treatment : str, optional
        The instrument that was assigned. One that is binary, or a factor, is found by itself.
    **design

    Returns
    -------
    CausalClusterIV
        The model, ready to `fit`. See ``docs/instruments.md``.

    Notes
    -----
    An instrument that is collinear with the others is left out. A control or instrument that is
    made from an endogenous regressor is refused, unless it is a lag by ``shift``. So is an exact
    first stage, unless it is a binary offer that everyone followed.

    The sandwiches of 2SLS are those of fixest and clubSandwich, and LIML's those of linearmodels.
    GMM's keep its weights and have no factor, as in Stata's ivreg2, so with under 50 clusters or
    rows for each instrument the advice is CR3, or the correction of Windmeijer (2005).
    Overidentified GMM has no CR2 and no design-based error. CR3 and the pairs bootstrap refit both
    stages. Design-based errors and the tests that reassign take the instrument as what was
    assigned; name it in ``treatment`` unless it is binary or a factor.

    The fit warns below the limit of Montiel Olea and Pflueger (2013) for a bias of 10%: an
    effective F of 23.1 for one instrument. One of several weakly identified regressors is tested by
    the least Anderson-Rubin statistic over the others (Guggenberger et al., 2012), which is
    cautious.

    Examples
    --------
    >>> ccvreg.iv("y ~ age | took_up ~ offered", data, groups="village")  # doctest: +SKIP
    """
    parts = formulas.split(idioms.rewritten(formula))
    whole = parts.least_squares(parts.endogenous, parts.instruments)
    given = {**design, "weights": weights}
    built = build(whole, data, subset, None, missing, eval_env, given, CausalClusterIV._inputs)
    vectors = {
        name for name, value in built.recipe["variables"].items() if getattr(value, "ndim", 0) == 1
    }
    formulas.refuse_endogenous_parts(parts, lambda n: built.sample.rows.has(n) or n in vectors)
    formulas.check_coding(built.spec, parts)
    endogenous = terms_in(built.sample.terms, parts.endogenous)
    instruments = terms_in(built.sample.terms, parts.instruments)
    reduced, excluded = _reduced_form(built, parts, endogenous, instruments)
    names = list(built.exog.columns)
    own = with_columns(built, [names[j] for term in instruments for j in term.columns])
    sample = replace(own.sample, design=replace(reduced._sample.design, treatment=()))
    model = CausalClusterIV._from_built(formula, replace(own, sample=sample), method=method)
    model._sample = replace(sample, design=reduced._sample.design)
    model._reduced, model._excluded = reduced, excluded
    model._endogenous = sorted(
        model.exog_names.index(names[j]) for t in endogenous for j in t.columns
    )
    require_enough(
        [reduced.exog_names[j] for j in excluded], [model.exog_names[j] for j in model._endogenous]
    )
    return model


def from_columns(
    y: pd.Series,
    x: pd.DataFrame,
    endogenous: Sequence[str],
    z: pd.DataFrame,
    sample: Sample,
    method: str,
) -> CausalClusterIV:
    """Make the model of regressors `x`, some of which are `endogenous`, and instruments `z`."""
    exog = pd.concat([x.drop(columns=endogenous), z], axis=1)
    kind: Any = CausalClusterOLS if sample.weights is None else CausalClusterWLS
    design = sample.design
    if z.shape[1] == 1 and high_rows(z.to_numpy()[:, 0]) is not None:
        design = replace(design, treatment=(z.columns[0],))
    own = replace(sample, design=design, terms=by_factor(exog, first=list(z)))
    reduced = kind(y, exog, _sample=own)
    model = CausalClusterIV(y, x, _sample=replace(sample, terms=by_factor(x)), method=method)
    model._sample = replace(model._sample, design=reduced._sample.design)
    model._reduced, model._excluded = (
        reduced,
        list(range(exog.shape[1] - z.shape[1], exog.shape[1])),
    )
    model._endogenous = sorted(map(x.columns.get_loc, endogenous))
    return model


def _reduced_form(
    built: Built, parts: formulas.Parts, endogenous: list[Term], instruments: list[Term]
) -> tuple[Any, list[int]]:
    """Return its model, without instruments that others repeat, and where those left are."""
    names, kind = (
        list(built.exog.columns),
        CausalClusterOLS if built.sample.weights is None else CausalClusterWLS,
    )
    left_out = [names[j] for term in endogenous for j in term.columns]
    own = {names[j]: term for term in instruments for j in term.columns}
    design = built.sample.design
    design = replace(design, treatment=design.treatment or _assigned(built, instruments))

    def make(repeated: Sequence[str] = ()) -> tuple[Any, list[int]]:
        kept = with_columns(built, [*left_out, *repeated])
        noted = design.noting(*[Note.of("instruments-left-out", names=repeated)] * bool(repeated))
        kept = replace(kept, sample=replace(kept.sample, design=noted))
        _check_treatment(design, built, instruments)
        model = kind._from_built(parts.least_squares(parts.instruments), kept)
        return model, [j for j, name in enumerate(model.exog_names) if name in own]

    model, excluded = make()
    terms = {term.name: [names[j] for j in term.columns] for term in instruments}
    repeated = find_repeated(model._solve().fit, excluded, terms)
    return make(repeated) if repeated else (model, excluded)


def find_repeated(
    fit: Regression, excluded: list[int], terms: Mapping[str, list[str]]
) -> list[str]:
    """Name the instruments of a reduced form that others repeat. `terms` name their columns."""
    if fit.identified[excluded].all():
        return []
    ties = linalg.orth(fit.null[excluded], 1e-10)
    order = linalg.qr((ties * np.linspace(1, 1.01, len(ties))[:, None]).T, pivoting=True)[2]
    alone = np.linalg.norm(ties, axis=1) > 1 - 1e-9  # Repeated by no other instrument.
    absorbed = {fit.names[j] for j in np.compress(alone, excluded)}
    for term in (term for term, columns in terms.items() if absorbed.issuperset(columns)):
        cause = "the effects or the controls" if fit.absorbed else "the controls"
        raise InputError(
            f"The instrument {term} cannot serve, because {cause} absorb all its variation. Drop "
            "it, or what absorbs it."
        )
    return [fit.names[excluded[j]] for j in sorted(order[: ties.shape[1]])]


def terms_in(terms: Sequence[Term], text: str) -> list[Term]:
    """Return the terms of the whole formula that a part of it names, as written."""
    by_factors = {frozenset(map(squeezed, term.factors)): term for term in terms}
    wanted = formulas.terms_of(text)
    if absent := [":".join(sorted(each)) for each in wanted if each not in by_factors]:
        raise InputError(f"{listing(absent)} has the same value in every row, so it cannot serve.")
    return [by_factors[each] for each in wanted]


def _assigned(built: Built, instruments: list[Term]) -> tuple[str, ...]:
    """Name the instrument that all are made from, if it is binary or a factor."""
    first = min(instruments, key=lambda term: len(term.factors))
    column = built.exog.iloc[:, first.columns[0]].to_numpy()
    whole = all(set(first.factors) <= set(term.factors) for term in instruments)
    discrete = first.categorical or (len(first.columns) == 1 and high_rows(column) is not None)
    return (first.name,) if whole and discrete and len(first.factors) == 1 else ()


def _check_treatment(design: Design, built: Built, instruments: list[Term]) -> None:
    names, own = list(built.exog.columns), {j for term in instruments for j in term.columns}
    if not set(find_columns(built.sample.terms, names, design.treatment)[0]) <= own:
        raise not_an_instrument(design.treatment, [term.name for term in instruments])
