"""Read a Matroska file's stated size and set its display aspect ratio, which PyAV cannot."""

import mmap
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

_ROOM = "~room~for~the~display~shape~"
_ENTRY, _NAME, _VIDEO, _VOID = b"\xae", b"\x53\x6e", b"\xe0", b"\xec"
_WIDTH, _HEIGHT, _UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"
_RATIO = b"\x03"  # the unit that says: these two numbers are only a shape


def is_cut_short(path: Path) -> bool:
    """Whether the file is smaller than its header states. A live recording states no size."""
    with path.open("rb") as file:
        head = file.read(256)
    start, end = _extent(head, _extent(head, 0)[1])
    unknown = (end - start + 1).bit_count() == 1 and (end - start).bit_length() % 7 == 0
    return not unknown and path.stat().st_size < end


def reserve(tags: dict[str, str]) -> None:
    """Pad a new track's title, to leave room in the header for `set_display_shape`."""
    tags["title"] = tags.get("title", "") + _ROOM


def set_display_shape(path: Path, shape: Fraction) -> None:
    """Write the aspect ratio into the room that `reserve` left, in a file without checksums."""
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        # FFmpeg gives each track entry a size of eight bytes.
        start = data.rfind(_ENTRY + b"\x01\0\0\0", 0, data.find(_ROOM.encode())) + 9
        end = start + int.from_bytes(data[start - 7 : start])
        entry = dict(_elements(data[start:end]))
        video = dict(_elements(entry[_VIDEO]))
        video |= {_WIDTH: shape.numerator.to_bytes(4), _HEIGHT: shape.denominator.to_bytes(4)}
        entry[_VIDEO] = _joined(video | {_UNIT: _RATIO})
        entry[_NAME] = entry[_NAME].removesuffix(_ROOM.encode())
        kept = _joined({key: body for key, body in entry.items() if body and key != _VOID})
        spare = end - start - len(kept) - 2
        data[start:end] = kept + _joined({_VOID: bytes(spare)})


def _extent(data: bytes, at: int) -> tuple[int, int]:
    """Find the start and end of an element's body. Leading zeros give each number's width."""
    at += 9 - data[at].bit_length()
    width = 9 - data[at].bit_length()
    return at + width, at + width + int.from_bytes(data[at : at + width]) - (1 << 7 * width)


def _elements(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    while data:
        start, end = _extent(data, 0)
        yield data[: 9 - data[0].bit_length()], data[start:end]
        data = data[end:]


def _joined(elements: dict[bytes, bytes]) -> bytes:
    def sized(body: bytes) -> bytes:
        width = ((len(body) + 1).bit_length() + 6) // 7
        return (len(body) + (1 << 7 * width)).to_bytes(width) + body

    return b"".join(key + sized(body) for key, body in elements.items())
