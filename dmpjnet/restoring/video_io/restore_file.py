"""Open and check a file of footage, before the slow work on it begins."""

import atexit
import gc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.restoring.settings import Cleaning

if TYPE_CHECKING:
    from dmpjnet.restoring.video_io.running import FilePipeline

_FOR_SERIES: tuple[str, ...] = ("graph", "only", "max_gap", "flags", "report", "missing", "columns")
_FOR_SERIES += ("kind", "bounds", "fit", "suspects", "events", "decisions", "regular", "floats")


def restore_file(
    source: Path, target: Path | None, checkpoint: str | None, settings: Cleaning, console: Console
) -> str:
    """Restore a video file, a folder of frames or an image in bounded memory, and sum that up."""
    settings.refuse(_FOR_SERIES, f"{source} is footage", "series")
    footage = open_footage(source)
    with ThreadPoolExecutor(1) as pool:
        # Loading torch takes seconds, in which the file can be checked.
        loading = pool.submit(_load_pipeline, source, checkpoint, settings)
        if checkpoint or settings.device:
            loading.result()  # a mistake in those must not wait for a long file
        # First, so that a bad frame or a failing encoder is met before the slow work, not after it.
        losses = footage.prepare(settings.codec, settings.crf)
    if losses and not (settings.allow_loss or settings.preview):
        raise DmpjnetError(
            f"{source} cannot be written back as it is: {'; '.join(losses)}. Add --allow-loss to "
            "restore it all the same."
        )
    pipeline, name = loading.result()
    count = "1 frame" if footage.length == 1 else f"{footage.length:,} frames"
    console.print(f"{source}: {count}, restored by {name}")
    for note in (*losses, *footage.notes):
        console.print(f"note: {note}")
    if pipeline.caution:
        console.print(f"warning: {name} {pipeline.caution}")
    if target is not None:
        from dmpjnet.restoring.video_io.running import write_restored

        atexit.register(gc.freeze)  # or leaving would wait for a search through all of torch
        write_restored(footage, pipeline, target, settings, console)
        return f"{count}; {pipeline.findings()[0]}"
    return count


def _load_pipeline(
    source: Path, checkpoint: str | None, settings: Cleaning
) -> tuple["FilePipeline", str]:
    from dmpjnet.restoring.video_io.running import file_pipeline

    return file_pipeline(source, checkpoint, settings)
