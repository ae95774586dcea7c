"""With many clusters the engine finishes the sums, and the results are those in memory."""

import _thread
import pickle
import threading
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lazy.lazy_cases import (
    MANY,
    assert_same,
    check_many,
    quiet_fit,
    slow_but,
    users,
)
from numpy.testing import assert_allclose

import ccvreg


@pytest.mark.parametrize("name", slow_but(["by-user", "by-row", "user-effects"], MANY))
def test_models(name, engine, few_are_many):
    check_many(name, engine(users()), few_are_many)


def fitted(data, formula="y ~ w + x | day", **design):
    return ccvreg.lazy.ols(formula, pl.DataFrame(data), **{"groups": "user", **design})


def test_what_comes_back_does_not_grow_with_the_clusters(tmp_path, answers):
    totals = []
    for n_users in (50_000, 200_000):
        columns = f"hash(i) % {n_users} AS user, i % 7 AS day, sin(i) AS x, cos(i * 1.7) AS y"
        rows = duckdb.sql(f"SELECT {columns}, user % 2 AS w FROM range({3 * n_users}) t(i)")
        rows.write_parquet(path := str(tmp_path / f"{n_users}.parquet"))
        result = ccvreg.lazy.ols("y ~ w + x | day", path, groups="user").fit()
        assert result.n_groups == rows.aggregate("count(DISTINCT user)").fetchall()[0][0]
        assert "whole clusters" in f"{result.summary()}{result.diagnose()}"
        assert max(answers) < 22_000
        totals.append(sum(answers))
        answers.clear()
    assert totals[1] < 1.05 * totals[0]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["user", "day", "w"])
def test_samples_decide_no_number(order, answers, parquet):
    data = users(150_000, 40_000).sort_values(order)
    for formula, design in (("y ~ w + before | day", {}), ("y ~ v + x | user + day", {"qk": 1})):
        found = ccvreg.lazy.ols(formula, parquet(data), groups="user", **design).fit()
        expected = ccvreg.ols(formula, data, groups="user", **design).fit()
        assert_same(found, expected)
        assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-8)
        sizes = (each.diagnose()._measures.effective_for_term for each in [expected])
        assert found.diagnose()._counted.effective_for_term == pytest.approx(*sizes, rel=0.25)
    assert max(answers) < 30_000


@pytest.mark.parametrize("term", ["rare", "w"])
def test_a_few_heavy_clusters_among_many_are_found(term, few_are_many, monkeypatch):
    monkeypatch.setattr("ccvreg.lazy._reduce.finish.DRAWN", 100)
    data = users()
    if term == "w":
        data.loc[data.index < 3500, ["user", "w"]] = 0
    data["rare"] = data["user"].isin(data["user"][:1]) * 1.0 * data["x"]
    formula = f"y ~ {term} + x"
    expected, warned = quiet_fit(ccvreg.ols(formula, data, groups="user"), cov_type="cluster")
    assert warned
    found, lazy_warned = quiet_fit(fitted(data, formula), "cluster")
    assert {kind for kind, _ in lazy_warned} == {kind for kind, _ in warned}
    assert not few_are_many
    assert found.diagnose().recommended == expected.diagnose().recommended != "cluster"


