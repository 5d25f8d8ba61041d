"""The spectral stage of the adaptive video model."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.devices import piece_size
from dmpjnet.transforms import DMPJFRFT, planes
from dmpjnet.transforms.decompose import blank_shift
from dmpjnet.windows import taper

BLOCK, HOP = 8, 4
_ROUNDING = 0.01  # the least noise there is, in units of the footage's deviation
_AT_ONCE = 768  # blocks, whose spectra then stay in the processor's cache
_USUALLY_KEPT = 30  # coefficients of a track; it makes weights about 1
_UNREACHED = 1e-3  # the weight of a pixel's own value


def block_shift() -> np.ndarray:
    """The Laplacian of a block's grid, whose basis is the 2D DCT."""
    path = graphs.shift_operator(graphs.grid(BLOCK), "lap")
    # Unequal weights split the repeated eigenvalues, whose vectors would otherwise mix.
    return np.kron(path, np.eye(BLOCK)) + 1.01 * np.kron(np.eye(BLOCK), path)


class BlockFilter(nn.Module):
    """Shrinks the DMPJFRFT of overlapping 8×8 blocks by gains predicted from its energy."""

    def __init__(self, window: int, hidden: int, blank: bool) -> None:
        super().__init__()
        shift = blank_shift(BLOCK**2) if blank else block_shift()
        self.transform = DMPJFRFT(shift, window, order=1.0)
        self.read = nn.Linear(3 * BLOCK**2, hidden)
        self.frequency = nn.Parameter(torch.zeros(window, hidden))
        # Checkpoints fix these names: `own` reads one temporal frequency, `context` their mean.
        self.own, self.context = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.write = nn.Linear(hidden, 3 * BLOCK**2)
        self.slope = nn.Parameter(torch.tensor(2.5))
        # It starts as a soft threshold at about 2.5 deviations of the noise.
        nn.init.zeros_(self.write.weight)
        nn.init.constant_(self.write.bias, -5.0)

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        """Filter still blocks of (batch, 3, window, height, width), whose sides `HOP` divides."""
        padded = functional.pad(y.flatten(0, 1), [HOP] * 4, mode="reflect")
        padded = padded.unflatten(0, y.shape[:2])
        blocks = padded.unfold(3, BLOCK, HOP).unfold(4, BLOCK, HOP).permute(0, 3, 4, 1, 2, 5, 6)
        noise = (sigma.square() + _ROUNDING**2).view(-1, 1, 1, 1, 1)
        filtered = self.transform.filter(
            blocks.reshape(len(y), -1, *y.shape[1:3], BLOCK**2).mT,
            lambda spectrum: spectrum * self._gains(spectrum, noise).unsqueeze(planes.AXIS),
        )
        side = taper(BLOCK, filtered)  # its two halves sum to one
        tapered = filtered.mT.reshape(blocks.shape) * torch.outer(side, side)
        top, bottom = tapered.split(HOP, -2)
        left, right = (top[:, 1:] + bottom[:, :-1]).split(HOP, -1)
        return (left[:, :, 1:] + right[:, :, :-1]).permute(0, 3, 4, 1, 5, 2, 6).reshape(y.shape)

    def along(self, y: Tensor, sigma: Tensor, clips: Tensor, tracks: Tensor) -> Tensor:
        """Filter blocks that move, given each one's clip and its (time, 2) corners, x then y.

        Returns 7 channels: the filtered clips, their means along the tracks, and the log of the
        weight that each pixel received.
        """
        batch, _, frames, height, width = y.shape
        steps, side = torch.arange(frames, device=y.device), torch.arange(BLOCK, device=y.device)
        corners = ((clips[:, None] * frames + steps) * height + tracks[..., 1]) * width
        corners, pixels = corners + tracks[..., 0], (side[:, None] * width + side).flatten()
        noise = (sigma.square() + _ROUNDING**2)[clips].view(-1, 1, 1, 1)
        tapered = torch.outer(*[taper(BLOCK, y).sqrt()] * 2).flatten()
        values = y.transpose(0, 1).flatten(1)
        # A pixel that no track reaches keeps its value, and its weight tells the refiner so.
        total, means = _UNREACHED * values, _UNREACHED * values.detach()
        weight = torch.full_like(values[0], _UNREACHED)
        count = max(1, piece_size(_AT_ONCE, y) // frames)
        for corner, level in zip(corners.split(count), noise.split(count), strict=True):
            index = (corner[..., None] + pixels).flatten()
            blocks = values.index_select(1, index).view(3, -1, frames, BLOCK**2)
            filtered, kept = self._filtered(blocks.transpose(0, 1), level)
            # The fewer coefficients a track keeps, the less noise it has left.
            trust = (tapered * _USUALLY_KEPT / (1 + kept)).expand_as(blocks[0])
            total.index_add_(1, index, (filtered.transpose(0, 1) * trust).flatten(1))
            means.index_add_(1, index, (blocks.detach().mean(2, keepdim=True) * trust).flatten(1))
            weight.index_add_(0, index, trust.flatten())
        result = torch.cat([total / weight, means / weight, weight.log()[None]])
        return result.view(-1, batch, frames, height, width).transpose(0, 1)

    def _filtered(self, blocks: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Filter (block, 3, time, pixel). Also returns the sum of each block's squared gains."""
        kept = []

        def respond(spectrum: Tensor) -> Tensor:
            gains = self._gains(spectrum[None], noise[None])[0]
            kept.append(gains.detach().square().sum((1, 2, 3)).view(-1, 1, 1))
            return spectrum * gains.unsqueeze(planes.AXIS)

        return self.transform.filter(blocks.mT, respond).mT, kept[0]

    def _gains(self, spectrum: Tensor, noise: Tensor) -> Tensor:
        real, imaginary = spectrum.detach().unbind(planes.AXIS)
        energy = (real.square().addcmul_(imaginary, imaginary) / noise).log1p_()
        # One MLP reads all colours and graph frequencies of a temporal frequency together.
        hidden = (self.read(energy.transpose(2, 3).flatten(-2)) + self.frequency).relu()
        hidden = (self.own(hidden) + self.context(hidden.mean(2, keepdim=True))).relu()
        offsets = self.write(hidden).unflatten(-1, (3, -1)).transpose(2, 3)
        return (self.slope * energy + offsets).sigmoid()
