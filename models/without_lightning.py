"""Load a `universal` network without Lightning, whose import takes longer than many files do."""

import os

import torch

from dmpjnet.media import Medium
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.checkpoint import Header
from dmpjnet.models.registry import UNIVERSAL, recipe_for
from dmpjnet.networks.base import Graph, Network

_PREFIX = "network."


def load_universal(name_or_path: str | os.PathLike[str], medium: Medium) -> Network | None:
    """A checkpoint's network in eval mode, if it is `universal` for this medium."""
    path = zoo.locate(name_or_path)
    contents = checkpoint.read(path)
    with checkpoint.rebuilding(path):
        header = Header.parse(contents[checkpoint.KEY])
        if (header.card.model, header.card.medium) != (UNIVERSAL, medium):
            return None
        recipe, graph = recipe_for(UNIVERSAL).on(medium), Graph(header.adjacency, blank=True)
        with torch.random.fork_rng(devices=[]):
            network = recipe.build(UNIVERSAL, graph, header.window, header.card.options)
        state = contents["state_dict"].items()
        network.load_state_dict(
            {k.removeprefix(_PREFIX): v for k, v in state if k.startswith(_PREFIX)}
        )
    return network.eval()
