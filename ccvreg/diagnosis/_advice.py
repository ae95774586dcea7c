"""Which estimator to publish: Section VII of Abadie et al. (2023), and our own calibration."""

from dataclasses import dataclass

import numpy as np

from ccvreg._common.types import Array
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.design_based import guards, shrinkage
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg.exceptions import NotApplicableError

MANY_CLUSTERS = 40
"""With fewer effective clusters than this, CR1 rejects too often and CR2 is advised."""

FEW_SAMPLED = 0.2
"""Below this q the cluster error is at most 12% too large, and CR2 can correct it for few."""

_DOUBTS = {
    "policy-panel": "The data are a policy panel, where errors persist within a cluster over time",
    "group-assignment": "The treatment looks assigned by group, and no assignment unit is given",
    "strata": "The assignment probability varies within clusters",
    "second-arm": "A second arm seems to be entered as a control",
    "interaction": "The treatment is interacted with a cluster variable that may be assigned",
}


@dataclass(frozen=True)
class Advice:
    """An estimator, its distribution, and why."""

    cov_type: str
    use_t: bool
    df: float | None
    """The degrees of freedom to use, if not the estimator's own."""
    reason: str
    warnings: tuple[str, ...] = ()

    def follow(self, analysis: Analysis) -> Inference:
        """Return the advised covariance and distribution."""
        return analysis.infer(self.cov_type, {"df": self.df}, self.use_t)


def advise(analysis: Analysis, contrast: Array) -> Advice:
    """Choose an estimator for `contrast` [K]."""
    sums = analysis.sums
    if not sums.cluster_counts:
        reason = (
            "No clusters were given. Robust errors are right if rows were sampled and assigned "
            "independently; if either was done by group, give groups=."
        )
        return Advice("robust", True, None, reason)
    if len(sums.cluster_counts) > 1:
        reason = "There are several cluster variables, and design-based theory covers only one."
        return Advice("cluster", True, None, reason, analysis.estimate("cluster").warnings)
    try:
        estimate = analysis.estimate("CCV-BC")
    except NotApplicableError as error:
        return _conventional(analysis, contrast, f"Design-based errors do not apply. {error}")
    if not contrast[list(sums.treatment.columns)].any():
        return _conventional(analysis, contrast, "Design-based theory covers only the treatment.")

    doubts = [finding for finding in guards.inspect(sums) if finding.kind in _DOUBTS]
    if doubts:
        reason = f"{_DOUBTS[doubts[0].kind]}, so design-based errors could be too small."
        return _conventional(analysis, contrast, reason, tuple(f.note.text for f in doubts))
    if not sums.cells.varying.any():
        reason = "The treatment was assigned to whole clusters, so the cluster error is the one."
        return _conventional(analysis, contrast, reason)
    if estimate.fell_back:
        reason = "Too few clusters have both arms to tell their effects from their assignment."
        return _conventional(analysis, contrast, reason)

    q, columns = analysis.sampling.q, list(sums.treatment.columns)
    if q < FEW_SAMPLED:
        reason = (
            f"The sample holds few of the population's clusters (q = {q:.2g}), so differences in "
            "their effects are sampling noise, as the cluster error takes them to be."
        )
        return _conventional(analysis, contrast, reason)
    variance = estimate.cov[np.ix_(columns, columns)]
    share = shrinkage.share_of_truth(sums, analysis.sampling, variance, estimate.details)
    if share < shrinkage.NOTICEABLE:
        reason = (
            "There are few units for each fixed effect or control, which makes design-based "
            "errors too small."
        )
        return _conventional(analysis, contrast, reason)

    name = "CCV" if sums.cells.fixed_effects else "CCV-BC"
    reason = (
        "The treatment varies within clusters. The robust error then ignores that clusters differ "
        "in their assignment probabilities and that some may be unsampled, while the cluster error "
        "counts all differences in their effects as noise. "
    ) + (
        "With fixed effects, CCV weighs the two by the design."
        if sums.cells.fixed_effects
        else "CCV-BC counts only what the design makes random, without CCV's upward bias."
    )
    return Advice(
        name, True, _effective_df(analysis, estimate, contrast), reason, estimate.warnings
    )


def _conventional(
    analysis: Analysis, contrast: Array, reason: str, warnings: tuple[str, ...] = ()
) -> Advice:
    """Advise CR1 with many clusters, and CR2 with few or unequal ones."""
    clusters, name = analysis.sums.clusters, "cluster"
    loading = contrast @ analysis.sums.fit.basis
    shares = clusters.gram_times(loading) @ loading
    effective = min(clusters.effective_size, shares.sum() ** 2 / max(shares @ shares, 1e-300))
    if effective < MANY_CLUSTERS:
        try:
            analysis.estimate("CR2")
            name = "CR2"
            reason += (
                f" With about {effective:.0f} effective clusters the usual cluster error is too "
                "small, which CR2 and its degrees of freedom correct."
            )
        except NotApplicableError as error:
            warnings += (f"There are only about {effective:.0f} effective clusters. {error}",)
    return Advice(name, True, None, reason, (*warnings, *analysis.estimate(name).warnings))


def _effective_df(analysis: Analysis, estimate: Estimate, contrast: Array) -> float:
    """Apply Satterthwaite's rule to the three parts of the variance.

    The robust part is estimated from the units of each arm. The part due to sampling clusters is
    CR0, in which large clusters dominate. The part due to assignment is uncertain through the
    spread of the probabilities, to which every mixed cluster adds about alike.
    """
    sums, q = analysis.sums, analysis.sampling.q
    cells, own = sums.cells, contrast[list(sums.treatment.columns)]
    total = max(contrast @ estimate.cov @ contrast, 1e-300)
    weight = q if cells.fixed_effects else q * cells.weight(cells.mixed)
    sampled = min((1 - weight) * max(own @ cells.cr0 @ own / total, 1), 1)
    assigned = max(1 - sampled - weight * (own @ cells.hc0 @ own) / total, 0)

    squares = cells.sizes.astype(float) ** 2
    sampled_df = max(squares.sum() ** 2 / (squares @ squares) - 1, 1)
    assigned_df = max(int(cells.varying.sum()) - 1, 1)
    arms = cells.count.sum(axis=0).astype(float)
    welch = (1 / arms).sum() ** 2 / (1 / (arms**2 * np.maximum(arms - 1, 1))).sum()
    # The two cluster parts rise and fall together, so their errors add.
    between = sampled / np.sqrt(sampled_df) + assigned / np.sqrt(assigned_df)
    return float(max(round(1 / (between**2 + 1 / min(welch, sums.fit.df_resid))), 1))
