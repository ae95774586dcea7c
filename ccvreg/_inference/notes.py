"""The notes under a table: what was estimated, on what, and what was assumed."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ccvreg._common.distributions import describe_distribution
from ccvreg._estimators.base import Estimate
from ccvreg._estimators.design_based.common import Q_ASSUMED
from ccvreg._estimators.survey import design_effects
from ccvreg._hypothesis.result import describe_set
from ccvreg._inference.analysis import Analysis, Inference
from ccvreg._notes import Note, counted, listing, uncapitalized
from ccvreg._sums.base import Sums
from ccvreg._sums.family import Regression
from ccvreg.exceptions import FewClustersWarning, NotApplicableError

WHY_NOT = "diagnose().test() tries each, or says why it cannot."

FEW_CLUSTERS = 40
"""Below this, the normal distribution makes intervals noticeably too short."""


def sample(sums: Sums, design_based: bool) -> str:
    """Describe the rows, clusters and absorbed effects, and for a design its arms."""
    counts = [f"{counted(n, 'cluster')} of {name}" for name, n in sums.cluster_counts.items()]
    text = counted(sums.fit.n_rows, "row") + (f" in {listing(counts)}" if counts else "")
    if len(counts) == 1:
        sizes, times = sums.some_clusters.size_counts
        lone = int(times @ (sizes == 1))
        text += f" ({counted(lone, 'singleton')})" * bool(lone)
    if design_based and sums.dose:
        text += f". {sums.dose.description.removesuffix('.')}"
    elif design_based:
        with suppress(NotApplicableError):
            cells, several = sums.cells, len(sums.treatment.arms) > 2
            lacking = int(cells.times @ ~cells.mixed)
            if lacking:
                some = "each" if not cells.mixed.any() else f"{lacking:,} of them"
                text += f", {some} {'lacking an arm' if several else 'single-arm'}"
            else:
                text += f", each with {'every arm' if several else 'both arms'}"
            text += f". {sums.treatment.description.removesuffix('.')}"
    absorbed = [f"{name} ({counted(n, 'level')})" for name, n in sums.fit.absorbed.items()]
    return text + (f". Absorbed: {listing(absorbed)}." if absorbed else ".")


def assumptions(analysis: Analysis) -> str:
    sampling, unit = analysis.sampling, analysis.sums.assignment
    q = f"q = {sampling.q:.4g}" + ("" if sampling.q_given else ", assumed")
    p = f"p = {sampling.p:.4g}" + ("" if sampling.p_given else ", assumed")
    clusters = "all" if sampling.q == 1 else "a share"
    about = "are about the clusters in the sample. They " * (sampling.q == 1)
    units = "all" if sampling.p == 1 else "a share"
    return (
        f"Design-based errors {about}take the sample to hold {clusters} of the population's "
        f"clusters ({q}) and {units} of their units ({p}), and each {unit or 'row'} to be assigned "
        f"{assigned(analysis.sums)}."
    ) + " Of them, only CCV-BC uses the attributes." * (analysis.sums.attributes is not None)


def assigned(sums: Sums) -> str:
    """Say how units are taken to be assigned."""
    if sums.dose:
        return "a dose independently, from one distribution per cluster"
    if sums.blocks is not None and sums.strata:
        return f"at random within {sums.strata.name} (by CCV-BC; the others ignore those strata)"
    return "independently, with one probability per cluster"


def normal_with_few(sums: Sums, names: Sequence[str] = ()) -> list[Note]:
    """Warn of the normal distribution: under the fit, or under `names` if they are beside it."""
    fewest = min(sums.informative.clusters.values(), default=FEW_CLUSTERS)
    if fewest >= FEW_CLUSTERS:
        return []
    which = f"the intervals of {listing(names)}" if names else "intervals"
    text = (
        f"With {fewest} clusters the normal distribution makes {which} too short. "
        f"use_t=True gives t({fewest - 1})."
    )
    return [Note(text, FewClustersWarning, kind="normal-with-few")]


def labelled(name: str, method: str) -> str:
    """Put `name` before `method`, unless that opens with it."""
    return method if method.startswith(f"{name},") else f"{name}: {method}"


def estimators(analysis: Analysis, estimates: Mapping[str, Estimate]) -> list[str]:
    """Name each method, then give every remark once."""
    users: dict[str, list[str]] = {}
    for name, estimate in estimates.items():
        users.setdefault(estimate.method, []).append(name)
    methods = " ".join(labelled(listing(names), method) for method, names in users.items())
    remarks = dict.fromkeys((*analysis.notes, *(n for e in estimates.values() for n in e.notes)))
    ordered = sorted(remarks, key=lambda note: (note.warning is None, note == Q_ASSUMED))
    return [*([methods] if methods else []), *map(str, ordered)]


def coverage(inference: Inference) -> str:
    covered, names = inference.estimate.covered, inference.fit.names
    if (
        not covered
        or len(covered) == len(names)
        or any(n.kind == "by-term" for n in inference.estimate.notes)
    ):
        return ""
    return (
        f"{inference.cov_type} covers {listing(names[j] for j in covered)}; the other coefficients "
        "have the cluster error."
    )


def _design_effects(inference: Inference) -> str:
    """Give a survey's design effects for the first few slopes."""
    sums, names = inference.analysis.sums, inference.fit.names
    if "n_strata" not in inference.estimate.details or inference.analysis.origin:
        return ""
    with suppress(NotApplicableError):
        ratios = design_effects(sums, inference.estimate)
        shown = [f"{ratios[j]:.2f} for {names[j]}" for j in sums.slopes or [0] if ratios[j] > 0]
        return f"Design effect: {listing(shown, 4)}." * bool(shown)
    return ""


