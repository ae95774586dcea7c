"""The causal cluster variance: equations 13, 14 and 20 of Abadie et al. (2023)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ccvreg._arrays.kernels import spans
from ccvreg._arrays.matrices import flip, outer_sum
from ccvreg._common import options
from ccvreg._common.progress import announce, progress
from ccvreg._common.types import Array
from ccvreg._design.arguments import Sampling
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimator, RestsOn
from ccvreg._estimators.design_based.common import (
    AAIW,
    AAIW_REFERENCE,
    TreatmentVariance,
    cluster_effects,
    design_based,
    fixed_effects_ccv,
)
from ccvreg._notes import Note, counted
from ccvreg._sums.base import Sums
from ccvreg._sums.cells import CellSums, Halves
from ccvreg.exceptions import InputError

_NOISE = 0.01
"""By default, splits are added until seed noise is this share of the standard error."""

_MAX_PAIRS = 1024


def ccv(
    sums: Sums,
    sampling: Sampling,
    *,
    n_splits: int | None = None,
    splits: Array | None = None,
    rng: options.Seed,
) -> TreatmentVariance:
    """Return q V(1) + (1 - q) CR0, where V(1) is equation 13; equation 20 with fixed effects."""
    if splits is not None and n_splits not in (None, splits.shape[1]):
        raise InputError("Give either splits or n_splits, not both.")
    cells = sums.cells
    if cells.fixed_effects:
        return fixed_effects_ccv(cells, sampling.q)
    needs.two_arms(sums, "Without fixed effects, CCV")  # A fall-back comes first.
    cells = sums.each_cell if splits is None and n_splits is None else sums.exact_cells
    # Equation 14, but for the split term: the spread of the clusters' effects, and CR0.
    effects = outer_sum(cluster_effects(cells), cells.sizes)
    fixed = sampling.q * (1 - sampling.p) * effects + (1 - sampling.q) * cells.cr0
    if splits is not None:
        terms = [_term(cells, cells.halves(cells.unit_split(z))) for z in splits.T]
        draws, method = np.concatenate(terms), counted(len(terms), "given split")
        details: dict[str, Any] = {"n_splits": len(terms)}
    else:
        draws, count = _random_splits(cells, n_splits, rng, sampling.q, fixed)
        noise = _noise(sampling.q * draws + fixed)
        method = f"{counted(count, 'split')}, {options.describe_seed(rng)}"
        method += f", seed noise {max(noise, 0.001):.1%}" if np.isfinite(noise) else ""
        details = {"n_splits": count, "rng": rng, "seed_noise": noise}
    total = sampling.q * draws.mean(axis=0) + fixed
    method = f"Equation 13 of Abadie et al. (2023), with {method}."
    return TreatmentVariance(total, method, _cautions(cells, total), details)


def _random_splits(
    cells: CellSums, n_splits: int | None, seed: options.Seed, q: float, fixed: Array
) -> tuple[Array, int]:
    """Return independent draws [S, T, T] of the split term, and the number of splits in them."""
    rng = options.generator(seed)
    if n_splits is not None:
        source = _split_units if cells.has_rows else _split_counts
        return np.concatenate(list(source(cells, n_splits, False, rng))), n_splits
    source = _split_units if _refits(cells) else _split_counts
    work = f"CCV refits {cells.target.shape[1]:,} regressors on every split"
    announce(refit_seconds(cells), work, "Use CCV-BC, or absorb the dummies after '|'.")
    batch = int(np.clip(20_000 // len(cells.count), 4, 32))
    draws: list[Array] = []
    for _ in range(_MAX_PAIRS // batch):
        draws += source(cells, batch, True, rng)
        if not _noise(q * np.concatenate(draws) + fixed) > _NOISE:
            break
    pairs = np.concatenate(draws)
    return pairs, 2 * len(pairs)


def refit_seconds(cells: CellSums) -> float:
    """Guess how long the default spends on refitting its splits."""
    if cells.fixed_effects or not _refits(cells):
        return 0
    return 3e-8 * float(cells.sizes.sum()) * cells.target.shape[1] ** 2


def _refits(cells: CellSums) -> bool:
    """Tell whether refitting on half the sample is possible, and may matter as much as seed noise.

    The effect is of the order of regressors / units and of 1 / clusters.
    """
    if not cells.has_rows:
        return False
    n_units, rank = int(cells.sizes.sum()), cells.target.shape[1]
    many_clusters = n_units**2 >= 10 * (cells.sizes.astype(float) ** 2).sum()
    if n_units * rank**2 > (2e6 if n_units > 30 * rank and many_clusters else 2e9):
        return False
    return n_units < 200 * rank or not (many_clusters or n_units > 50_000)


def _split_units(
    cells: CellSums, n_draws: int, paired: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """Split the units at random and refit, as the paper does. A pair swaps the two halves."""
    n_units = int(cells.sizes.sum())
    for _ in progress(range(n_draws), "CCV splits"):
        split = rng.random(n_units) < 0.5
        while split.all() or not split.any():
            split = rng.random(n_units) < 0.5
        sides = (split, ~split) if paired else (split,)
        yield np.mean([_term(cells, cells.halves(side)) for side in sides], axis=0)


def _split_counts(
    cells: CellSums, n_draws: int, paired: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """Draw only how many units of each cell go to each half, and average over which ones."""
    order = cells.arm_order
    for run in spans(n_draws, 4 * cells.means.size):
        second = np.empty((run.stop - run.start, *cells.count.shape))
        second[..., order] = rng.binomial(cells.count[:, order], 0.5, second.shape)
        sides = (second, cells.count - second) if paired else (second,)
        yield np.mean([_expected_term(cells, side) for side in sides], axis=0)


def _term(cells: CellSums, halves: Halves) -> Array:
    """Return Σ [(Σ V)² - (1 - Z) Σ V²] / Z² for each split: [S, T, T].

    V is a second-subsample unit's influence, less its cluster's effect in the first subsample.
    """
    first, size = halves.count[:, 0], halves.count[:, 1].sum(axis=2)[..., None]
    effect = np.einsum("sga,sgat->sgt", _effect_weights(cells, first), halves.total[:, 0])
    total = halves.total[:, 1].sum(axis=2)
    centred = total - size * effect
    cross = flip(effect) @ (total + centred) / 2
    squares = halves.square - cross - flip(cross)
    share = np.maximum(size.sum(axis=1), 1)[..., None] / cells.sizes.sum()
    return (flip(centred) @ centred - (1 - share) * squares) / share**2


def _expected_term(cells: CellSums, second: Array) -> Array:
    """Return the mean of `_term` over all splits with `second` [S, G, A] units in the second half.

    The term is quadratic in the halves' sums, so its mean is its value at their means plus a
    multiple of each cell's scatter. The fit is held at the full-sample estimate.
    """
    n = cells.count
    count = np.stack([n - second, second], axis=1)
    square = np.tensordot(second / np.maximum(n, 1), cells.influence[1], 2)
    at_means = _term(cells, Halves(count, count[..., None] * cells.means, square))
    # Which units go to the second half moves a cell's sum with variance `spread` times its
    # scatter. That enters (Σ V)² and Σ V² directly, and again through the first half's effect.
    size = second.sum(axis=2, keepdims=True)
    share = np.maximum(size.sum(axis=1, keepdims=True), 1) / cells.sizes.sum()
    weight = _effect_weights(cells, count[:, 0])
    spread = second * count[:, 0] / np.maximum(n * (n - 1.0), 1)
    loading = (1 + size * weight) ** 2 - (1 - share) * weight * (2 + size * weight)
    return at_means + np.tensordot(spread * loading / share**2, cells.scatter, 2)


def _effect_weights(cells: CellSums, first: Array) -> Array:
    """Return what turns cell sums into a cluster's effect; zero if either cell is empty."""
    return ((first[..., :1] * first[..., 1:]) > 0) * cells.shares / np.maximum(first, 1)


