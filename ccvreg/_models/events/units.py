"""The sums of an event study whose scores are known by unit, and how noisy their variance is.

Within a cohort an estimate is a weighted mean over clusters. One that has a share h of it, and a
term of variance v among terms that add up to V, shows a score of variance v (1 - 2h) + h² V. That
gives CR2 and Satterthwaite's degrees of freedom, exactly in a balanced panel without covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import compact, group_sum, spans
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._design.spec import Design
from ccvreg._design.treatment import Treatment
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.precision import Precision, precision
from ccvreg._estimators.support import cluster_notes
from ccvreg._models.events.panel import Influence, Panel
from ccvreg._models.events.solver import Averages
from ccvreg._models.events.two_way import TwoWay
from ccvreg._models.influence.family import Linearised
from ccvreg._notes import Note
from ccvreg._sums.family import Family, Regression, Working
from ccvreg._sums.memory.cells import RowClusters
from ccvreg._sums.memory.sums import RowSums
from ccvreg._sums.rows import count_params
from ccvreg.exceptions import InputError, NotApplicableError

_BY_UNIT = (
    "{method} needs each row's regressors and residual, and {family} has only each unit's "
    "influence. Use the default fit, or cov_type='cluster' or 'CR3'."
)


class ByUnit(Linearised, Averages):
    """The influence that was `found` in a `panel`, by a method that can `estimate` it again."""

    can_refit = False
    refusals = dict.fromkeys(Linearised.refusals, _BY_UNIT)

    def __init__(self, panel: Panel, estimate: Callable[[Panel], Influence]) -> None:
        self.panel, self.estimate, self.found = panel, estimate, estimate(panel)
        self.events, self.n_lost = panel.events, self.found.n_lost


def by_unit(solution: ByUnit, names: tuple[str, ...], origin: Regression) -> Working:
    """Return a working regression in which each unit is a row, and its influence is its score.

    `origin` is the regression that has the treatment in place of the cells.
    """
    found, panel = solution.found, solution.panel
    scores = found.scores if found.mix is None else found.scores + found.mix
    scale, size = np.linalg.norm(scores, axis=0), 1 + len(panel.events.times)
    scale[:size] = scale[:size].max()
    scale = np.where(scale > 0, scale, 1) * found.known
    maps = np.diag(scale)[:, found.known], np.eye(len(scale))[:, ~found.known]
    df_resid = origin.df_resid + 1 - (panel.events.n_columns - found.n_lost)
    fit = Regression(names, found.params, *maps, origin.n_rows, df_resid, True, origin.absorbed)
    x = np.asfortranarray(scores[:, found.known] / scale[found.known])
    return Working(fit, x, np.ones(len(x)), solution=solution)


class _Clusters(RowClusters):
    has_dummies = False


@dataclass(frozen=True)
class Spread:
    """For P pieces and q contrasts: each one's `share` of its cohort, and its term's `variance`."""

    share: Array
    variance: Array
    of_cohort: Array
    """The sum of the variances in its cohort."""
    common: Array
    """[q]. For these contrasts, all the treated count as one cohort."""

    @cached_property
    def shown(self) -> Array:
        """The variance of its estimated score."""
        shown = self.variance * (1 - 2 * self.share) + self.share**2 * self.of_cohort
        return np.where(shown > 1e-9 * self.variance, shown, 0)


class UnitSums(RowSums):
    """`origin` are the sums of the rows' regression on the treatment and the controls.

    Cohorts cut the clusters into P pieces.
    """

    solution: ByUnit
    names_treatment = True

    def __init__(self, family: Family, working: Working, origin: RowSums, exact: bool) -> None:
        panel = working.solution.panel
        design = Design(tuple(groups.take(panel.first) for groups in origin.design.groups))
        super().__init__(family, working, working.x[:, :0], design)
        self.origin, self.panel, self.found = origin, panel, working.solution.found
        # Least squares keeps its own small-sample factor. The others have G / (G - 1).
        count = count_params(self.fit, origin.rows.absorbed, origin.rows.groups) if exact else 1
        self.counts = self.informative = replace(self.counts, n_params=count)

    @property
    def as_designed(self) -> RowSums:
        return self.origin

    def as_assigned(self, matrix: Array) -> Array:
        size, found = 1 + len(self.panel.events.times), np.zeros((len(matrix), self._width))
        found[:, 0] = np.abs(matrix[:, :size]).sum(axis=1)
        found[:, 1 : 1 + matrix.shape[1] - size] = matrix[:, size:]
        return found

    @property
    def _width(self) -> int:
        return len(self.origin.fit.names)

    @cached_property
    def fits_exactly(self) -> bool:  # type: ignore[override]
        resid, endog = self.found.resid, self.panel.endog
        return bool(self.fit.df_resid <= 0 or resid @ resid <= 1e-24 * (endog @ endog))

    @cached_property
    def assigned(self) -> tuple[Treatment, Array]:
        return Treatment((0,), (0,), "", ("untreated", "treated")), np.empty(0, np.intp)

    def _no_arms(self) -> NoReturn:
        raise NotApplicableError("The units of an event study are in no one arm.")

    arm_counts = cells = property(_no_arms)  # type: ignore[assignment]

    @property
    def population_meat(self) -> NoReturn:
        raise NotApplicableError(_BY_UNIT.format(method="A design effect", family=self.family.name))

    @cached_property
    def clusters(self) -> RowClusters:
        """They are in the order of the `origin`'s, and their sizes count its rows."""
        theirs = self.origin.clusters
        ordered = Grouping(theirs.name, theirs.codes[self.panel.first], theirs.labels)
        found = _Clusters(self.fit, self.rows, ordered)
        found.sizes = theirs.sizes
        return found

    def with_residuals(self, of_cells: bool) -> RowSums:
        """Return the sums of the rows themselves, with the fit's residuals or those `of_cells`."""
        resid, panel = self.found.resid, self.panel
        if of_cells and panel.events.by_cohort:
            resid = TwoWay(panel, panel.weights, True).fit(resid)[1]
        return self.origin.like(replace(self.origin.working, resid=resid, solution=self.solution))

    @cached_property
    def pieces(self) -> tuple[Array, Array, Array]:
        """Each unit's piece [U]; and each piece's cluster and cohort [P]."""
        count, clusters = len(self.panel.events.effect), self.clusters
        piece, used = compact(clusters.codes * count + self.panel.cohort, clusters.size * count)
        return piece, *np.divmod(used, count)

    @cached_property
    def _per_square(self) -> Array:
        """[U, 2, T]. What a squared loading adds to the leverage; and to the variance."""
        squares, weights = map(self.panel.by_unit, (self.panel.weights**2, self.panel.weights))
        weights[weights == 0] = 1
        return np.stack([1 / weights, squares / weights**2], axis=1)

    def spread(self, contrasts: Array) -> Spread:
        """Measure how the `contrasts` [q, K] are spread, if rows are alike and independent."""
        (piece, _, cohort), parts = self.pieces, []
        for run in spans(len(contrasts), self._per_square.size, 2**23):
            loadings = self.found.loadings(contrasts[run], slice(None))
            parts.append(self._per_square @ np.square(loadings, loadings))
        both = np.concatenate(parts, axis=2)
        size, variance = (group_sum(both[:, i], piece, len(cohort)) for i in range(2))
        common = ~(contrasts * np.logical_not(self.found.common)).any(axis=1)
        total, of_cohort = (self._of_cohorts(each, common) for each in (size, variance))
        return Spread(size / np.where(total > 0, total, 1), variance, of_cohort, common)

    @cached_property
    def each(self) -> Spread:
        """That of every coefficient."""
        return self.spread(np.eye(len(self.fit.names)))

    def _of_cohorts(self, values: Array, common: Array) -> Array:
        """Give each piece the sum of the `values` [P, q] in its cohort."""
        totals = group_sum(values, self.pieces[2], len(self.panel.events.effect))
        totals[:-1, common] = totals[:-1, common].sum(axis=0)
        return np.asarray(totals[self.pieces[2]])

    def of_clusters(self, values: Array) -> Array:
        return group_sum(values, self.pieces[1], self.clusters.size)

    def df(self, spread: Spread, factors: Array) -> Array:
        """Return Satterthwaite's [q], if the pieces' squared scores count by `factors` [P, q]."""
        share, other = spread.share, spread.variance - spread.share * spread.of_cohort / 2
        both = factors * share * other
        between = factors * share**2 * self._of_cohorts(factors * other**2, spread.common)
        between = 2 * (between + both * (self._of_cohorts(both, spread.common) - 2 * both)).sum(0)
        own = self.of_clusters(factors * spread.shown)
        squares = (own**2).sum(axis=0) + np.maximum(between, 0)
        df = np.divide(own.sum(axis=0) ** 2, squares, out=np.ones(len(squares)), where=squares > 0)
        return np.clip(df, 1, self.clusters.size - 1)

    def corrected(self, counted: Array) -> Estimate:
        """Return CR2 over the clusters [G] that are `counted`."""
        (piece, cluster, cohort), found = self.pieces, self.found

        def factors(spread: Spread) -> Array:
            shown = spread.shown * counted[cluster, None]
            return np.divide(spread.variance, shown, out=np.zeros(shown.shape), where=shown > 0)

        def test_df(contrasts: Array) -> tuple[float, float]:
            spread = self.spread(contrasts)
            eta = float(self.df(spread, factors(spread)).min())
            left = eta - len(contrasts) + 1
            return (left, left / eta) if left > 0 else (np.nan, np.nan)

        scores = group_sum(found.scores, piece, len(cluster)) * np.sqrt(own := factors(self.each))
        if found.leverage is not None:
            scores /= np.sqrt(1 - np.minimum(np.bincount(piece, found.leverage), 0.75))[:, None]
        if found.mix is not None:  # Part of the differences between cohorts is only their noise.
            mix = self.of_clusters(group_sum(found.mix, piece, len(cluster))) * counted[:, None]
            treated = cohort < len(self.panel.events.effect) - 1
            noise, squares = (
                (self.each.share * scores**2)[treated].sum(axis=0),
                (mix**2).sum(axis=0),
            )
            mix *= np.sqrt(np.maximum(squares - noise, 0) / np.where(squares > 0, squares, 1))
        scores = self.of_clusters(scores) + (0 if found.mix is None else mix)
        method = "CR2 within cohorts, with Satterthwaite degrees of freedom."
        notes = tuple(cluster_notes(self))
        return Estimate(scores.T @ scores, self.df(self.each, own), method, notes, test_df=test_df)


