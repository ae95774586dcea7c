"""Stage 1 of the two-stage cluster bootstrap: which clusters, and how many units of each arm."""

from collections.abc import Iterator

import numpy as np

from ccvreg._arrays.kernels import spans
from ccvreg._common.types import Array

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
