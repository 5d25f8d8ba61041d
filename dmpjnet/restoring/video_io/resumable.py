"""Run `universal` on the tracks of a file: keep finished segments, and report what was found."""

import zlib
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import astuple
from functools import cached_property, partial
from threading import Lock

import numpy as np
import torch

from dmpjnet.errors import some
from dmpjnet.formats.video.frames import Edit, Track
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.video.network import UniversalVideo
from dmpjnet.restoring.pipeline.video.levels import Levels
from dmpjnet.restoring.pipeline.video.mosaic import Mosaic
from dmpjnet.restoring.pipeline.video.scenes import Segment
from dmpjnet.restoring.pipeline.video.stages import Correction, Reader, UniversalPipeline
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.video import Measuring, Pooling
from dmpjnet.restoring.video_io.store import BYTES_A_VALUE, Store

NO_NOISE = "noise: none to speak of, so nothing is removed (see --sigma)"
_TEXTURE = (
    "noise: none that can be told from texture, so nothing is removed. If you see some, try "
    "--sigma {:.2g}"
)
_UNSURE = (
    "note: some of that may be texture, so only {:.0%} of it is removed there. Look at the result"
)
_SAMPLED = 4  # pixels; the light of a picture that is no measurement is summed on such a grid
_MOST_SCENES = 6  # whose damage is printed
_BUSY_CORES = 2  # reading and writing fill so many; with more, reading ahead is worth its memory
_FRAMES_AHEAD = 2  # that are decoded while an earlier one is being looked at


