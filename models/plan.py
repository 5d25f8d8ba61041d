"""Resolve a run's settings from the user's choices, the protocol and the model's recipe."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from dmpjnet.datamodules.base import Batching, RestorationData
from dmpjnet.datamodules.catalogue import dataset_named
from dmpjnet.errors import DmpjnetError, counted
from dmpjnet.models.registry import Recipe
from dmpjnet.networks.base import Network
from dmpjnet.settings import MAGNETIC, Settings, split_hiding

_WINDOWS = 10  # that the training part must hold, for a recipe's `long` defaults
_LEAST_PATIENCE = 2  # validations; one alone may be worse by chance


def plan(asked: Settings, recipe: Recipe, data: RestorationData) -> tuple[Settings, Batching]:
    """Fill in every setting that `asked` leaves as None, and say how to cut the batches.

    The user's choice comes first, then the protocol's, then the recipe's. The data's settings
    replace those in `asked`. Only the window stays None, for a network that chooses it.
    """
    network, protocol, sigma = recipe.network_class(), data.protocol, data.noise.sigma
    network = network if hasattr(network, "forward_clips") else Network  # a plain module
    if asked.window and data.window and asked.window != data.window:
        steps = data.window + (data.settings.horizon or 0)
        built = f" A network that you built needs {steps}, with the horizon." * (
            steps > data.window
        )
        raise DmpjnetError(
            f"The model's window is {asked.window}, but {data.settings.data} is cut into windows "
            f"of {data.window}. Give both the same --window.{built}"
        )
    longer: dict[str, Any] = {}
    if (long := recipe.long) and protocol.tuned and data.training_steps >= _WINDOWS * long.window:
        recipe, longer = replace(recipe, window=long.window, updates=long.updates), long.options
    window = asked.window or data.usual_window(recipe.window)
    data.check_window(window)
    levels = asked.sigma_range
    if levels is None and recipe.sigma_range and sigma > 0 and protocol.tuned:
        levels = [sigma * factor for factor in recipe.sigma_range]
    size = protocol.batch_sizes.get(network.scaling[protocol.scaling], recipe.batch_size)
    if _is_long(recipe, data):  # or an epoch of short windows would take very many small steps
        size *= max(1, recipe.window // window)
    batching = Batching(
        window,
        data.batch_size or size,
        levels=levels,
        any_length=network.any_length,
        any_graph=recipe.any_graph,
    )
    usual_epochs, patience = _length(recipe, data, batching)
    options = recipe.by_protocol.get(protocol.name, {}) | recipe.by_task.get(data.settings.task, {})
    options |= longer | asked.options
    given = replace(asked, **asdict(data.settled()))
    resolved = replace(
        given,
        data=given.data if dataset_named(given.data) else _absolute(given.data),
        graph=given.graph and _absolute(given.graph),
        noisy=given.noisy and _absolute(given.noisy),
        stills=given.stills and _absolute(given.stills),
        hide=given.hide and (given.hide if split_hiding(given.hide) else _absolute(given.hide)),
        sigma_range=levels,
        window=asked.window or data.window or (None if network.chooses_window else window),
        lr=asked.lr or protocol.lr or recipe.lr,
        batch_size=batching.size,
        epochs=asked.epochs or usual_epochs,
        patience=patience if asked.patience is None and not asked.epochs else asked.patience,
        options=recipe.complete(asked.model, options),
    )
    return resolved, batching


def _is_long(recipe: Recipe, data: RestorationData) -> bool:
    return data.training_steps > recipe.tuned_on and data.protocol.tuned and not recipe.any_graph


def _length(recipe: Recipe, data: RestorationData, batching: Batching) -> tuple[int, int | None]:
    """The usual epochs and patience. A long series may take longer, in proportion to its length."""
    epochs = recipe.updates / data.batches_per_epoch(batching)
    if not (_is_long(recipe, data) and recipe.trains):
        return data.protocol.epochs or math.ceil(epochs), None
    most = math.ceil(epochs * data.training_steps / recipe.tuned_on)
    return most, max(_LEAST_PATIENCE, math.ceil(epochs))


def uses_seasons(asked: Settings, recipe: Recipe, data: RestorationData) -> bool:
    """Whether a new network is to work on the deviations from the usual readings."""
    if asked.seasons is False or not (asked.seasons or (recipe.seasons and _is_long(recipe, data))):
        return False
    from dmpjnet.networks.seasonal import lack_of_seasons

    lack = lack_of_seasons(data.training_times())
    if data.settings.horizon or data.describe().get("unseen_nodes") or recipe.any_graph:
        lack = "it is only for restoring the sensors that a model has trained on"
    if lack and asked.seasons:
        raise DmpjnetError(f"--seasons does not suit {data.settings.data}: {lack}. Drop --seasons.")
    return not lack


def shortened(run: Settings, network: Network) -> Settings:
    """Cut a run of the usual length, if a part of the calibrated network has a `training_share`."""
    share = min(getattr(part, "training_share", 1.0) for part in network.modules())
    return replace(run, epochs=run.epochs and math.ceil(share * run.epochs))


def run_notes(run: Settings, network: Network) -> Iterator[str]:
    """Say what a long series has changed."""
    if run.seasons and any(name.endswith("usual.courses") for name, _ in network.named_buffers()):
        yield "It uses the usual readings at each time of the day and week"
    elif run.seasons:
        yield "It does not use the time of day and week, which do not help it on this data"
    if run.patience:
        yield (
            f"Training winds down after {counted(run.patience, 'validation')} without gain, and "
            f"takes at most {counted(run.epochs or 0, 'epoch')}"
        )


def graph_notes(
    run: Settings, recipe: Recipe, network: Network, data: RestorationData
) -> Iterator[str]:
    """Say what the model leaves unused of the data's graph: its changes, and its direction."""
    if sizes := network.part_sizes:
        yield (
            f"{run.model} works on {len(sizes)} overlapping parts of the graph, of up to "
            f"{counted(max(sizes), 'node')}. --part-size sets that, and 0 keeps the graph whole."
        )
    if data.changes and not network.uses_graphs:
        yield (
            f"the graph changes over time, and {run.model} is given only its mean. Each step's own "
            "is used by gcn, and on a whole graph by dmpjfrft-i-i, among others."
        )
    may_shift = recipe.uses_gso or not isinstance(recipe.network, str)  # a user's own may
    if not (data.directed is None or recipe.directed or (may_shift and run.gso == MAGNETIC)):
        yield (
            f"the graph is directed, and {run.model} makes it undirected. The direction is kept by "
            "grin, and under --gso magnetic by the paper's networks, such as dmpjfrft-i-i."
        )


def _absolute(path: str) -> str:
    """Make an existing path absolute, so that it still works from another folder."""
    located = Path(path).expanduser()
    return str(located.resolve()) if located.exists() else path
