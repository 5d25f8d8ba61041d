"""Run the stages of restoring video. Files, arrays and the Lightning module all come here.

| Stage | What it does |
| --- | --- |
| levels | maps the values to 0-255 |
| stabilise | evens out an instrument's noise, for the denoiser |
| repeats | finds repeated frames, to restore each once |
| cuts | finds the scenes, to restore them apart |
| bars | leaves black bars out, for the deblurrer |
| measure | estimates the noise or blur of each segment |
| bypass | leaves a segment alone if its damage is slight or unlikely |
| restore | runs the network, tile by tile |
| light | keeps a measurement's mean and its objects' flux |
| clip | limits an array to black and white |
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import repeat
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.frames import Edit, Track, unchanged
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.video.network import Tile, UniversalVideo, tiles
from dmpjnet.restoring.pipeline.video import bars, blanks, light, patches, scenes, stabilise
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.pipeline.video.mosaic import Mosaic
from dmpjnet.restoring.pipeline.video.scenes import Segment
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.video import Measuring, Segments, Stabilising

STEP = 1 / 16  # levels; changes are always rounded to this, so stored ones give the same result
_MOST_STEPS = 2**15 - 1  # that 16 bits hold
_TILE_MEMORY = 2**31  # bytes for all tiles that run at once; further threads work within them
_TILE_BYTES = 50  # that a tile takes, for each pixel of each frame that it reads


class Correction(NamedTuple):
    """What the pipeline makes of one segment.

    Attributes:
        steps: (target, height, width, channel) changes in whole `STEP`s, or None for no change.
        damage: The noise deviation in levels, or the share of the fine contrast that is lost.
        certainty: The probability that there is such damage. So much of the change was made.
    """

    steps: Tensor | None
    damage: float
    certainty: float


class Pipeline:
    """The first and last stages, which every video model shares. A subclass supplies `edits`.

    Attributes:
        denoises: Whether the model removes noise, and not blur.
        sigma: The noise deviation in the data's units, or None to measure it.
        strength: 1 makes the whole change, and 0 none.
        advance: Is called with each number of frames that are done.
        stop: Another thread sets this to end the work.
        notes: What the user should know of the work, as keys in the order in which it was found.
    """

    def __init__(self, denoises: bool, settings: Cleaning) -> None:
        self.denoises, self.sigma, self.strength = denoises, settings.sigma, settings.strength
        self.advance: Callable[[float], None] = lambda _: None
        self.stop = Event()
        self.notes: dict[str, None] = {}

    def check_stop(self) -> None:
        """Give up if the work is no longer wanted."""
        if self.stop.is_set():
            raise CancelledError

    @property
    def caution(self) -> str | None:
        """A warning to follow the model's name, if it may spoil footage."""
        return None

    @property
    def idle(self) -> bool:
        """Whether the settings ask for no change at all."""
        return self.strength == 0 or (self.sigma == 0 and self.denoises)

    def edits(self, track: Track, levels: Levels) -> Iterator[Edit]:
        """Yield for each frame of a track the function that restores it, in the data's units."""
        raise NotImplementedError

    def levels_of(self, track: Track) -> Levels:
        """Find the levels of a file's track. Only an instrument's need measuring."""
        return Levels() if track.displayed else Levels.measure(track.frames())

    def levels_of_array(self, values: np.ndarray) -> Levels:
        """Find the levels of a (frame, height, width, channel) array."""
        return Levels.of_array(values, self.sigma)

    def restore_array(self, frames: Tensor, clip: bool = True) -> Tensor:
        """Restore (frame, height, width, 1 or 3) float32 video that is on the CPU."""
        mosaic = Mosaic.of(frames.detach().numpy())
        planes = mosaic.separated(frames)
        values, track = planes.detach().numpy(), Track(partial(iter, planes), period=mosaic.period)
        levels = self.levels_of_array(values)
        edits = repeat(unchanged, len(planes)) if self.idle else self.edits(track, levels)
        with full_precision(frames):
            pairs = zip(edits, planes, strict=True)
            restored = mosaic.merged(torch.stack([edit(x) for edit, x in pairs]), frames)
        if not clip:
            return restored.float()
        if levels == Levels():
            return restored.clamp(0, 255)
        # On another scale, only the input says how far values may go.
        white = 0 if levels.measured else 255 * levels.step
        return restored.clamp(min(0, values.min()), max(white, values.max())).float()


