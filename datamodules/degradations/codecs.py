"""A round trip through compression, for (3, time, height, width) clips on a 0-255 scale."""

import io
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import av
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from dmpjnet.metrics import PEAK
from dmpjnet.resampling import enlarge, halve

# BT.601 in its limited range, done here so that it is exact and the same on every machine.
_BT601 = [[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]
_TO_YUV = torch.tensor(_BT601) / PEAK
_OFFSETS = torch.tensor([16.0, 128, 128]).view(3, 1, 1, 1)


class Compression:
    """A codec as a degradation, of (frame, height, width, channel) clips."""

    def __init__(self, name: str, level: int | None = None) -> None:
        self._codec: Callable[[Tensor], Tensor] = subsampled
        if name == "jpeg":
            self._codec = partial(through_jpeg, quality=60 if level is None else level)
        elif name == "h264":
            self._codec = partial(through_h264, crf=28 if level is None else level)

    def __call__(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        return in_colour(self._codec, clean.movedim(-1, 0)).movedim(0, -1)


def in_colour(codec: Callable[[Tensor], Tensor], clip: Tensor) -> Tensor:
    """Put a clip through a codec, also if it is grey."""
    coded = codec(clip.expand(3, -1, -1, -1))
    return coded if len(clip) == 3 else coded.mean(0, keepdim=True)


def subsampled(clip: Tensor) -> Tensor:
    """Halve the resolution of colour (4:2:0), as nearly all video does."""
    return _to_rgb(_to_yuv420p(clip), clip, smooth=False)


def through_jpeg(clip: Tensor, quality: int, subsampling: int = 2) -> Tensor:
    """Each frame as a JPEG. Its colour is 4:4:4, 4:2:2 or 4:2:0, for a `subsampling` of 0 to 2."""
    decoded = []
    for frame in clip.clamp(0, PEAK).round().byte().permute(1, 2, 3, 0).numpy():
        file = io.BytesIO()
        Image.fromarray(frame).save(file, "JPEG", quality=quality, subsampling=subsampling)
        decoded.append(np.asarray(Image.open(file)))
    return torch.from_numpy(np.stack(decoded)).permute(3, 0, 1, 2).float()


def through_h264(clip: Tensor, crf: int, preset: str = "medium", smooth: bool = False) -> Tensor:
    """The clip as x264 encodes it. Players repeat the colour samples, or `smooth` them."""
    pictures = [av.VideoFrame.from_ndarray(planes, "yuv420p") for planes in _to_yuv420p(clip)]
    encoder, decoder = av.CodecContext.create("libx264", "w"), av.CodecContext.create("h264", "r")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height = pictures[0].width, pictures[0].height
    encoder.pix_fmt = "yuv420p"
    encoder.time_base, encoder.options = Fraction(1, 25), {"crf": str(crf), "preset": preset}
    encoder.options["x264-params"] = "cpu-independent=1"  # or AVX-512 makes every run differ
    encoder.thread_count = decoder.thread_count = 1  # or the result would depend on the cores
    for index, picture in enumerate(pictures):
        picture.pts = index
    packets = [packet for picture in (*pictures, None) for packet in encoder.encode(picture)]
    decoded = [frame.to_ndarray() for data in (*packets, None) for frame in decoder.decode(data)]
    return _to_rgb(np.stack(decoded), clip, smooth)


def _to_yuv420p(clip: Tensor) -> np.ndarray:
    """Each frame as yuv420p lays it out."""
    padding = 0, clip.shape[3] % 2, 0, clip.shape[2] % 2
    even = functional.pad(clip.clamp(0, PEAK), padding, "replicate")
    luma, *colours = torch.tensordot(_TO_YUV, even, 1) + _OFFSETS
    planes = torch.cat([x.flatten(1) for x in (luma, *map(halve, colours))], 1)
    return planes.round().byte().unflatten(1, (-1, luma.shape[2])).numpy()


def _to_rgb(planes: np.ndarray, like: Tensor, smooth: bool) -> Tensor:
    """The inverse of `_to_yuv420p`, cropped to the size of `like`."""
    height, width = 2 * planes.shape[1] // 3, planes.shape[2]
    luma, colours = torch.from_numpy(planes).float().tensor_split([height], 1)
    colours = colours.reshape(len(luma), 2, height // 2, width // 2).transpose(0, 1)
    colours = (enlarge if smooth else functional.interpolate)(colours, (height, width))
    clip = torch.tensordot(_TO_YUV.inverse(), torch.cat([luma[None], colours]) - _OFFSETS, 1)
    return clip[..., : like.shape[2], : like.shape[3]].clamp(0, PEAK).round()
