"""Fill and denoise a screened series from itself alone, a long stretch at a time."""

import zlib
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from dmpjnet.restoring.series.blind.fit import restore_series
from dmpjnet.restoring.series.grids import chunks_of
from dmpjnet.restoring.series.scales import Scale, scale_for
from dmpjnet.restoring.series.work import Work
from dmpjnet.windows import blend_stream

_STEPS, _VALUES = 2000, 1_000_000  # what is fitted at once, which bounds memory


def estimate(
    work: Work,
    levels: dict[int, float],
    adjacency: np.ndarray | None,
    advance: Callable[[int], None] = lambda _: None,
) -> None:
    """Estimate the sensors in `levels`, which has each one's noise: NaN to find it, 0 for none."""
    scales: dict[int, Scale] = {}
    signatures = {}
    for node, level in levels.items():
        x = work.true(node)
        scales[node] = scale_for(work.sensors[node], x, level > 0)
        signatures[node] = zlib.crc32(rankdata(np.nan_to_num(x[:_STEPS], nan=np.inf)).tobytes())
    # The fit draws random probes by position. In an order that follows from the readings' ranks,
    # neither the order of the columns nor their units can change the result.
    nodes = sorted(levels, key=signatures.__getitem__)
    owners = np.repeat(nodes, [scales[node].channels for node in nodes])
    firsts = dict(zip(*np.unique(owners, return_index=True), strict=True))
    places = {node: slice(firsts[node], firsts[node] + scales[node].channels) for node in nodes}
    channels, variance = work.grids.new(len(owners)), work.grids.new(len(owners))
    for node in nodes:
        channels[:, places[node]] = scales[node].to_channels(work.true(node))
    sigma = np.array([levels[node] / scales[node].spread for node in owners])
    links = None if adjacency is None else adjacency[np.ix_(owners, owners)]
    found = []

    def restore(windows: Tensor) -> Tensor:
        restored = []
        for window in windows[..., 0].numpy():
            fit = restore_series(window.T.copy(), sigma, links)
            found.append(fit.sigma**2)
            # With no readings in a whole window, a sensor's mean is all that is known of it.
            pair = np.nan_to_num(fit.values), np.nan_to_num(fit.variance, nan=1.0)
            restored.append(np.stack(pair).T)
        return torch.from_numpy(np.stack(restored))

    window, start = int(np.clip(_VALUES // len(owners), 300, _STEPS)), 0
    # The second plane is room for the variance. What is written back has been read already.
    pairs = (torch.from_numpy(np.stack([x, x], -1)) for x in chunks_of(channels, window // 4))
    for chunk in blend_stream(restore, pairs, window, window * 4 // 5):
        steps = slice(start, start := start + len(chunk))
        channels[steps], variance[steps] = chunk[..., 0].numpy(), chunk[..., 1].numpy()
        advance(len(chunk))
    noise = np.ma.masked_invalid(found).mean(0).filled(0)
    for node, place in places.items():
        error, level = np.sqrt(variance[:, place].mean(1)), float(np.sqrt(noise[place].mean()))
        restored = scales[node].from_channels(work.true(node), channels[:, place], error, level)
        work.result[:, node], work.error[:, node], work.noise[node] = restored


def from_neighbours(work: Work, node: int, weights: np.ndarray) -> None:
    """Give a sensor that has no readings the mean of its neighbours, which have these `weights`."""
    total, squares = np.zeros((2, work.grids.steps))
    for other in np.flatnonzero(weights):
        series = work.result[:, other]
        total += weights[other] * series / weights.sum()
        squares += weights[other] * series**2 / weights.sum()
    work.result[:, node] = total
    work.error[:, node] = np.sqrt(np.maximum(squares - total**2, 0) + total.var())
