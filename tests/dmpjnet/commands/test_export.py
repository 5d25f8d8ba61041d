from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import dmpjnet
from dmpjnet.exporting import files
from dmpjnet.models.adaptive.degradation import solving
from dmpjnet.models.registry import PAPER_MODELS
from tests.samples import sensor_series

CLEAN = sensor_series(200, 7).astype(np.float32)


def runner(path):
    if path.endswith(".pt2"):
        return torch.export.load(path).module()
    session = onnxruntime.InferenceSession(path)
    return lambda x, sigma: session.run(None, {"windows": x.numpy(), "sigma": sigma.numpy()})[0]


def check(name, path, windows, sigma):
    model = dmpjnet.load_pretrained(name)
    with torch.no_grad():
        wanted = [
            model(x.movedim(-1, 0), s).movedim(0, -1) for x, s in zip(windows, sigma, strict=True)
        ]
    for size in (1, len(windows)):
        found = runner(path)(windows[:size], sigma[:size])
        np.testing.assert_allclose(found, torch.stack(wanted[:size]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", [*PAPER_MODELS, "dmpjfrft-ii-ii", "wiener", "dmpjfrft-adaptive"])
def test_onnx_runtime_gives_what_the_model_gives(model, run):
    name = f"{model}.weather"
    run(f"export {name} -o model.onnx")
    window = dmpjnet.load_pretrained(name).network.window
    readings = dmpjnet.SeriesDataModule("weather").training_values().nan_to_num(15.0)
    series = torch.cat([readings, readings.flip(0)])
    windows = torch.stack([series[start : start + window].T for start in (0, 40, 90, 150)])
    sigma = torch.tensor([5.0, 2, 7, 10])
    check(name, "model.onnx", windows + sigma.view(4, 1, 1) * torch.randn(windows.shape), sigma)


@pytest.mark.parametrize("suffix", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
def test_channels_gaps_and_a_magnetic_basis_are_exported(suffix, run):
    cube = np.stack([CLEAN, CLEAN[::-1] / 10], 2)
    np.savez("x.npz", data=cube, adjacency=np.roll(np.eye(7), 1, 0))
    flags = "--model dmpjfrft-i-i --gso magnetic --hide point:0.2 --window 12 --epochs 1"
    run(f"train --data x.npz {flags} --out run")
    assert "(batch, 7, 2, 12)" in run(f"export run -o model.{suffix}")
    windows = torch.tensor(cube[:48]).view(4, 12, 7, 2).movedim(1, -1).contiguous()
    windows[torch.rand(windows.shape) < 0.4], windows[0, 0] = torch.nan, torch.nan
    check("run", f"model.{suffix}", windows, torch.ones(4))


def test_the_adaptive_model_as_a_program(run):
    np.save("x.npy", CLEAN)
    run("train --data x.npy --sigma 3 --epochs 1 --out run")
    run("export run -o model.pt2")
    windows = torch.tensor(CLEAN[:96]).view(3, 32, 7).mT + 3 * torch.randn(3, 7, 32)
    check("run", "model.pt2", windows.contiguous(), torch.tensor([3.0, 1, 6]))


@pytest.mark.slow
def test_the_usual_week_is_exported(run):
    days = np.tile(CLEAN[:12], (20, 1)) + np.random.default_rng(0).normal(size=(240, 7)) / 4
    np.save("x.npy", days)
    flags = "--steps-per-day 12 --seasons true --options.context true --window 12 --epochs 1"
    assert "usual readings" in run(f"train --data x.npy --sigma 1 {flags} --out run")
    run("export run -o model.onnx")
    windows = torch.tensor(days[5:41]).float().view(3, 12, 7).mT + torch.randn(3, 7, 12)
    check("run", "model.onnx", windows.contiguous(), torch.tensor([1.0, 0.5, 2]))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_the_adaptive_model_fills_gaps_when_exported(suffix, run, monkeypatch):
    monkeypatch.setattr(solving, "_MOST_ITERATIONS", 4)  # each is traced, which takes long
    np.save("x.npy", CLEAN)
    run("train --data x.npy --window 12 --hide point:0.3 --epochs 1 --batch-size 32 --out run")
    run(f"export run -o model.{suffix}")
    windows = torch.tensor(CLEAN[:48]).view(4, 12, 7).mT.contiguous()
    windows[torch.rand(windows.shape) < 0.4] = torch.nan
    check("run", f"model.{suffix}", windows, torch.ones(4))


def test_a_model_that_searches_for_sweeps_is_refused(run, refused):
    np.save("x.npy", sensor_series(500, 12))
    flags = "--sigma 5 --interference sweeps --epochs 1 --trainer.limit_train_batches 1"
    run(f"train --data x.npy {flags} --out run")
    assert "searches each window for sweeps" in refused("export run -o model.pt2")


def test_what_cannot_be_exported_is_refused_and_nothing_is_left(refused, monkeypatch):
    assert "any sensors" in refused("export universal.corpus -o model.pt2")
    assert "restores video" in refused("export jfrft.video-denoise -o model.pt2")
    assert ".onnx" in refused("export gcn.weather -o model.bin")
    monkeypatch.setattr(files.OnWindows, "forward", lambda self, windows, sigma: windows + 1)
    assert "was not kept" in refused("export gcn.weather -o model.pt2")
    assert list(Path().iterdir()) == []
    Path("model.pt2").write_text("mine")
    assert "--overwrite" in refused("export gcn.weather -o model.pt2")
