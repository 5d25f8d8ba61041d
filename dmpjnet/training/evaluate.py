"""Score a stored model again."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from dmpjnet.datamodules.base import IN_MEMORY, RestorationData
from dmpjnet.datamodules.catalogue import CORPUS
from dmpjnet.datamodules.loading import load_data, module_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.protocols import PROTOCOLS
from dmpjnet.reports.console import make_console
from dmpjnet.settings import BENCHMARKS, REPEATING
from dmpjnet.training import engine, results
from dmpjnet.training.folder import is_first_process

SEEN_TEST = "{} was trained or validated on some of these test steps, so its scores are too good"


def has_seen_test(model: Restorer, data: RestorationData) -> bool:
    """Whether a model learned from steps of a series that another split of it now tests."""
    run, now, then = model.card.run, data.describe(), model.card.data
    same = now["fingerprint"] == then["fingerprint"] or data.settings.data == run.data
    if (
        not same
        or "steps" not in then
        or model.card.video
        or "paper" in (run.protocol, data.settings.protocol)
    ):
        return False
    seen, tested = then["split"]["train"] + then["split"]["val"], now["split"]["test"]
    spans = product(*(zip(ends[::2], ends[1::2], strict=True) for ends in (seen, tested)))
    return any(max(a[0], b[0]) < min(a[1], b[1]) for a, b in spans)


def data_for(model: Restorer, name: object, overrides: dict[str, Any]) -> RestorationData:
    """The data, split and noise that a model was tested on, but for `overrides`."""
    stored = model.card.run
    settings, same = replace(stored, graph=None), overrides.get("data") in (None, stored.data)
    if not same:
        settings = replace(settings, steps=None, exclude=[], test_frames=None, noisy=None)
        settings = replace(settings, channel_sigmas=None)
        settings = replace(settings, sigma=None) if stored.data == CORPUS else settings
    protocol = overrides.get("protocol") or stored.protocol
    if protocol != stored.protocol:
        settings = replace(
            settings, protocol="default", hide=None, fractions=None, whole_test=False
        )
    if overrides.get("task") not in (None, "impute"):
        settings = replace(
            settings, protocol="default" if stored.hide else settings.protocol, hide=None
        )
    hides = overrides.get("hide") or protocol in BENCHMARKS
    task = overrides.get("task") or ("impute" if hides else stored.task)
    if overrides.get("faults") or task != stored.task:
        # Other damage, in place of the stored noise.
        settings = replace(settings, sigma=None, channel_sigmas=None)
    if overrides.get("channel_sigmas"):
        settings = replace(settings, sigma=None)  # or they would be rescaled to it
    settings = replace(settings, stills=None)  # they serve only to train
    if protocol in BENCHMARKS:
        settings = replace(settings, window=stored.window if protocol == stored.protocol else None)
    elif PROTOCOLS[protocol].overlap and stored.interference not in REPEATING:
        # The split does not depend on the window, and a model fits itself to any length.
        settings = replace(settings, window=1)
    settings = replace(settings, **{k: v for k, v in overrides.items() if v is not None})
    if IN_MEMORY in (settings.data, settings.noisy):
        raise DmpjnetError(f"{name} was trained on an array. Name a file to score with --data.")
    if settings.hide == IN_MEMORY:
        raise DmpjnetError(f"{name} was scored on a mask in memory. Name its file with --hide.")
    module = module_for(settings)
    model.check_medium(module.medium, name, settings.data)
    if same and overrides.get("steps") is None and overrides.get("exclude") is None:
        return load_data(settings, model.sensors, model.card.data)
    return load_data(settings, model.sensors)


def rescore(
    model: Restorer, data: RestorationData, trainer_options: dict[str, Any]
) -> results.Metrics:
    """What metrics.json holds of a model on the test part of `data`."""
    began = engine.clock()
    metrics = engine.score(engine.make_trainer(trainer_options), model, data)
    return metrics | {"run": results.run_facts(model, test=engine.clock() - began)}


def evaluate(
    checkpoint: str,
    out: Path,
    overrides: dict[str, Any],
    trainer: dict[str, Any],
    predictions: bool = False,
) -> results.Metrics:
    """Rescore a checkpoint, and write metrics.json and the plots to `out`."""
    trainer_options = engine.parse_trainer_options(trainer)
    console = make_console(not is_first_process())
    model = load_pretrained(checkpoint)
    data = data_for(model, checkpoint, overrides)
    console.print(data.summary)
    if has_seen_test(model, data):
        console.print(f"note: {SEEN_TEST.format(checkpoint)}")
    if data.describe()["fingerprint"] != model.card.data["fingerprint"]:
        console.print(
            "note: this is not the data the checkpoint was made with, so scores will differ"
        )
    results.keep_predictions(model, predictions)
    metrics = rescore(model, data, trainer_options)
    if model.trainer.is_global_zero:
        results.publish(out, model, metrics, [], console)
    return metrics
