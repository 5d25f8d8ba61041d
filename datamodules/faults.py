"""Simulated sensor faults, applied to (time, node) series.

A `size` is in standard deviations of each clean sensor, a `length` in steps, and a `rate` in runs
for each 1,000 cells. The numbers in the `any_*` methods define the distribution that
`universal` was trained on.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import signal

from dmpjnet.datamodules.degradations import log_uniform

CODE = -9999.0
_LONG = 20_000  # steps, over which a running sum in float32 begins to drop their variation


class Damaged:
    """A copy of a clean series, in `values`. Each method adds one fault to it, in place."""

    def __init__(
        self, clean: np.ndarray, random: np.random.Generator, spread: np.ndarray | None = None
    ) -> None:
        self.clean, self.values, self.random = clean, clean.astype(np.float64), random
        self.spread = deviations(clean) if spread is None else spread
        self._between = partial(log_uniform, random)
        #: A mask of the readings that a fault has replaced. Noise and gaps are not in it.
        self.false = np.zeros(clean.shape, bool)

    def white(self, size: float | np.ndarray = 1.0) -> None:
        """Gaussian noise."""
        self.values += size * self.spread * self.random.standard_normal(self.values.shape)

    def faint(self) -> None:
        """Weak Gaussian noise."""
        self.white(0.3)

    def coloured(self, size: float | np.ndarray = 1.0, memory: float = 0.8) -> None:
        """Stationary AR(1) noise."""
        shocks = self.random.standard_normal(self.values.shape)
        shocks[1:] *= np.sqrt(1 - memory**2)
        self.values += size * self.spread * signal.lfilter([1], [1, -memory], shocks, axis=0)

    def heavy(self, size: float | np.ndarray = 0.5, freedom: float = 3) -> None:
        """Student-t noise."""
        noise = self.random.standard_t(freedom, self.values.shape) * np.sqrt(1 - 2 / freedom)
        self.values += size * self.spread * noise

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

    def erratic(self, rate: float, length: int, size: float) -> None:
        """Runs that wander far from the truth, as those of a probe out of its medium do."""

        def wander(run: np.ndarray, spread: float) -> np.ndarray:
            walk = self.random.standard_normal(len(run)).cumsum() / np.sqrt(len(run))
            return run + size * spread * self.random.choice([-1, 1]) * np.exp(0.4 * walk)

        self._falsify(rate, length, wander)

    def gaps(self, rate: float = 5.0, length: int = 24) -> None:
        """Runs with no readings."""
        for steps, node in self._runs(rate, length):
            self.values[steps, node] = np.nan

    def holes(self, share: float = 0.05) -> None:
        """Single missing readings."""
        self.values[self.random.random(self.values.shape) < share] = np.nan

    def outages(self, count: int, length: int, share: float) -> None:
        """Gaps that this share of the sensors have at once."""
        for start in self.random.integers(len(self.values), size=count):
            down = self.random.random(self.values.shape[1]) < share
            self.values[start : start + self.random.integers(1, length + 1), down] = np.nan

    def any_noise(self) -> str:
        """Noise of any kind and size, or none. Returns which."""
        kinds = ["none", "white", "coloured", "heavy"]
        kind = str(self.random.choice(kinds, p=[0.4, 0.36, 0.14, 0.1]))
        if (draw := self.random.random()) < 0.3:  # the same in all sensors' units
            size = (np.median(self.spread) / self.spread).clip(1 / 4, 4)
        else:
            size = np.exp(self.random.normal(0, 0.5 * (draw > 0.85), len(self.spread)))
        if kind == "white":
            strong = draw % 0.1 < 0.075  # three times in four
            self.white(size * (self._between(0.2, 8) if strong else self._between(0.01, 0.2)))
        elif kind == "coloured":
            self.coloured(size * self._between(0.45, 1.6), self.random.uniform(0.5, 0.9))
        elif kind == "heavy":
            self.heavy(size * self._between(0.15, 1.2), self.random.uniform(2.5, 6))
        return kind

    def any_faults(self, chance: float) -> None:
        """Each kind of false reading with this chance, in runs of any length and size."""
        longest = max(12, len(self.values) // 4)
        for fault, low, high, sizes in (
            (self.stuck, 12, 300, None),
            (self.zeros, 2, 200, None),
            (self.offset, 20, 300, (1.8, 6.0)),
            (self.bursts, 1, 10, (4.0, 25.0)),
            (self.erratic, 3, 150, (4.0, 30.0)),
        ):
            for _ in range(2 * (self.random.random() < chance)):
                length = round(self._between(low, min(high, longest)))
                rate = self._between(0.1, 1) * min(2, 30 / length)
                fault(rate, length, *([self._between(*sizes)] if sizes else []))

    def any_gaps(self) -> None:
        """Gaps of any shapes."""
        steps = len(self.values)
        for _ in range(self.random.integers(1, 4)):
            longest = min(60, steps / 4) if self.random.random() < 0.75 else steps / 3
            length = round(self._between(2, longest))
            self.gaps(1000 * self._between(0.01, 0.15) / length, length)
        if self.random.random() < 0.5:
            self.holes(self._between(0.005, 0.4))
        if self.random.random() < 0.35:
            length = round(self._between(1, min(40, steps / 8)))
            count = 1 + int(self._between(0.01, 0.1) * steps / length)
            self.outages(count, length, self.random.uniform(0.3, 1.6))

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
            self.values[steps, node] = new = wrong(old, self.spread[node]) + 0 * old
            self.false[steps, node] |= (new != old) & ~np.isnan(new)


def deviations(series: np.ndarray) -> np.ndarray:
    """Each sensor's standard deviation, ignoring NaN. A constant or empty sensor gets 1."""
    series = series.astype(float) if len(series) > _LONG else series
    spread = np.ma.masked_invalid(series).std(0).filled(0)
    return np.where(spread > 0, spread, 1.0)


def damage(
    clean: np.ndarray,
    names: Sequence[str],
    random: np.random.Generator,
    spread: np.ndarray | None = None,
) -> Damaged:
    """Apply the named faults at their default sizes. `spread` overrides `deviations(clean)`."""
    series = Damaged(clean, random, spread)
    for name in names:
        getattr(series, name)()
    return series
