"""The contract between a source of data and the estimators.

Shapes use these letters:

====  ==========================================================================================
N     rows
K     coefficients
r     the rank of the regressors
G     clusters
A     arms of the treatment; a *cell* is one arm of one cluster
T     coefficients that design-based theory covers: the treatment and its interactions
====  ==========================================================================================

Sums are taken in a *working basis*: the regressors x are rotated so that Σ ω x x' = I, where ω
is a row's weight. A sandwich then has no bread, collinear columns are gone, and tolerances do
not depend on units of measurement. A row's *score* is ω x û. A *unit* is what treatment was
assigned to: a row, or a group of rows whose scores are summed.

Clusters come in an order fixed by their contents (`in_canonical_order`), so that a seed gives
one answer whatever the ids and the order of the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ccvreg._arrays.grouping import Grouping, is_nested, without_trends
from ccvreg._arrays.kernels import arms_present, compact, group_sum, representatives, stable_order
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling, sampling
from ccvreg._design.attributes import Attributes
from ccvreg._design.surveys.strata import SampledStrata
from ccvreg._design.treatment import Dose, Treatment
from ccvreg._evidence.base import Evidence
from ccvreg._families.base import Family, Likelihood, Refitter, Regression, Whitening
from ccvreg._sums.tally import Tally
from ccvreg.exceptions import NotApplicableError


@dataclass(frozen=True)
class Rows:
    """The rows themselves, for estimators that no table of sums can serve."""

    x: Array
    """[N, r], after absorbing."""
    resid: Array
    weights: Array | None
    groups: tuple[Grouping, ...]
    time: Grouping | None
    """Its labels are sorted."""
    absorbed: tuple[Grouping, ...]
    exog: Array
    """[N, K]. The model's own columns."""

    @cached_property
    def weighted_resid(self) -> Array:
        return self.resid if self.weights is None else self.resid * self.weights


@dataclass(frozen=True)
class CellMoments:
    """First and second moments of the cells of a run of g clusters.

    Without cluster fixed effects z = x, e = û, and a unit's vector is v = Σ ω z e, so P = r.
    With them z and e are x and û centred in their cell, v = Σ ω (z e, z, e, 1), and P = 2r + 2.
    """

    clusters: slice
    gram: Array
    """[g, A, r, r]. Σ ω z z'."""
    total: Array
    """[g, A, P]. Σ v over units."""
    square: Array
    """[g, A, P, P]. Σ v v' over units."""
    centres: Array | None = None
    """[g, A, r + 1]. The weighted means of x and then û, with fixed effects."""


@dataclass(frozen=True)
class Halves:
    """Influence by cell in the two subsamples of each of S splits; index 1 is the second."""

    count: Array
    """[S, 2, G, A]."""
    total: Array
    """[S, 2, G, A, T]."""
    square: Array
    """[S, T, T]. The sum of squares over the second subsample."""


def count_params(fit: Regression, absorbed: Sequence[Grouping], groups: Sequence[Grouping]) -> int:
    """Count parameters for CR1 as fixest does: effects nested in clusters are left out."""
    nested = [
        e for e in without_trends(absorbed) if any(is_nested(e, clusters) for clusters in groups)
    ]
    return round(fit.n_rows - fit.df_resid) - sum(effect.size - 1 for effect in nested)


