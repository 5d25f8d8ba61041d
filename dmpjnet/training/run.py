"""One training run, from settings to a folder of results."""

from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import LambdaCallback, StochasticWeightAveraging
from rich.console import Console

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.loading import load_data, module_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import SERIES
from dmpjnet.models import checkpoint
from dmpjnet.models.building import FIXED, built_with
from dmpjnet.models.lifecycle import has_swa
from dmpjnet.models.loading import RESTORERS, load_pretrained
from dmpjnet.models.plan import graph_notes, run_notes
from dmpjnet.models.restorer import Restorer
from dmpjnet.parts import is_reference
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.settings import DEFAULT_MODEL, RUNTIME, DataSettings, Settings, flag
from dmpjnet.training import engine, results, stages
from dmpjnet.training.callbacks import EpochBar, Tracker
from dmpjnet.training.folder import LAST, RunFolder, finished_metrics, untrained_note
from dmpjnet.training.identity import Identity
from dmpjnet.training.saver import Saver, reseed

_OTHER_PROCESSES = ("spawn", "fork", "notebook")  # in the names of Lightning's strategies


def train(
    settings: Settings, quiet: bool = False, group: str | None = None, test: bool = True
) -> results.Metrics:
    """Train, then score the best validation weights. Returns what metrics.json holds.

    `quiet` prints and plots nothing. `group` is the W&B group. Tuning passes `test=False`, and
    then never sees a test score.
    """
    trainer_options = engine.parse_trainer_options(settings.trainer)
    if any(word in str(settings.trainer.get("strategy")) for word in _OTHER_PROCESSES):
        raise DmpjnetError(
            "That --trainer.strategy trains in other processes than the one that keeps the best "
            "weights. Use ddp."
        )
    with RunFolder(settings) as folder, ExitStack() as logging:
        console = make_console(quiet or not folder.is_writer)
        with stages.shown(console):
            model, data, seconds = _prepared(settings, folder, console)
        kept = {name: getattr(settings, name) for name in (*RUNTIME, "init")}
        run, stored = replace(model.card.run, **kept), folder.stored
        folder.check(run)
        identity = Identity.of(settings, run, model.card.data)
        extended = bool(stored and stored.other_settings(run))
        identity = stored.continued(identity, extended) if stored else identity

        def begin(trainer: Trainer, *_: Any, **__: Any) -> None:
            if trainer.is_global_zero:
                folder.begin(run, identity)

        model.is_heard = bool(run.wandb or trainer_options)
        if (steps := trainer_options.pop("max_steps", -1)) >= 0:
            model.max_steps = steps
        if folder.checkpoint:  # an unbroken run would not validate here
            trainer_options["num_sanity_val_steps"] = 0
        # One callback, since each slows every step. By `setup`, all processes have seen the folder.
        hooks = LambdaCallback(setup=begin, on_train_batch_start=partial(reseed, run.seed))
        tracker = Tracker(model)
        saver = Saver(tracker, data, folder.work, seconds, extended)
        folder.remove_automatic_checkpoints()
        if run.wandb:
            from dmpjnet.training import weights_and_biases
        logger = run.wandb and logging.enter_context(
            weights_and_biases.logged(folder.path, identity.name, asdict(run), group)
        )
        with make_progress(console) as progress:
            trainer = engine.make_trainer(
                trainer_options,
                [hooks, tracker, EpochBar(tracker, progress), saver],
                max_epochs=run.epochs,
                default_root_dir=folder.path,
                logger=logger,
            )
            _refuse_to_shorten(folder, trainer, model)
            if list(model.parameters()) and model.max_steps:
                trainer.fit(model, data, ckpt_path=folder.checkpoint)
                _keep_the_result(trainer, tracker, None if saver.has_saved else folder.checkpoint)
        if logger:
            _ = logger.experiment  # starting it is no part of the test's time
        trained = engine.clock()
        metrics: results.Metrics = engine.score(trainer, model, data) if test else {}
        metrics["run"] = results.run_facts(
            model, train=saver.seconds, test=engine.clock() - trained
        )
        if tracker.best_step is not None:
            metrics["run"]["best_step"] = tracker.best_step
        if tracker.best_step == 0:
            console.print(f"note: {untrained_note(run)}")
        metrics["val"] = model.eval().validate_on(data, own=True, among=trainer)
        if trainer.is_global_zero:
            begin(trainer)  # if the Trainer had nothing to do
            _save_results(folder.work, model, tracker)
            results.publish(folder.work, model, metrics, tracker.history, console)
            folder.finish()
            console.print(f"Saved in {folder.path}")
            if run.wandb:
                weights_and_biases.log_results(folder.path, metrics)
    return metrics


