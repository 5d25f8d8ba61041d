"""What every signal file offers, whatever its format."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers.timeline import Timeline
from dmpjnet.formats.guards import check_values
from dmpjnet.settings import Reading

CHUNK_VALUES = 2**17


class SignalFile:
    """A series in a file: read as regular (time, node) chunks, and written back in its own form."""

    nodes: int
    timeline: Timeline
    ids: list[str] | None = None
    #: Whether the same file also holds a graph.
    has_graph = False

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        #: What was assumed or mended, for the user to see.
        self.notes: list[str] = []

    @property
    def steps(self) -> int:
        """The length of the regular series."""
        return self.timeline.steps

    @property
    def chunk_length(self) -> int:
        """How many records to read at a time."""
        return max(1, CHUNK_VALUES // self.nodes)

    def chunks(self) -> Iterator[np.ndarray]:
        """The series in float64, with NaN for missing readings."""
        return self.timeline.regular(self._masked(chunk) for chunk in self._read())

    def values(self) -> np.ndarray:
        """The whole series."""
        check_values(self.path, (self.steps, self.nodes))
        return np.concatenate(list(self.chunks()))

    def describe(self, name: object, chunks: Iterable[np.ndarray]) -> str:
        """One line on what was understood of the file, given its `chunks`."""
        counts = np.sum([(np.isnan(chunk).sum(), (chunk == 0).sum()) for chunk in chunks], 0)
        missing, zeros = counts / (self.steps * self.nodes)
        facts = [f"{name}: {self.steps:,} steps × {self.nodes:,} nodes, {missing:.1%} missing"]
        if zeros > 0.05:
            facts.append(f"{zeros:.0%} zeros: add --zeros-missing if they mean 'no reading'")
        return "; ".join(facts + self.notes)

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        """Write a copy of the file whose readings are `chunks`."""
        self._write(target, self.timeline.records(chunks))

    def _read(self) -> Iterator[np.ndarray]:
        raise NotImplementedError

    def _write(self, target: Path, records: Iterator[np.ndarray]) -> None:
        raise NotImplementedError

    def _masked(self, values: np.ndarray) -> np.ndarray:
        missing = ~np.isfinite(values)
        if self.reading.zeros_missing:
            missing |= values == 0
        return np.where(missing, np.nan, values)

    def _set_ids(self, ids: list[str] | None) -> None:
        if ids and (repeated := [name for name, count in Counter(ids).items() if count > 1]):
            raise DmpjnetError(
                f"{self.path} names more than one sensor {some(map(repr, repeated))}. Give each "
                "its own id."
            )
        self.ids = ids


def nodes_come_first(
    path: Path, shape: tuple[int, ...], corner: np.ndarray, nodes: int | None
) -> bool:
    """Whether an unlabelled matrix is node × time.

    The node count of a graph or a checkpoint settles it. Otherwise time comes first, unless the
    shape, or the smoothness of the `corner` of the matrix, casts doubt on that.
    """
    rows, columns = shape[:2]
    if (rows == nodes) != (columns == nodes):
        return rows == nodes
    down, across = (_roughness(np.diff(corner, axis=axis)) for axis in (0, 1))
    if not (down * 1.2 < across if rows <= columns else down <= 10 * across):
        raise DmpjnetError(
            f"{path} is {rows:,} × {columns:,}, and either axis could be time. Add --layout "
            "time-node if each row is a step, or --layout node-time if each row is a sensor."
        )
    return False


def _roughness(differences: np.ndarray) -> float:
    known = differences[np.isfinite(differences)]
    return float(np.mean(known**2)) if known.size else np.inf
