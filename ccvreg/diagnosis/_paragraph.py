"""The methods paragraph that a user can paste into a paper."""

from typing import Any

import numpy as np

from ccvreg._common.version import __version__
from ccvreg._estimators.design_based.common import AAIW_REFERENCE
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._hypothesis.inversion import span
from ccvreg._hypothesis.result import describe_set
from ccvreg._inference.analysis import Analysis
from ccvreg._inference.plan import Plan
from ccvreg._notes import counted, listing, pvalue_text, uncapitalized

_MULTIWAY = "clustered by {by}, following Cameron, Gelbach and Miller (2011)"
_ATTRIBUTES = "Abadie, Athey, Imbens and Wooldridge, 2020"
_SAMPLING_BASED = (
    "Abadie, A., S. Athey, G. W. Imbens and J. M. Wooldridge (2020). Sampling-Based versus "
    "Design-Based Uncertainty in Regression Analysis. Econometrica 88(1), 265-296."
)
_OUR_NOTE = f"The ccvreg developers (2027). Methods of ccvreg, version {__version__}."
_CAMERON = (
    "Cameron, A. C., J. B. Gelbach and D. L. Miller (2011). Robust Inference With Multiway "
    "Clustering. Journal of Business & Economic Statistics 29(2), 238-249."
)


def methods(plan: Plan, term: str, test: Any) -> tuple[str, list[str]]:
    """Return the paragraph and its references."""
    analysis, advice, entry = plan.analysis, plan.advice, plan.inference.estimator
    counts = analysis.sums.cluster_counts
    by = listing(f"{name} ({counted(count, 'cluster')})" for name, count in counts.items())
    words, reference = (
        (_MULTIWAY, _CAMERON) if len(counts) > 1 and entry.in_statsmodels else entry.citation
    )
    text, references = f"Standard errors are {words.format(by=by) or 'undefined'}.", [reference]
    if entry.design_based:
        text = _design_based(analysis, words, term, by)
    sentence, work = analysis.citation()
    text, references = f"{sentence} {text}".strip(), [*references, work]
    if analysis.sums.attributes and (entry.design_based or not counts):
        references.append(_SAMPLING_BASED)
        text += f" They are corrected for fixed attributes ({_ATTRIBUTES})." * (not counts)
    if counts or plan.is_shared:
        text += f" Following Abadie et al. (2023), the design guides this choice: {advice.because}."
        references.append(AAIW_REFERENCE)
    if test is None:
        text += f" We report no test of {term}, since none is reliable in this design."
    elif test.df is None:
        text += (
            f" A t test on that error may miss its level, so the p-value and the interval for "
            f"{term} come from the {uncapitalized(test.method)}"
        )
        references.append(getattr(advice.entry_of(test), "reference", ""))
    else:
        df = f"{test.df:,.1f}".removesuffix(".0")
        text += (
            f" Tests and intervals for {term} use the t distribution with {df} degrees of freedom."
        )
    ours = entry.ours or getattr(test and advice.entry_of(test), "ours", False)
    text += f" We computed them with ccvreg {__version__}"
    text += ", whose own methods are described by the ccvreg developers (2027)." if ours else "."
    return text, list(filter(None, dict.fromkeys([*references, _OUR_NOTE * ours])))


def verdict(plan: Plan, hypothesis: Hypothesis, test: Any) -> str:
    """Give the estimate, its test and the reason for that test, in one sentence."""
    advised, advice = plan.inference, plan.advice
    estimate = f"{hypothesis.label} = {hypothesis.estimate:.4g}"
    if not advised.fit.estimable(hypothesis.matrix)[0]:
        return f"{hypothesis.label} is not identified, so it has no test."
    if test is None:
        return f"{estimate}, and no test of it can be trusted, because {advice.because}."
    low, high = span(pieces := test.conf_set())
    found = pvalue_text(test.pvalue)
    if len(pieces) > 1:
        found += f", 95% set {describe_set(pieces)}"
    elif np.isfinite(high - low):
        found += f", 95% interval {low:.3g} to {high:.3g}"
    elif advised.analysis.sums.is_indirect:
        found += f", and the 95% set is {'empty' if np.isnan(low) else 'unbounded'}"
    how = f"the {advised.cov_type} error ({advised.estimate.error(hypothesis.contrast):.3g})"
    if entry := advice.entry_of(test):
        how = f"the {uncapitalized(entry.title)}"
    counts = advised.analysis.sums.cluster_counts
    level = f" by {listing(counts)}" * bool(counts and not plan.is_shared)
    return f"{estimate} ({found}), from {how}{level}, because {advice.because}."


def _design_based(analysis: Analysis, method: str, term: str, by: str) -> str:
    sums, sampling = analysis.sums.as_designed, analysis.sampling
    clusters = "every cluster" if sampling.q == 1 else f"{100 * sampling.q:.3g}% of the clusters"
    units = "every unit" if sampling.p == 1 else f"{100 * sampling.p:.3g}% of the units"
    unit = sums.assignment or "observation"
    how = f"independently to each {unit}, with a probability that may differ between clusters"
    if sums.dose:
        how = f"independently to each {unit}, from a distribution that may differ between clusters"
    elif sums.blocks is not None and sums.strata:
        how = f"at random to each {unit} within strata of {sums.strata.name}"
    if sums.attributes:
        traits = listing(dict.fromkeys(sums.attributes.names), 4)
        how += (
            f". We subtract the variation in effects that is explained by {traits} ({_ATTRIBUTES})"
        )
    return (
        f"The standard error of {term} is design-based, with clusters defined by {by}. We use "
        f"{method}. We take the sample to hold {clusters} of the population (q = {sampling.q:.3g}) "
        f"and {units} within them (p = {sampling.p:.3g}), and {analysis.subject('treatment')} to "
        f"be assigned {how}. Other coefficients have conventional cluster errors."
    )
