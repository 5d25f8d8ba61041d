"""The `bars` stage: find the picture within black bars, whose sharp edges would hide a blur."""

from torch import Tensor

from dmpjnet.restoring.thresholds.video import Bars


def picture_area(clip: Tensor) -> tuple[slice, slice]:
    """Find the rows and columns of a (frame, height, width, channel) clip that are not bars."""
    brightest = clip.amax(0).amax(2).float()
    return _span(brightest), _span(brightest.T)


def _span(lines: Tensor) -> slice:
    start, stop = _bar(lines), len(lines) - _bar(lines.flip(0))
    return slice(start, stop) if stop - start >= Bars.ripple else slice(None)


def _bar(lines: Tensor) -> int:
    """Count the first lines that belong to a bar. It ends at half the picture's brightness."""
    means = lines.mean(1)
    lit = int(((lines.amax(1) > Bars.max_peak) | (means > Bars.max_mean)).int().argmax())
    edge = means[lit : lit + Bars.ripple]
    dark = lit + int((edge >= edge.max() / 2).int().argmax())
    return dark and dark + Bars.blended