@precision.register
def _(sums: UnitSums, contrasts: Array) -> Precision:
    spread = sums.spread(contrasts)
    variance = sums.of_clusters(spread.variance)
    total = np.maximum(variance.sum(axis=0), 1e-300)
    bias = 1 / np.mean(total / np.maximum(spread.shown.sum(axis=0), 1e-12 * total))
    df = 1 / np.mean(1 / sums.df(spread, np.ones(spread.share.shape)))
    alone = np.where(variance.max(axis=0) > 0.8 * total, variance.argmax(axis=0), -1)
    return Precision(len(contrasts), float(bias), float(df), tuple(alone.tolist()))


def jackknife(sums: UnitSums, **ignored: Any) -> Estimate:
    """Estimate everything again without each cluster (Karim, Nielsen, MacKinnon and Webb, 2026)."""
    codes, size, fit = sums.origin.clusters.codes, sums.clusters.size, sums.fit
    moves, lost = np.zeros((size, len(fit.names))), np.zeros(len(fit.names), bool)
    for cluster in progress(range(size), "Leaving out each cluster"):
        panel = replace(sums.panel, weights=sums.panel.weights * (codes != cluster))
        try:
            found = sums.solution.estimate(panel)
        except InputError as error:
            raise NotApplicableError(
                f"CR3 must do without each cluster in turn. {error}"
            ) from error
        moves[cluster], lost = (found.params - fit.params) * found.known, lost | ~found.known
    names = [name for name, bad in zip(fit.names, lost & fit.identified, strict=True) if bad]
    return Estimate(
        moves.T @ moves * (size - 1) / size,
        size - 1,
        "CR3, the cluster jackknife about the full estimate, with factor (G-1)/G.",
        (*cluster_notes(sums), *[Note.of("lone-cluster", names=names, name="CR3")] * bool(names)),
    )
