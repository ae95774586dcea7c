"""Logit and Poisson models. Each step is the least squares of a working outcome, in one pass.

If the regressors are all keys of the patterns, the first scan's sums give every step.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import linalg
from statsmodels.genmod import families

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import representatives
from ccvreg._common.types import Array
from ccvreg._models.glm import incidental, solver
from ccvreg._models.glm.cautions import MANY_DUMMIES, own_slopes
from ccvreg._models.glm.families import response_of
from ccvreg._models.glm.iterated import no_estimates, separation_notes
from ccvreg._models.glm.newton import Separated
from ccvreg._sums.family import Data
from ccvreg._sums.least_squares import least_squares
from ccvreg.exceptions import ConvergenceError, InputError
from ccvreg.lazy._query.expressions import number
from ccvreg.lazy._query.formula import Regressors
from ccvreg.lazy._query.moments import Coordinates, PatternMoments, cancels, improve
from ccvreg.lazy._query.scan import FirstScan, by_pattern, dot
from ccvreg.lazy._reduce.linear import Linear
from ccvreg.lazy._reduce.solve import PatternFit, slope_profiles, solve

LOGIT, POISSON = "Logit", "Poisson"
_RESPONSES = {LOGIT: response_of(families.Binomial()), POISSON: response_of(families.Poisson())}

_LAST_STEP = 3e-9
"""The root mean square of a step in the index, below which the sums are those at the maximum."""
_NEAR = 1e-4
"""Newton's method squares the error, so that after such a step the next pass may be the last."""
_FAR = 0.5
"""A longer step may do harm, so the loss is summed before and after it."""
_MAX_STEPS = 40


def mean_at(model: str, index: nw.Expr) -> nw.Expr:
    return index.exp() if model == POISSON else 1 / (1 + (0 - index).exp())


def derivatives(model: str, mean: nw.Expr) -> list[nw.Expr]:
    """Return the `mean`, and its first three derivatives in the index."""
    slope = mean * (1 - mean)
    return (
        [mean] * 4
        if model == POISSON
        else [mean, slope, slope * (1 - 2 * mean), slope * (1 - 6 * slope)]
    )


@dataclass(frozen=True)
class Index:
    """The linear index less the offset: `at_origin` [P] + `slopes` [P, k] @ (u - their origin)."""

    at_origin: Array
    slopes: Array

    def plus(self, other: Index, share: float = 1) -> Index:
        return Index(self.at_origin + share * other.at_origin, self.slopes + share * other.slopes)

    def means(self, scan: FirstScan, moments: PatternMoments) -> Array:
        """Return its mean [P] under the weights of `moments`."""
        return self.at_origin + (self.slopes * moments.offsets(scan.origin)[:, :-1]).sum(axis=1)

    def size(self, scan: FirstScan) -> float:
        """Return its root mean square under the rows' own weights, which never vanish."""
        own = scan.moments
        inside = np.einsum("pi,pij,pj->", self.slopes, own.scatter[:, :-1, :-1], self.slopes)
        squares = own.weight_sum @ self.means(scan, own) ** 2 + max(inside, 0)
        return float(np.sqrt(squares / own.weight_sum.sum()))


def reweighted(scan: FirstScan, index: Index) -> FirstScan:
    """Return the scan whose outcome and weight are those of a step from `index`.

    Its rows also have their ``index`` with the offset, ``mean``, ``outcome`` and ``prior`` weight.
    """
    lookups, roles = dict[str, Array](), scan.plan.roles
    moved = [u - number(at) for u, at in zip(scan.values()[:-1], scan.origin[:-1], strict=True)]
    own = _level(scan, index.at_origin, lookups) + dot(index.slopes.T, moved, lookups)
    prior = nw.col("weight") if scan.weighted else number(1)
    rows = scan.rows(lookups).with_columns(own=own, outcome=nw.col("y"), prior=prior)
    whole = nw.col("own") + nw.col("offset") if roles.has_offset else nw.col("own")
    rows = rows.drop(*lookups).with_columns(index=whole)
    mean, error = nw.col("mean"), nw.col("outcome") - nw.col("mean")
    rows = rows.with_columns(mean=mean_at(roles.model, nw.col("index")))
    variance = derivatives(roles.model, mean)[1]
    least = 1e-14 * np.average(scan.outcome, weights=scan.moments.weight_sum)
    rows, precision = rows.with_columns(precision=variance + number(least)), nw.col("precision")
    weight = nw.col("prior") * precision if scan.weighted else precision
    return scan.on(rows.with_columns(y=nw.col("own") + error / precision, weight=weight), True)


