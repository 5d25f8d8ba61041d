"""Write new frames into a copy of a video file, with its other streams, chapters and tags."""

import struct
from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av

from dmpjnet.formats.video import matroska
from dmpjnet.formats.video.demuxing import open_container, picture_of, side_data
from dmpjnet.formats.video.encoders import Encoding
from dmpjnet.formats.video.planes import converted

COLOUR_TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")


def other_streams(container: Any) -> list[Any]:
    """List the streams other than the picture and QuickTime's chapter track."""
    picture, unused = picture_of(container), av.stream.Discard.all
    return [s for s in container.streams if s is not picture and s.discard != unused]


def write(source: Path, target: Path, plan: Encoding, frames: Iterable[Any]) -> None:
    """Write `frames`, which have their times, in place of the picture of `source`."""
    frames = iter(frames)
    first = next(frames)
    with open_container(source) as old:
        muxer, options = _muxer(source, old)
        picture = picture_of(old)
        aspect = picture.sample_aspect_ratio
        anamorphic = muxer in ("matroska", "webm") and aspect not in (None, 0, 1)
        options |= plan.muxer_options | ({"write_crc32": "0"} if anamorphic else {})
        name = str(target.absolute())  # or FFmpeg takes what is before a colon for a protocol
        with av.open(
            name, "w", muxer, container_options=options, metadata_errors="surrogateescape"
        ) as new:
            new.metadata.update(old.metadata)
            new.set_chapters(old.chapters())
            streams = {}
            for stream in old.streams:
                if stream is picture:
                    streams[stream.index], encoder = _add_picture(new, stream, plan, first)
                elif stream.index in plan.copied:
                    streams[stream.index] = new.add_stream_from_template(stream, opaque=True)
                else:
                    continue
                streams[stream.index].metadata.update(stream.metadata)
                streams[stream.index].disposition = stream.disposition
                if muxer == "mpegts":
                    streams[stream.index].id = stream.id
            out = streams.pop(picture.index)
            if anamorphic:
                matroska.reserve(out.metadata)
            copies = _copies(old, streams)
            waiting = next(copies, None)
            for packet in _encoded(encoder, chain([first], frames), plan.layout):
                packet.stream, now = out, (packet.dts or 0) * packet.time_base
                new.mux(packet)
                while waiting is not None and (waiting.dts or 0) * waiting.time_base <= now:
                    new.mux(waiting)
                    waiting = next(copies, None)
            for packet in chain([] if waiting is None else [waiting], copies):
                new.mux(packet)
    if anamorphic:
        matroska.set_display_shape(target, aspect * Fraction(first.width, first.height))


def _muxer(path: Path, container: Any) -> tuple[str, dict[str, str]]:
    """Choose a file's muxer and its options. One FFmpeg demuxer may stand for several formats."""
    name = container.format.name.split(",")[0]
    with path.open("rb") as file:
        start = file.read(200)
    if name == "mov":
        brand = container.metadata.get("major_brand", "qt")
        return {"qt": "mov", "3g": "3gp"}.get(brand[:2], "mp4"), {"strict": "unofficial"}
    if name == "matroska":
        return "webm" if b"webm" in start[:48] else name, {}
    if name == "mpegts":  # camcorders put four more bytes before each packet
        camcorder = start[4:5] == start[196:197] == b"G"
        return name, {"mpegts_copyts": "1", "mpegts_m2ts_mode": str(int(camcorder))}
    if name == "mpeg":
        return "vob" if start[4] >> 6 == 1 else name, {}
    return "mpeg2video" if name == "mpegvideo" else name, {}


def _add_picture(new: Any, old: Any, encoding: Encoding, first: Any) -> tuple[Any, Any]:
    """Add the new picture stream, and return it with its opened encoder."""
    source, rate = old.codec_context, Fraction(old.guessed_rate or 25)
    encoder: Any
    if encoding.inherits:
        stream = new.add_stream_from_template(old, opaque=True)
        encoder = av.CodecContext.create(encoding.encoder, "w")
        if new.format.flags & av.format.Flags.global_header.value:
            encoder.flags |= av.codec.context.Flags.global_header
    else:
        stream = new.add_stream(encoding.encoder)
        encoder = stream.codec_context
        if matrix := side_data(first).get("DISPLAYMATRIX"):
            stream.set_display_matrix(struct.unpack("9i", matrix))
    encoder.width, encoder.height, encoder.pix_fmt = first.width, first.height, encoding.layout
    encoder.time_base = 1 / rate
    stream.time_base, encoder.options = old.time_base, dict(encoding.options)
    encoder.framerate = stream.codec_context.framerate = rate
    if encoder.format.is_rgb == (source.format.is_rgb or source.format.has_palette):
        for tag in COLOUR_TAGS:
            setattr(encoder, tag, getattr(source, tag))
    if aspect := old.sample_aspect_ratio:
        encoder.sample_aspect_ratio = stream.codec_context.sample_aspect_ratio = aspect
    encoder.field_order = source.field_order
    if first.interlaced_frame:
        encoder.flags |= av.codec.context.Flags.interlaced_dct
    encoder.open()
    if encoding.inherits:
        described = stream.codec_context
        described.extradata, described.reorder_depth = encoder.extradata, 0
        described.pix_fmt = encoding.layout
        described.bits_per_coded_sample = encoder.bits_per_coded_sample
        if source.codec_tag.strip().isalnum():  # players go by it: Apple's need hvc1
            described.codec_tag = source.codec_tag
    return stream, encoder


def _encoded(encoder: Any, frames: Iterable[Any], layout: str) -> Iterator[Any]:
    """Encode frames into packets with the same timestamps.

    The encoder is given frame numbers instead, since some encoders take no finer clock.
    """
    times: deque[tuple[int, int, Fraction]] = deque()

    def timed(packets: list[Any]) -> Iterator[Any]:
        for packet in packets:
            packet.pts, packet.duration, packet.time_base = times.popleft()
            packet.dts = packet.pts
            yield packet

    for index, frame in enumerate(frames):
        times.append((frame.pts, frame.duration, frame.time_base))
        counted = converted(frame, layout)
        counted.pts, counted.duration, counted.time_base = index, 1, encoder.time_base
        counted.pict_type = av.video.frame.PictureType.NONE
        yield from timed(encoder.encode(counted))
    yield from timed(encoder.encode(None))


def _copies(old: Any, streams: dict[int, Any]) -> Iterator[Any]:
    for packet in old.demux() if streams else ():
        if packet.stream.index in streams and (packet.size or packet.pts is not None):
            packet.stream = streams[packet.stream.index]
            yield packet
