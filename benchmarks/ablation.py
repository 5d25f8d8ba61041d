"""What each part of `dmpjfrft-adaptive` adds: the model is retrained with one part taken away."""

from benchmarks.common import WORK, jobs_parser, save
from dmpjnet.experiments import compare
from dmpjnet.reports.console import make_console
from dmpjnet.settings import Settings

_SWITCHES = ("covariance", "coupling", "local_gains", "drift", "refine", "learn_orders")
VARIANTS = {
    "whole model": {},
    **{f"without {switch}": {"options": {switch: False}} for switch in _SWITCHES},
    "window of 24": {"window": 24},
}


def main() -> None:
    jobs = jobs_parser(__doc__).parse_args().jobs
    names, runs = [], []
    for data in ("pems08", "sst"):
        for name, changes in VARIANTS.items():
            out = WORK / "ablation" / f"{data}_{name.replace(' ', '_')}"
            if not changes:
                out = WORK / f"default-{data}" / "runs" / "dmpjfrft-adaptive_seed0"
            names.append(name)
            runs.append(
                Settings.pick(
                    {"data": data, "steps": 1500, "out": str(out), "resume": True} | changes
                )
            )
    rows = compare.run_all(runs, jobs, make_console())
    kept = ("data", "seed", "snr")
    save(
        "ablation",
        [
            {"variant": name} | {key: row[key] for key in kept}
            for name, row in zip(names, rows, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
