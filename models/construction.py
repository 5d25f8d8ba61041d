"""Build a restorer's network, from data or from a checkpoint."""

import inspect
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from dmpjnet.datamodules.base import Batching, RestorationData, save_hyperparameters
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import SERIES
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.checkpoint import Card, Header
from dmpjnet.models.filter import Filter
from dmpjnet.models.plan import plan, shortened
from dmpjnet.models.registry import list_models, recipe_for, recipe_of
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks.base import Graph, Network
from dmpjnet.networks.channelwise import Channelwise
from dmpjnet.settings import DEFAULT_MODEL, MAGNETIC, Settings, flag

_CHOICES = ("model", "window", "lr", "gso", "sigma_range", "loss", "weight_decay")


class Construction(Filter):
    """Holds the user's choices until data or a checkpoint supplies the rest.

    Attributes:
        batching: How the data module is to cut training batches; set by `prepare`.
    """

    batching: Batching

    def __init__(
        self,
        model: str | type[Network] | Network = DEFAULT_MODEL,
        *,
        window: int | None = None,
        lr: float | None = None,
        gso: str = "lap",
        sigma_range: tuple[float, float] | None = None,
        loss: str | None = None,
        weight_decay: float | None = None,
        options: dict[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__()
        options = (options or {}) | keywords
        self._graph: Graph | None = None
        self._prepared_for: str | None = None
        if isinstance(model, Network):
            if options or window not in (None, model.window):
                raise DmpjnetError("The network is built already. Drop the window and options.")
            self.network, window = model, model.window
            if model.made_from:
                name, self._graph, options = model.made_from
                self._recipe, gso = recipe_for(name), self._graph.gso
            else:
                name, self._recipe = recipe_of(type(model))
        elif isinstance(model, str):
            name, self._recipe = model, recipe_for(model).on(self.medium)
        elif isinstance(model, type) and issubclass(model, Network):
            name, recipe = recipe_of(model)
            self._recipe = recipe.on(self.medium)
        else:
            raise DmpjnetError(
                f"Expected a model's name or a dmpjnet.Network, got {type(model).__name__}. "
                "dmpjnet.list_models() has the names."
            )
        training: dict[str, Any] = {"loss": loss, "weight_decay": weight_decay}
        own = inspect.signature(self._recipe.network_class()).parameters
        for key in training.keys() & own.keys():  # a network's option of such a name comes first
            if (value := training.pop(key)) is not None:
                options = options | {key: value}
        levels = None if sigma_range is None else list(sigma_range)
        self._asked = Settings(
            model=name,
            window=window,
            lr=lr,
            gso=gso,
            sigma_range=levels,
            loss=training.get("loss"),
            weight_decay=training.get("weight_decay") or 0.0,
            options=options,
        )
        self._recipe.complete(name, self._asked.options)
        self._publish(self._asked)

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        # LightningCLI makes its --optimizer before there is a network, and torch refuses an empty
        # one. `Restorer.on_fit_start` puts the real weights in.
        if "network" not in self._modules and "lightning.pytorch.cli" in sys.modules:
            return iter([nn.Parameter(torch.empty(0))])
        return super().parameters(recurse)

    @property
    def lr(self) -> float | None:
        """The learning rate. None, until the model meets its data, means the usual one."""
        return self.hparams["lr"]

    @lr.setter
    def lr(self, value: float) -> None:
        self.hparams["lr"] = Settings(lr=value).lr

    def prepare(self, data: RestorationData, epochs: int | None = None) -> Self:
        """Get ready to train on `data`. A Trainer calls this; a loop of your own must.

        A new model takes its graph, scaling and closed-form start from the data. A trained one
        keeps them, and needs the same sensors.

        Args:
            data: A `SeriesDataModule` or a `VideoDataModule`.
            epochs: How long you will train, for the record. By default, the model's usual length.

        Returns:
            The model itself.
        """
        data = self.matched(data)
        asked = replace(self._asked, lr=self.lr, epochs=epochs)
        fits_any = self.built and self.blind and self.medium == SERIES
        if fits_any:  # its window only says how long the pieces are that it trains on
            asked = replace(asked, window=data.usual_window(self.network.window))
        run, batching = plan(asked, self._recipe, data)
        fresh, device = not self.built, self.device
        if fresh:
            self._build(run, batching.window, data)
        elif fits_any:
            self.network.window = batching.window
        elif not self.blind and self._prepared_for != data.token:
            self._set_aside_unseen(data)  # or further training would learn that they never vary
        self.card = Card.of(run, self.medium, data.ids, data.describe())
        self.train()
        if self._prepared_for != data.token:
            with torch.no_grad():
                calibration = self.cpu().calibration(data, run.window)
                if fresh or not list(self.network.parameters()):
                    self.network.calibrate(calibration)
                else:
                    self.network.prepare_training(calibration)
            self.to(device)
        if not (epochs or data.protocol.epochs):
            run = shortened(run, self.network)
            self.card = Card.of(run, self.medium, data.ids, data.describe())
        if data.interference:  # every window must meet it at the same phase
            self.network.hop = self.network.window
        self._prepared_for = data.token
        self.batching = replace(batching, window=self.network.window, crop=self.network.crop)
        self._publish(replace(run, sigma_range=asked.sigma_range))
        return self

    def direction_note(self, data: RestorationData) -> str | None:
        """Say so, if the data's graph is directed and this model makes it undirected."""
        recipe, run = self._recipe, self.card.run
        may_shift = recipe.uses_gso or not isinstance(recipe.network, str)  # a user's own may
        if data.directed is None or recipe.directed or (may_shift and run.gso == MAGNETIC):
            return None
        return (
            f"the graph is directed, and {run.model} makes it undirected. The direction is kept by "
            "grin, and under --gso magnetic by the paper's networks, such as dmpjfrft-i-i."
        )

    def matched(self, data: RestorationData) -> RestorationData:
        """Return `data` on the model's graph and in its order of sensors, if it fits the model."""
        self.check_medium(data.medium, f"This {type(self).__name__}", data.settings.data)
        return data.arranged(sensors) if (sensors := self.sensors) else data

    @property
    def sensors(self) -> Sensors | None:
        if self.built or self._graph is None:
            return super().sensors
        return Sensors(self._graph.adjacency, None, any_channels=True)

    def usual_hop(self) -> int:
        """The steps between the windows of a new network."""
        return self.network.hop

    def new_scaler(self, nodes: int, channels: int) -> Scaler:
        """A scaler for a graph of this size."""
        return Scaler(1) if self.blind else Scaler(nodes, channels)

    def _fit_channels(self, channels: list[str] | None) -> None:
        """Give the network and the scaler room for the channels of the graph's nodes."""
        if channels and not self.blind and not isinstance(self.network, Channelwise):
            self.network = Channelwise(self.network, len(channels))
        self.scaler = self.new_scaler(len(self.adjacency), len(channels) if channels else 1)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **changes: Any,
    ) -> Self:
        """Load a stored model.

        Args:
            checkpoint_path: A checkpoint, a run's folder or the name of a zoo entry.
            map_location: The device to put the model on. By default, the CPU.
            strict: False allows weights to be missing or left over.
            weights_only: Ignored, since no object is ever unpickled.
            **changes: Arguments of the constructor, such as `lr`, or `model=` for a class of your
                own that is not registered.

        Returns:
            The model, in eval mode.
        """
        path = zoo.locate(checkpoint_path)
        model = cls.from_contents(checkpoint.read(path), checkpoint_path, strict, **changes)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

    @classmethod
    def from_contents(
        cls,
        contents: dict[str, Any],
        origin: str | os.PathLike[str],
        strict: bool | None = None,
        **changes: Any,
    ) -> Self:
        """Build the model in a checkpoint that has been read. Its name is only ever looked up."""
        with checkpoint.rebuilding(Path(origin)):
            card = Card(**contents[checkpoint.KEY]["card"])
            if card.medium != cls.medium:
                raise DmpjnetError(f"It restores {card.medium.noun}, so use the other restorer.")
            stored = {name: getattr(card.run, name) for name in ("model", "window", "gso")}
            for name in ("window", "gso"):
                if changes.get(name) not in (None, stored[name]):
                    raise DmpjnetError(f"It has {flag(name)} {stored[name]}, which cannot change.")
                changes.pop(name, None)
            if "model" not in changes and card.model not in list_models():
                raise DmpjnetError(
                    f"Unknown model '{card.model}'. If it is your own, register it under this name "
                    "first, or give load_from_checkpoint its class as model=."
                )
            known = inspect.signature(cls).parameters
            saved = {k: v for k, v in contents.get("hyper_parameters", {}).items() if k in known}
            saved.pop("options", None)
            options = {} if isinstance(changes.get("model"), Network) else card.options
            trained = {name: getattr(card.run, name) for name in ("lr", "loss", "weight_decay")}
            options = options | (changes.pop("options", None) or {})
            arguments: dict[str, Any] = (
                {n: x for n, x in trained.items() if x} | saved | stored | options
            )
            if not any(p.kind is p.VAR_KEYWORD for p in known.values()):  # a user's subclass
                arguments = {name: value for name, value in arguments.items() if name in known}
            model = cls(**arguments | changes)
            model._asked.init = os.fspath(origin)
            model.on_load_checkpoint(contents)
            model.load_state_dict(contents["state_dict"], strict is not False)
        return model.eval()

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = self.header.stored()
        # LightningCLI parses these as the constructor's named arguments.
        flat, options = contents.get("hyper_parameters"), self.card.options
        if flat and options and "options" in inspect.signature(type(self)).parameters:
            named = {name: value for name, value in flat.items() if name not in options}
            contents["hyper_parameters"] = named | {"options": options}

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        if checkpoint.KEY not in contents:
            raise DmpjnetError("This is not a dmpjnet checkpoint. Use one that a restorer wrote.")
        self.adopt(Header.parse(contents[checkpoint.KEY]))

    def adopt(self, header: Header) -> None:
        """Become the model that `header` describes, ready for its weights."""
        card, asked = header.card, self._asked
        if card.medium != self.medium or (card.model != asked.model and self.built):
            raise DmpjnetError(
                f"The checkpoint holds {card.model} for {card.medium.noun}, but this model is "
                f"{asked.model} for {self.medium.noun}. Use load_from_checkpoint."
            )
        stored = card.options, header.window, card.run.gso
        alike = self.built and (self.card.options, self.network.window, self.card.run.gso) == stored
        alike = alike and self.card.channels == card.channels
        if not (alike and (self.adjacency.tobytes() == header.adjacency.tobytes())):
            options = card.options if self.built else card.options | asked.options
            if self.built or "network" not in self._modules:
                graph = Graph(header.adjacency, card.run.gso, blank=True)
                with torch.random.fork_rng(devices=[]):
                    self.network = self._recipe.build(card.model, graph, header.window, options)
            self.adjacency = header.adjacency
            self._fit_channels(card.channels)
            self._prepared_for, card = None, replace(card, options=options)
            self.to(self.device)
        self.card, self.network.hop = card, header.hop
        self._asked = replace(asked, window=card.run.window, gso=card.run.gso, options=card.options)
        self._publish(replace(self._asked, lr=self.lr))

    def _build(self, run: Settings, window: int, data: RestorationData) -> None:
        self.adjacency = data.adjacency
        if "network" in self._modules:
            self._try_out(len(self.adjacency))
        else:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(run.seed)
                graph = Graph(self.adjacency, run.gso, directed=data.directed)
                self.network = self._recipe.build(run.model, graph, window, run.options)
        self.network.hop = self.usual_hop()
        self._fit_channels(data.channels)
        if not self.blind:
            self._set_aside_unseen(data)
            mode = self.network.scaling[data.protocol.scaling]
            self.scaler.fit(data.training_values(), data.noise.sigma, mode, data.shares)
        self._asked = replace(self._asked, window=run.window, options=run.options)

    def _set_aside_unseen(self, data: RestorationData) -> None:
        if self.medium == SERIES and self.network.reads_input:
            self.scaler.set_aside(data.training_values(), data.noise.sigma, data.shares)

    def _try_out(self, nodes: int) -> None:
        """Refuse a ready-made network that was made for another graph."""
        signal = torch.zeros(2, nodes, self.network.window)
        try:
            with torch.no_grad():
                fits = self.network.cpu().eval()(signal, torch.ones(2)).shape == signal.shape
            cause = "it returns another shape"
        except (RuntimeError, ValueError, IndexError) as error:
            fits, cause = False, first_line(error)
        if not fits:
            raise DmpjnetError(
                f"{self._asked.model} does not map (batch, {nodes} nodes, {self.network.window} "
                f"steps) to the same shape ({cause}). Build it on this data's graph, or pass its "
                "class."
            )

    def _publish(self, settings: Settings) -> None:
        save_hyperparameters(self, {n: getattr(settings, n) for n in _CHOICES} | settings.options)
