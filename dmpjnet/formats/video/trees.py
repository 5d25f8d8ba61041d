"""Sort the clips under a folder into videos, their degraded copies, and what is neither."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.guards import VIDEOS
from dmpjnet.formats.video import tree_names as names
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.lookalikes import alike, find_copies, masks_of
from dmpjnet.formats.video.pictures import images_in, natural_order
from dmpjnet.formats.video.tree_names import ANNOTATION, BLURRED, CLEAN, ROLES


@dataclass
class Tree:
    """The clips under a path, each named by its path from there.

    Attributes:
        clips: All of them.
        videos: One clean clip for each distinct video, in order.
        copies: The degraded copies of each video that has any.
        roles: What a clip holds, if its name says so.
    """

    clips: dict[str, Clip]
    videos: list[str] = field(default_factory=list)
    copies: dict[str, list[str]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)


def list_clips(root: Path, exclude: Sequence[str] = (), skip: Path | None = None) -> list[str]:
    """Name the video files and frame folders under `root`, but for those under `skip`."""
    if not root.is_dir():
        return ["."]
    found = []
    for parent, folders, files in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._"]
        folder = Path(parent)
        found += [folder] if images_in(folder) else []
        found += [folder / n for n in files if Path(n).suffix.lower() in VIDEOS and n[0] != "."]
    if skip and root.resolve() in skip.resolve().parents:
        inner = root / skip.resolve().relative_to(root.resolve())
        found = [path for path in found if not path.is_relative_to(inner)]
    listed = (path.relative_to(root).as_posix() for path in found)
    return in_order([name for name in listed if not any(text in f"/{name}/" for text in exclude)])


def in_order(videos: Sequence[str]) -> list[str]:
    """Sort videos. Their noise is seeded by their place, so stored scores depend on this order."""

    def order(name: str) -> tuple[bool, list[object], str]:
        late = any(step.partition("_")[0] in ("test", "val") for step in name.split("/"))
        return late, natural_order(Path(name)), name

    return sorted(videos, key=order)


def read_tree(
    root: Path, exclude: Sequence[str] = (), skip: Path | None = None, distinct: bool = False
) -> Tree:
    """Tell the videos from their copies by the usual names.

    Copies of other names are refused, unless the user has said that the videos are `distinct`.
    """
    tree = Tree({name: Clip(root / name) for name in list_clips(root, exclude, skip)})
    groups = _groups(list(tree.clips))
    tree.roles = _roles(groups, tree.clips)
    for group in groups:
        videos = _largest([n for n in group if tree.roles.get(n, CLEAN) == CLEAN], tree.clips)
        copies = [n for n in group if tree.roles.get(n, CLEAN) not in (CLEAN, ANNOTATION)]
        tree.videos += videos
        tree.copies |= {video: copies for video in videos if copies}
    if not tree.videos:
        raise DmpjnetError(
            f"{root} holds no video files and no folders of sharp frames. For a graph signal, "
            "name the file itself."
        )
    tree.videos = in_order(tree.videos)
    for video in tree.videos:
        _check_one_kind(tree.clips[video])
    for video, (copy, *_) in tree.copies.items():
        if masks_of(tree.clips[video], tree.clips[copy]):  # the "ground truth" of segmentation
            raise _same_clips(root, copy, video, tree)
    clips = {name: tree.clips[name] for name in tree.videos}
    if not distinct and len(clips) > 1 and (pair := find_copies(clips)):
        raise _same_clips(root, *pair, tree)
    return tree


def differing(first: str, second: str) -> tuple[str, str]:
    """The steps of two paths without those that both start or end with."""
    one, other = first.split("/"), second.split("/")
    if one[1:] and other[1:] and one[:-1] != other[:-1] and Path(first).stem == Path(second).stem:
        other[-1] = one[-1]  # a video file beside a folder of its frames
    for end in (-1, 0):
        while one[1:] and other[1:] and one[end] == other[end]:
            del one[end], other[end]
    return "/".join(one), "/".join(other)


def _groups(clips: list[str]) -> list[list[str]]:
    """The clips, gathered into those whose names say that they are copies of one another."""
    keys = {name: names.clip_key(name) for name in clips}
    known, by_key = set(keys.values()), defaultdict(list)
    for name, key in keys.items():
        loose = names.clip_key(name, loose=True)
        by_key[loose if loose and loose in known else key].append(name)
    return list(by_key.values())


def _clean_labels(words: dict[str, str | None], clips: dict[str, Clip]) -> list[str]:
    """The clips named `label`, if most show what others do: restoration calls its targets so."""
    labels = [name for name, word in words.items() if word in ("label", "labels")]
    others = (name for name, word in words.items() if ROLES.get(word or "") != ANNOTATION)
    by_key = {names.clip_key(name)[-1:]: clips[name] for name in others} if labels else {}
    pairs = ((clips[name], by_key.get(names.clip_key(name)[-1:])) for name in labels)
    footage = sum(bool(other and not own.look.masks and alike(own, other)) for own, other in pairs)
    return labels if 2 * footage > len(labels) else []


def _roles(groups: list[list[str]], clips: dict[str, Clip]) -> dict[str, str]:
    """What each clip holds. A word counts if it sets copies apart, or names a whole folder."""
    words: dict[str, str | None] = {}
    for group in groups:
        steps = {name: names.words_of(name) for name in group}
        shared = set.intersection(*map(set, steps.values()))
        own = {n: names.role_word(s for s in steps[n] if s not in shared) for n in group}
        words |= own if len(set(own.values())) > 1 else {}
    telling = set(words.values())
    for name in clips.keys() - words.keys():
        path = names.words_of(name)
        folders = path if clips[name].path.is_dir() else path[:-1]
        # A number at the end tells clips apart, as in `input_1`, and elsewhere trees: `noisy_25/`.
        trees = [s for s in folders if names.is_tree(s) or "blur" in s]
        trees = [
            s for s in trees if s != path[-1] or "blur" in s or not "".join(s[-1:]).isdecimal()
        ]
        suffix = [step[-1:] for step in path[-1:] if telling & set(step[-1:])]
        words[name] = names.role_word(trees or suffix)
    roles = {name: ROLES[word] for name, word in words.items() if word}
    roles |= dict.fromkeys(_clean_labels(words, clips), CLEAN)
    if len(roles) == len(clips) and CLEAN not in roles.values():
        # With nothing cleaner beside it, a folder such as `input` holds the videos themselves.
        return {name: role for name, role in roles.items() if role in (BLURRED, ANNOTATION)}
    return roles


def _largest(group: list[str], clips: dict[str, Clip]) -> list[str]:
    """The clips of a group, without those that are another one made smaller or sparser."""

    def shrunken(name: str, other: str) -> bool:
        more = names.variant_words(name) - names.variant_words(other)
        if "all" in names.variant_words(other) - names.variant_words(name):  # as in `all_frames`
            return clips[name].length < clips[other].length
        if clips[name].look.pixels >= clips[other].look.pixels:
            return False
        return any(map(names.SHRUNKEN.fullmatch, more)) or alike(clips[name], clips[other])

    return [name for name in group if not any(shrunken(name, x) for x in group if x != name)]


def _check_one_kind(clip: Clip) -> None:
    """Refuse a folder in which copies lie between the frames, or after them."""
    ends = [path.name for path in clip.files[:2] + clip.files[-1:]]
    kinds = {names.role_word(names.words_of(name)): name for name in ends}
    if len(kinds) > 1:
        raise DmpjnetError(
            f"{clip.path} mixes frames with their copies, such as {some(kinds.values(), 3)}. Give "
            "each kind a folder of its own, such as gt and lq."
        )


def _same_clips(root: Path, first: str, second: str, tree: Tree) -> DmpjnetError:
    def cleanness(name: str) -> tuple[bool, bool, int]:
        look = tree.clips[name].look
        return not look.masks, tree.roles.get(name) == CLEAN, look.pixels

    first, second = sorted((first, second), key=cleanness, reverse=True)
    one, other = differing(first, second)
    # `_gt/` covers more than `007_gt` does, and `/rain/` spares `train`.
    excluded = (other.removeprefix(one) if other.startswith(f"{one}_") else f"/{other}") + "/"
    if masks_of(tree.clips[second], tree.clips[first]):
        return DmpjnetError(
            f"{root / second} looks like the masks of {first}, and not like footage. Leave them "
            f"out with --exclude {excluded}, or give --data the folder of the footage alone."
        )
    if len({part for part, _ in names.own_parts([first, second]).values()}) > 1:
        return DmpjnetError(
            f"{first} and {second} in {root} look like the same clips, in two parts of the split. "
            "Leave one out with --exclude, or pass --distinct if they are other videos."
        )
    # Flags can name two whole trees. Copies that lie among each other must be renamed.
    remedy = "name them gt and lq, or end their names in _gt and _lq"
    whole = first.startswith(one) and first.removeprefix(one) == second.removeprefix(other)
    if whole and (first != one or len(tree.clips) == 2):
        remedy = f"pass --data {root / one} --noisy {root / other}"
    doubt = f" Check that {one} is the clean one." * (cleanness(first) == cleanness(second))
    return DmpjnetError(
        f"{one} and {other} in {root} hold the same clips, such as {first} and {second}. To pair "
        f"them, {remedy}. To use {one} alone, pass --exclude {excluded}.{doubt} If they are other "
        "videos, pass --distinct."
    )
