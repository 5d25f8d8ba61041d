"""Find the picture within black bars. A bar's edge is sharp in any footage, and would ring."""

from torch import Tensor

_PEAK, _MEAN = 32, 6  # of a line of a bar, on a 0-255 scale
_BLOCK = 16  # lines; compression ripples this far into a bar
_BLENDED = 2  # lines of the picture that scaling and subsampled colour mix with the bar


def within(clip: Tensor) -> tuple[slice, slice]:
    """The rows and columns of a (frame, height, width, channel) clip that hold its picture."""
    brightest = clip.amax(0).amax(2).float()
    return _span(brightest), _span(brightest.T)


def _span(lines: Tensor) -> slice:
    start, stop = _bar(lines), len(lines) - _bar(lines.flip(0))
    return slice(start, stop) if stop - start >= _BLOCK else slice(None)


def _bar(lines: Tensor) -> int:
    """How many of the first lines belong to a bar."""
    means = lines.mean(1)
    lit = int(((lines.amax(1) > _PEAK) | (means > _MEAN)).int().argmax())
    edge = means[lit : lit + _BLOCK]
    dark = lit + int((edge >= edge.max() / 2).int().argmax())
    return dark and dark + _BLENDED
