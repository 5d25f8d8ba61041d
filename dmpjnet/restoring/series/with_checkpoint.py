"""Restore a stream of (time, node) chunks, from the series alone or with a checkpoint."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dmpjnet.errors import DmpjnetError
from dmpjnet.restoring.series.blind import gaps, noise
from dmpjnet.restoring.series.blind.fit import MIN_STEPS, Restoration, restore_series
from dmpjnet.restoring.trained import Trained, peek
from dmpjnet.windows import blend_stream

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer

_BLIND_STEPS, _BLIND_VALUES = 2000, 1_000_000  # what is fitted at once, which bounds memory


class Blind:
    """Restores a series from itself, a long stretch at a time."""

    def __init__(self, source: object, sigma: float | None, adjacency: np.ndarray | None) -> None:
        self.source, self.sigma, self.adjacency = source, sigma, adjacency
        self._found: list[Restoration] = []

    def stream(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Restore (time, node) chunks."""
        first, chunks = peek(chunks, MIN_STEPS)
        if len(first) < MIN_STEPS:
            raise DmpjnetError(
                f"{self.source} has {len(first)} steps, too few to tell signal from noise. Give at "
                f"least {MIN_STEPS}, or a checkpoint."
            )
        window = int(np.clip(_BLIND_VALUES // first.shape[1], 300, _BLIND_STEPS))
        tensors = (torch.from_numpy(chunk) for chunk in chunks)
        for chunk in blend_stream(self._restore, tensors, window, window * 4 // 5):
            yield chunk.numpy()
        if not self._found:
            raise DmpjnetError(
                f"{self.source} has no readings at all. Check the file and the flags."
            )

    def findings(self) -> str:
        """What the stream turned out to hold."""
        levels = np.sqrt(np.ma.masked_invalid([f.sigma**2 for f in self._found]).mean(0))
        origin = "estimated" if self.sigma is None else "given"
        text = f"noise: σ = {np.sqrt((levels**2).mean()):.3g} ({origin}"
        if levels.max() > 1.3 * levels.min():
            text += f"; {levels.min():.3g} to {levels.max():.3g} by sensor"
        text += f")\nexpected error: {np.sqrt(np.mean([f.error for f in self._found])):.3g} RMS"
        if spikes := sum(found.spikes for found in self._found):
            text += f"\nabout {spikes:,} spikes replaced"
        if dead := np.ma.count_masked(levels):
            text += f"\n{dead} sensors had no readings, and got the mean of others"
        return text

    def _restore(self, windows: Tensor) -> Tensor:
        restored = []
        for window in windows.numpy():
            found = restore_series(window.T.copy(), self.sigma, self.adjacency)
            restored.append(found.values.T)
            if np.isfinite(found.error):
                self._found.append(replace(found, values=np.empty(0)))
        return torch.from_numpy(np.stack(restored))


class TrainedOnSeries(Trained):
    """`order` is the column of each of the model's nodes."""

    sample = 1000

    def __init__(self, model: "Restorer", sigma: float | None, order: list[int]) -> None:
        super().__init__(model, sigma)
        self.order = order

    def stream(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        restored = super().stream(chunk[:, self.order] for chunk in chunks)
        return (chunk[:, np.argsort(self.order)] for chunk in restored)

    def estimate(self, first: np.ndarray) -> float | None:
        series = first.T[~np.isnan(first).all(0)]
        if series.shape[1] < MIN_STEPS or not len(series):
            return None
        levels = noise.series_noise(gaps.fill_gaps(series), ~np.isnan(series))
        return float(np.sqrt(np.mean(levels**2)))
