"""Inference with few treated clusters and many controls (Conley and Taber, 2011).

The estimate's error is then a weighted sum of the treated clusters' own errors. Giving their
policy paths to other clusters shows its distribution. As in the paper's permutation version,
residuals impose the hypothesis and every cluster may take a path. The sample's own assignment is
scored like the others, which makes the test exact in a balanced panel of exchangeable clusters.
"""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from ccvreg._arrays.kernels import compact, group_sum, is_constant_within, representatives, spans
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.leverage.within import Within
from ccvreg._evidence.paths import find_period, is_set_in
from ccvreg._hypothesis.base import Hypothesis, Test, require_variation, residual_left
from ccvreg._hypothesis.few_treated.ferman_pinto import rescaling
from ccvreg._hypothesis.result import ClusterTest, Symmetric
from ccvreg._notes import Note, counted
from ccvreg._sums.base import Sums
from ccvreg.exceptions import FewClustersWarning, InputError, NotApplicableError

_MAX_PAIRS = 50_000_000


def conley_taber(
    sums: Sums,
    hypothesis: Hypothesis,
    *,
    n_boot: int = 9999,
    rng: options.Seed,
    rescale: bool = False,
    sizes: Array | None = None,
) -> ClusterTest:
    """Compare the estimate with those from reassigning the treated clusters' policy paths."""
    within = Within(sums)
    target = hypothesis.target(within)
    clusters = within.clusters
    paths, resid, per_gap, weights, sizes = _panel(sums, within, hypothesis, target, sizes)
    present = weights > 0
    treated = np.flatnonzero(paths.any(axis=1))
    pool = np.flatnonzero(present[:, paths.any(axis=0)].all(axis=1))
    controls = np.setdiff1d(pool, treated)
    if len(controls) < max(len(treated), 2):
        raise NotApplicableError(
            f"The Conley-Taber test is for few treated clusters and many controls, but there are "
            f"{len(treated):,} treated and {len(controls):,} controls seen in all their periods. "
            "Use wild_bootstrap_test()."
        )
    if len(treated) * len(pool) > _MAX_PAIRS:
        raise NotApplicableError(
            f"The Conley-Taber test takes at most {_MAX_PAIRS:,} pairs of a treated and another "
            f"cluster. With {len(treated):,} treated clusters, t_test() is reliable."
        )
    paths = paths[treated] / np.vdot(paths, per_gap)
    terms = np.stack([paths @ resid[pool].T, paths @ per_gap[pool].T])
    factors = np.ones((1, *terms.shape[1:]))
    if rescale:
        seen = np.union1d(pool, treated)
        tables = resid[seen], weights[seen], sizes[seen]
        factors = rescaling(paths, *tables, np.searchsorted(seen, treated))[
            ..., np.isin(seen, pool)
        ]
    scale = float(np.sqrt((terms[0] ** 2).mean(axis=1).sum()))
    require_variation(sums, scale, hypothesis)
    terms[0] /= scale

    enumerated = len(treated) < 20 and math.perm(len(pool), len(treated)) <= n_boot
    each = np.arange(len(treated))
    if enumerated:
        picks = np.array(list(itertools.permutations(range(len(pool)), len(treated))))
        how, n_draws = f"all {len(picks):,} assignments", len(picks)
        picks = np.repeat(picks, len(factors), axis=0)
    else:
        generator, parts = options.generator(rng), []
        for run in spans(n_boot, len(pool)):
            deck = np.tile(np.arange(len(pool)), (run.stop - run.start, 1))
            parts.append(generator.permuted(deck, axis=1)[:, each])
        picks, n_draws = np.vstack(parts), n_boot
        how = f"{n_boot:,} assignments, {options.describe_seed(rng)}"
    turn = np.arange(len(picks))[:, None] % len(factors)
    top = (terms[:, each, picks] * factors[turn, each, picks]).sum(axis=2)
    has_sample = enumerated and bool(np.isin(treated, pool).all())
    has_sample &= not rescale or len(treated) == 1  # Rescaling several moves the sample's own.
    name = "Rescaled Conley-Taber test (Ferman and Pinto, 2019)" if rescale else "Conley-Taber test"
    method = (
        f"{name}, with {counted(len(treated), 'treated cluster')}, "
        f"{len(controls):,} controls and {how}."
    )
    reference = Symmetric(scale, top, np.array([1.0, 0, 0]), has_sample)
    notes = _cautions(clusters.weight_sum, treated, controls, rescale)
    return hypothesis.result(method, 1, reference, notes, n_draws=n_draws)


