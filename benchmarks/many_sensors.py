"""The time and memory of `restore`: beside release 0.1.0, and as sensors multiply. One thread."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import kept, release, run_alone, save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.simulated import World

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


def command(path: Path, **environment: str) -> dict[str, float]:
    """`dmpjnet restore` on a file, from start to end."""
    words = "-m", "dmpjnet", "restore", path, "-o", path.with_stem("out"), "--overwrite"
    _, seconds, peak = run_alone([*words, "--layout", "time-node"], **environment)
    return {"cpu_seconds": seconds, "peak_mb": peak}


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.npy")
        speeds = np.loadtxt(locate_data("pemsd7m", None), delimiter=",")[:1500]
        np.save(path, speeds + 40 * np.random.default_rng(0).standard_normal(speeds.shape))
        for name, environment in (("0.1.0", {"PYTHONPATH": str(release())}), ("now", {})):
            printed, _, peak = run_alone(["-c", _CALL, path], **environment)
            rows.append(
                {
                    "case": f"PEMSD7(M), the call, {name}",
                    "cpu_seconds": float(printed),
                    "peak_mb": peak,
                }
            )
            rows.append({"case": f"PEMSD7(M), the command, {name}"} | command(path, **environment))
        for nodes in (2000, 20_000):

            def measure(nodes: int = nodes) -> dict[str, float]:
                np.save(path, regions(nodes))
                return command(path)

            rows.append(
                {"case": f"{nodes:,} sensors, 2,000 steps"} | kept(f"many_sensors/{nodes}", measure)
            )
    save("many_sensors", rows)


if __name__ == "__main__":
    main()
