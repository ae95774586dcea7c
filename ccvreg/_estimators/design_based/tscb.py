"""The two-stage cluster bootstrap: Algorithm 1 of Abadie et al. (2023).

Given the number of units drawn from each cell, `count` [B, g, A], the expected Gram matrix,
the expected score and the score's variance are count-weighted sums of the cells' moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ccvreg._arrays.kernels import WORK_SIZE, joined, spans
from ccvreg._arrays.matrices import outer_sum
from ccvreg._common import options
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimator, RestsOn
from ccvreg._estimators.design_based.common import TreatmentVariance, UseCluster, design_based
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg._sums.cells import CellMoments, CellSums


@dataclass(frozen=True)
class Moments:
    """`CellMoments` per unit drawn."""

    cell_gram: Array
    mean: Array
    cov: Array
    centres: Array | None

    @classmethod
    def per_unit(cls, sums: CellMoments, count: Array) -> Moments:
        n = np.maximum(count, 1)[..., None]
        mean = sums.total / n
        cov = sums.square / n[..., None] - mean[..., :, None] * mean[..., None, :]
        return cls(sums.gram / n[..., None], mean, cov, sums.centres)

    @property
    def width(self) -> int:
        return int(self.mean.shape[-1])

    def gram(self, count: Array, pooled: bool = False) -> Array:
        """Return each draw's Gram matrix [B, r, r], or their sum [1, r, r]."""
        gram = np.tensordot(count.sum(axis=0)[None] if pooled else count, self.cell_gram, 2)
        if self.centres is not None:
            weight_sum, gaps = self._gaps(count, self.centres)
            x_gaps = gaps[..., :-1].reshape(len(gram), -1, gram.shape[-1])
            gram += (x_gaps * weight_sum.reshape(len(gram), -1, 1)).transpose(0, 2, 1) @ x_gaps
        return gram

    def scores(self, count: Array) -> Array:
        """Return each cluster's score in each draw: [B, g, r]."""
        rank = self.cell_gram.shape[-1]
        scores = (count.transpose(1, 0, 2) @ self.mean[..., :rank]).transpose(1, 0, 2)
        if self.centres is not None:
            weight_sum, gaps = self._gaps(count, self.centres)
            scores += np.einsum("bga,bgar->bgr", weight_sum * gaps[..., -1], gaps[..., :-1])
        return scores

    def noise(self, count: Array, loadings: Array) -> Array:
        """Return the variance of ``loadings @ score``, summed over draws: [T, T]."""
        if self.centres is None:
            variance = np.tensordot(count, self.cov, 2)
            return (loadings @ variance @ loadings.transpose(0, 2, 1)).sum(axis=0)
        # A unit's score is ω (z + D)(e + U), where D and U are its cell's gaps.
        n_draws, _, rank = loadings.shape
        gaps = self._gaps(count, self.centres)[1].reshape(n_draws, -1, rank + 1)
        u_gap = gaps[..., -1].T[..., None, None]
        x_gap = (gaps[..., :-1] @ loadings.transpose(0, 2, 1)).transpose(1, 0, 2)[..., None]
        own = np.broadcast_to(loadings, (len(u_gap), *loadings.shape))
        weights = np.concatenate([own, own * u_gap, x_gap, x_gap * u_gap], axis=-1)
        weights *= np.sqrt(count.reshape(n_draws, -1).T)[..., None, None]
        cov = self.cov.reshape(-1, self.width, self.width)
        spread = (weights.reshape(len(cov), -1, self.width) @ cov).reshape(weights.shape)
        return np.tensordot(spread, weights, axes=([0, 1, 3], [0, 1, 3]))

    def project(self, loadings: Array, centre: Array) -> Moments:
        """Return the moments of ``loadings @ x`` [T], with scores taken at the fit `centre`."""
        n_targets = len(loadings)
        reduce, centres = loadings, None
        if self.centres is not None:
            reduce = np.zeros((2 * n_targets + 2, self.width))
            reduce[:-2, :-2], reduce[-2:, -2:] = np.kron(np.eye(2), loadings), np.eye(2)
            x_mean, u_mean = self.centres[..., :-1], self.centres[..., -1]
            centres = np.dstack([x_mean @ loadings.T, u_mean - x_mean @ centre])
        mean = _apply(reduce, self.mean)
        gram = _apply(loadings, self.cell_gram)
        mean[..., :n_targets] -= _apply(centre[None], gram.swapaxes(-1, -2))[..., 0]
        cov = _apply(reduce, _apply(reduce, self.cov).swapaxes(-1, -2))
        return Moments(_apply(loadings, gram.swapaxes(-1, -2)), mean, cov, centres)

    def _gaps(self, count: Array, centres: Array) -> tuple[Array, Array]:
        """Return each cell's weight in a draw, and its centre's distance from its cluster's."""
        weight_sum = count * self.mean[..., -1]
        total = np.einsum("bga->bg", weight_sum)[..., None]
        shares = weight_sum / np.where(total > 0, total, 1)
        cluster_centres = (shares.transpose(1, 0, 2) @ centres).transpose(1, 0, 2)
        return weight_sum, centres - cluster_centres[:, :, None]