def _noise(draws: Array) -> float:
    """Return the largest simulation error of a standard error, as a share of it."""
    variances = np.diagonal(draws, axis1=1, axis2=2)
    mean = variances.mean(axis=0)
    if len(draws) < 2 or not (mean > 0).any():
        return float("nan")
    error = variances.std(axis=0, ddof=1) / np.sqrt(len(draws))
    return float((error[mean > 0] / mean[mean > 0]).max() / 2)


def _cautions(cells: CellSums, variance: Array) -> tuple[Note, ...]:
    notes = []
    if not cells.has_rows and cells.sizes.sum() < 50 * cells.target.shape[1]:
        notes.append(Note.of("lazy-splits"))
    if cells.weight(~cells.mixed) > 0.1:
        notes.append(Note.of("single-arm-clusters", share=cells.weight(~cells.mixed)))
    if (np.diag(variance) > np.diag(cells.cr0)).any():
        notes.append(Note.of("ccv-above-cluster"))
    return tuple(notes)


def _splits(name: str, value: Array) -> Array:
    table = value.reshape(len(value), -1)
    if not np.isin(table, (0, 1)).all():
        raise InputError(f"{name} must hold only True and False; True marks the second subsample.")
    table = table.astype(bool)
    if (table.all(axis=0) | ~table.any(axis=0)).any():
        raise InputError(f"Each of {name} must put some rows in each of the two subsamples.")
    return table


CCV = Estimator(
    "CCV",
    partial(design_based, "CCV", ccv),
    needs=(*needs.DESIGN, needs.least_squares),
    rests_on=RestsOn.DESIGN,
    options={"n_splits": options.whole(1, 100_000), "splits": _splits, "rng": options.seed},
    row_options=("splits",),
    study_options={"n_splits": 8},
    citation=(AAIW, AAIW_REFERENCE),
)
