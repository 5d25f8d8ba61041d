"""What every model is given, and what it must provide."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from dmpjnet import graphs
from dmpjnet.interference import Interference
from dmpjnet.transforms import planes
from dmpjnet.transforms.decompose import blank_shift, shift_eigenvectors
from dmpjnet.windows import PATCH, batches_of, blend_patches

_KEYWORDS = {
    "mask": "uses_mask",
    "time_of_day": "uses_time",
    "time_of_week": "uses_week",
    "graphs": "uses_graphs",
    "usual": "uses_usual",
}
_TRAITS = (
    *_KEYWORDS.values(),
    *("scaling", "uses_sigma", "uses_muon", "reads_input", "gradient_limit"),
    *("horizon", "kriges", "part_sizes"),
)
#: The most nodes on which our dense models work whole. Beyond, a basis takes minutes and gigabytes.
MOST_WHOLE = 2000


class Graph:
    """A validated graph and the chosen shift operator.

    While a checkpoint loads, `blank` is set: the weights bring every basis, so none is computed.
    If the graph `changes` over time, this is its mean over the training steps.

    Attributes:
        sparse: The undirected adjacency, as a SciPy `csr_array`.
        parts: The nodes of each overlapping part, if a network is to be built for each.
    """

    def __init__(
        self,
        adjacency: Any,
        gso: str = "lap",
        blank: bool = False,
        directed: Any = None,
        changes: bool = False,
        parts: Sequence[np.ndarray] = (),
    ) -> None:
        self.sparse = graphs.from_adjacency(adjacency, sparse=True)
        self._directed = None if directed is None else csr_array(directed)
        self.gso, self.blank, self.changes, self.parts = gso, blank, changes, list(parts)

    @cached_property
    def adjacency(self) -> np.ndarray:
        """The undirected graph as an N×N array. Above 10,000 nodes it is refused."""
        self._check_dense()
        return self.sparse.toarray()

    @cached_property
    def directed(self) -> np.ndarray | None:
        """The same with the direction of its edges, if they had one. No checkpoint stores that."""
        self._check_dense()
        return None if self._directed is None else self._directed.toarray()

    @property
    def weights(self) -> np.ndarray:
        """The `directed` graph, or else the `adjacency`."""
        return self.adjacency if self.directed is None else self.directed

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.sparse.shape[0]

    def of(self, nodes: np.ndarray) -> "Graph":
        """The graph among some of the nodes. Of one that changes, it is the mean alone."""
        directed = None if self._directed is None else self._directed[nodes][:, nodes]
        return Graph(self.sparse[nodes][:, nodes], self.gso, self.blank, directed)

    def _check_dense(self) -> None:
        way_out = "Let a SeriesRestorer build the network on parts, as with --part-size 256"
        graphs.check_dense(self.nodes, way_out)

    def shift(self) -> Any:
        """The shift operator, to hand to a transform."""
        if self.blank:
            return blank_shift(self.nodes)
        return graphs.shift_operator(self.weights, self.gso)

    def spectrum(self, gso: str) -> tuple[Tensor, Tensor]:
        """Ascending eigenvalues and eigenvectors of a symmetric shift, to keep as buffers."""
        if self.blank:
            return torch.zeros(self.nodes), torch.zeros(self.nodes, self.nodes)
        values, vectors, _ = shift_eigenvectors(graphs.shift_operator(self.adjacency, gso))
        return torch.from_numpy(values).float(), torch.from_numpy(vectors).float().contiguous()


class Pairs(NamedTuple):
    """Training windows with their damage, in random order. Each is (window, node, time).

    Attributes:
        clean: The windows, degraded but for the noise and the faults.
        noisy: The same as the model gets them, at the usual noise level.
        mask: True where `noisy` has a reading.
        known: True where `clean` has one.
        starts: Each window's first step in the training part, which has this many `steps`.
        zero: What a reading of 0 has become by scaling, as (node, 1).
    """

    clean: Tensor
    noisy: Tensor
    mask: Tensor
    known: Tensor
    starts: Tensor
    steps: int
    zero: Tensor

    def of(self, rows: slice | Tensor) -> "Pairs":
        """With only some of the nodes."""
        clean, noisy, mask, known = (x[:, rows] for x in self[:4])
        return Pairs(clean, noisy, mask, known, self.starts, self.steps, self.zero[rows])


@dataclass(frozen=True)
class DataDescription:
    """What a network may know of its data before training, beside the graph, in scaled units.

    Attributes:
        examples: Training windows of the given length, as batches of (clean, degraded but for the
            noise).
        series: The same pair as whole (node, time) series; None for video.
        sigma: The noise deviation.
        windows: Window lengths that the data and the user's flags allow.
        validation_error: The validation MSE of the model as it stands, at its `window` and `hop`.
        overlaps: How many times over the windows may cover the data, for a model that chooses its
            hop.
        interference: The statistics of the noise, if it is not white.
        channel_sigmas: With channels, the `sigma` of each.
        validation: A series' (noisy, clean) stretches to validate on, as (time, sensor).
        pairs: Draws a sample of training windows of the given length; None for video.
        white: Whether the only damage, beside any blur and gaps, is known to be white noise.
        gappy: Whether the training windows have enough gaps to learn from.
        known: True where `series` has a reading, and not a line across a gap.
        time_of_week: Each step's share of its week, if that is known.
        starts: The step of `series` at which each of the `examples` of the given length starts.
    """

    examples: Callable[[int], Iterable[tuple[Tensor, Tensor]]]
    series: tuple[Tensor, Tensor] | None
    sigma: float
    windows: Sequence[int]
    validation_error: Callable[[], float]
    overlaps: Sequence[int] = (2,)
    interference: Interference | None = None
    channel_sigmas: Sequence[float] = ()
    validation: Sequence[tuple[Tensor, Tensor]] = ()
    pairs: Callable[[int], Pairs] | None = None
    white: bool = True
    gappy: bool = False
    known: Tensor | None = None
    time_of_week: Tensor | None = None
    starts: Callable[[int], Tensor] | None = None

    def noise_windows(self, window: int) -> Tensor | None:
        """(window, node, time) draws of the damage at a level of 1, unless `interference` or
        `white` says what it is like."""
        if self.white or self.interference or not (self.pairs and self.sigma):
            return None
        pairs = self.pairs(window)
        return (pairs.noisy - pairs.clean) * pairs.known / self.sigma


class Network(nn.Module):
    """The base class of every model. Subclass it, and write `forward(y, sigma=None)`.

    `forward` maps scaled signals `y`, shaped (batch, node, window), to the same shape. `sigma` is
    None or each signal's noise level, shaped (batch,), and most models ignore it. Further arguments
    of your constructor become the model's options. Gaps in `y` are bridged by straight lines. For
    data with channels, each channel gets a network of its own.

    Args:
        graph: Has the N×N `adjacency`, the same as SciPy's `sparse` array, the number of `nodes`,
            and `shift()` for a transform.
        window: The number of steps that the model sees at once.

    Attributes:
        scaling: Scaling under the (default, paper) protocol. "node": each node's mean and spread.
            "centre": node means and one spread, so that noise stays white. "global": one of each.
            Or "none".
        uses_sigma: Whether `forward` needs `sigma`.
        uses_mask: Whether `forward` takes the keyword `mask`: a boolean tensor shaped as `y`, which
            is True at the real readings and False in the gaps. Video has no gaps, and no mask.
        uses_time: Whether `forward` takes the keyword `time_of_day`: (batch, window), from 0 at
            midnight up to 1. It is None if the training data had no times.
        uses_week: The same for `time_of_week`, which only forecasts have.
        uses_usual: Whether it takes the keyword `usual`: the usual readings of `--seasons`, shaped
            as `y`, or None.
        judges_seasons: Whether its closed-form start is good enough to tell if `--seasons` helps.
        horizon: If it is above 0, `forward` returns that many steps that follow the window. The
            times then cover both.
        kriges: Whether it estimates nodes that have no reading, and so holds nothing of a node's.
        uses_graphs: Whether `forward` takes the keyword `graphs`: a `GraphSequence` of the shape
            (batch, window), with each step's own graph. Set it only if `graph.changes`.
        adapts: For video, whether it takes any scale and pixels that are NaN, and has each
            window's white noise measured if no level is given.
        uses_muon: Whether it trains with Muon in place of Adam, unless the protocol is the paper's
            or a weight decay is given.
        any_length: Whether `forward` takes signals shorter than `window`; if not, they are
            mirrored.
        chooses_window: Whether `calibrate` picks the window, unless the user did.
        reads_input: False if `forward` ignores `y`. Sensors that were flat or absent in training
            are then not estimated from their own readings either.
        takes_sparse: Whether its cost is linear in the nodes and edges. If not, it is built for
            each part of a large graph.
        part_sizes: The nodes in each of those parts, on the network that joins them.
        gradient_limit: The norm that gradients are clipped to under the default protocol, if any.
        made_from: The name, graph and options that `create_model` was given, if it made this
            network.

    Example:
        >>> from dmpjnet import SeriesDataModule, SeriesRestorer
        >>> class Smoother(Network):
        ...     def __init__(self, graph, window):
        ...         super().__init__(graph, window)
        ...         self.mix = nn.Linear(window, window)
        ...
        ...     def forward(self, y, sigma=None):
        ...         return self.mix(y)
        >>> model = SeriesRestorer(Smoother, window=12).prepare(SeriesDataModule("weather"))
        >>> model(torch.zeros(30, 144)).shape
        torch.Size([30, 144])
    """

    scaling: tuple[str, str] = ("node", "global")
    uses_sigma: bool = False
    uses_mask: bool = False
    uses_time: bool = False
    uses_week: bool = False
    uses_usual: bool = False
    uses_graphs: bool = False
    kriges: bool = False
    horizon: int = 0
    part_sizes: Sequence[int] = ()
    uses_muon: bool = False
    adapts: bool = False
    any_length: bool = False
    chooses_window: ClassVar[bool] = False
    reads_input: ClassVar[bool] = True
    judges_seasons: ClassVar[bool] = False
    takes_sparse: ClassVar[bool] = False
    gradient_limit: ClassVar[float | None] = None
    made_from: tuple[str, Graph, dict[str, Any]] | None = None

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__()
        self.window = window
        self.hop = max(1, window // 4)
        #: The side of the square crops that video training draws.
        self.crop = 2 * PATCH

    @property
    def margin(self) -> int:
        """The rim of a video crop, in pixels, that training does not score."""
        return 0

    def asked(self, context: dict[str, Any]) -> dict[str, Any]:
        """The keywords that `forward` takes, each from `context`, or else None."""
        return {
            name: context.get(name) for name, trait in _KEYWORDS.items() if getattr(self, trait)
        }

    def take_traits(self, other: "Network") -> None:
        """Be scaled, called and trained as the network inside this one is."""
        for name in _TRAITS:
            setattr(self, name, getattr(other, name))

    def calibrate(self, data: DataDescription) -> None:
        """Fit whatever has a closed form. Runs once, before any gradient step."""

    def prepare_training(self, data: DataDescription) -> None:
        """Runs in place of `calibrate` when training goes on from stored weights."""

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        """The optimiser's parameter groups."""
        return [{"params": list(self.parameters()), "lr": lr}]

    def with_slow(self, slow: Sequence[Tensor], lr: float, factor: float) -> list[dict[str, Any]]:
        """Parameter groups in which `slow` learn at `factor` times the rate of the rest."""
        rest = [p for p in self.parameters() if all(p is not other for other in slow)]
        return [{"params": rest, "lr": lr}, {"params": slow, "lr": lr * factor}]

    def response(self, sigma: Tensor) -> Tensor | None:
        """The modulus of the spectral filter as (time frequency, graph frequency), for plots."""
        return None

    def forward_training(
        self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Tensor | None
    ) -> Tensor | tuple[Tensor, Tensor]:
        """`forward` on windows that begin at steps `starts` of the training part.

        It may also return a term to add to the loss of imputing. `context` holds the keywords that
        the network asks for.
        """
        return self(y, sigma, **context)

    def forward_clips(self, y: Tensor, sigma: Tensor, overlap: bool) -> Tensor:
        """Restore (batch, channel, window, height, width) video, as patches on the pixel grid."""

        def restore(patches: Tensor) -> Tensor:
            levels = sigma.repeat_interleave(len(patches) // len(y))
            batches = batches_of(patches)
            pairs = zip(batches, levels.split(len(batches[0])), strict=True)
            return torch.cat([self(*pair) for pair in pairs])

        return blend_patches(restore, y, PATCH // 2 if overlap else PATCH)


def refuse_complex_input(network: nn.Module, arguments: tuple[Any, ...]) -> None:
    """A hook for a real network that users call with no restorer around it."""
    for signal in arguments[:1]:
        planes.refuse_complex(signal)
