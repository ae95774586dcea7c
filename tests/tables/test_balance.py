"""The balance table, against pandas and statsmodels, and on made-up treatments."""

import pickle
from functools import cache

import causaldata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ccvreg

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")


@pytest.fixture(scope="module")
def data():
    r, g = np.random.default_rng(0), np.repeat(np.arange(60), 8)
    data = pd.DataFrame({"g": g, "block": g // 12, "wt": r.uniform(1, 3, len(g))})
    data["arm"] = np.array(["none", "cash", "loan"])[r.permutation(60) % 3][g]
    data["age"] = (40 + 9 * r.normal(size=len(g)) + data.block).mask(r.random(len(g)) < 0.1)
    data["job | sector"] = r.choice(np.array(["farm", "shop", " ", None]), len(g))
    return data.assign(w=1 * (data.arm != "none")).set_axis(g)


def test_means_differences_and_pvalues(data):
    before = data.copy()
    found = ccvreg.balance("age", "arm", data, groups="g", control="none").table
    arms = data.groupby("arm").age.agg(["mean", "var", "size"]).loc[["none", "cash", "loan"]]
    assert_allclose(found["Mean"].loc["age"], arms["mean"])
    assert found["Mean"].loc["Observations"].tolist() == arms["size"].tolist()
    assert found["Mean"].loc["Clusters (g)"].tolist() == [20, 20, 20]
    assert found.iloc[0, -1] == data.age.count()
    fit = ccvreg.ols("age ~ C(arm, Treatment('none'))", data, groups="g").fit()
    for arm, pvalue in zip(("cash", "loan"), fit.pvalues[1:], strict=True):
        gap = arms["mean"][arm] - arms["mean"]["none"]
        expected = gap, gap / np.sqrt(arms["var"][[arm, "none"]].mean()), pvalue
        assert_allclose(found[f"{arm} less none"].loc["age"], expected)
    joint = found.loc["Joint test, p-value"].dropna().item()
    assert fit.pvalues[1:].min() <= joint <= 2 * fit.pvalues[1:].min()
    pd.testing.assert_frame_equal(data, before)


def test_weights_and_strata(data):
    options = {"groups": "g", "weights": "wt", "assignment_strata": "block"}
    table = ccvreg.balance(["age", "block"], "w", data, **options)
    found, rows = table.table.droplevel(0, axis=1), data.dropna(subset="age")
    within = smf.wls("age ~ w + C(block)", rows, weights=rows.wt).fit().params["w"]
    assert found.loc["age", "Difference"] == pytest.approx(within)
    treated = rows[rows.w == 1]
    assert found.loc["age", "w = 1"] == pytest.approx(np.average(treated.age, weights=treated.wt))
    assert found.loc["block", "Difference"] == 0 and "Warning" not in str(table)


def test_text_gives_a_row_for_each_level(data):
    labels = {"job | sector": ccvreg.Latex(r"\emph{Job}", "Job"), "1": "<b>"}
    table = ccvreg.balance("job | sector", "w", pl.from_pandas(data), groups="g", labels=labels)
    known = data[data["job | sector"].isin(["farm", "shop"])]
    shares = known.groupby("w")["job | sector"].value_counts(normalize=True).unstack(0)
    assert_allclose(table.table["Mean"].loc[["Job: farm", "Job: shop"]], shares)
    assert r"{\emph{Job}}: farm" in table.as_latex() and "<b>" not in table.as_html()
    assert table.as_frame().columns.tolist()[:3] == ["w = 0", "<b>", "Difference"]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


@pytest.mark.parametrize(
    ("variables", "arm", "more", "words"),
    [
        ("aeg", "w", {}, "Did you mean 'age'"),
        ("age", "wt", {}, "wt has 480 different values"),
        ("age", "arm", {"control": 0}, "is no arm of arm: 'cash', 'loan' and 'none'"),
        (["age", "age"], "w", {}, "given twice"),
        (["age", "w"], "w", {}, "not be among the variables"),
        ("dose", "w", {}, "dose is missing wherever w is 0"),
        ("block", "w", {"assignment_strata": "block"}, "No trait varies"),
    ],
)
def test_refusals(data, variables, arm, more, words):
    with pytest.raises(ccvreg.InputError, match=words):
        ccvreg.balance(variables, arm, data.assign(dose=data.wt.where(data.w > 0)), **more)


TRAITS = ["age", "male", "agpop", "ricearea_2010", "literacy", "risk_averse", "disaster_prob"]


@cache
def farms():
    return causaldata.social_insure.load_pandas().data[[*TRAITS, "village"]].dropna()


def rejects(seed, n_villages, n_treated):
    """Treat whole villages for show. Return the verdicts of an F test and of the joint test."""
    villages = np.random.default_rng(seed).permutation(farms().village.unique())[:n_villages]
    data = farms()[farms().village.isin(villages)]
    data = data.assign(w=1 * data.village.isin(villages[:n_treated]))
    clusters = {"groups": pd.factorize(data.village)[0]}
    usual = smf.ols(f"w ~ {' + '.join(TRAITS)}", data).fit(cov_type="cluster", cov_kwds=clusters)
    ours = ccvreg.balance(TRAITS, "w", data, groups="village").table.iloc[-1, -2]
    return usual.f_pvalue <= 0.05, ours <= 0.05


@pytest.mark.study
@pytest.mark.parametrize(("n_villages", "n_treated"), [(12, 6), (20, 5), (40, 20)])
def test_the_joint_test_holds_its_level(n_villages, n_treated):
    usual, ours = np.mean([rejects(seed, n_villages, n_treated) for seed in range(200)], axis=0)
    print(f"{n_treated} of {n_villages}: F test {usual:.1%}, joint test {ours:.1%}")
    assert ours <= 0.075 < usual


def test_an_arm_called_control_is_the_control_whatever_its_order():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(60), 5), "y": rng.normal(size=300)})
    data["arm"] = np.array(["cash", "Control", "food"])[data["g"] % 3]
    mean = data.loc[data["arm"] == "Control", "y"].mean()
    table = ccvreg.table([ccvreg.ols("y ~ arm", data, groups="g").fit()], control_mean="arm")
    row = next(line for line in str(table).splitlines() if line.startswith("Control mean"))
    assert row.split()[-1] == f"{mean:.3f}"
    assert "cash less Control" in str(ccvreg.balance(["y"], "arm", data, groups="g"))
