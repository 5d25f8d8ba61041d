"""Footage by name, by path or from memory, with what degrades it before any noise."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.datamodules.base import Record, digest
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.blurs import BLUR_WIDTH
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.video_splits import held_out
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.video import pairs
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.formats.video.tree_names import BLURRED, DEGRADED, NOISY
from dmpjnet.formats.video.trees import Tree, in_order, list_clips, read_tree
from dmpjnet.media import VIDEO
from dmpjnet.settings import DataSettings

_SMALLEST_SIDE = 11  # the window of SSIM
_UNIT_SCALE_PEAK = 1.5  # frames no brighter than this are on a 0-1 scale, perhaps with noise
#: By whether a task blurs: the copies in a tree that it undoes, and the flag to use instead.
_UNDONE = {False: (NOISY, DEGRADED), True: (BLURRED, DEGRADED)}
_INSTEAD = {False: "--sigma 25", True: f"--blur {BLUR_WIDTH}"}


class Videos:
    """Opens each video with its degraded copy, if the task has one before noise is added.

    With a checkpoint's `record`, the videos and their copies are those that it names. Footage that
    is `only_scored` is read without its training folders, and without copies that lie outside it.

    Attributes:
        named: Each video, by its path from --data.
        own: The degraded copies that were found by name, by video, as paths from --data.
        given: Whether --noisy names other footage, which holds the copies.
        left_out: The clips that are not used.
    """

    def __init__(
        self,
        problem: Problem,
        source: Any,
        size: int,
        square: bool = False,
        noisy: Any = None,
        record: Record | None = None,
        only_scored: bool = False,
    ) -> None:
        settings = problem.settings
        root, copied = _located(source, settings), _located(noisy, settings)
        itself = isinstance(root, Path) and isinstance(copied, Path) and root.samefile(copied)
        self.given = copied is not None and not itself
        self.own: dict[str, str] = {}
        tree, limits = None, {".": settings.steps}
        if isinstance(root, Path):
            if record:
                limits = _recorded_videos(root, record, settings)
            else:
                skip = copied if isinstance(copied, Path) else None
                tree = read_tree(root, settings.exclude, skip, settings.distinct)
                limits = dict.fromkeys(tree.videos, settings.steps)
            if not self.given and (itself or not only_scored or (tree and tree.copies)):
                self.own = _own_copies(root, tree, list(limits), problem, record, itself)
            if only_scored:
                limits = dict.fromkeys(held_out(list(limits)), settings.steps)
                self.own = {name: copy for name, copy in self.own.items() if name in limits}
        used = {*limits, *self.own.values()}
        self.left_out = [name for name in (tree.clips if tree else ()) if name not in used]
        copies = {name: _at(root, copy) for name, copy in self.own.items()}
        if self.given:
            copies = _given_copies(copied, root, list(limits), settings)
        # Under --degrade or --stills, clips are blurred as they are drawn.
        blur = None if settings.degrade or settings.stills else problem.blur
        instead = f", or pass {_INSTEAD[problem.task.blurs]} to use no pairs" * (noisy is None)
        self.named: dict[str, CachedVideo] = {}
        for name, limit in limits.items():
            clean, copy = _at(root, name), copies.get(name, blur)
            if isinstance(clean, Path) and isinstance(copy, Path) and not record:
                pairs.check_frames(Clip(clean), Clip(copy), instead)
            self.named[name] = CachedVideo(clean, copy, size, square, limit)
            if min(self.named[name].shape[1:3]) < _SMALLEST_SIDE:
                raise DmpjnetError(
                    f"{Path(settings.data, name)} is under {_SMALLEST_SIDE} pixels on a side, too "
                    "small for SSIM. See --size."
                )

    def digests(self) -> dict[str, str]:
        """Hash the videos and their real copies, by the setting that names each."""
        found: dict[str, dict[str, str]] = {}
        for name, video in self.named.items():
            for setting, contents in video.digests.items():
                found.setdefault(setting, {})[name] = contents
        return {setting: digest(each) for setting, each in found.items()}


def _located(source: Any, settings: DataSettings) -> Any:
    """The path of footage, or its frames, or None."""
    if source is None:
        return None
    if not memory.is_path(source):
        frames = memory.as_frames(source)
        if 0 < frames.max() <= _UNIT_SCALE_PEAK:
            raise DmpjnetError("The frames lie between 0 and 1. Multiply them by 255.")
        return frames
    root = locate_data(str(source), settings.data_dir)
    if medium_of(root) != VIDEO:
        raise DmpjnetError(f"{root} is not footage. For a graph signal, use SeriesDataModule.")
    return root


def _at(root: Path | np.ndarray, name: str) -> Path | np.ndarray:
    if isinstance(root, np.ndarray):
        return root
    # By the path as it is spelt: `..` would lead elsewhere if the root were a link.
    return Path(os.path.normpath(root / name)) if name.startswith("../") else root / name


def _recorded_videos(root: Path, record: Record, settings: DataSettings) -> dict[str, int | None]:
    """The videos of a record in their order, and how many frames of each to take."""
    lengths: dict[str, int] = {}
    for name, _, stop in (segment for part in record["split"].values() for segment in part):
        lengths[name] = max(stop, lengths.get(name, 0))
    for name in lengths:
        if not (root / name).exists() or not Clip(root / name).files:
            raise DmpjnetError(
                f"{root / name} is gone, and the checkpoint's split has it. Put it back, or give "
                "--data another path to other footage."
            )
    # A folder may have gained frames since.
    return {n: lengths[n] if (root / n).is_dir() else settings.steps for n in in_order([*lengths])}


def _own_copies(
    root: Path,
    tree: Tree | None,
    videos: Sequence[str],
    problem: Problem,
    record: Record | None,
    demanded: bool,
) -> dict[str, str]:
    """The copies that lie with the videos, unless the settings name a degradation instead."""
    settings, blurs = problem.settings, problem.task.blurs
    task, drawn = settings.task, bool(settings.degrade or settings.stills)
    if blurs:
        synthetic = bool(settings.blur) or problem.has("blur")
    else:
        synthetic = settings.sigma is not None or drawn or bool(settings.blur)
    if synthetic and not demanded:
        return {}
    recorded = record.get("pairs") if record else None
    if recorded and task in recorded and (recorded[task] or not demanded):
        return recorded[task]
    if recorded:  # but for another task
        tree = read_tree(root, settings.exclude, distinct=True)
    # Without a tree this is a record of format 4 or before, which knew only `sharp` and `blur`.
    found = _by_name(tree, videos, _UNDONE[blurs]) if tree else {}
    if tree and demanded and not found:
        found = _by_name(tree, videos, (BLURRED, NOISY))
    for name in videos if blurs else ():
        if name not in found and (twin := pairs.blurred_twin(root / name)):  # beside --data
            found[name] = Path(os.path.relpath(twin, root)).as_posix()
    if tree and not drawn:
        pairs.check_complete(tree, found, _UNDONE[blurs], _INSTEAD[blurs], bool(settings.split))
    if demanded and len(found) < len(videos):
        raise DmpjnetError(
            f"{root} does not hold a degraded copy of each video. Name the copies with --noisy, "
            f"or pass {_INSTEAD[blurs]} to damage the videos instead."
        )
    # One score over real and simulated degradation would mean little, unless --degrade asks for it.
    return found if drawn or len(found) == len(videos) else {}


def _by_name(tree: Tree, videos: Sequence[str], roles: Collection[str]) -> dict[str, str]:
    return {name: copy for name in videos if (copy := pairs.own_copy(tree, name, roles))}


def _given_copies(
    copied: Path | np.ndarray, root: Path | np.ndarray, videos: list[str], settings: DataSettings
) -> dict[str, Path | np.ndarray]:
    """The copy of each video in what --noisy names."""
    skip = root if isinstance(root, Path) else None
    names = list_clips(copied, settings.exclude, skip) if isinstance(copied, Path) else ["."]
    found = pairs.matching(videos, names)
    if lone := [name for name in videos if name not in found]:
        raise DmpjnetError(
            f"{settings.noisy} and {settings.data} hold different videos: no single clip matches "
            f"{lone[0]}. Give the noisy copy the same folders and names."
        )
    return {name: _at(copied, copy) for name, copy in found.items()}
