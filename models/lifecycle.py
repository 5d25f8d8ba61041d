"""Fit a restorer into a stock Trainer, which expects a module that is whole from the start."""

import multiprocessing
from dataclasses import replace
from typing import Any, Self

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.utilities import rank_zero_info
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.errors import DmpjnetError
from dmpjnet.models import building, checkpoint, checks, plan
from dmpjnet.models.schedule import Patience
from dmpjnet.models.scoring import EpochMeans
from dmpjnet.settings import Settings

_LIGHTNINGS_EPOCHS = 1000  # what a Trainer takes if it is given no length


class QuickModule(LightningModule):
    """Cuts what Lightning costs a small model.

    Attributes:
        is_heard: Whether any logger or callback may read what it logs.
    """

    is_heard = True

    def log(self, *args: Any, **keywords: Any) -> None:
        if self.is_heard:
            super().log(*args, **keywords)

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets a plain attribute 40 times a step, and torch's checks of it are slow.
        if (value is None or type(value) is str) and name in self.__dict__:
            self.__dict__[name] = value  # no weight, buffer or module is kept there
        else:
            super().__setattr__(name, value)


class StandIn(nn.Module):
    """A weight that is never stored, for a restorer that has none, or none yet.

    torch refuses to optimise nothing, and so does DDP.
    """

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1))
        vars(self.weight)["stands_in"] = True

    def _save_to_state_dict(self, *_: Any) -> None: ...

    def _load_from_state_dict(self, *_: Any) -> None: ...


