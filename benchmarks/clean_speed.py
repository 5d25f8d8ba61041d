"""The CPU time of `dmpjnet.clean` on one thread. --against times an earlier commit beside it."""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import RESULTS, release, run_alone, save
from dmpjnet.datamodules.catalogue import locate_data

ROUNDS, SIGMA, GAP_SHARE, GAP_LENGTH = 5, 5.0, 0.1, 12
# The first, small call keeps imports out of the timing.
_CALL = """
import sys, time, numpy, pandas, dmpjnet
path = sys.argv[1]
data = numpy.load(path) if path.endswith(".npy") else pandas.read_parquet(path)
dmpjnet.clean(numpy.random.default_rng(0).random((100, 3)))
began = time.process_time()
dmpjnet.clean(data)
print(time.process_time() - began)
"""


def cases() -> dict[str, Any]:
    """The data to restore, by name."""
    thermometers = locate_data("owners/five_thermometers.csv", None)
    speeds = np.loadtxt(locate_data("pemsd7m", None), delimiter=",")
    random = np.random.default_rng(0)
    noisy = speeds + SIGMA * random.standard_normal(speeds.shape)
    single = random.random(speeds.shape) < GAP_SHARE
    runs = (random.random(speeds[::GAP_LENGTH].shape) < GAP_SHARE).repeat(GAP_LENGTH, 0)
    return {
        "five thermometers, with dates as text": pd.read_csv(thermometers),
        "five thermometers, indexed by time": pd.read_csv(
            thermometers, index_col=0, parse_dates=True
        ),
        "PEMSD7(M), with single gaps": np.where(single, np.nan, noisy),
        f"PEMSD7(M), with gaps of {GAP_LENGTH} steps": np.where(runs, np.nan, noisy),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also print how much faster we are")
    against = parser.parse_args().against
    trees = [RESULTS.parent.parent, *([release(against)] if against else [])]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, data in cases().items():
            if isinstance(data, np.ndarray):
                np.save(path := Path(folder, "data.npy"), data)
            else:
                data.to_parquet(path := Path(folder, "data.parquet"))
            rounds = [
                [float(run_alone(["-c", _CALL, path], PYTHONPATH=str(tree))[0]) for tree in trees]
                for _ in range(ROUNDS)
            ]
            ours, *theirs = map(statistics.median, zip(*rounds, strict=True))
            rows.append({"case": name, "steps": len(data), "cpu_seconds": ours})
            ratios = (f", {x / ours:.2f} times as fast as {against} ({x:.1f} s)" for x in theirs)
            print(f"{name}: {ours:.1f} s", *ratios, sep="", flush=True)
    save("clean_speed", rows)


if __name__ == "__main__":
    main()
