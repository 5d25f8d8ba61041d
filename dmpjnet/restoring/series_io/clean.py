"""`dmpjnet.clean`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.formats import memory
from dmpjnet.formats.series.channels import adjacency_for
from dmpjnet.formats.series.in_memory import with_rows_added, with_types_of, wrap
from dmpjnet.formats.series.regular import absent_rows, note_on
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.restoring.pipeline.series.grids import Grids
from dmpjnet.restoring.series_io import rounding, running, summary
from dmpjnet.restoring.series_io.events import events_frame
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.targets import check_records


@dataclass(frozen=True)
class Cleaned:
    """What `clean` returns. The three arrays have the type and shape of the data that was given.

    Attributes:
        data: The restored series.
        flags: What was done to each cell, and why: a sum of `Flag`s, which is 0 for nothing.
        error: The standard error of each value: 0 for a reading that was kept, and NaN for labels
            and for cells that are left empty.
        summary: What `dmpjnet restore` would print, with every guess that was made.
        events: A DataFrame with a row for each run of readings that was mended or is suspect.
    """

    data: Any = field(repr=False)
    flags: Any = field(repr=False)
    error: Any = field(repr=False)
    summary: str
    events: Any = field(default=None, repr=False)

    def __str__(self) -> str:
        return self.summary


def clean(
    data: Any,
    graph: Any = None,
    *,
    checkpoint: Any = None,
    sigma: float | None = None,
    only: str | Sequence[str] | None = None,
    max_gap: int | None = None,
    suspects: str = "keep",
    decisions: Any = None,
    regular: bool = False,
    floats: bool = False,
    missing: str | float | Sequence[str | float] | None = None,
    zeros_missing: bool = False,
    kind: str | Mapping[str, str] | None = None,
    bounds: str | Mapping[str, tuple[float | None, float | None]] | None = None,
    columns: str | Sequence[str] | None = None,
    station: str | Sequence[str] | None = None,
    repeats: str | None = None,
    layout: str | None = None,
    ids: Any = None,
    fit: bool = False,
    fit_minutes: float = 5.0,
    flags: str | os.PathLike[str] | None = None,
    events: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    device: str | None = None,
    **reading: Any,
) -> Cleaned:
    """Fill the gaps of a series, mend its faults and remove its noise.

    Each keyword is the flag of that name of `dmpjnet restore`. A list may also be one text with
    commas, and a column's name may be a glob.

    Args:
        data: A DataFrame or a Series; or an array or a tensor shaped (time,), (time, node) or
            (time, node, channel); or an xarray with named dimensions. NaN marks a gap.
        graph: A graph in any form that `SeriesDataModule` takes. None is needed.
        checkpoint: A zoo name, a path or a loaded model. The default, "universal.corpus", fits any
            sensors. "none" uses the rules and the classical methods alone.
        sigma: The noise's standard deviation. It is estimated by default, and 0 only fills gaps.
        only: What to mend, of "gaps", "faults" and "noise". By default, all three.
        max_gap: Leave gaps of more steps than this empty.
        suspects: What to do with odd readings that nothing else speaks against: "keep", "mend" or
            "empty".
        decisions: An earlier result's `.events`, or a file of them, with the column `action`
            edited. Each row is obeyed.
        regular: Whether to add the rows that are absent from the timestamps.
        floats: Whether integers become float64 if they get fractions or empty cells. Otherwise new
            values are rounded to the type, and a repair that this would undo is refused.
        missing: The numbers and words that stand for "no reading", such as `[-200, "M"]`, or
            "none". By default they are found.
        zeros_missing: Whether zeros stand for "no reading" too.
        kind: What columns measure, as in `{"rain": "intermittent"}`. The kinds are "continuous",
            "count", "intermittent", "cumulative", "angle" and "label". By default they are found.
        bounds: The possible values of columns, as in `{"rh": (0, 100)}`. Readings outside them are
            gaps, and no new value leaves them.
        columns: The columns of readings. The others are left alone. By default they are found.
        station: The column that tells stations apart, or "none". By default it is found.
        repeats: "apart" keeps rows with the same time as separate steps, and "mean" averages them.
        layout: "time-node", "node-time" or "long", where the data does not show it.
        ids: The sensors' ids, as a list or a file, to match them to a graph or a checkpoint.
        fit: Whether to train on the data's readings first, to fill its gaps better.
        fit_minutes: The most CPU time that `fit` takes.
        flags: A CSV file to write each cell's flags to.
        events: A CSV file to write the events to.
        report: An HTML file to write a page about the work to.
        overwrite: Whether those three files may replace others.
        dry_run: Whether to leave the data as it is and write nothing, and only give the findings.
        jobs: The number of cores to use. By default, as many as torch does.
        device: "cpu", "cuda", "cuda:1" or "mps". By default a CUDA GPU if there is one.
        **reading: The flags that settle how text and files are read, which data in memory seldom
            needs: `dates`, `index`, `key`, `header`, `encoding`, `decimal` and `graph_kind`.

    Returns:
        A result with the restored `.data`, each cell's `.flags` and standard `.error`, the
        `.events` and a `.summary`.

    Raises:
        DmpjnetError: If the data cannot be read or is ambiguous, if its type cannot hold the
            repair, or if a keyword is unknown.

    Example:
        >>> readings = np.sin(np.arange(200) / 10) + 20
        >>> readings[50:53] = -9999
        >>> result = clean(readings, only="gaps")
        >>> np.flatnonzero(result.flags).tolist(), result.data[50:53].round().tolist()
        ([50, 51, 52], [19.0, 19.0, 19.0])
    """
    given = dict(locals())
    for name in ("data", "graph", "checkpoint", "ids", "decisions", "reading"):
        del given[name]
    settings = Cleaning.named(given | reading, graph=graph if memory.is_path(graph) else None)
    check_records(settings, [Path(decisions).expanduser()] if memory.is_path(decisions) else [])
    wrapped = wrap(data, "the data", settings, ids)
    if added := (absent_rows(wrapped.signal) if regular else {}):
        wrapped = wrap(with_rows_added(data, added), "the data", settings, ids)
        wrapped.signal.notes.append(note_on(added))
    signal, adjacency, origin = wrapped.signal, None, "none"
    if graph is not None:
        adjacency, origin = adjacency_for(signal, memory.opened(graph, settings))
    model = running.model_for(checkpoint, "the data", settings)
    plan = running.plan_for(
        signal, model, adjacency, rounding.with_states_as_labels(settings, signal)
    )
    grids, progress = Grids(signal.steps, on_disk=False), make_progress(make_console(quiet=True))
    state = running.run(signal, plan, adjacency, grids, progress, decisions)
    rounding.round_to_types(state, signal, plan)
    findings = summary.findings_of(signal, state, plan, origin)
    with ExitStack() as drafts:
        if not dry_run:
            summary.write_records(signal, state, findings, settings, drafts)
    restored = wrapped.updated(state.changed & (not dry_run), state.restored)
    restored = with_types_of(data, restored) if added else restored
    beside = wrapped.beside(state.flags, 0), wrapped.beside(state.error, np.nan)
    return Cleaned(restored, *beside, str(findings), events_frame(state))