class ClusterSums(ABC):
    """Sums by cluster, for one-way clustering, of a source's `rows` or patterns.

    `groups` number the clusters in canonical order.
    """

    sizes: Array
    """[G]. Rows."""
    scores: Array
    """[G, r]."""
    dummies_beside_effects: bool
    """Whether the regressors span the clusters, which absorbing other effects has hidden."""

    def __init__(self, fit: Regression, rows: Rows, groups: Grouping) -> None:
        self.rows, self.name, self.labels, self.codes = (
            rows,
            groups.name,
            groups.labels,
            groups.codes,
        )
        self.n_params = count_params(fit, rows.absorbed, rows.groups)
        """The K of CR1's factor, in which absorbed effects nested in clusters count as one."""
        self.absorbed = any(is_nested(effect, rows.groups[0]) for effect in rows.absorbed)
        """Whether absorbed effects span the clusters."""

    @property
    def size(self) -> int:
        return len(self.sizes)

    @property
    def effective_size(self) -> float:
        """The number of equal clusters that would be as informative as these."""
        shares = self.sizes / self.sizes.sum()
        return float(1 / (shares @ shares))

    @cached_property
    def weight_sum(self) -> Array:
        """[G]. Σ ω."""
        if self.rows.weights is None:
            return self.sizes.astype(float)
        return np.bincount(self.codes, self.rows.weights, self.size)

    @cached_property
    def x_total(self) -> Array:
        """[G, r]. Σ ω x."""
        return group_sum(self.rows.x, self.codes, self.size, self.rows.weights)

    @cached_property
    def coarser(self) -> Array | None:
        """[G]. Codes of the finest absorbed effect that holds whole clusters, if there is one."""
        held = [effect for effect in self.rows.absorbed if is_nested(self.rows.groups[0], effect)]
        if not held:
            return None
        codes = np.zeros(self.size, dtype=np.intp)
        codes[self.codes] = max(held, key=lambda effect: effect.size).codes
        return codes

    @abstractmethod
    def grams(self) -> Iterator[tuple[slice, Array]]:
        """Yield Σ ω x x' [g, r, r] for consecutive runs of clusters, of bounded size."""

    def gram_times(self, vector: Array) -> Array:
        """Return (Σ ω x x') `vector` [G, r]."""
        return np.concatenate([gram @ vector for _, gram in self.grams()])

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Split the working basis into the directions constant within clusters, and the rest."""
        if self.dummies_beside_effects:
            # The dummies are no longer constant, but all else still has no mean in any cluster.
            return split_directions(self.x_total, self.weight_sum, above=1e-9)
        return split_directions(self.x_total, self.weight_sum)

    @property
    def has_effects(self) -> bool:
        """Whether each cluster has a fixed effect, absorbed or as a dummy."""
        return self.absorbed or self.has_dummies

    @property
    def has_dummies(self) -> bool:
        """Whether the regressors themselves span the clusters."""
        return self.dummies_beside_effects or (
            self.scores.shape[1] >= self.size and self.directions[0].shape[1] >= self.size
        )


class CellSums(ABC):
    """Sums by cell, for the design-based estimators.

    With cluster fixed effects, absorbed or as dummies, the basis here holds only the variation
    within clusters. A unit's *influence* is `target` [T, r] times its score: its term in the
    error of the T coefficients.
    """

    has_rows = False
    """Whether `halves`, `unit_split` and `resample` are available."""

    def __init__(self, sums: Sums, restored: Array) -> None:
        """`restored` are the c columns of `restored_effects`."""
        clusters, rows = sums.clusters, sums.clusters.rows
        more = group_sum(restored, clusters.codes, clusters.size, rows.weights)
        x_total = np.hstack([clusters.x_total, more])
        constant, varying = (
            split_directions(x_total, clusters.weight_sum) if restored.size else clusters.directions
        )
        self.count = sums.arm_counts
        self.fixed_effects = clusters.has_effects or constant.shape[1] >= clusters.size
        self.within = varying if self.fixed_effects else np.eye(x_total.shape[1])
        """[r + c, r]. The map to the basis here, from the working basis and those columns."""
        self._loadings = sums.fit.basis[list(sums.treatment.columns)]
        self.target = self._loadings @ self.within[: self._loadings.shape[1]]
        self.cluster_regressors = x_total @ constant / clusters.weight_sum[:, None]
        """[G, k]. A basis of the regressors that are constant within clusters."""
        coarser = None if self.fixed_effects else clusters.coarser
        self.coarser = np.zeros(clusters.size, dtype=np.intp) if coarser is None else coarser
        """[G]. The clusters' `coarser` codes; zero if there are none, or with cluster effects."""
        self._clusters, self._strata, self._blocks = clusters, sums.strata, sums.blocks

    @property
    @abstractmethod
    def influence(self) -> tuple[Array, Array]:
        """The sum of the units' influence [G, A, T], and of its square [G, A, T, T]."""

    @abstractmethod
    def moments(self) -> Iterator[CellMoments]:
        """Yield the moments of consecutive runs of clusters, of bounded size."""

    @abstractmethod
    def unit_meat(self) -> tuple[Array, int]:
        """Return Σ score² over units in the fit's own basis, and CR1's K for the units."""

    @abstractmethod
    def _weighted_sums(self, blocks: Array | None, n_blocks: int) -> tuple[Array, Array, Array]:
        """Return by cell the units, and the sums of v and v v', where v is (influence, weight).

        The cells are of the `blocks` that the source's rows are in, or else of the clusters.
        """

    @cached_property
    def tally(self) -> Tally:
        """The sums by cell of the strata within clusters, or else of the clusters."""
        blocks, clusters = self._blocks, self._clusters
        size = clusters.size if blocks is None else int(blocks.max()) + 1
        count, total, square = self._weighted_sums(blocks, size)
        sums = count, total[..., :-1], square[..., :-1, :-1]
        weights = total[..., -1], square[..., -1, -1], square[..., -1, :-1]
        if blocks is None or self._strata is None:
            explaining = self.cluster_regressors, self.coarser
            return Tally(*sums, *weights, *explaining, centred=self.fixed_effects)
        rows, first = clusters.rows, representatives(blocks, size)
        cluster, stratum = clusters.codes[first], self._strata.codes[first]
        means = group_sum(rows.x @ self._loadings.T, blocks, size, rows.weights)
        between = (means**2).T @ (1 / weights[0].sum(axis=1))
        centred = bool((between <= 1e-12 * (self._loadings**2).sum(axis=1)).all())
        # What clusters' effects take from the shares is counted by the products within them.
        regressors = np.empty((size, 0)) if self.fixed_effects else self.cluster_regressors[cluster]
        coarser = stratum if 3 * self._strata.size <= size else self.coarser[cluster]
        return Tally(*sums, *weights, regressors, coarser, cluster, centred)

    def halves(self, split: Array) -> Halves:
        """Refit on the units where `split` is false, and sum the influence at that fit."""
        raise needs_rows("Splitting the sample exactly")

    def unit_split(self, split: Array) -> Array:
        """Turn a split of the rows into one of the units."""
        raise needs_rows("The option 'splits'")

    def resample(self, count: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` [G, A] units from each cell; return their Gram matrix and score."""
        raise needs_rows("method='resample'")

    @cached_property
    def sizes(self) -> Array:
        return self.count @ np.ones(self.count.shape[1], np.int64)

    @cached_property
    def varying(self) -> Array:
        """[G]. Whether a cluster has more than one arm."""
        return arms_present(self.count) > 1

    @cached_property
    def mixed(self) -> Array:
        """[G]. Whether a cluster has every arm."""
        return arms_present(self.count) == self.count.shape[1]

    @cached_property
    def shares(self) -> Array:
        """[A]. Each arm's share of all units."""
        return self.count.sum(axis=0) / self.sizes.sum()

    @cached_property
    def means(self) -> Array:
        """[G, A, T]. Mean influence; zero in an empty cell."""
        return self.influence[0] / np.maximum(self.count, 1)[..., None]

    @cached_property
    def scatter(self) -> Array:
        """[G, A, T, T]. The squares of the influence about its cell mean."""
        total, square = self.influence
        return square - total[..., :, None] * self.means[..., None, :]

    @cached_property
    def hc0(self) -> Array:
        return self.influence[1].sum(axis=(0, 1))

    @cached_property
    def cr0(self) -> Array:
        totals = self.influence[0].sum(axis=1)
        return totals.T @ totals

    @cached_property
    def arm_order(self) -> Array:
        """An order of the arms that does not depend on which is the reference."""
        spread = self.count.T @ np.sqrt(np.arange(len(self.count)) + 2.0)
        return np.lexsort((spread, self.shares))

    def weight(self, clusters: Array) -> float:
        """Return π: the share of Σ size² that the clusters marked in `clusters` [G] hold."""
        squares = self.sizes.astype(float) ** 2
        return float(squares[clusters].sum() / squares.sum())


class Sums(ABC):
    """Everything that estimators may ask of a fitted regression.

    Each part is computed when it is first read. Estimators declare the parts that they need
    (``_estimators.needs``); one that is read though it is lacking raises `NotApplicableError`.
    """

    family: Family
    fit: Regression
    cluster_counts: Mapping[str, int]
    """Each cluster variable, with its number of clusters."""
    assignment: str | None
    """The assignment unit, if it is not the row."""
    strata: Grouping | None = None
    """The assignment strata of `score_rows`."""
    attributes: Attributes | None = None
    likelihood: Likelihood | None = None
    """If the model was fitted by iteration."""
    stages: Any = None
    """If it has instruments."""
    whitening: Whitening | None = None
    """If it is generalised least squares."""
    cohorts: Any = None
    """If it is an event study."""
    has_rows = False
    is_survey = False
    """Whether the user gave sampling strata, their sizes or a subpopulation."""

    @property
    @abstractmethod
    def survey(self) -> SampledStrata:
        """The strata and clusters that `score_rows` were drawn from."""

    def sampling(self, fractions: Mapping[str, Any]) -> Sampling:
        """Return p and q, given the checked `fractions`."""
        counted = self.is_survey and len(self.cluster_counts) < 2
        return sampling(fractions, self.cluster_counts, self.survey if counted else None)

    @property
    def as_designed(self) -> Sums:
        """The sums whose regressors hold what was assigned: with instruments, the reduced form."""
        return self

    @property
    def weighs_moments(self) -> bool:
        """Whether the estimates depend on weights that were estimated for spare instruments."""
        return self.family.efficient and self.stages.spare.size > 0

    @property
    def refitter(self) -> Refitter | None:
        return self.whitening.refitter if self.whitening else self.likelihood or self.stages

    @property
    def expected(self) -> Sums:
        """The sums under the expected information. Their clusters are in the same order."""
        return self

    def in_eigenvectors(self) -> tuple[Sums, Array] | None:
        """For GLS, return the sums of its `Whitening.eigenrows`, and their variances."""
        return None

    @property
    def single_rows(self) -> Array | bool:
        """Which of `score_rows` are one row each."""
        return True

    @property
    def units_of_rows(self) -> Grouping | None:
        """The assignment unit of each of `score_rows`, if the source knows it."""
        return None

    @property
    @abstractmethod
    def ssr(self) -> float:
        """Σ ω û²."""

    @property
    @abstractmethod
    def row_meat(self) -> Array:
        """[r, r]. Σ score² over rows."""

    @abstractmethod
    def scaled_row_meat(self, scale: Array) -> Array:
        """Return Σ scale · score² over rows, given a `scale` for each of `score_rows`."""

    @property
    @abstractmethod
    def population_meat(self) -> tuple[Array, float]:
        """Σ score² / w [r, r] and Σ w, for sampling weights w."""

    @property
    @abstractmethod
    def leverage(self) -> Array:
        """Σ ω x'x for each of `score_rows`."""

    @cached_property
    def cluster_leverage(self) -> dict[str, Array]:
        """For each cluster variable, the sum of `leverage` by its own codes."""
        column = self.leverage[:, None]
        return {g.name: group_sum(column, g.codes, g.size)[:, 0] for g in self.score_rows.groups}

    @abstractmethod
    def gram_root(self, members: Array) -> Array:
        """Return F [m, r], with m at most r, such that F'F is Σ ω x x' over some `score_rows`."""

    @property
    def fits_exactly(self) -> bool:
        """Whether the residuals are only rounding error, on which any test would be noise."""
        fit, lengths = self.fit, self.fit.lengths
        known = fit.identified & (lengths > 0)
        explained = np.max(fit.params[known] ** 2 / lengths[known], initial=0)  # A lower bound.
        return bool(fit.df_resid <= 0 or self.ssr <= 1e-24 * explained)

    @property
    @abstractmethod
    def clusters(self) -> ClusterSums: ...

    @property
    @abstractmethod
    def treatment(self) -> Treatment: ...

    @property
    @abstractmethod
    def arm_counts(self) -> Array:
        """[G, A]. The units in each cell. Counting them is far cheaper than `cells`."""

    @property
    @abstractmethod
    def cells(self) -> CellSums: ...

    @property
    def exact_cells(self) -> CellSums:
        """`cells` that refit more absorbed effects in splits and draws, at a cost."""
        return self.cells

    @cached_property
    def dose(self) -> Dose | None:
        """The treatment, if it is continuous. `treatment` then refuses."""
        return None

    @cached_property
    def split_dose(self) -> Sums | None:
        """These sums with a binary treatment, a dose above its cluster's mean, for the guards."""
        return None

    @property
    def main_columns(self) -> Sequence[int]:
        """The columns to report by default: the dose's, or one for each arm."""
        return [self.dose.main] if self.dose else self.treatment.main

    @property
    def covered(self) -> Sequence[int]:
        """[T]. The columns that are made from the treatment."""
        return (self.dose or self.treatment).columns

    @property
    def strata_hold_units(self) -> bool:
        """Whether each assignment unit lies in one stratum. If not, strata say nothing of them."""
        return True

    @cached_property
    def blocks(self) -> Array | None:
        """Number `score_rows` by cluster and stratum, if the strata divide any cluster."""
        if self.strata is None or len(self.cluster_counts) != 1 or not self.strata_hold_units:
            return None
        clusters, size = self.clusters, self.strata.size
        codes, used = compact(clusters.codes * size + self.strata.codes, clusters.size * size)
        return codes if len(used) > clusters.size else None

    @cached_property
    def evidence(self) -> Evidence:
        """What the source found that may contradict the design."""
        return Evidence()

    @cached_property
    def rare_indicators(self) -> Mapping[str, int]:
        """Without a treatment: the 0/1 terms that take a value in one or two clusters only."""
        return {}

    @property
    def slopes(self) -> Sequence[int]:
        """The coefficients that a reader may care about, as written: no dummies of controls."""
        return [j for j, name in enumerate(self.fit.names) if name not in ("Intercept", "const")]

    @property
    def as_rows(self) -> Any:
        """`RowSums` of the rows, or of stand-ins with the same cross-products in each pattern."""
        raise needs_rows("This method")

    @property
    def rows(self) -> Rows:
        raise needs_rows("This method")

    @property
    def score_rows(self) -> Rows:
        """Rows, or sums of rows that share their clusters and effects. Only their scores count."""
        return self.rows

    def require_one_way(self) -> None:
        """Raise unless there is exactly one cluster variable."""
        if not self.cluster_counts:
            raise NotApplicableError(
                "This needs clusters. Give groups= to the model, or in cov_kwds."
            )
        if len(self.cluster_counts) > 1:
            raise NotApplicableError(
                f"This needs one cluster variable, not {len(self.cluster_counts)}. "
                "Name one in groups, or use cov_type='cluster' for multi-way clustering."
            )


def needs_rows(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} needs the rows, which a lazy fit leaves where they are. "
        "Load the data and use ccvreg.ols."
    )


def in_canonical_order(groups: Grouping, sizes: Array, ssr: Array) -> Grouping:
    """Number the clusters by their rows `sizes` [G], then by their Σ ω û² [G]."""
    total = ssr.sum()
    order = np.argsort(np.round(ssr / total, 13) if total > 0 else ssr, kind="stable")
    order = order[stable_order(sizes[order], sizes.max())]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return Grouping(groups.name, rank.take(groups.codes), groups.labels[order])


def split_directions(
    x_total: Array, weight_sum: Array, above: float = 1 - 1e-9
) -> tuple[Array, Array]:
    """Return orthonormal bases of the directions constant within clusters, and of the rest.

    A direction is constant within clusters when `above` of its unit variance lies between them.
    """
    between, vectors = np.linalg.eigh((x_total / weight_sum[:, None]).T @ x_total)
    constant = between > above
    return vectors[:, constant], vectors[:, ~constant]
