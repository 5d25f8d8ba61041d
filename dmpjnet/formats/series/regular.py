"""--regular: make the rows that are absent from a table's timestamps."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import stamps
from dmpjnet.formats.containers.stamps import DAY, Instants
from dmpjnet.formats.containers.tables import Added, Row
from dmpjnet.formats.series import spacing, time_spelling, timeline
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.formats.series.table_rows import data_rows
from dmpjnet.formats.series.table_signals import TableSignal

_EXAMPLES = 300  # rows, from which the spelling of times is learnt
_MONTH = 365.2425 / 12 * DAY
_SHORTEST_DAY = DAY - 3600  # when the clocks go forward
_MONTHS_DIFFER = 0.08  # of a mean month, as February does
_TOLERANCE = 0.2  # of a step; times that are written to the minute cannot be more exact


def absent_rows(signal: SignalFile) -> Added:
    """Return a row for each step that a station lacks between its rows. Long breaks get none."""
    if not isinstance(signal, TableSignal) or not signal.survey or not signal.survey.instants:
        if signal.timeline.absent or not signal.timeline.clock.instants.dated:
            raise DmpjnetError(
                f"--regular adds rows to a table with a row for each time, and {signal.path} is "
                "none. Drop --regular, or give it such a table."
            )
        return {}
    instants, roles = signal.survey.instants, signal.roles
    stations = signal.survey.stations(roles)
    times = timeline.with_clocks_set(instants, stations, [])
    wanted = [x for rows in timeline.rows_of(stations) for x in _gaps(times, rows, instants)]
    if not wanted:
        return {}
    examples = np.flatnonzero(times == instants.values)
    examples = examples[:: -(-len(examples) // _EXAMPLES)]
    needed = {*examples.tolist(), *(row for row, _, _ in wanted)}
    numbered = enumerate(data_rows(signal.sheet, roles))
    rows = {index: row for index, (_, row) in numbered if index in needed}
    columns, spellings = roles.when.columns, {}
    for column in columns:
        shown = [rows[k][column] for k in examples.tolist()]
        if instants.dated:
            spellings[column] = time_spelling.of_dates(shown, times[examples], len(columns) == 1)
        else:
            spellings[column] = time_spelling.of_numbers(signal.sheet.table.decimal)
    zones = {k: time_spelling.offset_of([rows[k][column] for column in columns]) for k in rows}
    added, lines, new_rows = defaultdict(list), signal.lines, []
    direction = 1 if times[-1] >= times[0] else -1
    in_order = (np.diff(direction * times) >= 0).all()
    for source, other, time in sorted(wanted, key=lambda entry: direction * entry[2]):
        row: Row = [None] * len(signal.sheet.columns)
        for column in roles.station or ():
            row[column] = rows[source][column]
        for column, spell in spellings.items():
            row[column] = spell(rows[source][column], times[source], time, zones[source])
        place = (direction * times).searchsorted(direction * time, "right") - 1
        added[int(lines[place if in_order else min(source, other)])].append(row)
        new_rows.append((row, time))
    _verify(signal, [rows[k] for k in examples.tolist()], times[examples], new_rows)
    margin = [None] * signal.sheet.columns.start
    return {line: [margin + row for row in new] for line, new in added.items()}


def note_on(added: Added) -> str:
    """Return a line that says what was added."""
    return f"{sum(map(len, added.values())):,} absent rows were added"


def _gaps(times: np.ndarray, rows: np.ndarray, instants: Instants) -> list[tuple[int, int, float]]:
    """Return the time of each row that one station lacks, after the rows before and after it."""
    import pandas as pd

    distinct, first = np.unique(times[rows], return_index=True)
    jumps, found = spacing.rhythm_of(distinct).jumps, []
    for gap in np.flatnonzero(jumps > 1):
        between = np.linspace(distinct[gap], distinct[gap + 1], jumps[gap] + 1)
        months = (between[1] - between[0]) / _MONTH
        if instants.dated and round(months) and abs(months / round(months) - 1) < _MONTHS_DIFFER:
            shift = instants.offset or 0
            start, end = (pd.Timestamp(x + shift, unit="s") for x in between[[0, -1]])
            at_ends = start.is_month_end and end.is_month_end
            later = (round(months) * k for k in range(len(between)))
            steps = (pd.offsets.MonthEnd(k) if at_ends else pd.DateOffset(months=k) for k in later)
            between = np.array([(start + step).timestamp() - shift for step in steps])
        elif instants.dated and between[1] - between[0] >= _SHORTEST_DAY:
            between = between[0] + DAY * np.round((between - between[0]) / DAY)
        elif instants.dated and not (distinct[gap : gap + 2] % 1).any():
            between = between.round()
        found += [(*rows[first[gap : gap + 2]].tolist(), time) for time in between[1:-1].tolist()]
    return found


def _verify(
    signal: TableSignal, examples: list[Row], times: np.ndarray, new: list[tuple[Row, float]]
) -> None:
    """Refuse unless the new rows, read as the file's are, have the times that were meant."""
    rows, meant = [*examples, *(row for row, _ in new)], np.array([*times, *(t for _, t in new)])
    written = [signal.roles.when.stamp(signal.sheet, row) for row in rows]
    for order in [signal.reading.dates] if signal.reading.dates else ["dmy", "mdy"]:
        with suppress(DmpjnetError):
            found = stamps.parse(signal.path, written, order).values
            if np.allclose(found, meant, rtol=1e-11, atol=_TOLERANCE * signal.timeline.clock.step):
                return
    raise DmpjnetError(
        f"--regular cannot write new times as {signal.path} does ('{written[0][:40]}'). Drop "
        "--regular, or write its times as in 2025-01-31 18:00."
    )
