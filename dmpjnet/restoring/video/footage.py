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

_MOST_FINDINGS, _LEAST_NOISE = 8, 0.5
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
    count = "1 frame" if footage.length == 1 else f"{footage.length:,} frames"
    console.print(f"{source}: {count}, restored by {name}")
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
    levels = Levels.of(track)
    method = TrainedOnVideo(model, None if sigma is None else sigma / levels.step)
    shown = method.measure(levels.shown(frame)[None] for frame in track.frames())
    # With no noise to take out, a denoiser could only take detail.
    found_none = sigma is None and method.sigma is not None and method.sigma < _LEAST_NOISE
    if model.card.run.task == "denoise" and (sigma == 0 or found_none):
        findings.append("noise: none to speak of, so nothing is removed (see --sigma)")
        yield from track.frames()
        return
    findings.append(method.findings(levels.step))
    restored_frames = chain.from_iterable(method.stream(shown))
    for frame, restored in zip(track.frames(), restored_frames, strict=True):
        yield levels.changed(frame, restored)
