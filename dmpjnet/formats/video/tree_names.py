"""What the field's usual names say of a clip: what it holds, and which part it is for."""

import re
import string
from collections.abc import Iterable, Sequence
from pathlib import PurePath, PurePosixPath

from dmpjnet.formats.guards import VIDEOS

#: The words of one folder's or file's name.
Words = tuple[str, ...]

CLEAN, BLURRED, NOISY, DEGRADED, ANNOTATION = "clean", "blurred", "noisy", "degraded", "annotation"
_ROLE_WORDS = {
    CLEAN: "sharp clean gt groundtruth truth target targets hr hq orig original reference ref",
    BLURRED: "blur blurred blurry",
    NOISY: "noisy noise noised",
    DEGRADED: "lq lr input inputs degraded",
    ANNOTATION: "mask masks annotation annotations label labels seg segmentation segmentations "
    "scribbles trimap trimaps matte mattes depth disparity flow",
}
ROLES = {word: role for role, listed in _ROLE_WORDS.items() for word in listed.split()}
_PART_WORDS = {
    "train": r"train(ing|val)?",
    "val": r"val(id|idation|idate)?|eval(uation)?",
    "test": r"test(ing)?",
}
#: How a copy was made smaller.
SHRUNKEN = re.compile(r"bicubic|(b[di])?x\d|\dx|sub")
_CROP = re.compile(r"s\d+")  # its number, in a tree of sub-images
_SIZE = re.compile(rf"{SHRUNKEN.pattern}|\d{{3,4}}p")
#: Words that tell one copy of a clip from another, or only say that a folder holds footage.
_VARIANT = re.compile(
    rf"{_SIZE.pattern}|full|low|resolution|all|gamma|comp|jpeg|sigma\d+|ground|"
    r"rgb|(jpeg)?images?|imgs?|frames?|videos?"
)
_FILLER = re.compile(r"\d+|(data)?sets?|data|split|dev|clips|sequences")


def words_of(name: str) -> list[Words]:
    """The words of each step of a relative path, as in `trainGT/clip_1.mp4`."""
    path = PurePosixPath(name)
    steps = (path.with_suffix("") if path.suffix.lower() in VIDEOS else path).parts
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", step).lower() for step in steps)
    return [tuple(re.findall(r"[^\W_]+", step)) for step in spaced]


def clip_key(name: str, loose: bool = False) -> tuple[Words, ...]:
    """What all copies of a clip have in common: its path without the words for a copy.

    A `loose` key also lacks the other words beside those, as in `depth_maps` and `noisy25`.
    """
    key: list[Words] = []
    cropped = "sub" in variant_words(name)
    for step in words_of(name):
        dropped = _VARIANT if is_tree(step) or ROLES.keys() & set(step) else _SIZE
        rest = tuple(word for word in step if word not in ROLES and not dropped.fullmatch(word))
        rest = tuple(word for word in rest if not (cropped and _CROP.fullmatch(word)))
        if loose and role_word([step]):
            rest = tuple(word for word in step if _part([word]))
        if rest and not (key[-1:] == [rest] and _part(rest)):  # as in train/train_sharp
            key.append(rest)
    return tuple(key)


def variant_words(name: str) -> set[str]:
    """The words such as `gamma` and `x4` in a path."""
    return {word for step in words_of(name) for word in step if _VARIANT.fullmatch(word)}


def role_word(steps: Iterable[Words]) -> str | None:
    """The last word that says what a copy holds. Any word for an annotation comes first."""
    stems = (word.rstrip(string.digits) for step in steps for word in step)
    found = [word for word in stems if word in ROLES]
    return min(reversed(found), key=lambda word: ROLES[word] != ANNOTATION, default=None)


def is_tree(step: Words) -> bool:
    """Whether a name is made of the usual words alone: `val_blur` is, and `face_mask` is not."""
    usual = (
        w in ROLES or _VARIANT.fullmatch(w) or _FILLER.fullmatch(w) or _part([w]) for w in step
    )
    return all(usual)


def own_parts(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The part that each video's path names, if any, and the folder in which that split lies."""
    # `GoPro_test/` and `test_1.mp4` may name a part, but `test_drive.mp4` need not. So each
    # looser reading counts only if it gives a split, and the loosest only if that is a whole one.
    plain, folders, anywhere = (_parts(names, looseness) for looseness in range(3))
    for found, whole in ((anywhere, True), (folders, False)):
        if len({part for part, _ in found.values()}) > 1 and (
            len(found) == len(names) or not whole
        ):
            return found
    return plain


def is_held_out(folder: PurePath) -> bool:
    """Whether a folder is itself a test or validation part, as `test` and `val/GT` are."""
    for step in reversed(words_of(folder.as_posix())):
        if not is_tree(step) or _part(step) or any(word.isdecimal() for word in step):
            return is_tree(step) and _part(step) in ("val", "test")
    return False


def _parts(names: Sequence[str], looseness: int) -> dict[str, tuple[str, str]]:
    marks: dict[str, list[tuple[str, str]]] = {}
    for name in names:
        steps, path = words_of(name), PurePosixPath(name)
        folders = len(steps) - (path.suffix.lower() in VIDEOS)
        own = (clip_key(name) or [()])[-1]
        found = []
        for index, step in enumerate(steps):
            of_clip = index >= folders or set(own) <= set(step)
            numbered = of_clip and re.search(r"\d", "".join(set(step) & set(own)))
            plain = is_tree(step) and index < folders and not numbered
            needed = 0 if plain else 2 if of_clip else 1
            if (part := _part(step)) and needed <= looseness:
                found.append((needed, (part, "/".join(path.parts[:index]))))
        if found:
            marks[name] = [mark for _, mark in sorted(found, key=lambda entry: entry[0])]
    # The outermost name counts, unless it only wraps a whole split, as in `test_data/train`.
    wrapped = len({found[0] for found in marks.values()}) == 1
    inner = {name: found[1] for name, found in marks.items() if found[1:]}
    if wrapped and len({part for part, _ in inner.values()}) > 1:
        return inner
    return {name: found[0] for name, found in marks.items()}


def _part(step: Iterable[str]) -> str | None:
    for word in step:
        for part, pattern in _PART_WORDS.items():
            if re.fullmatch(rf"({pattern})(sets?|data)?\d*", word):
                return part
    return None