class UniversalPipeline(Pipeline):
    """All the stages, around a `universal` network. Gradients flow if it is `differentiable`."""

    differentiable = False

    def __init__(self, network: UniversalVideo, settings: Cleaning) -> None:
        super().__init__(network.denoises, settings)
        self.network = network

    def levels_of(self, track: Track) -> Levels:
        if not self.network.takes_wide_ranges:
            return super().levels_of(track)
        # Any grey track may be an instrument's, even in 8 bits.
        if track.displayed and next(track.frames()).shape[2] > 1:
            return Levels()
        levels = Levels.measure(track.frames())
        if levels.measured and Measuring.least_span * (self.sigma or 0) > 255 * levels.step:
            raise DmpjnetError(
                f"--sigma {self.sigma:g} is more noise than these frames hold: in its units, their "
                f"values span only {255 * levels.step:.3g}. For a 16-bit image it is on a scale of "
                "0 to 255, so divide counts by 257. Or drop it, and the noise is measured."
            )
        return stabilise.stabilised(levels, track.frames(), self.sigma)

    def levels_of_array(self, values: np.ndarray) -> Levels:
        levels = super().levels_of_array(values)
        if not self.network.takes_wide_ranges:
            return levels
        if values.shape[3] == 1 and not levels.measured and not levels.is_filled_by(values):
            levels = Levels.measure(values)
        return stabilise.stabilised(levels, values, self.sigma)

    def edits(self, track: Track, levels: Levels) -> Iterator[Edit]:
        for segment, (steps, *_) in self.corrections(track, levels):
            for index, count in enumerate(segment.repeats):
                if steps is None:
                    yield from repeat(unchanged, count)
                else:  # a copy, so that the last edit does not keep the whole segment in memory
                    change = steps[index].clone()
                    yield from repeat(partial(levels.add, change=change, factor=STEP), count)
            del steps

    def corrections(self, track: Track, levels: Levels) -> Iterator[tuple[Segment, Correction]]:
        """Yield each segment of a track with its correction."""
        reader = Reader(map(levels.to_model, track.frames()), levels.wide)
        for segment in self.divide(track, levels):
            yield segment, self.correct(segment, reader.clip(segment), levels, track.period)

    def divide(self, track: Track, levels: Levels) -> list[Segment]:
        """Run `repeats` and `cuts`. Only the denoiser reads frames other than its target."""
        return scenes.divide(map(levels.to_model, track.frames()), self.denoises)

    def correct(self, segment: Segment, clip: Tensor, levels: Levels, period: int) -> Correction:
        """Run `bars`, `measure`, `bypass` and `restore` on the frames that a segment reads."""
        known = ~clip.isnan().any(3) if blanks.has_blanks(clip) else None
        for index in range(0 if known is None else len(clip)):
            clip[index] = blanks.filled(clip[index])
        area = (slice(None), slice(None)) if self.denoises else bars.picture_area(clip)
        shown = None if known is None else known[:, *area]
        profile, certainty = self.measure(clip.detach()[:, *area], levels, shown)
        if period > 1 and self.denoises:
            # In a mosaic's planes fine texture passes for noise, and in its whole picture the edges
            # between colours do. So the lower estimate is the better.
            mosaic = Mosaic(period)
            evened = torch.stack([mosaic.evened(mosaic.interleaved(x)) for x in clip.detach()])
            both = (profile, certainty), self.measure(evened, levels)
            profile, certainty = min(both, key=lambda x: x[1] * self.network.core.amount(x[0]))
        amount = float(self.network.core.amount(profile))
        if self.bypasses(amount, certainty):
            self.advance(sum(segment.repeats))
            return Correction(None, amount, certainty)
        restore = partial(
            self.restore, area=area, profile=profile, strength=self.strength * certainty
        )
        steps = restore(segment, clip)
        if self.denoises and len(clip) == 1:
            # A lone picture is also restored upside down, since the mean of the two errs less.
            turned = restore(segment._replace(repeats=(0,)), clip.flip(1, 2)).flip(1, 2)
            steps = _whole_steps(STEP * steps.float().lerp(turned.float(), 0.5), 1).to(steps.dtype)
        if levels.wide:  # beside a very bright edge, the network's own error may exceed the noise
            most = round(Stabilising.most_change * max(levels.noise, amount) / STEP)
            steps.clamp_(-min(most, _MOST_STEPS), min(most, _MOST_STEPS))
        if self.is_measurement(clip, levels):
            targets = clip[segment.targets.start : segment.targets.stop]
            for index, change in enumerate(light.conserved(targets, steps, STEP, levels)):
                steps[index] = _whole_steps(change, 1)
        return Correction(steps, amount, certainty)

    def is_measurement(self, frames: Any, levels: Levels) -> bool:
        """Whether these are denoised as an instrument's: grey, or not on a screen's scale."""
        return self.denoises and (levels.measured or frames.shape[-1] == 1)

    def measure(
        self, clip: Tensor, levels: Levels, known: Tensor | None = None
    ) -> tuple[Tensor, float]:
        """Find the profile of a clip's noise or blur, and the probability that there is any."""
        if self.sigma is not None and self.denoises:
            return self.network.white_noise(self.sigma / levels.step, clip.shape[3] == 1), 1.0
        side, sparse = self.network.core.patch_side, self.is_measurement(clip, levels)
        if not len(samples := patches.sample(clip, side, sparse, known)):
            return self.network.core.undamaged().to(self.network.opponent), 1.0
        if self.denoises:
            samples = patches.without_clipped(samples, sparse)
        return self.network.estimate(samples)

    def bypasses(self, amount: float, certainty: float = 1.0) -> bool:
        """Whether damage is too slight or too unlikely to treat. A given `sigma` never is."""
        if self.denoises and self.sigma is not None:
            return False
        least = Measuring.min_noise if self.denoises else Measuring.min_blur
        return amount < least or certainty < Measuring.min_certainty

    def restore(
        self,
        segment: Segment,
        clip: Tensor,
        area: tuple[slice, slice],
        profile: Tensor,
        strength: float,
    ) -> Tensor:
        """Run the network on the rows and columns `area`, and return the `Correction.steps`."""
        picture = clip[:, *area]
        if self.denoises and strength > 1:  # more than the whole change would invert the noise
            profile, strength = profile * min(strength, self.network.most_overstated), 1.0
        dtype = torch.float32 if self.differentiable else torch.int16
        steps = planar(len(segment.targets), clip.shape[1:], dtype).zero_()
        parts = tiles(*picture.shape[1:3])

        def restore_tile(tile: Tile) -> None:
            with torch.inference_mode(not self.differentiable):
                changes = self.network.changes(picture, profile, segment.targets, tile)
                for index, change in enumerate(changes):
                    steps[index, *area][tile.place] = _whole_steps(change, strength).cpu()
                    self.advance(segment.repeats[index] / len(parts))
                    self.check_stop()

        each = _TILE_BYTES * max(picture[:, *tile.read].shape[:3].numel() for tile in parts)
        # Autograd cannot record several threads that write to one tensor.
        parallel.run_all(
            restore_tile, parts, 1 if self.differentiable else 1 + _TILE_MEMORY // each
        )
        return steps


