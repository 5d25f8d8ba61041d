"""Run `universal` on the tracks of a file: keep finished segments, and report what was found."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dmpjnet.errors import some
from dmpjnet.formats.video.frames import Track
from dmpjnet.networks.video.universal.network import UniversalVideo
from dmpjnet.pipeline.video.levels import Levels
from dmpjnet.pipeline.video.scenes import Segment
from dmpjnet.pipeline.video.stages import Correction, Reader, UniversalPipeline
from dmpjnet.restoring.video.store import BYTES_A_VALUE, Store
from dmpjnet.settings import Cleaning

NO_NOISE = "noise: none to speak of, so nothing is removed (see --sigma)"
_MOST_SCENES = 6  # whose damage is printed


class ResumablePipeline(UniversalPipeline):
    """Takes segments from its `store`, if it is given one, and puts new ones there."""

    def __init__(self, network: UniversalVideo, settings: Cleaning) -> None:
        super().__init__(network, settings)
        self.store: Store | None = None
        self._damage: dict[tuple[Track, int], list[float]] = defaultdict(list)
        self._notes: dict[str, None] = {}
        self._reused = 0

    def corrections(self, track: Track, levels: Levels) -> Iterator[tuple[Segment, Correction]]:
        segments, reader = self.divide(track, levels), Reader(map(levels.to_model, track.frames()))
        shape = next(track.frames()).shape
        store = self._store_with_room(segments, shape)
        for segment in segments:
            key = self._key(segment, levels)
            if store and (correction := store.load(key, (len(segment.targets), *shape))):
                self._reused += 1
                self.advance(sum(segment.repeats))
            else:
                correction = self.correct(segment, reader.clip(segment), levels)
                if store:
                    store.save(key, correction)
            if correction.steps is not None:
                unit = levels.step if self.denoises else 1
                self._damage[track, segment.scene].append(correction.damage * unit)
            yield segment, correction
            del correction  # or two segments would be in memory at once

    def contribute(self, track: Track, rank: int, world: int) -> None:
        """Put this process's share of a track's segments in the store."""
        levels, shape = self.levels_of(track), next(track.frames()).shape
        segments, reader = self.divide(track, levels), Reader(map(levels.to_model, track.frames()))
        if store := self._store_with_room(segments, shape):
            for segment in segments[rank::world]:
                key = self._key(segment, levels)
                if not store.load(key, (len(segment.targets), *shape)):
                    store.save(key, self.correct(segment, reader.clip(segment), levels))

    def findings(self) -> list[str]:
        """Describe the damage that was found, scene by scene."""
        style = ".3g" if self.denoises else ".0%"
        found = some((f"{np.median(x):{style}}" for x in self._damage.values()), _MOST_SCENES)
        origin = "estimated" + "; by scene" * (len(self._damage) > 1)
        if not self._damage:
            line = NO_NOISE if self.denoises else "blur: none to speak of, so nothing is changed"
        elif not self.denoises:
            line = f"blur: {found} of the fine contrast is lost ({origin})"
        elif self.sigma:
            line = f"noise: σ = {self.sigma:.3g} (given)"
        else:
            line = f"noise: σ = {found} ({origin})"
        reused = [f"{self._reused:,} segments were done already"] * bool(self._reused)
        return [line, *self._notes, *reused]

    def _store_with_room(self, segments: list[Segment], shape: tuple[int, ...]) -> Store | None:
        """The store, unless the disk is too full for these segments of frames of this shape."""
        needed = BYTES_A_VALUE * np.prod(shape) * sum(len(x.targets) for x in segments)
        if self.store is None or needed <= self.store.room():
            return self.store
        note = f"note: resuming would need {needed / 1e9:,.1f} GB beside the output, so it was off"
        self._notes[note] = None
        return None

    def _key(self, segment: Segment, levels: Levels) -> object:
        """Everything that a segment's correction depends on."""
        choices = self.sigma, self.strength, float(levels.step)
        return self._weight_checksums, choices, segment.checksums, segment.targets

    @cached_property
    def _weight_checksums(self) -> list[int]:
        return [zlib.crc32(p.detach().cpu().numpy().tobytes()) for p in self.network.parameters()]
