"""Where results go, and how timings are taken."""

import argparse
import csv
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
#: The runs behind the results. They resume, so an interrupted benchmark can simply be rerun.
WORK = Path(os.environ.get("DMPJNET_BENCHMARK_RUNS", "runs/benchmarks"))
_TURN_SECONDS = 0.1
SENSOR_SETS = ("pemsd7m", "pems08", "sst")


def read(path: Path) -> list[dict[str, str]]:
    """The rows of a CSV file."""
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def save(name: str, rows: list[dict[str, Any]], only: Sequence[str] = ()) -> None:
    """Write benchmarks/results/NAME.csv, with figures cut to six digits.

    With `only`, the rows of those models are replaced, and the others stay.
    """
    from dmpjnet.reports.tables import write_rows

    if only:
        stored = read(RESULTS / f"{name}.csv")
        order = list(dict.fromkeys(row["model"] for row in (*stored, *rows)))
        rows = [*(row for row in stored if row["model"] not in only), *rows]
        rows.sort(key=lambda row: order.index(row["model"]))
    rounded = [
        {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    ]
    write_rows(RESULTS / f"{name}.csv", rounded)
    print(f"wrote {RESULTS / name}.csv")


def kept(name: str, measure: Callable[[], Any]) -> Any:
    """What `measure` returns. It takes long, so it is kept for a rerun; delete WORK to redo it."""
    from dmpjnet.storage import write_text

    if not (path := WORK / f"{name}.json").is_file():
        write_text(path, json.dumps(measure()))
    return json.loads(path.read_text(encoding="utf-8"))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """What `work` returns, and the CPU seconds that it took."""
    began = time.process_time()
    return work(), time.process_time() - began


def release(commit: str) -> Path:
    """Unpack the repository as it was at `commit`. Put the folder on PYTHONPATH to run that."""
    folder = WORK.resolve() / commit
    if not folder.is_dir():
        archive = subprocess.check_output(["git", "archive", commit], cwd=RESULTS.parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run_alone(arguments: Sequence[object], **environment: str) -> tuple[str, float, float]:
    """Run Python on one thread. Returns what it printed, its CPU seconds and its peak in MB."""
    words = [sys.executable, "-P", *map(str, arguments)]
    variables = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    with subprocess.Popen(words, env=variables, stdout=subprocess.PIPE, text=True) as process:
        printed, (_, status, used) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    return printed, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def run_restore(path: Path, *flags: object, **environment: str) -> dict[str, float]:
    """The CPU seconds and peak memory of `dmpjnet restore` on a file, from start to end."""
    words = "-m", "dmpjnet", "restore", path, "-o", path.with_stem("out"), "--overwrite", *flags
    _, seconds, peak = run_alone(words, **environment)
    return {"cpu_seconds": seconds, "peak_mb": peak}


def jobs_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has --jobs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    return parser


def add_models(parser: argparse.ArgumentParser) -> None:
    """Add --models, to remake the results of some models and keep the rest."""
    parser.add_argument("--models", nargs="+", default=[], help="remake only these models' results")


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
