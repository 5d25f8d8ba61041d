"""Which frames of which videos train, validate and test. Whole frames go to one part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmpjnet.datamodules import splits
from dmpjnet.datamodules.base import Record
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.video.tree_names import own_parts
from dmpjnet.settings import DataSettings

#: The videos from which a fifth is a whole one, and those of them that are not tested.
_BY_VIDEO_FROM, _BY_VIDEO_FROM_UNTESTED = 5, 4
_VALIDATION_SHARE = splits.FRACTIONS[1] / sum(splits.FRACTIONS[:2])  # of what is not tested


class Segment(NamedTuple):
    """Consecutive frames of one video."""

    video: int
    start: int
    stop: int


Parts = dict[str, list[Segment]]


def split_videos(
    lengths: dict[str, int], settings: DataSettings, clip: int | None
) -> tuple[Parts, str]:
    """Split videos by their own folders, as far as they have any, and say how.

    What is left is divided in order, or with `clip`, at random into clips of so many frames.
    """
    whole = [Segment(index, 0, length) for index, length in enumerate(lengths.values())]
    own = _own_parts(list(lengths), settings)
    parts = {part: [x for x in whole if own[x.video] == part] for part in splits.PARTS}
    if len(parts["train"]) == len(whole):
        return _divided(whole, splits.PARTS, settings, clip)
    how = "by its own folders"
    if not parts["test"]:
        parts["test"], parts["val"] = parts["val"], []
        how += ", with the validation folder as the test part"
    if parts["train"] and not parts["val"]:
        divided, way = _divided(parts["train"], ("train", "val"), settings, clip)
        parts, how = parts | divided, f"{how}; validation is taken from training, {way}"
    return parts, how


def recorded_parts(lengths: dict[str, int], record: Record, settings: DataSettings) -> Parts:
    """The split that a checkpoint recorded."""
    places = {name: index for index, name in enumerate(lengths)}
    for name, _, stop in (segment for part in record["split"].values() for segment in part):
        if lengths[name] < stop:
            raise DmpjnetError(
                f"The checkpoint's split has {stop} frames of {name} in {settings.data}, and now "
                f"there are {lengths[name]}. Put them back, and use the same --steps."
            )
    return {
        part: [Segment(places[name], start, stop) for name, start, stop in segments]
        for part, segments in record["split"].items()
    }


def held_out(names: Sequence[str]) -> list[str]:
    """The videos that a tree's own folders do not set aside for training, if it has others."""
    own = {name: part for name, (part, _) in own_parts(names).items()}
    last = max(map(splits.PARTS.index, own.values()), default=0)
    return [name for name in names if own.get(name) not in splits.PARTS[:last]]


def spread(video: int, length: int, frames: int, longest: int) -> list[Segment]:
    """So many frames of a video, in evenly spread stretches of at most `longest`."""
    if frames >= length:
        return [Segment(video, 0, length)]
    stretches, found = np.array_split(np.arange(frames), -(-frames // longest)), []
    for index, stretch in enumerate(stretches):
        skipped = (2 * index + 1) * (length - frames) // (2 * len(stretches))
        found.append(Segment(video, skipped + int(stretch[0]), skipped + int(stretch[-1]) + 1))
    return found


def in_clips(segments: Sequence[Segment], length: int) -> list[Segment]:
    """Cut segments into clips of `length` frames. The last of each may be shorter."""
    return [
        Segment(video, first, min(first + length, stop))
        for video, start, stop in segments
        for first in range(start, stop, length)
    ]


def _own_parts(names: list[str], settings: DataSettings) -> list[str]:
    """The part of each video. It is "train" for all, if their folders name no split."""
    own = own_parts(names)
    named, others = {part for part, _ in own.values()}, [name for name in names if name not in own]
    datasets = {f"{folder}/".lstrip("/") for _, folder in own.values()}
    # A collection of datasets and other footage has no split of its own, so --split may give one.
    collection = any(not name.startswith(tuple(datasets)) for name in others)
    if named <= {"train"} or (collection and settings.split):
        return ["train"] * len(names)
    if others and "train" in named:
        pool = ", or pass --split video to split all anew" if collection else ""
        raise DmpjnetError(
            f"{settings.data} has folders for training and testing, but also videos outside them: "
            f"{some(others)}. Move them into one, or leave them out with --exclude{pool}."
        )
    return [own[name][0] if name in own else "train" for name in names]


def _divided(
    whole: list[Segment], among: Sequence[str], settings: DataSettings, clip: int | None
) -> tuple[Parts, str]:
    def spans(count: int) -> dict[str, range]:
        if count < len(among):
            return {"train": range(count)}
        if "test" in among:
            return splits.in_order(count)
        first = count - max(1, round(_VALIDATION_SHARE * count))
        return {"train": range(first), "val": range(first, count)}

    def need(count: int, things: str, remedy: str) -> None:
        if count < len(among):
            uses = (
                "training, validation and testing" if "test" in among else "training and validation"
            )
            raise DmpjnetError(
                f"{settings.data} is too short: {uses} need {len(among)} {things}, and it has "
                f"{count} for them. Use more footage, or {remedy}."
            )

    if clip:
        clips = in_clips(whole, clip)
        need(len(clips), f"clips of {clip} frames", "a smaller --window")
        order = np.random.RandomState(settings.seed).permutation(len(clips))
        chosen = {part: sorted(order[span]) for part, span in spans(len(clips)).items()}
        return {part: [clips[i] for i in chosen[part]] for part in among}, "by clip, at random"
    enough = _BY_VIDEO_FROM if "test" in among else _BY_VIDEO_FROM_UNTESTED
    usual = "video" if len(whole) >= enough else "time"
    if (settings.split or usual) == "video":
        need(len(whole), "videos", "--split time")
        return {part: [whole[i] for i in spans(len(whole))[part]] for part in among}, "by video"
    need(max(stop for _, _, stop in whole), "frames in a video", "--split video")
    parts: Parts = {part: [] for part in among}
    for video, _, length in whole:
        for part, span in spans(length).items():
            parts[part].append(Segment(video, span.start, span.stop))
    return parts, "by time"
