"""Tune the paper's models for video, and train each until its validation stops improving.

For each task a model gets three learning rates. For denoising the best is also tried with a longer
window, and then with the squared error. A trial is 250 steps, and is scored on validation alone.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import RESULTS, WORK, add_models, kept, read, save
from dmpjnet.experiments.outcomes import Outcome
from dmpjnet.models.registry import PAPER_MODELS
from dmpjnet.reports.tables import Row
from dmpjnet.settings import Settings
from dmpjnet.training.run import train

MODELS = (*PAPER_MODELS, "wiener")
RATES = (3e-3, 1e-2, 3e-2)
_FOOTAGE = Settings(
    data="video",
    exclude=["reds_x4", "flower", "tears", "reds/", "gopro", "stills"],
    split="time",
    size=180,
    test_frames=16,
    resume=True,
)
TASKS = {
    "denoise": replace(_FOOTAGE, sigma=45.0),
    "deblur": replace(_FOOTAGE, task="deblur", blur=2.6),
}
# The squared error all but ignores smooth frames, in which a deblurrer then amplifies the rounding.
_FIRST = {"window": 5, "loss": "mae"}
_VARIATIONS = {"denoise": [{"window": 10}, {"loss": "mse"}], "deblur": []}
_BATCH_SIZE, _MOST_EPOCHS = 4, 60
#: A run that stops early never reaches the decay of its rate, so an average of weights stands in.
_UNTIL_LEVEL = {
    "check_val_every_n_epoch": 2,
    "callbacks": [
        {"class_path": "EMAWeightAveraging", "init_args": {"decay": 0.995}},
        {
            "class_path": "EarlyStopping",
            "init_args": {"monitor": "val/snr", "mode": "max", "min_delta": 0.05, "patience": 2},
        },
    ],
}


def _settings(trial: Row, **more: Any) -> Settings:
    tuned = {"window": int(trial["window"]), "lr": float(trial["lr"]), "loss": trial["loss"]}
    run = replace(TASKS[trial["task"]], model=trial["model"], batch_size=_BATCH_SIZE)
    return replace(run, **tuned, **more)


def _scored(trial: Row) -> Row:
    name = "video-tuning/{model}_{task}_{window}_{lr}_{loss}".format(**trial)
    run = _settings(trial, epochs=1, trainer={"limit_val_batches": 0}, out=str(WORK / name))
    snr = kept(name, partial(train, run, quiet=True, test=False))["val"]["snr"]
    print(f"{name}: {snr:.2f} dB", flush=True)
    return trial | {"val_snr": snr}


def _best(trials: list[Row]) -> Row:
    return max(trials, key=lambda trial: float(trial["val_snr"]))


def _trials(model: str, task: str) -> list[Row]:
    trials = [_scored({"model": model, "task": task, "lr": lr} | _FIRST) for lr in RATES]
    for variation in _VARIATIONS[task]:
        trials.append(_scored(_best(trials) | variation))
    return trials


def trained(model: str, task: str) -> Path:
    """The folder of a model's run at its best trial's settings. It is trained if need be."""
    out = WORK / f"video-{task}" / model
    run = replace(TASKS[task], model=model, out=str(out))
    if model in PAPER_MODELS:
        trials = read(RESULTS / "video_tuning.csv")
        best = _best([x for x in trials if (x["model"], x["task"]) == (model, task)])
        run = _settings(best, epochs=_MOST_EPOCHS, trainer=_UNTIL_LEVEL, out=str(out))
    if not (out / "metrics.json").is_file():
        print(out, train(run, quiet=True), flush=True)
    return out


def _row(model: str, task: str) -> Row:
    outcome = Outcome.read(out := trained(model, task))
    if model not in PAPER_MODELS:
        return outcome.row()
    history = read(out / "metrics.csv")
    return outcome.row() | {
        "lr": outcome.run.lr,
        "loss": outcome.run.loss,
        "steps": history[-1]["step"],
        "stopped_by_rule": int(history[-1]["epoch"]) < _MOST_EPOCHS,
        "val_snr_history": " ".join(f"{float(x['val_snr']):.2f}" for x in history),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=("tune", "train"))
    add_models(parser)
    arguments = parser.parse_args()
    runs = [(model, task) for model in arguments.models or MODELS for task in TASKS]
    if arguments.stage == "tune":
        trials = [x for model, task in runs if model in PAPER_MODELS for x in _trials(model, task)]
        save("video_tuning", trials, arguments.models)
    else:
        save("video", [_row(*run) for run in runs], arguments.models)


if __name__ == "__main__":
    main()
