"""Restore a file into another of the same form, in bounded memory."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import Progress

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.graph_files import open_graph
from dmpjnet.formats.sensors import Sensors
from dmpjnet.formats.signals import open_signal
from dmpjnet.runs import report
from dmpjnet.runs.restoring import VIDEO_MODEL, Blind, Trained, load_model
from dmpjnet.settings import DataSettings
from dmpjnet.storage import atomic


def restore_signal(
    source: Path, target: Path, checkpoint: str | None, settings: DataSettings, console: Console
) -> None:
    """Restore a graph signal."""
    model = load_model(checkpoint, False, source) if checkpoint else None
    graph = open_graph(Path(settings.graph).expanduser(), settings) if settings.graph else None
    nodes = len(model.adjacency) if model else graph.nodes if graph else None
    signal = open_signal(source, settings, nodes)
    graphs.check_size(signal.nodes)
    adjacency, origin = graph.match(signal.nodes, signal.ids) if graph else (None, "none")
    method: Blind | Trained = Blind(source, settings.sigma, adjacency)
    if model is not None:
        sensors = Sensors(model.adjacency, model.card.ids)
        order = sensors.match(source, signal.nodes, signal.ids, settings.graph, adjacency)
        method, origin = Trained(model, settings.sigma, order), "the checkpoint's"
    # A first pass, so that a bad cell at the end is met before the slow work and not after it.
    console.print(f"{signal.describe(source, signal.chunks())}\ngraph: {origin}")
    with report.make_progress(console) as progress, atomic(target) as draft:
        signal.write(draft, _tracked(method.stream(signal.chunks()), signal.steps, progress))
    console.print(method.findings())


def restore_footage(
    source: Path, target: Path, checkpoint: str | None, settings: DataSettings, console: Console
) -> None:
    """Restore a video file, a folder of frames or an image."""
    from dmpjnet.formats.footage import open_footage

    if settings.graph:
        raise DmpjnetError(f"{source} is footage, whose graph is the pixel grid. Drop --graph.")
    footage = open_footage(source)
    method = Trained(load_model(checkpoint or VIDEO_MODEL, True, source), settings.sigma)
    count = sum(1 for _ in footage.frames())  # a first pass, as for signals
    console.print(f"{source}: {count:,} frames, restored by {checkpoint or VIDEO_MODEL}")
    with report.make_progress(console) as progress, atomic(target) as draft:
        chunks = method.stream(frame[None] for frame in footage.frames())
        footage.write(
            draft, (frame for chunk in _tracked(chunks, count, progress) for frame in chunk)
        )
    console.print(method.findings())


def _tracked(chunks: Iterable[np.ndarray], total: int, progress: Progress) -> Iterator[np.ndarray]:
    task = progress.add_task("restoring", total=total)
    for chunk in chunks:
        progress.advance(task, len(chunk))
        yield chunk
