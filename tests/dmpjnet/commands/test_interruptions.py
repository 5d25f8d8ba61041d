"""A run that is stopped, requeued or cut short still tests its best weights."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch import nn

import dmpjnet
from dmpjnet.commands.main import main
from dmpjnet.models import registry
from dmpjnet.training import callbacks
from dmpjnet.training.identity import Identity
from tests.samples import ROOT, free_port, loopback, metrics_in, python, rows_in


class Normed(dmpjnet.Network):
    """Has buffers that training changes, and draws random numbers."""

    def __init__(self, graph, window):
        super().__init__(graph, window)
        hidden = [nn.Linear(window, 16), nn.BatchNorm1d(graph.nodes), nn.Dropout(0.1)]
        self.layers = nn.Sequential(*hidden, nn.Linear(16, window))

    def forward(self, y, sigma=None):
        return self.layers(y)


@pytest.fixture
def command(series_csv, monkeypatch, no_plots):
    """Three epochs of four steps."""
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))
    dmpjnet.register_model("normed", Normed, lr=0.03, batch_size=32)
    return f"train --data {series_csv} --model normed --sigma 3 --epochs 3"


@pytest.fixture
def stopped(monkeypatch, capsys):
    """Run a command that gets a signal after some steps. Return its status and its last words."""

    def call(command, step, number=signal.SIGTERM):
        def send(self, trainer, *_):
            if trainer.global_step >= step:
                signal.raise_signal(number)

        with monkeypatch.context() as patch:
            patch.setattr(callbacks.EpochBar, "on_train_batch_end", send)
            return main(command.split()), capsys.readouterr().err

    return call


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """The surroundings of a task of a job array. Returns the file in which scontrol logs calls."""
    stub = tmp_path / "bin" / "scontrol"
    stub.parent.mkdir()
    stub.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
    stub.chmod(0o755)
    monkeypatch.setenv("PATH", str(stub.parent), prepend=os.pathsep)
    job = {"JOB_ID": 73, "ARRAY_JOB_ID": 70, "ARRAY_TASK_ID": 3, "JOB_NAME": "job", "NTASKS": 1}
    for name, value in (job | {"PROCID": 0, "LOCALID": 0, "NODEID": 0}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return tmp_path / "calls"


def assert_same_run(one, other):
    assert all(metrics_in(one)[part] == metrics_in(other)[part] for part in ("test", "val"))
    assert rows_in(f"{one}/metrics.csv") == rows_in(f"{other}/metrics.csv")
    weights = (dmpjnet.load_pretrained(folder).state_dict() for folder in (one, other))
    torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--trainer.max_steps 10 --trainer.check_val_every_n_epoch 2",
        *(
            pytest.param(flags, marks=pytest.mark.slow)
            for flags in (
                "--trainer.accumulate_grad_batches 3",
                "--trainer.val_check_interval 2",
                "--trainer.limit_train_batches 3",
                "--workers 1",
            )
        ),
    ],
)
def test_a_run_stopped_at_every_step_ends_as_an_unbroken_one(run, stopped, command, flags):
    run(f"{command} {flags} --out whole")
    steps = [0]
    while steps[-1] < int(rows_in("whole/metrics.csv")[-1]["step"]):
        assert stopped(f"{command} {flags} --out broken --resume", steps[-1] + 1)[0] == 143
        steps.append(torch.load("broken/last.ckpt", weights_only=True)["global_step"])
    assert flags or steps == list(range(13))
    run("train --resume --out broken")
    assert_same_run("broken", "whole")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_saves_the_run_and_says_so(stopped, command, number, status):
    before = signal.getsignal(number)
    found, said = stopped(f"{command} --out run", 2, number)
    assert found == status and "saved in run, and --resume" in said
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 2
    assert not Path("run/metrics.json").exists() and signal.getsignal(number) is before


def test_a_run_that_had_stopped_early_is_not_trained_further(run, command):
    stopper = "[{class_path: EarlyStopping, init_args: {monitor: val/mse, min_delta: 99, "
    run(f"{command} --epochs 9 --out run --trainer.callbacks", stopper + "patience: 1}}]")
    shutil.copytree("run", "before")
    run("train --resume --out run")
    assert_same_run("run", "before")
    assert len({metrics_in(name)["run"]["train_seconds"] for name in ("run", "before")}) == 1


def test_a_signal_while_scoring_gives_no_scores(command, run, monkeypatch, capsys):
    run(f"{command} --out run")
    monkeypatch.setattr(Normed, "forward", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(["evaluate", "--checkpoint", "run", "--out", "again"]) == 143
    assert "SIGTERM" in capsys.readouterr().err and not Path("again").exists()


@pytest.mark.parametrize("flags", ["", "--out run", "--out run --overwrite", "--out run --resume"])
def test_a_requeued_job_carries_on(run, stopped, command, slurm, monkeypatch, flags):
    run(f"{command} --out whole")
    if "--overwrite" in flags:
        run(f"{command} {flags} --epochs 1")
    status, said = stopped(f"{command} {flags}", 6, signal.SIGUSR1)
    assert status == 143 and "requeued" in said and slurm.read_text() == "requeue 70_3\n"
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "epoch 1," not in run(f"{command} {flags}")
    assert_same_run("run" if flags else "runs/normed-series", "whole")


def test_the_manuals_job_array_survives_a_requeue_and_merges(run, stopped, slurm, no_plots):
    page = (ROOT / "docs/cluster.md").read_text(encoding="utf-8")
    script = "srun() { shift; echo $@; }\n" + re.search(r"(?s)```bash\n(.*?)```", page)[1]
    tasks = [
        subprocess.check_output(["bash", "-c", f"SLURM_ARRAY_TASK_ID={task}\n{script}"], text=True)
        for task in range(12)
    ]
    assert len({re.sub(r"--out \S+", "", task) for task in tasks}) == 12
    first, second = (f"{tasks[k]} --steps 60 --window 4 --epochs 2" for k in (0, 2))
    assert stopped(first, 3, getattr(signal, "SIG" + re.search(r"--signal=(\w+)", script)[1]))[0]
    assert slurm.read_text() == "requeue 70_3\n" and "Resuming" in run(first)
    run(second)
    assert "lr=0.01, 0.001" in run("compare --runs jobs/0 jobs/2 --out merged")


def test_only_a_restart_of_the_same_job_carries_on_unasked(
    run, refused, command, slurm, monkeypatch
):
    run(f"{command} --out run")
    assert "--resume or --overwrite" in refused(f"{command} --out run")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "--resume or --overwrite" in refused(f"{command} --out run --lr 0.5")
    assert "epoch" not in run(f"{command} --out run")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "2")
    monkeypatch.setenv("SLURM_JOB_ID", "74")
    assert "--resume or --overwrite" in refused(f"{command} --out run")


def test_overwriting_after_sigterm_in_the_same_job_starts_anew(run, command, slurm, stopped):
    assert stopped(f"{command} --out run", 6, signal.SIGTERM)[0] == 143
    assert "Resuming" not in run(f"{command} --out run --overwrite")


def test_lightnings_own_checkpoint_for_slurm_is_never_loaded(run, command, slurm):
    run(f"{command} --out whole")
    run(f"{command} --out run --epochs 1 --seed 1")
    for folder in ("run", "."):
        shutil.copyfile("run/last.ckpt", f"{folder}/hpc_ckpt_1.ckpt")
    run("evaluate --checkpoint whole --out again")
    assert metrics_in("again")["test"] == metrics_in("whole")["test"]
    run(f"{command} --out run --overwrite")
    assert_same_run("run", "whole")


def test_the_best_weights_come_with_their_own_buffers(run, command, monkeypatch):
    def spoil(self, trainer, model, *_):
        if trainer.current_epoch == 2:
            model.network.layers[1].running_mean += 50

    monkeypatch.setattr(callbacks.EpochBar, "on_train_batch_end", spoil)
    run(f"{command} --out run")
    *earlier, last = (float(row["val_mse"]) for row in rows_in("run/metrics.csv"))
    assert metrics_in("run")["val"]["mse"] < 1.05 * min(earlier) < last
    counted = dmpjnet.load_pretrained("run").network.layers[1].num_batches_tracked
    assert counted == metrics_in("run")["run"]["best_step"] < 12


@pytest.mark.parametrize(
    ("flags", "steps"), [("max_steps 3", 3), ("max_steps 7", 7), ("check_val_every_n_epoch 5", 12)]
)
def test_the_final_weights_always_compete(run, command, flags, steps):
    run(f"{command} --out run --trainer.{flags}")
    assert rows_in("run/metrics.csv")[-1]["step"] == str(steps)
    assert metrics_in("run")["run"]["best_step"] > 0


def test_a_strategy_that_would_lose_the_best_weights_is_refused(refused, command):
    assert "Use ddp" in refused(f"{command} --trainer.strategy ddp_fork")


def started(*arguments, program="-m dmpjnet", **environment):
    words = [sys.executable, *program.split(), *map(str, arguments)]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(words, env=os.environ | environment, start_new_session=True, **pipes)


def signalled(process, number, pattern, send=os.kill):
    """Send a signal once a file like `pattern` exists. Return the status and the last words."""
    while not any(Path().glob(pattern)) and process.poll() is None:
        time.sleep(0.01)
    send(process.pid, number)
    try:
        said = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    return process.returncode, said


@pytest.mark.slow
def test_a_signal_to_one_of_two_processes_stops_both(series_csv):
    flags = f"--data {series_csv} --model jfrft --epochs 9999 --out run --trainer.devices 2"
    process = started("train", *flags.split(), "--trainer.strategy=ddp", **loopback())
    status, said = signalled(process, signal.SIGTERM, "run/last.ckpt")
    assert status == 143 and said.count("--resume") == 1 and "Traceback" not in said
    done = torch.load("run/last.ckpt", weights_only=True)["epoch"] + 1
    python(ROOT / "train.py", "--resume", "--out", "run", "--epochs", done + 1, **loopback())
    steps = [int(row["step"]) for row in rows_in("run/metrics.csv")]
    assert steps == list(range(0, 8 * (done + 2), 8))


# Workers import the script too, so the run cannot end before its signal comes.
WAITS_FOR_A_SIGNAL = """
import pathlib, sys, time
from dmpjnet.commands.main import main
from dmpjnet.training import callbacks, signals

