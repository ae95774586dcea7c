"""The names of the design arguments, and the sampling fractions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ccvreg._common import options
from ccvreg._common.options import canonical
from ccvreg._notes import warn
from ccvreg._storage import storable
from ccvreg.exceptions import DataWarning, InputError

FRACTIONS = ("cluster_fraction", "population_clusters", "unit_fraction")
DESIGN = (
    "groups",
    "treatment",
    "assignment",
    "assignment_strata",
    "attributes",
    "time",
    *FRACTIONS,
)
MAX_GROUPS = 8

_OPTIMIZER = ("disp", "maxiter", "start_params")
"""Generic statsmodels code passes these to any model's fit. Least squares has no use for them."""


@storable
@dataclass(frozen=True)
class Sampling:
    """How the sample relates to its population: p and q of Abadie et al. (2023)."""

    p: float = 1.0
    q: float = 1.0
    p_given: bool = False
    q_given: bool = False


def split_options(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    keywords: Mapping[str, Any],
    has_groups: bool,
) -> tuple[str, dict[str, Any], dict[str, Any], bool | None]:
    """Sort the arguments of ``fit`` into cov_type, design arguments, options and use_t."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    keywords = dict(keywords)
    # linear_reset of statsmodels 0.14 passes cov_kwds under this name.
    given = canonical({**(keywords.pop("cov_kwargs", None) or {}), **(cov_kwds or {})})
    direct = canonical({k: v for k, v in keywords.items() if k not in _OPTIMIZER})
    for name in given.keys() & direct.keys():
        raise InputError(f"{name} was given twice, in cov_kwds and as a keyword. Give it once.")
    given |= direct
    inner = given.pop("use_t", None)
    use_t = inner if use_t is None else use_t
    design = {name: given.pop(name) for name in DESIGN if name in given}
    if cov_type is None:
        cov_type = "cluster" if has_groups or "groups" in design else "nonrobust"
        if design or cov_kwds:
            warn(f"Options were given without a cov_type, so {cov_type!r} is used.", DataWarning)
    return cov_type, design, given, None if use_t is None else options.flag("use_t", use_t)


def effects_need_clusters() -> InputError:
    return InputError(
        "fixed_effects=True absorbs one effect per cluster, so the model needs groups=. "
        "Or name the effects: fixed_effects=['state']."
    )


def units_need_clusters(name: str) -> InputError:
    return InputError(
        "assignment names the units that were assigned within clusters, so it needs groups= too. "
        f"If there are no larger clusters, give groups={name!r} in its place."
    )


def merge_fractions(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the fractions in `given`, and lay them over `base`. Either form of q replaces both."""
    checks = (options.fraction, options.whole(1, 10**18), options.fraction)
    new = {n: check(n, given[n]) for n, check in zip(FRACTIONS, checks, strict=True) if n in given}
    replaced = FRACTIONS[:2] if new.keys() & FRACTIONS[:2] else ()
    return {name: value for name, value in base.items() if name not in replaced} | new


def sampling(fractions: Mapping[str, Any], cluster_counts: Mapping[str, int]) -> Sampling:
    """Turn checked fractions into p and q."""
    q, population, p = (fractions.get(name) for name in FRACTIONS)
    if population is not None and len(cluster_counts) == 1:
        (sampled,) = cluster_counts.values()
        if population < sampled:
            raise InputError(
                f"population_clusters must be at least the {sampled:,} clusters in the sample, "
                f"not {population:,}."
            )
        if q is not None and abs(q * population - sampled) > max(0.5, 0.01 * sampled):
            raise InputError(
                f"cluster_fraction={q:g} contradicts population_clusters={population:,}: "
                f"{sampled:,} sampled clusters make q = {sampled / population:.4g}. Give only one."
            )
        q = sampled / population
    return Sampling(p or 1.0, q or 1.0, p is not None, q is not None)
