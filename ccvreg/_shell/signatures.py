"""The design arguments that every model takes, declared once for editors and for ``help``."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike

PerRow: TypeAlias = str | ArrayLike
"""A column's name, or a value for each row."""


class UntimedArguments(TypedDict, total=False):
    """Their meanings are in `_DOCS`."""

    groups: PerRow | Sequence[PerRow] | None
    treatment: str | int | Sequence[str | int] | None
    assignment: PerRow | None
    assignment_strata: PerRow | None
    attributes: PerRow | Sequence[PerRow] | None
    sampling_strata: PerRow | None
    subpopulation: PerRow | None
    cluster_fraction: float | None
    population_clusters: int | PerRow | None
    unit_fraction: float | None
    fixed_effects: bool | Sequence[str] | None
    lat: PerRow | None
    lon: PerRow | None
    shares: Any
    shocks: ArrayLike | None
    shock_groups: ArrayLike | None
    qk: float | None
    pk: float | None


class DesignArguments(UntimedArguments, total=False):
    """With the period, which only some models must be given."""

    time: PerRow | None


_DOCS = """\
groups : str, array_like or list, optional
    The clusters: a column name, an array, or a Series, which is aligned by index. Several
    of them mean multi-way clustering.
treatment : str, int or list, optional
    The regressor that the design is about, by name or position: binary, or a continuous dose.
    For several arms, a factor or a list of dummies. It is inferred only if it is the first
    term and the only binary one.
assignment : str or array_like, optional
    What the treatment was assigned to, if not the row: units such as households, the clusters
    or the periods. No other level is then sought for it.
assignment_strata : str or array_like, optional
    The blocks within which treatment was randomised, such as matched pairs.
attributes : str, array_like or list, optional
    Fixed traits of the units that may predict their effects (Abadie et al., 2020). CCV-BC,
    and without clusters the robust error, subtract what they explain.
time : str or array_like, optional
    The period, in a panel.
sampling_strata : str or array_like, optional
    The strata within which a survey sampled its clusters. Cluster ids may restart in each.
subpopulation : str or array_like, optional
    True for the rows to fit. The others stay in the survey's design.
cluster_fraction : float, optional
    q, the share of the population's clusters that are in the sample. Without it the advice is
    a cluster error, and a named design-based one assumes 1. Alias ``qk``.
population_clusters : int, str or array_like, optional
    The number of clusters in the population, in place of q; or a variable that gives it for
    each row's sampling stratum.
unit_fraction : float, optional
    p, the share of units sampled within a sampled cluster. Assumed to be 1. Alias ``pk``.
fixed_effects : bool or list of str, optional
    True absorbs one effect per cluster. Names absorb those effects.
lat : str or array_like, optional
    Each row's latitude in degrees. The advice then allows for regressors that are smooth in space.
lon : str or array_like, optional
    Its longitude.
shares : array_like, DataFrame, sparse matrix or list of str, optional
    In a shift-share design, each row's exposure to each shock, with a column for each.
shocks : array_like, optional
    The shocks. A Series is aligned with the columns of `shares`. Without it they are estimated.
shock_groups : array_like, optional
    Clusters of the shocks.
"""

_ENTRIES = {entry.split()[0]: entry for entry in re.findall(r"\w.*\n(?: .*\n)+", _DOCS)}

_Call = TypeVar("_Call", bound=Callable[..., Any])


def takes_design(call: _Call) -> _Call:
    """Spell out ``**design: Unpack[DesignArguments]`` in the signature and in the docstring."""
    signature, keyword = inspect.signature(call), inspect.Parameter.KEYWORD_ONLY
    *own, rest = signature.parameters.values()
    names = (name for name in _ENTRIES if name not in signature.parameters)
    more = [inspect.Parameter(name, keyword, default=None) for name in names]
    aliases = rest.replace(name="aliases", annotation=rest.empty)
    call.__signature__ = signature.replace(parameters=[*own, *more, aliases])  # type: ignore[attr-defined]
    return documents_design(call)


def documents_design(owner: _Call) -> _Call:
    """Do so in the docstring alone, for the arguments that it does not describe itself."""
    text = inspect.cleandoc(owner.__doc__ or "")
    left = (entry for name, entry in _ENTRIES.items() if not re.search(rf"\b{name} : ", text))
    owner.__doc__ = text.replace("**design\n", "".join(left))
    return owner
