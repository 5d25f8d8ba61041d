"""Standardise signals for a network, and convert its output back to the data's units."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet.devices import for_linear_algebra
from dmpjnet.errors import DmpjnetError
from dmpjnet.networks import precision, unseen
from dmpjnet.networks.fitted import Fitted
from dmpjnet.settings import plain

_LEAST_VARIANCE = 1e-6  # of the pooled variance, so that no sensor is divided by nearly zero


class Scaler(Fitted):
    """(x − mean) / spread, for (..., sensor, time) signals. Video has one mean and one spread.

    Each channel is scaled by itself.

    Attributes:
        remainder: What float32 drops of the mean, if the data needs float64. Signals are then
            centred in float64. The mean is in two parts since Apple's GPUs have no such type.
        seen: 0 for each `unseen` sensor and 1 for the others, if there are any of the first. Their
            readings are scaled to 0, so that no network learns from them or relies on them.
        idle: Whether it was fitted to change nothing, as for the paper's networks, and so can skip
            its arithmetic.
    """

    mean: Tensor
    spread: Tensor
    remainder: Tensor | None
    seen: Tensor | None
    idle = False

    def __init__(self, nodes: int, channels: int = 1) -> None:
        super().__init__("remainder", "seen")
        self.channels = channels
        self.register_buffer("mean", torch.zeros(nodes * channels, 1))
        self.register_buffer("spread", torch.ones(nodes * channels, 1))

    @property
    def unseen(self) -> Tensor:
        """The numbers of the sensors that are set aside, on the CPU."""
        seen = torch.ones(1, 1) if self.seen is None else self.seen.cpu()
        return (seen[:, 0] == 0).nonzero()[:, 0]

    def of(self, sensors: Tensor) -> Self:
        """That of some of the sensors."""
        return deepcopy(self, {id(x): x[sensors] for x in self.buffers() if x.ndim == 2})

    def set_aside(self, training: Tensor, sigma: float, shares: Sequence[float]) -> None:
        """Add the unseen sensors of this training data to those that are set aside."""
        seen = torch.ones_like(self.mean) if self.seen is None else self.seen.clone()
        for own, values, level in self._by_channel(training, sigma, shares):
            seen[own][torch.from_numpy(unseen.find(values.numpy(), level))] = 0
        self.seen = None if seen.all() else seen
        self._note_if_idle()

    def fit(
        self, training: Tensor, sigma: float, mode: str, shares: Sequence[float] = (1,)
    ) -> None:
        """Fit to (time, sensor) training data with NaN for missing values; see `Network.scaling`.

        The spread is that of the noisy signal, so that a constant sensor does not blow up. The
        noise of each channel is its share of `sigma`.
        """
        channels = list(self._by_channel(training, sigma, shares))
        if training.dtype == torch.float64 and any(
            precision.needs_float64(values.numpy(), values.numpy(), level)
            for _, values, level in channels
        ):
            self.remainder = torch.zeros_like(self.mean)
            mode = "node" if mode == "node" else "centre"  # any offset left in would be rounded
        for own, values, level in channels if mode != "none" else ():
            self._fit(values.double(), level, mode, own)
        self._note_if_idle()

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._note_if_idle()

    def _note_if_idle(self) -> None:
        simple = self.remainder is None and self.seen is None
        self.idle = simple and not self.mean.any() and bool((self.spread == 1).all())

    def _by_channel(
        self, training: Tensor, sigma: float, shares: Sequence[float]
    ) -> Iterator[tuple[slice, Tensor, float]]:
        for channel in range(self.channels):
            own = slice(channel, None, self.channels)
            yield own, training[:, own], sigma * shares[channel]

    def _fit(self, values: Tensor, sigma: float, mode: str, own: slice) -> None:
        seen = values if self.seen is None else values.where(self.seen[own].T > 0, torch.nan)
        mean = seen.nanmean().nan_to_num()
        if mode != "global":
            mean = values.nanmean(0).nan_to_num(mean.item())
        squares = (seen - mean).square()
        variance = pooled = squares.nanmean().nan_to_num() + sigma**2
        if mode == "node":
            variance = (squares.nanmean(0) + sigma**2).nan_to_num(pooled.item())
        spread = variance.clamp_min(_LEAST_VARIANCE * pooled).sqrt()
        self.mean[own, 0] = mean
        self.spread[own, 0] = torch.where(spread > 0, spread, 1)
        if self.remainder is not None:
            self.remainder[own, 0] = mean - self.mean[own, 0]

    def held(self, x: Tensor) -> Tensor:
        """A signal in the data's units, in the type and on the device that it is restored in."""
        # An unseen sensor may wake at any level.
        if self.remainder is not None or (self.seen is not None and x.dtype == torch.float64):
            return x.to(for_linear_algebra(self.mean).device).double()
        return self._cast(x)

    def _cast(self, x: Tensor) -> Tensor:
        like = self.mean
        return x.to(like.dtype).to(like.device)  # in this order, for Apple's GPUs

    def forward(self, x: Tensor) -> Tensor:
        if self.idle:
            return self._cast(x)
        if self.remainder is None:
            centred = self._cast(x) - self.mean
        else:
            centred = self._cast(self.held(x) - self.held(self.mean) - self.held(self.remainder))
        scaled = centred / self.spread
        return scaled if self.seen is None else scaled * self.seen

    def inverse(self, x: Tensor) -> Tensor:
        """Back to the data's units."""
        if self.idle:
            return self._cast(x)
        if self.remainder is None:
            return torch.addcmul(self.mean, x, self.spread)
        return self.held(x * self.spread) + self.held(self.remainder) + self.held(self.mean)

    def comparable(
        self, restored: Tensor, clean: Tensor, centre: bool = True
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """A network's output and its target, as a loss compares them, and the unit of both.

        That is the data's own, unless scaling does more than float32 can undo, and the loss, which
        depends on the errors alone, lets us `centre` them.
        """
        if self.remainder is None and self.seen is None:
            return self.inverse(restored), self._cast(clean), 1.0
        if not centre:
            return self.inverse(restored), self.inverse(self(clean)), 1.0
        unit = self.spread.mean()
        return restored * (self.spread / unit), self(clean) * (self.spread / unit), unit

    def noise(self, sigma: Tensor | float) -> Tensor:
        """Convert a noise deviation to scaled units. It is approximate if spreads differ.

        With channels, `sigma` has one for each along its last axis.
        """
        if self.idle and isinstance(sigma, Tensor) and sigma.dtype == self.spread.dtype:
            return sigma
        if self.channels > 1:
            return sigma / self.spread.view(-1, self.channels).mean(0)
        return sigma / self.spread.mean()

    def levels(self, sigma: Any, shares: Sequence[float]) -> Tensor:
        """`noise`, for one level that the channels have `shares` of, or for a level of each."""
        if self.channels == 1 and np.size(plain(sigma)) == 1:
            return self.noise(float(np.ravel(plain(sigma))[0]))
        levels = self.spread.new_tensor(plain(sigma))
        if levels.shape not in ((), (self.channels,)):
            raise DmpjnetError(
                f"There are {levels.numel()} noise levels, but the model's channels number "
                f"{self.channels}. Give one for each."
            )
        return self.noise(levels if levels.ndim else levels * levels.new_tensor(shares))

    def noise_by_sensor(self, noise: Tensor) -> Tensor:
        """Undo `noise`, and give each sensor the level of its channel, as (..., sensor, 1)."""
        spreads = self.spread.view(-1, self.channels)
        levels = (noise if self.channels > 1 else noise[..., None]) * spreads.mean(0)
        return levels.tile(len(spreads))[..., None]
