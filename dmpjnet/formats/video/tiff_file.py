"""TIFF images and stacks. A copy is patched in place, so it keeps even unknown tags."""

import io
import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.frames import blanks_of, check_pixels, colours_of

_LOSSLESS = {
    COMPRESSION[name]
    for name in ("NONE", "LZW", "PACKBITS", "DEFLATE", "ADOBE_DEFLATE", "LZMA", "ZSTD")
}
_PLAIN = {PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA}
_ALONG = "TZIQ"  # the axis that frames follow: time, else depth, else plain pages

#: A frame's page, and its samples there: a grey band or three colours, and then any alpha.
Place = tuple[int, list[int]]


class TiffFile:
    """A TIFF file. Each channel, position and depth of an ImageJ or OME stack is a track."""

    def __init__(self, path: Path, tracks: list[list[Place]]) -> None:
        self.path, self._tracks = path, tracks
        self.lengths = [len(track) for track in tracks]
        self.losses, self.notes, self.orientation = list[str](), list[str](), 1
        #: The value that a GeoTIFF has where it has no data.
        self.no_data = np.nan

    @classmethod
    def open(cls, path: Path) -> "TiffFile | None":
        """Open the file. Returns None for a single picture in a form that is left to Pillow."""
        with _opened(path) as file:
            pages = [page.aspage() for page in file.pages]
            full = {i: page for i, page in enumerate(pages) if not page.is_reduced or not i}
            if "DNGVersion" in pages[0].tags or (pages[0].is_reduced and pages[0].subifds):
                raise DmpjnetError(
                    f"{path} is a camera's raw file. Export its picture, or its mosaic, as a TIFF."
                )
            for page in full.values():
                check_pixels(path, page.imagewidth, page.imagelength)
            if not all(map(_is_plain, full.values())):
                if len(full) == 1:
                    return None
                raise DmpjnetError(
                    f"{path} is a stack with lossy compression, packed bits, a palette, CMYK or "
                    "Lab. Save it as grey or RGB, in 8, 16 or 32 bits, without loss."
                )
            found = cls(path, _tracks(path, file, full))
            found.orientation = int(pages[0].tags.valueof("Orientation", 1))
            found.no_data = float(
                str(pages[0].tags.valueof("GDAL_NODATA", "nan")).replace(",", ".")
            )
            others = sum(len(page.subifds or ()) for page in pages) + len(pages) - len(full)
            if others and others > sum(len(_levels(file, index)) for index in full):
                found.notes.append("its other pictures, such as previews, are copied, not restored")
        return found

    def read(self, track: int) -> Iterator[np.ndarray]:
        """Yield each frame of a track as (height, width, channel), in its stored dtype."""
        with _opened(self.path) as file:
            for index, samples in self._tracks[track]:
                yield _pixels(file.pages[index].aspage()).take(samples, 2)

    def write(self, target: Path, tracks: Iterable[Iterable[np.ndarray]]) -> None:
        """Write a copy with these pixels."""
        shutil.copyfile(self.path, target)
        for places, track in zip(self._tracks, tracks, strict=False):
            # tifffile takes a tag that has moved past the file's old end for broken. So the file is
            # opened for each track, and a page is parsed before it is changed.
            with tifffile.TiffFile(target, mode="r+") as file:
                # The track comes first, so that it runs to its end and lets go of what it holds.
                for new, (index, samples) in zip(track, places, strict=False):
                    page, levels = file.pages[index].aspage(), _levels(file, index)
                    pixels = _pixels(page)
                    pixels[..., samples] = new
                    _replace(file, page, pixels)
                    for level in levels:
                        self._shrink_into(file, level, new, samples)

    def _shrink_into(self, file: Any, level: Any, frame: np.ndarray, samples: list[int]) -> None:
        """Make a pyramid's level anew, by averaging. Beside blanks it stays as it was."""
        pixels, means = _pixels(level), colours_of(frame).astype(float)
        means[blanks_of(frame, self.no_data)] = np.nan
        for axis in (0, 1):
            edges = np.linspace(0, frame.shape[axis], pixels.shape[axis] + 1).round().astype(int)
            counts = np.expand_dims(np.diff(edges), (1 - axis, 2))
            means = np.add.reduceat(means, edges[:-1], axis) / counts
        means = means if pixels.dtype.kind == "f" else means.round()
        new = pixels.take(samples, 2)
        known = ~(np.isnan(means) | (means == self.no_data) | blanks_of(new, self.no_data))
        colours_of(new)[known] = means[known]
        pixels[..., samples] = new
        _replace(file, level, pixels)


