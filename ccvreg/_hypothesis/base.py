"""The contract of a test: the hypothesis that it is given, and its entry in the registry."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccvreg._common.types import Array
from ccvreg._estimators import needs
from ccvreg._estimators.base import Method
from ccvreg._estimators.leverage.within import Within
from ccvreg._hypothesis.result import ClusterTest, Reference
from ccvreg._notes import Note
from ccvreg._sums.base import Sums
from ccvreg.exceptions import NotApplicableError


@dataclass(frozen=True)
class Hypothesis:
    """``contrast @ params = value``, with the fit's `estimate` of the left side."""

    label: str
    contrast: Array
    value: float
    estimate: float

    @property
    def gap(self) -> float:
        return self.estimate - self.value

    def result(
        self, method: str, scale: float, reference: Reference, notes: Iterable[Note], **counts: Any
    ) -> ClusterTest:
        """Return a test whose statistic is `gap` over `scale`. `counts` are its df or draws."""
        shown = self.label, method, self.estimate, self.value, float(self.gap / scale)
        return ClusterTest(*shown, reference, notes=tuple(notes), **counts)

    def target(self, within: Within) -> Array:
        """Return the contrast in the basis of `within`; refuse one about the cluster effects."""
        if within.has_effects and within.incidental(self.contrast[None])[0]:
            raise NotApplicableError(
                f"{self.label} involves the clusters' fixed effects. Each is "
                "estimated from one cluster, so no clustered test applies."
            )
        return np.asarray(self.contrast @ within.basis)


def require_variation(sums: Sums, error: float, hypothesis: Hypothesis) -> None:
    """Refuse a standard error that is only rounding error beside the robust one."""
    loading = hypothesis.contrast @ sums.fit.basis
    if not error**2 > 1e-16 * abs(loading @ sums.row_meat @ loading):
        raise NotApplicableError(
            f"{hypothesis.label} cannot be tested: the clusters do not differ in "
            "anything that bears on it, so its clustered standard error is zero."
        )


@dataclass(frozen=True, kw_only=True)
class Test(Method):
    """A test. ``compute(sums, hypothesis, **options)`` returns a `ClusterTest`."""

    call: str = ""
    """The method of the results that runs it, if that is not ``cluster_test``."""


def _residual(sums: Sums, name: str) -> None:
    if sums.fit.df_resid <= 0:
        raise NotApplicableError("The fit is perfect, so no residual is left for a test.")


ON_CLUSTERS = (needs.one_way, _residual, *needs.LEVERAGE)
"""What a test on the clusters' hat blocks needs."""
