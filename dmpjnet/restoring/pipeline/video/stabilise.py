"""The `stabilise` stage: put a measurement on a scale on which its noise is even, and plain to see.

An instrument's noise has a variance that grows in line with the light. A square root evens that out
(the generalised Anscombe transform), so that a bright object does not hide a faint one.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.thresholds.video import Stabilising


def stabilised(levels: Levels, frames: Iterable[np.ndarray], sigma: float | None) -> Levels:
    """Bend and stretch an instrument's levels to suit its noise.

    Frames that fill a screen's scale stay on it, unless they are grey and their noise is too fine
    for it, as that of a 16-bit radiograph is.

    Args:
        levels: The linear levels, measured or not.
        frames: Its (height, width, channel) frames.
        sigma: The deviation of its noise, if that is known to be the same at every brightness.
    """
    first, span = list(islice(frames, Stabilising.frames)), 255 * levels.step
    if not levels.measured and (first[0].shape[2] > 1 or _has_8_bits(levels.forward(first[0]))):
        return levels
    floor, gain = (sigma**2, 0.0) if sigma else noise_model(first, levels.black)
    fine = (floor + gain * span / 2) ** 0.5 < Stabilising.fine_noise * levels.step
    if not (floor + gain and (levels.measured or fine)):
        return levels
    # The square root is biased at a few photons, so the scale stays nearly linear there.
    variance = max(floor, Stabilising.linear_photons * gain**2)
    bent = replace(levels, step=1.0, measured=True, knee=variance / gain if gain else np.inf)
    fitting = float(bent.forward(np.float64(levels.black + span))) / 255
    # Start from the step that fits the range into 0-255, and stretch until the noise is plain.
    step = min(fitting, variance**0.5 / Stabilising.least_noise)
    # But keep the range, and the noise or one photon, within what the denoiser was trained on.
    step = max(step, fitting / Stabilising.most_stretch)
    step = max(step, max(floor**0.5, gain) / Stabilising.most_noise)
    usual = max(0.0, float(np.nanmedian(first)) - levels.black) if gain else 0.0
    return replace(bent, step=step, noise=variance**0.5 / step, usual=usual)


def noise_model(frames: Iterable[np.ndarray], black: float) -> tuple[float, float]:
    """Fit `variance = floor + gain · (value − black)` to frames. Returns both.

    Blocks are grouped by their mean, and each group's variance is read from its finest detail.
    """
    from scipy.optimize import nnls  # slow to import, and most footage never comes here

    means, variances = _blocks(frames)
    if len(means) < Stabilising.least_blocks:
        return 0.0, 0.0
    light = (means - black).clip(0)
    # Groups widen with the light, as the few bright blocks say most about the gain.
    shares = 1 - np.geomspace(1, Stabilising.least_blocks / len(means), Stabilising.groups)
    group = np.searchsorted(np.quantile(light, shares[1:]), light)
    members = [group == number for number in np.unique(group)]
    level = np.array([light[x].mean() for x in members])
    variance = np.array([_without_edges(variances[x]) for x in members])
    design = np.stack([np.ones_like(level), level], 1) / variance[:, None]
    scale = design.max(0).clip(np.finfo(float).tiny)
    floor, gain = nnls(design / scale, np.ones(len(design)))[0] / scale
    return float(floor), float(gain)


def _has_8_bits(frame: np.ndarray) -> bool:
    """Whether a frame on the 0-255 scale has only whole levels, but for float32's rounding."""
    return bool(np.allclose(frame, frame.round(), rtol=0, atol=1e-3, equal_nan=True))


def _blocks(frames: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Find each block's mean and noise variance. Unknown and clipped blocks are left out."""
    side, pairs, before = Stabilising.block, [], None
    for frame in frames:
        rows, columns = (length // side for length in frame.shape[:2])
        blocks = np.asarray(frame, float)[: rows * side, : columns * side]
        blocks = blocks.reshape(rows, side, columns, side, frame.shape[2]).transpose(1, 3, 0, 2, 4)
        with np.errstate(invalid="ignore"):
            across = blocks[::2] - blocks[1::2]
            detail = (across[:, ::2] - across[:, 1::2]) / 2
            power = np.square(detail).mean((0, 1))
            if before is not None and not np.array_equal(detail, before):
                # Texture that stands still cancels between frames.
                power = np.minimum(power, np.square(detail - before).mean((0, 1)) / 2)
            pairs.append(np.stack([blocks.mean((0, 1)), power]).reshape(2, -1))
        before = detail
    means, variances = np.concatenate(pairs, 1)
    useful = np.isfinite(means) & (variances > 0)
    return means[useful], variances[useful]


def _without_edges(variances: np.ndarray) -> float:
    """Average blocks' variances, without those that edges or specks have raised."""
    return float(variances[variances <= Stabilising.edge_ratio * np.median(variances)].mean())
