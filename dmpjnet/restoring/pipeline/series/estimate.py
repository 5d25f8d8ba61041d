"""Cut a series into windows of related sensors, have each estimated, and blend the results."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import run_sums
from dmpjnet.formats.series.signal_file import with_rows
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.classical.gaps import interpolate
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.pipeline.series.compete import compete, outages, run_trials
from dmpjnet.restoring.pipeline.series.grids import Grid, chunks_of
from dmpjnet.restoring.pipeline.series.groups import Group, groups_of
from dmpjnet.restoring.pipeline.series.scales import scale_for
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.pipeline.series.usual_day import with_usual_day
from dmpjnet.restoring.rules.flags import ABSENT, FAULTS, Flag
from dmpjnet.restoring.thresholds.estimates import Competing, Constraints, Denoising, Windows
from dmpjnet.windows import blend_stream

Estimator = Callable[[Window], Estimate]
#: The noise level of each sensor that is to be estimated: NaN to find it, and 0 for none.
Levels = dict[int, float]
_SAMPLED = 500_000  # cells


class _Channels:
    """A group's readings, each in the scale that suits it. An angle takes two channels."""

    def __init__(self, state: State, nodes: list[int], levels: Levels) -> None:
        given = {node: levels[node] > 0 for node in nodes}
        self.scales = {
            n: scale_for(state.sensors[n], state.readings(n), given[n], state.clock) for n in nodes
        }
        self.nodes = np.repeat(nodes, [self.scales[node].channels for node in nodes])
        firsts = zip(*np.unique(self.nodes, return_index=True), strict=True)
        self.places = {n: slice(first, first + self.scales[n].channels) for n, first in firsts}
        self.values = state.grids.new(len(self.nodes))
        for node in nodes:
            self.values[:, self.places[node]] = self.scales[node].to_channels(state.readings(node))
        self.sigma = np.array([levels[node] / self.scales[node].std for node in self.nodes])


def estimate(state: State, levels: Levels, estimator: Estimator, contender: Estimator) -> None:
    """Set the estimate, the error and the noise of the sensors in `levels`.

    The `contender`, which is quicker, stands for the `estimator` in the trials of `compete`.
    """
    advance = state.progress("restoring")

    def estimate_group(group: Group) -> None:
        channels, noise_variances = _Channels(state, group.nodes, levels), []
        values, variance = (state.grids.new(len(channels.nodes)) for _ in range(2))

        def estimate_window(
            readings: np.ndarray, estimator: Estimator, suspects: np.ndarray | None = None
        ) -> Estimate:
            links = state.links(channels.nodes)
            window = Window(readings, channels.sigma, links, state.clock.day, suspects)
            usable = window.alive.any() and readings.shape[1] >= Denoising.min_steps
            return window.unscaled(estimator(window) if usable else window.interpolated)

        def estimate_windows(windows: Tensor) -> Tensor:
            """Map (window, time, channel) readings, level and suspects to values and variance."""
            results = []
            for readings, level, suspects in windows.permute(0, 3, 2, 1).numpy():
                found = estimate_window(readings, estimator, suspects > 0)
                noise_variances.append((found.sigma**2, (~np.isnan(readings)).sum(1)))
                # With no readings in a whole window, only the level on either side is known.
                guess = np.where(np.isnan(found.values), level, found.values)
                results.append(np.stack([guess, np.nan_to_num(found.variance, nan=1.0), level]).T)
            return torch.from_numpy(np.stack(results))

        for steps, chunk in with_rows(_blended(state, channels, estimate_windows)):
            values[steps], variance[steps] = np.moveaxis(chunk, -1, 0)[:2]
            advance(len(chunk) / len(values) * len(group.targets) / len(levels))
        variances, counts = np.array(noise_variances).swapaxes(0, 1)
        noise = np.nansum(variances * counts, 0) / counts.sum(0).clip(1)
        down, others = outages(channels.values), len(group.nodes) - 1
        for c in range(len(channels.nodes)) if others and down.any() else ():
            values[:, c] = with_usual_day(channels.values[:, c], values[:, c], down, state.clock)
        if rivals := _rivals(state, channels, group, variance):
            fill = partial(estimate_window, estimator=contender)
            for c, trials in run_trials(channels.values, rivals, state.clock, down, fill).items():
                first = Estimate(values[:, c], variance[:, c], np.sqrt(noise[c]))
                blend = compete(channels.values[:, c], first, trials, state.clock, down, others)
                values[:, c], variance[:, c] = blend.values, blend.variance
        unforeseen = _unforeseen(channels.values)[:, None]
        for node in group.targets:
            place, scale, sensor = channels.places[node], channels.scales[node], state.sensors[node]
            error = np.sqrt(np.maximum(variance[:, place], unforeseen).mean(1))
            level = float(np.sqrt(noise[place].mean()))
            found = scale.from_channels(state.readings(node), values[:, place], error, level)
            state.restored[:, node], state.error[:, node], sensor.noise = found
            sensor.denoised &= sensor.noise > 0

    parallel.run_all(estimate_group, groups_of(state, list(levels)))


