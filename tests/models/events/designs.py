"""Staggered placebos on real outcomes, and simulated panels with effects that differ by cohort.

A design maps a generator to the data, with the true `effect` of each row, and the model's options.
"""

import warnings
import zlib

import numpy as np
import pandas as pd
import samples
from placebo.designs import castle, counties

import ccvreg

DESIGNS = {}
PANEL = {"unit": "g", "time": "t", "first_treated": "first"}


def design(title, **given):
    def register(function):
        DESIGNS[title] = lambda r: function(r, **given)
        return function

    return register


def dealt(ids, cohorts, r):
    """Give each date in `cohorts` to so many of the `ids`. The rest are never treated."""
    dates = np.repeat(list(cohorts), list(cohorts.values()))
    return ids.map(dict(zip(r.permutation(ids.unique()), dates, strict=False))).fillna(0)


def states():
    names = {"sid": "g", "year": "t", "l_homicide": "y"}
    return castle().rename(columns=names).assign(effect=0.0)


CASTLE = {2006: 1, 2007: 13, 2008: 4, 2009: 2, 2010: 1}


@design("States: cohorts of 1, 13, 4, 2 and 1", cohorts=CASTLE)
@design("The same, weighted by population", cohorts=CASTLE, weights="popwt")
@design("The same, by two-way fixed effects", cohorts=CASTLE, method="twfe")
@design("States: six cohorts of one", cohorts=dict.fromkeys(range(2003, 2009), 1))
@design("States: five cohorts of two", cohorts=dict.fromkeys(range(2004, 2009), 2))
@design("States: all treated, in four cohorts", cohorts=dict.fromkeys(range(2003, 2011, 2), 13))
@design("20 states: four cohorts of one or two", cohorts={2003: 1, 2005: 2, 2006: 1, 2008: 2}, n=20)
def _(r, cohorts, n=50, **more):
    data = states()
    data = data[data.g.isin(r.permutation(data.g.unique())[:n])]
    return data.assign(first=dealt(data.g, cohorts, r)), more


@design("Counties in states: three cohorts of two")
def _(r):
    data = counties().rename(columns={"countyid": "g", "year": "t", "murdrate": "y"})
    first = dealt(data.statefips, dict.fromkeys((1993, 1994, 1995), 2), r)
    return data.assign(first=first, effect=0.0), {"groups": "statefips", "weights": "popul"}


@design("Three lone states of 3 counties, the others of 12", treated=3, others=12)
@design("Three lone states of 12 counties, the others of 3", treated=12, others=3)
@design("Three cohorts of three states of 3 counties, the others of 12", treated=3, others=12, n=3)
def _(r, treated, others, n=1):
    data = counties().rename(columns={"countyid": "g", "year": "t", "murdrate": "y"})
    data = data[data.groupby("statefips").g.transform("nunique") >= max(treated, others)]
    first = dealt(data.statefips, dict.fromkeys((1993, 1994, 1995), n), r)
    order = data.g.map(dict(zip(data.g.unique(), r.random(data.g.nunique()), strict=True)))
    kept = order.groupby(data.statefips).rank(method="dense") <= np.where(first, treated, others)
    return data.assign(first=first, effect=0.0)[kept], {"groups": "statefips"}


def simulated(r, cohorts, n, periods=8, keep=1.0):
    """Return a panel with persistent errors, where effects grow, most for early cohorts."""
    errors = r.normal(size=(n, periods))
    for t in range(1, periods):
        errors[:, t] = 0.6 * errors[:, t - 1] + 0.8 * errors[:, t]
    g, t = np.indices(errors.shape).reshape(2, -1) + 1
    data = pd.DataFrame({"g": g, "t": t, "x": r.normal(size=len(g))})
    data["first"] = first = dealt(data.g, cohorts, r)
    data["effect"] = (first > 0) * (t >= first) * (1 + t - first) * (periods - first) / 8
    data["y"] = errors.ravel() + r.normal(size=n)[g - 1] + np.sin(t) + data.effect
    return data[r.random(len(g)) < keep]


def panel(seed=0, **shape):
    return simulated(
        np.random.default_rng(seed), **{"cohorts": {3: 4, 5: 5, 7: 3}, "n": 20} | shape
    )


def study(data, formula="y ~ x", **more):
    return ccvreg.event_study(formula, data, **PANEL | more)


@design("Simulated: 20 units, three cohorts of four", cohorts={3: 4, 5: 4, 7: 4}, n=20)
@design("Simulated: 20 units, six cohorts of one", cohorts=dict.fromkeys(range(3, 9), 1), n=20)
@design("Simulated: 40 units, with gaps", cohorts={3: 2, 4: 8, 6: 3, 7: 8}, n=40, keep=0.85)
@design("Simulated: 200 units, three cohorts of 40", cohorts={3: 40, 5: 40, 7: 40}, n=200)
def _(r, **shape):
    return simulated(r, **shape), {}


