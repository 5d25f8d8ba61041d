"""Tell whether a table's rows come from several stations, and which column says so."""

from array import array
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.table_roles import Roles
from dmpjnet.formats.series.table_rows import UNDATED, check_unread, data_rows
from dmpjnet.formats.series.timeline import MANY_REPEATS, count_distinct
from dmpjnet.settings import Reading

_MOST_GARBLED = 0.02  # of the times, as by power cuts; more are in a form that we misread
_PROBED = 3  # columns of readings whose smoothness is looked at


@dataclass
class Survey:
    """What one pass over a table's rows found.

    Attributes:
        instants: None if the table has no time.
        contents: A hash of each row's readings.
        lines: Each row's number.
        blank: Marks the rows that have no number among their readings, `keys` aside.
        worded: Marks those with a word there, other than a mark for a gap. In a row that has
            numbers, only the first few readings are looked at.
        probes: Those first readings, with NaN where there is no number.
        keys: For each column that might name stations: each row's number of its value, and those
            values.
    """

    count: int
    instants: stamps.Instants | None
    contents: np.ndarray
    keys: dict[int, tuple[np.ndarray, list[str]]]
    probes: np.ndarray
    lines: np.ndarray
    blank: np.ndarray
    worded: np.ndarray

    def stations(self, roles: Roles) -> np.ndarray:
        """A number for each row's station."""
        keys = [self.keys[column][0] for column in roles.station or ()] or [0 * self.lines]
        return np.ravel_multi_index(keys, [codes.max() + 1 for codes in keys])


def survey(sheet: Sheet, roles: Roles, reading: Reading) -> Survey:
    """Read the times, and the columns that might name stations."""
    if sheet.table.typed is not None:
        frame = sheet.table.typed.iloc[:, sheet.columns]
        if frame.iloc[:, list(roles.when.columns)].notna().all(axis=None):
            return _survey_columns(sheet, roles, frame, reading)
        sheet.table.typed = None  # some rows are to be set aside
    written: dict[str, int] = {}
    names: dict[int, dict[str, int]] = {column: {} for column in roles.keys}
    codes = {column: array("q") for column in roles.keys}
    moments, contents, probes = array("q"), array("q"), array("d")
    measured = [column for column in roles.values if column not in roles.keys]
    probed = measured[:_PROBED]
    lines, blank, worded, markers = array("q"), array("b"), array("b"), Markers(reading.missing)
    for line, row in data_rows(sheet, roles):
        lines.append(line)
        blank.append(not any(cells.is_number(row[column]) for column in measured))
        first = [sheet.number(row[column]) for column in probed]
        probes.extend([np.nan if value is None else value for value in first])
        others = (row[c] for c in (measured if blank[-1] else probed if None in first else ()))
        worded.append(not all(markers.is_gap(x) or cells.is_number(x) for x in others))
        moments.append(written.setdefault(roles.when.stamp(sheet, row), len(written)))
        contents.append(hash(tuple(str(row[column]) for column in roles.values)))
        for column, known in names.items():
            codes[column].append(known.setdefault(cells.identifier(row[column]), len(known)))
    check_unread(sheet, roles, lines[0] if lines else 0, len(lines))
    instants = None
    if roles.when.columns:
        try:
            parsed = stamps.parse(sheet.path, list(written), reading.dates)
        except stamps.GarbledError as error:
            if (garbled := np.isin(moments, error.places)).mean() > _MOST_GARBLED:
                raise
            sheet.aside |= dict.fromkeys(np.array(lines)[garbled].tolist(), UNDATED)
            return survey(sheet, roles, reading)
        instants = parsed._replace(values=parsed.values[moments])
    keys = {column: (np.array(codes[column]), list(names[column])) for column in roles.keys}
    shape = len(moments), len(probes) // len(moments)
    rows = np.array(lines), np.array(blank, bool), np.array(worded, bool)
    return Survey(
        len(moments), instants, np.array(contents), keys, np.reshape(probes, shape), *rows
    )


