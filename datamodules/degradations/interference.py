"""Interference that keeps no step with a model's windows. Each has a mean power of 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules.degradations.noise import check_level, to_numpy
from dmpjnet.interference import TOP_FREQUENCY, arrivals_from, front_envelope, front_memory

Random = np.random.Generator | np.random.RandomState

_TONE_STEPS = 96, 384
#: How often each of three voices has a tone, so that one to three sound at any step.
_VOICES = 1.0, 0.5, 0.5
_FRONT_STEPS = 24, 96
_KEPT_ARRIVALS = 2**24  # or those from every origin would make an N×N matrix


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


class Sweeps:
    """Tones, each with its own strength and phase at each node."""

    def __init__(self, adjacency: Any) -> None:
        self._nodes = adjacency.shape[0]

    def __call__(self, steps: int, random: Random) -> np.ndarray:
        """Draw a (time, node) series."""
        series = np.zeros((steps, self._nodes))
        for tone in tones(steps, random):
            times = np.arange(len(tone.steps))
            phases = 2 * np.pi * times * (tone.first + tone.rate / 2 * times)
            amplitudes = random.standard_normal((2, self._nodes)) / np.sqrt(sum(_VOICES))
            _add(series, tone.steps, np.stack([np.cos(phases), np.sin(phases)], 1) @ amplitudes)
        return series


class Fronts:
    """Fronts of changing strength, which cross the graph from a random node each."""

    def __init__(self, adjacency: Any) -> None:
        self._adjacency, self._nodes = adjacency, adjacency.shape[0]
        self._arrivals: dict[int, np.ndarray] = {}  # finding them takes longer than all the rest

    def __call__(self, steps: int, random: Random) -> np.ndarray:
        """Draw a (time, node) series."""
        series = np.zeros((steps, self._nodes))
        for span in _spans(steps, _FRONT_STEPS, random):
            origin = int(random.random() * self._nodes)
            if origin not in self._arrivals:
                if len(self._arrivals) * self._nodes > _KEPT_ARRIVALS:
                    self._arrivals.clear()
                self._arrivals[origin] = arrivals_from(origin, self._adjacency)
            envelope = front_envelope(self._arrivals[origin], len(span))
            strength = front_memory(len(span)) @ random.standard_normal((len(span), 1))
            _add(series, span, strength / np.sqrt(np.mean(envelope**2)) * envelope)
        return series


def _spans(steps: int, lengths: tuple[int, int], random: Random) -> Iterator[range]:
    """Segments of random length, end to end. They begin long before step 0, at no set phase."""
    start = -4 * lengths[1]
    while start < steps:
        stop = start + round(random.uniform(*lengths))
        if stop > 0:
            yield range(start, stop)
        start = stop


def _add(series: np.ndarray, span: range, values: np.ndarray) -> None:
    inside = series[max(0, span.start) : span.stop]
    inside += values[max(0, -span.start) :][: len(inside)]


KINDS: dict[str, type[Sweeps | Fronts]] = {"sweeps": Sweeps, "fronts": Fronts}


@dataclass(frozen=True)
class Interfering:
    """One of the `KINDS` as a degradation, with the deviation `sigma` and no white noise."""

    kind: str
    sigma: float = 1.0

    def __post_init__(self) -> None:
        check_level(self, self.sigma)

    def __call__(self, clean: Tensor, generator: torch.Generator, graph: Tensor) -> Tensor:
        draw = KINDS[self.kind](graphs.entries(graph, "adjacency").tocsr())
        random = to_numpy(generator)
        channels = [draw(len(clean), random) for _ in range(clean[0, 0].numel())]
        return clean + self.sigma * torch.from_numpy(np.stack(channels, -1)).view(clean.shape)
