"""Fill the pixels that hold no picture, so that the networks meet neither an edge nor a flat area.

Such blanks are transparent, or marked as having no data, and arrive as NaN. What is made of the
filling is thrown away.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from dmpjnet.resampling import blur, enlarge
from dmpjnet.restoring.thresholds.video import Blanks

_SHIFTS = 24  # in each of two rounds
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # turning by it spreads any number of directions evenly


def has_blanks(frames: Tensor) -> bool:
    """Whether any value is NaN."""
    return bool(frames.amax().isnan())  # quicker than asking each


def filled(frame: Tensor) -> Tensor:
    """Continue a (height, width, channel) picture smoothly, and add detail from nearby.

    The detail is copied in pieces, so that it has the picture's own noise and texture, and moves
    as the picture does.
    """
    if not has_blanks(frame):
        return frame
    known = ~frame.isnan().any(2)
    if not known.any():
        return frame.nan_to_num(0.0)
    picture = frame.detach().float().movedim(2, 0).where(known, 0.0)
    smooth = _smooth(picture, known.float()[None], Blanks.smoothing)
    detail = (picture - smooth).where(known, 0.0).flatten(1)[:, _sources(known.numpy())]
    # Among scattered blanks, detail from elsewhere would look like noise.
    between = _smooth(picture, known.float()[None], Blanks.interpolation)
    samples = picture[:, known]
    guess = between.where(_closed(known), smooth + detail).clamp(samples.min(), samples.max())
    return frame.where(~frame.isnan(), guess.movedim(0, 2).to(frame.dtype))


def _closed(known: Tensor) -> Tensor:
    """Add the narrow gaps to the known pixels: a morphological closing."""
    side = Blanks.narrow + 1
    return torch.from_numpy(ndimage.grey_closing(known.numpy(), (side, side)))


def _smooth(weighted: Tensor, weights: Tensor, width: float) -> Tensor:
    """Take local means of the known pixels, from ever further away where there are few."""
    if weights.numel() == 1:
        return weighted / weights
    sums, shares = (functional.avg_pool2d(x, 2, ceil_mode=True) for x in (weighted, weights))
    wider = enlarge(_smooth(sums, shares, 1.0), (weights.shape[1], weights.shape[2]))
    return (blur(weighted, width) + Blanks.lean * wider) / (blur(weights, width) + Blanks.lean)


def _sources(known: np.ndarray) -> Tensor:
    """Give each pixel the flat index of a known one, by shifting those into the blanks.

    Long shifts come first, so that the pieces are large. A blank that none reaches keeps its own.
    """
    height, width = known.shape
    sources, known = np.arange(known.size, dtype=np.int32).reshape(known.shape), known.copy()
    turns = np.exp(1j * _GOLDEN_ANGLE * np.arange(2 * _SHIFTS))
    for shift in (np.tile(np.geomspace(*Blanks.shifts, _SHIFTS), 2) * turns).round():
        down, across = int(shift.imag), int(shift.real)
        if abs(down) < height and abs(across) < width:
            to, start = (
                np.s_[max(0, i) : height + min(0, i), max(0, j) : width + min(0, j)]
                for i, j in ((down, across), (-down, -across))
            )
            new = known[start] & ~known[to]
            sources[to][new] = sources[start][new]
            known[to] |= new
    return torch.from_numpy(sources)
