"""Simulated single sites, whose true readings look like faults or noise to a careless eye.

The numbers here define the distribution that `universal` was trained on.
"""

import numpy as np
from scipy import ndimage, signal, special

from dmpjnet.restoring.simulators.simulated import NETWORK_KINDS, World, as_measured, draw_kind

#: The main tidal constituents: each one's period in hours, and its usual size.
_TIDES = {12.4206: 1, 12: 0.3, 12.6583: 0.2, 23.9345: 0.35, 25.8193: 0.25, 6.2103: 0.06, 4.14: 0.03}


class Site(World):
    """A few sensors at one place."""

    def appliances(self) -> np.ndarray:
        """Household power: a fridge's cycles, and short, large loads such as a kettle's."""
        cycle = self._between(15, 120)
        turns = (self.times / cycle + 0.2 * self._field(3 * cycle, 1e-3, 2)) % 1
        total = 1 + self._between(0.2, 2) * (turns < self.random.uniform(0.2, 0.6))
        for _ in range(self.random.integers(1, 5)):
            length = self._between(1, 80)
            on = self._spells(length * self._between(6, 150), length)
            total = total + self._between(2, 40) * on * (1 + 0.02 * self._local())
        return total + self._between(0.01, 0.2) * self._local()

    def solar(self) -> np.ndarray:
        """Sunshine or its power: dark nights, clouds, an inverter's ceiling, an export cap."""
        day = float(self.random.choice([24, 24, 48, 96, 96, 144, 288, 288, 1440]))
        height = self.random.uniform(-0.35, 0.35) - np.cos(2 * np.pi * self.times / day)
        cover = self._field(day * self._between(0.1, 2), 9, 1.2) + self.random.uniform(-1, 0.7)
        flicker = self._field(self._between(0.3, 6), self._between(0.1, 9), 1)
        shade = special.expit(4 * cover) * special.expit(2 * flicker + 2 * cover)
        power = height.clip(0) ** self.random.uniform(0.7, 1.5) * (1 - 0.9 * shade)
        if self.random.random() < 0.3:
            power = power.clip(max=self.random.uniform(0.5, 0.9) * power.max())
        if self.random.random() < 0.15:
            power = np.where(self._spells(5 * day, day / 2), power.clip(max=0.4), power)
        at_night = self.random.choice([0, 0, 1e-3]) * (0.2 * self._local() - 1)
        return power * self._gains(0.3) + at_night

    def tides(self) -> np.ndarray:
        """Sea level, logged from every few minutes to every two hours, with surges."""
        hours = self.times * self.random.choice([0.1, 0.25, 0.5, 1, 1, 1, 2])
        total = self._between(0.02, 0.4) * self._field(self._between(10, 200), 9, 1.5)
        for period, size in _TIDES.items():
            phase = self.random.uniform(0, 7) + 0.3 * self.random.normal(size=self.shape[1])
            total += size * self._between(0.3, 3) * np.sin(2 * np.pi * hours / period + phase)
        return total + self._between(0.002, 0.03) * self._local()

    def floods(self) -> np.ndarray:
        """A stream that storms raise many times over within a step or a few."""
        storms = self._spells(self._between(10, 300), 1, together=True)
        rain = storms * np.exp(self._between(0.7, 1.8) * self._field(0.3, 5, 1))
        for _ in range(self.random.integers(3)):
            rain = _fading(rain, self._between(0.3, 6))
        quick, slow = (_fading(rain, self._between(*x)) for x in ((0.3, 8), (10, 200)))
        base = self._between(0.005, 0.2) * np.exp(0.3 * self._field(200, 5, 1.5))
        return (quick + slow + base) * np.exp(self._between(0.003, 0.05) * self._local())

    def bursts(self) -> np.ndarray:
        """A server's load, or sales: jitter, heavy-tailed bursts, and shifts that last."""
        logs = self._between(0.02, 0.5) * self._local() + self._between(0.02, 0.6) * self._cycle()
        logs += self._between(0.05, 0.6) * self._field(self._between(1, 80), 1, 1)
        logs += self._between(0.05, 1) * self._spells(self._between(300, 2000), 300)
        bursts = self._spells(self._between(8, 300), self._between(1, 5))
        return np.exp(logs) + self._between(0.3, 8) * bursts * np.exp(self._field(1, 0.5, 1))

    def habits(self) -> np.ndarray:
        """A building's load or visitors: opening hours, weekends and holidays."""
        day = int(self.random.choice([1, 1, 24, 24, 24, 48, 96]))
        days, hour = self.times // day, (self.times % day + 0.5) / day
        sharp, opens = self._between(20, 500), self.random.uniform(0.2, 0.4)
        closes = self.random.uniform(0.65, 0.95)
        shape = special.expit((hour - opens) * sharp) * special.expit((closes - hour) * sharp)
        shape *= 1 + self._between(0.02, 0.8) * np.sin(hour * self._between(6, 30)) ** 2
        week = np.exp(self.random.normal(0, 0.07, 7) - [0, 0, 0, 0, 0, 1, 1] * self._gains(0.8)[:1])
        holiday = self.random.random(days.max() + 1) < 0.03
        total = self._between(0.05, 2) + shape * week[np.where(holiday[days], 6, days % 7)]
        slow = self._between(0.02, 0.2) * self._field(day * self._between(1, 60), 2, 1.2)
        return total * np.exp(slow + self._between(0.003, 0.08) * self._local())

    def tracks(self) -> np.ndarray:
        """Positions of something that moves, stops, and is carried elsewhere unlogged."""
        moving = ~self._spells(self._between(100, 900), 40, together=True)
        path = (moving * self._field(self._between(3, 100), 1e-3, 1.5)).cumsum(0)
        leaps = self._spells(self._between(150, 3000), 1, together=True)
        path += (leaps * self.random.normal(0, self._between(10, 3000), self.shape)).cumsum(0)
        return path + self._between(0.003, 0.3) * self._local()

    def _spells(self, each: float, length: float, together: bool = False) -> np.ndarray:
        """Mark spells of `length` steps, of which one starts in about `each`."""
        starts = self.random.random((self.shape[0], 1 if together else self.shape[1])) < 1 / each
        return np.broadcast_to(ndimage.maximum_filter1d(starts, round(length), 0), self.shape)


