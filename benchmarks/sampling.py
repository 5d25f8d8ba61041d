"""The sampling benchmark of GraphTRSS (Giraldo et al. 2022), with our `sobolev` and `clean`.

Each step keeps a random share of the nodes, and the other readings are scored. As in that paper,
one set of constants serves all shares, and it is tuned on the scored data, under masks of its own.
Set DMPJNET_DATA to a folder with the files of `SETS`. It takes about a minute.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat
from scipy.spatial import KDTree
from torch import Tensor

import dmpjnet
from benchmarks import doc_tables
from benchmarks.common import save
from dmpjnet.networks.base import DataDescription
from dmpjnet.windows import interpolate_gaps

#: The file, its steps, and for each share that is kept the RMSE in the authors' repository.
SETS = {
    "SST": ("sst/sea-surface-temperature.mat", 600, {0.1: 0.766, 0.5: 0.287, 0.9: 0.188}),
    "PM2.5": ("pm25/pm25-concentration.mat", 220, {0.1: 4.66, 0.3: 3.66, 0.45: 3.39}),
}
#: The υ, ε and β that those results had.
_THEIR_CONSTANTS = {"SST": (0.001, 0.02, 1), "PM2.5": (0.2, 0.05, 1)}
_NEIGHBOURS, _MASKS = 10, 10


def their_graph(points: np.ndarray) -> np.ndarray:
    """Gaussian weights to the nearest nodes. The width is the mean distance, with a node's own."""
    distances, nearest = KDTree(points).query(points, _NEIGHBOURS + 1)
    weights = np.zeros((len(points), len(points)))
    np.put_along_axis(weights, nearest, np.exp(-((distances / distances.mean()) ** 2)), 1)
    return dmpjnet.graphs.from_adjacency(weights)


def sampled(truth: Tensor, share: float, seed: int) -> Tensor:
    """A (node, time) series with NaN but for a share of the nodes at each step."""
    lots = torch.from_numpy(np.random.default_rng(seed).random(truth.shape))
    ranks = lots.masked_fill(truth.isnan(), torch.inf).argsort(0).argsort(0)
    return truth.where(ranks < round(share * len(truth)), torch.nan)


def measure(name: str) -> list[dict[str, Any]]:
    path, steps, published = SETS[name]
    stored = {k.lower(): x for k, x in loadmat(Path(os.environ["DMPJNET_DATA"], path)).items()}
    truth = torch.tensor(stored.get("data", stored.get("mydatapm"))[:, :steps]).float()
    if name == "PM2.5":
        truth[truth <= 0] = torch.nan
    graph = their_graph(stored["position"].astype(float))
    tuned, as_theirs = (dmpjnet.create_model("sobolev", graph, steps) for _ in range(2))
    as_theirs.constants[:] = torch.tensor(_THEIR_CONSTANTS[name])

    def sobolev(y: Tensor, network: Any = tuned) -> Tensor:
        return network(interpolate_gaps(y)[None], mask=~y.isnan()[None])[0]

    def clean(y: Tensor) -> Tensor:
        return torch.tensor(dmpjnet.clean(y.T.numpy(), graph, only="gaps").data).T

    def mse(method: Any, y: Tensor) -> float:
        return float((method(y) - truth)[y.isnan() & ~truth.isnan()].square().mean())

    def error() -> float:
        return sum(mse(sobolev, sampled(truth, share, _MASKS)) for share in published)

    tuned.calibrate(DataDescription(lambda _: (), None, 0.0, [steps], error))
    print(f"{name}: υ, ε, β = {tuned.constants.tolist()}")
    methods = {
        "`sobolev`, their constants": lambda y: sobolev(y, as_theirs),
        "`sobolev`, tuned": sobolev,
        "straight lines": interpolate_gaps,
        "`dmpjnet.clean`": clean,
    }
    rows = []
    for share, theirs in published.items():
        draws = [sampled(truth, share, seed) for seed in range(_MASKS)]
        scores = {"GraphTRSS, published": theirs}
        scores |= {k: np.mean([mse(x, y) ** 0.5 for y in draws]) for k, x in methods.items()}
        rows += [{"data": name, "kept": share, "method": k, "rmse": x} for k, x in scores.items()]
    return rows


def table() -> pd.DataFrame:
    rows = doc_tables.read("sampling")
    columns = rows["data"] + ", " + rows["kept"].map("{:.0%}".format)
    return doc_tables.pivot(rows, "method", columns, rows["rmse"].map("{:#.3g}".format))


if __name__ == "__main__":
    save("sampling", [row for name in SETS for row in measure(name)])
