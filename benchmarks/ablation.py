"""What each part of `dmpjfrft-adaptive` adds: the model is retrained with one part taken away."""

from itertools import product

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
    cases, runs = list(product(("pems08", "sst"), VARIANTS)), []
    for data, name in cases:
        out = WORK / "ablation" / f"{data}_{name.replace(' ', '_')}"
        if not VARIANTS[name]:  # the `default` table has trained this one
            out = WORK / f"default-{data}" / "runs" / "dmpjfrft-adaptive_seed0"
        runs.append(Settings(data=data, steps=1500, out=str(out), resume=True, **VARIANTS[name]))
    results = compare.run_all(runs, jobs, make_console())
    rows = [
        {"variant": name, "data": data, "seed": result["seed"], "snr": result["snr"]}
        for (data, name), result in zip(cases, results, strict=True)
    ]
    save("ablation", rows)


if __name__ == "__main__":
    main()
