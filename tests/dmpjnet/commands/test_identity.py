"""Work is reused only for the same settings and data, and replaced only by a run that succeeds."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from dmpjnet.commands.main import main
from dmpjnet.experiments import pool
from dmpjnet.training import callbacks
from dmpjnet.training.run import train
from tests.samples import (
    ROOT,
    drifting_video,
    metrics_in,
    random_graph,
    rows_in,
    sensor_series,
    write_csv,
    write_frames,
)

pytestmark = pytest.mark.usefixtures("files", "workers_in_process", "no_plots")
TRAIN = "train --data x.csv --model jfrft --epochs 1 --out run"
COMPARE = "compare --data x.csv --models jfrft,wiener --epochs 1 --out out"


@pytest.fixture
def files():
    write_files(0)


def write_files(seed, only=None):
    values = sensor_series(100, seed=seed)
    contents = {"x.csv": values, "noisy.csv": values + 1, "graph.csv": random_graph(8, seed)}
    for name in contents.keys() & [only or name for name in contents]:
        write_csv(name, contents[name], None if name == "graph.csv" else "abcdefgh")
    if only in (None, "mask.npy"):
        np.save("mask.npy", np.random.default_rng(seed).random(values.shape) < 0.2)


def contents_of(folder):
    return {path: path.read_bytes() for path in Path(folder).glob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    ("flag", "name"),
    [("data", "x.csv"), ("noisy", "noisy.csv"), ("graph", "graph.csv"), ("hide", "mask.npy")],
)
def test_a_run_does_not_resume_on_a_replaced_file(run, refused, flag, name):
    run(f"{TRAIN} --{flag} {name}")
    before, stamp = contents_of("run"), Path(name).stat()
    write_files(1, name)
    os.utime(name, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert f"other contents of --{flag}" in refused("train --resume --out run --epochs 2")
    assert contents_of("run") == before


def test_a_run_resumes_on_the_same_readings_elsewhere(run):
    run(TRAIN)
    Path("copy.csv").write_text(Path("x.csv").read_text().replace(",", ";"), newline="\r\n")
    Path("x.csv").unlink()
    run("train --resume --out run --epochs 2 --data copy.csv")
    assert [row["epoch"] for row in rows_in("run/metrics.csv")] == ["0", "1", "2"]


def test_a_run_does_not_resume_on_replaced_footage(run, refused):
    write_frames("clip", drifting_video(6, 16, 16))
    run("train --data clip --model mean --out run")
    shutil.rmtree("clip")
    write_frames("clip", drifting_video(6, 16, 16, seed=1))
    assert "other contents of --data" in refused("train --resume --out run")


def test_a_run_does_not_resume_as_another_one(run, refused):
    run(f"{TRAIN} --epochs 2")
    for flags in ("--model gcn", "--window 6", "--gso adj", "--options.order 0.9", "--lr 0.5"):
        name, value = flags.split()
        error = refused(f"train --resume --out run {flags}")
        assert f"has {name} " in error and f"not {value}" in error
    assert "reached epoch 2" in refused("train --resume --out run --epochs 1")


def test_a_failed_run_leaves_the_one_that_it_was_to_replace(run, refused):
    run(f"{TRAIN} --save-predictions")
    before = contents_of("run")
    assert "diverged" in refused(f"{TRAIN} --overwrite --lr 1e9")
    assert contents_of("run") == before
    run(f"{TRAIN} --overwrite --model wiener")
    left = ["best.ckpt", "config.yaml", "last.ckpt", "metrics.json", "run.json"]
    assert sorted(path.name for path in Path("run").iterdir() if path.name != ".lock") == left


def test_a_stopped_replacement_resumes_and_only_then_replaces(run, monkeypatch):
    run(f"{TRAIN} --sigma 5 --out whole")
    run(TRAIN)
    before = contents_of("run")
    with monkeypatch.context() as patch:
        stop = lambda *_: signal.raise_signal(signal.SIGTERM)  # noqa: E731
        patch.setattr(callbacks.EpochBar, "on_train_batch_end", stop)
        assert main(f"{TRAIN} --overwrite --sigma 5".split()) == 143
    assert contents_of("run") == before
    run("train --resume --out run")
    assert metrics_in("run")["test"] == metrics_in("whole")["test"]


def test_runs_that_start_together_get_a_folder_each(run, monkeypatch):
    def start_another(*_):
        monkeypatch.setattr(callbacks.Tracker, "__init__", original)
        run("train --data x.csv --model mean --seed 1")
        original(*_)

    original = callbacks.Tracker.__init__
    monkeypatch.setattr(callbacks.Tracker, "__init__", start_another)
    run("train --data x.csv --model mean")
    assert len({metrics_in(folder)["input"]["mse"] for folder in Path("runs").iterdir()}) == 2


def test_a_refused_run_leaves_no_folder(refused):
    refused("train --data x.csv --window 90")
    assert not Path("runs").exists()


def test_compare_reuses_no_run_of_other_data(run, refused):
    run(COMPARE)
    assert "2 of 2 runs are done already" in run(COMPARE)
    write_files(1)
    assert "other contents of --data" in refused(COMPARE)
    run(f"{COMPARE} --overwrite")
    run(f"{COMPARE} --out fresh")
    again, fresh = ([row["snr"] for row in rows_in(f"{x}/results.csv")] for x in ("out", "fresh"))
    assert again == fresh


@pytest.mark.parametrize("flags", ["--trainer.max_steps 2", "--lr 0.1", "--options.order 0.9"])
def test_compare_reuses_no_run_of_other_settings(run, refused, flags):
    run(f"{COMPARE} --models jfrft {flags}")
    assert f"has {flags}, not" in refused(f"{COMPARE} --models jfrft")


def test_compare_reuses_no_scores_that_evaluate_wrote(run):
    run(COMPARE)
    before, folder = rows_in("out/results.csv"), "out/runs/wiener_seed0"
    run(f"evaluate --checkpoint {folder} --out {folder} --overwrite --sigma 9")
    run(COMPARE)
    assert [row["snr"] for row in rows_in("out/results.csv")] == [row["snr"] for row in before]


def test_compare_keeps_its_results_until_they_are_replaced(run, monkeypatch):
    run(COMPARE)
    before = contents_of("out/runs/jfrft_lap_seed0"), Path("out/results.csv").read_text()
    assert main(f"{COMPARE} --models jfrft --overwrite --lr 1e9".split()) == 1
    assert (contents_of("out/runs/jfrft_lap_seed0"), Path("out/results.csv").read_text()) == before

    def one_then_stop(runs, *_, **__):
        train(runs[0], quiet=True)
        yield runs[0], None
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pool, "train_all", one_then_stop)
        assert main(f"{COMPARE} --overwrite".split()) == 130
    assert "1 of 2 runs are done already" in run(COMPARE)


def test_a_run_that_is_to_be_made_anew_resumes_with_its_own_settings(run):
    run(TRAIN)
    before = metrics_in("run")["test"]
    Path("run/.unfinished").mkdir()
    assert "starts anew" in run("train --resume --out run")
    assert metrics_in("run")["test"] == before


def test_a_run_is_neither_shortened_nor_taken_for_one_that_began_longer(run, refused):
    run(COMPARE)
    resume = "train --resume --out out/runs/jfrft_lap_seed0"
    run(f"{resume} --epochs 2")
    assert "was lengthened" in refused(f"{COMPARE} --epochs 2 --models jfrft")
    assert "has reached epoch 2" in refused(f"{resume} --trainer.max_steps 1")


def test_a_comparison_stored_without_identities_is_scored_again_and_goes_on(run, refused):
    shutil.copytree(ROOT / "tests/fixtures/compare-0.2.0", "out")
    folder, command = "out/runs/gcn_seed0", "compare --models gcn --window 24 --lr 0.03 --epochs 2"
    command += " --options.hidden 4 --options.layers 1 --out out"
    stored = metrics_in(folder)
    run("train --model mean --out new")
    run("compare --runs out new --out merged")
    assert "--lr 0.03, not 0.1" in refused(f"{command} --lr 0.1")
    for dropped in ("--window 24", "--options.hidden 4"):
        assert f"{dropped}, not the default" in refused(command.replace(dropped, ""))
    run(command)
    assert metrics_in(folder)["test"] == pytest.approx(stored["test"], rel=1e-4)
    assert metrics_in(folder)["run"]["train_seconds"] == stored["run"]["train_seconds"]
    assert "1 of 1 runs are done already" in run(command)
    run(f"train --resume --out {folder} --epochs 3")
    assert [row["epoch"] for row in rows_in(f"{folder}/metrics.csv")] == ["0", "1", "2", "3"]


@pytest.mark.parametrize("name", ["logger", "road"])
def test_a_stored_run_that_took_a_row_counter_for_readings_evaluates_and_resumes(run, name):
    shutil.copytree(ROOT / "tests/fixtures/counters-0.2.0", ".", dirs_exist_ok=True)
    stored = metrics_in(name)
    run(f"evaluate --checkpoint {name} --out again")
    assert metrics_in("again")["test"] == pytest.approx(stored["test"], rel=1e-3)
    for epochs in (2, 3):
        run(f"train --resume --out {name} --epochs {epochs}")
        assert metrics_in(name)["input"] == pytest.approx(stored["input"], rel=1e-3)


@pytest.mark.usefixtures("no_plots", "workers_in_process")
def test_a_run_with_a_callback_is_known_to_be_done(run, series_csv):
    callback = {"class_path": "lightning.pytorch.callbacks.Timer", "init_args": {"verbose": False}}
    command = f"compare --data {series_csv} --models gcn --epochs 1 --out out --trainer.callbacks"
    run(command, json.dumps([callback]))
    assert "1 of 1 runs are done already" in run(command, json.dumps([callback]))
