"""One set of draws for several fits, whose units are numbered in a list of them all.

Each function returns the statistics [m, B] of m hypotheses, and says how they were drawn.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ccvreg._arrays.kernels import spans
from ccvreg._common import options
from ccvreg._common.progress import progress
from ccvreg._common.types import Array
from ccvreg._estimators.wild_bootstrap import Multipliers
from ccvreg._hypothesis.reassignment import BATCH, Scheme
from ccvreg._notes import Note


@dataclass(frozen=True)
class Draws:
    """The statistics of a set of draws."""

    sample: Array
    """[m]."""
    statistics: Array
    """[m, B]."""
    has_sample: bool
    """Whether the sample itself is one of the draws."""
    how: str
    reassigns: bool = False
    note: Note | None = None


def multiplied(
    statistics: Sequence[Callable[[Array], Array]], places: Sequence[Array], draws: Multipliers
) -> Draws:
    """Give each fit the multipliers of its clusters, which stand at `places` in the list."""

    def each(v: Array) -> Array:
        return np.array([f(v.take(at, axis=1)) for f, at in zip(statistics, places, strict=True)])

    sample = each(np.ones((1, draws.n_clusters)))[:, 0]
    return Draws(sample, np.hstack(list(map(each, draws))), draws.enumerated, str(draws))


def normal(
    scores: Sequence[Array], places: Sequence[Array], n_draws: int, rng: options.Seed
) -> Array:
    """Draw standard normal statistics [m, B] that are correlated as the units' `scores` are."""
    table = np.zeros((len(scores), max(int(at.max()) for at in places) + 1))
    for row, own, at in zip(table, scores, places, strict=True):
        row[at] = own / np.linalg.norm(own)
    values, vectors = np.linalg.eigh(table @ table.T)
    root = vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
    # A stream of its own, since multipliers may come from the same seed.
    generator = np.random.default_rng(options.generator(rng).integers(2**63, size=4))
    return root @ generator.normal(size=(len(scores), n_draws))


def reassigned(
    fits: Sequence[tuple[Scheme, Callable[[Array], Array], float]],
    places: Sequence[Array],
    n_draws: int,
    rng: options.Seed,
) -> Draws:
    """Reassign the treatment in every fit at once. Draws that some fit cannot use are left out."""
    schemes, functions, widths = zip(*fits, strict=True)
    first, generator = schemes[0], options.generator(rng)
    alike = all(_same(first, scheme, at) for scheme, at in zip(schemes, places, strict=True))
    if alike:
        every = first.assignments(n_draws, generator, max(widths))
        batches: Iterator[list[Array]] = ([each[:, at] for at in places] for each in every)
    else:
        batches = _dealt(schemes, places, n_draws, generator, max(widths))

    def statistics(assignments: list[Array]) -> Array:
        return np.array([f(own) for f, own in zip(functions, assignments, strict=True)])

    found = np.hstack(list(map(statistics, batches)))
    found = found[:, ~np.isnan(found).any(axis=0)]
    enumerated = alike and first.n_possible <= n_draws
    how = f"{found.shape[1]:,} draws, {options.describe_seed(rng)}"
    how = f"all {found.shape[1]:,} assignments" if enumerated else how
    sample = statistics([scheme.given[None] for scheme in schemes])[:, 0]
    return Draws(sample, found, enumerated, f"reassigning {first.what}: {how}", True)


def _same(first: Scheme, other: Scheme, at: Array) -> bool:
    """Tell whether two fits have the same units, treatments and strata."""
    if len(at) != len(first.given) or at.max() >= len(at):
        return False
    pairs = np.unique(first.strata[at] * len(at) + other.strata)
    same_strata = len(pairs) == first.strata.max() + 1 == other.strata.max() + 1
    return bool(same_strata and np.array_equal(first.given[at], other.given))


def _dealt(
    schemes: Sequence[Scheme],
    places: Sequence[Array],
    n_draws: int,
    generator: np.random.Generator,
    width: float,
) -> Iterator[list[Array]]:
    """Shuffle all units into one queue, along which each fit deals out its own treatments.

    So each fit gets the very reassignments that it would get alone. All deal from the least
    treated up, which gives a unit the same treatment in each as nearly as their samples allow.
    """
    size = max(int(at.max()) for at in places) + 1
    total, count = np.zeros(size), np.zeros(size)
    for scheme, at in zip(schemes, places, strict=True):
        total[at] += scheme.given / (len(scheme.table) - 1)
        count[at] += 1
    decks, numbers = [], np.full((len(schemes), size), -1)
    for scheme, at, number in zip(schemes, places, numbers, strict=True):
        decks.append(scheme.given[np.lexsort((at, (total / count)[at], scheme.strata))])
        number[at] = np.arange(len(at))
    for run in progress(list(spans(n_draws, max(width, size), BATCH)), "Reassigning"):
        queue = generator.permuted(np.tile(np.arange(size), (run.stop - run.start, 1)), axis=1)
        batch = []
        for scheme, deck, number in zip(schemes, decks, numbers, strict=True):
            own = number[queue]
            own = own[own >= 0].reshape(len(queue), -1)
            if n_strata := int(scheme.strata.max()):
                keys = scheme.strata.astype(np.min_scalar_type(n_strata))[own]
                own = np.take_along_axis(own, np.argsort(keys, axis=1, kind="stable"), 1)
            batch.append(np.empty_like(own))
            np.put_along_axis(batch[-1], own, deck[None], 1)
        yield batch
