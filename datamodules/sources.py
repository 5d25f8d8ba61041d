"""Read a series for training: by name, by path or from memory."""

from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import formats, graphs
from dmpjnet.datamodules.base import Record
from dmpjnet.datamodules.catalogue import dataset_named, locate_data
from dmpjnet.datamodules.series_splits import SPLITS
from dmpjnet.datamodules.source import Source
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats import memory
from dmpjnet.formats.columns.choices import choices_for
from dmpjnet.formats.columns.kinds import LABEL
from dmpjnet.formats.columns.roles import Role, code_notes, locate_codes
from dmpjnet.formats.guards import TooLargeError
from dmpjnet.formats.series.axes import stacked
from dmpjnet.formats.series.channels import Channels, has_channels
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.series.signal_file import SignalFile, time_of_day
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES
from dmpjnet.settings import DataSettings, split_hiding


def gather_used(
    data: Any, graph: Any, noisy: Any, hide: Any, settings: DataSettings, nodes: int | None = None
) -> Source:
    """`gather` only the steps that the settings use."""
    read = partial(gather, data, graph, noisy, hide, settings, nodes)
    try:
        return read(settings.steps or SPLITS[settings.protocol].usual_steps)
    except TooLargeError as error:
        try:  # only a trial shows whether the files start with the first steps
            read(1)
        except TooLargeError as still:
            raise still from None
        advice = "Read fewer of its steps with --steps (steps=), or set DMPJNET_MAX_VALUES."
        raise TooLargeError(error.fact, advice) from None


def gather(
    data: Any,
    graph: Any,
    noisy: Any,
    hide: Any,
    settings: DataSettings,
    nodes: int | None = None,
    used: int | None = None,
) -> Source:
    """Read a series, its graph, its degraded copy and its mask, each from a file or from memory.

    `nodes` is the number of nodes of the trained model that the series is for, if any. That model
    supplies the graph. Steps after the first `used` are left unread.
    """
    if isinstance(hide, str) and split_hiding(hide):
        hide = None
    graph = memory.opened(graph, settings)
    size = nodes or (graph and graph.nodes)
    if _is_recordings(data):
        source = _joined(data, noisy, hide, settings, size, used)
    else:
        source = _recording(data, settings.data, noisy, hide, settings, size, graph is None, used)
    return source if graph is None else replace(_on_graph(source, graph), graph_given=True)


def _on_graph(source: Source, graph: Any) -> Source:
    steps, nodes = source.shape[:2]
    weights, origin = graph.weights(nodes, source.ids)
    changing = graph.sequence(nodes, source.ids, steps + source.unread, source.times)
    return replace(source, weights=weights, graphs=changing, graph_origin=origin)


def source_for(settings: DataSettings, like: Sensors | None, record: Record | None) -> Source:
    """Read what the settings name, for a trained model's sensors and its `record`, if any."""
    files = settings.data, settings.graph or None, settings.noisy, settings.hide
    source = _fitting(files, settings, like) if like else gather_used(*files, settings)
    if not record or (record.get("time_of_day") and "steps_per_day" not in record):
        return source
    # The model learned no time of day from dates, so must not get one: pandas' HDF5 once lost them.
    per_day = record.get("steps_per_day")
    counted = time_of_day(
        None, len(source.values) + source.unread, per_day or settings.steps_per_day
    )
    return replace(source, times=None if per_day else source.times, time_of_day=counted)


def _fitting(files: tuple[Any, Any, Any, Any], settings: DataSettings, like: Sensors) -> Source:
    """Read a series so that it has a model's sensors.

    Up to checkpoint format 4 a row counter could be one of them, or be left out only as a label.
    """
    nodes, counting, errors = like.nodes, replace(settings, index=False), []
    for reading, size in ((settings, nodes), (counting, nodes), (counting, None)):
        try:
            source = gather_used(*files, reading, size)
            source.arranged(like, settings.graph or "The graph")
            return source
        except DmpjnetError as error:
            errors.append(error)
    raise errors[0]


def load_source(settings: DataSettings, nodes: int | None = None) -> Source:
    """Read the series that `settings.data` names as one channel, with its graph unless `nodes`."""
    if nodes is not None:
        return _read(settings.data, settings.data, None, settings, nodes, False, None)
    source = gather(settings.data, settings.graph or None, None, None, settings)
    if source.channels:
        raise DmpjnetError(f"{source.name} has several channels. Pick one with --channel or --key.")
    return source


