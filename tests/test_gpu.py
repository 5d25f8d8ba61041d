"""Every model on a CUDA GPU, against the same on the CPU. `make test-gpu` runs these."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import dmpjnet
from dmpjnet.models import zoo
from dmpjnet.models.registry import IMPUTERS
from dmpjnet.training import evaluate
from tests.samples import drifting_video, metrics_in, random_graph, rows_in, stations, write_frames

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
BRIEF = "--epochs 1 --trainer.limit_train_batches 3 --out run"
ON_VIDEO = ("dmpjfrft-adaptive", "universal", "dmpjfrft-i-i", "gcn")
PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


def rms(x):
    return float(np.sqrt(np.nanmean(np.asarray(x, float) ** 2)))


def degraded_clip(task):
    clean = drifting_video(16, 48, 64).astype(np.float32)
    if task == "deblur":
        return gaussian_filter(clean, (0, 2.6, 2.6, 0)).round()
    return clean + np.random.default_rng(0).normal(0, 45, clean.shape).astype(np.float32)


@pytest.mark.parametrize(
    "name", [name for name, x in zoo.entries().items() if x["data"] in ("weather", "video")]
)
def test_an_entry_restores_as_on_the_cpu(name):
    model = dmpjnet.load_pretrained(name)
    if ".video-" in name:
        given = torch.from_numpy(degraded_clip(zoo.entries()[name]["task"]))
    else:
        given = evaluate.data_for(model, name, {}).items("test")[0]()["noisy"]
    with torch.no_grad():
        expected, found = model(given), model.cuda()(given.cuda())
    assert found.is_cuda
    # cuDNN convolves in TF32, and a moving block may take another of two equally good tracks.
    assert rms(found.cpu() - expected) <= 0.02 * rms(expected - given) + 0.05 * (".video" in name)


def scores_on_the_cpu():
    model = dmpjnet.load_pretrained("run")
    return model.validate_on(evaluate.data_for(model, "run", {}))


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("model", "data"),
    [(model, "series") for model in dmpjnet.list_models()] + [(x, "clip") for x in ON_VIDEO],
)
def test_a_model_trains_and_its_checkpoint_scores_the_same_on_the_cpu(
    run, series_csv, model, data, precision
):
    write_frames("clip", drifting_video(30))
    task = "--hide point:0.2" if model in IMPUTERS else ""
    source = series_csv if data == "series" else data
    run(f"train --model {model} {task} {BRIEF} --trainer.precision {precision} --data", source)
    assert metrics_in("run")["val"]["snr"] == pytest.approx(scores_on_the_cpu()["snr"], abs=0.1)
    assert np.isfinite(metrics_in("run")["test"]["snr"])


TASKS = {
    "--horizon 3 --steps-per-day 24": (
        "dmpjfrft-adaptive",
        "dmpjfrft-i-i",
        "stid",
        "seasonal-mean",
    ),
    "--horizon 3 --graph changing.npy": ("dmpjfrft-i-i", "gcn"),
    "--hide nodes:0.25 --graph fixed.npy": ("dmpjfrft-adaptive", "gcn", "sobolev"),
    "--hide mask.npy --graph fixed.npy": ("dmpjfrft-adaptive",),
    "--degrade graph-blur:1 --sigma 0.1": ("dmpjfrft-adaptive", "wiener"),
    "--graph changing.npy": ("dmpjfrft-i-i", "gcn", "gat", "bernnet"),
}


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(("task", "model"), [(k, x) for k, models in TASKS.items() for x in models])
def test_so_does_one_of_another_task(run, series_csv, task, model, precision):
    np.save("fixed.npy", random_graph(8))
    np.save("mask.npy", (np.arange(200)[:, None] % 9 == np.arange(8)) | (np.arange(8) == 3))
    np.save("changing.npy", np.stack([random_graph(8, step % 5) for step in range(200)]))
    run(f"train --model {model} {task} {BRIEF} --trainer.precision {precision} --data", series_csv)
    assert metrics_in("run")["val"]["snr"] == pytest.approx(scores_on_the_cpu()["snr"], abs=0.1)
    assert np.isfinite(metrics_in("run")["test"]["snr"])


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("first", "then"), [("cuda", "cpu"), ("cpu", "cuda"), ("cuda", "cuda")])
def test_a_run_resumes_on_another_device(run, series_csv, first, then):
    command = f"train --model dmpjfrft-i-i --data {series_csv} --resume"
    run(f"{command} --out whole --epochs 2 --trainer.accelerator cpu --protocol paper")
    run(f"{command} --out run --epochs 1 --trainer.accelerator {first} --protocol paper")
    run(f"{command} --out run --epochs 2 --trainer.accelerator {then} --protocol paper")
    assert metrics_in("run")["test"] == pytest.approx(metrics_in("whole")["test"], rel=1e-3)


def test_compare_trains_in_processes_of_its_own(run, series_csv):
    run(f"compare --data {series_csv} --models gcn,wiener --epochs 1 --jobs 2 --out out")
    assert [row["error"] for row in rows_in("out/results.csv")] == ["", ""]


def test_a_series_is_cleaned_as_on_the_cpu():
    given = stations() + np.random.default_rng(0).normal(0, 1, stations().shape)
    given[100:110, 2] = np.nan
    expected, found = (dmpjnet.restore(given, device=x) for x in ("cpu", "cuda"))
    assert np.isfinite(found).all()
    assert rms(found - expected) < 0.05 * rms(expected - given)
