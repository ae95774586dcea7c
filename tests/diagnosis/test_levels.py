"""``compare_levels``, against the test written plainly with dummies.

Run this file as a script for the rejection rates.
"""

import itertools
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ccvreg
from ccvreg._hypothesis import score_variance
from ccvreg.levels import LevelComparison

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")

LEVELS = ["county", "state"]
MODELS = [
    ("y ~ w + x", "w + x"),
    ("y ~ w + x | state", "w + x + C(state)"),
    ("y ~ w + x | county", "w + x + C(county)"),
    ("y ~ w + x | year", "w + x + C(year)"),
    ("y ~ w + x | county + year", "w + x + C(county) + C(year)"),
    ("y ~ 0 + w + x | state + year", "w + x + C(state) + C(year)"),
]


def sample(seed=0, states=8, counties=4, rows=6, county_sd=0.5, state_sd=0.0):
    """The regressor is correlated within both levels, and the error as the two sd say."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(rows // 2, rows * 3 // 2 + 1, states * counties)
    county = np.repeat(np.arange(len(sizes)), sizes)
    state, n = county // counties, len(county)

    def draw(county_sd, state_sd):
        shared = rng.normal(0, county_sd, len(sizes))[county]
        return rng.normal(size=n) + shared + rng.normal(0, state_sd, states)[state]

    columns = {"w": draw(1, 1), "x": rng.normal(size=n), "y": draw(county_sd, state_sd)}
    columns |= {"year": rng.integers(3, size=n), "weight": rng.uniform(0.5, 3, n)}
    return pd.DataFrame(columns | {"county": county, "state": state})


def fitted(formula, data, weighted=False, **design):
    model = partial(ccvreg.wls, weights="weight") if weighted else ccvreg.ols
    return model(formula, data, **design).fit(
        "cluster" if design.get("groups") is not None else "nonrobust"
    )


def lazy(data, formula="y ~ w + x", **design):
    model = ccvreg.lazy.ols(formula, pl.from_pandas(data).lazy(), **design)
    return model.fit("cluster" if design.get("groups") else "nonrobust")


def plain(regressors, data, fine, coarse, weighted=False, signs=None):
    """Return tau for w; with `signs`, that of the residuals times their cluster's sign."""
    root = np.sqrt(data.weight.to_numpy()) if weighted else np.ones(len(data))
    x = patsy.dmatrix(regressors, data, return_type="dataframe").mul(root, axis=0)
    fine = np.arange(len(data)) if fine is None else data[fine].to_numpy()

    def resid(y, x):
        return y - x.to_numpy() @ np.linalg.lstsq(x, y, rcond=None)[0]

    u = resid(data.y.to_numpy() * root, x)
    u = u if signs is None else resid(u * np.asarray(signs)[fine], x)
    scores = resid(x.w.to_numpy(), x.drop(columns="w")) * u
    home = data[coarse].to_numpy()
    s = [[scores[fine == h].sum() for h in set(fine[home == g])] for g in set(home)]
    (n, k), g, h = x.shape, len(s), sum(map(len, s))
    gap = g / (g - 1) * sum(sum(each) ** 2 for each in s)
    gap -= h / (h - 1) * sum(a**2 for each in s for a in each)
    variance = 2 * sum(a**2 * b**2 for each in s for a, b in itertools.permutations(each, 2))
    return gap * (n - 1) / (n - k) / np.sqrt(variance)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("formula", "dummies"), MODELS)
def test_statistics_and_errors(formula, dummies, weighted):
    data = sample()
    fit = fitted(formula, data, weighted)
    table = fit.compare_levels(LEVELS, "w", alpha=0.1).table
    pairs = itertools.pairwise([None, *LEVELS])
    expected = [plain(dummies, data, *pair, weighted) for pair in pairs]
    assert table.statistic.tolist() == pytest.approx([np.nan, *expected], nan_ok=True)
    assert table.n_clusters.to_dict() == {"none": len(data), "county": 32, "state": 8}
    refits = [fit.model.fit(cov_type="robust")]
    refits += [fit.model.fit(cov_type="cluster", groups=level) for level in LEVELS]
    assert table.std_err.tolist() == pytest.approx([each.bse["w"] for each in refits])
    bounds = np.array([each.conf_int(0.1).loc["w"] for each in refits])
    assert table[["ci_lower", "ci_upper"]].to_numpy() == pytest.approx(bounds)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("formula", "dummies"), MODELS)
