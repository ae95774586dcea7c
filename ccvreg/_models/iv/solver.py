"""Two-stage least squares, LIML and two-step GMM.

All begin with the *reduced form*: the outcome y and the m endogenous regressors D, each regressed
on the controls and the L instruments. The working regression has the fitted regressors, and the
residuals of the actual ones. A *combination* c [1 + m] is the outcome (y, D) @ c.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._arrays.kernels import WORK_SIZE, Grouper, cross_product, group_sum
from ccvreg._arrays.matrices import whiten
from ccvreg._common.types import Array
from ccvreg._notes import counted, listing
from ccvreg._sums.family import Data, Family, Regression, Solution, Working
from ccvreg._sums.least_squares import least_squares
from ccvreg.exceptions import InputError, NotApplicableError

_WITH_WEIGHTS = {
    "one variance": "With errors of one variance, {family} is 2SLS. Use method='2sls', or "
    "cov_type='robust'.",
    "hat matrix": "{method} needs a hat matrix, and {family} has none, since it estimates its "
    "weights. Use cov_type='CR3', which estimates them again.",
}


@dataclass(frozen=True)
class Instruments:
    """What a model with instruments gives its family, beside its `Data`."""

    reduced: Working
    """The regression of y on the controls and the instruments."""
    excluded: list[int]
    """[L]. The instruments, among its columns."""
    endogenous: list[int]
    """[m]. Among the model's columns. The others are the controls, in the same order in both."""
    within: Array | None
    """The reduced form's regressors, net of any absorbed effects."""
    clusters: Grouping | None = None
    """For the weights of GMM."""


