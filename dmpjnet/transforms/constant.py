"""A fixed array that keeps its float64 value through every cast."""

import hashlib
from collections.abc import Callable
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

_SHARED: WeakValueDictionary[object, Tensor] = WeakValueDictionary()


class Constant(nn.Module):
    """A fixed array. `value` is float64 after `.double()` and float32 after any other cast.

    The state dict holds the float64 `bits` as integers, which casts leave alone, so a basis never
    loses accuracy. They are no buffer, which weight averaging would round. Loading adopts the
    stored shape, so an empty Constant can stand in for one.
    """

    value: Tensor

    def __init__(self, array: Any = (), persistent: bool = True) -> None:
        super().__init__()
        self.persistent, self._shared = persistent, False
        self.register_buffer("value", torch.empty(0), persistent=False)
        self.set(array)

    def set(self, array: Any) -> None:
        """Replace the array, keeping the device and precision."""
        self.bits = torch.from_numpy(np.array(array, dtype=np.float64, order="C").view(np.int64))
        self._refresh()

    def exact(self) -> Tensor:
        """The array in float64, on the CPU."""
        return self.bits.view(torch.float64)

    def share(self) -> None:
        """Use the memory of an equal Constant that shares too. No load or cast writes to it."""
        self._shared = True
        self._refresh()

    def freeze(self) -> None:
        """Keep only `value`, for export."""
        self.persistent = False
        if not self.value.numel():
            del self.value  # torch.export cannot save an empty buffer

    def _refresh(self) -> None:
        dtype, device = torch.promote_types(self.value.dtype, torch.float32), self.value.device
        self.value = self.exact().to(dtype, copy=True).to(device)
        if self._shared:
            key = hashlib.sha256(self.bits.numpy().tobytes()).digest(), self.bits.shape
            self.bits = _SHARED.setdefault(key, self.bits)
            kind = dtype, device, self.value.is_inference()
            self.value = _SHARED.setdefault((key, kind), self.value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.value
        super()._apply(fn, recurse)
        if self.value.dtype != before.dtype or (self._shared and self.value is not before):
            self._refresh()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.persistent:
            destination[f"{prefix}bits"] = self.bits

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, _: Any, __: bool, missing: list[str], *___: Any
    ) -> None:
        if f"{prefix}bits" in state_dict:
            self.set(state_dict[f"{prefix}bits"].cpu().view(torch.float64).numpy())
        elif self.persistent:
            missing.append(f"{prefix}bits")
