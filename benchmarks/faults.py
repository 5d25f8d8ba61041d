"""`dmpjnet.clean` with no flags, under each fault, on networks that the model never trained on.

The last 1,000 steps of each are scored. Settings are chosen with --earlier, on the steps before.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np

import dmpjnet
from benchmarks.common import SENSOR_SETS, save, timed
from dmpjnet.datamodules.degradations.faults import FaultySeries
from dmpjnet.datamodules.sources import load_source
from dmpjnet.models.zoo import SERIES_MODEL
from dmpjnet.restoring.networks.classical.gaps import interpolate
from dmpjnet.restoring.networks.series.refiner import REACH
from dmpjnet.settings import FAULTS, DataSettings

STEPS = 1000
NETWORKS = {name: name for name in SENSOR_SETS} | {"irish_wind": "corpus/irish_wind.npz"}
CASES = {name: getattr(FaultySeries, name) for name in FAULTS} | {"clean": lambda _: None}
#: Only the intervals of these are reported.
OTHER_GAPS = {
    "single gaps": FaultySeries.holes,
    "long gaps": partial(FaultySeries.gaps, rate=0.5, length=200),
}


def readings(network: str, earlier: bool = False) -> np.ndarray:
    """The (time, node) steps to score."""
    values = load_source(DataSettings(data=NETWORKS[network])).values
    return values[:-STEPS][-STEPS:] if earlier else values[-STEPS:]


def scored_cells(damaged: FaultySeries) -> np.ndarray:
    """The gaps if there are any, and else all cells."""
    missing = np.isnan(damaged.values)
    return missing if missing.any() else ~missing


def error_left(damaged: FaultySeries, restored: np.ndarray) -> float:
    """The RMS error over that of the interpolated input. With no damage, it is the RMS change."""
    before, after = (
        np.sqrt(np.mean(((x - damaged.clean) / damaged.deviation)[scored_cells(damaged)] ** 2))
        for x in (interpolate(damaged.values.T.copy()).T, restored)
    )
    return float(after / (before or 1))


def measure(clean: np.ndarray, case: str, checkpoint: str) -> dict[str, float]:
    """The error left, and how much of the truth the 90% interval covers."""
    damaged = FaultySeries(clean, np.random.default_rng(0))
    (CASES | OTHER_GAPS)[case](damaged)
    result, seconds = timed(lambda: dmpjnet.clean(damaged.values, checkpoint=checkpoint))
    inside = np.abs(result.data - clean) <= REACH * result.error
    return {
        "left": error_left(damaged, result.data),
        "covered": float(inside[scored_cells(damaged)].mean()),
        "cpu_seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", action="store_true", help="print the scores of earlier steps")
    parser.add_argument("--checkpoints", nargs="+", default=[SERIES_MODEL, "none"])
    parser.add_argument("--cases", nargs="+", default=[*CASES, *OTHER_GAPS])
    arguments = parser.parse_args()
    networks = {name: readings(name, arguments.earlier) for name in NETWORKS}
    rows: list[dict[str, Any]] = []
    for checkpoint in arguments.checkpoints:
        for case in (c for c in arguments.cases if checkpoint != "none" or c in CASES):
            scores = {name: measure(clean, case, checkpoint) for name, clean in networks.items()}
            rows += [
                {"checkpoint": checkpoint, "case": case, "data": k} | v for k, v in scores.items()
            ]
            left, covered = (
                np.array([s[key] for s in scores.values()]) for key in ("left", "covered")
            )
            print(f"{case}: {np.median(left):.3f} {left.round(3)} {covered.round(2)}", flush=True)
    if not arguments.earlier:
        save("faults", rows)


if __name__ == "__main__":
    main()
