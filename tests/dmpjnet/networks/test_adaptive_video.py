"""`dmpjfrft-adaptive` for video: its parts, and what its published weights promise."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.fft import dctn
from scipy.ndimage import convolve, gaussian_filter
from skimage.data import astronaut

import dmpjnet
from benchmarks.video_ablation import FixedDCT
from dmpjnet.config import read_config
from dmpjnet.models.adaptive.video import blur_fit, motion, tracks
from dmpjnet.models.adaptive.video.blocks import BlockFilter
from dmpjnet.models.losses import psnr_loss
from dmpjnet.networks.base import Graph
from tests.samples import write_frames

DENOISER, DEBLURRER = "dmpjfrft-adaptive.video-denoise", "dmpjfrft-adaptive.video-deblur"
RADII = np.hypot(*np.mgrid[-9:10, -9:10])
GAUSSIAN, DISC = np.exp(-(RADII**2) / 8), np.clip(4.5 - RADII, 0, 1)


def pan(frames, height=64, width=96):
    """A texture of unit variance whose content moves 3 pixels left and 1 up in each frame."""
    texture = gaussian_filter(np.random.default_rng(0).normal(size=(160, 200)), 2)
    texture /= texture.std()
    clip = [texture[t : t + height, 3 * t : 3 * t + width] for t in range(frames)]
    return torch.tensor(np.stack(clip)).float()


def boxes(frames, side=48):
    """Overlapping boxes with sharp edges, which drift a pixel in each frame."""
    random, picture = np.random.default_rng(0), np.full((2 * side, 2 * side + frames, 3), 128.0)
    for _ in range(2 * side):
        (top, left), (height, width) = random.integers(0, 2 * side, 2), random.integers(4, 24, 2)
        picture[top : top + height, left : left + width] = random.uniform(50, 200, 3).round()
    clip = [picture[side // 2 :][:side, side // 2 + t :][:, :side] for t in range(frames)]
    return torch.tensor(np.stack(clip)).float()


def noisy(clip, sigma):
    return clip + sigma * torch.randn(clip.shape, generator=torch.Generator().manual_seed(0))


def psnr(restored, clean):
    return float(10 * torch.log10(255**2 / (restored - clean).square().mean()))


@pytest.fixture
def denoiser():
    with torch.no_grad():
        yield dmpjnet.load_pretrained(DENOISER)


def test_the_flow_follows_a_known_pan():
    frames = pan(3)
    flow = motion.estimate_flow(frames[1:], frames[:-1])[..., 16:-16, 16:-16]
    assert (flow - torch.tensor([-3.0, -1]).view(2, 1, 1)).abs().mean() < 0.1


def test_blocks_follow_a_noisy_pan_and_stay_put_in_a_still_scene():
    clips = noisy(torch.stack([pan(6), pan(1).expand(6, -1, -1)]), 0.4)
    origins, corners = tracks.grids(clips, 4)
    found = tracks.follow(clips, torch.full((2,), 0.4), origins, corners)
    speeds = torch.tensor([[-3, -1], [0, 0]])[origins[:, 0], None]
    expected = corners[:, None] + (torch.arange(6) - origins[:, 1:])[..., None] * speeds
    inside = ((expected >= 8) & (expected <= torch.tensor([80, 48]))).flatten(1).all(1)
    for clip in (0, 1):
        chosen = inside & (origins[:, 0] == clip)
        assert (found == expected)[chosen].all(2).float().mean() > 0.9


def test_with_gains_of_one_any_tracks_give_the_clips_back():
    blocks, random = BlockFilter(3, 4, blank=False), torch.Generator().manual_seed(0)
    clips = torch.randn(2, 3, 3, 13, 21, generator=random)
    paths = (torch.rand(9, 3, 2, generator=random) * torch.tensor([14, 6])).long()
    with torch.no_grad():
        blocks.write.bias.fill_(50)
        blocks.transform.graph_orders.uniform_(0, 1, generator=random)
        result = blocks.along(clips, torch.ones(2), torch.arange(9) % 2, paths)
    torch.testing.assert_close(result[:, :3], clips, atol=1e-4, rtol=0)


def test_the_ablations_fixed_transform_is_the_dct():
    block = np.random.default_rng(0).normal(size=(8, 8, 4))
    transform = FixedDCT(Graph(dmpjnet.graphs.grid(16, 16)), 4).blocks.transform
    spectrum = transform(torch.tensor(block).float().reshape(64, 4)).detach()
    expected = np.sort(np.abs(dctn(block, norm="ortho")), None)
    np.testing.assert_allclose(np.sort(spectrum.abs(), None), expected, atol=1e-3)


def in_units(clip):
    """The grey of a clip, as the network gets it."""
    return torch.nn.functional.pad((clip.mean(-1)[None] - 128) / 50, (0, 0, 0, 0, 0, 0, 0, 2))


@pytest.mark.parametrize("kernel", [GAUSSIAN, DISC])
def test_a_blur_is_recognised_and_undone_up_to_the_borders(kernel):
    random = np.random.default_rng(0)
    scales = [x * gaussian_filter(random.normal(size=(160, 160)), x) for x in (0.5, 1, 2, 4, 8)]
    picture = 128 + 50 * sum(scales)
    pair = picture, convolve(picture, kernel / kernel.sum()).round()
    sharp, blurred = (torch.tensor(x).float()[None, ..., None] for x in pair)
    sharp, blurred = (in_units(x[:, 16:-16, 16:-16]) for x in (sharp, blurred))
    before, after = ((x - sharp)[0, 0].square() for x in (blurred, blur_fit.deconvolved(blurred)))
    assert after.mean() < 0.8 * before.mean()
    assert after[:, :6].mean() < 0.9 * before[:, :6].mean()


def test_what_no_kernel_explains_is_left_alone():
    sharp = boxes(1, 96)
    titled = torch.tensor(gaussian_filter(sharp, (0, 2, 2, 0))).round()
    titled[:, 70:78, 20:80:3] = 255
    for clip in map(in_units, (sharp, titled, torch.zeros_like(sharp))):
        assert blur_fit.deconvolved(clip).equal(clip)


def test_the_psnr_loss_weighs_each_windows_error_by_its_ratio():
    def loss(*errors):
        estimate = torch.tensor(errors)[:, None].expand(-1, 4)
        return float(psnr_loss(estimate, torch.zeros(2, 4), torch.ones(2, 4, dtype=torch.bool)))

    assert loss(1.0, 8.0) - loss(1.0, 4.0) == pytest.approx(np.log(2), abs=1e-3)
    assert loss(2.0, 4.0) - loss(1.0, 4.0) == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize("sigma", [8, 25, 60])
def test_the_denoiser_measures_the_noise_that_it_is_not_told(denoiser, sigma):
    clean = boxes(8)
    told, measured = (psnr(denoiser(noisy(clean, sigma), x), clean) for x in (sigma, None))
    assert measured > max(told - 0.5, psnr(noisy(clean, sigma), clean) + 8)


@pytest.mark.parametrize(("step", "black"), [(1 / 255, 0), (2 / 255, -1), (257, 0), (4, 10_000)])
def test_the_denoiser_takes_other_scales(denoiser, step, black):
    clean = boxes(8)
    usual = psnr(denoiser(noisy(clean, 25)), clean)
    assert psnr((denoiser(black + step * noisy(clean, 25)) - black) / step, clean) > usual - 1.5


def test_a_quiet_bar_or_a_missing_pixel_hides_no_noise(denoiser):
    clean = boxes(8)
    given = noisy(clean, 25)
    given[:, :12], given[3, 30, 30] = noisy(torch.full((8, 12, 48, 3), 90.0), 0.5), torch.nan
    restored = denoiser(given)
    assert restored.isnan().equal(given.isnan())
    assert psnr(restored[4:, 16:], clean[4:, 16:]) > 28


@pytest.mark.parametrize("name", [DEBLURRER, "jfrft.video-denoise"])
def test_whole_numbers_are_restored_as_floats_are(name):
    model, clip = dmpjnet.load_pretrained(name), boxes(6, 20)
    with torch.no_grad():
        assert model(clip.to(torch.uint8)).equal(model(clip))


def test_the_denoiser_keeps_the_light_of_counted_photons(denoiser):
    light = (boxes(4, 96).mean(-1) > 150) * 12.0 + 0.3
    given = 15 * torch.poisson(light, torch.Generator().manual_seed(0))
    restored = denoiser(given, 30)
    assert psnr(restored, 15 * light) > psnr(given, 15 * light) + 1
    assert float(restored.mean() / given.mean()) == pytest.approx(1, abs=0.01)


def test_a_pictures_colourless_texture_is_not_taken_for_noise(denoiser):
    gravel = noisy(noisy(torch.zeros(1, 48, 48, 1), 20) + torch.tensor([140.0, 120, 100]), 1)
    assert denoiser(gravel).equal(gravel)


def test_bars_hide_no_blur_and_stay_as_they_are():
    model, clean = dmpjnet.load_pretrained(DEBLURRER), boxes(2, 64)
    blurred = torch.tensor(gaussian_filter(clean, (0, 2, 2, 0))).round()

    def boxed(clip):
        return torch.nn.functional.pad(clip, (0, 0, 0, 5, 12, 12), value=16)

    with torch.no_grad():
        torch.testing.assert_close(model(boxed(blurred)), boxed(model(blurred)), atol=0.01, rtol=0)


def test_a_clean_clip_is_left_alone_and_still_has_a_gradient():
    model, clean = dmpjnet.load_pretrained(DENOISER), boxes(4)
    restored = model(clean)
    restored.sum().backward()
    assert restored.equal(clean)


def test_a_stored_config_of_the_first_design_keeps_it(tmp_path):
    stored = "model: dmpjfrft-adaptive\noptions: {hidden: 32, align: true, crop: 40}\ninit: null\n"
    (path := tmp_path / "config.yaml").write_text(stored)
    assert read_config(path)["options"]["design"] == 1


@pytest.mark.parametrize("shape", [(1, 96, 96, 3), (3, 5, 48, 3), (4, 77, 95, 1)])
@pytest.mark.parametrize("name", [DENOISER, DEBLURRER])
def test_pictures_and_grey_or_narrow_clips_come_to_no_harm(name, shape):
    clean = boxes(4, 96)[tuple(map(slice, shape))]
    given = noisy(clean, 20) if name == DENOISER else clean
    with torch.no_grad():
        assert psnr(dmpjnet.load_pretrained(name)(given), clean) > (26 if name == DENOISER else 35)


def test_a_sharp_photograph_is_hardly_changed():
    clean = torch.tensor(astronaut()[None, :192, 128:320]).float()
    with torch.no_grad():
        assert psnr(dmpjnet.load_pretrained(DEBLURRER)(clean), clean) > 48


def test_restore_finds_noise_that_starts_late_and_leaves_the_rest(run):
    clean = boxes(40)
    write_frames("in", torch.cat([clean[:20], noisy(clean[20:], 25).clamp(0, 255)]).byte().numpy())
    run(f"restore in -o out --checkpoint {DENOISER}")
    before, after = (sorted(Path(x).iterdir(), key=lambda x: int(x.stem)) for x in ("in", "out"))
    assert before[0].read_bytes() == after[0].read_bytes()
    assert psnr(torch.tensor(np.array(Image.open(after[-1]))), clean[-1]) > 30


def test_a_long_clip_is_restored_as_it_arrives(denoiser):
    read = []
    chunks = (read.append(frame) or frame[None] for frame in noisy(boxes(60, 16), 25))
    done = 0
    for restored in denoiser.stream(chunks):
        done += len(restored)
        assert len(read) - done <= denoiser.network.window
    assert done == 60


@pytest.mark.parametrize("width", [1.2, 2.6, 3.5])
def test_the_deblurrer_finds_the_width_of_a_blur(width):
    clean = boxes(2, 96)
    blurred = torch.tensor(gaussian_filter(clean, (0, width, width, 0))).round()
    with torch.no_grad():
        assert psnr(dmpjnet.load_pretrained(DEBLURRER)(blurred), clean) > psnr(blurred, clean) + 2