def _is_recordings(data: Any) -> bool:
    """Whether `data` is a list of series, and not one series as a list of its steps."""
    if not isinstance(data, list | tuple) or not data:
        return False
    if all(memory.is_path(x) or hasattr(x, "columns") or hasattr(x, "data_vars") for x in data):
        return True
    if not all(hasattr(x, "shape") for x in data):
        return False
    shapes = {x.shape for x in data}
    first = next(iter(shapes))
    steps = len(first) < 2 or (first[1:] == (1,) and first[0] < len(data))
    return len(shapes) > 1 or not steps


def _joined(
    data: Any, noisy: Any, hide: Any, settings: DataSettings, nodes: int | None, used: int | None
) -> Source:
    """Read recordings, and lay them end to end."""
    for name, given in (("noisy", noisy), ("hide", hide)):
        if given is not None and not (isinstance(given, list | tuple) and len(given) == len(data)):
            raise DmpjnetError(
                f"There are {len(data)} recordings, so give {name} a list of as many."
            )
    parts: list[Source] = []
    for k, recording in enumerate(data):
        name = str(recording) if memory.is_path(recording) else f"recording {k}"
        copy, mask = (None if x is None else x[k] for x in (noisy, hide))
        part = _recording(recording, name, copy, mask, settings, nodes, k == 0, used)
        parts.append(part.like(parts[0]) if parts else part)
    arrays: dict[str, Any] = {}
    for name in ("values", "noisy", "hidden", "times", "time_of_day"):
        each = [getattr(part, name) for part in parts]
        arrays[name] = None if any(x is None for x in each) else np.concatenate(each)
    # One that was cut has all the steps that are used, so none of those comes after the cut.
    arrays |= {k: x[:used] for k in ("values", "noisy", "hidden") if (x := arrays[k]) is not None}
    lengths = [len(part.values) + part.unread for part in parts]
    arrays["unread"] = sum(lengths) - len(arrays["values"])
    summary = f"{len(parts)} recordings of {min(lengths):,} to {max(lengths):,} steps; "
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    return replace(
        parts[0], name=settings.data, summary=summary + parts[0].summary, starts=starts, **arrays
    )


def _recording(
    data: Any,
    name: str,
    noisy: Any,
    hide: Any,
    settings: DataSettings,
    nodes: int | None,
    own_graph: bool,
    used: int | None,
) -> Source:
    source = _read(data, name, hide, settings, nodes, own_graph and nodes is None, used)
    if noisy is None:
        return source
    name = str(noisy) if memory.is_path(noisy) else "the noisy array"
    copy = _read(noisy, name, None, settings, source.shape[1], False, used)
    theirs, ours = ((len(x.values) + x.unread, *x.shape[1:]) for x in (copy, source))
    if theirs != ours:
        raise DmpjnetError(
            f"{copy.name} has the shape {theirs}, but {source.name} has {ours}. A "
            "noisy copy needs the same steps and the same sensors."
        )
    return replace(source, noisy=copy.like(source).values)


def _read(
    data: Any,
    name: str,
    hide: Any,
    settings: DataSettings,
    nodes: int | None,
    own_graph: bool,
    used: int | None,
) -> Source:
    """Read one series with its mask and, if `own_graph`, the graph that comes with it."""
    if not memory.is_path(data):
        data = stacked(data)
        signal = formats.wrap(data, name, settings, settings.ids).signal
        mask = None if hide is None else formats.read_mask(hide, signal, data)
        # Only a table may have been meant as one node for each column.
        is_table = getattr(data, "ndim", 3) < 3
        nodes = nodes if is_table or nodes != signal.nodes else None
        return _source(name, signal, settings, True, nodes, mask, used)
    path, dataset = locate_data(str(data), settings.data_dir), dataset_named(str(data))
    if medium_of(path) != SERIES:
        raise DmpjnetError(f"{path} is footage, not a graph signal. Use VideoDataModule for it.")
    graph = path.with_name(dataset.graph) if dataset and dataset.graph and own_graph else None
    if dataset:
        unset = {k: value for k, value in dataset.reading.items() if getattr(settings, k) is None}
        settings = replace(settings, **unset)
    signal = open_signal(path, settings, nodes, used)
    graph = memory.opened(graph or (path if own_graph and signal.has_graph else None), settings)
    mask = None if hide is None else formats.read_mask(_beside(hide, path), signal, None)
    nodes = nodes or (graph and graph.nodes)
    source = _source(name, signal, settings, not dataset, nodes, mask, used)
    source = replace(source, sigma=dataset.sigma if dataset else None)
    return source if graph is None else _on_graph(source, graph)


