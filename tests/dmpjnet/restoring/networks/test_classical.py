import numpy as np
import pytest
import torch

from dmpjnet import DmpjnetError, graphs, restore
from dmpjnet.datamodules.sources import load_source
from dmpjnet.models.video_noise import video_noise
from dmpjnet.restoring.networks.classical import sure
from dmpjnet.restoring.networks.classical.window import Window
from dmpjnet.settings import DataSettings
from tests.samples import drifting_video, sensor_series, snr

CLEAN = sensor_series(600, 30).T
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal(CLEAN.shape)


def rms(x):
    return np.sqrt(np.mean(x**2))


def restore_series(series, adjacency=None):
    """Run the classical methods alone, on (node, time)."""
    window = Window(series, np.full(len(series), np.nan), adjacency)
    return window.unscaled(sure.denoise(window, window.filled))


def interpolated(series):
    steps = np.arange(series.shape[1])
    return np.stack([np.interp(steps, steps[row == row], row[row == row]) for row in series])


@pytest.mark.parametrize("sigma", [0.3, 3, 10])
def test_it_finds_the_noise_removes_most_and_knows_its_error(sigma):
    found = restore_series(CLEAN + sigma * NOISE)
    error = rms(found.values - CLEAN)
    assert rms(found.sigma) == pytest.approx(sigma, rel=0.05)
    assert error < 0.25 * sigma and 0.6 < np.sqrt(found.variance.mean()) / error < 2


def test_clean_input_comes_back_nearly_untouched():
    assert rms(restore_series(CLEAN).values - CLEAN) < 0.01


def test_each_sensor_gets_its_own_noise_level():
    levels = np.geomspace(0.5, 8, 30)
    found = restore_series(CLEAN + levels[:, None] * NOISE)
    np.testing.assert_allclose(found.sigma, levels, rtol=0.25)
    assert rms(found.values - CLEAN) < 0.2 * rms(levels)


def test_spikes_do_not_wreck_it():
    spikes = 50 * (np.random.default_rng(1).random(CLEAN.shape) < 0.01)
    calm, spiky = (rms(restore((CLEAN + 3 * NOISE + s).T) - CLEAN.T) for s in (0, spikes))
    assert spiky < 1.2 * calm


@pytest.mark.parametrize("sigma", [0, 3])
@pytest.mark.parametrize("run_length", [1, 20])
def test_gaps_are_filled_better_than_by_interpolation(sigma, run_length):
    missing = np.repeat(
        np.random.default_rng(2).random((30, 600 // run_length)) < 0.2, run_length, 1
    )
    series = np.where(missing, np.nan, CLEAN + sigma * NOISE)
    ours, plain = (
        rms((x - CLEAN)[missing]) for x in (restore_series(series).values, interpolated(series))
    )
    assert ours < 0.7 * plain


def test_a_constant_sensor_stays_and_a_dead_one_follows_its_neighbours():
    series = CLEAN + NOISE
    series[0], series[5] = 7, np.nan
    restored = restore(series.T, graph=graphs.grid(30)).T
    assert (restored[0] == 7).all()
    np.testing.assert_allclose(restored[5], restored[[4, 6]].mean(0), atol=1e-5)
    assert np.isnan(restore(series.T)[:, 5]).all()


@pytest.mark.parametrize("shape", [(8, 1), (9, 3), (20, 100), (300, 1), (2500, 2)])
def test_any_shape_is_improved(shape):
    clean = sensor_series(*shape)
    noisy = clean + 2 * np.random.default_rng(3).standard_normal(shape)
    told = {"sigma": 2} if len(noisy) < 40 else {}  # so few steps prove no noise
    assert snr(restore(noisy, **told), clean) > snr(noisy, clean)


def test_a_lone_sensor_that_is_mostly_jitter_is_only_denoised_if_the_user_says_so():
    clean = sensor_series(300, 1)
    noisy = clean + 8 * np.random.default_rng(3).standard_normal(clean.shape)
    assert (restore(noisy) == noisy).all() and rms(restore(noisy, sigma=8) - clean) < 4


def test_a_season_is_followed_to_the_ends_of_the_series():
    season = np.random.default_rng(4).normal(size=(30, 1)) * np.sin(np.arange(600) * 0.53 + 1)
    errors = restore_series(season + 2 * NOISE).values - season
    assert rms(errors[:, :20]) < 1.3 * rms(errors) < 0.3


def test_the_units_do_not_matter():
    noisy = (CLEAN + NOISE).T[:200]
    np.testing.assert_allclose((restore(1e-6 * noisy + 5) - 5) * 1e6, restore(noisy), atol=1e-3)


def test_too_little_to_go_on_is_refused():
    with pytest.raises(DmpjnetError, match="5 steps, too few"):
        restore(np.ones((5, 3)))
    with pytest.raises(DmpjnetError, match="no readings"):
        restore(np.full((50, 3), np.nan))


@pytest.mark.parametrize("sigma", [10, 45])
def test_the_noise_of_clipped_video(sigma):
    video = drifting_video(4, 64, 64)
    noisy = np.clip(video + sigma * np.random.default_rng(0).standard_normal(video.shape), 0, 255)
    assert video_noise(torch.from_numpy(noisy)) == pytest.approx(sigma, rel=0.07)


@pytest.mark.parametrize(("sigma", "checkpoint"), [(1.5, "none"), (5, None)])
def test_it_improves_the_weather(sigma, checkpoint):
    clean = load_source(DataSettings()).values
    noisy, known = (
        clean + sigma * np.random.default_rng(0).standard_normal(clean.shape),
        clean == clean,
    )
    after, before = (snr(x[known], clean[known]) for x in (restore(noisy, checkpoint), noisy))
    assert after > before + 0.3
