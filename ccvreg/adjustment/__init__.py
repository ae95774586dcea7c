"""P-values that allow for testing several outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ccvreg._common import options
from ccvreg._notes import Note, emit, listing
from ccvreg.adjustment._family import read_family
from ccvreg.adjustment._romano_wolf import RANDOMIZE, WILD_DRAWS, romano_wolf
from ccvreg.exceptions import DataWarning, UnknownOptionError

__all__ = ["adjust_pvalues"]

_ROMANO_WOLF = "romano-wolf"
_TITLES = {
    _ROMANO_WOLF: "Romano–Wolf",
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
    method: str = _ROMANO_WOLF,
    *,
    resampling: str | None = None,
    n_draws: int | None = None,
    rng: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Adjust p-values for testing several outcomes, arms or subgroups at once.

    Parameters
    ----------
    results : list or dict of results
        Fits by ccvreg or statsmodels. Their samples may differ. The keys of a dict name the rows,
        which otherwise take the outcomes' names, or numbers if those repeat.
    term : str or list of str, optional
        A coefficient, a factor, or a hypothesis such as ``"a - b = 0"``. Of a list, each fit tests
        those that it has. The default is every arm of the treatment, or else the only slope.
    method : str, default "romano-wolf"
        The Romano-Wolf stepdown holds the chance of any false rejection, and charges less for
        outcomes that are correlated. Any other is a method of statsmodels' ``multipletests``, such
        as ``"holm"`` or ``"fdr_bh"``, on the fits' own p-values.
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
    full as in Holm's method, with a warning. See ``docs/several-outcomes.md``.

    Examples
    --------
    >>> fits = [ccvreg.ols(f"{y} ~ w", data, groups="g").fit() for y in "ab"]  # doctest: +SKIP
    >>> ccvreg.adjust_pvalues(fits, "w")  # doctest: +SKIP
    """
    method = options.choice(*_TITLES)("method", method)
    given = options.canonical({"resampling": resampling, "n_draws": n_draws, "rng": rng})
    if given and method != _ROMANO_WOLF:
        raise UnknownOptionError(
            f"method={method!r} makes no draws, so it does not take {listing(given)}."
        )
    checks: dict[str, Any] = {"n_draws": options.whole(2), "rng": options.seed}
    checks["resampling"] = options.choice(WILD_DRAWS, RANDOMIZE)
    given = {name: checks[name](name, value) for name, value in given.items()}
    family, index = read_family(results, term)

    if method == _ROMANO_WOLF:
        pvalues, adjusted, notes = romano_wolf(family, **given)
    else:
        pvalues = np.array([each.own_pvalue for each in family])
        adjusted, notes = pvalues.copy(), [Note("It adjusts the fits' own p-values.")]
        if (known := np.isfinite(pvalues)).any():
            adjusted[known] = multipletests(pvalues[known], method=method)[1]
    untested = [each.name for each, p in zip(family, pvalues, strict=True) if np.isnan(p)]
    if untested:
        text = (
            f"There is no p-value for {listing(untested)}, so the adjustment is for the others. "
            "The term is not identified there, or no test can be trusted: see the fit's summary()."
        )
        notes.append(Note(text, DataWarning))
    emit(notes)

    count = len(family) - len(untested)
    rate = "false discovery rate" if method.startswith("fdr") else "chance of any false rejection"
    opening = f"{_TITLES[method]} p-values hold the {rate} among {count:,} hypotheses."
    frame = pd.DataFrame({"pvalue": pvalues, "adjusted": adjusted}, index)
    frame.attrs.update(method=_TITLES[method], notes=[opening, *map(str, dict.fromkeys(notes))])
    return frame