def test_the_bootstrap_is_a_refit_under_every_pattern_of_signs(formula, dummies, weighted):
    data = sample(3, states=2, counties=4)
    patterns = [(1, *rest) for rest in itertools.product([1, -1], repeat=7)]  # -v gives the same.
    draws = np.array([plain(dummies, data, *LEVELS, weighted, signs) for signs in patterns])
    result = fitted(formula, data, weighted).compare_levels(LEVELS, "w")
    assert result.table.pvalue["state"] == np.mean(draws >= draws[0] - 1e-7)
    assert "all 256 patterns" in " ".join(result.notes)


@pytest.mark.slow
def test_the_bootstrap_of_rows_agrees_with_refits():
    data, rng = sample(2, states=6, counties=1, county_sd=0), np.random.default_rng(0)
    arguments = "w + x + C(year)", data, None, "state", True
    draws = [plain(*arguments, rng.choice([-1, 1], len(data))) for _ in range(400)]
    expected = np.mean(draws >= plain(*arguments))
    pvalue = fitted("y ~ w + x | year", data, True).compare_levels("state", "w").table.pvalue
    assert 0.1 < expected < 0.9
    assert pvalue["state"] == pytest.approx(expected, abs=0.07)


def test_a_contrast_and_t_intervals():
    data = sample()
    fit = ccvreg.ols("y ~ w + x", data, groups="state").fit("cluster", use_t=True)
    table = fit.compare_levels(LEVELS, "w - x").table
    same = fitted("y ~ w + I(x + w)", data).compare_levels(LEVELS, "w").table
    for column in ("coef", "std_err", "statistic"):
        assert table[column].tolist() == pytest.approx(same[column].tolist(), nan_ok=True)
    assert table.ci_upper["state"] == pytest.approx(fit.t_test("w - x").conf_int()[0, 1])


@given(st.integers(0, 99), st.sampled_from([str, float, "category", "Int64"]), st.booleans())
def test_row_order_ids_and_units_do_not_matter(seed, kind, discrete):
    data, rng = sample(seed), np.random.default_rng(seed)
    if discrete:  # Many rows then tie on their residual.
        data = data.assign(y=1.0 * (data.y > 0), w=1.0 * (data.w > 0))
    other = data.sample(frac=1, random_state=seed).assign(y=lambda frame: frame.y * 1e90)
    for name in LEVELS:
        other[name] = pd.Series(rng.permutation(99)[other[name]], other.index).astype(kind)
    formula = "y ~ w | year" if discrete else "y ~ w + x"
    first = fitted(formula, data).compare_levels(LEVELS, "w").table
    second = fitted(formula, other).compare_levels(LEVELS[::-1], "w").table
    columns = ["n_clusters", "ratio", "statistic", "pvalue"]
    pd.testing.assert_frame_equal(first[columns], second[columns], rtol=1e-7)


def test_levels_follow_the_rows_of_the_fit_and_nothing_is_changed():
    data = sample()
    data.loc[:9, ["y", "state"]] = np.nan
    before, state = data.copy(), np.random.get_state()[1:3]  # noqa: NPY002
    fit = fitted("y ~ w", data, groups="county")
    expected = fitted("y ~ w", data.dropna()).compare_levels(LEVELS).table
    for levels in (LEVELS, data[LEVELS], [data.state[::-1], "county"]):
        pd.testing.assert_frame_equal(fit.compare_levels(levels).table, expected)
    arrays = fit.compare_levels([data.state.to_numpy(), data.county.to_numpy()]).table
    assert arrays.index.tolist() == ["none", "levels[1]", "levels[0]"]
    assert arrays.pvalue.tolist()[1:] == expected.pvalue.tolist()[1:]
    pd.testing.assert_frame_equal(fit.compare_levels("county").table, expected[:2])
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


