"""Restore a signal file into another of the same form, in bounded memory."""

from contextlib import ExitStack
from pathlib import Path

from rich.console import Console

from dmpjnet.formats.graphs.files import open_graph
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.pipeline import jobs
from dmpjnet.reports.console import make_progress, tracked
from dmpjnet.restoring.series import account, pipeline
from dmpjnet.restoring.series.grids import Grids, chunks_of
from dmpjnet.settings import Cleaning
from dmpjnet.storage import atomic


def restore_file(
    source: Path, target: Path | None, checkpoint: str | None, settings: Cleaning, console: Console
) -> None:
    """Restore a graph signal. Without a `target`, only the findings are printed."""
    model = pipeline.model_for(checkpoint or None, source, settings)
    graph = open_graph(Path(settings.graph).expanduser(), settings) if settings.graph else None
    nodes = len(model.adjacency) if hasattr(model, "adjacency") else graph.nodes if graph else None
    signal = open_signal(source, settings, nodes)
    adjacency, origin = graph.match(signal.nodes, signal.ids) if graph else (None, "none")
    method = pipeline.method_for(signal, model, adjacency, settings)
    with Grids(signal.steps, on_disk=True) as grids, make_progress(console) as progress:
        with jobs.threads(settings.jobs):
            work = pipeline.run(signal, method, adjacency, settings, grids, progress)
        findings = account.findings_of(signal, work, method, origin, settings)
        with ExitStack() as drafts:
            if target is not None:
                changes = chunks_of(work.result, signal.chunk_length)
                draft = drafts.enter_context(atomic(target))
                signal.write(draft, tracked(changes, signal.steps, progress, "writing"))
                account.write_records(signal, work, findings, settings, drafts)
    console.print(str(findings))
