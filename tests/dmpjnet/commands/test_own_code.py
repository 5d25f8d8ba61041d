"""MODULE:NAME on the command line, and that a stored file never causes an import."""

import json
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

import lightning as L
import pytest
import yaml

import dmpjnet
from dmpjnet import parts
from dmpjnet.training import callbacks, saver
from tests.samples import metrics_in, rows_in

pytestmark = pytest.mark.usefixtures("no_plots")

SOURCE = """
from pathlib import Path

import torch
from lightning import Callback

import dmpjnet

Path("imported").touch()


class Net(torch.nn.Module):
    def __init__(self, window, hidden=4, layer=torch.nn.Tanh):
        super().__init__()
        linear = torch.nn.Linear
        self.layers = torch.nn.Sequential(linear(window, hidden), layer(), linear(hidden, window))

    def forward(self, y):
        return y + self.layers(y)


class Gate(torch.nn.Sigmoid): ...


class Watcher(Callback): ...


class Warm(dmpjnet.Task):
    def scored(self, clean, hidden):
        return clean > clean.median()


def shift(clean, generator):
    return clean + 2


def quartic(estimate, target):
    return (estimate - target).pow(4).mean()


def bias(estimate, target):
    return (estimate - target).mean()
"""
OWN = {"model": "Net", "degrade": "shift", "task": "Warm", "loss": "quartic", "metrics": "bias"}
OWN = {f"--{flag}": f"own.code:{name}" for flag, name in OWN.items()}
OWN["--options.layer"] = "own.code:Gate"


def flags(*without):
    return " ".join(f"{flag} {name}" for flag, name in OWN.items() if flag not in without)


def forget():
    for name in ("own", "own.code"):
        sys.modules.pop(name, None)
    Path("imported").unlink(missing_ok=True)