def test_levels_of_one_name_keep_their_rows():
    data = sample()
    table = fitted("y ~ w", data).compare_levels([data[g].rename("none") for g in LEVELS]).table
    assert table.index.tolist() == ["none", "none (32)", "none (8)"]


@pytest.mark.parametrize("fit", [lambda data: fitted("y ~ w + x", data), lazy], ids=["", "lazy"])
@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["year", "state"], "must be nested, but state = 0 is in year = 0, 1 and 2. If the codes"),
        (["state", "state"], "state is in levels twice. Give each level once"),
        (["state", "copy"], "state and copy are the same clusters"),
        (["state", "one"], "one has a single value"),
        ("row", "row has another value in every row"),
        ("gaps", "gaps is missing or blank in 3 rows of the fit"),
        ("stat", "Did you mean 'state'"),
        ([], "levels"),
        (None, "levels must"),
    ],
)
def test_refusals(fit, levels, message):
    data = sample().assign(copy=lambda d: -d.state, one=1, row=lambda d: d.index)
    data["gaps"] = data.state.where(data.index > 2)
    with pytest.raises(ccvreg.InputError, match=message):
        fit(data).compare_levels(levels, "w")


def test_removed_data_and_a_bad_alpha_are_refused():
    fit = fitted("y ~ w", sample())
    with pytest.raises(ccvreg.InputError, match="alpha must be between"):
        fit.compare_levels("state", alpha=5)
    fit.remove_data()
    with pytest.raises(ccvreg.NotApplicableError, match="needs the data"):
        fit.compare_levels("state")


def test_scores_that_are_all_zero_give_no_test():
    result = fitted("y ~ C(county)", sample()).compare_levels(LEVELS, "C(county)[T.1]")
    assert result.table.method.tolist() == ["", "bootstrap", ""]
    assert np.isnan(result.table.pvalue["state"])
    assert "There is no test for state" in " ".join(result.notes)
    assert "nan" not in result.as_text()


@pytest.mark.parametrize("formula", ["y ~ w | state", "y ~ w + C(state)"])
@pytest.mark.parametrize("fit", [fitted, lambda formula, data: lazy(data, formula)])
def test_effects_that_span_few_clusters_are_warned_of(fit, formula):
    for model, counties, warned in [(formula, 2, True), (formula, 12, False), ("y ~ w", 2, False)]:
        data = sample(counties=counties)
        result = fit(model, data).compare_levels(LEVELS, "w")
        assert ("for state, the test rejects too often" in " ".join(result.notes)) == warned


def test_a_costly_bootstrap_gives_way_and_says_so(monkeypatch):
    monkeypatch.setattr(score_variance, "MAX_WORK", 100)
    result = fitted("y ~ w", sample()).compare_levels(LEVELS)
    assert result.table.method.tolist() == ["", "asymptotic", "bootstrap"]
    assert result.table.pvalue["county"] == stats.norm.sf(result.table.statistic["county"])
    assert "For county, the p-value is asymptotic, since the boot" in " ".join(result.notes)
    crossed = fitted("y ~ w | year", sample()).compare_levels(LEVELS)
    assert crossed.table.method["state"] == "asymptotic"


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, "state", "year"])
@pytest.mark.parametrize("formula", ["y ~ w + x", "y ~ w + x | state + year"])
def test_a_lazy_fit_agrees(formula, groups):
    data = sample(rows=200, states=6)
    data["year"] = data.year.where(data.index > 4)  # Those rows go, if the fit uses the year.
    expected = fitted(formula, data, True, groups=groups).compare_levels(LEVELS, "w").table
    fit = lazy(data, formula, groups=groups, weights="weight")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit.compare_levels(LEVELS[::-1], "w")
    table, columns = result.table, ["n_clusters", "coef", "std_err", "ci_lower"]
    pd.testing.assert_frame_equal(table[columns], expected[columns], rtol=1e-7)
    assert table.statistic["state"] == pytest.approx(expected.statistic["state"])
    assert 0.95 < table.statistic["county"] / expected.statistic["county"] < 1
    assert table.pvalue["state"] == stats.norm.sf(table.statistic["state"])
    assert "For county and state, the p-value is asymptotic" in " ".join(result.notes)


