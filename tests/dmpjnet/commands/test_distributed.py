import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dmpjnet
from dmpjnet.training import evaluate
from tests.samples import (
    ROOT,
    drifting_video,
    loopback,
    metrics_in,
    python,
    rows_in,
    sensor_series,
    write_frames,
)
from tests.shared_scoring import score_all

pytestmark = pytest.mark.slow
TWO = ["--trainer.devices", "2", "--trainer.strategy", "ddp"]


def test_two_processes_train_write_once_and_score_as_one_does(run, series_csv):
    printed = python(ROOT / "train.py", "--data", series_csv, "--epochs", 2, *TWO, **loopback())
    (folder,) = Path("runs").iterdir()
    assert printed.count("Saved in") == 1 and len(rows_in(folder / "metrics.csv")) == 3
    run(f"evaluate --checkpoint {folder} --out one")
    assert metrics_in("one")["test"] == metrics_in(folder)["test"]
    model = dmpjnet.load_pretrained(folder)
    assert model.validate_on(evaluate.data_for(model, folder, {})) == metrics_in(folder)["val"]


def test_two_processes_score_an_odd_number_of_clips_exactly(run):
    write_frames("clip", drifting_video(15, 16, 16))
    run(
        "train --data clip --protocol paper --size 16 --window 1 --model jfrft --epochs 1 --out run"
    )
    python("-m", "dmpjnet", "evaluate", "--checkpoint", "run", "--out", "two", *TWO, **loopback())
    assert metrics_in("two")["test"] == metrics_in("run")["test"]


def stock_trainer(*arguments):
    python(ROOT / "tests/two_processes.py", *arguments, PYTHONPATH=str(ROOT), **loopback())
    return [json.loads(path.read_text()) for path in sorted(Path().glob("rank*.json"))]


def check_that_they_shared_out_the_scoring():
    first, second = (json.loads(Path(f"shared{rank}.json").read_text()) for rank in range(2))
    alone = score_all(1)
    assert {1, 3} <= {items for _, _, items in alone.values()}
    for name, (scores, windows, _) in alone.items():
        assert first[name][0] == second[name][0] == scores, name
        assert max(first[name][1], second[name][1]) < 0.7 * windows, name
        (path,) = Path("1", name).glob("*.npz")
        np.testing.assert_equal(dict(np.load(Path("2", name, path.name))), dict(np.load(path)))


def score_alone(path):
    data = dmpjnet.SeriesDataModule(sensor_series(), sigma=3, window=12)
    return evaluate.rescore(dmpjnet.load_pretrained(path), data, {})["test"]["snr"]


def test_a_stock_trainer_keeps_every_model_the_same_in_two_processes():
    first, second = stock_trainer("ddp", *dmpjnet.list_models())
    assert first == second and len(first) == len(dmpjnet.list_models()) + 1
    for found in first[:-1]:
        assert score_alone(found["path"]) == pytest.approx(found["snr"], abs=1e-4)
    check_that_they_shared_out_the_scoring()


def test_spawned_processes_send_the_trained_model_home():
    ((found,),) = stock_trainer("ddp_spawn", "jfrft")
    stored = dmpjnet.load_pretrained(found["path"])
    total = sum(p.double().abs().sum().item() for p in stored.parameters())
    assert found["weights"] == pytest.approx(total, rel=1e-12)
    assert score_alone(found["path"]) == pytest.approx(found["snr"], abs=1e-4)


def test_torchrun_across_two_nodes(series_csv):
    environment = loopback()
    launch = "-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --master-addr 127.0.0.1"
    launch += f" --local-addr 127.0.0.1 --master-port {environment['MASTER_PORT']}"
    flags = f"--data {series_csv} --model gcn --window 6 --batch-size 16 --epochs 2 --out run"
    nodes = [
        subprocess.Popen(
            [
                sys.executable,
                *launch.split(),
                f"--node-rank={rank}",
                ROOT / "train.py",
                *flags.split(),
            ],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        printed = [node.communicate(timeout=240)[0] for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    assert ["Saved in" in text for text in printed] == [True, False]
    # 123 windows make 8 batches, so each node takes 4 steps an epoch.
    assert [row["step"] for row in rows_in("run/metrics.csv")] == ["0", "4", "8"]
