"""How each protocol splits a series, and where its training windows start."""

import math
from bisect import bisect
from itertools import pairwise
from typing import ClassVar

import numpy as np

from dmpjnet import protocols
from dmpjnet.datamodules import splits
from dmpjnet.datamodules.source import Source
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import BASICTS, REPEATING, USUAL_HISTORY, DataSettings

SHORTEST_WINDOW = 6
_STARTS_PER_WINDOW = 12  # longer windows start further apart: neighbours would be near copies
_SWEEP = 48  # the steps in which interference repeats, unless --window says otherwise
_UNUSED = 0.1  # of the training steps: the most that a model's usual window may leave out


class ByTime:
    """The default protocol: three consecutive parts, and training windows that start anywhere.

    A part is laid out as its segments end to end. A segment is consecutive steps of one recording.

    Attributes:
        usual_steps: How many steps to use unless --steps is given; None for all.
        usual_window: The protocol's window, if it has one.
        fresh_noise: Whether training draws new noise for every batch.
        alone: Whether each window is given to the model alone, to validate and to test.
        standardised: Whether scores are in standard deviations of each sensor's training part.
        zeros_unscored: Whether a zero is read as it is, but is no target.
        horizon: The steps that follow each window, to be forecast.
    """

    usual_steps: ClassVar[int | None] = None
    usual_window: ClassVar[int | None] = None
    usual_fractions: ClassVar[tuple[float, float, float]] = splits.FRACTIONS
    fresh_noise = True
    alone = standardised = zeros_missing = zeros_unscored = False

    def __init__(self, settings: DataSettings, source: Source, steps: int) -> None:
        self.settings, self.steps, self.horizon = settings, steps, settings.horizon or 0
        self.fractions = settings.fractions or self.usual_fractions
        self.protocol = protocols.PROTOCOLS[settings.protocol]
        self.window = settings.window or self.usual_window
        ends = [*(start for start in source.starts if start < steps), steps]
        self._recordings = [range(*pair) for pair in pairwise(ends)]
        self._divide(source)
        #: The steps of each part.
        self.rows = {part: np.concatenate(spans) for part, spans in self._spans.items()}

    def check_window(self, window: int) -> None:
        """Refuse a window that some part has no room for."""
        if self.horizon:
            self._check_horizon(window)
        elif min(sum(map(len, spans)) for spans in self._spans.values()) < window:
            raise self._too_short(window, math.ceil(window / min(self.fractions) - 1e-9) + 1)
        if (longest := max(map(len, self._spans["train"]))) < window:
            raise DmpjnetError(
                f"No recording to train on has a window of {window} steps; the longest has "
                f"{longest}. Use a smaller --window."
            )

    def _check_horizon(self, window: int) -> None:
        for part, spans in self._spans.items():
            training, longest = part == "train", max(map(len, spans))
            # A forecast may read the part before its own, if the recording has one.
            room = max(span.stop - max(span.start, start + 1) for start, span in self.spans(part))
            if self.horizon > (longest - window if training else room):
                beside = f" after a window of {window}" * training
                raise DmpjnetError(
                    f"The {part} part of {self.settings.data} has {longest:,} steps in a row, too "
                    f"few for a horizon of {self.horizon}{beside}. Lower --horizon"
                    f"{' or --window' * training}, or change --fractions."
                )

    def spans(self, part: str) -> list[tuple[int, range]]:
        """The steps of each of a part's segments, after the first step of its recording."""
        firsts = [recording.start for recording in self._recordings]
        return [(firsts[bisect(firsts, span.start) - 1], span) for span in self._spans[part]]

    def segments(self, part: str) -> list[slice]:
        """The segments of a part, as slices of it."""
        ends = np.cumsum([0, *map(len, self._spans[part])]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def runs(self, part: str) -> list[slice]:
        """The runs of steps that a blur may mix."""
        return self.segments(part)

    def items(self, part: str) -> list[slice]:
        """The slices of a part that a model restores at one go."""
        if not self.alone or (self.settings.whole_test and part == "test"):
            return self.segments(part)
        return self._windows(part)

    def stride(self, window: int) -> int:
        """The steps between the starts of training windows."""
        return max(1, window // _STARTS_PER_WINDOW)

    def starts(self, window: int, random: np.random.Generator) -> np.ndarray:
        """Where an epoch's windows start in the training part. None crosses out of its segment."""
        stride, segments = self.stride(window), self.segments("train")
        window += self.horizon
        each = [np.arange(rows.start, rows.stop - window + 1, stride) for rows in segments]
        lasts = np.repeat([rows.stop - window for rows in segments], list(map(len, each)))
        order = random.permutation(len(lasts))
        shifts = random.integers(stride, size=len(order))
        return np.minimum(np.concatenate(each)[order] + shifts, lasts[order])

    def describe(self, part: str) -> list[int]:
        """The first step and the end of each of a part's segments."""
        return [end for span in self._spans[part] for end in (span.start, span.stop)]

    def _parts(self, source: Source) -> dict[str, list[range]]:
        """The steps of each part, before they are cut where a recording ends."""
        return {part: [span] for part, span in splits.in_order(self.steps, self.fractions).items()}

    def _divide(self, source: Source) -> None:
        self._spans = {
            part: [cut for span in spans for cut in _overlaps(span, self._recordings)]
            for part, spans in self._parts(source).items()
        }
        self.check_window(self.window or (1 if self.horizon else SHORTEST_WINDOW))
        train, *others = (sum(map(len, spans)) for spans in self._spans.values())
        lengths = np.sort(list(map(len, self._spans["train"])))
        most_fit = int(lengths[np.searchsorted(lengths.cumsum(), _UNUSED * train)])
        self.longest_window = max(SHORTEST_WINDOW, min(train // 2, most_fit, *others))
        if self.horizon:
            self.longest_window = max(1, min(train // 2, most_fit - self.horizon))
        if self.settings.interference in REPEATING:
            self.window = self.window or min(_SWEEP, self.longest_window)
            self._cut_to_windows(*splits.PARTS)
        elif self.alone:
            self._cut_to_windows("val", "test")

    def _cut_to_windows(self, *parts: str) -> None:
        assert self.window is not None
        for part in parts:
            whole = (span[: len(span) // self.window * self.window] for span in self._spans[part])
            self._spans[part] = list(filter(None, whole))
        self.check_window(self.window)

    def _windows(self, part: str) -> list[slice]:
        assert self.window is not None
        starts = range(0, len(self.rows[part]), self.window)
        return [slice(start, start + self.window) for start in starts]

    def _too_short(self, window: int, needed: int) -> DmpjnetError:
        return DmpjnetError(
            f"{self.settings.data} is too short: it has {self.steps} steps, and training, "
            f"validation and test parts with a window of {window} need {needed}. Use more steps "
            "or a smaller --window."
        )


class PaperWindows(ByTime):
    """The paper's protocol: a part is its randomly chosen, disjoint windows laid end to end."""

    usual_steps, usual_window = 1500, SHORTEST_WINDOW
    fresh_noise = False

    def _divide(self, source: Source) -> None:
        # The paper gives a batch of 16 for the GNNs; 4, and 1 on SST, reproduce its filters.
        sst = self.settings.data == "sst"
        self.protocol = protocols.paper(100, 1, 16) if sst else protocols.paper(200, 4, 16)
        self.longest_window = window = self.window or SHORTEST_WINDOW
        self.check_window(window)
        starts = [
            start for x in self._recordings for start in x[: len(x) // window * window : window]
        ]
        order = np.random.RandomState(self.settings.seed).permutation(starts)
        self._spans = {
            part: [range(start, start + window) for start in sorted(order[span].tolist())]
            for part, span in splits.in_order(len(starts), self.fractions).items()
        }

    def check_window(self, window: int) -> None:
        # Three windows to train on, one to validate and one to test.
        if sum(len(recording) // window for recording in self._recordings) < 5:
            raise self._too_short(window, 5 * window)

    def segments(self, part: str) -> list[slice]:
        return self._windows(part) if self._recordings[1:] else [slice(0, len(self.rows[part]))]

    def runs(self, part: str) -> list[slice]:
        return self._windows(part)

    def stride(self, window: int) -> int:
        return window

    def starts(self, window: int, random: np.random.Generator) -> np.ndarray:
        return random.permutation(np.arange(0, len(self.rows["train"]) - window + 1, window))

    def describe(self, part: str) -> list[int]:
        """Where each of a part's windows starts."""
        return [span.start for span in self._spans[part]]


class TsiBench(ByTime):
    """TSI-Bench (Du et al. 2024) on ETTh1: 14 months to train, 5 to validate, the rest to test."""

    usual_window = 48
    alone = standardised = True
    _MONTHS = 14, 19  # that come before the validation part, and before the test part

    def _parts(self, source: Source) -> dict[str, list[range]]:
        if self.settings.fractions:
            return super()._parts(source)
        months = _months(self.settings, source, self.steps, self._MONTHS[-1] + 1)[0]
        ends = 0, *(months[count].start for count in self._MONTHS), self.steps
        return {
            part: [range(*pair)] for part, pair in zip(splits.PARTS, pairwise(ends), strict=True)
        }


class ImputeFormer(ByTime):
    """ImputeFormer (Nie et al. 2024) on PEMS08, where a zero is no reading."""

    usual_window, usual_fractions = 24, (0.7, 0.1, 0.2)
    alone = zeros_missing = True


class Aqi36(ByTime):
    """AQI-36 (Yi et al. 2016): four months to test. The end of the month before each validates."""

    usual_window = 36
    _TESTED = (3, 6, 9, 12)
    _VALIDATED = 0.1  # of a month

    def _parts(self, source: Source) -> dict[str, list[range]]:
        if self.settings.fractions:
            return super()._parts(source)
        part_of = np.zeros(self.steps, int)
        for span, month in zip(*_months(self.settings, source, self.steps, 4), strict=True):
            if month in self._TESTED:
                part_of[span] = splits.PARTS.index("test")
            elif month + 1 in self._TESTED:
                part_of[span[int((1 - self._VALIDATED) * len(span)) :]] = splits.PARTS.index("val")
        spans = _constant_spans(part_of)
        return {
            part: [span for span in spans if part_of[span.start] == index]
            for index, part in enumerate(splits.PARTS)
        }


class BasicTs(ByTime):
    """BasicTS (Shao et al. 2024) on PEMS08. It shares out the forecasts, and not the steps.

    The test is theirs. The other parts lack the forecasts whose targets reach into the next.
    """

    usual_window, usual_fractions = USUAL_HISTORY, (0.6, 0.2, 0.2)
    zeros_unscored = True

    def _parts(self, source: Source) -> dict[str, list[range]]:
        count = max(0, self.steps - USUAL_HISTORY - self.horizon + 1)
        train, val = (round(share * count) for share in self.fractions[:2])
        if min(val, count - train - val) < 1:
            return super()._parts(source)
        ends = 0, USUAL_HISTORY + train, USUAL_HISTORY + train + val, self.steps
        return {part: [range(*x)] for part, x in zip(splits.PARTS, pairwise(ends), strict=True)}


SPLITS = {
    "default": ByTime,
    "paper": PaperWindows,
    "tsi-bench": TsiBench,
    "imputeformer": ImputeFormer,
    "aqi36": Aqi36,
    BASICTS: BasicTs,
}


def _overlaps(span: range, others: list[range]) -> list[range]:
    shared = (range(max(span.start, x.start), min(span.stop, x.stop)) for x in others)
    return list(filter(None, shared))


def _constant_spans(values: np.ndarray) -> list[range]:
    changes = (np.flatnonzero(np.diff(values)) + 1).tolist()
    return [range(*pair) for pair in pairwise([0, *changes, len(values)])]


def _months(
    settings: DataSettings, source: Source, steps: int, least: int
) -> tuple[list[range], list[int]]:
    """The steps of each calendar month, and its number in the year from 1."""
    times = np.zeros(steps) if source.times is None else source.times[:steps]
    months = times.astype(np.int64).astype("datetime64[s]").astype("datetime64[M]").astype(int)
    if len(spans := _constant_spans(months)) < least:
        has = "has no dates" if source.times is None else f"spans {len(spans)}"
        raise DmpjnetError(
            f"--protocol {settings.protocol} splits at least {least} months, and {settings.data} "
            f"{has}. Give --fractions to split it in another way."
        )
    return spans, [months[span.start] % 12 + 1 for span in spans]
