"""Windows and splits of a time-varying graph signal."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import splits
from dmpjnet.datamodules.base import Batch, RestorationData
from dmpjnet.datamodules.degradations import BLUR_WIDTH, GaussianBlur
from dmpjnet.datamodules.sources import Source
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import DataSettings
from dmpjnet.windows import batches_of, interpolate_gaps

PAPER_STEPS, PAPER_WINDOW = 1500, 6
_STARTS_PER_WINDOW = 12  # longer windows start further apart: neighbours would be near copies


class SeriesDataModule(RestorationData):
    """One (time, node) series under either protocol.

    Under the paper's, a part is its randomly chosen windows laid end to end.
    """

    video = False

    def __init__(self, source: Source, settings: DataSettings) -> None:
        paper = settings.protocol == "paper"
        if settings.steps and settings.steps > len(source.values):
            raise DmpjnetError(
                f"{settings.data} has {len(source.values):,} steps, but {settings.steps:,} are "
                "asked for. Lower --steps, or use the whole series."
            )
        values = source.values[: settings.steps or (PAPER_STEPS if paper else None)]
        values = values.astype(np.float32)
        self.steps, self.ids = len(values), source.ids
        self.rows = _split(len(values), settings)
        self.clean = {part: values[rows] for part, rows in self.rows.items()}
        for part, clean in self.clean.items():
            if np.isnan(clean).all():
                raise DmpjnetError(
                    f"{settings.data} has no readings in its {part} part. Cut the empty stretch "
                    "out, or change --steps."
                )
        super().__init__(settings, _noise_level(source, settings, self.clean["train"]))
        self.longest_window = self.window if paper else len(self.rows["val"])
        self.fingerprint = hashlib.sha256(np.nan_to_num(values).tobytes()).hexdigest()[:16]
        self.adjacency, origin = source.adjacency, source.graph_origin  # type: ignore[assignment]
        if source.adjacency is None:
            self.adjacency = graphs.from_correlations(self.clean["train"])
            origin = "none given, so built from correlations in the training part"
        used = f"; using the first {self.steps:,} steps" if self.steps < len(source.values) else ""
        self.summary = (
            f"{source.summary}{used}\n"
            f"graph: {origin}; {np.count_nonzero(self.adjacency) // 2:,} edges, "
            f"{(self.adjacency.sum(1) == 0).sum()} isolated nodes"
        )
        self._filled, self._blurred = self._fill_and_blur("train")
        # Under the default protocol, "noisy" gets its noise only as each batch is cut.
        noisy = (
            torch.from_numpy(self._add_noise("train", self._blurred)) if paper else self._blurred.T
        )
        self._training = {"clean": self._filled.T.contiguous(), "noisy": noisy.contiguous()}
        if (missing := np.isnan(self.clean["train"])).any():
            self._training["known"] = torch.from_numpy(~missing)
        self._planned: tuple[object, list[Batch]] = None, []

    def batches_per_epoch(self) -> int:
        return len(self._plan(0))

    def training_batch(self, epoch: int, index: int) -> Batch:
        batch = self._plan(epoch)[index]
        if self.paper:
            return batch
        batch = self._cut(batch["starts"])
        random = np.random.default_rng([self.settings.seed, epoch, index, 1])
        batch["noisy"], batch["sigma"] = self.noise.fresh(batch["noisy"], random)
        return batch

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        clean = self.clean[part]
        noisy = self._add_noise(part, self._fill_and_blur(part)[1])
        noisy[np.isnan(clean)] = np.nan
        item = {"noisy": torch.from_numpy(noisy), "clean": torch.from_numpy(clean)}
        return [lambda: item]

    def training_values(self) -> Tensor:
        return torch.from_numpy(self.clean["train"])

    def training_series(self) -> tuple[Tensor, Tensor]:
        return self._filled, self._blurred

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        clean, blurred = (
            batches_of(series.unfold(1, window, self._stride(window)).transpose(0, 1))
            for series in self.training_series()
        )
        return zip(clean, blurred, strict=True)

    def describe(self) -> dict[str, Any]:
        split = {
            part: rows[:: self.window].tolist() if self.paper else [int(rows[0]), int(rows[-1]) + 1]
            for part, rows in self.rows.items()
        }
        return {"steps": self.steps, "split": split, "fingerprint": self.fingerprint}

    def _fill_and_blur(self, part: str) -> tuple[Tensor, Tensor]:
        """A part as (node, time) without gaps, and the same blurred if the task is to deblur."""
        clean = torch.from_numpy(self.clean[part]).T
        dead = clean.isnan().all(1, keepdim=True)
        filled = torch.where(dead, clean.nanmean(), interpolate_gaps(clean))
        if self.settings.task == "denoise":
            return filled, filled
        blur = GaussianBlur(self.settings.blur or BLUR_WIDTH, axes=(-1,))
        pieces = filled.reshape(len(filled), -1, self.window) if self.paper else filled
        return filled, torch.from_numpy(blur(pieces.numpy())).reshape(filled.shape)

    def _add_noise(self, part: str, series: Tensor) -> np.ndarray:
        key = self.settings.seed, splits.PARTS.index(part)
        return self.noise.fixed(series.T.contiguous().numpy(), *key)

    def _stride(self, window: int) -> int:
        return window if self.paper else max(1, window // _STARTS_PER_WINDOW)

    def _plan(self, epoch: int) -> list[Batch]:
        """Where an epoch's windows start. The paper's are disjoint, so they are all cut at once."""
        key = epoch, self.window, self.batch_size
        if self._planned[0] != key:
            random = np.random.default_rng([self.settings.seed, epoch])
            stride, last = self._stride(self.window), len(self.rows["train"]) - self.window
            starts = random.permutation(np.arange(0, last + 1, stride))
            if self.paper:
                whole = self._cut(torch.from_numpy(starts))
                whole["sigma"] = torch.full((len(starts),), self.noise.sigma)
            else:
                starts = np.minimum(starts + random.integers(stride, size=len(starts)), last)
                whole = {"starts": torch.from_numpy(starts)}
            batches = zip(*(part.split(self.batch_size) for part in whole.values()), strict=True)
            self._planned = key, [dict(zip(whole, batch, strict=True)) for batch in batches]
        return self._planned[1]

    def _cut(self, starts: Tensor) -> Batch:
        # Laid out as (batch, time, node) in memory, which is the order the transforms work in.
        return {"starts": starts} | {
            name: series.unfold(0, self.window, 1).mT.index_select(0, starts).mT
            for name, series in self._training.items()
        }


def _split(steps: int, settings: DataSettings) -> dict[str, np.ndarray]:
    window = settings.window or PAPER_WINDOW
    paper = settings.protocol == "paper"
    needed = 5 * window if paper else -(-25 * window // 4) + 1
    if steps < needed and (paper or steps < 3 or len(splits.in_order(steps)["val"]) < window):
        raise DmpjnetError(
            f"{settings.data} is too short: it has {steps} steps, and training, validation and "
            f"test parts with a window of {window} need {needed}. Use more steps or a smaller "
            "--window."
        )
    if not paper:
        return {part: np.array(span) for part, span in splits.in_order(steps).items()}
    return {
        part: (window * np.array(chosen)[:, None] + np.arange(window)).ravel()
        for part, chosen in splits.at_random(steps // window, settings.seed).items()
    }


def _noise_level(source: Source, settings: DataSettings, training: np.ndarray) -> float:
    if settings.sigma is not None:
        return settings.sigma
    if settings.task == "deblur":
        return 0.0
    if source.sigma is not None:
        return source.sigma
    masked = np.ma.masked_invalid(training)
    return float(f"{0.5 * np.sqrt(masked.var(0).mean()) or 1:.2g}")