class Reader:
    """Reads the frames of segments that are asked for in order, in one pass over the video.

    They are rounded to float16 to save memory, unless their range is too `wide` for that.
    """

    def __init__(self, frames: Iterable[Tensor], wide: bool = False) -> None:
        self._frames, self._dtype = enumerate(frames), torch.float32 if wide else torch.float16
        self._kept: dict[int, Tensor] = {}

    def clip(self, segment: Segment) -> Tensor:
        """Read a segment as (frame, height, width, channel)."""
        for place, index in enumerate(segment.frames):
            if (frame := self._kept.get(index)) is None:
                exact = next(x for at, x in self._frames if at == index)
                frame = _straight_through(exact.to(self._dtype), exact)
            if not place:
                clip = planar(len(segment.frames), frame.shape, frame.dtype)
            clip[place] = frame
        shared = range(max(0, segment.targets.stop - max(Segments.context)), len(clip))
        self._kept = {segment.frames[place]: clip[place].clone() for place in shared}
        return clip


def planar(count: int, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Make room for (height, width, channel) frames, stored plane by plane for speed."""
    return torch.empty(count, shape[2], *shape[:2], dtype=dtype).movedim(1, 3)


def _whole_steps(change: Tensor, strength: float) -> Tensor:
    """Scale a change, and round it to the `STEP`s that 16 bits can hold."""
    exact = change * (strength / STEP)
    return _straight_through(exact.detach().round().clamp_(-_MOST_STEPS, _MOST_STEPS), exact)


def _straight_through(rounded: Tensor, exact: Tensor) -> Tensor:
    """Give rounded values the gradient of the exact ones, if those have any."""
    return rounded.detach() + (exact - exact.detach()) if exact.requires_grad else rounded
