"""A linear operator over nodes and time: fit it to training pairs, and undo it."""

from collections.abc import Callable

import torch
from torch import Tensor

_TOLERANCE = 1e-4  # of the first residual of conjugate gradients; float32 gives little more
_TINY = 1e-30


def conjugate_gradients(
    system: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor, iterations: int
) -> Tensor:
    """Solve `system(x) = target` for (batch, node, time) windows, each by itself."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True).clamp_min(_TINY)

    solution, residual, direction = torch.zeros_like(target), target, target / diagonal
    first = size = dot(residual, direction)
    for _ in range(iterations):
        going = size > (_TOLERANCE**2 * first).clamp_min(_TINY)
        if not (torch.compiler.is_compiling() or target.is_meta or going.any()):
            break
        product = system(direction)
        step = (size / dot(direction, product)).where(going, 0)
        solution, residual = solution + step * direction, residual - step * product
        scaled, before = residual / diagonal, size
        size = dot(residual, scaled)
        direction = scaled + going * size / before * direction
    return solution
