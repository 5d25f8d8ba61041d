"""Choose the readings to hide from a model that learns to fill gaps. Masks are (time, sensor)."""

import math
from collections import defaultdict

import numpy as np

from dmpjnet.formats.columns.runs import runs_of

#: The "block" pattern of GRIN and ImputeFormer: single cells, and runs that start at a few.
_SINGLES, _RUN_STARTS, _SHORTEST, _LONGEST = 0.05, 0.0015, 12, 48
#: A run lies somewhere in a slot that is this much longer, as TSI-Bench's 36 steps do in 48.
_SLOT = 4 / 3
#: The share that training hides: enough to learn from, and little enough to leave a context.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.25
#: Sensors fail together if shifting them apart in time makes this many times as many outages.
_TOGETHER = 1.5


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


def nodes(rate: float, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Hide that share of the nodes of a (time, node[, channel]) series, and at least one."""
    order = np.random.RandomState([seed, 3]).permutation(shape[1])
    chosen = (order < max(1, round(rate * shape[1]))).repeat(math.prod(shape[2:]))
    return np.tile(chosen, (shape[0], 1))


class Imitation:
    """Draws further masks whose runs have the lengths of those in `hidden`.

    Among the sensors at which `together` is True, those that it hides at once are hidden at once.
    Otherwise a model would learn to lean on sensors that the scored gaps lack.
    """

    def __init__(self, hidden: np.ndarray, together: np.ndarray | None) -> None:
        runs = (run for sensor in hidden.T for run in runs_of(sensor))
        self._lengths = np.array([stop - start for start, stop in runs], int)
        self._outages = [] if together is None else _joint_outages(hidden & together)
        self._share = float(np.clip(hidden.mean(), _LEAST_SHARE, _MOST_SHARE))

    def draw(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Draw a mask. No run takes more than half of its steps."""
        longest = max(1, shape[0] // 2)
        lengths = self._lengths.clip(max=longest)
        if not len(lengths):
            return np.zeros(shape, bool)
        # Runs overlap, so it takes more of them than their lengths add up to.
        count = math.ceil(-math.log1p(-self._share) * math.prod(shape) / lengths.mean())
        if not self._outages:
            lengths = random.choice(lengths, count)
            steps = random.integers(shape[0] - lengths + 1)
            return _runs(shape, steps, random.integers(shape[1], size=count), lengths)
        count = math.ceil(count * len(self._outages) / len(lengths))
        mask = np.zeros(shape, bool)
        for outage in random.integers(len(self._outages), size=count):
            length, sensors = self._outages[outage]
            start = random.integers(shape[0] - (length := min(length, longest)) + 1)
            lone = len(sensors) == 1  # whose gap could be any sensor's
            mask[start : start + length, random.integers(shape[1]) if lone else sensors] = True
        return mask


def _joint_outages(hidden: np.ndarray) -> list[tuple[int, list[int]]]:
    """The length and the sensors of each outage, or none if sensors fail independently."""

    def outages(mask: np.ndarray) -> dict[tuple[int, int], list[int]]:
        found = defaultdict(list)
        for sensor, column in enumerate(mask.T):
            for start, stop in runs_of(column):
                found[start, stop].append(sensor)
        return found

    shifts = np.random.RandomState(0).randint(len(hidden), size=hidden.shape[1:])
    apart = np.column_stack([np.roll(*pair) for pair in zip(hidden.T, shifts, strict=True)])
    found = outages(hidden)
    if len(outages(apart)) <= _TOGETHER * len(found):
        return []
    return [(stop - start, sensors) for (start, stop), sensors in found.items()]


def _runs(
    shape: tuple[int, ...], steps: np.ndarray, sensors: np.ndarray, lengths: np.ndarray | int
) -> np.ndarray:
    edges = np.zeros((shape[0] + 1, shape[1]), np.int32)
    np.add.at(edges, (np.minimum(steps, shape[0]), sensors), 1)
    np.add.at(edges, (np.minimum(steps + lengths, shape[0]), sensors), -1)
    return edges.cumsum(0)[:-1] > 0
