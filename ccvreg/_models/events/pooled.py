"""CR2 for an event study, with the noise of tiny cohorts taken from all clusters: our extension.

A cluster that is alone in its cohort has no residuals, and two have only their difference. Such a
cluster's term in the estimates is a'e, for known loadings a and its mean errors e by period. As in
Conley and Taber (2011), the others show the covariance of e over time. As in Ferman and Pinto
(2019), its scale is A + B / size.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ccvreg._arrays.absorb import absorb
from ccvreg._arrays.kernels import compact, group_sum, spans
from ccvreg._arrays.matrices import outer_sum, square_root
from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, no_units
from ccvreg._estimators.leverage.cr2 import CR2, cr2
from ccvreg._estimators.noise_by_size import RATIOS, cautious, cell_sizes, log_likelihood
from ccvreg._inference import registry
from ccvreg._models.events.solver import Averages
from ccvreg._models.events.units import UnitSums
from ccvreg._notes import counted
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError

_FEW = 2


@dataclass(frozen=True)
class CohortClusters:
    """The P pieces into which cohorts cut the clusters, with tables [P, T] by period."""

    cell: Array
    """[N]. Each row's place in a table."""
    cluster: Array
    cohort: Array
    """[P], both."""
    weight: Array
    lone: Array
    """Where the fit leaves no mean residual, whatever the outcome."""
    rare: Array
    """[P]. The whole clusters that share some mean with at most one other."""
    size: Array
    """The noise of a mean falls in proportion to this."""

    def per_period(self, table: Array) -> Array:
        return table.sum(axis=1) / np.count_nonzero(self.weight, axis=1)

    def means(self, weighted: Array) -> Array:
        totals = np.bincount(self.cell, weighted, self.weight.size).reshape(self.weight.shape)
        return totals / np.where(self.weight > 0, self.weight, 1)


def cohort_clusters(sums: Sums) -> CohortClusters:
    """Cut the clusters."""
    is_whole, sums = not isinstance(sums, UnitSums), _of_rows(sums)
    events, clusters, rows = sums.solution.events, sums.clusters, sums.rows
    n_cohorts, n_periods = events.column.shape
    piece, used = compact(clusters.codes * n_cohorts + events.cohort, clusters.size * n_cohorts)
    cell, shape = piece * n_periods + events.time.codes, (len(used), n_periods)
    weight = np.bincount(cell, rows.weights, shape[0] * shape[1]).reshape(shape)
    seen = (weight > 0) & (np.count_nonzero(weight, axis=1) > 1)[:, None]

    # The rows that share a mean: those of a column, or else a period's controls.
    cluster, cohort = np.divmod(used, n_cohorts)
    mean = np.where(events.column >= 0, events.column + n_periods + 1, n_periods)
    mean[-1] = np.arange(n_periods)
    sharing = np.bincount(mean[cohort][seen], minlength=mean.max() + 1)
    sharing[n_periods] = len(used)  # A base counts through the cohort's other periods.
    lone = seen & (_no_residual(sums, cell, weight) if is_whole else sharing[mean[cohort]] == 1)
    rare = (lone | seen & (sharing[mean[cohort]] <= _FEW)).any(axis=1)
    at_stake = rare if rare.any() else cohort < n_cohorts - 1
    size = cell_sizes(sums, cell, np.repeat(at_stake, n_periods)).reshape(shape)
    rare &= (np.bincount(cluster) == 1)[cluster]
    return CohortClusters(cell, cluster, cohort, weight, lone, rare, size)


def _of_rows(sums: Sums, of_cells: bool = False) -> Sums:
    return sums.with_residuals(of_cells) if isinstance(sums, UnitSums) else sums


def _no_residual(sums: Sums, cell: Array, weight: Array) -> Array:
    """Fit the whole regression to seeded noise, to see where the mean residuals must be zero."""
    rows, noise = sums.rows, np.random.default_rng(0).normal(size=(len(cell), 2))
    absorb(noise, rows.absorbed, rows.weights)
    noise -= rows.x @ ((noise.T if rows.weights is None else noise.T * rows.weights) @ rows.x).T
    left = np.abs(group_sum(noise, cell, weight.size, rows.weights)).max(axis=1)
    return np.asarray(left.reshape(weight.shape) < 1e-7 * weight)


