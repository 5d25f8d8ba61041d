"""Score checkpoints of series side by side, without training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from dmpjnet.datamodules.catalogue import dataset_named
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments.outcomes import make_row
from dmpjnet.models import zoo
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.registry import recipe_for
from dmpjnet.reports.console import make_console
from dmpjnet.reports.tables import Row
from dmpjnet.training import evaluate


def to_score(models: Sequence[str], data: str, task: str, given: list[str]) -> list[str]:
    """List the zoo's entries of these models for one dataset and task, and the `given` ones."""
    entries = zoo.entries()
    tasks = (task, "denoise") if task_for(task)[0].fills_gaps else (task,)
    suitable = [n for n, x in entries.items() if x["data"] == data and x["task"] in tasks]
    names = [name for name in suitable if entries[name]["model"] in models]
    general = [
        name
        for name, x in entries.items()
        if recipe_for(x["model"]).any_graph and not zoo.is_video(name)
    ]
    if dataset_named(data):
        fit = [n for n in general if entries[n]["model"] in models and entries[n]["task"] in tasks]
        names = [*fit, *(name for name in names if name not in fit)]
    if not names + given:
        offered = ", ".join(sorted({x["data"] for n, x in entries.items() if not zoo.is_video(n)}))
        raise DmpjnetError(
            f"The zoo has none of these models to {task} '{data}'; its data are {offered}. Drop "
            f"--pretrained to train on yours, or follow it with a name such as {general[0]}."
        )
    return names + given


def score(
    names: list[str],
    overrides: dict[str, Any],
    sigmas: Sequence[float],
    seeds: int,
    own_metrics: list[str] | None = None,
) -> list[Row]:
    """Score checkpoints on one split, if possible one whose test part none has seen."""
    models = {name: load_pretrained(name, metrics=own_metrics) for name in dict.fromkeys(names)}
    for name, model in models.items():
        if model.card.run.protocol == "paper" and len(models) > 1:
            raise DmpjnetError(
                f"{name} was trained on windows drawn at random, so it has seen the others' test "
                "steps. Train it under the default protocol, or compare without --pretrained."
            )
    runs = [model.card.run for model in models.values() if model.sensors is not None]
    if len({(run.protocol, *(run.fractions or ())) for run in runs}) > 1:
        raise DmpjnetError(
            "These checkpoints were trained on different splits, so some have seen the others' "
            "test steps. Compare those of one --protocol and --fractions."
        )
    # The longest series serves all. Among equals the last wins, which is the user's checkpoint.
    leader = max(reversed(models), key=lambda name: models[name].card.data.get("steps", 0))
    card = models[leader].card
    shared = {key: getattr(card.run, key) for key in ("data", "task", "sigma", "blur", "seed")}
    shared |= {"steps": card.data.get("steps")}
    shared |= {"hide": card.run.hide, "fractions": card.run.fractions, "horizon": card.run.horizon}
    shared |= {"protocol": card.run.protocol} if card.run.hide or card.run.horizon else {}
    shared |= {key: getattr(card.run, key) or [] for key in ("faults", "degrade")}
    task = overrides.get("task")
    if overrides.get("faults") or (task and task_for(task)[0].fills_gaps):
        shared["sigma"] = 0.0
    elif levels := overrides.get("channel_sigmas"):
        shared["sigma"] = math.hypot(*levels) / len(levels) ** 0.5
    shared |= {key: value for key, value in overrides.items() if value is not None}
    rows: list[Row] = []
    for sigma, seed in product(sigmas or [shared["sigma"]], range(seeds)):
        chosen: dict[str, Any] = shared | {"sigma": sigma, "seed": shared["seed"] + seed}
        for name, model in models.items():
            data = evaluate.data_for(model, name, chosen)
            if seed == 0 and evaluate.has_seen_test(model, data):
                make_console().print(f"note: {evaluate.SEEN_TEST.format(name)}")
            metrics = evaluate.rescore(model, data, {})
            label = name.partition(".")[0] if name in zoo.entries() else name
            rows.append(make_row(label, replace(model.card.run, **chosen), metrics))
    return rows
