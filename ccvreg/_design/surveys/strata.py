"""The counts by stratum that a survey's errors need, from rows or from patterns of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ccvreg._arrays.grouping import Grouping
from ccvreg._arrays.kernels import compact, is_constant_within, representatives
from ccvreg._common.types import Array
from ccvreg._notes import Note, counted
from ccvreg._storage import storable
from ccvreg.exceptions import InputError


@storable
@dataclass(frozen=True)
class SampledStrata:
    """The H strata that hold rows of a fit. Counts include the rows and clusters that it lacks."""

    strata: Grouping
    """Of the fit's rows. Without a name, it is the whole sample."""
    sampled: Array
    """[H]. Clusters, or without those, rows."""
    population: Array | None
    """[H]. The same in the population."""
    n_sampled: int
    """Those of all strata."""
    clusters: Grouping | None = None
    """Of the fit's rows. Each lies in one stratum."""
    sizes: Array | None = None
    """[G]. Their rows."""

    def describe(self, stratum: int) -> str:
        """Name one stratum for a message."""
        label = str(self.strata.labels[stratum]).removesuffix(".0")
        return f"{self.strata.name} = {label}" if self.strata.name else "the sample"


def count_strata(
    clusters: Grouping | None,
    strata: Grouping | None,
    population: tuple[str, Array] | None,
    members: Array | None,
    count: Array,
) -> SampledStrata:
    """Count a survey's items, each of `count` rows. The fit's rows are the items `members`.

    An item whose cluster or stratum has the code -1 is not in the survey.
    """
    strata = strata or Grouping("", np.zeros(len(count), np.intp), np.zeros(1))
    stratum, unit = strata.codes, None if clusters is None else clusters.codes
    known = stratum >= 0 if unit is None else (stratum | unit) >= 0
    if not known.all():
        members = (np.cumsum(known) - 1)[known if members is None else members]
        stratum, count, unit = stratum[known], count[known], None if unit is None else unit[known]
        population = population and (population[0], population[1][known])
    fitted: Array | slice = slice(None) if members is None else members
    own, sizes = None, None
    if clusters is None or unit is None:
        sampled = np.bincount(stratum, count, strata.size)
    else:
        size = clusters.size
        if strata.size > 1 and not is_constant_within(stratum, unit, size):
            unit, pairs = compact(stratum * size + unit, strata.size * size)
            size = len(pairs)
        sizes = np.bincount(unit, count, size)
        home = stratum[representatives(unit, size)]
        sampled = np.bincount(home, sizes > 0, strata.size)
        own = Grouping(clusters.name, unit, np.arange(size)).on(fitted)
        sizes = sizes[own.labels]
    codes, used = compact(stratum[fitted], strata.size)
    in_fit = Grouping(strata.name, codes, strata.labels[used])
    found = SampledStrata(in_fit, sampled[used], None, round(sampled.sum()), own, sizes)
    if population is None:
        return found
    return replace(found, population=_by_stratum(found, population[0], population[1][fitted]))


def _by_stratum(found: SampledStrata, name: str, values: Array) -> Array:
    """Check the column of ``population_clusters``, and return its value in each stratum."""
    codes, noun = found.strata.codes, "cluster" if found.clusters else "row"
    if missing := np.isnan(values).sum():
        raise InputError(
            f"{name} is missing in {counted(missing, 'row')}. For a stratum that was sampled with "
            "replacement, give np.inf."
        )
    each = values[representatives(codes, found.strata.size)]
    for row in np.flatnonzero(each[codes] != values)[:1]:
        raise InputError(
            f"population_clusters counts the {noun}s of a stratum, but {name} varies within "
            f"{found.describe(codes[row])}. Correct it, or give sampling_strata=."
        )
    for h in np.flatnonzero(each < found.sampled)[:1]:
        hint = " It is a count, not a sampling fraction." * bool(each[h] < 1)
        raise InputError(
            f"{name} is {each[h]:g} in {found.describe(h)}, which has "
            f"{counted(found.sampled[h], noun)} in the sample.{hint} Correct it."
        )
    return each


def restart_in(clusters: Grouping, strata: Grouping) -> bool:
    """Tell whether the clusters' ids are used again in other strata. Missing ids do not count."""
    known = (clusters.codes | strata.codes) >= 0
    own, around = (each.codes if known.all() else each.codes[known] for each in (clusters, strata))
    if is_constant_within(around, own, clusters.size):
        return False
    return not is_constant_within(own, around, strata.size)  # Then they are groups of strata.


def restart_note(clusters: str, strata: str) -> Note:
    return Note(f"The codes of {clusters} restart in each {strata}, and are read that way.")
