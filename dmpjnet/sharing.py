"""Share out a validation or a test among the processes of DDP, with the results of one process.

Each process takes its own items. If there are fewer than processes, all take every item, and share
out the work within it. Either way, all of them get all the results, in one process's order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from torch import Tensor, distributed

T = TypeVar("T")
#: An item's "share" says whose it is. A spare one fills up the last round, and does not count.
OWN, SPARE, JOINT = "own", "spare", "joint"
_share: ContextVar[str | None] = ContextVar("share", default=None)


def processes(trainer: Any) -> int:
    """The number of a Trainer's processes, if each of them has the whole model, and else 1."""
    if trainer is None or trainer.world_size == 1:
        return 1
    from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy

    whole = isinstance(trainer.strategy, DDPStrategy)
    whole = whole and not isinstance(trainer.strategy, DeepSpeedStrategy)
    return trainer.world_size if whole and distributed.is_initialized() else 1


def shared_out(items: Sequence[Callable[[], Any]], trainer: Any) -> Sequence[Callable[[], Any]]:
    """The makers of this process's items. Every process gets as many, so none waits in vain."""
    if (world := processes(trainer)) == 1:
        return items
    if len(items) < world:
        return [partial(_marked, make, JOINT) for make in items]
    turns = (first + trainer.global_rank for first in range(0, len(items), world))
    return [
        partial(_marked, items[k], OWN) if k < len(items) else partial(_marked, items[-1], SPARE)
        for k in turns
    ]


def _marked(make: Callable[[], Any], share: str) -> Any:
    return make() | {"share": share}


@contextmanager
def working_on(item: Any) -> Iterator[None]:
    """Let `each` and `gathered` go by an item's share. All processes must then call them alike."""
    token = _share.set(item.get("share"))
    try:
        yield
    finally:
        _share.reset(token)


def each(function: Callable[[T], Tensor], inputs: Sequence[T]) -> Iterable[Tensor]:
    """`map`. For a joint item, the processes take the inputs in turns."""
    return _in_turns(function, inputs) if _share.get() == JOINT else map(function, inputs)


def _in_turns(function: Callable[[T], Tensor], inputs: Sequence[T]) -> Iterator[Tensor]:
    rank, world = distributed.get_rank(), distributed.get_world_size()
    for first in range(0, len(inputs), world):
        with working_on({}):  # the others are not in this call
            made = function(inputs[first + rank]) if first + rank < len(inputs) else None
        # A pickled tensor would go back to the GPU that it came from.
        sent = None if made is None else (made.cpu(), made.device.type)
        yield from (tensor.to(device) for tensor, device in _from_all(sent))


def gathered(result: T) -> list[T]:
    """Given this process's result, which is on the CPU, one for each item of this round."""
    if (share := _share.get()) is None:
        return [result]
    counts = share == OWN or (share == JOINT and distributed.get_rank() == 0)
    return _from_all(result if counts else None)


def _from_all(own: Any) -> list[Any]:
    found = [None] * distributed.get_world_size()
    distributed.all_gather_object(found, own)
    return [x for x in found if x is not None]
