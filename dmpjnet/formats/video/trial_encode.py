"""Find a way to write a video by encoding a few frames on trial, and see what that way loses."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import av
import numpy as np

from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.formats.video.demuxing import decode, open_container, picture_of, side_data
from dmpjnet.formats.video.encoders import Encoding, encodings
from dmpjnet.formats.video.muxing import COLOUR_TAGS, other_streams, write
from dmpjnet.formats.video.planes import Planes, has_alpha

# These describe the old encoding, so it is no loss if they go.
_WRITERS_TAGS = re.compile(
    r"encoder|software|duration|vendor_id|major_brand|minor_version|compatible_brands|_statistics.*"
    r"|bps.*|number_of_.*|variant_bitrate",
    re.IGNORECASE,
)
_CODERS_DATA = {"SEI_UNREGISTERED", "PANSCAN", "GOP_TIMECODE", "FILM_GRAIN_PARAMS"}
_KNOWN_AS = dict.fromkeys(("DOVI_METADATA", "DOVI_RPU_BUFFER"), "Dolby Vision")
_KNOWN_AS["DYNAMIC_HDR_PLUS"] = "HDR10+"
_LIMITED = 1  # the range of levels that players assume where none is stated
_MOST_ERROR = 40  # in levels of 255: a picture that is further off was written wrongly


def choose_plan(
    path: Path, start: Callable[[], list[Any]], codec: str | None, crf: int | None
) -> tuple[Encoding, list[str], list[str]]:
    """Find the plan that works and loses least, and list its losses and its harmless changes.

    `start` reads the frames to try it on. `codec` and `crf` are the user's choices, if any.
    """
    facts, reason = _facts(path), "no encoder takes its pixels"
    with open_container(path) as container:
        others = tuple(stream.index for stream in other_streams(container))
        quicktime = container.format.name.startswith("mov")
    with TemporaryDirectory() as folder:
        trial = Path(folder, "trial" + path.suffix)

        def losses(plan: Encoding) -> list[str] | None:
            nonlocal reason
            try:
                write(path, trial, plan, start())
                _check_picture(start()[0], next(decode(trial)))
                return _differences(facts, _facts(trial))
            except (av.FFmpegError, ValueError, DmpjnetError, StopIteration) as error:
                reason = first_line(error).replace(str(trial), "the trial")
                return None

        plan = next((x for x in encodings(path, codec, crf) if losses(x) is not None), None)
        if plan is None:
            raise DmpjnetError(
                f"{path} cannot be written back ({reason}). Choose another --codec, or copy it "
                "into another container first, such as Matroska."
            )
        if (lost := losses(replace(plan, copied=others))) is not None:
            plan = replace(plan, copied=others)
        else:
            for index in others:
                wider = replace(plan, copied=(*plan.copied, index))
                plan = plan if losses(wider) is None else wider
            lost = losses(plan) or []
        # QuickTime has two places for tags: one that players know, and one that takes any name.
        keyed = replace(plan, muxer_options={"movflags": "use_metadata_tags"})
        if lost and quicktime and (fewer := losses(keyed)) is not None and len(fewer) < len(lost):
            plan, lost = keyed, fewer
    harmless = ["the codec"]
    if codec or plan.exact:  # a codec that was asked for brings its pixel format
        harmless.append("the pixel format")
    if codec and not plan.exact:
        harmless += ["the tag colorspace", "the tag color_range"]
    if facts["the tag color_range"] == _LIMITED:
        harmless.append("the tag color_range is dropped")
    notes = [change for change in lost if change.startswith(tuple(harmless))]
    return plan, [change for change in lost if change not in notes], notes


def _check_picture(wanted: Any, found: Any) -> None:
    if (wanted.width, wanted.height) != (found.width, found.height):
        raise ValueError("the encoder changes its size")
    one, other = (Planes(frame).read(slice(None), hidden=True).mean(2) for frame in (wanted, found))
    if np.abs(one - other).mean() > _MOST_ERROR:
        raise ValueError("the encoder spoils its pixels")


def _facts(path: Path) -> dict[str, object]:
    """Collect a file's properties and tags, under the names that the notes on losses use."""
    frame = next(decode(path))
    with open_container(path) as container:
        picture = picture_of(container)
        source = picture.codec_context
        facts: dict[str, object] = {
            "the codec": source.codec.canonical_name,
            "the pixel format": frame.format.name,
            "its alpha": has_alpha(frame.format) or None,
            "the pixel aspect ratio": picture.sample_aspect_ratio or 1,
            "the interlace flag": frame.interlaced_frame or None,
            "the list of chapters": [c["metadata"] for c in container.chapters()] or None,
        }
        for tag in COLOUR_TAGS:
            unknown = getattr(source, tag) == (0 if tag == "color_range" else 2)
            facts[f"the tag {tag}"] = None if unknown else getattr(source, tag)
        for name in side_data(frame).keys() - _CODERS_DATA:
            facts["its " + _KNOWN_AS.get(name, name.lower().replace("_", " "))] = True
        owners = {"the file": container, "the picture": picture}
        for stream in other_streams(container):
            codec = stream.codec_context and stream.codec_context.codec.canonical_name
            name = f"{stream.type} stream" + (f" ({codec})" if codec else "")
            name = f"{name} {1 + sum(known.startswith(name) for known in owners)}"
            facts[name], owners[name] = True, stream
        for name, owner in owners.items():
            for key, value in owner.metadata.items():
                if not _WRITERS_TAGS.fullmatch(key):
                    facts[f"the tag {key.lower()} of {name}"] = bool(value) or None
    return facts


def _differences(before: dict[str, object], after: dict[str, object]) -> list[str]:
    """Describe what was dropped or changed. The tags of a dropped stream go without saying."""
    gone = [name for name, value in before.items() if value is not None and after.get(name) is None]
    found = [
        f"{name} is dropped" for name in gone if not name.endswith(tuple(f"of {g}" for g in gone))
    ]
    return found + [
        f"{name} becomes {after[name]}, from {value}"
        for name, value in before.items()
        if value is not None and name not in gone and after[name] != value
    ]