def _apply(matrix: Array, stack: Array) -> Array:
    """Multiply the last axis of `stack` by `matrix`, in one product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix.T).reshape(*stack.shape[:-1], -1)


_LARGEST_POPULATION = 10**9 - 1
"""numpy's limit for hypergeometric draws. A larger population gives the same draws."""


class StageOne:
    """Draws for the `mixed` [G] clusters, whose cells hold `count` [G, A] units."""

    def __init__(self, count: Array, mixed: Array, q: float, rng: np.random.Generator) -> None:
        self.rng = rng
        self.fixed = count * ~mixed[:, None]
        """[G, A]. The units of the other clusters, which every draw keeps."""
        self._mixed = mixed
        self._sizes = count.sum(axis=1) * mixed
        self._donors = count[mixed]
        self._donor_sizes = self._sizes[mixed]
        self._population = round(min(len(self._donors) / q, _LARGEST_POPULATION))

    def draw(self, n_draws: int) -> list[tuple[Array, Array]]:
        """Return a layer for the first copy of each cluster, one for the second, and so on.

        A layer is the draws that it enters, and their units [draws, G, A].
        """
        copies = self._copies(n_draws)
        layers = []
        for copy in range(copies.max()):
            draws = np.flatnonzero((copies > copy).any(axis=1))
            layers.append((draws, self._assign(self._sizes * (copies[draws] > copy))))
        return layers

    def counts(self, clusters: slice, n_draws: int, width: int) -> Iterator[Array]:
        """Yield units [draws, clusters, A] for one copy of each of `clusters`, in batches."""
        sizes = self._sizes[clusters]
        for run in spans(n_draws, len(sizes) * self.fixed.shape[1] * width):
            yield self._assign(np.broadcast_to(sizes, (run.stop - run.start, len(sizes))))

    def copies_variance(self) -> float:
        """Return the variance of the number of times that a cluster is drawn."""
        drawn, population = len(self._donors), self._population
        base, extra = divmod(population, drawn)
        dealt = extra / drawn * (1 - extra / drawn)
        square = ((base + extra / drawn) ** 2 + dealt) / population**2
        sampled = drawn * (1 / drawn - square) * (population - drawn) / (population - 1)
        return sampled + dealt * (drawn / population) ** 2

    def _copies(self, n_draws: int) -> Array:
        """Draw clusters without replacement from the pseudo-population, without building it."""
        n_mixed = len(self._donors)
        copies = np.tile(self._mixed.astype(int), (n_draws, 1))
        if self._population > n_mixed:
            base, extra = divmod(self._population, n_mixed)
            available = base + (np.arange(n_mixed) < extra)
            drawn = self.rng.multivariate_hypergeometric(available, n_mixed, size=n_draws)
            copies[:, self._mixed] = self.rng.permuted(drawn, axis=1)
        return copies

    def _assign(self, sizes: Array) -> Array:
        """Give each cluster of `sizes` units a random donor's shares, rounding down."""
        donor = self.rng.integers(len(self._donors), size=sizes.shape)
        units = sizes[..., None] * self._donors[donor] // self._donor_sizes[donor][..., None]
        return units.astype(float)


LEAST_UNITS = 20
"""In the median cluster, for TSCB to be reliable."""

_RIDGE = 1e-11


