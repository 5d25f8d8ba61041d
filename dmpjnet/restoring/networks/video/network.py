"""The `universal` network for video. `pipeline.video` decides what it is run on."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.networks.base import Graph, Network
from dmpjnet.restoring.networks.video import noise_estimator
from dmpjnet.restoring.networks.video.deblurrer import Deblurrer
from dmpjnet.restoring.networks.video.denoiser import Denoiser
from dmpjnet.restoring.networks.video.first.denoiser import FirstDenoiser
from dmpjnet.restoring.networks.video.noise_profile import SCALES
from dmpjnet.restoring.networks.video.unet import STRIDE
from dmpjnet.windows import mirror

_GREY = 127.5
_TILE, _MARGIN = 448, 16  # pixels: the side of a tile, and the rim that is read around it


class Tile(NamedTuple):
    """A rectangle of a frame that is restored by itself. Each field is (rows, columns).

    Attributes:
        place: The part of the frame that it restores.
        read: The part of the frame that it reads, which includes a margin.
        inner: Where `place` lies within `read`.
    """

    place: tuple[slice, slice]
    read: tuple[slice, slice]
    inner: tuple[slice, slice]


class UniversalVideo(Network):
    """Estimates the noise or the blur of a clip, and removes it.

    The estimate is a "profile", whose form the denoiser and the deblurrer each define.

    Args:
        hidden: The width of the U-Net.
        deblur: Remove blur, and not noise.
        align: Make the denoiser follow motion.
        spectral: Add a shrinkage in the DMPJFRFT domain to the denoiser.
        crop: The side, in pixels, of the crops that training draws.
        design: That of the denoiser. Checkpoints of format 3 have design 1.
    """

    scaling = ("none", "none")
    uses_sigma = any_length = True
    gradient_limit = 1.0
    opponent: Tensor

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = 32,
        deblur: bool = False,
        align: bool = True,
        spectral: bool = False,
        crop: int = noise_estimator.SIDE,
        design: int = 2,
    ) -> None:
        super().__init__(graph, window)
        self.crop, self.hop = crop, window if deblur else max(1, 3 * window // 4)
        denoiser = FirstDenoiser if design == 1 else Denoiser
        self.core = Deblurrer(hidden) if deblur else denoiser(hidden, align, spectral, graph.blank)
        opponent = torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]])
        self.register_buffer("opponent", functional.normalize(opponent), persistent=False)

    @property
    def denoises(self) -> bool:
        """Whether this is the denoiser, which combines neighbouring frames."""
        return isinstance(self.core, Denoiser)

    @property
    def takes_wide_ranges(self) -> bool:
        """Whether it was trained on frames that reach far beyond white, as an instrument's do."""
        return self.denoises and not isinstance(self.core, FirstDenoiser)

    @property
    def most_overstated(self) -> float:
        """The factor on the noise beyond which the denoiser disbelieves it, and removes less."""
        return math.inf if isinstance(self.core, FirstDenoiser) else 2.0

    def white_noise(self, sigma: float, grey: bool) -> Tensor:
        """Build the denoiser's profile of white noise with this deviation, in levels of 0-255."""
        # The three colours of a grey frame have the same noise, which is then all in the luma.
        luma, chroma = (3**0.5, 0.0) if grey else (1.0, 1.0)
        return sigma * self.opponent.new_tensor([[luma] * SCALES + [chroma] * SCALES])

    def estimate(self, patches: Tensor) -> tuple[Tensor, float]:
        """Estimate the profile from (patch, 1 or 2 frames, channel, height, width) samples.

        Also returns the probability that the damage is there at all.
        """
        with torch.no_grad(), full_precision(self.opponent):
            return self.core.estimate(self._to_core(patches.transpose(0, 1)))

    def changes(self, clip: Tensor, profile: Tensor, keep: range, tile: Tile) -> Iterator[Tensor]:
        """Yield what to add to a tile in the frames `keep` of (frame, height, width, channel)."""
        with full_precision(self.opponent):
            frames = self._to_core(clip[:, None, *tile.read].permute(0, 1, 4, 2, 3))
            for index, restored in zip(keep, self.core(frames, profile, keep), strict=True):
                change = (restored - frames[index])[0, :, *tile.inner]
                change = torch.tensordot(self.opponent, change, ([0], [0])).movedim(0, 2)
                yield change.mean(2, keepdim=True) if clip.shape[3] == 1 else change

    def loss(self, batch: dict[str, Any], random: torch.Generator) -> tuple[Tensor, Tensor]:
        noisy, sigma = batch["noisy"], batch["sigma"]
        with full_precision(noisy):
            clips = self._to_core(noisy.permute(2, 0, 1, 3, 4))
            clean = self._to_core(batch["clean"].permute(2, 0, 1, 3, 4))
            if isinstance(self.core, Deblurrer):
                return self.core.loss(clips, clean, random)
            twins = self._to_core(batch.get("twin", batch["clean"]).permute(2, 0, 1, 3, 4))
            white = sigma if noisy.shape[1] == 3 else torch.full_like(sigma, torch.nan)
            return self.core.loss(clips, clean, white, random, twins)

    def _to_core(self, clips: Tensor) -> Tensor:
        """Centre and pad (time, batch, channel, height, width) frames, in opponent colours."""
        for axis in (-2, -1):
            side = STRIDE * math.ceil(clips.shape[axis] / STRIDE)
            clips = mirror(clips, max(self.core.least_side, side), axis)
        colours = self.opponent if clips.shape[2] == 3 else self.opponent.sum(1, keepdim=True)
        frames = self.opponent.new_empty(*clips.shape[:2], 3, clips.shape[3:].numel())
        for index, frame in enumerate(clips):  # so that the steps work in the processor's cache
            frames[index] = colours @ (frame.to(self.opponent) - _GREY).flatten(2)
        return frames.unflatten(3, clips.shape[3:])


def tiles(height: int, width: int) -> list[Tile]:
    """Cover a frame with tiles whose activations are small enough for the processor's cache."""
    return [Tile(*zip(*pair, strict=True)) for pair in product(_strips(height), _strips(width))]


def _strips(side: int) -> Iterator[tuple[slice, slice, slice]]:
    count = max(1, math.ceil((side - 2 * _MARGIN) / _TILE))
    edges = [STRIDE * (side * index // count // STRIDE) for index in range(count)] + [side]
    for start, stop in pairwise(edges):
        first = max(0, start - _MARGIN)
        yield slice(start, stop), slice(first, stop + _MARGIN), slice(start - first, stop - first)
