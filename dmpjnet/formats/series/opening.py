"""Open a signal file of any format."""

from pathlib import Path

from dmpjnet.formats.containers.arrays import Hdf5, open_arrays
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import open_table
from dmpjnet.formats.guards import TABLES, check_file
from dmpjnet.formats.series.array_signals import ArraySignal, PandasFrame
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.formats.series.table_roles import assign_roles
from dmpjnet.formats.series.table_signals import LongTable, TransposedTable, WideTable
from dmpjnet.settings import Reading

_LAYOUTS = {"time-node": WideTable, "node-time": TransposedTable, "long": LongTable}


def open_signal(path: Path, reading: Reading, nodes: int | None = None) -> SignalFile:
    """Open a series. `nodes`, the size of its graph or checkpoint, tells which axis is time."""
    signal: SignalFile
    if check_file(path) in TABLES:
        sheet = Sheet(open_table(path, reading))
        roles = assign_roles(sheet, reading, nodes)
        signal = _LAYOUTS[roles.layout](sheet, roles, reading)
    elif isinstance(arrays := open_arrays(path), Hdf5) and arrays.frames:
        signal = PandasFrame(arrays, reading)
    else:
        signal = ArraySignal(arrays, reading, nodes)
    signal.notes += signal.timeline.notes
    return signal