def tscb(
    sums: Sums,
    sampling: Sampling,
    *,
    method: str = "moments",
    n_boot: int = 2000,
    rng: options.Seed,
) -> TreatmentVariance:
    """Bootstrap the mixed clusters, and add the cluster variance of the rest."""
    cells = sums.each_cell
    if cells.mixed.sum() < 2:
        raise UseCluster("fewer than two clusters have every arm")
    stage = StageOne(cells.count, cells.mixed, sampling.q, options.generator(rng))
    if method == "resample":
        boot, how = _resampled(sums.exact_cells, stage, n_boot), f"{n_boot:,} resamples"
    elif _draws_are_cheap(cells):
        boot, how = _drawn(cells, stage, n_boot), f"{n_boot:,} draws, stage 2 by moments"
    else:
        boot, how = _linearised(cells, stage, n_boot), "both stages by moments"
    weight = cells.weight(cells.mixed)
    return TreatmentVariance(
        weight * (boot + _single_arm_terms(cells)) + (1 - weight) * cells.cr0,
        f"Algorithm 1 of Abadie et al. (2023), with {how}, {options.describe_seed(rng)}.",
        _cautions(cells),
        {"method": method, "n_boot": n_boot, "rng": rng},
    )


def _resampled(cells: CellSums, stage: StageOne, n_boot: int) -> Array:
    """Draw both stages and refit."""
    fixed_gram, fixed_score = _fixed_part(cells, stage)
    estimates = []
    for _ in progress(range(n_boot), "TSCB draws"):
        gram, score = fixed_gram.copy(), fixed_score.copy()
        for _, count in stage.draw(1):
            part = cells.resample(count[0], stage.rng)
            gram += part[0]
            score += part[1]
        loadings, identified = _loadings(gram[None], cells.target)
        estimates.append(loadings[identified] @ score)
    return _covariance(np.concatenate(estimates))


def _fixed_part(cells: CellSums, stage: StageOne) -> tuple[Array, Array]:
    """Return the Gram matrix and the score of the clusters that lack an arm."""
    rank = cells.target.shape[1]
    gram, score = np.zeros((rank, rank)), np.zeros(rank)
    if not cells.mixed.all():
        for run, moments in _moments(cells):
            gram += moments.gram(stage.fixed[None, run])[0]
            score += moments.scores(stage.fixed[None, run])[0].sum(axis=0)
    return gram, score


def _drawn(cells: CellSums, stage: StageOne, n_boot: int) -> Array:
    """Draw stage 1; take the mean and variance of stage 2 from the cells' moments."""
    moments = joined([part for _, part in _moments(cells)])
    fixed_gram = moments.gram(stage.fixed[None])
    fixed_score = moments.scores(stage.fixed[None]).sum(axis=1)
    n_targets, rank = cells.target.shape
    estimates, noise = [], np.zeros((n_targets, n_targets))
    runs = list(spans(n_boot, cells.count.size * n_targets * moments.width + rank**2))
    for run in progress(runs, "TSCB draws"):
        n_draws = run.stop - run.start
        layers = stage.draw(n_draws)
        gram, score = np.repeat(fixed_gram, n_draws, 0), np.repeat(fixed_score, n_draws, 0)
        for draws, count in layers:
            gram[draws] += moments.gram(count)
            score[draws] += moments.scores(count).sum(axis=1)
        loadings, identified = _loadings(gram, cells.target)
        loadings[~identified] = 0
        estimates.append((loadings @ score[..., None])[identified, :, 0])
        for draws, count in layers:
            noise += moments.noise(count, loadings[draws])
    means = np.concatenate(estimates)
    return _covariance(means) + noise / len(means)  # cov(H⁻¹ t) + mean(H⁻¹ Ω H⁻¹)


