"""Cut a series into windows of related sensors, have each estimated, and blend the results."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from dmpjnet.formats.series.signal_file import with_rows
from dmpjnet.networks.series.classical.gaps import interpolate
from dmpjnet.networks.series.classical.window import Estimate, Window
from dmpjnet.pipeline import jobs
from dmpjnet.pipeline.series.grids import Grid, chunks_of
from dmpjnet.pipeline.series.groups import Group, groups_of
from dmpjnet.pipeline.series.scales import scale_for
from dmpjnet.pipeline.series.state import State
from dmpjnet.screening import kinds
from dmpjnet.thresholds.estimates import Windows
from dmpjnet.windows import blend_stream

Estimator = Callable[[Window], Estimate]
#: The noise level of each sensor that is to be estimated: NaN to find it, and 0 for none.
Levels = dict[int, float]
_SAMPLED = 500_000  # cells


class _Channels:
    """A group's readings, each in the scale that suits it. An angle takes two channels."""

    def __init__(self, state: State, nodes: list[int], levels: Levels) -> None:
        given = {node: levels[node] > 0 for node in nodes}
        self.scales = {n: scale_for(state.sensors[n], state.readings(n), given[n]) for n in nodes}
        self.nodes = np.repeat(nodes, [self.scales[node].channels for node in nodes])
        firsts = zip(*np.unique(self.nodes, return_index=True), strict=True)
        self.places = {n: slice(first, first + self.scales[n].channels) for n, first in firsts}
        self.values = state.grids.new(len(self.nodes))
        for node in nodes:
            self.values[:, self.places[node]] = self.scales[node].to_channels(state.readings(node))
        self.sigma = np.array([levels[node] / self.scales[node].spread for node in self.nodes])


def estimate(state: State, levels: Levels, estimator: Estimator) -> None:
    """Set the estimate, the error and the noise of the sensors in `levels`."""
    advance, length = state.progress("restoring"), Windows.steps // 4

    def estimate_group(group: Group) -> None:
        channels, noise_variances = _Channels(state, group.nodes, levels), []
        values, variance = channels.values, state.grids.new(len(channels.nodes))

        def estimate_windows(windows: Tensor) -> Tensor:
            """Map (window, time, channel) pairs of readings and level to values and variance."""
            results = []
            for readings, level in windows.permute(0, 3, 2, 1).numpy():
                window = Window(readings, channels.sigma, state.links(channels.nodes))
                found = window.unscaled(estimator(window))
                noise_variances.append(found.sigma**2)
                # With no readings in a whole window, only the level on either side is known.
                guess = np.where(window.alive[:, None], found.values, level)
                results.append(np.stack([guess, np.nan_to_num(found.variance, nan=1.0)]).T)
            return torch.from_numpy(np.stack(results))

        parts = zip(chunks_of(values, length), _slow_levels(values, length), strict=True)
        pairs = (torch.from_numpy(np.stack(part, -1)) for part in parts)
        hop = round(Windows.steps * (1 - Windows.overlap))
        blended = blend_stream(estimate_windows, pairs, Windows.steps, hop)
        for steps, chunk in with_rows(x.numpy() for x in blended):  # these have been read already
            values[steps], variance[steps] = np.moveaxis(chunk, -1, 0)
            advance(len(chunk) / len(values) * len(group.targets) / len(levels))
        noise = np.ma.masked_invalid(noise_variances).mean(0).filled(0)
        for node in group.targets:
            place, scale, sensor = channels.places[node], channels.scales[node], state.sensors[node]
            error, level = np.sqrt(variance[:, place].mean(1)), float(np.sqrt(noise[place].mean()))
            found = scale.from_channels(state.readings(node), values[:, place], error, level)
            state.restored[:, node], state.error[:, node], sensor.noise = found
            sensor.denoised &= sensor.noise > 0

    jobs.run_all(estimate_group, groups_of(state, list(levels)))


def _slow_levels(values: Grid, chunk: int) -> Iterator[np.ndarray]:
    """Yield, chunk by chunk, a line through the chunks' means, which bridges those with none."""
    means = [np.ma.masked_invalid(x).mean(0).filled(np.nan) for x in chunks_of(values, chunk)]
    lines = np.nan_to_num(interpolate(np.array(means).T.copy()))
    middles = (np.arange(len(means)) + 0.5) * chunk
    for start in range(0, len(values), chunk):
        steps = np.arange(start, min(start + chunk, len(values)))
        yield np.stack([np.interp(steps, middles, line) for line in lines], 1)


def samples(state: State, levels: Levels) -> Iterator[Window]:
    """Yield windows as `estimate` sees them, spread evenly over the series."""
    groups, steps = groups_of(state, list(levels)), len(state.values)
    most = max(1, _SAMPLED // (len(groups[0].nodes) * min(steps, Windows.steps)))
    chosen = groups[:: -(-len(groups) // most)]
    for group in chosen:
        channels, count = _Channels(state, group.nodes, levels), -(-steps // Windows.steps)
        for k in range(0, count, -(-count // max(1, most // len(chosen)))):
            readings = channels.values[steps * k // count : steps * (k + 1) // count]
            yield Window(readings.T, channels.sigma)


def from_neighbours(state: State, adjacency: np.ndarray) -> None:
    """Give each sensor that has no readings the weighted mean of its neighbours in the graph."""
    usable = np.array([sensor.kind in kinds.AMOUNTS for sensor in state.sensors])
    for node, sensor in enumerate(state.sensors):
        if sensor.kind != kinds.EMPTY or not (weights := adjacency[node] * usable).any():
            continue
        mean, mean_square = np.zeros((2, len(state.values)))
        for other in np.flatnonzero(weights):
            series = state.restored[:, other]
            mean += weights[other] * series / weights.sum()
            mean_square += weights[other] * series**2 / weights.sum()
        state.restored[:, node] = mean
        state.error[:, node] = np.sqrt(np.maximum(mean_square - mean**2, 0) + mean.var())
