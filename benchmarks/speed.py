"""Time the filter, the temporal transform and training, each beside its yardsticks.

dense: builds each step's N×N fractional matrix and its inverse on every call.
floor: only the real N×N products that the filter needs, 6 forward and 5 backward.
"""

import argparse
import tempfile
from collections import UserList
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch_frft.dfrft_module import dfrft

import dmpjnet
from benchmarks.common import RESULTS, race, read, save, timed
from dmpjnet import graphs
from dmpjnet.datamodules.loading import load_data
from dmpjnet.settings import Settings
from dmpjnet.training.run import train
from dmpjnet.transforms import planes

NODES, WINDOW = 228, 6
STEPS, STEP_ROUNDS = 640, 15
BARE, PLAIN = "bare Lightning", "plain loop"
#: The task, its yardstick, and the seconds of both in each round.
Timing = tuple[str, str, dict[str, list[float]]]


def dense_filter(network: Any, adjacency: np.ndarray) -> Callable[[Tensor], Tensor]:
    """The paper's formulas as written, on the parameters of `network`."""
    transform = network.transform
    shift = graphs.shift_operator(adjacency, "lap")
    values, vectors = torch.linalg.eig(dmpjnet.GFT(shift).double().matrix())
    dual = torch.linalg.inv(vectors).cfloat()
    logarithms, vectors = values.log().cfloat(), vectors.cfloat()
    modes = transform.time.vectors.value.cfloat()

    def apply(x: Tensor) -> Tensor:
        def graph(sign: int, columns: Tensor) -> Tensor:
            orders = transform.graph_orders.T
            matrices = (vectors * (sign * orders * logarithms).exp()[:, None]) @ dual
            return torch.einsum("tij,bjt->bit", matrices, columns)

        def time(sign: int) -> Tensor:
            turns = sign * transform.time_orders * transform.time.angles.value
            return (modes * torch.exp(1j * turns)) @ modes.T

        spectrum = graph(1, x.cfloat()) @ time(1).T
        return graph(-1, (planes.to_complex(network.gain).T * spectrum) @ time(-1).T).real

    return apply


def floor(batch: int, products: int) -> Callable[[], None]:
    """`products` real N×N products on a batch."""
    basis, rows = torch.randn(NODES, NODES), torch.randn(batch * WINDOW, NODES)
    result = torch.empty_like(rows)

    def run() -> None:
        for _ in range(products):
            torch.mm(rows, basis, out=result)

    return run


def time_filter() -> list[Timing]:
    adjacency = graphs.from_coordinates(np.random.default_rng(0).random((NODES, 2)))
    network: Any = dmpjnet.create_model("dmpjfrft-i-i", adjacency, WINDOW)
    dense, x = dense_filter(network, adjacency), torch.randn(16, NODES, WINDOW)
    transform = network.transform
    gain = torch.ones(NODES, WINDOW, dtype=torch.complex64, requires_grad=True)
    training = race(
        60,
        ours=lambda: network(x).square().mean().backward(),
        dense=lambda: dense(x).square().mean().backward(),
        public=lambda: transform.inverse(transform(x) * gain).real.square().mean().backward(),
        floor=floor(16, 11),
    )
    many = torch.randn(1024, NODES, WINDOW)
    with torch.inference_mode():
        inference = race(20, ours=lambda: network(many), floor=floor(1024, 6))
    return [
        ("forward and backward, batch 16", "dense", training),
        ("forward and backward, batch 16", "floor", training),
        ("the same as t.inverse(t(x) * H)", "dense", training | {"ours": training["public"]}),
        ("inference, 1024 windows", "floor", inference),
    ]


def time_temporal(length: int) -> Timing:
    transform, x = dmpjnet.DFRFT(length), torch.randn(16 * NODES, length)
    order = torch.tensor(0.5, requires_grad=True)
    contenders = {
        "ours": lambda: transform(x).real.sum().backward(),
        "torch-frft": lambda: dfrft(x, order).real.sum().backward(),
    }
    return f"DFRFT forward and backward, T={length}", "torch-frft", race(20, **contenders)


class Bare(L.LightningModule):
    """The least that a Trainer needs. It logs nothing."""

    def __init__(self, network: torch.nn.Module) -> None:
        super().__init__()
        self.network = network

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        return torch.nn.functional.mse_loss(self.network(batch["noisy"]), batch["clean"])

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.training_step(batch, index).item()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3, fused=True)


