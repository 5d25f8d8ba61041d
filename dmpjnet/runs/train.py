"""One training run, from settings to a folder of results."""

from dataclasses import asdict, replace
from typing import Any

import torch

from dmpjnet.datamodules.loading import load_data
from dmpjnet.errors import DmpjnetError
from dmpjnet.models import checkpoint
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.zoo import load_pretrained
from dmpjnet.runs import assemble, engine, report
from dmpjnet.runs.callbacks import EpochBar, Saver, Tracker
from dmpjnet.runs.folder import RunFolder
from dmpjnet.settings import Settings, flag


def train(
    settings: Settings, quiet: bool = False, group: str | None = None, test: bool = True
) -> dict[str, Any]:
    """Train, then score the best validation weights. Returns what metrics.json holds.

    `quiet` prints and plots nothing. `group` is the W&B group. Tuning passes `test=False`, and
    then never sees a test score.
    """
    trainer_options = engine.parse_trainer_options(settings.trainer)
    with RunFolder(settings) as folder:
        console = report.make_console(quiet or not folder.is_writer)
        start = _starting_model(settings, folder)
        if start is not None:
            settings = _inherit(settings, start)
        data = load_data(settings, assemble.sensors_of(start) if start else None)
        if start is not None:
            assemble.check_kind(start, data.video, settings.init or folder.path, settings.data)
        console.print(data.summary)
        settings = assemble.resolve(settings, data)
        folder.check_unchanged(settings)

        torch.manual_seed(settings.seed)
        began = engine.clock()
        model = assemble.assemble(settings, data, start)
        parameters = sum(p.numel() for p in model.parameters())
        console.print(
            f"{settings.model}: {parameters:,} parameters, window {model.network.window}, "
            f"σ = {settings.sigma:g}, {settings.protocol} protocol"
        )
        tracker = Tracker(model)
        with report.make_progress(console) as progress:
            trainer = engine.make_trainer(
                trainer_options,
                [tracker, EpochBar(tracker, progress), Saver(tracker, folder.path)],
                max_epochs=settings.epochs,
                default_root_dir=folder.path,
                logger=engine.make_loggers(folder.path, settings.wandb, asdict(settings), group),
                gradient_clip_val=None if data.paper else model.network.gradient_limit,
            )
            folder.begin(settings)
            if parameters:
                trainer.fit(model, datamodule=data, ckpt_path=folder.checkpoint_to_resume())
                model.load_state_dict(tracker.best_state())
        trained = engine.clock()
        metrics: dict[str, Any] = engine.score(trainer, model, data) if test else {}
        metrics["run"] = {
            "parameters": parameters,
            "window": model.network.window,
            "train_seconds": round(trained - began, 3),
            "test_seconds": round(engine.clock() - trained, 3),
        }
        if trainer.is_global_zero:
            metrics["val"] = assemble.validation_scores(model.eval(), data)
            checkpoint.save(model, folder.path / "best.ckpt")
            if not (folder.path / "last.ckpt").exists():
                checkpoint.save(model, folder.path / "last.ckpt")
            report.publish(folder.path, model, metrics, tracker.history, console)
            if settings.wandb:
                report.finish_wandb(folder.path, metrics)
    return metrics


def _starting_model(settings: Settings, folder: RunFolder) -> Restorer | None:
    origin = folder.checkpoint_to_resume() or settings.init
    return load_pretrained(origin) if origin else None


def _inherit(settings: Settings, start: Restorer) -> Settings:
    """Stored weights fix the architecture."""
    stored = start.card.settings
    if settings.init and not settings.resume:
        for name in ("model", "window", "gso"):
            if getattr(settings, name) not in (None, stored[name]):
                raise DmpjnetError(
                    f"{settings.init} has {flag(name)} {stored[name]}, which fine-tuning cannot "
                    f"change. Drop {flag(name)}, or drop --init."
                )
    fixed = {name: stored[name] for name in ("model", "window", "gso")}
    return replace(settings, options=start.card.options | settings.options, **fixed)
