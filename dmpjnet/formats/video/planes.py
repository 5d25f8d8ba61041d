"""Convert between a frame's stored planes and floating-point RGB, without clipping or loss."""

from typing import Any

import av
import numpy as np

from dmpjnet.formats.video.frames import transparent
from dmpjnet.formats.video.images.gif import paletted

_DEPTHS = ("", "9le", "10le", "12le", "14le", "16le")
_FAMILIES = (
    *(f"yuv{kind}{ratio}p" for kind in ("", "a", "j") for ratio in (420, 422, 444, 440, 411, 410)),
    *("gbrp", "gbrap", "gray"),
)
_PLANAR = [f + depth for f in _FAMILIES for depth in _DEPTHS if f + depth in av.video.format.names]
# The weights of red and blue in luma, by the matrix numbers of ITU-T H.273. Others are as BT.601.
_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_FULL_RANGE = 2


def has_alpha(layout: Any) -> bool:
    """Whether a pixel format has an alpha channel."""
    return not layout.has_palette and any(part.is_alpha for part in layout.components)


def nearest(layouts: list[str], layout: Any) -> str:
    """Choose the pixel format among `layouts` that loses least of `layout`."""
    best = av.codec.find_best_pix_fmt_of_list(layouts, layout, has_alpha(layout))[0]
    return best.name if best else layouts[0]


def converted(frame: Any, layout: str) -> Any:
    """Convert a frame to another pixel format, keeping its colour range."""
    if frame.format.name == layout:
        return frame
    if layout == "pal8":  # FFmpeg would dither to a fixed palette
        indices, palette = paletted(frame.to_ndarray(format="rgb24"))
        pair: Any = indices, np.insert(palette, 0, 255, 1)  # its colours are ARGB
        return av.VideoFrame.from_ndarray(pair, layout)
    if frame.format.is_rgb != av.VideoFormat(layout).is_rgb:
        return frame.reformat(format=layout)
    return frame.reformat(
        format=layout, src_color_range=frame.color_range, dst_color_range=frame.color_range
    )


class Planes:
    """A frame whose pixels can be read and replaced, whole or one field at a time."""

    def __init__(self, frame: Any) -> None:
        layout = frame.format
        name = "gbrp" if layout.has_palette else layout.name
        self.frame = frame = converted(frame, name if name in _PLANAR else nearest(_PLANAR, layout))
        frame.make_writable()
        bits = frame.format.components[0].bits
        self._top, kind = 2**bits - 1, np.dtype("u1" if bits == 8 else "<u2")
        planes = [np.frombuffer(p, kind).reshape(p.height, -1)[:, : p.width] for p in frame.planes]
        self._planes, self._clear = planes[:3], transparent(planes[3]) if planes[3:] else None
        self._steps = [round(frame.height / len(self._planes[-1]))]
        self._steps.append(round(frame.width / self._planes[-1].shape[1]))
        self._matrix, self._zero = _to_rgb(frame, bits)

    def read(self, rows: slice, hidden: bool = False) -> np.ndarray:
        """Read these rows as (height, width, 1 or 3) with black at 0 and white at 255.

        Transparent pixels are NaN, unless their `hidden` colours are asked for. In memory the
        colours stay plane by plane, which is faster to work on.
        """
        first, *others = (p[rows] - zero for p, zero in zip(self._planes, self._zero, strict=True))
        picture = self._matrix[:, :1, None] * first
        if others:
            colours = np.tensordot(self._matrix[:, 1:], others, 1)
            for axis in (2, 1):
                places = np.arange(picture.shape[axis]) // self._steps[axis - 1]
                colours = colours.take(places, axis, mode="clip")
            picture += colours
        if self._clear is not None and not hidden:
            picture[:, self._clear[rows]] = np.nan
        return np.moveaxis(picture, 0, 2)

    def replace(self, rows: slice, picture: np.ndarray) -> None:
        """Put `picture` in place of what `read` gave. Alpha, and what it hides, stay."""
        if self._clear is not None:
            picture = np.where(self._clear[rows, :, None], self.read(rows, hidden=True), picture)
        values = np.tensordot(np.linalg.inv(self._matrix), np.moveaxis(picture, 2, 0), 1)
        for index, (plane, samples) in enumerate(zip(self._planes, values, strict=True)):
            field = plane[rows]
            if index:
                samples = _means(samples, self._steps[0], field.shape[0])
                samples = _means(samples.T, self._steps[1], field.shape[1]).T
            field[:] = np.rint(samples + self._zero[index]).clip(0, self._top)


def _means(samples: np.ndarray, step: int, count: int) -> np.ndarray:
    """Average rows in `count` groups of `step`. If they run out, the last row is repeated."""
    if (lacking := count * step - len(samples)) > 0:
        samples = np.pad(samples, ((0, lacking), (0, 0)), "edge")
    return np.asarray(sum(samples[start : count * step : step] for start in range(step))) / step


def _to_rgb(frame: Any, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes the planes' samples to RGB, and what to subtract from them first."""
    name, full = frame.format.name, 255 / (2**bits - 1)
    if name.startswith("gray"):
        return np.full((1, 1), full, np.float32), np.zeros(1, np.float32)
    if name.startswith("gbr"):
        return np.eye(3, dtype=np.float32)[[2, 0, 1]] * full, np.zeros(3, np.float32)
    red, blue = _WEIGHTS.get(frame.colorspace, (0.299, 0.114))
    luma = np.array([red, 1 - red - blue, blue])
    matrix = np.linalg.inv(
        [luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)]
    )
    unit, limited = 2 ** (bits - 8), frame.color_range != _FULL_RANGE and "j" not in name
    gains = 255 / (unit * np.array([219, 224, 224])) if limited else full
    zero = unit * np.array([16 * limited, 128, 128], np.float32)
    return (matrix * gains).astype(np.float32), zero
