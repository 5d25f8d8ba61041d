"""One training run, from settings to a folder of results."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.loading import load_data, module_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import SERIES
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.loading import RESTORERS, load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.settings import CIRCUMSTANCES, DEFAULT_MODEL, DataSettings, Settings, flag
from dmpjnet.training import engine, results, weights_and_biases
from dmpjnet.training.callbacks import EpochBar, Saver, Tracker
from dmpjnet.training.folder import RunFolder, untrained_note


def train(
    settings: Settings, quiet: bool = False, group: str | None = None, test: bool = True
) -> results.Metrics:
    """Train, then score the best validation weights. Returns what metrics.json holds.

    `quiet` prints and plots nothing. `group` is the W&B group. Tuning passes `test=False`, and
    then never sees a test score.
    """
    trainer_options = engine.parse_trainer_options(settings.trainer)
    with RunFolder(settings) as folder:
        console = make_console(quiet or not folder.is_writer)
        model, data = model_and_data(settings, folder.checkpoint_to_resume() or settings.init)
        console.print(data.summary)
        results.keep_predictions(model, settings.save_predictions)
        torch.manual_seed(settings.seed)
        if (
            settings.init
            and model.medium == SERIES
            and (note := _damage_note(model.card.run, data.settings))
        ):
            console.print(f"note: {note}")
        began = engine.clock()
        model.prepare(data, settings.epochs)
        kept = {name: getattr(settings, name) for name in (*CIRCUMSTANCES, "init")}
        run = replace(model.card.run, **kept)
        folder.check_unchanged(run)
        parameters = sum(p.numel() for p in model.parameters())
        console.print(
            f"{run.model}: {parameters:,} parameters, window {model.network.window}, "
            f"σ = {run.sigma:g}, {run.protocol} protocol"
        )
        if note := model.direction_note(data):
            console.print(f"note: {note}")
        tracker = Tracker(model)
        with make_progress(console) as progress:
            trainer = engine.make_trainer(
                trainer_options,
                [tracker, EpochBar(tracker, progress), Saver(tracker, folder.path)],
                max_epochs=run.epochs,
                default_root_dir=folder.path,
                logger=run.wandb
                and weights_and_biases.make_logger(folder.path, asdict(run), group),
            )
            folder.begin(run)
            if parameters:
                trainer.fit(model, data, ckpt_path=folder.checkpoint_to_resume())
                model.load_state_dict(tracker.best_state())
        trained = engine.clock()
        metrics: results.Metrics = engine.score(trainer, model, data) if test else {}
        tested = engine.clock()
        metrics["run"] = results.run_facts(model, train=trained - began, test=tested - trained)
        if tracker.best_step is not None:
            metrics["run"]["best_step"] = tracker.best_step
        if tracker.best_step == 0:
            console.print(f"note: {untrained_note(run)}")
        if trainer.is_global_zero:
            metrics["val"] = model.eval().validate_on(data)
            checkpoint.save(model.header, model.state_dict(), folder.path / "best.ckpt")
            if not (folder.path / "last.ckpt").exists():
                checkpoint.save(model.header, model.state_dict(), folder.path / "last.ckpt")
            results.publish(folder.path, model, metrics, tracker.history, console)
            if run.wandb:
                weights_and_biases.finish(folder.path, metrics)
    return metrics


def _damage_note(stored: Settings, asked: DataSettings) -> str | None:
    """Say so, if fine-tuning meets other damage than a series' adaptive model has surveyed."""
    before, now = (
        (x.interference, sorted(x.faults or ()), x.task, x.noisy and Path(x.noisy).resolve())
        for x in (stored, asked)
    )
    if before == now or stored.model != DEFAULT_MODEL:
        return None
    return "--init keeps the kinds of damage that the checkpoint learned. Drop it to learn these."


def model_and_data(settings: Settings, origin: object = None) -> tuple[Restorer, RestorationData]:
    """Build a run's model and data module. `origin` is a checkpoint to start from, if any."""
    medium = module_for(settings).medium
    choices: dict[str, Any] = {"lr": settings.lr, "sigma_range": settings.sigma_range}
    choices |= {"loss": settings.loss, "weight_decay": settings.weight_decay or None}
    choices |= settings.options
    if origin is None:
        restorer = RESTORERS[medium]
        model = restorer(settings.model, window=settings.window, gso=settings.gso, **choices)
        return model, load_data(settings)
    model = load_pretrained(str(origin), **choices)
    model.check_medium(medium, origin, settings.data)
    stored = model.card.run
    # An alias once named another model, whose --model and --window must go on working.
    former = str(origin).partition(".")[0] if origin in zoo.ALIASES else stored.model
    fixed = ("model", "window", "gso") if former == stored.model else ("model", "gso")
    any_window = model.blind and medium == SERIES
    for name in fixed if origin == settings.init else ():
        same = getattr(settings, name) in (None, getattr(stored, name), former)
        if not same and not (name == "window" and any_window):
            raise DmpjnetError(
                f"{origin} has {flag(name)} {getattr(stored, name)}, which fine-tuning cannot "
                f"change. Drop {flag(name)}, or drop --init."
            )
    window = settings.window if any_window else stored.window
    return model, load_data(replace(settings, window=window), model.sensors)
