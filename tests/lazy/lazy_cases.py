"""Data, models and comparisons that the tests of every engine share."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ccvreg


def survey(n=4000, n_clusters=24, seed=0):
    """People in households in states, with effects and treated shares that vary by state."""
    rng = np.random.default_rng(seed)
    home = rng.integers(0, n // 3, n)
    state = rng.choice(n_clusters, n // 3, p=rng.dirichlet(np.full(n_clusters, 8)))
    share = rng.uniform(0.25, 0.75, n_clusters)
    home_w = (rng.random(n // 3) < share[state])[home]
    g = state[home]
    w = (rng.random(n) < share[g]).astype(int)
    data = pd.DataFrame(
        {
            "g": g,
            "state": [f"s{code:02d}" for code in g],
            "region": g % 4,
            "home": home,
            "w": w,
            "home_w": home_w.astype(int),
            "flag": w.astype(bool),
            "arm": rng.choice(["control", "cash", "food"], n),
            "x": rng.normal(size=n) + 0.3 * rng.normal(size=n_clusters)[g],
            "z": rng.gamma(2, size=n),
            "age": rng.integers(18, 70, n),
            "female": rng.integers(0, 2, n),
            "year": rng.integers(2001, 2005, n),
            "trait": rng.normal(size=n_clusters)[g],
            "wt": rng.uniform(0.3, 3, n),
        }
    )
    effect = rng.normal(0.5, 0.5, n_clusters)[g]
    data["y"] = (
        rng.normal(size=n_clusters)[g]
        + effect * (w + home_w + (data["arm"] == "cash"))
        + 0.5 * data["x"]
        + 0.1 * data["year"]
        + rng.normal(size=n) * (1 + 0.5 * w)
    )
    data["cash"], data["food"] = ((data["arm"] == arm).astype(int) for arm in ("cash", "food"))
    return data


MODELS = {
    "plain": ("y ~ w", {}),
    "controls": ("y ~ w + x + np.log(z) + C(year) + female", {"treatment": "w"}),
    "effects": ("y ~ flag + x + I(age ** 2)", {"fixed_effects": True}),
    "weights": ("y ~ w * x + z", {"weights": "wt", "fixed_effects": True}),
    "units": ("y ~ home_w + x + C(year)", {"assignment": "home"}),
    "weights-alone": ("y ~ w", {"weights": "wt"}),
    "weights-ols": ("y ~ w + x", {"weights": "wt"}),
    "dummies": ("y ~ w + x + C(state)", {}),
    "dummies-and-years": ("y ~ w + x + C(state) | year", {}),
    "two-way": ("y ~ w + x | state + year", {}),
    "coarser": ("y ~ w + x | region", {}),
    "finer": ("y ~ w + x | state^year", {}),
    "no-intercept": ("y ~ 0 + C(w) + x", {"treatment": "w"}),
    "absorbed-no-intercept": ("y ~ 0 + w + x | year", {}),
    "slopes": ("y ~ w + C(year) * x + C(region):z", {}),
    "trait": ("y ~ w * trait + x", {}),
    "absorbed-trait": ("y ~ w + trait + x", {"fixed_effects": True}),
    "arms": ("y ~ C(arm, Treatment('control')) + x", {"treatment": "arm"}),
    "arm-dummies": ("y ~ cash + food + x", {"treatment": ["cash", "food"], "fixed_effects": True}),
    "position": ("y ~ x + w", {"treatment": 2}),
    "only-interacted": ("y ~ x + w:x", {"treatment": "w"}),
    "units-effects": ("y ~ home_w * x | state + year", {"assignment": "home", "weights": "wt"}),
    "units-dummies": ("y ~ home_w + C(region)", {"assignment": "home"}),
    "collinear": ("y ~ w + x + I(2 * x + 1) + z", {}),
}

CROSSED = ("dummies-and-years", "two-way", "coarser", "absorbed-no-intercept", "units-effects")
"""Models with an absorbed effect that is not nested in the clusters."""

EXACT = ("nonrobust", "HC0", "robust", "cluster", "CR0", "CR2", "CR3", "CCV-BC", "CA", "CCV")
DRAWN = ("TSCB", "pairs-bootstrap", "wild-bootstrap")


def slow_but(quick, names):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def in_memory(formula, data, **design):
    return (ccvreg.wls if "weights" in design else ccvreg.ols)(formula, data, **design)


def quiet_fit(model, *args, **kwargs):
    """Return the results, and the warnings' classes and texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(*args, **kwargs)
    ours = [w for w in caught if issubclass(w.category, ccvreg.CcvregWarning)]
    return results, {(w.category, str(w.message)) for w in ours}


