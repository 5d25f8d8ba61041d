"""Estimate a quarter of the nodes, which are never seen, on three networks and with three seeds.

The peer is the mean of the k nearest seen nodes, by the real distances, with the k that is best on
the test part itself. Models have their default settings, and only the graph's unweighted edges.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.sparse.csgraph import shortest_path

import dmpjnet
from benchmarks import doc_tables
from benchmarks.common import SENSOR_SETS, WORK, jobs_parser, save
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import DEFAULT_MODEL, Settings

SEEDS, TASK = 3, {"hide": "nodes:0.25", "steps": 1500}
MODELS: dict[str, dict[str, Any]] = {
    "`sobolev`": {"model": "sobolev"},
    "`gcn`": {"model": "gcn"},
    "`dmpjfrft-i-i`": {"model": "dmpjfrft-i-i"},
    "the same, at fixed orders of 1": {
        "model": "dmpjfrft-i-i",
        "options": {"orders": "fixed", "order": 1.0},
    },
    "ours": {"model": DEFAULT_MODEL},
}


def distances(data: str) -> np.ndarray:
    """Between all nodes: by road, or along great circles."""
    path = locate_data(data, None)
    if data == "pemsd7m":
        return np.loadtxt(path.with_name("PeMSD7_W_228.csv"), delimiter=",")
    if data == "pems08":
        roads, edges = np.zeros((170, 170)), pd.read_csv(path.with_name("distance.csv"))
        roads[edges["from"], edges["to"]] = edges["cost"]
        return shortest_path(roads, directed=False)
    arrays = {name.lower(): x for name, x in loadmat(path).items()}
    lat, lon = np.radians(arrays["position"]).T
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    return -points @ points.T


def means(data: str, seed: int) -> dict[str, float]:
    """The MAE of each mean that needs no training."""
    (item,) = dmpjnet.SeriesDataModule(data, seed=seed, **TASK).test_dataloader()
    noisy, clean = item["noisy"].numpy(), item["clean"].numpy()
    hidden = np.isnan(noisy).all(0)
    nearest = distances(data)[np.ix_(hidden, ~hidden)].argsort(1, kind="stable")
    nearby = noisy[:, ~hidden][:, nearest].cumsum(-1) / np.arange(1, nearest.shape[1] + 1)
    errors = np.abs(nearby - clean[:, hidden, None]).mean((0, 1))
    return {
        "mean of all seen nodes": float(errors[-1]),
        "mean of the graph's neighbours (the input)": float(
            (item["baseline"] - item["clean"]).abs().nanmean()
        ),
        "mean of the k nearest, at the best k": float(errors.min()),
    }


def table() -> pd.DataFrame:
    rows = doc_tables.read("unseen_nodes").rename(columns={"method": "test MAE"})
    rows = rows.groupby(["test MAE", "data"], sort=False, as_index=False)["mae"].mean()
    names = rows["data"].map(doc_tables.NAMES)
    return doc_tables.pivot(rows, "test MAE", names, doc_tables.fixed(rows["mae"], 2))


def main() -> None:
    jobs, cells = jobs_parser(__doc__).parse_args().jobs, list(product(SENSOR_SETS, range(SEEDS)))
    found = [(name, *cell, mae) for cell in cells for name, mae in means(*cell).items()]
    planned = list(product(enumerate(MODELS), cells))
    runs = [
        Settings(
            data=data,
            seed=seed,
            out=str(WORK / "unseen" / f"{number}-{data}-{seed}"),
            resume=True,
            **TASK,
            **MODELS[name],
        )
        for (number, name), (data, seed) in planned
    ]
    scores = compare.run_all(runs, jobs, make_console())
    found += [(name, *cell, x["mae"]) for ((_, name), cell), x in zip(planned, scores, strict=True)]
    save(
        "unseen_nodes",
        [dict(zip(("method", "data", "seed", "mae"), x, strict=True)) for x in found],
    )


if __name__ == "__main__":
    main()
