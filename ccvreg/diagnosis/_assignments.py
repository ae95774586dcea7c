"""What the reader is told of the terms' assignments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccvreg._assignment.base import Assignment, Regressor
from ccvreg._assignment.clusters import at_level
from ccvreg._assignment.search import MOST_SLOPES
from ccvreg._common.types import Array
from ccvreg._estimators.cluster import shared_by_clusters
from ccvreg._estimators.design_based.ccv_bc import CCV_BC
from ccvreg._estimators.design_based.trust import q_given
from ccvreg._estimators.precision import precision
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._inference import hypotheses
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._inference.plan import Plan, under
from ccvreg._notes import Note, listing
from ccvreg.exceptions import DesignWarning, NotApplicableError


def table(home: Analysis) -> pd.DataFrame:
    """Return a row for each term that was assigned."""
    fit, rows = home.sums.fit, {}
    for j in np.flatnonzero(fit.identified).tolist():
        unit = np.eye(1, len(fit.names), j)
        found = home.assignment(unit)
        if found.kind != "effect" and fit.names[j] not in ("Intercept", "const"):
            source = "given" if found.given else "found"
            level = None if found.kind == "rows" else found.level
            rows[fit.names[j]] = level, found.kind, effective(home, found, unit[0]), source
    columns = ["level", "kind", "effective", "source"]
    out = pd.DataFrame(list(rows.values()), list(rows), columns, object)
    return out.astype({"effective": float}).rename_axis("term")


def effective(home: Analysis, found: Assignment, contrast: Array) -> float:
    """Count the independent draws behind a `contrast`."""
    with suppress(NotApplicableError):
        regressor = Regressor(home.sums.as_rows, contrast)
        if found.units and len(found.units.codes) != len(regressor.weights):  # It has no rows.
            return precision(home.moved(found.move, None).sums, contrast[None]).df + 1
        if found.redraw:
            return found.fitted(regressor).effective
        if found.units and found.kind != "rows":
            return regressor.effective(found.units)
    return home.sums.fit.n_rows


def unclear(plan: Plan, hypothesis: Hypothesis, test: Any) -> list[Note]:
    """Give the p-value at a level that may be no level. It is a warning if it turns the verdict."""
    if (level := plan.assignment.unclear) is None or test is None:
        return []
    home, pvalue = plan.analysis.home, None
    with suppress(NotApplicableError):
        pvalue = under(home, hypothesis.matrix, at_level(level)).test(hypothesis).pvalue
    own = {"name": level.groups.name, "count": level.groups.size, "pvalue": pvalue}
    term = home.subject(hypothesis.label)
    term = term if term == hypothesis.label else term.capitalize()
    note = Note.of("unclear-level", term=term, known=pvalue is not None, **own)
    return [note.warning_if(test.pvalue <= 0.05 and (pvalue is None or pvalue > 0.05))]


def about_others(
    advised: Inference, plans: Mapping[int, Plan], main: Array, told: Sequence[Note]
) -> list[Note]:
    """Say which of the other slopes have errors of their own, and what is doubtful about them."""
    names, slopes = advised.fit.names, advised.analysis.sums.slopes
    users: dict[str, list[str]] = {}
    notes = []
    for j, plan in ((j, plan) for j, plan in plans.items() if j in slopes and not main[j]):
        if j in (advised.apart or ()):
            users.setdefault(plan.error, []).append(names[j])
        notes += [replace(note, warning=DesignWarning) for note in plan.assignment.notes]
        is_effect = any(each.kind == shared_by_clusters.name for each in plan.advice.reasons)
        if not (plan.advice.trusted or plan.advice.tests or is_effect):
            why = f"No test of {names[j]} can be trusted, because {plan.advice.because}."
            notes.append(Note.of("no-test", why=why))
        if plan.assignment.unclear:
            hypothesis = hypotheses.one(j, advised.fit)
            with suppress(NotApplicableError):
                notes += unclear(plan, hypothesis, plan.test(hypothesis))
    kinds = {note.kind for note in told}
    notes = list({note.kind: note for note in reversed(notes) if note.kind not in kinds}.values())
    each = [
        f"{listing(own, MOST_SLOPES)} {'has' if len(own) == 1 else 'have'} {error}"
        for error, own in users.items()
    ]
    terms = (name for own in users.values() for name in own)
    return [Note.of("by-term", terms, each="; ".join(each))] * bool(each) + notes


def with_q(plan: Plan, hypothesis: Hypothesis) -> list[Note]:
    """Give the design-based error, if only the want of q kept the advice from it."""
    if any(each.kind == q_given.name for each in plan.advice.reasons):
        with suppress(NotApplicableError):
            error = plan.analysis.estimate(CCV_BC.name).error(hypothesis.contrast)
            (count,) = plan.analysis.sums.cluster_counts.values()
            return [Note.of("with-q", error=error, count=count)]
    return []
