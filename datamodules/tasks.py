"""Tasks: which cells a network sees, which are scored, by what, and against what trivial answer.

Importing this needs no torch, so that a mistyped name is answered at once.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from dmpjnet import parts
from dmpjnet.datamodules.degradations.registry import Entry, look_up
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.settings import BASICTS, BENCHMARKS, REPEATING, DataSettings

if TYPE_CHECKING:
    import numpy as np
    from torch import Generator, Tensor


class Task:
    """What a network sees, and how it is scored. Subclass it, and override what differs.

    The methods get tensors in the data's units, with time first: a part of a series as (time,
    node[, channel]), or a clip as (frame, height, width, channel). A mask is boolean and has the
    same axes, of which any may have the size 1.

    Attributes:
        loss: What a restorer minimises, unless it is given a loss of its own.
        metrics: Further scores by name, as a restorer takes them.
        fills_gaps: Whether the point is to fill in what is hidden. Only that is then scored, and
            the other readings come back unchanged unless they are degraded too. It is True by
            default for a task that has its own `hide`.
        blurs: Whether the data is blurred first: by a Gaussian, unless `degrade` names a blur.
        forecasts: Whether the targets are the steps that follow the input, as for `Forecast`.

    Example:
        >>> import torch
        >>> from dmpjnet import SeriesDataModule, Task
        >>> class EveryOtherStep(Task):
        ...     def hide(self, clean, generator):
        ...         return torch.arange(len(clean))[:, None] % 2 == 1
        >>> data = SeriesDataModule("weather", task=EveryOtherStep())
        >>> next(iter(data.test_dataloader()))["noisy"][:4, 0].isnan()
        tensor([False,  True, False,  True])
    """

    loss: str | Callable[..., Any] = "mse"
    metrics: Mapping[str, Any] = MappingProxyType({})
    fills_gaps = False
    blurs = False
    forecasts = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        said = any("fills_gaps" in vars(x) for x in cls.__mro__ if x is not Task)
        if cls.hide is not Task.hide and not said:
            cls.fills_gaps = True

    def hide(self, clean: Tensor, generator: Generator) -> Tensor | np.ndarray | None:
        """Choose the cells of a series that neither the network nor a degradation sees.

        Args:
            clean: The readings, with NaN for those that are missing.
            generator: New for each epoch of training, and fixed by the seed in scoring.

        Returns:
            A mask that is True at the cells to hide, or None for none.
        """
        return None

    def scored(self, clean: Tensor, hidden: Tensor) -> Tensor | np.ndarray | None:
        """Choose the cells that count, in the loss and in the scores. Missing ones never do.

        Args:
            clean: The readings, with NaN for those that are missing.
            hidden: True where the input has no reading.

        Returns:
            A mask that is True at the cells to score, or None for all.
        """
        return hidden if self.fills_gaps else None

    def baseline(self, noisy: Tensor) -> Tensor | None:
        """Give the trivial answer, whose scores are reported as those of the input.

        Args:
            noisy: The input, with NaN where it has no reading.

        Returns:
            A signal of the same shape, or None for the input with straight lines across its gaps.
        """
        return None

    @property
    def hides(self) -> bool:
        """Whether it has a `hide` of its own."""
        return type(self).hide is not Task.hide

    @property
    def picks_cells(self) -> bool:
        """Whether it may leave readings unscored."""
        return self.fills_gaps or type(self).scored is not Task.scored

    @property
    def denoises(self) -> bool:
        """Whether there would be nothing to undo without noise, which is then added unasked."""
        return not (self.hides or self.fills_gaps or self.blurs or self.forecasts)


class Denoise(Task):
    """Restore every cell from a degraded copy. Its name is "denoise".

    Example:
        >>> from dmpjnet import SeriesDataModule, tasks
        >>> SeriesDataModule("weather", task=tasks.Denoise()).level
        5.0
    """


class Deblur(Task):
    """Undo a blur, along time for a series and across each frame for video: "deblur".

    Example:
        >>> from dmpjnet import SeriesDataModule, tasks
        >>> SeriesDataModule("weather", task=tasks.Deblur()).level
        0.0
    """

    blurs = True


class Impute(Task):
    """Fill in hidden readings: "impute". A data module's `hide` may say which they are.

    Example:
        >>> from dmpjnet import SeriesDataModule, tasks
        >>> class Robust(tasks.Impute):
        ...     loss = "huber"
        >>> data = SeriesDataModule("weather", task=Robust(), hide="point:0.2")
    """

    loss = "mae"

    def hide(
        self, clean: Tensor, generator: Generator, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Hide 5% of the cells singly, and 12% in runs. `rng` is the stream of the faults."""
        from dmpjnet.datamodules.degradations import faults, noise

        blank = clean.new_zeros(clean.shape).flatten(1).numpy()
        rng = rng or noise.to_numpy(generator)
        series = faults.simulate(blank, ["holes", "gaps"], rng, deviation=blank[0])
        return (series.values != 0).reshape(clean.shape)


