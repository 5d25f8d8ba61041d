"""Sensors that the training part did not show at work, and their estimate from their own readings.

That a sensor was flat or absent says nothing of its level, its variation or its ties to others
once it wakes. So no statistic is fitted to it, and no network reads it.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.networks.shrinkage import cosines
from dmpjnet.windows import blend_stream, interpolate_gaps, taper

_STRETCHES, _SHORTEST_STRETCH = 16, 8  # that the training part is cut into, and its steps
_FEW_STRETCHES = 0.4  # if a sensor varies in no more, statistics do worse than its own readings
# A sensor is unseen too if it rests for this share of them, and so many of its working deviations
# from its working level: its statistics would be those of the jump.
_LONG_REST, _FAR_REST = 0.25, 10
_JITTER = 0.05  # of the noise and of a usual sensor's deviation: a smaller range is no variation
# A dead probe may jitter or blip by more. It is still this much quieter than a usual sensor, and
# unlike a live one in small units, its readings correlate less than this with the next.
_QUIET, _WHITE = 0.2, 0.3
_PIECE = 4096  # steps that are estimated at one go; a gap of up to half of that is bridged
_FRAMES = (4, 16, 64, 256)  # steps: short ones fit beside a jump, and long ones quieten a calm
_OVERLAP = 8  # the frames of each length that cover a step
_NEARBY = 5  # frequencies, whose mean energy sets a gain
_MARGIN = 1.5  # times the noise's energy, which that mean seldom reaches by chance
_CERTAIN = 1e6  # noise deviations; a larger coefficient is kept whole, and its square may overflow


def deviations(series: np.ndarray) -> np.ndarray:
    """The standard deviation of each sensor of a (time, sensor) series; 0 if it has no readings."""
    spreads = series.std(0, dtype=float)
    gappy = np.isnan(spreads)  # masked arrays are slow, so only these get one
    spreads[gappy] = np.ma.masked_invalid(series[:, gappy].astype(float)).std(0).filled(0)
    return spreads


def find(training: np.ndarray, sigma: float) -> np.ndarray:
    """Mark the unseen sensors in one channel of a (time, sensor) training part."""
    stretches = np.array_split(training, np.clip(len(training) // _SHORTEST_STRETCH, 1, _STRETCHES))
    ranges = np.stack([np.fmax.reduce(x) - np.fmin.reduce(x) for x in stretches])
    spreads = deviations(training)
    jitter = _JITTER * min(sigma, usual := np.median(spreads))
    found, rests = (ranges > jitter).mean(0) <= _FEW_STRETCHES, ranges <= jitter
    if (quiet := spreads < _QUIET * usual).any():
        changes = deviations(np.diff(training[:, quiet], axis=0))
        found[quiet] |= changes**2 > 2 * (1 - _WHITE) * spreads[quiet] ** 2
    for sensor in np.flatnonzero(~found & (rests.mean(0) >= _LONG_REST)):
        readings = training[:, sensor].astype(float)
        rest = float(np.fmin.reduce(stretches[rests[:, sensor].argmax()][:, sensor]))
        working = readings[np.abs(readings - rest) > jitter]
        if len(np.unique(working)) > 1:  # a switch has shown all that it does
            found[sensor] = abs(working.mean() - rest) > _FAR_REST * working.std()
    return found


def beside(
    restore: Callable[[Iterable[Tensor]], Iterator[Tensor]],
    chunks: Iterable[Tensor],
    sensors: Tensor,
    sigmas: Tensor,
) -> Iterator[Tensor]:
    """Restore (time, sensor) chunks: these `sensors` from their readings, the rest by `restore`.

    A sensor without readings also gets what `restore` makes of it. `sigmas` is (sensor, 1).
    """
    waiting: list[Tensor] = []

    def noted() -> Iterator[Tensor]:
        for chunk in chunks:
            waiting.append(chunk[:, sensors])
            yield chunk

    def with_readings(restored: Tensor) -> Tensor:
        readings = torch.cat(waiting)
        waiting[:] = [readings[len(restored) :]]
        return torch.cat([restored, readings[: len(restored)]], 1)

    def estimate(pieces: Tensor) -> Tensor:
        restored, y = pieces.mT.tensor_split([-len(sensors)], 1)
        own = denoise(interpolate_gaps(y), sigmas.to(y.device).to(y.dtype))
        own = own.where(~y.isnan().all(-1, keepdim=True), restored[:, sensors])
        return torch.cat([restored.index_copy(1, sensors.to(y.device), own), y], 1).mT

    estimates = blend_stream(estimate, map(with_readings, restore(noted())), _PIECE, _PIECE // 2)
    return (x[:, : -len(sensors)] for x in estimates)


def denoise(y: Tensor, sigma: Tensor) -> Tensor:
    """Estimate (..., time) series without gaps, each from itself. `sigma` is shaped (..., 1).

    Overlapping frames are filtered over cosines, each by the Wiener gains that its own energies
    suggest. The less noise a frame keeps, the more it counts, so a jump of any size stays sharp.
    """
    length, unit = y.shape[-1], sigma.clamp_min(torch.finfo(sigma.dtype).tiny).unsqueeze(-1)
    noise, total = torch.zeros_like(y), torch.zeros_like(y)
    for frame in sorted({min(frame, length) for frame in _FRAMES}):
        starts = [*range(0, length - frame, max(1, frame // _OVERLAP)), length - frame]
        steps = torch.arange(frame, device=y.device)
        steps = steps.new_tensor(starts)[:, None] + steps
        frames = y[..., steps]
        with full_precision(y):
            basis = cosines(frames)
            spectrum = (frames - frames.mean(-1, keepdim=True)) @ basis / unit
            spectrum = spectrum.clamp(-_CERTAIN, _CERTAIN)
            gains = _gains(spectrum.square())
            found = ((1 - gains) * spectrum) @ basis.T
        kept = gains.mean(-1, keepdim=True) + 1 / frame  # the mean is always kept
        weights = taper(frame, y) / kept.square()
        # Not `index_add`, which ONNX's optimiser takes for a copy when there is one frame.
        places = steps.flatten().expand(*y.shape[:-1], -1)
        noise = noise.scatter_add(-1, places, (weights * found).flatten(-2))
        total = total.scatter_add(-1, places, weights.flatten(-2))
    return y - sigma * noise / total


def _gains(energies: Tensor) -> Tensor:
    """The gain of each frequency of frames in which the noise has an energy of 1."""
    padded, count = functional.pad(energies - 1, (_NEARBY // 2,) * 2), energies.shape[-1]
    nearby = 1 + torch.stack([padded[..., k : k + count] for k in range(_NEARBY)]).mean(0)
    return 1 - _MARGIN / nearby.clamp_min(_MARGIN)
