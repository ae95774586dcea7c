"""Errors that too few clusters, rows or periods carry, and so are too small or zero.

A sandwich learns a unit's noise from its residuals. If only one unit informs a coefficient, the fit
makes those residuals cancel. With ℓ a coefficient's loading, of length 1, and Gram_g a unit's share
of Σ ω x x' = I, the unit holds ℓ' Gram_g ℓ of the variance, and the sandwich misses |Gram_g ℓ|².
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccvreg._arrays.kernels import arms_present
from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate, Units
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError

MOST = 0.6
"""A coefficient rests on a unit that holds this share of its variance, or if as much is missed."""

_ROUNDING = 1e-13
"""A variance is zero if it is this share of what the fit's other variances would lead one to."""

_FAR_BELOW = 0.1

_FEW_CLUSTERS = 5


@dataclass(frozen=True)
class _Concentration:
    """For each coefficient, the unit that holds most of it, that share, and what is missed."""

    units: Units
    heaviest: Array
    share: Array
    missed: Array

    @property
    def columns(self) -> set[int]:
        return set(np.flatnonzero(np.maximum(self.share, self.missed) > MOST).tolist())

    def describe(self, columns: Sequence[int]) -> str:
        noun, grouping = self.units.noun, self.units.grouping
        single = (self.share[list(columns)] > MOST).all()
        text = f"one {noun}" if single else f"one or two {noun}s"
        if (self.share[list(columns)] < MOST / 3).any():
            return f"{noun}s that have terms of their own"
        if grouping is None or not grouping.name:
            return text
        if single and len(set(self.heaviest[list(columns)])) == 1:
            label = str(grouping.labels[self.heaviest[columns[0]]]).removesuffix(".0")
            return f"{text} ({grouping.name} = {label})"
        return f"{text} of {grouping.name}"


def checked(sums: Sums, estimate: Estimate, partitions: Sequence[Units]) -> Estimate:
    """Mark the errors that are zero, and say which terms rest on a unit of the `partitions`."""
    if sums.fits_exactly:
        return estimate
    fit, variances, lengths = sums.fit, np.diag(estimate.cov), sums.fit.lengths
    known = fit.identified & (lengths > 0)
    ratios = variances[known] / lengths[known]
    floor = _ROUNDING * ratios[np.isfinite(ratios)].max(initial=sums.ssr / fit.n_rows)
    zero = set(np.flatnonzero(known & (np.abs(variances) <= floor * lengths)).tolist())

    told = {term for note in estimate.notes for term in note.terms}
    left = {j for j in np.flatnonzero(known).tolist() if fit.names[j] not in told}
    dummies = _cluster_dummies(sums, partitions)
    left = zero | (left - set(estimate.covered) - dummies)
    notes, on_one, resting = [], set[int](), set[int]()
    slopes = (set(sums.slopes) or set(range(len(fit.names)))) - dummies
    for found in (_concentration(sums, units, lengths) for units in partitions):
        for columns in (found.columns & left & zero, found.columns & left - zero):
            notes += _notes(fit.names, columns, slopes, zero, found)
        on_one |= found.columns & left
        left, resting = left - found.columns, resting | found.columns
    notes += _notes(fit.names, zero & left, slopes, zero, None)
    if not sums.has_rows and any(units.grouping is None for units in partitions):
        small = known & (variances < _FAR_BELOW * sums.ssr / fit.n_rows * lengths)
        notes += _unseen([fit.names[j] for j in sorted(slopes & left - zero) if small[j]])
    marks = {"floor": float(floor), "basis": fit.basis, "zero": tuple(sorted(zero))}
    on_one |= zero | dummies
    marks["resting"] = tuple(sorted(on_one | resting - set(estimate.covered)))
    return replace(estimate.noting(*notes), on_one_unit=tuple(sorted(on_one)), **marks)  # type: ignore[arg-type]


def _cluster_dummies(sums: Sums, partitions: Sequence[Units]) -> set[int]:
    """Return the controls that act as the clusters' effects, which the estimators remark on."""
    clustered = len(sums.cluster_counts) == 1 and any(units.clusters for units in partitions)
    if not (clustered and sums.some_clusters.has_dummies):
        return set()
    between = ((sums.fit.basis @ sums.clusters.directions[0]) ** 2).sum(axis=1)
    mostly = between > 0.5 * sums.fit.lengths
    return set(np.flatnonzero(mostly).tolist()) - set(sums.slopes[:1])