class Stages(Solution):
    """The reduced form of `data`, and the estimators that follow from it."""

    estimates: Array
    """[K]. The coefficients, by the `method`."""
    can_refit = True

    def __init__(self, data: Data, method: str) -> None:
        self.data, self.method, self.given = data, method, data.own
        reduced, weights = self.given.reduced, data.weights
        self.reduced, self.endogenous = reduced, self.given.endogenous
        self.resid = np.empty((len(data.endog), 1 + len(self.endogenous)), order="F")
        """[N, 1 + m]. Of the reduced form."""
        self.resid[:, 0], self.resid[:, 1:] = reduced.resid, data.exog[:, self.endogenous]
        values = self.resid[:, 1:]
        if data.effects:
            means = absorb(values, data.effects, weights) * values.any(axis=0)
        else:
            means = np.average(values, axis=0, weights=weights) * (data.constant is not None)
            values -= means
        self._centred = values + means * (data.constant is not None)
        slopes = self.weighted(values).T @ reduced.x
        values -= (slopes @ reduced.x.T).T
        self._params = np.column_stack([reduced.fit.params, reduced.fit.basis @ slopes.T])
        """[K, 1 + m]. Of the reduced form, but for the means of D in its intercept."""

        loadings = reduced.fit.basis[self.given.excluded]
        self.directions, triangle = np.linalg.qr(loadings.T)
        """[q, L]. Where the instruments lie in the reduced form's basis, net of the controls."""
        self.unit = np.linalg.inv(triangle.T)
        """[L, L]. Maps their coefficients to those directions."""
        self.effects = self.unit @ self._params[self.given.excluded]
        """[L, 1 + m]. On y and on D, in those directions."""

    @property
    def involve(self) -> Array:
        """Mark [K, K'] the coefficients of the reduced form that each of the model's involves."""
        involve = np.zeros((len(self.data.names), len(self.reduced.fit.names)), dtype=bool)
        involve[np.ix_(self.endogenous, self.given.excluded)] = True
        involve[tuple(np.flatnonzero(~involve.any(axis=axis)) for axis in (1, 0))] = True
        return involve

    def solved(self) -> Working:
        """Return the working regression of the `method`."""
        working = {"liml": self.liml, "gmm": self.gmm}.get(self.method, lambda: self.two_stage)()
        self.estimates = working.fit.params
        return replace(working, solution=self)

    def weighted(self, table: Array) -> Array:
        return table if self.data.weights is None else table * self.data.weights[:, None]

    @property
    def is_exact(self) -> bool:
        """Whether the first stages leave no more of any D than rounding in single precision."""
        left = np.einsum("nm,nm->m", self.weighted(self.resid[:, 1:]), self.resid[:, 1:])
        return bool((left <= 1e-11 * (self.effects[:, 1:] ** 2).sum(axis=0)).all())

    def reduced_form(self, combination: Array) -> Working:
        """Return the regression of a combination of y and D on the controls and the instruments."""
        fit = replace(self.reduced.fit, params=self._params @ combination)
        return replace(self.reduced, fit=fit, resid=self.resid @ combination)

    @cached_property
    def fitted(self) -> Array:
        """[N, K]. The regressors net of the effects, with D at its fitted values."""
        data, given = self.data, self.given
        table: Array = np.empty(data.exog.shape, order="F")
        if given.within is None:
            table[:] = data.exog
        else:
            controls = np.delete(given.within, given.excluded, axis=1)
            table[:, np.delete(np.arange(table.shape[1]), self.endogenous)] = controls
        table[:, self.endogenous] = self._centred - self.resid[:, 1:]
        return table

    @cached_property
    def two_stage(self) -> Working:
        data, fitted = self.data, self.fitted
        outcome = self.outcome_within
        second = least_squares(replace(data, exog=fitted, within=(fitted, outcome)))
        self._check_rank(second)
        del self.fitted
        return replace(second, resid=second.resid - self.resid[:, 1:] @ self.slopes(second))

    @cached_property
    def outcome_within(self) -> Array:
        if self.given.within is None:
            return self.data.endog
        return self.reduced.resid + self.given.within @ self.reduced.fit.params

    def _check_rank(self, second: Working) -> None:
        size = np.linalg.norm(self.effects[:, 1:], axis=0)
        left = np.sqrt(np.einsum("nm,nm->m", self.weighted(self.resid[:, 1:]), self.resid[:, 1:]))
        lost = ~second.fit.identified[self.endogenous] | (size <= 1e-9 * left)
        if lost.any():
            names = listing(np.array(self.data.names)[self.endogenous][lost])
            raise InputError(
                f"{names} cannot be estimated: the instruments predict nothing of it that the "
                "controls, the effects and the other endogenous regressors do not."
            )

    def slopes(self, working: Working) -> Array:
        """Return the coefficients [m] of D."""
        return working.fit.params[self.endogenous]

    def _moved(self, params: Array) -> Array:
        """Return the residuals at other coefficients."""
        second = self.two_stage
        change = params - second.fit.params
        move = np.linalg.lstsq(self._scaled(second.fit.basis), self._scaled(change), rcond=None)[0]
        return second.resid - second.x @ move - self.resid[:, 1:] @ change[self.endogenous]

    def _scaled(self, values: Array) -> Array:
        lengths = self.two_stage.fit.lengths
        return (values.T / np.sqrt(np.where(lengths > 0, lengths, np.inf))).T

    @cached_property
    def kappa(self) -> float:
        """The k of LIML as a k-class estimator."""
        return _kappa(self.weighted(self.resid).T @ self.resid, self.effects.T @ self.effects)

    def liml(self) -> Working:
        """Solve X̂'û = (κ - 1) V̂'û. The scores stay those of 2SLS, as in Stata and linearmodels."""
        second, errors = self.two_stage, self.weighted(self.resid[:, 1:])
        basis, excess = second.fit.basis, self.kappa - 1
        own = basis[self.endogenous]
        slope = np.eye(basis.shape[1]) - excess * own.T @ (errors.T @ self.resid[:, 1:]) @ own
        move = np.linalg.solve(slope, -excess * second.resid @ errors @ own)
        resid = second.resid - second.x @ move - self.resid[:, 1:] @ (own @ move)
        fit = replace(second.fit, params=second.fit.params + basis @ move)
        return replace(
            second, fit=replace(fit, basis=np.linalg.solve(slope, basis.T).T), resid=resid
        )

    @cached_property
    def spare(self) -> Array:
        """[N, L - m]. The instruments' directions that 2SLS does not use."""
        unused = self.directions @ linalg.null_space(self.effects[:, 1:].T, 0)
        return (unused.T @ self.reduced.x.T).T

    def require_clusters(self, clusters: Mapping[str, int], what: str) -> None:
        count = len(self.given.excluded)
        for name in (name for name, size in clusters.items() if size <= count):
            raise NotApplicableError(
                f"{what} inverts the covariance of the {counted(count, 'instrument')}' moments, "
                f"which {clusters[name]:,} clusters of {name} cannot estimate. It needs "
                "fewer instruments than clusters; the estimates of method='2sls' do not."
            )

    def spread(self) -> Array:
        """Return the sum of squares, by cluster or row, of the used and then the spare moments."""
        second, clusters = self.two_stage, self.given.clusters
        weighted = self.weighted(second.resid[:, None])[:, 0]
        moments = np.hstack([second.x, self.spare])
        if clusters is None:
            return cross_product(moments, weighted)
        self.require_clusters({clusters.name: clusters.size}, "Two-step GMM")
        return cross_product(group_sum(moments, clusters.codes, clusters.size, weighted))

    def gmm(self) -> Working:
        """Take from the moments of 2SLS what the spare ones predict. The residuals stay its own."""
        second = self.two_stage
        if not self.spare.size:
            return second
        spread, rank = self.spread(), second.x.shape[1]
        forward = whiten(spread[rank:, rank:])[0]
        if forward.shape[1] < self.spare.shape[1]:
            raise NotApplicableError(
                "Two-step GMM cannot weigh the instruments, as when one is a dummy for a single "
                "cluster or row. Use method='2sls'."
            )
        predicted = forward @ forward.T @ spread[rank:, :rank]
        inverse, root = whiten(np.eye(rank) + predicted.T @ predicted)
        params = second.fit.params - second.fit.basis @ (
            second.resid @ self.weighted(self.spare) @ predicted
        )
        x = (inverse.T @ (second.x - self.spare @ predicted).T).T
        fit = replace(second.fit, params=params, basis=second.fit.basis @ root)
        return replace(second, fit=fit, x=x)

    @property
    def weighs_moments(self) -> bool:
        """Whether the estimates depend on weights that were estimated for spare instruments."""
        return self.method == "gmm" and self.spare.size > 0

    @property
    def refusals(self) -> dict[str, str]:  # type: ignore[override]
        return _WITH_WEIGHTS if self.weighs_moments else {}

    def with_estimated_weights(self) -> Array | None:
        """Return the covariance of GMM on independent rows, with the noise in its weights.

        They depend on the estimates of 2SLS, through which that noise comes (Windmeijer, 2005).
        """
        if not self.weighs_moments:
            return None
        second = self.two_stage
        z, rank = np.column_stack([second.x, self.spare]), second.x.shape[1]
        scores = self.weighted(z) * second.resid[:, None]
        spread = scores.T @ scores
        inverse = np.linalg.pinv(spread, hermitian=True)
        plain = np.linalg.pinv(inverse[:rank, :rank], hermitian=True)
        solve, moments = plain @ inverse[:rank], scores.sum(axis=0)
        left = inverse @ moments - inverse[:, :rank] @ solve @ moments
        actual = second.x + self.resid[:, 1:] @ second.fit.basis[self.endogenous]
        slope = 2 * solve @ (self.weighted(z).T * (scores @ left)) @ actual
        more = slope @ plain + plain @ slope.T + slope @ spread[:rank, :rank] @ slope.T
        return second.fit.sandwich(plain + more)

    def residuals(self, working: Working) -> Array:
        """Return the residuals of the estimates themselves."""
        return self._moved(working.fit.params) if self.method == "gmm" else working.resid

    def classical(self, fit: Regression, scale: float) -> Array:
        return scale * fit.basis @ self.two_stage.fit.basis.T

    def refits_from_sums(self) -> bool:
        return True

    def refitting(self, groups: Grouping, basis: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Refit both stages from the cross-products of the instruments, x̂, V̂ and û."""
        second, weights = self.two_stage, self.data.weights
        table = np.column_stack([self.reduced.x, self.resid[:, 1:], second.resid])
        inside = self.weighted(second.x).T @ self.reduced.x
        solve = partial(_refit, self, inside, np.linalg.pinv(self._scaled(basis)))
        crossed = [effect for effect in self.data.effects if not is_nested(effect, groups)]
        if not crossed and groups.size * table.shape[1] ** 2 < 8 * WORK_SIZE:
            rooted = table if weights is None else table * np.sqrt(weights)[:, None]
            grams = Grouper(groups.codes, groups.size).gram(rooted)
            return lambda counts: solve(np.tensordot(counts, grams, 1), lambda c: grams @ c, counts)

        def from_rows(counts: Array) -> tuple[Array, Array]:
            rows = np.flatnonzero(counts[groups.codes])
            own = np.ones(len(rows)) if weights is None else weights[rows]
            values, codes = np.asfortranarray(table[rows]), groups.codes[rows]
            if crossed:
                effects = [effect.on(rows) for effect in self.data.effects]
                means = absorb(values, effects, own * counts[codes])
                values += means * (self.data.constant is not None)

            def moments(c: Array) -> Array:
                return group_sum(values, codes, len(counts), own * (values @ c))

            return solve(cross_product(values, np.sqrt(own * counts[codes])), moments, counts)

        return from_rows


def _kappa(within: Array, between: Array) -> float:
    """Return the least ratio of the total squares of a combination to its residual ones."""
    forward = whiten(within + between)[0]
    return float(1 / max(np.linalg.eigvalsh(forward.T @ within @ forward)[-1], 1e-300))


def _refit(
    stages: Stages,
    inside: Array,
    to_basis: Array,
    gram: Array,
    moments: Callable[[Array], Array],
    counts: Array,
) -> tuple[Array, Array]:
    """Return the move from the fit and the directions lost, given the `gram` of (z, V̂, û).

    `inside` [r, q] gives x̂ from z. `moments` sums by cluster each column times a combination.
    """
    second, (rank, size) = stages.two_stage.fit, inside.shape
    regressors = np.vstack([inside.T, second.basis[stages.endogenous], np.zeros(rank)])
    values, vectors = np.linalg.eigh(gram[:size, :size])
    onto = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    fitted, outcome = onto.T @ gram[:size] @ regressors, onto.T @ gram[:size, -1]
    values, vectors = np.linalg.eigh(fitted.T @ fitted)
    seen, lost = vectors[:, values > 1e-10], vectors[:, values <= 1e-10]
    fitted, regressors = fitted @ seen, regressors @ seen
    move = np.linalg.solve(fitted.T @ fitted, fitted.T @ outcome)
    if stages.method == "liml":
        both = np.column_stack([regressors, np.eye(len(gram))[-1]])
        rows = np.column_stack([fitted, outcome])
        left = both.T @ gram @ both - rows.T @ rows
        normal = rows.T @ rows - (_kappa(left, rows.T @ rows) - 1) * left
        move = np.linalg.solve(normal[:-1, :-1], normal[:-1, -1])
    elif stages.method == "gmm" and len(outcome) > len(move):
        sums = np.sqrt(counts)[:, None] * moments(np.eye(len(gram))[-1] - regressors @ move)
        sums, spare = sums[:, :size] @ onto, linalg.null_space(fitted.T)
        predicted = np.linalg.lstsq(sums @ spare, sums @ fitted, rcond=None)[0]
        move -= np.linalg.solve(fitted.T @ fitted, outcome @ spare @ predicted)
    change = second.params - stages.estimates + second.basis @ seen @ move
    return to_basis @ stages._scaled(change), to_basis @ stages._scaled(second.basis @ lost)


def _fit(method: str, data: Data) -> Working:
    return Stages(data, method).solved()


TWO_STAGE = Family("two-stage least squares", partial(_fit, "2sls"), scores_by_arm=True)
LIML = Family("LIML", partial(_fit, "liml"), scores_by_arm=True)
GMM = Family("two-step GMM", partial(_fit, "gmm"), scores_by_arm=True, small_sample_factors=False)
METHODS = {"2sls": TWO_STAGE, "liml": LIML, "gmm": GMM}
