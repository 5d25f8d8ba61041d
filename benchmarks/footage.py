"""The zoo's denoiser and deblurrer on footage that they never trained on, in PSNR.

Each clip is 24 frames at a short side of 180. A setting marked "best" is chosen for each clip with
the clean one in sight, which favours the peers. See video_peers.py for what they need.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import dmpjnet
from benchmarks import video_peers as peers
from benchmarks.common import kept, save, timed
from dmpjnet.datamodules.degradations import blurs
from dmpjnet.datamodules.degradations.blurs import GaussianBlur
from dmpjnet.datamodules.degradations.camera import Camera
from dmpjnet.datamodules.degradations.codecs import through_h264
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.datamodules.video_sources import Videos
from dmpjnet.settings import DataSettings

FRAMES, SIGMA, CAMERA_SIGMA = 24, 25.0, 10.0
DEBLURRER = "universal.video-deblur"
#: Each clip's path and first frame. The last has fast motion, and a cut in its middle.
CLIPS = {
    "reds_x4": ("video/reds_x4", 0),
    "flower": ("video/clips/flower.mp4", 0),
    "action": ("video/clips/tears-of-steel-battle-clip-medium.webm", 1558),
}
_LEVELS = [4, 6, 8, 10, 13, 16, 19, 22, 26, 30, 36, 44]
#: Each peer, the grid of its settings, and the stride of the frames on which they are tried.
PEERS = {
    "FFDNet": (peers.ffdnet, [_LEVELS], 6),
    "hqdn3d": (peers.hqdn3d, [[2, 4, 6, 9, 13, 18, 25, 35]] * 2 + [[2, 4, 7, 11, 16, 24, 36]], 1),
    "nlmeans": (peers.nlmeans, [[1, 2, 3, 4, 5, 6, 8, 10, 13], [3, 5, 7, 9], [5, 9, 15, 21]], 6),
}


def read(path: str, first: int = 0, size: int = 180, **more: Any) -> tuple[np.ndarray, np.ndarray]:
    """A clip, cut to even sides, and its degraded copy if it has one."""
    settings = DataSettings(steps=first + FRAMES, **more)
    (video,) = Videos(Problem(settings, task_for(settings.task)[0]), path, size).named.values()
    return video.read(slice(first, None), *(slice(side // 2 * 2) for side in video.shape[1:3]))


def psnr(restored: np.ndarray, clean: np.ndarray) -> float:
    """The mean over frames; at most 60 dB each."""
    errors = np.mean((restored.clip(0, 255) - clean.clip(0, 255)) ** 2, (1, 2, 3))
    return float(np.mean(10 * np.log10(255**2 / errors.clip(255**2 / 1e6))))


def through(damage: Callable[[torch.Tensor], torch.Tensor], clip: np.ndarray) -> np.ndarray:
    """Apply one of the data module's degradations."""
    return (
        damage(torch.from_numpy(clip).permute(3, 0, 1, 2)).permute(1, 2, 3, 0).contiguous().numpy()
    )


def measure(
    method: Callable[[np.ndarray], np.ndarray], damaged: np.ndarray, clean: np.ndarray
) -> dict[str, Any]:
    """A method's score and its time."""
    restored, seconds = timed(lambda: method(damaged))
    return {
        "psnr": psnr(restored, clean),
        "seconds_a_megapixel": 1e6 * seconds / clean[..., 0].size,
    }


def at_its_best(
    method: Callable[..., np.ndarray], axes: Any, every: int, damaged: np.ndarray, clean: np.ndarray
) -> dict[str, Any]:
    """`measure` at the setting that suits the clip."""
    setting = peers.best_setting(
        lambda *x: psnr(method(damaged[::every], *x), clean[::every]), axes
    )
    return measure(lambda clip: method(clip, *setting), damaged, clean) | {
        "setting": " ".join(map(str, setting))
    }


def denoising(clip: str, clean: np.ndarray) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """(damage, method, figures) for one clip."""
    white = GaussianNoise(SIGMA).fixed(clean, 0)
    coded = through(partial(through_h264, crf=28), white)
    ffdnet = partial(measure, partial(peers.ffdnet, sigma=SIGMA), white, clean)
    yield "white", "FFDNet, told σ", kept(f"footage/{clip} white FFDNet", ffdnet)
    for name, peer in PEERS.items():
        tuned = partial(at_its_best, *peer, coded, clean)
        yield "h264", f"{name}, best", kept(f"footage/{clip} h264 {name}", tuned)
    source = torch.Generator().manual_seed(0)
    camera = through(lambda x: Camera().record(x, CAMERA_SIGMA, source).round(), clean)
    yield "white", "ours, told σ", measure(partial(dmpjnet.restore, sigma=SIGMA), white, clean)
    for damage, frames in (("white", white), ("h264", coded), ("camera", camera), ("none", clean)):
        yield damage, "input", {"psnr": psnr(frames, clean)}
        yield damage, "ours", measure(dmpjnet.restore, frames, clean)
    by_hand = at_its_best(
        lambda x, sigma: dmpjnet.restore(x, sigma=sigma), [_LEVELS], 1, camera, clean
    )
    yield "camera", "ours, best σ by hand", by_hand


def deblurring(clean: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Blurred copies of a clip."""
    yield "sharp", clean
    for width in (1.2, 2.6, 4.0):
        yield f"Gaussian {width:g}", GaussianBlur(width).along((1, 2), clean)
    kernels = {"defocus": blurs.defocus(2.0), "motion": blurs.motion(2.0, np.random.default_rng(0))}
    for name, kernel in kernels.items():
        yield (
            name,
            through(lambda x, kernel=kernel: blurs.convolve(blurs.padded(x), kernel), clean),
        )


def main() -> None:
    torch.set_num_threads(1)
    wanted = sys.argv[1:] or ["noise", "blur"]
    clips = {name: read(*where)[0] for name, where in CLIPS.items()}
    if "noise" in wanted:
        rows = [
            {"clip": clip, "damage": damage, "method": method} | figures
            for clip, clean in clips.items()
            for damage, method, figures in denoising(clip, clean)
        ]
        save("denoising", rows)
    if "blur" in wanted:
        cases = [
            ("reds", f"real, {size}p", *read("video/reds", size=size, task="deblur")[::-1])
            for size in (720, 180)
        ]
        for clip, clean in clips.items():
            cases += [
                (clip, name, through(partial(through_h264, crf=23), x), clean)
                for name, x in deblurring(clean)
            ]
        rows = [
            {"clip": clip, "blur": blur, "input_psnr": psnr(damaged, clean)}
            | measure(partial(dmpjnet.restore, checkpoint=DEBLURRER), damaged, clean)
            for clip, blur, damaged, clean in cases
        ]
        save("deblurring", rows)


if __name__ == "__main__":
    main()
