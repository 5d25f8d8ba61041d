"""Find a track's cuts and repeated frames, and divide it into segments that stand alone."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dmpjnet.networks.video.universal import flow
from dmpjnet.resampling import blur, shrink

_THUMBNAIL, _CELLS = (48, 64), (12, 16)
_AROUND = 4  # frames on either side that say what is usual
#: A cut mismatches by this share of the contrast, and this many times as much as is usual.
_CUT_SHARE, _CUT_RATIO, _LONE_MISMATCH = 0.3, 2.5, 0.2
_REPEAT = 0.35  # of the usual change
_OWN, _LENT = 24, 4  # a segment's frames, and those on either side that only lend to it
_HELD = 40_000_000  # pixels in all of those


@dataclass(frozen=True)
class Segment:
    """Frames of one scene that are restored together."""

    scene: int
    #: The places in the track of the distinct frames that it reads, and which of them it restores.
    frames: tuple[int, ...]
    own: range
    #: How many times over each of those stands in the track.
    repeats: tuple[int, ...]
    #: Changes with any pixel that it reads.
    fingerprint: tuple[int, ...]


def divide(frames: Iterable[np.ndarray], lending: bool = True) -> list[Segment]:
    """The segments of (height, width, channel) frames on a 0-255 scale, in order."""
    rows, sums, before, pixels = [], [], None, 1
    for frame in frames:
        luma = torch.from_numpy(frame) @ torch.full(frame.shape[2:], 1 / frame.shape[2])
        rows.append((np.inf,) * 3 if before is None else _compare(before, luma))
        sums.append(zlib.crc32(np.ascontiguousarray(frame).data))
        before, pixels = luma, luma.numel()
    most, usual, mismatch = np.array(rows).T
    distinct = np.flatnonzero(most > _REPEAT * _around(usual, 0.75, 0.0))
    counts, mismatch = np.diff(distinct, append=len(rows)), mismatch[distinct]
    cuts = mismatch > np.maximum(_CUT_RATIO * _around(mismatch, 0.5, _LONE_MISMATCH), _CUT_SHARE)
    lent = int(np.clip(_HELD // pixels // 5, 2, _LENT)) * lending
    longest, segments = int(np.clip(_HELD // pixels - 2 * lent, 3, _OWN)), []
    for scene, (start, stop) in enumerate(pairwise([*np.flatnonzero(cuts), len(distinct)])):
        for part in np.array_split(np.arange(start, stop), -(-(stop - start) // longest)):
            first = max(start, part[0] - lent)
            read = distinct[first : min(stop, part[-1] + 1 + lent)].tolist()
            own = range(part[0] - first, part[-1] + 1 - first)
            repeats, fingerprint = counts[part].tolist(), [sums[index] for index in read]
            segments.append(Segment(scene, tuple(read), own, tuple(repeats), tuple(fingerprint)))
    return segments


class Reader:
    """Hands out the frames of segments that are asked for in order, in half precision."""

    def __init__(self, frames: Iterable[np.ndarray]) -> None:
        self._frames: Iterator[tuple[int, np.ndarray]] = enumerate(frames)
        self._kept: dict[int, Tensor] = {}

    def clip(self, segment: Segment) -> Tensor:
        """As (frame, height, width, channel)."""
        clip = torch.empty(0)
        for place, index in enumerate(segment.frames):
            if (frame := self._kept.get(index)) is None:
                frame = torch.from_numpy(next(x for at, x in self._frames if at == index))
            if not place:
                clip = torch.empty(len(segment.frames), *frame.shape, dtype=torch.float16)
            clip[place] = frame
        shared = range(max(0, segment.own.stop - _LENT), len(clip))
        self._kept = {segment.frames[place]: clip[place].clone() for place in shared}
        return clip


def _compare(before: Tensor, after: Tensor) -> tuple[float, float, float]:
    """The change in the liveliest and in the median cell, and what motion cannot explain."""
    change = shrink((after - before).abs(), tuple(map(min, _CELLS, after.shape)))  # type: ignore[arg-type]
    old, new = (shrink(x, _THUMBNAIL)[None, None] for x in (before, after))
    places = flow.positions(flow.estimate(new, old), _THUMBNAIL)
    left = (new - flow.sample(old, places, "bilinear")) * flow.inside(places)
    mismatch = min(float(blur(x, 1.0).square().mean().sqrt()) for x in (new - old, left))
    return (
        float(change.max()),
        float(change.median()),
        mismatch / (float(old.std() + new.std()) / 2 + 6),
    )


def _around(values: np.ndarray, share: float, otherwise: float) -> np.ndarray:
    """A quantile of each value's neighbours. The first value, which is infinite, is none."""
    found = np.full(len(values), otherwise)
    for index in range(1, len(values)):
        sides = values[max(1, index - _AROUND) : index], values[index + 1 : index + 1 + _AROUND]
        if len(near := np.concatenate(sides)):
            found[index] = np.quantile(near, share, method="lower")
    return found
