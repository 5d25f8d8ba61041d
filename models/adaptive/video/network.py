"""`dmpjfrft-adaptive` for video."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.video import motion
from dmpjnet.models.adaptive.video.blocks import BLOCK, HOP, BlockFilter
from dmpjnet.models.adaptive.video.refiner import VideoRefiner
from dmpjnet.models.adaptive.video.sharpener import Sharpener
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.windows import PATCH, mirror, taper

_TAPS = PATCH - 1  # pixels; the side of the deconvolution kernel
_TILE, _TILE_OVERLAP = 192, 16  # frames are processed in tiles, which bounds memory
_UNALIGNED_SHARE = 0.3  # the first pass's weight, where an aligned pass has up to 1
_REACH = 0.45  # of a window; how far from its reference frame an aligned pass counts
_ORDER_RATE = 0.02  # the fractional orders' learning rate, as a share of the others'


class AdaptiveVideoFilter(Network):
    """A linear deconvolution, predicted gains in the DMPJFRFT domain, and a small U-Net.

    Colour is decorrelated first. With `align`, a first result gives the motion of noisy clips,
    and three more passes see the frames lined up. Training draws crops of side `crop`.
    """

    scaling = ("global", "global")
    uses_sigma = True
    gradient_limit = 0.5
    opponent: Tensor
    sharpening: Tensor

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = 32,
        align: bool = True,
        crop: int = 40,
        blind: bool = False,
        design: int = 2,
    ) -> None:
        super().__init__(graph, window)
        self.align, self.crop, self.design = align, crop, design
        self.uses_muon = design > 1
        self.sharpener = Sharpener(hidden) if blind else None
        self.blocks = BlockFilter(window, 2 * hidden, graph.blank)
        self.refiner = VideoRefiner(hidden, relative=design > 1)
        opponent = torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]])
        self.register_buffer("opponent", functional.normalize(opponent), persistent=False)
        self.register_buffer("sharpening", torch.zeros(1, 1, _TAPS, _TAPS))

    @property
    def margin(self) -> int:
        """The rim of a crop that training does not score, as deconvolution is wrong there."""
        cropped = self.training and torch.is_grad_enabled() and self.sharpening.any()
        return min(PATCH // 2, self.crop // 4) if cropped else 0

    def calibrate(self, data: DataDescription) -> None:
        """Fit the least-squares kernel that predicts sharp − blurred. Without blur it is zero."""
        if self.sharpener:
            return
        gram = torch.zeros(_TAPS**2, _TAPS**2, dtype=torch.float64)
        cross, count = torch.zeros_like(gram[0]), 0
        for pair in data.examples(4):
            clean, degraded = (x.mT.reshape(-1, 1, PATCH, PATCH).double() for x in pair)
            around = functional.unfold(degraded, _TAPS).mT.flatten(0, 1)
            gram += around.T @ around
            cross += around.T @ (clean - degraded)[..., 7:9, 7:9].flatten()
            count += len(around)
        ridge = count * (data.sigma**2 + 1e-5) * torch.eye(len(gram))
        self.sharpening.copy_(torch.linalg.solve(gram + ridge, cross).view_as(self.sharpening))

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        weights, orders = self.with_slow(list(self.blocks.transform.parameters()), lr, _ORDER_RATE)
        return [weights, orders | {"orthogonal": False}]

    def forward_clips(self, y: Tensor, sigma: Tensor, overlap: bool) -> Tensor:
        grey = y.shape[1] == 1
        with full_precision(y):
            if grey:
                clips = functional.pad(y, (0, 0, 0, 0, 0, 0, 0, 2))  # luminance, and no colour
            else:
                clips = torch.einsum("oc,bcthw->bothw", self.opponent, y)
            sharpened = self._sharpen(clips)
        noisy = not self.sharpener and bool(sigma.any())
        if self.design > 1:  # the more was sharpened, the more is left to mend
            added = (sharpened - clips).detach().square().mean((1, 2, 3, 4)).sqrt()
            sigma = added if self.sharpener else torch.hypot(sigma, added)
        clips = torch.cat([clips, sharpened], 1)
        if margin := self.margin:
            # Cut here, the rim that the networks learn on is like that of a real frame.
            inner = self(clips[..., margin:-margin, margin:-margin], sigma)
            restored = functional.pad(inner, [margin] * 4)
        else:
            restored = self._in_tiles(clips, sigma)
        if overlap and self.align and noisy:
            triples = zip(clips, restored, sigma.split(1), strict=True)
            restored = torch.stack([self._aligned(*triple) for triple in triples])
        if grey:
            return restored[:, :1]
        with full_precision(y):
            return torch.einsum("oc,bothw->bcthw", self.opponent, restored)

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        """One pass over (batch, 6, window, height, width): 3 opponent colours, 3 sharpened."""
        height, width = y.shape[-2:]
        for axis in (-2, -1):
            y = mirror(y, max(BLOCK, HOP * math.ceil(y.shape[axis] / HOP)), axis)
        degraded, sharpened = y.chunk(2, 1)
        return self.refiner(self.blocks(sharpened, sigma), degraded, sigma)[..., :height, :width]

    def _sharpen(self, clips: Tensor) -> Tensor:
        if self.sharpener:
            return self.sharpener(clips)
        if not self.sharpening.any() or min(clips.shape[-2:]) <= _TAPS // 2:
            return clips
        frames = functional.pad(clips.flatten(1, 2), [_TAPS // 2] * 4, mode="reflect")
        kernels = self.sharpening.expand(frames.shape[1], -1, -1, -1)
        return clips + functional.conv2d(frames, kernels, groups=len(kernels)).view(clips.shape)

    def _in_tiles(self, clips: Tensor, sigma: Tensor, axes: tuple[int, ...] = (3, 4)) -> Tensor:
        if not axes:
            return self(clips, sigma)
        axis, side = axes[0], clips.shape[axes[0]]
        if side <= _TILE:
            return self._in_tiles(clips, sigma, axes[1:])
        count = math.ceil(side / _TILE)
        length = math.ceil((side - _TILE_OVERLAP) / count) + _TILE_OVERLAP
        total = torch.zeros_like(clips[:, :3]).movedim(axis, -1)
        weight, fade = clips.new_zeros(side), taper(length, clips)
        for start in ((side - length) * index // (count - 1) for index in range(count)):
            tile = self._in_tiles(clips.narrow(axis, start, length), sigma, axes[1:])
            total[..., start : start + length] += tile.movedim(axis, -1) * fade
            weight[start : start + length] += fade
        return (total / weight).movedim(-1, axis)

    def _aligned(self, clip: Tensor, pilot: Tensor, sigma: Tensor) -> Tensor:
        """Restore a clip again along the motion of its first result, `pilot`, and blend them."""
        if min(clip.shape[-2:]) < PATCH:
            return pilot
        # Pixels that no trajectory reaches keep their first estimate.
        total = _UNALIGNED_SHARE * pilot.flatten(2)
        weight = torch.full_like(total[0], _UNALIGNED_SHARE)
        frames = torch.arange(self.window, device=clip.device)[:, None]
        for reference in (self.window * sixths // 6 for sixths in (1, 3, 5)):
            with full_precision(clip):
                index = motion.nearest_pixels(motion.estimate_flow(pilot[0] / 3**0.5, reference))
            lined_up = clip.flatten(2).gather(2, index.expand(len(clip), -1, -1)).view(clip.shape)
            restored = self._in_tiles(lined_up[None], sigma)[0].flatten(2)
            # Frames line up less well the further they are from the reference.
            trust = (-((frames - reference) / (_REACH * self.window)).square()).exp().to(total)
            total = total.scatter_add(2, index.expand(3, -1, -1), trust * restored)
            weight = weight.scatter_add(1, index, trust.expand_as(weight))
        return (total / weight).view(pilot.shape)
