"""--fit: teach the refiner a file's own gaps, by hiding readings that the file has."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch.nn import functional

from dmpjnet.networks.base import Rows
from dmpjnet.networks.muon import Muon
from dmpjnet.networks.series.blind.fit import Restoration
from dmpjnet.networks.series.universal import lessons
from dmpjnet.networks.series.universal.network import UniversalSeries
from dmpjnet.screening.runs import runs_of

_HELD_OUT, _HIDDEN = 0.05, 0.12  # shares of the readings
_FEWEST = 200  # held-out readings that can tell which is better
_GAIN = 0.99  # of the error; a smaller gain may be chance
_ROWS, _STEPS, _RATE = 24, 256, 1e-3
_PASSES = 8  # over each draw of hidden readings
_MOST_DRAWS = 120  # for each window; by then a small file has taught what it can
_REMEMBERED = 24
_SHARES = (0.25, 0.4, 0.55, 0.7, 1.0)


class Tuned:
    """Restores as `pretrained` does, but gives `own` a `share` in the gaps."""

    def __init__(self, pretrained: UniversalSeries, own: UniversalSeries, share: float) -> None:
        self.pretrained, self.own, self.share = pretrained, own, share

    def restore(
        self, series: np.ndarray, sigma: np.ndarray, adjacency: np.ndarray | None
    ) -> Restoration:
        """As `UniversalSeries.restore`."""
        fit, missing = self.pretrained.restore(series, sigma, adjacency), np.isnan(series)
        filled = self.own.restore(series, np.zeros(len(series)), adjacency, krige=False)
        # It has learnt to predict readings, so its error includes their noise.
        variance = np.maximum(filled.variance - fit.sigma[:, None] ** 2, filled.variance / 10)
        for old, new in ((fit.values, filled.values), (fit.variance, variance)):
            old[missing] += self.share * (new - old)[missing]
        return fit


def tune(
    network: UniversalSeries,
    windows: Sequence[tuple[np.ndarray, np.ndarray]],
    seconds: float,
    advance: Callable[[float], None],
) -> tuple[Tuned | None, str]:
    """Train on (node, time) windows, each with its noise, for at most so many CPU seconds.

    Returns the result if held-out readings say that it is better, and a line that says so.
    """
    began, random = time.process_time(), np.random.default_rng(0)
    whole = [x[np.isfinite(x).any(1)] for x, _ in windows]
    levels = [sigma[np.isfinite(x).any(1)] for x, sigma in windows]
    held = [_hidden(x, _HELD_OUT, random) for x in whole]
    if (count := sum(int(mask.sum()) for mask in held)) < _FEWEST:
        return None, "fit: too few readings to hold some out, so the model is used as it is"
    seen = [np.where(mask, np.nan, x) for x, mask in zip(whole, held, strict=True)]

    def errors(model: UniversalSeries, sigmas: Sequence[np.ndarray], krige: bool) -> np.ndarray:
        parts = zip(whole, seen, held, sigmas, strict=True)
        return np.concatenate(
            [(model.restore(y, s, None, krige).values - x)[mask] for x, y, mask, s in parts]
        )

    usual, own = errors(network, levels, True), deepcopy(network)
    start = time.process_time()
    # Time is kept back to score the result and to fill the gaps with it.
    _train(own, seen, whole, seconds - 2.5 * (start - began), random, advance)
    # The two err in different ways, so a blend is mostly better than either.
    gained = errors(own.eval(), [np.zeros(len(x)) for x in seen], False) - usual
    before = np.abs(usual).mean()
    after, share = min((np.abs(usual + share * gained).mean(), share) for share in _SHARES)
    change = (
        f"the error on {count:,} held-out readings went from {before:.3g} to {after:.3g} deviations"
    )
    if after < _GAIN * before:
        return Tuned(network, own, share), f"fit: kept, as {change}"
    return None, f"fit: not kept, as {change}"


def _train(
    network: UniversalSeries,
    windows: Sequence[np.ndarray],
    shapes: Sequence[np.ndarray],
    seconds: float,
    random: np.random.Generator,
    advance: Callable[[float], None],
) -> None:
    refiner, began, done = network.refiner.train(), time.process_time(), 0.0
    optimizer, most = Muon(refiner.parameters(), _RATE), _MOST_DRAWS * len(windows)
    recent: deque[Rows] = deque(maxlen=_REMEMBERED)
    for draw in range(most if seconds > 0 else 0):
        x, shape = windows[draw % len(windows)], shapes[draw % len(windows)]
        hidden = _hidden(shape, _HIDDEN, random)
        hidden[(hidden | np.isnan(x)).all(1)] = False
        tracks, traits = lessons.to_refine(x, np.where(hidden, np.nan, x), np.zeros(len(x)))
        recent.append(Rows(tracks.astype(np.float16), traits))
        for _ in range(max(2, min(len(recent), _PASSES) * x.size // (_ROWS * _STEPS) // 2)):
            share = max(draw / most, (time.process_time() - began) / seconds)
            if share >= 1:
                return
            advance(share - done)
            optimizer.param_groups[0]["lr"], done = (
                _RATE * min(1, 2 * (1 - share), 0.1 + 30 * share),
                share,
            )
            batch = (part.to(refiner.unet.read.weight) for part in _batch(recent, random))
            with torch.enable_grad():
                lessons.refining_loss(refiner, *batch)[0].backward()
            if torch.nn.utils.clip_grad_norm_(refiner.parameters(), 1.0).isfinite():
                optimizer.step()
            optimizer.zero_grad()


def _batch(
    recent: Sequence[Rows], random: np.random.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    stretches, traits = [], []
    for index in random.integers(len(recent), size=_ROWS):
        rows = recent[index]
        node, start = random.integers([len(rows.tracks), max(1, rows.tracks.shape[2] - _STEPS + 1)])
        stretch = torch.from_numpy(rows.tracks[node, :, start : start + _STEPS]).float()
        stretches.append(functional.pad(stretch, (0, _STEPS - stretch.shape[1])))
        traits.append(torch.from_numpy(rows.traits[node]))
    return torch.stack(stretches), torch.stack(traits)


def _hidden(x: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """About this share of the readings, in the shapes of the real gaps, moved elsewhere."""
    missing, (nodes, length) = np.isnan(x), x.shape
    shift = random.integers(nodes) * (random.random() < 0.5), random.integers(length)
    hidden = np.roll(missing, shift, (0, 1)) & ~missing
    wanted = share * (~missing).sum()
    kept = random.random(-(-length // 100)) < wanted / max(1, hidden.sum())
    hidden &= kept.repeat(100)[:length]
    lengths = np.minimum(
        [b - a for row in missing for a, b in runs_of(row)] or [1], length // 8 + 1
    )
    for run in random.choice(lengths, max(0, round((wanted - hidden.sum()) / lengths.mean()))):
        start = random.integers(length - run + 1)
        hidden[random.integers(nodes), start : start + run] = True
    hidden[(hidden | missing).all(1)] = False
    return hidden & ~missing
