"""Recognise a raw colour mosaic, and sort its pixels by colour so that no filter mixes them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dmpjnet.formats.video.frames import Edit, Track, unchanged
from dmpjnet.resampling import blur
from dmpjnet.restoring.thresholds.video import Mosaics

# The periods of Bayer, Quad Bayer and X-Trans filters, and the strongest wavelength of each.
_WAVELENGTHS = {2: 2, 4: 4, 6: 3}
_CYCLE = math.lcm(*_WAVELENGTHS.values())  # a block's side is a multiple, so it holds whole waves


@dataclass(frozen=True)
class Mosaic:
    """A pattern of colour filters that repeats every `period` rows and columns, or none if 1.

    In a `coded` one, each pixel is stored in the colour of its filter, with 0 for the other two.
    """

    period: int = 1
    coded: bool = False

    @classmethod
    def of(cls, frames: Iterable[np.ndarray]) -> "Mosaic":
        """Find the pattern of (height, width, channel) frames."""
        for frame in islice(frames, 0, Mosaics.frames, Mosaics.frame_step):
            if min(frame.shape[:2]) < Mosaics.least_block:
                break
            blocks = _blocks(frame)
            coded = bool((np.ptp(blocks, axis=3) > Mosaics.most_colour).any())
            if coded and ((blocks > 0).sum(3) > 1).any():
                break
            if periods := _periods(blocks[..., 1] if coded else blocks.mean(3)):
                return cls(math.lcm(*periods), coded)
        return cls()

    def separated(self, frames: Any) -> Any:
        """Lay the planes of (..., height, width, channel) arrays or tensors side by side.

        Every other plane is mirrored, so that neighbours meet at the same place of the scene.
        """
        return self._reordered(frames, lambda order: order)

    def interleaved(self, planes: Any) -> Any:
        """Invert `separated`."""
        return self._reordered(planes, np.argsort)

    def separated_track(self, track: Track) -> Track:
        """A track with the separated frames of this one."""
        return Track(lambda: map(self.separated, track.frames()), track.displayed, self.period)

    def interleaved_edit(self, edit: Edit) -> Edit:
        """Turn an edit of a separated frame into one of the mosaic."""
        return edit if edit is unchanged else lambda x: self.merged(edit(self.separated(x)), x)

    def merged(self, planes: Any, original: Any) -> Any:
        """Interleave the restored planes of the `original` frames. A code's zeros stay."""
        frames = self.interleaved(planes)
        return frames * (original != 0) if self.coded else frames

    def evened(self, frame: Tensor) -> Tensor:
        """Make a grey picture of a (height, width, channel) mosaic, at its full resolution.

        Each filter's pixels get the same contrast, and the same local mean.
        """
        picture = frame.movedim(2, 0).to(torch.float32, copy=True)
        offsets = product(range(self.period), repeat=2)
        planes = [picture[:, i :: self.period, j :: self.period] for i, j in offsets]
        contrasts = torch.stack([plane.std() for plane in planes])
        gains = (contrasts / contrasts.mean()).nan_to_num(1.0)
        brightness = blur(picture, Mosaics.colour_width * self.period)
        for plane, gain in zip(planes, gains, strict=True):
            plane -= blur(plane, Mosaics.colour_width)
            plane /= gain.clamp(1 / Mosaics.most_gain, Mosaics.most_gain)
        return (picture + brightness).movedim(0, 2).to(frame.dtype)

    def _reordered(self, frames: Any, direction: Callable[[np.ndarray], np.ndarray]) -> Any:
        if self.period == 1:
            return frames
        rows, columns = (
            np.concatenate([np.arange(k, n, self.period)[:: (-1) ** k] for k in range(self.period)])
            for n in frames.shape[-3:-1]
        )
        return frames[..., direction(rows), :, :][..., direction(columns), :]


def _blocks(frame: np.ndarray) -> np.ndarray:
    """Cut evenly spread (block, side, side, channel) blocks. What is not finite becomes NaN."""
    side = min(Mosaics.block, *frame.shape[:2]) // _CYCLE * _CYCLE
    tops, lefts = (
        np.linspace(0, length - side, min(Mosaics.blocks_across, -(-length // side)), dtype=int)
        for length in frame.shape[:2]
    )
    blocks = np.array([frame[i : i + side, j : j + side] for i in tops for j in lefts], float)
    return np.where(np.isfinite(blocks), blocks, np.nan)


def _periods(blocks: np.ndarray) -> list[int]:
    """Find the periods at which grey blocks repeat, as a chequerboard or along both axes.

    That is a peak in their spectra, whereas noise, texture and edges are as strong at the
    frequencies beside it. Stripes along one axis come from interlacing or from a sensor's wiring.
    """
    known = np.ma.masked_invalid(blocks)
    blocks = (known - known.mean((1, 2), keepdims=True)).filled(0)
    blocks, side = blocks[blocks.any((1, 2))], blocks.shape[1]
    if not len(blocks):
        return []
    least = min(Mosaics.least_found, len(known))
    window = np.outer(*[np.hanning(side + 1)[:-1]] * 2)
    power = np.abs(np.fft.fft2(blocks * window / window.sum())) ** 2
    faintest = (Mosaics.least_contrast * known.std()) ** 2
    pooled = ndimage.uniform_filter(power, (1, side // 8 | 1, side // 8 | 1), mode="wrap")

    def peaks(spectra: np.ndarray, at: int, distances: np.ndarray, ratio: float) -> np.ndarray:
        """Which blocks peak at this frequency, against those at these distances from it."""
        lines = np.stack([spectra[:, at], spectra[:, :, at], spectra[:, 0], spectra[:, :, 0]])
        beside = lines[..., np.r_[at - distances, at + distances] % side].mean(2)
        high = lines[..., at] > np.maximum(ratio * beside, faintest)
        return np.asarray(high[:2].all(0) | high[2:].all(0))

    def repeats(at: int) -> bool:
        # Even colour makes a sharp peak, which the window spreads by one. Varied colour widens it.
        sharp = peaks(power, at, np.arange(2, 5), Mosaics.least_peak)
        broad = peaks(pooled, at, np.array([at // 2]), Mosaics.least_broad_peak)
        found = sharp | broad
        return bool(found.mean() >= Mosaics.least_share and found.sum() >= least)

    return [period for period, wavelength in _WAVELENGTHS.items() if repeats(side // wavelength)]
