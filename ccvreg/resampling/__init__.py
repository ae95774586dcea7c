"""Errors for any function of a data frame, by running all of it again on resamples."""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._arrays.grouping import Grouping, is_nested
from ccvreg._common import options
from ccvreg._common.progress import announce, progress
from ccvreg._common.types import Array
from ccvreg._design import arguments, ids
from ccvreg._design.rows import RowMap, from_polars
from ccvreg._design.spec import Design
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.design_based.common import Q_ASSUMED
from ccvreg._notes import Note, counted, define, emit, listing
from ccvreg.exceptions import CovarianceWarning, InputError
from ccvreg.resampling._draws import Bootstrap, Draw, Jackknife, TwoStage, new_ids
from ccvreg.resampling._results import Resampled

__all__ = ["Resampled", "resample"]

WORDING: dict[type[Warning] | None, dict[str, str]] = {
    CovarianceWarning: {
        "draws-failed": "{count:,} of {total:,} draws failed, most often with {cause}."
        "{names:? That leaves {names:list4} without an error, since the draws that fail may be "
        "those that matter most.| The errors are from the others.}",
        "never-moved": "{names:list4} {names:#is|are} the same in every draw, and so without an "
        "error. The function must use the frame that it is given.",
    }
}
define(WORDING)

_MOST_FAILED = 0.1
"""Beyond this share of a bootstrap's draws, the others do not stand for them."""
_MOST_ARMS = 20


@dataclass(frozen=True)
class _Job:
    """Runs a `function` on draws of the `data`. Its `by_cluster` and `by_unit` ids are renewed."""

    function: Callable[[Any], Any]
    data: Any
    scheme: Jackknife | Bootstrap | TwoStage
    seed: int
    by_cluster: Sequence[str]
    by_unit: Sequence[str]

    def frame(self, draw: Draw) -> Any:
        (rows, *copies), data = draw, self.data
        part = data.take(rows) if isinstance(data, pd.DataFrame) else data[rows]
        if copies[0] is None:
            return part.copy() if isinstance(data, pd.DataFrame) else part
        each: Any = zip((self.by_unit, self.by_cluster), copies[::-1], strict=True)
        new = {n: new_ids(from_polars(part[n]), own) for names, own in each for n in names}
        if isinstance(data, pd.DataFrame):
            return part.assign(**new).reset_index(drop=True)
        return part.with_columns([type(part[n])(n, own) for n, own in new.items()])

    def __call__(self, numbers: Sequence[int]) -> list[pd.Series | str]:
        found: list[pd.Series | str] = []
        for number in numbers:
            frame = self.frame(self.scheme.draw(number, np.random.default_rng([self.seed, number])))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # The run on the whole data has given them.
                    found.append(_numbers(self.function(frame)))
            except Exception as error:  # It is the user's, and may raise anything.
                found.append(f"{type(error).__name__}: {error}".splitlines()[0][:200])
        return found


def _numbers(value: Any) -> pd.Series:
    try:
        if isinstance(value, pd.DataFrame) or np.ndim(value) > 1:
            raise TypeError
        if not isinstance(value, Mapping | pd.Series) and np.ndim(value) == 0:
            value = {"estimate": float(value)}
        found = pd.Series(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The function must return a number, or a Series of them such as a fit's params, not "
            f"{type(value).__name__}."
        ) from error
    named = isinstance(value, Mapping | pd.Series)
    found.index = [str(name) if named else f"x{name}" for name in found.index]
    if not (len(found) and found.index.is_unique):
        raise InputError("The function must return at least one number, and name each only once.")
    return found


def _scheme(method: str, design: Design, rows: RowMap) -> Jackknife | Bootstrap | TwoStage:
    each_row = Grouping("row", np.arange(rows.size), np.arange(rows.size))
    if len(design.groups) > 1:
        raise InputError("resample takes one cluster variable.")
    clusters = (*design.groups, each_row)[0]
    if clusters.size < 2:
        raise InputError("There is only one cluster. Resampling needs at least 2.")
    if design.assignment and not is_nested(design.assignment, clusters):
        name = design.assignment.name
        raise InputError(f"The units of {name} must lie within clusters. Give groups={name!r}.")
    if method != "tscb":
        return (Jackknife if method == "jackknife" else Bootstrap)(clusters)
    if not (design.groups and len(design.treatment) == 1):
        raise InputError("TSCB needs groups=, and treatment=, the column that was assigned.")
    arms = ids.factorize(*rows.column(design.treatment[0], "treatment"), always_sort=True)
    units = design.assignment or each_row
    if not (arms.codes.min() >= 0 and 1 < arms.size <= _MOST_ARMS and is_nested(units, arms)):
        raise InputError(
            f"TSCB needs each unit to be in one of a few arms, and {arms.name} does not give that. "
            "Use method='bootstrap'."
        )
    return TwoStage(
        clusters, units, arms, arguments.sampling(design.fractions, design.cluster_counts).q
    )