class _RaiseErrors(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Where the chain of pages is cut, tifffile only logs an error and gives the pages before it.
    handler = _RaiseErrors()
    tifffile.logger().addHandler(handler)
    try:
        with path.open("rb") as stream, tifffile.TiffFile(stream) as file:
            yield file
    finally:
        tifffile.logger().removeHandler(handler)


def _is_plain(page: Any) -> bool:
    whole_bytes = page.dtype is not None and page.bitspersample == 8 * page.dtype.itemsize
    # ImageJ stores a grey image with a look-up table as a palette image.
    grey = page.photometric == PHOTOMETRIC.PALETTE and page.parent.is_imagej
    return bool(
        whole_bytes
        and page.dtype.kind in "uif"
        and (page.photometric in _PLAIN or grey)
        and page.compression in _LOSSLESS
        and page.imagedepth == page.fillorder == 1
    )


def _tracks(path: Path, file: Any, pages: dict[int, Any]) -> list[list[Place]]:
    index_at = {page.offset: index for index, page in pages.items()}
    runs: list[list[int]] = []
    for series in file.series:
        if series.is_truncated:
            raise DmpjnetError(
                f"{path} lists only its first page, as ImageJ's files over 4 GB do. Save it as "
                "OME-TIFF, or in parts."
            )
        indices = [index_at.get(p.offset, -1) if p and p.parent is file else -1 for p in series]
        axes = {n: axis for n, axis in enumerate(series.axes) if axis not in "YXS"}
        shape = [series.shape[n] for n in axes]
        if shape and np.prod(shape) == len(indices):
            names = "".join(axes.values())
            along = next((names.index(axis) for axis in _ALONG if axis in names), len(names))
            grid = np.moveaxis(np.reshape(indices, (*shape, 1)), along, -1)
            runs += grid.reshape(-1, grid.shape[-1]).tolist()
        else:
            runs += [[index] for index in indices]
    listed = {index for run in runs for index in run}
    runs = [[i for i in run if i >= 0] for run in runs] + [[i] for i in pages if i not in listed]
    forms = {(page.shape, page.dtype) for page in pages.values()}
    if len(runs) == len(pages) and len(forms) == 1 and not (file.is_imagej or file.is_ome):
        runs = [list(pages)]  # pages that were appended one by one
    bands = ((run, samples) for run in runs if run for samples in _bands(pages[run[0]]))
    return [[(index, samples) for index in run] for run, samples in bands]


def _bands(page: Any) -> list[list[int]]:
    """Group a page's samples into the pictures that are restored apart, each with any alpha."""
    count = page.samplesperpixel
    extras = enumerate(page.extrasamples, count - len(page.extrasamples))
    alphas = [index for index, meaning in extras if meaning]
    others = [index for index in range(count) if index not in alphas]
    if page.photometric == PHOTOMETRIC.RGB and count <= 4:
        return [[0, 1, 2, *alphas]]
    return [[index, *alphas[:1]] for index in others]


def _levels(file: Any, index: int) -> list[Any]:
    """List the levels of a page's pyramid: in its SubIFDs, or after a file's only picture."""
    page = file.pages[index].aspage()
    found = [other.aspage() for other in page.pages or ()]
    later = range(1, len(file.pages))
    if not index and all(file.pages[other].aspage().is_reduced for other in later):
        found += [file.pages[other].aspage() for other in later]

    def is_level(other: Any) -> bool:
        height = page.imagelength * other.imagewidth / page.imagewidth
        similar = abs(other.imagelength - height) <= 2  # each side may have been rounded
        smaller = other.imagewidth < page.imagewidth and other.imagelength <= page.imagelength
        forms = {(x.dtype, x.samplesperpixel, x.photometric) for x in (page, other)}
        return similar and smaller and len(forms) == 1 and _is_plain(other)

    return list(filter(is_level, found))


def _pixels(page: Any) -> np.ndarray:
    apart, _, height, width, together = page.shaped
    stored = page.asarray(maxworkers=1).reshape(apart, height, width, together)
    return np.moveaxis(stored, 0, 2).reshape(height, width, -1).copy()


def _replace(file: Any, page: Any, pixels: np.ndarray) -> None:
    """Put each strip or tile where the old one was, or at the file's end if it has grown."""
    handle, offsets, counts = file.filehandle, [], []
    places = zip(page.dataoffsets, page.databytecounts, _encode(page, pixels), strict=True)
    for offset, count, segment in places:
        handle.seek(offset)
        handle.write((segment if len(segment) <= count else b"").ljust(count, b"\0"))
        offsets.append(offset)
        if len(segment) > count:
            handle.seek(0, io.SEEK_END)
            offsets[-1] = handle.tell()
            handle.write(segment)
        counts.append(len(segment))
    unit = "Tile" if page.is_tiled else "Strip"
    for name, old, new in (
        ("Offsets", page.dataoffsets, offsets),
        ("ByteCounts", page.databytecounts, counts),
    ):
        if tuple(new) != tuple(old):
            page.tags[unit + name].overwrite(new, dtype="Q" if file.is_bigtiff else "I")
    page.dataoffsets, page.databytecounts = tuple(offsets), tuple(counts)


def _encode(page: Any, pixels: np.ndarray) -> list[bytes]:
    """Encode pixels as strips or tiles, laid out and compressed as the page's are."""
    apart = page.shaped[0] > 1
    planes = np.moveaxis(pixels, 2, 0)[..., None] if apart else pixels[None]
    segments = []
    for plane in planes:
        buffer, several = io.BytesIO(), plane.shape[2] > 1
        tifffile.imwrite(
            buffer,
            plane if several else plane[..., 0],
            byteorder=page.parent.byteorder,
            photometric="minisblack",
            planarconfig="contig" if several else None,
            compression=page.compression,
            predictor=page.predictor,
            tile=page.tile,
            rowsperstrip=page.rowsperstrip or None,
            maxworkers=1,
        )
        buffer.seek(0)
        with tifffile.TiffFile(buffer) as made:
            places = zip(made.pages[0].dataoffsets, made.pages[0].databytecounts, strict=True)
            segments += [buffer.getvalue()[start : start + count] for start, count in places]
    return segments
