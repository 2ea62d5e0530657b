"""The manual's examples and the notebooks run, and the package installs."""

import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import lvjax
from lvjax.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    manual = "".join(page.read_text() for page in PAGES)
    assert [
        name for name in lvjax.__all__ if f".{name}\n" not in manual or not hasattr(lvjax, name)
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_commands_and_python_examples(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(console|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() * (language == "console"):
            assert not app(line.split()[1:], standalone_mode=False)
    assert names["fit"].converged


def test_the_job_example(examples, monkeypatch):
    monkeypatch.chdir(examples / "ftse")
    assert lvjax.calibrate(tomllib.loads(blocks(ROOT / "docs" / "jobs.md", "toml")[0])).converged


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900).execute()
    assert [cell for cell in notebook.cells if cell.cell_type == "code"][-1].outputs


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_stored_with_its_results_and_no_notices(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert all(cell.outputs for cell in cells)
    assert {output.output_type for cell in cells for output in cell.outputs} == {"execute_result"}


@pytest.mark.slow
def test_the_wheel_holds_the_examples_and_the_type_marker(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT],
        check=True,
    )
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {
        "lvjax/py.typed",
        "lvjax/examples/jgb/quotes.csv",
        "lvjax/models/local_vol/job.py",
    } <= set(names)