@pytest.fixture(autouse=True)
def _own_code(monkeypatch):
    """A module that leaves a file when it is imported, and that any import would find."""
    Path("own").mkdir()
    Path("own/code.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(Path.cwd())
    invalidate_caches()
    yield
    forget()
    parts.IMPORTED.clear()


@pytest.fixture
def data(series_csv):
    return f"--data {series_csv} --epochs 1"


def test_each_part_is_named_on_the_command_line_and_asked_for_again(run, refused, data, series_csv):
    run(f"train {data} {flags()}")
    folder = "runs/own.code-Net-series"
    scores = metrics_in(folder)
    assert (scores["input"]["bias"], scores["input"]["mse"]) == pytest.approx((2, 4))

    forget()
    for command in (
        f"train --init {folder} --out tuned",
        f"train --resume --out {folder}",
        f"evaluate --checkpoint {folder}",
        f"restore {series_csv} -o clean.csv --checkpoint {folder}",
        f"export {folder} -o net.pt2",
    ):
        assert "--model own.code:Net" in refused(command)
    assert "--task own.code:Warm" in refused(f"compare --pretrained {folder}")
    run(f"compare --runs {folder} --out merged")
    assert not Path("imported").exists()
    assert "| bias |" in Path("merged/results.md").read_text()

    for flag, name in OWN.items():
        assert f"{flag} {name}" in refused(f"train --resume --out {folder} {flags(flag)}")
    run(f"evaluate --checkpoint {folder} --out again {flags('--loss')}")
    assert metrics_in("again")["test"] == scores["test"]
    run(f"train --init {folder} --epochs 1 --out tuned {flags()}")
    network = flags("--loss", "--degrade", "--task", "--metrics")
    run(f"restore {series_csv} -o clean.csv --checkpoint {folder} {network}")
    assert "own.code:Net" in refused(f"restore {series_csv} -o other.csv --checkpoint {folder}")
    run(f"compare --pretrained {folder} --out table {flags('--loss')}")
    assert float(rows_in("table/results.csv")[0]["bias"]) == pytest.approx(scores["test"]["bias"])


def test_evaluate_asks_for_the_whole_list_of_degradations(run, refused, data):
    run(f"train {data} --model mean --degrade graph-blur:0.5,own.code:shift --out run")
    assert "--degrade graph-blur:0.5,own.code:shift " in refused("evaluate --checkpoint run")
    told = run("evaluate --checkpoint run --degrade own.code:shift")
    assert "trained with --degrade graph-blur:0.5,own.code:shift" in told
    assert "does not carry over" in run("train --init run --epochs 1 --out tuned")


def test_a_run_that_is_given_its_code_again_resumes_to_the_same_result(run, data, monkeypatch):
    monkeypatch.setattr(saver, "SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(saver, "WORK_PER_SAVE", 0)
    run(f"train {data} --epochs 3 {flags()} --out whole")

    def crash_in_the_third_epoch(self, trainer, *_):
        assert trainer.current_epoch < 2

    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(callbacks.EpochBar, "on_train_batch_end", crash_in_the_third_epoch)
        run(f"train {data} --epochs 3 {flags()} --out broken")
    assert "Resuming" in run("train --resume --out broken --config broken/config.yaml")
    assert metrics_in("broken")["test"] == metrics_in("whole")["test"]


def test_a_stored_trainer_section_may_name_only_lightnings_classes(run, refused, data):
    run(f"train {data} --model mean --out run")
    path = Path("run/config.yaml")
    stored, watcher = yaml.safe_load(path.read_text()), {"class_path": "own.code.Watcher"}
    hook = {"class_path": "LambdaCallback", "init_args": {"setup": "own.code.bias"}}
    Path("theme").write_text(json.dumps({"description": watcher}))
    for section in (
        {"callbacks": [watcher]},
        {"callbacks": json.dumps([watcher])},
        {"callbacks": [hook]},
        {"callbacks": [hook | {"init_args": {"setup": "lightning.pytorch.cli.os.getcwd"}}]},
        {"callbacks": [{"class_path": "RichProgressBar", "init_args": {"theme": "theme"}}]},
        *({name: "own.code.Watcher"} for name in ("logger", "plugins", "strategy", "profiler")),
    ):
        path.write_text(yaml.safe_dump(stored | {"trainer": section}))
        assert f"give --trainer.{next(iter(section))} again" in refused("train --resume --out run")
    path.write_text(yaml.safe_dump(stored | {"options": {"layer": watcher}}))
    refused("train --resume --out run")
    path.write_text(yaml.safe_dump(stored | {"trainer": {"callbacks": [watcher]}}))
    run("train --resume --out run --trainer.callbacks lightning.pytorch.callbacks.Timer")
    run("train --resume --out run")
    assert not Path("imported").exists()
    run("train --resume --out run --trainer.callbacks own.code.Watcher")
    assert Path("imported").exists()


def test_a_checkpoint_from_python_is_given_its_class(run, refused, series_csv):
    data = dmpjnet.SeriesDataModule(series_csv, sigma=2)
    model = dmpjnet.SeriesRestorer(import_module("own.code").Net(12), window=12)
    trainer = L.Trainer(max_steps=2, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    trainer.save_checkpoint("net.ckpt")
    assert "--model MODULE:NAME" in refused("evaluate --checkpoint net.ckpt")
    assert "fixes its network" in refused("evaluate --checkpoint net.ckpt --model gcn")
    run("evaluate --checkpoint net.ckpt --model own.code:Net --out scores")
    wanted = trainer.test(model, data)[0]["test/snr"]
    assert metrics_in("scores")["test"]["snr"] == pytest.approx(wanted)
    run(f"restore {series_csv} -o clean.csv --checkpoint net.ckpt --model own.code:Net")
    run("train --init net.ckpt --model own.code:Net --epochs 1 --out tuned")
    assert "--model own.code:Net" in refused("evaluate --checkpoint tuned")


@pytest.mark.usefixtures("workers_in_process")
def test_compare_tunes_and_tables_own_code_and_scores_new_metrics_without_training(run, data):
    command = f"compare {data} --models own.code:Net,mean --degrade own.code:shift --out out"
    command += " --sweep loss=mae,own.code:quartic --options.own.code:Net.hidden 3"
    run(command)
    names = ["mean_seed0", "own.code-Net_lossmae_seed0", "own.code-Net_lossown.code-quartic_seed0"]
    assert sorted(path.name for path in Path("out/runs").iterdir()) == names
    before = rows_in("out/results.csv")
    assert before[0]["parameters"] == str(12 * 3 + 3 + 3 * 12 + 12)
    assert before[0]["snr"] != before[1]["snr"]

    command += " --metrics mean_error=own.code:bias error=own.code:quartic mre=own.code:bias"
    run(command)
    after = rows_in("out/results.csv")
    assert [row["snr"] for row in after] == [row["snr"] for row in before]
    for row in after:
        assert (float(row["input_mean_error"]), row["error"]) == (pytest.approx(2), "")
        assert float(row["input_error_score"]) == pytest.approx(16)
    assert r"SNR (dB) & mean\_error" in Path("out/results.tex").read_text()
    assert f"| {float(after[2]['mean_error']):.4g} |" in Path("out/results.md").read_text()
    assert "3 of 3 runs are done" in run(command)


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("train --model own.code:Nett", "own.code:Nett cannot be imported"),
        ("train --metrics r2", "[LABEL=]MODULE:NAME"),
        ("train --task impoot", "Did you mean 'impute'?"),
        ("oracle --task own.code:Warm", "only denoises or deblurs"),
        ("restore x.csv --model own.code:Net", "--checkpoint"),
    ],
)
def test_a_wrong_name_is_explained(refused, words, told):
    assert told in refused(words)


@pytest.mark.slow
def test_workers_find_code_in_the_working_folder(run, data):
    sys.path.remove(str(Path.cwd()))
    run(f"compare {data} {flags()} --out out")
    assert float(rows_in("out/results.csv")[0]["input_bias"]) == pytest.approx(2)
