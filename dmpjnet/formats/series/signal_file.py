"""What every signal file offers, whatever its format."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, product
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers.cells import identifier, inert
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.containers.stamps import DAY
from dmpjnet.formats.guards import check_values, steps_to_read
from dmpjnet.formats.series.timeline import Timeline
from dmpjnet.settings import Reading

CHUNK_VALUES = 2**17
Spelling = Callable[[int], str]


class SignalFile:
    """A series in a file: read as regular (time, node) chunks, and written back in its form.

    Attributes:
        columns: The column or variable that each sensor was read from, if those have names.
        has_graph: Whether the same file also holds a graph.
        pairs: Each sensor's node and channel, if a node may have several.
        states_channels: Whether those are an axis of the data, and not only columns side by side.
        types: How each sensor's numbers are stored. A table has its own, by column.
        reads_in_part: Whether the first records can be read without holding the others.
        stop: The step before which `values` ends, if that is not the end of the series.
    """

    nodes: int
    timeline: Timeline
    ids: list[str] | None = None
    columns: list[str] | None = None
    has_graph = False
    pairs: list[tuple[str, str]] | None = None
    states_channels = reads_in_part = False
    stop: int | None = None
    types: Sequence[NumberType] = ()

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.notes: list[str] = []

    @property
    def steps(self) -> int:
        """The length of the regular series."""
        return self.timeline.steps

    @property
    def chunk_length(self) -> int:
        """How many records to read at a time."""
        return max(1, CHUNK_VALUES // self.nodes)

    @property
    def _stored_width(self) -> int:
        return self.nodes

    def names(self) -> list[tuple[str, str]]:
        """Each sensor's id, or its number from 0, and the name of its column."""
        ids = self.ids or [str(node) for node in range(self.nodes)]
        return list(zip(ids, self.columns or ids, strict=True))

    @property
    def named(self) -> bool:
        """Whether columns are named in words, so that not all of them need be sensors."""
        return any(not re.fullmatch(r"[\d.]*", name) for name in self.columns or ())

    def name_sensors(self, ids: list[str], origin: object) -> None:
        """Give the sensors the ids that the user listed. With channels, those may be the nodes'."""
        nodes = dict.fromkeys(node for node, _ in self.pairs or ())
        if self.pairs and len(ids) == len(nodes) != self.nodes:
            renamed = dict(zip(nodes, ids, strict=True))
            self.pairs = [(renamed[node], channel) for node, channel in self.pairs]
            ids = ["/".join(pair) for pair in self.pairs]
        if len(ids) != self.nodes:
            raise DmpjnetError(
                f"{origin} lists {len(ids):,} ids, but {self.path} has {self.nodes:,} sensors. "
                "List one for each, in order."
            )
        self._set_ids(ids)

    def local_times(self) -> np.ndarray | None:
        """The seconds since 1970 on the file's own clock at each step, if it has dates."""
        instants = self.timeline.clock.instants
        return instants.values + (instants.offset or 0) if instants.dated else None

    def remarks(self) -> list[str]:
        """What was assumed or mended, for the user to see. It is whole once the file is read."""
        return self.notes

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield the series in float64, with NaN wherever there is no number."""
        return self.timeline.regular(self._read())

    def text_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps and nodes of text that is to stay, such as <0.5, once it is read."""
        return np.empty(0, int), np.empty(0, int)

    def kept_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, and with them the readings that a copy cannot change: a workbook's formulas."""
        return self.text_cells()

    def use_first(self, steps: int) -> None:
        """Let `values` stop soon after so many steps, if the file starts with them."""
        stop = min(self.stop or self.steps, steps_to_read(steps, self._stored_width))
        if self.reads_in_part and self.timeline.ordered and stop < self.steps:
            self.stop = stop

    def values(self) -> np.ndarray:
        """Return the series, up to its `stop`. Under --zeros-missing its zeros are NaN too."""
        check_values(self.path, shape := (self.stop or self.steps, self.nodes))
        chunks = self.chunks()
        values = np.full_like(first := next(chunks), np.nan, shape=shape)
        for rows, chunk in with_rows(chain([first], chunks)):
            values[rows] = chunk[: len(values) - rows.start]
            if self.stop and rows.stop >= self.stop:
                break
        steps, nodes = self.text_cells()
        values[steps[steps < len(values)], nodes[steps < len(values)]] = np.nan
        return np.where(values == 0, np.nan, values) if self.reading.zeros_missing else values

    def describe(self, name: object, missing: float, zeros: float) -> str:
        """One line on what was understood of the file, given these shares of its cells."""
        facts = [f"{name}: {self.steps:,} steps × {self.nodes:,} nodes, {missing:.1%} missing"]
        if self.stop:
            facts[0] += f" in the first {self.stop:,}"
        if zeros > 0.05:
            facts.append(f"{zeros:.0%} zeros: add --zeros-missing if they mean 'no reading'")
        return "; ".join(facts + self.remarks() + self.timeline.notes)

    def check_copy(self) -> None:
        """Refuse a file whose copy would lose something. A table has its own check."""

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        """Write a copy of the file, given (time, node) chunks of `arrays.CHANGE`s."""
        raise NotImplementedError

    def write_words(self, target: Path, chunks: Iterable[np.ndarray], spell: Spelling) -> None:
        """Write a CSV file that has, for each reading, the word for its number in `chunks`."""
        with target.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(inert(name, ".") for name, _ in self.names())
            for records in self.timeline.records(chunks):
                writer.writerows(map(spell, row) for row in records.tolist())

    def _spans(self) -> list[slice]:
        """Cut the file's records into chunks. Up to a `stop` they are one, to be read at one go."""
        slots, step = self.timeline.slots, self.chunk_length
        count = len(slots)
        if self.stop:  # which may lie in a hole, whose steps come with the record after it
            count = step = int(
                slots.searchsorted(slots[slots.searchsorted(self.stop - 1)], "right")
            )
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _read(self) -> Iterator[np.ndarray]:
        raise NotImplementedError

    def _set_channels(self, nodes: Iterable[object], channels: Iterable[object]) -> None:
        """Say that the sensors are these channels of the first node, then of the next."""
        self.pairs = list(product(map(identifier, nodes), map(identifier, channels)))
        self.states_channels = True
        if len(set(self.pairs)) < len(self.pairs):
            raise DmpjnetError(f"{self.path} repeats the name of a node or a channel. Rename one.")

    def _set_ids(self, ids: list[str] | None) -> None:
        if ids and (repeated := [name for name, count in Counter(ids).items() if count > 1]):
            raise DmpjnetError(
                f"{self.path} names more than one sensor {some(map(repr, repeated))}. Give each "
                "its own id, in one header row."
            )
        self.ids = ids


def time_of_day(times: np.ndarray | None, steps: int, per_day: int | None) -> np.ndarray | None:
    """Each step's share of its day, from `local_times`, or else by counting from midnight."""
    if times is not None and np.ptp(times % DAY) > 0:
        return (times % DAY / DAY).astype(np.float32)
    return (np.arange(steps) % per_day / per_day).astype(np.float32) if per_day else None


def with_rows(chunks: Iterable[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Pair each of these consecutive chunks with the rows that it covers."""
    start = 0
    for chunk in chunks:
        yield slice(start, start + len(chunk)), chunk
        start += len(chunk)


def gaps_as_nan(values: np.ndarray) -> np.ndarray:
    """An array's numbers in float64. An infinity is no reading."""
    floats = values.astype(np.float64)
    return np.where(np.isinf(floats), np.nan, floats)


def nodes_come_first(
    path: Path, shape: tuple[int, ...], corner: np.ndarray, nodes: int | None
) -> bool:
    """Whether an unlabelled matrix is node × time.

    The node count of a graph or a checkpoint settles it. Otherwise time comes first, unless the
    shape, or the smoothness of the `corner` of the matrix, speaks against that.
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
