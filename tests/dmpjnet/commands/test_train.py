import re
import shlex
import subprocess
import sys
import time
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from dmpjnet import list_models, load_pretrained
from dmpjnet.commands import COMMANDS
from dmpjnet.commands.main import main
from dmpjnet.settings import Settings, flag
from dmpjnet.training import callbacks, saver
from dmpjnet.training.run import train
from tests.samples import (
    CLOSED_FORM,
    ROOT,
    drifting_video,
    metrics_in,
    parses,
    python,
    rows_in,
    sensor_series,
    write_csv,
    write_frames,
)


@pytest.fixture
def quick(series_csv):
    return f"train --data {series_csv} --model dmpjfrft-i-i --sigma 3 --epochs 3"


def test_a_run_leaves_its_files_and_evaluate_repeats_its_score(run, quick):
    printed = run(quick)
    folder = Path("runs/dmpjfrft-i-i-series")
    assert "200 steps × 8 nodes" in printed and "gain" in printed
    expected = "best.ckpt config.yaml filter.png last.ckpt learning_curve.png"
    expected += " metrics.csv metrics.json run.json traces.png"
    assert sorted(path.name for path in folder.glob("[!.]*")) == expected.split()
    run(f"evaluate --checkpoint {folder}/best.ckpt --out again")
    assert all(metrics_in("again")[part] == metrics_in(folder)[part] for part in ("test", "input"))
    assert metrics_in(folder)["input"]["mse"] == pytest.approx(9, rel=0.2)


#: Its steps are dear, and its rate is meant for thousands of them.
BRISK = {"universal": {"lr": 0.02, "batch_size": 1, "trainer": {"limit_train_batches": 6}}}


def learning(folder):
    """The best validation error after training, over that before the first step."""
    first, *later = (float(row["val_mse"]) for row in rows_in(Path(folder, "metrics.csv")))
    return min(later) / first


@pytest.mark.slow
@pytest.mark.parametrize("model", list_models())
def test_every_model_learns_on_a_series_with_gaps_and_dead_sensors(model):
    # `universal` denoises only what the test part itself proves noisy, which takes 40 steps.
    values = sensor_series(250 if model == "universal" else 150, 10)
    values[::17, 2], values[:, 3], values[:, 4] = np.nan, np.nan, 7
    # Closed-form starts are near the best for white noise, so only steps can learn this offset.
    noisy = values + 3 + np.random.default_rng(0).normal(0, 4, values.shape)
    write_csv("x.csv", values, "abcdefghij"), write_csv("y.csv", noisy, "abcdefghij")
    settings = Settings(data="x.csv", noisy="y.csv", model=model, epochs=4, out="run")
    metrics = train(replace(settings, **BRISK.get(model, {})), quiet=True)
    assert metrics["test"]["snr"] > metrics["input"]["snr"] + 0.5
    assert model in CLOSED_FORM or learning("run") < 0.9
    restored = load_pretrained("run")(torch.tensor(values[-7:]))
    # Like `restore`, `universal` invents nothing for a sensor without readings or neighbours.
    empty = torch.tensor([model == "universal" and node == 3 for node in range(10)])
    assert torch.equal(restored.isfinite(), ~empty.expand(7, 10))


@pytest.mark.slow
@pytest.mark.parametrize("model", list_models())
def test_every_model_learns_on_video(model):
    # `universal` must validate on several frames, since it learns single pictures apart.
    clean = drifting_video(16 if model == "universal" else 8, 19, 21)
    noisy = clean + 30 + np.random.default_rng(0).normal(0, 40, clean.shape)
    write_frames("clip", clean), write_frames("copy", noisy.clip(0, 255).astype(np.uint8))
    limits = {"limit_train_batches": 8, "max_epochs": 1}
    settings = Settings(data="clip", noisy="copy", model=model, window=4, batch_size=1, out="run")
    if model == "universal":  # it removes nothing until its estimator is sure of the noise
        settings, limits = replace(settings, batch_size=2), limits | {"limit_train_batches": 130}
    metrics = train(replace(settings, trainer=limits), quiet=True)
    assert metrics["test"]["psnr"] > metrics["input"]["psnr"] and 0 < metrics["test"]["ssim"] < 1
    assert model in CLOSED_FORM or learning("run") < 0.97


