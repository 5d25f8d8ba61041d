"""Find each sensor's related sensors: those that predict its readings where they were held out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dmpjnet.networks.series.classical.gaps import interpolate
from dmpjnet.pipeline.series.groups import groups_of
from dmpjnet.pipeline.series.state import State
from dmpjnet.screening import kinds
from dmpjnet.thresholds.verdicts import Related

_FOLDS, _RIDGE = 4, 0.01
_BLOCK = 100  # steps; a fold takes whole blocks, as neighbouring readings are alike


class Relation(NamedTuple):
    """A sensor's regression on those that are most like it.

    Attributes:
        others: Those sensors, the most alike first.
        explained: The share of the sensor's variance that they explain, on held-out readings.
        misses: The sizes of its errors there.
    """

    others: list[int]
    weights: np.ndarray
    intercept: float
    explained: float
    misses: np.ndarray

    def predict(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Return the prediction at each step, and whether most of it rests on true readings."""
        readings = np.stack([state.readings(node) for node in self.others])
        influence = np.abs(self.weights) * np.nanstd(readings, 1)
        seen = influence @ ~np.isnan(readings) >= Related.min_seen * influence.sum()
        return self.intercept + self.weights @ interpolate(readings), seen


def relations(state: State, nodes: Sequence[int]) -> Iterator[tuple[int, Relation | None]]:
    """Yield each of `nodes` with its relation, if there are sensors and readings to fit one."""
    wanted, steps = set(nodes), len(state.values)
    amounts = [n for n, sensor in enumerate(state.sensors) if sensor.kind in kinds.AMOUNTS]
    yield from ((node, None) for node in sorted(wanted - set(amounts)))
    sample = np.arange(0, steps, -(-steps // Related.sampled))
    folds = np.arange(len(sample)) // max(1, min(_BLOCK, len(sample) // _FOLDS)) % _FOLDS
    for group in groups_of(state, amounts) if wanted else ():
        if not (targets := wanted & group.targets):
            continue
        readings = np.stack([state.readings(node)[sample] for node in group.nodes])
        known, masked = ~np.isnan(readings), np.ma.masked_invalid(readings)
        mean, std = masked.mean(1).filled(0), masked.std(1).filled(0)
        x = (readings - mean[:, None]) / np.where(std > 0, std, np.nan)[:, None]
        known &= (std > 0)[:, None]
        filled, x = np.nan_to_num(interpolate(x)), np.nan_to_num(x)
        for row in (row for row, node in enumerate(group.nodes) if node in targets):
            likeness = np.abs(x @ x[row]) * (np.arange(len(x)) != row)
            near = np.argsort(-likeness, kind="stable")[: Related.count]
            near, at = near[likeness[near] > 0], known[row]
            if not len(near) or at.sum() < Related.min_readings:
                yield group.nodes[row], None
                continue
            inputs, target = np.vstack([filled[near][:, at], np.ones(at.sum())]).T, x[row, at]
            misses = np.empty(len(target))
            for held in (folds[at] == fold for fold in range(_FOLDS)):
                misses[held] = target[held] - inputs[held] @ _ridge(inputs[~held], target[~held])
            slopes, (level,) = np.split(_ridge(inputs, target), [-1])
            weights = slopes * std[row] / std[near]
            intercept = mean[row] + level * std[row] - weights @ mean[near]
            others, explained = [group.nodes[k] for k in near], 1 - float(np.mean(misses**2))
            yield (
                group.nodes[row],
                Relation(others, weights, intercept, explained, np.abs(misses) * std[row]),
            )


def _ridge(inputs: np.ndarray, target: np.ndarray) -> np.ndarray:
    damping = (_RIDGE * len(inputs) + 1) * np.eye(inputs.shape[1])
    return np.linalg.solve(inputs.T @ inputs + damping, inputs.T @ target)
