"""Which axis of an array is time, which is the nodes, and which the channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.names import SENSOR_NAMES, SHORT_TIME_NAMES, TIME_NAMES

_CHANNEL_NAMES = {"channel", "feature", "variable", "var", "measure", "quantity", "parameter"}
_SAMPLE_NAMES = {"sample", "batch", "window"}
_USUAL_CHANNELS = 16  # a longer last axis is more likely a picture's width, or features
_LOOKED_AT = 300  # entries of each axis
#: An axis is smooth if neighbours on it differ by less than this share of what any two do.
_SMOOTH = 0.7
#: Along time, neighbours differ by under this share of what neighbouring nodes do; windows do not.
_CLOSER = 0.5


def is_named(name: object, words: set[str]) -> bool:
    """Whether an axis has one of these names, or its plural."""
    word = cells.keyword(name)
    return word in words or word.removesuffix("s") in words


def channels_come_first(first: object, second: object) -> bool:
    """Whether the names of two axes say (channel, node), and not (node, channel)."""
    nodes = SENSOR_NAMES - _CHANNEL_NAMES
    return is_named(first, _CHANNEL_NAMES) or is_named(second, nodes)


def pairs_in(labels: Sequence[Any], levels: Sequence[object]) -> list[tuple[str, str]]:
    """Each column's (node, channel), from two-part labels and the names of their two levels."""
    step = -1 if channels_come_first(*levels) else 1
    pairs = (label[::step] for label in labels)
    return [(cells.identifier(node), cells.identifier(channel)) for node, channel in pairs]


def stacked(data: Any) -> Any:
    """An xarray `Dataset` as an array with a channel for each variable; anything else as it is."""
    return data.to_dataarray("channel") if hasattr(data, "data_vars") else data


def named_order(array: Any, name: str) -> tuple[int, ...] | None:
    """The axes of an xarray as (time, node, channel), if its names say which one is time."""
    if hasattr(array, "data_vars"):
        raise DmpjnetError(f"{name} is a Dataset. Pass one variable, or all as .to_dataarray().")
    dims: Sequence[Any] = getattr(array, "dims", ())
    times = [dim for dim in dims if array[dim].dtype.kind == "M"]
    times = times or [dim for dim in dims if is_named(dim, TIME_NAMES | SHORT_TIME_NAMES)]
    if len(times) != 1:
        return None
    rest = [dim for dim in dims if dim != times[0]]
    if samples := [dim for dim in rest if is_named(dim, _SAMPLE_NAMES)]:
        raise DmpjnetError(
            f"{name} has the dimensions {some(dims)}, so it is many series. Pass one "
            f"{samples[0]} at a time, or all of them to SeriesDataModule as a list."
        )
    if len(rest) == 2 and channels_come_first(*rest):
        rest.reverse()
    return tuple(dims.index(dim) for dim in (times[0], *rest))


def check_time_first(name: object, shape: tuple[int, ...], cube: np.ndarray, many: bool) -> None:
    """Refuse an array of three axes that may not be (time, node, channel).

    `cube` is the array, or its first rows. With `many`, any number of channels is plausible.
    """
    if (shape[2] > _USUAL_CHANNELS and not many) or _steps_come_second(cube[:_LOOKED_AT]):
        raise DmpjnetError(
            f"{name} has the shape {shape}, and its axes are unclear. If they are (time, node, "
            'channel), say so with layout="time-node" (--layout time-node). If they are (sample, '
            f"step, feature), as in PyPOTS, join consecutive samples with reshape(-1, {shape[2]}), "
            "or pass separate ones one at a time, or to SeriesDataModule as a list. If it is "
            "video, use what is meant for video."
        )


def _steps_come_second(cube: np.ndarray) -> bool:
    """Whether the rows look like windows of time: overlapping, consecutive or unrelated ones."""
    if min(cube.shape[:2]) < 3:
        return False
    x = np.ma.masked_invalid(cube[..., :_LOOKED_AT].astype(float))
    x = (x - x.mean((0, 1))) / x.std((0, 1))

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.ma.filled(((a - b) ** 2).mean(), np.nan))

    down, across = distance(x[1:], x[:-1]), distance(x[:, 1:], x[:, :-1])
    if not (across > 0 and down > 0):
        return False
    first = x[:12]  # enough rows to see a repeat
    strides = range(1, min(x.shape[1] - 1, _LOOKED_AT))
    if any(distance(first[1:, :-k], first[:-1, k:]) == 0 for k in strides):
        return True
    any_rows, any_columns = (2 * float(x.var(axis, ddof=1).mean()) for axis in (0, 1))
    # The end of one window leads to the start of the next. The ends of a row of nodes lie apart.
    consecutive = distance(x[1:, 0], x[:-1, -1]) < any_columns and down > _CLOSER * across
    return across < _SMOOTH * any_columns and (consecutive or down > _SMOOTH * any_rows)
