"""Write docs/rules.md from the code of the advice, and docs/figures from the studies' results.

python docs/_site/generate.py
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ccvreg._advice.choose import ERRORS, TESTS
from ccvreg._estimators.trust import Condition
from ccvreg._models.events import analysis as events
from ccvreg._plots.canvas import BLUE, GREY, RED

DOCS = Path(__file__).parents[1]
BENCH = DOCS.parent / "tests" / "bench"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _all(conditions: Sequence[Condition]) -> str:
    return ", ".join(f"{'not ' * bool(c.opposite_of)}`{c.name}`" for c in conditions) or "Always"


def _unless(conditions: Sequence[Condition], when: Sequence[Condition]) -> str:
    ruled_out = {each.name for each in when if each.opposite_of} & {c.name for c in conditions}
    return "Never" if ruled_out else _all(conditions)


def rules() -> str:
    """Return the page of the advice's order and conditions."""
    errors = [
        [f'`"{e.name}"`', _all(t.when), _unless(t.own_test, t.when), _unless(t.last_resort, t.when)]
        for e in ERRORS
        for t in [e.trusted]
    ]
    errors = [
        [name, when, *[last] * 2] if last == "Never" else [name, when, own, last]
        for name, when, own, last in errors
    ]
    kinds = {
        "ROWS": "robust",
        "DESIGN": "design-based",
        "CLUSTERS": "cluster",
        "DISTANCE": "redrawn",
    }
    tests = [
        [t.title, " or ".join(kinds[k.name] for k in t.in_place_of), _all(t.trusted.when)]
        for t in TESTS
    ]
    trusts = [each.trusted for each in (*ERRORS, *TESTS, *events.TESTS)]
    used = {c.name: c for t in trusts for c in (*t.when, *t.own_test, *t.last_resort)}
    rates = pd.read_csv(BENCH / "conditions.csv", index_col=0)[["with", "without"]]
    meanings = [
        [
            f"`{name}`",
            each.meaning.removesuffix("."),
            "" if each.threshold is None else f"{each.threshold:,g}",
            f"{each.design}: " + " / ".join(f"{100 * r:.1f}" for r in rates.loc[name])
            if name in rates.index
            else "",
        ]
        for name, each in (used | Condition.ALL).items()
    ]
    return f"""# The rules of the advice

This page is written from the code, by `python docs/_site/generate.py`.
[How the advice chooses](choosing.md) explains it.

## Errors

The first row whose conditions all hold gives the error. Where its t or F test is not the advised
one, a test by draws is sought. If none applies, the last column says whether that test will do.

{_table(["Error", "When", "Its t or F test is advised", "It will do"], errors)}
## Tests by draws

The first whose conditions hold, and which applies to the model, is the test.

{_table(["Test", "For an error that is", "When"], tests)}
An event study keeps the cluster error under {_all(events.FOR_CR1)}, and else takes `"CR2-pooled"`.
Where an F test will not do, its joint test is the first of these. Without a dummy for each cohort
and period, it is the sup-t test.

{_table(["Test", "When"], [[t.title, _all(t.trusted.when)] for t in events.TESTS])}
## Conditions

A threshold comes with a design of made-up treatments that fails it, and the percent of 300 draws in
which the advised 5% test rejects there, with the condition / without it. A rate far below 5 is a
loss of power. `python tests/bench/conditions.py` measures them.

{_table(["Condition", "It holds if", "Threshold", "Evidence"], meanings)}"""


def _strips(ax: plt.Axes, values: dict[str, tuple[Iterable[float], str]]) -> None:
    """Draw a dot for each value, in a row for each name."""
    generator = np.random.default_rng(0)
    for row, (each, colour) in enumerate(values.values()):
        x = np.asarray(each)
        y = row + generator.uniform(-0.25, 0.25, len(x))
        ax.scatter(x, y, 16, colour, alpha=0.65, lw=0, clip_on=False)
    ax.set_yticks(range(len(values)), values)
    ax.set_ylim(len(values) - 0.5, -0.5)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _rejections(ax: plt.Axes, label: str) -> None:
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    ax.set(xlim=(0, 101), xticks=[0, 1, 5, 10, 25, 50, 100], xlabel=label)
    ax.axvline(5, color=GREY, lw=1, zorder=0)


def _save(figure: plt.Figure, name: str) -> None:
    with plt.rc_context({"svg.hashsalt": name, "svg.fonttype": "none"}):
        figure.savefig(DOCS / "figures" / f"{name}.svg", metadata={"Date": None, "Creator": None})


def figures() -> None:
    """Draw each study's designs as dots."""
    found = pd.read_csv(BENCH / "placebos.csv")
    figure, ax = plt.subplots(figsize=(7, 2.3), layout="constrained")
    _strips(ax, {"Usual test": (100 * found.usual, RED), "ccvreg": (100 * found.advice, BLUE)})
    _rejections(ax, "Percent of made-up treatments that a 5% test finds significant")
    _save(figure, "placebos")

    found = pd.read_csv(BENCH / "event_studies.csv")
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    tests = {"att": "Mean effect", "band": "Band", "pre-trend": "Pre-trends"}
    errors = {"default": ("published", RED), "advice": ("ccvreg", BLUE)}
    rows = {
        f"{title}: {name}": (found[f"{error} {test}"], colour)
        for test, title in tests.items()
        for error, (name, colour) in errors.items()
    }
    _strips(ax, rows)
    _rejections(ax, "Percent of true hypotheses that a 5% test rejects")
    _save(figure, "event-studies")

    found = pd.read_csv(BENCH / "at_random.csv")
    figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
    rows = {"Robust": (found.robust, RED), "Cluster": (found.cluster, RED)}
    _strips(ax, rows | {"ccvreg": (found.advice, BLUE)})
    ax.set(xscale="log", xlabel="Mean standard error over the true one")
    ax.set_xticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
    ax.minorticks_off()
    ax.axvline(1, color=GREY, lw=1, zorder=0)
    _save(figure, "errors")


if __name__ == "__main__":
    (DOCS / "rules.md").write_text(rules(), encoding="utf-8")
    figures()
