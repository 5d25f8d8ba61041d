"""New pixels for a BMP."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image


def has_whole_bytes(image: Any) -> bool:
    """Whether a BMP is uncompressed, with a byte for each colour of a pixel and no palette."""
    codec, _, _, (layout, *_) = image.tile[0]
    return bool(codec == "raw" and set(layout) <= set("LRGBAX"))


def with_pixels(old: bytes, frames: Sequence[np.ndarray]) -> bytes:
    """Overwrite the colours of a BMP that `has_whole_bytes`."""
    (pixels,), new = frames, np.frombuffer(old, np.uint8).copy()
    source: Any = Image.open(io.BytesIO(old))
    _, _, offset, (layout, stride, direction) = source.tile[0]
    shape, strides = (*pixels.shape[:2], len(layout)), (stride, len(layout), 1)
    stored = np.ndarray(shape, np.uint8, new, offset, strides)[::direction]
    places = [layout.index(colour) for colour in ("L" if layout == "L" else "RGB")]
    stored[..., places] = pixels[..., : len(places)]
    return new.tobytes()
