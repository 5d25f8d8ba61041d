"""Choose an encoding: the file's codec if possible, and else one of like quality."""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import av

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.demuxing import decode, open_container, picture_of, side_data
from dmpjnet.formats.video.planes import nearest

os.environ.setdefault("SVT_LOG", "0")  # or the AV1 encoder prints its settings

_ENCODERS = {
    "h264": ("libx264", "libx264rgb"),
    "hevc": ("libx265",),
    "av1": ("libsvtav1",),
    "vp8": ("libvpx",),
    "vp9": ("libvpx-vp9",),
    "prores": ("prores_ks",),
}
_LOSSLESS_CLASS = ("ffv1", "png", "h264", "vp9")
_MASTERING_CLASS = ("prores", *_LOSSLESS_CLASS)
_LOSSY_CLASS = ("h264", "vp9", "hevc", "mpeg2video", "vp8")
# Near enough to lossless that no new artefacts show.
_CRF = dict.fromkeys(("libx264", "libx264rgb", "libx265", "libsvtav1"), 12)
_CRF |= {"libvpx-vp9": 10, "libvpx": 4}
_OPTIONS = {
    "libvpx": {"b": "50M", "auto-alt-ref": "0"},
    "libvpx-vp9": {"b": "0"},
    # Each frame that it looks ahead is kept in memory. Slower presets save little at this quality.
    "libx264": {"rc-lookahead": "10", "preset": "faster", "thread_type": "frame"},
    "libx265": {"x265-params": "log-level=none"},
}
_WITHOUT_LOSS = {
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libx265": {"x265-params": "log-level=none:lossless=1"},
    "libvpx-vp9": {"lossless": "1"},
    "libsvtav1": {"svtav1-params": "lossless=1"},
    "jpeg2000": {"pred": "dwt53"},
}
_LOSSLESS_FIELDS = {
    "hevc": r"transquant_bypass_enabled_flag +1 = 1",
    "av1": r"base_q_idx +0+ = 0",
}
_PRORES = {"apco": "0", "apcs": "1", "apcn": "2", "apch": "3", "ap4h": "4", "ap4x": "5"}


@dataclass(frozen=True)
class Encoding:
    """One way to write a video file.

    Attributes:
        encoder: FFmpeg's name for the encoder.
        layout: FFmpeg's name for the pixel format.
        options: The encoder's options.
        inherits: Whether the new stream starts as a copy of the old one's header.
        exact: Whether `layout` has the old pixels' colour model, depth, chroma and alpha.
        copied: The indices of the streams that are copied as they are.
        muxer_options: FFmpeg's options for the container.
    """

    encoder: str
    layout: str
    options: dict[str, str]
    inherits: bool
    exact: bool
    copied: tuple[int, ...] = ()
    muxer_options: dict[str, str] = field(default_factory=dict)


def encodings(path: Path, codec: str | None, crf: int | None) -> Iterator[Encoding]:
    """Yield encodings to try, best first. Keeping the pixel format outranks keeping the codec."""
    first = next(decode(path, {"export_side_data": "venc_params"}))
    with open_container(path) as container:
        source = picture_of(container).codec_context
        original, tag, profile = source.codec.canonical_name, source.codec_tag, source.profile or ""
        lossless = crf is None and _is_lossless(container, first)
        mastering = source.codec.intra_only and original != "mjpeg"
        # Restoring makes new colours, and only AVI is sure to hold a new palette for each frame.
        barred = None if container.format.name == "avi" else "pal8"
    others = _LOSSLESS_CLASS if lossless else _MASTERING_CLASS if mastering else _LOSSY_CLASS
    wanted = (codec,) if codec else dict.fromkeys((original, *others))
    found = [c for name in wanted for c in map(_encoder, _ENCODERS.get(name, (name,))) if c]
    if not found:
        raise DmpjnetError(f"There is no video encoder '{codec}'. Try h264, hevc, prores or ffv1.")
    if crf is not None and found[0].name not in _CRF:
        raise DmpjnetError(
            f"{path} would be written as {found[0].canonical_name}, which has no --crf. Drop it, "
            "or add --codec h264."
        )
    paletted = first.format.has_palette
    for exact in (True, False):
        for encoder in found:
            layouts = [layout.name for layout in encoder.video_formats or ()]
            layouts = [name for name in layouts or (first.format.name, "bgr24") if name != barred]
            direct = [name for name in layouts if name != "pal8"]
            layout = nearest(direct, av.VideoFormat("gbrp") if paletted else first.format)
            layout = first.format.name if first.format.name in layouts else layout
            if _is_like(av.VideoFormat(layout), first.format) != exact:
                continue
            options = _options(encoder.name, lossless, crf)
            if encoder.name == "libx265":
                options["x265-params"] += _hdr_settings(first)
            same = encoder.canonical_name == original and exact
            if same and original == "prores" and tag in _PRORES:
                options["profile"] = _PRORES[tag]
            if same and profile.startswith("DNXHR"):
                options["profile"] = profile.lower().replace(" ", "_")
            for inherits in (True, False) if same else (False,):
                yield Encoding(encoder.name, layout, options, inherits, exact)


