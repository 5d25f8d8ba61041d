"""Where results go, and how timings are taken."""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
#: The runs behind the results. They resume, so an interrupted benchmark can simply be rerun.
WORK = Path(os.environ.get("DMPJNET_BENCHMARK_RUNS", "runs/benchmarks"))
_TURN_SECONDS = 0.1
SENSOR_SETS = ("pemsd7m", "pems08", "sst")


def save(name: str, rows: list[dict[str, Any]]) -> None:
    """Write benchmarks/results/NAME.csv, with figures cut to six digits."""
    from dmpjnet.runs.summary import write_rows

    rounded = [
        {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    ]
    write_rows(RESULTS / f"{name}.csv", rounded)
    print(f"wrote {RESULTS / name}.csv")


def jobs_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has --jobs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    return parser


def race(rounds: int, **contenders: Callable[[], object]) -> dict[str, list[float]]:
    """Each contender's median seconds in each round. Turns are short, so drift hits all alike."""
    medians: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            seconds, turn_ends = [], time.perf_counter() + _TURN_SECONDS
            while (began := time.perf_counter()) < turn_ends:
                contender()
                seconds.append(time.perf_counter() - began)
            medians[name].append(statistics.median(seconds))
    return medians
