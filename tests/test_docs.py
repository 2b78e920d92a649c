"""The examples of the manual and the notebooks run, and the manual covers the interface."""

import doctest
import inspect
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest

import pfield as pf
from pfield.chain.kinds import KINDS
from pfield.fields import BUILT_IN
from tests.page_runner import blocks, drawn_figures, is_same_output, run_block, sections
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if {"python", "toml", "sh"} & dict(blocks(p)).keys()],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """An `output` block is what the block before it printed, and a picture is what it drew."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text, pictures in sections(page):
        if language.startswith("output"):
            printed = capsys.readouterr().out
            assert is_same_output(printed, text, is_random="random" in language), printed
        else:
            capsys.readouterr()
            plt.close("all")
            run_block(language, text, names, page.name)
        assert len(drawn_figures()) >= len(pictures), pictures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


PUBLIC = {name: getattr(pf, name) for name in pf.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(pf.plot, name) for name in pf.plot.__all__}


def test_every_public_name_has_an_example():
    assert [name for name, each in PUBLIC.items() if ">>> " not in each.__doc__] == []


@pytest.fixture(scope="module")
def preamble():
    exec(blocks(ROOT / "docs" / "api.md")[0][1], names := {})
    return names


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name, preamble, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = PUBLIC[name], doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(
        public, name, inspect.getmodule(public), dict(preamble)
    ):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_manual_names_everything_public():
    api, files = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "model-files.md")
    )
    assert [
        name
        for name in [*pf.__all__, *pf.plot.__all__]
        if not re.search(rf"`(plot\.)?{name}\b", api)
    ] == []
    kinds = [*BUILT_IN, *(kind for role in KINDS.values() for kind in role)]
    assert [kind for kind in kinds if f"`{kind}`" not in files] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    (copy := tmp_path / path.name).write_bytes(path.read_bytes())
    command = [sys.executable, "-m", "tests.notebook_runner", copy]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
