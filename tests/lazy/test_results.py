"""What lazy results offer, and what it costs to get them."""

import pickle
import pickletools
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import pandas as pd
import pytest
import statsmodels.api as sm
from lazy.lazy_cases import assert_same, in_memory
from numpy.testing import assert_allclose

import ccvreg

DESIGN = {"groups": "state", "cluster_fraction": 1}


@pytest.fixture
def pair(data, parquet):
    models = (
        ccvreg.lazy.ols("y ~ w + x", parquet(data), **DESIGN),
        in_memory("y ~ w + x", data, **DESIGN),
    )
    return [model.fit(cov_type="CCV", use_t=True) for model in models]


def test_tables_and_tests(pair):
    found, expected = pair
    pd.testing.assert_frame_equal(found.compare().table, expected.compare().table, rtol=1e-7)
    for ask in (
        lambda r: r.t_test("w = 0.3").pvalue,
        lambda r: r.f_test("w = 0.3, x = 0.5").pvalue,
        lambda r: r.f_pvalue,
        lambda r: r.wild_bootstrap_test("w = 0.3", n_boot=199).pvalue,
    ):
        assert_allclose(ask(found), ask(expected), rtol=1e-6)
    tail = "Standard errors for w"
    assert (
        str(found.summary()).partition(tail)[2] == str(expected.summary()).partition(tail)[2] != ""
    )


def test_diagnose(pair):
    found, expected = (results.diagnose() for results in pair)
    assert found.recommended == expected.recommended
    assert_same(found.results, expected.results)


def test_names_stay_text_in_a_summary(data, parquet):
    source = parquet(data.rename(columns={"x": "<b>x</b>"}))
    summary = ccvreg.lazy.ols("y ~ w + Q('<b>x</b>')", source, **DESIGN).fit().summary()
    assert "&lt;b&gt;x" in summary.as_html()
    assert "<b>x" not in summary.as_html()


def test_what_needs_rows_is_refused_by_name(pair):
    results = pair[0]
    assert not hasattr(results, "resid")
    for words, ask in {
        "resid": lambda: results.resid,
        "predict": lambda: results.predict(),
        "HC3": lambda: results.model.fit("HC3"),
        "splits": lambda: results.model.fit("CCV", splits=[True, False]),
        "resample": lambda: results.model.fit("TSCB", method="resample"),
    }.items():
        with pytest.raises(
            ccvreg.NotApplicableError, match=f"{words}.* needs the rows.*ccvreg.ols"
        ):
            ask()


def test_results_pickle_without_the_source(data, parquet):
    path = parquet(data)
    results = ccvreg.lazy.ols("y ~ home_w + x", path, assignment="home", **DESIGN).fit("CR2")
    stored = pickle.dumps(results)
    path.unlink()
    loaded = pickle.loads(stored)
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.t_test("home_w = x").pvalue == results.t_test("home_w = x").pvalue
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("ccvreg") and "._" in word]
    with pytest.raises(ccvreg.NotApplicableError, match="no source"):
        loaded.model.fit()


@pytest.mark.filterwarnings("ignore::ccvreg.FewClustersWarning")
def test_a_result_saved_in_format_1_opens():
    """ccvreg 0.1.0 saved this lazy fit of the rows in the CSV file beside it."""
    stored = sm.load(Path(__file__).with_name("format-1.pickle"))
    rows = pd.read_csv(Path(__file__).with_name("format-1.csv"))
    design = {"groups": "state", "weights": "wt", "assignment": "home", "qk": 0.5}
    model = in_memory("y ~ home_w + x | state", rows, **design)
    fresh = model.fit(cov_type="CCV")  # With fixed effects, that version's CCV-BC was equation 20.
    assert_allclose(stored.conf_int(), fresh.conf_int(), rtol=1e-7)
    assert_allclose(stored.compare().table[:4], fresh.compare().table[:4], rtol=1e-7)
    assert f"({fresh.bse['home_w']:.3f})" in str(ccvreg.table([stored]))
    again, now = (each.diagnose().results.bse["home_w"] for each in (stored, fresh))
    assert_allclose(again, now, rtol=1e-7)


def test_a_table_says_that_a_fit_is_weighted(data, parquet, tmp_path):
    design = {"weights": "wt", **DESIGN}
    found = ccvreg.lazy.ols("y ~ w", parquet(data), **design).fit("cluster", use_t=True)
    found.save(tmp_path / "saved")
    expected = str(
        ccvreg.table([in_memory("y ~ w", data, **design).fit("cluster", use_t=True)] * 2)
    )
    assert "Weighted" in expected
    assert str(ccvreg.table([found, sm.load(tmp_path / "saved")])) == expected


def test_few_scans_with_small_answers(tmp_path, answers):
    path = str(tmp_path / "rows.parquet")
    columns = "i % 20 AS g, (hash(i) % 2)::INT AS w, sin(i) AS x, cos(i * 1.7) + i % 20 AS y"
    duckdb.sql(f"SELECT {columns} FROM range(300000) t(i)").write_parquet(path)
    model = ccvreg.lazy.ols("y ~ w + x", path, groups="g", qk=1)
    with pytest.raises(ccvreg.InputError, match="Did you mean 'CCV'"):
        model.fit("CVV")
    assert answers == []
    model.fit("CCV", n_splits=500).summary()
    model.fit("TSCB", n_boot=3000, qk=0.5)
    assert answers == [20_000, 40, 40]


@pytest.mark.slow
def test_importing_ccvreg_loads_no_engine():
    code = "import sys, ccvreg; print({'duckdb', 'ccvreg.lazy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


ENDLESS = """
import sys, ccvreg.lazy
from ccvreg.lazy._sources import files

scratch = files.Scratch()
connection = scratch.connection
rows = connection.sql("SELECT i % 9 AS g, sin(i) AS y FROM range(10000000000000) t(i)")
if sys.argv[1] == "files":
    ccvreg.lazy._model.open_source = lambda *_: files.FileSource(scratch, rows)
if sys.argv[1] == "polars":
    import polars as pl

    side = pl.LazyFrame({"i": range(1000000)})
    rows = side.join(side, how="cross").select(g=pl.col("i_right") % 9, y=pl.col("i").sin())
sys.stderr.isatty = lambda: True
try:
    ccvreg.lazy.ols("y ~ 1", rows, groups="g").fit()
except KeyboardInterrupt:
    print("stopped", connection.sql("SELECT 1").fetchall()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("kind", ["files", "relation", "polars"])
def test_a_long_scan_shows_progress_and_stops_at_ctrl_c(kind):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", code, kind], **pipes) as child:
        try:
            shown = b""
            while b"Summing the rows" not in shown and child.poll() is None:
                shown += child.stderr.read1()
            child.send_signal(signal.SIGINT)
            assert b"stopped (1,)" in child.communicate(timeout=60)[0]
        finally:
            child.kill()


def test_a_diagnosis_survives_pickling(data, parquet):
    found = ccvreg.lazy.ols("y ~ w", parquet(data), **DESIGN).fit().diagnose()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
