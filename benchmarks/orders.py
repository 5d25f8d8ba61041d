"""What the fractional orders buy the paper's network, under white noise and under interference.

Each way of learning them starts at 0.5, as in the paper, or at 1: whichever validates better with
the first seed.
"""

from dataclasses import replace
from itertools import product
from typing import Any

from benchmarks.common import SENSOR_SETS, WORK, jobs_parser, save
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import Settings

SEEDS = 3
NOISES = ("white", "chirps", "moving")
#: A model and its options.
Candidate = tuple[str, dict[str, Any]]


def _paper(orders: str, *starts: float) -> list[Candidate]:
    return [("dmpjfrft-i-i", {"orders": orders, "order": start}) for start in starts]


ORDERS = {
    "orders fixed at 1": _paper("fixed", 1.0),
    "one learned order": _paper("one", 0.5, 1.0),
    "one for each frequency": _paper("frequency", 0.5, 1.0),
    "dynamic, as in the paper": _paper("dynamic", 0.5, 1.0),
}


def _run(base: Settings, tasks: list[tuple[Candidate, int]], jobs: int) -> list[dict[str, Any]]:
    runs = []
    for (model, options), seed in tasks:
        name = "_".join(map(str, [base.data, base.interference, model, *options.values(), seed]))
        out = str(WORK / "orders" / name)
        runs.append(replace(base, model=model, options=options, seed=seed, out=out))
    return compare.run_all(runs, jobs, make_console())


def main() -> None:
    jobs, rows = jobs_parser(__doc__).parse_args().jobs, []
    for noise, data in product(NOISES, SENSOR_SETS):
        interference = None if noise == "white" else noise
        base = Settings(data=data, steps=1500, interference=interference, resume=True)
        for variant, candidates in ORDERS.items():
            trials = _run(base, [(candidate, 0) for candidate in candidates], jobs)
            scores = [trial.get("val_snr", float("-inf")) for trial in trials]
            chosen = candidates[scores.index(max(scores))]
            for row in _run(base, [(chosen, seed) for seed in range(SEEDS)], jobs):
                kept = {key: row[key] for key in ("model", "data", "seed", "snr", "input_snr")}
                rows.append(
                    {"noise": noise, "variant": variant, "start": chosen[1]["order"]} | kept
                )
    save("orders", rows)


if __name__ == "__main__":
    main()