def assert_same(lazy, memory, rtol=1e-8):
    assert list(lazy.params.index) == list(memory.params.index)
    scale = np.nan_to_num(memory.bse.to_numpy())
    assert_allclose(lazy.params, memory.params, rtol=rtol, atol=rtol * 1e-3)
    assert_allclose(lazy.bse, memory.bse, rtol=rtol, atol=1e-7 * scale.max() * (scale < 1e-7).any())
    assert (lazy.nobs, lazy.df_resid, lazy.use_t) == (memory.nobs, memory.df_resid, memory.use_t)


def assert_as_statsmodels(found, formula, frame, groups, weights=None, rtol=1e-8):
    rows = frame.dropna(subset=[groups, *filter(None, [weights])]).reset_index(drop=True)
    model = smf.wls(formula, rows, weights=rows[weights] if weights else 1.0)
    codes = pd.factorize(rows[groups][model.data.row_labels])[0]
    assert_same(found, model.fit(cov_type="cluster", cov_kwds={"groups": codes}, use_t=True), rtol)


def check_model(name, data, source):
    """Hold every estimator that a lazy fit offers to the in-memory one, warnings included."""
    formula, design = MODELS[name]
    design = {"groups": "state", "cluster_fraction": 0.8, "unit_fraction": 0.5, **design}
    lazy, memory = ccvreg.lazy.ols(formula, source, **design), in_memory(formula, data, **design)
    served = []
    for cov_type in (*EXACT, *DRAWN, "cluster-assignment"):
        options = {"n_boot": 100} if cov_type in DRAWN else {}
        try:
            expected, warned = quiet_fit(memory, cov_type=cov_type, **options)
        except ccvreg.NotApplicableError:
            continue
        crossed = name in CROSSED and cov_type in ("CR2", "CR3", "pairs-bootstrap")
        if crossed or (cov_type == "CR2" and "weights" in design):
            words = "effects that cross the clusters" if crossed else "CR2 with weights"
            with pytest.raises(ccvreg.NotApplicableError, match=f"{words}.* needs the rows"):
                lazy.fit(cov_type=cov_type, **options)
            continue
        found, lazy_warned = quiet_fit(lazy, cov_type=cov_type, **options)
        served.append(cov_type)
        # In memory, CCV refits each split of a small sample, and TSCB refits small effects.
        refits = cov_type == "CCV" and len(data) < 200 * len(found.params)
        approximate = cov_type == "TSCB" and name == "units-effects"
        assert_same(found, expected, 0.05 if refits or approximate else 1e-8)
        assert lazy_warned == warned
        if cov_type in ("nonrobust", "cluster"):
            for member in ("rsquared", "rsquared_adj", "ssr", "scale", "df_model", "fvalue"):
                assert_allclose(getattr(found, member), getattr(expected, member), rtol=1e-7)
    assert {"robust", "cluster", "CCV-BC", "TSCB"} <= set(served), served
    return served


