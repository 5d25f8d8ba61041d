"""What a restorer was asked to be, before data or a checkpoint supplies the rest."""

from dataclasses import replace
from typing import Any

from torch import nn

from dmpjnet import parts
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import Medium
from dmpjnet.models.registry import built_in_name, is_plain, recipe_for, recipe_of
from dmpjnet.networks.base import Graph, Network
from dmpjnet.settings import Settings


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
        self.recipe.complete(name, options)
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

    def build(self, graph: Any, window: Any) -> Network:
        """The network. A module that came ready-made is used as it is."""
        recipe = self.recipe if self._made is None else replace(self.recipe, network=self._made)
        options = self.settings.options | self._objects if self._made is None else {}
        return recipe.build(self.settings.model, graph, window, options)
