"""How a sample is drawn and assigned: Sections II.B and II.C of Abadie et al. (2023)."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg.exceptions import InputError
from ccvreg.simulate import _checks

_MAX_NODES = 4096
_MAX_SD_SPREAD = 3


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


class Doses:
    """A continuous treatment. Each cluster draws a distribution of doses, and its units from that.

    Parameters
    ----------
    mean : float, default 0
        The mean dose.
    sd : float, default 1
        The standard deviation of the doses within a cluster. With 0, a cluster has one dose.
    mean_sd : float, default 0
        The standard deviation of the clusters' mean doses, which are normal.
    sd_spread : float, default 0
        The standard deviation, over clusters, of the logarithm of their `sd`. That is normal too,
        and `sd` is then the median cluster's.
    skew : float, default 0
        The skewness of the doses within a cluster. With 0 they are normal, and otherwise a shifted
        gamma: 2 gives the exponential distribution.
    """

    def __init__(
        self,
        mean: float = 0.0,
        sd: float = 1.0,
        *,
        mean_sd: float = 0.0,
        sd_spread: float = 0.0,
        skew: float = 0.0,
    ) -> None:
        self._mean = float(_checks.numbers("mean", mean, 0))
        self._sd = float(_checks.spread("sd", sd))
        self._mean_sd = float(_checks.spread("mean_sd", mean_sd))
        self._sd_spread = float(_checks.spread("sd_spread", sd_spread))
        self._skew = float(_checks.numbers("skew", skew, 0))
        if self._sd_spread > _MAX_SD_SPREAD:
            raise InputError(
                f"sd_spread is on the scale of logarithms, and at most {_MAX_SD_SPREAD}: with 0.7, "
                f"a cluster's sd is commonly half or twice the median. It is {sd_spread!r}."
            )

    def _draw(self, n_clusters: int, rng: np.random.Generator) -> Array:
        """Return each cluster's mean and standard deviation: [G, 2]."""
        means = rng.normal(self._mean, self._mean_sd, n_clusters)
        return np.column_stack([means, self._sd * rng.lognormal(0, self._sd_spread, n_clusters)])

    def _standard(self, n_units: int, rng: np.random.Generator) -> Array:
        """Draw doses of mean 0 and variance 1."""
        if abs(self._skew) < 1e-6:
            return rng.standard_normal(n_units)
        shape = 4 / self._skew**2
        return (rng.standard_gamma(shape, n_units) - shape) * self._skew / 2

    def _sd_moment(self, power: int) -> float:
        return float(self._sd**power * np.exp((power * self._sd_spread) ** 2 / 2))

    def __repr__(self) -> str:
        others = {"mean_sd": self._mean_sd, "sd_spread": self._sd_spread, "skew": self._skew}
        given = "".join(f", {name}={value:.4g}" for name, value in others.items() if value)
        return f"Doses({self._mean:.4g}, {self._sd:.4g}{given})"