def _panel(
    sums: Sums, within: Within, hypothesis: Hypothesis, target: Array, sizes: Array | None
) -> tuple[Array, ...]:
    """Return five tables by cluster and period [G, T].

    They are the weight times the policy, centred so that it is zero in controls; the mean
    residual; its change per unit of gap when the hypothesis is imposed; the weight; and the size.
    """
    rows, clusters = within.rows, within.clusters
    involved = np.flatnonzero(hypothesis.contrast)
    if len(involved) > 1:
        raise NotApplicableError("The Conley-Taber test is for one policy variable's coefficient.")
    policy, name = rows.exog[:, involved[0]], sums.fit.names[involved[0]]

    in_model = [each for each in sums.as_rows.candidates if each.in_model]
    time = find_period(policy, within.codes, in_model) or rows.time
    if time is None and len(within.crossed) == 1 and not is_set_in(policy, within.codes, None):
        time = within.crossed[0]  # As in y ~ policy | state + year.
    n_periods = 1 if time is None else time.size
    keys = within.codes * n_periods + (0 if time is None else time.codes)
    codes, cells = compact(keys, clusters.size * n_periods)
    if not is_constant_within(policy, codes, len(cells)):
        where = "" if time is None else f" and period of {time.name}"
        fix = (
            "put the period in the model" if sums.as_rows.stands_in else "give the period as time="
        )
        raise NotApplicableError(
            f"The Conley-Taber test needs one value of {name} for each cluster{where}. "
            f"In a panel, {fix}."
        )
    if clusters.size * n_periods > _MAX_PAIRS:
        raise NotApplicableError(
            f"The Conley-Taber test takes at most {_MAX_PAIRS:,} clusters times periods."
        )

    def table(values: Array) -> Array:
        out = np.zeros(clusters.size * n_periods)
        out[cells] = values
        return out.reshape(clusters.size, n_periods)

    weight_sum = np.bincount(codes, within.weights)
    values = np.column_stack([rows.resid, within.x @ target / (target @ target)])
    resid, per_gap = group_sum(values, codes, len(cells), within.weights).T / weight_sum
    policy, owner = policy[representatives(codes, len(cells))].astype(float), cells // n_periods
    if within.has_effects:
        policy -= policy[representatives(owner, clusters.size)][owner]
        policy -= (np.bincount(owner, weight_sum * policy) / clusters.weight_sum)[owner]
    else:
        levels, counts = np.unique(policy, return_counts=True)
        policy -= levels[counts.argmax()]
    if not policy.any():
        raise NotApplicableError(f"The Conley-Taber test needs a policy, but {name} is constant.")
    policy = _beside_companions(within, involved[0], policy, codes, owner, weight_sum)
    size = weight_sum if sizes is None else np.bincount(codes, sizes)
    return tuple(map(table, (weight_sum * policy, resid, per_gap, weight_sum, size)))


def _beside_companions(
    within: Within, column: int, policy: Array, codes: Array, owner: Array, weight_sum: Array
) -> Array:
    """Take from the cells' `policy` the other regressors that only the treated clusters have.

    With an event study's other dummies, what is left compares one period with the base.
    """
    exog, treated = within.rows.exog, (np.bincount(owner, policy != 0) > 0)[owner]
    outside = np.flatnonzero(~treated[codes])
    others = [
        j
        for j in np.flatnonzero(~exog[outside[:1000]].any(axis=0))
        if j != column and not exog[outside, j].any()
    ]
    if not (others and len(outside)):
        return policy
    means = group_sum(exog[:, others], codes, len(policy), within.weights) / weight_sum[:, None]
    lengths = np.maximum(np.abs(means).max(axis=0), 1e-300)
    if within.has_effects:
        totals = group_sum(means, owner, within.clusters.size, weight_sum)
        means -= (totals / within.clusters.weight_sum[:, None])[owner]
    means[np.abs(means) < 1e-10 * lengths] = 0
    root, means = np.sqrt(weight_sum[treated]), means / lengths
    left = (
        policy
        - means @ np.linalg.lstsq(means[treated] * root[:, None], policy[treated] * root, 1e-10)[0]
    )
    return np.where(np.abs(left) > 1e-10 * np.abs(policy).max(), left, 0)


def _cautions(
    weight_sum: Array, treated: Array, controls: Array, rescaled: bool
) -> tuple[Note, ...]:
    notes = []
    if unused := len(weight_sum) - len(treated) - len(controls):
        text = f"Left out for missing a period of the treated: {counted(unused, 'control')}."
        notes.append(Note(text))
    ratio = np.median(weight_sum[treated]) / np.median(weight_sum[controls])
    if not (rescaled or 0.5 <= ratio <= 2):
        text = (
            f"The median treated cluster is {ratio:.2g} times the size of the median control. The "
            "test assumes that their errors are alike, and rejects too often if the treated are "
            "noisier. method='ferman-pinto' corrects for that."
        )
        notes.append(Note(text, FewClustersWarning))
    return tuple(notes)


def _sizes(name: str, value: Any) -> Array:
    try:
        sizes = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        sizes = np.full(1, np.nan)
    if sizes.ndim > 1 or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(f"{name} must be one positive number per row, such as its population.")
    return sizes


_test = partial(
    Test,
    needs=(needs.one_way, residual_left, needs.refits, needs.row_scores, needs.own_rows),
    on_rows=True,
    linearised=True,
)

CONLEY_TABER = _test(
    "conley-taber",
    conley_taber,
    options=options.DRAWS,
    title="Conley-Taber test",
    reference="Conley, T. G. and C. R. Taber (2011). Inference with Difference in Differences with "
    "a Small Number of Policy Changes. Review of Economics and Statistics 93(1), 113-125.",
)
FERMAN_PINTO = _test(
    "ferman-pinto",
    partial(conley_taber, rescale=True),
    options={**options.DRAWS, "sizes": _sizes},
    row_options=("sizes",),
    title="Rescaled Conley-Taber test",
    reference="Ferman, B. and C. Pinto (2019). Inference in Differences-in-Differences with Few "
    "Treated Groups and Heteroskedasticity. Review of Economics and Statistics 101(3), 452-467.",
)
