"""Each stage of the video pipeline, and that every way of restoring runs the same ones."""

from itertools import repeat

import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import dmpjnet
from benchmarks.switches import VIDEO, without
from dmpjnet.restoring.pipeline.video import bars, scenes
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.pipeline.video.patches import sample, without_clipped
from dmpjnet.restoring.pipeline.video.stages import Reader, UniversalPipeline
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.video import Segments
from dmpjnet.restoring.video_io.running import restore_frames

DENOISER, DEBLURRER = "universal.video-denoise", "universal.video-deblur"
PHOTOGRAPH = data.astronaut()[::2, ::2].astype(np.float32)


def pan(frames, top=10, left=60, side=48):
    return np.stack([PHOTOGRAPH[top : top + side, left + t :][:, :side] for t in range(frames)])


def noisy(clip, sigma=15):
    return (clip + np.random.default_rng(0).normal(0, sigma, clip.shape)).astype(np.float32)


def blurred(clip):
    return gaussian_filter(clip, 2, axes=(1, 2))


def edited(damaged):
    """Five frames of one scene, the second shown three times, and then four of another."""
    return damaged(np.concatenate([pan(5), pan(4, 150, 10)]))[[0, 1, 1, 1, *range(2, 9)]]


def boxed(clip):
    return np.pad(clip, ((0, 0), (20, 12), (0, 0), (0, 0)))


def restore(frames, name=DENOISER, skip=(), **settings):
    with without(skip, VIDEO):
        return restore_frames(frames, name, Cleaning(**settings))


def divide(frames, context=True, skip=()):
    with without(skip, VIDEO):
        return scenes.divide(torch.from_numpy(frames), context)


@pytest.fixture(scope="module")
def models():
    return {name: dmpjnet.load_pretrained(name) for name in (DENOISER, DEBLURRER)}


@pytest.mark.parametrize("colours", [slice(3), 1], ids=["colour", "grey"])
@pytest.mark.parametrize(("name", "sigma"), [(DENOISER, None), (DENOISER, 12), (DEBLURRER, None)])
def test_calling_the_module_is_restore(models, name, sigma, colours):
    frames = edited(noisy if name == DENOISER else lambda x: boxed(blurred(x)))[..., colours]
    expected = dmpjnet.restore(frames, name, sigma=sigma)
    with torch.no_grad():
        np.testing.assert_array_equal(models[name](torch.from_numpy(frames), sigma), expected)
    assert np.abs(expected - frames).mean() > 1


@pytest.mark.parametrize(("scale", "sigma"), [(1 / 255, None), (40, None), (1, 0), (1, np.nan)])
def test_the_module_is_restore_on_other_scales_and_at_odd_sigmas(models, scale, sigma):
    frames = scale * noisy(pan(3))
    expected = dmpjnet.restore(frames, sigma=0 if sigma == 0 else None)
    with torch.no_grad():
        np.testing.assert_array_equal(models[DENOISER](torch.from_numpy(frames), sigma), expected)


