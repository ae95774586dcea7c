"""Measures of clustering, from the same sums that the estimators use."""

from itertools import permutations

import numpy as np
from scipy import special

from ccvreg._common.types import Array
from ccvreg._design.treatment import Treatment
from ccvreg._estimators.design_based.assignment import fit_assignment
from ccvreg._sums.base import CellSums, Sums
from ccvreg._sums.memory.cells import RowCells


def correlations(sums: Sums, contrast: Array) -> tuple[float, float, float, float]:
    """Return within-cluster correlations, and the factor of Moulton (1986) on a standard error.

    They are of the residual, of the regressor net of the others, and of their product.
    """
    clusters, loading, one = sums.clusters, contrast @ sums.fit.basis, _constant(sums)
    size = clusters.sizes.astype(float)
    companions = size @ (size - 1) / size.sum()

    def correlation(totals: Array, squares: float) -> float:
        return (
            float((totals @ totals / squares - 1) / companions)
            if companions and squares > 0
            else np.nan
        )

    residual = correlation(clusters.scores @ one, one @ sums.row_meat @ one)
    x_totals = clusters.x_total @ loading * size / clusters.weight_sum
    regressor = correlation(x_totals, loading @ loading * size.sum() / clusters.weight_sum.sum())
    product = correlation(clusters.scores @ loading, loading @ sums.row_meat @ loading)
    moulton = float(np.sqrt(np.maximum(1 + residual * regressor * companions, 0)))
    return residual, regressor, product, moulton


def _constant(sums: Sums) -> Array:
    """Return the direction of the working basis that is 1 in every row; NaN if there is none."""
    one = sums.clusters.x_total.sum(axis=0)
    return one if one @ one > (1 - 1e-8) * sums.clusters.weight_sum.sum() else one * np.nan


def assignment_spread(cells: CellSums, arm: int) -> tuple[float, float]:
    """Return the SD of the clusters' probabilities of `arm`, and a p-value for no spread."""
    several = cells.sizes >= 2
    fitted = fit_assignment(cells, several) if several.sum() >= 2 else None
    expected = np.outer(cells.sizes, cells.shares)
    statistic = ((cells.count - expected) ** 2 / expected).sum() * (1 - 1 / cells.sizes.sum())
    pvalue = special.chdtrc((len(expected) - 1) * (expected.shape[1] - 1), statistic)
    if fitted is None:
        return np.nan, np.nan
    spread, predicted = fitted
    explained = np.cov(predicted[:, arm], aweights=cells.sizes[several], ddof=0)
    return float(np.sqrt(spread[arm, arm] + explained)), float(pvalue)


def compared_arms(treatment: Treatment, contrast: Array) -> tuple[int, int, float]:
    """Return the arm and the base whose difference `contrast` measures, and the multiple of it.

    The multiple is 1/2 for a treatment coded ±1, and NaN if no such pair exists.
    """
    n_arms, own = len(treatment.arms), contrast[list(treatment.main)]
    coding = np.array(treatment.coding or np.eye(n_arms, len(own), -1))
    if np.count_nonzero(own) == np.count_nonzero(contrast):
        for base, arm in permutations(range(n_arms), 2):
            step = coding[arm] - coding[base]
            if step @ own > 0:
                multiple = float(own @ own / (step @ own))
                if np.allclose(multiple * step, own):
                    return arm, base, multiple
    return min(int(np.argmax(own)) + 1, n_arms - 1), 0, np.nan


def cluster_effects(sums: Sums, arm: int, base: int) -> tuple[Array, Array]:
    """Return how far each cluster's gap from `base` to `arm` is from the fit's, and its variance.

    The first [G] is NaN without a unit in both arms, the second without two.
    """
    cells, one = sums.cells, _constant(sums)
    mean, scatter, weight_sum = np.zeros((3, *cells.count.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        for part in cells.moments():
            run = part.clusters
            if part.centres is not None:
                mean[run], weight_sum[run] = part.centres[..., -1], part.total[..., -1]
                scatter[run] = part.square[..., -2, -2]
                continue
            one = np.pad(one, (0, part.total.shape[-1] - len(one)))
            total, weight_sum[run] = part.total @ one, part.gram @ one @ one
            mean[run] = total / weight_sum[run]
            scatter[run] = part.square @ one @ one - total**2 / cells.count[run]
        count = cells.count
        noise = np.where(
            count > 1, np.maximum(scatter, 0) / weight_sum**2 * count / (count - 1), np.nan
        )
    mean[count == 0] = np.nan
    return mean[:, arm] - mean[:, base], noise[:, arm] + noise[:, base]


def effect_spread(gaps: Array, noise: Array, sizes: Array) -> float:
    """Return the SD of the cluster effects, net of their estimation noise."""
    known = np.isfinite(gaps + noise)
    if known.sum() < 2:
        return np.nan
    gaps, noise, weights = gaps[known], noise[known], sizes[known] / sizes[known].sum()
    excess = weights @ (gaps - weights @ gaps) ** 2 - weights * (1 - weights) @ noise
    return float(np.sqrt(max(excess, 0) / (1 - weights @ weights)))


def has_long_runs(cells: CellSums) -> bool:
    """Tell whether neighbouring rows of a cluster share an arm far more often than by chance."""
    if not isinstance(cells, RowCells) or cells.units is not None:
        return False
    cluster = cells.clusters.codes
    neighbours = cluster[1:] == cluster[:-1]
    count, size = cells.count.astype(float), cells.sizes.astype(float)
    chance = (count * (count - 1)).sum(axis=1) / np.maximum(size * (size - 1), 1)
    pairs = np.bincount(cluster[1:][neighbours], minlength=len(size))
    excess = np.count_nonzero(neighbours & (cells.arm[1:] == cells.arm[:-1])) - pairs @ chance
    return bool(excess > 0.5 + 3 * np.sqrt(pairs @ (chance * (1 - chance))))