def _level(scan: FirstScan, values: Array, lookups: dict[str, Array]) -> nw.Expr:
    """Return `values` [P] as an expression, without a join if they are linear in numeric keys."""
    codes = [code for code in scan.keys if not scan.plan.factors[code].categorical]
    columns = (scan.keys[code].labels[scan.keys[code].codes] for code in codes)
    table = np.column_stack([np.ones(len(values)), *columns]).astype(float)
    slopes = np.linalg.lstsq(table, values, rcond=None)[0]
    if np.abs(table @ slopes - values).max() > 1e-12:
        return by_pattern(values, lookups)
    return dot(slopes[:, None], [number(1), *(nw.col(scan.plan.alias[c]) for c in codes)], {})


def _evaluate(
    scan: FirstScan, index: Index, at: Coordinates, full: bool, noise: bool, far: bool
) -> tuple[FirstScan, PatternMoments]:
    """Sum the working regression; if `far`, the ``loss``; and with `noise`, what `_noise` needs."""
    working, roles = reweighted(scan, index), scan.plan.roles
    if scan.features or roles.has_offset:
        y, eta, mean, prior, weight = map(nw.col, ("outcome", "index", "mean", "prior", "weight"))
        softplus = (eta + eta.abs()) / 2 + (1 + (0 - eta.abs()).exp()).log()
        loss = (mean if roles.model == POISSON else softplus) - y * eta
        more = {"loss": (prior * loss).sum()} if far else {}
        if noise and full:
            moves = [number(1), *(nw.col(f"d{j}") for j in range(len(scan.features)))]
            more |= {f"bend{j}": (weight * (1 - 2 * mean) * d).sum() for j, d in enumerate(moves)}
            more["spread"] = (prior * weight).sum()
        return working, working.rescan(at, full, more)

    return working, _from_first_scan(scan, index.at_origin, at)


def _from_first_scan(scan: FirstScan, eta: Array, at: Coordinates) -> PatternMoments:
    """Return the same sums without a pass, where each pattern has one index `eta`."""
    own, link = scan.moments, _RESPONSES[scan.plan.roles.model]
    assert own.powers is not None
    mean, precision = link.mean(eta), np.maximum(link.variance(eta), 1e-150)
    turn = np.zeros_like(own.first)
    turn[:, 0, 0], turn[:, 1, 0], turn[:, 1, 1] = precision, scan.origin[-1] - mean, 1
    gap, scale = turn[:, 1:, :1], precision[:, None, None]
    squares, errors, ones = own.powers[:, :3].swapaxes(0, 1)
    powers = [squares + gap * (2 * errors + gap * ones), scale * (errors + gap * ones)]
    sums = {
        "loss": own.weight_sum * link.loss(scan.outcome, eta),
        "bend0": own.weight_sum * precision * (1 - 2 * mean),
        "spread": ones[:, 0, 0] * precision,
    }
    first, at = turn @ own.first @ turn.swapaxes(1, 2) / scale, replace(at, centre=eta[:, None])
    return PatternMoments(at, first, np.stack([*powers, scale**2 * ones], 1), sums)


