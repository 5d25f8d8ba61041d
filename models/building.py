"""Build a restorer's network and scaler, from data or from a checkpoint."""

import inspect
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from dmpjnet import parts
from dmpjnet.datamodules.base import RestorationData, save_hyperparameters
from dmpjnet.errors import DmpjnetError
from dmpjnet.models import checkpoint, plan
from dmpjnet.models.checkpoint import Card, Header
from dmpjnet.models.choices import PART_SIZE
from dmpjnet.models.forms import Form
from dmpjnet.models.registry import is_registered
from dmpjnet.networks.base import Graph
from dmpjnet.settings import Settings, flag

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer

Model = TypeVar("Model", bound="Restorer")

#: The arguments of a restorer that its network is built from, and that a stored model keeps.
FIXED = ("window", "gso", "seasons", "part_size")
#: Those that are among its hyperparameters, beside the network's options.
RECORDED = ("model", "lr", "sigma_range", "loss", "weight_decay", *FIXED)
#: Windows times nodes in a usual batch of a sparse network. Its weights serve every node, so on a
#: large graph fewer windows hold as many examples.
_MOST_ROWS = 2**15


def prepare(model: "Restorer", data: RestorationData, epochs: int | None) -> None:
    """Settle a run on `data`, and build and fit what the model still lacks."""
    data, choices, fresh, device = model.matched(data), model.choices, not model.built, model.device
    record = data.describe()
    form = Form.of(data.settings.horizon, record)
    if fresh:
        choices.take_form(form)
    else:
        model.check_form(form, data.settings.data)
    asked = replace(choices.settings, lr=model.lr, epochs=epochs)
    recipe, adjacency = choices.recipe, data.sparse_adjacency
    if choices.takes_sparse:
        fitting = max(1, _MOST_ROWS // adjacency.shape[0])
        recipe = replace(recipe, batch_size=min(recipe.batch_size, fitting))
    run, batching = plan.plan(asked, recipe, data)
    if fresh:
        run = replace(run, seasons=plan.uses_seasons(asked, choices.recipe, data) or asked.seasons)
        shape = {name: getattr(run, name) for name in ("options", *FIXED)}
        choices.settings = replace(choices.settings, **shape)
        pieces = choices.cut(adjacency)
        graph = Graph(
            adjacency, run.gso, directed=data.directed, changes=form.changes, parts=pieces
        )
        _build(model, graph, batching.window, data.channels, run.seed)
        model.network.hop = model.usual_hop()
    model.card, network = Card.of(run, model.medium, data.ids, record), model.network
    if not model.training:  # as after loading; otherwise a user's frozen layers stay so
        model.train()
    if model.prepared_for != data.token:
        with torch.no_grad():
            model.cpu().fit_in_closed_form(data, fresh)
        model.to(device)
    if not (epochs or data.protocol.epochs or run.patience):
        run = plan.shortened(run, network)
        model.card = Card.of(run, model.medium, data.ids, model.card.data)
    if data.interference:  # every window must meet it at the same phase
        network.hop = network.window
    model.prepared_for, choices.task_loss = data.token, _loss_of(data.task)
    model.batching = replace(
        batching, window=network.window, crop=network.crop, time_of_day=network.uses_time
    )
    publish(model, replace(run, sigma_range=asked.sigma_range))


def adopt(model: "Restorer", header: Header) -> None:
    """Make a model the one that `header` describes, ready for its weights."""
    card, choices, present = header.card, model.choices, model.built and model.header
    if card.medium != model.medium or (present and card.model != choices.settings.model):
        raise DmpjnetError(
            f"The checkpoint holds {card.model} for {card.medium.noun}, but this model is "
            f"{choices.settings.model} for {model.medium.noun}. Use load_from_checkpoint."
        )
    choices.take_form(card.form)
    options = choices.recipe.former | card.options | ({} if present else choices.settings.options)
    card, run = replace(card, options=options), card.run
    shape = {name: getattr(run, name) for name in FIXED}
    choices.settings = replace(choices.settings, options=options, **shape)
    if not (present and present.is_like(replace(header, card=card))):
        _build(model, header.graph, header.window, card.channels, run.seed)
        model.to(model.device).prepared_for = None
    model.card, model.network.hop = card, header.hop
    publish(model, replace(choices.settings, lr=model.lr))


def load(
    restorer: type[Model], contents: dict[str, Any], origin: Any, strict: bool, **changes: Any
) -> Model:
    """Build the model in a checkpoint that has been read. Its name is only ever looked up."""
    with checkpoint.rebuilding(origin):
        header, saved = Header.within(contents), contents.get("hyper_parameters", {})
        model = restorer(**_arguments(restorer, header, saved, changes))
        model.choices.settings.init = os.fspath(origin)
        asked, stored = changes | (changes.get("options") or {}), dict(header.card.options)
        adopt(model, header)
        try:
            model.load_state_dict(contents["state_dict"], strict)
        except RuntimeError as error:
            for name in (name for name in stored if asked.get(name, stored[name]) != stored[name]):
                raise DmpjnetError(
                    f"Its weights need the option {name} to be {stored[name]}. Leave that as it is."
                ) from error
            raise
    return model.eval()


def built_with(header: Header) -> dict[str, Any]:
    """The `FIXED` settings of a stored model, with what those that were left open came to."""
    run, usual_size = header.card.run, PART_SIZE if header.graph.parts else 0
    size = usual_size if run.part_size is None else run.part_size
    return {"window": run.window, "gso": run.gso, "seasons": bool(run.seasons), "part_size": size}


def publish(model: "Restorer", settings: Settings) -> None:
    """Set the hyperparameters."""
    save_hyperparameters(model, settings.options | {n: getattr(settings, n) for n in RECORDED})


def as_arguments(model: "Restorer", flat: dict[str, Any]) -> dict[str, Any]:
    """Hyperparameters as LightningCLI can give them back: no option or user's object by name."""
    options, card = model.card.options, model.card
    if "options" not in inspect.signature(type(model)).parameters:
        return flat
    found = {k: x for k, x in flat.items() if k in RECORDED or k not in options}
    if model.choices.is_own and not is_registered(card.model):
        found.pop("model", None)
    if parts.is_reference(card.run.loss):
        found.pop("loss", None)
    return found | ({"options": options} if options else {})


def _build(
    model: "Restorer", graph: Graph, window: int, channels: list[str] | None, seed: int
) -> None:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model.network = model.choices.build(graph, window)
    model.graph, model.stand_in = graph, None
    model.add_scaler(len(channels) if channels else 1)


def _loss_of(task: Any) -> Any:
    """A task's loss. Python makes a method even of a function that was only assigned to it."""
    function = getattr(task.loss, "__func__", None)
    return function if function and "self" not in parts.keywords_of(function) else task.loss


def _arguments(
    restorer: Any, header: Header, saved: dict[str, Any], changes: dict[str, Any]
) -> dict[str, Any]:
    """The arguments that make a stored model again: its card's, the `saved` and the `changes`."""
    if (card := header.card).medium != restorer.medium:
        raise DmpjnetError(f"It restores {card.medium.noun}, so use the other restorer.")
    run, named = card.run, inspect.signature(restorer).parameters
    for name, built in built_with(header).items():
        if changes.pop(name, None) not in (None, built):
            raise DmpjnetError(f"It has {flag(name)} {built}, which cannot change.")
    if not ("model" in changes or parts.is_reference(card.model) or is_registered(card.model)):
        raise DmpjnetError(
            f"Unknown model '{card.model}'. If it is your own, give it again: as model= in Python, "
            "as --model MODULE:NAME on the command line, or register it under this name first."
        )
    stored = {name: getattr(run, name) for name in RECORDED if name != "sigma_range"}
    stored["model"] = card.model
    # A subclass may take the network's options, or arguments of its own, by name.
    own = {k: x for k, x in card.options.items() if k not in (*RECORDED, "metrics")}
    found = stored | {k: x for k, x in saved.items() if k not in ("model", "options", *FIXED)} | own
    passes_on = any(x.kind is x.VAR_KEYWORD for x in named.values())
    return {k: x for k, x in found.items() if k in named or (passes_on and k in RECORDED)} | changes
