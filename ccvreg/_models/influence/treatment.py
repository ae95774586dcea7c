"""`treatment_effect`: weighting by the propensity, alone or with a model of the outcome.

The effect, the propensity's logit and each arm's regression solve one set of equations, so the
errors count the fitting of all three (Lunceford and Davidian, 2004).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families
from statsmodels.tools.numdiff import approx_fprime
from typing_extensions import Unpack

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._design import terms
from ccvreg._design.formula import Built, build, caller_variables, with_columns
from ccvreg._design.sample import Inputs
from ccvreg._models.glm.families import response_of
from ccvreg._models.glm.newton import Separated
from ccvreg._models.glm.solver import Outcomes, best_fit
from ccvreg._models.influence.family import SCORES, Equations, Estimates
from ccvreg._models.influence.model import InfluenceModel, InfluenceResults
from ccvreg._models.influence.unseen import WeightingAnalysis
from ccvreg._notes import Note, counted, listing
from ccvreg._shell.signatures import DesignArguments, PerRow, takes_design
from ccvreg._storage import storable
from ccvreg._sums.family import Data, Working
from ccvreg._sums.least_squares import least_squares
from ccvreg.exceptions import InputError, NotApplicableError

WEIGHTING = replace(
    SCORES,
    name="a weighted estimate of an effect",
    scores_by_arm=False,
    citation=(
        "We weight by a logit propensity, and the errors count its estimation and that of any "
        "outcome model (Lunceford and Davidian, 2004).",
        "Lunceford, J. K. and M. Davidian (2004). Stratification and Weighting via the Propensity "
        "Score in Estimation of Causal Treatment Effects. Statistics in Medicine 23, 2937-2960.",
    ),
)

_FEWEST, _POOR = 10, 0.1
"""An arm must count as so many rows once weighted. Below this share of its own, overlap is poor."""


@storable
@dataclass(frozen=True)
class Weighting(Equations):
    """The parameters are the untreated mean, the effect, and the coefficients of `z` and `arms`.

    `z` [N, P] is the propensity's regressors, and `arms` those of each outcome model, if any.
    """

    y: Array
    w: Array
    z: Array
    arms: tuple[Array, ...]
    weights: Array
    on_treated: bool

    def chances(self, params: Array) -> Array:
        return np.asarray(special.expit(self.z @ params[2 : 2 + self.z.shape[1]]))

    def shares(self, index: Array) -> tuple[Array, Array, Array]:
        """Return each row's weight in the target, and that which it would have in either arm."""
        odds = np.exp(index)
        if self.on_treated:
            return self.w, odds, np.ones(len(odds))
        return np.ones(len(odds)), 1 + odds, 1 + 1 / odds

    def scores(self, params: Array) -> Array:
        ends = np.cumsum([2, self.z.shape[1], *(x.shape[1] for x in self.arms)])
        (base, effect), slopes, *own = np.split(params, ends[:-1])
        index, inside = self.z @ slopes, (1 - self.w, self.w)
        target, *weights = self.shares(index)
        means, others = [], [self.z * (self.w - special.expit(index))[:, None]]
        for arm, mean in enumerate((base, base + effect)):
            fitted = self.arms[arm] @ own[arm] if arm < len(own) else mean
            resid = inside[arm] * (self.y - fitted)
            means.append(target * (fitted - mean) + weights[arm] * resid)
            others += [self.arms[arm] * resid[:, None]] if arm < len(own) else []
        return np.column_stack([*means, *others]) * self.weights[:, None]


class TreatmentEffectResults(InfluenceResults):
    """The results of `ccvreg.treatment_effect`. ``Intercept`` is the mean without treatment."""

    __module__ = "ccvreg.results"

    @property
    def overlap(self) -> pd.DataFrame:
        """For each arm: its rows, their propensities, and as how many they count once weighted."""
        return self.model._overlap.copy()

    @property
    def propensity(self) -> pd.Series:
        """Each row's fitted chance of treatment."""
        own = self._inference.analysis.sums.solution.estimates
        return pd.Series(
            own.equations.chances(own.params), self.model.data.row_labels, name="propensity"
        )


class TreatmentEffect(InfluenceModel):
    """An effect that is estimated by weighting. Made by `ccvreg.treatment_effect`."""

    __module__ = "ccvreg.model"
    _maker = "ccvreg.treatment_effect('y ~ x', 'w ~ x', data)"
    _result_class, _family = TreatmentEffectResults, WEIGHTING
    _analysis_class = WeightingAnalysis
    _overlap: pd.DataFrame
    _way_out: str

    def _remarks(self, working: Working) -> list[Note]:
        table = self._overlap
        counts = dict(zip(("others", "treated"), table.effective_rows.round(), strict=True))
        notes = [Note.of("overlap", low=table.lowest.min(), high=table.highest.max(), **counts)]
        for arm, own in table[table.effective_rows < _POOR * table.rows].iterrows():
            fields = {"count": round(own.effective_rows), "rows": int(own.rows)}
            notes.append(Note.of("poor-overlap", arm=arm, way=self._way_out, **fields))
        return notes


