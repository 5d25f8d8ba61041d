"""Restore footage, in a file or in memory."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from rich.console import Console

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.formats.video.frames import Track
from dmpjnet.media import VIDEO
from dmpjnet.reports.console import make_progress
from dmpjnet.restoring.trained import Trained, load_model
from dmpjnet.restoring.video.levels import Levels
from dmpjnet.restoring.video.noise import video_noise
from dmpjnet.settings import Cleaning, flag
from dmpjnet.storage import atomic

if TYPE_CHECKING:
    from dmpjnet.models.video import VideoRestorer

_MOST_FINDINGS = 8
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
    # First, so that a bad frame or a failing encoder is met before the slow work and not after it.
    losses = footage.prepare(settings.codec, settings.crf)
    name = checkpoint or VIDEO_MODEL
    model = cast("VideoRestorer", load_model(name, VIDEO, source))
    model.clips_output = False
    console.print(f"{source}: {footage.length:,} frames, restored by {name}")
    for loss in losses:
        console.print(f"note: {loss}")
    if target is None:
        return
    findings: list[str] = []
    with make_progress(console) as progress, atomic(target) as draft:
        task = progress.add_task("restoring", total=footage.work)

        def restore(track: Track) -> Iterator[np.ndarray]:
            for frame in _restore_track(track, model, settings.sigma, findings):
                progress.advance(task)
                yield frame

        footage.rewrite(draft, restore)
    console.print("\n".join(list(dict.fromkeys(findings))[:_MOST_FINDINGS]))


def _restore_track(
    track: Track, model: "VideoRestorer", sigma: float | None, findings: list[str]
) -> Iterator[np.ndarray]:
    if sigma == 0 and model.card.run.task == "denoise":
        findings.append("noise: σ = 0 (given), so nothing is removed")
        yield from track.frames()
        return
    levels = Levels.of(track)
    method = TrainedOnVideo(model, None if sigma is None else sigma / levels.step)
    chunks = method.stream(levels.shown(frame)[None] for frame in track.frames())
    for index, (frame, restored) in enumerate(
        zip(track.frames(), chain.from_iterable(chunks), strict=True)
    ):
        if not index:
            findings.append(method.findings(levels.step))
        yield levels.changed(frame, restored)