@dataclass(frozen=True)
class Maximum:
    """The working regression at an `index`. That of least squares has none."""

    scan: FirstScan
    moments: PatternMoments
    solved: PatternFit
    index: Index = field(default_factory=lambda: Index(np.empty(0), np.empty(0)))
    bias: incidental.Incidental | None = None
    """That which the noise in the effects gives the slopes of a logit."""
    noise: tuple[Array, Array] | None = None
    """If it was corrected: the variance of each pattern's effects [P], and Σ `Noise.drift` [P]."""


def maximise(scan: FirstScan, regressors: Regressors, effects: list[Grouping]) -> Maximum:
    """Fit the model. As in memory, the slopes of a logit with effects are then corrected."""
    roles, levels = scan.plan.roles, list[Grouping]()
    if roles.model == LOGIT:
        large = (t for t in regressors.terms if t.categorical and len(t.columns) >= MANY_DUMMIES)
        levels = [*effects, *(scan.crossed(term.name, term.factors) for term in large)]
    index = _start(scan, regressors, effects)
    at = replace(scan.moments.coordinates, slopes=index.slopes)
    best = _climb(scan, regressors, effects, index, at, bool(levels))
    if not levels:
        return best
    rows, fit = Linear.of(best.scan, best.moments, best.solved), best.solved.fit
    variance, share = _noise(scan, best, rows, levels)
    bends = [best.moments.more[f"bend{j}"] * -variance / 2 for j in range(1 + len(scan.features))]
    move = bends[0] @ rows.at_zero[:, :-1]
    for j, bend in enumerate(bends[1:]):
        move += bend @ rows.slopes[rows.profile, :-1, j]
    corrected = bool(effects) and roles.bias_correction is not False
    slopes = own_slopes(regressors.terms, regressors.constant, corrected)
    bias = incidental.Incidental.of(move, share, fit, slopes)
    if not corrected:
        return replace(best, bias=bias)

    move, at = bias.correction, best.moments.coordinates
    unmixing = linalg.inv(at.mixing) if at.mixing.size else at.mixing
    steps = (move @ rows.slopes[:, :-1, :-1] @ unmixing)[rows.profile]
    level = rows.at_zero[:, :-1] @ move + (steps * (scan.origin - at.centre)[:, :-1]).sum(axis=1)
    index = best.index.plus(Index(level, steps))
    best = _climb(scan, regressors, effects, index, at, True, only_effects=True)
    params, weights = fit.params + fit.basis @ move, best.moments.weight_sum
    if (constant := regressors.constant) is not None:  # It is the mean effect.
        mean = np.average(best.index.means(scan, best.moments), weights=weights)
        params[constant] = mean - best.solved.centre @ params
    variance = _noise(scan, best, Linear.of(best.scan, best.moments, best.solved), effects)[0]
    solved = replace(best.solved, fit=replace(best.solved.fit, params=params))
    noise = variance, best.moments.more["bend0"] * -variance / 2
    return replace(best, solved=solved, bias=bias, noise=noise)


