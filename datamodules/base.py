"""What the series and the video data modules share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from dmpjnet.datamodules.degradations import GaussianNoise
from dmpjnet.settings import DataSettings

Batch = dict[str, Tensor]


class RestorationData(LightningDataModule):
    """Pairs of degraded and clean data.

    A training batch is a function of (seed, epoch, index) alone, so that a resumed run sees what
    an unbroken one would. Validation and test items are whole stretches, which each model cuts
    into its own windows; every process scores all of them.
    """

    video: bool
    adjacency: np.ndarray
    ids: list[str] | None = None
    #: A line or two on what was read.
    summary: str
    #: The longest window that the data allows.
    longest_window: int
    #: Tells `LeanModule` that none of Lightning's batch transfer hooks is overridden here.
    has_batch_hooks = False

    def __init__(self, settings: DataSettings, sigma: float) -> None:
        super().__init__()
        self.settings = settings
        self.paper = settings.protocol == "paper"
        self.noise = GaussianNoise(sigma)
        self.window, self.batch_size, self.crop, self.workers = settings.window or 6, 1, 32, 0

    def batches_per_epoch(self) -> int:
        """The number of training batches in an epoch, over all processes."""
        raise NotImplementedError

    def training_batch(self, epoch: int, index: int) -> Batch:
        """Windows under "noisy" and "clean", with each one's noise level under "sigma"."""
        raise NotImplementedError

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        """The stretches of "val" or "test", each made when called."""
        raise NotImplementedError

    def training_values(self) -> Tensor:
        """(time, node) clean training values, NaN where missing, for the scaler."""
        raise NotImplementedError

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of (clean, degraded but for the noise) training windows, for closed-form fits."""
        raise NotImplementedError

    def training_series(self) -> tuple[Tensor, Tensor] | None:
        """The same pair as whole (node, time) series, if the data is one."""
        return None

    def describe(self) -> dict[str, Any]:
        """The exact split and a fingerprint of the data, as plain values."""
        raise NotImplementedError

    def train_dataloader(self) -> Any:
        rank, world, epoch = 0, 1, 0
        if trainer := self.trainer:
            rank, world, epoch = trainer.global_rank, trainer.world_size, trainer.current_epoch
        sampler = _EpochSampler(self.batches_per_epoch(), rank, world)
        sampler.set_epoch(epoch)  # on resuming, Lightning starts iterating before it says so itself
        if not self.workers:
            return _Loader(sampler, self.training_batch)
        batches = _Batches(self.training_batch)
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=self.workers)

    def val_dataloader(self) -> Any:
        return self._stretches("val")

    def test_dataloader(self) -> Any:
        return self._stretches("test")

    def _stretches(self, part: str) -> "_Loader":
        items = self.items(part)
        return _Loader(_EpochSampler(len(items)), lambda _, index: items[index]())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"trainer": None}  # worker processes need only the data


class _EpochSampler:
    """Yields this process's (epoch, index) keys; a few repeat so that all processes get as many."""

    def __init__(self, batches: int, rank: int = 0, world: int = 1) -> None:
        self.indices = [(first + rank) % batches for first in range(0, batches, world)]
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((self.epoch, index) for index in self.indices)


class _Loader:
    """A DataLoader without its cost for each batch."""

    def __init__(self, sampler: _EpochSampler, make: Callable[[int, int], Batch]) -> None:
        self.sampler, self.make = sampler, make
        self.batch_sampler = None  # Lightning looks for one

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Batch]:
        return (self.make(*key) for key in self.sampler)


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int, int], Batch]) -> None:
        self.make = make

    def __getitem__(self, key: tuple[int, int]) -> Batch:
        return self.make(*key)
