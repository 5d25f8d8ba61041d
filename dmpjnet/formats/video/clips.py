"""Facts about a clip on disk. Each is cached, so that unchanged footage is not read again."""

import hashlib
import json
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import parsing
from dmpjnet.formats.video.demuxing import decode, open_container, picture_of
from dmpjnet.formats.video.pictures import Pictures, images_in
from dmpjnet.formats.video.video_file import VideoFile
from dmpjnet.storage import cached

_THUMBNAIL = 8  # pixels on a side: so few that blur and noise change them little
_GLANCES = 3  # frames
_GLANCED_SPAN = 300  # frames; a video file must be decoded up to the last one that is looked at
_MASK_COLOURS = 16  # a mask has a colour for each object, and a photograph has hundreds
_SHORT_HASH = 12  # hex digits: a checkpoint keeps one for every frame of a folder


class Look(NamedTuple):
    """What a few frames, spread over a clip, show.

    Attributes:
        pixels: Those of a frame.
        thumbnails: The frames in grey, as (frame, height, width).
        masks: Whether they have as few colours as segmentation masks.
    """

    pixels: int
    thumbnails: np.ndarray
    masks: bool


class Clip:
    """A video file, or a folder of frames, of which `limit` keeps the first."""

    def __init__(self, path: Path, limit: int | None = None) -> None:
        if not path.exists():
            raise DmpjnetError(f"There is no file or folder {path}. Check the path.")
        self.path = path
        self.files = images_in(path)[:limit] if path.is_dir() else [path]

    @cached_property
    def digest(self) -> str:
        """A hash of its files' bytes, which no decoder's rounding can change."""
        return hashlib.sha256(bytes.fromhex("".join(self._hashes))).hexdigest()

    @property
    def file_digests(self) -> list[str]:
        """A short hash of each file, by which it is known under any name."""
        return [each[:_SHORT_HASH] for each in self._hashes]

    @cached_property
    def _hashes(self) -> list[str]:
        def hashed(path: Path) -> str:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        return self._remembered("hashes", lambda: [hashed(path) for path in self.files])

    @cached_property
    def length(self) -> int:
        """The number of frames."""

        def counted() -> int:
            if stated := VideoFile(self.path).length:
                return stated
            with parsing(self.path), open_container(self.path) as container:
                return sum(1 for packet in container.demux(picture_of(container)) if packet.size)

        return len(self.files) if self.path.is_dir() else self._remembered("length", counted)

    @cached_property
    def look(self) -> Look:
        """Enough of its contents to tell a copy of it from another clip."""

        def looked() -> tuple[int, list[Any], bool]:
            frames = list(self._glances())
            if not frames:
                raise DmpjnetError(
                    f"{self.path} has no frame that can be decoded. Export it again."
                )
            greys = [Image.fromarray(frame.mean(2, dtype=np.float32)) for frame in frames]
            size = _THUMBNAIL, _THUMBNAIL
            small = [np.asarray(grey.resize(size, Image.Resampling.BILINEAR)) for grey in greys]
            colours = max(len(np.unique(np.asarray(grey)[::2, ::2])) for grey in greys)
            thumbnails = [small[k % len(small)].tolist() for k in range(_GLANCES)]
            return greys[0].width * greys[0].height, thumbnails, 1 < colours <= _MASK_COLOURS

        pixels, thumbnails, masks = self._remembered("look", looked)
        return Look(pixels, np.array(thumbnails, np.float32), masks)

    def _glances(self) -> Iterator[np.ndarray]:
        span = min(self.length, _GLANCED_SPAN)
        chosen = sorted({(2 * k + 1) * span // (2 * _GLANCES) for k in range(_GLANCES)})
        if self.path.is_dir():
            yield from (next(Pictures(self.files[index]).frames()) for index in chosen)
            return
        for index, frame in enumerate(islice(decode(self.path), chosen[-1] + 1)):
            if index in chosen:
                yield frame.to_ndarray(format="rgb24")

    @cached_property
    def _stamp(self) -> str:
        """Changes when any file does. `cp -p` keeps a file's size and mtime, but not its ctime."""
        stats = [(path.name, path.stat()) for path in self.files]
        stamps = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for name, s in stats]
        return hashlib.sha256(repr((self.path.resolve(), stamps)).encode()).hexdigest()

    def _remembered(self, fact: str, find: Callable[[], Any]) -> Any:
        def write(path: Path) -> None:
            path.write_text(json.dumps(find()))

        name = f"frames/v1-{self._stamp}.{fact}.json"
        return cached(name, write, lambda path: json.loads(path.read_text()))
