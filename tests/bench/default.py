"""Time the default fit with its summary.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/default.py [fixest] [sweep]

The first part needs Rscript, with the packages fixest and data.table.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from effects import in_r
from measure import seconds
from page import show_table

import ccvreg


def million():
    """50,000 people over 20 years in 50 states, each with its own share of them treated."""
    rng = np.random.default_rng(0)
    person, year = np.divmod(np.arange(1_000_000), 20)
    state, (x, z, noise) = person % 50, rng.normal(size=(3, len(person)))
    w = 1 * (rng.random(len(person)) < rng.uniform(0.3, 0.7, 50)[state])
    index = 0.1 * w + 0.2 * x + 0.2 * rng.normal(size=50)[state]
    columns = {"y": index + noise, "b": 1 * (index + noise > 0), "c": rng.poisson(np.exp(index))}
    columns |= {"w": w, "x": x, "z": z, "d": z + noise + rng.normal(size=len(z))}
    firm = rng.integers(5000, size=len(person))
    return pd.DataFrame(columns | {"state": state, "person": person, "year": year, "firm": firm})


MODELS = {
    "Plain": (ccvreg.ols, "y ~ w + x", "feols"),
    "Unit and year effects": (ccvreg.ols, "y ~ w + x | person + year", "feols"),
    "Unit and firm effects": (ccvreg.ols, "y ~ w + x | person + firm", "feols"),
    "Logit": (ccvreg.logit, "b ~ w + x", "logit"),
    "Poisson, two effects": (ccvreg.poisson, "c ~ w + x | person + year", "fepois"),
    "2SLS": (ccvreg.iv, "y ~ x | d ~ z", "feols"),
}


def clustered(model):
    return model().fit(cov_type="cluster").pvalues


def default(model):
    return model().fit().summary().as_text()


def fixest():
    data, rows = million(), []
    for title, (make, formula, call) in MODELS.items():
        model = partial(make, formula, data, groups="state")
        theirs, _ = in_r(formula, data, call, "state")
        ours = seconds(partial(clustered, model), partial(default, model), repeats=5)
        rows.append([title, f"{theirs:.2f}"])
        rows[-1] += [cell for each in ours for cell in (f"{each:.2f}", f"{each / theirs:.2f}")]
        print(*rows[-1], sep="\t", flush=True)
    header = ["Model", "fixest", "Clustered", "ratio", "Default and summary", "ratio"]
    show_table("default", header, rows)


FAMILIES = ["ols", "wls", "logit", "poisson", "iv", "clogit", "random_effects", "fgls", "events"]


def random_model(seed):
    """Return a title and a model: any family, size, number of regressors and kind of treatment."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    n_units = int(10 ** rng.uniform(2, 6)) // 5
    n_clusters = int(np.exp(rng.uniform(np.log(5), np.log(n_units + 1))))
    unit, t = np.divmod(np.arange(5 * n_units), 5)
    shares = np.exp(rng.choice([0, 1]) * rng.normal(size=n_clusters))
    own = np.sort(rng.choice(n_clusters, n_units, p=shares / shares.sum()))
    g = np.where(np.arange(n_units) < n_clusters, np.arange(n_units), own)[unit]
    count = int(min(np.exp(rng.uniform(0, np.log(50))), n_units / 4))
    data = pd.DataFrame(rng.normal(size=(len(g), count))).add_prefix("x")
    treated = rng.permutation(n_clusters) < max(n_clusters * rng.choice([0.1, 0.5]), 2)
    kinds = {"rows": rng.random(len(g)) < 0.5, "clusters": treated[g], "law": treated[g] & (t > 2)}
    kind = rng.choice(["rows", "law"] if family == "clogit" else list(kinds))
    terms = " + ".join(data)
    noise = rng.normal(size=len(g)) + 0.3 * rng.normal(size=n_clusters)[g]
    data = data.assign(g=g, unit=unit, t=t, w=1 * kinds[kind], y=noise, b=1 * (noise > 0))
    data = data.assign(c=rng.poisson(np.exp(noise / 2)), wt=rng.uniform(1, 2, len(g)))
    data["d"] = data.w + noise / 2 + rng.normal(size=len(g))
    data["first"] = np.where(treated[g], 2 + g % 3, np.inf)
    sign = rng.choice(["+", "*"])
    effects = " | g + t" * (kind == "law")
    right = f"w {sign} {terms}{effects}"
    formula, more = {
        "wls": (f"y ~ {right}", {"weights": "wt"}),
        "logit": (f"b ~ w {sign} {terms}", {}),
        "poisson": (f"c ~ {right}", {}),
        "iv": (f"y ~ {terms}{effects} | d ~ w", {}),
        "clogit": (f"b ~ w {sign} {terms} | unit", {}),
        "random_effects": (f"y ~ w {sign} {terms}", {}),
        "fgls": (f"y ~ w {sign} {terms}", {"groups": "unit", "time": "t"}),
        "events": (f"y ~ {terms}", {"unit": "unit", "time": "t", "first_treated": "first"}),
    }.get(family, (f"y ~ {right}", {}))
    make = getattr(ccvreg, family, ccvreg.event_study)
    title = f"{family}, {len(g):,} rows, {n_clusters:,} clusters, w {sign} {count} by {kind}"
    return title, partial(make, formula, data, **{"groups": "g", **more})


def timed(call, model):
    start = time.process_time()
    call(model)
    return time.process_time() - start


def sweep(seeds=range(180)):
    """Print each model's share of its allowance: five times the clustered fit, and two seconds."""
    shares = {}
    for seed in seeds:
        title, model = random_model(seed)
        plain, whole = timed(clustered, model), timed(default, model)
        shares[title] = whole / (5 * plain + 2)
        print(f"{seed}\t{plain:.2f}\t{whole:.2f}\t{shares[title]:.2f}\t{title}", flush=True)
    shares = pd.Series(shares)
    print(f"Over: {(shares > 1).sum()} of {len(shares)}.", shares.nlargest(5), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (fixest, sweep):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