def _loadings(sums: Sums, found: CohortClusters, chosen: Array, borrowing: Array) -> Array:
    """Return the estimates' weights [n, T, K] on the `chosen` pieces' means, where `borrowing`."""
    n_periods, size = borrowing.shape[1], len(sums.fit.names)
    if isinstance(sums, UnitSums):
        piece = found.cell[sums.panel.first] // n_periods
        units = np.flatnonzero(np.isin(piece, chosen))
        loadings = np.zeros((len(chosen), n_periods, size))
        for run in spans(len(units), n_periods * size):
            places = np.searchsorted(chosen, piece[units[run]])
            np.add.at(loadings, places, sums.found.loadings(np.eye(size), units[run]))
        return loadings * borrowing[chosen, :, None]
    rows, members = sums.rows, np.flatnonzero(borrowing.ravel()[found.cell])
    piece, period = np.divmod(found.cell[members], n_periods)
    cell = np.searchsorted(chosen, piece) * n_periods + period
    weights = None if rows.weights is None else rows.weights[members]
    loadings = group_sum(rows.x[members] @ sums.fit.basis.T, cell, len(chosen) * n_periods, weights)
    return loadings.reshape(len(chosen), n_periods, size)


def pooled(sums: Sums) -> Estimate:
    """Σ a' Cov(e) a over the rare clusters, plus CR2 over the others.

    A cluster that holds several cohorts stays in CR2, and only what that cannot see is added.
    """
    found, fit = cohort_clusters(sums), sums.fit
    borrowing, usual = found.lone | found.rare[:, None], np.bincount(found.cluster, found.rare) == 0
    own = sums.corrected(usual) if isinstance(sums, UnitSums) else cr2(sums, usual)
    if not len(chosen := np.flatnonzero(borrowing.any(axis=1))):
        return own
    root, scale, df, kurtosis = _noise(_of_rows(sums, of_cells=True), found)
    terms = root @ _loadings(sums, found, chosen, borrowing)
    terms *= np.sqrt(scale[chosen, None, None])

    test_df = partial(_test_df, own, terms, df, kurtosis[chosen])
    method = (
        f"CR2, with the noise of {counted(len(np.unique(found.cluster[chosen])), 'cluster')} in "
        "cohorts of one or two taken from all, and Satterthwaite degrees of freedom."
    )
    each = np.array([test_df(unit[None])[0] for unit in np.eye(len(fit.names))])
    return Estimate(own.cov + outer_sum(terms), each, method, own.notes, test_df=test_df)


def _noise(sums: Sums, found: CohortClusters) -> tuple[Array, Array, float, Array]:
    """Return a root [T, T] of the errors' covariance, the scales [P], df and kurtoses [P]."""
    seen = (found.weight > 0) & ~found.lone
    donors = np.count_nonzero(seen, axis=1) > 1
    if donors.sum() < 3:
        raise NotApplicableError(
            "Nearly every cluster is alone in its cohort, so none shows the noise. Use coarser "
            "periods, or method='twfe'."
        )
    sizes = found.per_period(found.size)
    seen, errors = seen[donors], (found.means(sums.rows.weighted_resid) * seen)[donors]
    # A residual is an error less the mean of its cohort's, which have weights and scales too.
    cohort, weight = found.cohort[donors], found.per_period(found.weight)[donors]
    cohort = cohort if sums.solution.events.by_cohort else 0 * cohort
    share = weight / np.bincount(cohort, weight)[cohort]
    scales = 1 + np.append(0, RATIOS)[:, None] * np.median(sizes[donors]) / sizes
    of_mean = group_sum(scales[:, donors].T, cohort, cohort.max() + 1, share**2).T[:, cohort]
    variances = np.maximum(scales[:, donors] * (1 - 2 * share) + of_mean, 1e-6 * of_mean)
    squares = (errors**2).sum(axis=1) / (seen.sum(axis=1) - 1)
    best, scale = _scales(squares, variances, scales, seen.shape[1] - 1)

    errors, seen = errors / np.sqrt(variances[best, :, None]), 1.0 * seen
    pairs, own = seen.T @ seen, (errors**2).T @ seen
    apart = (own + own.T - 2 * errors.T @ errors) / np.maximum(pairs, 1)  # E (e_s - e_t)².
    apart[pairs == 0] = apart.max()
    centring = np.eye(len(apart)) - 1 / len(apart)
    df = max(donors.sum() - len(np.unique(cohort)), 1)
    squares = errors[seen > 0] ** 2
    excess = (squares**2).mean() / max(squares.mean() ** 2, 1e-300) - 3
    # A mean of fewer rows than any donor's has fatter tails, in proportion to its variance.
    kurtosis = 3 + excess * np.maximum(scale / scale[donors].max(), 1)
    return square_root(-centring @ apart @ centring / 2), scale, float(df), kurtosis


