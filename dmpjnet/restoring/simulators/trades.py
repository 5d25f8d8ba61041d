"""Real records from many trades, which `universal` also trains on: servers, tides, floods, hearts.

`trades.csv` pins each file, and names its header lines, its columns of readings, and a slice of its
rows that leaves out faults and needless oversampling.
"""

from pathlib import Path

import numpy as np

from dmpjnet.datamodules.catalogue import Download, data_root, pinned
from dmpjnet.errors import DmpjnetError, first_line

FOLDER = "trades"
CREDIT = (
    "NAB (Numenta, MIT); a tide gauge via ioos_qc (Apache-2.0); soil via flagit (MIT); biosignals "
    "via BioSPPy (BSD); NREL's weather via pvanalytics (MIT) and pvlib (BSD); an office "
    "(Candanedo and Feldheim 2016, CC BY 4.0); USGS streamflow via NeuralHydrology (BSD); "
    "Melbourne's pedestrians via Prophet (MIT)"
)


def downloads() -> list[Download]:
    """Return where each file comes from."""
    return [Download.of(row) for row in pinned(__package__, "trades.csv")]


def records(data_dir: str | None) -> dict[str, np.ndarray]:
    """Read the (time, node) readings of those files that have been downloaded."""
    found = {}
    for row in pinned(__package__, "trades.csv"):
        if (path := data_root(data_dir) / FOLDER / Path(row["path"]).name).is_file():
            try:
                text = path.read_text(encoding="utf-8")
                lines = text.splitlines()[int(row["header_lines"]) :]
                delimiter, columns = "," if "," in lines[0] else None, row["columns"].split()
                values = np.genfromtxt(lines, delimiter=delimiter, usecols=[*map(int, columns)])
            except (ValueError, IndexError) as error:
                raise DmpjnetError(
                    f"{path} is damaged ({first_line(error)}). Delete it, and run "
                    "'dmpjnet download corpus'."
                ) from error
            rows = slice(*(int(bound) if bound else None for bound in row["rows"].split(":")))
            found[path.stem] = values.reshape(len(values), -1)[rows]
    return found
