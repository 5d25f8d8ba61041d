import numpy as np
import pytest
import torch
from skimage import metrics

from dmpjnet.metrics import FrameScores, SignalScores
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
