"""Images and animations, through Pillow."""

import re
import struct
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, starmap
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageSequence, JpegImagePlugin, UnidentifiedImageError

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.video.demuxing import open_container
from dmpjnet.formats.video.frames import check_pixels

_METADATA = ("icc_profile", "exif", "xmp", "dpi", "comment")
_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF")
_ANIMATED = ("PNG", "GIF", "WEBP")
# PNG chunks that describe the stored pixels. All others are about the picture, and are copied.
_OF_PIXELS = set(b"IHDR PLTE IDAT IEND tRNS bKGD hIST sBIT acTL fcTL fdAT iDOT".split())
_OF_CODING = ("APP0", "APP14")  # in a JPEG


class ImageFile:
    """An image or an animation. A copy has the same format, timing, looping and metadata."""

    def __init__(self, path: Path) -> None:
        self.path, self.losses = path, list[str]()
        with self._open() as image:
            check_pixels(path, *image.size)
            self._format = "JPEG" if image.format == "MPO" else str(image.format)
            stored = str(image.tile)
            self._deep = image.mode.startswith("RGB") and ";16" in stored and image.format != "BMP"
            count = getattr(image, "n_frames", 1)
            self.lengths = [count if self._format in _ANIMATED else 1]
            check_values(path, (self.lengths[0], *image.size))  # Pillow writes them all at once
            # Pillow itself turns a TIFF.
            tags = {} if self._format == "TIFF" else image.getexif()
            self.orientation = tags.get(ExifTags.Base.Orientation, 1)
            alpha = "A" * image.has_transparency_data
            grey = image.mode in ("1", "L", "LA") and self._format != "GIF"
            self._mode = "I;16" if image.mode.startswith("I") else ("L" if grey else "RGB") + alpha
            if self.lengths[0] < count:
                self.losses.append("the other pictures inside it, such as a gain map, are dropped")
            if self._deep and (count > 1 or self._format != "PNG"):
                self._deep = False
                self.losses.append("it is written in 8 bits")
            if "LA;16" in stored:
                self.losses.append("its grey pixels become RGB")
            if image.mode not in (self._mode, "I", "I;16B") and self._format != "GIF":
                self.losses.append(f"its pixels become {self._mode}, from {image.mode}")
            if self._format == "TIFF":
                self.losses.append("it is written without compression, and with only common tags")
        if self.lengths[0] > 1 and any(starmap(np.array_equal, pairwise(self.read(0)))):
            self.losses.append("a run of identical frames becomes one longer frame")

    def read(self, track: int) -> Iterator[np.ndarray]:
        """Yield each frame's (height, width, channel) pixels as stored, in 8 or 16 bits."""
        with self._open() as image:
            for index in range(self.lengths[0]):
                image.seek(index)
                image.load()  # it raises on a truncated file
                if self._deep:  # Pillow keeps only 8 of the 16 bits
                    with open_container(self.path) as container:
                        layout = "rgba64le" if "A" in self._mode else "rgb48le"
                        yield next(container.decode(video=0)).to_ndarray(format=layout)
                elif self._mode == "I;16":
                    yield np.atleast_3d(np.asarray(image).astype(np.uint16))
                else:
                    yield np.atleast_3d(np.asarray(image.convert(self._mode)))

    def write(self, target: Path, tracks: Iterable[Iterable[np.ndarray]]) -> None:
        """Write a copy with these pixels."""
        frames = chain.from_iterable(tracks)
        if self._deep:
            target.write_bytes(imagecodecs.png_encode(next(frames)))
        else:
            images = [Image.fromarray(x[..., 0] if x.shape[2] == 1 else x) for x in frames]
            with self._open() as source:
                options = self._options(source) | self._timing(source, len(images))
            if self._format == "GIF":
                images = [_paletted(image) for image in images]
            images[0].save(target, self._format, append_images=images[1:], **options)
        if self._format == "PNG":
            target.write_bytes(_with_chunks(target.read_bytes(), self.path.read_bytes()))

    def _open(self) -> Any:
        try:
            return Image.open(self.path, formats=_FORMATS)
        except UnidentifiedImageError:
            raise DmpjnetError(
                f"{self.path} is truncated, or is none of {', '.join(_FORMATS)}. Export it again, "
                "as one of those."
            ) from None

    def _options(self, source: Any) -> dict[str, Any]:
        metadata = {key: source.info[key] for key in _METADATA if source.info.get(key)}
        if source.mode == "CMYK":  # its profile and colour transform are those of inks
            metadata.pop("icc_profile", None)
            return metadata | {"quality": 95}
        if self._format == "JPEG":
            kept = b""
            for name, body in source.applist:
                if name not in _OF_CODING and not body.startswith(b"MPF\0"):
                    marker = 0xFE if name == "COM" else 0xE0 + int(name[3:])
                    kept += struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body
            return {
                "quality": 95,
                "subsampling": JpegImagePlugin.get_sampling(source),
                "progressive": "progressive" in source.info,
                "extra": kept,
                "dpi": source.info["dpi"] if source.info.get("jfif_unit") else (0, 0),
            }
        if self._format == "WEBP":
            # A lossy picture is a "VP8 " chunk, whose frame has this start code.
            lossy = re.search(rb"VP8 .{7}\x9d\x01\x2a", self.path.read_bytes(), re.DOTALL)
            return metadata | {"quality": 95, "lossless": not lossy, "exact": True}
        return {} if self._format == "PNG" else metadata

    def _timing(self, source: Any, count: int) -> dict[str, Any]:
        if self.lengths == [1]:
            return {}
        durations = []
        for frame in ImageSequence.Iterator(source):
            frame.load()
            durations.append(frame.info.get("duration", 0))
        source.seek(0)
        timing = {key: source.info[key] for key in ("loop", "default_image") if key in source.info}
        # The picture that an APNG shows to old viewers is not part of its animation.
        durations = durations[bool(timing.get("default_image")) : count] or [0]
        if self._format == "GIF" and "A" in self._mode:
            timing["disposal"] = 2  # or a frame would show through the next one
        return timing | {"save_all": True, "duration": durations if count > 1 else durations[0]}


def _paletted(image: Image.Image) -> Image.Image:
    """Reduce an image to 256 colours, without dither, which would be new noise."""
    clear = np.asarray(image.getchannel("A")) < 128 if image.mode == "RGBA" else None
    if clear is None or not clear.any():
        return image.convert("RGB").quantize(256, dither=Image.Dither.NONE)
    pixels = np.array(image)[..., :3]
    pixels[clear] = pixels.reshape(-1, 3)[clear.argmin()]  # hidden colours need no place
    shown = Image.fromarray(pixels).quantize(255, dither=Image.Dither.NONE)
    result = Image.fromarray(np.where(clear, 255, np.asarray(shown)).astype(np.uint8))
    result.putpalette(bytes(shown.getpalette() or ()).ljust(768, b"\0"))
    result.info["transparency"] = 255
    return result


def _with_chunks(new: bytes, old: bytes) -> bytes:
    """Build a PNG from the pixels of `new` and all the other chunks of `old`."""
    header, *pixels = (chunk for chunk in _chunks(new) if chunk[4:8] in _OF_PIXELS)
    metadata = (chunk for chunk in _chunks(old) if chunk[4:8] not in _OF_PIXELS)
    return b"".join([new[:8], header, *metadata, *pixels])


def _chunks(png: bytes) -> Iterator[bytes]:
    start, chunk = 8, b""
    while start < len(png) and chunk[4:8] != b"IEND":
        chunk = png[start : start + 12 + int.from_bytes(png[start : start + 4])]
        start += len(chunk)
        yield chunk
