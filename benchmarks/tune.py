"""Choose each trainable baseline's learning rate and window, on validation data alone.

Every model gets four trials on SST and PEMS08: three learning rates at one window, then the best
of them at the other. The windows are 12 and 48, and the GNNs start with 48. The winners are the
defaults in models/registry.py.
"""

from collections import defaultdict
from statistics import mean
from typing import Any

from benchmarks.common import WORK, add_models, jobs_parser, save
from dmpjnet.experiments import compare
from dmpjnet.models.registry import GNNS, PAPER_MODELS
from dmpjnet.reports.console import make_console
from dmpjnet.settings import Settings

MODELS = (*PAPER_MODELS, "dmpjfrft-ii-i", "dmpjfrft-ii-ii")
RATES = (3e-3, 1e-2, 3e-2)
Trial = tuple[str, int, float]


def _run(trials: list[Trial], jobs: int) -> list[dict[str, Any]]:
    runs = [
        Settings(
            data=data,
            steps=1500,
            model=model,
            window=window,
            lr=lr,
            out=str(WORK / "tune" / f"{data}_{model}_{window}_{lr}"),
            resume=True,
        )
        for model, window, lr in trials
        for data in ("sst", "pems08")
    ]
    rows = compare.run_all(runs, jobs, make_console(), test=False)
    return [
        {"model": run.model, "data": run.data, "window": run.window, "lr": run.lr}
        | {"val_snr": row.get("val_snr", float("-inf"))}
        for run, row in zip(runs, rows, strict=True)
    ]


def winners(rows: list[dict[str, Any]]) -> list[Trial]:
    """Each model's trial with the best validation SNR, averaged over the data."""
    scores: dict[Trial, list[float]] = defaultdict(list)
    for row in rows:
        scores[row["model"], int(row["window"]), float(row["lr"])].append(float(row["val_snr"]))
    models = dict.fromkeys(trial[0] for trial in scores)
    return [max((t for t in scores if t[0] == m), key=lambda t: mean(scores[t])) for m in models]


def main() -> None:
    parser = jobs_parser(__doc__)
    add_models(parser)
    arguments = parser.parse_args()
    jobs = arguments.jobs
    models = arguments.models or MODELS
    windows = {model: (48, 12) if model in GNNS else (12, 48) for model in models}
    rows = _run([(model, windows[model][0], lr) for model in windows for lr in RATES], jobs)
    rows += _run([(model, windows[model][1], lr) for model, _, lr in winners(rows)], jobs)
    save("tuning", rows, arguments.models)
    for model, window, lr in winners(rows):
        print(f"{model}: window {window}, lr {lr}")


if __name__ == "__main__":
    main()
