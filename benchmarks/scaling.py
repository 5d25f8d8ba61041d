"""How time and memory grow. Each case gets a new process, one thread and an empty cache."""

import math
import os
import resource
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
from benchmarks.common import save
from dmpjnet import graphs
from dmpjnet.commands.main import main as command
from dmpjnet.datamodules.sources import load_source
from dmpjnet.runs.train import train
from dmpjnet.settings import Settings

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


def training(nodes: int, window: int, steps: int) -> dict[str, float]:
    """Set-up and one paper-protocol epoch of DMPJFRFT-I-I, in batches of 4."""
    points = np.random.default_rng(0).uniform(100, 200, (nodes, 2))
    np.savez("data.npz", data=_series(steps, nodes), position=points)
    shift = graphs.shift_operator(graphs.from_coordinates(points))
    setup = _seconds(lambda: dmpjnet.DMPJFRFT(shift, window))
    base = Settings(
        data="data.npz", model="dmpjfrft-i-i", protocol="paper", steps=steps, window=window
    )
    # The first run pays for what is done once in a process; the others differ only in epochs.
    _, short, long = (
        _seconds(partial(train, replace(base, epochs=epochs, out=f"run{index}"), quiet=True))
        for index, epochs in enumerate((1, 1, 5))
    )
    epoch = (long - short) / 4
    batches = math.ceil(0.64 * steps / window / 4)
    return {"setup_seconds": setup, "seconds": epoch, "step_ms": 1e3 * epoch / batches}


def covid(model: str) -> dict[str, float]:
    """One epoch on the 3,340-node graph, set-up included."""
    settings = Settings(data=COVID, model=model, epochs=1, out="run")
    return {"seconds": _seconds(lambda: train(settings, quiet=True))}


def covid_setup() -> dict[str, float]:
    """The basis of that graph beside one float64 `eigh`, and then from the cache."""
    shift = graphs.shift_operator(load_source(Settings(data=COVID)).adjacency)
    return {
        "eigh_seconds": _seconds(lambda: np.linalg.eigh(shift)),
        "setup_seconds": _seconds(lambda: dmpjnet.DMPJFRFT(shift)),
        "cached_seconds": _seconds(lambda: dmpjnet.DMPJFRFT(shift)),
    }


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
    return figures | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


CASES: dict[str, tuple[Any, ...]] = {
    "200 nodes, window 6, 3,000 steps": (training, 200, 6, 3000),
    "10× the nodes": (training, 2000, 6, 3000),
    "10× the window": (training, 200, 60, 3000),
    "10× the steps": (training, 200, 6, 30_000),
    "covid, basis": (covid_setup,),
    "covid, dmpjfrft-i-i": (covid, "dmpjfrft-i-i"),
    "covid, dmpjfrft-adaptive": (covid, "dmpjfrft-adaptive"),
    "CSV, 3,000 steps": (restoring, ".csv", 3000),
    "CSV, 30,000 steps": (restoring, ".csv", 30_000),
    "HDF5, 5,000 steps": (restoring, ".h5", 5000),
    "HDF5, 50,000 steps": (restoring, ".h5", 50_000),
    "video, 32 frames": (restoring, ".mp4", 32),
    "video, 320 frames": (restoring, ".mp4", 320),
}


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    context = get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.scaling"])
    rows = []
    for name, case in CASES.items():
        with ProcessPoolExecutor(1, context) as pool:
            rows.append({"case": name} | pool.submit(_alone, *case).result())
        print(rows[-1], flush=True)
    save("scaling", rows)


if __name__ == "__main__":
    main()
