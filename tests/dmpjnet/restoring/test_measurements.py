"""An instrument's frames are denoised on a scale that suits their noise, and keep their light."""

import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter

import dmpjnet
from dmpjnet.restoring.pipeline.video import light, stabilise
from dmpjnet.restoring.pipeline.video.levels import Levels

ROWS, COLUMNS = np.mgrid[:96, :96]
FAINT = [(row, column) for row in (44, 62, 80) for column in (14, 36, 58, 80)]


def spot(row, column, width):
    """A Gaussian whose sum is 1."""
    squares = (ROWS - row) ** 2 + (COLUMNS - column) ** 2
    return np.exp(-squares / (2 * width**2)) / (2 * np.pi * width**2)


def cells():
    """A dark field whose mean is 1."""
    field = 0.3 + 2000 * (spot(30, 30, 6) + spot(60, 70, 8) + spot(75, 20, 5))
    return field / field.mean()


def counts(truth, frames):
    return np.random.default_rng(0).poisson(truth, (frames, *truth.shape))


def restored_file(run, stack):
    tifffile.imwrite("in.tif", stack, photometric="minisblack")
    printed = run("restore in.tif -o out.tif --overwrite")
    return tifffile.imread("out.tif").astype(float), printed


@pytest.mark.parametrize(
    ("dtype", "gain"), [("uint16", 20), ("float32", 1), ("uint16", 1), ("uint8", 1), ("uint8", 30)]
)
def test_a_few_photons_keep_their_mean_and_their_background(run, dtype, gain):
    truth = 0.4 * cells()
    stack = (gain * counts(truth, 6)).clip(0, 255).astype(dtype)
    restored, printed = restored_file(run, stack)
    assert restored.mean() == pytest.approx(stack.mean(), rel=0.02)
    assert restored[:, :24, 56:].mean() == pytest.approx(stack[:, :24, 56:].mean(), rel=0.1)
    assert float(printed.split("mean changes by ")[1].split("%")[0]) == pytest.approx(0, abs=2)
    if gain > 1 or dtype == "float32":  # whole photons cannot show a fraction of one
        assert np.std(restored - gain * truth) < np.std(stack - gain * truth) / 4


@pytest.mark.parametrize("scale", [1, 0.01, 1000])
def test_an_array_of_counts_is_denoised_in_any_unit(scale):
    truth = 3 * cells()
    stack = scale * counts(truth, 2)
    restored = dmpjnet.restore(stack)
    assert restored.mean() == pytest.approx(stack.mean(), rel=0.01)
    assert np.std(restored - scale * truth) < np.std(stack - scale * truth) / 4


def test_shot_noise_on_a_dark_field_goes_further_than_any_blur_takes_it():
    truth = 6 * cells() * (1 + 0.5 * (np.hypot(ROWS - 60, COLUMNS - 70) < 7))
    picture = 4.0 * counts(truth / 4, 1)
    blurs = [gaussian_filter(picture[0], width) for width in (1, 1.5, 2, 2.5, 3)]
    assert np.std(dmpjnet.restore(picture) - truth) < min(np.std(x - truth) for x in blurs)


@pytest.mark.parametrize("frames", [1, 8])
def test_stars_keep_their_flux_and_the_sky_its_level_beside_a_bright_one(run, frames):
    truth = 500 + 1.5e6 * spot(14, 70, 2.5) + sum(1500 * spot(*place, 1.5) for place in FAINT)
    stack = counts(truth, frames).astype(np.uint16)
    restored, _ = restored_file(run, stack)
    sky = truth < 500.5
    assert restored[:, sky].mean() == pytest.approx(500, abs=1)
    assert restored[:, sky].std() < stack[:, sky].std() / 4
    apertures = np.any([np.hypot(ROWS - row, COLUMNS - column) < 5 for row, column in FAINT], 0)
    assert (restored - 500)[:, apertures].sum() == pytest.approx(
        (stack - 500.0)[:, apertures].sum(), rel=0.05
    )


def test_noise_of_a_thousandth_of_the_range_is_seen_and_the_edge_stays(run):
    truth = np.where(COLUMNS < 50, 4000 + 10 * ROWS, 56_000)
    picture = (truth + np.random.default_rng(0).normal(0, 60, truth.shape)).astype(np.uint16)
    restored, printed = restored_file(run, picture)
    assert "nothing is removed" not in printed
    assert np.std((restored - truth)[:, :40]) < 30 and np.abs(restored - truth).max() < 400


def test_a_sigma_in_counts_is_refused_for_16_bits_and_the_printed_one_can_be_given(run, refused):
    stack = (2000 + np.random.default_rng(0).normal(0, 5, (3, 96, 96))).astype(np.uint16)
    _, printed = restored_file(run, stack)
    sigma = float(printed.split("σ = ")[1].split()[0])
    assert 257 * sigma == pytest.approx(5, rel=0.25)
    assert "divide counts by 257" in refused("restore in.tif -o told.tif --sigma 5")
    run(f"restore in.tif -o told.tif --sigma {sigma}")
    assert tifffile.imread("told.tif").std() < 2


def test_pixels_that_are_unknown_stay_so_and_spoil_no_others(run):
    stack = counts(30 * cells(), 3).astype(np.float32)
    stack[:, 5:9, 60:70] = np.nan
    restored, _ = restored_file(run, stack)
    assert (np.isnan(restored) == np.isnan(stack)).all()
    assert np.nanmean(restored) == pytest.approx(np.nanmean(stack), rel=0.01)


@pytest.mark.parametrize(("gain", "read"), [(5, 10), (0, 7)])
def test_the_noise_model_finds_the_gain_and_the_floor(gain, read):
    random, truth = np.random.default_rng(0), np.geomspace(1, 2000, 256) * np.ones((4, 256, 1))
    shot = gain * random.poisson(truth / gain) if gain else truth
    frames = 100 + shot + random.normal(0, read, truth.shape)
    floor, found = stabilise.noise_model(frames[..., None], black=100)
    assert floor == pytest.approx(read**2, rel=0.25) and found == pytest.approx(gain, 0.25, 0.02)


def test_the_bent_scale_is_the_generalised_anscombe_transform_and_inverts():
    gain, floor, values = 4.0, 900.0, torch.linspace(100, 60_000, 50, dtype=torch.float64)
    levels = Levels(100, floor**0.5, measured=True, knee=floor / gain)
    anscombe = 2 / gain * (gain * (values - 100) + floor).sqrt()
    torch.testing.assert_close(levels.forward(values), anscombe - anscombe[0])
    torch.testing.assert_close(levels.above_black(levels.forward(values)), values - 100)


def test_the_light_stage_undoes_a_loss_of_background_and_of_flux():
    truth = 40 + 600 * spot(40, 40, 1.5)
    frames = torch.from_numpy(truth + np.random.default_rng(0).normal(0, 5, (4, 96, 96)))
    dimmed = torch.from_numpy(37 + 0.7 * (truth - 40))
    pair = (x.float()[..., None] for x in (frames, dimmed - frames))
    changes = torch.stack(list(light.conserved(*pair, 1.0, Levels())))
    restored, star = (frames + changes[..., 0]).numpy(), np.hypot(ROWS - 40, COLUMNS - 40) < 6
    assert restored[:, ~star].mean() == pytest.approx(40, abs=0.1) and restored[:, ~star].std() < 1
    assert (restored.mean(0) - 40)[star].sum() == pytest.approx(600, rel=0.1)
