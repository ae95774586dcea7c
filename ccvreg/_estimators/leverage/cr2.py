"""CR2, the bias-reduced cluster covariance (Bell and McCaffrey, 2002).

A cluster's residuals are multiplied by B^(-1/2), where B is their covariance if the errors are
independent with equal variance. With fixed effects B is singular, and its pseudo-inverse serves
(Pustejovsky and Tipton, 2018). A GLM's errors have variances of their own, as do those of GLS
along the eigenvectors of their covariance: see ``variances.py``.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ccvreg._arrays.matrices import flip, outer_sum
from ccvreg._common.memory import available_memory, in_words
from ccvreg._common.progress import announce
from ccvreg._common.types import Array
from ccvreg._estimators import needs, trust
from ccvreg._estimators.base import Estimate, Estimator, RestsOn, no_units
from ccvreg._estimators.leverage.compress import SINGULAR, Ritz, compress_clusters
from ccvreg._estimators.leverage.crossed import Blocks, Crossed
from ccvreg._estimators.leverage.influence import lone_cluster_notes
from ccvreg._estimators.leverage.refits import SECOND
from ccvreg._estimators.leverage.satterthwaite import Adjusted, Part, Satterthwaite
from ccvreg._estimators.leverage.variances import compress_weighted, with_variances
from ccvreg._estimators.leverage.within import MAX_LEVELS, Within
from ccvreg._estimators.support import cluster_notes
from ccvreg._estimators.trust import Trust
from ccvreg._notes import Note, listing
from ccvreg._sums.base import Sums
from ccvreg._sums.rows import needs_rows
from ccvreg.exceptions import NotApplicableError

_Factors = tuple[Array, Array, Array | None]
"""The first three fields of `Adjusted`."""

_Spectral = tuple[slice, Array, Array, Array, Callable[[Array, Array], _Factors]]
"""A run of clusters in the eigenvectors of B: its eigenvalues, û, z = ω x, and a function that
gives the factors from z and the adjustment's eigenvalues."""


def cr2(sums: Sums, counted: Array | None = None) -> Estimate:
    """Sandwich(Σ (x'ω B^(-1/2) û)²), with Satterthwaite degrees of freedom.

    A caller that has only some clusters [G] `counted` answers for the others, and for lone ones.
    """
    source, variances = sums.in_eigenvectors() or (sums, None)
    within = Within(source)
    rank, basis = within.rank, within.basis
    scores, parts = within.scores.copy(), []
    total, unseen = np.zeros((2, rank, rank))
    variances = sums.solution.variances if variances is None else variances
    for part in (
        with_variances(within, variances) if rank and variances is not None else _parts(within)
    ):
        scores[part.clusters] += part.change
        total, unseen = total + part.total, unseen + part.unseen
        parts.append(part.adjusted)
        if counted is not None:
            scores[part.clusters] *= counted[part.clusters, None]
            part.adjusted.seen[~counted[part.clusters]] = 0
    seen, lost = (np.einsum("ks,ks->k", basis @ square, basis) for square in (total, unseen))
    share = lost / np.where(seen > 0, seen, 1)
    notes = lone_cluster_notes(within, share, "CR2") if counted is None else []
    if rank and sums.family.iterated and within.clusters.has_dummies and sums.family.scores_by_arm:
        notes.append(Note.of("dummies-partialled"))
    test_df = Satterthwaite(basis, tuple(parts))
    moves = scores @ basis.T
    model = ", on the transformed rows" if source is sums else ", under the fitted covariance"
    return Estimate(
        moves.T @ moves,
        np.array([test_df.eta(row[None]) for row in basis]),
        f"CR2{model * bool(sums.solution.mixes)}, with Satterthwaite degrees of freedom.",
        (*cluster_notes(sums), *notes),
        test_df=test_df,
    )


def _parts(within: Within) -> Iterator[Part]:
    """Adjust runs of clusters for errors of equal variance."""
    weighted = within.has_rows and np.ptp(within.weights) > 0
    spectra = _weighted(within) if weighted else _plain(within)
    if within.by_products and (weighted or within.crossed):
        spectra = _by_products(within, weighted)
    for run, values, resid, z, factors in spectra:
        z, regular = z[..., : within.rank], values > SINGULAR
        stretch = regular / np.sqrt(np.where(regular, values, 1))
        change = np.einsum("gms,gm->gs", z, (stretch - 1) * resid)
        total, unseen = (
            (outer_sum(z), outer_sum(z[~regular])) if within.rank else np.zeros((2, 0, 0))
        )
        adjusted = Adjusted(*factors(z * regular[..., None], stretch), stretch.max(axis=1) > 10)
        yield Part(run, change, total, unseen, adjusted)