def _blended(
    state: State, channels: _Channels, estimate_windows: Callable[[Tensor], Tensor]
) -> Iterator[np.ndarray]:
    """Yield the estimate in consecutive chunks. No window lies across a cut."""
    length, longest_hop = Windows.steps // 4, round(Windows.steps * (1 - Windows.overlap))
    level_at = _slow_levels(channels.values, length)

    def planes(span: slice) -> Tensor:
        suspects = state.flags[span][:, channels.nodes] == Flag.SUSPECT
        return torch.from_numpy(np.stack([channels.values[span], level_at(span), suspects], -1))

    for segment in state.clock.segments:
        # Windows that are spread evenly overlap the most for their number.
        beyond = max(1, segment.stop - segment.start - Windows.steps)
        hop = math.ceil(beyond / math.ceil(beyond / longest_hop))
        starts = range(segment.start, segment.stop, length)
        spans = (slice(start, min(start + length, segment.stop)) for start in starts)
        blended = blend_stream(estimate_windows, map(planes, spans), Windows.steps, hop)
        yield from (chunk.numpy() for chunk in blended)


def _rivals(state: State, channels: _Channels, group: Group, variance: Grid) -> list[int]:
    """Return the channels whose gaps simple fills compete for."""
    rivals, large = [], len(channels.nodes) > Competing.large_network
    for channel in np.flatnonzero(np.isin(channels.nodes, list(group.targets))).tolist():
        gaps = np.isnan(channels.values[:, channel])
        if gaps.all() or not (state.flags[:, channels.nodes[channel]] & (ABSENT | FAULTS)).any():
            continue
        if not large or variance[:, channel][gaps].mean() > Competing.min_variance:
            rivals.append(channel)
    return rivals


def _unforeseen(readings: Grid) -> np.ndarray:
    """Return the least variance at each step, which is the sensors' own deep in a long outage.

    However regular they are, a record that is not much longer cannot show what such a time brings.
    """
    down = np.concatenate([np.isnan(x).all(1) for x in chunks_of(readings, Windows.steps)])
    long = run_sums(down) > Windows.long_outage * np.sum(~down)
    return np.minimum(1, ndimage.distance_transform_cdt(down & long) / Constraints.long_gap)


def _slow_levels(values: Grid, chunk: int) -> Callable[[slice], np.ndarray]:
    """Return a line through the means of chunks, which bridges those with no readings."""
    means = [np.ma.masked_invalid(x).mean(0).filled(np.nan) for x in chunks_of(values, chunk)]
    lines = np.nan_to_num(interpolate(np.array(means).T.copy()))
    middles = (np.arange(len(means)) + 0.5) * chunk
    return lambda steps: np.stack([np.interp(np.r_[steps], middles, line) for line in lines], 1)


def samples(state: State, levels: Levels) -> Iterator[Window]:
    """Yield windows as `estimate` sees them, spread evenly over the series."""
    groups, steps = groups_of(state, list(levels)), len(state.values)
    most = max(1, _SAMPLED // (len(groups[0].nodes) * min(steps, Windows.steps)))
    chosen = groups[:: -(-len(groups) // most)]
    for group in chosen:
        channels, count = _Channels(state, group.nodes, levels), -(-steps // Windows.steps)
        for k in range(0, count, -(-count // max(1, most // len(chosen)))):
            readings = channels.values[steps * k // count : steps * (k + 1) // count]
            yield Window(readings.T, channels.sigma, day=state.clock.day)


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
