"""Restore footage, in a file or in memory."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from rich.console import Console

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.formats.video.frames import Footage, Track
from dmpjnet.media import VIDEO
from dmpjnet.models.zoo import VIDEO_MODEL
from dmpjnet.networks.video.universal.network import UniversalVideo
from dmpjnet.pipeline import jobs
from dmpjnet.reports.console import make_progress
from dmpjnet.restoring.targets import process_rank
from dmpjnet.restoring.trained import load_model
from dmpjnet.restoring.video.blind import NO_NOISE, Blind
from dmpjnet.restoring.video.levels import Levels
from dmpjnet.restoring.video.store import Store
from dmpjnet.restoring.video.windowed import TrainedOnVideo, Windowed
from dmpjnet.settings import Cleaning, flag

if TYPE_CHECKING:
    from dmpjnet.models.video import VideoRestorer

_MOST_FINDINGS, _PREVIEWED = 8, 7
_FOR_SERIES = ("only", "max_gap", "flags", "report", "missing", "columns", "kind", "bounds", "fit")

Method = Blind | Windowed


def restore_frames(array: Any, checkpoint: Any, settings: Cleaning) -> np.ndarray:
    """Restore a (frame, height, width[, 3]) array."""
    frames = memory.as_frames(array)
    method = _method(VIDEO_MODEL if checkpoint is None else checkpoint, "the array", settings)
    levels = Levels.of_array(frames, settings.sigma)
    if isinstance(method, Windowed) and method.caution:
        warnings.warn(f"This model {method.caution}", stacklevel=3)
    with jobs.threads(settings.jobs):
        if isinstance(method, Windowed) and levels == Levels() and settings.strength == 1:
            restored = np.concatenate(
                list(TrainedOnVideo(method.model, settings.sigma).stream([frames]))
            )
        else:
            restored = np.stack(list(_restored(method, Track(partial(iter, frames)), levels)))
            # On another scale than 0-255, only the input says how far values may go.
            ends = min(0, frames.min()), max(255 * levels.step, frames.max())
            restored = restored.clip(*((0, 255) if levels == Levels() else ends))
    return restored.astype(np.float32, copy=False).reshape(np.shape(array))


def restore_file(
    source: Path, target: Path | None, checkpoint: str | None, settings: Cleaning, console: Console
) -> None:
    """Restore a video file, a folder of frames or an image, in bounded memory."""
    if settings.graph:
        raise DmpjnetError(f"{source} is footage, whose graph is the pixel grid. Drop --graph.")
    for name in _FOR_SERIES:
        if getattr(settings, name) != getattr(Cleaning(), name):
            raise DmpjnetError(f"{source} is footage, and {flag(name)} is for sensors. Drop it.")
    footage, name = open_footage(source), checkpoint or VIDEO_MODEL
    method = _method(name, source, settings)
    # First, so that a bad frame or a failing encoder is met before the slow work and not after it.
    losses = footage.prepare(settings.codec, settings.crf)
    count = "1 frame" if footage.length == 1 else f"{footage.length:,} frames"
    console.print(f"{source}: {count}, restored by {name}")
    for loss in losses:
        console.print(f"note: {loss}")
    if isinstance(method, Windowed):
        cast("VideoRestorer", method.model).clips_output = False
        if method.caution:
            console.print(f"warning: {name} {method.caution}")
    if target is None:
        return
    with jobs.threads(settings.jobs):
        if settings.preview:
            _preview(footage, method, target)
        else:
            _rewrite(footage, method, target, console)
    console.print("\n".join(method.findings()[:_MOST_FINDINGS] or [NO_NOISE]))


def _method(checkpoint: Any, data: object, settings: Cleaning) -> Method:
    model = load_model(checkpoint, VIDEO, data, settings.device)
    return (
        Blind(model, settings) if isinstance(model, UniversalVideo) else Windowed(model, settings)
    )


def _restored(method: Method, track: Track, levels: Levels | None = None) -> Iterator[np.ndarray]:
    return track.frames() if _idle(method) else method.restore(track, levels or Levels.of(track))


def _idle(method: Method) -> bool:
    return method.settings.strength == 0 or (method.settings.sigma == 0 and method.denoises)


def _rewrite(footage: Footage, method: Method, target: Path, console: Console) -> None:
    (rank, world), store = process_rank(), Store(target)
    with make_progress(console) as progress:
        if isinstance(method, Blind):
            method.store = store
            if world > 1 and not _idle(method):
                method.advance = partial(
                    progress.advance, progress.add_task("restoring", total=footage.work / world)
                )
                with jobs.together():
                    for track in footage.tracks():
                        method.contribute(track, Levels.of(track), rank, world)
        if not rank:
            task = progress.add_task("restoring" if world == 1 else "writing", total=footage.work)
            method.advance = partial(progress.advance, task)
            with store.until_written(target) as draft:
                footage.rewrite(draft, [_restored(method, track) for track in footage.tracks()])


def _preview(footage: Footage, method: Method, picture: Path) -> None:
    """Draw the middle frame before and after, restored among a few of those around it."""
    from dmpjnet.reports import plots  # matplotlib is slow to import

    whole, start = footage.tracks()[0], max(0, ((footage.length or 1) - _PREVIEWED) // 2)
    frames = list(islice(whole.frames(), start, start + _PREVIEWED))
    track = Track(partial(iter, frames), whole.displayed)
    levels, middle = Levels.of(track), len(frames) // 2
    pair = {"before": frames[middle], "after": list(_restored(method, track, levels))[middle]}
    plots.save_figure(
        plots.frames({name: levels.shown(x) for name, x in pair.items()}, 7.0), picture
    )
