"""Find the degraded copy of each video, and check that their frames match."""

import posixpath
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.tree_names import clip_key, variant_words
from dmpjnet.formats.video.trees import Tree, differing

_SHARP = re.compile(r"(?<![^_])sharp(?![^_])")


def blurred_twin(sharp: Path) -> Path | None:
    """The same path with its last `sharp` folder renamed `blur`, if there is such a tree."""
    parts = list(sharp.absolute().parts)
    for index in reversed(range(len(parts))):
        if _SHARP.search(parts[index]):
            parts[index] = _SHARP.sub("blur", parts[index])
            return Path(*parts) if Path(*parts[: index + 1]).is_dir() else None
    return None


def own_copy(tree: Tree, video: str, roles: Collection[str]) -> str | None:
    """A video's copy with one of these degradations, if its tree has one of its size."""
    found = [name for name in tree.copies.get(video, ()) if tree.roles[name] in roles]
    # `blur` goes with `sharp`, before `blur_gamma` or `blur_bicubic` does.
    for names in ([n for n in found if variant_words(n) == variant_words(video)], found):
        fitting = [n for n in names if tree.clips[n].look.pixels == tree.clips[video].look.pixels]
        if fitting[1:]:
            raise DmpjnetError(
                f"{tree.clips[video].path} has several degraded copies: {some(fitting)}. Leave "
                f"out all but one, as with --exclude /{differing(*fitting[:2])[1]}/."
            )
        if fitting:
            return fitting[0]
    return None


def check_complete(
    tree: Tree, paired: Collection[str], roles: Collection[str], flag: str, pooled: bool
) -> None:
    """Refuse a tree that is meant to hold pairs and lacks some. `flag` does without pairs.

    Footage that is `pooled` from several sources may have videos that never had a copy.
    """
    if paired:
        lone = [n for n in tree.videos if n not in paired and (n in tree.roles or not pooled)]
    else:
        claimed = {name for copies in tree.copies.values() for name in copies}
        lone = [n for n in tree.clips if tree.roles.get(n) in roles and n not in claimed]
    if lone:
        raise DmpjnetError(
            f"{tree.clips[lone[0]].path} has no {'degraded' if paired else 'clean'} partner of "
            f"its name and size. Name the two trees with --data and --noisy, leave it out with "
            f"--exclude, or pass {flag} to degrade the clean videos instead."
        )


def matching(videos: Sequence[str], copies: Sequence[str]) -> dict[str, str]:
    """For each video, the one of another tree's `copies` that has its name, if just one has."""
    if len(videos) == len(copies) == 1:
        return {videos[0]: copies[0]}
    same = set(copies)
    found = {name: name for name in videos if name in same}
    keys = {name: _words(name) for name in copies if name not in found}
    folder = posixpath.commonpath(videos)  # that of the clean tree, if --data lies above it
    for video in (name for name in videos if name not in same):
        whole, own = _words(video), _words(video.removeprefix(f"{folder}/"))
        near = [name for name, key in keys.items() if key in (whole, own)]
        near = near or [n for n, key in keys.items() if _extends(key, own) or _extends(own, key)]
        found |= {video: near[0]} if len(near) == 1 else {}
    return found if len(set(found.values())) == len(found) else {}


def check_frames(clean: Clip, degraded: Clip, remedy: str) -> None:
    """Refuse a frame that has no partner of its name, or else of its number."""
    if not (clean.path.is_dir() and degraded.path.is_dir()):
        return
    labels: list[Sequence[object]] = [[p.stem for p in clip.files] for clip in (clean, degraded)]
    if not set(labels[0]) & set(labels[1]):
        labels = [_numbers(clean), _numbers(degraded)]
    for side, (one, other) in enumerate([(clean, degraded), (degraded, clean)]):
        known = set(labels[1 - side])
        for path, label in zip(one.files, labels[side], strict=True):
            if label not in known:
                raise DmpjnetError(
                    f"{path} has no partner in {other.path}. Add it or remove this frame{remedy}."
                )


def _numbers(clip: Clip) -> list[tuple[int, ...]]:
    """The numbers in each frame's name, without those that all have, as the 4 in `007x4`."""
    found = [[int(digits) for digits in re.findall(r"\d+", path.stem)] for path in clip.files]
    changing = [len(set(column)) > 1 for column in zip(*found, strict=False)]
    return [tuple(n for n, kept in zip(row, changing, strict=False) if kept) for row in found]


def _words(name: str) -> list[str]:
    return [word for step in clip_key(name) for word in step]


def _extends(longer: list[str], words: list[str]) -> bool:
    return bool(words) and words in (longer[: len(words)], longer[-len(words) :])
