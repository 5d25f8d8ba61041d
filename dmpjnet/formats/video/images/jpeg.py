"""New pixels for the first picture of a JPEG.

Whatever follows that picture is copied: another view, a gain map, a depth map or a video. Phones
find these by counting back from the file's end, or by the Multi-Picture (MPF) index.
"""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin

_QUALITY, _ITS_STEPS = 95, 369  # and the sum of the luma's quantisation steps at that quality
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # but for those within coded pixels
_END, _ADOBE, _COMMENT = 0xD9, 0xEE, 0xFE
_MP_ENTRIES = 0xB002


def with_pixels(old: bytes, frames: Sequence[np.ndarray]) -> bytes:
    """Replace the first picture, at a quality that shows no loss and is at least its own."""
    (pixels,), buffer = frames, io.BytesIO()
    with Image.open(io.BytesIO(old)) as source:
        inks = source.mode == "CMYK"
        picture = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        picture.save(buffer, "JPEG", **_coding(source))
    coded, segments = buffer.getvalue(), list(_segments(old))
    new, indices = bytearray(old[:2]), []
    for marker, start, stop in segments:
        name = old[start + 4 : stop]
        of_inks = inks and (marker == _ADOBE or name.startswith(b"ICC_PROFILE\0"))
        if _is_metadata(marker) and not of_inks:
            if name.startswith(b"MPF\0"):
                indices.append((start + 8, len(new) + 8))
            new += old[start:stop]
    new += coded[next(at for marker, at, _ in _segments(coded) if not _is_metadata(marker)) :]
    end = segments[-1][2]
    for before, now in indices:
        _move_entries(new, now, end - before)
    return bytes(new) + old[end:]


def _coding(source: Any) -> dict[str, Any]:
    """Pillow's options for coding a picture as this one is."""
    tables, names = source.quantization, bytes(layer[0] for layer in source.layer)
    fine = source.mode != "CMYK" and sum(tables[min(tables)]) < _ITS_STEPS
    untransformed = names == b"RGB" or source.info.get("adobe_transform") == 0
    rgb = source.mode == "RGB" and "jfif" not in source.info and untransformed
    return ({"qtables": list(tables.values())} if fine else {"quality": _QUALITY}) | {
        # Chroma that is subsampled in a way that Pillow cannot write gets its full resolution.
        "subsampling": 0 if rgb else max(0, JpegImagePlugin.get_sampling(source)),
        "progressive": "progressive" in source.info,
        "keep_rgb": rgb,
    }


def _is_metadata(marker: int) -> bool:
    return marker >> 4 == 0xE or marker == _COMMENT


def _segments(jpeg: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the marker, start and stop of each segment of the first picture, and of its end."""
    stop = 0
    while (found := _MARKER.search(jpeg, stop)) and found[0][1] != _END:
        stop = found.end() + int.from_bytes(jpeg[found.end() : found.end() + 2])
        yield found[0][1], found.start(), stop
    yield _END, *(found.span() if found else (len(jpeg), len(jpeg)))


def _move_entries(picture: bytearray, index: int, old_end: int) -> None:
    """Set the first picture's size in its MPF index, and shift the offsets of those after it.

    Offsets count from `index`, where that starts. So does `old_end`, where the picture ended.
    """
    shift = len(picture) - index - old_end
    order = "<" if picture[index : index + 2] == b"II" else ">"
    tags = index + struct.unpack_from(f"{order}I", picture, index + 4)[0]
    for number in range(struct.unpack_from(f"{order}H", picture, tags)[0]):
        tag, _, length, start = struct.unpack_from(f"{order}HHII", picture, tags + 2 + 12 * number)
        for entry in range(index + start, index + start + length, 16) if tag == _MP_ENTRIES else ():
            size, offset = struct.unpack_from(f"{order}II", picture, entry + 4)
            moved = (size, offset + shift * (offset >= old_end)) if offset else (len(picture), 0)
            struct.pack_into(f"{order}II", picture, entry + 4, *moved)
