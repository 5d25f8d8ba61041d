"""Fill and denoise a screened series with a model that was trained on its sensors."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dmpjnet.networks.series.blind import doubt, gaps, noise
from dmpjnet.networks.series.blind.fit import MIN_STEPS
from dmpjnet.restoring.series.grids import chunks_of
from dmpjnet.restoring.series.work import Work
from dmpjnet.restoring.trained import Trained
from dmpjnet.screening.flags import UNTRUE

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer

_LEAST_ERROR = 0.1  # of the noise


class TrainedOnSeries(Trained):
    """`order` is the column of each of the model's nodes."""

    sample = 1000

    def __init__(self, model: "Restorer", sigma: float | None, order: list[int]) -> None:
        super().__init__(model, sigma)
        self.order = order

    def estimate(self, first: np.ndarray) -> float | None:
        series = first.T[~np.isnan(first).all(0)]
        if series.shape[1] < MIN_STEPS or not len(series):
            return None
        levels = noise.series_noise(gaps.fill_gaps(series)[0], ~np.isnan(series))
        return float(np.sqrt(np.mean(levels**2)))

    def restore(self, work: Work, length: int, advance: Callable[[int], None]) -> None:
        """Estimate the model's sensors, `length` steps at a time."""

        def screened() -> Iterator[np.ndarray]:
            pairs = zip(chunks_of(work.values, length), chunks_of(work.flags, length), strict=True)
            return (np.where(flags & UNTRUE, np.nan, x)[:, self.order] for x, flags in pairs)

        start = 0
        for chunk in self.stream(screened()):
            wide = np.full((len(chunk), len(work.sensors)), np.nan)
            wide[:, self.order] = chunk
            work.result[start : (start := start + len(chunk))] = wide
            advance(len(chunk))
        told = self.sigma is not None and self.model.network.uses_sigma
        level = (self.sigma if told else self.model.card.run.sigma) or 0.0
        for node in self.order:
            x, restored = work.true(node), work.result[:, node]
            known = ~np.isnan(x)
            # A good estimate's error is the part of the noise that it has not taken away.
            taken = np.mean((x - restored)[known] ** 2) if known.any() else -restored.var()
            variance = max(level**2 - taken, (_LEAST_ERROR * level) ** 2)
            in_gaps = doubt.in_gaps(x[None])[0] - level**2
            work.error[:, node], work.noise[node] = np.sqrt(np.maximum(variance, in_gaps)), level