def _plain(within: Within) -> Iterator[_Spectral]:
    """B = I - x x'."""
    if within.crossed:
        _check_columns(within, 1)
    for block in compress_clusters(within):
        values, x, resid = block.spectrum()
        yield block.clusters, 1 - values, resid, x, partial(_stretched, x, None)


def _weighted(within: Within) -> Iterator[_Spectral]:
    """B = S - S z x' - x z' S + x Ω x', where Ω = Σ z' S z over all clusters."""
    size = within.rank
    if within.expanded_effects:
        _check_columns(within, 4)
        size += within.expansion.width
    stored = list(compress_weighted(within, size))
    omega = sum(np.tensordot(b.z * b.spread[..., None], b.z, ((0, 1), (0, 1))) for b in stored)
    while stored:
        block = stored.pop(0)
        right = block.spread[..., None] * block.z - block.x @ omega / 2
        cross = right @ flip(block.x)
        diagonal = block.spread[..., None] * np.eye(cross.shape[1])
        values, vectors = np.linalg.eigh(diagonal - cross - flip(cross))
        values[values < 1e-13 * values[:, -1:]] = 0
        resid = np.einsum("gmi,gm->gi", vectors, block.resid)
        back = flip(vectors)
        factors = partial(_stretched, back @ block.x, back @ right)
        yield block.clusters, values, resid, back @ block.z, factors


def _stretched(left: Array, right: Array | None, seen: Array, stretch: Array) -> _Factors:
    factor = stretch[..., None]
    return seen, factor * left, None if right is None else factor * right


def _by_products(within: Within, weighted: bool) -> Iterator[_Spectral]:
    """Either B, for absorbed effects with many levels."""
    n_clusters, size = within.clusters.size, within.rank + within.n_levels
    _check_size(within, n_clusters * size * (2 * within.rank + 8))
    pairs = len(within.fit.names) * n_clusters * size * min(n_clusters, 4 * size)
    work = f"CR2's degrees of freedom link {n_clusters:,} clusters through {size:,} columns"
    announce(4 * pairs / SECOND, work, "With so many clusters, cov_type='cluster' is reliable.")

    def factors(blocks: Blocks, ritz: Ritz, seen: Array, stretch: Array) -> _Factors:
        basis, triangle = np.linalg.qr(seen)
        return triangle, *blocks.between(ritz.back(stretch[..., None] * basis), weighted)

    for blocks in Crossed(within).blocks():
        ritz, z, resid = blocks.spectrum(weighted)
        values = np.where(ritz.values < 1e-13 * ritz.values[:, -1:], 0, ritz.values)
        yield blocks.clusters, values, resid, z, partial(factors, blocks, ritz)


def _check_columns(within: Within, copies: int) -> None:
    size, sizes = within.rank + within.n_levels, within.clusters.sizes
    if within.n_levels > MAX_LEVELS:
        raise _too_large(within, f"takes at most {2 * MAX_LEVELS:,} levels beside another effect")
    _check_size(within, copies * size * int(np.minimum(sizes, size).sum() + 2 * sizes.max()))


def _check_size(within: Within, numbers: int) -> None:
    if 12 * numbers > (memory := available_memory()):
        raise _too_large(within, f"needs {in_words(12 * numbers)}, with {in_words(memory)} free")


def _too_large(within: Within, limit: str) -> NotApplicableError:
    names = listing(effect.name for effect in within.expanded_effects)
    return NotApplicableError(
        f"CR2 must allow for the {within.n_levels:,} absorbed levels of {names}, but {limit}. "
        "Use cov_type='CR3' or wild_bootstrap_test()."
    )


def _rows_if_weighted(sums: Sums, name: str) -> None:
    if not sums.has_rows and not np.array_equal(sums.clusters.weight_sum, sums.clusters.sizes):
        raise needs_rows("CR2 with weights")


CR2 = Estimator(
    "CR2",
    cr2,
    needs=(*needs.LEVERAGE, needs.offered("hat matrix"), _rows_if_weighted),
    rests_on=RestsOn.CLUSTERS,
    units=no_units,
    use_t=True,
    trusted=Trust(
        (trust.runs("CR2"),),
        remark="The usual cluster error is too small with so few, which CR2 corrects.",
        own_test=trust.T_TEST,
        last_resort=(trust.some_df,),
    ),
    citation=(
        "clustered by {by}, with the CR2 correction and the Satterthwaite degrees of freedom of "
        "Bell and McCaffrey (2002)",
        "Bell, R. M. and D. F. McCaffrey (2002). Bias Reduction in Standard Errors for Linear "
        "Regression with Multi-Stage Samples. Survey Methodology 28(2), 169-181.",
    ),
)
