"""What the joint transform adds to `universal`, in short runs that differ in nothing else.

Series are scored on steps that the fault table does not use, and video on validation footage.
"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import dmpjnet
from benchmarks import faults, footage
from benchmarks.common import save
from benchmarks.publish import DENOISER, trained
from dmpjnet.datamodules.degradations.noise import GaussianNoise

_CLIPS = (("video/reds_small/test_sharp/001", 0), ("video/clips/01_dog.mp4", 200))


def series() -> Iterator[dict[str, Any]]:
    """500 steps without and with the transform in the refiner."""
    networks = [faults.readings(name, earlier=True)[:, :60] for name in faults.NETWORKS]
    for transform in ("none", "fractional"):
        flags = f"--data corpus --options.transform {transform}"
        run = trained(f"universal-ablation/{transform}", flags, 2)
        yield {"transform": transform} | {
            case: float(np.mean([faults.measure(x, case, str(run))["left"] for x in networks]))
            for case in ("white", "coloured", "gaps")
        }


def video() -> Iterator[dict[str, Any]]:
    """500 steps of the denoiser, and the same with one part more or less."""
    clips = [footage.read(*where)[0][-4 if where[1] == 0 else 0 :] for where in _CLIPS]
    variants = {
        "as published": "",
        "with the DMPJFRFT": "spectral true",
        "without alignment": "align false",
    }
    for name, option in variants.items():
        flags = f"{DENOISER} --test-frames 4" + (option and f" --options.{option}")
        run = trained(f"universal-ablation/{name}", flags, 2)
        restore = partial(dmpjnet.restore, checkpoint=str(run), sigma=footage.SIGMA)
        scores = [
            footage.measure(restore, GaussianNoise(footage.SIGMA).fixed(x, 0), x) for x in clips
        ]
        yield {"variant": name} | {
            key: float(np.mean([s[key] for s in scores])) for key in scores[0]
        }


def main() -> None:
    torch.set_num_threads(1)
    for medium in sys.argv[1:] or ("series", "video"):
        save(f"universal_{medium}", list({"series": series, "video": video}[medium]()))


if __name__ == "__main__":
    main()
