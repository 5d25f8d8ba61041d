"""Restore tracks with a model that was trained for one kind of damage, window by window."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from dmpjnet.formats.video.frames import Track
from dmpjnet.networks.video.universal.network import LEAST_NOISE
from dmpjnet.restoring.trained import Trained
from dmpjnet.restoring.video.blind import NO_NOISE
from dmpjnet.restoring.video.levels import Levels
from dmpjnet.restoring.video.noise import video_noise
from dmpjnet.settings import Cleaning

if TYPE_CHECKING:
    from dmpjnet.models.restorer import Restorer


class TrainedOnVideo(Trained):
    """Restores (frame, height, width, channel) chunks."""

    sample = 4

    def estimate(self, first: np.ndarray) -> float:
        return video_noise(first)


class Windowed:
    """Offers what `Blind` does, but for its segments."""

    def __init__(self, model: "Restorer", settings: Cleaning) -> None:
        self.model, self.settings = model, settings
        self.advance: Callable[[float], None] = lambda _: None
        self.denoises = model.card.run.task == "denoise"
        self._findings: dict[str, None] = {}

    @property
    def caution(self) -> str | None:
        """Why it may spoil footage, if it may."""
        run = self.model.card.run
        if run.task != "deblur" or "mixed" in (run.degrade or ()):
            return None
        return (
            "inverts the one exact kernel that it was trained on, and spoils footage with another "
            "blur or none. dmpjfrft-adaptive.video-deblur is safe on any."
        )

    def restore(self, track: Track, levels: Levels) -> Iterator[np.ndarray]:
        """The restored frames."""
        sigma, strength = self.settings.sigma, self.settings.strength
        method = TrainedOnVideo(self.model, None if sigma is None else sigma / levels.step)
        shown = method.measure(levels.shown(frame)[None] for frame in track.frames())
        if self.denoises:
            # With no noise to take out, a denoiser could only take detail.
            if sigma is None and method.sigma is not None and method.sigma < LEAST_NOISE:
                self._findings[NO_NOISE] = None
                yield from track.frames()
                return
            method.sigma, strength = (
                method.sigma and method.sigma * max(1, strength),
                min(1, strength),
            )
        self._findings[method.findings(levels.step)] = None
        for frame, restored in zip(
            track.frames(), chain.from_iterable(method.stream(shown)), strict=True
        ):
            self.advance(1)
            yield frame + (restored - levels.shown(frame)).astype(frame.dtype) * (
                strength * levels.step
            )

    def findings(self) -> list[str]:
        """The noise levels that were used."""
        return list(self._findings)