def check_messy(data, engine):
    """Nulls, NaN, blank ids, zero weights, narrow types and odd names give the clean result."""
    odd, rows = 'a.b"; DROP TABLE t; --`', np.arange(len(data))
    table = pa.table(
        {
            "y": pa.array(data["y"].where(rows % 50 != 0).to_numpy(), mask=rows % 50 == 1),
            odd: pa.array(data["x"].to_numpy("float32")),
            "^age$": pa.array(data["age"].to_numpy("int8"), mask=rows % 50 == 2),
            "W": pa.array(data["flag"].to_numpy(), mask=rows % 50 == 3),
            "*": pa.array(data["state"].where(rows % 50 != 4, " ").tolist(), mask=rows % 50 == 5),
            "wt": pa.array(data["wt"].where(rows % 50 != 6, 0).to_numpy()),
            "nested": pa.array([[1]] * len(data)),
        }
    )
    formula = f"y ~ W * Q({odd!r}) + I(Q('^age$') * Q('^age$'))"
    design = {"groups": "*", "weights": "wt", "qk": 1}
    found = ccvreg.lazy.ols(formula, engine(table), **design).fit("CCV-BC")
    clean = table.filter(rows % 50 > 6).to_pandas().astype({"^age$": int, odd: float})
    assert_same(found, in_memory(formula, clean, **design).fit(cov_type="CCV-BC"))
    text, each = " ".join(str(found.summary()).split()), len(data) // 50
    assert f"Dropped {2 * each} rows with no *." in text
    assert f"Dropped {each} rows with a zero or missing weight." in text
    assert f"Dropped {4 * each} rows with a missing value" in text


EXPRESSIONS = (
    "np.log(x)",
    "np.log10(z) + np.log2(age) + np.exp(x) + np.sqrt(x)",
    "np.log1p(z) + I(1e12 * np.log1p(z * 1e-12)) + np.arcsinh(x) + abs(x) + np.square(z)",
    "np.floor(x) + np.ceil(z) + np.maximum(x, 0) + np.minimum(age, 40) + np.power(z, 1.5)",
    "I(np.log10(20 * age) >= 3) + np.floor(np.log2(age))",
    "I(-x) + I(age / 7) + I(1 / z) + I((20 - age) % 7) + I((20 - age) // 7) + I(2 ** x)",
    "I(age >= 40) + I((x > 0) & (z < 2)) + I(~flag | (arm == 'cash')) + I((x > 1) + (z > 3))",
    "I(np.log(x) > -1) + I(np.sqrt(np.floor(x)) != 0) + I((age > 30) * z)"
    " + np.maximum(np.log(x), -1):w",
    "C(age // 20) + C(year, Sum) + C(region, levels=[3, 2, 1, 0]) + C(np.floor(wt)) + C(x > 0)",
    "arm * flag + C(region) / x",
)


def check_expression(right, data, source):
    rows = data[data["x"] >= 0] if "np.log(x) >" in right else data
    with np.errstate(invalid="ignore"):
        expected = smf.ols(f"np.log(wt) ~ {right}", rows).fit(cov_type="HC1")
    assert_same(ccvreg.lazy.ols(f"np.log(wt) ~ {right}", source).fit("HC1"), expected)


EXACT_TERMS = (
    "I(s >= 0.7) + I(s > 0.4) + I(0.9 == s) + I(-s < -11 / 10 + 0.1)",
    "I(s * 10 >= 7) + I(s - 0.1 > 0.7) + I(s * s) + I(s / 3 + x)",
    "I(s * k > 0.7) + I(s * small >= 2.1) + I(np.maximum(s, 0.6) > 0.6)",
    "np.floor(s * 10) + I(s // 0.1) + I(s % 0.2)",
    "I(k // 2) + I(k % 2) + I(small % -3) + I(tenths // 0.1) + I(tenths % 0.3)",
    "I(long % 10) + I(long == 100000000000000003) + I(long > 100000000000000007)",
)
"""Terms that change if float32 is widened too soon, integers are rounded, or % takes a's sign."""


def check_exact(right, engine):
    rng = np.random.default_rng(3)
    frame = survey(600, 12)[["y", "x", "g"]].assign(
        s=(rng.integers(3, 12, 600) / 10).astype("float32"),
        k=rng.integers(-3, 4, 600),
        small=rng.integers(-5, 6, 600).astype("int8"),
        tenths=rng.integers(-12, 13, 600) / 10,
        long=10**17 + rng.integers(0, 20, 600),
    )
    model = ccvreg.lazy.ols(f"y ~ {right}", engine(frame), groups="g")
    found = quiet_fit(model, "cluster", use_t=True)[0]
    assert_as_statsmodels(found, f"y ~ {right}", frame, "g")


