"""Time the filter beside two yardsticks, and the temporal transform beside torch-frft.

dense: builds each step's N×N fractional matrix and its inverse on every call.
floor: only the real N×N products that the filter needs, 6 forward and 5 backward.
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_frft.dfrft_module import dfrft

import dmpjnet
from benchmarks.common import race, save
from dmpjnet import graphs
from dmpjnet.datamodules.loading import load_data
from dmpjnet.runs import assemble
from dmpjnet.runs.train import train
from dmpjnet.settings import Settings
from dmpjnet.transforms import planes

NODES, WINDOW = 228, 6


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


def time_filter() -> list[tuple[str, str, dict[str, float]]]:
    adjacency = graphs.from_coordinates(np.random.default_rng(0).random((NODES, 2)))
    network: Any = dmpjnet.create_model("dmpjfrft-i-i", adjacency, WINDOW)
    dense, x = dense_filter(network, adjacency), torch.randn(16, NODES, WINDOW)
    training = race(
        20,
        ours=lambda: network(x).square().mean().backward(),
        dense=lambda: dense(x).square().mean().backward(),
        floor=floor(16, 11),
    )
    many = torch.randn(1024, NODES, WINDOW)
    with torch.inference_mode():
        inference = race(10, ours=lambda: network(many), floor=floor(1024, 6))
    return [
        ("forward and backward, batch 16", "dense", training),
        ("forward and backward, batch 16", "floor", training),
        ("inference, 1024 windows", "floor", inference),
    ]


def time_temporal(length: int) -> tuple[str, str, dict[str, float]]:
    transform, x = dmpjnet.DFRFT(length), torch.randn(16 * NODES, length)
    order = torch.tensor(0.5, requires_grad=True)
    contenders = {
        "ours": lambda: transform(x).real.sum().backward(),
        "torch-frft": lambda: dfrft(x, order).real.sum().backward(),
    }
    return f"DFRFT forward and backward, T={length}", "torch-frft", race(10, **contenders)


def time_fit(data_name: str) -> tuple[str, str, dict[str, float]]:
    """A whole run, with set-up, checkpoints and testing, against its bare steps."""
    settings = Settings(
        data=data_name,
        model="dmpjfrft-i-i",
        protocol="paper",
        epochs=1600 // {"sst": 160}.get(data_name, 40),
    )
    data = load_data(settings)
    resolved = assemble.resolve(settings, data)
    batches = [data.training_batch(0, index) for index in range(data.batches_per_epoch())]
    noisy, clean = (
        data.items("val")[0]()[k].unflatten(0, (-1, WINDOW)).mT for k in ("noisy", "clean")
    )

    def bare() -> None:
        network = dmpjnet.create_model(settings.model, data.adjacency, WINDOW)
        optimizer = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
        for _ in range(resolved.epochs or 0):
            for batch in batches:
                optimizer.zero_grad()
                torch.nn.functional.mse_loss(network(batch["noisy"]), batch["clean"]).backward()
                optimizer.step()
            with torch.no_grad():
                torch.nn.functional.mse_loss(network(noisy), clean).item()

    def ours() -> None:
        with tempfile.TemporaryDirectory() as folder:
            train(replace(settings, out=str(Path(folder, "run"))), quiet=True)

    return (
        f"paper-protocol run of 1600 steps, {data_name}",
        "bare loop",
        race(3, **{"ours": ours, "bare loop": bare}),
    )


def main() -> None:
    torch.set_num_threads(1)
    timings = [
        *time_filter(),
        time_temporal(6),
        time_temporal(60),
        time_fit("pemsd7m"),
        time_fit("sst"),
    ]
    rows = [
        {
            "task": task,
            "yardstick": name,
            "ours_ms": 1e3 * seconds["ours"],
            "yardstick_ms": 1e3 * seconds[name],
            "ours_over_yardstick": seconds["ours"] / seconds[name],
        }
        for task, name, seconds in timings
    ]
    for row in rows:
        print(*row.values(), sep="\t")
    save("speed", rows)


if __name__ == "__main__":
    main()
