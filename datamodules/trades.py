"""Real records from many trades, which `universal` also trains on: servers, tides, floods, hearts.

`trades.csv` pins each file, and names its header lines, its columns of readings, and a slice of its
rows that leaves out faults and needless oversampling.
"""

import csv
from importlib.resources import files
from pathlib import Path

import numpy as np

from dmpjnet.datamodules.catalogue import GITHUB, Download, data_root
from dmpjnet.errors import DmpjnetError, first_line

FOLDER = "trades"
CREDIT = (
    "NAB (Numenta, MIT); a tide gauge via ioos_qc (Apache-2.0); soil via flagit (MIT); biosignals "
    "via BioSPPy (BSD); NREL's weather via pvanalytics (MIT) and pvlib (BSD); an office "
    "(Candanedo and Feldheim 2016, CC BY 4.0); USGS streamflow via NeuralHydrology (BSD); "
    "Melbourne's pedestrians via Prophet (MIT)"
)


def _table() -> list[dict[str, str]]:
    text = files(__package__).joinpath("trades.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def downloads() -> list[Download]:
    """Return where each file comes from."""
    url = GITHUB + "/{repository}/{commit}/{path}"
    return [Download(url.format(**row), row["blob_id"]) for row in _table()]


def records(data_dir: str | None) -> dict[str, np.ndarray]:
    """Read the (time, node) readings of those files that have been downloaded."""
    found = {}
    for row in _table():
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