def _climb(
    scan: FirstScan,
    regressors: Regressors,
    effects: list[Grouping],
    index: Index,
    at: Coordinates,
    noise: bool,
    only_effects: bool = False,
) -> Maximum:
    """Take Newton's steps, halving one that does harm. Those near the top sum all the products."""
    profile, least, rank = slope_profiles(regressors), np.inf, 0
    step, total = Index(0 * index.at_origin, index.slopes), scan.outcome @ scan.moments.weight_sum
    has_level = regressors.constant is not None or effects  # The means then sum to the outcomes.
    most = 3 * total if scan.plan.roles.model == POISSON and has_level else np.inf
    size = 0 if only_effects else _FAR / 2
    for _ in range(_MAX_STEPS):
        working, moments = _evaluate(scan, index, at, size < _NEAR, noise, size > _FAR)
        loss = moments.more["loss"].sum() if "loss" in moments.more else np.inf
        # A step that is short on average may still send an outlier's mean beyond all the outcomes.
        is_worse = np.inf > loss > least + 1e-9 * abs(least)
        is_wild = moments.weight_sum.sum() > most and step.size(scan) > 1e-6
        if is_worse or is_wild or not np.isfinite(moments.first).all():
            index, step = index.plus(step, -0.5), step.plus(step, -0.5)
            continue
        solved = solve(regressors, profile, moments, scan.origin, effects, scan.count)
        if (rank := max(rank, solved.fit.basis.shape[1])) > solved.fit.basis.shape[1]:
            break  # The rows that a direction moves have lost all their weight.
        slopes = 0 * index.slopes if only_effects else solved.slopes - index.slopes
        gaps = solved.outcome - index.means(scan, moments)
        left = gaps[:, None].copy()
        if only_effects:
            absorb(left, effects, moments.weight_sum)
        gaps -= left[:, 0] if only_effects else solved.patterns.resid
        step = Index(gaps - Index(0 * gaps, slopes).means(scan, moments), slopes)
        size, is_exact = step.size(scan), solved.settled and not cancels(moments, profile)
        if size < _LAST_STEP and moments.powers is not None and is_exact:
            return Maximum(working, moments, solved, index)
        if size <= _FAR or loss < np.inf:  # A long step needs the loss before it.
            index, least = index.plus(step), loss
        at = improve(moments, solved.slopes, profile, scan.origin)
    moving = [
        ":".join(sorted(f)) for f, s in zip(scan.features, step.slopes.T, strict=True) if s.any()
    ]
    raise ConvergenceError(
        f"The fit did not converge. {' or '.join(moving[:4]) or 'A regressor'} may predict "
        f"{scan.plan.formula.outcome} perfectly in some rows (separation), or have far outliers. A "
        "lazy fit drops the rows that factors and dummies separate. Drop the others in the source, "
        "or load the data."
    )


def _noise(
    scan: FirstScan, best: Maximum, rows: Linear, effects: Sequence[Grouping]
) -> tuple[Array, float]:
    """Return `Noise.variance` by pattern, and `Noise.share`."""
    weights, spread = best.moments.weight_sum, best.moments.more["spread"]
    if scan.total("fractions").any():  # A share that counts nothing has only its residual.
        assert best.moments.powers is not None
        fit, resid, powers = best.solved.fit, rows.at_zero[:, -1], best.moments.powers[..., 0, 0]
        spread = powers[:, 0] + resid * (2 * powers[:, 1] + resid * powers[:, 2])
        spread *= fit.n_rows / max(fit.df_resid, 1)
    variance = np.zeros(len(weights))
    for codes in (each[0].codes for each in incidental.by_level(effects)):
        variance += (np.bincount(codes, spread) / np.bincount(codes, weights) ** 2)[codes]
    return variance, float(weights @ variance / scan.moments.weight_sum.sum())


def _fitted(scan: FirstScan, data: Data, **more: Any) -> Array:
    """Return the index of the fit in memory."""
    own = solver.Outcomes(**vars(data), response=_RESPONSES[scan.plan.roles.model], **more)
    return np.asarray(solver.glm(own).solution.index)


def _discrete(scan: FirstScan, regressors: Regressors) -> Data:
    """Return the patterns as rows, with the regressors that are constant in each."""
    columns = np.flatnonzero(regressors.feature < 0).tolist()
    names, exog = tuple(regressors.names[j] for j in columns), regressors.loading[:, columns]
    constant = None if regressors.constant is None else columns.index(regressors.constant)
    if not columns:
        names, exog, constant = ("Intercept",), np.ones((len(exog), 1)), 0
    given = scan.moments.weight_sum, tuple(scan.effects)
    return Data(
        scan.outcome, exog, names, constant, constant is not None or bool(scan.effects), *given
    )


