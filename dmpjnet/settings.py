"""Every setting of a run, with its default and its help. Flags and YAML keys are made from them."""

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.parts import is_reference

DEFAULT_MODEL = "dmpjfrft-adaptive"
SHIFTS = ("adj", "lap", "norm-lap", "row-adj", "sym-adj")  # the paper's
#: The kinds of interference that start anew with each window.
REPEATING = ("chirps", "moving")
MAGNETIC = "magnetic"
ALL_SHIFTS = (*SHIFTS, MAGNETIC)
#: The protocols of published work on imputation, each with what it hides unless told otherwise.
BENCHMARKS = {"tsi-bench": "point:0.1", "imputeformer": "point:0.25", "aqi36": "pm25_missing.txt"}
#: The protocol of published work on forecasting, and its steps to read and to forecast.
BASICTS, USUAL_HISTORY, USUAL_HORIZON = "basicts", 12, 12
GRAPH_KINDS = ("adjacency", "distances", "edges", "edge-distances", "coordinates", "lat-lon")
KINDS = ("continuous", "count", "intermittent", "cumulative", "angle", "label")
#: Each loss by name, as a function of (estimate, target) that is imported when training begins.
LOSSES = {
    "mse": "torch.nn.functional:mse_loss",
    "mae": "torch.nn.functional:l1_loss",
    "huber": "torch.nn.functional:huber_loss",
    "psnr": "dmpjnet.models.losses:psnr_loss",
}
NOISES = ("white", "faint", "coloured", "heavy")
FAULTS = (*NOISES, "stuck", "zeros", "code", "offset", "bursts", "gaps")
#: Where a run executes and what it reports. They are no part of the model, nor of a checkpoint.
RUNTIME = (
    *("data_dir", "out", "resume", "overwrite", "wandb", "workers", "trainer", "save_predictions"),
    "metrics",
)
#: Settings that video and the corpus have no use for.
FOR_ONE_SERIES = ("hide", "horizon", "fractions", "whole_test", "steps_per_day", "channel_sigmas")
_RUN_LENGTH = 36  # steps that --hide runs hides at a time, as in TSI-Bench

Value = TypeVar("Value")


@dataclass(frozen=True)
class Group:
    """Makes the settings that the help lists under one title."""

    title: str

    def __call__(self, default: Value, text: str, **rules: Any) -> Value:
        """`rules` may hold `choices`, `least` (inclusive), `above` (exclusive), `listed`
        and `metavar`.
        """
        metadata = {"help": text, "group": self.title, **rules}
        return field(default_factory=lambda: deepcopy(default), metadata=metadata)


of_data, of_damage, of_video = Group("data"), Group("what to undo"), Group("video")
of_model, of_training, of_output = Group("model"), Group("training"), Group("output")
of_columns, of_reading = Group("what the columns hold"), Group("reading a file")


def plain(value: Any) -> Any:
    """`value` in the built-in types that YAML and a weights-only checkpoint can hold."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def listed(value: Any) -> list[str]:
    """A list, a dict or a text with commas, as a list of texts."""

    def text(item: Any) -> str:
        pair = isinstance(item, list)
        return ":".join("" if x is None else str(x) for x in item) if pair else str(item)

    if isinstance(value, dict):
        return [f"{name}={text(item)}" for name, item in value.items()]
    if isinstance(value, list | set):
        return [text(item) for item in value]
    return [part.strip() for part in str(value).split(",") if part.strip()]


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


@dataclass
class Options:
    """Checks its fields against their rules when it is made."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, rules = plain(getattr(self, spec.name)), spec.metadata
            if value is None:
                continue
            setattr(self, spec.name, listed(value) if rules.get("listed") else value)
            name = flag(spec.name)
            kind = int if spec.type in (int, int | None) else int | float
            if rules.keys() & {"least", "above"} and not isinstance(value, kind):
                number = "a whole number" if kind is int else "a number"
                raise DmpjnetError(f"{name} takes {number}, not {value!r}.")
            if "choices" in rules:
                check_name(name, value, rules["choices"])
            if "least" in rules and not rules["least"] <= value < math.inf:
                raise DmpjnetError(f"{name} must be at least {rules['least']}, not {value}.")
            if "above" in rules and not rules["above"] < value < math.inf:
                raise DmpjnetError(f"{name} must be above {rules['above']}, not {value}.")

    def refuse(self, names: Iterable[str], fact: str, other: str) -> None:
        """Refuse these settings, which are for `other` data, unless they are at their defaults."""
        for name in names:
            if getattr(self, name) not in (getattr(type(self)(), name), [], ""):
                raise DmpjnetError(f"{fact}, and {flag(name)} is for {other}. Drop {flag(name)}.")

    @classmethod
    def named(cls, keywords: dict[str, Any], **more: Any) -> Self:
        """Make one from a user's `keywords`, refusing any that it has no field for."""
        for name in keywords:
            check_name("keyword", name, [s.name for s in fields(cls) if s.name not in more])
        return cls(**keywords, **more)

    @classmethod
    def pick(cls, values: dict[str, Any]) -> Self:
        """Make one from those of `values` that it has a field for."""
        return cls(**{spec.name: values[spec.name] for spec in fields(cls) if spec.name in values})


