"""Restore a signal file into another of the same form, in bounded memory."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console

from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.memory import opened
from dmpjnet.formats.series.channels import adjacency_for
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.regular import absent_rows, note_on
from dmpjnet.formats.series.table_signals import TableSignal
from dmpjnet.reports.console import make_progress, tracked
from dmpjnet.restoring.pipeline.series.digits import round_off
from dmpjnet.restoring.pipeline.series.grids import Grids, chunks_of
from dmpjnet.restoring.series_io import rounding, running, summary
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.storage import atomic


def restore_file(
    source: Path, target: Path | None, checkpoint: str | None, settings: Cleaning, console: Console
) -> str:
    """Restore a graph signal, and sum that up. Without a `target`, nothing is written."""
    model = running.model_for(checkpoint or None, source, settings)
    graph = opened(settings.graph or None, settings)
    nodes = model.graph.nodes if hasattr(model, "graph") else graph and graph.nodes
    with ExitStack() as stack:
        signal = open_signal(source, settings, nodes)
        (signal.sheet.table if isinstance(signal, TableSignal) else signal).check_copy()
        settings = rounding.with_states_as_labels(settings, signal)
        if settings.regular and (added := absent_rows(signal)):
            padded = Path(stack.enter_context(TemporaryDirectory(prefix="dmpjnet-")), source.name)
            assert isinstance(signal, TableSignal)
            signal.sheet.table.insert(padded, added)
            signal = open_signal(padded, settings, nodes)
            signal.path, signal.notes = source, [*signal.notes, note_on(added)]
        adjacency, origin = adjacency_for(signal, graph) if graph else (None, "none")
        plan = running.plan_for(signal, model, adjacency, settings)
        grids = stack.enter_context(Grids(signal.steps, on_disk=True))
        progress = stack.enter_context(make_progress(console))
        state = running.run(signal, plan, adjacency, grids, progress)
        # The errors of a graph's model are too rough a guide to round by.
        if isinstance(signal, TableSignal) and not plan.model:
            round_off(state)
        rounding.round_to_types(state, signal, plan)
        findings = summary.findings_of(signal, state, plan, origin)
        with ExitStack() as drafts:
            if target is not None:
                parts = (chunks_of(x, signal.chunk_length) for x in (state.changed, state.restored))
                changes = map(changes_of, *parts)
                draft = drafts.enter_context(atomic(target))
                signal.write(draft, tracked(changes, signal.steps, progress, "writing"))
                summary.write_records(signal, state, findings, settings, drafts)
    console.print(str(findings))
    for note in signal.sheet.table.notes_on_copy if isinstance(signal, TableSignal) else ():
        console.print(f"note: {note}")
    return findings.brief()
