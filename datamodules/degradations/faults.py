"""Simulated sensor faults, applied to (time, node) series.

A `size` is in standard deviations of each clean sensor, a `length` in steps, and a `rate` in runs
for each 1,000 cells.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from dmpjnet.datamodules.degradations.noise import to_numpy

CODE = -9999.0
_LONG = 20_000  # steps, over which a running sum in float32 begins to drop their variation


class FaultySeries:
    """A copy of a clean series, in `values`. Each method adds one fault to it, in place."""

    def __init__(
        self, clean: np.ndarray, random: np.random.Generator, deviation: np.ndarray | None = None
    ) -> None:
        self.clean, self.values, self.random = clean, clean.astype(np.float64), random
        self.deviation = deviations(clean) if deviation is None else deviation
        #: A mask of the readings that a fault has replaced. Noise and gaps are not in it.
        self.faulty = np.zeros(clean.shape, bool)

    def white(self, size: float | np.ndarray = 1.0) -> None:
        """Gaussian noise."""
        self.values += size * self.deviation * self.random.standard_normal(self.values.shape)

    def faint(self) -> None:
        """Weak Gaussian noise."""
        self.white(0.3)

    def coloured(self, size: float | np.ndarray = 1.0, memory: float = 0.8) -> None:
        """Stationary AR(1) noise."""
        shocks = self.random.standard_normal(self.values.shape)
        shocks[1:] *= np.sqrt(1 - memory**2)
        self.values += size * self.deviation * signal.lfilter([1], [1, -memory], shocks, axis=0)

    def heavy(self, size: float | np.ndarray = 0.5, freedom: float = 3) -> None:
        """Student-t noise."""
        noise = self.random.standard_t(freedom, self.values.shape) * np.sqrt(1 - 2 / freedom)
        self.values += size * self.deviation * noise

    def stuck(self, rate: float = 0.2, length: int = 100) -> None:
        """Runs that repeat their first value."""
        self._falsify(rate, length, lambda run, _: run[0])

    def zeros(self, rate: float = 0.2, length: int = 50) -> None:
        """Runs at zero."""
        self._falsify(rate, length, lambda *_: 0.0)

    def code(self, rate: float = 0.2, length: int = 20) -> None:
        """Runs at −9999."""
        self._falsify(rate, length, lambda *_: CODE)

    def offset(self, rate: float = 0.2, length: int = 100, size: float = 3.0) -> None:
        """Runs shifted up or down."""
        self._falsify(rate, length, lambda run, s: run + size * s * self.random.choice([-1, 1]))

    def bursts(self, rate: float = 1.0, length: int = 3, size: float = 8.0) -> None:
        """Short runs shifted far."""
        self.offset(rate, length, size)

    def gaps(self, rate: float = 5.0, length: int = 24) -> None:
        """Runs with no readings."""
        for steps, node in self._runs(rate, length):
            self.values[steps, node] = np.nan

    def holes(self, share: float = 0.05) -> None:
        """Single missing readings."""
        self.values[self.random.random(self.values.shape) < share] = np.nan

    def _runs(self, rate: float, length: int) -> Iterator[tuple[slice, int]]:
        steps, nodes = self.values.shape
        length = max(1, min(length, steps // 2))
        for _ in range(max(2, round(rate * steps * nodes / 1000))):
            start = int(self.random.integers(steps - length + 1))
            yield slice(start, start + length), int(self.random.integers(nodes))

    def _falsify(
        self, rate: float, length: int, wrong: Callable[[np.ndarray, float], np.ndarray | float]
    ) -> None:
        for steps, node in self._runs(rate, length):
            old = self.values[steps, node].copy()
            self.values[steps, node] = new = wrong(old, self.deviation[node]) + 0 * old
            self.faulty[steps, node] |= (new != old) & ~np.isnan(new)


def deviations(series: np.ndarray) -> np.ndarray:
    """Each sensor's standard deviation, ignoring NaN. A constant or empty sensor gets 1."""
    series = series.astype(float) if len(series) > _LONG else series
    deviation = np.ma.masked_invalid(series).std(0).filled(0)
    return np.where(deviation > 0, deviation, 1.0)


def simulate(
    clean: np.ndarray,
    names: Sequence[str],
    random: np.random.Generator,
    deviation: np.ndarray | None = None,
) -> FaultySeries:
    """Apply the named faults at their default sizes. `deviation` is by default `clean`'s."""
    series = FaultySeries(clean, random, deviation)
    for name in names:
        getattr(series, name)()
    return series


@dataclass(frozen=True)
class Fault:
    """A fault as a degradation. Its size is in deviations of the signal that it is given."""

    name: str

    @property
    def makes_gaps(self) -> bool:
        """Whether it returns NaN."""
        return self.name == "gaps"

    def __call__(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        series = simulate(clean.flatten(1).numpy(), [self.name], to_numpy(generator))
        return torch.from_numpy(series.values).reshape(clean.shape)
