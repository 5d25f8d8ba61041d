"""The training and testing rules of each protocol. Its split of the data is in `datamodules`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from dmpjnet.settings import BASICTS, BENCHMARKS


@dataclass(frozen=True)
class Protocol:
    """Whatever is left as None is taken from the model's recipe.

    Attributes:
        scaling: Which of the two entries of `Network.scaling` applies.
        overlap: Whether test windows and patches overlap.
        tuned: Whether the rate follows a schedule, gradients are clipped, and the noise level may
            vary.
        batch_sizes: By the model's scaling: the paper's filters have "none", and its GNNs any
            other.
    """

    name: str
    scaling: int
    overlap: bool
    tuned: bool
    lr: float | None = None
    epochs: int | None = None
    batch_sizes: Mapping[str, int] = field(default_factory=dict)


DEFAULT = Protocol("default", scaling=0, overlap=True, tuned=True)
PAPER = Protocol("paper", scaling=1, overlap=False, tuned=False, lr=1e-3)
#: The published benchmarks differ in their data, and train as the default does.
_BENCHMARKS = [replace(DEFAULT, name=name) for name in (*BENCHMARKS, BASICTS)]
PROTOCOLS = {protocol.name: protocol for protocol in (DEFAULT, PAPER, *_BENCHMARKS)}


def paper(epochs: int, filter_batch: int, gnn_batch: int) -> Protocol:
    """The paper's protocol for one dataset."""
    sizes = dict.fromkeys(("node", "centre", "global"), gnn_batch) | {"none": filter_batch}
    return replace(PAPER, epochs=epochs, batch_sizes=sizes)
