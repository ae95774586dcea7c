"""The bias that noisy effects give a model of a binary outcome, and its correction.

With T rows for each effect, its estimate is off by some δ of variance 1/T. The scores of the slopes
are curved in δ, so their mean is not zero (Fernández-Val and Weidner, 2016). With μ the mean as a
function of the index, s = μ''/μ', and ω the precision, a row adds -ω s Var(δ) / 2 to that mean, and
under sampling weights a term more. The regressors must not depend on earlier outcomes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccvreg._arrays.grouping import Grouping, Trend, is_nested, largest_first
from ccvreg._arrays.matrices import whiten
from ccvreg._common.types import Array
from ccvreg._models.glm.solver import Likelihood, Outcomes, best_fit
from ccvreg._sums.family import Family, Regression, Working


@dataclass(frozen=True)
class Noise:
    """What the noise in the effects does to each row [N]."""

    variance: Array
    """Of its index."""
    drift: Array
    """The mean of its score."""
    share: float
    """About one over the rows for each effect."""


def noise(fitted: Likelihood, effects: Sequence[Grouping]) -> Noise:
    """Measure it at a fit."""
    working, response, index = fitted.expected, fitted.response, fitted.index
    weights, trials = working.weights, fitted.data.trials
    assert weights is not None
    # A score's variance over its precision. A share that counts nothing has only its residual.
    spread = np.ones(len(index)) * (
        1 if fitted.data.weights is None else fitted.data.weights / trials
    )
    if ((fitted.data.endog * trials + 1e-9) % 1 > 1e-6).any():
        spread = weights * working.resid**2 * len(index) / max(working.fit.df_resid, 1)
    own, variance = np.zeros((2, len(index)))
    for columns in by_level(effects):
        codes, units = columns[0].codes, list[Array]()
        for column in (each.entries() for each in columns):
            for unit in units:
                column = column - unit * np.bincount(codes, weights * unit * column)[codes]
            size = np.bincount(codes, weights * column**2) / np.bincount(codes, weights)
            length = np.sqrt(np.where(size > 1e-12, size, np.inf) * np.bincount(codes, weights))
            units.append(column / length[codes])
        for first in units:
            own += first**2
            for second in units:
                both = first * second
                variance += both * np.bincount(codes, spread * weights * both)[codes]
    with np.errstate(all="ignore"):
        slope = response.slope(index)
        bend = np.nan_to_num(response.bend(index) / slope, posinf=0, neginf=0)
        turn = bend - slope * (1 - 2 * response.mean(index)) / response.variance(index)
    turn = np.nan_to_num(turn, posinf=0, neginf=0)
    drift = weights * (turn * (spread * own - variance) - bend * variance / 2)
    mean_variance = weights @ variance / weights.sum()
    information = weights.sum() / (
        len(index) if fitted.data.weights is None else fitted.data.weights.sum()
    )
    return Noise(variance, drift, float(mean_variance * information))


def by_level(effects: Sequence[Grouping]) -> list[list[Grouping]]:
    """Put each effect with its trends. One that a finer effect holds adds nothing."""
    found: list[list[Grouping]] = []
    for effect in sorted((each for each in effects if each.size > 1), key=largest_first):
        same = [own for own in found if np.array_equal(own[0].codes, effect.codes)]
        if isinstance(effect, Trend) and same:
            same[0].append(effect)
        elif isinstance(effect, Trend) or not any(is_nested(own[0], effect) for own in found):
            found.append([effect])
    return found


@dataclass(frozen=True)
class Incidental:
    """The bias of maximum likelihood."""

    move: Array
    """[r]. In the working basis."""
    bias: Array
    """[K]."""
    ratio: float
    """To the slopes, in all."""
    rows: float
    """For each effect, about."""

    @property
    def most(self) -> float:
        """The largest `ratio` that the first term of the bias describes. It overshoots beyond."""
        return float(np.clip(1 / self.rows, 1 / 3, 1 / 2))

    @property
    def correction(self) -> Array:
        """[r]. The move that corrects it."""
        return -self.move * min(self.most / max(self.ratio, 1e-300), 1)

    @classmethod
    def of(cls, move: Array, share: float, fit: Regression, slopes: Sequence[int]) -> Incidental:
        """Describe a `move` of the `slopes` of a `fit`, given `Noise.share`."""
        bias, own = fit.basis @ move, [j for j in slopes if fit.identified[j]]
        forward = whiten(fit.basis[own] @ fit.basis[own].T)[0]
        sizes = [float(np.linalg.norm(each[own] @ forward)) for each in (bias, fit.params)]
        return cls(move, bias, sizes[0] / max(sizes[1], 1e-300), 1 / max(share, 1e-300))


def measure(best: Likelihood, effects: Sequence[Grouping], slopes: Sequence[int]) -> Incidental:
    """Measure the bias that the noise in the `effects` gives the `slopes` of the `best` fit."""
    found = noise(best, effects)
    return Incidental.of(found.drift @ best.expected.x, found.share, best.expected.fit, slopes)


@np.errstate(all="ignore")
def bias_corrected(data: Outcomes) -> Working:
    """Take the bias from the slopes of the best fit, and estimate the effects again."""
    best = best_fit(data)
    found = measure(best, data.effects, [j for j in range(len(data.names)) if j != data.constant])
    fitted = best.shifted(found.correction)
    fitted.incidental = found
    return replace(fitted.observed(), solution=fitted)


BIAS_CORRECTED = Family(
    "a bias-corrected generalized linear model",
    bias_corrected,
    scores_by_arm=True,
    iterated=True,
    citation=(
        "The estimates are corrected for the bias that fixed effects cause (Fernández-Val and "
        "Weidner, 2016).",
        "Fernández-Val, I. and M. Weidner (2016). Individual and Time Effects in Nonlinear Panel "
        "Models with Large N, T. Journal of Econometrics 192(1), 291-312.",
    ),
)