def _concentration(sums: Sums, units: Units, lengths: Array) -> _Concentration:
    loadings = sums.fit.basis.T / np.sqrt(np.where(lengths > 0, lengths, 1))
    heaviest, (share, missed) = np.zeros(len(lengths), np.intp), np.zeros((2, len(lengths)))
    # A unit's leverage bounds its share of any coefficient.
    for unit, root in sums.heavy(units.grouping, units.leverage, units.clusters):
        along = root @ loadings
        own = np.einsum("mk,mk->k", along, along)
        missed += np.einsum("mk,mk->k", root @ root.T @ along, along)
        heaviest[own > share], share = unit, np.maximum(own, share)
    return _Concentration(units, heaviest, share, missed)


def _notes(
    names: Sequence[str],
    columns: set[int],
    slopes: set[int],
    zero: set[int],
    on: _Concentration | None,
) -> list[Note]:
    """Warn of the `columns` that a reader may care about. Only count the dummies of controls."""
    notes, own, is_zero = [], sorted(columns & slopes), columns <= zero
    if own:
        kind, terms = "zero-error" if is_zero else "rests-on-one", [names[j] for j in own]
        advised = on is not None and (on.units.clusters or on.units.grouping is None)
        notes.append(Note.of(kind, terms, on=on and on.describe(own), advised=advised))
    others = [j for j in columns - slopes if is_zero or names[j] not in ("Intercept", "const")]
    if others:
        terms, unit = [names[j] for j in others], on and on.describe(others)
        notes.append(Note.of("controls-rest-on-one", terms, zero=is_zero, on=unit))
    return notes


def _unseen(names: Sequence[str]) -> list[Note]:
    """Go by the size of the error, where the rows are not at hand."""
    return [Note.of("maybe-one-row", names)] * bool(names)


def cluster_notes(sums: Sums) -> list[Note]:
    """Warn where any estimator that rests on the number of clusters is unreliable."""
    every = sums.fit.names
    few = ((name, n) for name, n in sums.informative.clusters.items() if n <= _FEW_CLUSTERS)
    notes = [Note.of("few-clusters", every, name=name, count=count) for name, count in few]
    if len(sums.cluster_counts) != 1:
        return notes
    clusters = sums.some_clusters
    largest = int(clusters.sizes.argmax())
    share, label = clusters.sizes[largest] / sums.fit.n_rows, str(clusters.labels[largest])
    if share > 0.5 and clusters.size > 2:
        notes.append(
            Note.of("dominant-cluster", every, name=clusters.name, label=label, share=share)
        )
    if clusters.size <= _FEW_CLUSTERS and clusters.has_dummies and not clusters.absorbed:
        notes.append(Note.of("own-levels", every))
    try:
        return notes + _few_treated(sums)
    except NotApplicableError:  # The model does not say which term is the treatment.
        rare = sums.rare_indicators if clusters.size > 2 else {}
        seen = [f"{name} in {n}" for name, n in rare.items()]
        return notes + [Note.of("rare-indicator", rare, count=clusters.size, seen=seen)] * bool(
            rare
        )


def _few_treated(sums: Sums) -> list[Note]:
    arms, count, size = sums.treatment.arms, sums.arm_counts, sums.some_clusters.size
    terms = [sums.fit.names[j] for j in sums.treatment.columns]
    present = (sums.arm_times @ (count > 0)).astype(int)
    if size > 2 and (present <= 2).any():
        seen = [f"{n} with {arm}" for arm, n in zip(arms, present, strict=True) if n <= 2]
        return [Note.of("few-treated", terms, count=size, seen=seen)]
    mixed = int(sums.arm_times @ (arms_present(count) > 1))
    if size > _FEW_CLUSTERS and 0 < mixed <= 2 and sums.cells.fixed_effects:
        return [Note.of("few-mixed", terms, mixed=mixed, count=size)]
    return []
