from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from dmpjnet import VideoDataModule
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.degradations import blurs, codecs
from dmpjnet.datamodules.degradations.camera import Camera
from dmpjnet.restoring.simulators.cameras import any_processing_camera
from dmpjnet.restoring.simulators.mixed_blur import peaked
from dmpjnet.restoring.simulators.mixed_noise import with_noise
from dmpjnet.restoring.simulators.photons import PhotonCounter
from tests.samples import drifting_video, metrics_in, write_frames

CLIP = torch.from_numpy(drifting_video(6, 33, 47)).permute(3, 0, 1, 2).float()
RANDOM = np.random.default_rng(0)


def test_camera_noise_follows_the_light_and_is_shared_by_neighbours():
    def noise(level, camera):
        flat = torch.full((3, 4, 64, 64), level)
        return camera.record(flat, 5, torch.Generator().manual_seed(0)) - flat

    grey = noise(127.5, Camera())
    assert grey.std() == pytest.approx(5, rel=0.03)
    assert (grey[..., 1:] * grey[..., :-1]).mean() > 0.3 * grey.var()
    # Shot noise alone, in linear light: its variance is in proportion to the level.
    shot = Camera(gamma=1.0, read=0.0)
    assert noise(200.0, shot).var() / noise(50.0, shot).var() == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_a_camera_that_processes_its_noise_still_has_its_level_at_mid_grey(seed):
    camera = replace(any_processing_camera(np.random.default_rng(seed)), shoulder=0.0)
    noise = (
        camera.record(torch.full((3, 4, 64, 64), 127.5), 3, torch.Generator().manual_seed(0))
        - 127.5
    )
    assert noise.std() == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("excess", [0.0, 0.7])
def test_a_photon_counter_keeps_the_mean_and_has_the_variance_of_its_formula(excess):
    counter = PhotonCounter(gain=4, offset=10, read=2, excess=excess)
    values = counter(torch.full((1, 4, 128, 128), 30.0), np.random.default_rng(0))
    assert values.mean() == pytest.approx(30, abs=0.15)
    assert values.var() == pytest.approx(4 * 20 * (1 + excess**2) + 2**2, rel=0.03)


def test_a_noisy_clips_twin_is_compressed_as_it_is_but_has_no_noise():
    random = np.random.default_rng(0)
    clip = CLIP.clamp(0, 255).round()
    drawn = [with_noise(clip, None, 30.0, random) for _ in range(12)]
    assert all((x.twin - clip).std() < (x.clip - clip).std() for x in drawn)
    assert all(x.white == x.twin.equal(clip) for x in drawn) and len({x.white for x in drawn}) == 2


@pytest.mark.parametrize(
    "kernel",
    [blurs.gaussian(1.5), peaked(1.5), blurs.defocus(1.5), blurs.motion(1.5, RANDOM)],
)
def test_a_blur_is_centred_has_its_width_and_is_scipys_convolution(kernel):
    kernel = kernel / kernel.sum()
    places = np.indices(kernel.shape) - blurs.REACH
    assert np.abs((kernel * places).sum((1, 2))).max() < 1e-6
    assert np.sqrt((kernel * places**2).sum() / 2) == pytest.approx(1.5, rel=0.08)
    expected = ndimage.convolve(CLIP.numpy(), kernel[None, None], mode="reflect")
    np.testing.assert_allclose(blurs.convolve(blurs.padded(CLIP), kernel), expected, atol=0.01)


@pytest.mark.parametrize(
    ("codec", "fine", "coarse"), [(codecs.through_h264, 5, 40), (codecs.through_jpeg, 98, 10)]
)
def test_compression_costs_more_as_it_rises_and_shifts_no_colour(codec, fine, coarse):
    mild, harsh = (codec(CLIP, level) - CLIP for level in (fine, coarse))
    assert 1.3 * mild.std() < harsh.std() and mild.mean((1, 2, 3)).abs().max() < 0.3


def test_h264_gives_the_same_frames_every_time():
    wide = CLIP.repeat(1, 2, 2, 7)[..., :320]
    assert len({codecs.through_h264(wide, 23).numpy().tobytes() for _ in range(4)}) == 1


def test_subsampling_keeps_the_brightness():
    change = codecs.subsampled(CLIP) - CLIP
    luma = torch.tensordot(torch.tensor([0.299, 0.587, 0.114]), change, 1)
    assert luma.abs().mean() < 0.5 < change.abs().mean()


@pytest.mark.parametrize("task", [pytest.param("denoise", marks=pytest.mark.slow), "deblur"])
def test_mixed_batches_with_stills_depend_on_their_place_alone(task, tmp_path, monkeypatch):
    monkeypatch.setattr("dmpjnet.datamodules.stills._DRAWN", 1)
    monkeypatch.setattr("dmpjnet.restoring.simulators.scenery._THICKETS", 1)
    monkeypatch.setattr("dmpjnet.restoring.simulators.scenery._SPECIMENS", 2)
    (tmp_path / "stills").mkdir()
    Image.new("RGB", (90, 70), (200, 200, 200)).save("stills/wall.png")
    first, second = (
        VideoDataModule(drifting_video(20), task, degrade="mixed", stills="stills")
        for _ in range(2)
    )
    batches = [first.training_batch(Batching(4, 3), 0, index) for index in range(6)]
    torch.testing.assert_close(second.training_batch(Batching(4, 3), 0, 5), batches[5])
    assert all(
        b["noisy"].shape == b["clean"].shape and b["noisy"].shape[2:] == (4, 32, 32)
        for b in batches
    )
    clean, noisy = (
        torch.cat([b[name].mean(1) for b in batches]).flatten(1) for name in ("clean", "noisy")
    )
    assert len((noisy - clean).std(1).round(decimals=2).unique()) > 6
    assert (clean.std(1) < 8).any() and (clean.std(1) > 20).any()  # the wall, and the footage


@pytest.mark.slow
def test_any_model_trains_on_a_camera_and_a_codec(run, refused):
    write_frames("clip", drifting_video(20))
    flags = "--data clip --model jfrft --epochs 1 --trainer.limit_train_batches 2"
    run(f"train {flags} --sigma 20 --degrade camera,h264:30 --out noise")
    run(f"train {flags} --task deblur --degrade motion,jpeg --out blur")
    assert all(15 < metrics_in(name)["input"]["psnr"] < 30 for name in ("noise", "blur"))
    assert "from 0 to 51" in refused(f"train {flags} --degrade h264:99")
    assert "--task deblur" in refused(f"train {flags} --degrade motion")
    assert "is for series" in refused(f"train {flags} --faults stuck")
    assert "no folder of pictures" in refused(f"train {flags} --stills clip/0.png")


@pytest.mark.parametrize(("degrade", "least", "most"), [("mixed:1", 1, 1), ("mixed:0.5", 0.3, 0.8)])
def test_a_share_of_a_mixture_has_no_noise_and_no_compression(degrade, least, most):
    # Any kernel leaves a flat colour as it is, while noise and most codecs do not.
    data = VideoDataModule(np.full((20, 24, 24, 3), (40, 120, 200)), "deblur", degrade=degrade)
    batches = (data.training_batch(Batching(2, 4, 16), 0, index) for index in range(30))
    spared = [(x["noisy"] - x["clean"]).abs().max() <= 0.501 for x in batches]
    assert least <= np.mean(spared) <= most