def _linearised(cells: CellSums, stage: StageOne, n_boot: int) -> Array:
    """Expand the estimate about the bootstrap's mean Gram matrix, making it a sum over clusters.

    The variance is then a sum of the clusters' own. Each is measured on a few donors, since
    the errors average out, and the draw of clusters at q < 1 is taken in closed form.
    """
    sizes = cells.sizes[cells.mixed].astype(float)
    effective = (sizes**2).sum() ** 2 / (sizes**4).sum()
    n_donors = int(np.clip(100_000 / effective, 2, n_boot))
    n_targets, rank = cells.target.shape

    # First pass: the mean of H and of t over stage 1, and the estimate that they give.
    gram, score = np.zeros((rank, rank)), np.zeros(rank)
    kept = list(_moments(cells)) if _table_size(cells) <= 16 * WORK_SIZE else None
    for run, moments in kept or _moments(cells):
        for count in stage.counts(run, n_donors, rank):
            count = count + stage.fixed[run]
            gram += moments.gram(count, pooled=True)[0] / n_donors
            score += moments.scores(count).sum(axis=(0, 1)) / n_donors
    loadings = _loadings(gram[None], cells.target)[0][0]
    centre = np.linalg.solve(gram + _RIDGE * np.eye(rank), score)

    # Second pass: how each cluster's term varies with its donor, and in stage 2.
    within, noise = np.zeros((2, n_targets, n_targets))
    means = np.zeros((len(cells.count), n_targets))
    for run, moments in kept or _moments(cells):
        moments = moments.project(loadings, centre)
        for count in stage.counts(run, n_donors, n_targets * moments.width):
            influence = moments.scores(count)
            means[run] += influence.sum(axis=0) / n_donors
            within += outer_sum(influence)
            identity = np.broadcast_to(np.eye(n_targets), (len(count), n_targets, n_targets))
            noise += moments.noise(count, identity) / n_donors
    within = (within - n_donors * outer_sum(means)) / (n_donors - 1)
    # The spread of the clusters' mean terms, net of the noise from having few donors.
    between = len(sizes) * np.atleast_2d(np.cov(means[cells.mixed].T)) - within / n_donors
    return within + noise + stage.copies_variance() * between


def _table_size(cells: CellSums) -> int:
    rank = cells.target.shape[1]
    return cells.count.size * (2 * rank + 2 if cells.fixed_effects else rank) ** 2


def _draws_are_cheap(cells: CellSums) -> bool:
    (n_targets, rank), table = cells.target.shape, _table_size(cells)
    return len(cells.count) <= 500 and table <= WORK_SIZE and table * n_targets + rank**3 <= 2e6


def _moments(cells: CellSums) -> Iterator[tuple[slice, Moments]]:
    for sums in cells.moments():
        yield sums.clusters, Moments.per_unit(sums, cells.count[sums.clusters])


def _loadings(gram: Array, target: Array) -> tuple[Array, Array]:
    """Return target H⁻¹ [B, T, r] for each H in `gram`, and whether it determines the target.

    A tiny ridge lets a draw lack a rare control. It shows only where the target needs it.
    """
    right = np.broadcast_to(target.T, (len(gram), *target.T.shape))
    loadings = np.linalg.solve(gram + _RIDGE * np.eye(gram.shape[1]), right).transpose(0, 2, 1)
    identified = np.linalg.norm(loadings, axis=2) <= 1e6 * np.linalg.norm(target, axis=1)
    return loadings, np.asarray(identified.all(axis=1))


def _covariance(estimates: Array) -> Array:
    if len(estimates) < 2:
        raise UseCluster("the bootstrap samples do not identify the treatment's coefficient")
    return np.atleast_2d(np.cov(estimates.T))


def _single_arm_terms(cells: CellSums) -> Array:
    """Return what holding the other clusters fixed leaves out. The paper has no such clusters."""
    mixed = cells.mixed
    terms = outer_sum(cells.influence[0][~mixed].sum(axis=1))
    if not cells.fixed_effects:  # Mixed clusters' shares differ from μ, which no donor shows.
        gap = cells.count[mixed].sum(axis=0) / cells.sizes[mixed].sum() - cells.shares
        terms += outer_sum(cells.sizes[mixed, None] * (gap @ cells.means[mixed]))
    return terms


def _cautions(cells: CellSums) -> tuple[Note, ...]:
    median = np.median(cells.sizes)
    if median >= LEAST_UNITS:
        return ()
    return (Note.of("small-for-tscb", median=median, least=LEAST_UNITS),)


TSCB = Estimator(
    "TSCB",
    partial(design_based, "TSCB", tscb),
    needs=(*needs.DESIGN, needs.refits, needs.regressors),
    rests_on=RestsOn.DESIGN,
    options={"method": options.choice("moments", "resample"), **options.DRAWS},
    study_options={"n_boot": 200},
)
