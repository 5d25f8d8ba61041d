"""What a restorer was asked to be, before data or a checkpoint supplies the rest."""

import inspect
from dataclasses import replace
from typing import Any

from torch import nn

from dmpjnet import parts
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import Medium
from dmpjnet.models.checkpoint import Card
from dmpjnet.models.registry import is_plain, list_models, recipe_for, recipe_of
from dmpjnet.networks.base import Graph, Network
from dmpjnet.settings import Settings, flag

#: The arguments of a restorer that are among its hyperparameters, beside the network's options.
RECORDED = ("model", "window", "lr", "gso", "sigma_range", "loss", "weight_decay")


class Choices:
    """The user's objects, and `settings` that hold only their names.

    Attributes:
        graph: That of a network of ours that came ready-made.
        is_own: Whether the network is the user's code.
    """

    def __init__(
        self, model: Any, medium: Medium, asked: Settings, loss: Any, options: dict[str, Any]
    ) -> None:
        self.loss = loss
        self.graph: Graph | None = None
        self._made = model if isinstance(model, nn.Module) else None
        own_window = getattr(self._made, "window", None) if isinstance(model, Network) else None
        if self._made is not None and (
            options or own_window not in (None, asked.window or own_window)
        ):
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
            window=own_window
            or asked.window
            or (None if self._made is None else self.recipe.window),
            loss=loss if loss is None or isinstance(loss, str) else parts.name_of(loss),
            options=options | {key: parts.name_of(x) for key, x in self._objects.items()},
        )

    def build(self, graph: Any, window: Any) -> Network:
        """The network. A module that came ready-made is used as it is."""
        recipe = self.recipe if self._made is None else replace(self.recipe, network=self._made)
        options = self.settings.options | self._objects if self._made is None else {}
        return recipe.build(self.settings.model, graph, window, options)


def stored_arguments(
    restorer: Any, card: Card, saved: dict[str, Any], changes: dict[str, Any]
) -> dict[str, Any]:
    """The arguments that make a stored model again: its card's, the `saved` and the `changes`."""
    if card.medium != restorer.medium:
        raise DmpjnetError(f"It restores {card.medium.noun}, so use the other restorer.")
    run, named = card.run, inspect.signature(restorer).parameters
    for name in ("window", "gso"):
        if changes.pop(name, None) not in (None, getattr(run, name)):
            raise DmpjnetError(f"It has {flag(name)} {getattr(run, name)}, which cannot change.")
    if not ("model" in changes or parts.is_reference(card.model) or card.model in list_models()):
        raise DmpjnetError(
            f"Unknown model '{card.model}'. If it is your own, give it again: as model= in Python, "
            "as --model MODULE:NAME on the command line, or register it under this name first."
        )
    stored = {name: getattr(run, name) for name in RECORDED if name != "sigma_range"}
    stored["model"] = card.model
    # A subclass may take the network's options, or arguments of its own, by name.
    own = {k: x for k, x in card.options.items() if k not in (*RECORDED, "metrics")}
    found = (
        stored
        | {k: x for k, x in saved.items() if k not in ("model", "window", "gso", "options")}
        | own
    )
    passes_on = any(x.kind is x.VAR_KEYWORD for x in named.values())
    return {k: x for k, x in found.items() if k in named or (passes_on and k in RECORDED)} | changes
