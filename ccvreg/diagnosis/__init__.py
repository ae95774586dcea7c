"""What the data say about the design, and which standard error suits it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.distributions import describe_distribution
from ccvreg._estimators.base import RestsOn
from ccvreg._estimators.design_based import guards
from ccvreg._estimators.leverage.influence import cluster_influence
from ccvreg._inference import hypotheses
from ccvreg._notes import emit
from ccvreg._sums.base import Sums
from ccvreg.diagnosis import _measures, _paragraph, _text
from ccvreg.diagnosis._advice import advise
from ccvreg.exceptions import NotApplicableError

__all__ = ["Diagnosis"]

_COLUMNS = [
    "treated_share",
    "effect",
    "effect_se",
    "leverage",
    "partial_leverage",
    "estimate_without",
]


class Diagnosis:
    """The design as the data show it, and the advised estimator. Made by ``results.diagnose()``.

    A measure that the model does not define is NaN, and a count None.

    Attributes
    ----------
    term : str
        The coefficient that the diagnosis is about.
    recommended : str
        The advised ``cov_type``.
    reason : str
        Why.
    use_t : bool
        Whether the advice is to use t, and not the normal distribution.
    df : float
        The advised degrees of freedom for `term`.
    results : RegressionResultsWrapper
        The fit under the advised covariance and distribution.
    warnings, checks, unknowns : list of str
        What makes even the advised error doubtful; what the checks of the design found; and what
        only the user can know.
    methods : str
        A paragraph for a paper.
    references : list of str
        The works that it cites.
    n_rows, n_clusters, n_mixed, n_single_arm : int
        Rows, clusters, clusters with every arm, and the other clusters.
    effective_clusters : float
        One over the sum of the clusters' squared shares of the rows.
    assignment_sd, assignment_pvalue : float
        The spread of the clusters' assignment probabilities, net of sampling noise, and Pearson's
        test that there is none.
    effect_sd : float
        The spread of the clusters' treatment effects, net of estimation noise.
    icc_residual, icc_regressor, icc_product : float
        Correlations between two rows of a cluster: of the residual, of the regressor net of the
        others, and of their product. Only the last separates the cluster from the robust error.
    moulton_factor : float
        By how much clustering would raise the standard error if effects were constant.
    clusters : DataFrame
        A row per cluster: ``rows``, ``treated_share``, ``effect``, ``effect_se``, ``leverage``,
        ``partial_leverage`` and ``estimate_without``. Effects are in the units of `term`, and
        NaN unless it is a difference between two arms.
    """

    n_clusters: int | None = None
    n_mixed: int | None = None
    n_single_arm: int | None = None
    effective_clusters = assignment_sd = assignment_pvalue = effect_sd = np.nan
    icc_residual = icc_regressor = icc_product = moulton_factor = np.nan

    def __init__(self, fit: Any, term: Any) -> None:
        inference, self._fit, self._asked = fit._inference, fit, term
        analysis = inference.analysis
        self._counts = dict(analysis.sums.cluster_counts)
        hypothesis = hypotheses.or_default(term, inference)
        self.term, self._contrast = hypothesis.label, hypothesis.contrast
        self._estimate = hypothesis.estimate
        advice = advise(analysis, self._contrast)
        self._advised = advice.follow(analysis)
        self.recommended, self.reason, self.use_t = advice.cov_type, advice.reason, advice.use_t
        self.df = self._advised.test_df(self._contrast[None])[0]
        self.warnings = list(
            dict.fromkeys([*advice.warnings, *(n.text for n in analysis.notes if n.warning)])
        )
        if inference.estimator.rests_on is RestsOn.DISTANCE and not inference.estimator.native:
            self.warnings.append(
                f"The advice takes clusters to be assigned independently. If the regressor is "
                f"correlated across space or time, keep this fit's {inference.cov_type} errors."
            )
        self.methods, self.references = _paragraph.methods(analysis, advice, self.term, self.df)
        self.n_rows = inference.fit.n_rows
        self.checks: list[str] = []
        self.unknowns: list[str] = []
        self.clusters = pd.DataFrame(columns=["rows", *_COLUMNS], dtype=float)
        if len(self._counts) == 1:
            self._measure(analysis.sums)

    def _measure(self, sums: Sums) -> None:
        clusters = sums.clusters
        self.n_clusters, self.effective_clusters = clusters.size, clusters.effective_size
        found = _measures.correlations(sums, self._contrast)
        self.icc_residual, self.icc_regressor, self.icc_product, self.moulton_factor = found
        columns = {
            "rows": clusters.sizes,
            **{name: np.full(clusters.size, np.nan) for name in _COLUMNS},
        }
        involved = np.flatnonzero(self._contrast)
        if len(involved) == 1 and self._contrast[involved[0]] == 1:
            with suppress(NotApplicableError):
                columns |= vars(cluster_influence(sums, int(involved[0])))
        with suppress(NotApplicableError):
            if self._contrast[list(sums.treatment.columns)].any():
                columns |= self._measure_design(sums)
        index = pd.Index(clusters.labels, name=clusters.name, tupleize_cols=False)
        self.clusters = pd.DataFrame(columns, index=index)
        with suppress(TypeError):
            self.clusters = self.clusters.sort_index()

    def _measure_design(self, sums: Sums) -> dict[str, Any]:
        cells = sums.cells
        self.n_mixed, self.n_single_arm = int(cells.mixed.sum()), int((~cells.mixed).sum())
        arm, base, multiple = _measures.compared_arms(sums.treatment, self._contrast)
        self.assignment_sd, self.assignment_pvalue = _measures.assignment_spread(cells, arm)
        gaps, noise = _measures.cluster_effects(sums, arm, base)
        gaps, noise = gaps * multiple, noise * multiple**2
        self.effect_sd = _measures.effect_spread(gaps, noise, cells.sizes)
        self._check(sums)
        return {
            "treated_share": cells.count[:, arm] / cells.sizes,
            "effect": self._estimate + gaps,
            "effect_se": np.sqrt(noise),
        }

    def _check(self, sums: Sums) -> None:
        findings = [finding.note.text for finding in guards.inspect(sums)]
        self.checks = [text for text in findings if text not in self.warnings]
        if not findings and self.n_mixed:
            self.checks.append(
                "No sign of a policy panel, assignment by group, a second arm among the controls, "
                "strata within clusters, or an interaction with a cluster variable."
            )
        if not findings and _measures.has_long_runs(sums.cells):
            self.checks.append(
                "Neighbouring rows share their treatment more often than chance would have it. "
                "The data may just be sorted; if they come in households or classes that were "
                "assigned together, give assignment=."
            )
        if not self._advised.estimate.covered:
            return
        sampling = self._advised.analysis.sampling
        self.unknowns = [
            f"q, the share of the population's clusters that are in the sample: {sampling.q:.4g} "
            f"was {'given' if sampling.q_given else 'assumed'}. It depends on which population "
            "the claim is about. As q falls to 0 the error becomes the cluster error; "
            "plot_sensitivity() shows the path.",
            f"p, the share of a sampled cluster's units that are in the sample: {sampling.p:.4g} "
            f"was {'given' if sampling.p_given else 'assumed'}. It seldom moves the error much.",
            "Whether units were assigned together in groups that no column records.",
        ]

    @property
    def _verdict(self) -> str:
        error = self._advised.estimate.error(self._contrast)
        distribution = describe_distribution(self.use_t, self.df)
        estimate = f"{self.term} = {self._estimate:.4g}"
        return f"{estimate}, with standard error {error:.3g} on {distribution}."

    @cached_property
    def results(self) -> Any:
        """The fit under the advised covariance and distribution."""
        emit(self._advised.estimate.notes)
        return self._fit._refit(self._advised)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fit._inference.source is None:
            raise NotApplicableError("The fit's data were removed. Store as_text() instead.")
        return methodcaller("diagnose", self._asked), (self._fit._public,)

    def as_text(self) -> str:
        """Return the diagnosis as text."""
        return _text.as_text(self)

    def as_html(self) -> str:
        """Return the diagnosis as HTML."""
        return _text.as_html(self)

    def plot_sensitivity(
        self, cov_types: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the standard error as q runs from 0 to 1, marking where significance is lost.

        Parameters
        ----------
        cov_types : list of str, optional
            By default the design-based estimators, with the cluster error for reference.
        alpha : float
            The level of the test.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from ccvreg.diagnosis._sensitivity import plot_sensitivity

        alpha = options.significance("alpha", alpha)
        return plot_sensitivity(self._advised, self._contrast, self.term, cov_types, alpha, ax)

    def plot_effects(self, ax: Any = None) -> Any:
        """Draw each cluster's effect against its treated share, on `ax`, and return the axes."""
        from ccvreg._plots.clusters import plot_effects

        return plot_effects(self.clusters, self._estimate, self.term, ax)

    def plot_influence(self, ax: Any = None) -> Any:
        """Draw each cluster's leverage and influence, on `ax`, and return the axes."""
        from ccvreg._plots.clusters import plot_influence

        return plot_influence(self.clusters, self._estimate, self.term, ax)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
