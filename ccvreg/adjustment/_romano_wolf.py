"""Romano-Wolf for a family of hypotheses: which share draws, and which p-value each brings.

The draws always say how the tests move together. They also give a hypothesis its p-value, unless
the fit's own is advised or design-based, or the advice asks for another test than theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators.support import cluster_notes
from ccvreg._estimators.wild_bootstrap import Multipliers
from ccvreg._hypothesis.randomization import RANDOMIZATION
from ccvreg._hypothesis.wild import WILD, wild_weights
from ccvreg._notes import Note, listing
from ccvreg.adjustment import _draws as draws
from ccvreg.adjustment._draws import Draws
from ccvreg.adjustment._family import TermTest
from ccvreg.adjustment._resampler import Resampler
from ccvreg.adjustment._stepdown import ranks, stepdown
from ccvreg.exceptions import (
    ConvergenceError,
    InputError,
    NotApplicableError,
)

WILD_DRAWS, RANDOMIZE = "wild", "randomization"

_MANY_UNITS = 5000
"""With more clusters or rows than this, normal draws take the place of the bootstrap's."""
_MAX_WORK = 2e6
"""And so they do for rows, beyond this many times the regressors and absorbed levels."""


@dataclass
class _Findings:
    """Each hypothesis's p-value, the smallest that it could be, and what to tell the reader."""

    pvalues: dict[str, tuple[float, float]] = field(default_factory=dict)
    sets: list[tuple[list[str], Array]] = field(default_factory=list)
    apart: dict[str, list[str]] = field(default_factory=dict)
    """Each reason for making no draws, with the hypotheses that it applies to."""
    borrowed: list[str] = field(default_factory=list)
    """Those whose p-value is the advised test's, and neither the fit's own nor the draws'."""
    kept: list[str] = field(default_factory=list)
    """Those that have draws, but keep the fit's own p-value."""
    notes: list[Note] = field(default_factory=list)

    def set_apart(self, name: str, pvalue: tuple[float, float], reason: object) -> None:
        self.pvalues[name] = pvalue
        if np.isfinite(pvalue[0]):
            self.apart.setdefault(str(reason).removesuffix("."), []).append(name)


def romano_wolf(
    family: Sequence[TermTest],
    resampling: str | None = None,
    n_draws: int = 9999,
    rng: options.Seed = options.DEFAULT_SEED,
) -> tuple[Array, Array, list[Note]]:
    """Return the p-values [M], the adjusted ones, and notes."""
    found, twins = _Findings(), _twins(family)
    by_units: dict[str, list[Resampler]] = {}
    for test in (each for each in family if twins[each.name] == each.name):
        if resampler := _prepared(test, found, resampling):
            by_units.setdefault(resampler.key, []).append(resampler)
    for resamplers in by_units.values():
        # The seed then gives one answer, whatever the order of the fits.
        resamplers.sort(key=lambda each: (-each.inference.fit.n_rows, each.strength))
        drawn, tested = _share(resamplers, resampling, n_draws, rng)
        _record(resamplers, drawn, tested, found, resampling is not None)

    names = [name for name in dict.fromkeys(twins.values()) if np.isfinite(found.pvalues[name][0])]
    place = {name: i for i, name in enumerate(names)}
    sets = [(np.array([place[name] for name in own], int), table) for own, table in found.sets]
    pvalues = np.array([found.pvalues[name][0] for name in names])
    adjusted = dict(zip(names, stepdown(pvalues, sets), strict=True))
    notes = found.notes + _cautions(found, list(by_units), adjusted)
    rows = [(found.pvalues[name][0], adjusted.get(name, np.nan)) for name in twins.values()]
    return *np.array(rows).T, notes  # type: ignore[return-value]


def _twins(family: Sequence[TermTest]) -> dict[str, str]:
    """Map each hypothesis to the first that is the same test on the same numbers."""
    first: dict[str, str] = {}
    for i, test in enumerate(family):
        earlier = (each for each in family[:i] if first[each.name] == each.name)
        first[test.name] = next(filter(test.repeats, earlier), test).name
    return first


