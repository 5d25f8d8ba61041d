"""A buffer that keeps its float64 value through every cast."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


class Constant(nn.Module):
    """A fixed array. `value` is float64 after `.double()` and float32 after any other cast.

    The state dict holds the float64 bits as integers, which casts leave alone, so a basis never
    loses accuracy. Loading adopts the stored shape, so an empty Constant can stand in for one.
    """

    bits: Tensor
    value: Tensor

    def __init__(self, array: Any = (), persistent: bool = True) -> None:
        super().__init__()
        self.register_buffer("bits", torch.empty(0, dtype=torch.int64), persistent=persistent)
        self.register_buffer("value", torch.empty(0), persistent=False)
        self.set(array)

    def set(self, array: Any) -> None:
        """Replace the array, keeping the device and precision."""
        exact = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
        self.bits = exact.view(torch.int64).to(self.bits.device)
        self._refresh()

    def exact(self) -> Tensor:
        """The array in float64, on the CPU."""
        return self.bits.cpu().view(torch.float64)

    def freeze(self) -> None:
        """Keep only `value`, for export. It can then be neither cast nor stored."""
        del self.bits
        if not self.value.numel():
            del self.value  # torch.export cannot save an empty buffer

    def _refresh(self) -> None:
        dtype = torch.promote_types(self.value.dtype, torch.float32)
        self.value = self.exact().to(dtype).to(self.bits.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.value.dtype
        super()._apply(fn, recurse)
        if self.value.dtype != before:
            self._refresh()
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        stored = state_dict.get(f"{prefix}bits")
        if stored is not None and stored.shape != self.bits.shape:
            self.bits = self.bits.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._refresh()