def own_notes(inference: Inference) -> list[str]:
    """Return the notes on a fit's own covariance. statsmodels' types get few or none."""
    analysis, estimate, name = inference.analysis, inference.estimate, inference.cov_type
    every = dict.fromkeys((*analysis.notes, *estimate.notes))
    warned = [str(note) for note in sorted(every, key=lambda n: n == Q_ASSUMED) if note.warning]
    if inference.estimator.native:
        opening = " ".join([sample(analysis.sums, False), analysis.sums.family.citation[0]])
        return [opening.strip(), *warned] if inference.fit.absorbed else warned
    first = [
        sample(analysis.sums, bool(estimate.covered)),
        *(n.text for n in every if not n.warning),
    ]
    second = [labelled(name, estimate.method), coverage(inference), _design_effects(inference)]
    if not inference.advised:
        second.append(f"Distribution: {describe_distribution(inference.use_t, estimate.df)}.")
    out = [" ".join(first), " ".join(filter(None, second))]
    if inference.advised:  # Its warnings were given by fit().
        assumed = f" {assumptions(analysis)}" if estimate.covered else ""
        return [out[0], out[1] + assumed]
    out += [assumptions(analysis)] if estimate.covered else []
    if not inference.use_t and inference.estimator.needs_many_clusters:
        warned += map(str, normal_with_few(analysis.sums))
    return [*out, *warned]


def advised_tests(fit: Regression, tests: Sequence[Any]) -> list[Note]:
    """Say which slopes' `tests` are not their own t tests, and which have none."""
    users: dict[str, list[str]] = {}
    for name, test, known in zip(fit.names, tests, fit.identified, strict=True):
        if known and name not in ("Intercept", "const") and (test is None or test.df is None):
            users.setdefault(describe_test(test) if test else "", []).append(name)
    found = [
        Note.of("own-test", names=own, method=uncapitalized(how))
        for how, own in users.items()
        if how
    ]
    return found + [Note.of("none-shown", names=users.get("", ()), why=WHY_NOT)] * ("" in users)


def describe_test(test: Any) -> str:
    least = f" No p-value can be below {test.min_pvalue:.2g}."
    return f"{test.method}{least * (test.min_pvalue > 0.05)}"


def name_of(test: Any) -> str:
    """Name a test for a column of a table."""
    if test is None:
        return "none"
    if test.kinds[:1] == ("t",):
        return f"{test.kinds[1]} t"
    kinds = (kind.removesuffix("-t") for kind in dict.fromkeys(test.kinds))
    return ", ".join(kinds) or ("by draws" if test.df is None else "t")


def gaps(
    names: Sequence[str], tests: Sequence[Any], alpha: float, shown: Callable[..., Any] | None
) -> list[str]:
    """Tell of the confidence sets that have gaps, with their pieces as `shown`, if it is given."""
    out = []
    for name, test in zip(names, tests, strict=True):
        if test and test.df is None and len(pieces := test.conf_set(alpha)) > 1:
            text = f"The {100 * (1 - alpha):g}% confidence set of {name} has gaps"
            spans = shown and f": it is {describe_set(shown(pieces))}. The interval spans them"
            out.append(f"{text}{spans or ', which conf_set() shows'}.")
    return out