def test_a_coarser_level_of_assignment_is_found(few_are_many):
    data = users().assign(city=lambda d: d["user"] // 12)
    data["w"] = np.random.default_rng(1).integers(0, 2, 75)[data["city"]]
    found, expected = fitted(data).fit(), ccvreg.ols("y ~ w + x | day", data, groups="user").fit()
    assert found.diagnose().groups == expected.diagnose().groups == "city"
    assert found.bse["w"] == pytest.approx(expected.bse["w"], rel=1e-8)


def test_a_timestamp_does_not_pass_for_the_level_of_assignment(few_are_many):
    seconds = users()["user"] * 1000 + np.arange(6000) % 7  # Each user comes in one burst.
    found = fitted(users().assign(timestamp=pd.to_datetime(seconds, unit="s"))).fit()
    assert found.diagnose().reason == "The treatment was assigned to whole clusters."
    assert not few_are_many


def test_a_treatment_set_by_day_has_no_test_without_each_clusters_sums(few_are_many, monkeypatch):
    data = users().assign(day=np.arange(6000) % 60)
    data["w"] = np.random.default_rng(0).integers(0, 2, 60)[data["day"]]
    expected = ccvreg.ols("y ~ w + x", data, groups="user").fit()
    found = fitted(data, "y ~ w + x").fit()
    assert found.bse["w"] == pytest.approx(expected.bse["w"], rel=1e-8)
    monkeypatch.setattr("ccvreg.lazy._query.scan.MAX_PATTERNS", 100)
    found, warned = quiet_fit(fitted(data, "y ~ w + x"))
    assert np.isnan(found.pvalues["w"])
    assert any("series over day" in text for _, text in warned)
    assert "No test of w" in str(found.diagnose())


def test_large_differences_between_clusters_cost_no_digits(few_are_many):
    formula = "I(y + 1e5 * before) ~ v + I(x + 1e3 * before) | user + day"
    expected = ccvreg.ols(formula, users(), groups="user").fit(cov_type="cluster")
    assert_same(fitted(users(), formula).fit("cluster"), expected)


def test_a_policy_panel_is_found(few_are_many):
    data = users().assign(w=lambda d: (d["day"] > d["user"] % 9) * 1)
    found, warned = quiet_fit(fitted(data, "y ~ w | user + day", qk=1), "CCV-BC")
    assert any("policy panel" in text for _, text in warned)
    assert_same(found, quiet_fit(fitted(data, "y ~ w | user + day"), "cluster")[0])
    assert not few_are_many


@pytest.mark.parametrize("cov_type", ["CR2", "CR3", "CCV", "TSCB", "wild-bootstrap"])
def test_other_errors_fetch_each_clusters_sums(cov_type, few_are_many):
    found = quiet_fit(fitted(users(), "y ~ v + x", qk=1), cov_type)[0]
    assert len(few_are_many) == 1
    expected = quiet_fit(ccvreg.ols("y ~ v + x", users(), groups="user", qk=1), cov_type=cov_type)
    assert_same(found, expected[0])


def test_what_cannot_be_fetched_is_refused(few_are_many, monkeypatch):
    monkeypatch.setattr("ccvreg.lazy._query.scan.MAX_PATTERNS", 100)
    model = fitted(users(), "y ~ v + before", qk=1)
    with pytest.raises(ccvreg.NotApplicableError, match="841 clusters of user they are too many"):
        model.fit("CR2")
    assert model.fit().cov_type == "cluster"
    with pytest.raises(ccvreg.NotApplicableError, match="absorb only one of user and item"):
        fitted(users(), "y ~ v | user + item").fit()


def test_a_source_that_changed_before_the_fetch_is_refused(few_are_many, parquet):
    result = ccvreg.lazy.ols("y ~ v + x", parquet(users()), groups="user").fit("cluster")
    parquet(users(seed=1))
    with pytest.raises(ccvreg.InputError, match="other rows on a second scan"):
        result.wild_bootstrap_test("v")


def test_too_many_patterns_are_left_to_the_engine(monkeypatch):
    monkeypatch.setattr("ccvreg.lazy._query.scan.MAX_PATTERNS", 1000)
    expected = ccvreg.ols("y ~ w + x | day", users(), groups="user").fit()
    assert_same(fitted(users()).fit(), expected)


def test_a_saved_result_keeps_its_advice_and_nobodys_text(few_are_many):
    result = fitted(users().assign(email="someone@example.org"), "y ~ v + x", qk=1).fit()
    loaded = pickle.loads(saved := pickle.dumps(result))
    assert b"example.org" not in saved
    assert str(loaded.summary(compare=["CCV-BC"])) == str(result.summary(compare=["CCV-BC"]))
    assert str(loaded.diagnose()) == str(result.diagnose())
    assert "saved result does not hold them" in loaded.compare(["CR2"]).reasons["CR2"]


@pytest.mark.parametrize("twin", ["U5", "u5\u00a0", "u5."])
def test_ids_that_look_alike_are_refused_beyond_the_first_rows(
    twin, engine, few_are_many, monkeypatch
):
    monkeypatch.setattr("ccvreg.lazy._query.plan._HEAD_ROWS", 1000)
    monkeypatch.setattr("ccvreg.lazy._query.many._ONE_IN", 1)
    data = users()
    data.loc[len(data) - 1, "name"] = twin
    with pytest.raises(ccvreg.InputError, match="look alike"):
        ccvreg.lazy.ols("y ~ w", engine(data), groups="name").fit()
    assert not few_are_many


def test_rows_without_an_id_are_dropped(engine, few_are_many):
    data = users().assign(name=lambda d: d["name"].mask(d.index % 50 == 0, " "))
    data.loc[data.index % 70 == 0, "x"] = np.nan
    found = ccvreg.lazy.ols("y ~ w + x", engine(data), groups="name").fit()
    assert_same(found, ccvreg.ols("y ~ w + x", data, groups="name").fit())
    assert "Dropped 120 rows with no name" in " ".join(str(found.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("how", ["interrupted", "failed"])
def test_a_pass_that_stops_leaves_no_file_and_can_be_run_again(how, tmp_path):
    columns = "hash(i) % 1500000 AS user, user % 2 AS w, sin(i) AS x, cos(i * 1.7) AS y"
    duckdb.sql(f"SELECT {columns} FROM range(3000000) t(i)").write_parquet(str(tmp_path / "a.pq"))
    model = ccvreg.lazy.ols("y ~ w + x", tmp_path / "a.pq", groups="user")
    folder, connection = Path(model._source._scratch.folder), model._source._connection
    connection.execute("SET memory_limit = '150MB'; SET threads = 1")
    stopped = threading.Event()

    def interrupt_once_it_spills():
        while not stopped.wait(0.005):
            if any(folder.iterdir()):
                return _thread.interrupt_main()

    if how == "failed":
        connection.execute("SET max_temp_directory_size = '5MB'")
    else:
        threading.Thread(target=interrupt_once_it_spills).start()
    try:
        with pytest.raises(KeyboardInterrupt if how == "interrupted" else duckdb.Error) as caught:
            model.fit()
    finally:
        stopped.set()
    assert caught.value.__traceback__  # It is still held, as a notebook holds it.
    assert list(folder.iterdir()) == []
    connection.execute("SET max_temp_directory_size = '10GB'")
    expected = ccvreg.ols("y ~ w + x", pd.read_parquet(tmp_path / "a.pq"), groups="user")
    assert_same(model.fit("cluster"), expected.fit(cov_type="cluster"))
    assert list(folder.iterdir()) == []
