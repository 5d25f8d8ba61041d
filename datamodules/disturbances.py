"""Interference that keeps no step with a model's windows. Each has a mean power of 1."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dmpjnet.interference import FRONT_MEMORY, FRONT_WIDTH, TOP_FREQUENCY

Random = np.random.Generator | np.random.RandomState

_TONE_STEPS = 96, 384
#: How often each of three voices has a tone, so that one to three sound at any step.
_VOICES = 1.0, 0.5, 0.5
_FRONT_STEPS = 24, 96


class Tone(NamedTuple):
    """A sweep over these steps, between two frequencies in cycles a step."""

    steps: range
    first: float
    last: float

    @property
    def rate(self) -> float:
        """What the frequency rises by with each step."""
        return (self.last - self.first) / len(self.steps)


def tones(steps: int, random: Random) -> list[Tone]:
    """Draw the tones of a series. The first and the last ones reach beyond it."""
    spans = [
        span
        for chance in _VOICES
        for span in _spans(steps, _TONE_STEPS, random)
        if random.random() < chance
    ]
    return [Tone(span, *random.uniform(0, TOP_FREQUENCY, 2)) for span in spans]


def sweeps(adjacency: np.ndarray, steps: int, random: Random) -> np.ndarray:
    """(time, node) tones, each with its own strength and phase at each node."""
    series = np.zeros((steps, len(adjacency)))
    for tone in tones(steps, random):
        times = np.arange(len(tone.steps))
        phases = 2 * np.pi * times * (tone.first + tone.rate / 2 * times)
        amplitudes = random.standard_normal((2, len(adjacency))) / np.sqrt(sum(_VOICES))
        _add(series, tone.steps, np.stack([np.cos(phases), np.sin(phases)], 1) @ amplitudes)
    return series


def fronts(adjacency: np.ndarray, steps: int, random: Random) -> np.ndarray:
    """(time, node) fronts of changing strength, which cross the graph from a random node each."""
    from scipy.stats import rankdata  # slow to import

    series = np.zeros((steps, len(adjacency)))
    for span in _spans(steps, _FRONT_STEPS, random):
        origin = int(random.random() * len(adjacency))
        hops = shortest_path(adjacency, unweighted=True, indices=origin)
        arrivals, times = (rankdata(hops) - 0.5) / len(hops), np.arange(len(span))
        distances = ((times[:, None] + 0.5) / len(span) - arrivals) / FRONT_WIDTH
        envelope = np.exp(-0.5 * distances**2)
        memory = np.linalg.cholesky(FRONT_MEMORY ** np.abs(times[:, None] - times))
        strength = memory @ random.standard_normal((len(span), 1))
        _add(series, span, strength * envelope / np.sqrt(np.mean(envelope**2)))
    return series


def _spans(steps: int, lengths: tuple[int, int], random: Random) -> Iterator[range]:
    """Stretches of random length, end to end. They begin long before step 0, at no set phase."""
    start = -4 * lengths[1]
    while start < steps:
        stop = start + round(random.uniform(*lengths))
        if stop > 0:
            yield range(start, stop)
        start = stop


def _add(series: np.ndarray, span: range, values: np.ndarray) -> None:
    inside = series[max(0, span.start) : span.stop]
    inside += values[max(0, -span.start) :][: len(inside)]


KINDS = {"sweeps": sweeps, "fronts": fronts}
