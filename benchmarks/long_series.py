"""The time and memory of `dmpjnet train` up to its first step, on a series of PEMS-BAY's size.

Run it on an idle machine. With --against, an earlier commit is measured too.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.common import RESULTS, WORK, release, run_alone, save
from benchmarks.doc_tables import PEAK, fixed, read, titled

NODES, STEPS, PER_DAY = 325, 52_116, 288
#: Runs the command line, and ends it with a report at the optimiser's first step.
_PROGRAM = """
import time
began = time.perf_counter()
import json, os, sys
from torch.optim.optimizer import register_optimizer_step_post_hook
from dmpjnet.commands.main import main

def end(*_):
    print(json.dumps(time.perf_counter() - began), flush=True)
    os._exit(0)

register_optimizer_step_post_hook(end)
main(sys.argv[1:])
"""


def speeds(steps: int) -> Path:
    """A file of simulated speeds: rush hours, and slow changes that nodes share."""
    if not (path := WORK / "long_series" / f"speeds_{steps}.npy").is_file():
        random = np.random.default_rng(0)
        rush = np.sin(2 * np.pi * np.arange(steps)[:, None] / PER_DAY + random.random(NODES)) ** 8
        slow = lfilter([0.2], [1, -0.98], random.normal(size=(steps, 40)), axis=0)
        mixed = slow @ random.normal(size=(40, NODES)) + random.normal(size=(steps, NODES))
        values = 65 - 30 * rush * random.random(NODES) + mixed / 2
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, values.astype(np.float32))
    return path


def first_step(steps: int, code: Path, version: str) -> dict[str, object]:
    flags = ["--data", speeds(steps), "--sigma", 5, "--steps-per-day", PER_DAY]
    flags += ["--out", WORK / "long_series/run", "--overwrite"]
    printed, _, peak = run_alone(["-c", _PROGRAM, "train", *flags], PYTHONPATH=str(code))
    seconds = json.loads(printed.splitlines()[-1])
    return {"version": version, "steps": steps, "seconds": seconds, "peak_mb": peak}


def table() -> pd.DataFrame:
    rows = read("long_series").query("version == 'present'")
    found = titled(rows, seconds=("seconds to the first step", 0), peak_mb=PEAK)
    return found.set_index(fixed(rows["steps"], 0).rename(f"steps, at {NODES} nodes"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    commit = parser.parse_args().against
    rows = [first_step(x, RESULTS.parent.parent, "present") for x in (STEPS // 10, STEPS)]
    save("long_series", rows + ([first_step(STEPS, release(commit), commit)] if commit else []))


if __name__ == "__main__":
    main()
