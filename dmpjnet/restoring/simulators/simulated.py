"""Simulated sensor networks, with true events that must not be taken for faults.

Times are in steps, and distances are on the unit square. The numbers here define the distribution
that `universal` was trained on.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import fft, signal, special

from dmpjnet.datamodules.degradations.noise import log_uniform

_PERIODS = (7, 12, 24, 24, 48, 96, 144, 288, 288, 365)  # steps in a day, a week or a year


class World:
    """Sensors at random places. Each public method gives a (time, node) series of one kind."""

    def __init__(self, steps: int, nodes: int, random: np.random.Generator) -> None:
        self.random, self.shape = random, (steps, nodes)
        self.places = random.random((nodes, 2)) * [1, random.choice([0.03, 1.0])]
        self.times = np.arange(steps)[:, None] + random.integers(10_000)
        self._between = partial(log_uniform, random)
        common = random.random() < 0.8
        self.period = float(random.choice(_PERIODS) if common else self._between(8, 400))

    def weather(self) -> np.ndarray:
        """Temperatures: a cycle, slow and fast weather systems, fronts, and local variation."""
        total = self._between(0.1, 6) * self._cycle() + self._two_scales()
        if self.random.random() < 0.5:
            total += self._between(0.3, 2) * self._fronts(self._between(10, 300), signed=True)
        return total + self._between(0.02, 0.4) * self._local()

    def wind(self) -> np.ndarray:
        """Speeds, which change much from step to step, but together."""
        gusts = self._field(self._between(0.5, 5), self._between(0.4, 8), 1)
        level = gusts + self._between(0.1, 0.6) * self._cycle()
        level += self._between(0.1, 0.45) * self._local()
        scale = self._between(0.3, 3) * self._gains(0.25)
        return scale * np.maximum(level + self._between(2.5, 6), 0) ** 2

    def pollution(self) -> np.ndarray:
        """Concentrations that build up, and that a front clears."""
        logs = 0.6 * self._two_scales() + self._between(0.03, 0.3) * self._cycle()
        logs -= self._fronts(self._between(8, 60), signed=False, each=self._between(40, 200))
        local = self._between(0.03, 0.2) * self._local()
        local += 0.1 * self._field(self._between(2, 12), 0.1, 1)
        return 60 * self._gains(0.15) * np.exp(self._between(0.4, 1) * logs / logs.std() + local)

    def speeds(self) -> np.ndarray:
        """Traffic that flows freely, but for rush hours and jams."""
        self.period = float(self.random.choice([96, 144, 288, 288]))
        load = self._rush_hours() * (0.6 + 0.5 * self._correlated(1, 0.15).T).clip(0)
        memory = self.period / self._between(10, 40)
        load += 0.3 * self._field(memory, self._between(0.02, 0.2), 1.3)
        load += 0.08 * self._local() + 1.5 * self._fronts(self.period / 25, False, 80, reach=0.03)
        jam = special.expit((load - self.random.uniform(0.5, 1)) * self._between(4, 12))
        size = self._between(0.3, 1.2) * (1 + 3 * jam)
        ripple = size * (self._local() + self._field(3, 0.05, 1))
        return (66 * self._gains(0.04) * (1 - 0.05 * load) * (1 - 0.65 * jam) + ripple).clip(3)

    def flows(self) -> np.ndarray:
        """Counts that follow the day and the week, perhaps with closed nights."""
        self.period = float(self.random.choice([24, 48, 96, 144, 288, 288]))
        hour = self.times / self.period % 1
        awake = special.expit((hour - 0.23) * 40) * special.expit((0.9 - hour) * 20)
        daily = self._between(0.03, 0.3) + awake * (1 + self._between(0.2, 2) * self._rush_hours())
        rate = daily * self._gains(0.5)
        slow = self._between(0.03, 0.2) * self._two_scales()
        rate *= np.exp(slow + self._between(0.01, 0.08) * self._field(1, 0.1, 1))
        rate *= np.exp(self._fronts(self.period / 20, True, 150, reach=0.05).clip(-2, 1))
        if self.random.random() < 0.3:
            rate *= (hour > 0.25) & (hour < 0.92)
        return self.random.poisson(self._between(3, 400) * rate).astype(float)

    def rain(self) -> np.ndarray:
        """Mostly nothing, and now and then a storm."""
        wet = self._field(self._between(0.5, 6), self._between(0.1, 2), 1) + 0.3 * self._local()
        return 4 * np.maximum(wet - self.random.uniform(0, 1.3), 0) ** self.random.uniform(1.2, 2.2)

    def river(self) -> np.ndarray:
        """Unlike quantities at one site: smooth days, and floods that come fast and go slowly."""
        days = self._cycle() * np.exp(0.4 * self._field(3 * self.period, 9, 1.5))
        trend = 2 * self._field(self._between(50, 900), 2, 1.5)
        floods = 3 * self._fronts(self._between(5, 80), False)
        total = sum(x * self.random.normal(0, 1, self.shape[1]) for x in (days, trend, floods))
        return total + self._between(0.003, 0.1) * self._local()

    def machines(self) -> np.ndarray:
        """Devices that switch between levels, independently or together."""
        steps, nodes = self.shape
        count = nodes if self.random.random() < 0.6 else self.random.integers(1, 3)
        spell = (self.random.random((steps, count)) < 1 / self._between(15, 400)).cumsum(0)
        levels = self.random.integers(self.random.choice([2, 2, 3, 9]), size=(steps + 1, count))
        state = np.take_along_axis(levels, spell, 0)[:, np.arange(nodes) % count].astype(float)
        lag = self.random.choice([0, 0, 0.5, 0.9])
        state = signal.lfilter([1 - lag], [1, -lag], state - state[0], axis=0) + state[0]
        idle = self.random.choice([0.0, 1.0])
        return (state + (state + idle) * self._between(0.005, 0.1) * self._local()) * self._gains(1)

    def waves(self) -> np.ndarray:
        """A few pure tones, or unrelated random walks."""
        if self.random.random() < 0.35:
            walks = self._field(self._between(2, 500), 1e-3, self.random.choice([1, 1, 2]))
            return walks + self._between(0.01, 1) * self._cycle() * (self.random.random() < 0.3)
        total = np.zeros(self.shape)
        for _ in range(self.random.integers(1, 4)):
            phases = self._between(0.1, 4) * self._correlated(1, self._between(0.05, 3)).T
            size = self._between(0.2, 1) * self._gains(0.2)
            total += size * np.sin(self.times * 2 * np.pi / self._between(10, 500) + phases)
        return total

    def _gains(self, scatter: float) -> np.ndarray:
        """A log-normal factor for each sensor."""
        return np.exp(self.random.normal(0, scatter, self.shape[1]))

    def _correlated(self, count: int, reach: float) -> np.ndarray:
        """(node, count) Gaussian draws, alike for sensors within about `reach` of each other."""
        distances = np.linalg.norm(self.places - self.places[:, None], axis=2) / reach
        kernel = np.exp(-(distances ** self.random.uniform(1, 1.9))) + 1e-6 * np.eye(len(distances))
        return np.linalg.cholesky(kernel) @ self.random.standard_normal((len(kernel), count))

    def _field(self, memory: float, reach: float, smoothness: float) -> np.ndarray:
        """A Gaussian field of unit variance, which may drift across the sensors.

        `memory` and `reach` are its correlation lengths in time and in space. Its amplitude
        spectrum falls as frequency to the power of `smoothness`.
        """
        length = 2 * self.shape[0]
        angles = 2 * np.pi * fft.rfftfreq(length)
        response = (1 + (2 * memory * np.sin(angles / 2)) ** 2) ** (-smoothness / 2)
        delays = self.places[:, :1] * memory * self.random.normal() * self.random.integers(2)
        shocks = self._correlated(length, reach)
        spectrum = fft.rfft(shocks) * response * np.exp(-1j * angles * delays)
        return fft.irfft(spectrum)[:, : self.shape[0]].T / np.sqrt(np.mean(response**2))

    def _two_scales(self) -> np.ndarray:
        """A slow and wide field, plus a weaker one that is faster and narrower."""
        memory, reach = self._between(3, 100), self._between(0.5, 20)
        large = self._field(memory, reach, self.random.uniform(1, 2))
        weight, shorter = self._between(0.1, 0.6), memory / self._between(1, 6)
        return large + weight * self._field(shorter, reach / 8, self.random.uniform(0.8, 1.6))

    def _local(self) -> np.ndarray:
        """Small changes at single sensors. Unlike noise, their strength varies over time."""
        volatility = self._field(self._between(3, 60), self._between(0.05, 3), 1.5)
        memory, reach = self._between(0.6, 5), self._between(0.005, 0.1)
        local = self._field(memory, reach, self.random.uniform(0.8, 1.5))
        return local * np.exp(self.random.uniform(0.15, 0.7) * volatility - 0.2) * self._gains(0.3)

    def _cycle(self) -> np.ndarray:
        """Up to four harmonics of `period`, whose size and phase vary between sensors."""
        total = np.zeros(self.shape)
        scatter, fall = self._between(0.03, 1.5), self._between(0.05, 0.6)
        for harmonic in range(1, min(4, int(self.period) // 2) + 1):
            size, phase = scatter * self._correlated(2, 0.7).T
            angles = 2 * np.pi * (harmonic * self.times / self.period + self.random.random())
            total += fall ** (harmonic - 1) * (1 + 0.5 * size) * np.sin(angles + phase)
        return total

    def _rush_hours(self) -> np.ndarray:
        """A morning and an evening peak in each `period`, weaker at weekends."""
        days, total = self.times / self.period, np.zeros(self.shape)
        for peak in (0.33, 0.72):
            size, shift, width = self._correlated(3, self._between(0.03, 0.3)).T
            from_peak = (days % 1 - peak - 0.015 * shift) / (0.05 * np.exp(0.3 * width))
            total += np.exp(0.5 * size - 0.5 * from_peak**2)
        return total * np.where(days % 7 < 5, 1, self.random.uniform(0.1, 1))

    def _fronts(
        self, fading: float, signed: bool, each: float = 300, reach: float = 2
    ) -> np.ndarray:
        """Sudden changes that travel from sensor to sensor and fade, about one in `each` steps."""
        steps, total = np.arange(self.shape[0])[:, None], np.zeros(self.shape)
        for _ in range(self.random.poisson(self.shape[0] / each)):
            origin = self.places[self.random.integers(self.shape[1])]
            distances = np.linalg.norm(self.places - origin, axis=1)
            start = self.random.uniform(0, len(steps))
            since = steps - start - distances / reach * self._between(0.5, 20)
            size = self._between(0.4, 2) * (self.random.choice([-1, 1]) if signed else 1)
            shape = special.expit(since / self._between(0.2, 3)) * np.exp(-since.clip(0) / fading)
            total += size * np.exp(-distances / reach) * shape
        return total


NETWORK_KINDS = {
    World.weather: 5,
    World.wind: 2,
    World.pollution: 3,
    World.speeds: 3,
    World.flows: 2.5,
    World.rain: 0.7,
    World.river: 1.5,
    World.machines: 1.3,
    World.waves: 1.5,
}


def draw_kind(kinds: dict[Any, float], random: np.random.Generator) -> Any:
    """One of `kinds`, each as often as its weight says."""
    chances = np.array(list(kinds.values()))
    return list(kinds)[random.choice(len(chances), p=chances / chances.sum())]


def as_measured(series: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A series as an instrument gives it: perhaps shifted, clipped or rounded."""
    if series.min() < 0:
        series = series + series.std() * random.choice([0, 1, 3, 10, 50])
    if random.random() < 0.05:
        series = np.minimum(series, np.quantile(series, random.uniform(0.7, 0.98)))
    if random.random() < 0.4 and (step := series.std(0).mean() * 10 ** random.uniform(-2.5, -0.8)):
        series = np.round(series / step) * step
    return series


def simulate(steps: int, nodes: int, random: np.random.Generator) -> np.ndarray:
    """A (time, node) network of a random kind."""
    return as_measured(draw_kind(NETWORK_KINDS, random)(World(steps, nodes, random)), random)
