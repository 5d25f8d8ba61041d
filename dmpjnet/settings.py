"""Every setting of a run, with its default and its help. Flags and YAML keys are made from them."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

from dmpjnet.errors import DmpjnetError, check_name

SHIFTS = ("adj", "lap", "norm-lap", "row-adj", "sym-adj")
GRAPH_KINDS = ("adjacency", "distances", "edges", "edge-distances", "coordinates", "lat-lon")
#: Where and how a run executes. These are no part of the model, so checkpoints leave them out.
CIRCUMSTANCES = ("data_dir", "out", "resume", "overwrite", "wandb", "workers", "trainer")

Value = TypeVar("Value")


def option(default: Value, text: str, **rules: Any) -> Value:
    """A setting. `rules` may hold `choices`, `least` (inclusive) or `above` (exclusive)."""
    return field(default_factory=lambda: deepcopy(default), metadata={"help": text, **rules})


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


@dataclass
class Options:
    """Checks its fields against their rules when it is made."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, rules = getattr(self, spec.name), spec.metadata
            if value is None:
                continue
            if "choices" in rules:
                check_name(flag(spec.name), value, rules["choices"])
            if "least" in rules and not rules["least"] <= value < math.inf:
                raise DmpjnetError(
                    f"{flag(spec.name)} must be at least {rules['least']}, not {value}."
                )
            if "above" in rules and not rules["above"] < value < math.inf:
                raise DmpjnetError(
                    f"{flag(spec.name)} must be above {rules['above']}, not {value}."
                )

    @classmethod
    def pick(cls, values: dict[str, Any]) -> Self:
        """Make one from those of `values` that it has a field for."""
        return cls(**{spec.name: values[spec.name] for spec in fields(cls) if spec.name in values})


@dataclass
class Reading(Options):
    """What settles a file that can be read in more than one way."""

    layout: str | None = option(
        None, "how the signal file is laid out", choices=("time-node", "node-time", "long")
    )
    header: bool | None = option(None, "whether a table's first row holds names: true or false")
    index: bool | None = option(None, "whether a table's first column holds labels: true or false")
    key: str | None = option(None, "the array, sheet or value column to read, if there are several")
    channel: int | None = option(None, "the channel of a (time, node, channel) array", least=0)
    zeros_missing: bool = option(False, "read zeros as 'no reading'")
    encoding: str | None = option(None, "the encoding of a text file, such as cp1251")
    decimal: str | None = option(None, "the decimal mark of a text file", choices=(".", ","))
    dates: str | None = option(None, "how to read 01/02/2025", choices=("dmy", "mdy"))
    graph_kind: str | None = option(None, "what the graph file holds", choices=GRAPH_KINDS)


@dataclass
class DataSettings(Reading):
    """Which data a run uses, and how it is degraded and split."""

    data: str = option("weather", "weather, pemsd7m, pems08, sst, gopro, reds, or a path")
    graph: str | None = option(None, "a graph file (default: the data's own, else by correlation)")
    data_dir: str | None = option(None, "where named data lives (default: $DMPJNET_DATA, or cache)")
    task: str = option("denoise", "what to undo", choices=("denoise", "deblur"))
    sigma: float | None = option(None, "noise deviation in data units (default: by data)", least=0)
    blur: float | None = option(
        None, "deviation of the 15-tap Gaussian blur (default: real pairs, else 2.6)", above=0
    )
    gso: str = option("lap", "graph shift operator", choices=SHIFTS)
    protocol: str = option("default", "how to split and train", choices=("default", "paper"))
    steps: int | None = option(None, "use only the first steps, or frames of a video", least=1)
    window: int | None = option(None, "steps the model sees at once (default: by model)", least=1)
    size: int | None = option(
        None, "shrink video to this short side; 0 keeps it (default: 256; paper: 128×128)", least=0
    )
    split: str | None = option(
        None, "split footage by (default: video from 5 videos up)", choices=("time", "video")
    )
    exclude: list[str] = option([], "leave out videos whose path contains one of these")
    test_frames: int | None = option(
        None, "score only about this many test frames, spread over the test part", least=1
    )
    seed: int = option(0, "fixes the split, the noise and the initial weights", least=0)


@dataclass
class Settings(DataSettings):
    """A training run. None means 'by protocol, model and data'."""

    model: str = option("dmpjfrft-adaptive", "a name from dmpjnet.list_models()")
    options: dict[str, Any] = option({}, "the model's own options, as in --options.hidden 64")
    init: str | None = option(None, "fine-tune from this zoo name or checkpoint")
    epochs: int | None = option(None, "passes over the training part (default: by model)", least=1)
    lr: float | None = option(None, "learning rate (default: by model)", above=0)
    batch_size: int | None = option(None, "windows in a batch (default: by model)", least=1)
    sigma_range: list[float] | None = option(None, "train on noise levels from LOW to HIGH")
    workers: int = option(0, "processes that load video batches", least=0)
    trainer: dict[str, Any] = option({}, "any Lightning Trainer option, as in --trainer.devices 2")
    wandb: bool = option(False, "also log to Weights & Biases")
    out: str | None = option(None, "the run's folder (default: runs/MODEL-DATA)")
    resume: bool = option(False, "continue the run in --out")
    overwrite: bool = option(False, "replace the run in --out")

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = self.sigma_range
        if levels is not None and not (len(levels) == 2 and 0 < levels[0] <= levels[1]):
            raise DmpjnetError("--sigma-range takes two levels above 0, the lower one first.")
        if self.seed >= 2**32:
            raise DmpjnetError(f"--seed must be below {2**32}.")
