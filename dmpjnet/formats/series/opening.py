"""Open a signal of any format."""

from importlib.util import find_spec
from pathlib import Path

import h5py

from dmpjnet import formats
from dmpjnet.formats.guards import NETCDF, TABLES, check_file, check_sensors, parsing
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.settings import Reading


def open_signal(
    path: Path, reading: Reading, nodes: int | None = None, used: int | None = None
) -> SignalFile:
    """Open a series. `nodes`, the size of its graph or checkpoint, tells which axis is time.

    If only so many steps are `used`, its `values` may stop anywhere after them.
    """
    signal: SignalFile
    ids = formats.read_ids(Path(reading.ids).expanduser(), reading) if reading.ids else None
    nodes = len(ids) if ids else nodes
    if check_file(path) in TABLES:
        signal = formats.open_table_signal(path, reading, nodes, used)
    elif _is_netcdf(path):
        signal = formats.open_netcdf(path, reading)
    else:
        signal = formats.open_array_signal(path, reading, nodes)
    check_sensors(path, signal.nodes)
    if used:
        signal.use_first(used)
    if ids:
        signal.name_sensors(ids, reading.ids)
    return signal


def _is_netcdf(path: Path) -> bool:
    """Whether a file is one by its suffix, or is HDF5 that says so and can be read as one."""
    if path.suffix.lower() in NETCDF:
        return True
    if not h5py.is_hdf5(path) or not find_spec("netCDF4"):
        return False
    with parsing(path), h5py.File(path) as file:
        scaled = any("DIMENSION_LIST" in item.attrs for item in file.values() if item is not None)
        return scaled and "_NCProperties" in file.attrs