def _prepared(test: TermTest, found: _Findings, resampling: str | None) -> Resampler | None:
    """Return the hypothesis ready for draws, or else set it apart."""
    if not test.identified:
        found.pvalues[test.name] = np.nan, 0
        return None
    resampler = None
    try:
        resampler = Resampler(test)
        found.notes += resampler.cautions()
        if not resampler.testable:
            found.pvalues[test.name] = np.nan, 0
            return None
        resampler.require_units()
        if resampler.few_treated and resampling != RANDOMIZE:
            raise NotApplicableError("so few clusters are treated that the bootstrap fails")
        if resampling is None:
            _ = resampler.scores(), resampler.cluster_share
        elif resampling == WILD_DRAWS and resampler.preferred is RANDOMIZATION:
            found.notes += cluster_notes(resampler.analysis.sums)
    except NotApplicableError as error:
        if resampling:
            raise _refusal(resampling, test.name, error) from error
        pvalue = resampler.reference if resampler else test.own
        found.set_apart(test.name, pvalue, error)
        found.borrowed += [test.name] * bool(resampler and not resampler.keeps_own)
        return None
    return resampler


def _refusal(resampling: str, name: str, reason: object) -> NotApplicableError:
    return NotApplicableError(
        f"resampling={resampling!r} does not apply to {name}: {str(reason).removesuffix('.')}. "
        "Leave resampling out, or use method='holm'."
    )


def _share(
    resamplers: Sequence[Resampler], resampling: str | None, n_draws: int, rng: options.Seed
) -> tuple[Draws, list[bool]]:
    """Draw as the user asked, or else as advised. Also tell whether that can test each."""
    if resampling == RANDOMIZE:
        return _reassigned(resamplers, n_draws, rng)
    if resampling:
        return _bootstrapped(resamplers, n_draws, rng, insist=True)
    preferred = [each.preferred for each in resamplers]
    advised = RANDOMIZATION in preferred and WILD not in preferred
    if advised and not any(each.design for each in resamplers):
        with suppress(InputError):
            return _reassigned(resamplers, n_draws, rng)
    return _bootstrapped(resamplers, n_draws, rng, insist=False)


def _places(labels: Sequence[Array]) -> list[Array]:
    """Number the units of all fits by their labels, as they first appear."""
    if len({each.dtype for each in labels}) > 1:
        labels = [pd.Index(each, tupleize_cols=False).to_numpy(object) for each in labels]
    codes = pd.factorize(np.concatenate(labels), use_na_sentinel=False)[0]
    return np.split(codes, np.cumsum([len(each) for each in labels])[:-1])


def _reassigned(
    resamplers: Sequence[Resampler], n_draws: int, rng: options.Seed
) -> tuple[Draws, list[bool]]:
    found = []
    for each in resamplers:
        try:
            found.append(each.reassigned())
        except NotApplicableError as error:
            raise _refusal(RANDOMIZE, each.test.name, error) from error
    fits, units, labels = zip(*found, strict=True)
    if len(kinds := dict.fromkeys(units)) > 1:
        reason = f"their terms were assigned to different units, {listing(kinds)}"
        raise _refusal(RANDOMIZE, "these fits", reason)
    drawn = draws.reassigned(fits, _places(labels), n_draws, rng)
    if drawn.statistics.shape[1] < 2:
        raise _refusal(RANDOMIZE, "these fits", "no other assignment identifies every term")
    return _told(drawn, "of a randomisation test", drawn.how), [True] * len(resamplers)


def _bootstrapped(
    resamplers: Sequence[Resampler], n_draws: int, rng: options.Seed, insist: bool
) -> tuple[Draws, list[bool]]:
    """Use the wild bootstrap, or only the clusters' scores for a fit that it does not suit."""
    key, refitted = resamplers[0].key if resamplers[0].clustered else "row", {}
    many = not insist and any(map(_is_large, resamplers))
    for i, each in enumerate(resamplers):
        try:
            if insist or not (many or each.design):
                refitted[i] = each.wild()
        except (NotApplicableError, ConvergenceError) as error:
            if insist:
                raise _refusal(WILD_DRAWS, each.test.name, error) from error
    parts: list[Any] = [refitted.get(i) or each.scores() for i, each in enumerate(resamplers)]
    places = _places([labels for _, labels in parts])
    if many:
        table = draws.normal([scores for scores, _ in parts], places, n_draws, rng)
        how = f"{n_draws:,} draws, {options.describe_seed(rng)}"
        drawn = Draws(np.zeros(len(parts)), table, False, how)
        what = "normal, and correlated as are the scores"
    else:
        kind = wild_weights(min(map(len, places)))
        multipliers = Multipliers(kind, max(int(at.max()) for at in places) + 1, n_draws, rng)
        functions = [own if callable(own) else _summing(own) for own, _ in parts]
        drawn = draws.multiplied(functions, places, multipliers)
        what = "of a restricted wild bootstrap"
    if designed := [i for i, each in enumerate(resamplers) if each.design and not insist]:
        _mix_in_units([resamplers[i] for i in designed], drawn.statistics, designed, rng)
    tested = [
        i in refitted and (insist or each.preferred is not RANDOMIZATION)
        for i, each in enumerate(resamplers)
    ]
    return _told(drawn, what, f"with {drawn.how}", key, bool(designed)), tested


