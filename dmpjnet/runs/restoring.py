"""Restore a stream of chunks, with a checkpoint or from the series alone."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dmpjnet.blind import gaps, noise
from dmpjnet.blind.fit import MIN_STEPS, Restoration, restore_series
from dmpjnet.errors import DmpjnetError
from dmpjnet.windows import blend_stream

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer

VIDEO_MODEL = "dmpjfrft-adaptive.video-denoise"
_BLIND_STEPS, _BLIND_VALUES = 2000, 1_000_000  # what is fitted at once, which bounds memory
_STEPS_FOR_NOISE, _FRAMES_FOR_NOISE = 1000, 4


def load_model(
    checkpoint: "str | os.PathLike[str] | Restorer", video: bool, data: object
) -> "Restorer":
    """The model that `checkpoint` names, if it is for this kind of data."""
    from dmpjnet.models.zoo import load_pretrained
    from dmpjnet.runs.assemble import check_kind

    if isinstance(checkpoint, str | os.PathLike):
        model = load_pretrained(checkpoint).to("cuda" if torch.cuda.is_available() else "cpu")
    else:
        model, checkpoint = checkpoint, "this model"
    check_kind(model, video, checkpoint, data)
    return model


class Blind:
    """Restores a series from itself, a long stretch at a time."""

    def __init__(self, source: object, sigma: float | None, adjacency: np.ndarray | None) -> None:
        self.source, self.sigma, self.adjacency = source, sigma, adjacency
        self._found: list[Restoration] = []

    def stream(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Restore (time, node) chunks."""
        first, chunks = _peek(chunks, MIN_STEPS)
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


class Trained:
    """Restores with a model. `order` is the column of each of its nodes, for a series."""

    def __init__(
        self, model: "Restorer", sigma: float | None, order: list[int] | None = None
    ) -> None:
        self.model, self.sigma, self.order = model, sigma, order
        self._origin = "given"

    def stream(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Restore (time, node) or (frame, height, width, channel) chunks."""
        if self.order is not None:
            chunks = (chunk[:, self.order] for chunk in chunks)
        denoises = self.model.card.settings["task"] == "denoise"
        if self.sigma is None and self.model.network.uses_sigma and denoises:
            first, chunks = _peek(
                chunks, _FRAMES_FOR_NOISE if self.model.card.video else _STEPS_FOR_NOISE
            )
            self.sigma = self._estimate(first)
        restored = self.model.stream(map(torch.from_numpy, chunks), self.sigma)
        while True:
            # Entered for each chunk, so that the mode does not leak out of this generator.
            with torch.inference_mode():
                chunk = next(restored, None)
            if chunk is None:
                return
            values = chunk.cpu().numpy()
            yield values if self.order is None else values[:, np.argsort(self.order)]

    def findings(self) -> str:
        """The noise level that was used."""
        settings = self.model.card.settings
        if self.sigma is None or not self.model.network.uses_sigma:
            return f"noise: σ = {settings['sigma']:g} (what the model was trained for, and assumes)"
        text = f"noise: σ = {self.sigma:.3g} ({self._origin})"
        low, high = settings["sigma_range"] or (0, np.inf)
        if not low <= self.sigma <= high:
            text += f"; the model was trained on {low:g} to {high:g}"
        return text

    def _estimate(self, first: np.ndarray) -> float | None:
        self._origin = "estimated"
        if self.model.card.video:
            return noise.video_noise(first[:_FRAMES_FOR_NOISE])
        series = first[:_STEPS_FOR_NOISE].T
        series = series[~np.isnan(series).all(1)]
        if series.shape[1] < MIN_STEPS or not len(series):
            return None
        levels = noise.series_noise(gaps.fill_gaps(series), ~np.isnan(series))
        return float(np.sqrt(np.mean(levels**2)))


def _peek(chunks: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """At least the first `length` steps, if there are as many, and all the chunks still to read."""
    rest, taken = iter(chunks), []
    for chunk in rest:
        taken.append(chunk)
        if sum(map(len, taken)) >= length:
            break
    return np.concatenate([chunk[:length] for chunk in taken]), chain(taken, rest)
