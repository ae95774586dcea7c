"""What stands under a table's estimates, and the table in Word."""

import re

import docx
import numpy as np
import pytest
import samples
import statsmodels.formula.api as smf
from samples import study

import ccvreg

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")

ALL = ["std_err", "conf_int", "pvalue"]


@pytest.fixture(scope="module")
def data():
    data = study(n_clusters=12, size=(15, 30))
    return data.assign(v=1 * (data.g < 4), good=1 * (data.y > 0))


@pytest.fixture(scope="module")
def drawn(data):
    return ccvreg.ols("y ~ v + x", data, groups="g").fit()


def numbers(table, term):
    return table.table.loc[term].iloc[:, 0]


def test_intervals_and_pvalues_are_statsmodels(data):
    theirs = smf.ols("y ~ w + x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.g}, use_t=True
    )
    ours = ccvreg.ols("y ~ w + x", data, groups="g").fit("cluster", use_t=True)
    test = theirs.t_test("w - x")
    low, high = test.conf_int(0.1)[0]
    for fit in (ours, theirs):
        table = ccvreg.table([fit], keep="w - x", show=ALL, alpha=0.1, digits=3)
        found = numbers(table, "w - x")[["ci_lower", "ci_upper", "pvalue"]]
        assert found.tolist() == pytest.approx([low, high, float(test.pvalue)], rel=1e-8)
        assert table.as_frame().loc["90% interval"].item() == f"[{low:.3f}, {high:.3f}]"


def test_they_follow_the_errors_of_the_stars(data):
    fit = ccvreg.ols("y ~ v", data, groups="g").fit("nonrobust")
    for stars, cov_type in ((False, "HC1"), ("CR2", "CR2")):
        table = ccvreg.table([fit], ["HC1", "CR2"], "v", show=ALL, stars=stars)
        own = fit.model.fit(cov_type)
        expected = [*np.asarray(own.conf_int())[1], np.asarray(own.pvalues)[1]]
        assert numbers(table, "v")[-3:].tolist() == pytest.approx(expected)


def test_the_interval_is_the_advised_tests(drawn):
    table = ccvreg.table([drawn], keep="v", show="conf_int")
    assert numbers(table, "v").tolist() == [drawn.params["v"], *drawn.conf_int().loc["v"]]
    assert "( )" not in str(table) and "invert the advised tests" in table.notes[0]


def test_a_ratio_has_the_interval_of_its_logarithm(data):
    fit = ccvreg.logit("good ~ x", data, groups="g").fit("cluster")
    found = numbers(ccvreg.table([fit.get_ratios()], keep="x", show="conf_int"), "x")
    assert found[1:].tolist() == pytest.approx(np.exp(fit.conf_int().loc["x"]).tolist())


def test_every_piece_of_a_set_is_shown(data):
    rng = np.random.default_rng(3)
    weak = data.assign(z=rng.normal(size=len(data)), d=rng.normal(size=len(data)))
    fit = ccvreg.iv("y ~ 1 | d ~ z", weak.assign(y=weak.y + 5 * weak.z)).fit()
    (_, first), (second, _) = fit.conf_set()["d"]
    cell = ccvreg.table([fit], keep="d", show="conf_int", digits=1).as_frame().loc["95% interval"]
    assert cell.item() == f"[-inf, {first:.1f}] and [{second:.1f}, inf]"


def test_stars_by_draws_come_with_their_pvalues(drawn):
    assert numbers(ccvreg.table([drawn], stars=True), "v")["pvalue"] == drawn.pvalues["v"]
    for options in ({"stars": True, "show": "std_err"}, {"stars": True, "cov_types": "CR2"}, {}):
        assert "pvalue" not in numbers(ccvreg.table([drawn], **options), "v")


def test_an_adjusted_pvalue_does_not_repeat_the_single_one(data):
    fits = [ccvreg.ols(f"{y} ~ w", data, groups="g").fit("cluster") for y in ("y", "x")]
    table = ccvreg.table(fits, keep="w", show="pvalue", adjusted="holm")
    assert table.as_frame().index[1:4].tolist() == ["w", "p-value", "Holm p-value"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"show": "ci"}, "Each of show must be 'std_err', 'conf_int' or 'pvalue'"),
        ({"show": []}, "show must be a list"),
        ({"show": "pvalue", "cov_types": ["HC1", "CR2"]}, "would not be seen"),
        ({"show": "conf_int", "alpha": 95}, "alpha"),
    ],
)
def test_refusals(drawn, options, words):
    with pytest.raises(ccvreg.InputError, match=words):
        ccvreg.table([drawn], **options)


def test_latex_has_true_minus_signs(data):
    fit = ccvreg.ols("I(y - 9 * x) ~ x", data).fit("HC1")
    low, high = -fit.conf_int().loc["x"]
    source = ccvreg.table([fit], keep="x", show="conf_int", digits=2).as_latex()
    assert f"[$-${low:.2f}, $-${high:.2f}]" in source


def test_word_holds_the_printed_cells_and_the_users_text(drawn, tmp_path):
    label = "<w:t>R&D</w:t> =1+1"
    table = ccvreg.table([drawn, drawn], labels={"v": label}, show=ALL, stars=True)
    table.to_docx(tmp_path / "t.docx", caption="Table\x001")
    found = docx.Document(tmp_path / "t.docx")
    rows = [[cell.text.replace("−", "-") for cell in row.cells] for row in found.tables[0].rows]
    printed = table.as_frame()[: -len(table.notes)].reset_index().values.tolist()
    assert [rows[0], *rows[2:]] == printed and rows[2][0] == label
    caption, notes = (paragraph.text for paragraph in found.paragraphs)
    assert (caption, notes) == ("Table 1", "Notes: " + " ".join(table.notes))


def test_word_does_not_overwrite_a_file_of_another_kind(drawn, tmp_path):
    (path := tmp_path / "data.csv").write_text("y\n1\n")
    with pytest.raises(ccvreg.InputError, match="such as 'table.docx'"):
        ccvreg.table([drawn]).to_docx(path)
    assert path.read_text() == "y\n1\n"


def test_the_notes_use_the_readers_labels_and_tell_only_of_what_is_shown():
    farms = samples.causal("social_insure")
    fits = [
        ccvreg.ols(f"{y} ~ default + age | village", farms, groups="address", treatment="default")
        for y in ("takeup_survey", "literacy")
    ]
    labels = {"default": "Opt out", "village": "district", "age": "Years"}
    more = {"control_mean": True, "adjusted": {"n_draws": 99}}
    text = " ".join(ccvreg.table([m.fit() for m in fits], None, "default", labels, **more).notes)
    assert "Inference on Opt out" in text and "Opt out at 0" in text and "by district" in text
    assert not {"default", "village", "age", "address"} & set(re.findall(r"\w+", text))
    assert len(text.split()) < 110
    balance = ccvreg.balance("age", "default", farms, groups="address", fixed_effects="village")
    assert "Inference on default = 1 " in " ".join(balance.notes)
