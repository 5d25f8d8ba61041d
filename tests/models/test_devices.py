"""Models give on a stand-in for an Apple GPU what they give on the CPU."""

import pytest
import torch

import dmpjnet
from dmpjnet import SeriesDataModule, SeriesRestorer
from dmpjnet.models import zoo
from tests.apple import apple_gpu
from tests.samples import drifting_video, stations

CLEAN = stations(300, 8)
DAMAGE = [{"interference": "sweeps"}, {"faults": "coloured"}, {"task": "impute"}]


def assert_restores_alike(model, noisy, tolerance):
    with torch.no_grad():
        expected = model.eval()(noisy)
        with apple_gpu() as device:
            found = model.to(device)(noisy.to(device)).cpu()
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def test_the_stand_in_refuses_what_the_device_does():
    with apple_gpu() as device:
        x = torch.ones(2, 2).to(device)
        assert (x + x).cpu().tolist() == [[2, 2], [2, 2]]
        for wrong in (x.double, x.numpy, lambda: x + torch.ones(2), lambda: torch.linalg.eigh(x)):
            with pytest.raises((TypeError, RuntimeError)):
                wrong()


@pytest.mark.parametrize(
    ("name", "damage"),
    [(name, {}) for name in dmpjnet.list_models() if name != "universal"]
    + [("dmpjfrft-adaptive", damage) for damage in DAMAGE]
    + [("wiener", {"interference": "moving"})],
)
def test_a_series_model_restores_and_trains(name, damage):
    data = SeriesDataModule(CLEAN, window=24, batch_size=2, **damage)
    model = SeriesRestorer(name).prepare(data)
    batch = next(iter(data.train_dataloader()))
    assert_restores_alike(model, data.items("test")[0]()["noisy"], 0.01)
    if any(weights.requires_grad for weights in model.network.parameters()):
        with apple_gpu() as device:
            model.train().loss({key: x.to(device) for key, x in batch.items()})["loss"].backward()
            assert any(x.grad is not None and x.grad.cpu().any() for x in model.parameters())


def test_the_universal_model_restores_a_series():
    noisy = torch.tensor(CLEAN).float() + torch.randn(CLEAN.shape)
    noisy[50:60, 2] = torch.nan
    assert_restores_alike(dmpjnet.load_pretrained(zoo.SERIES_MODEL), noisy, 0.01)


@pytest.mark.parametrize("name", [zoo.VIDEO_MODEL, zoo.DEBLUR_MODEL, "jfrft.video-denoise"])
@pytest.mark.parametrize("peak", [255, 60_000])
def test_a_video_model_restores(name, peak):
    clip = torch.tensor(drifting_video(4)).float()
    noisy = (clip + 15 * torch.randn(clip.shape)) * peak / 255
    assert_restores_alike(dmpjnet.load_pretrained(name), noisy, peak / 50)
