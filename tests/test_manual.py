"""The tutorials, the snippets of the README and the docs, and the benchmarks, all in small."""

import importlib
import re
import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

import botorch_hetgp
from benchmarks.__main__ import NAMES
from benchmarks.harness import Options

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    if SNIPPET.search(page.read_text())
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HETGP_QUICK", "1")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_opens_as_a_notebook_and_draws_its_figures(script):
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}
    runpy.run_path(str(script), run_name="__main__")
    assert list(Path("figures").glob("*.png"))


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.stem)
def test_the_snippets_of_a_page_run_in_order(page):
    namespace = {}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(compile(snippet, str(page), "exec"), namespace)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: botorch_hetgp\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert set(botorch_hetgp.__all__) <= set(listed)


@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_gives_its_tables(name):
    tables = dict(
        importlib.import_module(f"benchmarks.{name}").run(Options(None, "cpu", 1, quick=True))
    )
    assert tables and all(text.count("\n") >= 2 for text in tables.values())
