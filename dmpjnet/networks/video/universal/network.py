"""`universal` for video."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.networks.base import BlindNetwork, Graph
from dmpjnet.networks.video.universal import bars, gauge
from dmpjnet.networks.video.universal.deblurrer import Deblurrer
from dmpjnet.networks.video.universal.denoiser import Denoiser
from dmpjnet.networks.video.universal.unet import STRIDE
from dmpjnet.transforms.basis import full_precision
from dmpjnet.windows import mirror

LEAST_NOISE = 0.5
_LEAST_BLUR = 0.1  # of the fine contrast
_GREY = 127.5
_TILE, _MARGIN = 352, 16
_SURVEYED_FRAMES, _SURVEYED_PATCHES = 3, 49


class Tile(NamedTuple):
    """Rows and columns: those it restores, those it reads, and the first within the second."""

    place: tuple[slice, slice]
    read: tuple[slice, slice]
    inner: tuple[slice, slice]


class UniversalVideo(BlindNetwork):
    """Removes noise, or with `deblur` blur, of a kind and an amount that it finds for itself.

    The denoiser follows motion if it is to `align`, and `spectral` adds a shrinkage in the
    DMPJFRFT to it. Training draws crops of side `crop`.
    """

    opponent: Tensor

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = 32,
        deblur: bool = False,
        align: bool = True,
        spectral: bool = False,
        crop: int = gauge.SIDE,
    ) -> None:
        super().__init__(graph, window)
        self.crop, self.hop = crop, window if deblur else max(1, 3 * window // 4)
        self.core = Deblurrer(hidden) if deblur else Denoiser(hidden, align, spectral, graph.blank)
        opponent = torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]])
        self.register_buffer("opponent", functional.normalize(opponent), persistent=False)

    @property
    def denoises(self) -> bool:
        """Whether this is the denoiser, in which frames lend to each other."""
        return isinstance(self.core, Denoiser)

    def forward_clips(self, y: Tensor, sigma: Tensor, overlap: bool) -> Tensor:
        restored = y.permute(0, 2, 3, 4, 1).clone()
        for index, (clip, level) in enumerate(
            zip(y.permute(0, 2, 3, 4, 1), sigma.tolist(), strict=True)
        ):
            area = self.picture(clip)
            clip = clip[:, *area]
            profile = self.survey(clip, None if math.isnan(level) else level)
            if self.negligible(profile, not math.isnan(level)):
                continue
            for tile in tiles(*clip.shape[1:3]):
                changes = self.changes(clip, profile, range(len(clip)), tile)
                restored[index, :, *area][:, *tile.place].add_(torch.stack(list(changes)))
        return restored.permute(0, 4, 1, 2, 3)

    def picture(self, clip: Tensor) -> tuple[slice, slice]:
        """The rows and columns of a clip that are to be restored."""
        return (slice(None), slice(None)) if self.denoises else bars.within(clip)

    def survey(self, clip: Tensor, sigma: float | None = None) -> Tensor:
        """The profile of the damage in a (frame, height, width, channel) clip of one scene."""
        if sigma is not None and self.denoises:
            # The three colours of a grey frame have the same noise, which is then all in the luma.
            luma, chroma = (3**0.5, 0.0) if clip.shape[3] == 1 else (1.0, 1.0)
            return sigma * self.opponent.new_tensor(
                [[luma] * gauge.SCALES + [chroma] * gauge.SCALES]
            )
        spread = torch.linspace(min(1, len(clip) - 1), len(clip) - 1, _SURVEYED_FRAMES)
        pairs = [clip[max(0, last - 1) : last + 1] for last in spread.long().unique().tolist()]
        samples = torch.cat(
            [gauge.patches(x.permute(0, 3, 1, 2), self.core.side, _SURVEYED_PATCHES) for x in pairs]
        )
        # Bars, titles and blown highlights say nothing of the rest.
        level = (samples[:, -1].diff(dim=-1) == 0).all(1).float().mean((1, 2)).nan_to_num(1.0)
        if level.min() > 0.9:
            return self.core.undamaged().to(self.opponent)
        samples = samples[level <= level.min() + 0.5]
        with torch.no_grad(), full_precision(self.opponent):
            return self.core.survey(self._entered(samples.transpose(0, 1)))

    def amount(self, profile: Tensor) -> float:
        """The noise deviation at mid-grey, or the share of the fine contrast that is lost."""
        return float(self.core.amount(profile))

    def negligible(self, profile: Tensor, told: bool) -> bool:
        """Whether such a clip is better left as it is. A noise level that was `told` is not."""
        least = LEAST_NOISE * (not told) if self.denoises else _LEAST_BLUR
        return self.amount(profile) < least

    def changes(self, clip: Tensor, profile: Tensor, keep: range, tile: Tile) -> Iterator[Tensor]:
        """What to add to a tile of each of the frames `keep` of such a clip."""
        with full_precision(self.opponent):
            frames = self._entered(clip[:, None, *tile.read].permute(0, 1, 4, 2, 3))
            for index, restored in zip(keep, self.core(frames, profile, keep), strict=True):
                change = (restored - frames[index])[0, :, *tile.inner]
                change = torch.tensordot(change, self.opponent, ([0], [0]))
                yield change.mean(2, keepdim=True) if clip.shape[3] == 1 else change

    def loss(self, batch: dict[str, Any], random: torch.Generator) -> tuple[Tensor, Tensor]:
        noisy, sigma = batch["noisy"], batch["sigma"]
        with full_precision(noisy):
            clips, clean = (
                self._entered(x.permute(2, 0, 1, 3, 4)) for x in (noisy, batch["clean"])
            )
            told = sigma if noisy.shape[1] == 3 else torch.full_like(sigma, torch.nan)
            return self.core.loss(clips, clean, told, random)

    def _entered(self, clips: Tensor) -> Tensor:
        """(time, batch, channel, height, width) frames in the colours and the size of the core."""
        clips = clips.to(self.opponent, copy=True, memory_format=torch.contiguous_format)
        clips -= _GREY
        for axis in (-2, -1):
            side = STRIDE * math.ceil(clips.shape[axis] / STRIDE)
            clips = mirror(clips, max(self.core.smallest, side), axis)
        colours = self.opponent if clips.shape[2] == 3 else self.opponent.sum(1, keepdim=True)
        return (colours @ clips.flatten(3)).unflatten(3, clips.shape[3:])


def tiles(height: int, width: int) -> list[Tile]:
    """Tiles that cover a frame, small enough for their layers to stay in the processor's cache."""
    return [Tile(*zip(*pair, strict=True)) for pair in product(_strips(height), _strips(width))]


def _strips(side: int) -> Iterator[tuple[slice, slice, slice]]:
    count = max(1, math.ceil((side - 2 * _MARGIN) / _TILE))
    edges = [STRIDE * (side * index // count // STRIDE) for index in range(count)] + [side]
    for start, stop in pairwise(edges):
        first = max(0, start - _MARGIN)
        yield slice(start, stop), slice(first, stop + _MARGIN), slice(start - first, stop - first)
