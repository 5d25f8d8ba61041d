"""Images and animations, through Pillow."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.video.frames import check_pixels
from dmpjnet.formats.video.images import bmp, gif, jpeg, png, webp

_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP", "TIFF")
_ANIMATED = ("PNG", "GIF", "WEBP")
_WRITERS = {"PNG": png, "JPEG": jpeg, "GIF": gif, "WEBP": webp, "BMP": bmp}
_METADATA = ("icc_profile", "exif", "xmp", "dpi")  # that Pillow carries into a plain copy
_MODELS = {"P": "palette's", "PA": "palette's", "CMYK": "CMYK", "LAB": "Lab"}
_FEW_BITS = ("'1'", "L;2", "L;4")  # among Pillow's names for stored pixels


class ImageFile:
    """An image or an animation. A copy differs only in its pixels, but for the `losses`."""

    no_data = np.nan

    def __init__(self, path: Path) -> None:
        self.path, self.losses, self.notes = path, list[str](), list[str]()
        with self._open() as image:
            check_pixels(path, *image.size)
            self._format = "JPEG" if image.format == "MPO" else str(image.format)
            stored = str(image.tile)
            self._deep = self._format == "PNG" and ";16" in stored
            self.lengths = [image.n_frames if self._format in _ANIMATED else 1]
            check_values(path, (self.lengths[0], *image.size))  # they are written all at once
            # Pillow itself turns a TIFF.
            tags = {} if self._format == "TIFF" else image.getexif()
            self.orientation = tags.get(ExifTags.Base.Orientation, 1)
            alpha = "A" * image.has_transparency_data
            grey = image.mode in ("1", "L", "LA") and self._format != "GIF"
            self._mode = "I;16" if image.mode.startswith("I") else ("L" if grey else "RGB") + alpha
            self._writer = _WRITERS.get(self._format)
            if self._format == "TIFF" or (self._format == "BMP" and not bmp.has_whole_bytes(image)):
                self._writer = None
                packed = self._format == "BMP" or image.info["compression"] != "raw"
                self.losses += ["its compression or packing is dropped"] * packed
                self.losses += ["its rarer tags are dropped"] * (self._format == "TIFF")
            if self._format == "TIFF" and image.mode.startswith("RGB") and ";16" in stored:
                self.losses.append("its 16 bits become 8")
            if image.mode in _MODELS and self._format != "GIF":
                self.losses.append(f"its {_MODELS[image.mode]} colours become {self._mode}")
            if any(bits in stored for bits in _FEW_BITS):
                self.losses.append("its few bits become 8")
            if image.format == "MPO":
                self.notes.append("its other pictures are copied, not restored")
        if self._deep and self.lengths[0] > 1 and not self._decoders_agree():
            self._deep = False
            self.losses.append("its frames are combined in a way that is read in only 8 bits")

    def read(self, track: int) -> Iterator[np.ndarray]:
        """Yield each frame's (height, width, channel) pixels as stored, in 8 or 16 bits."""
        return self._read_16_bits() if self._deep else self._read_by_pillow()

    def write(self, target: Path, tracks: Iterable[Iterable[np.ndarray]]) -> None:
        """Write a copy with these pixels."""
        frames = list(chain.from_iterable(tracks))
        if self._writer:
            target.write_bytes(self._writer.with_pixels(self.path.read_bytes(), frames))
            return
        with self._open() as source:
            kept = {key: source.info[key] for key in _METADATA if source.info.get(key)}
            if source.mode in ("CMYK", "LAB"):  # its profile is for those
                kept.pop("icc_profile", None)
        pixels = frames[0][..., 0] if frames[0].shape[2] == 1 else frames[0]
        Image.fromarray(pixels).save(target, self._format, **kept)

    def _read_by_pillow(self) -> Iterator[np.ndarray]:
        with self._open() as image:
            for index in range(self.lengths[0]):
                image.seek(index)
                if self._mode == "I;16":
                    yield np.atleast_3d(np.asarray(image).astype(np.uint16))
                else:
                    yield np.atleast_3d(np.asarray(image.convert(self._mode)))

    def _read_16_bits(self) -> Iterator[np.ndarray]:
        """Decode a PNG, of whose colours Pillow would keep only the upper 8 bits."""
        data = self.path.read_bytes()
        if self.lengths[0] > 1:
            return map(np.atleast_3d, imagecodecs.apng_decode(data))
        return map(np.atleast_3d, [imagecodecs.png_decode(data)])

    def _decoders_agree(self) -> bool:
        """Whether imagecodecs lays an APNG's frames over each other rightly. It may not."""
        deep, shallow = list(self._read_16_bits()), list(self._read_by_pillow())
        return len(deep) == len(shallow) and all(
            np.allclose(x[..., 0] / 257, y[..., 0] / (1 if y.itemsize == 1 else 257), 0, 2)
            for x, y in zip(deep, shallow, strict=True)
        )

    def _open(self) -> Any:
        try:
            return Image.open(self.path, formats=_FORMATS)
        except UnidentifiedImageError:
            raise DmpjnetError(
                f"{self.path} is truncated, or is none of {', '.join(_FORMATS)}. Export it again, "
                "as one of those."
            ) from None
