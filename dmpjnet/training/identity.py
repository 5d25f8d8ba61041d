"""What a run is made of: its settings and the contents of its data. Importing it needs no torch."""

import json
import uuid
from collections.abc import Container
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from dmpjnet.config import read_config
from dmpjnet.datamodules.catalogue import dataset_named
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.settings import RUNTIME, Settings, flag, split_hiding
from dmpjnet.storage import write_text

FILE, VERSION = "run.json", 1
#: The settings that may name a file. What it holds counts, and not where it lies.
FILES = ("data", "graph", "noisy", "hide", "stills", "ids")
#: The options of a Trainer that say where it runs or what it reports, and not what it computes.
_INCIDENTAL = (
    *("accelerator", "default_root_dir", "enable_model_summary", "enable_progress_bar"),
    *("log_every_n_steps", "logger", "plugins", "profiler"),
)


def flattened(settings: Settings) -> dict[str, Any]:
    """The settings that decide a run's result, with keys such as "lr" and "options.hidden"."""
    values = {k: v for k, v in asdict(settings).items() if k not in (*RUNTIME, "options")}
    values |= {f"options.{k}": v for k, v in settings.options.items()}
    values |= {f"trainer.{k}": v for k, v in settings.trainer.items() if k not in _INCIDENTAL}
    return json.loads(json.dumps(values, default=str))


def given(settings: Settings) -> dict[str, Any]:
    """The `flattened` settings that are not left open."""
    return {name: value for name, value in flattened(settings).items() if value is not None}


def spelled(name: str) -> str:
    """The flag of a `flattened` setting."""
    head, dot, tail = name.partition(".")
    return flag(head) + dot + tail


def names_a_file(name: str, value: Any) -> bool:
    """Whether a setting's value is a path, and not a dataset's name or a way to hide."""
    if name not in FILES or value is None:
        return False
    return not (split_hiding(value) if name == "hide" else name == "data" and dataset_named(value))


@dataclass(frozen=True)
class Identity:
    """A run, as its run.json records it.

    Attributes:
        settings: The `flattened` settings, with those filled in that were left open.
        asked: Those that were `given`. None for a run that was stored without a run.json.
        data: The "split", "contents" and "fingerprint" of the data module's `describe`.
        job: The cluster's job that last worked on it.
        lengthened: Whether it began for another length, to which its learning rate was scheduled.
        name: Tells it from any other run, also from a repeat. W&B knows it by this.
    """

    settings: dict[str, Any]
    asked: dict[str, Any] | None
    data: dict[str, Any]
    job: dict[str, Any] | None = None
    lengthened: bool = False
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def of(cls, asked: Settings, run: Settings, data: dict[str, Any]) -> Self:
        """The identity of a new run, whose settings `run` has filled in."""
        kept = {key: data[key] for key in ("split", "contents", "fingerprint")}
        return cls(flattened(run), given(asked), kept)

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The identity in a folder's run.json, if it has one."""
        if not (path := folder / FILE).is_file():
            return None
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            if (version := stored.pop("version")) > VERSION:
                raise ValueError(f"it has version {version}, so upgrade dmpjnet")
            return cls(**stored)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise DmpjnetError(
                f"{path} cannot be read ({first_line(error)}). Restore it, or delete it."
            ) from error

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """The same, or else as much of it as the folder's checkpoint and config.yaml tell."""
        saved = [path for path in (folder / "best.ckpt", folder / "last.ckpt") if path.is_file()]
        if (found := cls.read(folder)) or not saved:
            return found
        from dmpjnet.models import checkpoint

        contents = checkpoint.read(saved[0])
        with checkpoint.rebuilding(saved[0]):
            card = checkpoint.Header.parse(contents[checkpoint.KEY]).card
        config = read_config(path) if (path := folder / "config.yaml").is_file() else {}
        run = replace(card.run, init=config.get("init"), trainer=config.get("trainer") or {})
        return cls(flattened(run), None, card.data)

    @property
    def reads_graph(self) -> bool:
        """Whether its graph is the data's, and not one that a checkpoint supplies."""
        return self.asked is not None and not self.settings.get("init")

    def write(self, folder: Path) -> None:
        """Store it as run.json."""
        write_text(folder / FILE, json.dumps({"version": VERSION} | asdict(self)) + "\n")

    def continued(self, later: Self, lengthened: bool) -> Self:
        """This run's identity after it is resumed as `later`."""
        later = replace(later, lengthened=lengthened or self.lengthened)
        if self.asked is None:
            return replace(later, asked=None)
        changed = {k: v for k, v in later.settings.items() if v != self.settings.get(k)}
        asked = {k: v for k, v in self.asked.items() if k in later.settings} | changed
        return replace(later, asked=asked, name=self.name)

    def other_settings(self, settings: Settings, ignored: Container[str] = ()) -> str | None:
        """Say how `settings` ask for another run than this one, if they do.

        A setting that they leave open must have been left open. "trainer" may be `ignored` whole.
        """
        wanted, asked = flattened(settings), self.asked or {}
        for name in sorted(self.settings | wanted, key=lambda name: name != "model"):
            group, value, stored = name.partition(".")[0], wanted.get(name), self.settings.get(name)
            is_new = name not in self.settings and group != "trainer"  # since the run began
            if group in ignored or is_new or (value is None and name not in asked):
                continue
            if not any(self._same(name, value, x) for x in (stored, asked.get(name, stored))):
                return difference(name, stored, value)
        return None

    def other_data(self, data: dict[str, Any]) -> str | None:
        """Say how the data that a data module `describe`s is not this run's, if it is not."""
        split = "has another split" if self.data["split"] != data["split"] else None
        return self.other_contents(data, ["graph"] * (not self.reads_graph)) or split

    def other_contents(self, data: dict[str, Any], ignored: Container[str] = ()) -> str | None:
        """The same, for the contents alone."""
        then, now = self.data.get("contents"), data.get("contents")
        if not (then and now):
            then, now = ({"data": record["fingerprint"]} for record in (self.data, data))
        for name in then | now:
            if name not in ignored and then.get(name) != now.get(name):
                return f"was made from other contents of {flag(name)}"
        return None

    def _same(self, name: str, one: Any, other: Any) -> bool:
        if not (names_a_file(name, one) and names_a_file(name, other)):
            return bool(one == other)
        paths = {Path(value).expanduser().resolve() for value in (one, other)}
        return "contents" in self.data or len(paths) == 1


def difference(name: str, stored: Any, wanted: Any) -> str:
    """Say that a run has one value of a setting in place of another."""
    if stored is None:
        return f"was made without {spelled(name)} {wanted}"
    return f"has {spelled(name)} {stored}, not {'the default' if wanted is None else wanted}"
