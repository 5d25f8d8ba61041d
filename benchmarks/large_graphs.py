"""What a large graph costs: time and memory at 3,000 and 30,000 nodes, and the accuracy of parts.

The timings are of `dmpjnet train --epochs 1` on 600 steps of waves that cross a plane, from an NPY
file and a CSV of edges. The accuracy is that of real graphs that fit whole, with and without parts.
"""

import argparse
import json
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import doc_tables
from benchmarks.common import WORK, kept, run_alone, save
from dmpjnet import graphs
from dmpjnet.settings import DEFAULT_MODEL, Settings

FOLDER = WORK / "large_graphs"
NODES, STEPS, WAVES = (3000, 30_000), 600, 12
TIMED = "gcn", "dmpjfrft-i-i", DEFAULT_MODEL
COMPARED = "wiener", "dmpjfrft-i-i", DEFAULT_MODEL
#: Each graph's flags, and the size of its parts.
GRAPHS: dict[str, tuple[dict[str, Any], int]] = {
    "PEMSD7(M), 228 nodes": ({"data": "pemsd7m", "steps": 1500}, 64),
    "COVID-19, 3,340 nodes": ({"data": "covid/covid19-usa.mat"}, 256),
}
#: Its usual 200 epochs would take an hour on the whole graph.
EPOCHS = {("COVID-19, 3,340 nodes", "dmpjfrft-i-i"): 40}


def files(nodes: int) -> tuple[Path, Path]:
    """A series at random points of a plane, and the edges to each point's 5 nearest."""
    series, edges = FOLDER / f"waves_{nodes}.npy", FOLDER / f"edges_{nodes}.csv"
    random = np.random.default_rng(0)
    points = random.random((nodes, 2)) * nodes**0.5
    in_space = points @ random.normal(0, 1 / 8, (2, WAVES))
    in_time = np.arange(STEPS)[:, None] * random.uniform(0.02, 0.2, WAVES)
    waves = np.cos(in_time) @ np.cos(in_space).T + np.sin(in_time) @ np.sin(in_space).T
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.save(series, waves.astype(np.float32))
    ends = np.column_stack(graphs.from_coordinates(points, sparse=True).nonzero())
    np.savetxt(edges, ends, "%d", ",", header="from,to", comments="")
    return series, edges


def timing(model: str, nodes: int) -> dict[str, Any]:
    (series, edges), out = files(nodes), FOLDER / "timed"
    flags = "--data", series, "--graph", edges, "--model", model, "--epochs", 1
    _, seconds, peak = run_alone(["-m", "dmpjnet", "train", *flags, "--out", out, "--overwrite"])
    facts = json.loads((out / "metrics.json").read_text(encoding="utf-8"))["run"]
    return {
        "model": model,
        "nodes": nodes,
        "cpu_seconds": seconds,
        "train_seconds": facts["train_seconds"],
        "peak_mb": peak,
        "checkpoint_mb": (out / "best.ckpt").stat().st_size / 2**20,
    }


def accuracy(graph: str, model: str, parts: bool) -> dict[str, Any]:
    from dmpjnet.training.run import train

    (flags, size), epochs = GRAPHS[graph], EPOCHS.get((graph, model))
    out = str(FOLDER / f"{graph[:5]}-{model}-{size * parts}")
    run = Settings(
        **flags, model=model, part_size=size * parts, epochs=epochs, out=out, resume=True
    )
    metrics = train(run, quiet=True)
    figures = {"input_snr": metrics["input"]["snr"], "snr": metrics["test"]["snr"]}
    figures["train_seconds"] = metrics["run"]["train_seconds"]
    return {"graph": graph, "model": model, "part_size": size * parts} | figures


def table(kind: str) -> pd.DataFrame:
    rows = doc_tables.read(f"large_graphs_{kind}")
    rows["model"] = "`" + rows["model"] + "`"
    if kind == "timing":
        small, large = (rows[rows["nodes"] == nodes].set_index("model") for nodes in NODES)
        times = "cpu_seconds", "train_seconds"
        both = large.join(small, rsuffix="_small").join((large / small)[[*times]], rsuffix="_ratio")
        return doc_tables.titled(
            both,
            cpu_seconds_small=("3,000 nodes (s)", 0),
            cpu_seconds=("30,000 nodes (s)", 0),
            cpu_seconds_ratio=("ratio", 1),
            train_seconds_ratio=("ratio of set-up and training alone", 1),
            peak_mb=doc_tables.PEAK,
            checkpoint_mb=("checkpoint (MB)", 0),
        )
    rows = rows.set_index(["graph", "model"])
    both = rows[rows["part_size"] > 0].join(rows[rows["part_size"] == 0], rsuffix="_whole")
    return doc_tables.titled(
        both,
        part_size=("part size", 0),
        input_snr=("input (dB)", 2),
        snr_whole=("whole (dB)", 2),
        snr=("in parts (dB)", 2),
        train_seconds_whole=("whole (s)", 0),
        train_seconds=("in parts (s)", 0),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timing", action="store_true", help="only take the timings, anew")
    parser.add_argument("--accuracy", action="store_true", help="only compare the accuracy")
    asked = parser.parse_args()
    if not asked.accuracy:
        runs = {f"large_graphs/{m}-{n}": partial(timing, m, n) for m, n in product(TIMED, NODES)}
        rows = [run() if asked.timing else kept(name, run) for name, run in runs.items()]
        save("large_graphs_timing", rows)
    if not asked.timing:
        save("large_graphs_accuracy", [accuracy(*x) for x in product(GRAPHS, COMPARED, (0, 1))])


if __name__ == "__main__":
    main()