@dataclass
class Reading(Options):
    """What settles a file that can be read in more than one way, and overrides guesses about it.

    A list may be given as one text with commas, and `kind` and `bounds` as dicts.
    """

    missing: list[str] | None = of_columns(
        None, "what stands for 'no reading', as in -200,M; or none (default: found)", listed=True
    )
    columns: list[str] | None = of_columns(
        None, "the columns of readings; others are left alone (default: found)", listed=True
    )
    station: list[str] | None = of_columns(
        None, "the column that tells stations apart; or none (default: found)", listed=True
    )
    kind: list[str] | None = of_columns(
        None, f"as in rain=intermittent; one of {', '.join(KINDS)}", listed=True
    )
    bounds: list[str] | None = of_columns(
        None, "as in rh=0:100 or flow=0: ; readings outside them are gaps", listed=True
    )
    ids: str | None = of_columns(None, "a file of the sensors' ids, in order", metavar="FILE")
    repeats: str | None = of_columns(
        None, "rows with the same time are separate steps, or averaged", choices=("apart", "mean")
    )
    layout: str | None = of_reading(
        None, "how the signal file is laid out", choices=("time-node", "node-time", "long")
    )
    header: bool | None = of_reading(None, "whether a table's first row holds names")
    index: bool | None = of_reading(None, "whether a table's first column holds labels")
    key: str | None = of_reading(None, "the array, sheet or value column, if there are several")
    channel: int | None = of_reading(None, "the channel to read (default: all)", least=0)
    zeros_missing: bool = of_reading(False, "read zeros as 'no reading'")
    encoding: str | None = of_reading(None, "the encoding of a text file, such as cp1251")
    decimal: str | None = of_reading(
        None, "the decimal mark of numbers as text", choices=(".", ",")
    )
    dates: str | None = of_reading(None, "how to read 01/02/2025", choices=("dmy", "mdy"))
    graph_kind: str | None = of_reading(None, "what the graph file holds", choices=GRAPH_KINDS)

    def __post_init__(self) -> None:
        super().__post_init__()
        for entry in self.kind or ():
            split_kind(entry)
        for entry in self.bounds or ():
            split_bounds(entry)

    def missing_numbers(self) -> list[float]:
        """The numbers among `missing`."""
        numbers = []
        for marker in self.missing or ():
            with suppress(ValueError):
                numbers.append(float(marker))
        return numbers


def split_kind(entry: str) -> tuple[str, str]:
    """The column and the kind in "rain=intermittent". With no column, it is all of them."""
    name, _, kind = entry.rpartition("=")
    check_name("--kind", kind, KINDS)
    return name or "*", kind


def split_bounds(entry: str) -> tuple[str, float, float]:
    """The column and the limits in "rh=0:100". Either limit may be left out."""
    name, _, limits = entry.rpartition("=")
    with suppress(ValueError):
        low, high = limits.split(":")
        if (lowest := float(low or "-inf")) < (highest := float(high or "inf")):
            return name or "*", lowest, highest
    raise DmpjnetError(f"--bounds takes NAME=LOW:HIGH with LOW below HIGH, not '{entry}'.")


def split_hiding(entry: str) -> tuple[str, float, int] | None:
    """The kind, the rate and the length of runs in "runs:0.5:12", or None if it names a file."""
    kind, *numbers = entry.split(":")
    if not re.fullmatch(r"[a-z]+(:[-\d.,:%e]*)?", entry):  # a file has a suffix
        return None
    if (kind, numbers) == ("block", []):
        return kind, 0.0, 0
    with suppress(ValueError, IndexError):
        rate, length = float(numbers[0]), int(numbers[1]) if numbers[1:] else _RUN_LENGTH
        most = {"point": 1, "nodes": 1, "runs": 2}.get(kind, 0)
        if 0 < rate < 1 and length > 0 and len(numbers) <= most:
            return kind, rate, length
    raise DmpjnetError(
        "--hide takes point:RATE, block, runs:RATE[:LENGTH] or nodes:RATE, with RATE between 0 and "
        f"1, or a file; not '{entry}'."
    )


