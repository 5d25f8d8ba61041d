"""Standardise signals for a network, and convert its output back to the data's units."""

import torch
from torch import Tensor, nn

_LEAST_VARIANCE = 1e-6  # of the pooled variance, so that no sensor is divided by nearly zero


class Scaler(nn.Module):
    """(x − mean) / spread, for (..., node, time) signals. Video has one mean and one spread."""

    mean: Tensor
    spread: Tensor

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(nodes, 1))
        self.register_buffer("spread", torch.ones(nodes, 1))

    def fit(self, training: Tensor, sigma: float, mode: str) -> None:
        """Fit to (time, node) training data with NaN for missing values; see `Network.scaling`.

        The spread is that of the noisy signal, so that a constant sensor does not blow up.
        """
        if mode == "none":
            return
        values = training.double()
        mean = values.nanmean()
        if mode != "global":
            mean = values.nanmean(0).nan_to_num(mean.item())
        squares = (values - mean).square()
        variance = pooled = squares.nanmean() + sigma**2
        if mode == "node":
            variance = (squares.nanmean(0) + sigma**2).nan_to_num(pooled.item())
        spread = variance.clamp_min(_LEAST_VARIANCE * pooled).sqrt()
        self.mean[:, 0] = mean
        self.spread[:, 0] = torch.where(spread > 0, spread, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.spread

    def inverse(self, x: Tensor) -> Tensor:
        """Back to the data's units."""
        return torch.addcmul(self.mean, x, self.spread)

    def noise(self, sigma: Tensor | float) -> Tensor:
        """Convert a noise deviation to scaled units. It is approximate if spreads differ."""
        return sigma / self.spread.mean()
