"""Video files, through PyAV."""

import shutil
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import parsing
from dmpjnet.formats.video import muxing
from dmpjnet.formats.video.demuxing import decode, open_container, picture_of, pictures_of
from dmpjnet.formats.video.frames import Edit, Footage, Track, check_pixels, check_same, unchanged
from dmpjnet.formats.video.planes import Planes
from dmpjnet.formats.video.trial_encode import choose_plan

_WHOLE, _FIELDS = [slice(None)], [slice(0, None, 2), slice(1, None, 2)]
_TRIAL_FRAMES = 2  # timestamps can only go wrong between two frames
_PROGRESSIVE = 1  # FFmpeg's field orders above this one are interlaced


class VideoFile(Footage):
    """The picture of a video file. If it is interlaced, each field is a track."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, [path])
        with parsing(path), open_container(path) as container:
            stream = picture_of(container)
            if stream is None or stream.codec_context is None:
                raise DmpjnetError(f"{path} has no video that can be decoded. Name a video file.")
            check_pixels(path, stream.width, stream.height)
            self.length = stream.frames or None
            self._interlaced = stream.codec_context.field_order > _PROGRESSIVE
            self._second = 1 / stream.time_base
            self._tick = self._second / Fraction(stream.guessed_rate or 25)
            self._by_order = container.format.name == "avi"
            self._pictures = len(pictures_of(container))

    def prepare(self, codec: str | None = None, crf: int | None = None) -> list[str]:
        stamps, first = [], None
        for frame in decode(self.path):
            first = first or (frame.height, frame.width, 3)
            check_same(self._name(frame), (frame.height, frame.width, 3), first)
            if frame.is_corrupt:
                raise DmpjnetError(f"{self._name(frame)} is damaged. Copy or export it again.")
            self._interlaced |= frame.interlaced_frame
            stamps.append(frame.pts)
        if first is None:
            raise DmpjnetError(f"{self.path} has no frame that can be decoded. Export it again.")
        self._times = self._in_order(stamps)
        self._times.append(self._times[-1] + max(1, frame.duration or round(self._tick)))
        self._rows = _FIELDS if self._interlaced and first[0] > 3 else _WHOLE
        self.length, self.work = len(stamps), len(stamps) * len(self._rows)
        self._plan, losses, self.notes = choose_plan(self.path, self._start, codec, crf)
        self.notes += ["its other pictures are copied, not restored"] * (self._pictures > 1)
        self._recodes = codec is not None or crf is not None
        return losses

    def tracks(self) -> list[Track]:
        def field(rows: slice) -> Iterator[np.ndarray]:
            return (planes.read(rows) for planes in self._planes())

        return [Track(partial(field, rows)) for rows in self._rows]

    def rewrite(self, target: Path, edits: Sequence[Iterator[Edit]]) -> None:
        changed = self._recodes

        def frames() -> Iterator[Any]:
            nonlocal changed
            for planes, *each in zip(self._planes(), *edits, strict=True):
                for rows, edit in zip(self._rows, each, strict=True):
                    if edit is not unchanged:
                        changed = True
                        planes.replace(rows, np.asarray(edit(planes.read(rows))))
                yield planes.frame

        muxing.write(self.path, target, self._plan, frames())
        if not changed:  # encoding it again could only lose
            shutil.copyfile(self.path, target)

    def _start(self) -> list[Any]:
        return [planes.frame for planes in islice(self._planes(), _TRIAL_FRAMES)]

    def _planes(self) -> Iterator[Planes]:
        for frame, (start, end) in zip(decode(self.path), pairwise(self._times), strict=True):
            planes = Planes(frame)
            planes.frame.pts, planes.frame.duration = start, end - start
            yield planes

    def _in_order(self, stamps: list[Any]) -> list[int]:
        """Give each frame a rising timestamp, even where the file's are absent or repeated."""
        if self._by_order:  # AVI has only the order in which frames are stored
            with open_container(self.path) as container:
                stored = [p.dts for p in container.demux(picture_of(container)) if p.size]
            stamps = stored[-len(stamps) :] if len(stored) >= len(stamps) else [None] * len(stamps)
        times: list[int] = []
        for stamp in stamps:
            if times and stamp is not None and stamp < times[-1] - self._second:
                raise DmpjnetError(
                    f"{self.path} has a clock that jumps back, as joined recordings do. Restore "
                    "the parts, or give it one clock: ffmpeg -i FILE -c copy whole.mkv"
                )
            known = stamp is not None and (not times or stamp > times[-1])
            times.append(stamp if known else times[-1] + max(1, round(self._tick)) if times else 0)
        return times

    def _name(self, frame: Any) -> str:
        return f"{self.path}, at {frame.time or 0:.2f} s,"

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        for frame in decode(self.path):
            layouts = ("gray", "gray16le") if "gray" in frame.format.name else ("rgb24", "rgb48le")
            pixels = frame.to_ndarray(format=layouts[frame.format.components[0].bits > 8])
            yield self._name(frame), np.rot90(np.atleast_3d(pixels), round(frame.rotation / 90))
