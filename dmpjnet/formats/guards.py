"""Checks on a file's type and size, made before it is parsed or anything is allocated."""

import codecs
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dmpjnet.errors import DmpjnetError, first_line

MAX_VALUES = 250_000_000
#: These two rise with DMPJNET_MAX_VALUES. A line is in bytes, and has room for that many sensors.
MAX_SENSORS, MAX_LINE = 500_000, 10_000_000
#: Codes and labels are guessed from at least so many values, however few steps are used. It takes
#: a second to read them, and a smaller file is judged as a whole.
_JUDGED_VALUES = 2**22
#: An array that stores next to none of its values may be read in part, if no axis is longer. Each
#: step takes memory, read or not.
_LONGEST_CLAIM = 10_000_000
TEXTS = (".csv", ".tsv", ".txt", ".tab", ".dat")
TABLES = (*TEXTS, ".gz", ".bz2", ".xz", ".zip", ".xlsx", ".parquet", ".pq")
NETCDF = (".nc", ".nc4", ".cdf")
ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", *NETCDF)
VIDEOS = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".flv")
IMAGES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
_UTF16 = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
_PICKLE_START = rb"\x80[\x02-\x05]"  # protocols 2 to 5


class TooLargeError(DmpjnetError):
    """Too much would be held in memory. The `fact` and the `advice` make up the message."""

    def __init__(self, fact: str, advice: str = "") -> None:
        super().__init__(f"{fact}. {advice}" if advice else fact)
        self.fact = fact


def check_file(path: Path) -> str:
    """Refuse what cannot be a signal or a graph, and return the file's suffix."""
    if not path.is_file():
        raise DmpjnetError(f"There is no file {path}. Check the path.")
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise DmpjnetError(f"{path} is empty. Export it again.")
    if suffix in _PICKLES or re.match(_PICKLE_START, start):
        raise DmpjnetError(
            f"{path} is a pickle, which can run code, so it is not opened. If you trust it, "
            "convert it: numpy.save('out.npy', pandas.read_pickle(FILE)); of METR-LA's adj_mx.pkl, "
            "save item [2]."
        )
    if suffix not in TABLES + ARRAYS:
        if _may_be_a_table(start):
            return TEXTS[0]
        raise DmpjnetError(
            f"{path} has an unknown file type. Save it as one of {', '.join(TABLES + ARRAYS)}."
        )
    return suffix


def _may_be_a_table(start: bytes) -> bool:
    """Whether a file starts as lines of text with numbers in them, and not as JSON or XML."""
    text = start.decode("utf-16", "ignore").encode() if start[:2] in _UTF16 else start
    lines = text.removeprefix(codecs.BOM_UTF8).strip()
    is_text = not re.search(rb"[\x00-\x08\x0e-\x19]", lines) and re.search(rb"\d", lines)
    return bool(is_text) and not lines.startswith((b"{", b"[", b"<", b"%PDF"))


def check_sensors(path: Path, count: int) -> None:
    """Refuse more sensors than could be restored in days."""
    if count > (limit := _raised(MAX_SENSORS)):
        raise DmpjnetError(
            f"{path} has {count:,} sensors, and the limit is {limit:,}. Use a part of it, or raise "
            "DMPJNET_MAX_VALUES, which this limit follows."
        )


def check_line(path: Path, size: int) -> None:
    """Refuse a compressed text with a line that is longer than any table's."""
    if size > (limit := _raised(MAX_LINE)):
        raise DmpjnetError(
            f"{path} has a line of over {limit:,} bytes, so it is hardly a table. If it is one, "
            "unpack it yourself."
        )


def _raised(limit: int) -> int:
    return max(limit, limit * _most_values() // MAX_VALUES)


def check_values(path: Path, shape: Sequence[int]) -> None:
    """Refuse an array that is too large to hold in memory."""
    limit = _most_values()
    if (count := math.prod(shape)) > limit:
        raise TooLargeError(
            f"{path} holds or claims {count:,} values to read, about {8 * count / 1e9:,.1f} GB in "
            f"memory; the limit is {limit:,}",
            "Save a part of it as a file of its own, or set DMPJNET_MAX_VALUES.",
        )


def check_claim(path: Path, shape: Sequence[int]) -> None:
    """Refuse an array that is far larger than its file, and too long to read even a part of."""
    if max(shape) > _LONGEST_CLAIM:
        check_values(path, shape)


def steps_to_read(used: int, width: int) -> int:
    """How many steps of `width` values are read, if the first so many are `used`."""
    return max(used, min(_JUDGED_VALUES, _most_values()) // width)


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a compressed file that holds more bytes than the largest array would."""
    if size > (limit := 8 * _most_values()):
        raise TooLargeError(
            f"{path} unpacks to more than the limit of {limit:,} bytes",
            "Unpack it yourself, or set DMPJNET_MAX_VALUES.",
        )


def _most_values() -> int:
    given = os.environ.get("DMPJNET_MAX_VALUES") or MAX_VALUES
    try:
        return int(float(given))
    except (ValueError, OverflowError):
        raise DmpjnetError(f"DMPJNET_MAX_VALUES is '{given}'. Set it to a number.") from None


@contextmanager
def parsing(path: Path, action: str = "read") -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into one message."""
    try:
        yield
    except DmpjnetError:
        raise
    except Exception as error:
        raise DmpjnetError(
            f"{path} cannot be {action} ({first_line(error)}). It may be truncated, or not what "
            "its suffix says: copy or export it again."
        ) from error