class ResumablePipeline(UniversalPipeline):
    """Reads, restores and writes at the same time, and keeps finished segments in its `store`."""

    def __init__(self, network: UniversalVideo, settings: Cleaning) -> None:
        super().__init__(network, settings)
        self.store: Store | None = None
        self._cores = settings.jobs or torch.get_num_threads()
        self._turn = Lock()  # the tracks of a file take turns with the cores
        self._damage: dict[tuple[Track, int], list[float]] = defaultdict(list)
        self._certainties: list[float] = []
        self._maybe_texture: list[float] = []  # the noise of segments that were left alone
        self._measurement = False
        self._light = np.zeros(2)  # the sum that restoring added, and the sum that there was
        self._reused = 0

    def edits(self, track: Track, levels: Levels) -> Iterator[Edit]:
        measurement = self.is_measurement(next(track.frames()), levels)
        self._measurement |= measurement
        grid = (slice(None, None, 1 if measurement else _SAMPLED),) * 2

        def weighed(edit: Edit, frame: np.ndarray) -> np.ndarray:
            restored = np.asarray(edit(frame))
            before, after = (x[grid][np.isfinite(frame[grid])] for x in (frame, restored))
            self._light += (after - before).sum(), np.abs(before).sum()
            return restored

        return (partial(weighed, edit) for edit in super().edits(track, levels))

    def corrections(self, track: Track, levels: Levels) -> Iterator[tuple[Segment, Correction]]:
        unit = levels.usual_step if self.denoises else 1
        for segment, correction in parallel.ahead(
            self._share(track, levels), abandon=self.stop.set
        ):
            if correction.steps is not None:
                self._damage[track, segment.scene].append(correction.damage * unit)
                self._certainties.append(correction.certainty)
            elif self.denoises and correction.damage > Pooling.faint_noise:
                self._maybe_texture.append(correction.damage * unit)
            yield segment, correction
            del correction  # or one more segment would be in memory

    def contribute(self, track: Track, rank: int, world: int) -> None:
        """Put this process's share of a track's segments in the store."""
        track = Mosaic.of(track.frames()).separated_track(track)
        deque(self._share(track, self.levels_of(track), rank, world), maxlen=0)

    def _share(
        self, track: Track, levels: Levels, rank: int = 0, world: int = 1
    ) -> Iterator[tuple[Segment, Correction]]:
        """Correct every `world`-th segment, or take its correction from the store."""
        segments = self.divide(Track(partial(self._decoded, track)), levels)
        shape = next(track.frames()).shape
        store = self._store_with_room(segments, shape)
        if world > 1 and not store:
            return  # the first process then does all, as it writes
        keys = {segment: self._key(segment, levels) for segment in segments[rank::world]}
        stored = {segment for segment, key in keys.items() if store and store.has(key)}
        reader, spare = (
            Reader(map(levels.to_model, self._decoded(track)), levels.wide) for _ in range(2)
        )
        clips: Iterator[torch.Tensor] = (reader.clip(x) for x in keys if x not in stored)
        if self._cores > _BUSY_CORES:
            clips = parallel.ahead(clips)
        for segment, key in keys.items():
            size = len(segment.targets), *shape
            if store and segment in stored and (correction := store.load(key, size)):
                self._reused += world == 1 and store.is_from_before(key)
                self.advance(sum(segment.repeats))
            else:
                clip = spare.clip(segment) if segment in stored else next(clips)  # it was damaged
                with self._turn, parallel.threads(self._cores):
                    correction = self.correct(segment, clip, levels, track.period)
                del clip
                if store:
                    store.save(key, correction)
            yield segment, correction
            del correction

    def _decoded(self, track: Track) -> Iterator[np.ndarray]:
        """Start a pass over a track's frames, which another thread decodes."""
        for frame in parallel.ahead(track.frames(), _FRAMES_AHEAD):
            self.check_stop()
            yield frame

    def findings(self) -> list[str]:
        """Describe the damage that was found, scene by scene."""
        style = ".3g" if self.denoises else ".0%"
        found = some((f"{np.median(x):{style}}" for x in self._damage.values()), _MOST_SCENES)
        origin = "estimated" + "; by scene" * (len(self._damage) > 1)
        if self.idle:
            line = "nothing is changed, as asked"
        elif self._maybe_texture and not self._damage:
            line = _TEXTURE.format(np.median(self._maybe_texture))
        elif not self._damage:
            line = NO_NOISE if self.denoises else "blur: none to speak of, so nothing is changed"
        elif not self.denoises:
            line = f"blur: {found} of the fine contrast is lost ({origin})"
        elif self.sigma:
            line = f"noise: σ = {self.sigma:.3g} (given)"
        else:
            line = f"noise: σ = {found} ({origin})"
        lines = [line]
        unsure = [self.strength * x for x in self._certainties if x < Measuring.sure]
        if unsure and (share := np.median(unsure)) < Measuring.sure:
            lines.append(
                f"{_UNSURE.format(share)}; --strength {self.strength / share:.2g} removes all"
            )
        light = self._light[0] / self._light[1] if self._damage and self._light[1] else None
        if light is not None and (self._measurement or abs(light) > Measuring.notable_light):
            lines.append(f"light: the mean changes by {light:+z.2%}")
        reused = [f"{self._reused:,} segments were done already"] * bool(self._reused)
        return [*lines, *reused]

    def _store_with_room(self, segments: list[Segment], shape: tuple[int, ...]) -> Store | None:
        """The store, unless the disk is too full for these segments of frames of this shape."""
        needed = BYTES_A_VALUE * np.prod(shape) * sum(len(x.targets) for x in segments)
        if self.store is None or needed <= self.store.room():
            return self.store
        note = f"note: resuming would need {needed / 1e9:,.1f} GB beside the output, so it was off"
        self.notes[note] = None
        return None

    def _key(self, segment: Segment, levels: Levels) -> object:
        """Everything that a segment's correction depends on."""
        choices = self.sigma, self.strength, *map(float, astuple(levels))
        return self._weight_checksums, choices, segment.checksums, segment.targets

    @cached_property
    def _weight_checksums(self) -> list[int]:
        return [zlib.crc32(p.detach().cpu().numpy().tobytes()) for p in self.network.parameters()]
