"""A raw mosaic's colours are not mixed, and pixels that hold no picture hide no noise."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

import dmpjnet
from dmpjnet.restoring.pipeline.video.mosaic import Mosaic

ROWS, COLUMNS = np.mgrid[:96, :96]
BAYER = np.array([[0, 1], [1, 2]])
X_TRANS = np.array([list(map(int, f"{row}")) for row in (110112, 112110, 201021)])
X_TRANS = np.vstack([X_TRANS, np.roll(X_TRANS, 3, 1)])
ISLANDS = (ROWS % 32 < 18) & (COLUMNS % 32 < 18)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape or ROWS.shape)


def scene(width=8.0, channels=3):
    """Smooth fields with a deviation of 1."""
    fields = gaussian_filter(noise(96, 96, channels, seed=1), (width, width, 0))
    return (fields - fields.mean((0, 1))) / fields.std()


def filtered(colours, pattern):
    return colours[ROWS, COLUMNS, pattern[ROWS % len(pattern), COLUMNS % len(pattern)]]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    "pattern",
    [
        *(np.rot90(BAYER, turns) for turns in range(4)),
        np.array([[0, 1], [1, 1]]),
        np.array([[0, 1], [2, 3]]),
        np.kron(BAYER, np.ones((2, 2), int)),
        X_TRANS,
    ],
)
def test_a_mosaic_is_recognised_even_after_a_black_leader(pattern):
    raw = filtered([90, 120, 100, 130] + 15 * scene(channels=4), pattern) + 10 * noise()
    assert Mosaic.of([*np.zeros((5, 96, 96, 1)), *[raw[..., None]] * 9]).period == len(pattern)


def test_a_mosaic_whose_colours_vary_quickly_is_recognised():
    assert Mosaic.of([filtered(100 + 30 * scene(2), BAYER)[..., None]]).period == 2


@pytest.mark.parametrize(
    "grey",
    [
        noise(),
        scene(0.7)[..., 0],
        2 * noise() - gaussian_filter(noise(), 1),  # sharpened
        ROWS % 2 + 0.2 * noise(),  # interlaced
        np.kron(noise(48, 48), np.ones((2, 2))),  # enlarged
        np.kron(noise(12, 12), np.ones((8, 8))),  # in blocks
        1.0 * (noise() > 2.5),  # stars
        noise() * (np.hypot(ROWS - 24, COLUMNS - 24) < 3),  # one bright spot
        np.zeros((96, 96)),
    ],
)
def test_a_grey_picture_is_no_mosaic(grey):
    assert Mosaic.of([100 + 20 * grey[..., None]]).period == 1


def test_a_mosaic_is_denoised_and_keeps_its_colours(run):
    truth = filtered([1500, 1650, 1560] + 80 * scene(), BAYER)[:95, :93]
    raw = (truth + 60 * noise(95, 93)).astype(np.uint16)
    tifffile.imwrite("in.tif", raw)
    assert "2×2 mosaic" in run("restore in.tif -o out.tif")
    for restored in (tifffile.imread("out.tif"), dmpjnet.restore(raw[None])[0]):
        assert rms(restored - truth) < 30


def test_a_colour_coded_mosaic_is_denoised_and_keeps_its_zeros(run):
    own = np.eye(3)[BAYER[ROWS % 2, COLUMNS % 2]][:64, :64]
    truth = own * (120 + 15 * scene()[:64, :64])
    Image.fromarray(raw := (truth + own * 8 * noise(64, 64, 3)).astype(np.uint8)).save("in.png")
    run("restore in.png -o out.png")
    restored = np.asarray(Image.open("out.png"))
    assert rms(restored - truth) < rms(raw - truth) and not restored[own == 0].any()


def test_a_clean_mosaics_texture_is_not_taken_for_noise():
    texture = 100 + 15 * np.sin(1.2 * ROWS[..., None] + 4 * scene(3, 1)) + 30 * scene()[..., :1]
    raw = filtered(16 * texture * [0.6, 1, 0.7], BAYER)
    assert rms(dmpjnet.restore(raw[None])[0] - raw) < 16


@pytest.mark.parametrize(("sigma", "most"), [(15, 5), (0, 0.5)])
def test_noise_beside_transparent_pixels_is_found_and_none_is_made_up(run, sigma, most):
    truth = 128 + 25 * scene()
    pixels = np.dstack([truth + sigma * noise(96, 96, 3), np.full((96, 96), 255)])
    pixels = np.where(ISLANDS[..., None], pixels.round().clip(0, 255), [9, 0, 200, 0])
    Image.fromarray(pixels.astype(np.uint8)).save("in.png")
    run("restore in.png -o out.png")
    restored = np.asarray(Image.open("out.png"))
    assert rms((restored[..., :3] - truth)[ISLANDS]) < most
    assert (restored[~ISLANDS] == pixels[~ISLANDS]).all()


@pytest.mark.parametrize(
    ("dtype", "blank", "known"),
    [
        ("int16", -9999, ISLANDS),
        ("float32", np.nan, noise(seed=2) > -0.5),
        ("float32", np.inf, ISLANDS),
    ],
)
def test_noise_beside_pixels_with_no_data_is_found(run, dtype, blank, known):
    truth = 2000 + 100 * scene()[..., 0]
    pixels = np.where(known, truth + 40 * noise(), blank).astype(dtype)
    tifffile.imwrite("in.tif", pixels, extratags=[(42113, "s", 0, "-9999", True)])
    run("restore in.tif -o out.tif")
    restored = tifffile.imread("out.tif")
    assert rms(restored[known] - truth[known]) < 16
    np.testing.assert_array_equal(restored[~known], pixels[~known])
