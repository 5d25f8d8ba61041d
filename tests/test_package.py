"""The package as users install it, and what importing it costs."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.samples import ROOT, metrics_in, python

HEAVY = "{'torch', 'lightning', 'torch_geometric', 'wandb'}"


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("main(['--help']); main(['zoo']); main(['train', '--model', 'typo'])", []),
        ("\nfor name in COMMANDS:\n with suppress(SystemExit): main([name, '--help'])", []),
        ("dmpjnet.DMPJFRFT([[1.0]])", ["torch"]),
        pytest.param(
            "main('train --model jfrft --epochs 1'.split())",
            ["lightning", "torch"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_libraries_load_only_when_needed(code, expected):
    opening = "import sys, json, dmpjnet; from contextlib import suppress\n"
    opening += "from dmpjnet.commands.main import COMMANDS, main\n"
    printed = python(
        "-c", f"{opening}{code}\nprint(json.dumps(sorted({HEAVY} & set(sys.modules))))"
    )
    assert json.loads(printed.splitlines()[-1]) == expected


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_beside_a_users_own_models_package(origin, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    for name in ("dmpjnet", "baselines", "checkpoints", "datamodules", "models"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "NOTICE"):
        shutil.copy(ROOT / name, source)
    pip = ["-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if origin == "wheel":
        python(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        for step in (
            "init -q",
            "add .",
            "-c user.name=test -c user.email=test@example.org commit -qm x",
        ):
            subprocess.run(["git", "-C", source, *step.split()], check=True)
        package = f"git+{source.as_uri()}"
    site = tmp_path / "site"
    python(*pip, "install", *offline, "--target", site, package)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "dmpjnet"}

    Path("models").mkdir()
    Path("models/__init__.py").write_text("raise ImportError('the wrong models')")
    path = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(site)])}
    assert "gcn.weather" in python(site / "bin/dmpjnet", "zoo", **path)
    if origin == "wheel":
        python(site / "bin/dmpjnet", *["train", "--epochs", "1", "--out", "run"], **path)
        assert metrics_in("run")["test"]["snr"] > metrics_in("run")["input"]["snr"] + 4
        every_entry = "[d.load_pretrained(n) for n in d.list_pretrained()]"
        printed = python(
            "-c", f"import dmpjnet as d; {every_entry}; print(d.models.zoo.FOLDER)", **path
        )
        assert printed.strip() == str(site / "dmpjnet/checkpoints")
