"""Lightning's cost for each step, cut where it is of no use to us.

A step of the paper's networks takes about a millisecond, so its bookkeeping shows.
"""

import inspect
from typing import Any

import torch
from lightning import LightningModule
from torch.nn.parallel import DistributedDataParallel


class LeanModule(LightningModule):
    """Behaves as a LightningModule does, for batches that are flat dicts of CPU tensors."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Lightning asks for this signature before every step, which is slow unless it is stored.
        step: Any = cls.training_step
        step.__signature__ = inspect.signature(step)

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around every hook, 40 times a step; nn.Module's own setter is slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def on_train_start(self) -> None:
        # DDP has copied the buffers once. It would send every N×N basis again before each step.
        wrapper = self.trainer.strategy.model
        changing = any(getattr(part, "track_running_stats", False) for part in self.modules())
        if isinstance(wrapper, DistributedDataParallel) and not changing:
            wrapper.broadcast_buffers = False

    def _call_batch_hook(self, hook_name: str, *args: Any) -> Any:
        # Three times a step, Lightning searches the classes for who has overridden a batch hook.
        datamodule = self._trainer and self._trainer.datamodule  # type: ignore[attr-defined]
        if getattr(datamodule, "has_batch_hooks", True):
            return super()._call_batch_hook(hook_name, *args)
        return getattr(self, hook_name)(*args)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if device.type == "cpu":
            return batch
        return {
            name: part.to(device, non_blocking=device.type == "cuda")
            for name, part in batch.items()
        }

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Any) -> None:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
