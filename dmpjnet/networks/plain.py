"""Any torch module as a `Network`."""

import torch
from torch import Tensor, nn

from dmpjnet.networks.base import Network
from dmpjnet.parts import keywords_of


class Plain(Network):
    """Calls `module(y)`, with those of `sigma`, `mask`, the times and `graphs` that it names."""

    def __init__(self, module: nn.Module, window: int) -> None:
        super().__init__(None, window)  # type: ignore[arg-type]
        self.module = module
        if type(module).__name__ == "OptimizedModule":  # what torch.compile wraps it in
            (module,) = module.children()
        # To torch's own layers, a mask means something else.
        named = set() if type(module).__module__.startswith("torch.") else keywords_of(module)
        self.uses_sigma, self.uses_mask = "sigma" in named, "mask" in named
        self.uses_time, self.uses_week = "time_of_day" in named, "time_of_week" in named
        self.uses_graphs = "graphs" in named

    def forward(self, y: Tensor, sigma: Tensor | None = None, **context: Tensor | None) -> Tensor:
        if self.uses_mask and "mask" not in context:  # video has no gaps
            context["mask"] = torch.ones_like(y, dtype=torch.bool)
        return self.module(
            y.contiguous(), **context | ({"sigma": sigma} if self.uses_sigma else {})
        )
