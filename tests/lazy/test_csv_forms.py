"""Numbers as people write them, and the rows that they put around a table."""

import bz2
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from lazy.lazy_cases import assert_as_statsmodels, quiet_fit, slow_but, survey

import ccvreg

FRAME = survey(400, 8)[["state", "y", "w", "x"]].assign(
    y=lambda d: ((d["y"] - 201) * 30_000).round(2), x=lambda d: d["x"].round(2)
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CLEAN.splitlines()
SUMS = ",".join(f"{value:.2f}" for value in FRAME[["y", "w", "x"]].sum())


@pytest.fixture
def read(tmp_path):
    """Save and fit. Hold the fit to statsmodels' of `frame`, and return its notes and warnings."""

    def check(content, frame=FRAME, formula="y ~ w + x", name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        results, warned = quiet_fit(ccvreg.lazy.ols(formula, tmp_path / name, groups="state"))
        assert_as_statsmodels(results, formula, frame, "state")
        notes = " ".join(str(results.summary(compare=False)).split())
        return notes, " ".join(text for kind, text in warned if kind is ccvreg.DataWarning)

    return check


def swapped(old, new):
    return lambda value: f"{value:,.2f}".translate(dict(zip(map(ord, old), new, strict=True)))


def negative(form, positive="{}"):
    return lambda value: (form if value < 0 else positive).format(f"{abs(value):,.2f}")


WRITTEN = {
    "minus": swapped("-", "−"),
    "dash": swapped("-", "–"),
    "brackets": negative("({})"),
    "trailing-minus": negative("{}-"),
    "spaces": swapped(",", " "),
    "no-break": swapped(",.", "\u00a0,"),
    "narrow": swapped(",.-", "\u202f,−"),
    "apostrophes": swapped(",", "'"),
    "curly": swapped(",", "’"),
    "dollars": negative("-${}", "${}"),
    "dollars-first": negative("$-{}", "${}"),
    "accounts": negative(" $ ({})", " $ {} "),
    "bracketed-pounds": negative("(£{})", "£{}"),
    "euros": lambda value: swapped(",.", ".,")(value) + "\u00a0€",
    "francs": lambda value: "CHF " + swapped(",", "'")(value),
    "reais": lambda value: "R$ " + swapped(",.", ".,")(value),
    "full-width": swapped("0123456789.,-", "０１２３４５６７８９．，－"),
    "padded": lambda value: f"\u00a0{value}\u200e",
    "as-text": lambda value: f'="{value}"',
}


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(["narrow", "accounts", "euros", "full-width"], WRITTEN))
def test_ways_to_write_a_number(name, read):
    assert not read(FRAME.assign(y=FRAME["y"].map(WRITTEN[name])).to_csv(index=False))[1]


@pytest.mark.slow
@settings(max_examples=5)
@given(st.lists(st.integers(-(10**11), 10**11), min_size=3, max_size=9), st.data())
def test_any_amount_in_any_way(cents, data):
    values = pd.Series([*cents, 123_456_789, 25]) / 100
    write = WRITTEN[data.draw(st.sampled_from(list(WRITTEN)))]
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"i": values.index, "y": values.map(write)}).to_csv(Path(folder) / "a.csv")
        found = ccvreg.lazy.ols("y ~ i", folder).fit()
    expected = smf.ols("y ~ i", {"y": values, "i": np.arange(len(values))}).fit()
    assert found.params.values == pytest.approx(expected.params.values, rel=1e-9, abs=1e-5)


def test_levels_with_a_typographic_minus(read):
    frame = FRAME.assign(x=FRAME.index % 5 - 2)
    read(frame.to_csv(index=False).replace("-", "−"), frame, "y ~ C(x)")


def test_percentages_are_fractions(read):
    tenths = FRAME.index % 10
    written = FRAME.assign(x=[f"0.{n}%" for n in tenths]).to_csv(index=False)
    frame = FRAME.assign(x=[float(f"0.00{n}") for n in tenths])
    assert "5% is 0.05" in read(written, frame, "y ~ x + I(x >= 0.007)")[1]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["$1.50", "€2.50"], r"mixes units, as in '\$1.50' and '€2.50'"),
        (["5%", "0.05"], "mixes units"),
        (["(1.5)", "-2.5"], "mixes brackets and minus signs"),
        (["1.5", "(-2.5)"], r"such as '\(-2.5\)'"),
        (["1.5", "12 34"], "such as '12 34'"),
        (["1.5", "-"], "such as '-'"),
        (["1.5", "2$5"], r"such as '2\$5'"),
    ],
)
def test_numbers_in_doubt_are_refused(cells, words, read):
    with pytest.raises(ccvreg.InputError, match=words):
        read(FRAME.assign(x=np.resize(cells, len(FRAME))).to_csv(index=False))