@dataclass
class DataSettings(Reading):
    """Which data a run uses, and how it is degraded and split."""

    data: str = of_data(
        "weather",
        "a path, or the name of a dataset",
        metavar="NAME|PATH",
    )
    graph: str | None = of_data(
        None, "a graph file (default: the data's own, else by correlation)", metavar="PATH"
    )
    data_dir: str | None = of_data(
        None, "where named data lives (default: $DMPJNET_DATA, else the cache)", metavar="DIR"
    )
    steps: int | None = of_data(None, "use only the first steps, or frames of a video", least=1)
    task: str = of_damage(
        "denoise", "denoise, deblur, impute, forecast, or MODULE:NAME", metavar="NAME"
    )
    sigma: float | None = of_damage(
        None, "add noise of this standard deviation to the clean data (default: by data)", least=0
    )
    interference: str | None = of_damage(
        None,
        "make nine tenths of the noise sweeping tones, or fronts that cross the graph: at random, "
        "or (chirps, moving) the same in each window",
        choices=("sweeps", "fronts", *REPEATING),
    )
    blur: float | None = of_damage(
        None, "deviation of the 15-tap Gaussian blur (default: real pairs, else 2.6)", above=0
    )
    noisy: str | None = of_damage(
        None, "a really degraded copy of the data, in place of added noise", metavar="PATH"
    )
    window: int | None = of_model(None, "steps the model sees at once (default: by model)", least=1)
    protocol: str = of_training(
        "default",
        "how to split, train and score",
        choices=("default", "paper", *BENCHMARKS, BASICTS),
    )
    seed: int = of_training(0, "fixes the split, the noise and the initial weights", least=0)
    batch_size: int | None = of_training(None, "windows in a batch (default: by model)", least=1)
    size: int | None = of_video(
        None, "shrink to this short side; 0 keeps the size (default: 256; paper: 128×128)", least=0
    )
    split: str | None = of_video(
        None,
        "how to split footage that has no split of its own (default: by video from five up)",
        choices=("time", "video"),
    )
    exclude: list[str] = of_video([], "leave out videos whose path contains one of these")
    distinct: bool = of_video(False, "clips that look alike are distinct videos, and no copies")
    test_frames: int | None = of_video(
        None, "score only about this many test frames, spread over the test part", least=1
    )
    workers: int = of_video(0, "processes that load batches", least=0)
    faults: list[str] | None = of_damage(
        None, f"damage to sensors, of {', '.join(FAULTS)}", listed=True
    )
    degrade: list[str] | None = of_damage(
        None,
        "degradations, such as graph-blur:TAU or MODULE:NAME; for video also "
        "camera, chroma, jpeg:QUALITY, h264:CRF, defocus, motion; or mixed[:SHARE]",
        listed=True,
    )
    stills: str | None = of_video(
        None, "a folder of photographs, set in motion to train on too", metavar="DIR"
    )
    hide: str | None = of_damage(
        None,
        "readings to hide and impute: point:RATE, block, runs:RATE[:LENGTH], nodes:RATE, or a "
        "file's mask",
        metavar="KIND|PATH",
    )
    channel_sigmas: list[float] | None = of_damage(
        None, "the noise's standard deviation in each channel; --sigma rescales them"
    )
    fractions: list[float] | None = of_training(
        None, "the shares to train, validate and test on (default: 0.64 0.16 0.2)"
    )
    whole_test: bool = of_training(
        False, "give the model the whole test part, where the protocol gives each window alone"
    )
    steps_per_day: int | None = of_data(
        None, "for the time of day, in data that starts at midnight and has no timestamps", least=2
    )
    horizon: int | None = of_damage(
        None,
        f"steps to forecast, from the --window before them (default: {USUAL_HORIZON})",
        least=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.hide = self.hide or BENCHMARKS.get(self.protocol)
        if self.hide is not None:  # which means --task impute, unless another is named
            split_hiding(self.hide)
            self.task = "impute" if self.task == "denoise" else self.task
        if self.task == "denoise" and (self.horizon or self.protocol == BASICTS):
            self.task = "forecast"
        shares, levels = self.fractions, self.channel_sigmas
        if shares is not None and not (
            _are_numbers(shares)
            and len(shares) == 3
            and min(shares) > 0
            and abs(sum(shares) - 1) < 0.011
        ):
            raise DmpjnetError(
                f"--fractions takes three shares above 0 that add up to 1, not {shares}."
            )
        if levels is not None and not (_are_numbers(levels) and min(levels) >= 0):
            raise DmpjnetError(f"--channel-sigmas takes numbers of at least 0, not {levels}.")
        if self.seed >= 2**32:
            raise DmpjnetError(f"--seed must be below {2**32}.")
        if self.noisy and (self.interference or self.blur):
            raise DmpjnetError("--noisy is degraded already. Drop --interference and --blur.")
        for fault in self.faults or ():
            check_name("--faults", fault, FAULTS)
        for name in (n for n in ("faults", "degrade", "stills") if getattr(self, n)):
            if self.noisy or (self.protocol == "paper" and name != "degrade"):
                other = "--noisy" if self.noisy else "--protocol paper"
                raise DmpjnetError(f"{other} fixes the damage. Drop it, or drop {flag(name)}.")

    def keywords(self) -> dict[str, Any]:
        """What a data module takes beside its source."""
        return {x.name: getattr(self, x.name) for x in fields(DataSettings) if x.name != "data"}


def _are_numbers(values: Any) -> bool:
    listed = isinstance(values, list) and len(values) > 0
    return listed and all(isinstance(x, int | float) and math.isfinite(x) for x in values)


@dataclass
class Settings(DataSettings):
    """A training run. None means 'by protocol, model and data'."""

    model: str = of_model(
        DEFAULT_MODEL, "a name from dmpjnet.list_models(), or MODULE:NAME", metavar="NAME"
    )
    options: dict[str, Any] = of_model({}, "one of the model's own, as in --options.hidden 64")
    gso: str = of_model("lap", "graph shift operator", choices=ALL_SHIFTS)
    seasons: bool | None = of_model(
        None, "give it the usual readings by time of day and week (default: ours, on a long series)"
    )
    part_size: int | None = of_model(
        None,
        "nodes in each overlapping part of the graph, for models that are dense over the nodes; 0 "
        "keeps it whole (default: 256, above 2,000 nodes)",
        least=0,
        metavar="NODES",
    )
    init: str | None = of_model(None, "fine-tune a zoo entry or a checkpoint", metavar="NAME|PATH")
    epochs: int | None = of_training(
        None, "passes over the data (default: by model and data)", least=1
    )
    patience: int | None = of_training(
        None,
        "wind down after so many validations without gain; 0 never does (default: only on a long "
        "series, without --epochs)",
        least=0,
    )
    lr: float | None = of_training(None, "learning rate (default: by model)", above=0)
    loss: str | None = of_training(
        None,
        f"what to minimise: {', '.join(LOSSES)} or MODULE:NAME (default: mae to impute, else mse)",
        metavar="NAME",
    )
    weight_decay: float = of_training(0.0, "decoupled, as in AdamW", least=0, metavar="X")
    sigma_range: list[float] | None = of_damage(
        None, "train on noise levels between these two", metavar="LOW HIGH"
    )
    trainer: dict[str, Any] = of_training({}, "any Trainer option, as in --trainer.devices 2")
    out: str | None = of_output(None, "the run's folder (default: runs/MODEL-DATA)", metavar="DIR")
    resume: bool = of_output(False, "continue the run in --out")
    overwrite: bool = of_output(False, "replace the run in --out")
    save_predictions: bool = of_output(False, "write the restored test part to predictions.npz")
    wandb: bool = of_output(False, "also log to Weights & Biases")
    metrics: list[str] | None = of_output(
        None, "further scores, each MODULE:NAME or LABEL=MODULE:NAME", listed=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss is not None and not is_reference(self.loss):
            check_name("--loss", self.loss, LOSSES)
        for metric in (x for x in self.metrics or () if not is_reference(x.rpartition("=")[2])):
            raise DmpjnetError(
                f"--metrics takes [LABEL=]MODULE:NAME, as in r2=torchmetrics:R2Score; not "
                f"'{metric}'."
            )
        levels = self.sigma_range
        if levels is not None and not (len(levels) == 2 and 0 < levels[0] <= levels[1]):
            raise DmpjnetError("--sigma-range takes two levels above 0, the lower one first.")


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """Stored settings, as they must be spelled today to describe the same run.

    Up to checkpoint format 4, `universal.video-*` were also called `dmpjfrft-adaptive.video-*`,
    and that model had only its first design for video, with just these three options.
    """
    options = stored.get("options")
    first = isinstance(options, dict) and options.keys() == {"hidden", "align", "crop"}
    if first and stored.get("model") == DEFAULT_MODEL and not stored.get("init"):
        return stored | {"options": stored["options"] | {"design": 1}}
    former = [f"{DEFAULT_MODEL}.video-{task}" for task in ("denoise", "deblur")]
    if stored.get("model") == "universal" and stored.get("init") in former:
        return stored | {"init": stored["init"].replace(DEFAULT_MODEL, "universal")}
    return stored
