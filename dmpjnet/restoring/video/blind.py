"""Restore tracks with `universal`, segment by segment."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dmpjnet.errors import some
from dmpjnet.formats.video.frames import Track
from dmpjnet.networks.video.universal.network import Tile, UniversalVideo, tiles
from dmpjnet.pipeline import jobs
from dmpjnet.restoring.video import scenes
from dmpjnet.restoring.video.levels import Levels
from dmpjnet.restoring.video.scenes import Segment
from dmpjnet.restoring.video.store import BYTES_A_VALUE, STEP, Done, Store
from dmpjnet.settings import Cleaning

NO_NOISE = "noise: none to speak of, so nothing is removed (see --sigma)"
_MOST_SCENES = 6
_MOST_TILES = 3  # at a time, to bound the memory; further threads work within them


class Blind:
    """`advance` hears of the frames that are done, and a `store` keeps finished segments."""

    def __init__(self, network: UniversalVideo, settings: Cleaning) -> None:
        self.network, self.settings, self.denoises = network, settings, network.denoises
        self.store: Store | None = None
        self.advance: Callable[[float], None] = lambda _: None
        self._found: dict[tuple[int, int], list[float]] = defaultdict(list)
        self._notes: dict[str, None] = {}
        self._tracks = self._reused = 0

    def restore(self, track: Track, levels: Levels) -> Iterator[np.ndarray]:
        """The restored frames."""
        number = self._tracks = self._tracks + 1
        originals, reader = track.frames(), scenes.Reader(map(levels.shown, track.frames()))
        segments, store, shape = self._plan(track, levels)
        for segment in segments:
            key = self._key(segment, levels)
            if store and store.has(key):
                done, self._reused = store.load(key, (len(segment.own), *shape)), self._reused + 1
                self.advance(sum(segment.repeats))
            else:
                done = self._work(segment, reader.clip(segment), levels)
                if store:
                    store.save(key, done)
            if done.changes is not None:
                unit = levels.step if self.denoises else 1
                self._found[number, segment.scene].append(done.found * unit)
            for index, count in enumerate(segment.repeats):
                for _ in range(count):
                    frame = next(originals)
                    if done.changes is not None:
                        frame = frame + done.changes[index].astype(frame.dtype) * (
                            STEP * levels.step
                        )
                    yield frame
            del done  # or two segments would be held at once

    def contribute(self, track: Track, levels: Levels, rank: int, world: int) -> None:
        """Put this process's share of a track's segments in the store."""
        segments, store, _ = self._plan(track, levels)
        reader = scenes.Reader(map(levels.shown, track.frames()))
        for segment in segments[rank::world] if store else ():
            if store and not store.has(key := self._key(segment, levels)):
                store.save(key, self._work(segment, reader.clip(segment), levels))

    def findings(self) -> list[str]:
        """What was found, scene by scene."""
        style = ".3g" if self.denoises else ".0%"
        found = some((f"{np.median(x):{style}}" for x in self._found.values()), _MOST_SCENES)
        origin = "estimated" + "; by scene" * (len(self._found) > 1)
        if not self._found:
            line = NO_NOISE if self.denoises else "blur: none to speak of, so nothing is changed"
        elif not self.denoises:
            line = f"blur: {found} of the fine contrast is lost ({origin})"
        elif self.settings.sigma:
            line = f"noise: σ = {self.settings.sigma:.3g} (given)"
        else:
            line = f"noise: σ = {found} ({origin})"
        reused = [f"{self._reused:,} segments were done already"] * bool(self._reused)
        return [line, *self._notes, *reused]

    def _plan(
        self, track: Track, levels: Levels
    ) -> tuple[list[Segment], Store | None, tuple[int, ...]]:
        segments = scenes.divide(map(levels.shown, track.frames()), self.denoises)
        shape, store = next(track.frames()).shape, self.store
        needed = BYTES_A_VALUE * np.prod(shape) * sum(len(segment.own) for segment in segments)
        if store and needed > store.room():
            note = (
                f"note: resuming would need {needed / 1e9:,.1f} GB beside the output, so it was off"
            )
            self._notes[note], store = None, None
        return segments, store, shape

    def _work(self, segment: Segment, clip: Tensor, levels: Levels) -> Done:
        network, strength, sigma = self.network, self.settings.strength, self.settings.sigma
        shape, area = clip.shape[1:], network.picture(clip)
        clip = clip[:, *area]
        with torch.inference_mode():
            profile = network.survey(clip, None if sigma is None else sigma / levels.step)
        found = network.amount(profile)
        if network.negligible(profile, sigma is not None):
            self.advance(sum(segment.repeats))
            return Done(None, found)
        if self.denoises and strength > 1:  # more than all of the change would turn noise over
            profile, strength = profile * strength, 1.0
        changes = torch.zeros(len(segment.own), *shape, dtype=torch.int16)

        def restore(tile: Tile) -> None:
            with torch.inference_mode():
                for index, change in enumerate(network.changes(clip, profile, segment.own, tile)):
                    steps = (change * (strength / STEP)).round_().clamp_(-(2**15), 2**15 - 1)
                    changes[index, *area][tile.place] = steps.cpu()
            self.advance(sum(segment.repeats) / len(parts))

        jobs.run_all(restore, parts := tiles(*clip.shape[1:3]), _MOST_TILES)
        return Done(changes.numpy(), found)

    def _key(self, segment: Segment, levels: Levels) -> object:
        choices = self.settings.sigma, self.settings.strength, float(levels.step)
        return self._weights, choices, segment.fingerprint, segment.own

    @cached_property
    def _weights(self) -> list[int]:
        return [zlib.crc32(p.detach().cpu().numpy().tobytes()) for p in self.network.parameters()]
