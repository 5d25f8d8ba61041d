"""Standardise signals for a network, and convert its output back to the data's units."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_LEAST_VARIANCE = 1e-6  # of the pooled variance, so that no sensor is divided by nearly zero


class Scaler(nn.Module):
    """(x − mean) / spread, for (..., sensor, time) signals. Video has one mean and one spread.

    Each channel is scaled by itself.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, nodes: int, channels: int = 1) -> None:
        super().__init__()
        self.channels = channels
        self.register_buffer("mean", torch.zeros(nodes * channels, 1))
        self.register_buffer("spread", torch.ones(nodes * channels, 1))

    def fit(
        self, training: Tensor, sigma: float, mode: str, shares: Sequence[float] = (1,)
    ) -> None:
        """Fit to (time, sensor) training data with NaN for missing values; see `Network.scaling`.

        The spread is that of the noisy signal, so that a constant sensor does not blow up. The
        noise of each channel is its share of `sigma`.
        """
        for channel in range(self.channels if mode != "none" else 0):
            own = slice(channel, None, self.channels)
            self._fit(training[:, own].double(), sigma * shares[channel], mode, own)

    def _fit(self, values: Tensor, sigma: float, mode: str, own: slice) -> None:
        mean = values.nanmean().nan_to_num()
        if mode != "global":
            mean = values.nanmean(0).nan_to_num(mean.item())
        squares = (values - mean).square()
        variance = pooled = squares.nanmean() + sigma**2
        if mode == "node":
            variance = (squares.nanmean(0) + sigma**2).nan_to_num(pooled.item())
        spread = variance.clamp_min(_LEAST_VARIANCE * pooled).sqrt()
        self.mean[own, 0] = mean
        self.spread[own, 0] = torch.where(spread > 0, spread, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.spread

    def inverse(self, x: Tensor) -> Tensor:
        """Back to the data's units."""
        return torch.addcmul(self.mean, x, self.spread)

    def noise(self, sigma: Tensor | float) -> Tensor:
        """Convert a noise deviation to scaled units. It is approximate if spreads differ.

        With channels, `sigma` has one for each along its last axis.
        """
        if self.channels > 1:
            return sigma / self.spread.view(-1, self.channels).mean(0)
        return sigma / self.spread.mean()