def test_marks_of_missing_values(read):
    frame = FRAME.astype(object)
    frame.loc[:5, "x"] = [".a", ".z", "#DIV/0!", "#VALUE!", "..", "None"]
    frame.loc[6:7, "state"] = ["#REF!", ".b"]
    notes, _ = read(frame.to_csv(index=False), FRAME[8:])
    assert "'x' has 4 cells such as '#DIV/0!', read as missing" in notes


def test_categories_stay_categories(read):
    frame = FRAME.assign(
        x=np.resize(["None", "Some", "Many"], len(FRAME)), w=FRAME["w"].map({0: "1-4", 1: "5-9"})
    )
    read(frame.to_csv(index=False), frame)


def from_r(delimiter, header=()):
    rows = [[*header, *(f'"{name}"' for name in FRAME)]]
    rows += [[f'"{i + 1}"', f'"{s}"', *map(str, rest)] for i, s, *rest in FRAME.itertuples()]
    return "".join(delimiter.join(row) + "\n" for row in rows)


AROUND = {
    "write.table": (from_r(" "), "R's row names"),
    "write.table-tabs": (from_r("\t"), "R's row names"),
    "write.csv": (from_r(",", ['""']), ""),
    "final-delimiter": (HEADER + "\n" + ",\n".join([*LINES, ""]), "a field that has no name"),
    "footnote": (CLEAN + "\nSource: census, 2020\n* Provisional", "2 lines of text at the end"),
    "padded-footnote": (CLEAN + '"Weighted, and\nrounded to cents",,,\n', "1 line of text"),
    "fence": (f"```csv\n{CLEAN}```", "1 line of text at the end"),
    "dated": (CLEAN + "Survey of all firms, 2020\n", "1 line of text"),
    "savetxt": ("# " + CLEAN, ""),
    "numbered": ("\n".join([HEADER, "(1),(2),(3),(4)", *LINES, ""]), "below the header"),
    "psql": (CLEAN + "(400 rows)\n", "'(400 rows)'"),
    "units": ("\n".join([HEADER, ",$1000,0/1,(kg)", *LINES, ""]), "below the header"),
    "markdown": (
        "".join(f"| {row.replace(',', ' | ')} |\n" for row in [HEADER, "-,-,-,-", *LINES]),
        "below the header",
    ),
    "repeats": (
        "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:300], "\ufeff" + HEADER, *LINES[300:], ""]),
        "2 repeats of the header",
    ),
}


@pytest.mark.parametrize("name", slow_but(["write.table", "footnote", "units", "repeats"], AROUND))
def test_rows_around_the_data(name, read):
    notes, warned = read(AROUND[name][0])
    assert AROUND[name][1] in notes and "Dropped" not in notes and not warned


def test_row_names_without_quotes_warn(read):
    assert "row names" in read(FRAME.to_csv(index_label=False))[1]
    with pytest.raises(ccvreg.InputError, match="have 5 fields, .* the header has 4"):
        read(HEADER + "\n" + ",1\n".join([*LINES, ""]))


TOTALS = {
    "named": f"{CLEAN}Total,{SUMS}\n",
    "noted": f"{CLEAN},,,\nGrand Total:,{SUMS}\n\nSource: census\n".replace("\n", "\r\n"),
    "first": "\n".join([HEADER, f"TOTAL,{SUMS}", *LINES, ""]),
    "any-name": f"{CLEAN}Yhteensä,{SUMS}\n",
    "no-name": f"{CLEAN},{SUMS}\n",
    "utf-16": f"{CLEAN}合計,{SUMS}\n".encode("utf-16"),
    "gzip": gzip.compress(f"{CLEAN}Total,{SUMS}\n".encode()),
}


@pytest.mark.parametrize("name", slow_but(["noted", "any-name", "gzip"], TOTALS))
def test_a_row_of_totals_is_left_out(name, read):
    _, warned = read(TOTALS[name], name="data.csv" + ".gz" * (name == "gzip"))
    assert "Left out a row of totals" in warned


