"""Hansen's test of the overidentifying restrictions, and the test of endogeneity."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from ccvreg._arrays.matrices import whiten
from ccvreg._estimators.base import RestsOn
from ccvreg._hypothesis.result import JointTest
from ccvreg._hypothesis.wald import wald_test
from ccvreg._inference import registry
from ccvreg._inference.analysis import Analysis, Checked, Inference
from ccvreg._notes import Note, counted, listing
from ccvreg._sums.family import Working
from ccvreg._sums.least_squares import least_squares
from ccvreg.exceptions import NotApplicableError


def _beside(analysis: Any, working: Working) -> Analysis:
    """Return another regression on these rows, in which no column is a treatment."""
    return Analysis(analysis.sums.beside(working), analysis.sampling, (), analysis.align)


def overidentification(inference: Inference) -> JointTest:
    """Test the moments that 2SLS does not use, with their uncentred covariance (Hansen, 1982)."""
    analysis: Any = inference.analysis
    stages, entry, groups = analysis.stages, inference.estimator, analysis.sums.cluster_counts
    if not (count := stages.spare.shape[1]):
        raise NotApplicableError(
            "There are as many instruments as endogenous regressors, so none is left to test."
        )
    second, names = stages.two_stage, tuple(map(str, range(count)))
    moments = stages.weighted(stages.spare).T @ second.resid
    fit = replace(
        second.fit, names=names, params=moments, basis=np.eye(count), null=np.zeros((count, 0))
    )
    spare = _beside(analysis, replace(second, fit=fit, x=stages.spare))
    clustered = bool(groups) and entry.rests_on not in (RestsOn.ROWS, RestsOn.DISTANCE)
    if analysis.sums.stages.weighs_moments:  # It is the least value of GMM's own criterion.
        entry, clustered = registry.estimator("HC0"), bool(groups)
    if entry.classical:
        name, cov = "Sargan's test", np.eye(count) * spare.sums.ssr / spare.sums.fit.n_rows
    elif entry.rests_on is RestsOn.DISTANCE:
        name = f"Hansen's J, with the {entry.name} covariance"
        cov = spare.estimate(entry.name, Checked(inference.options)).cov
    else:
        stages.require_clusters(groups if clustered else {}, "Hansen's J")
        name = f"Hansen's J, {'clustered' if clustered else 'robust'}"
        cov = spare.estimate("CR0" if clustered else "HC0").cov
    forward, notes = whiten(cov, 1e-10)[0], []
    if forward.shape[1] < count:
        raise NotApplicableError(
            "Hansen's J cannot weigh the instruments, as when one is a dummy for a single cluster."
        )
    fewest = min(groups.values()) if clustered else np.inf
    if fewest < 2 * stats.chi2.isf(0.05, count):
        notes.append(Note.of("j-bounded", count=fewest))
    statistic = float(((moments @ forward) ** 2).sum())
    hypothesis = f"The instruments agree ({counted(count, 'restriction')})"
    pvalue = float(stats.chi2.sf(statistic, count))
    test = JointTest(
        hypothesis, f"{name}, on chi2({count}).", statistic, pvalue, notes=tuple(notes)
    )
    return analysis.labelled(test) if clustered else test


def endogeneity(inference: Inference) -> JointTest:
    """Add the first stages' residuals to least squares, and test them (Hausman, 1978)."""
    analysis: Any = inference.analysis
    stages, entry = analysis.stages, inference.estimator
    data, fitted, errors = stages.data, stages.fitted, stages.resid[:, 1:]
    table = np.column_stack([fitted, errors])
    table[:, stages.endogenous] += errors
    names = [data.names[j] for j in stages.endogenous]
    given = {"exog": table, "within": (table, stages.outcome_within)}
    working = least_squares(
        replace(data, names=(*data.names, *map("residual of {}".format, names)), **given)
    )
    matrix = np.eye(table.shape[1])[fitted.shape[1] :]
    squares = np.einsum("nm,nm->m", stages.weighted(errors), errors)
    if (
        not working.fit.estimable(matrix).all()
        or (squares <= 1e-20 * (stages.effects[:, 1:] ** 2).sum(0)).any()
    ):
        raise NotApplicableError(
            f"The instruments predict {listing(names)} exactly, or a combination of them, so there "
            "is nothing to test."
        )
    cov_type, options = entry.name, Checked(inference.options)
    if entry.design_based:
        cov_type, options = "cluster" if analysis.sums.cluster_counts else "robust", Checked()
    estimate = _beside(analysis, working).estimate(cov_type, options)
    wald = wald_test(matrix @ working.fit.params, matrix, estimate)
    if not wald.exists:
        raise NotApplicableError("The clusters are too few to test so many regressors at once.")
    hypothesis = f"{listing(names)} {'are' if len(names) > 1 else 'is'} exogenous"
    title = "Durbin-Wu-Hausman test by the first stage's residuals,"
    return analysis.labelled(wald.result(hypothesis, title, cov_type))
