"""How a sample is drawn and assigned: Sections II.B and II.C of Abadie et al. (2023)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg.exceptions import InputError
from ccvreg.simulate import _checks

_MAX_NODES = 4096


class Discrete:
    """Assignment probabilities drawn for each cluster from a list.

    Parameters
    ----------
    values : array_like
        The possible probabilities of treatment. With several arms, a row for each possibility
        and a column for each arm but the reference, which takes the remainder.
    chances : array_like, optional
        How likely each possibility is, up to scale. By default they are equally likely.

    Examples
    --------
    ``Discrete([0, 1])`` assigns whole clusters. ``Discrete([0, 0.5])`` leaves half of them
    untreated, and treats half the units of the rest.
    """

    def __init__(self, values: Any, chances: Any = None) -> None:
        table = np.atleast_1d(_checks.numbers("values", values, 2))
        table = table.reshape(len(table), -1)
        if (table < 0).any() or (table.sum(axis=1) > 1 + 1e-9).any():
            raise InputError(
                "Assignment probabilities must lie between 0 and 1, and those of a cluster's arms "
                "must add up to at most 1. For a distribution over clusters, use "
                "Discrete([...]) or LogitNormal(mean, sd)."
            )
        odds = np.ones(len(table)) if chances is None else _checks.numbers("chances", chances)
        if odds.shape != (len(table),) or (odds < 0).any() or not odds.any():
            raise InputError(
                f"chances must be {len(table):,} numbers, one for each of values, none negative "
                "and not all zero."
            )
        self._shares = np.column_stack([np.maximum(1 - table.sum(axis=1), 0), table])
        self._chances = odds / odds.sum()

    def _draw(self, n_clusters: int, rng: np.random.Generator) -> Array:
        return self._shares[rng.choice(len(self._chances), n_clusters, p=self._chances)]

    def _nodes(self) -> tuple[Array, Array]:
        return self._shares, self._chances

    def __repr__(self) -> str:
        values = self._shares[:, 1] if self._shares.shape[1] == 2 else self._shares[:, 1:]
        if len(values) > 6:
            mean = self._chances @ values
            sd = np.sqrt(self._chances @ (values - mean) ** 2)
            return f"<Discrete: {len(values):,} values, mean {_short(mean)}, sd {_short(sd)}>"
        return f"Discrete({_short(values)}, chances={_short(self._chances)})"


class LogitNormal:
    """Assignment probabilities whose log-odds are normal, as in Abadie et al. (2023, Section VI).

    Parameters
    ----------
    mean, sd : float or array_like
        The mean and standard deviation, over clusters, of the log-odds of treatment. With several
        arms, one value for each arm's log-odds against the reference; these are independent.
    """

    def __init__(self, mean: Any, sd: Any) -> None:
        centre = np.atleast_1d(_checks.numbers("mean", mean))
        scale = np.atleast_1d(_checks.spread("sd", sd, 1))
        if len(centre) != len(scale) and min(len(centre), len(scale)) > 1:
            raise InputError(
                f"mean has {len(centre)} values and sd {len(scale)}; give one per arm."
            )
        self._mean, self._sd = np.broadcast_arrays(centre, scale)

    def _shares(self, normals: Array) -> Array:
        return special.softmax(np.pad(self._mean + self._sd * normals, [(0, 0), (1, 0)]), axis=1)

    def _draw(self, n_clusters: int, rng: np.random.Generator) -> Array:
        return self._shares(rng.standard_normal((n_clusters, len(self._mean))))

    def _nodes(self) -> tuple[Array, Array]:
        """Return a Gauss-Hermite grid, or a fixed sample where a grid would be too coarse."""
        width = len(self._mean)
        if width > 4:
            normals = np.random.default_rng(0).standard_normal((_MAX_NODES // 2, width))
            return self._shares(np.vstack([normals, -normals])), np.ones(_MAX_NODES) / _MAX_NODES
        points, weights = np.polynomial.hermite_e.hermegauss((96, 24, 12, 8)[width - 1])
        grid = np.indices((len(points),) * width).reshape(width, -1).T
        return self._shares(points[grid]), (weights / weights.sum())[grid].prod(axis=1)

    def __repr__(self) -> str:
        return f"LogitNormal({_short(self._mean.squeeze())}, {_short(self._sd.squeeze())})"


@dataclass(frozen=True)
class Design:
    """How samples are drawn from a population, and how their units are assigned.

    Each cluster is sampled with probability q, and each unit of a sampled cluster with
    probability p. Each cluster then draws its assignment probability, and its units are assigned
    independently with that probability.

    Parameters
    ----------
    probability : float, list of float, LogitNormal or Discrete
        The distribution of the clusters' assignment probabilities. A number is the same in every
        cluster. So is a list, which has an entry for each arm but the reference.
    unit_fraction : float, default 1
        p.
    cluster_fraction : float, default 1
        q.
    """

    probability: Any = 0.5
    _: KW_ONLY
    unit_fraction: float = 1.0
    cluster_fraction: float = 1.0

    def __post_init__(self) -> None:
        for name in ("unit_fraction", "cluster_fraction"):
            object.__setattr__(self, name, options.fraction(name, getattr(self, name)))
        if not isinstance(self.probability, Discrete | LogitNormal):
            shares = _checks.numbers("probability", self.probability)
            object.__setattr__(self, "probability", Discrete(shares.reshape(1, -1)))
        mean = self._mean
        if mean.min() < 1e-9:
            arm = "the reference arm" if mean[0] < 1e-9 else f"arm {mean.argmin()}"
            raise InputError(
                f"Under this design no unit is ever in {arm}. Give the probability of each arm "
                "but the reference, and leave some for the reference."
            )

    @property
    def _mean(self) -> Array:
        """[A]. μ, each arm's expected share."""
        shares, chances = self.probability._nodes()
        return chances @ shares


def _short(values: Array) -> str:
    return str(np.round(values, 3).tolist())
