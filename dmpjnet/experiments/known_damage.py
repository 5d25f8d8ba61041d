"""Tell how the damage to some footage differs from what a checkpoint was trained to undo."""

from typing import Any

from dmpjnet.datamodules.base import Record
from dmpjnet.datamodules.degradations.blurs import BLUR_WIDTH
from dmpjnet.datamodules.degradations.registry import DEGRADATIONS, Entry, create
from dmpjnet.datamodules.tasks import Task
from dmpjnet.models.checkpoint import Card
from dmpjnet.settings import DataSettings


def is_real(settings: DataSettings, record: Record) -> bool:
    """Whether the damage is that of real pairs."""
    return bool(settings.noisy or record.get("pairs", {}).get(settings.task))


def notes(card: Card, now: DataSettings, real: bool, task: Task) -> list[str]:
    """What a table says of a checkpoint that meets the damage of these settled settings."""
    run = card.run
    drawn, stages = run.degrade or [], now.degrade or []
    levels, widths = run.sigma_range or [run.sigma or 0.0] * 2, [run.blur or BLUR_WIDTH] * 2
    found = []
    if drawn and _entry(drawn[0]).kind == "mixture":  # which covers real pairs, and video's stages
        mixture: Any = create(drawn[0], _entry(drawn[0]))
        crops = mixture.crops(task)
        if task.blurs:
            widths = [0, crops.widest_blur] if crops.widest_blur else widths
            levels = levels if run.sigma else [0, crops.strongest_noise]
        if new := [name for name in stages if name not in drawn and not _entry(name).staged]:
            found.append(f"trained without {', '.join(new)}")
    elif real != is_real(run, card.data):
        return ["trained on simulated damage" if real else "trained on real pairs"]
    elif drawn != stages:
        how = f"with {', '.join(drawn)}" if drawn else f"without {', '.join(stages)}"
        found.append(f"trained {how}")
    # The noise of real pairs is measured, and no two clips give the same figure.
    measured = real and is_real(run, card.data) and not task.blurs
    if not (measured or levels[0] <= (now.sigma or 0) <= levels[1]):
        found.append(f"trained at σ = {_span(levels)}")
    if task.blurs and not real and not widths[0] <= (now.blur or BLUR_WIDTH) <= widths[1]:
        found.append(f"trained at a blur of {_span(widths)}")
    return found


def _entry(name: str) -> Entry:
    """A stored name may be that of a user's code, which is not imported for this."""
    return DEGRADATIONS.get(name.partition(":")[0], Entry(name))


def _span(ends: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))
