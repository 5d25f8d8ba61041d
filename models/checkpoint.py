"""The checkpoint format: versioned, self-contained, and read without unpickling any object."""

import pickle
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.models.card import Card
from dmpjnet.models.registry import build_network
from dmpjnet.models.restorer import Restorer
from dmpjnet.networks.base import Graph
from dmpjnet.storage import atomic

VERSION = 2  # which only adds to 1: see docs/zoo.md


def header(model: Restorer) -> dict[str, Any]:
    """What goes under the key "dmpjnet", beside "state_dict"."""
    edges = np.nonzero(np.triu(model.adjacency))
    return {
        "version": VERSION,
        "card": asdict(model.card),
        "window": model.network.window,
        "hop": model.network.hop,
        "nodes": len(model.adjacency),
        "edges": torch.tensor(np.stack(edges), dtype=torch.int32),
        "edge_weights": torch.tensor(model.adjacency[edges]),
    }


def save(model: Restorer, path: Path, state: dict[str, torch.Tensor] | None = None) -> None:
    """Write the model, or the model with the weights `state`, without optimiser state."""
    weights = {name: value.cpu() for name, value in (state or model.state_dict()).items()}
    write({"dmpjnet": header(model), "state_dict": weights}, path)


def write(contents: dict[str, Any], path: Path) -> None:
    """Write a checkpoint atomically."""
    # Given a name, torch would record the draft's random one inside the archive.
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(contents, file)


def read(path: Path) -> dict[str, Any]:
    """Read a checkpoint's contents, refusing anything damaged, foreign or too new."""
    foreign = f"{path} is not a dmpjnet checkpoint. Use a run's best.ckpt, or see 'dmpjnet zoo'."
    damaged = f"{path} is truncated or damaged. Copy or download it again, or retrain."
    with path.open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise DmpjnetError(foreign)
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch does not check the checksums itself
                raise DmpjnetError(damaged)
    except (zipfile.BadZipFile, OSError, EOFError, NotImplementedError, UnicodeError) as error:
        raise DmpjnetError(damaged) from error
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
        version = (contents if isinstance(contents, dict) else {})["dmpjnet"]["version"]
        newer = version > VERSION
    except (pickle.UnpicklingError, RuntimeError, LookupError, TypeError) as error:
        raise DmpjnetError(foreign) from error
    if newer:
        raise DmpjnetError(
            f"{path} has checkpoint format {version}, and this dmpjnet reads up to {VERSION}. "
            "Upgrade dmpjnet."
        )
    return contents


def load(path: Path) -> Restorer:
    """Rebuild a model, in eval mode. Its name is only ever looked up in the registry."""
    contents = read(path)
    try:
        head = contents["dmpjnet"]
        card = Card(**head["card"])
        adjacency = graphs.from_edge_index(head["edges"], head["edge_weights"], head["nodes"])
        graph = Graph(adjacency, card.settings["gso"], blank=True)
        with torch.random.fork_rng(devices=[]):
            network = build_network(card.model, graph, head["window"], card.options, card.video)
        network.hop = head["hop"]
        model = Restorer(network, adjacency, card)
        model.load_state_dict(contents["state_dict"])
    except DmpjnetError as error:
        raise DmpjnetError(
            f"{path} cannot be loaded. {error} (A model of your own must be registered first.)"
        ) from error
    except (LookupError, TypeError, RuntimeError, AttributeError) as error:
        raise DmpjnetError(
            f"{path} was altered: its contents do not fit the model it names "
            f"({first_line(error)}). Use the original file."
        ) from error
    return model.eval()
