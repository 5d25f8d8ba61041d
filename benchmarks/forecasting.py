"""Forecast all of PEMS08 under BasicTS's protocol, with every trained model on one CPU budget.

Each setting trains for the whole budget with seed 0. A model's setting that validates best then
runs with two more seeds. That takes about four hours of CPU time, and carries on if run again.
"""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import doc_tables
from benchmarks.budget import for_seconds
from benchmarks.common import WORK, jobs_parser, save
from benchmarks.imputation import task
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import BASICTS, DEFAULT_MODEL, Settings

SECONDS, SEEDS = 450, 3
_SLOW_AND_FAST = [{"lr": 0.003}, {"lr": 0.01}]
#: Each row's model, its options, and the settings that it tries.
ROWS: dict[str, tuple[str, dict[str, Any], list[dict[str, Any]]]] = {
    "`last-value`": ("last-value", {}, []),
    "`seasonal-mean`": ("seasonal-mean", {}, []),
    "`dmpjfrft-i-i`": ("dmpjfrft-i-i", {}, _SLOW_AND_FAST),
    "the same, at fixed orders of 1": (
        "dmpjfrft-i-i",
        {"orders": "fixed", "order": 1.0},
        _SLOW_AND_FAST,
    ),
    "`chebynet`": ("chebynet", {}, _SLOW_AND_FAST),
    "`stid`": (
        "stid",
        {},
        [{"lr": lr, "dropout": share} for lr, share in product((0.002, 0.005), (0.15, 0.0))],
    ),
    "ours, for its usual 3 epochs": (DEFAULT_MODEL, {}, []),
    "ours": (DEFAULT_MODEL, {}, [{"dropout": share} for share in (0.1, 0.2, 0.3)]),
    "ours with `transform`": (
        DEFAULT_MODEL,
        {"transform": True},
        [{"dropout": share} for share in (0.1, 0.2, 0.3)],
    ),
}
_SCORES = ("mae", "rmse", "mae@3", "mae@6", "mae@12")


def run_of(row: str, setting: dict[str, Any], seed: int) -> Settings:
    model, options, tried = ROWS[row]
    options = options | {name: x for name, x in setting.items() if name != "lr"}
    name = "_".join(map(str, (model, *options.values(), setting.get("lr", "usual"), seed)))
    chosen: dict[str, Any] = {"model": model, "options": options, "lr": setting.get("lr")}
    run = replace(task("pems08", "block"), protocol=BASICTS, hide=None, task="forecast", **chosen)
    run = replace(run, seed=seed, out=str(WORK / "forecasting" / name), overwrite=True)
    return for_seconds(run, SECONDS) if tried else run


def results(planned: list[tuple[str, dict[str, Any], int]], jobs: int) -> list[dict[str, Any]]:
    runs = [run_of(*each) for each in planned]
    compare.run_all(runs, jobs, make_console())
    rows = []
    for (row, setting, seed), run in zip(planned, runs, strict=True):
        found = json.loads(Path(str(run.out), "metrics.json").read_text(encoding="utf-8"))
        facts = {"model": row, "setting": json.dumps(setting), "seed": seed}
        facts |= {"val_mae": found["val"]["mae"]} | {x: found["test"][x] for x in _SCORES}
        rows.append(facts | {x: found["run"].get(x) for x in ("train_seconds", "best_step")})
    return rows


def best_settings(rows: pd.DataFrame) -> pd.DataFrame:
    """For each model, the setting that validates best with seed 0."""
    first = rows[rows["seed"] == 0]
    return first.loc[first.groupby("model", sort=False)["val_mae"].idxmin(), ["model", "setting"]]


def table() -> pd.DataFrame:
    rows = doc_tables.read("forecasting")
    groups = best_settings(rows).merge(rows).groupby("model", sort=False)
    titles = {x: (f"{x[4:]} ahead", 2) for x in _SCORES[2:]} | {"rmse": ("RMSE", 2)}
    frame = doc_tables.titled(groups[list(_SCORES)].mean(), mae=("MAE", 2), **titles)
    frame["MAE"] += groups["mae"].std().map(lambda x: "" if pd.isna(x) else f" ± {x:.2f}")
    return frame


def main() -> None:
    jobs = jobs_parser(__doc__).parse_args().jobs
    rows = results([(row, x, 0) for row, (*_, tried) in ROWS.items() for x in tried or [{}]], jobs)
    chosen = [x for x in best_settings(pd.DataFrame(rows)).to_numpy() if ROWS[x[0]][2]]
    more = [(row, json.loads(x), seed) for (row, x), seed in product(chosen, range(1, SEEDS))]
    save("forecasting", rows + results(more, jobs))


if __name__ == "__main__":
    main()
