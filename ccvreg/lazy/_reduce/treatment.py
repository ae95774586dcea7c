"""Find the treatment by the in-memory rules, with a pattern in place of each row.

That needs the treatment to be constant within patterns, so its factors must be among the keys.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ccvreg._common.types import Array
from ccvreg._design import treatment as rules
from ccvreg._design.rows import RowMap
from ccvreg._design.terms import split_top, squeezed, variables
from ccvreg._design.treatment import Treatment
from ccvreg._models.iv.model import terms_in
from ccvreg.exceptions import NotApplicableError
from ccvreg.lazy._query.formula import Regressors, TooManyPatterns
from ccvreg.lazy._query.plan import QueryPlan
from ccvreg.lazy._query.scan import FirstScan
from ccvreg.lazy._reduce.likelihood import without_separated

_MOST_PATTERNS = 100_000
"""The most that numeric factors may make, by being keys where they need not."""


def scan_with_treatment(plan: QueryPlan) -> tuple[FirstScan, Regressors, Treatment | str, Array]:
    """Return the scan, its regressors, the treatment or why there is none, and each pattern's arm.

    It scans again if the first rows hid which variable the treatment is.
    """
    discrete, extra = _likely_keys(plan), list(plan.roles.searched)
    few_valued = _few_valued(plan) if plan.roles.model or plan.roles.endogenous else set()
    while True:
        try:
            scan = FirstScan(plan, discrete | few_valued, extra)
        except TooManyPatterns:
            if not few_valued:
                raise
            few_valued = set()
            continue
        regressors = all_regressors(scan)
        if plan.roles.model:
            regressors = without_separated(scan, regressors)
        if plan.roles.endogenous:
            own = columns_in(regressors, plan.roles.endogenous)
            regressors = regressors.without([*own, *plan.roles.repeated])
        try:
            given, factors, bare = _locate(scan, regressors)
            if not factors and set(bare) <= scan.columns.keys():
                columns = {n: scan.columns[n].labels[scan.columns[n].codes] for n in bare}
                rows = RowMap.of_frame(pd.DataFrame(columns, index=np.arange(len(scan.count))))
                terms, names = regressors.terms, regressors.names
                return (
                    scan,
                    regressors,
                    *rules.resolve(terms, names, regressors.loading, given, rows),
                )
        except NotApplicableError as reason:
            return scan, regressors, str(reason), np.zeros(len(scan.count), np.intp)
        discrete, extra = discrete | factors, [*extra, *bare]


def all_regressors(scan: FirstScan) -> Regressors:
    plan = scan.plan
    return plan.formula.regressors(plan.factors, scan.keys, scan.features, len(scan.count))


def columns_in(regressors: Regressors, part: str) -> list[str]:
    """Name the columns of a `part` of the formula, in their order."""
    columns = {j for term in terms_in(regressors.terms, part) for j in term.columns}
    return [regressors.names[j] for j in sorted(columns)]


def _few_valued(plan: QueryPlan) -> set[str]:
    """Return the numeric factors to make keys: all if they are discrete, or else the dummies.

    The first saves every later pass, and the second shows the rows that a dummy separates.
    """
    counts = {code: max(plan.n_values(code), 2) for code in plan.factors}
    numeric = [code for code, factor in plan.factors.items() if not factor.categorical]
    keys = [plan.other(name) for name in plan.roles.partitions]
    room = _MOST_PATTERNS / max(len(plan.head.group_by(keys).aggregate([])) if keys else 1, 1)
    room /= math.prod(counts[code] for code in counts if code not in numeric)
    if math.prod(counts[code] for code in numeric) <= room and all(
        counts[code] <= max(len(plan.head) / 50, 2) for code in numeric
    ):
        return set(numeric)
    dummies = sorted((code for code in numeric if counts[code] == 2), key=plan.n_values)
    return set(dummies[: max(int(math.log2(room)), 1)])


def _likely_keys(plan: QueryPlan) -> set[str]:
    """Guess from the first rows which numeric factors make up the treatment."""
    named = {squeezed(part) for item in plan.roles.treatment for part in split_top(str(item), ":")}
    if named:
        codes = [c for c in plan.factors if named & set(map(squeezed, [c, *variables(c)]))]
    else:
        codes = list(plan.factors)[:1]
    return {code for code in codes if plan.n_values(code) == 2}


def is_binary(scan: FirstScan, regressors: Regressors, column: int) -> bool:
    if regressors.feature[column] < 0:
        return rules.high_rows(regressors.loading[:, column]) is not None
    return scan.features[regressors.feature[column]] <= scan.binary.keys()


def _locate(
    scan: FirstScan, regressors: Regressors
) -> tuple[Sequence[str | int], set[str], list[str]]:
    """Return the treatment, its factors that are no keys yet, and its variables without a term."""
    terms, names, plan = regressors.terms, regressors.names, scan.plan

    given = plan.roles.treatment or (rules.infer(terms, partial(is_binary, scan, regressors)),)
    main = rules.find_columns(terms, names, given)[0]
    features = {names[j]: regressors.feature[j] for j in main if regressors.feature[j] >= 0}
    for name, feature in features.items():
        if not scan.features[feature] <= scan.binary.keys():
            raise _continuous(name, scan, scan.features[feature])
    # A variable that enters only through interactions has no column to read the arm from.
    bare = [str(item) for item in given if not rules.find_columns(terms, names, [item])[0]]
    for name in bare:
        if name not in plan.others or len(plan.head[plan.other(name)].unique()) > rules.MAX_ARMS:
            raise _continuous(name, scan, ())
    return given, {code for f in features.values() for code in scan.features[f]}, bare


def _continuous(name: str, scan: FirstScan, factors: Collection[str]) -> NotApplicableError:
    if len(factors) == 1:
        j = 1 + scan.features.index(frozenset(factors))
        if not scan.moments.first[:, j, j].any():
            return rules.constant_treatment(name)
    return NotApplicableError(
        f"The treatment must be binary, but {name} does not take just two values. If its values "
        f"are arms, write C({name}). If it is a dose, CCV-BC needs the rows: use ccvreg.ols. "
        f"{rules.ANY_REGRESSOR}"
    )
