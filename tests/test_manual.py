"""Runs the code in the README, the docs and the notebooks, at a small size."""

import ast
import importlib
import re
import shlex
import sys

import nbformat
import pytest
import typer
from IPython.core.formatters import DisplayFormatter
from matplotlib import pyplot

from dpe_bench import cli
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALL = {
    "bench": ["--instances", "2"],
    "sweep": ["--instances", "2"],
    "train": ["--steps", "64", "--set", "validation_instances=1"],
    "reproduce": ["--draws", "1"],
}


def run_command(line, page):
    if page.name == "own_model.md":  # bid_price would be fitted for seconds at each point
        line = line.replace(",bid_price", "")
    words = shlex.split(line)[1:]
    # These need a cluster, data that is not shipped, or minutes; their flags are still checked.
    if page.name == "results.md" or re.search("--dask|city|reproduce --", line):
        command = typer.main.get_command(cli.app).commands[words[0]]
        assert command.make_context(words[0], words[1:]).params
    else:
        assert not cli.app([*words, *SMALL.get(words[0], [])], standalone_mode=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, registry):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    text, namespace = page.read_text(), {}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    # `make clients` runs that page, which needs other projects' libraries.
    for language, code in [] if page.name == "clients.md" else blocks:
        if file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code)
        elif language == "python":
            exec(re.sub(r"\.learn\([\d_]+", ".learn(2_048", code), namespace)
        else:
            for line in re.findall(r"^dpe [^#\n]*", code, re.MULTILINE):
                run_command(line, page)
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if linked.name == "reference.md" and anchor:
            assert f"::: {anchor}\n" in linked.read_text()
        elif anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]


@pytest.mark.parametrize("package", ["dpe_gym", "dpe_gym.worlds", "solvers", "agents", "dpe_bench"])
def test_the_reference_has_every_public_name(package):
    listed = re.findall(rf"^::: {package}\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert set(importlib.import_module(package).__all__) <= set(listed)


def test_the_site_and_the_readme_list_every_page():
    for index in ("zensical.toml", "README.md"):
        assert [page.name for page in PAGES[1:] if page.name not in (ROOT / index).read_text()] == []


def pictures_drawn(cell, namespace):
    """Runs a cell as Jupyter does: it shows the open figures, and a last value with no semicolon."""
    code, value = ast.parse(cell), None
    last = code.body.pop() if isinstance(code.body[-1], ast.Expr) and not cell.endswith(";") else None
    exec(compile(code, "cell", "exec"), namespace)
    if last is not None:
        value = eval(compile(ast.Expression(last.value), "cell", "eval"), namespace)
    for number in (figures := pyplot.get_fignums()):
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
    return len(figures) + ("image/png" in DisplayFormatter().format(value)[0])


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_has_its_pictures_and_draws_them_again(path, tmp_path, monkeypatch):
    """In this process, as a kernel of its own would take longer to import torch than to run it."""
    monkeypatch.setenv("DPE_SMALL", "1")
    monkeypatch.chdir(tmp_path)
    pyplot.close("all")
    cells, namespace = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"], {}
    stored = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in cells]
    assert [pictures_drawn(cell.source, namespace) for cell in cells] == stored and any(stored)
