"""The manual's examples run, its commands parse, its tables are fresh and its API is whole."""

import doctest
import inspect
import re
import runpy
import shlex
from importlib import import_module

import pytest

import dmpjnet
from benchmarks import fill_docs
from dmpjnet.models import registry
from tests.samples import ROOT, parses

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dmpjnet, dmpjnet.degradations, dmpjnet.tasks, dmpjnet.graphs)
    for name in module.__all__
}
every_public_name = pytest.mark.parametrize("name", PUBLIC)


def modules_with_doctests():
    for folder in ("dmpjnet", "baselines", "checkpoints", "datamodules", "models"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in path.read_text(encoding="utf-8"):
                name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                yield f"dmpjnet.{name.removeprefix('dmpjnet.')}".removesuffix(".__init__")


def section(public, title):
    """The indented lines under a title of a Google-style docstring. An inherited one won't do."""
    found = re.search(
        rf"(?m)^{title}:\n((?: +.*\n|\n)+)", inspect.cleandoc(public.__doc__ or "") + "\n"
    )
    return found[1] if found else ""


def parameters(public):
    """The names that a function or a constructor takes, if it is ours and not Python's."""
    function = public.__init__ if inspect.isclass(public) else public
    if not (inspect.isfunction(function) and function.__module__.startswith("dmpjnet")):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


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


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_gains(example):
    found = runpy.run_path(str(example))
    assert found["after"] > found["before"] + 0.2


@every_page
def test_no_table_is_stale(page):
    text = page.read_text(encoding="utf-8")
    assert fill_docs.filled(text) == text, "run python -m benchmarks.fill_docs"


@pytest.mark.parametrize("module", list(modules_with_doctests()))
def test_docstring_examples(module, monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))
    result = doctest.testmod(import_module(module))
    assert result.attempted and not result.failed


@every_public_name
def test_a_public_name_documents_its_arguments_and_its_result(name):
    public = PUBLIC[name]
    documented = re.findall(r"(?m)^ {4}\**(\w+)(?: \(.*\))?:", section(public, "Args"))
    assert [parameter for parameter in parameters(public) if parameter not in documented] == []
    if inspect.isfunction(public) and public.__annotations__["return"] not in (None, "None"):
        assert section(public, "Returns").strip()


@every_public_name
def test_a_public_name_has_an_example_that_is_run(name):
    public = PUBLIC[name]
    examples = doctest.DocTestParser().get_examples(section(public, "Example"))
    assert any(not example.options.get(doctest.SKIP) for example in examples)
    assert inspect.getmodule(public).__name__ in modules_with_doctests()


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    result = type(dmpjnet.clean([1.0, 2.0, 3.0] * 10, checkpoint="none"))
    wanted = [*PUBLIC, "dmpjnet.restoring.thresholds", "dmpjnet.formats.columns.thresholds"]
    wanted += [f"{result.__module__}.{result.__name__}"]
    assert sorted(re.findall(r"(?m)^::: (\S+)", text)) == sorted(wanted)
