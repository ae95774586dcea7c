"""What a GLM warns of: biased coefficients, and errors that assume too much."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ccvreg._arrays.kernels import cross_product
from ccvreg._common.types import Array
from ccvreg._design.terms import Term
from ccvreg._inference.analysis import Bias, Inference
from ccvreg._models.glm import incidental
from ccvreg._notes import Note
from ccvreg._sums.family import Regression, Working

_FEW_ROWS = 25
"""With fewer rows than this for each effect, a logit's slopes are 5% too large or more."""

MANY_DUMMIES = 10

_NOTICEABLE = 0.5
"""A 5% test of an estimate that is off by this many standard errors rejects about 8%."""

_FEWEST_ROWS = 4.5
"""With fewer rows for each effect, the bias is too large for its first term to describe it."""

_LEFT = 0.25
"""In simulations the correction leaves about this, times its size and its ratio to the slopes."""


def own_slopes(terms: Sequence[Term], constant: int | None, corrected: bool) -> list[int]:
    """Return the columns whose bias matters. Unless corrected, many dummies are effects."""
    own = (t for t in terms if corrected or not (t.categorical and len(t.columns) >= MANY_DUMMIES))
    return [j for term in own for j in term.columns if j != constant]


def about_bias(model: Any, working: Working) -> list[Note]:
    """Tell of the incidental parameters problem (Neyman and Scott, 1948), for a binary outcome."""
    fitted, fit, terms, constant = working.solution, working.fit, model._terms, model.data.const_idx
    large = any(t.categorical and len(t.columns) >= MANY_DUMMIES for t in terms)
    if fitted.response.limits != (0, 1) or not (large or fit.absorbed):
        return []
    if fitted.incidental is None:
        levels = [*fitted.data.effects, *model._dummy_effects(MANY_DUMMIES)]
        own = own_slopes(terms, constant, bool(model._bias_correction))
        fitted.incidental = incidental.measure(fitted, levels, own)
    meat = cross_product(working.x, working.resid * working.weights)
    notes, fitted.bias = judge(
        fitted.incidental, fit, meat, terms, constant, model._bias_correction
    )
    return notes


def judge(
    found: incidental.Incidental,
    fit: Regression,
    meat: Array,
    terms: Sequence[Term],
    constant: int | None,
    correction: bool | None,
) -> tuple[list[Note], Bias | None]:
    """Weigh a bias against the robust errors. `correction` is None if it was not possible."""
    corrected, errors = bool(correction), np.sqrt(np.diag(fit.sandwich(meat)))
    sizes = {t.name: len(t.columns) for t in terms if t.categorical}
    sizes = {name: size for name, size in sizes.items() if size >= MANY_DUMMIES} | dict(
        fit.absorbed
    )
    own = [j for j in own_slopes(terms, constant, corrected) if fit.identified[j]]
    left = np.abs(found.bias) * (_LEFT * found.ratio if corrected else 1)
    rough = found.rows < _FEWEST_ROWS or (corrected and found.ratio > found.most)
    off = tuple(j for j in own if rough or left[j] > _NOTICEABLE * errors[j])

    largest = max(sizes, key=sizes.__getitem__).removeprefix("C(").removesuffix(")")
    facts: dict[str, Any] = {"rows": found.rows, "ratio": found.ratio, "corrected": corrected}
    because = Note.of("bias", name=largest, absorbed=bool(fit.absorbed), **facts).text
    notes = [Note.of("bias-corrected", sentence=incidental.BIAS_CORRECTED.citation[0])] * corrected
    if off and correction is not False:
        names = [fit.names[j] for j in off]
        notes.append(Note.of("biased-untested", names=names, corrected=corrected, because=because))
        return notes, Bias(off, because, corrected)
    biased = not corrected and own and (off or found.rows < _FEW_ROWS)
    return notes + [Note.of("biased", because=because)] * bool(biased), None


def about_covariance(model: Any, inference: Inference) -> list[Note]:
    """Warn where statsmodels' clustered errors would treat the weights otherwise than ours."""
    theirs = inference.estimator.in_statsmodels and "var_weights" in model._sample.numbers
    return [Note.of("var-weights")] * (theirs and not model._sample.design.groups)