def test_deblurring_video_improves_it_and_draws_the_frames(run):
    write_frames("clip", drifting_video(20))
    run(
        "train --data clip --task deblur --window 4 --epochs 1 --out run",
        "--trainer.limit_train_batches=2",
    )
    assert metrics_in("run")["test"]["psnr"] > metrics_in("run")["input"]["psnr"] + 1
    assert Path("run/frames.png").is_file()


@pytest.mark.slow
def test_the_seed_fixes_the_metrics_and_the_config_repeats_the_run(run, quick):
    run(quick, "--out", "a")
    run("train --config a/config.yaml --out b")
    run("train --seed 1 --config a/config.yaml --out c")
    a, b, c = (metrics_in(name)["test"] for name in "abc")
    assert a == b != c


def test_the_best_epoch_is_tested_not_the_last(run, quick):
    run(quick, *["--protocol", "paper", "--lr", "0.5", "--epochs", "12", "--out", "run"])
    errors = [float(row["val_mse"]) for row in rows_in("run/metrics.csv")]
    assert (
        metrics_in("run")["val"]["mse"] == pytest.approx(min(errors)) and min(errors) < errors[-1]
    )


@pytest.mark.parametrize(
    "model", ["dmpjfrft-i-i", pytest.param("dmpjfrft-adaptive", marks=pytest.mark.slow)]
)
def test_an_interrupted_run_resumes_to_the_same_result(run, quick, monkeypatch, capsys, model):
    monkeypatch.setattr(saver, "SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(saver, "WORK_PER_SAVE", 0)
    run(quick, "--model", model, "--out", "whole")

    def crash_in_the_third_epoch(self, trainer, *_):
        assert trainer.current_epoch < 2

    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(callbacks.EpochBar, "on_train_batch_end", crash_in_the_third_epoch)
        run(quick, "--model", model, "--out", "broken")
    capsys.readouterr()
    assert "epoch 1," not in run("train --resume --out broken")
    assert metrics_in("broken")["test"] == metrics_in("whole")["test"]
    assert rows_in("broken/metrics.csv") == rows_in("whole/metrics.csv")


@pytest.mark.slow
def test_a_killed_run_resumes(run, quick):
    command = [
        sys.executable,
        ROOT / "train.py",
        *quick.split()[1:],
        "--epochs",
        "9999",
        "--out",
        "run",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not Path("run/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    done = torch.load("run/last.ckpt", weights_only=True)["epoch"] + 1
    run(f"train --resume --out run --epochs {done + 2}")
    assert [int(row["epoch"]) for row in rows_in("run/metrics.csv")] == list(range(done + 3))


def test_results_are_never_replaced_unasked(run, refused, quick):
    run(quick, "--out", "run")
    before = Path("run/best.ckpt").read_bytes()
    assert "--resume or --overwrite" in refused(quick, "--out", "run")
    assert "--sigma 3.0, not 4.0" in refused("train --out run --resume --sigma 4")
    refused(quick, *["--out", "run", "--overwrite", "--steps", "10"])
    assert "--overwrite" in refused("evaluate --checkpoint run --out run")
    assert Path("run/best.ckpt").read_bytes() == before


@pytest.mark.slow
def test_fine_tuning_starts_from_the_stored_weights(run, refused, quick, series_csv):
    run(quick, "--out", "first")
    run(f"train --data {series_csv} --sigma 3 --init first/best.ckpt --epochs 1 --out second")
    first, second = (
        [float(row["val_mse"]) for row in rows_in(f"{n}/metrics.csv")] for n in ("first", "second")
    )
    assert second[0] == pytest.approx(min(first))
    assert "144 sensors, but the checkpoint is for a graph of 8" in refused(
        "train --init first --data weather"
    )
    assert "cannot change" in refused("train --init first --model gcn")


def test_mixed_precision_trains(run, quick):
    run(quick, "--trainer.precision=bf16-mixed", "--out=run")
    assert learning("run") < 0.9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--modle gcn", "Did you mean '--model'?"),
        ("--model chebnet", "Did you mean 'chebynet'?"),
        ("--data pems8", "Did you mean 'pems08'?"),
        ("--data sst --data-dir nowhere", "dmpjnet download sst"),
        ("--gso laplace", "Choose from: adj, lap"),
        ("--sigma -1", "--sigma must be at least 0"),
        ("--sigma nan", "sigma"),
        ("--epochs many", "epochs"),
        ("--steps 12", "too short"),
        ("--window 100", "too short"),
        ("--trainer.max_epoch 2", "Did you mean 'max_epochs'?"),
        ("--trainer.precision 13", "--trainer"),
        ("--options.ordr 1", "Did you mean 'order'?"),
        ("--options.order high", "takes a float"),
        ("--lr 1e9", "diverged"),
        ("--config none.yaml", "no config file"),
    ],
)
def test_a_mistake_gets_one_clear_message(refused, quick, flags, message):
    assert message in refused(quick, *flags.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle: gcn", "Did you mean 'model'?"),
        ("lr: fast", "lr"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is set twice"),
        ("version: 2", "Upgrade"),
        ("data: !!python/object/apply:os.getcwd []", "line 1"),
    ],
)
def test_a_bad_config_is_named(refused, text, message):
    Path("run.yaml").write_text(text)
    error = refused("train --config run.yaml")
    assert "run.yaml" in error and message in error


def test_a_config_as_windows_saves_it(run, series_csv):
    text = f"data: {series_csv}\r\nmodel: mean\r\nbatch-size: 4\r\nlr: 1e-3\r\n"
    Path("run.yaml").write_text(text, encoding="utf-16", newline="")
    run("train --config run.yaml --out run")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (stored["batch_size"], stored["lr"], stored["version"]) == (4, 0.001, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "answer"),
    [
        (f"machine 127.0.0.1:8080 login user password {'a' * 40}", "True"),
        (f"default login user password {'a' * 40}", "True"),
        (f"machine 127.0.0.1:9090 login user password {'a' * 40}", "False"),
        ("machine 127.0.0.1:8080 login user password short", "wandb login --relogin"),
    ],
)
def test_a_login_to_a_self_hosted_wandb_is_found(tmp_path, entry, answer):
    Path("settings").write_text("[default]\nbase_url = http://127.0.0.1:8080\n")
    Path("netrc").write_text(f"{entry}\n")
    code = "from dmpjnet.training.weights_and_biases import DmpjnetError, is_logged_in\n"
    code += "try: print(is_logged_in())\nexcept DmpjnetError as error: print(error)"
    folders = {f"WANDB_{kind}_DIR": str(tmp_path) for kind in ("CONFIG", "CACHE")}
    # The mode stays offline. These make W&B look for a key even so, and ask no server whose it is.
    looks = {"WANDB_X_CLI_ONLY_MODE": "true", "WANDB_SILENT": "true"}
    assert answer in python("-c", code, NETRC="netrc", **folders, **looks).splitlines()[-1]


