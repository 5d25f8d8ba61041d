"""Any noise, faults and gaps. The numbers define the distribution that `universal` learned from."""

import numpy as np

from dmpjnet.datamodules.degradations.faults import FaultySeries
from dmpjnet.datamodules.degradations.noise import log_uniform


class MixedFaults(FaultySeries):
    """A series whose faults are of random kinds and sizes."""

    def erratic(self, rate: float, length: int, size: float) -> None:
        """Runs that wander far from the truth, as those of a probe out of its medium do."""

        def wander(run: np.ndarray, deviation: float) -> np.ndarray:
            walk = self.random.standard_normal(len(run)).cumsum() / np.sqrt(len(run))
            return run + size * deviation * self.random.choice([-1, 1]) * np.exp(0.4 * walk)

        self._falsify(rate, length, wander)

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
            size = (np.median(self.deviation) / self.deviation).clip(1 / 4, 4)
        else:
            size = np.exp(self.random.normal(0, 0.5 * (draw > 0.85), len(self.deviation)))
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

    def _between(self, low: float, high: float) -> float:
        return log_uniform(self.random, low, high)
