"""Restore a series: read → roles → screen → fill → denoise → constrain."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rich.progress import Progress

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.media import SERIES
from dmpjnet.models.zoo import SERIES_MODEL
from dmpjnet.networks.series.blind.fit import MIN_STEPS, restore_series
from dmpjnet.networks.series.universal.network import UniversalSeries
from dmpjnet.reports.console import tracked
from dmpjnet.restoring.series import from_itself
from dmpjnet.restoring.series.constrain import Limits, settle
from dmpjnet.restoring.series.detection import detect
from dmpjnet.restoring.series.grids import Grids, fill_from
from dmpjnet.restoring.series.tuning import tune
from dmpjnet.restoring.series.with_checkpoint import TrainedOnSeries
from dmpjnet.restoring.series.work import Work
from dmpjnet.restoring.trained import load_model
from dmpjnet.screening import kinds
from dmpjnet.screening.flags import UNTRUE
from dmpjnet.screening.screen import Screen
from dmpjnet.settings import Cleaning, flag

_OWN_SCALE = (kinds.ANGLE, kinds.CUMULATIVE)  # a model that works on a line would ruin these
_FOR_VIDEO = ("codec", "crf", "strength", "preview")

#: A model of the signal's own sensors, the model of any sensors, or None for the fit alone.
Method = TrainedOnSeries | UniversalSeries | None


def model_for(checkpoint: Any, data: object, settings: Cleaning) -> Any:
    """What `load_model` makes of --checkpoint, or None for "none"."""
    if checkpoint == "none":
        return None
    return load_model(
        SERIES_MODEL if checkpoint is None else checkpoint, SERIES, data, settings.device
    )


def method_for(
    signal: SignalFile, model: Any, adjacency: np.ndarray | None, settings: Cleaning
) -> Method:
    """The model, matched to the signal's sensors if it has its own."""
    for name in _FOR_VIDEO:
        if getattr(settings, name) != getattr(Cleaning(), name):
            raise DmpjnetError(f"{signal.path} is no video. Drop {flag(name)}.")
    if settings.fit and not isinstance(model, UniversalSeries):
        raise DmpjnetError(
            "--fit goes on training the default model. Drop it, or drop --checkpoint."
        )
    if hasattr(model, "adjacency"):
        sensors = Sensors(model.adjacency, model.card.ids)
        graph = settings.graph or "The graph"
        order = sensors.match(signal.path, signal.nodes, signal.ids, graph, adjacency)
        return TrainedOnSeries(model, settings.sigma, order)
    if signal.steps < MIN_STEPS:
        raise DmpjnetError(
            f"{signal.path} has {signal.steps} steps, too few to tell signal from noise. Give at "
            f"least {MIN_STEPS}, or a checkpoint."
        )
    return model


def run(
    signal: SignalFile,
    method: Method,
    adjacency: np.ndarray | None,
    settings: Cleaning,
    grids: Grids,
    progress: Progress,
) -> Work:
    """Work out every change to a signal. Nothing is written to the user's files."""

    def bar(name: str, total: int) -> Callable[..., None]:
        return partial(progress.advance, progress.add_task(name, total=total))

    nodes = signal.nodes
    trained = method if isinstance(method, TrainedOnSeries) else None
    network = method if isinstance(method, UniversalSeries) else None
    deblurs = trained is not None and trained.model.card.run.task == "deblur"
    stages = settings.stages | ({"noise"} if deblurs and not settings.only else set())
    values, flags = grids.new(nodes), grids.new(nodes, np.uint16, 0)
    fill_from(values, tracked(signal.marked_chunks(), signal.steps, progress, "reading"))
    tick = bar("screening", nodes * (1 + ("faults" in stages)))
    screen = Screen(values, flags, signal.names(), signal.named, settings, tick)
    if all(sensor.kind == kinds.EMPTY for sensor in screen.sensors):
        raise DmpjnetError(f"{signal.path} has no readings at all. Check the file and the flags.")
    modelled = set(trained.order) if trained else set(range(nodes))
    for node in set(range(nodes)) - modelled:
        screen.leave(node)
    sensors = screen.sensors
    work = Work(grids, sensors, values, flags, grids.new(nodes), grids.new(nodes), np.zeros(nodes))
    if "faults" in stages:
        screen.find_faults(adjacency, signal.timeline.day)
        if network:
            detect(work, network, adjacency, bar("detecting", 1))
            screen.name_amounts()

    # A count is exact, unless the user says that it holds noise.
    noisy: tuple[str, ...] = (kinds.CONTINUOUS, kinds.ANGLE)
    noisy += (kinds.COUNT,) if trained or settings.sigma else ()
    denoise = [sensor.kind in noisy and "noise" in stages for sensor in sensors]
    own = (
        _OWN_SCALE if trained else (kinds.CONTINUOUS, kinds.COUNT, kinds.INTERMITTENT, *_OWN_SCALE)
    )
    level = np.nan if settings.sigma is None else settings.sigma
    levels = {n: level if denoise[n] else 0.0 for n, s in enumerate(sensors) if s.kind in own}
    if trained:
        trained.restore(work, signal.chunk_length, bar("restoring", signal.steps))
    if levels:
        restore: from_itself.Restore = network.restore if network else restore_series
        if network and settings.fit:
            tuned, note = None, "fit: there is nothing to fill, so there is nothing to learn"
            if any((flags[:, node] & UNTRUE).any() for node in levels):
                windows = list(from_itself.samples(work, levels))
                tuned, note = tune(network, windows, 60 * settings.fit_minutes, bar("training", 1))
            restore = tuned.restore if tuned else restore
            work.notes.append(note)
        from_itself.estimate(work, levels, adjacency, restore, bar("restoring", 1))
    if adjacency is not None and not trained:
        lending = np.array(
            [sensor.kind in own and sensor.kind not in _OWN_SCALE for sensor in sensors]
        )
        for node in (n for n, sensor in enumerate(sensors) if sensor.kind == kinds.EMPTY):
            if (weights := adjacency[node] * lending).any():
                from_itself.from_neighbours(work, node, weights)
    for node in range(nodes):
        has_noise = denoise[node] and (trained is not None or work.noise[node] > 0)
        settle(work, node, Limits(has_noise, "gaps" in stages, settings.max_gap, not trained))
    return work
