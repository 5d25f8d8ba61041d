"""Estimate white noise in video, for the models that must be given its level."""

from torch import Tensor
from torch.nn import functional

from dmpjnet.metrics import PEAK

_BLOCK = 8  # pixels on a side
_CLIPPED = 2.5  # deviations; nearer to black or white, clipping hides part of the noise
_BARS = 24  # levels from black and white, within which bars and titles usually lie
_MIDTONES = 85  # levels from black and white, which is far enough for any noise
_LEAST_UNCLIPPED = 0.02  # share of the blocks; with fewer, all blocks are used
_AGREEMENT = 1.2  # the largest ratio of two readings of the same white noise
_PLAINEST, _LEAST_BLOCKS = 0.1, 16  # the share of the blocks that is measured, and their number


def video_noise(frames: Tensor) -> float:
    """Estimate the noise deviation of (frame, height, width, channel) video on a 0-255 scale.

    It is the larger of two readings. Codecs drop the noise of colour, so luminance is read, in its
    plainest blocks. Those may be a bar or a title, so colour, which has little texture, too.
    """
    if min(frames.shape[1:3]) < 3:
        return 0.0
    frames = frames.detach().float()
    grey = frames.mean(-1)
    smooth = functional.avg_pool2d(grey, 3, 1)
    variance, brightness = frames.shape[-1] * _variances(grey), _by_block(smooth).mean(0)
    # Judged at coarse scales, or the blocks whose noise is weak by chance would be chosen.
    texture = (_by_block(smooth.square()) - _by_block(smooth).square()).mean(0)
    usable = variance > 0  # unlike bars and titles
    room = PEAK / 2 - (brightness - PEAK / 2).abs()
    unclipped = usable & (room > (_CLIPPED * variance.sqrt()).clamp(_BARS, _MIDTONES))
    usable = unclipped if unclipped.float().mean() > _LEAST_UNCLIPPED else usable
    count = max(_LEAST_BLOCKS, int(_PLAINEST * usable.sum()))
    plainest = variance[usable][texture[usable].argsort()[:count]]
    if not len(plainest):
        return 0.0
    colour = _variances((frames[..., 0] - frames[..., -1]) / 2**0.5)[usable]
    lower, higher = sorted(float(x.median().sqrt()) for x in (plainest, colour))
    # In a single picture no texture cancels, so the two readings must agree.
    return min(higher, _AGREEMENT * lower) if len(frames) == 1 and colour.any() else higher


def _variances(frames: Tensor) -> Tensor:
    """The variance of white noise that would explain each block's finest detail."""
    detail = frames.diff(2, 1).diff(2, 2) / 6
    if len(frames) > 1 and (change := detail.diff(1, 0)).any():
        detail = change[change.flatten(1).any(1)] / 2**0.5  # texture that stands still cancels
    return _by_block(detail.square()).mean(0)


def _by_block(frames: Tensor) -> Tensor:
    """The mean of each block, as (frame, block)."""
    return functional.avg_pool2d(frames, _BLOCK, ceil_mode=True).flatten(1)
