"""Run the stages of restoring video. Files, arrays and the Lightning module all come here.

| Stage | What it does | When it is in `skip` |
| --- | --- | --- |
| levels | maps the values to 0-255 | they are taken as they are |
| repeats | finds repeated frames, to restore each once | every frame is distinct |
| cuts | finds the scenes, to restore them apart | there is one scene |
| bars | leaves black bars out, for the deblurrer | the whole frame is restored |
| measure | estimates the noise or blur of each segment | there is none, unless `sigma` is given |
| bypass | leaves a segment alone if its damage is slight | every segment is restored |
| restore | runs the network, tile by tile | the frames stay as they are |
| clip | limits an array to black and white | values may lie beyond them |
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from dmpjnet.errors import check_name
from dmpjnet.formats.video.frames import Track
from dmpjnet.networks.video.universal.network import Tile, UniversalVideo, tiles
from dmpjnet.pipeline import jobs
from dmpjnet.pipeline.video import bars, damage, scenes
from dmpjnet.pipeline.video.levels import Levels
from dmpjnet.pipeline.video.scenes import Segment
from dmpjnet.settings import Cleaning
from dmpjnet.thresholds.video import Damage, Segments
from dmpjnet.transforms.basis import full_precision

STAGES = ("levels", "repeats", "cuts", "bars", "measure", "bypass", "restore", "clip")
STEP = 1 / 16  # levels; changes are always rounded to this, so stored ones give the same result
_MOST_TILES = 3  # at a time, to bound the memory; further threads work within them


class Correction(NamedTuple):
    """What the pipeline makes of one segment.

    Attributes:
        steps: (target, height, width, channel) changes in whole `STEP`s, or None for no change.
        damage: The noise deviation in levels, or the share of the fine contrast that is lost.
    """

    steps: Tensor | None
    damage: float


class Pipeline:
    """The first and last stages, which every video model shares. A subclass supplies `run`.

    Attributes:
        denoises: Whether the model removes noise, and not blur.
        sigma: The noise deviation in the data's units, or None to measure it.
        strength: 1 makes the whole change, and 0 none.
        skip: The names of the stages to leave out.
        advance: Is called with each number of frames that are done.
    """

    def __init__(self, denoises: bool, settings: Cleaning, skip: Collection[str] = ()) -> None:
        for stage in skip:
            check_name("video stage", stage, STAGES)
        self.denoises, self.skip = denoises, skip
        self.sigma, self.strength = settings.sigma, settings.strength
        self.advance: Callable[[float], None] = lambda _: None

    @property
    def idle(self) -> bool:
        """Whether the settings ask for no change at all."""
        return self.strength == 0 or (self.sigma == 0 and self.denoises)

    def run(self, track: Track, levels: Levels) -> Iterator[Tensor]:
        """Yield a track's restored frames, in the data's units."""
        raise NotImplementedError

    def levels_of(self, track: Track) -> Levels:
        """Find the levels of a file's track. Only an instrument's need measuring."""
        known = track.displayed or "levels" in self.skip
        return Levels() if known else Levels.measure(track.frames())

    def restore_array(self, frames: Tensor) -> Tensor:
        """Restore (frame, height, width, 1 or 3) float32 video that is on the CPU."""
        values = frames.detach().numpy()
        levels = Levels() if "levels" in self.skip else Levels.of_array(values, self.sigma)
        track = Track(partial(iter, frames))
        with full_precision(frames):
            restored = torch.stack(list(frames if self.idle else self.run(track, levels)))
        if "clip" in self.skip:
            return restored.float()
        if levels == Levels():
            return restored.clamp(0, 255)
        # On another scale, only the input says how far values may go.
        return restored.clamp(min(0, values.min()), max(255 * levels.step, values.max())).float()


class UniversalPipeline(Pipeline):
    """All the stages, around a `universal` network. Gradients flow if it is `differentiable`."""

    differentiable = False

    def __init__(
        self, network: UniversalVideo, settings: Cleaning, skip: Collection[str] = ()
    ) -> None:
        super().__init__(network.denoises, settings, skip)
        self.network = network

    def run(self, track: Track, levels: Levels) -> Iterator[Tensor]:
        originals = map(torch.as_tensor, track.frames())
        for segment, (steps, _) in self.corrections(track, levels):
            for index, count in enumerate(segment.repeats):
                for frame in islice(originals, count):
                    yield frame if steps is None else levels.add(frame, steps[index], STEP)
            del steps  # or two segments would be in memory at once

    def corrections(self, track: Track, levels: Levels) -> Iterator[tuple[Segment, Correction]]:
        """Yield each segment of a track with its correction."""
        reader = Reader(map(levels.to_model, track.frames()))
        for segment in self.divide(track, levels):
            yield segment, self.correct(segment, reader.clip(segment), levels)

    def divide(self, track: Track, levels: Levels) -> list[Segment]:
        """Run `repeats` and `cuts`. Only the denoiser reads frames other than its target."""
        return scenes.divide(map(levels.to_model, track.frames()), self.denoises, self.skip)

    def correct(self, segment: Segment, clip: Tensor, levels: Levels) -> Correction:
        """Run `bars`, `measure`, `bypass` and `restore` on the frames that a segment reads."""
        whole = self.denoises or "bars" in self.skip
        area = (slice(None), slice(None)) if whole else bars.picture_area(clip)
        profile = self.measure(clip.detach()[:, *area], levels)
        amount = float(self.network.core.amount(profile))
        if self.bypasses(amount) or "restore" in self.skip:
            self.advance(sum(segment.repeats))
            return Correction(None, amount)
        return Correction(self.restore(segment, clip, area, profile), amount)

    def measure(self, clip: Tensor, levels: Levels) -> Tensor:
        """Find the profile of a clip's noise or blur, as the network describes it."""
        if self.sigma is not None and self.denoises:
            return self.network.white_noise(self.sigma / levels.step, grey=clip.shape[3] == 1)
        patches = damage.sample_patches(clip, self.network.core.patch_side)
        if "measure" in self.skip or not len(patches):
            return self.network.core.undamaged().to(self.network.opponent)
        return self.network.estimate(patches)

    def bypasses(self, amount: float) -> bool:
        """Whether this amount of damage is too slight to treat. A given `sigma` never is."""
        if "bypass" in self.skip or (self.denoises and self.sigma is not None):
            return False
        return amount < (Damage.min_noise if self.denoises else Damage.min_blur)

    def restore(
        self, segment: Segment, clip: Tensor, area: tuple[slice, slice], profile: Tensor
    ) -> Tensor:
        """Run the network on the rows and columns `area`, and return the `Correction.steps`."""
        strength, picture = self.strength, clip[:, *area]
        if self.denoises and strength > 1:  # more than the whole change would invert the noise
            profile, strength = profile * strength, 1.0
        dtype = torch.float32 if self.differentiable else torch.int16
        steps = torch.zeros(len(segment.targets), *clip.shape[1:], dtype=dtype)
        parts = tiles(*picture.shape[1:3])

        def restore_tile(tile: Tile) -> None:
            with torch.inference_mode(not self.differentiable):
                changes = self.network.changes(picture, profile, segment.targets, tile)
                for index, change in enumerate(changes):
                    exact = change * (strength / STEP)
                    rounded = exact.round().clamp(-(2**15), 2**15 - 1)
                    steps[index, *area][tile.place] = _straight_through(rounded, exact).cpu()
            self.advance(sum(segment.repeats) / len(parts))

        # Autograd cannot record several threads that write to one tensor.
        jobs.run_all(restore_tile, parts, 1 if self.differentiable else _MOST_TILES)
        return steps


class Reader:
    """Reads the frames of segments that are asked for in order, in one pass over the video."""

    def __init__(self, frames: Iterable[Tensor]) -> None:
        self._frames = enumerate(frames)
        self._kept: dict[int, Tensor] = {}

    def clip(self, segment: Segment) -> Tensor:
        """Read a segment as (frame, height, width, channel), rounded to float16 to save memory."""
        for place, index in enumerate(segment.frames):
            if (frame := self._kept.get(index)) is None:
                exact = next(x for at, x in self._frames if at == index)
                frame = _straight_through(exact.half(), exact)
            if not place:
                clip = frame.new_empty(len(segment.frames), *frame.shape)
            clip[place] = frame
        shared = range(max(0, segment.targets.stop - max(Segments.context)), len(clip))
        self._kept = {segment.frames[place]: clip[place].clone() for place in shared}
        return clip


def _straight_through(rounded: Tensor, exact: Tensor) -> Tensor:
    """Give rounded values the gradient of the exact ones, if those have any."""
    return rounded.detach() + (exact - exact.detach()) if exact.requires_grad else rounded