def trainers(data_name: str) -> tuple[dict[str, Callable[[int], None]], int, int]:
    """Ways to train for some epochs, the steps in an epoch, and the paper's number of epochs.

    Ours goes from reading the files to testing. The yardsticks get their batches ready-made.
    """
    settings = Settings(data=data_name, model="dmpjfrft-i-i", protocol="paper")
    data = load_data(settings)
    model = dmpjnet.SeriesRestorer(settings.model).prepare(data)
    count, keys = data.batches_per_epoch(model.batching), ("noisy", "clean")
    made = (data.training_batch(model.batching, 0, index) for index in range(count))
    batches = [{key: batch[key] for key in keys} for batch in made]
    val = {key: data.items("val")[0]()[key].unflatten(0, (-1, WINDOW)).mT for key in keys}

    def plain(epochs: int) -> None:
        network = dmpjnet.create_model(settings.model, data.adjacency, WINDOW)
        optimizer = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
        for _ in range(epochs):
            for batch in batches:
                optimizer.zero_grad()
                torch.nn.functional.mse_loss(network(batch["noisy"]), batch["clean"]).backward()
                optimizer.step()
            with torch.no_grad():
                torch.nn.functional.mse_loss(network(val["noisy"]), val["clean"]).item()

    def bare(epochs: int) -> None:
        off = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
        trainer = L.Trainer(accelerator="cpu", max_epochs=epochs, **dict.fromkeys(off, False))
        network = dmpjnet.create_model(settings.model, data.adjacency, WINDOW)
        trainer.fit(Bare(network), UserList(batches), UserList([val]))  # a list would be loaders

    def ours(epochs: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            train(replace(settings, epochs=epochs, out=str(Path(folder, "run"))), quiet=True)

    return {"ours": ours, BARE: bare, PLAIN: plain}, count, model.card.run.epochs or 0


def time_fit(data_name: str) -> list[Timing]:
    """A whole run under the paper's protocol."""
    ways, count, epochs = trainers(data_name)
    seconds = race(3, **{name: partial(way, epochs) for name, way in ways.items()})
    task = f"paper-protocol run, {data_name}, {count * epochs:,} steps"
    return [(task, yardstick, seconds) for yardstick in (BARE, PLAIN)]


def time_step(data_name: str) -> list[Timing]:
    """The CPU seconds that each further step adds to a run, with its share of the validation."""
    ways, count, _ = trainers(data_name)
    epochs, seconds = STEPS // count, {name: list[float]() for name in ways}
    for way in ways.values():
        way(1)  # imports
    for _ in range(STEP_ROUNDS):
        for name, way in ways.items():
            short, long = (timed(partial(way, x))[1] for x in (1, 1 + epochs))
            seconds[name].append((long - short) / (epochs * count))
    return [(f"a training step, {data_name}", yardstick, seconds) for yardstick in (BARE, PLAIN)]


def summarise(task: str, yardstick: str, seconds: dict[str, list[float]]) -> dict[str, Any]:
    """Median times, and the quartiles of the ratio within a round."""
    ours, other = np.array(seconds["ours"]), np.array(seconds[yardstick])
    low, median, high = np.quantile(ours / other, [0.25, 0.5, 0.75])
    return {
        "task": task,
        "yardstick": yardstick,
        "ours_ms": 1e3 * np.median(ours),
        "yardstick_ms": 1e3 * np.median(other),
        "ours_over_yardstick": median,
        "lower_quartile": low,
        "upper_quartile": high,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", action="store_true", help="remake only the rows of a step")
    only_steps = parser.parse_args().steps
    torch.set_num_threads(1)
    timings = [*time_step("pemsd7m"), *time_step("sst")]
    if not only_steps:
        timings += [*time_filter(), time_temporal(6), time_temporal(60)]
        timings += [*time_fit("pemsd7m"), *time_fit("sst")]
        torch.set_num_threads(2)
        timings += [(f"{task}, two threads", *rest) for task, *rest in time_filter()]
    rows = [summarise(*timing) for timing in timings]
    for row in rows:
        print(*row.values(), sep="\t")
    remade = {row["task"] for row in rows}
    stored = read(RESULTS / "speed.csv") if only_steps else []
    save("speed", rows + [row for row in stored if row["task"] not in remade])


if __name__ == "__main__":
    main()
