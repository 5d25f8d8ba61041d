"""Variations of video training crops, shaped (..., channel, time, height, width)."""

import numpy as np
import torch
from torch import Tensor

from dmpjnet.metrics import PEAK
from dmpjnet.windows import mirror


def shuffle_axes(crop: Tensor, random: np.random.Generator) -> Tensor:
    """Flip colour, time and space at random, and perhaps transpose: all keep footage plausible."""
    crop = crop.flip([axis for axis in range(-4, 0) if random.random() < 0.5])
    return crop.mT if random.random() < 0.5 else crop


def imitate_files(
    clean: Tensor, noisy: Tensor, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """At random, make a batch grey, shorter than a window, or clipped, as real files can be."""
    if random.random() < 0.06:
        clean, noisy = clean[:, :1], noisy[:, :1]
    if random.random() < 0.06:
        window = clean.shape[2]
        length = 1 + int(window * random.random() ** 2)
        clean, noisy = (mirror(x[:, :, :length], window, 2) for x in (clean, noisy))
    clipped = torch.from_numpy(random.random(len(noisy)) < 0.4).view(-1, 1, 1, 1, 1)
    return clean, torch.where(clipped, noisy.clamp(0, PEAK), noisy)


def recolour(crop: Tensor, random: np.random.Generator) -> Tensor:
    """Six times in ten, change the exposure, contrast, saturation and order of colours."""
    if random.random() < 0.4:
        return crop
    crop = crop.index_select(-4, torch.from_numpy(random.permutation(crop.shape[-4])))
    grey, mean = crop.mean(-4, keepdim=True), crop.mean()
    crop = torch.lerp(grey, crop, random.uniform(0.4, 1.8))
    exposure, contrast = np.exp(random.normal([-0.1, 0.0], [0.3, 0.2]))
    return (exposure * (mean + contrast * (crop - mean))).clamp(0, PEAK)