@pytest.mark.slow
def test_callbacks_can_watch_either_name_of_a_score(run, quick):
    for monitor in ("val_snr", "val/snr"):
        arguments = f"{{monitor: {monitor}, mode: max, min_delta: 99, patience: 1}}"
        stopper = f"[{{class_path: EarlyStopping, init_args: {arguments}}}]"
        run(quick, "--epochs=9", "--out=run", "--overwrite", "--trainer.callbacks", stopper)
        assert rows_in("run/metrics.csv")[-1]["epoch"] == "2"


def test_help_is_plain_and_its_examples_parse(capsys, monkeypatch):
    pages = {}
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            main([command, "--help"])
        pages[command] = capsys.readouterr().out
        assert not re.search(r"null|type:|0x|None|Union", pages[command])
    assert all(flag(spec.name) in pages["train"] for spec in fields(Settings))
    for command, page in pages.items():
        examples = re.findall(rf"^  dmpjnet ({command} .*)", page, re.MULTILINE)
        assert examples and all(parses(shlex.split(line), monkeypatch) for line in examples)


@pytest.mark.slow
def test_the_papers_figure_on_pems08(real_data):
    settings = Settings(data="pems08", model="dmpjfrft-i-i", protocol="paper", out="run")
    assert train(settings, quiet=True)["test"]["snr"] > 13.95 - 0.5
