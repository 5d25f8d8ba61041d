"""New pixels for a WebP image or animation."""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from PIL import Image

_HEADER, _FRAME_HEADER = 12, 16  # bytes
_FRAME, _ALPHA, _LOSSY, _LOSSLESS = b"ANMF", b"ALPH", b"VP8 ", b"VP8L"
_UNBLENDED = b"\x02"
_QUALITY = 95


def with_pixels(old: bytes, frames: Sequence[np.ndarray]) -> bytes:
    """Replace each frame by a whole picture, which is shown for as long."""
    end = 8 + int.from_bytes(old[4:8], "little")
    chunks = list(_chunks(old[_HEADER:end]))
    within = (_chunks(body[_FRAME_HEADER:]) for kind, body in chunks if kind == _FRAME)
    lossless = any(kind == _LOSSLESS for each in (chunks, *within) for kind, _ in each)
    pictures = (_encoded(pixels, lossless) for pixels in frames)
    size = b"".join((length - 1).to_bytes(3, "little") for length in frames[0].shape[1::-1])
    new = bytearray(b"WEBP")
    for kind, body in chunks:
        if kind == _FRAME:  # no offset, the whole size, and its old duration
            header = bytes(6) + size + body[12:15] + _UNBLENDED
            new += _joined([(kind, header + next(pictures, b""))])
        elif kind != _ALPHA:
            new += next(pictures) if kind in (_LOSSY, _LOSSLESS) else _joined([(kind, body)])
    return _joined([(b"RIFF", bytes(new))]) + old[end:]


def _encoded(pixels: np.ndarray, lossless: bool) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "WEBP", quality=_QUALITY, lossless=lossless, exact=True)
    made = _chunks(buffer.getvalue()[_HEADER:])
    return _joined(chunk for chunk in made if chunk[0] in (_ALPHA, _LOSSY, _LOSSLESS))


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from("<4sI", data, start)
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + size % 2


def _joined(chunks: Iterable[tuple[bytes, bytes]]) -> bytes:
    return b"".join(kind + struct.pack("<I", len(x)) + x + bytes(len(x) % 2) for kind, x in chunks)
