"""Turn settings and data into a model that is ready to train."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch import Tensor

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.catalogue import DATASETS, FOOTAGE
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.sensors import Sensors
from dmpjnet.metrics import SignalScores
from dmpjnet.models.card import Card
from dmpjnet.models.registry import build_network, complete_options, recipe_for
from dmpjnet.models.restorer import Restorer
from dmpjnet.networks.base import Calibration, Graph
from dmpjnet.settings import CIRCUMSTANCES, Settings

_WINDOWS = (6, 12, 24, 48, 96, 192)


def sensors_of(model: Restorer) -> Sensors:
    """The graph and the sensor ids that a model was trained on."""
    return Sensors(model.adjacency, model.card.ids)


def check_kind(model: Restorer, video: bool, checkpoint: object, data: object) -> None:
    """Refuse a video model for a graph signal, and the reverse."""
    if model.card.video != video:
        kinds = {True: "video", False: "a graph signal"}
        raise DmpjnetError(
            f"{checkpoint} restores {kinds[model.card.video]}, but {data} is {kinds[video]}. "
            "'dmpjnet zoo' lists checkpoints of both kinds."
        )


def resolve(settings: Settings, data: RestorationData) -> Settings:
    """Fill in every setting that was left open, and set `data` to cut its batches accordingly."""
    recipe = recipe_for(settings.model, data.video)
    network = recipe.network_class()
    sigma, levels = data.noise.sigma, settings.sigma_range
    if levels is None and recipe.sigma_range and sigma > 0 and not data.paper:
        levels = [sigma * factor for factor in recipe.sigma_range]
    window, lr, batch_size = recipe.window, recipe.lr, recipe.batch_size
    if not data.video:
        window = min(window, data.longest_window)
    if data.paper:
        # The paper gives 16 for the GNNs; 4, and 1 on SST, reproduce its transform networks.
        small = 1 if settings.data == "sst" else 4
        batch_size = 1 if data.video else small if network.scaling[1] == "none" else 16
        window, lr = data.window, 1e-3
    data.window, data.batch_size = settings.window or window, settings.batch_size or batch_size
    data.workers = settings.workers
    data.noise = replace(data.noise, levels=levels)
    epochs = math.ceil(recipe.updates / data.batches_per_epoch())
    if data.paper:
        epochs = 500 if data.video else 100 if settings.data == "sst" else 200
    options = (recipe.paper if data.paper else {}) | settings.options
    return replace(
        settings,
        data=settings.data if settings.data in DATASETS | FOOTAGE else _anchored(settings.data),
        graph=settings.graph and _anchored(settings.graph),
        sigma=sigma,
        sigma_range=levels,
        window=settings.window or (None if network.chooses_window else window),
        lr=settings.lr or lr,
        batch_size=data.batch_size,
        epochs=settings.epochs or epochs,
        options=complete_options(settings.model, options, data.video),
    )


def assemble(settings: Settings, data: RestorationData, start: Restorer | None) -> Restorer:
    """Build and calibrate the model of resolved `settings`, or carry on from the model `start`."""
    kept = {key: value for key, value in asdict(settings).items() if key not in CIRCUMSTANCES}
    card = Card(settings.model, settings.options, data.video, kept, data.ids, data.describe())
    if start is None:
        graph = Graph(data.adjacency, settings.gso)
        network = build_network(settings.model, graph, data.window, settings.options, data.video)
        if data.video:  # patches overlap fourfold already, so clips need not start at every frame
            network.hop = max(network.hop, min(3, data.window))
        model = Restorer(network, data.adjacency, card)
        mode = network.scaling[data.paper]
        model.scaler.fit(data.training_values(), data.noise.sigma, mode)
    else:
        model = start
        model.card = card
    data.crop = model.network.crop
    with torch.no_grad():
        calibration = _calibration(model, data, settings.window)
        if start is None or not list(model.parameters()):
            model.network.calibrate(calibration)
        else:
            model.network.prepare_training(calibration)
    return model.train()


def validation_scores(model: Restorer, data: RestorationData) -> dict[str, float]:
    """Scores on the validation part. A series is restored as for testing, video more quickly."""
    scores, overlap = SignalScores(), not (data.paper or data.video)
    with torch.no_grad():
        for make in data.items("val"):
            item = make()
            scores.update(model(item["noisy"], overlap=overlap).cpu(), item["clean"])
    return {name: value.item() for name, value in scores.compute().items()}


def _calibration(model: Restorer, data: RestorationData, window: int | None) -> Calibration:
    scale = model.scaler

    def examples(length: int) -> Iterator[tuple[Tensor, Tensor]]:
        return ((scale(clean), scale(degraded)) for clean, degraded in data.examples(length))

    series = data.training_series()
    choices = (5, 10) if data.video else _WINDOWS
    fixed = window is not None or data.paper
    return Calibration(
        examples,
        series and (scale(series[0]), scale(series[1])),
        float(scale.noise(data.noise.sigma)),
        [data.window] if fixed else [length for length in choices if length <= data.longest_window],
        lambda: validation_scores(model, data)["mse"],
    )


def _anchored(path: str) -> str:
    """A path that still works from another folder."""
    located = Path(path).expanduser()
    return str(located.resolve()) if located.exists() else path
