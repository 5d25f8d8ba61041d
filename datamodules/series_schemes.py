"""How each protocol splits a series, and where its training windows start."""

from typing import ClassVar

import numpy as np

from dmpjnet import protocols
from dmpjnet.datamodules import splits
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import DataSettings

SHORTEST_WINDOW = 6
_STARTS_PER_WINDOW = 12  # longer windows start further apart: neighbours would be near copies
_SWEEP = 48  # the steps in which interference repeats, unless --window says otherwise


class ByTime:
    """The default protocol: three consecutive parts, and training windows that start anywhere.

    Attributes:
        usual_steps: How many steps to use unless --steps is given; None for all.
        fresh_noise: Whether training draws new noise for every batch.
    """

    usual_steps: ClassVar[int | None] = None
    fresh_noise = True

    def __init__(self, settings: DataSettings, steps: int) -> None:
        self.settings, self.steps = settings, steps
        self.protocol, self.window = protocols.DEFAULT, settings.window
        self.check_window(settings.window or SHORTEST_WINDOW)
        spans = splits.in_order(steps)
        self.longest_window = len(spans["val"])
        if settings.interference:  # it starts anew with each window, so parts are whole windows
            self.window = window = settings.window or min(_SWEEP, self.longest_window)
            spans = {part: span[: len(span) // window * window] for part, span in spans.items()}
        #: The steps of each part.
        self.rows = {part: np.array(span) for part, span in spans.items()}

    def check_window(self, window: int) -> None:
        """Refuse a window that some part has no room for."""
        if self.steps < 3 or min(map(len, splits.in_order(self.steps).values())) < window:
            raise self._too_short(window, -(-25 * window // 4) + 1)  # validation is 4/25

    def run_length(self, part: str) -> int:
        """The length of the runs of consecutive steps that a part is made of."""
        return len(self.rows[part])

    def stride(self, window: int) -> int:
        """The steps between the starts of training windows."""
        return max(1, window // _STARTS_PER_WINDOW)

    def starts(self, window: int, random: np.random.Generator) -> np.ndarray:
        """Where an epoch's windows start in the training part."""
        stride, last = self.stride(window), len(self.rows["train"]) - window
        starts = random.permutation(np.arange(0, last + 1, stride))
        return np.minimum(starts + random.integers(stride, size=len(starts)), last)

    def describe(self, part: str) -> list[int]:
        """A part's first step and its end."""
        return [int(self.rows[part][0]), int(self.rows[part][-1]) + 1]

    def _too_short(self, window: int, needed: int) -> DmpjnetError:
        return DmpjnetError(
            f"{self.settings.data} is too short: it has {self.steps} steps, and training, "
            f"validation and test parts with a window of {window} need {needed}. Use more steps "
            "or a smaller --window."
        )


class PaperWindows(ByTime):
    """The paper's protocol: a part is its randomly chosen, disjoint windows laid end to end."""

    usual_steps = 1500
    fresh_noise = False

    def __init__(self, settings: DataSettings, steps: int) -> None:
        self.settings, self.steps = settings, steps
        # The paper gives a batch of 16 for the GNNs; 4, and 1 on SST, reproduce its filters.
        sst = settings.data == "sst"
        self.protocol = protocols.paper(100, 1, 16) if sst else protocols.paper(200, 4, 16)
        self.window = self.longest_window = window = settings.window or SHORTEST_WINDOW
        self.check_window(window)
        self.rows = {
            part: (window * np.array(chosen)[:, None] + np.arange(window)).ravel()
            for part, chosen in splits.at_random(steps // window, settings.seed).items()
        }

    def check_window(self, window: int) -> None:
        if self.steps < 5 * window:  # three windows to train on, one to validate and one to test
            raise self._too_short(window, 5 * window)

    def run_length(self, part: str) -> int:
        return self.longest_window

    def stride(self, window: int) -> int:
        return window

    def starts(self, window: int, random: np.random.Generator) -> np.ndarray:
        return random.permutation(np.arange(0, len(self.rows["train"]) - window + 1, window))

    def describe(self, part: str) -> list[int]:
        """Where each of a part's windows starts."""
        return self.rows[part][:: self.window].tolist()


SCHEMES = {"default": ByTime, "paper": PaperWindows}
