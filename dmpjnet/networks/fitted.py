"""Modules whose buffers take their shapes from the data, or from a checkpoint."""

from typing import Any

import torch
from torch import Tensor, nn


class Fitted(nn.Module):
    """A module whose named buffers are None, and absent from checkpoints, until they are fitted."""

    def __init__(self, *names: str) -> None:
        super().__init__()
        self._names = names
        for name in names:
            self.register_buffer(name, None)
        self.register_buffer("_like", torch.zeros(0), persistent=False)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        like: Tensor = self.get_buffer("_like")
        for name in self._names:
            stored = state_dict.get(prefix + name)
            setattr(self, name, None if stored is None else like.new_zeros(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
