"""The zoo's two best video denoisers beside BM4D, at σ = 45, on footage that it never trained on.

Needs `pip install bm4d`, which is no dependency of dmpjnet. Each clip is the 128×128 centre of 16
frames at a short side of 180. All methods are told σ, and timed in CPU seconds on one thread.

Every documented setting of BM4D is tried on the 64×64 centre of each clip, and the best two then
run on all of it. The choice sees the clean clip, which can only favour BM4D.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from bm4d import bm4d, bm4d_multichannel, profiles

import dmpjnet
from benchmarks.common import RESULTS, kept, read, save, timed
from benchmarks.held_out import CLIPS, FRAMES
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.tasks import Denoise
from dmpjnet.datamodules.video_sources import Videos
from dmpjnet.metrics import FrameScores
from dmpjnet.models.zoo import VIDEO_MODEL
from dmpjnet.settings import DataSettings

SIGMA, SIDE, TRIAL_SIDE, FINALISTS = 45.0, 128, 64, 2
OURS = ("dmpjfrft-adaptive.video-denoise", VIDEO_MODEL)
PROFILES = {
    "np": profiles.BM4DProfile,
    "lc": profiles.BM4DProfileLC,
    "refilter": profiles.BM4DProfileRefilter,
    "8x8": profiles.BM4DProfile2D,
    "8x8refilter": profiles.BM4DProfile2DRefilter,
}
SETTINGS = list(product(("multichannel", "channels apart"), PROFILES))
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
np.trapz = np.trapezoid  # BM4D 4.2.5 calls it by the name that NumPy has dropped


def colour_bm4d(noisy: np.ndarray, colours: str, profile_name: str) -> np.ndarray:
    """BM4D in an orthonormal opponent colour space. Multichannel matches blocks on luminance."""
    channels = np.moveaxis(noisy @ _OPPONENT.T, (3, 0), (0, 3))
    profile = PROFILES[profile_name]()
    profile.num_threads = 1
    noise: Any = SIGMA
    if profile.denoise_residual:  # refiltering fails on a scalar σ, so it gets the flat spectrum
        noise = np.full(channels[0].shape, channels[0].size * SIGMA**2)
    if colours == "multichannel":
        restored = bm4d_multichannel(channels, noise, profile)
    else:
        restored = np.array([bm4d(channel, noise, profile) for channel in channels])
    return np.clip(np.moveaxis(restored, (0, 3), (3, 0)) @ _OPPONENT, 0, 255)


def measure(clip: str, side: int, method: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
    """A method's scores and time on the centre of a clip."""
    path, first = CLIPS[clip]
    problem = Problem(DataSettings(steps=first + FRAMES), Denoise())
    (video,) = Videos(problem, path, 180).named.values()
    centre = [slice((n - side) // 2, (n + side) // 2) for n in video.shape[1:3]]
    clean = video.read(slice(first, None), *centre)[0]
    noisy = GaussianNoise(SIGMA).fixed(clean, 0)
    restored, seconds = timed(lambda: method(noisy))
    scores = FrameScores()(torch.from_numpy(restored), torch.from_numpy(clean))
    figures = {key: scores[key].item() for key in ("psnr", "ssim")}
    return {"clip": clip, "side": side, **figures, "cpu_seconds": seconds}


def bm4d_row(clip: str, side: int, colours: str, profile: str) -> dict[str, Any]:
    """One setting's row. It takes minutes, so it is kept for a rerun."""
    method = partial(colour_bm4d, colours=colours, profile_name=profile)
    row = kept(f"bm4d/{clip} {side} {colours} {profile}", partial(measure, clip, side, method))
    return {"method": "BM4D", "setting": f"{colours}, {profile}"} | row


def bm4d_rows(clip: str) -> list[dict[str, Any]]:
    """The best settings on the whole of a clip, and all the trials."""
    # With the channels apart, every setting loses on the first two clips.
    settings = SETTINGS[: len(PROFILES)] if clip == "action" else SETTINGS
    trials = {setting: bm4d_row(clip, TRIAL_SIDE, *setting) for setting in settings}
    best = sorted(trials, key=lambda setting: -trials[setting]["psnr"])[:FINALISTS]
    return [*(bm4d_row(clip, SIDE, *setting) for setting in best), *trials.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ours", action="store_true", help="keep BM4D's stored results")
    torch.set_num_threads(1)
    if parser.parse_args().ours:
        theirs = [row for row in read(RESULTS / "against_bm4d.csv") if row["method"] == "BM4D"]
    else:
        theirs = [row for clip in CLIPS for row in bm4d_rows(clip)]
    rows = []
    for name in OURS:
        ours = partial(dmpjnet.restore, checkpoint=dmpjnet.load_pretrained(name), sigma=SIGMA)
        labels = {"method": name.partition(".")[0], "setting": ""}
        rows += [labels | measure(clip, SIDE, ours) for clip in CLIPS]
    save("against_bm4d", rows + theirs)


if __name__ == "__main__":
    main()
