"""What the stages hand each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dmpjnet.formats.columns.choices import choices_for
from dmpjnet.formats.columns.roles import Role
from dmpjnet.formats.columns.runs import Run
from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.pipeline.series.grids import Grid, Grids, chunks_of, fill_from
from dmpjnet.restoring.rules.flags import ABSENT, UNTRUE, Flag
from dmpjnet.restoring.thresholds.estimates import Windows
from dmpjnet.settings import Reading

#: Hears of each share of a task that is done.
Advance = Callable[[float], None]


@dataclass
class Sensor(Role):
    """What is known of one sensor, besides its role.

    Attributes:
        excused: Spikes that are true, as they come every day.
        wrapped: The runs in which its register has passed its end.
        related: The sensor most like it, if others are known to predict it.
        denoised: Whether its true readings may change.
        exact: Why they may not, if `check` has found that.
        noise: The standard deviation of its noise.
        partial: Whether it starts late or ends early, and nothing tells what it would have read.
    """

    excused: list[Run] = field(default_factory=list)
    wrapped: list[Run] = field(default_factory=list)
    related: int | None = None
    denoised: bool = False
    exact: str = ""
    noise: float = 0.0
    partial: bool = False

    def excuses(self, start: int, stop: int) -> bool:
        """Tell whether a run of steps overlaps one of its excused spikes."""
        return any(start < end and begin < stop for begin, end in self.excused)


@dataclass
class Event:
    """A run of one sensor's readings that is a fault or a suspect.

    Attributes:
        start: Its first step.
        stop: The step after its last.
        reason: What it looks like: a word of `flags.REASONS`, or "line" for a ruled one.
        evidence: What speaks against it besides its oddness. A suspect has none.
        action: "mend", "keep" or "empty".
        reading: The reading that is furthest from its estimate.
        size: How far that reading is above its estimate.
    """

    node: int
    start: int
    stop: int
    reason: str
    evidence: str = ""
    action: str = "keep"
    reading: float = np.nan
    size: float = np.nan


class State:
    """A series on its way through the pipeline. All its grids are (time, node).

    Args:
        values: The series, with NaN wherever there is no number. It is never changed.
        reading: What the user said of codes, columns, kinds and bounds.
        names: Each sensor's id and the name of its column. By default both are its number.
        grids: Makes the other grids. By default they are in memory.

    Attributes:
        flags: The `Flag`s of each cell.
        restored: The estimate of each cell and, in the end, its value. NaN is an empty cell.
        error: The standard error of that.
        changed: Whether the cell is to be written anew, which is settled last.
        name: What to call the series in a message.
        named: Whether columns are named in words, so that some may be labels.
        clock: When each step is.
        events: The runs that are faults or suspects.
        adjacency: The sensors' graph, if they have one.
        notes: What the stages have to tell the user.
    """

    restored: Grid
    error: Grid
    changed: Grid
    name = "The series"
    named = False
    adjacency: np.ndarray | None = None

    def __init__(
        self,
        values: Grid,
        reading: Reading,
        names: Sequence[tuple[str, str]] = (),
        grids: Grids | None = None,
    ) -> None:
        names = names or [(str(node), str(node)) for node in range(values.shape[1])]
        choices = choices_for(names, reading)
        self.sensors = [Sensor(*name, choice) for name, choice in zip(names, choices, strict=True)]
        self.values, self.reading, self.notes = values, reading, list[str]()
        self.clock, self.events = Clock.counting(len(values)), list[Event]()
        self.grids = grids or Grids(len(values), on_disk=False)
        self.flags = self.grids.new(len(names), np.uint16, 0)
        fill_from(self.flags, (np.isnan(x) * Flag.GAP for x in chunks_of(values, Windows.steps)))
        #: Starts a progress bar of the given name.
        self.progress: Callable[[str], Advance] = lambda _: lambda _: None

    def of_kinds(self, *wanted: str) -> list[int]:
        """Return the sensors that measure one of these kinds of thing."""
        return [node for node, sensor in enumerate(self.sensors) if sensor.kind in wanted]

    def readings(self, node: int, steps: int | None = None) -> np.ndarray:
        """Return a sensor's series, or its first `steps`, with NaN where it has no true reading."""
        return np.where(self.flags[:steps, node] & UNTRUE, np.nan, self.values[:steps, node])

    def packed(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps at which a sensor has a true reading, and those readings."""
        steps = np.flatnonzero(self.flags[:, node] & UNTRUE == 0)
        return steps, self.values[:, node][steps]

    def mark(self, node: int, steps: np.ndarray, flag: int | np.ndarray) -> None:
        """Give these cells of a sensor one flag, in place of any that they had."""
        flags = self.flags[:, node]  # a copy, if the grid is on disk
        flags[steps] = flag
        self.flags[:, node] = flags

    def mark_run(self, event: Event, flag: int) -> None:
        """Do the same for the readings of an event. Its gaps keep their flags."""
        flags = self.flags[event.start : event.stop, event.node]
        absent = flags & (ABSENT | Flag.TEXT) != 0
        self.flags[event.start : event.stop, event.node] = np.where(absent, flags, np.uint16(flag))

    def links(self, nodes: list[int] | np.ndarray) -> np.ndarray | None:
        """Return the graph among these sensors, if there is one."""
        return None if self.adjacency is None else self.adjacency[nodes][:, nodes]
