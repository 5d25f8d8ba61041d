"""`dmpjnet.clean`."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmpjnet.formats import memory
from dmpjnet.formats.series.held import hold
from dmpjnet.pipeline import jobs
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.restoring.series import account, pipeline
from dmpjnet.restoring.series.grids import Grids
from dmpjnet.restoring.targets import check_records
from dmpjnet.settings import Cleaning


@dataclass(frozen=True)
class Cleaned:
    """A restored series. All three arrays have the type and shape of the data that was given."""

    data: Any = field(repr=False)
    #: What was done to each cell, and why: a sum of `dmpjnet.Flag`s, which is 0 for nothing.
    flags: Any = field(repr=False)
    #: The standard error of each value: 0 for a reading that was kept, NaN for labels and gaps.
    error: Any = field(repr=False)
    #: What `dmpjnet restore` would print, with every guess that was made.
    summary: str

    def __str__(self) -> str:
        return self.summary


def clean(
    data: Any, graph: Any = None, *, checkpoint: Any = None, ids: Any = None, **options: Any
) -> Cleaned:
    """Fill the gaps of a series, mend its faults and remove its noise.

    `data` is a DataFrame, a Series, or a (time) or (time, node) array, with NaN for gaps. `graph`
    is an adjacency matrix, an `edge_index` or a graph file, and `checkpoint` a zoo name, a path or
    a loaded model, in place of the one for any network. `options` are the flags of
    `dmpjnet restore`, such as `missing=[-200]`, `kind={"rain": "intermittent"}`,
    `bounds={"rh": (0, 100)}`, `max_gap=24`, `only="gaps"` or `fit=True`.

    >>> readings = np.sin(np.arange(200) / 10) + 20
    >>> readings[50:53] = -9999
    >>> result = clean(readings, only="gaps")
    >>> np.flatnonzero(result.flags).tolist(), result.data[50:53].round().tolist()
    ([50, 51, 52], [19.0, 19.0, 19.0])
    """
    settings = Cleaning.named(options, graph=graph if memory.is_path(graph) else None)
    check_records(settings, [])
    held = hold(data, "the data", settings, ids)
    signal, adjacency, origin = held.signal, None, "none"
    if graph is not None:
        adjacency, origin = memory.match_graph(graph, signal.nodes, signal.ids, settings)
    model = pipeline.model_for(checkpoint, "the data", settings)
    method = pipeline.method_for(signal, model, adjacency, settings)
    grids, progress = Grids(signal.steps, on_disk=False), make_progress(make_console(quiet=True))
    with jobs.threads(settings.jobs):
        work = pipeline.run(signal, method, adjacency, settings, grids, progress)
    findings = account.findings_of(signal, work, method, origin, settings)
    with ExitStack() as drafts:
        if not settings.dry_run:
            account.write_records(signal, work, findings, settings, drafts)
    changes = np.full_like(work.result, np.nan) if settings.dry_run else work.result
    flags, error = held.beside(work.flags, 0), held.beside(work.error, np.nan)
    return Cleaned(held.changed(changes), flags, error, str(findings))
