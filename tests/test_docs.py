"""The examples in the README, the docs and the notebooks run, and the pages stay true."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import ccvreg
from ccvreg._inference.registry import ESTIMATORS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    if page.name == "README.md":
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        assert set(blocks(page, "text")[0].splitlines()) - {"..."} <= set(printed)


def test_the_command_shows_the_advice():
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-m", "ccvreg"], encoding="utf-8"
    )
    assert (
        "p = 0.0002" in printed and "p = 0.074" in printed and "CCV-BC   std err 0.00956" in printed
    )


def test_the_rules_are_those_of_the_code():
    rules = runpy.run_path(str(ROOT / "docs" / "_site" / "generate.py"))["rules"]
    assert read(ROOT / "docs" / "rules.md") == rules(), "Run docs/_site/generate.py."
    assert not re.search(r"^\| `[^`]*` \|  \|", rules(), re.MULTILINE), (
        "A condition lacks its docstring."
    )


def test_every_work_that_a_page_cites_is_in_the_bibliography():
    entries = read(ROOT / "docs" / "bibliography.md").splitlines()
    for page in (page for page in PAGES if page.stem != "bibliography"):
        cited = re.findall(
            r"([A-Z][\w'-]+)(?: et al\.)?(?:,| \(|\s\()\s?((?:19|20)\d\d)\)", read(page)
        )
        for name, year in cited:
            assert any(name in each and f"({year})" in each for each in entries), (page.name, name)


def test_the_release_is_named_alike_everywhere():
    for name in ("CITATION.cff", "docs/changelog.md", "docs/methods.md"):
        assert ccvreg.__version__ in read(ROOT / name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in read(PAGES[0])
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_is_complete():
    page = read(ROOT / "docs" / "reference.md")
    names = [name for name in ccvreg.__all__ if not name.endswith(("Error", "Warning"))]
    assert [name for name in names if not re.search(rf"ccvreg\.{name}\b", page)] == []
    page = read(ROOT / "docs" / "api.md")
    assert [e.name for e in ESTIMATORS if not e.native and f'"{e.name}"' not in page] == []


@pytest.mark.slow
def test_importing_loads_no_extra():
    code = "import sys, ccvreg; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "duckdb", "pyfixest", "pyspark", "joblib"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "Commit it with its outputs."
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
