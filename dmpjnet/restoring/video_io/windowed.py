"""Restore video window by window, with any model but `universal`."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, tee
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet.formats.video.frames import Edit, Track, unchanged
from dmpjnet.models.video_noise import video_noise
from dmpjnet.models.zoo import DEBLUR_MODEL, VIDEO_MODEL
from dmpjnet.restoring.pipeline.video import blanks
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.pipeline.video.mosaic import Mosaic
from dmpjnet.restoring.pipeline.video.stages import Pipeline
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.video import Measuring
from dmpjnet.restoring.trained import Trained, denoises
from dmpjnet.restoring.video_io.resumable import NO_NOISE

if TYPE_CHECKING:
    from dmpjnet.models.video import VideoRestorer

_BLENDING_ERROR = 1e-3  # levels; what blending the windows does to frames that were left alone
_OWN_BLUR = "blur: estimated from each window"
_ONLY_WHITE = (
    f"this model knows only white noise; for a camera's, or after compression, use {VIDEO_MODEL}"
)


class TrainedOnVideo(Trained):
    """Restores (frame, height, width, channel) chunks."""

    sample = 4

    def __init__(self, model: "VideoRestorer", sigma: float | None) -> None:
        super().__init__(model, sigma)
        self.anew = model.measures_noise and sigma is None

    def estimate(self, first: np.ndarray) -> float:
        return video_noise(torch.from_numpy(first))


class WindowedPipeline(Pipeline):
    """Runs any model but `universal`. It finds no scenes, and takes the noise to be white."""

    def __init__(self, model: "VideoRestorer", settings: Cleaning) -> None:
        super().__init__(denoises(model.card.run), settings)
        self.model = model
        self._findings: dict[str, None] = {}

    @property
    def _estimates_blur(self) -> bool:
        run = self.model.card.run
        return run.task == "deblur" and "mixed" in (x.partition(":")[0] for x in run.degrade or ())

    @property
    def caution(self) -> str | None:
        if self.model.card.run.task != "deblur" or self._estimates_blur:
            return None
        return (
            "inverts the one exact kernel that it was trained on, and spoils footage with another "
            f"blur or none. {DEBLUR_MODEL} is safe on any."
        )

    def restore_array(self, frames: Tensor, clip: bool = True) -> Tensor:
        """With nothing to rescale and no mosaic, give exactly what calling the model does."""
        found = Levels.of_array(frames.numpy(), self.sigma), Mosaic.of(frames.numpy())
        if self.strength != 1 or found != (Levels(), Mosaic()):
            return super().restore_array(frames, clip)
        chunks = TrainedOnVideo(self.model, self.sigma).stream([frames.numpy()])
        return torch.from_numpy(np.concatenate(list(chunks))).float()

    def edits(self, track: Track, levels: Levels) -> Iterator[Edit]:
        sigma, strength = self.sigma, self.strength
        method = TrainedOnVideo(self.model, None if sigma is None else sigma / levels.step)
        method.anew &= strength <= 1  # a higher one multiplies the level that is measured here
        frames, given = tee(blanks.filled(levels.to_model(frame)) for frame in track.frames())
        chunks = method.measure(frame.numpy()[None] for frame in frames)
        if self.denoises and method.sigma is not None and not method.anew:
            if sigma is None and method.sigma < Measuring.min_noise:
                self._findings[NO_NOISE] = None
                yield from (unchanged for _ in track.frames())
                return
            method.sigma *= max(1, strength)
        strength = min(1, strength) if self.denoises else strength
        finding = _OWN_BLUR if self._estimates_blur else method.findings(levels.step)
        restored = chain.from_iterable(map(torch.from_numpy, method.stream(chunks)))

        def towards(estimate: Tensor, frame: Any) -> Tensor:
            return levels.add(frame, estimate - levels.to_model(frame), strength)

        for estimate, frame in zip(restored, given, strict=True):
            self.advance(1)
            same = torch.allclose(estimate, frame, atol=_BLENDING_ERROR)
            if not (same and method.anew):
                self._findings[finding] = None
            yield unchanged if same else partial(towards, estimate)

    def findings(self) -> list[str]:
        """Describe the noise levels that were used."""
        found = list(self._findings) or [NO_NOISE]
        return [*found, _ONLY_WHITE] if self.model.measures_noise and self.sigma is None else found
