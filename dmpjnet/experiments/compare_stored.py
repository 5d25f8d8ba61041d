"""Score checkpoints side by side, without training."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments.compare import make_row
from dmpjnet.models import zoo
from dmpjnet.models.loading import load_pretrained
from dmpjnet.reports.tables import Row
from dmpjnet.training import evaluate


def published(models: Sequence[str], data: str, task: str) -> list[str]:
    """The zoo's entries of these models for one dataset and task."""
    entries = zoo.entries()
    names = [
        name
        for name, entry in entries.items()
        if (entry["data"], entry["task"]) == (data, task) and entry["model"] in models
    ]
    if models and not names:
        offered = ", ".join(sorted({entry["data"] for entry in entries.values()}))
        raise DmpjnetError(
            f"The zoo has none of these models to {task} '{data}'; its data are {offered}. Drop "
            "--pretrained to train the baselines on yours."
        )
    return names


def score(
    names: list[str], overrides: dict[str, Any], sigmas: Sequence[float], seeds: int
) -> Iterator[Row]:
    """Score checkpoints on one split: that of the longest series, whose test part none has seen."""
    models = {name: load_pretrained(name) for name in names}
    for name, model in models.items():
        if model.card.run.protocol == "paper" and len(models) > 1:
            raise DmpjnetError(
                f"{name} was trained on windows drawn at random, so it has seen the others' test "
                "steps. Train it under the default protocol, or compare without --pretrained."
            )
    # Among equals the last wins, which is the user's own.
    card = max(reversed([m.card for m in models.values()]), key=lambda c: c.data.get("steps", 0))
    shared = {key: getattr(card.run, key) for key in ("data", "task", "sigma", "blur", "seed")}
    shared |= {"steps": card.data.get("steps")}
    shared |= {key: value for key, value in overrides.items() if value is not None}
    for sigma, seed in product(sigmas or [shared["sigma"]], range(seeds)):
        chosen: dict[str, Any] = shared | {"sigma": sigma, "seed": shared["seed"] + seed}
        for name, model in models.items():
            metrics = evaluate.rescore(model, evaluate.data_for(model, name, chosen), {})
            label = model.card.model if name in zoo.entries() else name
            yield make_row(label, replace(model.card.run, **chosen), metrics)
