"""The denoiser keeps texture, and removes the noise that real cameras make."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import dmpjnet
from tests.samples import ROOT


def psnr(restored, clean):
    error = 1e-3  # so that an exact copy has a finite score
    return peak_signal_noise_ratio(clean.astype(float), restored + error, data_range=255)


def gravel(side, colour):
    """Stones of all sizes, in shades of one colour."""
    random, draw = np.random.default_rng(0), ImageDraw.Draw(image := Image.new("RGB", (side, side)))
    for x, y, size, shade in random.random((side**2, 4)):
        box = side * x, side * y, side * x + min(20, size**-0.5), side * y + min(14, size**-0.5)
        draw.ellipse(box, tuple(int((0.3 + shade) * value) for value in colour))
    return np.asarray(image, np.float32)


def chart():
    picture = np.full((128, 128, 3), (70.0, 90, 110))
    picture[20:60, 16:112], picture[76:112, 20:60] = (225, 220, 210), (190, 110, 70)
    return picture[None]


@pytest.mark.parametrize("colour", [(90, 150, 50), (170, 140, 110)])
def test_clean_texture_stays(colour):
    picture = gravel(144, colour)
    clip = np.stack([picture[t : t + 96, 3 * t : 3 * t + 96] for t in range(6)])
    assert psnr(dmpjnet.restore(picture[None]), picture[None]) > 42
    assert psnr(dmpjnet.restore(clip), clip) > 42


def test_the_same_texture_under_noise_is_denoised():
    picture = gravel(144, (90, 150, 50))[None]
    noisy = picture + np.random.default_rng(1).normal(0, 15, picture.shape)
    assert psnr(dmpjnet.restore(noisy), picture) > psnr(noisy, picture) + 3


def test_a_clean_photograph_of_fur_stays():
    photograph = data.chelsea()[None, :192, 100:356]
    assert psnr(dmpjnet.restore(photograph), photograph) > 42


@pytest.mark.parametrize(
    ("luma", "chroma", "gain"), [(25, 20, 7.5), (4, 2, 5)], ids=["phone", "DSLR"]
)
def test_coarse_and_coloured_noise_is_removed(luma, chroma, gain):
    truth, random = chart(), np.random.default_rng(0)
    grain = gaussian_filter(random.normal(size=(1, 128, 128, 1)), 0.7, axes=(1, 2))
    blotches = gaussian_filter(random.normal(size=truth.shape), 1.8, axes=(1, 2))
    noisy = truth + luma * grain / grain.std() + chroma * blotches / blotches.std()
    noisy = noisy.clip(0, 255).round()
    assert psnr(dmpjnet.restore(noisy), truth) > psnr(noisy, truth) + gain


def test_specks_of_one_frame_go_and_a_point_that_stays_is_kept():
    random, truth = np.random.default_rng(0), chart().mean(3).repeat(8, 0)
    truth[:, 100, 100] = 255
    specks = random.random(truth.shape) < 0.002
    restored = dmpjnet.restore(np.where(specks, 255, truth + random.normal(0, 5, truth.shape)))
    assert (restored - truth)[specks].sum() < 0.1 * (255 - truth)[specks].sum()
    assert restored[:, 100, 100].mean() - 90 > 0.75 * (255 - 90)  # of its height


def test_a_denoiser_of_format_3_gives_what_it_gave_and_can_be_trained_on():
    path = ROOT / "tests/fixtures/video-format-3.ckpt"
    frames, expected = np.load(path.with_suffix(".npy")).astype(np.float32)
    restored = dmpjnet.restore(frames, path)
    assert np.abs(restored - expected).mean() < 0.15 < np.abs(frames - expected).mean() / 50
    model = dmpjnet.load_pretrained(path)
    batch = next(iter(dmpjnet.VideoDataModule(frames, sigma=9, window=2).train_dataloader()))
    model.loss(batch)["loss"].backward()
    assert all(weights.grad is not None for weights in model.parameters())
