"""Footage in image files: one image, an animation, a stack, or a folder of frames."""

import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import IMAGES, parsing
from dmpjnet.formats.video.frames import (
    Edit,
    Footage,
    Track,
    blanks_of,
    check_same,
    colours_of,
    quantise,
)
from dmpjnet.formats.video.image_file import ImageFile
from dmpjnet.formats.video.sniffing import footage_kind
from dmpjnet.formats.video.tiff_file import TiffFile


def natural_order(path: Path) -> list[Any]:
    """A sort key under which 2.png comes before 10.png."""
    parts = re.split(r"(\d+)", path.as_posix().lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


_MOST_BIAS = 0.01  # the share of a grey frame's background that rounding may add or take
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def images_in(folder: Path) -> list[Path]:
    """List a folder's frames in order. Hidden files and other kinds of file are passed over."""
    found = [p for p in folder.iterdir() if p.suffix.lower() in IMAGES and p.name[0] != "."]
    # Among numbered frames, an image without a number is a cover or a thumbnail.
    numbered = [path for path in found if re.search(r"\d", path.stem)]
    return sorted(numbered if len(numbered) > len(found) / 2 else found, key=natural_order)


class Pictures(Footage):
    """An image file with any number of frames, or a folder of files with one each."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, images_in(path) if path.is_dir() else [path])
        if not self.files:
            raise DmpjnetError(f"{path} has no frames in it. Name a folder of {', '.join(IMAGES)}.")
        self._first = self._open(self.files[0])
        self.length = len(self.files) if path.is_dir() else self._first.lengths[0]

    def prepare(self, codec: str | None = None, crf: int | None = None) -> list[str]:
        if codec is not None or crf is not None:
            raise DmpjnetError(f"{self.path} keeps its image format. Drop --codec and --crf.")
        tracks = range(len(self._first.lengths))
        self.work = sum(1 for track in tracks for _ in self._frames(track))
        files = list(map(self._open, self.files)) if self.path.is_dir() else [self._first]
        with TemporaryDirectory() as folder, parsing(self.files[0], "written back"):
            self._first.write(Path(folder, "trial"), [islice(self._first.read(0), 1)])
        self.notes = list(dict.fromkeys(note for file in files for note in file.notes))
        return list(dict.fromkeys(loss for file in files for loss in file.losses))

    def tracks(self) -> list[Track]:
        displayed = next(self._first.read(0)).dtype == np.uint8
        return [Track(partial(self._frames, n), displayed) for n in range(len(self._first.lengths))]

    def rewrite(self, target: Path, edits: Sequence[Iterator[Edit]]) -> None:
        if not self.path.is_dir():
            _write(self._first, target, edits)
            return
        target.mkdir()
        self._copy_others(target)
        for path, edit in zip(self.files, edits[0], strict=True):
            _write(self._open(path), target / path.name, [iter([edit])])

    def _copy_others(self, target: Path) -> None:
        """Copy all in the folder that is no frame, unless the output lies within it."""
        for path in set(self.path.iterdir()) - set(self.files):
            if path.is_symlink() or path.is_file():
                shutil.copyfile(path, target / path.name, follow_symlinks=False)
            elif path.is_dir() and path.resolve() not in target.resolve().parents:
                shutil.copytree(path, target / path.name, symlinks=True)

    def _open(self, path: Path) -> ImageFile | TiffFile:
        with parsing(path):
            file: ImageFile | TiffFile | None = None
            if footage_kind(path) == "tiff":
                file = TiffFile.open(path)
            file = file or ImageFile(path)
        if self.path.is_dir() and file.lengths != [1]:
            raise DmpjnetError(
                f"{path} holds {sum(file.lengths)} pictures, and a frame in a folder may hold only "
                "one. Name that file by itself."
            )
        return file

    def _pixels(self, track: int) -> Iterator[tuple[Path, ImageFile | TiffFile, np.ndarray]]:
        for path in self.files:
            file = self._open(path) if self.path.is_dir() else self._first
            yield from ((path, file, pixels) for pixels in _read(file, track))

    def _frames(self, track: int) -> Iterator[np.ndarray]:
        first = None
        for path, file, pixels in self._pixels(track):
            frame = _frame(file, pixels)
            first = first or frame.shape
            check_same(path, frame.shape, first)
            yield frame

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        span = None
        for path, file, pixels in self._pixels(0):
            if pixels.dtype not in (np.uint8, np.uint16):
                low, high = span = span or _span(self._frames(0))
                shares = (_frame(file, pixels) - low) / (high - low)
                pixels = quantise(255 * np.nan_to_num(shares), True)
            yield path, _upright(pixels, file.orientation)


def _write(file: ImageFile | TiffFile, target: Path, edits: Sequence[Iterator[Edit]]) -> None:
    """Write a copy with an edit made to each frame of each track."""
    changed = False

    def edited(track: int) -> Iterator[np.ndarray]:
        nonlocal changed
        for old, edit in zip(_read(file, track), edits[track], strict=True):
            new = _with_colours(file, old, np.asarray(edit(_frame(file, old))))
            changed = changed or not np.array_equal(old, new, equal_nan=True)
            yield new

    file.write(target, map(edited, range(len(edits))))
    if not changed:  # encoding it again could only lose
        shutil.copyfile(file.path, target)


def _read(file: ImageFile | TiffFile, track: int) -> Iterator[np.ndarray]:
    with parsing(file.path):
        yield from file.read(track)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn stored pixels upright, by their EXIF orientation from 1 to 8."""
    turned = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    down, across = (-1 if orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return turned[::down, ::across]


def _step(dtype: np.dtype[Any]) -> float:
    """The stored size of one unit of --sigma: 16 bits count as 0 to 255, others as they are."""
    return 257.0 if dtype == np.uint16 else 1.0


def _span(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    ends = np.array([(np.nanmin(frame), np.nanmax(frame)) for frame in frames])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    return low, high if high > low else low + 1


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round a frame. Dither a grey one where that would change the light of its background."""
    rounded = np.round(values)
    if values.shape[2] > 1:
        return rounded
    dim = values <= np.nanmedian(values)
    if abs((rounded - values)[dim].sum()) <= _MOST_BIAS * np.abs(values[dim]).sum():
        return rounded
    # Each row carries its remainders along. Rows start out of step, or the dots would line up.
    start = (np.arange(len(values)) * _GOLDEN_RATIO % 1)[:, None, None]
    whole = np.floor(values)
    return whole + np.diff(np.floor(start + np.nancumsum(values - whole, 1)), axis=1, prepend=0)


def _frame(file: ImageFile | TiffFile, pixels: np.ndarray) -> np.ndarray:
    """The colours of stored pixels, with NaN at the blanks."""
    frame = colours_of(pixels) / _step(pixels.dtype)
    frame[blanks_of(pixels, file.no_data)] = np.nan
    return frame


def _with_colours(file: ImageFile | TiffFile, pixels: np.ndarray, frame: np.ndarray) -> np.ndarray:
    old, blanks = colours_of(pixels), blanks_of(pixels, file.no_data)
    if blanks.all():
        return pixels
    values = np.where(blanks, np.nan, frame * _step(pixels.dtype))
    if pixels.dtype.kind in "ui":
        limits = np.iinfo(pixels.dtype)
        values = np.clip(_rounded(values), limits.min, limits.max)
    result = pixels.copy()
    colours_of(result)[~blanks] = values[~blanks]
    # No pixel may gain the value that stands for no data.
    np.copyto(colours_of(result), old, where=blanks_of(result, file.no_data))
    return result
