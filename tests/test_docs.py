"""The manual's examples run, its commands parse, and its tables are the committed results."""

import doctest
import re
import shlex
from importlib import import_module

import pytest

from benchmarks import fill_docs
from dmpjnet.commands import parser
from dmpjnet.commands.main import main
from dmpjnet.models import registry
from tests.samples import ROOT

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
    class Parsed(Exception):
        pass

    def parse_and_stop(self, arguments, parse=parser.Parser.parse):
        parse(self, arguments)
        raise Parsed

    monkeypatch.setattr(parser.Parser, "parse", parse_and_stop)
    monkeypatch.setattr(parser, "read_config", lambda _: {})
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line.replace("python train.py", "dmpjnet train"), comments=True)
        if words[:1] == ["dmpjnet"]:
            with pytest.raises(Parsed):
                main(words[1:])
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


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
    ],
)
def test_docstring_examples(module):
    result = doctest.testmod(import_module(f"dmpjnet.{module}"))
    assert result.attempted and not result.failed
