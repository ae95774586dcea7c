"""The true variances of Abadie et al. (2023), and the limits of the conventional estimators.

To first order the estimate's error is a sum over sampled units of a term ξ, which is linear in a
few traits of the unit once its cluster's probabilities and its own arm are given. Equations 2 and
16 are the variance of that sum. Written so, they extend to weights, units, arms and controls.
"""

import numpy as np
import pandas as pd

from ccvreg._arrays.kernels import Grouper, group_sum
from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._notes import Note
from ccvreg.exceptions import InputError, NotApplicableError
from ccvreg.simulate import _checks
from ccvreg.simulate._design import Design
from ccvreg.simulate._fit import net_of_controls
from ccvreg.simulate._frame import Frame
from ccvreg.simulate._population import Population, checked_frame

_LARGE_CLUSTER = 20


def variances(
    population: Population, design: Design, *, fixed_effects: bool | str = False, paper: int = 2023
) -> pd.DataFrame:
    """Return the large-sample variance of the estimate, and what robust and cluster tend to.

    Parameters
    ----------
    population : Population
    design : Design
    fixed_effects : bool, default False
        Whether the regression has an effect for each cluster.
    paper : {2023, 2017}, default 2023
        With 2017, ``true`` is Proposition 1 of Abadie et al. (2017), or Proposition 2 with fixed
        effects: the exact variance, in a population of any size, of the estimate's linear
        approximation. Their misprints are corrected, and the mean probability need not be 1/2.

    Returns
    -------
    DataFrame
        A row for each arm and each difference between arms. ``true`` is equation 2 of Abadie et
        al. (2023), or equation 16 with fixed effects; ``robust`` and ``cluster`` are the limits
        of those estimators. All are variances of the estimate itself: the paper's figures,
        divided by the expected size of the sample.

    Notes
    -----
    Equation 2 needs many sampled clusters, none dominant. Equation 16 also needs large ones.
    Weights, assignment units, several arms and controls are ccvreg's extensions. With
    assignment units, ``robust`` is the limit of the variance clustered on them.

    Proposition 1 equals equation 2. Proposition 2 takes each cluster's probability and mean as
    known, where equation 16 allows for estimating them, so the two differ in small clusters.

    Doses, complete assignment, probabilities that vary by block and block fixed effects have no
    formula here, and raise ``NotApplicableError``.

    Full enumeration contradicts the 2017 paper in two places. In its notation, the first sum of
    Proposition 1(i) should end with -4 P_U σ² (ε(1) + ε(0))². With h = κ₁₁, and m the mean of ε in
    a unit's cluster, the first summand of Proposition 2(i) should be [κ₁₂ (ε(1) - m(1))² + κ₂₁
    (ε(0) - m(0))² + (h - 3κ₂₂) (m(1) - m(0))² - P_U κ₂₂ (ε(1) - ε(0))²] / h².
    """
    frame = checked_frame(population, design, fixed_effects)
    absorbed = _checks.absorbed_level(fixed_effects)
    _refuse_without_formula(design, absorbed)
    fixed_effects = bool(absorbed)
    if not options.is_number(paper) or paper not in (2017, 2023):
        raise InputError(f"paper must be 2023 or 2017, not {paper!r}.")
    p, q, mu = design.unit_fraction, design.cluster_fraction, design._mean
    nodes, chances = design.probability._nodes()
    n_clusters, n_arms, weights = len(frame.cluster_units), len(mu), frame.row_weights

    units = p * (frame.frequency / frame.unit_rows.mean()).sum() / frame.n_clusters
    if fixed_effects and units < _LARGE_CLUSTER:
        Note.of("small-for-formula", equation=paper == 2023, units=units).warn()

    errors = frame.outcomes - frame.means
    mixture = errors @ mu
    errors += (net_of_controls(frame, mixture, fixed_effects) - mixture)[:, None]
    gaps = np.zeros((n_clusters, n_arms))
    if fixed_effects:
        gaps = group_sum(errors, frame.cluster, n_clusters, weights)
        gaps /= np.bincount(frame.cluster, weights)[:, None]
        errors -= gaps[frame.cluster]
    total, square = _unit_moments(frame, errors)
    typical_weight = square[:, -1, -1] / total[:, -1]
    copies = np.ones(n_clusters) if frame.cluster_copies is None else frame.cluster_copies
    within = np.diag(mu) - (nodes.T * chances) @ nodes

    table = {}
    for term, contrast in frame.contrasts().items():
        loading = np.linalg.pinv(within, 1e-13) @ contrast if fixed_effects else contrast / mu
        own, pairs, level, lost = np.zeros((4, n_clusters))
        for shares, chance in zip(nodes, chances, strict=True):
            # xi[m, a] maps the traits of a unit of cluster m to its term, if it falls in arm a.
            xi = np.zeros((n_clusters, n_arms, n_arms + 1))
            xi[..., :-1] = np.eye(n_arms)
            xi[..., -1] = gaps - (gaps @ shares)[:, None]
            xi *= (loading - fixed_effects * (loading @ shares))[:, None]
            mean = shares @ xi
            summed = (mean * total).sum(axis=1)
            # Estimating a cluster's own mean costs it one typical unit.
            cost = typical_weight * mean[:, -1] * (paper == 2023)
            own += chance * ((xi @ square) * xi).sum(axis=2) @ shares
            pairs += chance * (summed**2 - np.einsum("gi,gij,gj->g", mean, square, mean))
            pairs -= chance * 2 * summed * cost / p
            level += chance * summed
            lost += chance * cost
        scale = p * q * weights.sum() ** 2
        cluster = copies @ (own + p * pairs)
        true = cluster - q * copies @ (level * (p * level - 2 * lost))
        table[term] = np.array([true, copies @ own, cluster]) / scale
    result = pd.DataFrame.from_dict(table, "index", columns=["true", "robust", "cluster"])
    return result.rename_axis("term")


def _refuse_without_formula(design: Design, absorbed: str) -> None:
    lacking = {
        "doses": design._is_dose,
        "complete assignment": design.complete,
        "probabilities that vary by block": design._varies_by_block,
        "block fixed effects": absorbed == "blocks",
    }
    for feature in filter(lacking.get, lacking):
        raise NotApplicableError(
            f"variances() has no formula for {feature}. Use coverage(), whose column true_sd "
            "gives the truth by simulation."
        )


def _unit_moments(frame: Frame, errors: Array) -> tuple[Array, Array]:
    """Return each cluster's sum [G, A + 1] and sum of squares of its units' traits.

    The traits are a unit's weighted sum of errors under each arm, and its weight.
    """
    traits = np.column_stack([errors, np.ones(len(errors))])
    if frame.weights is not None:
        traits *= frame.weights[:, None]
    if frame.unit is not None:
        traits = group_sum(traits, frame.unit, len(frame.unit_rows))
    codes, n_clusters = frame.unit_cluster, len(frame.cluster_units)
    total = group_sum(traits, codes, n_clusters, frame.unit_copies)
    if frame.unit_copies is not None:
        traits = traits * np.sqrt(frame.unit_copies)[:, None]
    return total, Grouper(codes, n_clusters).gram(traits)
