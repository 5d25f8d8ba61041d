"""New pixels for a GIF."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

_EXTENSION, _CONTROL, _IMAGE, _END = b"!", b"!\xf9\x04", b",", b";"
_SCREEN = 13  # bytes before the global palette
_CLEAR = 255  # the index of transparent pixels
_OPAQUE_AND_LEFT, _TRANSPARENT_AND_CLEARED = 0b0100, 0b1001  # or it would show through the next


def with_pixels(old: bytes, frames: Sequence[np.ndarray]) -> bytes:
    """Replace each frame by a whole picture, which is shown for as long."""
    head, *blocks = _blocks(old)
    new, pictures, delay = [b"GIF89a" + head[6:]], iter(frames), bytes(2)
    for block in blocks:
        if block.startswith(_CONTROL):
            delay = block[4:6]
        elif not block.startswith(_IMAGE):
            new.append(block)
        elif (pixels := next(pictures, None)) is not None:
            flags = _TRANSPARENT_AND_CLEARED if pixels.shape[2] == 4 else _OPAQUE_AND_LEFT
            new += [_CONTROL, bytes([flags, *delay, _CLEAR, 0]), _encoded(pixels)]
            delay = bytes(2)
    return b"".join(new)


def paletted(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce RGB or RGBA pixels to indices and 256 colours, without dither, which is new noise."""
    colours, clear = pixels[..., :3].copy(), (pixels[..., 3:] < 128).any(2)
    colours[clear] = colours.reshape(-1, 3)[clear.argmin()]  # hidden colours need no place
    room = _CLEAR if pixels.shape[2] == 4 else 256
    shown = Image.fromarray(colours).quantize(room, dither=Image.Dither.NONE)
    palette = np.frombuffer(bytes(shown.getpalette() or ()).ljust(768, b"\0"), np.uint8)
    return np.where(clear, np.uint8(_CLEAR), np.asarray(shown)), palette.reshape(256, 3)


def _encoded(pixels: np.ndarray) -> bytes:
    """Make an image block with a palette of its own."""
    (indices, palette), buffer = paletted(pixels), io.BytesIO()
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    image.save(buffer, "GIF", optimize=False, interlace=False)
    block = next(x for x in _blocks(buffer.getvalue()) if x.startswith(_IMAGE))
    return block[:9] + b"\x87" + palette.tobytes() + block[10:]  # the flags of 256 local colours


def _blocks(gif: bytes) -> Iterator[bytes]:
    """Yield the header with its palette, each extension and image, and all that follows them."""
    at = _SCREEN + _palette_size(gif[10])
    yield gif[:at]
    while (kind := gif[at : at + 1]) not in (_END, b""):
        start, at = at, at + 1
        if kind in (_EXTENSION, _IMAGE):  # decoders skip stray bytes
            at += 1 if kind == _EXTENSION else 10 + _palette_size(gif[start + 9])
            while at < len(gif) and gif[at]:
                at += 1 + gif[at]
            at += 1
            yield gif[start:at]
    yield gif[at:] or _END


def _palette_size(flags: int) -> int:
    return 6 << (flags & 7) if flags & 0x80 else 0
