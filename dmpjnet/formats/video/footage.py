"""Open footage, and find the videos under a path."""

from collections.abc import Sequence
from pathlib import Path

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.frames import Footage
from dmpjnet.formats.video.pictures import Pictures
from dmpjnet.formats.video.sniffing import footage_kind
from dmpjnet.formats.video.trees import read_tree
from dmpjnet.formats.video.video_file import VideoFile


def open_footage(path: Path) -> Footage:
    """Open a video file, an image file, or a folder of frames."""
    if not path.exists():
        raise DmpjnetError(f"There is no file or folder {path}. Check the path.")
    return VideoFile(path) if path.is_file() and footage_kind(path) == "video" else Pictures(path)


def find_videos(root: Path, exclude: Sequence[str] = (), distinct: bool = False) -> list[Path]:
    """List the distinct videos under `root`, without their degraded copies and their masks."""
    return [root / name for name in read_tree(root, exclude, distinct=distinct).videos]
