"""Tell whether a checkpoint has learned from footage, under whatever name it comes now."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from dmpjnet.datamodules.base import digest
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.tree_names import Words, is_tree, words_of
from dmpjnet.models import zoo
from dmpjnet.models.checkpoint import Card
from dmpjnet.models.loading import read_card

SEEN, PERHAPS = "trained on these frames", "may have trained on these frames (same name and length)"
SAME_CLIP = "trained on other frames of the clip"


def lengths_in(card: Card) -> dict[str, int]:
    """The videos of a checkpoint's split, with their frames."""
    lengths: dict[str, int] = {}
    for name, _, stop in (segment for part in card.data["split"].values() for segment in part):
        lengths[name] = max(stop, lengths.get(name, 0))
    return lengths


class SeenFootage:
    """The frames that a checkpoint trained or validated on, and those of the one it began from.

    A frame is known by the hash of its file, and by its place in that file.
    """

    def __init__(self, name: str, data_dir: str | None) -> None:
        self._data_dir, self._published = data_dir, name in zoo.entries()
        self._cards = [card := read_card(name)]
        with suppress(DmpjnetError):  # an --init may be gone
            while card.run.init and (card := read_card(card.run.init)) not in self._cards:
                self._cards.append(card)
                self._published |= self._cards[-2].run.init in zoo.entries()
        self._frames: set[tuple[str, int]] = set()
        for card in self._cards:
            self._frames |= {(still, 0) for still in self._stills(card)}
            for video, length in lengths_in(card).items():
                if files := self._files(card, video, length):
                    self._frames |= _frame_ids(files, _learned(card, video))

    def note(self, clip: Clip, tested: Sequence[int]) -> str:
        """What a table says of these frames of a clip. It is empty if the clip is new."""
        if self._frames & _frame_ids(clip.file_digests, tested):
            return SEEN
        same_clip = not {file for file, _ in self._frames}.isdisjoint(clip.file_digests)
        for card in self._cards:
            # This hash is of all the footage, so it tells only of a clip that was given alone.
            if card.data.get("contents", {}).get("data") == digest({".": clip.digest}):
                return SAME_CLIP if set(tested).isdisjoint(_learned(card, ".")) else SEEN
            video = None if same_clip else _namesake(card, clip.path)
            if video and not set(tested).isdisjoint(_learned(card, video)):
                return PERHAPS
        return SAME_CLIP * same_clip

    def _files(self, card: Card, video: str, length: int) -> list[str]:
        """A video's hashes. An earlier release kept none, so they are sought elsewhere."""
        if "files" in card.data:
            return list(card.data["files"][video])
        for other in self._zoo:
            if other.run.data == card.run.data and lengths_in(other).get(video) == length:
                return list(other.data["files"][video])
        files = self._on_disk(card.run.data, video)
        return files if len(files) == 1 or len(files) >= length else []

    def _stills(self, card: Card) -> list[str]:
        for other in [card, *self._zoo] if card.run.stills else ():
            if other.run.stills == card.run.stills and "stills" in other.data:
                return list(other.data["stills"])
        return self._on_disk(card.run.stills, ".") if card.run.stills else []

    def _on_disk(self, data: str, name: str) -> list[str]:
        with suppress(DmpjnetError, OSError):
            return Clip(locate_data(data, self._data_dir) / name).file_digests
        return []

    @cached_property
    def _zoo(self) -> list[Card]:
        """The published checkpoints that have hashes. They all call their footage the same."""
        names = filter(zoo.is_video, zoo.entries() if self._published else ())
        return [card for card in map(read_card, names) if "files" in card.data]


def _learned(card: Card, video: str) -> list[int]:
    split = card.data["split"]
    spans = (range(*ends) for name, *ends in split["train"] + split["val"] if name == video)
    return [index for span in spans for index in span]


def _frame_ids(files: list[str], frames: Sequence[int]) -> set[tuple[str, int]]:
    return {(files[0], index) if len(files) == 1 else (files[index], 0) for index in frames}


def _namesake(card: Card, path: Path) -> str | None:
    """The checkpoint's video whose path ends most like this one, if it has the same length."""
    lengths = lengths_in(card)
    ends = {name: _shared_end(Path(card.run.data, name), path.absolute()) for name in lengths}
    video = max(ends, key=lambda name: len(ends[name]))
    # A usual name, such as `000` or `sharp`, tells nothing without that of its folder.
    telling = len(ends[video]) > 1 or not all(map(is_tree, ends[video]))
    limit = card.run.steps or math.inf
    return video if telling and lengths[video] == min(Clip(path).length, limit) else None


def _shared_end(one: Path, other: Path) -> list[Words]:
    steps = zip(*(reversed(words_of(path.as_posix())) for path in (one, other)), strict=False)
    return [step for step, _ in takewhile(lambda pair: pair[0] == pair[1], steps)]
