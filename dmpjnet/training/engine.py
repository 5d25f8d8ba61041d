"""The Lightning Trainer, set up the same way for every command."""

import inspect
import logging
import os
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from copy import deepcopy
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
import yaml
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.profilers import PassThroughProfiler

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.errors import DmpjnetError, check_name, first_line
from dmpjnet.models import checkpoint
from dmpjnet.models.restorer import Restorer
from dmpjnet.training.folder import AUTOMATIC_CHECKPOINTS
from dmpjnet.training.signals import requests

# Lightning's warnings about things that are done here on purpose.
_IGNORED_WARNINGS = (
    "smaller than the logging interval",
    "exists and is not empty",
    "does not have many workers",
    "LeafSpec",
    "Using `DistributedSampler`",
    "your dataloader is not resumable",
)
_NOTHING = nullcontext()


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's checkpoints, written atomically and read with `weights_only`."""

    def save_checkpoint(
        self, contents: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        checkpoint.write(contents, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return checkpoint.read(Path(path))


class _NoProfiler(PassThroughProfiler):
    """Skips the generator that Lightning's idle profiler builds for each of a step's 50 hooks."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


def parse_trainer_options(options: dict[str, Any]) -> dict[str, Any]:
    """Check --trainer.* against the Trainer's signature, as LightningCLI does."""
    if not options:
        return {}
    from jsonargparse import ArgumentError, ArgumentParser

    for name in options:
        check_name("--trainer option", name, inspect.signature(Trainer).parameters)
    if options.get("limit_test_batches") == 0:
        raise DmpjnetError(
            "Every run ends with a test, so --trainer.limit_test_batches cannot be 0."
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    try:  # a copy, since the parser changes lists in place, and these are the run's identity
        parsed = parser.instantiate(parser.parse_object({"trainer": deepcopy(options)}))["trainer"]
    except ArgumentError as error:
        raise DmpjnetError(
            f"A --trainer option has a wrong value in {options} ({first_line(error)}). Lightning's "
            "Trainer documents them."
        ) from error
    return {name: parsed[name] for name in options}


def refuse_stored_code(options: dict[str, Any], path: Path) -> None:
    """Refuse stored --trainer options for which jsonargparse might import more than Lightning."""
    for option, value in options.items():
        for name in (x for x in _possible_code(value) if not _is_lightning_class(x)):
            raise DmpjnetError(
                f"{path} has '{name}' in its trainer section, which may name code, and a stored "
                f"name is never imported. If you trust it, give --trainer.{option} again, or add "
                f"--config {path}."
            )


def _possible_code(value: Any) -> Iterator[str]:
    """Each dotted name at any depth. jsonargparse also reads YAML from a text, or from a file."""
    if isinstance(value, dict | list | tuple | set):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _possible_code(item)
    elif isinstance(value, str):
        words = value.split(".")
        if (words[1:] and all(map(str.isidentifier, words))) or os.path.isfile(value):  # noqa: PTH113
            yield value
        with suppress(yaml.YAMLError, ValueError):
            if (inner := yaml.safe_load(value)) != value:
                yield from _possible_code(inner)


def _is_lightning_class(name: str) -> bool:
    with suppress(ImportError, AttributeError):
        if re.fullmatch(r"lightning(\.[a-zA-Z]\w*)+", name):
            found = resolve_name(name)
            return inspect.isclass(found) and found.__module__.startswith("lightning.")
    return False


def make_trainer(
    options: dict[str, Any], callbacks: list[Callback] | None = None, **defaults: Any
) -> Trainer:
    """A quiet Trainer on one device, unless the parsed user `options` say otherwise."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", f"(?s).*{advice}")
    arguments: dict[str, Any] = {
        # An Apple GPU must be asked for: parts of several models would run on the CPU anyway.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        "num_nodes": int(os.environ.get("GROUP_WORLD_SIZE", 1)),  # torchrun sets both
        "logger": False,
        "profiler": _NoProfiler(),
        "enable_checkpointing": bool(callbacks),  # with a Saver among them, Lightning adds none
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "default_root_dir": "runs",
    }
    arguments |= defaults | options
    # The starting weights compete on this validation, so it is whole or there is none.
    arguments["num_sanity_val_steps"] = -1 if arguments.get("num_sanity_val_steps", -1) else 0
    # A Trainer sets signal handlers of its own whenever it starts, so take the signals back.
    starts = "on_train_start", "on_sanity_check_start", "on_test_start"
    listener = LambdaCallback(**dict.fromkeys(starts, lambda *_: requests.listen()))
    arguments["callbacks"] = [listener, *(callbacks or []), *_listed(options.get("callbacks"))]
    arguments["plugins"] = [SafeCheckpointIO(), *_listed(options.get("plugins"))]
    for plugin in arguments["plugins"]:
        if isinstance(plugin, SLURMEnvironment):
            requests.requeue_signal = plugin.requeue_signal if plugin.auto_requeue else None
    try:
        trainer = Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise DmpjnetError(
            f"Lightning refuses the --trainer options: {first_line(error)}."
        ) from error
    if SLURMEnvironment.detect():
        for stray in Path(trainer.default_root_dir).glob(AUTOMATIC_CHECKPOINTS):
            raise DmpjnetError(f"Lightning would load {stray} in place of the model. Move it away.")
    return trainer


def clock() -> float:
    """CPU seconds, which other runs on the machine disturb least; with a GPU, elapsed seconds."""
    return time.perf_counter() if torch.cuda.is_available() else time.process_time()


def score(trainer: Trainer, model: Restorer, data: RestorationData) -> dict[str, dict[str, float]]:
    """Test a model. Returns its scores under "test", and the degraded input's under "input"."""
    trainer.test(model, datamodule=data, verbose=False)
    return {part: model.scores[part].as_floats() for part in ("test", "input")}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