def _beside(mask: Any, signal: Path) -> Any:
    """A mask's file may also be named from the signal's folder."""
    if memory.is_path(mask) and not Path(mask).exists() and (signal.parent / mask).is_file():
        return signal.parent / mask
    return mask


def _source(
    name: str,
    signal: SignalFile,
    settings: DataSettings,
    screen: bool,
    nodes: int | None,
    mask: np.ndarray | None,
    used: int | None,
) -> Source:
    """Read a signal's values. With `screen`, missing-value codes and label columns are removed."""
    channel = settings.channel  # a file of arrays has picked it already, and then states no others
    grouped = has_channels(signal, nodes) or (channel is not None and signal.states_channels)
    graphs.check_size(len(Channels.of(signal.pairs or ()).nodes) if grouped else signal.nodes, name)
    values, kept, notes = signal.values(), np.ones(signal.nodes, bool), list[str]()
    if screen:
        # A graph of this size has a node for every column, and a channel belongs to its node.
        kept, notes = _screen(name, signal, values, guess=not grouped and nodes != signal.nodes)
    shares = np.isnan(values)[:, kept].mean(), (values == 0)[:, kept].mean()
    summary, times = signal.describe(name, *shares), signal.local_times()
    if used and used < len(values):  # copies, so that the rest is freed
        values, mask = values[:used].copy("K"), None if mask is None else mask[:used].copy()
    source = Source(
        name,
        values,
        signal.ids and list(compress(signal.ids, kept)),
        "; ".join([summary, *notes]),
        hidden=mask,
        times=times,
        utc_offset=None if times is None else signal.timeline.clock.instants.offset,
        time_of_day=time_of_day(times, signal.steps, settings.steps_per_day),
        unread=signal.steps - len(values),
    )
    source = source if kept.all() else source.selected(np.flatnonzero(kept).tolist())
    if grouped:
        return _by_channel(source, Channels.of(list(compress(signal.pairs or (), kept))), channel)
    return source


def _screen(
    name: str, signal: SignalFile, values: np.ndarray, guess: bool
) -> tuple[np.ndarray, list[str]]:
    """Empty the codes in `values`. Return which columns are readings, and notes on both.

    Without `guess`, only the columns that the user has declared to be labels are not readings.
    """
    names, known = signal.names(), ~np.isnan(values)
    choices = choices_for(names, signal.reading)
    roles = [Role(*name, choice) for name, choice in zip(names, choices, strict=True)]
    found = locate_codes(roles, lambda node: values[known[:, node], node], signal.reading)
    for node, (role, invalid) in enumerate(zip(roles, found, strict=True)):
        steps = np.flatnonzero(known[:, node])
        invalid[~invalid] = role.settle(values[steps[~invalid], node], signal.named)
        if role.kind != LABEL:
            values[steps[invalid], node] = np.nan
    notes = code_notes(roles)
    varied = np.fmax.reduce(values) > np.fmin.reduce(values)  # a constant sensor does no harm
    guessed = np.array([role.kind == LABEL for role in roles]) & varied & guess
    unwanted = guessed | [choice.is_label for choice in choices]
    if unwanted.all():
        raise DmpjnetError(f"{name} holds only labels. Name its readings with --columns.")
    if unwanted.any():
        labels = [role.name for role in compress(roles, unwanted)]
        notes.append(f"not readings, so left out: {some(labels)} (see --columns)")
    return ~unwanted, notes


def _by_channel(source: Source, table: Channels, channel: int | None) -> Source:
    """Lay the sensors out node by node, with an empty one where a node lacks a channel."""
    columns, names = table.columns, table.names
    if channel is not None:
        if channel >= len(names):
            raise DmpjnetError(
                f"{source.name} has {len(names)} channels. Pick one from 0 to {len(names) - 1}."
            )
        columns, names = columns[:, [channel]], [names[channel]]
    order, ids = columns.ravel().tolist(), source.ids
    source = source.selected(order)
    source.values[:, columns.ravel() < 0] = np.nan
    nodes = f"{len(table.nodes):,} nodes × {len(table.names)} channels"
    return replace(
        source,
        ids=table.ids,
        channels=names if names[1:] else None,
        sensor_ids=ids and [ids[column] for column in order],
        summary=source.summary.replace(f"{np.sum(table.columns >= 0):,} nodes", nodes, 1),
    )
