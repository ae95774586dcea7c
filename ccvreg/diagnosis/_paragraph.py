"""The methods paragraph that a user can paste into a paper."""

import numpy as np

from ccvreg._common.version import __version__
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis
from ccvreg._notes import counted, listing
from ccvreg.diagnosis._advice import Advice

_MULTIWAY = "clustered by {by}, following Cameron, Gelbach and Miller (2011)"
_CAMERON = (
    "Cameron, A. C., J. B. Gelbach and D. L. Miller (2011). Robust Inference With Multiway "
    "Clustering. Journal of Business & Economic Statistics 29(2), 238-249."
)


def methods(analysis: Analysis, advice: Advice, term: str, df: float) -> tuple[str, list[str]]:
    """Return the paragraph and its references."""
    counts = analysis.sums.cluster_counts
    by = listing(f"{name} ({counted(count, 'cluster')})" for name, count in counts.items())
    entry = registry.estimator(advice.cov_type)
    words, reference = entry.citation if len(counts) < 2 else (_MULTIWAY, _CAMERON)
    text = f"Standard errors are {words.format(by=by)}."
    if entry.design_based:
        text = _design_based(analysis, words, term, by)
    distribution = "the normal distribution"
    if advice.use_t and np.isfinite(df):
        distribution = f"the t distribution with {df:,.1f} degrees of freedom".replace(".0 ", " ")
    text += f" Tests and intervals for {term} use {distribution}."
    return f"{text} We computed them with ccvreg {__version__}.", [reference]


def _design_based(analysis: Analysis, method: str, term: str, by: str) -> str:
    sums, sampling = analysis.sums, analysis.sampling
    clusters = "every cluster" if sampling.q == 1 else f"{100 * sampling.q:.3g}% of the clusters"
    units = "every unit" if sampling.p == 1 else f"{100 * sampling.p:.3g}% of the units"
    return (
        f"The standard error of {term} is design-based, with clusters defined by {by}. We use "
        f"{method}. We take the sample to hold {clusters} of the population (q = {sampling.q:.3g}) "
        f"and {units} within them (p = {sampling.p:.3g}), and treatment to be assigned "
        f"independently to each {sums.assignment or 'observation'}, with a probability that may "
        "differ between clusters. Other coefficients have conventional cluster errors."
    )
