"""The estimators that `cov_type` can name. Adding one takes a module and a line here."""

from __future__ import annotations

from ccvreg._estimators.base import Estimator
from ccvreg._estimators.design_based import ca, ccv, ccv_bc, tscb
from ccvreg._estimators.leverage import cr2, cr3, pairs_bootstrap
from ccvreg._estimators.sandwich import cluster as conventional
from ccvreg._estimators.sandwich import conley, driscoll_kraay, thompson, wild_bootstrap

ESTIMATORS: tuple[Estimator, ...] = (
    conventional.ROBUST,
    conventional.CLUSTER,
    conventional.CLUSTER_ON_ASSIGNMENT,
    conventional.CR0,
    conventional.CR1,
    cr2.CR2,
    cr3.CR3,
    pairs_bootstrap.PAIRS_BOOTSTRAP,
    wild_bootstrap.WILD_BOOTSTRAP,
    conley.CONLEY,
    driscoll_kraay.DRISCOLL_KRAAY,
    thompson.THOMPSON,
    ccv.CCV,
    tscb.TSCB,
    ccv_bc.CCV_BC,
    ca.CA,
)


def find(name: str) -> Estimator | None:
    """Return the estimator of that name, in any case."""
    return next((entry for entry in ESTIMATORS if entry.name.lower() == name.lower()), None)