def _prepared(
    settings: Settings, folder: RunFolder, console: Console
) -> tuple[Restorer, RestorationData, float]:
    """The model that is to train, its data, and the seconds that it has been trained for."""
    folder.check(settings)
    if folder.checkpoint and folder.stored:
        model, data = _resumed(settings, folder.checkpoint, folder.stored)
    else:
        model, data = model_and_data(settings)
    folder.check(settings, data.describe())
    console.print(data.summary)
    results.keep_predictions(model, settings.save_predictions)
    torch.manual_seed(settings.seed)
    if folder.checkpoint:
        console.print(f"Resuming from {folder.checkpoint}")
    elif settings.resume and not folder.stored:
        console.print(f"Nothing to resume in {folder.path}, so the run starts anew")
    if settings.init and not folder.checkpoint and _other_degradation(model, data.settings):
        console.print(
            "note: --init keeps the kinds of damage that the checkpoint learned. Drop it to learn "
            "these."
        )
    if settings.init and not (folder.checkpoint or settings.degrade) and model.card.run.degrade:
        earlier_list = ",".join(model.card.run.degrade)
        console.print(f"note: --init does not carry over --degrade {earlier_list}")
    began = engine.clock()
    has_length = settings.patience is None and "max_epochs" in settings.trainer
    model.choices.settings.patience = 0 if has_length else settings.patience
    model.prepare(data, settings.epochs)
    seconds, run = engine.clock() - began, model.card.run
    model.choices.settings.patience = run.patience  # though the Trainer is now given its epochs
    if folder.checkpoint and (earlier := finished_metrics(folder.checkpoint.parent)):
        seconds = earlier["run"]["train_seconds"]
    console.print(
        f"{run.model}: {sum(p.numel() for p in model.parameters()):,} parameters, window "
        f"{model.network.window}, σ = {run.sigma:g}, {run.protocol} protocol"
    )
    if model.has_operator:
        console.print("The pairs show a linear operator, which the model undoes in closed form")
    for line in run_notes(run, model.network):
        console.print(line)
    for note in graph_notes(run, model.choices.recipe, model.network, data):
        console.print(f"note: {note}")
    return model, data, seconds


def _keep_the_result(trainer: Trainer, tracker: Tracker, ended: Path | None) -> None:
    """Put in the best weights, unless stochastic weight averaging has put in its own at the end.

    `ended` is the last.ckpt of a run that was over already. That file lacks the average.
    """
    if not (has_swa(trainer) and trainer.current_epoch >= (trainer.max_epochs or 0) > 0):
        tracker.model.load_state_dict(tracker.best_state())
        return
    tracker.best_step = trainer.global_step
    if ended:
        tracker.model.load_state_dict(checkpoint.read(ended.with_name("best.ckpt"))["state_dict"])


def _refuse_to_shorten(folder: RunFolder, trainer: Trainer, model: Restorer) -> None:
    saved = checkpoint.read(folder.checkpoint) if folder.checkpoint else {}
    epoch, step = saved.get("epoch", -1) + 1, saved.get("global_step", 0)
    if has_swa(trainer) and StochasticWeightAveraging.pl_module_contains_batch_norm(model):
        epoch -= 1  # which it adds, to measure the statistics anew
    if 0 < (trainer.max_epochs or 0) < epoch or model.max_steps < step:
        raise DmpjnetError(
            f"The run in {folder.path} has reached epoch {epoch} and step {step}. Give --epochs "
            "and --trainer.max_steps at least that, or start anew with --overwrite."
        )


def _save_results(out: Path, model: Restorer, tracker: Tracker) -> None:
    checkpoint.save(model.header, model.state_dict(), out / "best.ckpt")
    if not (out / LAST).exists():
        checkpoint.save(model.header, model.state_dict(), out / LAST)
    if tracker.history:
        tracker.write_history(out)


def _other_degradation(model: Restorer, asked: DataSettings) -> bool:
    """Whether fine-tuning meets other degradations than a series' adaptive model has learned."""
    before, now = (
        (
            x.interference,
            sorted([*(x.faults or ()), *(x.degrade or ())]),
            x.task,
            x.noisy and Path(x.noisy).resolve(),
        )
        for x in (model.card.run, asked)
    )
    return before != now and (model.card.model, model.medium) == (DEFAULT_MODEL, SERIES)


def model_and_data(settings: Settings) -> tuple[Restorer, RestorationData]:
    """Build a new run's model, from `settings.init` if that is given, and its data module."""
    medium, origin = module_for(settings).medium, settings.init
    if not origin:
        shape = {name: getattr(settings, name) for name in FIXED}
        return RESTORERS[medium](settings.model, **shape, **_choices(settings)), load_data(settings)
    own: dict[str, Any] = {"model": settings.model} if is_reference(settings.model) else {}
    model = load_pretrained(origin, **own, **_choices(settings))
    model.check_medium(medium, origin, settings.data)
    stored = replace(model.card.run, **own)
    for name, built in ({"model": stored.model} | built_with(model.header)).items():
        same = getattr(settings, name) in (None, built)
        if not same and not (name == "window" and model.any_window):
            raise DmpjnetError(
                f"{origin} has {flag(name)} {built}, which fine-tuning cannot "
                f"change. Drop {flag(name)}, or drop --init."
            )
    window = settings.window if model.any_window else stored.window
    return model, load_data(replace(settings, window=window), model.sensors)


def _resumed(settings: Settings, path: Path, stored: Identity) -> tuple[Restorer, RestorationData]:
    """A stored run's model, and its data as the run first read it."""
    model = load_pretrained(path, **_choices(settings))
    model.check_medium(module_for(settings).medium, path, settings.data)
    settings = settings if model.any_window else replace(settings, window=model.card.run.window)
    if stored.asked is not None:
        return model, load_data(settings, model.sensors if settings.init else None)
    # It began without a run.json, when these files may have given other sensors or another split.
    # A series is not cut to its recorded steps, so that one that has grown counts as changed.
    record = {key: value for key, value in model.card.data.items() if key != "steps"}
    return model, load_data(settings, model.sensors, record)


def _choices(settings: Settings) -> dict[str, Any]:
    """The settings that go to the restorer, and that a stored one may be given anew."""
    names = "lr", "sigma_range", "loss", "metrics", "weight_decay", "options"
    return {name: getattr(settings, name) for name in names}
