"""What `dmpjnet.clean` does, with no flags, to published files whose readings are true."""

from typing import Any

import numpy as np
import pandas as pd

import dmpjnet
from benchmarks.common import save
from benchmarks.true_files import part_from_flags, true_files
from dmpjnet.restoring.rules.flags import FAULTS, Flag

#: A file is harmed if a column's RMS move is this share of its standard deviation, or if its peak
#: falls by this share of its height.
MOVED, PEAK_LOST = 0.1, 0.05


def harm(frame: pd.DataFrame) -> dict[str, Any]:
    """The worst of a file's columns, on the cells that had readings."""
    result, before = dmpjnet.clean(frame), frame.select_dtypes("number")
    before = before.loc[:, before.std() > 0]
    after = result.data[before.columns].where(before.notna())
    moves = np.sqrt(((after - before) ** 2).mean()) / before.std()
    # The height is over zero, or over the median of a column that is mostly negative.
    lost = (before.max() - after.max()) / (before.max() - before.median().clip(upper=0))
    flags = result.flags.to_numpy()
    return {
        "readings": int(before.count().sum()),
        "mended": int(np.sum(flags & FAULTS != 0)),
        "suspects": int(np.sum(flags & Flag.SUSPECT != 0)),
        "denoised": int(np.sum(flags & Flag.NOISE != 0)),
        "moved": float(moves.max()),
        "peak_lost": float(lost.max()),
        "harmed": bool(moves.max() >= MOVED or lost.max() >= PEAK_LOST),
    }


def main() -> None:
    part, rows = part_from_flags(__doc__), []
    for entry, frame in true_files(part):
        rows.append({"file": entry["name"]} | harm(frame))
        print(*(f"{x:.3f}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    if part == "test":
        save("harm", rows)


if __name__ == "__main__":
    main()
