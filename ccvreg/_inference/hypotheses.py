"""Linear hypotheses about the coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from ccvreg._common.types import Array
from ccvreg._families.base import Regression
from ccvreg._hypothesis.base import Hypothesis
from ccvreg._inference.analysis import Inference
from ccvreg._notes import listing, suggestion
from ccvreg.exceptions import InputError, NotApplicableError


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Read anything that ``t_test`` takes as R [q, K] and r [q] in R b = r."""
    if hasattr(hypothesis, "constraint_matrix"):
        return np.atleast_2d(hypothesis.constraint_matrix), np.ravel(hypothesis.constraint_values)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        hint = suggestion(hypothesis, names) if isinstance(hypothesis, str) else ""
        raise InputError(
            f"Could not read {hypothesis!r} as a hypothesis about the coefficients "
            f"{listing(names, 12)}: {str(error).splitlines()[0]}.{hint}"
        ) from error
    return parsed.coefs, parsed.constants.ravel()


def single(hypothesis: Any, inference: Inference) -> Hypothesis:
    """Read one coefficient or contrast, with its null value."""
    fit = inference.fit
    if isinstance(hypothesis, int | np.integer) and 0 <= hypothesis < len(fit.names):
        hypothesis = fit.names[hypothesis]
    if isinstance(hypothesis, str):
        hypothesis = column_of(hypothesis, fit.names) or hypothesis
    if isinstance(hypothesis, str) and hypothesis in fit.names:
        matrix, values = np.eye(1, len(fit.names), fit.names.index(hypothesis)), np.zeros(1)
    else:
        matrix, values = constraints(hypothesis, fit.names)
    if len(matrix) != 1:
        raise InputError(f"Give one coefficient or contrast, not {len(matrix)}.")
    text = label(matrix[0], fit.names)
    if not fit.estimable(matrix)[0]:
        raise NotApplicableError(
            f"{text} is not identified: it is collinear with other regressors or the fixed "
            "effects. Drop what it is collinear with."
        )
    return Hypothesis(text, matrix[0], float(values[0]), float(matrix[0] @ fit.params))


def column_of(variable: str, names: Sequence[str]) -> str | None:
    """Return the one column that a variable gives, as ``w[T.yes]`` for ``w``."""
    if variable in names:
        return variable
    forms = (variable, f"C({variable})", f"Q('{variable}')", f'Q("{variable}")')
    found = [name for name in names if ":" not in name and name.partition("[")[0] in forms]
    return found[0] if len(found) == 1 else None


def label(contrast: Array, names: Sequence[str]) -> str:
    order = sorted(np.flatnonzero(contrast).tolist(), key=lambda j: contrast[j] < 0)
    parts = []
    for j in order:
        size = "" if abs(contrast[j]) == 1 else f"{abs(contrast[j]):g} * "
        parts.append(f"{'+' if contrast[j] > 0 else '-'} {size}{names[j]}")
    return " ".join(parts).removeprefix("+ ")


def treatment_contrasts(inference: Inference) -> list[Array]:
    """Return the treatment's effects: a contrast [K] for each arm but the reference."""
    treatment, size = inference.analysis.sums.treatment, len(inference.fit.names)
    units = [np.eye(1, size, column)[0] for column in treatment.main]
    if len(units) == len(treatment.arms) and inference.fit.estimable(np.array(units)).all():
        return [unit - units[0] for unit in units[1:]]  # The columns are the arms' means.
    return units


def or_default(term: Any, inference: Inference) -> Hypothesis:
    """Read `term`, or else the treatment's effect, or else the only slope."""
    if term is not None:
        return single(term, inference)
    try:
        term = treatment_contrasts(inference)[0]
    except NotApplicableError as error:
        slopes = [name for name in inference.fit.names if name not in ("Intercept", "const")]
        if len(slopes) != 1:
            text = f"Name the coefficient of interest, with term=. {error}"
            raise NotApplicableError(text) from error
        term = slopes[0]
    return single(term, inference)


def slopes(fit: Regression, constant: int | None) -> Array:
    """Return the contrasts of the overall F test."""
    identity = np.eye(len(fit.names))
    return identity[[j for j in range(len(fit.names)) if j != constant and fit.basis[j].any()]]
