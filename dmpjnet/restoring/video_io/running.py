"""Restore footage, in a file or in memory."""

import warnings
from collections.abc import Generator
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console

from dmpjnet.formats import memory
from dmpjnet.formats.video.frames import Edit, Footage, Track, unchanged
from dmpjnet.media import VIDEO
from dmpjnet.models.zoo import VIDEO_MODEL
from dmpjnet.reports.console import make_progress
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.video.network import UniversalVideo
from dmpjnet.restoring.pipeline.video.mosaic import Mosaic
from dmpjnet.restoring.pipeline.video.stages import UniversalPipeline
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.targets import process_rank
from dmpjnet.restoring.trained import load_model
from dmpjnet.restoring.video_io.resumable import ResumablePipeline
from dmpjnet.restoring.video_io.store import Store
from dmpjnet.restoring.video_io.windowed import WindowedPipeline

_MOST_FINDINGS, _PREVIEWED = 8, 7

FilePipeline = ResumablePipeline | WindowedPipeline


def restore_frames(array: Any, checkpoint: Any, settings: Cleaning) -> np.ndarray:
    """Restore a (frame, height, width[, 3]) array."""
    frames, name = memory.as_frames(array), VIDEO_MODEL if checkpoint is None else checkpoint
    model = load_model(name, VIDEO, "the array", settings.device, settings.model)
    kind = UniversalPipeline if isinstance(model, UniversalVideo) else WindowedPipeline
    pipeline = kind(model, settings)
    if pipeline.caution:
        warnings.warn(f"This model {pipeline.caution}", stacklevel=3)
    with parallel.threads(settings.jobs):
        return pipeline.restore_array(torch.from_numpy(frames)).numpy().reshape(np.shape(array))


def file_pipeline(
    source: Path, checkpoint: str | None, settings: Cleaning
) -> tuple[FilePipeline, str]:
    """Load the pipeline that restores a file, and give its model's name."""
    name = checkpoint or VIDEO_MODEL
    model = load_model(name, VIDEO, source, settings.device, settings.model)
    if isinstance(model, UniversalVideo):
        return ResumablePipeline(model, settings), name
    model.clips_output = False
    return WindowedPipeline(model, settings), name


def write_restored(
    footage: Footage, pipeline: FilePipeline, target: Path, settings: Cleaning, console: Console
) -> None:
    """Write the restored copy of prepared footage, or its preview, and print what was found."""
    parallel.keep_freed_memory()
    with parallel.threads(settings.jobs):
        if settings.preview:
            _preview(footage, pipeline, target)
        else:
            _rewrite(footage, pipeline, target, console)
    console.print("\n".join([*pipeline.findings()[:_MOST_FINDINGS], *pipeline.notes]))


def _edits(pipeline: FilePipeline, track: Track) -> Generator[Edit, None, None]:
    if pipeline.idle:
        yield from (unchanged for _ in track.frames())
        return
    mosaic = Mosaic.of(track.frames())
    if (side := mosaic.period) > 1:
        pipeline.notes[f"note: a raw {side}×{side} mosaic, so its colours are kept apart"] = None
    planes = mosaic.separated_track(track)
    yield from map(mosaic.interleaved_edit, pipeline.edits(planes, pipeline.levels_of(planes)))


def _rewrite(footage: Footage, pipeline: FilePipeline, target: Path, console: Console) -> None:
    """Write the restored copy. Under torchrun all processes restore, and then the first writes."""
    (rank, world), store = process_rank(), Store(target)
    with make_progress(console) as progress:
        if isinstance(pipeline, ResumablePipeline):
            pipeline.store = store
            if world > 1 and not pipeline.idle:
                task = progress.add_task("restoring", total=footage.work / world)
                pipeline.advance = partial(progress.advance, task)
                with parallel.together():
                    for track in footage.tracks():
                        pipeline.contribute(track, rank, world)
        if not rank:
            task = progress.add_task("restoring" if world == 1 else "writing", total=footage.work)
            pipeline.advance = partial(progress.advance, task)
            # This thread only writes, and must not compete with those that restore.
            writer = parallel.threads(1 if isinstance(pipeline, ResumablePipeline) else None)
            with store.until_written(target) as draft, writer, ExitStack() as stack:
                edits = [
                    stack.enter_context(closing(_edits(pipeline, x))) for x in footage.tracks()
                ]
                footage.rewrite(draft, edits)


def _preview(footage: Footage, pipeline: FilePipeline, picture: Path) -> None:
    """Restore a few frames from the middle, and draw one of them before and after."""
    from dmpjnet.reports import plots  # matplotlib is slow to import

    whole, start = footage.tracks()[0], max(0, ((footage.length or 1) - _PREVIEWED) // 2)
    frames = list(islice(whole.frames(), start, start + _PREVIEWED))
    track = Track(partial(iter, frames), whole.displayed)
    levels, middle = pipeline.levels_of(track), len(frames) // 2
    pair = {
        "before": frames[middle],
        "after": list(_edits(pipeline, track))[middle](frames[middle]),
    }
    shown = {name: levels.to_model(frame).nan_to_num().numpy() for name, frame in pair.items()}
    plots.save_figure(plots.frames(shown, 7.0), picture)