def _fading(x: np.ndarray, memory: float) -> np.ndarray:
    keep = np.exp(-1 / memory)
    return signal.lfilter([1 - keep], [1, -keep], x, axis=0)


_SITE_KINDS = {
    Site.appliances: 1.5,
    Site.solar: 2.5,
    Site.tides: 1.5,
    Site.floods: 1.5,
    Site.bursts: 2,
    Site.habits: 2,
    Site.tracks: 0.8,
} | dict.fromkeys(NETWORK_KINDS, 0.3)


def simulate_site(steps: int, nodes: int, random: np.random.Generator) -> np.ndarray:
    """A (time, node) series of one kind or of several, perhaps logged at uneven times."""
    times = _logging_times(steps, random)
    parts = []
    for part in np.array_split(
        np.arange(nodes), random.choice([1, int(random.integers(nodes)) + 1])
    ):
        series = draw_kind(_SITE_KINDS, random)(Site(times[-1] + 1, len(part), random))
        parts.append(as_measured(series[times], random))
    return np.hstack(parts)


def _logging_times(steps: int, random: np.random.Generator) -> np.ndarray:
    waits = np.ones(steps, int)
    if (draw := random.random()) < 0.08:  # an event log
        waits = random.geometric(0.35, steps)
    elif draw < 0.14:  # a change of rate
        waits[random.integers(steps) :] = random.integers(2, 9)
    elif draw < 0.2:  # breaks
        waits[random.integers(steps, size=3)] = random.integers(20, 500, 3)
    return waits[:: random.choice([-1, 1])].cumsum()