class Forecast(Task):
    """Predict the `horizon` steps that follow each window: "forecast".

    The trivial answer is the last reading. A subclass's `hide` makes gaps in what the network
    reads, and its `scored` chooses among the targets.

    Example:
        >>> from dmpjnet import SeriesDataModule, tasks
        >>> data = SeriesDataModule("weather", task=tasks.Forecast(), window=14, horizon=3)
        >>> batch = next(iter(data.train_dataloader()))
        >>> batch["noisy"].shape, batch["clean"].shape
        (torch.Size([8, 144, 14]), torch.Size([8, 144, 3]))
    """

    loss = "mae"
    forecasts = True
    fills_gaps = False


BUILT_IN: dict[str, type[Task]] = {
    x.__name__.lower(): x for x in (Denoise, Deblur, Impute, Forecast)
}
TASKS: dict[str, Task | type[Task]] = dict(BUILT_IN)


def register_task(name: str, task: Task | type[Task]) -> None:
    """Give a task a name, for `task=` and --task.

    Args:
        name: The new name.
        task: A `Task`, or a class of them that needs no arguments.

    Example:
        >>> from dmpjnet import SeriesDataModule, Task, register_task
        >>> class Frost(Task):
        ...     def scored(self, clean, hidden):
        ...         return clean < 0
        >>> register_task("frost", Frost)
    """
    parts.register(TASKS, name, task, "task")


def task_for(given: Any) -> tuple[Task, str]:
    """The task that an object, a class, a name or MODULE:NAME stands for, and its name."""
    name, task = parts.name_of(given), given
    if isinstance(given, str):
        name, is_reference = given, parts.is_reference(given)
        task = parts.imported(name, "--task") if is_reference else parts.find(TASKS, name, "--task")
    try:
        task = task() if inspect.isclass(task) else task
    except TypeError as error:
        raise DmpjnetError(
            f"The task {name} cannot be made without arguments ({first_line(error)}). Name an "
            "instance of it."
        ) from error
    if not isinstance(task, Task):
        raise DmpjnetError(f"The task {name} is no dmpjnet.Task. Make it a subclass of that.")
    if not (isinstance(given, str) or vars(task)):
        name = next((known for known, kind in BUILT_IN.items() if type(task) is kind), name)
    return task, name


def check_parts(
    settings: DataSettings, task: Task | None = None, entries: Sequence[Entry] | None = None
) -> None:
    """Refuse a task or degradations that are unknown, or do not suit the other settings.

    Settings do not check this themselves, since stored ones may name what a user registered.
    """
    task, names = task or task_for(settings.task)[0], settings.degrade or ()
    entries = [look_up(name)[0] for name in names] if entries is None else entries
    if settings.hide and type(task).hide is not Impute.hide:
        raise DmpjnetError(f"Hidden readings are for imputing. Drop --task {settings.task}.")
    if task.forecasts:
        _check_forecast(settings, task)
    elif settings.horizon or settings.protocol == BASICTS:
        raise DmpjnetError(
            f"--horizon and --protocol {BASICTS} are for forecasting. Drop --task {settings.task}."
        )
    if task.hides and (settings.noisy or settings.protocol == "paper"):
        raise DmpjnetError(
            f"The task {settings.task} makes gaps of its own. Drop --noisy and --protocol paper."
        )
    if not task.blurs and any(entry.staged and entry.kind == "blur" for entry in entries):
        raise DmpjnetError("--degrade names a blur. Add --task deblur.")
    if any(entry.kind == "mixture" for entry in entries) and (
        entries[1:] or settings.protocol == "paper"
    ):
        raise DmpjnetError(
            "--degrade names a mixture, which draws all the others anew for each clip. Give it "
            "alone, and without --protocol paper."
        )


def _check_forecast(settings: DataSettings, task: Task) -> None:
    if settings.degrade or task.blurs:
        raise DmpjnetError(
            "A degradation is given the whole series, and could carry its future into its past. To "
            "forecast from damaged readings, give --sigma, --faults or --noisy, and no --degrade."
        )
    if settings.protocol in ("paper", *BENCHMARKS) or settings.interference in REPEATING:
        name = "interference" if settings.interference in REPEATING else "protocol"
        raise DmpjnetError(f"--{name} {getattr(settings, name)} is not for forecasts. Drop it.")
    if type(task).baseline is not Task.baseline:
        raise DmpjnetError(
            f"The task {settings.task} forecasts, so its baseline is the last reading. Remove its "
            "own, and run that as a model."
        )