def test_a_file_is_restored_as_its_array_is(run):
    frames = edited(noisy).clip(0, 255).round()
    tifffile.imwrite("in.tif", frames.astype(np.uint8), photometric="rgb")
    run("restore in.tif -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), dmpjnet.restore(frames).round())


def test_mixed_precision_and_train_mode_change_nothing():
    model, frames = dmpjnet.load_pretrained(DENOISER).train(), edited(noisy)
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        np.testing.assert_array_equal(model(torch.from_numpy(frames)), dmpjnet.restore(frames))


def test_the_output_has_the_models_dtype():
    model = dmpjnet.load_pretrained(DENOISER)
    frames = torch.from_numpy(noisy(pan(2)).clip(0, 255)).byte()
    single, double = model(frames), model.double()(frames)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert (single - double).abs().mean() < 0.1


def test_gradients_pass_the_rounding_and_predict_a_finite_difference():
    model = dmpjnet.load_pretrained(DENOISER)
    frames = torch.from_numpy(noisy(64 + pan(3) / 2)).requires_grad_()
    direction = torch.randn(frames.shape)
    weights = model.network.core.unet.write.weight

    def projected(x):
        return (model(x, sigma=15) * direction).mean()  # gradients too small for float16

    projected(frames).backward()
    with torch.no_grad():
        step = 2 * frames.grad / frames.grad.std()
        difference = (projected(frames + step) - projected(frames - step)) / 2
        assert float(difference / (frames.grad * step).sum()) == pytest.approx(1, abs=0.1)
        step = 0.01 * weights.grad / weights.grad.std()
        weights += step
        above = projected(frames)
        weights -= 2 * step
        difference = (above - projected(frames)) / 2
        assert float(difference / (weights.grad * step).sum()) == pytest.approx(1, abs=0.1)


def test_a_clip_that_is_left_alone_can_still_be_trained_through():
    model = dmpjnet.load_pretrained(DENOISER)
    model(torch.full((2, 32, 32, 3), 99.0), sigma=0).sum().backward()
    assert not next(model.network.parameters()).grad.any()


def test_chunks_are_joined_and_an_endless_stream_still_yields(models, monkeypatch):
    frames = torch.from_numpy(edited(noisy))
    with torch.no_grad():
        joined = torch.cat(list(models[DENOISER].stream([frames[:0], *frames.split(2)])))
        assert torch.equal(joined, models[DENOISER](frames))
        monkeypatch.setattr(Segments, "max_pixels", 4 * 48 * 48)
        assert len(next(models[DENOISER].stream(repeat(frames[:2])))) == 4


def test_levels_spread_an_instruments_range_whatever_its_hot_pixels():
    frames = np.random.default_rng(0).uniform(1000, 3550, (2, 100, 100, 1))
    frames[0, 0, :2, 0] = 60_000, np.nan
    levels = Levels.measure(frames)
    assert (levels.black, levels.step) == pytest.approx((1000, 10), rel=0.01)
    hot, unknown = levels.to_model(frames[0])[0, :2, 0]
    assert hot == 510 and unknown.isnan()
    back = levels.add(np.full((100, 100, 1), levels.black), levels.to_model(frames[1]), 1)
    np.testing.assert_allclose(back, frames[1], atol=1e-3)


def test_levels_of_an_array_are_recognised():
    frames = noisy(pan(2), 50)
    assert Levels.of_array(frames, None) == Levels()
    assert Levels.of_array(frames / 255, None) == Levels(step=1 / 255)
    assert Levels.of_array(frames / 255, sigma=5) == Levels()  # so it is a dark clip on 0-255
    assert Levels.of_array((frames > 128).astype(float), None) == Levels()
    assert Levels.of_array(257 * pan(2), None).step == pytest.approx(257, rel=0.1)


def test_repeats_are_frames_that_change_much_less_than_their_neighbours():
    change = np.array([np.inf, 10, 0, 10, 3, 10, 4, 10])
    assert scenes.distinct_frames(change / 10, change / 10).tolist() == [0, 1, 3, 5, 6, 7]
    # One small thing moves in a scene that is otherwise still.
    assert len(scenes.distinct_frames(np.array([np.inf, 9, 9]), np.array([np.inf, 0, 0]))) == 3


def test_frames_that_pause_with_noise_of_their_own_are_no_repeats():
    lefts = [0, 6, 12, 18, 18, 18, 18, 24, 30, 36]
    clean = np.stack([PHOTOGRAPH[10:74, 60 + left :][:, :64] for left in lefts])
    assert divide(noisy(clean, 4))[0].frames == tuple(range(10))


def test_patches_with_a_blown_highlight_have_no_say_on_the_noise():
    clip = (100 + 10 * torch.randn(1, 64, 192, 3)).clamp(0, 255)
    clip[:, 20:50, 10:40] = 255
    patches = sample(clip, 64)
    assert torch.equal(without_clipped(patches, sparse=False), patches[1:])
    assert len(without_clipped(patches[:1], sparse=False)) == 1


def test_a_cut_mismatches_much_and_more_than_its_neighbours():
    assert scenes.scene_starts(np.array([np.inf, 0.05, 0.05, 0.9, 0.05])) == [0, 3]
    assert scenes.scene_starts(np.array([np.inf, 0.5, 0.5, 0.9, 0.5])) == [0]  # fast motion
    assert scenes.scene_starts(np.array([np.inf, 0.01, 0.01, 0.2, 0.01])) == [0]  # flicker


def test_an_edited_clip_is_divided_at_its_cut_and_read_without_its_repeats():
    frames = edited(noisy)
    first, second = divide(frames)
    assert (first.frames, first.repeats) == ((0, 1, 4, 5, 6), (1, 3, 1, 1, 1))
    assert (second.scene, second.frames) == (1, (7, 8, 9, 10))
    assert [x.frames for x in divide(frames, skip={"cuts"})] == [first.frames + second.frames]
    assert divide(frames, skip={"repeats", "cuts"})[0].frames == tuple(range(11))


@pytest.mark.parametrize(("context", "read"), [(True, 24 + 28 + 24), (False, 60)])
def test_segments_restore_each_frame_once_and_are_read_in_one_pass(context, read):
    frames = noisy(pan(60, side=24))
    segments, reader = divide(frames, context), Reader(torch.from_numpy(frames))
    assert [x.frames[index] for x in segments for index in x.targets] == list(range(60))
    assert sum(len(x.frames) for x in segments) == read
    for segment in segments:
        expected = frames[list(segment.frames)].astype(np.float16)
        np.testing.assert_array_equal(reader.clip(segment), expected)


def test_bars_are_found_and_a_black_frame_has_none():
    clip = torch.from_numpy(boxed(100 + pan(2) / 2))
    assert bars.picture_area(clip) == (slice(20 + 2, 68 - 2), slice(0, 48))
    assert bars.picture_area(0 * clip) == (slice(0, 80), slice(0, 48))


def test_flat_patches_are_not_sampled():
    clip = 100 + 10 * torch.randn(5, 64, 128, 3)
    assert sample(clip, 64).shape == (3 * 2, 2, 3, 64, 64)
    clip[:, :, 64:] = 255
    patches = sample(clip, 64)
    assert len(patches) == 3 and torch.equal(patches[-1], clip[-2:, :, :64].permute(0, 3, 1, 2))
    assert not len(sample(clip[:, :, 64:], 64))


@pytest.mark.parametrize(("sigma", "given"), [(8, None), (30, None), (8, 40)])
def test_the_noise_is_measured_unless_it_is_given(models, sigma, given):
    network = models[DENOISER].network
    clip = torch.from_numpy(noisy(pan(3, side=96), sigma))
    profile, _ = UniversalPipeline(network, Cleaning(sigma=given)).measure(clip, Levels(step=2))
    assert network.core.amount(profile) == pytest.approx(20 if given else sigma, rel=0.15)


def test_slight_damage_is_bypassed_unless_a_noise_level_is_given(models):
    def bypasses(name, amount, sigma=None):
        return UniversalPipeline(models[name].network, Cleaning(sigma=sigma)).bypasses(amount)

    assert bypasses(DENOISER, 0.4) and not bypasses(DENOISER, 0.6)
    assert not bypasses(DENOISER, 0.4, sigma=0.4)
    assert bypasses(DEBLURRER, 0.05, sigma=3) and not bypasses(DEBLURRER, 0.15)


@pytest.mark.parametrize("stage", VIDEO)
def test_every_stage_can_be_skipped_and_that_shows(stage):
    name, frames = {
        "levels": (DENOISER, noisy(pan(2)) / 255),
        "bars": (DEBLURRER, boxed(blurred(pan(2)))),
        "bypass": (
            DEBLURRER,
            np.full((2, 32, 32, 3), 90.0) + 60 * np.arange(32)[:, None, None] // 32,
        ),
        "clip": (DENOISER, noisy(1.3 * pan(2))),
        "stabilise": (DENOISER, 9.0 * np.random.default_rng(0).poisson(2 * pan(2)[..., 0])),
        "light": (DENOISER, noisy(pan(2)[..., 0])),
    }.get(stage, (DENOISER, edited(noisy)))
    whole, partial = restore(frames, name), restore(frames, name, {stage})
    assert whole.shape == partial.shape and (whole != partial).any()
    if stage in ("measure", "restore"):
        np.testing.assert_array_equal(partial, frames.clip(0, 255))


def test_clips_output_switches_the_last_stage():
    model, frames = dmpjnet.load_pretrained(DENOISER), torch.from_numpy(noisy(1.3 * pan(2)))
    clipped, model.clips_output = model(frames), False
    assert model(frames).max() > 270 and torch.equal(model(frames).clamp(0, 255), clipped)
