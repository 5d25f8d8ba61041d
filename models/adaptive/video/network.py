"""`dmpjfrft-adaptive` for video."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.adaptive.video import first, motion, tracks
from dmpjnet.models.adaptive.video.blocks import BlockFilter
from dmpjnet.models.adaptive.video.refiner import VideoRefiner, in_tiles
from dmpjnet.models.adaptive.video.sharpener import SMALLEST, Sharpener
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.windows import PATCH, mirror

_TAPS = PATCH - 1  # pixels; the side of the deconvolution kernel
_GRIDS, _MOST_GRIDS = 4, 8  # of blocks, which cover each pixel about so many times
_REGION = 480  # pixels; larger frames are restored in parts, which bounds memory
_FEATURES = 12  # that the refiner reads
_LARGEST = 6  # the limit of a feature, which an edge under weak noise would far exceed
_USUAL_ERROR = 0.2  # of the block filter, as a share of the noise
_STILL_BLURRED = 3  # what sharpening added counts as so much noise, as it leaves as large an error
_LEAST_UNIT = 0.005  # of the footage's deviation; about the rounding to 8 bits
_FLAT = 0.02  # of the footage's deviation; a bar varies by less, which is about one level
_ORDER_RATE = 0.02  # the fractional orders' learning rate, as a share of the others'


class AdaptiveVideoFilter(Network):
    """A linear deconvolution, predicted gains in the DMPJFRFT domain, and a small U-Net.

    Args:
        hidden: The width of the networks.
        align: Whether the blocks of noisy clips follow the motion.
        crop: The side of the crops that training draws.
        blind: Whether each clip's blur is estimated from the clip. If not, one kernel is fitted to
            the training pairs.
        design: 1 in checkpoints of format 4 and before, which restore as `first` describes.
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
        if design not in (1, 2) or (blind and design == 1):
            raise DmpjnetError("The option design is 2, or 1 for an earlier model, without blind.")
        self.align, self.crop, self.design = align, crop, design
        # Moving blocks overlap so many times within a window that the windows hardly need to.
        self.hop = window - window // (4 if design > 1 else 2)
        self.uses_muon = self.adapts = design > 1
        self.sharpener = Sharpener(hidden) if blind else None
        self.blocks = BlockFilter(window, 2 * hidden, graph.blank)
        self.refiner = VideoRefiner(first.FEATURES if design == 1 else _FEATURES, hidden)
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
        if self.training or not self.sharpener:
            return self._restored(y, sigma, overlap)
        # The sharp edge of a bar would hide the blur.
        picture, restored = (..., _between_bars(y.mT), _between_bars(y)), y.clone()
        if min(y[picture].shape[-2:]) >= SMALLEST:
            restored[picture] = self._restored(y[picture], sigma, overlap)
        return restored

    def _restored(self, y: Tensor, sigma: Tensor, overlap: bool) -> Tensor:
        grey = y.shape[1] == 1
        with full_precision(y):
            if grey:
                clips = functional.pad(y, (0, 0, 0, 0, 0, 0, 0, 2))  # luminance, and no colour
            else:
                clips = torch.einsum("oc,bcthw->bothw", self.opponent, y)
            clips = torch.cat([clips, self._sharpen(clips)], 1)
        if margin := self.margin:
            # Cut here, the rim that the networks learn on is like that of a real frame.
            clips = clips[..., margin:-margin, margin:-margin]
        if self.design == 1:
            align = overlap and self.align and bool(sigma.any())
            restored = first.restore(self.blocks, self.refiner, clips, sigma, align)
        else:
            restored = in_tiles(partial(self, sigma=sigma, overlap=overlap), clips, _REGION)
        restored = functional.pad(restored, [margin] * 4)
        if grey:
            return restored[:, :1]
        with full_precision(y):
            return torch.einsum("oc,bothw->bcthw", self.opponent, restored)

    def forward(self, y: Tensor, sigma: Tensor, overlap: bool = False) -> Tensor:
        """Restore (batch, 6, window, height, width): 3 opponent colours, and the same sharpened."""
        height, width = y.shape[-2:]
        degraded, sharpened = mirror(mirror(y, PATCH, -2), PATCH, -1).chunk(2, 1)
        # The more was sharpened, the more is left to mend. A blind model is not told the noise.
        added = (sharpened - degraded).detach().square().mean((1, 2, 3, 4)).sqrt()
        sigma = torch.zeros_like(sigma) if self.sharpener else sigma
        level = torch.hypot(sigma, added)
        follows = self.align and bool(sigma.any())
        origins, corners = tracks.grids(sharpened, _MOST_GRIDS if overlap and follows else _GRIDS)
        if follows:
            with full_precision(y):
                paths = tracks.follow(degraded[:, 0] / 3**0.5, sigma / 3**0.5, origins, corners)
        else:
            paths = corners[:, None].expand(-1, y.shape[2], -1)
        filtered = self.blocks.along(sharpened, level, origins[:, 0], paths)
        unit = torch.hypot(sigma, _STILL_BLURRED * added).view(-1, 1, 1, 1, 1) + _LEAST_UNIT
        restored = in_tiles(partial(self._refined, unit), torch.cat([filtered, degraded], 1))
        return restored[..., :height, :width]

    def _refined(self, unit: Tensor, tile: Tensor) -> Tensor:
        """Correct an estimate. All is in units of the noise, so that weak noise is no new task."""
        height, width = tile.shape[-2:]
        tile = mirror(mirror(tile, height + -height % 4, -2), width + -width % 4, -1)
        estimate, means, weight, degraded = tile.split([3, 3, 1, 3], 1)
        given = estimate.detach()
        with full_precision(tile):
            detail = given - motion.local_mean(given.flatten(1, 2), 7).view(given.shape)
        # Unscaled, the noise of the input would drown the estimate's faint detail.
        parts = 3 * detail, means - given, 0.4 * (degraded - given)
        others = 0.3 * given[:, :1], 0.3 * weight, 0.3 * unit.log().expand_as(weight)
        limited = _LARGEST * (torch.cat(parts, 1) / (_LARGEST * unit)).tanh()
        features = torch.cat([limited, *others], 1)
        return (estimate + _USUAL_ERROR * unit * self.refiner(features))[..., :height, :width]

    def _sharpen(self, clips: Tensor) -> Tensor:
        if self.sharpener:
            return self.sharpener(clips)
        if not self.sharpening.any() or min(clips.shape[-2:]) <= _TAPS // 2:
            return clips
        frames = functional.pad(clips.flatten(1, 2), [_TAPS // 2] * 4, mode="reflect")
        kernels = self.sharpening.expand(frames.shape[1], -1, -1, -1)
        return clips + functional.conv2d(frames, kernels, groups=len(kernels)).view(clips.shape)


def _between_bars(clips: Tensor) -> slice:
    """The columns from the first to the last that are not of one colour in all frames."""
    varies = (clips.amax((2, 3)) - clips.amin((2, 3))).amax((0, 1)) > _FLAT
    columns = varies.nonzero().flatten().tolist()
    return slice(columns[0], columns[-1] + 1) if columns else slice(None)