def _survey_columns(sheet: Sheet, roles: Roles, frame: Any, reading: Reading) -> Survey:
    """Do the same for a DataFrame, whose numbers and times need not become text."""
    import pandas as pd

    instants, times = None, frame.iloc[:, list(roles.when.columns)]
    if [dtype.kind for dtype in times.dtypes] == ["M"]:
        utc = pd.to_datetime(times.iloc[:, 0], utc=True).dt.tz_localize(None)
        zone = times.iloc[0, 0].utcoffset()
        offset = None if zone is None else round(zone.total_seconds())
        instants = stamps.Instants.of(utc.to_numpy())._replace(offset=offset)
    elif roles.when.columns:
        rows = times.astype(object).to_numpy(na_value=None).tolist()
        written = [roles.when.joined(sheet, row) for row in rows]
        instants = stamps.parse(sheet.path, written, reading.dates)
    keys = {}
    for column in roles.keys:
        values = frame.iloc[:, column].astype(object).to_numpy(na_value=None)
        codes, names = pd.factorize(np.array([cells.identifier(x) for x in values], object))
        keys[column] = codes, names.tolist()
    contents = pd.util.hash_pandas_object(frame.iloc[:, roles.values], index=False).to_numpy()
    measured = [column for column in roles.values if column not in roles.keys]
    probed = frame.iloc[:, measured[:_PROBED]]
    probes = probed.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    blank = frame.iloc[:, measured].isna().to_numpy().all(1)
    lines = np.arange(len(frame)) + 2
    return Survey(len(frame), instants, contents, keys, probes, lines, blank, np.zeros_like(blank))


def station_columns(sheet: Sheet, roles: Roles, found: Survey) -> list[int]:
    """The column, or the two, that tell stations apart; none if there is one station."""
    if roles.station is not None:
        return roles.station
    varied = [c for c, (_, names) in found.keys.items() if 1 < len(names) <= found.count / 2]
    named = [column for column in varied if column in roles.named_keys]
    if found.instants is None:
        return named[:1] or _interleaved(varied, found, np.arange(found.count))
    times = found.instants.values
    different = count_distinct(times, found.contents)
    repeats = different - count_distinct(times)
    if repeats <= MANY_REPEATS * found.count:
        return named[:1] or _interleaved(varied, found, np.argsort(times, kind="stable"))

    def settles(columns: list[int]) -> bool:
        codes = [found.keys[column][0] for column in columns]
        left = count_distinct(times, *codes, found.contents) - count_distinct(times, *codes)
        return left <= 0.05 * repeats

    worded = [column for column in varied if column not in roles.values]
    options = [[c] for c in named if settles([c])] or [[c] for c in varied if settles([c])]
    options = options or [list(pair) for pair in combinations(worded, 2) if settles(list(pair))]
    # Whole-number readings also differ between stations, but take many more values than those.
    counts = [count_distinct(*(found.keys[c][0] for c in option)) for option in options]
    together = np.unique(times, return_counts=True)[1].max()
    likely = [
        option
        for option, count in zip(options, counts, strict=True)
        if count <= 1.25 * min(counts) and (option[0] in worded or count <= 2 * together)
    ]
    likely.sort(key=lambda option: option[0] not in worded)
    if likely:
        codes = [found.keys[column][0] for option in likely for column in option]
        if count_distinct(*codes) > counts[options.index(likely[0])]:
            titles = some("+".join(roles.titles[c] for c in option) for option in likely)
            raise DmpjnetError(
                f"{sheet.path} has several rows for each time, and each of {titles} could tell "
                "its stations apart. Name one with --station."
            )
    return likely[0] if likely else []


def _interleaved(columns: list[int], found: Survey, in_time: np.ndarray) -> list[int]:
    """A column whose groups of rows each run far more smoothly than all rows do together."""

    def roughness(order: np.ndarray) -> np.ndarray:
        steps = np.ma.masked_invalid(np.abs(np.diff(found.probes[order], axis=0)))
        return np.ma.filled(steps.mean(0), 0.0)

    for column in columns if found.probes.size else ():
        codes, names = found.keys[column]
        mixed = np.mean(np.diff(codes[in_time]) != 0) > 0.4 and found.count >= 8 * len(names)
        apart = in_time[np.argsort(codes[in_time], kind="stable")]
        if mixed and (roughness(apart) < 0.35 * roughness(in_time)).any():
            return [column]
    return []
