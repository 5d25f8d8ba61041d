"""Fill and denoise a screened series with a model that was trained on its sensors."""

from typing import TYPE_CHECKING

import numpy as np

from dmpjnet.formats.series import signal_file
from dmpjnet.restoring.networks.classical import gap_variance, gaps, noise
from dmpjnet.restoring.pipeline.series.grids import chunks_of
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import UNTRUE, Flag
from dmpjnet.restoring.thresholds.estimates import Denoising
from dmpjnet.restoring.trained import Trained

if TYPE_CHECKING:
    from dmpjnet.models.series import SeriesRestorer

_LEAST_ERROR = 0.1  # of the noise
# Of a sensor's largest reading: what scaling it there and back may change.
_FLOAT32_ERROR, _FLOAT64_ERROR = 3e-7, 1e-15


class TrainedOnSeries(Trained):
    """`order` is the column of each of the model's sensors, and `times` each step's time of day."""

    sample = 1000
    model: "SeriesRestorer"

    def __init__(
        self,
        model: "SeriesRestorer",
        sigma: float | None,
        order: list[int],
        times: np.ndarray | None,
    ) -> None:
        super().__init__(model, sigma)
        self.order, self.times = order, times

    def estimate(self, first: np.ndarray) -> float | None:
        first = first.reshape(len(first), -1)
        series = first.T[~np.isnan(first).all(0)]
        if series.shape[1] < Denoising.min_steps or not len(series):
            return None
        levels = noise.series_noise(gaps.fill_gaps(series)[0], ~np.isnan(series))
        return float(np.sqrt(np.mean(levels**2)))

    def restore(self, state: State) -> None:
        """Set the estimate, the error and the noise of the model's sensors."""
        if self.model.has_operator:  # a suspect would be left blurred, or in other units
            for node in self.order:
                flags = state.flags[:, node]
                state.flags[:, node] = np.where(flags == Flag.SUSPECT, 0, flags)
        length = max(1, signal_file.CHUNK_VALUES // len(state.sensors))

        pairs = zip(chunks_of(state.values, length), chunks_of(state.flags, length), strict=True)
        screened = (np.where(flags & UNTRUE, np.nan, x)[:, self.order] for x, flags in pairs)
        advance = state.progress("restoring")
        if channels := self.model.card.channels:
            screened = (x.reshape(len(x), -1, len(channels)) for x in screened)
        restored_chunks = self.stream(screened, time_of_day=self.times)
        for rows, chunk in signal_file.with_rows(restored_chunks):
            wide = np.full((len(chunk), len(state.sensors)), np.nan)
            wide[:, self.order] = chunk.reshape(len(chunk), -1)
            state.restored[rows] = wide
            advance(len(chunk) / len(state.values))
        given = self.sigma is not None and self.model.network.uses_sigma
        overall = (self.sigma if given else self.model.card.run.sigma) or 0.0
        levels = np.resize(overall * np.array(self.model.card.shares), len(self.order))
        for node, level, origin in zip(self.order, levels.tolist(), self._origins(), strict=True):
            x, restored = state.readings(node), state.restored[:, node]
            known = ~np.isnan(x)
            sizes = _FLOAT32_ERROR * np.abs(x - origin), _FLOAT64_ERROR * np.abs(x)
            unmoved = np.abs(restored - x) <= np.fmax.reduce(np.fmax(*sizes), initial=0)
            state.restored[:, node] = np.where(unmoved, x, restored)
            # A good estimate's error is the part of the noise that it has not taken away.
            taken = np.mean((x - restored)[known] ** 2) if known.any() else -restored.var()
            variance = max(level**2 - taken, (_LEAST_ERROR * level) ** 2)
            in_gaps = gap_variance.from_nearest(x[None])[0] - level**2
            state.error[:, node] = np.sqrt(np.maximum(variance, in_gaps))
            state.sensors[node].noise = level

    def _origins(self) -> np.ndarray:
        """What is taken from each sensor before it is rounded to float32; NaN if it never is."""
        scaler = self.model.scaler
        origins = scaler.mean[:, 0].cpu().double().numpy() * (scaler.remainder is not None)
        origins[scaler.unseen.numpy()] = np.nan
        return origins
