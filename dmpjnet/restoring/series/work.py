"""What the stages of restoring a series hand each other."""

from dataclasses import dataclass, field

import numpy as np

from dmpjnet.restoring.series.grids import Grids
from dmpjnet.screening.flags import UNTRUE
from dmpjnet.screening.screen import Grid, Sensor


@dataclass
class Work:
    """A screened series, and the place for what becomes of it."""

    grids: Grids
    sensors: list[Sensor]
    #: As they were read: NaN for a gap, and infinity for text.
    values: Grid
    flags: Grid
    #: A method's estimate of every cell. Once constrained, NaN is no change and infinity is empty.
    result: Grid
    error: Grid
    #: Each sensor's noise deviation; 0 where its readings are kept.
    noise: np.ndarray
    #: What the stages have to tell the user.
    notes: list[str] = field(default_factory=list)

    def true(self, node: int) -> np.ndarray:
        """A sensor's series, with NaN wherever it has no true reading."""
        return np.where(self.flags[:, node] & UNTRUE, np.nan, self.values[:, node])
