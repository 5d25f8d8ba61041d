"""The elapsed time of restoring 100 small files in one command, and in a command for each."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import save
from dmpjnet.datamodules.catalogue import locate_data

FILES, TIMED_ALONE, STEPS, SENSORS, GAP_SHARE = 100, 10, 144, 4, 0.03


def seconds(*words: object) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "dmpjnet", "restore", *map(str, words)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    speeds = np.loadtxt(locate_data("pemsd7m", None), delimiter=",")
    speeds[np.random.default_rng(0).random(speeds.shape) < GAP_SHARE] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(FILES)]
        for k, path in enumerate(paths):
            np.savetxt(path, speeds[10 * k :][:STEPS, k : k + SENSORS], "%.1f", ",")
        each = sum(seconds(x, "-o", Path(folder, "each", x.name)) for x in paths[:TIMED_ALONE])
        times = {
            f"a command for each, from {TIMED_ALONE} of them": each * FILES / TIMED_ALONE,
            "one command": seconds(*paths, "-o", Path(folder, "all")),
        }
    save("many_files", [{"case": case, "seconds": value} for case, value in times.items()])


if __name__ == "__main__":
    main()
