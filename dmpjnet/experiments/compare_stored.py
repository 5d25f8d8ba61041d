"""Score checkpoints side by side, without training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from dmpjnet.datamodules.catalogue import dataset_named
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments.outcomes import Frames, make_row
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES
from dmpjnet.models import zoo
from dmpjnet.models.checkpoint import Card
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.registry import recipe_for
from dmpjnet.reports.console import make_console
from dmpjnet.reports.tables import Row
from dmpjnet.training import evaluate, results


def to_score(models: Sequence[str], data: str, task: str, given: list[str]) -> list[str]:
    """List the zoo's entries of these models for one dataset and task, and the `given` ones."""
    entries = zoo.entries()
    tasks = (task, "denoise") if task_for(task)[0].fills_gaps else (task,)
    suitable = [n for n, x in entries.items() if x["data"] == data and x["task"] in tasks]
    names = [name for name in suitable if entries[name]["model"] in models]
    for alias, name in zoo.ALIASES.items():
        if name in suitable and name not in names and alias.partition(".")[0] in models:
            names.append(alias)
    general = [
        name
        for name, x in entries.items()
        if recipe_for(x["model"]).any_graph and "psnr" not in x["scores"]["test"]
    ]
    if (dataset := dataset_named(data)) and medium_of(Path(dataset.path)) == SERIES:
        fit = [n for n in general if entries[n]["model"] in models and entries[n]["task"] in tasks]
        names = [*fit, *(name for name in names if name not in fit)]
    if not names + given:
        offered = ", ".join(sorted({entry["data"] for entry in entries.values()}))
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
) -> tuple[list[Row], Frames]:
    """Score checkpoints on one split, if possible one whose test part none has seen."""
    distinct = {zoo.ALIASES.get(name, name): name for name in names}
    models = {name: load_pretrained(name, metrics=own_metrics) for name in distinct.values()}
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
    cards = [model.card for model in models.values()]
    # Among equals the last wins, which is the user's checkpoint.
    leader = max(reversed(models), key=lambda name: _suitability(models[name].card, cards))
    card = models[leader].card
    shared = {key: getattr(card.run, key) for key in ("data", "task", "sigma", "blur", "seed")}
    shared |= {"steps": card.data.get("steps")}
    shared |= {key: getattr(card.run, key) for key in ("size", "split", "test_frames")}
    shared |= {"hide": card.run.hide, "fractions": card.run.fractions}
    shared |= {"protocol": card.run.protocol} if card.run.hide else {}
    shared |= {key: getattr(card.run, key) or [] for key in ("faults", "degrade")}
    task = overrides.get("task")
    if overrides.get("faults") or (task and task_for(task)[0].fills_gaps):
        shared["sigma"] = 0.0
    elif levels := overrides.get("channel_sigmas"):
        shared["sigma"] = math.hypot(*levels) / len(levels) ** 0.5
    shared |= {key: value for key, value in overrides.items() if value is not None}
    rows: list[Row] = []
    frames: Frames = {}
    for sigma, seed in product(sigmas or [shared["sigma"]], range(seeds)):
        chosen: dict[str, Any] = shared | {"sigma": sigma, "seed": shared["seed"] + seed}
        footage = evaluate.data_for(models[leader], leader, chosen) if card.video else None
        for name, model in models.items():
            data = footage or evaluate.data_for(model, name, chosen)
            model.check_medium(data.medium, name, data.settings.data)
            if seed == 0 and evaluate.has_seen_test(model, data):
                make_console().print(f"note: {evaluate.SEEN_TEST.format(name)}")
            metrics = evaluate.rescore(model, data, {})
            label = name.partition(".")[0] if name in zoo.list_pretrained() else name
            rows.append(make_row(label, replace(model.card.run, **chosen), metrics))
            if card.video:
                frames.setdefault(label, results.middle_frames(model))
    return rows, frames


def _suitability(card: Card, cards: Sequence[Card]) -> int:
    """How well a split serves all: a series by its length, and footage by who has not seen it."""
    if not card.video:
        return card.data.get("steps", 0)
    alike = [other for other in cards if other.video and other.run.data == cards[-1].run.data]
    if card not in alike:
        return -len(cards)
    return -sum(evaluate.shares_frames(other.data, card.data) for other in alike)