def _covariance(draws: Array, params: Array, method: str, n_clusters: int) -> tuple[Array, Array]:
    """Return that of the `draws` [B, K], and which estimates too many of them lack."""
    known = np.isfinite(draws)
    count, moves = known.sum(axis=0), np.where(known, draws - params, 0)
    if method == "jackknife":
        return moves.T @ moves * (n_clusters - 1) / n_clusters, count < len(draws)
    moves = (moves - moves.sum(axis=0) / np.maximum(count, 1)) * known
    moves /= np.sqrt(np.maximum(count - 1, 1))
    factor = n_clusters / (n_clusters - 1) if method == "bootstrap" else 1
    return moves.T @ moves * factor, count < max((1 - _MOST_FAILED) * len(draws), 2)


def resample(
    function: Callable[[Any], Any],
    data: Any,
    method: str = "jackknife",
    *,
    groups: Any = None,
    ids: Sequence[str] = (),
    n_boot: int = 999,
    rng: Any = None,
    n_jobs: int = 1,
    **design: Any,
) -> Resampled:
    """Find the errors of any estimate, by computing it again on resamples of the clusters.

    Parameters
    ----------
    function : callable
        Takes a frame like `data`, and returns a number or a Series. Do every step inside it.
    data : DataFrame
        A pandas or Polars frame. It is not changed.
    method : {"jackknife", "bootstrap", "TSCB"}
        Leave out each cluster; draw clusters with replacement; or draw them and their units as
        Abadie et al. (2023) do. The jackknife does not suit quantiles of small clusters.
    groups : str or array_like, optional
        The clusters. By default each row is one. In a bootstrap this column gets new ids, so that
        a cluster that is drawn twice counts as two.
    ids : list of str, optional
        Other columns that must get new ids, such as the people within each cluster.
    n_boot : int
        The draws of a bootstrap.
    rng : int or numpy.random.Generator, optional
        Their seed. Without it a fixed one is used.
    n_jobs : int
        The processes to use, as joblib counts them. It does not change the result.
    **design
        For TSCB: ``treatment``, and perhaps ``assignment``, and ``cluster_fraction`` or
        ``population_clusters``.

    Returns
    -------
    Resampled
        With ``params``, ``bse``, ``pvalues``, ``conf_int()``, ``summary()``, ``draws`` and
        ``n_failed``. `ccvreg.table` takes it as it takes a fit.

    Notes
    -----
    The jackknife has the factor (G-1)/G, and the bootstrap G/(G-1). Tests use t(G-1), at the
    clusters that are given: there is no advice. An estimate has no error if it fails in any draw of
    the jackknife, or in over a tenth of a bootstrap's. ``n_failed`` and ``failures`` tell of those.

    Examples
    --------
    >>> ccvreg.resample(lambda d: d.y.median(), data, "bootstrap", groups="state")  # doctest: +SKIP
    """
    import joblib

    method = options.choice("jackknife", "bootstrap", "tscb")("method", method)
    given, frame = options.canonical({**design, "groups": groups, "rng": rng}), from_polars(data)
    seed = options.seed("rng", given.pop("rng", options.DEFAULT_SEED))
    options.reject_unknown(
        given, ("groups", "treatment", "assignment", *arguments.FRACTIONS), "resample"
    )
    if not (callable(function) and isinstance(frame, pd.DataFrame)):
        raise InputError("resample takes a function, and then a pandas or Polars DataFrame.")
    if not (isinstance(n_jobs, int) and n_jobs):
        raise InputError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    rows = RowMap.of_frame(frame)
    read = Design().reading(given, rows)
    if (missing := read.missing()) is not None:
        raise InputError(
            f"{missing[1]} is missing in {counted(missing[0].sum(), 'row')}. Drop them."
        )
    scheme = _scheme(method, read.restrict(None), rows)
    clusters, renewed = scheme.clusters, [ids] if isinstance(ids, str) else list(ids)
    by_cluster = [each.name for each in read.groups if each.name in frame]
    renewed += [each.name for each in filter(None, [read.assignment]) if each.name in frame]
    if method != "jackknife":
        _require_columns(frame, renewed, read)

    start = time.perf_counter()
    params = _numbers(function(data.copy() if frame is data else data))
    total = clusters.size if method == "jackknife" else options.whole(2)("n_boot", n_boot)
    seconds = (time.perf_counter() - start) * total / joblib.effective_n_jobs(n_jobs)
    announce(seconds / 3, f"The function is run {total:,} more times", "n_jobs=-1 uses every core.")
    if not np.isfinite(params).any():
        raise InputError("The function gives no finite number on the whole data.")
    job = _Job(
        function, data, scheme, int(options.generator(seed).integers(2**63)), by_cluster, renewed
    )
    runs = np.array_split(np.arange(total), min(total, 100))
    done = joblib.Parallel(n_jobs, return_as="generator")(
        joblib.delayed(job)(r.tolist()) for r in runs
    )
    found = [each for run in progress(done, "Resampling", len(runs)) for each in run]

    how = {
        "jackknife": "Jackknife about the full estimate, with factor (G-1)/G,",
        "bootstrap": "Bootstrap with factor G/(G-1),",
        "tscb": f"Two-stage cluster bootstrap for q = {getattr(scheme, 'q', 1):.4g},",
    }[method]
    units = (
        f"{clusters.size:,} clusters of {clusters.name}"
        if read.groups
        else counted(rows.size, "row")
    )
    how += f" over {units}" + f": {total:,} draws, {options.describe_seed(seed)}" * (
        method != "jackknife"
    )
    assumed = method == "tscb" and not read.fractions.keys() - {"unit_fraction"}
    draws, failures = _collected(found, params)
    if method == "jackknife":
        draws.index = pd.Index(clusters.labels, name=clusters.name, tupleize_cols=False)
    estimate = _estimate(draws, params, failures, method, clusters.size, f"{how}.")
    estimate = estimate.noting(*[Q_ASSUMED] * assumed)
    emit(estimate.notes)
    name = "two-stage bootstrap" if method == "tscb" else method
    by, title = clusters.name if read.groups else None, getattr(function, "__name__", "")
    return Resampled(
        params, estimate, name, draws, failures, rows.size, by, title.replace("<lambda>", "")
    )