def wait(self, trainer, *_):
    while trainer.current_epoch == 1 and not signals.requests.received:
        pathlib.Path("waiting").touch()
        time.sleep(0.01)

callbacks.Tracker.on_train_batch_start = wait
if __name__ == "__main__":
    sys.exit(main())
"""


@pytest.mark.slow
def test_a_requeued_comparison_saves_its_runs_and_carries_on(
    run, series_csv, slurm, workers_in_process, no_plots
):
    flags = f"compare --data {series_csv} --models jfrft --epochs 3 --jobs 1"
    Path("waits.py").write_text(WAITS_FOR_A_SIGNAL)
    process = started(*flags.split(), program="waits.py")
    status, said = signalled(process, signal.SIGUSR1, "waiting", os.killpg)
    assert Identity.read(next(Path().glob("runs/*/runs/*/last.ckpt")).parent).job["stopped"]
    assert "The runs are saved" in said
    assert status == 143 and "Traceback" not in said and slurm.read_text() == "requeue 70_3\n"
    run(flags)
    (folder,) = Path("runs").glob("*/runs/*")
    run(f"train --data {series_csv} --model jfrft --epochs 3 --out whole")
    assert_same_run(folder, "whole")


@pytest.mark.slow
def test_logged_out_of_wandb_a_run_goes_offline_and_keeps_its_id(series_csv, tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    private = {f"WANDB_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "CACHE", "DATA")}
    private |= {"NETRC": "none", "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    words = f"train --data {series_csv} --model jfrft --wandb --out run --resume --epochs".split()
    twice = f"assert not main({[*words, '1']}) and not main({[*words, '2']})"
    python("-c", f"from dmpjnet.commands.main import main; {twice}", **private)
    first, second = Path("run/wandb").glob("offline-run-*/*.wandb")
    assert first.name == second.name
    assert all(key in second.read_bytes() for key in (b"train/loss", b"val/snr", b"test_snr"))
