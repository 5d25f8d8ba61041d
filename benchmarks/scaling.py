"""How time and memory grow. Each case gets a new process, one thread and an empty cache."""

import argparse
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import av
import h5py
import numpy as np

import dmpjnet
from benchmarks.common import RESULTS, read, save
from dmpjnet import graphs
from dmpjnet.commands.main import main as command
from dmpjnet.datamodules.loading import load_data
from dmpjnet.settings import Settings
from dmpjnet.training.run import train

COVID = "covid/covid19-usa.mat"


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _series(steps: int, nodes: int) -> np.ndarray:
    random = np.random.default_rng(0)
    waves = np.sin(
        np.arange(steps, dtype=np.float32)[:, None] / 20 + random.random(nodes, np.float32)
    )
    return waves + random.standard_normal((steps, nodes), np.float32)


def _peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _write_data(nodes: int, steps: int) -> np.ndarray:
    """Write data.npz, and return the Laplacian of its graph."""
    points = np.random.default_rng(0).uniform(100, 200, (nodes, 2))
    np.savez("data.npz", data=_series(steps, nodes), position=points)
    return graphs.shift_operator(graphs.from_coordinates(points))


def libraries() -> dict[str, float]:
    """Nothing but the imports, which every peak includes."""
    return {}


def training(nodes: int, window: int, steps: int, epochs: int) -> dict[str, float]:
    """Set-up and a paper-protocol epoch of DMPJFRFT-I-I, in batches of 4."""
    shift = _write_data(nodes, steps)
    setup = _seconds(lambda: dmpjnet.DMPJFRFT(shift, window))
    base = Settings(
        data="data.npz", model="dmpjfrft-i-i", protocol="paper", steps=steps, window=window
    )

    def run(count: int, out: str) -> float:
        return _seconds(lambda: train(replace(base, epochs=count, out=out), quiet=True))

    # The first run pays for what is done once in a process; the others differ only in epochs.
    run(1, "first")
    peak = _peak_mb()
    epoch = (run(1 + epochs, "long") - run(1, "short")) / epochs
    batches = math.ceil(0.64 * steps / window / 4)
    # Multiplications: 11 products over nodes, and 6 with the real 2T×2T matrix over time.
    products = 11 * nodes**2 * window + 6 * (2 * window) ** 2 * nodes
    return {
        "setup_seconds": setup,
        "seconds": epoch,
        "step_ms": 1e3 * epoch / batches,
        "epoch_products": 4.0 * batches * products,
        "peak_mb": peak,
    }


def processes(count: int, epochs: int = 20) -> dict[str, float]:
    """An epoch as in `training`, on 1,000 nodes, shared out over processes on this machine."""
    dmpjnet.DMPJFRFT(_write_data(1000, 3000))  # so that both runs find the basis in the cache
    flags = "train --data data.npz --model dmpjfrft-i-i --protocol paper --steps 3000"
    flags += f" --trainer.devices {count} --trainer.strategy ddp" if count > 1 else ""

    def run(length: int) -> float:
        line = [sys.executable, "-m", "dmpjnet", *flags.split(), f"--epochs={length}"]
        return _seconds(lambda: subprocess.run(line, check=True, capture_output=True))

    return {"seconds": (run(1 + epochs) - run(1)) / epochs}


def covid(model: str) -> dict[str, float]:
    """The 3,340-node graph: building a model beside one float64 `eigh`, then training it."""
    settings = Settings(data=COVID, model=model, epochs=1, part_size=0, out="run")
    data = load_data(settings)
    shift = graphs.shift_operator(data.adjacency)

    def build() -> None:
        dmpjnet.SeriesRestorer(model, part_size=0).prepare(data)

    figures = {
        "eigh_seconds": _seconds(partial(np.linalg.eigh, shift)),
        "setup_seconds": _seconds(build),
        "cached_seconds": _seconds(build),
    }
    data = shift = None  # or they would count towards the peak
    return figures | {"seconds": _seconds(lambda: train(settings, quiet=True))}


def restoring(suffix: str, length: int) -> dict[str, float]:
    """`dmpjnet restore` on 144 sensors with a checkpoint, or on 96×64 video."""
    source = f"in{suffix}"
    if suffix == ".mp4":
        with av.open(source, "w") as file:
            stream: Any = file.add_stream("libx264", rate=25, width=96, height=64)
            for _ in range(length):
                pixels = np.random.randint(0, 255, (64, 96, 3), np.uint8)
                file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)))
            file.mux(stream.encode(None))
    elif suffix == ".h5":
        with h5py.File(source, "w") as arrays:
            stored = arrays.create_dataset("data", (length, 144), np.float32)
            for start in range(0, length, 1000):
                stored[start : start + 1000] = _series(1000, 144)
    else:
        with Path(source).open("w") as text:
            for _ in range(length // 1000):
                np.savetxt(text, _series(1000, 144), "%.2f", ",")
    flags = [] if suffix == ".mp4" else ["--checkpoint", "dmpjfrft-adaptive.weather"]
    return {"seconds": _seconds(lambda: command(["restore", source, "-o", f"out{suffix}", *flags]))}


def _alone(case: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["DMPJNET_CACHE"] = folder
        figures = case(*arguments)
    return {"peak_mb": _peak_mb()} | figures


CASES: dict[str, dict[str, tuple[Any, ...]]] = {
    "growth": {
        "libraries alone": (libraries,),
        "200 nodes, window 6, 3,000 steps": (training, 200, 6, 3000, 50),
        "10× the nodes": (training, 2000, 6, 3000, 4),
        "10× the window": (training, 200, 60, 3000, 100),
        "10× the steps": (training, 200, 6, 30_000, 6),
    },
    "large graph": {model: (covid, model) for model in ("dmpjfrft-i-i", "dmpjfrft-adaptive")},
    "long files": {
        "CSV, 3,000 steps": (restoring, ".csv", 3000),
        "CSV, 30,000 steps": (restoring, ".csv", 30_000),
        "HDF5, 5,000 steps": (restoring, ".h5", 5000),
        "HDF5, 50,000 steps": (restoring, ".h5", 50_000),
        "video, 32 frames": (restoring, ".mp4", 32),
        "video, 320 frames": (restoring, ".mp4", 320),
    },
    "processes": {"1": (processes, 1), "2": (processes, 2)},
}


def main() -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(CASES), help="remake one group, and keep the others")
    only = parser.parse_args().only
    rows: list[dict[str, Any]] = []
    for group, cases in CASES.items():
        if only not in (None, group):
            rows += [row for row in read(RESULTS / "scaling.csv") if row["group"] == group]
            continue
        for name, case in cases.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append({"group": group, "case": name} | pool.submit(_alone, *case).result())
            print(rows[-1], flush=True)
    save("scaling", rows)


if __name__ == "__main__":
    main()
