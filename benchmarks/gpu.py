"""Time each model on a CUDA GPU, and on one thread of the same machine's CPU.

A training step is the loss, its gradients and Adam, on the model's usual batch, which is cut
beforehand. Restoring takes the test part of `pemsd7m`, or 16 frames of 320×180.
"""

import argparse
import copy
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device

import dmpjnet
from benchmarks.common import save
from dmpjnet.media import VIDEO
from dmpjnet.models import zoo
from dmpjnet.models.loading import RESTORERS
from dmpjnet.models.registry import FOR_GAPS
from dmpjnet.settings import DEFAULT_MODEL

VIDEO_MODELS = ("dmpjfrft-adaptive", "universal", "dmpjfrft-i-i", "chebynet")
_SECONDS = 0.25  # for which each piece of work is repeated


def milliseconds(work: Callable[[], object], warm_ups: int) -> float:
    """The median time on the clock, until the GPU is done."""
    seconds: list[float] = []
    while sum(seconds[warm_ups:]) < _SECONDS:
        began = time.perf_counter()
        work()
        torch.cuda.synchronize()
        seconds.append(time.perf_counter() - began)
    return 1e3 * statistics.median(seconds[warm_ups:])


def measured(model: Any, data: Any, device: str) -> dict[str, float | None]:
    examples = data.training_batch(model.batching, 0, 0), data.items("test")[0]()
    batch, item = move_data_to_device(examples, device)
    model, on_gpu = copy.deepcopy(model).to(device).eval(), device == "cuda"
    with torch.no_grad():
        restoring = milliseconds(lambda: model.estimate(item, overlap=True), warm_ups=on_gpu)
    training = None
    if weights := list(model.train().parameters()):
        optimiser = torch.optim.Adam(weights, fused=True)

        def step() -> None:
            model.loss(batch)["loss"].backward()
            optimiser.step()
            optimiser.zero_grad()

        training = milliseconds(step, warm_ups=1 + 2 * on_gpu)
    return {f"step_{device}": training, f"restore_{device}": restoring}


def row(name: str, data: Any) -> dict[str, Any]:
    video = data.medium == VIDEO
    if name == "universal":  # what it does depends on what it finds, so it needs its weights
        model = dmpjnet.load_pretrained(zoo.VIDEO_MODEL if video else zoo.SERIES_MODEL)
    else:
        model = RESTORERS[data.medium](name)
    model.prepare(data)
    times = measured(model, data, "cpu") | measured(model, data, "cuda")
    print(found := {"data": "video" if video else "pemsd7m", "model": name} | times, flush=True)
    return found


def other_tasks() -> list[dict[str, Any]]:
    """A row for the models that differ most, on each task."""
    series = partial(dmpjnet.SeriesDataModule, "pemsd7m")
    roads = series().adjacency
    closed = [roads * (np.arange(len(roads)) % 24 != hour) for hour in range(24)]
    hourly = dmpjnet.GraphSequence([np.minimum(x, x.T) for x in closed], np.arange(1728) // 12 % 24)
    tasks = {
        "forecast": (series(task="forecast"), (DEFAULT_MODEL, "stid")),
        "unseen nodes": (series(hide="nodes:0.25"), (DEFAULT_MODEL, "gcn")),
        "graph blur": (series(degrade="graph-blur:1", sigma=1), (DEFAULT_MODEL,)),
        "changing graph": (series(hourly), ("dmpjfrft-i-i", "gcn")),
    }
    return [
        row(name, data) | {"model": f"{name}, {task}"}
        for task, (data, names) in tasks.items()
        for name in names
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", action="store_true", help="time the tasks beside denoising")
    torch.set_num_threads(1)
    if parser.parse_args().tasks:
        save("gpu_tasks", other_tasks())
        return
    noisy = dmpjnet.SeriesDataModule("pemsd7m")
    gappy = dmpjnet.SeriesDataModule("pemsd7m", hide="point:0.2")
    rows = [row(name, gappy if name in FOR_GAPS else noisy) for name in dmpjnet.list_models()]
    footage = dmpjnet.VideoDataModule("video/clips/01_dog.mp4", size=180, steps=80)
    save("gpu", rows + [row(name, footage) for name in VIDEO_MODELS])


if __name__ == "__main__":
    main()
