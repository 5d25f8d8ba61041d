"""Tell footage from sensor data, and one kind of footage from another, by content."""

import re
from pathlib import Path

from dmpjnet.formats.guards import ARRAYS, IMAGES, TABLES, VIDEOS
from dmpjnet.media import SERIES, VIDEO, Medium

_SIGNATURES = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\0{4}|....ftyp(avi|hei|mif)",
    "video": rb"....ftyp|\x1aE\xdf\xa3|RIFF....(AVI |CDXA)|FLV\x01|\0\0\x01\xba",
}
# FFmpeg draws text files as pictures, given the chance.
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}


def footage_kind(path: Path) -> str | None:
    """Whether a file is a "tiff", another "image", a "video", or no footage."""
    with path.open("rb") as file:
        start = file.read(16)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    suffix = path.suffix.lower()
    if suffix in TABLES + ARRAYS:
        return None
    # A file that only has the name of footage goes to its reader, which says what is wrong.
    named = "image" if suffix in IMAGES else "video" if suffix in VIDEOS else None
    return _probe(path) or named


def medium_of(path: Path) -> Medium:
    """Whether a path stands for video or for a graph signal."""
    if path.is_file():
        return VIDEO if footage_kind(path) else SERIES
    return VIDEO if path.is_dir() or path.suffix.lower() in VIDEOS + IMAGES else SERIES


def _probe(path: Path) -> str | None:
    from dmpjnet.formats.video.demuxing import open_container

    try:
        with open_container(path) as container:
            name, has_video = container.format.name, bool(container.streams.video)
    except Exception:
        return None
    if not has_video or name in _NOT_VIDEO:
        return None
    return "image" if name.endswith("_pipe") or name == "image2" else "video"
