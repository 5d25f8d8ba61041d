"""The checkpoint format: versioned, self-contained, and read without unpickling any object."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.models.card import Card
from dmpjnet.storage import atomic

VERSION = 3  # each only adds to the one before: see docs/zoo.md
KEY = "dmpjnet"


@dataclass(frozen=True)
class Header:
    """What goes under `KEY`, beside "state_dict"."""

    card: Card
    window: int
    hop: int
    adjacency: np.ndarray

    def stored(self) -> dict[str, Any]:
        """As plain values and tensors."""
        edges = np.nonzero(np.triu(self.adjacency))
        return {
            "version": VERSION,
            "card": asdict(self.card),
            "window": self.window,
            "hop": self.hop,
            "nodes": len(self.adjacency),
            "edges": torch.tensor(np.stack(edges), dtype=torch.int32),
            "edge_weights": torch.tensor(self.adjacency[edges]),
        }

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`."""
        adjacency = graphs.from_edge_index(stored["edges"], stored["edge_weights"], stored["nodes"])
        return cls(Card(**stored["card"]), stored["window"], stored["hop"], adjacency)


def save(header: Header, state: dict[str, torch.Tensor], path: Path) -> None:
    """Write a model without its optimiser."""
    weights = {name: value.cpu() for name, value in state.items()}
    write({KEY: header.stored(), "state_dict": weights}, path)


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
        version = (contents if isinstance(contents, dict) else {})[KEY]["version"]
        newer = version > VERSION
    except (pickle.UnpicklingError, RuntimeError, LookupError, TypeError) as error:
        raise DmpjnetError(foreign) from error
    if newer:
        raise DmpjnetError(
            f"{path} has checkpoint format {version}, and this dmpjnet reads up to {VERSION}. "
            "Upgrade dmpjnet."
        )
    return contents


@contextmanager
def rebuilding(path: object) -> Iterator[None]:
    """Name the file in whatever goes wrong while a model is made from its contents."""
    try:
        yield
    except DmpjnetError as error:
        raise DmpjnetError(f"{path} cannot be loaded. {error}") from error
    except (LookupError, TypeError, RuntimeError, AttributeError) as error:
        raise DmpjnetError(
            f"{path} was altered: its contents do not fit the model it names "
            f"({first_line(error)}). Use the original file."
        ) from error
