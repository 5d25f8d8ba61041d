"""Find copies of the same clips by their contents, where their names do not tell."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dmpjnet.formats.video.clips import Clip, Look
from dmpjnet.formats.video.tree_names import clip_key, words_of

#: The correlation from which two clips are alike. Distinct ones have 0, give or take 0.1.
ALIKE = 0.5
_SURE = 0.9  # the same, for a single pair whose names have nothing in common
_STILL = 0.1  # grey levels of change in a thumbnail, below which nothing moves
_PROBES = 200  # clips that are compared with all others; a second tree holds half of all


def likeness(firsts: Sequence[Look], seconds: Sequence[Look]) -> np.ndarray:
    """How well each of `firsts` correlates with each of `seconds`, in picture and in motion.

    Both must agree, as all videos of a fixed camera have the same picture.
    """
    (pictures, motions, still), (others, moves, resting) = map(_features, (firsts, seconds))
    picture, motion = pictures @ others.T, motions @ moves.T
    unmoving = np.where(picture > _SURE, picture, 0)
    return np.where(still[:, None] | resting, unmoving, np.minimum(picture, motion))


def alike(first: Clip, second: Clip) -> bool:
    """Whether two clips show the same."""
    return bool(likeness([first.look], [second.look])[0, 0] > ALIKE)


def masks_of(first: Clip, second: Clip) -> bool:
    """Whether `first` could hold the segmentation masks of `second`."""
    return first.look.masks and not second.look.masks and not alike(first, second)


def find_copies(clips: dict[str, Clip]) -> tuple[str, str] | None:
    """Two clips that stand for trees which hold the same ones, if there are such trees.

    The words in which two names differ stand for their trees. Most of the pairs that differ in
    just these words must be alike, so that one chance likeness among thousands is no evidence.
    """
    words = {name: _words(name) for name in clips}
    named = {own: name for name, own in words.items()}
    having = defaultdict(set)
    for name, own in words.items():
        for word in own:
            having[word].add(name)
    tried, siblings = set(), Counter(map(posixpath.dirname, clips))
    for first, second, strength in _suspects(clips):
        if not words[first] - words[second]:
            first, second = second, first
        one, other = trees = words[first] - words[second], words[second] - words[first]
        if trees in tried:
            continue
        tried.add(trees)
        tree = set.intersection(*(having[word] for word in one)) if one else set()
        partners = {name: named.get(words[name] - one | other) for name in tree} | {first: second}
        pairs = [(clips[a], clips[b]) for a, b in partners.items() if b]
        same_name = not other or words_of(first)[-1] == words_of(second)[-1]
        numbered = re.sub(r"\d", "", first) == re.sub(r"\d", "", second)
        if same_name:
            enough = 1
        elif numbered:  # consecutive cuts of one shot are alike too, but they come in long rows
            enough = max(2, siblings[posixpath.dirname(first)] // 2)
        else:
            # An empty scene looks the same whenever a fixed camera films it.
            moving = not _features([clips[first].look, clips[second].look])[2].any()
            enough = 1 if (moving and strength > _SURE) or len(clips) == 2 else 2
        if len(pairs) < enough:
            continue
        copies = sum(alike(a, b) or masks_of(a, b) or masks_of(b, a) for a, b in pairs)
        if 2 * copies > len(pairs) and copies >= enough:
            return (first, second) if first < second else (second, first)
    return None


def _words(name: str) -> frozenset[str]:
    """The words of a path. Numbers keep their place, or 1/2 would be the same as 2/1."""
    steps = enumerate(reversed(words_of(name)))
    return frozenset(f"{up}/{w}" if w.isdecimal() else w for up, step in steps for w in step)


def _suspects(clips: dict[str, Clip]) -> Iterator[tuple[str, str, float]]:
    """Pairs of one length or name that are alike or hold masks, with their likeness."""
    groups: dict[object, list[str]] = defaultdict(list)
    for name, clip in clips.items():
        groups[clip.length].append(name)
        groups[clip_key(name)[-1:]].append(name)
    for names in (names for names in groups.values() if names[1:]):
        looks = [clips[name].look for name in names]
        masks, step = np.array([look.masks for look in looks]), -(-len(names) // _PROBES)
        strengths = likeness(looks[::step], looks)
        for row, column in np.argwhere((strengths > ALIKE) | (masks[::step, None] != masks)):
            if row * step != column:
                yield names[row * step], names[column], strengths[row, column]


def _features(looks: Sequence[Look]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors of each clip's edges and of their change, and whether it is still."""
    thumbnails = np.stack([look.thumbnails for look in looks])
    # Edges, since brightness itself is alike in any two scenes with a sky.
    steps = [np.diff(thumbnails, axis=axis).reshape(*thumbnails.shape[:2], -1) for axis in (2, 3)]
    edges = np.concatenate(steps, 2)
    change = edges - edges.mean(1, keepdims=True)
    flat = [x.reshape(len(looks), -1) for x in (edges, change)]
    picture, motion = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(_STILL) for x in flat)
    return picture, motion, flat[1].std(1) < _STILL
