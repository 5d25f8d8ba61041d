"""Find the videos under a path, and the blurred twin of each sharp one."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import VIDEOS
from dmpjnet.formats.video.frames import Footage
from dmpjnet.formats.video.pictures import Pictures, images_in, natural_order
from dmpjnet.formats.video.sniffing import footage_kind
from dmpjnet.formats.video.video_file import VideoFile

_SHARP, _BLUR = (re.compile(rf"(?<![^_]){word}(?![^_])") for word in ("sharp", "blur"))


def open_footage(path: Path) -> Footage:
    """Open a video file, an image file, or a folder of frames."""
    if not path.exists():
        raise DmpjnetError(f"There is no file or folder {path}. Check the path.")
    return VideoFile(path) if path.is_file() and footage_kind(path) == "video" else Pictures(path)


def find_videos(root: Path, exclude: Sequence[str] = ()) -> list[Path]:
    """List the video files and frame folders under `root`, with official test sets last.

    Blurred twins are left out: GoPro's `blur` and `blur_gamma`, and REDS's `*_blur*`.
    """
    if not root.is_dir():
        return [root]
    found = []
    for parent, folders, files in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" and not _BLUR.search(name)]
        folder = Path(parent)
        found += [folder] if images_in(folder) else []
        found += [folder / n for n in files if Path(n).suffix.lower() in VIDEOS and n[0] != "."]
    found = [p for p in found if not any(w in p.relative_to(root).as_posix() for w in exclude)]
    if not found:
        raise DmpjnetError(
            f"{root} holds no video files and no folders of sharp frames. For a graph signal, "
            "name the file itself."
        )

    def order(path: Path) -> tuple[bool, list[object]]:
        parts = path.relative_to(root).parts
        return any(re.match(r"(test|val)(_|$)", part) for part in parts), natural_order(path)

    return sorted(found, key=order)


def blurred_twin(sharp: Path) -> Path | None:
    """The same path with its last `sharp` folder renamed `blur`, if there is such a tree."""
    parts = list(sharp.absolute().parts)
    for index in reversed(range(len(parts))):
        if _SHARP.search(parts[index]):
            parts[index] = _SHARP.sub("blur", parts[index])
            return Path(*parts) if Path(*parts[: index + 1]).is_dir() else None
    return None


def check_pairs(sharp: Footage, blurred: Footage) -> None:
    """Refuse a frame that has no partner of the same name."""
    for one, other in ((sharp, blurred), (blurred, sharp)):
        names = {path.stem for path in other.files}
        for path in one.files:
            if path.stem not in names:
                raise DmpjnetError(
                    f"{path} has no partner in {other.path}. Add it or remove this frame, or pass "
                    "--blur 2.6 to blur the sharp frames instead."
                )
