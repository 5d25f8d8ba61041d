"""Forecast all of PEMS08 under BasicTS's protocol, with STID and ours on one CPU budget.

Each setting trains for its whole budget with seed 0, and the one that validates best gets any
further seeds. That takes about an hour of CPU time, and carries on if it is run again.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks import doc_tables
from benchmarks.budget import for_seconds
from benchmarks.common import WORK, jobs_parser, save
from benchmarks.imputation import task
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import BASICTS, DEFAULT_MODEL, Settings

SECONDS, SEEDS = 360, 3


class Entrant(NamedTuple):
    """A row of the table: a model, the settings that it tries, and the CPU seconds of each."""

    model: str
    tried: Sequence[dict[str, Any]] = ({},)
    seconds: float | None = None
    seeds: int = 1


def _brief(model: str, **options: Any) -> Entrant:
    return Entrant(model, [options | {"lr": lr} for lr in (0.003, 0.01)], 60)


_STID = [{}, {"dropout": 0.0}, {"lr": 0.005, "dropout": 0.0}]
ROWS = {
    "`stid`": Entrant("stid", _STID, SECONDS, SEEDS),
    "ours": Entrant(DEFAULT_MODEL, seconds=SECONDS, seeds=SEEDS),
    "ours with `transform`": Entrant(DEFAULT_MODEL, [{"transform": True}], SECONDS),
    "ours, for its usual 3 epochs": Entrant(DEFAULT_MODEL),
    "`chebynet`": _brief("chebynet"),
    "`dmpjfrft-i-i`": _brief("dmpjfrft-i-i"),
    "the same, at fixed orders of 1": _brief("dmpjfrft-i-i", orders="fixed", order=1.0),
    "`seasonal-mean`": Entrant("seasonal-mean"),
    "`last-value`": Entrant("last-value"),
}
_SCORES = ("mae", "rmse", "mae@3", "mae@6", "mae@12")


def run_of(row: str, setting: dict[str, Any], seed: int) -> Settings:
    model, _, seconds, _ = ROWS[row]
    options = {name: x for name, x in setting.items() if name != "lr"}
    name = "_".join(map(str, (model, *options.values(), setting.get("lr", "usual"), seed)))
    chosen: dict[str, Any] = {"model": model, "options": options, "lr": setting.get("lr")}
    run = replace(task("pems08", "block"), protocol=BASICTS, hide=None, task="forecast", **chosen)
    out = WORK / "forecasting" / str(seconds or "usual") / name
    run = replace(run, seed=seed, out=str(out), overwrite=True)
    return for_seconds(run, seconds) if seconds else run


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
    titles["train_seconds"] = "CPU seconds", 0
    frame = doc_tables.titled(groups[[*_SCORES, "train_seconds"]].mean(), mae=("MAE", 2), **titles)
    frame["MAE"] += groups["mae"].std().map(lambda x: "" if pd.isna(x) else f" ± {x:.2f}")
    return frame


def main() -> None:
    jobs = jobs_parser(__doc__).parse_args().jobs
    rows = results([(row, x, 0) for row in ROWS for x in ROWS[row].tried], jobs)
    chosen = best_settings(pd.DataFrame(rows)).to_numpy()
    more = [(row, json.loads(x), seed) for row, x in chosen for seed in range(1, ROWS[row].seeds)]
    save("forecasting", rows + results(more, jobs))


if __name__ == "__main__":
    main()
