"""The table of events: write it for the user, and read it back as their decisions."""

import csv
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some, suggestion
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.sheet import open_table
from dmpjnet.formats.containers.tables import Frame, Table
from dmpjnet.formats.guards import TABLES, check_file, parsing
from dmpjnet.formats.series.clock import moment
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules.evidence import Evidence
from dmpjnet.restoring.rules.flags import REASONS
from dmpjnet.restoring.settings import ACTIONS
from dmpjnet.settings import Reading

#: Spreadsheets rewrite dates, so these columns are what ties a row to the input.
_TIES = ("reading", "step", "steps")
COLUMNS = ("sensor", "start", "end", "reason", "size", "action", "evidence", *_TIES, "version")
VERSION = 1
_NEEDED = ("sensor", "action", *_TIES)
_DIGITS = 1e-3  # of a reading; a spreadsheet saves it as it shows it
_MINUTE = 60  # seconds; and it may drop a time's seconds


def _row(state: State, event: Event, start: object, end: object) -> list[Any]:
    name, steps = state.sensors[event.node].name, event.stop - event.start
    verdict = event.reason, float(f"{event.size:.4g}"), event.action, str(event.evidence)
    return [name, start, end, *verdict, float(event.reading), event.start, steps, VERSION]


def events_frame(state: State) -> Any:
    """Return the events as a DataFrame, whose times are timestamps if the series has dates."""
    import pandas as pd

    instants = state.clock.instants

    def time(step: int) -> object:
        value = float(instants.values[step])
        plain = value if value % 1 else int(value)
        return moment(value, instants.offset) if instants.dated else plain

    rows = [_row(state, event, time(event.start), time(event.stop - 1)) for event in state.events]
    return pd.DataFrame(rows, columns=COLUMNS)


def write_events(state: State, target: Path) -> None:
    """Write the events as CSV."""
    with target.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer, label = csv.writer(file, lineterminator="\n"), state.clock.label
        writer.writerow(COLUMNS)
        for event in state.events:
            name, *rest = _row(state, event, label(event.start), label(event.stop - 1))
            writer.writerow([cells.inert(name, "."), *rest])


def read_decisions(given: Any, state: State) -> list[Event]:
    """Read a file or a DataFrame of events, and refuse it unless each row fits the series."""
    if hasattr(given, "iloc"):
        if not len(given):
            return []
        table: Table = Frame(given, "decisions")
    elif check_file(path := Path(given).expanduser()) in TABLES:
        table = open_table(path, Reading())
    else:
        raise DmpjnetError(f"{path} is no table. Give --decisions the file that --events wrote.")
    with parsing(table.path):
        rows = [(line, row) for line, row in table.rows() if any(map(cells.text, row))]
    words = [[cells.text(cell).lower() for cell in row] for _, row in rows]
    header = next((k for k, row in enumerate(words) if "action" in row), 0)  # under any title
    names = words[header] if words else []
    if lacking := [name for name in _NEEDED if name not in names]:
        raise DmpjnetError(
            f"{table.path} lacks the column {some(lacking)}. Write it with --events, and edit only "
            "its column 'action'."
        )
    nodes = {cells.identifier(sensor.name): node for node, sensor in enumerate(state.sensors)}
    found = []
    for line, row in rows[header + 1 :]:
        entry = dict.fromkeys(COLUMNS, "") | dict(zip(names, row, strict=False))
        event = _decision(entry, nodes, state, table.decimal, f"{table.path}, line {line}")
        found.append((event.node, event.start, line, event))
    for (*_, one, first), (*_, two, second) in pairwise(sorted(found)):
        if first.node == second.node and second.start < first.stop:
            raise DmpjnetError(f"{table.path}: lines {one} and {two} overlap. Delete one of them.")
    return [event for *_, event in found]


def _decision(
    entry: dict[str, Any], nodes: dict[str, int], state: State, decimal: str, where: str
) -> Event:
    def misfit(cause: str) -> DmpjnetError:
        return DmpjnetError(
            f"{where} does not fit {state.name}: {cause}. Write --events anew from this input, "
            "with the same flags, and edit only its column 'action'."
        )

    def number(name: str) -> float:
        value = cells.number(entry[name], decimal)
        return np.nan if value is None else value

    action, sensor = cells.text(entry["action"]).lower(), cells.identifier(entry["sensor"])
    if number("version") > VERSION:
        raise DmpjnetError(f"{where} was written by a later release. Upgrade dmpjnet.")
    if action not in ACTIONS:
        raise DmpjnetError(
            f"{where}: '{action[:40]}' is no action.{suggestion(action, ACTIONS)} Write one of "
            f"{some(ACTIONS)}."
        )
    if sensor not in nodes:
        raise misfit(f"it has no sensor '{sensor[:40]}'")
    start, stop = number("step"), number("step") + number("steps")
    if not 0 <= start < stop <= len(state.values) or start % 1 or stop % 1:
        raise misfit(f"its steps are not among the {len(state.values):,} that there are")
    reason = cells.text(entry["reason"]).lower()
    reason = reason if reason in (*REASONS.values(), "line") else "spike"
    event = Event(nodes[sensor], int(start), int(stop), reason, Evidence.DECIDED, action)
    readings = state.values[event.start : event.stop, event.node]
    if not np.isclose(readings, number("reading"), _DIGITS, 0).any():
        raise misfit(f"'{sensor[:40]}' does not read {cells.text(entry['reading'])[:20]} there")
    for column, step in (("start", event.start), ("end", event.stop - 1)):
        if _differs(entry[column], state, step):
            raise misfit(f"that run has its {column} at {state.clock.label(step)}")
    return event


def _differs(written: Any, state: State, step: int) -> bool:
    """Tell whether a time is plainly not that of a step. One that was respelled is let pass."""
    import pandas as pd

    instants = state.clock.instants
    when = pd.to_datetime(cells.text(written), format="ISO8601", utc=True, errors="coerce")
    if not instants.dated or pd.isna(when):
        return False
    apart = when.timestamp() - instants.values[step]
    return bool(min(abs(apart), abs(apart - (instants.offset or 0))) >= _MINUTE)
