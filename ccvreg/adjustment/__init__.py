"""P-values that allow for testing several outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._fits import named, read
from ccvreg._fits.view import Covariance, FitView
from ccvreg._notes import Note, emit, listing
from ccvreg.adjustment._family import TermTest, read_family
from ccvreg.adjustment._romano_wolf import RANDOMIZE, WILD_DRAWS, romano_wolf
from ccvreg.exceptions import InputError, UnknownOptionError

__all__ = ["adjust_pvalues"]

ROMANO_WOLF = "romano-wolf"
_TITLES = {
    ROMANO_WOLF: "Romano–Wolf",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "sidak": "Sidak",
    "holm-sidak": "Holm–Sidak",
    "simes-hochberg": "Hochberg",
    "hommel": "Hommel",
    "fdr_bh": "Benjamini–Hochberg",
    "fdr_by": "Benjamini–Yekutieli",
    "fdr_tsbh": "Two-stage Benjamini–Hochberg",
    "fdr_tsbky": "Benjamini–Krieger–Yekutieli",
    "fdr_gbs": "Gavrilov–Benjamini–Sarkar",
}


def adjust_pvalues(
    results: Any,
    term: str | Sequence[str] | None = None,
    method: str = ROMANO_WOLF,
    *,
    resampling: str | None = None,
    n_draws: int | None = None,
    rng: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Adjust p-values for testing several outcomes, arms or subgroups at once.

    Parameters
    ----------
    results : list or dict of results
        Fits of any kind that `table` takes. Their samples may differ. A dict's keys name the rows,
        which otherwise take the outcomes' names, or numbers if those repeat.
    term : str or list of str, optional
        A coefficient, a factor, or a hypothesis such as ``"a - b = 0"``. Of a list, each fit tests
        those that it has. The default is every arm of the treatment, or else the only slope.
    method : str, default "romano-wolf"
        The Romano-Wolf stepdown holds the chance of any false rejection, and charges less for
        outcomes that are correlated. It steps down on the least p-value, as Westfall and Young do,
        so its numbers differ from those of the largest t. Any other is a method of statsmodels'
        ``multipletests``, such as ``"holm"`` or ``"fdr_bh"``, on the fits' own p-values. Each gives
        the least level at which it rejects, the two-stage ones too.
    resampling : {"wild", "randomization"}, optional
        How Romano-Wolf draws. By default it reassigns the treatment where that is the advised
        test, and otherwise uses the wild cluster bootstrap.
    n_draws : int, default 9999
        The number of its draws.
    rng : int or numpy.random.Generator, default 2023
        Their seed. A Generator is not advanced.

    Returns
    -------
    DataFrame
        ``pvalue`` and ``adjusted``, with a row for each fit. With several terms in a fit, or a
        list of terms, the index is the fit and the term. ``attrs["notes"]`` says what was done.

    Notes
    -----
    Romano-Wolf uses one set of draws, matched across fits by the clusters' labels, or by the
    data's index where there are no clusters. ``pvalue`` is then that of the single test by those
    draws, unless the fit's is advised or design-based. Where no draws suit a fit, it counts in
    full as in Holm's method, with a warning.

    No draws suit a test from few treated clusters, several cluster variables, survey, spatial or
    serial errors, a fit without its data, or another package's. Fits whose clusters have different
    names get separate draws. For instruments, GLS, event studies and over 5,000 clusters, the draws
    only measure how the advised tests move together. ``adjusted`` is never below ``pvalue``, nor
    above Holm's. A term without a test gets NaN, and does not count.

    Examples
    --------
    >>> fits = [ccvreg.ols(f"{y} ~ w", data, groups="g").fit() for y in "ab"]  # doctest: +SKIP
    >>> ccvreg.adjust_pvalues(fits, "w")  # doctest: +SKIP
    """
    fits = {
        key: read(each, "adjust_pvalues") for key, each in named(results, "adjust_pvalues").items()
    }
    outcomes = {fit.outcome: fit for fit in fits.values()}
    if not isinstance(results, Mapping) and len(outcomes) == len(fits):
        fits = outcomes
    if len(set(map(str, fits))) < len(fits):
        raise InputError(f"The fits' names must differ as text, unlike {listing(map(repr, fits))}.")
    own = {key: (fit, fit.own) for key, fit in fits.items()}
    found = adjust(own, "with term=", term, method, resampling, n_draws, rng)
    emit(found.notes)
    index = pd.Index(list(fits), name="fit", tupleize_cols=False)
    if len(found.tests) > len(fits) or not isinstance(term, str | None):
        # Levels in the order of the rows make the index sorted, which pandas wants for lookups.
        codes, terms = pd.factorize(np.array([each.term for each in found.tests], dtype=object))
        places = [list(fits).index(each.key) for each in found.tests]
        index = pd.MultiIndex([index, terms], [places, codes], names=["fit", "term"])
    frame = pd.DataFrame({"pvalue": found.pvalues, "adjusted": found.adjusted}, index)
    frame.attrs["notes"] = list(map(str, found.notes))
    return frame


