"""The checkpoint format: versioned, self-contained, and read without unpickling any object."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import triu

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.models.forms import Form
from dmpjnet.networks.base import Graph
from dmpjnet.settings import RUNTIME, Settings, migrated
from dmpjnet.storage import atomic

VERSION = 5  # each only adds to the one before: see docs/zoo.md
KEY = "dmpjnet"


@dataclass
class Card:
    """Everything about a model but its weights and its graph, in the form that is stored.

    Attributes:
        settings: The run's resolved `Settings`, as a dict.
        ids: Sensor ids in node order, if the data named its sensors.
        data: The data module's `describe()`: steps, split and a fingerprint.
    """

    model: str
    options: dict[str, Any]
    video: bool
    settings: dict[str, Any]
    ids: list[str] | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.settings = migrated(self.settings)

    @classmethod
    def of(cls, run: Settings, medium: Medium, ids: list[str] | None, data: dict[str, Any]) -> Self:
        """The card of a run whose settings are resolved."""
        kept = {key: value for key, value in asdict(run).items() if key not in RUNTIME}
        return cls(run.model, run.options, medium == VIDEO, kept, ids, data)

    @property
    def medium(self) -> Medium:
        """What the model restores."""
        return VIDEO if self.video else SERIES

    @property
    def level(self) -> float:
        """The deviation of the noise and the faults that it was trained on."""
        return self.data.get("level", self.run.sigma or 0.0)

    @property
    def channels(self) -> list[str] | None:
        """The names of a series' channels, if it has several."""
        return self.data.get("channels")

    @property
    def shares(self) -> list[float]:
        """The `level` of each channel, as a multiple of the whole."""
        return self.data.get("shares", [1.0])

    @property
    def fills_gaps(self) -> bool:
        """Whether its task was to fill in hidden readings."""
        return self.data.get("task", {}).get("fills_gaps", self.run.task == "impute")

    @property
    def form(self) -> Form:
        """What its data decided about its network."""
        return Form.of(self.run.horizon, self.data)

    @property
    def keeps_readings(self) -> bool:
        """Whether it was trained for nothing else, and so returns the readings as they are."""
        run, blurs = self.run, self.data.get("task", {}).get("blurs")
        return self.fills_gaps and not (run.sigma or run.faults or run.degrade or blurs)

    @cached_property
    def run(self) -> Settings:
        """The settings that the model was trained with."""
        return Settings.pick(self.settings)


@dataclass(frozen=True)
class Header:
    """What goes under `KEY`, beside "state_dict"."""

    card: Card
    window: int
    hop: int
    graph: Graph

    def stored(self) -> dict[str, Any]:
        """As plain values and tensors."""
        edges, parts = triu(self.graph.sparse), self.graph.parts
        return {
            "version": VERSION,
            "card": asdict(self.card),
            "window": self.window,
            "hop": self.hop,
            "nodes": self.graph.nodes,
            "edges": torch.tensor(np.stack(edges.coords), dtype=torch.int32),
            "edge_weights": torch.tensor(edges.data),
        } | ({"parts": [torch.tensor(x, dtype=torch.int32) for x in parts]} if parts else {})

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`. Its graph is `blank`."""
        card, edges = Card(**stored["card"]), stored["edges"]
        graph = Graph(
            graphs.from_edge_index(edges, stored["edge_weights"], stored["nodes"], sparse=True),
            card.run.gso,
            blank=True,
            changes=card.form.changes,
            parts=[x.long().numpy() for x in stored.get("parts", ())],
        )
        return cls(card, stored["window"], stored["hop"], graph)

    @classmethod
    def within(cls, contents: dict[str, Any]) -> Self:
        """That of a checkpoint's contents."""
        if KEY not in contents:
            raise DmpjnetError("This is not a dmpjnet checkpoint. Use one that a restorer wrote.")
        return cls.parse(contents[KEY])

    def is_like(self, other: "Header") -> bool:
        """Whether both describe a network of the same form, on the same graph."""
        one, two = (
            (x.card.options, x.card.run.gso, x.card.channels, x.card.form, x.window)
            for x in (self, other)
        )
        ours, theirs = ([part.tolist() for part in x.graph.parts] for x in (self, other))
        return one == two and ours == theirs and graphs.equal(self.graph.sparse, other.graph.sparse)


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
