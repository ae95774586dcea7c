"""The methods paragraph that a user can paste into a paper."""

from __future__ import annotations

import numpy as np

import ccvreg
from ccvreg._inference.analysis import Analysis
from ccvreg._notes import counted, listing
from ccvreg.diagnosis._advice import Advice

_AAIW = (
    "Abadie, A., S. Athey, G. W. Imbens and J. M. Wooldridge (2023). When Should You Adjust "
    "Standard Errors for Clustering? Quarterly Journal of Economics 138(1), 1-35."
)
_BELL = (
    "Bell, R. M. and D. F. McCaffrey (2002). Bias Reduction in Standard Errors for Linear "
    "Regression with Multi-Stage Samples. Survey Methodology 28(2), 169-181."
)
_LIANG = (
    "Liang, K.-Y. and S. L. Zeger (1986). Longitudinal Data Analysis Using Generalized Linear "
    "Models. Biometrika 73(1), 13-22."
)
_CAMERON = (
    "Cameron, A. C., J. B. Gelbach and D. L. Miller (2011). Robust Inference With Multiway "
    "Clustering. Journal of Business & Economic Statistics 29(2), 238-249."
)
_WHITE = (
    "MacKinnon, J. G. and H. White (1985). Some Heteroskedasticity-Consistent Covariance Matrix "
    "Estimators with Improved Finite Sample Properties. Journal of Econometrics 29(3), 305-325."
)


def methods(analysis: Analysis, advice: Advice, term: str, df: float) -> tuple[str, list[str]]:
    """Return the paragraph and its references."""
    counts = analysis.sums.cluster_counts
    by = listing(f"{name} ({counted(count, 'cluster')})" for name, count in counts.items())
    if advice.cov_type == "robust":
        text = "Standard errors are heteroskedasticity-robust (HC1; MacKinnon and White, 1985)."
        references = [_WHITE]
    elif len(counts) > 1:
        text = (
            f"Standard errors are clustered by {by}, following Cameron, Gelbach and Miller (2011)."
        )
        references = [_CAMERON]
    elif advice.cov_type == "cluster":
        text, references = (
            f"Standard errors are clustered by {by}, as in Liang and Zeger (1986).",
            [_LIANG],
        )
    elif advice.cov_type == "CR2":
        text = (
            f"Standard errors are clustered by {by}, with the CR2 correction and the "
            "Satterthwaite degrees of freedom of Bell and McCaffrey (2002)."
        )
        references = [_BELL]
    else:
        text, references = _design_based(analysis, advice.cov_type, term, by), [_AAIW]
    distribution = "the normal distribution"
    if advice.use_t and np.isfinite(df):
        distribution = f"the t distribution with {df:,.1f} degrees of freedom".replace(".0 ", " ")
    text += f" Tests and intervals for {term} use {distribution}."
    return f"{text} We computed them with ccvreg {ccvreg.__version__}.", references


def _design_based(analysis: Analysis, cov_type: str, term: str, by: str) -> str:
    sums, sampling = analysis.sums, analysis.sampling
    source = "Abadie, Athey, Imbens and Wooldridge (2023)"
    method = f"the causal cluster variance of {source}"
    if cov_type == "CCV-BC":
        method = (
            f"a bias-corrected form of {method}, which estimates their equation 2 without sample "
            "splitting (CCV-BC, an extension made in ccvreg)"
        )
    clusters = "every cluster" if sampling.q == 1 else f"{100 * sampling.q:.3g}% of the clusters"
    units = "every unit" if sampling.p == 1 else f"{100 * sampling.p:.3g}% of the units"
    return (
        f"The standard error of {term} is design-based, with clusters defined by {by}. We use "
        f"{method}. We take the sample to hold {clusters} of the population (q = {sampling.q:.3g}) "
        f"and {units} within them (p = {sampling.p:.3g}), and treatment to be assigned "
        f"independently to each {sums.assignment or 'observation'}, with a probability that may "
        "differ between clusters. Other coefficients have conventional cluster errors."
    )
