"""A fit as tables by cluster and period, along which a policy's path can be moved."""

from typing import NamedTuple

import numpy as np

from ccvreg._arrays.kernels import compact, group_sum, is_constant_within, representatives
from ccvreg._common.types import Array
from ccvreg._estimators.leverage.within import Within
from ccvreg._evidence.paths import find_period, is_set_in
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError

MAX_PAIRS = 50_000_000


class Panel(NamedTuple):
    """Tables by cluster and period [G, T], which are zero where a cluster is not seen."""

    paths: Array
    """The weight times the policy, centred so that it is zero in controls."""
    resid: Array
    per_gap: Array
    """The mean residual's change per unit of gap, when the hypothesis is imposed."""
    weights: Array
    sizes: Array


def panel(sums: Sums, within: Within, hypothesis: Hypothesis, sizes: Array | None) -> Panel:
    """Return the tables for the one coefficient that the `hypothesis` is about."""
    rows, clusters, target = within.rows, within.clusters, hypothesis.target(within)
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
    if clusters.size * n_periods > MAX_PAIRS:
        raise NotApplicableError(
            f"The Conley-Taber test takes at most {MAX_PAIRS:,} clusters times periods."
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
    return Panel(*map(table, (weight_sum * policy, resid, per_gap, weight_sum, size)))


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
