"""Video files. Writing keeps the codec, the size, each frame's time and the audio."""

from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import parsing
from dmpjnet.formats.video.frames import Footage, check_pixels, open_container, quantise

# Encoder and settings for each codec, near enough to lossless that no new artefacts show.
_ENCODERS = {
    "h264": ("libx264", {"crf": "12"}),
    "hevc": ("libx265", {"crf": "12", "x265-params": "log-level=none"}),
    "vp8": ("libvpx", {"crf": "4", "b": "50M"}),
    "vp9": ("libvpx-vp9", {"crf": "10", "b": "0"}),
    "mpeg4": ("mpeg4", {"qmin": "1", "qmax": "2"}),
    "mjpeg": ("mjpeg", {"qmin": "1", "qmax": "2"}),
    "ffv1": ("ffv1", {}),
    "png": ("png", {}),
    "rawvideo": ("rawvideo", {}),
}


class VideoFile(Footage):
    """The first video stream of a file. A phone's rotation is applied to the pixels."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, [path])
        with parsing(path), open_container(path) as container:
            if not container.streams.video:
                raise DmpjnetError(f"{path} has no video stream. Name a video file.")
            stream = container.streams.video[0]
            check_pixels(path, stream.width, stream.height)
            self.length = stream.frames or None
        self._times: deque[int | None] = deque()

    def _decode(self) -> Iterator[tuple[object, np.ndarray]]:
        self._times.clear()
        with parsing(self.path), open_container(self.path) as container:
            stream = container.streams.video[0]
            packets, reached = 0, 0.0
            for packet in container.demux():
                if packet.pts is not None:
                    reached = max(reached, (packet.pts + (packet.duration or 0)) * packet.time_base)
                if packet.stream is not stream:
                    continue
                packets += bool(packet.size)
                for frame in packet.decode():
                    self._times.append(frame.pts)
                    deep = frame.format.components[0].bits > 8
                    layouts = (
                        ("gray", "gray16le")
                        if "gray" in frame.format.name
                        else ("rgb24", "rgb48le")
                    )
                    pixels = np.atleast_3d(frame.to_ndarray(format=layouts[deep]))
                    yield (
                        f"{self.path}, at {frame.time or 0:.2f} s,",
                        np.rot90(pixels, round(frame.rotation / 90)),
                    )
            # Some containers just end where they were cut, without an error.
            promised = (container.duration or 0) / av.time_base
            counted = bool(stream.frames) and packets >= stream.frames
            if not packets or (
                not counted and reached < promised - 2.5 / float(stream.guessed_rate or 1)
            ):
                raise DmpjnetError(
                    f"{self.path} is truncated: it ends at {float(reached):.1f} s of "
                    f"{promised:.1f} s. Copy or export it again."
                )

    def write(self, target: Path, frames: Iterable[np.ndarray]) -> None:
        frames = iter(frames)
        first = next(frames)
        with open_container(self.path) as source, av.open(str(target), "w") as output:
            original = source.streams.video[0]
            stream = _add_stream(output, original, *first.shape[:2])
            copies = {
                audio.index: output.add_stream_from_template(audio)
                for audio in source.streams.audio
            }
            sound = (p for p in source.demux() if p.stream.index in copies and p.dts is not None)
            waiting = next(sound, None)

            def copy_sound(until: float) -> None:
                nonlocal waiting
                while waiting is not None and waiting.dts * waiting.time_base <= until:
                    waiting.stream = copies[waiting.stream.index]
                    output.mux(waiting)
                    waiting = next(sound, None)

            tick = 1 / (Fraction(original.guessed_rate or 25) * original.time_base)
            for index, pixels in enumerate(chain([first], frames)):
                frame = self._frame(pixels, stream)
                moment = self._times.popleft()
                frame.pts = round(index * tick) if moment is None else moment
                frame.time_base, frame.duration = original.time_base, round(tick)
                output.mux(stream.encode(frame))
                copy_sound(frame.pts * original.time_base)
            output.mux(stream.encode(None))
            copy_sound(float("inf"))

    def _frame(self, pixels: np.ndarray, stream: Any) -> Any:
        samples = quantise(pixels, self.deep)
        grey = samples.shape[2] == 1
        layout = (("gray", "gray16le") if grey else ("rgb24", "rgb48le"))[self.deep]
        frame = av.VideoFrame.from_ndarray(samples[..., 0] if grey else samples, format=layout)
        codec = stream.codec_context
        if not stream.pix_fmt.startswith("yuv"):
            return frame
        return frame.reformat(
            format=stream.pix_fmt,
            dst_colorspace={1: "ITU709", 9: "BT2020"}.get(codec.colorspace, "ITU601"),
            dst_color_range="JPEG" if codec.color_range == 2 else "MPEG",
        )


def _add_stream(output: Any, original: Any, height: int, width: int) -> Any:
    source = original.codec_context
    fallback = "vp9" if output.format.name == "webm" else "h264"
    encoder, options = _ENCODERS.get(source.codec.canonical_name, _ENCODERS[fallback])
    stream = output.add_stream(encoder, rate=original.guessed_rate or 25, options=dict(options))
    stream.width, stream.height = width, height
    layouts = [layout.name for layout in stream.codec_context.codec.video_formats or ()]
    stream.pix_fmt = source.pix_fmt if source.pix_fmt in layouts or not layouts else layouts[0]
    if encoder != "mpeg4" and output.format.name != "avi":  # these two need a coarse clock
        stream.time_base = stream.codec_context.time_base = original.time_base
    for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
        setattr(stream.codec_context, tag, getattr(source, tag))
    if aspect := original.sample_aspect_ratio:
        stream.codec_context.sample_aspect_ratio = aspect if width == source.width else 1 / aspect
    return stream