def policy_panel():
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([range(30), range(1, 13), range(4)], names=["g", "t", "i"])
    panel = index.to_frame(index=False)
    panel["w"] = (panel["t"] >= rng.integers(3, 16, 30)[panel["g"]]).astype(int)
    panel["y"] = panel["w"] + rng.normal(size=len(panel)) + rng.normal(size=30)[panel["g"]]
    return panel.sample(frac=1, random_state=0)


def guarded(data):
    """Designs that a guard must flag: the data, formula, arguments and words of the warning."""
    panel, rng = policy_panel(), np.random.default_rng(2)
    stratum = data["g"] * 2 + data["female"]
    strata = data.assign(s=stratum, w=(rng.random(len(data)) < 0.3 + 0.4 * data["female"]) * 1)
    dummies = pd.get_dummies(panel, columns=["t"], dtype=int)
    by_hand = "y ~ w + " + " + ".join(f"t_{t}" for t in range(2, 13))
    factorial = panel.assign(v=rng.integers(0, 2, len(panel)))
    restated = {f"cell{i}": data["g"] * 2 + data["home_w"] + i for i in range(10)}
    wide = pd.concat([pd.DataFrame(restated), data], axis=1)
    stray = panel.assign(w=panel["w"] ^ (rng.random(len(panel)) < 0.02)).sort_values(["t", "g"])
    gaps = data.assign(home=data["home"].where(data.index % 50 != 0))
    return {
        "exceptions": (stray, "y ~ w | g + t", {}, "a policy panel"),
        "exceptions-time": (stray, "y ~ w", {"time": "t"}, "a policy panel"),
        "exceptions-unused": (stray.sort_values(["g", "t"]), "y ~ w", {}, "give time='t'"),
        "households-with-gaps": (gaps, "y ~ home_w", {}, "assignment='home'"),
        "dummies-by-hand": (dummies, by_hand, {"treatment": "w"}, "a policy panel"),
        "factorial-panel": (factorial, "y ~ v * w | t", {"treatment": ["v", "w"]}, "policy panel"),
        "factorial": (data, "y ~ w * home_w", {"treatment": ["w", "home_w"]}, "home_w is constant"),
        "many-suspects": (wide, "y ~ home_w", {}, "assignment='home'"),
        "absorbed-time": (panel, "y ~ w | g + t", {}, "a policy panel"),
        "time-dummies": (panel, "y ~ w + C(t)", {}, "a policy panel"),
        "time-argument": (panel, "y ~ w", {"time": "t"}, "a policy panel"),
        "time-trend": (panel, "y ~ w + t", {}, "a policy panel"),
        "time-unused": (panel, "y ~ w", {}, "give time='t'"),
        "time-and-units": (panel, "y ~ w | t", {"assignment": ["g", "t"]}, "a policy panel"),
        "households": (data, "y ~ home_w", {}, "assignment='home'"),
        "second-arm": (data, "y ~ cash + food", {"treatment": "cash"}, "second arm"),
        "interaction": (data, "y ~ w * trait", {}, "constant within clusters"),
        "strata": (strata, "y ~ w | s", {}, "predicts the treatment"),
    }


def check_guard(name, data, engine):
    frame, formula, design, words = guarded(data)[name]
    design = {"groups": "g", "qk": 1, **design}
    found, warned = quiet_fit(ccvreg.lazy.ols(formula, engine(frame), **design), "CCV-BC")
    expected, same = quiet_fit(in_memory(formula, frame, **design), cov_type="CCV-BC")
    assert any(words in text for _, text in warned)
    assert warned == same
    assert_same(found, expected)


