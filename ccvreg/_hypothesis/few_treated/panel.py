"""A fit as tables by cluster and period, along which a policy's path can be moved."""

from typing import NamedTuple

import numpy as np

from ccvreg._arrays.kernels import compact, group_sum, is_constant_within, representatives
from ccvreg._common.types import Array
from ccvreg._estimators.leverage.within import Within
from ccvreg._evidence.paths import find_period, is_set_in
from ccvreg._hypothesis.base import Hypothesis, Joint, targets
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError

MAX_PAIRS = 50_000_000


class Panel(NamedTuple):
    """Tables by cluster and period [G, T], which are zero where a cluster is not seen."""

    paths: Array
    """[q, G, T]. For each contrast, the weights of the treated clusters' errors in its estimate."""
    per_gap: Array
    """[q, G, T]. The mean residual's change per unit of gap, when the contrast is imposed."""
    resid: Array
    weights: Array
    sizes: Array
    fitted: Array
    """[J, treated, T]. The other regressors that only the clusters with a path have."""


class _Cells:
    """The pairs of a cluster and a period that the rows fall in."""

    def __init__(self, within: Within, period: Array | int, n_periods: int) -> None:
        self.within, self.shape = within, (within.clusters.size, n_periods)
        if self.shape[0] * n_periods > MAX_PAIRS:
            raise NotApplicableError(
                f"The Conley-Taber test takes at most {MAX_PAIRS:,} clusters times periods."
            )
        self.codes, used = compact(within.codes * n_periods + period, self.shape[0] * n_periods)
        self.owner, self.period = np.divmod(used, n_periods)
        self.size, self.weights = len(used), np.bincount(self.codes, within.weights)

    def means(self, values: Array) -> Array:
        """Return the weighted means [J, cells] of `values` [N, J]."""
        return group_sum(values, self.codes, self.size, self.within.weights).T / self.weights

    def table(self, values: Array) -> Array:
        """Spread `values` [..., cells] into tables [..., G, T]."""
        out = np.zeros((*values.shape[:-1], *self.shape))
        out[..., self.owner, self.period] = values
        return out

    def only_in(self, clusters: Array) -> list[int]:
        """List the regressors that are zero outside the `clusters`, a mask [G]."""
        exog, outside = self.within.rows.exog, np.flatnonzero(~clusters[self.within.codes])
        likely = np.flatnonzero(~exog[outside[:1000]].any(axis=0)) if len(outside) else ()
        return [int(j) for j in likely if not exog[outside, j].any()]


def panel(sums: Sums, within: Within, hypothesis: Hypothesis | Joint, sizes: Array | None) -> Panel:
    """Return the tables. A contrast's path is the same combination of its coefficients' paths."""
    aims, rows = targets(hypothesis, within), within.rows
    involved = np.flatnonzero(hypothesis.matrix.any(axis=0)).tolist()
    cells = _cells(sums, within, involved)

    def shifts(contrasts: Array) -> Array:
        return cells.means(within.x @ (contrasts.T / (contrasts**2).sum(axis=1)))

    each = cells.weights * np.array([_policy(cells, j, sums.fit.names[j]) for j in involved])
    each /= (each * shifts(within.basis[involved])).sum(axis=1, keepdims=True)
    paths = hypothesis.matrix[:, involved] @ each
    paths[np.abs(paths) < 1e-10 * np.abs(paths).max(axis=1, keepdims=True)] = 0

    treated = np.bincount(cells.owner, paths.any(axis=0)) > 0
    others = [j for j in cells.only_in(treated) if [j] != involved]
    return Panel(
        cells.table(paths),
        cells.table(shifts(aims)),
        cells.table(cells.means(rows.resid[:, None])[0]),
        cells.table(cells.weights),
        cells.table(cells.weights if sizes is None else np.bincount(cells.codes, sizes)),
        cells.table(cells.means(rows.exog[:, others]))[:, treated],
    )


def _cells(sums: Sums, within: Within, columns: list[int]) -> _Cells:
    """Find the periods in which the regressors `columns` are set."""
    rows, times = within.rows, []
    in_model = [each for each in sums.as_rows.candidates if each.in_model]
    for policy in (rows.exog[:, j] for j in columns):
        time = find_period(policy, within.codes, in_model) or rows.time
        if time is None and len(within.crossed) == 1 and not is_set_in(policy, within.codes, None):
            time = within.crossed[0]  # As in y ~ policy | state + year.
        times.append(time)
    if len({each and each.name for each in times}) > 1:
        raise NotApplicableError(
            "A Conley-Taber test of several regressors needs them to be set in the same periods. "
            "Test each on its own, or use randomization_test()."
        )
    cells = _Cells(within, 0, 1) if time is None else _Cells(within, time.codes, time.size)
    for j in columns:
        if not is_constant_within(rows.exog[:, j], cells.codes, cells.size):
            where = "" if time is None else f" and period of {time.name}"
            in_formula = sums.as_rows.stands_in
            fix = "put the period in the model" if in_formula else "give the period as time="
            raise NotApplicableError(
                f"The Conley-Taber test needs one value of {sums.fit.names[j]} for each "
                f"cluster{where}. In a panel, {fix}."
            )
    return cells


def _policy(cells: _Cells, column: int, name: str) -> Array:
    """Return a regressor by cell, centred so that it is zero in the controls."""
    within, owner, clusters = cells.within, cells.owner, cells.within.clusters
    policy = within.rows.exog[representatives(cells.codes, cells.size), column].astype(float)
    if within.has_effects:
        policy -= policy[representatives(owner, clusters.size)][owner]
        policy -= (np.bincount(owner, cells.weights * policy) / clusters.weight_sum)[owner]
    else:
        levels, counts = np.unique(policy, return_counts=True)
        policy -= levels[counts.argmax()]
    if not policy.any():
        raise NotApplicableError(f"The Conley-Taber test needs a policy, but {name} is constant.")
    return _beside_companions(cells, column, policy)


def _beside_companions(cells: _Cells, column: int, policy: Array) -> Array:
    """Take from the cells' `policy` the other regressors that only the treated clusters have.

    With an event study's other dummies, what is left compares one period with the base.
    """
    within, owner, weights = cells.within, cells.owner, cells.weights
    treated = np.bincount(owner, policy != 0) > 0
    if not (others := [j for j in cells.only_in(treated) if j != column]):
        return policy
    means = cells.means(within.rows.exog[:, others]).T
    lengths = np.maximum(np.abs(means).max(axis=0), 1e-300)
    if within.has_effects:
        totals = group_sum(means, owner, within.clusters.size, weights)
        means -= (totals / within.clusters.weight_sum[:, None])[owner]
    means[np.abs(means) < 1e-10 * lengths] = 0
    inside, means = treated[owner], means / lengths
    root = np.sqrt(weights[inside])
    slopes = np.linalg.lstsq(means[inside] * root[:, None], policy[inside] * root, 1e-10)[0]
    left = policy - means @ slopes
    return np.where(np.abs(left) > 1e-10 * np.abs(policy).max(), left, 0)
