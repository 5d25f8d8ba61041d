"""What a model's recipe, the protocol and the user's choices come to, on given data."""

import math
from dataclasses import asdict, replace
from pathlib import Path

from dmpjnet.datamodules.base import Batching, RestorationData
from dmpjnet.datamodules.catalogue import NAMES
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.registry import Recipe
from dmpjnet.networks.base import BlindNetwork
from dmpjnet.settings import Settings


def plan(asked: Settings, recipe: Recipe, data: RestorationData) -> tuple[Settings, Batching]:
    """The model's side of `asked` joined to the data's settings, with nothing left open.

    Only the window stays None, for a network that is to choose it.
    """
    network, protocol, sigma = recipe.network_class(), data.protocol, data.noise.sigma
    if asked.window and data.window and asked.window != data.window:
        raise DmpjnetError(
            f"The model's window is {asked.window}, but {data.settings.data} is cut into windows "
            f"of {data.window}. Give both the same --window."
        )
    window = asked.window or data.usual_window(recipe.window)
    data.check_window(window)
    levels = asked.sigma_range
    if levels is None and recipe.sigma_range and sigma > 0 and protocol.tuned:
        levels = [sigma * factor for factor in recipe.sigma_range]
    size = protocol.batch_sizes.get(network.scaling[protocol.scaling], recipe.batch_size)
    batching = Batching(
        window,
        data.batch_size or size,
        levels=levels,
        any_length=network.any_length,
        examples=getattr(network, "examples", None) if issubclass(network, BlindNetwork) else None,
    )
    usual_epochs = protocol.epochs or math.ceil(recipe.updates / data.batches_per_epoch(batching))
    options = recipe.by_protocol.get(protocol.name, {}) | recipe.by_task.get(data.settings.task, {})
    options |= asked.options
    given = replace(asked, **asdict(data.settings))
    resolved = replace(
        given,
        data=given.data if given.data in NAMES else _anchored(given.data),
        graph=given.graph and _anchored(given.graph),
        noisy=given.noisy and _anchored(given.noisy),
        stills=given.stills and _anchored(given.stills),
        sigma=sigma,
        sigma_range=levels,
        window=asked.window or data.window or (None if network.chooses_window else window),
        lr=asked.lr or protocol.lr or recipe.lr,
        batch_size=batching.size,
        epochs=asked.epochs or usual_epochs,
        options=recipe.complete(asked.model, options),
    )
    return resolved, batching


def _anchored(path: str) -> str:
    """A path that still works from another folder."""
    located = Path(path).expanduser()
    return str(located.resolve()) if located.exists() else path