def users(n=6000, n_users=900, seed=0):
    """Sessions of users, who are unequal. `w` was assigned to users, and `v` to sessions."""
    rng = np.random.default_rng(seed)
    user = rng.choice(n_users, n, p=rng.dirichlet(np.full(n_users, 1.5)))
    level, effect, before = rng.normal(size=(3, n_users))[:, user]
    data = pd.DataFrame(
        {
            "user": user,
            "name": [f"u{each}" for each in user],
            "w": rng.integers(0, 2, n_users)[user],
            "v": (rng.random(n) < rng.uniform(0.2, 0.8, n_users)[user]) * 1,
            "arm": rng.choice(["a", "b", "c"], n),
            "x": rng.normal(size=n) + 0.5 * level,
            "before": before,
            "day": rng.integers(0, 7, n),
            "item": rng.integers(0, 300, n),
            "country": user % 5,
            "wt": rng.uniform(0.3, 3, n),
        }
    )
    data["visit"] = 2 * user + data["day"] % 2
    index = level + before + 0.3 * data["w"] + (0.4 + effect) * data["v"] + data["x"]
    index += 0.1 * data["day"]
    data["y"] = index + rng.normal(size=n) * (1 + data["v"])
    data["bought"] = (index / 2 + rng.logistic(size=n) > 1) * 1
    data["clicks"] = rng.poisson(np.exp(index / 10))
    data["took"] = (data["w"] * (level > -0.5) + (level > 1.2) > 0) * 1
    data["dose"] = data["v"] + 0.4 * before + 0.3 * data["y"] + rng.normal(size=n)
    data["devices"] = rng.integers(1, 5, n)
    return data.assign(views=rng.poisson(5 * data["wt"] * np.exp(index / 10)))


MANY = {
    "by-user": ("y ~ w + x + before | day", {"groups": "name"}),
    "by-row": ("y ~ v + x + C(day)", {}),
    "alone": ("y ~ v", {}),
    "user-effects": ("y ~ v + x | user + day", {}),
    "no-intercept": ("y ~ 0 + v + x + before", {"fixed_effects": True}),
    "finer-effects": ("y ~ v + x + w | day + visit", {}),
    "crossing-effects": ("y ~ v + x | item", {}),
    "weights": ("y ~ v * x | day", {"weights": "wt"}),
    "arms": ("y ~ C(arm) + x", {"treatment": "arm"}),
    "arms-effects": ("y ~ C(arm) + x | user", {"treatment": "arm"}),
    "interacted-effects": ("y ~ v * x | user", {}),
    "no-treatment": ("y ~ x + before", {}),
    "collinear": ("y ~ v + x + I(2 * x + 1) | user", {}),
    "combined": ("y ~ v + x | user^country", {"groups": "user^country"}),
    "two-way": ("y ~ w + x | day", {"groups": ["user", "day"]}),
    "two-large-ways": ("y ~ v + x | user", {"groups": ["user", "item"]}),
    "no-clusters": ("y ~ v + x | user + day", {"groups": None}),
    "trait": ("y ~ v + before", {}),
    "coarser": ("y ~ v + x | country", {}),
    "weights-effects": ("y ~ v + x | user + day", {"weights": "wt"}),
}
"""Models with users as the clusters. CCV-BC needs each cluster's own sums for the last three."""


def check_many(name, source, fetched):
    """Hold the errors and the advice to those in memory. `fetched` counts the tables by user."""
    formula, design = MANY[name]
    design = {"groups": "user", **design}
    if design["groups"] in ("user", "name", "user^country"):
        design |= {"cluster_fraction": 0.8, "unit_fraction": 0.5}
    lazy, memory = ccvreg.lazy.ols(formula, source, **design), in_memory(formula, users(), **design)
    for cov_type in ("nonrobust", "robust", "cluster", "CR0", "CA", "CCV-BC", "auto"):
        try:
            expected, warned = quiet_fit(memory, cov_type=cov_type)
        except ccvreg.NotApplicableError:
            continue
        found, lazy_warned = quiet_fit(lazy, cov_type=cov_type)
        assert found._inference.analysis.sums.subsample
        assert (found.cov_type, lazy_warned) == (expected.cov_type, warned)
        assert_same(found, expected)
        by_t = expected.tidy()["method"] != "redraw"
        assert_allclose(found.conf_int()[by_t], expected.conf_int()[by_t], rtol=1e-8, atol=1e-11)
        for member in ("rsquared", "rsquared_within", "ssr", "df_model"):
            assert_allclose(getattr(found, member), getattr(expected, member), rtol=1e-8)
    assert found.summary(compare=False).verdict == expected.summary(compare=False).verdict
    assert found.diagnose().reason in " ".join(str(found.diagnose()).split())
    assert bool(fetched) == (name in list(MANY)[-3:])


