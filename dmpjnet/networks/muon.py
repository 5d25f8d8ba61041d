"""The optimiser of the deep networks, which it trains in far fewer steps than Adam."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from dmpjnet.devices import low_precision

_MOMENTUM, _ADAM_BETA2 = 0.95, 0.99
_WEIGHT_DECAY = 0.03
_NARROWEST = 24  # channels; a narrower layer is an input or output layer, which Adam updates


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for hidden layers (Jordan et al. 2024), and Adam for the rest.

    Steps are scaled to the size of Adam's (Liu et al. 2025), so one rate serves both. torch's Muon
    takes no convolution kernels. A group whose "orthogonal" is False holds no layers.
    """

    def __init__(self, parameters: Iterable[Any], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                alike = defaultdict(list)  # layers of one shape are orthogonalised together
                for weight in (p for p in group["params"] if p.grad is not None):
                    if not self.state[weight]:
                        self.state[weight].update(step=0, mean=torch.zeros_like(weight))
                    self.state[weight]["step"] += 1
                    wide = weight.ndim > 1 and min(weight.shape[:2]) >= _NARROWEST
                    if wide and group.get("orthogonal", True):
                        alike[len(weight), weight[0].numel()].append(weight)
                    else:
                        self._adam(weight, weight.grad, group["lr"])
                for weights in alike.values():
                    self._muon(weights, group["lr"])
        return loss

    def _muon(self, weights: list[Any], lr: float) -> None:
        means = [self.state[w]["mean"].lerp_(w.grad, 1 - _MOMENTUM) for w in weights]
        nesterov = [w.grad.lerp(mean, _MOMENTUM) for w, mean in zip(weights, means, strict=True)]
        steps = orthogonalise(torch.stack([step.flatten(1) for step in nesterov]))
        for weight, step in zip(weights, steps, strict=True):
            size = 0.2 * max(step.shape) ** 0.5  # gives the step an RMS of 0.2, as Adam's has
            weight.mul_(1 - lr * _WEIGHT_DECAY).sub_(step.reshape(weight.shape), alpha=lr * size)

    def _adam(self, weight: Tensor, gradient: Tensor, lr: float) -> None:
        state = self.state[weight]
        if "square" not in state:
            state["square"] = torch.zeros_like(weight)
        mean = state["mean"].lerp_(gradient, 0.1)
        square = state["square"].lerp_(gradient.square(), 1 - _ADAM_BETA2)
        unbiased = (1 - _ADAM_BETA2 ** state["step"]) ** 0.5 / (1 - 0.9 ** state["step"])
        weight.addcdiv_(mean, square.sqrt().add_(1e-9), value=-0.5 * lr * unbiased)


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of a batch of matrices near 1, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    with low_precision(x):
        for _ in range(5):
            gram = x @ x.mT
            polynomial = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
            x = torch.baddbmm(x, polynomial, x, beta=3.4445)
    return x.to(matrices.dtype)