def test_subtotals_are_left_out(read):
    rows = [HEADER, *LINES[:99], "Subtotal,1,2,3", *LINES[99:], ""]
    assert "Left out rows of totals" in read("\n".join(rows))[1]
    numbered = "\n".join([*rows, "All states,1,2,3\n"]).replace("\ns0", "\n")
    assert "'All states,1,2,3'" in read(numbered.replace("Subtotal", "3 Total"))[1]


@pytest.mark.parametrize(
    "labels", ["Mean,Std. dev.,Min,Max", "count,mean,std,min,25%,max", "Sum,SD,N"]
)
def test_rows_of_statistics_are_left_out(labels, read):
    footer = "".join(f"{label},1,2,3\n" for label in labels.split(","))
    assert "Left out a row of totals" in read(f"{CLEAN}{footer}\nSource: census\n")[1]


@pytest.mark.parametrize("footer", ["", "Source: census\n", "Average,1,2,3\n"])
def test_names_that_resemble_statistics_are_data(footer, read):
    frame = FRAME.assign(state=[*FRAME["state"][:-2], "Max", "SE"])
    read(frame.to_csv(index=False) + footer, frame)


@pytest.mark.parametrize(("least", "mark"), [(0, ","), (1000, ","), (0, ".")])
def test_whole_numbers_with_thousands_separators(least, mark, read):
    frame = FRAME.assign(y=FRAME["y"].abs().round() % 9000 + least)
    written = frame.assign(y=frame["y"].map("{:,.0f}".format).str.replace(",", mark))
    layout = {"sep": ";", "decimal": ","} if mark == "." else {}
    assert "separates thousands" in read(written.to_csv(index=False, **layout), frame)[0]


def test_a_column_all_in_brackets_may_hold_codes(read):
    frame = FRAME.assign(x=np.resize([-1, -2, -3], len(FRAME)))
    written = frame.assign(x=(-frame["x"]).map("({})".format)).to_csv(index=False)
    assert "If they are categories" in read(written, frame)[1]


@pytest.mark.parametrize("bins", [["(0, 5]", "(5, 10]"], ["[0,5)", "[5,10]"]])
def test_bins_are_categories(bins, read):
    frame = FRAME.assign(x=np.resize(bins, len(FRAME)))
    read(frame.to_csv(index=False), frame)


def test_the_province_of_nan_is_a_category(read):
    frame = FRAME.assign(x=np.resize(["Krabi", "Nan", "Tak"], len(FRAME)))
    read(frame.to_csv(index=False), frame.astype({"x": "category"}))


def test_whole_amounts_of_money(read):
    frame = FRAME.assign(y=FRAME["y"].abs().round() % 9000)
    assert not read(frame.assign(y=frame["y"].map("${:,.0f}".format)).to_csv(), frame)[1]


def test_data_that_resemble_totals_are_kept(read):
    frame = FRAME.replace({"state": {FRAME["state"].iloc[-1]: "Total"}})
    frame.loc[len(frame) - 1, "y"] = 1e9
    assert "such as 'Total' in column 'state' as data" in read(frame.to_csv(index=False), frame)[1]


@pytest.mark.slow
def test_namibia(read):
    def coded(codes):
        return FRAME.assign(state=[codes.split()[int(s[1:])] for s in FRAME["state"]])

    countries, states = coded("NA ZA BW DE FR KE US IN"), coded("NA NY CA TX OH WA DE IN")
    assert "was read as a code" in read(countries.to_csv(index=False), countries)[1]
    assert "was read as missing" in read(states.to_csv(), states[states["state"] != "NA"])[1]
    quoted = countries.to_csv(index=False, quoting=2)
    assert "was read as a code" in read(quoted, countries)[1]
    assert not read(quoted.replace('"NA"', "NA"), countries[countries["state"] != "NA"])[1]


def test_bzip2_of_any_block_size(read):
    read(bz2.compress(CLEAN.encode(), 1), name="data.csv.bz2")


def test_a_partitioned_folder(tmp_path):
    for x, part in FRAME.assign(x=FRAME["x"].round() / 2 + 0).groupby("x"):
        (tmp_path / f"x={x}").mkdir()
        part.drop(columns="x").to_csv(tmp_path / f"x={x}" / "part.csv", index=False)
    found = ccvreg.lazy.ols("y ~ w + x", tmp_path, groups="state").fit()
    assert_as_statsmodels(found, "y ~ w + x", FRAME.assign(x=FRAME["x"].round() / 2), "state")
