"""Power and the smallest detectable effect, under the test that the advice would choose."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccvreg._common import options
from ccvreg._common.distributions import describe_distribution
from ccvreg._common.types import Array
from ccvreg._estimators.trust import FEW_TREATED
from ccvreg._notes import listing
from ccvreg.exceptions import InputError
from ccvreg.planning._curve import PowerFunction, by_case, most_power, smallest_effect
from ccvreg.planning._pilot import power_of_pilot
from ccvreg.planning._plan import MAX_CLUSTERS, Plan, read_plan
from ccvreg.planning._trials import NO_TEST, power_of_plan

__all__ = ["Power", "power"]


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """The power of a study. Made by `ccvreg.power`.

    Attributes
    ----------
    effect : float
        The effect that was given, or else the smallest detectable one: infinite if none is.
    power : float
        The chance that the two-sided test rejects, given that effect.
    alpha : float
        The level of the test.
    std_err : float
        The standard deviation of the estimate.
    method : str
        The advised test. If that depends on the sample, the commonest.
    df : float or None
        Its degrees of freedom, if it is a t test.
    min_pvalue : float
        The smallest p-value that it can give, however large the effect.
    n_clusters : int or None
    n_rows : int
        The size of the study.
    notes : tuple of str
        What else a reader must know.
    """

    effect: float
    power: float
    alpha: float
    std_err: float
    method: str
    df: float | None
    min_pvalue: float
    n_clusters: int | None
    n_rows: int
    notes: tuple[str, ...]
    _verdict: str
    _curve: Array = field(repr=False)

    def power_at(self, effect: Any) -> Any:
        """Return the power of the same study against other effects.

        Parameters
        ----------
        effect : float or array_like
            One effect or several.

        Returns
        -------
        float or ndarray
            The power against each.
        """
        effects = np.asarray(effect)
        found = [by_case(self._curve, _effect(each)).mean() for each in effects.ravel().tolist()]
        return np.reshape(found, effects.shape) if effects.ndim else float(found[0])

    def __repr__(self) -> str:
        rows = {"Standard error": f"{self.std_err:.4g}", "Rows": f"{self.n_rows:,}"}
        rows |= {"Distribution": describe_distribution(True, self.df)} if self.df else {}
        rows |= {"Least p-value": f"{self.min_pvalue:.2g}"} if self.min_pvalue > 0.005 else {}
        lines = [f"  {name:<16}{text}" for name, text in rows.items()]
        first, *notes = (textwrap.fill(text, 78) for text in (self._verdict, *self.notes))
        return "\n".join([first, *lines, *notes])


def power(
    pilot: Any = None,
    *,
    effect: float | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    n_clusters: int | None = None,
    term: Any = None,
    cluster_size: Any = None,
    size_cv: float | None = None,
    assigned: str | None = None,
    treated_share: float | None = None,
    icc: float | None = None,
    sd: float | None = None,
    rsquared: Any = None,
    effect_sd: float | None = None,
    cluster_fraction: float | None = None,
    rng: Any = options.DEFAULT_SEED,
) -> Power:
    """Find the power against an effect, or the smallest effect that a study can detect.

    The test is the two-sided one that ``fit()`` would advise. Give a `pilot`, or
    describe an experiment with `n_clusters`, `cluster_size` and the arguments after it.

    Parameters
    ----------
    pilot : results, optional
        Any fit by ccvreg, of data like those to come.
    effect : float, optional
        The true average effect, in the units of the outcome or of the pilot's coefficient. Without
        it, the smallest effect that has the wanted `power` is found.
    power : float, default 0.8
        The power that is wanted, if no `effect` is given.
    alpha : float, default 0.05
        The level of the test.
    n_clusters : int, optional
        The clusters of both arms together. A pilot is scaled to so many, or if it has no clusters
        to so many rows.
    term : str, optional
        The pilot's coefficient or contrast, as for ``diagnose``.
    cluster_size : float or array_like
        The mean number of units in a cluster, or a list of sizes. Give 1 for a study without
        clusters.
    size_cv : float, default 0
        The standard deviation of the sizes over their mean. They are then lognormal.
    assigned : {"clusters", "units"}, default "clusters"
        Whether whole clusters are assigned, or units within each. The latter are analysed with
        cluster fixed effects.
    treated_share : float, default 0.5
        The share of the clusters, or of each cluster's units, that is treated.
    icc : float
        The share of the untreated outcome's variance that lies between clusters. It is required
        where whole clusters are assigned, and is otherwise 0 by default.
    sd : float, default 1
        The standard deviation of the untreated outcome, between and within clusters together.
    rsquared : float or pair of floats, default 0
        The share of the variance that controls explain; or the shares between and within clusters.
    effect_sd : float, default 0
        The standard deviation of the clusters' effects, in the units of the outcome.
    cluster_fraction : float, default 1
        q, the share of the population's clusters that are in the study. With `effect_sd`, a
        smaller q lowers the power.
    rng : int or numpy.random.Generator, default 2023
        The seed of the simulated samples.

    Returns
    -------
    Power
        With ``effect``, ``power`` and ``power_at()``. It prints the verdict.

    Notes
    -----
    A plan's power comes from the advised test on up to 200 normal samples, each of which gives a
    whole noncentral t curve. A pilot's comes from its advised error, or from the interval of its
    test by draws. A GLM's effect is a coefficient. A pilot with weak instruments is refused: give
    its ``reduced_form()``. One with multi-way clusters cannot be scaled.

    Examples
    --------
    >>> round(ccvreg.power(n_clusters=36, cluster_size=25, icc=0.1).effect, 2)
    0.35
    """
    alpha, seed = options.significance("alpha", alpha), options.seed("rng", rng)
    if effect is not None and power is not None:
        raise InputError("Give effect to find the power, or power to find the effect, not both.")
    effect = None if effect is None else _effect(effect)
    wanted = 0.8 if power is None else power
    if effect is None and not (options.is_number(wanted) and alpha < wanted < 1):
        raise InputError(f"power must lie between alpha and 1 (0.8 for 80%), not {wanted!r}.")
    if n_clusters is not None:
        most = MAX_CLUSTERS if pilot is None else options.MAX_DRAWS
        n_clusters = options.whole(2, most)("n_clusters", n_clusters)
    design = {
        "cluster_size": cluster_size,
        "size_cv": size_cv,
        "assigned": assigned,
        "treated_share": treated_share,
        "icc": icc,
        "rsquared": rsquared,
        "effect_sd": effect_sd,
        "cluster_fraction": cluster_fraction,
    }
    if pilot is not None:
        given = [name for name, value in {**design, "sd": sd}.items() if value is not None]
        if given and hasattr(pilot, "diagnose"):
            raise InputError(
                f"A pilot brings its own design, so leave out {listing(given)}. Only n_clusters "
                "can be changed; give cluster_fraction to the pilot's model."
            )
        label, function = power_of_pilot(pilot, term, n_clusters, alpha, seed)
        return _result(function, effect, wanted, alpha, f" for {label}")
    if term is not None:
        raise InputError("term names a coefficient of a pilot. Give the fit, or leave term out.")
    sd = 1.0 if sd is None else options.positive("sd", sd)
    plan = read_plan(n_clusters, sd, **design)
    function = power_of_plan(plan, alpha, seed)
    notes = (*_cautions(plan, function, alpha), *function.notes)
    curve, error = function.curve * [sd, 1, 1, 1], function.std_err * sd
    return _result(
        replace(function, curve=curve, std_err=error, notes=notes), effect, wanted, alpha
    )


def _effect(value: Any) -> float:
    if not options.is_number(value):
        raise InputError(f"effect must be a number, not {value!r}. For several, use power_at().")
    return float(value)


def _cautions(plan: Plan, function: PowerFunction, alpha: float) -> list[str]:
    size, notes = by_case(function.curve, 0).mean(), []
    few = min(np.bincount(plan.treated)) <= FEW_TREATED and not plan.within
    if few and most_power(function.curve):
        notes.append(
            "With so few clusters in an arm, the power leans on normal errors, and the test on "
            "the arms being equally noisy."
        )
    if size > 1.4 * alpha:
        notes.append(
            f"In this design the test also rejects {size:.1%} of the time when the average effect "
            "is zero, which flatters its power."
        )
    return notes


def _result(
    function: PowerFunction, effect: float | None, wanted: float, alpha: float, subject: str = ""
) -> Power:
    curve, most, asked = function.curve, most_power(function.curve), effect is not None
    effect = smallest_effect(curve, wanted) if effect is None else effect
    found = float(by_case(curve, effect).mean()) if np.isfinite(effect) else most
    level, notes = f"{100 * alpha:g}%", function.notes
    test = f"That is under the {function.method}, two-sided at {level}."
    if function.method == NO_TEST:
        test = "No test can be trusted in this design."
    elif function.min_pvalue > alpha:
        test = (
            f"The advised {function.method} allows no p-value below {function.min_pvalue:.2g}, so "
            f"it cannot reject at {level}."
        )
    elif not most:
        test = f"The advised {function.method} has an unbounded interval at {level}."
    if 0 < most < 1:
        test = f"In {1 - most:.0%} of samples the advised test cannot reject at {level} at all."
    if not most:
        claim = f"no effect{subject} can be detected, however large"
    elif asked:
        shown = "over 99.9%" if found > 0.999 else f"{found:.1%}"
        claim = f"the power to detect an effect of {effect:.4g}{subject} is {shown}"
    elif np.isfinite(effect):
        claim = f"the smallest effect{subject} that has {100 * wanted:g}% power is {effect:.3g}"
    else:
        claim = f"no effect{subject} has {100 * wanted:g}% power"
    return Power(
        effect,
        found,
        alpha,
        float(function.std_err),
        function.method,
        function.df and float(function.df),
        float(function.min_pvalue),
        function.n_clusters,
        int(function.n_rows),
        notes,
        f"{claim[0].upper()}{claim[1:]}, given {function.design}. {test}",
        curve,
    )
