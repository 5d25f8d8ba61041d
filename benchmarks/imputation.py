"""The published imputation protocols of ETTh1 and PEMS08, with every model on one CPU budget.

Needs the `pypots` extra, and all 17,856 steps of PEMS08. A trained model first tries its settings
for a quarter of the budget each, on the dataset's first pattern. The one that validates best then
has the whole budget on every pattern. Run it on one thread: OMP_NUM_THREADS=1.
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from benchmarks.common import WORK, add_models, kept, save, timed
from dmpjnet.models import zoo
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.registry import IMPUTERS
from dmpjnet.settings import DEFAULT_MODEL, Settings
from dmpjnet.training import evaluate
from dmpjnet.training.run import model_and_data, train

#: Each dataset's protocol, patterns, and CPU seconds for a run.
TASKS = {
    "etth1": ("tsi-bench", ("point:0.1", "point:0.5", "point:0.9", "runs:0.5"), 60),
    "pems08": ("imputeformer", ("point:0.25", "block"), 180),
}
_AS_PUBLISHED = {"options": {"residual": False}}
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "saits": [{}, _AS_PUBLISHED, {"lr": 0.001, "options": {"hidden": 128, "layers": 2}}],
    "imputeformer": [{}, _AS_PUBLISHED, {"lr": 0.006, "options": {"layers": 1}}],
    "grin": [{}, _AS_PUBLISHED, {"lr": 0.006, "options": {"hidden": 32}}],
    "dmpjfrft-adaptive": [{}, {"batch_size": 8}, {"batch_size": 8, "lr": 0.003}],
}
#: Settings that get the whole budget whatever their trial says, and then compete on validation.
#: SAITS's default form starts slowly, and overtakes the published one only later.
_FINALISTS: dict[str, list[dict[str, Any]]] = {"saits": [{}]}
NO_FLAGS = f"{DEFAULT_MODEL}, with no flags and no budget"
_TRIAL_SHARE, _LEAST_EPOCHS, _PROBED_STEPS = 0.25, 4, 10
#: Of the budget. `within` does not count our model's closed-form fit, and misjudges its solver.
_OUR_SHARE = 0.4


def task(data: str, hide: str) -> Settings:
    """The flags of a protocol."""
    named = "pems08-full" if data == "pems08" else data
    return Settings(data=named, protocol=TASKS[data][0], hide=hide)


def within(settings: Settings, seconds: float) -> Settings:
    """The settings, with as many steps as take these CPU seconds."""
    model, data = model_and_data(settings)
    model.prepare(data)
    optimiser, batches = (
        torch.optim.Adam(model.parameters()),
        data.batches_per_epoch(model.batching),
    )

    def take_steps(count: int) -> None:
        for index in range(count):
            model.loss(data.training_batch(model.batching, 0, index))["loss"].backward()
            optimiser.step()

    take_steps(2)
    step = timed(partial(take_steps, _PROBED_STEPS))[1] / _PROBED_STEPS
    validation = timed(partial(model.eval().validate_on, data))[1]
    epochs = max(_LEAST_EPOCHS, math.ceil(seconds / (batches * step + validation)))
    steps = max(1, int((seconds / epochs - validation) / step))
    return replace(settings, epochs=epochs, trainer={"limit_train_batches": min(batches, steps)})


def trained(settings: Settings, name: str, seconds: float, test: bool) -> dict[str, Any]:
    def run() -> dict[str, Any]:
        timed_run = replace(within(settings, seconds), out=str(WORK / name), overwrite=True)
        return train(timed_run, quiet=True, test=test)

    return kept(name, run)


def best_setting(data: str, model: str) -> dict[str, Any]:
    _, (hide, *_), seconds = TASKS[data]

    def error(number: int) -> float:
        settings = replace(task(data, hide), model=model, **SETTINGS[model][number])
        name = f"imputation/{data}-{model}-trial{number}"
        return trained(settings, name, _TRIAL_SHARE * seconds, test=False)["val"]["mae"]

    return SETTINGS[model][min(range(len(SETTINGS[model])), key=error)]


def untrained(settings: Settings, whole: bool) -> dict[str, Any]:
    """The scores of `clean`, as `dmpjnet evaluate` gives them."""
    model, blank = load_pretrained(zoo.SERIES_MODEL), vars(Settings())
    flags = {name: value for name, value in vars(settings).items() if value != blank[name]}
    return evaluate.rescore(model, evaluate.data_for(model, "", flags | {"whole_test": whole}), {})


def rows_of(data: str, hide: str, models: list[str]) -> list[dict[str, Any]]:
    settings, stem, rows = task(data, hide), f"imputation/{data}-{hide.replace(':', '')}", []

    def add(
        model: str, sees: str, metrics: dict[str, Any], part: str = "test", **more: Any
    ) -> None:
        scores = {name: metrics[part][name] for name in ("mae", "rmse", "mre")}
        times = metrics["run"].get("train_seconds", 0) + metrics["run"]["test_seconds"]
        row = {"model": model, "data": data, "hide": hide, "sees": sees} | scores
        rows.append(row | {"cpu_seconds": times if part == "test" else 0.0} | more)

    for sees in ("window", "whole") if "universal" in models else ():
        metrics = kept(f"{stem}-universal-{sees}", partial(untrained, settings, sees == "whole"))
        add("linear", sees, metrics, "input")
        add("universal", sees, metrics)
    for model in (name for name in SETTINGS if name in models):
        chosen = best_setting(data, model)
        seconds = TASKS[data][2] * (1 if model in IMPUTERS else _OUR_SHARE)
        tried = []
        for k, each in enumerate([chosen, *(x for x in _FINALISTS.get(model, ()) if x != chosen)]):
            run, name = (
                replace(settings, model=model, **each),
                f"{stem}-{model}" + f"-{k}" * (k > 0),
            )
            tried.append((trained(run, name, seconds, True), each))
        metrics, best = min(tried, key=lambda entry: entry[0]["val"]["mae"])
        add(model, "window", metrics, setting=best)
    if DEFAULT_MODEL in models and data == "pems08":
        run = replace(settings, out=str(WORK / f"{stem}-no-flags"), resume=True)
        add(NO_FLAGS, "window", kept(f"{stem}-no-flags", partial(train, run, quiet=True)))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_models(parser)
    only = parser.parse_args().models
    models = only or ["universal", *SETTINGS]
    tasks = [(data, hide) for data, (_, patterns, _) in TASKS.items() for hide in patterns]
    rows = [row for data, hide in tasks for row in rows_of(data, hide, models)]
    save("imputation", rows, only and sorted({row["model"] for row in rows}))


if __name__ == "__main__":
    main()
