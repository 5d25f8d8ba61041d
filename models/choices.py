"""What a restorer was asked to be, before data or a checkpoint supplies the rest."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from torch import nn

from dmpjnet import parts
from dmpjnet.errors import DmpjnetError
from dmpjnet.graphs import MAX_DENSE_NODES, check_dense
from dmpjnet.media import SERIES, Medium
from dmpjnet.models.forms import Form
from dmpjnet.models.registry import built_in_name, is_plain, recipe_for, recipe_of
from dmpjnet.networks.base import MOST_WHOLE, Graph, Network
from dmpjnet.networks.plain import Plain
from dmpjnet.settings import Settings

PART_SIZE = 256  # nodes, as in one of the paper's patches of video


class Choices:
    """The user's objects, and `settings` that hold only their names.

    Attributes:
        task_loss: The loss of the task that the model was last prepared for.
        graph: That of a network of ours that came ready-made.
        is_own: Whether the network is the user's code.
    """

    def __init__(
        self, model: Any, medium: Medium, asked: Settings, loss: Any, options: dict[str, Any]
    ) -> None:
        if isinstance(model, type) and (known := built_in_name(model, options)):
            model = known
            options = {k: x for k, x in options.items() if k not in recipe_for(known).fixed}
        self.loss = loss
        self.task_loss: Any = None
        self.graph: Graph | None = None
        self._made = model if isinstance(model, nn.Module) else None
        other_window = isinstance(model, Network) and asked.window not in (None, model.window)
        if self._made is not None and (options or other_window):
            raise DmpjnetError("The network is built already. Drop the window and options.")
        if medium != SERIES:
            asked.refuse(["part_size"], "Video is restored in patches", "series")
        if self._made is not None:
            asked.refuse(["part_size"], "The network is built already", "a name or a class")
            asked = replace(asked, seasons=bool(asked.seasons))
        if isinstance(model, Network) and model.made_from:
            name, self.graph, options = model.made_from
            self.recipe, asked = recipe_for(name), replace(asked, gso=self.graph.gso)
        elif isinstance(model, str):
            name, self.recipe = model, recipe_for(model).on(medium)
        elif callable(model):
            name, recipe = recipe_of(model)
            self.recipe = recipe.on(medium)
        else:
            raise DmpjnetError(
                f"Expected a model's name or a torch module, got {type(model).__name__}. "
                "dmpjnet.list_models() has the names."
            )
        self.is_own = not isinstance(self.recipe.network, str)
        self.recipe.check(name, options)
        self._has_window = bool(asked.window or getattr(model, "window", None))
        self.form, self._usual = Form(), self.recipe
        self._objects = {key: x for key, x in options.items() if not is_plain(x)}
        self.settings = replace(
            asked,
            model=name,
            window=asked.window or self._window_of_made(),
            loss=loss if loss is None or isinstance(loss, str) else parts.name_of(loss),
            options=options | {key: parts.name_of(x) for key, x in self._objects.items()},
        )

    def _window_of_made(self) -> int | None:
        """The window of a module that came ready-made, or the usual one if it states none."""
        if self._made is None:
            return None
        stated = getattr(self._made, "window", None)
        is_stated = isinstance(self._made, Network) or isinstance(stated, int)
        return (stated if is_stated else None) or self.recipe.window

    def take_form(self, form: Form) -> None:
        """Settle on the recipe for what the data, or a checkpoint, asks of the network."""
        self.form, self.recipe = form, self._usual.in_form(self.settings.model, form)
        if isinstance(made := self._made, Network):
            self.recipe = self._usual if self._usual.restores else self.recipe
            window = made.window - (0 if made.horizon else form.horizon)
            if window < 1 or made.horizon not in (0, form.horizon):
                raise DmpjnetError(
                    f"The network was not built for {form}. Its window must hold the steps that "
                    "it reads and the horizon."
                )
            self.settings = replace(self.settings, window=window)
        elif form.horizon and made is not None and not self._has_window:
            self.settings = replace(self.settings, window=None)  # so it takes the data's
        elif form.horizon and "horizon" in self.recipe.arguments():
            options = self.settings.options | {"horizon": form.horizon}
            self.settings = replace(self.settings, options=options)

    @property
    def takes_sparse(self) -> bool:
        """Whether the network's cost is linear in the graph."""
        return getattr(self.recipe.network_class(), "takes_sparse", False)

    def cut(self, adjacency: csr_array) -> list[np.ndarray]:
        """The parts of a graph that a new network is to be built for; none if it works whole."""
        size, nodes = self.settings.part_size, adjacency.shape[0]
        if self.takes_sparse or self.recipe.any_graph or self._made is not None:
            return []
        if size is None:
            size = PART_SIZE if nodes > self._most_whole() else 0
        if not self.is_own:
            check_dense(min(size or nodes, nodes), "Drop --part-size, so that it works on parts")
        if not 0 < size < nodes:
            return []
        from dmpjnet.networks.partition import cut

        return cut(adjacency, size)

    def _most_whole(self) -> float:
        """A user's network may well be sparse, and surely is if it is told nothing of the graph."""
        if not self.is_own:
            return MOST_WHOLE
        made = self.recipe.network_class()
        is_network = isinstance(made, type) and issubclass(made, Network)
        told = is_network or {"graph", "nodes"} & self.recipe.arguments().keys()
        return MAX_DENSE_NODES if told else math.inf

    def build(self, graph: Any, window: Any) -> Network:
        """The network. A module that came ready-made is used as it is."""
        if graph is not None and graph.parts:
            from dmpjnet.networks.partwise import Partwise

            return Partwise(graph, lambda part: self.build(part, window))
        recipe = self.recipe if self._made is None else replace(self.recipe, network=self._made)
        options = self.settings.options | self._objects if self._made is None else {}
        horizon, ready = self.form.horizon, isinstance(recipe.network, nn.Module)
        # A class that takes a horizon forecasts by itself, and so does any ready-made module.
        direct = "horizon" in options or (
            ready and getattr(recipe.network, "horizon", not isinstance(recipe.network, Network))
        )
        network = recipe.build(
            self.settings.model, graph, window and window + horizon * (not direct), options
        )
        if isinstance(network, Plain):
            network.uses_graphs &= self.form.changes
        if horizon and direct:
            network.horizon = horizon
        elif horizon or (self.form.kriges and not network.kriges):
            from dmpjnet.networks.wrappers import Extending, Kriging

            return Extending(network, horizon) if horizon else Kriging(network, graph)
        if self.settings.seasons:
            from dmpjnet.networks.seasonal import Seasonal

            return Seasonal(network)
        return network
