"""Put a signal, from a file or from memory, through the pipeline."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.signal_file import SignalFile, time_of_day
from dmpjnet.media import SERIES
from dmpjnet.models.zoo import SERIES_MODEL
from dmpjnet.reports.console import tracked
from dmpjnet.restoring import parallel
from dmpjnet.restoring.pipeline.series import stages
from dmpjnet.restoring.pipeline.series.grids import Grids, fill_from
from dmpjnet.restoring.pipeline.series.stages import Plan
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.pipeline.series.universal import UniversalSeries
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.series_io.events import read_decisions
from dmpjnet.restoring.series_io.with_checkpoint import TrainedOnSeries
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.estimates import Denoising
from dmpjnet.restoring.trained import load_model

_FOR_VIDEO = ("codec", "crf", "allow_loss", "strength", "preview")


def model_for(checkpoint: Any, data: object, settings: Cleaning) -> Any:
    """Return what `load_model` makes of --checkpoint, or None for "none"."""
    if checkpoint == "none":
        return None
    name = SERIES_MODEL if checkpoint is None else checkpoint
    return load_model(name, SERIES, data, settings.device, settings.model)


def plan_for(
    signal: SignalFile, model: Any, adjacency: np.ndarray | None, settings: Cleaning
) -> Plan:
    """Check that the model and the settings suit the signal, and return what to run."""
    settings.refuse(_FOR_VIDEO, f"{signal.path} is a series", "video")
    if settings.fit and not isinstance(model, UniversalSeries):
        raise DmpjnetError(
            "--fit goes on training the default model. Drop it, or drop --checkpoint."
        )
    if hasattr(model, "graph"):
        order = model.sensors.columns_in(signal, settings.graph or "The graph", adjacency)
        run = model.card.run
        if (run.task == "deblur" or run.degrade) and not settings.only:  # even with --sigma 0
            settings = replace(settings, only=[*settings.tasks, "noise"])
        if (
            model.card.keeps_readings and not settings.only
        ):  # it keeps the readings, but for rounding
            settings = replace(settings, only=sorted(settings.tasks - {"noise"}))
        dates, per_day = signal.local_times(), model.card.data.get("steps_per_day")
        times = time_of_day(dates, signal.steps, per_day)
        if model.needs_time and dates is None and per_day:
            signal.notes.append(f"taken to start at midnight, with {per_day} steps a day")
        return Plan(settings, model=TrainedOnSeries(model, settings.sigma, order, times))
    if signal.steps < Denoising.min_steps:
        raise DmpjnetError(
            f"{signal.path} has {signal.steps} steps, too few to tell signal from noise. Give at "
            f"least {Denoising.min_steps}, or a checkpoint."
        )
    return Plan(settings, model.detector, model.refiner) if model else Plan(settings)


def run(
    signal: SignalFile,
    plan: Plan,
    adjacency: np.ndarray | None,
    grids: Grids,
    progress: Progress,
    decisions: Any = None,
) -> State:
    """Read a signal and work out every change to it. Nothing is written to the user's files.

    `decisions`, a DataFrame, stand in for the file that the settings would name.
    """
    values = grids.new(signal.nodes)
    fill_from(values, tracked(signal.chunks(), signal.steps, progress, "reading"))
    state, (steps, nodes) = State(values, plan.settings, signal.names(), grids), signal.kept_cells()
    for node in np.unique(nodes):
        state.mark(node, steps[nodes == node], Flag.TEXT)
    state.named, state.clock, state.adjacency = signal.named, signal.timeline.clock, adjacency
    state.name = str(signal.path)
    if (decisions := plan.settings.decisions if decisions is None else decisions) is not None:
        plan = replace(plan, decisions=read_decisions(decisions, state))
    state.progress = lambda name: partial(progress.advance, progress.add_task(name, total=1))
    with parallel.threads(plan.settings.jobs):
        stages.run(state, plan)
    return state