def _basis(x: Array, rows: Array | slice = slice(None)) -> Array:
    """Return columns that span `x`, and are orthogonal with a mean square of 1 on some `rows`."""
    some, names = x[rows], tuple(map(str, range(x.shape[1])))
    constant = next((j for j in range(x.shape[1]) if x[0, j] and not np.ptp(x[:, j])), None)
    fit = least_squares(Data(some[:, 0], some, names, constant, constant is not None)).fit
    if not fit.estimable(x).all():
        raise NotApplicableError(
            "The outcome model cannot be carried from one arm to the other, since a regressor "
            "does not vary in one of them. Drop it, or the rows that have no counterpart."
        )
    return np.asarray(x @ fit.basis * np.sqrt(len(some)))


def _propensity(w: Array, z: Array, weights: Array, on_treated: bool) -> tuple[Array, Array]:
    """Return the rows that are kept, and the logit's index on them."""
    kept, response = np.arange(len(w)), response_of(families.Binomial())
    while True:
        names = tuple(map(str, range(z.shape[1])))
        given = w[kept], z[kept], names, None, True, weights[kept]
        try:
            with np.errstate(all="ignore"):
                return kept, best_fit(Outcomes(*given, response=response)).index
        except Separated as found:
            lost = kept[found.rows]
            if w[lost].any() or not on_treated:
                way = "" if w[lost].any() else " estimand='att' needs no counterpart for controls."
                raise NotApplicableError(
                    f"There is no overlap: the regressors tell for certain whether "
                    f"{counted(len(lost), 'row')} are treated, so the other arm has none like "
                    f"them. Drop those rows, or the regressor that gives them away.{way}"
                ) from None
            kept = kept[~found.rows]


def _overlap(own: Weighting, index: Array) -> pd.DataFrame:
    """Count each arm by Kish's rule: for its own weights, or those that it might have drawn.

    The second sees the rows that have no counterpart, which the first cannot.
    """
    chances, rows = special.expit(index), {}
    _, *weights = own.shares(index)
    for arm, name in enumerate(("controls", "treated")):
        inside, each = own.w == arm, weights[arm] * own.weights
        drawn, share = each[inside], chances if arm else 1 - chances
        counts = drawn.sum() ** 2 / (drawn @ drawn), (share @ each) ** 2 / (share @ each**2)
        spread = np.quantile(chances[inside], [0, 0.5, 1])
        rows[name] = inside.sum(), *spread, min(counts), drawn.max() / drawn.sum()
    columns = ["rows", "lowest", "median", "highest", "effective_rows", "largest_share"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)


def _estimates(own: Weighting, index: Array, names: tuple[str, str], columns: Any) -> Estimates:
    """Fit the outcome models. The two means are then one exact step away."""
    root, unit = np.sqrt(own.weights), float(own.y.std()) or 1.0
    slopes = [np.linalg.lstsq(own.z, index, rcond=None)[0]]
    for arm, x in enumerate(own.arms):
        inside = root * (own.w == arm)
        slopes.append(np.linalg.lstsq(x * inside[:, None], own.y * inside, rcond=None)[0])
    params = np.concatenate([[own.y.mean(), 0], *slopes])
    steps = np.full(len(params), unit)
    steps[2 : 2 + own.z.shape[1]] = 1e-5
    total = own.total(np.ones(len(index)))
    moved = np.array(
        [total(params) - total(params + unit * np.eye(len(params))[j]) for j in (0, 1)]
    )
    params[:2] += unit * np.linalg.solve(moved.T[:2], total(params)[:2])
    slope = approx_fprime(0 * params, lambda move: total(params + steps * move), 2, centered=True)
    scores = own.scores(params)
    sizes = np.linalg.norm(scores, axis=0) + 1e-300
    bread = -steps[:, None] * np.linalg.inv(slope / sizes[:, None]) / sizes
    return Estimates(names, params, scores, bread, columns, own)


def _sides(formula: Any, example: str) -> list[str]:
    sides = terms.split_top(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides) or len(terms.split_top(formula, "|")) > 1:
        raise InputError(
            f"The formula {formula!r} must read like {example!r}. Enter any effects as C(name)."
        )
    return sides


def _without_treatment(built: Built, treatment: str) -> Array:
    """Return the outcome model's regressors. Each arm has its own, so it needs no treatment."""
    made = [term for term in built.sample.terms if term.variables & set(terms.variables(treatment))]
    known = {frozenset(), *(frozenset(term.factors) for term in built.sample.terms)}
    for term in made:
        rest = [code for code in term.factors if treatment not in (code, terms.bare_column(code))]
        if len(rest) == len(term.factors) or frozenset(rest) not in known:
            raise InputError(
                f"The outcome model is fitted in each arm, so it cannot have {term.name}. Leave "
                f"{treatment} out of it."
            )
    return np.delete(built.exog.to_numpy(), [j for term in made for j in term.columns], axis=1)


