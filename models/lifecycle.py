"""Fit a restorer into a stock Trainer, which expects a module that is whole from the start."""

import multiprocessing
from typing import Any, Self

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.utilities import rank_zero_info
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dmpjnet.errors import DmpjnetError
from dmpjnet.models import checkpoint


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

    def __init__(self, open_ended: bool) -> None:
        self.open_ended = open_ended

    @classmethod
    def of(cls, trainer: Any) -> Self | None:
        """The one that a Trainer has."""
        return next((x for x in trainer.callbacks if isinstance(x, cls)), None)

    def setup(self, trainer: Any, model: Any, stage: str) -> None:
        if trainer.precision in ("16-true", "bf16-true"):
            mixed = trainer.precision.replace("true", "mixed")
            raise DmpjnetError(
                f"The precision {trainer.precision} would round the graph's basis, and the data "
                f"that is scored, to three digits. Use {mixed}."
            )
        if stage == "fit" and model.last_epoch:
            if any(isinstance(x, StochasticWeightAveraging) for x in trainer.callbacks):
                raise DmpjnetError(
                    "StochasticWeightAveraging ends at the Trainer's max_epochs. Give it one: "
                    f"{model.last_epoch} is usual for this model and data."
                )
            rank_zero_info(f"Training ends after {model.last_epoch} epochs, as is usual here.")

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

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        if model.last_epoch and trainer.current_epoch + 1 >= model.last_epoch:
            trainer.should_stop = True

    def teardown(self, trainer: Trainer, model: Any, stage: str) -> None:
        model.stand_in = None
        if trainer.world_size > 1 and multiprocessing.parent_process():
            model.register_state_dict_post_hook(_send_header)


def _send_header(model: Any, state: dict[str, Any], *_: Any) -> None:
    """A spawned process sends its parent only the state dict, and the parent has no network yet."""
    state[checkpoint.KEY] = model.header.stored()


def receive_header(model: Any, state: dict[str, Any], *_: Any) -> None:
    """The other end of `_send_header`: a hook for loading a state dict."""
    if checkpoint.KEY in state:
        model.adopt(checkpoint.Header.parse(state.pop(checkpoint.KEY)))
    model.require_built()
