"""What a data module is asked for: its settings, with the task and degradations that they name."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations.blurs import BLUR_WIDTH, GaussianBlur
from dmpjnet.datamodules.degradations.chain import Step, seeded, settle
from dmpjnet.datamodules.degradations.registry import Kind
from dmpjnet.datamodules.tasks import BUILT_IN, Task, check_parts, task_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.memory import is_path
from dmpjnet.parts import keywords_of
from dmpjnet.settings import USUAL_HORIZON, DataSettings

#: What stands for the path, in the settings of data that came as an array.
IN_MEMORY = "the array"


@dataclass(frozen=True)
class Problem:
    """Settings, a task and the steps that degrade the data.

    The task's methods are called through this, so that they get copies and a seed, and an unusable
    answer is refused by name. Masks come back in the signal's shape.
    """

    settings: DataSettings
    task: Task
    steps: Sequence[Step] = ()

    @classmethod
    def of(cls, source: Any, arguments: dict[str, Any], others: dict[str, Any]) -> Self:
        """What a data module's named `arguments` and its `others` ask for.

        Settings hold only plain values, so an array is recorded as `IN_MEMORY` or left out, and a
        user's object by its name.
        """
        given = {f.name: arguments[f.name] for f in fields(DataSettings) if f.name in arguments}
        if given["seed"] is None:  # that of Lightning's `seed_everything`
            given["seed"] = int(os.environ.get("PL_GLOBAL_SEED", 0))
        if not is_path(given.get("graph")):
            given["graph"] = None
        for key in ("noisy", "hide"):
            if given.get(key) is not None and not is_path(given[key]):
                given[key] = IN_MEMORY
        if isinstance(given.get("fractions"), str):
            with suppress(ValueError):
                given["fractions"] = [float(share) for share in given["fractions"].split(",")]
        if np.ndim(given["sigma"]) == 1:
            others, given["sigma"] = others | {"channel_sigmas": given["sigma"]}, None
        degrade, (task, name) = given.pop("degrade"), task_for(given["task"])
        given["task"], data = name, source if is_path(source) else IN_MEMORY
        steps, settings = settle(degrade, DataSettings.named(given | others, data=data))
        task = task if settings.task == name else task_for(settings.task)[0]  # --hide implies one
        check_parts(settings, task, [step.entry for step in steps])
        if task.forecasts:
            settings = replace(settings, horizon=settings.horizon or USUAL_HORIZON)
        return cls(settings, task, steps)

    def has(self, *kinds: Kind) -> bool:
        """Whether any step is of one of these kinds."""
        return any(step.entry.kind in kinds for step in self.steps)

    @property
    def blur(self) -> GaussianBlur | None:
        """The blur that the task starts with, unless a step takes its place."""
        wanted = self.task.blurs and (self.settings.blur or not self.has("blur"))
        return GaussianBlur(self.settings.blur or BLUR_WIDTH) if wanted else None

    def record(self) -> dict[str, Any]:
        """What restoring must know of a task that is not built in, since it is not stored."""
        built_in = self.settings.task in BUILT_IN
        traits = {name: bool(getattr(self.task, name)) for name in ("fills_gaps", "blurs")}
        return {} if built_in else {"task": traits}

    def hide(self, clean: Tensor, seed: int, rng: np.random.Generator) -> Tensor:
        """The cells to hide."""
        more = {"rng": rng} if "rng" in keywords_of(self.task.hide) else {}
        with seeded(seed) as generator:
            mask = self.task.hide(clean.clone(), generator, **more)
        return self._mask("hide", mask, clean, False)

    def scored(self, clean: Tensor, hidden: Tensor, seed: int) -> Tensor:
        """The cells to score."""
        with seeded(seed):
            mask = self.task.scored(clean.clone(), hidden.clone())
        return self._mask("scored", mask, clean, True)

    def with_baseline(self, item: Batch) -> Batch:
        """An item to score, with the task's own trivial answer if it has one."""
        if (answer := self.task.baseline(item["noisy"].clone())) is None:
            return item
        answer, clean = torch.as_tensor(answer).to(item["noisy"]), item["clean"]
        if answer.shape != clean.shape or not answer[~clean.isnan()].isfinite().all():
            raise DmpjnetError(
                f"The baseline of the task {self.settings.task} must have the shape "
                f"{tuple(clean.shape)}, and a number at each scored cell. Its shape is "
                f"{tuple(answer.shape)}."
            )
        return item | {"baseline": answer}

    def nothing_scored(self, part: str) -> DmpjnetError:
        """The error for a part in which no reading counts."""
        return DmpjnetError(
            f"The task {self.settings.task} scores no reading of the {part} part. Its masks must "
            "be True at the cells to hide, and at those to score."
        )

    def _mask(self, method: str, mask: Any, clean: Tensor, usual: bool) -> Tensor:
        if mask is None:
            return torch.full(clean.shape, usual)
        mask = torch.from_numpy(mask.copy()) if isinstance(mask, np.ndarray) else mask
        found = type(mask).__name__
        if isinstance(mask, Tensor):
            fits = (size in (1, whole) for size, whole in zip(mask.shape, clean.shape, strict=True))
            if mask.dtype == torch.bool and mask.ndim == clean.ndim and all(fits):
                return mask.cpu().expand(clean.shape).contiguous()
            found = f"{mask.dtype} of {tuple(mask.shape)}"
        raise DmpjnetError(
            f"The task {self.settings.task} returned {found} from `{method}`. Return a boolean "
            f"tensor of {tuple(clean.shape)}, in which any size may be 1."
        )
