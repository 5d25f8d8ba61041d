"""Open a video file and decode its picture."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import parsing
from dmpjnet.formats.video import matroska


@contextmanager
def open_container(path: Path) -> Iterator[Any]:
    """Open a media file, and only that file: a playlist in disguise may name others."""
    options = {"protocol_whitelist": "none"}
    with (
        path.open("rb") as file,
        av.open(file, "r", options=options, metadata_errors="surrogateescape") as container,
    ):
        yield container


def picture_of(container: Any) -> Any:
    """Find the first video stream that is not cover art, or None."""
    return next(iter(pictures_of(container)), None)


def pictures_of(container: Any) -> list[Any]:
    """List the video streams that are not cover art."""
    cover = av.stream.Disposition.attached_pic
    return [stream for stream in container.streams.video if not stream.disposition & cover]


def decode(path: Path, options: dict[str, str] | None = None) -> Iterator[Any]:
    """Yield the video stream's frames in order. A truncated file raises once its end is reached."""
    with parsing(path), open_container(path) as container:
        stream = picture_of(container)
        decoder = stream.codec_context
        if container.format.name.startswith("matroska") and matroska.is_cut_short(path):
            raise DmpjnetError(f"{path} is truncated. Copy or export it again.")
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1":  # FFmpeg's native VP8 and VP9 decoders drop the alpha
            decoder = av.CodecContext.create("libvpx" + "-vp9" * (decoder.name == "vp9"), "r")
        decoder.options = options or {}
        packets, reached = 0, 0.0
        for packet in container.demux():
            if packet.pts is not None:
                reached = max(reached, (packet.pts + (packet.duration or 0)) * packet.time_base)
            # An empty packet with a time repeats a frame; to a decoder it would mean the end.
            if packet.stream is stream and (packet.size or packet.dts is None):
                packets += bool(packet.size)
                for frame in decoder.decode(packet):
                    frame.time_base = stream.time_base
                    yield frame
        # Some containers just end where they were cut, without an error.
        promised = (container.duration or 0) / av.time_base
        counted = bool(stream.frames) and packets >= stream.frames
        if container.format.name == "avi":  # its duration is cut to fit, but its count is not
            promised = max(promised, float(stream.frames * stream.time_base))
        tolerance = 2.5 / float(stream.guessed_rate or 1)  # seconds: two and a half frames
        if not packets or (not counted and reached < promised - tolerance):
            raise DmpjnetError(
                f"{path} is truncated: it ends at {float(reached):.1f} s of {promised:.1f} s. "
                "Copy or export it again."
            )


def side_data(frame: Any) -> dict[str, Any]:
    """Get a frame's side data, such as its display matrix, by the name of each kind."""
    return {kind.name: data for kind, data in frame.side_data.items()}