@dataclass(frozen=True, repr=False)
class Design:
    """How samples are drawn from a population, and how their units are assigned.

    Each cluster is sampled with probability q, and each unit of a sampled cluster with
    probability p. Each cluster then draws its assignment probability, and by default its units
    are assigned independently with that probability.

    Parameters
    ----------
    probability : float, list of float, LogitNormal, Discrete or Doses
        The distribution of the clusters' assignment probabilities. A number is the same in every
        cluster. So is a list, which has an entry for each arm but the reference. `Doses` assigns
        a continuous treatment.
    unit_fraction : float, default 1
        p.
    cluster_fraction : float, default 1
        q.
    drawn_by : {"clusters", "blocks"}, default "clusters"
        Whether the clusters draw from `probability`, or each of the population's blocks does so
        independently.
    block_sd : float, default 0
        How far blocks lie from what their cluster drew: the standard deviation of a normal shift
        in each arm's log-odds, or in the mean dose.
    complete : bool, default False
        Whether each arm gets a fixed number of the sampled units of each block, or of each cluster
        if there are no blocks. Where the probability gives no whole number, it is rounded up or
        down at random, so that each unit still has that probability.

    Examples
    --------
    ``Design(0.5, complete=True)`` is a trial in matched pairs, if the blocks have two units.
    """

    probability: Any = 0.5
    _: KW_ONLY
    unit_fraction: float = 1.0
    cluster_fraction: float = 1.0
    drawn_by: str = "clusters"
    block_sd: float = 0.0
    complete: bool = False

    def __post_init__(self) -> None:
        checks = {
            "unit_fraction": options.fraction,
            "cluster_fraction": options.fraction,
            "drawn_by": options.choice("clusters", "blocks"),
            "block_sd": lambda name, value: float(_checks.spread(name, value)),
            "complete": options.flag,
        }
        for name, check in checks.items():
            object.__setattr__(self, name, check(name, getattr(self, name)))
        if self.block_sd and self.drawn_by == "blocks":
            raise InputError(
                "block_sd spreads the blocks around their cluster's draw, and with "
                "drawn_by='blocks' clusters draw nothing. Give one or the other."
            )
        if self._is_dose:
            self._check_doses()
            return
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

    def _check_doses(self) -> None:
        if self.complete:
            raise InputError(
                "complete=True fixes the number of units in each arm, and doses have no arms. "
                "Leave it out."
            )
        if not any(self._dose_variances):
            raise InputError(
                "Under this design every unit has the same dose. Give Doses an sd or a mean_sd."
            )

    @property
    def _is_dose(self) -> bool:
        return isinstance(self.probability, Doses)

    @property
    def _varies_by_block(self) -> bool:
        return self.drawn_by == "blocks" or self.block_sd > 0

    @property
    def _mean(self) -> Array:
        """[A]. μ, each arm's expected share, before any shift by `block_sd`."""
        shares, chances = self.probability._nodes()
        return chances @ shares

    @property
    def _dose_variances(self) -> tuple[float, float, float]:
        """The dose's variance between clusters, between their blocks, and within those."""
        drawn, within = self.probability._mean_sd**2, self.probability._sd_moment(2)
        if self.drawn_by == "blocks":
            return 0.0, drawn, within
        return drawn, self.block_sd**2, within

    def _assign(
        self, cluster: Array, n_clusters: int, block: Array | None, rng: np.random.Generator
    ) -> Array:
        """Return the arm or the dose of each sampled unit. Their codes [U] are sorted."""
        owner, n_owners = cluster, n_clusters
        if block is not None and self.drawn_by == "blocks":
            owner, n_owners = block, int(block.max(initial=-1)) + 1
        drawn = self.probability._draw(n_owners, rng)
        if block is not None and self.block_sd:
            owner, drawn = block, self._shifted(drawn[cluster[_starts(block)]], rng)
        if self._is_dose:
            means, sds = drawn.T
            return means[owner] + sds[owner] * self.probability._standard(len(owner), rng)
        lot, arm = rng.random(len(owner)), np.zeros(len(owner), np.intp)
        if self.complete:
            lot = _evenly_spaced(lot, cluster if block is None else block, rng)
        for bound in np.cumsum(drawn, axis=1).T[:-1]:
            arm += lot >= bound[owner]
        return arm

    def _shifted(self, drawn: Array, rng: np.random.Generator) -> Array:
        """Move each block's copy of its cluster's draw by `block_sd`."""
        shifts = np.zeros(drawn.shape)
        moved = shifts[:, :1] if self._is_dose else shifts[:, 1:]
        moved += rng.normal(0, self.block_sd, moved.shape)
        if self._is_dose:
            return drawn + shifts
        with np.errstate(divide="ignore"):
            return special.softmax(np.log(drawn) + shifts, axis=1)

    def __repr__(self) -> str:
        every = [(each.name, getattr(self, each.name), each.default) for each in fields(self)]
        shown = [*every[:3], *(each for each in every[3:] if each[1] != each[2])]
        return f"Design({', '.join(f'{name}={value!r}' for name, value, _ in shown)})"


def _starts(codes: Array) -> Array:
    """Return where each run of sorted `codes` begins."""
    return np.flatnonzero(np.diff(codes, prepend=-1))


def _evenly_spaced(lot: Array, group: Array, rng: np.random.Generator) -> Array:
    """Space the lots of each sorted `group` evenly, from a random start. Each stays uniform."""
    starts = _starts(group)
    sizes = np.diff(starts, append=len(group))
    places = np.arange(len(group)) + np.repeat(rng.random(len(starts)) - starts, sizes)
    spaced = np.empty(len(group))
    spaced[np.argsort(group + lot / 2)] = places / np.repeat(sizes, sizes)
    return spaced


def _short(values: Array) -> str:
    return str(np.round(values, 3).tolist())
