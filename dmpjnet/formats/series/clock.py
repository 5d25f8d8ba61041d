"""When each step of a series is."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dmpjnet.formats.containers.stamps import DAY, Instants

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


@dataclass(frozen=True)
class Clock:
    """The time of every step.

    Attributes:
        cuts: The steps that start a new segment, after a long break or at a change of rate. What
            comes before one says nothing of the next few readings.
        timed: Whether the file gives times, and not only rows.
    """

    instants: Instants
    cuts: tuple[int, ...] = ()
    timed: bool = True

    @classmethod
    def counting(cls, steps: int) -> "Clock":
        """Make one for steps that have only their numbers."""
        return cls(Instants(np.arange(steps, dtype=float), False), timed=False)

    @property
    def times(self) -> np.ndarray:
        """Seconds since 1970 if the steps have dates, and else any numbers."""
        return self.instants.values

    @cached_property
    def segments(self) -> list[slice]:
        """The spans between the cuts."""
        return [slice(*ends) for ends in pairwise((0, *self.cuts, len(self.times)))]

    @cached_property
    def step(self) -> float:
        """The usual time from one step to the next."""
        waits = np.diff(self.times)
        return float(np.median(waits[waits > 0])) if (waits > 0).any() else 1.0

    @property
    def day(self) -> int | None:
        """The steps in a day, if that is known and whole."""
        steps = DAY / self.step
        whole = steps >= 1 and abs(steps - round(steps)) < 1e-3 * steps
        return round(steps) if self.instants.dated and whole else None

    @property
    def ticks(self) -> np.ndarray:
        """Each time in usual steps. With dates, a multiple of `day` is a midnight in UTC."""
        return np.round(self.times / self.step).astype(np.int64)

    def label(self, step: int) -> str:
        """Return a step's time as text."""
        return spelled(self.instants, self.times[step], self._daily)

    @cached_property
    def _daily(self) -> bool:
        return self.step >= DAY and not ((self.times[:2] + (self.instants.offset or 0)) % DAY).any()


def moment(seconds: float, offset: int | None = None) -> datetime.datetime:
    """Return a time since 1970 in the zone that is `offset` ahead of UTC, or without a zone."""
    utc = _EPOCH + datetime.timedelta(seconds=round(seconds, 3))
    if offset is None:
        return utc.replace(tzinfo=None)
    return utc.astimezone(datetime.timezone(datetime.timedelta(seconds=offset)))


def spelled(instants: Instants, time: float, date_only: bool = False) -> str:
    """Return a time that is measured as `instants` are, as text."""
    if not instants.dated:
        return f"{time:.15g}"
    when = moment(time, instants.offset)
    digits = "milliseconds" if when.microsecond else "seconds"
    return when.date().isoformat() if date_only else when.isoformat(" ", digits)