TWINS = {
    "logit": ("logit", "bought ~ v + x + before", {}),
    "logit-discrete": ("logit", "bought ~ v * w + C(arm) + devices", {"treatment": "v"}),
    "logit-effects": ("logit", "bought ~ v + x + I(x ** 2) | day + country", {}),
    "logit-discrete-effects": ("logit", "bought ~ v + arm | day", {"weights": "wt"}),
    "logit-uncorrected": ("logit", "bought ~ w * x | day", {"bias_correction": False}),
    "logit-shares": ("logit", "I(wt / 3) ~ v + x | day", {"offset": "before"}),
    "poisson": ("poisson", "views ~ v * x + before | day", {"exposure": "wt"}),
    "poisson-weights": ("poisson", "clicks ~ w + np.log(wt) + C(day, Sum)", {"weights": "wt"}),
    "poisson-discrete": ("poisson", "np.exp(y / 20) ~ 0 + C(w) + v", {"treatment": "w"}),
    "iv": ("iv", "y ~ x | day | took ~ w", {}),
    "iv-by-row": ("iv", "y ~ x | dose ~ v", {"weights": "wt"}),
    "iv-discrete": ("iv", "y ~ v | took ~ w", {}),
    "iv-spare": ("iv", "y ~ x | day | dose ~ v + before", {}),
    "iv-liml": ("iv", "y ~ x + arm | dose ~ v + before", {"method": "liml"}),
    "iv-gmm": ("iv", "y ~ x | day | dose ~ v + before", {"method": "gmm"}),
    "iv-two": ("iv", "y ~ 0 + x | took + dose ~ w + v + before", {}),
    "iv-effects": ("iv", "y ~ x + w | user + day | dose ~ v", {"groups": "user"}),
}
"""The other models: the function's name, its formula and its arguments."""


_MARGINS = {
    "cluster": [{"unconditional": True}, {"dummy": False}],
    "robust": [{"unconditional": True}],
}
NAMED = ("nonrobust", "robust", "cluster", "CCV-BC")


def quietly(call, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*args, **kwargs)


def check_twin(name, source, groups, data=None, cov_types=(*NAMED, "auto")):
    """Hold a model's errors, effects and tests to those of its twin in memory."""
    function, formula, design = TWINS[name] if isinstance(name, str) else name
    design = {"groups": groups, **design}
    design |= {"cluster_fraction": 0.8} if isinstance(design["groups"], str) else {}
    lazy = getattr(ccvreg.lazy, function)(formula, source, **design)
    memory = getattr(ccvreg, function)(formula, users() if data is None else data, **design)
    for cov_type in cov_types:
        try:
            expected, warned = quiet_fit(memory, cov_type=cov_type)
        except ccvreg.NotApplicableError:
            continue
        found, lazy_warned = quiet_fit(lazy, cov_type=cov_type)
        assert (found.cov_type, lazy_warned) == (expected.cov_type, warned)
        assert_same(found, expected)
        assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-7, atol=1e-10)
        if function == "iv":
            assert_allclose(found.first_stage, expected.first_stage, rtol=1e-7, atol=1e-30)
            for member in ("rsquared", "rsquared_within", "ssr", "kappa", "df_model"):
                assert_allclose(getattr(found, member), getattr(expected, member), rtol=1e-8)
            for test in ("anderson_rubin_test", "endogeneity_test", "overid_test"):
                with suppress(ccvreg.NotApplicableError):
                    statistic = quietly(getattr(expected, test)).statistic
                    assert quietly(getattr(found, test)).statistic == pytest.approx(statistic, 1e-7)
            continue
        assert_allclose(found.get_ratios().conf_int(), expected.get_ratios().conf_int(), rtol=1e-7)
        for given in [{}, *_MARGINS.get(cov_type, [])]:
            ours, theirs = (quietly(each.get_margeff, **given) for each in (found, expected))
            assert list(ours.params.index) == list(theirs.params.index)
            assert_allclose(ours.params, theirs.params, rtol=1e-8, atol=1e-11)
            assert_allclose(ours.bse, theirs.bse, rtol=1e-8)
    return found, expected
