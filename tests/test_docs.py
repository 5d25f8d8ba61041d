"""The manual's examples run, its commands parse, and its tables are the committed results."""

import doctest
import re
import runpy
import shlex
from importlib import import_module

import pytest

from benchmarks import fill_docs
from dmpjnet.models import registry
from tests.samples import ROOT, parses

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))
    namespace = {"__name__": "example"}
    exec("\n".join(blocks(page, "python")), namespace)
    assert "dmpjnet" in namespace


@every_page
def test_commands_have_real_flags_and_links_lead_somewhere(page, monkeypatch):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line.replace("python train.py", "dmpjnet train"), comments=True)
        if words[:1] == ["dmpjnet"]:
            assert parses(words[1:], monkeypatch), line
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_gains(example):
    found = runpy.run_path(str(example))
    assert found["after"] > found["before"] + 0.2


@every_page
def test_no_table_is_stale(page):
    text = page.read_text(encoding="utf-8")
    assert fill_docs.filled(text) == text, "run python -m benchmarks.fill_docs"


@pytest.mark.parametrize(
    "module",
    [
        "graphs",
        "transforms.single",
        "transforms.joint",
        "models.registry",
        "models.loading",
        "models.series",
        "models.video",
        "datamodules.series",
        "datamodules.video",
        "restoring.arrays",
        "restoring.series.clean",
        "screening.flags",
    ],
)
def test_docstring_examples(module):
    result = doctest.testmod(import_module(f"dmpjnet.{module}"))
    assert result.attempted and not result.failed