def test_a_lazy_fit_needs_names_and_its_source(tmp_path):
    data, path = sample(), tmp_path / "data.parquet"
    data.to_parquet(path)
    fit = ccvreg.lazy.ols("y ~ w", path, groups="state").fit("cluster", use_t=True)
    with pytest.raises(ccvreg.InputError, match="levels must name columns"):
        fit.compare_levels(data.state)
    saved = pickle.loads(pickle.dumps(fit))
    assert saved.compare_levels("state").table.std_err["state"] == pytest.approx(fit.bse["w"])
    with pytest.raises(ccvreg.NotApplicableError, match="Summing by county needs the source"):
        saved.compare_levels(LEVELS)
    data.assign(y=data.x).to_parquet(path)
    with pytest.raises(ccvreg.InputError, match="changed"):
        fit.compare_levels(LEVELS)


def test_output_keeps_text_as_text_and_pickles():
    name = "<b>{0}_&$"
    result = fitted("y ~ w", sample().rename(columns={"state": name})).compare_levels(name)
    assert isinstance(result, LevelComparison)
    assert str(result) == repr(result) == result.as_text()
    assert max(map(len, str(result).splitlines())) == 78
    row = next(line for line in str(result).splitlines() if line.startswith(name)).split()
    assert row[-2:] == [f"{result.table.statistic[name]:.2f}", f"{result.table.pvalue[name]:.3f}"]
    assert "no reason to cluster" in result.notes[0]
    assert "<b>" not in result._repr_html_()
    assert result.as_html().count("&lt;b&gt;{0}_&amp;$") == 2
    assert result.as_latex().count(r"\textless{}b\textgreater{}\{0\}\_\&\$") == 2
    stored = pickle.dumps(result)
    assert b"ccvreg._" not in stored
    assert pickle.loads(stored).as_latex() == result.as_latex()


def rejections(n_reps, formula="y ~ w + x", levels=LEVELS, **design):
    """Return how often the last test rejects at 5%: by the bootstrap, and asymptotically."""
    fits = (fitted(formula, sample(seed, **design)) for seed in range(n_reps))
    last = pd.DataFrame([fit.compare_levels(levels, "w").table.iloc[-1] for fit in fits])
    return (last.pvalue <= 0.05).mean(), (stats.norm.sf(last.statistic) <= 0.05).mean()


@pytest.mark.slow
def test_size_and_power():
    assert 0.02 < rejections(300, states=12, rows=2)[0] < 0.09
    assert rejections(60, states=12, state_sd=1)[0] > 0.5


if __name__ == "__main__":
    effects = "y ~ w + x | state"
    for label, design in {
        "none against 20 states": {"levels": "state", "states": 20, "county_sd": 0, "rows": 4},
        "6 states of 10 counties": {"states": 6, "counties": 10},
        "20 states of 4": {"states": 20},
        "10 states of 12, state effects": {"formula": effects, "states": 10, "counties": 12},
        "20 states of 4, state effects": {"formula": effects, "states": 20},
        "20 states of 2, state effects": {"formula": effects, "states": 20, "counties": 2},
        "20 states of 4, a state shock": {"states": 20, "state_sd": 0.5},
        "20 states of 4, twice that shock": {"states": 20, "state_sd": 1},
    }.items():
        print(label, *rejections(1000, **{"rows": 2} | design), flush=True)
