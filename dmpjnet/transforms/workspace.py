"""Reusable buffers for the fused filter, with cached views.

On a small graph, making views and allocating cost about as much as the elementwise arithmetic.
"""

from functools import cached_property, lru_cache

import torch
from torch import Tensor

_KEPT_PAIRS = 2**16  # a workspace of this size takes 5 MB in float32


class Buffer:
    """Planes (lane, 2, T, batch, n), seen as each operation needs them."""

    def __init__(self, planes: Tensor) -> None:
        self.planes = planes

    @cached_property
    def parts(self) -> tuple[Tensor, ...]:
        """The real and the imaginary plane, each (lane, 1, T, batch, n)."""
        return self.planes.split(1, 1)

    @cached_property
    def by_node(self) -> Tensor:
        """For a product over the last axis."""
        return self.planes.flatten(1, 3)

    @cached_property
    def by_step(self) -> Tensor:
        """For a product over time."""
        return self.planes.view(len(self.planes), 2 * self.planes.shape[2], -1)

    @cached_property
    @torch.inference_mode(False)  # a view as another dtype would be an inference tensor
    def pairs(self) -> "Buffer":
        """With each two neighbours on the last axis as one complex number."""
        return Buffer(self.planes.view(self.planes.dtype.to_complex()))


class Workspace:
    """The buffers of one pass. `take` gives exclusive use of them, until `give_back`."""

    @torch.inference_mode(False)  # or training could not write to what inference allocated
    def __init__(self, source: Tensor, nodes: int) -> None:
        lanes, _, window, batch, pairs = source.shape
        rows, width = 2 * lanes * window * batch, 2 * pairs
        blocks = [source.new_empty(rows * width, dtype=source.dtype.to_real()) for _ in range(5)]

        def shaped(block: Tensor, last: int) -> Buffer:
            return Buffer(block[: rows * last].view(lanes, 2, window, batch, last))

        self.turned, self.filtered = shaped(blocks[0], width), shaped(blocks[1], width)
        self.returned, self.spare = shaped(blocks[2], width), shaped(blocks[3], width)
        self.spectrum = shaped(blocks[4], nodes)
        #: The memory of `filtered` and of `spare` again, for values at the nodes.
        self.over_filtered, self.over_spare = shaped(blocks[1], nodes), shaped(blocks[3], nodes)
        self._kind: tuple[object, ...] | None = None

    @staticmethod
    def take(source: Tensor, nodes: int) -> "Workspace":
        """A workspace for signals whose half spectrum, (lane, 1, T, batch, pairs), is `source`."""
        # A GPU may still be using what was given back, and a tracer's tensors hold no data.
        if not source.is_cpu or type(source) is not Tensor or source.numel() > _KEPT_PAIRS:
            return Workspace(source, nodes)
        kind = source.shape, source.dtype, nodes
        try:
            return _free_list(kind).pop()  # in one step, so that two threads cannot both get it
        except IndexError:
            work = Workspace(source, nodes)
            work._kind = kind
            return work

    def give_back(self) -> None:
        """Let the next `take` of this size have it."""
        if self._kind:
            _free_list(self._kind)[:] = [self]


@lru_cache(maxsize=4)
def _free_list(kind: tuple[object, ...]) -> list[Workspace]:
    return []
