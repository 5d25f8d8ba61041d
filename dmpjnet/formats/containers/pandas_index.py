"""The index of a DataFrame in pandas' fixed HDF5 format, which stores dates as integers."""

import datetime
import re
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.arrays import Hdf5
from dmpjnet.formats.containers.stamps import DAY, Instants
from dmpjnet.formats.guards import parsing

# A zone with no name is stored as a pickle. That is text, and is only searched, never run.
_TIMEDELTA = re.compile(r"\ntimedelta\n(?:p\d+\n)?\(I(-?\d+)\nI(\d+)\n")
_PYTZ_MINUTES = re.compile(r"\nFixedOffset\n(?:p\d+\n)?\(I(-?\d+)\n")
_UTC = re.compile(r"\n(_UTC|tzutc|\(VUTC)\n")
_PICKLED_NONE = "N."


def dates_of(arrays: Hdf5, index: str) -> Instants | None:
    """The dates in the array `index`, if pandas says that it holds dates."""
    kind, stored = arrays.attribute(index, "kind"), arrays.read(index)
    if kind == "date":
        return Instants((stored - float(datetime.date(1970, 1, 1).toordinal())) * DAY, True)
    if not kind.startswith("datetime64"):
        return None
    with parsing(arrays.path):  # before pandas 2 there was one unit, and it was not named
        dates = stored.astype("datetime64[ns]" if kind == "datetime64" else kind)
    if np.isnat(dates).any():
        raise DmpjnetError(
            f"{arrays.path} has rows with no time (NaT). Drop them: frame[frame.index.notna()]."
        )
    instants, zone = Instants.of(dates), arrays.attribute(index, "tz")
    if zone in ("", _PICKLED_NONE):
        return instants
    return instants._replace(offset=_offset(arrays.path, zone, instants.values[0]))


def _offset(path: Path, zone: str, seconds: float) -> int:
    """The seconds by which a stored zone is ahead of UTC at a time."""
    import pandas as pd

    if match := _TIMEDELTA.search(zone):
        return int(match[1]) * DAY + int(match[2])
    if match := _PYTZ_MINUTES.search(zone):
        return 60 * int(match[1])
    name = "UTC" if _UTC.search(zone) else re.sub(r"^dateutil/(.*zoneinfo/)?", "", zone)
    try:
        return round(pd.Timestamp(seconds, unit="s", tz=name).utcoffset().total_seconds())
    except (LookupError, ValueError, OSError) as error:
        raise DmpjnetError(
            f"{path} has a time zone that is unknown here, or is pickled. If you trust the file, "
            "convert it: pandas.read_hdf(FILE).to_csv('out.csv')."
        ) from error