def _scales(squares: Array, variances: Array, scales: Array, n_changes: int) -> tuple[int, Array]:
    """Return the likeliest ratio of A to B, and each piece's cautious scale [P] in its units.

    For each ratio, the donors' mean `squares` [D] have `variances` [R, D], and the pieces have
    `scales` [R, P]. A square is the mean of at most `n_changes` independent ones.
    """
    likelihood, relative = log_likelihood(squares, variances), squares / variances
    best, level = int(likelihood.argmax()), np.maximum(relative.mean(axis=1), 1e-300)
    # A mean over periods is worth as many squares as its steadiness shows.
    worth = np.clip(2 / max(np.var(relative[best] / level[best]), 1e-300), 1, n_changes)
    implied = scales.T * (level / level[best])
    return best, implied[np.arange(len(implied)), cautious(worth * likelihood, implied)]


def _test_df(
    own: Estimate, terms: Array, df: float, kurtosis: Array, contrasts: Array
) -> tuple[float, float]:
    """Combine the two parts' degrees of freedom. They use the same residuals, so errors add.

    Clusters that differ in noise give one's error fat tails. The t is no thinner than those.
    """
    count, each = len(contrasts), ((terms @ contrasts.T) ** 2).sum(axis=1)
    each /= np.maximum(each.sum(axis=0) + ((contrasts @ own.cov) * contrasts).sum(axis=1), 1e-300)
    share, excess = each.sum(axis=0).mean(), ((kurtosis - 3) * each.T**2).sum(axis=1).mean()
    theirs = max(np.nanmin([own.df_for(row[None])[0] for row in contrasts], initial=np.inf), 1)
    if count > 1 and np.isfinite(joint := own.df_for(contrasts)[0]):
        theirs = joint + count - 1
    eta = 1 / ((1 - share) / np.sqrt(theirs) + share / np.sqrt(df)) ** 2
    left = min(eta - count + 1, 4 + 6 / excess if excess > 0 else np.inf)
    return (left, min((eta - count + 1) / eta, 1)) if left > 0 else (np.nan, np.nan)


def _cohorts(sums: Sums, name: str) -> None:
    if not isinstance(sums.solution, Averages):
        raise NotApplicableError(
            f"{name} is for ccvreg.event_study. For a treatment in few clusters, use "
            "cov_type='auto'."
        )
    for need in (needs.residual, needs.one_way) if isinstance(sums, UnitSums) else CR2.needs:
        need(sums, name)


POOLED = Estimator(
    "CR2-pooled",
    pooled,
    needs=(_cohorts,),
    rests_on=RestsOn.CLUSTERS,
    units=no_units,
    use_t=True,
    citation=(
        f"{CR2.citation[0]}. Clusters in cohorts of one or two are taken to be as noisy as "
        "others of their size",
        CR2.citation[1],
    ),
    ours=True,
)


registry.ESTIMATORS.insert(registry.ESTIMATORS.index(CR2) + 1, POOLED)