def _require_columns(frame: pd.DataFrame, renewed: Sequence[str], design: Design) -> None:
    in_index = [
        g.name for g in design.groups if g.name in frame.index.names and g.name not in frame
    ]
    if absent := [*in_index, *(name for name in renewed if name not in frame)]:
        raise InputError(
            f"A bootstrap gives {listing(absent)} new ids, so that must be a column of the data. "
            "If it is in the index, use reset_index()."
        )


def _collected(found: Sequence[Any], params: pd.Series) -> tuple[pd.DataFrame, Counter[str]]:
    """Return the draws of each estimate, and count the causes of those that failed."""
    draws, failures = np.full((len(found), len(params)), np.nan), Counter[str]()
    for row, each in zip(draws, found, strict=True):
        if isinstance(each, str):
            failures[each] += 1
            continue
        row[:] = each if each.index.equals(params.index) else each.reindex(params.index)
        if lacking := list(params.index[~np.isfinite(row) & np.isfinite(params)]):
            failures[f"no value for {listing(lacking, 3)}"] += 1
    return pd.DataFrame(draws, columns=params.index), failures


def _estimate(
    draws: pd.DataFrame,
    params: pd.Series,
    failures: Counter[str],
    method: str,
    count: int,
    how: str,
) -> Estimate:
    known = np.isfinite(params.to_numpy())
    cov, lacking = _covariance(draws.to_numpy(), np.where(known, params, 0), method, count)
    notes, lacking = [], lacking & known
    if failures:
        own = {"count": failures.total(), "total": len(draws), "names": list(params.index[lacking])}
        notes.append(Note.of("draws-failed", cause=repr(failures.most_common(1)[0][0]), **own))
    if (still := known & ~lacking & (np.diag(cov) <= 1e-26 * params.to_numpy() ** 2)).any():
        notes.append(Note.of("never-moved", names=list(params.index[still])))
    withheld = lacking | still | ~known
    cov[withheld] = cov[:, withheld] = np.nan
    return Estimate(cov, count - 1, how, tuple(notes))