def _start(scan: FirstScan, regressors: Regressors, effects: list[Grouping]) -> Index:
    """Start from the fit to the first rows if that determines all, or else to the patterns."""
    pattern, roles = scan.locate(scan.plan.head), scan.plan.roles
    head, pattern = scan.plan.head.filter(pattern >= 0), pattern[pattern >= 0]
    offset = head["offset"].to_numpy() if roles.has_offset else np.zeros(len(head))
    slopes, some = np.zeros((len(scan.count), len(scan.features))), [e.on(pattern) for e in effects]
    seen = len(effects) < 2 and all(a.size == b.size for a, b in zip(some, effects, strict=True))
    if (scan.features or roles.has_offset) and seen and len(head) > len(regressors.names):
        exog = scan.exog(regressors, head, pattern)
        given = regressors.constant, regressors.constant is not None or bool(effects)
        weights = head["weight"].to_numpy() if scan.weighted else None
        data = Data(head["y"].to_numpy(), exog, regressors.names, *given, weights, tuple(some))
        with suppress(Separated, ConvergenceError):
            index = _fitted(scan, data, offset=offset, max_iterations=12) - offset
            if not (fit := least_squares(replace(data, endog=index)).fit).null.size:
                on = (
                    regressors.loading
                    * fit.params
                    @ np.eye(slopes.shape[1] + 1)[regressors.feature]
                )
                level, rest = on[:, -1] + on[:, :-1] @ scan.origin[:-1], index - exog @ fit.params
                for own, effect in zip(some, effects, strict=True):
                    level += rest[representatives(own.codes, own.size)][effect.codes]
                return Index(level, on[:, :-1])
    if not (effects or (regressors.feature < 0).any()):
        return Index(np.zeros(len(slopes)), slopes)
    usual = np.logaddexp.reduce(offset) - np.log(len(offset)) if len(offset) else 0
    return Index(_fitted(scan, _discrete(scan, regressors)) - usual, slopes)


def without_separated(scan: FirstScan, regressors: Regressors) -> Regressors:
    """Check the outcome, and drop from the `scan` the patterns that are predicted perfectly."""
    roles, outcome = scan.plan.roles, scan.plan.formula.outcome
    (low, high), ends = _RESPONSES[roles.model].bounds, (scan.total("low"), scan.total("high"))
    if ends[0].min() < low or ends[1].max() > high:
        rule = "lie between 0 and 1" if high == 1 else "not be negative"
        raise InputError(
            f"The outcome of this model ({roles.model}) must {rule}, but {outcome} runs from "
            f"{ends[0].min():g} to {ends[1].max():g}. Recode it, or use ccvreg.lazy.ols."
        )
    if not (scan.effects or (regressors.feature < 0).any()):
        return regressors
    whole, by_effects, by_regressors = _discrete(scan, regressors), dict[str, Any](), False
    data, kept = whole, np.arange(len(scan.count))
    while len(kept):
        absorbed = tuple(each.on(kept) for each in whole.effects)
        rows = {name: getattr(whole, name)[kept] for name in ("endog", "exog", "weights")}
        data = replace(whole, effects=absorbed, **rows)
        try:
            _fitted(scan, data)
            break
        except Separated as found:
            kept, by_regressors = kept[~found.rows], by_regressors or not found.effects
            by_effects |= dict.fromkeys(found.effects)
    if not len(kept):
        raise no_estimates(outcome, np.concatenate(ends), bool(scan.effects))
    if len(kept) == len(scan.count):
        return regressors
    lost = least_squares(whole).fit.identified & ~least_squares(data).fit.identified
    groups = [scan.ids(name) for name in roles.groups if name not in roles.apart]
    scan.notes += separation_notes(
        outcome,
        int(scan.count.sum() - scan.count[kept].sum()),
        tuple(compress(whole.names, lost)),
        by_regressors,
        [(each, each.on(kept)) for each in whole.effects if each.name in by_effects],
        [(each, each.on(kept)) for each in groups],
    )
    scan.keep(kept)
    return replace(regressors, loading=regressors.loading[kept])
