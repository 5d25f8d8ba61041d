"""The denoiser on real material that no published model trained on, with no flags.

It reads `real_footage/` in the data root; docs/results.md says what that holds. A peer's "best"
setting is chosen for each picture with its truth in sight. FFDNet needs what video_peers.py says.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

import dmpjnet
from benchmarks import video_peers as peers
from benchmarks.common import kept, save
from benchmarks.footage import at_its_best, psnr
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.noise import GaussianNoise

SIGMA = 25.0
PHOTONS = 0.3  # in the mean pixel of a dimmed stack
_BLURS = [0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.2, 1.4, 1.7, 2.0, 2.5, 3.0]
_LEVELS = [2, 3, 4, 6, 8, 10, 13, 16, 19, 22, 26, 30, 36, 44]


def read(*paths: Path) -> np.ndarray:
    """Read images as the frames of a clip."""
    return np.stack([np.atleast_3d(np.asarray(Image.open(path), np.float32)) for path in paths])


def blurred(clip: np.ndarray, width: float) -> np.ndarray:
    return gaussian_filter(clip, width, axes=(1, 2))


def scores(root: Path) -> Iterator[tuple[str, str, str, float]]:
    """Yield (material, file, method, score)."""

    def best(name: str, method: Any, settings: Any, noisy: np.ndarray, truth: np.ndarray) -> float:
        search = partial(at_its_best, method, [settings], 1, noisy, truth)
        return kept(f"real_footage/{name}", search)["psnr"]

    for name in ("clean_snowboard", "clean_hypersmooth"):
        clip = read(*sorted((root / name).iterdir()))
        yield "clean clips", name, "ours", psnr(dmpjnet.restore(clip), clip)
    for path in sorted((root / "clean_photos").iterdir()):
        noisy = GaussianNoise(SIGMA).fixed(photo := read(path), 0)
        yield "clean photos", path.stem, "ours", psnr(dmpjnet.restore(photo), photo)
        yield "white noise", path.stem, "input", psnr(noisy, photo)
        yield "white noise", path.stem, "ours", psnr(dmpjnet.restore(noisy, sigma=SIGMA), photo)
        yield "white noise", path.stem, "peer", best(path.stem, peers.ffdnet, [SIGMA], noisy, photo)
    for path in sorted((root / "camera/noisy").iterdir()):
        noisy, truth = read(path), read(root / "camera/truth" / path.name)
        yield "cameras", path.stem, "input", psnr(noisy, truth)
        yield "cameras", path.stem, "ours", psnr(dmpjnet.restore(noisy), truth)
        yield "cameras", path.stem, "peer", best(path.stem, peers.ffdnet, _LEVELS, noisy, truth)
    for path in sorted((root / "microscope/noisy").iterdir()):
        stack = tifffile.imread(path).astype(np.float32)[..., None]
        first, truth = stack[:1], read(root / f"microscope/truth/{path.stem}.png")
        yield "microscopes", path.stem, "input", psnr(first, truth)
        yield "microscopes", path.stem, "ours", psnr(dmpjnet.restore(first), truth)
        yield "microscopes", path.stem, "peer", best(path.stem, blurred, _BLURS, first, truth)
        dim = np.random.default_rng(0).poisson(PHOTONS * truth / truth.mean(), stack.shape)
        for name, frames in ((path.stem, stack), (f"{path.stem}, dimmed", dim)):
            yield "light", name, "ours", float(dmpjnet.restore(frames).mean() / frames.mean())


def main() -> None:
    torch.set_num_threads(1)
    columns = "material", "file", "method", "score"
    found = scores(locate_data("real_footage", None))
    save("real_footage", [dict(zip(columns, row, strict=True)) for row in found])


if __name__ == "__main__":
    main()
