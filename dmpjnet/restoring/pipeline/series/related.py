"""Find each sensor's related sensors: those that predict its readings where they were held out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.restoring.pipeline.series.groups import Group, groups_of
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.thresholds.estimates import Windows
from dmpjnet.restoring.thresholds.verdicts import Related

_FOLDS, _RIDGE = 4, 0.01
_BLOCK = 100  # steps; a fold takes whole blocks, as neighbouring readings are alike


class Relation(NamedTuple):
    """A sensor's regression on those that are most like it.

    Attributes:
        others: Those sensors, the most alike first.
        influence: The size of each one's part in the prediction.
        explained: The share of the sensor's variance that they explain, on held-out readings.
        misses: The sizes of its errors there.
        twins: How many of them read about as it does, and so seem to measure the same thing.
    """

    others: list[int]
    weights: np.ndarray
    intercept: float
    influence: np.ndarray
    explained: float
    misses: np.ndarray
    twins: int

    def inputs(self, state: State, min_seen: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the others' series without gaps, and where that share of them is true."""
        readings = np.stack([state.readings(node) for node in self.others])
        known = ~np.isnan(readings)
        return _bridged(readings), self.influence @ known >= min_seen * self.influence.sum()

    def predict(self, state: State) -> np.ndarray:
        """Return the prediction at each step, or NaN where it rests on too few true readings."""
        inputs, seen = self.inputs(state, Related.min_seen)
        return np.where(seen, self.intercept + self.weights @ inputs, np.nan)


def relations(
    state: State, nodes: Sequence[int], for_gaps: bool = False
) -> Iterator[tuple[int, Relation | None]]:
    """Yield each of `nodes` with its relation, if there are sensors and readings to fit one.

    `for_gaps` prefers the sensors that have readings where it has none, and holds out whole
    quarters of its readings, across which a trend that they merely share does not carry.
    """
    wanted, steps = set(nodes), len(state.values)
    amounts = state.of_kinds(*kinds.AMOUNTS)
    yield from ((node, None) for node in sorted(wanted - set(amounts)))
    sample = np.arange(0, steps, -(-steps // Related.sampled))
    folds = np.arange(len(sample)) // max(1, min(_BLOCK, len(sample) // _FOLDS)) % _FOLDS
    few = not wanted or len(amounts) <= Windows.max_ungrouped  # their order does not matter here
    for group in [Group(amounts, set(amounts))] if few else groups_of(state, amounts):
        if not (targets := wanted & group.targets):
            continue
        # Row by row, as copies of the whole would set the peak of memory.
        x, filled = np.zeros((2, len(group.nodes), len(sample)))
        known, (mean, std) = np.zeros(x.shape, bool), np.zeros((2, len(x)))
        for row, node in enumerate(group.nodes):
            readings = state.readings(node)[sample]
            if (at := ~np.isnan(readings)).any() and readings[at].std() > 0:
                known[row], mean[row], std[row] = at, readings[at].mean(), readings[at].std()
                scores = (readings - mean[row]) / std[row]
                x[row, at], filled[row] = scores[at], _bridged(scores[None])[0]
        rows = [row for row, node in enumerate(group.nodes) if node in targets]
        for row, likeness in zip(rows, np.abs(x @ x.T)[rows], strict=True):
            likeness[row] = 0
            if for_gaps:
                likeness *= known[:, ~known[row]].sum(1)
            near = np.argsort(-likeness, kind="stable")[: Related.count]
            near, at = near[likeness[near] > 0], known[row]
            if not len(near) or at.sum() < Related.min_readings:
                yield group.nodes[row], None
                continue
            held = np.arange(at.sum()) * _FOLDS // at.sum() if for_gaps else folds[at]
            slopes, level, misses = _regression(filled[near][:, at], x[row, at], held)
            weights = slopes * std[row] / std[near]
            intercept = mean[row] + level * std[row] - weights @ mean[near]
            others, explained = [group.nodes[k] for k in near], 1 - float(np.mean(misses**2))
            fit = weights, intercept, np.abs(slopes), explained, np.abs(misses) * std[row]
            least, most = np.minimum(std[near], std[row]), np.maximum(std[near], std[row])
            apart = np.maximum(most / least, np.abs(mean[near] - mean[row]) / most)
            yield group.nodes[row], Relation(others, *fit, int(np.sum(apart <= Related.alike)))


def _regression(
    inputs: np.ndarray, target: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return a ridge regression's slopes and level, and its errors where each fold was held out."""
    columns = np.vstack([inputs, np.ones(len(target)), target])
    parts = [columns[:, folds == fold] for fold in range(_FOLDS)]
    products = np.array([part @ part.T for part in parts])
    total = products.sum(0)
    products = np.array([*(total - products), total])
    damping = (_RIDGE * products[:, -2:-1, -2:-1] + 1) * np.eye(len(columns) - 1)
    fits = np.linalg.solve(products[:, :-1, :-1] + damping, products[:, :-1, -1:])[..., 0]
    misses = [part[-1] - fit @ part[:-1] for part, fit in zip(parts, fits[:-1], strict=True)]
    return fits[-1, :-1], float(fits[-1, -1]), np.concatenate(misses)


def _bridged(series: np.ndarray) -> np.ndarray:
    """Return (node, time) series with straight lines across their gaps."""
    series = series.copy()
    for row, gaps in zip(series, np.isnan(series), strict=True):
        if 0 < len(at := gaps.nonzero()[0]) < len(row):
            known = (~gaps).nonzero()[0]
            row[at] = np.interp(at, known, row[known])
    return series
