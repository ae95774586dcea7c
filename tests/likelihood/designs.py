"""Finite populations with binary or count outcomes, and what each error gives over their draws."""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import ccvreg

FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "Poisson": sm.families.Poisson(),
}


@dataclass(frozen=True)
class Design:
    """The clusters' sizes, the SDs of their levels, effects and log odds of treatment, p and q."""

    sizes: tuple
    level: float = 0.4
    effect: float = 0.4
    spread: float = 0.8
    p: float = 1.0
    q: float = 1.0


DESIGNS = {
    "50 clusters of 100": Design((100,) * 50),
    "One probability": Design((100,) * 50, effect=0.6, spread=0),
    "One effect, unlike levels": Design((100,) * 50, level=0.8, effect=0),
    "150 clusters of 30": Design((30,) * 150),
    "Sizes 20 to 400": Design(tuple(np.geomspace(20, 400, 40).astype(int))),
    "Half the clusters sampled": Design((60,) * 120, q=0.5),
    "A fifth of the units sampled": Design((400,) * 50, p=0.2),
}


def population(design, family, rng):
    """Return each unit's cluster, control and two outcomes, which share their rank."""
    g, size = np.repeat(np.arange(len(design.sizes)), design.sizes), len(design.sizes)
    x, rank = rng.normal(size=len(g)), rng.random((len(g), 1))
    effect = 0.4 + rng.normal(0, design.effect, size)[g]
    index = (rng.normal(0, design.level, size)[g] + 0.4 * x)[:, None] + np.outer(effect, [0, 1])
    if family == "Poisson":
        return g, x, stats.poisson.ppf(rank, np.exp(0.5 + index))
    return g, x, 1.0 * (rank < special.expit(index - 0.3))


def draw(design, family, effects, cov_types, units, rng):
    """Return the coefficient and the average effect, with their errors."""
    g, x, outcomes = units
    size = len(design.sizes)
    w = 1 * (rng.random(len(g)) < special.expit(rng.normal(0, design.spread, size))[g])
    kept = (rng.random(size) < design.q)[g] & (rng.random(len(g)) < design.p)
    y, exog = outcomes[np.arange(len(g)), w][kept], np.column_stack([w * 0 + 1, w, x])[kept]
    known = {"groups": g[kept], "treatment": 1, "qk": design.q, "pk": design.p}
    model = ccvreg.CausalClusterGLM(y, exog, FAMILIES[family], fixed_effects=effects, **known)
    fit = model.fit("CCV-BC")
    out = {}
    for name, results in (("coefficient", fit), ("average effect", fit.get_margeff(dummy=True))):
        table = results.compare(cov_types, term="x1").table
        out[name, "estimate"] = table["coef"].iloc[0]
        out |= {(name, cov_type): error for cov_type, error in table["std_err"].items()}
        out[name, "reach"] = table["ci_upper"]["CCV-BC"] - table["coef"].iloc[0]
    return out


def study(title, family, effects, n_draws, cov_types=("robust", "cluster", "CCV-BC"), seed=0):
    """Return, for each estimand, every mean error over the true one, and CCV-BC's coverage."""
    design = DESIGNS[title]
    rng = np.random.default_rng([zlib.crc32(f"{title} {family}".encode()), seed])
    units = population(design, family, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ccvreg.CcvregWarning)
        draws = [draw(design, family, effects, cov_types, units, rng) for _ in range(n_draws)]
    table, rows = pd.DataFrame(draws), {}
    for name in ("coefficient", "average effect"):
        estimates = table[name, "estimate"]
        rows[name] = {each: table[name, each].mean() / estimates.std() for each in cov_types}
        rows[name]["covers"] = ((estimates - estimates.mean()).abs() < table[name, "reach"]).mean()
    return rows
