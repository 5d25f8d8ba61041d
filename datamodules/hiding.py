"""Choose the readings to hide from a model that learns to fill gaps. Masks are (time, sensor)."""

import math

import numpy as np

from dmpjnet.formats.columns.runs import runs_of

#: The "block" pattern of GRIN and ImputeFormer: single cells, and runs that start at a few.
_SINGLES, _RUN_STARTS, _SHORTEST, _LONGEST = 0.05, 0.0015, 12, 48
#: A run lies somewhere in a slot that is this much longer, as TSI-Bench's 36 steps do in 48.
_SLOT = 4 / 3
#: The share that training hides: enough to learn from, and little enough to leave a context.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.25


def draw(
    pattern: tuple[str, float, int], shape: tuple[int, ...], random: np.random.RandomState
) -> np.ndarray:
    """Draw the mask of one segment, for a pattern of --hide."""
    kind, rate, length = pattern
    if kind == "point":
        return random.random(shape) < rate
    if kind == "block":
        steps, sensors = np.nonzero(random.random(shape) < _RUN_STARTS)
        lengths = random.randint(_SHORTEST, _LONGEST + 1, len(steps))
        return _runs(shape, steps, sensors, lengths) | (random.random(shape) < _SINGLES)
    slot = min(round(_SLOT * length), int(length / rate))
    slots = math.ceil(shape[0] / slot) * shape[1]
    chosen = random.permutation(slots)[: math.ceil(slots * rate * slot / length)]
    steps = chosen // shape[1] * slot + random.randint(slot - length + 1, size=len(chosen))
    return _runs(shape, steps, chosen % shape[1], length)


class Imitation:
    """Draws further masks whose runs have the lengths of those in `hidden`."""

    def __init__(self, hidden: np.ndarray) -> None:
        runs = (run for sensor in hidden.T for run in runs_of(sensor))
        self._lengths = np.array([stop - start for start, stop in runs], int)
        self._share = float(np.clip(hidden.mean(), _LEAST_SHARE, _MOST_SHARE))

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Draw a mask. No run takes more than half of its steps."""
        lengths = self._lengths.clip(max=max(1, shape[0] // 2))
        # Runs overlap, so it takes more of them than their lengths add up to.
        count = math.ceil(-math.log1p(-self._share) * math.prod(shape) / lengths.mean())
        lengths = random.choice(lengths, count)
        steps = random.integers(shape[0] - lengths + 1)
        return _runs(shape, steps, random.integers(shape[1], size=count), lengths)


def _runs(
    shape: tuple[int, ...], steps: np.ndarray, sensors: np.ndarray, lengths: np.ndarray | int
) -> np.ndarray:
    edges = np.zeros((shape[0] + 1, shape[1]), np.int32)
    np.add.at(edges, (np.minimum(steps, shape[0]), sensors), 1)
    np.add.at(edges, (np.minimum(steps + lengths, shape[0]), sensors), -1)
    return edges.cumsum(0)[:-1] > 0
