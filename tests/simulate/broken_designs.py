"""Studies that break the design-based estimators' assumptions, and sound ones that look alike.

They go through formulas and data frames, as a user's would, so that the guards see every column.
Each function fixes a population and returns a `Case`.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import signal, special
from simulate import designs

import ccvreg
from ccvreg._estimators.design_based import guards
from ccvreg.simulate._study import Study


@dataclass(frozen=True)
class Case:
    formula: str
    draw: Callable[[np.random.Generator], pd.DataFrame]
    target: float
    cause: str = ""
    """Words that a warning about this case must hold."""
    term: str = "w"
    design: dict = field(default_factory=lambda: {"cluster_fraction": 1})

    def __call__(self, rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ccvreg.CcvregWarning)
            model = ccvreg.ols(
                self.formula, self.draw(rng), groups="cluster", treatment="w", **self.design
            )
            analysis = model.fit()._inference.analysis
        names = analysis.sums.fit.names
        return analysis, np.eye(len(names))[[names.index(self.term)]]

    def study(self, cov_types):
        return Study(self, {self.term: self.target}, cov_types)


def _assign(rng, log_odds):
    return (rng.random(len(log_odds)) < special.expit(log_odds)).astype(int)


def _villages(rng, n_clusters=50, size=60, mean_sd=0.5):
    cluster = np.repeat(np.arange(n_clusters), size)
    return cluster, rng.normal(0, mean_sd, n_clusters)[cluster] + rng.normal(0, 0.9, len(cluster))


def staggered_policy(rng):
    cluster, year = np.divmod(np.arange(50 * 24), 24)
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=(50, 74)))[:, 50:].ravel()
    y += rng.normal(size=50)[cluster] + rng.normal(size=24)[year]

    def draw(rng):
        w = (year >= rng.integers(4, 36, 50)[cluster]).astype(int)
        return pd.DataFrame({"y": y + 0.5 * w, "w": w, "cluster": cluster, "year": year})

    return Case("y ~ w | cluster + year", draw, 0.5, "policy panel")


def village_regressor(rng):
    cluster, y = _villages(rng)

    def draw(rng):
        z, w = rng.normal(size=50)[cluster], rng.integers(0, 2, len(y))
        return pd.DataFrame({"y": y + 0.5 * w + 0.3 * z, "w": w, "z": z, "cluster": cluster})

    return Case("y ~ w + z", draw, 0.3, term="z")


def village_arm_interaction(rng):
    cluster, y = _villages(rng)
    effect = rng.normal(0.45, 0.6, 50)[cluster]

    def draw(rng):
        z, w = rng.permutation(np.arange(50) % 2)[cluster], rng.integers(0, 2, len(y))
        return pd.DataFrame({"y": y + (effect + 0.3 * z) * w, "w": w, "z": z, "cluster": cluster})

    return Case("y ~ w + w:z | cluster", draw, 0.3, "constant within clusters", "w:z")


def second_arm(rng):
    cluster, y = _villages(rng, size=100)
    effects = np.pad(rng.normal(0.45, 0.6, (50, 2)), [(0, 0), (1, 0)])

    def draw(rng):
        w = (rng.random(len(y)) < 1 / 3).astype(int)
        other = _assign(rng, rng.normal(0, 1.5, 50)[cluster]) * (1 - w)
        outcome = y + effects[cluster, w + 2 * other]
        return pd.DataFrame({"y": outcome, "w": w, "other": other, "cluster": cluster})

    return Case("y ~ w + other", draw, effects[:, 1].mean(), "second arm")


def households(rng, recorded=True):
    cluster, y = _villages(rng, size=80)
    household = np.arange(len(y)) // 4
    y += rng.normal(0, 1.5, 1000)[household]

    def draw(rng):
        w = _assign(rng, rng.normal(0, 0.5, 50)[cluster[::4]])[household]
        frame = pd.DataFrame({"y": y + 0.5 * w, "w": w, "cluster": cluster})
        return frame.assign(household=household) if recorded else frame

    return Case("y ~ w | cluster", draw, 0.5, "assigned by group")


def few_of_many(rng):
    population, design = designs.normal([60] * 1000, 0.6, 0.15, designs.MILD, q=0.05, rng=rng)
    target = population.effects.iloc[0]
    return Case("y ~ w", lambda rng: population.sample(design, rng), target, "q = 1", design={})


def finer_strata(rng):
    cluster, y = _villages(rng, size=400)
    stratum = np.arange(len(y)) // 100
    effect = rng.normal(0.45, 0.5, 50)[cluster] + rng.normal(0, 0.5, 200)[stratum]

    def draw(rng):
        w = _assign(rng, rng.normal(0, 1.5, 200)[stratum])
        return pd.DataFrame({"y": y + effect * w, "w": w, "cluster": cluster, "stratum": stratum})

    return Case("y ~ w | stratum", draw, effect.mean(), "varies inside")


def coarser_strata(rng):
    cluster, y = _villages(rng, 60, 100)
    region, effect = cluster // 15, rng.normal(0.45, 0.3, 60)[cluster]
    chance = np.array([0.2, 0.4, 0.6, 0.8])[region]

    def draw(rng):
        w = _assign(rng, special.logit(chance))
        return pd.DataFrame({"y": y + effect * w, "w": w, "cluster": cluster, "region": region})

    return Case("y ~ w + C(region)", draw, np.average(effect, weights=chance * (1 - chance)))


def matched_pairs(rng):
    cluster, y = _villages(rng, 300, 2)

    def draw(rng):
        w = (rng.integers(0, 2, 300)[cluster] + np.arange(600)) % 2
        return pd.DataFrame({"y": y + 0.5 * w, "w": w, "cluster": cluster})

    return Case("y ~ w | cluster", draw, 0.5, "units")


BROKEN = {
    "A Staggered policy panel": staggered_policy,
    "B Village-level regressor": village_regressor,
    "C Treatment × village arm": village_arm_interaction,
    "D Second arm as a control": second_arm,
    "E Households assigned": households,
    "E The same, with no household column": lambda rng: households(rng, recorded=False),
    "F q = 0.05, not given": few_of_many,
    "G Strata finer than clusters": finer_strata,
    "H Strata coarser than clusters": coarser_strata,
    "I Matched pairs": matched_pairs,
}


def with_bystanders(name, fixed_effects):
    """A sound design, in a frame with all the innocent columns that could trip a guard.

    There are pairs of rows that look like households, a period, strata within clusters, regions,
    a rare 0/1 control and a trait of the cluster. None has any bearing on assignment.
    """
    population, design = designs.build(name)

    def draw(rng):
        frame = population.sample(design, rng)
        cluster = frame["cluster"].to_numpy()
        position = frame.groupby("cluster").cumcount().to_numpy()
        return frame.assign(
            household=cluster * 10_000 + position // 2,
            period=position % 12,
            stratum=cluster * 2 + position % 2,
            region=cluster % 4,
            rare=(rng.random(len(frame)) < 6 / len(frame)).astype(int),
            trait=rng.normal(size=cluster.max() + 1)[cluster],
        )

    formula = "y ~ w + rare | stratum" if fixed_effects else "y ~ w + rare + trait + C(region)"
    given = {"cluster_fraction": design.cluster_fraction, "unit_fraction": design.unit_fraction}
    return Case(formula, draw, population.effects.iloc[0], design=given | {"time": "period"})


def count_findings(name, fixed_effects, n_reps, seed):
    """Count the samples of a sound design in which each guard fires, and "any" that warns."""
    case, rng, counts = with_bystanders(name, fixed_effects), np.random.default_rng(seed), Counter()
    for _ in range(n_reps):
        findings = guards.inspect(case(rng)[0].sums)
        counts.update({finding.kind for finding in findings})
        counts["any"] += any(finding.note.warning for finding in findings)
    return counts


def build(name):
    return BROKEN[name](designs.seeded(name))
