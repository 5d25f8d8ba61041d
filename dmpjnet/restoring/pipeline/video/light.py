"""The `light` stage: give a measurement back the light that denoising has moved or taken.

The best guess at each pixel draws faint things towards their background. That is harmless in a
picture, but it biases a measurement of brightness.
"""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from dmpjnet.resampling import blur, enlarge, shrink
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.thresholds.video import Light


def conserved(frames: Tensor, steps: Tensor, step: float, levels: Levels) -> Iterator[Tensor]:
    """Yield each change, corrected to keep the flux of compact objects and every region's mean.

    Args:
        frames: (frame, height, width, channel), on the 0-255 scale.
        steps: What denoising adds to them, in units of `step`.
        step: In levels, as the results are.
        levels: The way back to the data's units, in which light adds up.
    """
    frames, steps = (x.movedim(3, 1) for x in (frames, steps))
    lost = _lost_by_objects(_mean(frames.detach()), -step * _mean(steps))
    for index, frame in enumerate(frames):
        yield _with_local_means(frame.float(), step * steps[index] + lost, levels).movedim(0, 2)


def _mean(frames: Tensor) -> Tensor:
    """Average frames in float32, without converting them all at once."""
    return reduce(torch.add, (frame.float() for frame in frames)) / len(frames)


def _lost_by_objects(mean: Tensor, removed: Tensor) -> Tensor:
    """Find the light that compact objects lost, from the mean frame and the mean of what went."""
    removed = removed - _regional(removed)  # the background gets its own back
    peaks = blur(mean, Light.object_width) - blur(mean, Light.region_width / 2)
    # What was removed is mostly noise, so it shows how high the peaks of noise alone would be.
    noise = blur(removed.detach().square(), Light.region_width / 2).sqrt()
    chance = noise / (2 * torch.pi**0.5 * Light.object_width)  # white noise, after that blur
    found = (peaks > Light.detection * chance).float()
    around = (Light.halo * blur(found, Light.aperture_width)).clamp_max(1)
    return blur(around * removed, Light.aperture_width)


def _with_local_means(frame: Tensor, change: Tensor, levels: Levels) -> Tensor:
    """Correct one (channel, height, width) change, so that it adds no light to any region."""
    before, after = (levels.above_black(x) for x in (frame, frame + change))
    zero = -levels.black
    slack = levels.step / 16  # for the rounding of the frame
    darkest = before.min() - zero
    if darkest < -slack or darkest >= 255 * levels.step:  # signed values, or far above zero
        return levels.from_above_black(after - _regional(after - before)) - frame
    # These are counts. They cannot be negative, and clipping them afterwards would add light.
    before, after = before - zero, (after - zero).clamp_min(0)
    for _ in range(Light.rounds):
        after = (after - _regional(after - before)).clamp_min(0)
    after = after * (before.sum() / after.sum().clamp_min(torch.finfo(after.dtype).tiny))
    return levels.from_above_black(after + zero) - frame


def _regional(x: Tensor) -> Tensor:
    """Take smooth local means, which have the same overall mean as `x`."""
    height, width = x.shape[-2:]
    cells = -(-height // Light.region_width), -(-width // Light.region_width)
    local = enlarge(shrink(x, cells, 1.0), (height, width))
    return local + (x - local).mean((-2, -1), keepdim=True)
