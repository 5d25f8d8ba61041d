"""The zoo's video denoiser beside BM4D, at σ = 45, on footage that it never trained on.

Needs `pip install bm4d`, which is no dependency of dmpjnet. Each clip is the 128×128 centre of 16
frames at a short side of 180. Both methods are told σ, and timed in CPU seconds.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from bm4d import bm4d

import dmpjnet
from benchmarks.common import save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations import GaussianNoise
from dmpjnet.datamodules.video import load_videos
from dmpjnet.formats.footage import find_videos
from dmpjnet.metrics import FrameScores
from dmpjnet.runs.restoring import VIDEO_MODEL
from dmpjnet.settings import DataSettings

SIGMA, FRAMES, SIDE = 45.0, 16, 128
CLIPS = {"reds_x4": "video/reds_x4", "flower": "video/clips/flower.mp4"}
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def colour_bm4d(noisy: np.ndarray) -> np.ndarray:
    """BM4D on each channel of an orthonormal opponent colour space."""
    channels = np.moveaxis(noisy @ _OPPONENT.T, (3, 0), (0, 3))
    restored = np.moveaxis(np.array([bm4d(channel, SIGMA) for channel in channels]), (0, 3), (3, 0))
    return np.clip(restored @ _OPPONENT, 0, 255)


def main() -> None:
    torch.set_num_threads(1)
    model = dmpjnet.load_pretrained(VIDEO_MODEL)
    methods: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "dmpjfrft-adaptive": partial(dmpjnet.restore, checkpoint=model, sigma=SIGMA),
        "BM4D": colour_bm4d,
    }
    rows: list[dict[str, Any]] = []
    for clip, path in CLIPS.items():
        paths = find_videos(locate_data(path, None))
        (video,), _ = load_videos(paths, DataSettings(steps=FRAMES), 180, square=False)
        centre = [slice((n - SIDE) // 2, (n + SIDE) // 2) for n in video.shape[1:3]]
        clean = video.read(slice(None), *centre)[0]
        noisy = GaussianNoise(SIGMA).fixed(clean, 0)
        for name, method in methods.items():
            began = time.process_time()
            restored = method(noisy)
            seconds = time.process_time() - began
            scores = FrameScores()(torch.from_numpy(restored), torch.from_numpy(clean))
            figures = {key: scores[key].item() for key in ("psnr", "ssim")}
            rows.append({"clip": clip, "method": name, **figures, "cpu_seconds": seconds})
    save("against_bm4d", rows)


if __name__ == "__main__":
    main()