@takes_design
def treatment_effect(
    outcome: str,
    propensity: str,
    data: Any,
    subset: Any = None,
    *,
    method: str = "aipw",
    estimand: str = "ate",
    weights: PerRow | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    **design: Unpack[DesignArguments],
) -> TreatmentEffect:
    """Create a model of the average effect of a treatment that is random given some regressors.

    Parameters
    ----------
    outcome : str
        As in ``"y ~ x"``. It is fitted by least squares in each arm.
    propensity : str
        As in ``"w ~ x"``, where ``w`` is 0 or 1. It is fitted as a logit.
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    method : {"aipw", "ipw"}
        Doubly robust, which holds if either model is right; or by the propensity alone, with
        weights that sum to 1 in each arm.
    estimand : {"ate", "att"}
        The average effect on all rows, or on the treated.
    subset, weights, missing, eval_env
        As for `ols`.
    **design

    Returns
    -------
    TreatmentEffect
        The model, ready to `fit`. In its results, the term ``w`` is the effect.

    Raises
    ------
    NotApplicableError
        If the arms overlap too little for any estimate to be trusted.

    Notes
    -----
    The results' ``propensity`` has the fitted chances, and ``overlap`` counts each arm by Kish's
    rule. Below a tenth of the arm there is a warning; below 10 rows and half the arm, the estimate
    is refused. For the effect on the treated, controls that are like none of them are dropped. Most
    samples lack the rare large weights, so the advice widens the test of ``"ipw"`` by what the
    propensities predict.
    """
    method = options.choice("aipw", "ipw")("method", method)
    on_treated = options.choice("ate", "att")("estimand", estimand) == "att"
    (y, for_y), (name, for_w) = _sides(outcome, "y ~ x"), _sides(propensity, "w ~ x")
    if design.get("fixed_effects"):
        raise InputError("treatment_effect absorbs no effects. Enter them as C(name).")
    whole = f"{y} ~ {name} + ({for_y}) + ({for_w}) + 1"
    scope, takes = caller_variables(whole, eval_env), Inputs(("weights",))
    built = build(whole, data, subset, None, missing, scope, {**design, "weights": weights}, takes)
    made = (t for t in built.sample.terms if len(t.factors) > 1 and name in t.factors)
    built = with_columns(built, [built.exog.columns[j] for term in made for j in term.columns])
    sample, exog = built.sample, built.exog
    (own, *others) = sorted(
        sample.terms, key=lambda t: terms.squeezed(t.name) != terms.squeezed(name)
    )
    w = exog.to_numpy()[:, own.columns[0]]
    if len(own.columns) > 1 or set(np.unique(w)) != {0, 1}:
        raise InputError(f"The treatment {name} must take the two values 0 and 1. Recode it.")

    used = np.isin(np.arange(sample.rows.n_source), sample.rows.positions)
    order = np.argsort(np.argsort(sample.rows.positions))
    for_outcome, for_propensity = (
        build(f"{y} ~ {right}", data, used, None, "raise", scope, {}, takes)
        for right in (for_y, for_w)
    )
    z, x = for_propensity.exog.to_numpy()[order], _without_treatment(for_outcome, name)[order]
    prior = np.ones(len(w)) if sample.weights is None else sample.weights / sample.weights.mean()
    kept, index = _propensity(w, _basis(z), prior, on_treated)
    if len(kept) < len(w):
        note = Note.of("unmatched-controls", count=len(w) - len(kept))
        sample = replace(sample, design=sample.design.noting(note)).keep(kept)
    endog, exog, w, x = built.endog.iloc[kept, 0], exog.iloc[kept], w[kept], x[kept]
    arms = tuple(_basis(x, w == arm) for arm in range((2 - on_treated) * (method == "aipw")))
    equations = Weighting(endog.to_numpy(), w, _basis(z[kept]), arms, prior[kept], on_treated)

    table = _overlap(equations, index)
    ways = ["method='aipw'"] * (method == "ipw") + ["estimand='att'"] * (not on_treated)
    way = listing([*ways, "dropping rows with extreme propensities"], conjunction="or")
    for arm, row in table[table.effective_rows < np.minimum(_FEWEST, table.rows / 2)].iterrows():
        raise NotApplicableError(
            f"The arms overlap too little for any estimate to be trusted: once weighted, the "
            f"{row.rows:,.0f} {arm} count as {row.effective_rows:.1f}, with propensities from "
            f"{row.lowest:.2g} to {row.highest:.2g}. Consider {way}."
        )
    columns = exog.columns.get_loc("Intercept"), own.columns[0]
    found = _estimates(equations, index, ("Intercept", name), columns)
    title = f"{estimand.upper()} by {method.upper()}"
    model = TreatmentEffect._of(endog, exog, replace(sample, terms=(own, *others)), found, title)
    model._overlap, model._way_out = table, way
    return model
