"""New pixels for a PNG or an APNG."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import count

import imagecodecs
import numpy as np

_SIGNATURE = 8  # bytes
_OF_COLOUR_TYPE = (b"PLTE", b"tRNS", b"bKGD", b"hIST", b"sBIT")  # they fit one type and depth
_GREY, _RGB = 0, 2  # the colour types in which one colour may stand for transparency


def with_pixels(old: bytes, frames: Sequence[np.ndarray]) -> bytes:
    """Replace each frame by a whole picture, which is shown for as long."""
    chunks = list(_chunks(old))
    header, key = chunks[0][1], dict(chunks).get(b"tRNS")
    if key and header[8] >= 8 and header[9] in (_GREY, _RGB):
        frames = [_keyed(frame, np.frombuffer(key, ">u2")) for frame in frames]
    pixels = (np.ascontiguousarray(x if x.shape[2] > 1 else x[..., 0]) for x in frames)
    encoded = [list(_chunks(bytes(imagecodecs.png_encode(x)))) for x in pixels]
    new = [encoded[0][0]]
    same_type = new[0][1][8:10] == header[8:10]
    pictures, numbers, due = iter(encoded), count(), True
    for kind, body in chunks[1:]:
        if kind == b"fcTL":  # no offset, its old delay, and nothing to clear or to blend
            place = next(numbers).to_bytes(4) + header[:8] + bytes(8)
            new.append((kind, place + body[20:24] + bytes(2)))
            due = True
        elif kind in (b"IDAT", b"fdAT"):
            parts = [data for name, data in next(pictures, ()) if name == b"IDAT"] if due else []
            new += [(kind, x if kind == b"IDAT" else next(numbers).to_bytes(4) + x) for x in parts]
            due = False
        elif kind != b"iDOT" and (same_type or kind not in _OF_COLOUR_TYPE):  # iDOT indexes IDAT
            new.append((kind, body))
    packed = (
        struct.pack(f">I4s{len(body)}sI", len(body), kind, body, zlib.crc32(kind + body))
        for kind, body in new
    )
    end = _SIGNATURE + sum(12 + len(body) for _, body in chunks)
    return b"".join([old[:_SIGNATURE], *packed, old[end:]])


def _keyed(pixels: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Drop the alpha, and let the transparent pixels alone have the colour `key`."""
    colours, clear = pixels[..., :-1].copy(), pixels[..., -1] == 0
    colours[(colours == key).all(2), -1] ^= 1
    colours[clear] = key
    return colours


def _chunks(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    start, kind = _SIGNATURE, b""
    while start + 8 <= len(png) and kind != b"IEND":
        size, kind = struct.unpack_from(">I4s", png, start)
        yield kind, png[start + 8 : start + 8 + size]
        start += 12 + size
