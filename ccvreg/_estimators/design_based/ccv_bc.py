"""CCV-BC, ccvreg's bias-corrected CCV: which of its forms a design gets."""

from functools import wraps

from ccvreg._design.arguments import Sampling
from ccvreg._estimators import attributes, needs
from ccvreg._estimators.base import Estimate, Estimator, RestsOn
from ccvreg._estimators.classical import robust
from ccvreg._estimators.design_based import guards
from ccvreg._estimators.design_based.common import (
    AAIW,
    AAIW_REFERENCE,
    TreatmentVariance,
    UseCluster,
    design_based,
)
from ccvreg._estimators.design_based.dose import dose_variance
from ccvreg._estimators.design_based.parts import Parts
from ccvreg._estimators.design_based.pooled import pooled
from ccvreg._estimators.design_based.trust import TRUSTED
from ccvreg._estimators.design_based.within import within_blocks
from ccvreg._sums.base import Sums

_METHOD = "Bias-corrected CCV{}, ccvreg's own extension of Abadie et al. (2023)."
_MOST_OF_UNITS = 0.05


def ccv_bc(sums: Sums, sampling: Sampling) -> Estimate:
    """Without clusters, all that is left to correct is what attributes explain."""
    if not sums.cluster_counts:
        return robust(sums, sampling)
    return design_based(
        "CCV-BC", _variance, sums, sampling, guards.for_ccv_bc(sums), published=False
    )


def _variance(sums: Sums, sampling: Sampling) -> TreatmentVariance:
    found = _for_dose(sums, sampling) if sums.dose else _for_arms(sums, sampling)
    if sums.attributes is None:
        return found
    within = sums.clusters.codes if sums.blocks is None else sums.blocks
    return found.less(*attributes.explained(sums, sampling, within))


def _for_arms(sums: Sums, sampling: Sampling) -> TreatmentVariance:
    tally = sums.cells.tally
    what = (
        f" within strata of {sums.strata.name}" if sums.strata and sums.blocks is not None else ""
    )
    if not tally.centred:
        return TreatmentVariance(pooled(sums.cells, sampling), _METHOD.format(what))
    parts = within_blocks(tally, sums.treatment.by_arm, sampling)
    factor = _inflation(sums, int(tally.times.sum()), int(tally.times @ tally.sizes))
    return _of(parts, sampling, factor, what or " for fixed effects")


def _for_dose(sums: Sums, sampling: Sampling) -> TreatmentVariance:
    assert sums.dose is not None
    if sums.blocks is not None:
        raise UseCluster("its form for doses takes no strata within clusters")
    parts, scale = dose_variance(sums, sums.dose.main, sampling)
    n_effects = sums.clusters.size if sums.clusters.has_effects else 1
    units = sums.units_of_rows
    factor = _inflation(sums, n_effects, sums.fit.n_rows if units is None else units.size)
    return _of(parts, sampling, scale * factor, " for a dose")


def _of(parts: Parts, sampling: Sampling, factor: float, what: str) -> TreatmentVariance:
    variance, df = factor * parts.variance(sampling.q), parts.df(sampling.q)
    return TreatmentVariance(variance, _METHOD.format(what), df=df)


def _inflation(sums: Sums, n_effects: int, n_units: int) -> float:
    """Undo what fitting controls takes from the residuals. A singleton level takes nothing."""
    fit, lone = sums.fit, sums.count_lone(n_effects)
    n_params = fit.n_rows - fit.df_resid
    controls = max(n_params - n_effects - len(sums.covered) - lone, 0)
    # A control takes more from assignment units, but only if it is constant within them.
    of_units = min(controls / max(n_units - n_params, 1), _MOST_OF_UNITS)
    return float(1 + max(controls / fit.df_resid, of_units))


def _unless_excused(need: needs.Need) -> needs.Need:
    """Hold a dose, and attributes without clusters, to their own needs in place of this one."""

    @wraps(need)
    def check(sums: Sums, name: str) -> None:
        if sums.attributes is not None and not sums.cluster_counts:
            instead: tuple[needs.Need, ...] = (needs.residual, needs.scores_by_arm)
        else:
            instead = needs.DOSE if sums.dose else (need,)
        for each in instead:
            each(sums, name)

    return check


CCV_BC = Estimator(
    "CCV-BC",
    ccv_bc,
    needs=tuple(map(_unless_excused, needs.DESIGN)),
    rests_on=RestsOn.DESIGN,
    any_influence=True,
    trusted=TRUSTED,
    citation=(
        f"a bias-corrected form of {AAIW}, which estimates the variance without sample "
        "splitting (CCV-BC, an extension made in ccvreg)",
        AAIW_REFERENCE,
    ),
    ours=True,
)
