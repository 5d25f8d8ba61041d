"""What the DMPJFRFT and its learned orders add to `dmpjfrft-adaptive` on video, in PSNR.

Each variant trains on the published entry's data and with its seed, but smaller and far shorter.
The published entries are also scored as they are, and with their orders put back to 1.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

import dmpjnet
from benchmarks import footage, held_out, publish
from benchmarks.common import kept, save
from dmpjnet.datamodules.degradations.blurs import GaussianBlur
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.media import VIDEO
from dmpjnet.models.adaptive.video.blocks import block_shift
from dmpjnet.models.adaptive.video.network import AdaptiveVideoFilter
from dmpjnet.models.registry import recipe_for
from dmpjnet.settings import DEFAULT_MODEL
from dmpjnet.transforms.joint import ProductGFRFT

EPOCHS = 8


class FixedOrders(AdaptiveVideoFilter):
    """At order 1, the transform is a DCT over the block and a DFT over time."""

    def calibrate(self, data: Any) -> None:
        super().calibrate(data)
        self.blocks.transform.requires_grad_(False)


class FixedDCT(FixedOrders):
    """The Fourier transforms of a grid and of a path make the 3D DCT."""

    def __init__(
        self, graph: Any, window: int, crop: int = 40, blind: bool = False, design: int = 2
    ) -> None:
        super().__init__(graph, window, crop=crop, blind=blind, design=design)
        self.blocks.transform = ProductGFRFT(block_shift(), window, shared=True, order=1.0)


#: Over the deblurrer's two frames the DFT is the DCT, so it needs no run with fixed orders.
VARIANTS = {
    "denoise": {"learned orders": DEFAULT_MODEL, "fixed orders": "fixed-orders", "DCT": "dct"},
    "deblur": {"learned orders": DEFAULT_MODEL, "DCT": "dct"},
}


def scores(source: str, task: str, reset: bool = False) -> dict[str, float]:
    """The PSNR on each held-out clip."""
    model, found = dmpjnet.load_pretrained(source), {}
    with torch.no_grad():
        for orders in model.network.blocks.transform.parameters() if reset else ():
            orders.fill_(1)
        for name, where in held_out.CLIPS.items():
            clean = footage.read(*where)[0][: held_out.FRAMES]
            if task == "deblur":
                restored = model(GaussianBlur().along((1, 2), clean).round())
            else:
                restored = model(GaussianNoise(45.0).fixed(clean, 0), 45.0)
            found[name] = footage.psnr(np.asarray(restored), clean)
    return found


def main() -> None:
    recipe, rows = recipe_for(DEFAULT_MODEL).on(VIDEO), []
    for name, network in (("fixed-orders", FixedOrders), ("dct", FixedDCT)):
        dmpjnet.register_model(name, network, video=replace(recipe, network=network))
    for task, variants in VARIANTS.items():
        flags = f"{publish.ADAPTIVE[task]} {publish.ON_A_CPU}"
        for variant, model in variants.items():
            name = f"video-ablation/{task}-{model}"
            run = publish.trained(name, flags, EPOCHS, model=model)
            found = kept(name, partial(scores, str(run / "last.ckpt"), task))
            rows.append({"task": task, "training": "short", "variant": variant} | found)
    for task in VARIANTS:
        for variant, reset in (("learned orders", False), ("orders put back to 1", True)):
            found = scores(f"{DEFAULT_MODEL}.video-{task}", task, reset)
            rows.append({"task": task, "training": "published", "variant": variant} | found)
    save("video_ablation", rows)


if __name__ == "__main__":
    main()
