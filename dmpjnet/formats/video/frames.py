"""Read and write footage: video files through PyAV, and folders of images."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image, ImageOps

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import IMAGES, parsing

MAX_PIXELS = 8192 * 4320


class Footage:
    """Frames of one size, as (height, width, 1 or 3) float32 on a 0-255 scale, the right way up."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.files = path, files
        #: The number of frames, if it is known without decoding them.
        self.length: int | None = None
        #: Whether the first frame has more than 8 bits; known once it is read.
        self.deep = False

    def frames(self) -> Iterator[np.ndarray]:
        """Decode the frames in order."""
        first = None
        for name, pixels in self._decode():
            self.deep = self.deep if first else pixels.dtype != np.uint8
            frame = pixels[..., : 3 if pixels.shape[2] > 2 else 1].astype(np.float32)
            first = first or frame.shape
            if frame.shape != first:
                raise DmpjnetError(
                    f"{name} is {_describe(frame.shape)}, but the frames before it are "
                    f"{_describe(first)}. Convert it, or move it elsewhere."
                )
            yield frame if pixels.dtype == np.uint8 else frame / 257

    def write(self, target: Path, frames: Iterable[np.ndarray]) -> None:
        """Write `frames` in the same form as this footage."""
        raise NotImplementedError

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        raise NotImplementedError


def _describe(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[0]} {'grey' if shape[2] == 1 else 'colour'}"


def quantise(frame: np.ndarray, deep: bool) -> np.ndarray:
    """A 0-255 frame as 16-bit integers if `deep`, else as 8-bit ones."""
    scaled = np.clip(frame, 0, 255) * (257 if deep else 1)
    return np.round(scaled).astype(np.uint16 if deep else np.uint8)


def check_pixels(path: Path, width: int, height: int) -> None:
    """Refuse frames past 8K before they are decoded."""
    if width * height > MAX_PIXELS:
        raise DmpjnetError(f"{path} is {width}×{height}, past the limit of 8192×4320. Shrink it.")


def natural_order(path: Path) -> list[Any]:
    """A sort key under which 2.png comes before 10.png."""
    parts = re.split(r"(\d+)", path.as_posix().lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def images_in(folder: Path) -> list[Path]:
    """A folder's frames in order. Hidden files and other kinds of file are passed over."""
    found = [p for p in folder.iterdir() if p.suffix.lower() in IMAGES and p.name[0] != "."]
    # Among numbered frames, an image without a number is a cover or a thumbnail.
    numbered = [path for path in found if re.search(r"\d", path.stem)]
    return sorted(numbered if len(numbered) > len(found) / 2 else found, key=natural_order)


class Images(Footage):
    """A folder of frames, or a single image. Writing keeps names, bit depth and alpha."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, images_in(path) if path.is_dir() else [path])
        if not self.files:
            raise DmpjnetError(f"{path} has no frames in it. Name a folder of {', '.join(IMAGES)}.")
        self.length = len(self.files)

    def write(self, target: Path, frames: Iterable[np.ndarray]) -> None:
        if self.path.is_dir():
            target.mkdir()
        for source, frame in zip(self.files, frames, strict=True):
            pixels = _read_image(source).copy()
            pixels[..., : frame.shape[2]] = quantise(frame, pixels.dtype != np.uint8)
            _write_image(target / source.name if self.path.is_dir() else target, pixels)

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        return ((path, _read_image(path)) for path in self.files)


def _read_image(path: Path) -> np.ndarray:
    with parsing(path), Image.open(path) as image:
        check_pixels(path, *image.size)
        alpha = image.has_transparency_data
        if image.mode.startswith("RGB") and ";16" in str(image.tile):
            image.load()  # it raises on a truncated file, but keeps only 8 of the 16 bits
            with open_container(path) as container:
                frame = next(container.decode(video=0))
                return frame.to_ndarray(format="rgba64le" if alpha else "rgb48le")
        upright = ImageOps.exif_transpose(image)
        if image.mode.startswith("I"):
            return np.atleast_3d(np.asarray(upright).astype(np.uint16))
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        return np.atleast_3d(np.asarray(upright.convert(mode + "A" * alpha)))


def _write_image(path: Path, pixels: np.ndarray) -> None:
    channels = pixels.shape[2]
    if pixels.dtype == np.uint8 or channels == 1:
        quality = {"quality": 95} if path.suffix.lower() in (".jpg", ".jpeg", ".webp") else {}
        Image.fromarray(pixels[..., 0] if channels == 1 else pixels).save(path, None, **quality)
        return
    layout = "rgb48" if channels == 3 else "rgba64"
    png = path.suffix.lower() == ".png"
    codec: Any = av.CodecContext.create("png" if png else "tiff", "w")
    codec.height, codec.width = pixels.shape[:2]
    codec.pix_fmt = layout + ("be" if png else "le")
    frame = av.VideoFrame.from_ndarray(pixels, format=f"{layout}le")
    path.write_bytes(b"".join(map(bytes, chain(codec.encode(frame), codec.encode(None)))))


@contextmanager
def open_container(path: Path) -> Iterator[Any]:
    """Open a media file, and only that file: a playlist in disguise may name others."""
    with (
        path.open("rb") as file,
        av.open(file, "r", options={"protocol_whitelist": "none"}) as container,
    ):
        yield container
