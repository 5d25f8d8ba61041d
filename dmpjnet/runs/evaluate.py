"""Score a stored model again."""

from pathlib import Path
from typing import Any

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.loading import load_data
from dmpjnet.formats.guards import is_footage
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.zoo import load_pretrained
from dmpjnet.runs import assemble, engine, report
from dmpjnet.runs.folder import is_first_process
from dmpjnet.settings import DataSettings


def data_for(model: Restorer, name: object, overrides: dict[str, Any]) -> RestorationData:
    """The data, split and noise that a model was tested on, but for `overrides`."""
    stored = dict(model.card.settings, graph=None)
    if overrides.get("data") not in (None, stored["data"]):
        stored |= {"steps": None, "exclude": [], "test_frames": None}
    elif not model.card.video:
        # A longer copy of the same data must give the same split.
        stored["steps"] = model.card.data["steps"]
    if stored["protocol"] != "paper":
        # The split does not depend on the window, and a model fits itself to any length.
        stored["window"] = 1
    settings = DataSettings.pick(stored | {k: v for k, v in overrides.items() if v is not None})
    video = is_footage(locate_data(settings.data, settings.data_dir))
    assemble.check_kind(model, video, name, settings.data)
    return load_data(settings, assemble.sensors_of(model))


def rescore(
    model: Restorer, data: RestorationData, trainer_options: dict[str, Any]
) -> dict[str, Any]:
    """What metrics.json holds of a model on the test part of `data`."""
    if model.network.uses_sigma:
        model.card.settings["sigma"] = data.noise.sigma
    model.card.settings["protocol"] = data.settings.protocol
    began = engine.clock()
    metrics: dict[str, Any] = engine.score(engine.make_trainer(trainer_options), model, data)
    metrics["run"] = {
        "parameters": sum(p.numel() for p in model.parameters()),
        "window": model.network.window,
        "test_seconds": round(engine.clock() - began, 3),
    }
    return metrics


def evaluate(
    checkpoint: str, out: Path, overrides: dict[str, Any], trainer: dict[str, Any]
) -> dict[str, Any]:
    """Rescore a checkpoint, and write metrics.json and the plots to `out`."""
    trainer_options = engine.parse_trainer_options(trainer)
    console = report.make_console(not is_first_process())
    model = load_pretrained(checkpoint)
    data = data_for(model, checkpoint, overrides)
    console.print(data.summary)
    if data.describe()["fingerprint"] != model.card.data["fingerprint"]:
        console.print(
            "note: this is not the data the checkpoint was made with, so scores will differ"
        )
    metrics = rescore(model, data, trainer_options)
    if model.trainer.is_global_zero:
        report.publish(out, model, metrics, [], console)
    return metrics