def _is_like(one: Any, other: Any) -> bool:
    """Whether two pixel formats hold the same samples, in whatever order."""

    def samples(layout: Any) -> tuple[int, ...]:
        depths = (part.bits for part in layout.components)
        model = layout.is_rgb, layout.has_palette
        return *model, layout.chroma_width(4), layout.chroma_height(4), *depths

    return samples(one) == samples(other)


def _encoder(name: str) -> Any:
    with suppress(ValueError):
        encoder = av.Codec(name, "w")
        return encoder if encoder.type == "video" else None
    return None


def _is_lossless(container: Any, first: Any) -> bool:
    stream = picture_of(container)
    codec = stream.codec_context.codec
    if codec.canonical_name in ("h264", "vp9"):
        parameters = side_data(first).get("VIDEO_ENC_PARAMS")
        return parameters is not None and parameters.qp == 0
    if pattern := _LOSSLESS_FIELDS.get(codec.canonical_name):
        return bool(re.search(pattern, _headers(container, stream)))
    return bool(codec.lossless)


def _headers(container: Any, stream: Any) -> str:
    """List the header fields of a stream's first frame, which FFmpeg gives only as a log."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    try:
        with av.logging.Capture() as log, suppress(av.FFmpegError):
            av.BitStreamFilterContext("trace_headers", stream).filter(next(container.demux(stream)))
    finally:
        av.logging.set_level(level)
    return "".join(message for *_, message in log)


def _options(encoder: str, lossless: bool, crf: int | None) -> dict[str, str]:
    # Without B-frames, packets come in the frames' order, and any container can store their times.
    options = {"bf": "0"} | _OPTIONS.get(encoder, {})
    if lossless and encoder in _WITHOUT_LOSS:
        return options | _WITHOUT_LOSS[encoder]
    if encoder in _CRF:
        return options | {"crf": str(_CRF[encoder] if crf is None else crf)}
    return options | ({} if encoder == "dnxhd" else {"qmin": "1", "qmax": "2"})


def _hdr_settings(frame: Any) -> str:
    """Turn a frame's HDR10 metadata into x265 settings, since x265 would drop it otherwise."""
    carried, settings = side_data(frame), []
    if "MASTERING_DISPLAY_METADATA" in carried:
        parts = struct.unpack_from("20i", carried["MASTERING_DISPLAY_METADATA"])
        ratios = zip(parts[::2], parts[1::2], strict=True)
        *colours, dark, bright = (a / (b or 1) for a, b in ratios)
        red, green, blue, white = (
            f"({round(50_000 * colours[i])},{round(50_000 * colours[i + 1])})" for i in (0, 2, 4, 6)
        )
        light = f"({round(10_000 * bright)},{round(10_000 * dark)})"
        settings.append(f"master-display=G{green}B{blue}R{red}WP{white}L{light}")
    if "CONTENT_LIGHT_LEVEL" in carried:
        brightest, average = struct.unpack_from("2I", carried["CONTENT_LIGHT_LEVEL"])
        settings.append(f"max-cll={brightest},{average}")
    return "".join(f":{setting}" for setting in settings)