@design("States: cohorts of 1, 13, 4, 2 and 1, with two covariates", cohorts=CASTLE)
@design("States: three cohorts of six, with two covariates", cohorts={2004: 6, 2006: 6, 2008: 6})
def _(r, cohorts):
    data = states().join(samples.causal("castle")[["poverty", "unemployrt"]])
    return data.assign(first=dealt(data.g, cohorts, r)), {"formula": "y ~ poverty + unemployrt"}


@design("Simulated: 150 units that adopt by a trait with its own trend")
def _(r):
    data = simulated(r, {}, 150)
    trait = r.normal(size=150)
    first = np.where(trait + r.logistic(size=150) > 0.5, r.choice([4, 6], 150), 0)
    data = data.assign(first=first[data.g - 1], x=trait[data.g - 1])
    return data.assign(y=data.y + data.x * data.t / 4), {
        "formula": "y ~ x:t",
        "covariates": "y ~ x",
    }


METHODS = {
    "Sun-Abraham": {},
    "Callaway-Sant'Anna": {"method": "callaway-santanna"},
    "The same, not yet treated": {"method": "callaway-santanna", "comparison": "not-yet"},
    "Imputation": {"method": "imputation"},
}


def drawn(title, seed, trend=0, **how):
    """Return the model and the true mean effect and effects. The cohorts may have a `trend`."""
    data, more = DESIGNS[title](np.random.default_rng([zlib.crc32(title.encode()), seed]))
    more = {"formula": "y ~ 1"} | more | how
    if (own := more.pop("covariates", None)) and more.get("method") == "callaway-santanna":
        more["formula"] = own
    model = study(data.assign(y=data.y + trend * data.t * (data["first"] > 0)), **more)
    truth = np.zeros(1 + len(model._events.times))
    if data.effect.any():  # The methods average the same effects over slightly different rows.
        truth = study(data.assign(y=data.effect), **more).fit("cluster").params[: len(truth)]
    return model, np.asarray(truth)


def trial(title, seed, joint, shift=0, **how):
    """Tell, for the usual test and the advice, which true hypotheses are rejected at 5%.

    With a `shift`, also tell whether the advice finds effects that large, or half of it as a trend.
    """
    out = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, truth = drawn(title, seed, **how)
        for name in ("default", "advice")[seed % 4 > 0 :]:  # Its failures need fewer draws.
            fit = model.fit("cluster" if name == "default" else "auto")
            bounds, band = fit.conf_int().to_numpy()[: len(truth)], fit.conf_band().to_numpy()
            missed = (truth < bounds[:, 0]) | (truth > bounds[:, 1])
            leads = np.eye(len(fit.params))[1 : len(truth)][fit.effects.index < 0]
            out[name, "att"], out[name, "last"] = missed[0], missed[-1]
            out[name, "band"] = ((truth[1:] < band[:, 0]) | (truth[1:] > band[:, 1])).any()
            if joint and name == "default":
                out[name, "pre-trend"] = fit.wald_test(leads, scalar=True).pvalue <= 0.05
            elif joint:
                out[name, "pre-trend"] = fit.pretrend_test(n_draws=99).pvalue <= 0.05
        if shift:
            out["power", "att"] = truth[0] - shift < bounds[0, 0]
            out["power", "band"] = (truth[1:] - shift < band[:, 0])[fit.effects.index >= 0].any()
        if shift and seed % 4 == 0:
            trending = drawn(title, seed, shift / 2, **how)[0].fit()
            out["power", "pre-trend"] = trending.pretrend_test(n_draws=99).pvalue <= 0.05
    return pd.Series(out, dtype=float)


def rates(title, seeds, joint=True, **how):
    return pd.DataFrame([trial(title, seed, joint, **how) for seed in seeds]).mean()


def missed_by(title, seed, **how):
    """Tell whether the advised interval misses the last cohort's effect, and the first period's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = drawn(title, seed, **how)[0].fit()
        found = fit.effects_by("cohort").iloc[-1], fit.effects_by("period").iloc[0]
    data = DESIGNS[title](np.random.default_rng([zlib.crc32(title.encode()), seed]))[0]
    treated = data.loc[fit.model.data.row_labels].query("t >= first > 0")
    truths = (
        treated.effect[treated[c] == e.name].mean()
        for c, e in zip(("first", "t"), found, strict=True)
    )
    return [not e.ci_lower <= truth <= e.ci_upper for e, truth in zip(found, truths, strict=True)]
