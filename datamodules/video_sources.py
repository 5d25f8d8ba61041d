"""Footage by name, by path or from memory, with what degrades it before any noise."""

from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations import BLUR_WIDTH, GaussianBlur
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.video.footage import blurred_twin, check_pairs, find_videos, open_footage
from dmpjnet.formats.video.frames import Footage
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import VIDEO
from dmpjnet.settings import DataSettings

_SMALLEST_SIDE = 11  # the window of SSIM
_UNIT_SCALE_PEAK = 1.5  # frames no brighter than this are on a 0-1 scale, perhaps with noise


def gather_videos(
    source: Any, noisy: Any, settings: DataSettings, size: int, square: bool
) -> tuple[dict[str, CachedVideo], str]:
    """Open each video with its degraded copy, if the task has one before noise is added.

    Returns the videos by name, and a few words on the degradation for the summary.
    """
    clean = _open(source, settings)
    blur = GaussianBlur(settings.blur or BLUR_WIDTH, (0, 1)) if settings.task == "deblur" else None
    degraded: list[Any] = [blur] * len(clean)
    summary = f"; Gaussian blur of width {blur.width}" if blur else ""
    synthetic = settings.blur or {"defocus", "motion"} & set(settings.degrade or ())
    paired, sharps = blur and not synthetic, clean.values()
    twins = [blurred_twin(x.path) if paired and isinstance(x, Footage) else None for x in sharps]
    if settings.degrade or settings.stills:  # then clips are blurred as they are drawn
        degraded = [twin and open_footage(twin) for twin in twins]
        summary = f"; {', '.join(settings.degrade)}" if settings.degrade else summary
    elif noisy is not None:
        copies = _open(noisy, settings)
        if list(copies) != list(clean) and max(len(copies), len(clean)) > 1:
            raise DmpjnetError(
                f"{settings.noisy} and {settings.data} hold different videos. Give the noisy copy "
                "the same folders and names."
            )
        degraded, summary = list(copies.values()), "; real clean and degraded pairs"
    elif all(twins):
        degraded = [open_footage(twin) for twin in twins if twin]
        summary = "; real sharp and blurred pairs"
    videos = {}
    for (name, sharp), other in zip(clean.items(), degraded, strict=True):
        if isinstance(sharp, Footage) and isinstance(other, Footage) and sharp.path.is_dir():
            check_pairs(sharp, other)
        videos[name] = CachedVideo(sharp, other, size, square, settings.steps)
        if min(videos[name].shape[1:3]) < _SMALLEST_SIDE:
            raise DmpjnetError(
                f"{Path(settings.data, name)} is under {_SMALLEST_SIDE} pixels on a side, too "
                "small for SSIM. See --size."
            )
    return videos, summary


def video_names(settings: DataSettings) -> list[str]:
    """The videos that these settings find, as a record of the split names them."""
    root = locate_data(settings.data, settings.data_dir)
    return [path.relative_to(root).as_posix() for path in find_videos(root, settings.exclude)]


def _open(source: Any, settings: DataSettings) -> dict[str, Footage | np.ndarray]:
    """Each video by name: as `Footage` from a path, or as one array of frames."""
    if not memory.is_path(source):
        frames = memory.as_frames(source)
        if 0 < frames.max() <= _UNIT_SCALE_PEAK:
            raise DmpjnetError("The frames lie between 0 and 1. Multiply them by 255.")
        return {".": frames}
    root = locate_data(str(source), settings.data_dir)
    if medium_of(root) != VIDEO:
        raise DmpjnetError(f"{root} is not footage. For a graph signal, use SeriesDataModule.")
    paths = find_videos(root, settings.exclude)
    return {path.relative_to(root).as_posix(): open_footage(path) for path in paths}
