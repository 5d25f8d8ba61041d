"""Gaussian noise: white, with interference, or by channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from dmpjnet.errors import DmpjnetError
from dmpjnet.interference import WHITE_SHARE, Interference


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform. If `high` is below `low`, it is `low`."""
    return float(np.exp(random.uniform(np.log(low), np.log(max(low, high)))))


def to_numpy(generator: torch.Generator) -> np.random.Generator:
    """A NumPy generator that is seeded by a draw from a torch one."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))


def check_level(degradation: object, level: Any) -> None:
    """Refuse a level that is no finite number of at least 0."""
    if not (isinstance(level, Real) and 0 <= float(level) < np.inf):
        name = type(degradation).__name__
        raise DmpjnetError(f"{name} takes a number of at least 0, not {level!r}.")


@dataclass(frozen=True)
class GaussianNoise:
    """White Gaussian noise. At the end of `degrade`, it is the data module's `sigma`.

    Args:
        sigma: The standard deviation, in the data's units.

    Example:
        >>> import torch
        >>> from dmpjnet.degradations import GaussianNoise
        >>> round(GaussianNoise(5)(torch.zeros(1000, 9), torch.Generator()).std().item())
        5
    """

    sigma: float

    def __post_init__(self) -> None:
        check_level(self, self.sigma)

    def __call__(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        return clean + self.sigma * torch.randn(clean.shape, generator=generator).to(clean)

    def fixed(self, clean: np.ndarray, *key: int, dtype: DTypeLike = np.float32) -> np.ndarray:
        """Add noise that is seeded by `key`, and so is the same on every call."""
        # RandomState, unlike Generator, promises the same stream in every NumPy release.
        noise = self._whole(clean.shape, np.random.RandomState(key))
        return (clean + self.sigma * noise).astype(dtype)

    def fresh(
        self, batch: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Add new noise to each item of a batch. Return the batch and each item's deviation.

        With `levels`, the deviations are log-uniform between those two, in place of `sigma`.
        """
        sigma = torch.full((len(batch),), self.sigma)
        if levels is not None:
            sigma = torch.tensor([log_uniform(random, *levels) for _ in range(len(batch))])
        sigma = sigma.float()
        noise = self._windows(tuple(batch.shape), random)
        return torch.addcmul(batch, noise, sigma.view(-1, *[1] * (batch.ndim - 1))), sigma

    def _whole(self, shape: tuple[int, ...], random: np.random.RandomState) -> np.ndarray:
        return random.standard_normal(shape)

    def _windows(self, shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
        return torch.from_numpy(random.standard_normal(shape, dtype=np.float32))


@dataclass(frozen=True)
class PeriodicInterference(GaussianNoise):
    """`Interference` of deviation `sigma`, for series that are a whole number of its windows."""

    interference: Interference

    def _whole(self, shape: tuple[int, ...], random: np.random.RandomState) -> np.ndarray:
        count = shape[0] // self.interference.envelope.shape[1]
        return self.interference.draw(count, random).mT.flatten(0, 1).numpy()

    def _windows(self, shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
        return self.interference.draw(shape[0], random)


@dataclass(frozen=True)
class RandomInterference(GaussianNoise):
    """White noise, and interference that `draw` makes for any number of steps."""

    draw: Callable[[int, Any], np.ndarray]

    def _whole(self, shape: tuple[int, ...], random: Any) -> np.ndarray:
        # The white part comes first, so that it is the noise of a run without interference.
        white = WHITE_SHARE**0.5 * random.standard_normal(shape)
        return white + (1 - WHITE_SHARE) ** 0.5 * self.draw(shape[0], random)

    def _windows(self, shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
        each = [self._whole((shape[2], shape[1]), random) for _ in range(shape[0])]
        return torch.from_numpy(np.stack(each)).float().mT


@dataclass(frozen=True)
class RecordedNoise(GaussianNoise):
    """Noise that is in the data already. Nothing is added, and models are given `sigma`."""

    def fixed(self, clean: np.ndarray, *key: int, dtype: DTypeLike = np.float32) -> np.ndarray:
        return clean.astype(dtype)

    def fresh(
        self, batch: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> tuple[Tensor, Tensor]:
        return batch, torch.full((len(batch),), self.sigma)


@dataclass(frozen=True)
class ChannelNoise(GaussianNoise):
    """The noise `each`, drawn for every channel and scaled by its share of `sigma`."""

    each: GaussianNoise
    shares: Sequence[float]

    def _whole(self, shape: tuple[int, ...], random: np.random.RandomState) -> np.ndarray:
        one = shape[0], shape[1] // len(self.shares)
        return np.stack([x * self.each._whole(one, random) for x in self.shares], 2).reshape(shape)

    def _windows(self, shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
        one = shape[0], shape[1] // len(self.shares), shape[2]
        return torch.stack([x * self.each._windows(one, random) for x in self.shares], 2).view(
            shape
        )
