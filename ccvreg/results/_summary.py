"""What goes into a summary beside statsmodels' tables: the comparisons and the notes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from statsmodels.iolib import summary as first
from statsmodels.iolib import summary2 as second

from ccvreg._inference import hypotheses, notes
from ccvreg._inference.analysis import Inference
from ccvreg._report.summary import SecondSummary, Summary
from ccvreg.comparison import Comparison
from ccvreg.exceptions import NotApplicableError

_MAX_COMPARISONS = 6


def extend(
    plain: first.Summary,
    inference: Inference,
    names: Sequence[str],
    compare: Any,
    has_groups: bool,
    alpha: float,
    no_f_reason: str = "",
    kept_notes: Sequence[str] = (),
) -> Summary:
    """Add to a statsmodels summary. `names` are the users' own among its cells.

    `kept_notes` stand in for our own where the data are gone.
    """
    out = Summary()
    out.tables, out.names = plain.tables, [str(name).strip() for name in names]
    comparisons = _comparisons(inference, compare, has_groups, alpha)
    out.grids = [each._grid(mark=True) for each in comparisons]
    ours = list(kept_notes) if inference.source is None else notes.own_notes(inference)
    if comparisons:
        shown = any(line.chosen for line in out.grids[0].lines)
        ours = (
            [f"* Used in the tables above. {notes.coverage(inference)}".strip()] if shown else ours
        )
        ours = list(dict.fromkeys([*ours, *(note for each in comparisons for note in each.notes)]))
    if no_f_reason:
        ours.append(f"The overall F statistic is unavailable: {no_f_reason}.")
    if not ours:
        out.extra_txt = plain.extra_txt
        return out
    theirs = [note.strip() for note in re.split(r"\n\[\d+\] ", plain.extra_txt or "")[1:]]
    if not inference.estimator.native or any(inference.estimate.method in n for n in ours):
        theirs = [note for note in theirs if inference.estimate.method not in note]
    out.notes = [*ours, *theirs]
    return out


def _comparisons(
    inference: Inference, compare: Any, has_groups: bool, alpha: float
) -> list[Comparison]:
    if compare is False or (compare is None and inference.source is None):
        return []
    cov_types = None if compare is None or compare is True else compare
    design_based = inference.estimator.design_based
    if compare is None and not (has_groups or design_based):
        return []
    found = []
    with suppress(NotApplicableError):
        for contrast in hypotheses.treatment_contrasts(inference)[:_MAX_COMPARISONS]:
            if inference.fit.estimable(contrast[None])[0]:
                found.append(Comparison._of(inference, cov_types, contrast, alpha))
    if found or compare is None:
        return found
    return [Comparison._of(inference, cov_types, None, alpha)]


def extend_second(plain: second.Summary, inference: Inference) -> second.Summary:
    out = SecondSummary()
    out.__dict__.update(vars(plain))
    if inference.source is not None:
        for note in notes.own_notes(inference):
            out.add_text(note)
    return out
