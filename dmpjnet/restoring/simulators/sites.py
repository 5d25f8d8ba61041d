"""What the dataset `corpus` downloads: real records of single sites, such as servers and tides.

`sites.csv` pins each file, and names its header lines, its columns of readings, and a slice of its
rows that leaves out faults and needless oversampling.
"""

from pathlib import Path

import numpy as np

from dmpjnet.datamodules.catalogue import WEATHER, Dataset, Download, pinned
from dmpjnet.errors import DmpjnetError, first_line

_FILES = pinned(__package__, "sites.csv")
CORPUS = Dataset(
    WEATHER,  # the one part that is always there
    credit="NAB (Numenta, MIT); a tide gauge via ioos_qc (Apache-2.0); soil via flagit (MIT); "
    "biosignals via BioSPPy (BSD); NREL's weather via pvanalytics (MIT) and pvlib (BSD); an office "
    "(Candanedo and Feldheim 2016, CC BY 4.0); USGS streamflow via NeuralHydrology (BSD); "
    "Melbourne's pedestrians via Prophet (MIT)",
    downloads=[Download.of(row) for row in _FILES],
    folders=("sites", "trades"),  # corpus/ is for the user's networks; trades/ is the former name
    module="dmpjnet.restoring.simulators.corpus:CorpusData",
)


def records(data_dir: str | None) -> dict[str, np.ndarray]:
    """Read the (time, node) readings of those files that have been downloaded."""
    found = {}
    for row in _FILES:
        if (path := CORPUS.folder("corpus", data_dir) / Path(row["path"]).name).is_file():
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
