"""The time and memory of `restore`: on a road network, and as sensors multiply. One thread."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import kept, run_alone, run_restore, save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.restoring.simulators.simulated import World

_CALL = """
import sys, time, numpy, dmpjnet
x = numpy.load(sys.argv[1])
dmpjnet.restore(x[:50, :5])
began = time.process_time()
dmpjnet.restore(x)
print(time.process_time() - began)
"""


def regions(nodes: int) -> np.ndarray:
    """2,000 noisy steps of weather in regions of 100 sensors, in no order."""
    random = np.random.default_rng(0)
    parts = [World(2000, 100, random).weather().astype(np.float32) for _ in range(nodes // 100)]
    series = random.permutation(np.hstack([part / part.std() for part in parts]), axis=1)
    return series + 0.5 * random.standard_normal(series.shape, np.float32)


def command(path: Path, series: np.ndarray) -> dict[str, float]:
    """Write a (time, node) series to `path`, and measure `dmpjnet restore` on it."""
    np.save(path, series)
    return run_restore(path, "--layout", "time-node")


def main() -> None:
    speeds = np.loadtxt(locate_data("pemsd7m", None), delimiter=",")[:1500]
    speeds += 40 * np.random.default_rng(0).standard_normal(speeds.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.npy")
        whole = command(path, speeds)
        printed, _, peak = run_alone(["-c", _CALL, path])
        rows = [
            {"case": "PEMSD7(M), the call", "cpu_seconds": float(printed), "peak_mb": peak},
            {"case": "PEMSD7(M), the command"} | whole,
        ]
        for nodes in (2000, 20_000):
            figures = kept(f"many_sensors/{nodes}", lambda n=nodes: command(path, regions(n)))
            rows.append({"case": f"{nodes:,} sensors, 2,000 steps"} | figures)
    save("many_sensors", rows)


if __name__ == "__main__":
    main()
