"""The interface of all footage: read its frames, and write a copy with other pixels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError

MAX_PIXELS = 8192 * 4320
#: Takes a frame as its track gave it, and returns what replaces it.
Edit = Callable[[Any], Any]


@dataclass(frozen=True)
class Track:
    """Frames that belong together: a video, one of its fields, or one channel of a stack.

    Attributes:
        frames: Starts a new pass over them. Each is an array of (height, width, 1 or 3) floats,
            which are not clipped. They are NaN where it is transparent or has no data.
        displayed: Whether black is 0 and white 255, as on a screen. If not, they are in an
            instrument's units.
        period: If above 1, the frames hold the planes of a colour mosaic with this period.
    """

    frames: Callable[[], Iterator[Any]]
    displayed: bool = True
    period: int = 1


class Footage:
    """A video, a stack, an animation, an image or a folder of frames.

    Attributes:
        length: The number of frames, if it is known without decoding them.
        work: The number of frames in all tracks together. `prepare` sets it.
        deep: Whether the first frame has more than 8 bits. Reading that frame sets it.
        notes: What the user should know of a copy, though it is no loss. `prepare` sets it.
    """

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.files = path, files
        self.length: int | None = None
        self.work = 0
        self.deep = False
        self.notes: list[str] = []

    def frames(self) -> Iterator[np.ndarray]:
        """Yield the frames as displayed: (height, width, 1 or 3) float32 on a 0-255 scale."""
        first = None
        for name, pixels in self._decode():
            self.deep = self.deep if first else pixels.dtype != np.uint8
            frame = colours_of(pixels).astype(np.float32)
            first = first or frame.shape
            check_same(name, frame.shape, first)
            yield frame if pixels.dtype == np.uint8 else frame / 257

    def prepare(self, codec: str | None = None, crf: int | None = None) -> list[str]:
        """Check that all frames can be read and a copy written, and list what a copy will lose."""
        raise NotImplementedError

    def tracks(self) -> list[Track]:
        """List the tracks to restore. Call `prepare` first."""
        raise NotImplementedError

    def rewrite(self, target: Path, edits: Sequence[Iterator[Edit]]) -> None:
        """Write a copy, with an edit made to each frame of each track."""
        raise NotImplementedError

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        """Yield each frame's name for messages, and its upright pixels in 8 or 16 bits."""
        raise NotImplementedError


def unchanged(frame: Any) -> Any:
    """The edit that leaves a frame as it is."""
    return frame


def colours_of(pixels: np.ndarray) -> np.ndarray:
    """A view of (height, width, channel) pixels without their alpha."""
    return pixels[..., : 3 if pixels.shape[2] > 2 else 1]


def blanks_of(pixels: np.ndarray, no_data: float) -> np.ndarray:
    """Which colours of stored pixels are transparent, not finite, or the value for no data."""
    colours = colours_of(pixels)
    blanks = ~np.isfinite(colours) | (colours == no_data)
    if pixels.shape[2] > colours.shape[2]:
        blanks |= transparent(pixels[..., -1:])
    return np.asarray(blanks)


def transparent(alpha: np.ndarray) -> np.ndarray:
    """Where a frame shows nothing. An alpha that is 0 everywhere is taken to be unused."""
    return np.asarray((alpha == 0) & alpha.any())


def check_same(name: object, shape: tuple[int, ...], first: tuple[int, ...]) -> None:
    """Refuse a frame that is not of the first one's size and colours."""
    if shape != first:
        now, before = (f"{s[1]}×{s[0]} {'grey' if s[2] == 1 else 'colour'}" for s in (shape, first))
        raise DmpjnetError(
            f"{name} is {now}, but the frames before it are {before}. Convert it, or move it "
            "elsewhere."
        )


def quantise(frame: np.ndarray, deep: bool) -> np.ndarray:
    """Round a 0-255 frame to 16-bit integers if `deep`, else to 8-bit ones."""
    scaled = np.clip(frame, 0, 255) * (257 if deep else 1)
    return np.round(scaled).astype(np.uint16 if deep else np.uint8)


def check_pixels(path: Path, width: int, height: int) -> None:
    """Refuse frames past 8K before they are decoded."""
    if width * height > MAX_PIXELS:
        raise DmpjnetError(f"{path} is {width}×{height}, past the limit of 8192×4320. Shrink it.")
