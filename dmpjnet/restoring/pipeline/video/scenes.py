"""The `repeats` and `cuts` stages, which divide a video into segments that are restored apart."""

import zlib
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dmpjnet.resampling import blur, shrink
from dmpjnet.restoring.networks.video import flow
from dmpjnet.restoring.thresholds.video import Cuts, Repeats, Segments

_THUMBNAIL, _CELLS = (48, 64), (12, 16)  # the grids on which motion and change are measured


class Segment(NamedTuple):
    """Frames of one scene that are restored together.

    Attributes:
        scene: The scene's number, from 0.
        frames: The positions in the video of the frames that it reads. None is a repeat.
        targets: Which of `frames` it restores. The others are context.
        repeats: How many times in a row each target stands in the video.
        checksums: One for each of `frames`, to recognise the segment when a job resumes.
    """

    scene: int
    frames: tuple[int, ...]
    targets: range
    repeats: tuple[int, ...]
    checksums: tuple[int, ...]


def divide(frames: Iterable[Tensor], context: bool) -> list[Segment]:
    """Divide (height, width, channel) frames on a 0-255 scale into segments, in order.

    With `context`, a segment also reads a few frames of its scene on either side.
    """
    rows, checksums, before, pixels = [], [], None, 1
    for frame in map(Tensor.detach, frames):
        planes = frame.movedim(2, 0).contiguous()
        luma = planes.mean(0).nan_to_num_(0.0)
        rows.append((np.inf,) * 3 if before is None else _compare(before, luma))
        checksums.append(zlib.crc32(planes.numpy().data))
        before, pixels = luma, luma.numel()
    peak, median, mismatch = np.array(rows).T
    distinct = distinct_frames(peak, median)
    starts = scene_starts(mismatch[distinct])
    counts, room = np.diff(distinct, append=len(rows)), Segments.max_pixels // pixels
    margin = int(np.clip(room // Segments.context_parts, *Segments.context)) if context else 0
    longest, segments = int(np.clip(room - 2 * margin, *Segments.frames)), []
    for scene, (start, stop) in enumerate(pairwise([*starts, len(distinct)])):
        for part in np.array_split(np.arange(start, stop), -(-(stop - start) // longest)):
            first = max(start, part[0] - margin)
            read = tuple(distinct[first : min(stop, part[-1] + 1 + margin)].tolist())
            targets = range(part[0] - first, part[-1] + 1 - first)
            sums = tuple(checksums[index] for index in read)
            segments.append(Segment(scene, read, targets, tuple(counts[part].tolist()), sums))
    return segments


def distinct_frames(peak: np.ndarray, median: np.ndarray) -> np.ndarray:
    """Find the frames that are not repeats, from each one's change in its peak and median cell."""
    usual = _nearby(median, Repeats.usual_quantile, 0.0)
    return np.flatnonzero((peak > Repeats.max_change * usual) | (median > Repeats.max_median))


def scene_starts(mismatch: np.ndarray) -> list[int]:
    """Find the frames that start a scene, from each one's mismatch with the frame before."""
    limit = Cuts.min_ratio * _nearby(mismatch, 0.5, Cuts.default_mismatch)
    return np.flatnonzero(mismatch > np.maximum(limit, Cuts.min_mismatch)).tolist()


def _compare(before: Tensor, after: Tensor) -> tuple[float, float, float]:
    """Measure two frames' change in the peak and in the median cell, and their mismatch."""
    change = shrink((after - before).abs(), tuple(map(min, _CELLS, after.shape)))  # type: ignore[arg-type]
    old, new = (shrink(x, _THUMBNAIL)[None, None] for x in (before, after))
    places = flow.positions(flow.estimate(new, old), _THUMBNAIL)
    residual = (new - flow.sample(old, places, "bilinear")) * flow.inside(places)
    error = min(float(blur(x, 1.0).square().mean().sqrt()) for x in (new - old, residual))
    contrast = float(old.std() + new.std()) / 2 + Cuts.contrast_floor
    return float(change.max()), float(change.median()), error / contrast


def _nearby(values: np.ndarray, quantile: float, default: float) -> np.ndarray:
    """Take a quantile of each value's neighbours. The first frame's is infinite, and left out."""
    found, reach = np.full(len(values), default), Segments.neighbours
    for index in range(1, len(values)):
        sides = values[max(1, index - reach) : index], values[index + 1 : index + 1 + reach]
        if len(near := np.concatenate(sides)):
            found[index] = np.quantile(near, quantile, method="lower")
    return found
