"""Restore footage, in a file or in memory."""

from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.media import VIDEO
from dmpjnet.reports.console import make_progress, tracked
from dmpjnet.restoring.trained import Trained, load_model
from dmpjnet.restoring.video.noise import video_noise
from dmpjnet.settings import Cleaning, flag
from dmpjnet.storage import atomic

VIDEO_MODEL = "dmpjfrft-adaptive.video-denoise"
_FOR_SERIES = ("only", "max_gap", "flags", "report", "missing", "columns", "kind", "bounds")


class TrainedOnVideo(Trained):
    """Restores (frame, height, width, channel) chunks."""

    sample = 4

    def estimate(self, first: np.ndarray) -> float:
        return video_noise(first)


def restore_frames(array: Any, checkpoint: Any, sigma: float | None) -> np.ndarray:
    """Restore a (frame, height, width[, 3]) array."""
    frames = memory.as_frames(array)
    model = load_model(VIDEO_MODEL if checkpoint is None else checkpoint, VIDEO, "the array")
    restored = np.concatenate(list(TrainedOnVideo(model, sigma).stream([frames])))
    return restored.reshape(np.shape(array))


def restore_file(
    source: Path, target: Path | None, checkpoint: str | None, settings: Cleaning, console: Console
) -> None:
    """Restore a video file, a folder of frames or an image, in bounded memory."""
    if settings.graph:
        raise DmpjnetError(f"{source} is footage, whose graph is the pixel grid. Drop --graph.")
    for name in _FOR_SERIES:
        if getattr(settings, name) is not None:
            raise DmpjnetError(f"{source} is footage, and {flag(name)} is for sensors. Drop it.")
    footage = open_footage(source)
    method = TrainedOnVideo(load_model(checkpoint or VIDEO_MODEL, VIDEO, source), settings.sigma)
    # A first pass, so that a bad frame at the end is met before the slow work and not after it.
    count = sum(1 for _ in footage.frames())
    console.print(f"{source}: {count:,} frames, restored by {checkpoint or VIDEO_MODEL}")
    if target is None:
        return
    with make_progress(console) as progress, atomic(target) as draft:
        chunks = tracked(method.stream(frame[None] for frame in footage.frames()), count, progress)
        footage.write(draft, (frame for chunk in chunks for frame in chunk))
    console.print(method.findings())