@dataclass(frozen=True)
class Adjustment:
    """The p-values [M] of a family, before and after the method of this `title`."""

    title: str
    tests: list[TermTest]
    pvalues: Array
    adjusted: Array
    notes: list[Note]


def adjust(
    fits: Mapping[Any, tuple[FitView, Covariance]],
    how: str,
    term: Any,
    method: str = ROMANO_WOLF,
    resampling: Any = None,
    n_draws: Any = None,
    rng: Any = None,
) -> Adjustment:
    """Check the options, read the hypotheses, and adjust. `how` says how to name a term."""
    method = options.choice(*_TITLES)("method", method)
    given = options.canonical({"resampling": resampling, "n_draws": n_draws, "rng": rng})
    if given and method != ROMANO_WOLF:
        raise UnknownOptionError(
            f"method={method!r} makes no draws, so it does not take {listing(given)}."
        )
    checks: dict[str, Any] = {"n_draws": options.whole(2), "rng": options.seed}
    checks["resampling"] = options.choice(WILD_DRAWS, RANDOMIZE)
    given = {name: checks[name](name, value) for name, value in given.items()}
    family = read_family(fits, term, how)

    if method == ROMANO_WOLF:
        pvalues, adjusted, notes = romano_wolf(family, **given)
    else:
        pvalues = np.array([each.own[0] for each in family])
        adjusted, notes = pvalues.copy(), [Note.of("own-pvalues")]
        if (known := np.isfinite(pvalues)).any():
            adjusted[known] = _least_levels(pvalues[known], method)
    untested = [each.name for each, p in zip(family, pvalues, strict=True) if np.isnan(p)]
    notes += [Note.of("no-pvalue", names=untested)] * bool(untested)
    count, is_fdr = len(family) - len(untested), method.startswith("fdr")
    notes.insert(0, Note.of("adjustment", title=_TITLES[method], fdr=is_fdr, count=count))
    return Adjustment(_TITLES[method], family, pvalues, adjusted, list(dict.fromkeys(notes)))


def _least_levels(pvalues: Array, method: str) -> Array:
    """Return the least level at which `method` rejects each hypothesis.

    A two-stage method counts the r of m that Benjamini-Hochberg rejects, and runs that again at
    m / (m - r) times the level. As r depends on the level, statsmodels' values hold only at one.
    """
    if method not in ("fdr_tsbh", "fdr_tsbky"):
        return np.asarray(multipletests(pvalues, method=method)[1])
    first, count = multipletests(pvalues, method="fdr_bh")[1], len(pvalues)
    least = np.ones(count)
    for r, needed in enumerate(np.sort(first), 1):
        least = np.minimum(least, np.maximum(needed, first * (count - r) / count))
    if method == "fdr_tsbky":  # Both of its stages start from α / (1 + α).
        least = least / np.maximum(1 - least, least)
    return least
