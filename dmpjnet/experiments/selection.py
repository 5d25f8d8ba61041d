"""Choose each model's setting on validation, and say what was tried."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments.outcomes import Outcome
from dmpjnet.experiments.variants import TUNABLE
from dmpjnet.reports.console import headline
from dmpjnet.reports.tables import Row

#: With a model's options and the Trainer's, what tells apart the runs of one model and seed.
_OF_TRAINING = (*TUNABLE, "sigma_range", "init", "stills", "options", "trainer")


def select(outcomes: Sequence[Outcome]) -> list[Row]:
    """A row for each run. If their settings differ, each says its "setting", whether that is the
    one "chosen" for its model, and all that was "tried" for that.
    """
    rows, shown = [x.row() for x in outcomes], _differing(outcomes)
    rivals: dict[object, list[tuple[Outcome, Row]]] = defaultdict(list)
    for outcome, row in zip(outcomes, rows, strict=True):
        rivals[row["model"], row["gso"], _level(outcome, outcomes)].append((outcome, row))
    for group in rivals.values():
        _choose(group, shown)
    if not any(row["setting"] for row in rows):
        notes = "setting", "chosen", "tried"
        return [{name: x for name, x in row.items() if name not in notes} for row in rows]
    return rows


def _level(outcome: Outcome, outcomes: Sequence[Outcome]) -> float | None:
    """A run's noise level. One that failed may have left it to the data, as all the others did."""
    levels = (x.run.sigma for x in (outcome, *outcomes))
    return next((level for level in levels if level is not None), None)


def _asked(outcome: Outcome) -> dict[str, Any]:
    """What the user set of a run's training. If it is not recorded, that may be anything."""
    asked = outcome.identity.asked or outcome.identity.settings
    return {k: x for k, x in asked.items() if k.partition(".")[0] in _OF_TRAINING}


def _differing(outcomes: Sequence[Outcome]) -> list[str]:
    """The settings that were not given alike to all runs, as far as that is recorded."""
    asked = [_asked(x) for x in outcomes if x.identity.asked]
    names = dict.fromkeys(name for each in asked for name in each)
    return [name for name in names if any(x.get(name) != asked[0].get(name) for x in asked)]


def _choose(group: list[tuple[Outcome, Row]], shown: list[str]) -> None:
    """Mark the rows of one model. Its setting is the best of those with the most seeds."""
    values: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for outcome, _ in group for name in _asked(outcome)):
        each = [_spelled(name, outcome.identity.settings.get(name)) for outcome, _ in group]
        if len(set(each)) > 1 or (name in shown and any(_is_set(x, name) for x, _ in group)):
            values[name.removeprefix("options.")] = each
    tried = "; ".join(
        f"{name}={', '.join(dict.fromkeys(each))}"
        for name, each in values.items()
        if len(set(each)) > 1
    )
    settings: dict[str, dict[int, Outcome]] = defaultdict(dict)
    for place, (outcome, row) in enumerate(group):
        setting = ", ".join(f"{name}={each[place]}" for name, each in values.items())
        row |= {"setting": setting, "tried": tried}
        if not outcome.error:
            _refuse_repeat(outcome, settings[setting].setdefault(outcome.run.seed, outcome))

    def merit(setting: str) -> tuple[int, float]:
        scores = [outcome.metrics["val"] for outcome in settings[setting].values()]
        return len(scores), -mean(x["mae" if "mae" in headline(x) else "mse"] for x in scores)

    best = max(settings, key=merit, default=None)
    for _, row in group:
        row["chosen"] = row["setting"] == best


def _is_set(outcome: Outcome, name: str) -> bool:
    return bool(outcome.identity.asked and _asked(outcome).get(name) not in (None, 0.0))


def _spelled(name: str, value: Any) -> str:
    if name in ("init", "stills") and value:
        return Path(value).as_posix()
    if isinstance(value, bool):
        return str(value).lower()
    return "default" if value is None else str(value)


def _refuse_repeat(one: Outcome, other: Outcome) -> None:
    if one is not other:
        raise DmpjnetError(
            f"{one.folder} and {other.folder} hold the same model, setting and seed, which would "
            "count twice. Leave one out, or give each job a --seed of its own."
        )