class Lifecycle(Callback):
    """The callback that every restorer adds to its Trainer.

    Attributes:
        open_ended: Whether the Trainer was given no length, and so takes the model's usual one.
    """

    def __init__(self, data: RestorationData | None) -> None:
        self.open_ended = bool(data and data.open_ended)
        self._has_gradient = False

    @classmethod
    def of(cls, trainer: Any) -> Self | None:
        """The one that a Trainer has."""
        return next((x for x in trainer.callbacks if isinstance(x, cls)), None)

    def meet_data(self, model: Any) -> None:
        """Get a restorer ready for what its Trainer is about to do."""
        trainer = model.trainer
        data, fitting = data_of(trainer), trainer.state.fn == "fit"
        usual = bool(data and self.open_ended and trainer.max_epochs == _LIGHTNINGS_EPOCHS)
        if data and (fitting or not model.built):
            model.prepare(data, None if usual else max(0, trainer.max_epochs or 0) or None)
            for note in plan.graph_notes(model.card.run, model.choices.recipe, model.network, data):
                rank_zero_info(f"Note: {note}")
        elif data:
            model.matched(data)
        model.require_built()
        if not fitting:
            return
        patient = usual or model.choices.settings.patience
        model.patience = _patience(trainer, model.card.run) if patient else None
        if not model.training:
            model.train()
        model.unchecked = not model.objective.built_in or model.choices.is_own
        epochs, weights = model.card.run.epochs, list(model.network.parameters())
        if not any(x.requires_grad for x in weights):
            model.stand_in = model.stand_in or StandIn()
        if data and not weights:  # it is fitted, so an epoch is a formality
            model.batching, epochs = replace(model.batching, limit=1), 1
        model.last_epoch = max(epochs, trainer.min_epochs or 0) if usual else None

    def join_late(self, model: Any, stage: str) -> None:
        """Join a Trainer whose callbacks are set up already. Those that average copy anew."""
        trainer = model.trainer
        trainer.callbacks.insert(0, self)
        self.meet_data(model)
        if model.patience and model.patience not in trainer.callbacks:
            trainer.callbacks.insert(1, model.patience)
        for callback in trainer.callbacks:
            if isinstance(callback, Lifecycle | StochasticWeightAveraging | WeightAveraging):
                callback.setup(trainer, model, stage)

    def setup(self, trainer: Any, model: Any, stage: str) -> None:
        if trainer.precision in ("16-true", "bf16-true"):
            mixed = trainer.precision.replace("true", "mixed")
            raise DmpjnetError(
                f"The precision {trainer.precision} would round the graph's basis, and the data "
                f"that is scored, to three digits. Use {mixed}."
            )
        if stage == "fit" and model.last_epoch:
            if has_swa(trainer):
                raise DmpjnetError(
                    "StochasticWeightAveraging ends at the Trainer's max_epochs. Give it one: "
                    f"{model.last_epoch} is usual for this model and data."
                )
            sooner = ", or when validation stops improving" * bool(model.patience)
            rank_zero_info(
                f"Training ends after {model.last_epoch} epochs, as is usual here{sooner}."
            )

    def on_fit_start(self, trainer: Trainer, model: Any) -> None:
        # LightningCLI makes its --optimizer before there is a network.
        for weights in (x.param_groups[0]["params"] for x in trainer.optimizers):
            if any(hasattr(x, "stands_in") for x in weights):
                weights[:] = model.parameters()

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        # DDP has copied the buffers once. It would send every N×N basis again before each step.
        wrapper = trainer.strategy.model
        if isinstance(wrapper, DistributedDataParallel) and not list(model.buffers()):
            wrapper.broadcast_buffers = False
        if model.last_epoch and trainer.current_epoch >= model.last_epoch:
            trainer.should_stop = True

    def on_before_backward(self, trainer: Trainer, model: Any, loss: torch.Tensor) -> None:
        if model.unchecked and not loss.requires_grad:
            checks.check_gradients(f"The model {model.card.model}", [])
        self._has_gradient = model.unchecked and bool(loss != 0)

    def on_after_backward(self, trainer: Trainer, model: Any) -> None:
        if self._has_gradient:
            if model.stand_in is None:
                gradients = (x.grad for x in model.network.parameters())
                scaled = trainer.precision == "16-mixed"  # which finds its scale by overflowing
                checks.check_gradients(f"The model {model.card.model}", gradients, not scaled)
            model.unchecked = False

    def on_train_epoch_start(self, trainer: Trainer, model: Any) -> None:
        model.means = EpochMeans()  # a Tuner's steps are not the epoch's

    def on_train_batch_end(self, trainer: Trainer, model: Any, *_: Any) -> None:
        if trainer.is_last_batch or trainer.global_step == trainer.max_steps:
            model.means.log(model)  # by now, so that every callback finds them at the epoch's end

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        model.means.log(model)  # if the epoch was cut short
        if model.last_epoch and trainer.current_epoch + 1 >= model.last_epoch:
            trainer.should_stop = True

    def on_test_epoch_end(self, trainer: Trainer, model: Any) -> None:
        # Processes send each other only what they restored.
        if any("clean" not in x for x in model.predictions) and (data := data_of(trainer)):
            pairs = zip(model.matched(data).items("test"), model.predictions, strict=False)
            model.predictions = [make() | restored for make, restored in pairs]

    def teardown(self, trainer: Trainer, model: Any, stage: str) -> None:
        model.stand_in = None
        if trainer.world_size > 1 and multiprocessing.parent_process():
            model.register_state_dict_post_hook(_send_header)


def data_of(trainer: Trainer) -> RestorationData | None:
    """A Trainer's data module, if it is one of ours."""
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, RestorationData) else None


def has_swa(trainer: Any) -> bool:
    """Whether a Trainer does stochastic weight averaging."""
    return any(isinstance(x, StochasticWeightAveraging) for x in trainer.callbacks)


def _patience(trainer: Any, run: Settings) -> Patience | None:
    """The Trainer's own, if it is resuming. Weight averaging needs the epochs that it was told."""
    for known in (x for x in trainer.callbacks if isinstance(x, Patience)):
        return known
    wanted = run.patience and not has_swa(trainer)
    return Patience(run.patience or 0, run.epochs or 0) if wanted else None


def _send_header(model: Any, state: dict[str, Any], *_: Any) -> None:
    """A spawned process sends its parent only the state dict, and the parent has no network yet."""
    state[checkpoint.KEY] = model.header.stored()


def receive_header(model: Any, state: dict[str, Any], *_: Any) -> None:
    """The other end of `_send_header`: a hook for loading a state dict."""
    if checkpoint.KEY in state:
        building.adopt(model, checkpoint.Header.parse(state.pop(checkpoint.KEY)))
    model.require_built()
