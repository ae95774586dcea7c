"""What an estimator is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ccvreg._common.types import Array
from ccvreg._notes import Note
from ccvreg._storage import storable


@storable
@dataclass(frozen=True)
class Estimate:
    """A covariance of the coefficients, with all that a reader must know about it."""

    cov: Array
    """[K, K]."""
    df: float | Array
    """Degrees of freedom under t: one number, or one per coefficient."""
    method: str
    """One sentence: the method, its small-sample factor, and its draws and seed."""
    notes: tuple[Note, ...] = ()
    covered: tuple[int, ...] = ()
    """The coefficients whose error is design-based."""
    fell_back: bool = False
    """Whether the estimator did not apply, and `cov` is the cluster variance."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain values that join the result's ``cov_kwds``."""
    test_df: Callable[[Array], tuple[float, float]] | None = None
    """Where `df` depends on the hypothesis: maps contrasts [q, K] to the denominator degrees of
    freedom and the factor that scales Wald / q to an F. With one contrast the factor is 1."""

    def noting(self, *notes: Note) -> Estimate:
        return replace(self, notes=(*notes, *self.notes))


@dataclass(frozen=True)
class Estimator:
    """An entry of the registry."""

    name: str
    compute: Callable[..., Estimate]
    """``compute(sums, sampling, **options)``. Raises `NotApplicableError` with the reason."""
    options: Mapping[str, Callable[[str, Any], Any]] = field(default_factory=dict)
    """For each option, a function of its name and value that checks and returns the value."""
    row_options: tuple[str, ...] = ()
    """Options with a value per row. They arrive aligned with the fit, as [N] or [N, columns]."""
    design_based: bool = False
    use_t: bool = False
    """Whether t, and not the normal distribution, is the default."""
