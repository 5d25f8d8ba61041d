"""Ask a task for its masks and its baseline, and name it in the error if an answer is unusable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations.chain import seeded
from dmpjnet.datamodules.tasks import Task
from dmpjnet.errors import DmpjnetError
from dmpjnet.parts import keywords_of


@dataclass(frozen=True)
class CheckedTask:
    """A task's methods, which get copies and a seed. Masks come back in the signal's shape."""

    task: Task
    name: str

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
                f"The baseline of the task {self.name} must have the shape {tuple(clean.shape)}, "
                f"and a number at each scored cell. Its shape is {tuple(answer.shape)}."
            )
        return item | {"baseline": answer}

    def nothing_scored(self, part: str) -> DmpjnetError:
        """The error for a part in which no reading counts."""
        return DmpjnetError(
            f"The task {self.name} scores no reading of the {part} part. Its masks must be True at "
            "the cells to hide, and at those to score."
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
            f"The task {self.name} returned {found} from `{method}`. Return a boolean tensor of "
            f"{tuple(clean.shape)}, in which any size may be 1."
        )