def _told(drawn: Draws, what: str, how: str, name: str = "", mixed: bool = False) -> Draws:
    return replace(drawn, note=Note.of("shared-draws", what=what, how=how, name=name, mixed=mixed))


def _is_large(resampler: Resampler) -> bool:
    sums = resampler.analysis.sums
    if resampler.clustered:
        return sums.clusters.size > _MANY_UNITS
    width = len(sums.fit.names) + sum(sums.fit.absorbed.values())
    return sums.fit.n_rows > min(_MANY_UNITS, _MAX_WORK / width)


def _summing(scores: Array) -> Callable[[Array], Array]:
    return lambda v: v @ scores / np.linalg.norm(scores)


def _mix_in_units(
    resamplers: Sequence[Resampler], table: Array, rows: list[int], rng: options.Seed
) -> None:
    """Correlate the draws in `rows` of `table` by cluster only as far as their variance is.

    Effects that differ between clusters may move together in every outcome, and yet be no part of
    a design-based error.
    """
    scores, labels = zip(*(each.unit_scores() for each in resamplers), strict=True)
    seed = int(options.generator(rng).integers(2**63))
    by_unit = draws.normal(scores, _places(labels), table.shape[1], seed)
    shares = np.array([[each.cluster_share] for each in resamplers])
    table[rows] = np.sqrt(shares) * table[rows] + np.sqrt(1 - shares) * by_unit


def _record(
    resamplers: Sequence[Resampler],
    drawn: Draws,
    can_test: list[bool],
    found: _Findings,
    asked: bool,
) -> None:
    """Rank the draws, and settle each p-value. Draws that were `asked` for always have a say."""
    table = {}
    for each, tested, own, others in zip(
        resamplers, can_test, drawn.sample, drawn.statistics, strict=True
    ):
        # Draws alone will do if they allow for all that the advised test does.
        alone = not (each.analysis.has_own_tests or each.few_treated or each.keeps_own)
        name = each.test.name
        if not (asked or drawn.reassigns) and each.scores_mislead:
            reason = "too few clusters carry the estimate for the bootstrap"
            found.set_apart(name, each.reference, reason)
            found.borrowed += [name] * (not each.keeps_own)
            continue
        tested = tested and (asked or alone)
        counts = ranks(np.abs(np.append(own if tested else 0, others)))
        extra = int(drawn.has_sample)  # The sample is then there twice.
        ranked = ranks(np.abs(others)) if extra else counts
        pvalue = np.array([(counts[0] - extra), ranked.min()]) / len(ranked) * tested
        if not (tested and (alone or (each.design and not each.inference.advised))):
            if each.reference[0] >= pvalue[0]:
                (found.kept if each.keeps_own else found.borrowed).append(name)
            pvalue = np.maximum(pvalue, each.reference)
        found.pvalues[name] = pvalue[0], pvalue[1]
        if np.isfinite(pvalue[0]):
            table[name] = ranked.astype(np.int32)
    if table:
        found.sets.append((list(table), np.array(list(table.values()))))
        found.notes += filter(None, [drawn.note])


def _cautions(found: _Findings, units: Sequence[str], adjusted: dict[str, float]) -> list[Note]:
    notes = []
    for reason, names in found.apart.items():
        note = Note.of("no-draws", names=[name for name in adjusted if name in names], why=reason)
        notes.append(note.warning_if(len(adjusted) > 1))
    for names, own in ((found.kept, True), (found.borrowed, False)):
        if shown := [name for name in adjusted if name in names]:
            some = len(shown) < len(adjusted)
            notes.append(Note.of("unadjusted-pvalue", names=shown, some=some, own=own))
    notes += [Note.of("different-clusters", names=units)] * (len(units) > 1)
    floored = [n for n, (p, least) in found.pvalues.items() if p <= least and adjusted[n] > 0.05]
    return notes + [Note.of("least-pvalue", names=floored)] * bool(floored)
