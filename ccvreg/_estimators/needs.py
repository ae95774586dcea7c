"""What estimators and tests may need of the design, the source and the family.

A need is a function of the sums and the method's name. If it is not met, it raises
`NotApplicableError` with the reason and the way out. A method may also define a need of its own.
"""

from collections.abc import Callable
from typing import TypeAlias

from ccvreg._notes import listing
from ccvreg._sums.base import Sums
from ccvreg._sums.rows import needs_argument, needs_rows
from ccvreg.exceptions import NotApplicableError

Need: TypeAlias = Callable[[Sums, str], None]


def residual(sums: Sums, name: str) -> None:
    if sums.fit.df_resid <= 0:
        raise NotApplicableError(
            f"There are {sums.fit.n_rows:,} rows and as many parameters or more, so no "
            "residual is left for a standard error. Use fewer regressors or effects."
        )


def clusters(sums: Sums, name: str) -> None:
    if not sums.cluster_counts:
        sums.require_one_way()


def one_way(sums: Sums, name: str) -> None:
    sums.require_one_way()


def treatment(sums: Sums, name: str) -> None:
    _ = sums.treatment  # The source knows why there is none.


def two_arms(sums: Sums, name: str) -> None:
    if len(arms := sums.treatment.arms) > 2:
        raise NotApplicableError(
            f"{name} has no form for several arms ({listing(arms, 4)}). Use CCV-BC or TSCB."
        )


def assignment(sums: Sums, name: str) -> None:
    if sums.assignment is None:
        raise NotApplicableError("This needs the assignment unit. Give assignment= to the model.")


def intercept(sums: Sums, name: str) -> None:
    if not sums.fit.spans_constant:
        raise NotApplicableError(
            "Design-based errors need an intercept, or columns that add up to a constant. "
            "Remove '0 +' or '- 1' from the formula, or add a constant column."
        )


def linear_dose(sums: Sums, name: str) -> None:
    assert sums.dose is not None
    if others := [sums.fit.names[j] for j in sums.dose.columns if j != sums.dose.main]:
        raise NotApplicableError(
            f"{name} takes a continuous treatment that enters once, but {sums.dose.name} is also "
            f"in {listing(others, 3)}. Use cov_type='cluster', 'CR2' or 'CR3'."
        )


def identified_treatment(sums: Sums, name: str) -> None:
    if sums.cells.fixed_effects and not sums.cells.varying.any():
        term = listing((sums.fit.names[j] for j in sums.treatment.main), 3)
        raise NotApplicableError(
            f"The treatment is constant within every cluster of {sums.some_clusters.name}, and "
            f"the model gives each a level of its own, so {term} is not identified. Drop any "
            "cluster fixed effects and use cov_type='cluster', which needs several clusters in "
            "each arm."
        )


def rows(sums: Sums, name: str) -> None:
    if not sums.has_rows:
        raise needs_rows("This method")


def periods(sums: Sums, name: str) -> None:
    time, method = sums.rows.time, name.title()
    if time is None:
        raise needs_argument(
            f"{method} errors need the period of each row. Give time= to the model", "time"
        )
    if time.size < 2:
        raise NotApplicableError(f"{method} errors need several periods, but {time.name} has one.")


def hat_blocks(sums: Sums, name: str) -> None:
    """Need each cluster's block of the hat matrix. Sums give it unless effects cross clusters."""
    if not sums.has_rows and len(sums.fit.absorbed) > sums.some_clusters.absorbed:
        raise needs_rows("With absorbed effects that cross the clusters, this method")


def least_squares(sums: Sums, name: str) -> None:
    if not sums.family.least_squares:
        raise NotApplicableError(
            f"{name} is worked out for least squares, and would be wrong for {sums.family.name}. "
            "Use cov_type='auto', 'cluster' or 'robust'."
        )


def refits(sums: Sums, name: str) -> None:
    """Need the model itself on other rows or under a hypothesis, which some families give."""
    if not sums.solution.can_refit:
        least_squares(sums, name)


def row_scores(sums: Sums, name: str) -> None:
    if not sums.family.row_scores:
        raise NotApplicableError(
            f"{name} needs a score for each row, but {sums.family.name} has one for each "
            f"{listing(sums.fit.absorbed)}. Use cov_type='robust' or 'cluster'."
        )


def own_rows(sums: Sums, name: str) -> None:
    regressors(sums, name)
    if sums.solution.mixes:
        raise NotApplicableError(
            f"{name} needs each row as it is, and {sums.family.name} mixes them. Use "
            "cov_type='auto' or 'cluster', or fit with ccvreg.ols."
        )


def scores_by_arm(sums: Sums, name: str) -> None:
    if not sums.family.scores_by_arm:
        raise NotApplicableError(
            f"{name} needs each score to belong to one arm, which {sums.family.name} does not "
            "give. Use cov_type='cluster'."
        )


def offered(what: str) -> Need:
    """Return the need of something that a fit has unless its `Solution.refusals` say otherwise."""

    def need(sums: Sums, name: str) -> None:
        if reason := sums.solution.refusals.get(what):
            raise NotApplicableError(reason.format(method=name, family=sums.family.name))

    return need


regressors = offered("regressors")
"""That x and û are each row's own regressors and residual, and no stand-ins for its score."""

LEVERAGE = (residual, one_way, refits, hat_blocks)
"""What ``leverage.within.Within`` needs."""

DESIGN = (residual, scores_by_arm, one_way, treatment, intercept, identified_treatment)
"""What ``design_based.common.design_based`` needs."""

DOSE = (residual, one_way, rows, least_squares, scores_by_arm, intercept, linear_dose)
"""What it needs for a continuous treatment."""
