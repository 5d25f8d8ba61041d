import numpy as np
import pytest
import torch
from skimage import metrics

from dmpjnet import VideoDataModule, load_pretrained
from dmpjnet.metrics import FrameScores, SignalScores
from dmpjnet.training.evaluate import rescore
from tests.samples import drifting_video


def test_snr_pools_the_whole_set_and_skips_missing_values():
    scores = SignalScores()
    scores.update(torch.tensor([4.0, 99.0]), torch.tensor([3.0, torch.nan]))
    scores.update(torch.tensor([4.0]), torch.tensor([4.0]))
    assert scores.compute() == pytest.approx({"snr": 10 * np.log10(25), "mse": 0.5})


@pytest.mark.parametrize("channels", [1, 3])
def test_frame_scores_match_scikit_image(channels):
    clean = drifting_video(3, 29, 37)[..., :channels].astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    noisy = clean + noise * np.float32([5, 20, 45])[:, None, None, None]
    scores = FrameScores()(torch.from_numpy(noisy), torch.from_numpy(clean))
    pairs = list(zip(clean, noisy, strict=True))
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
    ssim = [metrics.structural_similarity(*pair, data_range=255, **settings) for pair in pairs]
    psnr = [metrics.peak_signal_noise_ratio(*pair, data_range=255) for pair in pairs]
    assert scores["ssim"] == pytest.approx(np.mean(ssim), abs=1e-5)
    assert scores["psnr"] == pytest.approx(np.mean(psnr), abs=1e-5)
    assert scores["mse"] == pytest.approx(metrics.mean_squared_error(clean, noisy))


def mean_psnr(frames, clean):
    pairs = zip(clean, frames, strict=True)
    return np.mean([metrics.peak_signal_noise_ratio(*pair, data_range=255) for pair in pairs])


@pytest.mark.parametrize("ending", ["black", "blue", "title", "fade"])
def test_frames_with_nothing_to_restore_count_for_neither_input_nor_result(ending):
    clean = drifting_video(30, 16, 16).astype(np.float32)
    noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape).astype(np.float32)
    if ending == "fade":
        clean[-2:], noisy[-2:] = clean[-2:] * 0.05, noisy[-2:] * 0.05
    else:
        clean[-2:] = (0, 0, 200 * (ending == "blue"))
        clean[-2:, 6:9, 3:13] += 255 * (ending == "title")
        noisy[-2:] = clean[-2:]
    data = VideoDataModule(clean, noisy=noisy)
    model = load_pretrained("jfrft.video-denoise")
    scores = rescore(model, data, {})
    for part, frames in (("input", noisy[24:]), ("test", model.predictions[0]["restored"].numpy())):
        assert scores[part]["psnr"] == pytest.approx(mean_psnr(frames[:4], clean[24:28]), abs=1e-4)
        assert scores[part]["mse"] == pytest.approx(np.mean((frames - clean[24:]) ** 2), rel=1e-4)


def test_an_exact_frame_counts_as_rounded_to_8_bits_and_a_flat_one_not_at_all():
    clean = torch.from_numpy(drifting_video(3)).float()
    clean[2] = 0
    restored = clean + torch.tensor([10.0, 0, 0]).view(3, 1, 1, 1)
    expected = np.mean(10 * np.log10(255**2 / np.array([100, 1 / 12])))
    assert FrameScores()(restored, clean)["psnr"] == pytest.approx(expected)


@pytest.mark.parametrize("levels", [(0.01, 0.02, 0.03), (1, 2, 3), (3, 20, 60)])
def test_damage_that_is_faint_throughout_or_varies_keeps_the_plain_mean(levels):
    clean = drifting_video(3).astype(np.float64)
    noisy = clean + np.reshape(levels, (3, 1, 1, 1))
    pair, scores = (torch.from_numpy(noisy), torch.from_numpy(clean)), FrameScores()
    scores.update(*pair)
    scores.add_input(*pair)
    assert scores.compute()["psnr"] == pytest.approx(mean_psnr(noisy, clean))
