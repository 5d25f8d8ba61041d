import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional

from dmpjnet import resampling
from dmpjnet.networks.muon import Muon, orthogonalise
from dmpjnet.restoring.networks.classical import cycles, spectra
from dmpjnet.restoring.networks.classical.window import Window
from dmpjnet.restoring.networks.series import features, relations
from dmpjnet.restoring.networks.series.refiner import interval_loss
from dmpjnet.restoring.networks.video import flow, noise_profile, transfer
from dmpjnet.restoring.networks.video.network import tiles
from tests.samples import drifting_video


@pytest.mark.parametrize("size", [(24, 40), (200, 300)])  # the second goes block by block
def test_resampling_is_torchs_and_scipys(size):
    x, larger = torch.randn(2, 3, *size), (5 * size[0] // 2, 2 * size[1])
    torch.testing.assert_close(resampling.halve(x, 2), functional.avg_pool2d(x, 4))
    bilinear = functional.interpolate(x, larger, mode="bilinear")
    torch.testing.assert_close(resampling.enlarge(x, larger), bilinear, atol=3e-4, rtol=0)
    blurred = ndimage.gaussian_filter(x.numpy(), 1.5, axes=(2, 3))
    inner = (..., slice(6, -6), slice(6, -6))
    np.testing.assert_allclose(resampling.blur(x, 1.5)[inner], blurred[inner], atol=1e-3)


@pytest.mark.parametrize("factor", [2, 4, 8])
def test_enlarging_a_tile_by_a_whole_factor_is_bilinear_too(factor):
    x = torch.randn(2, 1, 70, 9)
    expected = functional.interpolate(x, scale_factor=factor, mode="bilinear")
    torch.testing.assert_close(resampling.enlarge(x, expected.shape[2:]), expected)


def test_flow_finds_a_shift_between_noisy_frames():
    picture = drifting_video(1, 96, 128)[0].sum(2) / 3**0.5
    pair = torch.tensor(np.stack([picture, ndimage.shift(picture, (-2.5, 4.25), mode="reflect")]))
    first, second = (pair.float() + 10 * torch.randn(pair.shape))[:, None, None]
    found = flow.estimate(first, second)
    for vectors, sign in ((found, 1), (flow.reverse(found, (96, 128)), -1)):
        assert (
            vectors[0, :, 2:-2, 2:-2].permute(1, 2, 0) - sign * torch.tensor([4.25, -2.5])
        ).abs().max() < 0.4


def test_white_noise_has_its_deviation_at_every_scale():
    for band in noise_profile.details(7 * torch.randn(4, 3, 128, 128)):
        assert band.std() == pytest.approx(7, rel=0.04)


@pytest.mark.parametrize(("ring", "direction"), [(1, 0), (2, 1), (2, 3), (3, 4)])
def test_a_wave_is_measured_to_lose_what_a_blur_along_the_rows_takes_from_it(ring, direction):
    wave = transfer.RADII[ring] * np.exp(1j * np.pi * direction / transfer.DIRECTIONS)
    down, across = np.mgrid[:128, :128]
    sharp = 50 * np.sin(2 * np.pi * (wave.real * across + wave.imag * down))[None, None]
    pair = (torch.tensor(x).float() for x in (ndimage.gaussian_filter1d(sharp, 1.5), sharp))
    found, known = (x[0, ring * transfer.DIRECTIONS + direction] for x in transfer.measured(*pair))
    assert found == pytest.approx(np.exp(-2 * (np.pi * 1.5 * wave.real) ** 2), abs=0.01)
    assert known > 0.9


def test_the_inverse_filter_neither_shifts_a_picture_nor_changes_its_brightness():
    inverse, point = transfer.Inverse(4), torch.full((1, 3, 61, 63), 50.0)
    torch.nn.init.normal_(inverse.gains.weight)
    point[..., 30, 31] += 100
    added = inverse(point, torch.randn(1, 4)).detach()
    torch.testing.assert_close(added, added.flip(2, 3), atol=1e-2, rtol=0)
    assert added.mean((2, 3)).abs().max() < 1e-3 and added.abs().max() > 1


@pytest.mark.parametrize("size", [(1, 5), (384, 385), (1080, 1920)])
def test_tiles_cover_a_frame_once_and_stay_small(size):
    numbered, covered = np.arange(np.prod(size)).reshape(size), np.zeros(size)
    for tile in tiles(*size):
        covered[tile.place] += 1
        assert np.array_equal(numbered[tile.read][tile.inner], numbered[tile.place])
        assert max(numbered[tile.read].shape) <= 416
    assert (covered == 1).all()


@pytest.mark.parametrize("shape", [(2, 24, 60), (1, 70, 30)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_out_the_values(shape):
    matrices = torch.randn(shape)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    core = left.mT @ orthogonalise(matrices) @ right.mT
    values = core.diagonal(dim1=1, dim2=2)
    assert values.min() > 0.6 and values.max() < 1.25
    assert (core - values.diag_embed()).abs().max() < 0.1


def test_muon_fits_a_layer():
    layer, truth, x = (
        torch.nn.Linear(32, 32),
        torch.nn.Linear(32, 32).requires_grad_(False),
        torch.randn(200, 32),
    )
    optimizer = Muon(layer.parameters(), 0.01)
    for _ in range(150):
        optimizer.zero_grad()
        (loss := functional.mse_loss(layer(x), truth(x))).backward()
        optimizer.step()
    assert loss < 0.01


def test_the_other_sensors_predict_what_they_share_and_not_a_sensors_own_noise():
    random = np.random.default_rng(0)
    shared = random.normal(size=(20, 2)) @ random.normal(size=(2, 800))
    own = 0.3 * random.normal(size=shared.shape)
    predicted = relations.from_others(shared + own, np.ones(shared.shape, bool))
    assert (predicted - shared).std() < 0.16
    assert abs(np.corrcoef((predicted - shared).ravel(), own.ravel())[0, 1]) < 0.15


def test_the_period_and_the_other_cycles():
    x = np.tile(np.random.default_rng(0).normal(size=(3, 37)).cumsum(1), 9)
    known = np.ones(x.shape, bool)
    known[:, 100:130] = False
    assert cycles.period_of(x)[0] == 37
    np.testing.assert_allclose(cycles.other_cycles(x * known, known, 37), x, rtol=0.03)


def test_the_interval_loss_is_least_at_the_true_deviation():
    errors, tried = 3 * torch.randn(50_000), torch.linspace(2, 4, 41)
    losses = torch.stack([interval_loss(errors, s.log(), torch.ones_like(errors)) for s in tried])
    assert tried[losses.argmin()] == pytest.approx(3, abs=0.11)


@pytest.mark.parametrize("width", [1.0, 6.0, 90.0])
def test_smoothing_through_the_dct_is_scipys_gaussian_filter(width):
    x = np.random.default_rng(0).normal(size=(3, 200))
    expected = ndimage.gaussian_filter1d(x, width)
    np.testing.assert_allclose(spectra.smoothed(x, width), expected, atol=1e-10)


def test_gap_depth_is_the_distance_to_the_sensors_nearest_reading():
    known = np.array([[0, 0, 1, 0, 0, 0, 1], [1, 1, 1, 1, 1, 0, 0]], bool)
    assert features.gap_depth(known).tolist() == [[2, 1, 0, 1, 2, 1, 0], [0, 0, 0, 0, 0, 1, 2]]


def test_features_are_what_their_names_say():
    series = np.random.default_rng(0).normal(size=(6, 100)).cumsum(1)
    series[2, 40:50] = np.nan
    window = Window(series, np.zeros(6))
    first = window.filled._replace(values=window.filled.values + 0.1)
    found = features.for_refiner(window, first)
    np.testing.assert_array_equal(found["known"][:, 0], ~np.isnan(series))
    to_readings = found["to_readings"][:, 0] * found["unit"]
    np.testing.assert_allclose(to_readings[window.known], -0.1, atol=1e-5)
    assert sum(found[name].shape[1] for name in features.DIRECTIONS) == features.DIRECTION_TRACKS
    assert sum(found[name].shape[1] for name in features.CONTEXT) == features.CONTEXT_TRACKS
