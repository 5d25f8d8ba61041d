"""Fill and denoise a screened series from itself alone, a long stretch of a group at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from dmpjnet.networks.series.blind.fit import Restoration
from dmpjnet.networks.series.blind.gaps import interpolate
from dmpjnet.pipeline import jobs
from dmpjnet.restoring.series.grids import Grid, chunks_of
from dmpjnet.restoring.series.groups import STEPS, Group, groups_of
from dmpjnet.restoring.series.scales import scale_for
from dmpjnet.restoring.series.work import Work
from dmpjnet.windows import blend_stream

#: Restores a (node, time) series, given each sensor's noise and perhaps their graph.
Restore = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Restoration]
_SAMPLED = 500_000  # cells


class _Channels:
    """A group's readings, each in the scale that suits it."""

    def __init__(self, work: Work, nodes: list[int], levels: dict[int, float]) -> None:
        self.scales = {n: scale_for(work.sensors[n], work.true(n), levels[n] > 0) for n in nodes}
        self.owners = np.repeat(nodes, [self.scales[node].channels for node in nodes])
        firsts = zip(*np.unique(self.owners, return_index=True), strict=True)
        self.places = {n: slice(first, first + self.scales[n].channels) for n, first in firsts}
        self.values = work.grids.new(len(self.owners))
        for node in nodes:
            self.values[:, self.places[node]] = self.scales[node].to_channels(work.true(node))
        self.sigma = np.array([levels[node] / self.scales[node].spread for node in self.owners])


def estimate(
    work: Work,
    levels: dict[int, float],
    adjacency: np.ndarray | None,
    restore: Restore,
    advance: Callable[[float], None],
) -> None:
    """Estimate the sensors in `levels`, which has each one's noise: NaN to find it, 0 for none."""

    def estimate_group(group: Group) -> None:
        channels, found = _Channels(work, group.nodes, levels), []
        values, variance = channels.values, work.grids.new(len(channels.owners))
        links = None if adjacency is None else adjacency[np.ix_(channels.owners, channels.owners)]

        def restore_windows(windows: Tensor) -> Tensor:
            restored = []
            for window, level in windows.permute(0, 3, 2, 1).numpy():
                fit = restore(window.copy(), channels.sigma, links)
                found.append(fit.sigma**2)
                # With no readings in a whole window, only the level on either side is known.
                guess = np.where(np.isnan(fit.values), level, fit.values)
                pair = guess, np.nan_to_num(fit.variance, nan=1.0)
                restored.append(np.stack(pair).T)
            return torch.from_numpy(np.stack(restored))

        # The second plane comes back as the variance. What is written back has been read already.
        parts = zip(chunks_of(values, STEPS // 4), _slow_levels(values, STEPS // 4), strict=True)
        pairs = (torch.from_numpy(np.stack(part, -1)) for part in parts)
        start = 0
        for chunk in blend_stream(restore_windows, pairs, STEPS, STEPS * 4 // 5):
            steps = slice(start, start := start + len(chunk))
            values[steps], variance[steps] = chunk[..., 0].numpy(), chunk[..., 1].numpy()
            advance(len(chunk) / len(values) * len(group.own) / len(levels))
        noise = np.ma.masked_invalid(found).mean(0).filled(0)
        for node in group.own:
            place, scale = channels.places[node], channels.scales[node]
            error, level = np.sqrt(variance[:, place].mean(1)), float(np.sqrt(noise[place].mean()))
            restored = scale.from_channels(work.true(node), values[:, place], error, level)
            work.result[:, node], work.error[:, node], work.noise[node] = restored

    jobs.run_all(estimate_group, groups_of(work, list(levels)))


def _slow_levels(values: Grid, chunk: int) -> Iterator[np.ndarray]:
    """For each chunk, a line through the means of the chunks, which bridges those with none."""
    means = [np.ma.masked_invalid(x).mean(0).filled(np.nan) for x in chunks_of(values, chunk)]
    lines = np.nan_to_num(interpolate(np.array(means).T.copy()))
    middles = (np.arange(len(means)) + 0.5) * chunk
    for start in range(0, len(values), chunk):
        steps = np.arange(start, min(start + chunk, len(values)))
        yield np.stack([np.interp(steps, middles, line) for line in lines], 1)


def samples(work: Work, levels: dict[int, float]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Evenly spread (node, time) windows, as `estimate` sees them, with their noise."""
    groups, steps = groups_of(work, list(levels)), work.grids.steps
    most = max(1, _SAMPLED // (len(groups[0].nodes) * min(steps, STEPS)))
    chosen = groups[:: -(-len(groups) // most)]
    for group in chosen:
        channels, count = _Channels(work, group.nodes, levels), -(-steps // STEPS)
        windows = [slice(steps * k // count, steps * (k + 1) // count) for k in range(count)]
        for window in windows[:: -(-count // max(1, most // len(chosen)))]:
            yield channels.values[window].T.copy(), channels.sigma


def from_neighbours(work: Work, node: int, weights: np.ndarray) -> None:
    """Give a sensor that has no readings the mean of its neighbours, which have these `weights`."""
    total, squares = np.zeros((2, work.grids.steps))
    for other in np.flatnonzero(weights):
        series = work.result[:, other]
        total += weights[other] * series / weights.sum()
        squares += weights[other] * series**2 / weights.sum()
    work.result[:, node] = total
    work.error[:, node] = np.sqrt(np.maximum(squares - total**2, 0) + total.var())
