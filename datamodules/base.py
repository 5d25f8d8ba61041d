"""What the series and the video data modules share."""

import hashlib
import inspect
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
from lightning import LightningDataModule, LightningModule, Trainer
from scipy.sparse import csr_array
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from dmpjnet import sharing
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.interference import Interference
from dmpjnet.media import VIDEO, Medium
from dmpjnet.networks.base import Pairs
from dmpjnet.protocols import Protocol
from dmpjnet.settings import DataSettings

#: What `RestorationData.describe` says of the data, and a checkpoint keeps.
Record = dict[str, Any]
_BURST_VALUES = 2**18  # so that the batches of a burst stay in the processor's cache
_HASHED_AT_ONCE = 2**20  # values, each of which is copied several times


@dataclass(frozen=True)
class Batching:
    """How a model wants its training batches cut.

    Attributes:
        crop: The side of video crops.
        levels: The range of noise levels to draw from, if the level is to vary.
        limit: The most batches in an epoch.
        any_length: Whether the model also takes windows that are shorter.
        any_graph: Whether the model can learn from many networks.
        time_of_day: Whether the model asks for that of each step. Forecasts always get it.
    """

    window: int
    size: int
    crop: int = 32
    levels: Sequence[float] | None = None
    limit: int | None = None
    any_length: bool = False
    any_graph: bool = False
    time_of_day: bool = False


class RestorationData(LightningDataModule):
    """Pairs of degraded and clean data. No model changes one, so several can share it.

    A training batch is a function of (seed, epoch, index) alone, so that a resumed run sees what
    an unbroken one would. Validation and test items are whole segments, which each model cuts
    into its own windows. The processes of a restorer share them out.

    Attributes:
        task: What a network sees, and how it is scored.
        level: The deviation of all the error that is added, faults included, which models are
            told.
        interference: The statistics of the noise, if they repeat with each window.
        white: Whether the only degradation, beside any blur and gaps, is known to be white noise.
        window: The window, if the user, the protocol or the interference fixes it.
        window_choices: The windows that a model may choose among, on validation data.
        overlaps: The same for the number of windows that cover a step.
        channels: The names of a series' channels, if it has several.
        shares: The `level` of each channel, as a multiple of the whole.
        directed: The graph with the direction of its edges, if any has one.
        changes: Whether each step has a graph of its own. `adjacency` is then their mean.
        resume_at: The epoch at which the next training loader starts, and the batches to skip.
        open_ended: Whether its Trainer was given no `max_epochs`.
    """

    medium: ClassVar[Medium]
    protocol: Protocol
    noise: GaussianNoise
    level: float = 0.0
    interference: Interference | None = None
    white = True
    window: int | None
    window_choices: Sequence[int]
    overlaps: Sequence[int]
    ids: list[str] | None = None
    channels: list[str] | None = None
    shares: Sequence[float] = (1.0,)
    directed: csr_array | None = None
    resume_at: tuple[int, int] | None = None
    open_ended = changes = False

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem, self.task = problem, problem.task
        self.settings = settings = problem.settings
        other = "series" if self.medium == VIDEO else "video"
        for step in (x for x in problem.steps if x.entry.medium == other):
            raise DmpjnetError(
                f"{settings.data} is {self.medium.noun}, and --degrade {step.name} is for {other}. "
                "Drop it."
            )
        self.batch_size = settings.batch_size
        #: Tells this data from any other, also after a copy or a trip to another process.
        self.token = uuid.uuid4().hex
        blank = asdict(DataSettings())
        always = "data", "task", "protocol", "seed"
        given = {k: v for k, v in asdict(settings).items() if v != blank[k] or k in always}
        save_hyperparameters(self, {"source": given.pop("data")} | given)

    @classmethod
    def from_settings(
        cls, settings: DataSettings, like: Sensors | None = None, record: Record | None = None
    ) -> Self:
        """The data that flags name. With `like`, it is for a model that has these sensors.

        With a checkpoint's `record` it has that split, and leaves out what it has gained since.
        """
        raise NotImplementedError

    @property
    def trainer(self) -> Trainer | None:
        """The Trainer that this is attached to."""
        return vars(self).get("trainer")

    @trainer.setter
    def trainer(self, trainer: Trainer | None) -> None:
        # By the time of any hook, a Trainer has put 1,000 in place of the epochs that it lacks.
        vars(self).update(trainer=trainer, open_ended=bool(trainer and trainer.max_epochs is None))

    @property
    def adjacency(self) -> Any:
        """The graph, as an N×N array, or above 10,000 nodes as a sparse one of SciPy."""
        raise NotImplementedError

    @property
    def sparse_adjacency(self) -> csr_array:
        """The same, sparse at any size."""
        return csr_array(self.adjacency)

    @property
    def summary(self) -> str:
        """A line or two on what was read."""
        raise NotImplementedError

    def settled(self) -> DataSettings:
        """The settings, with the noise that was chosen where they left it open."""
        return replace(self.settings, sigma=self.noise.sigma)

    def arranged(self, sensors: Sensors) -> Self:
        """This data with a model's graph, and its sensors in the model's order."""
        return self

    def usual_window(self, wanted: int) -> int:
        """The window for a model whose default is `wanted`."""
        return self.window or wanted

    def check_window(self, window: int) -> None:
        """Refuse a window that the data is too short to train with."""

    def batches_per_epoch(self, batching: Batching) -> int:
        """The number of training batches in an epoch, over all processes."""
        raise NotImplementedError

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        """Windows under "noisy" and "clean", with each one's noise level under "sigma"."""
        raise NotImplementedError

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        """The segments of "val" or "test", with the same keys, each made when called."""
        raise NotImplementedError

    def training_values(self) -> Tensor:
        """(time, node) clean training values, NaN where missing, for the scaler."""
        raise NotImplementedError

    @property
    def training_steps(self) -> int:
        """The length of the training part, if the data is one series, and else 0."""
        return 0

    def training_times(self) -> Tensor | None:
        """The time of week of each training step, if that is known."""
        return None

    def pairs(self, window: int) -> Pairs:
        """A sample of a series' training windows, clean and degraded, for their statistics."""
        raise NotImplementedError

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of (clean, degraded but for the noise) training windows, for closed-form fits."""
        raise NotImplementedError

    def example_starts(self, window: int) -> Tensor:
        """The step of `training_series` at which each of a series' `examples` starts."""
        raise NotImplementedError

    def training_series(self) -> tuple[Tensor, Tensor] | None:
        """The same pair as whole (node, time) series, if the data is one."""
        return None

    def describe(self) -> Record:
        """The exact "split" and the data's "contents", as plain values.

        The contents are a `digest` of all that each setting names, such as "data" or "graph". The
        "fingerprint" covers less, and is all that checkpoints up to format 4 have.
        """
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Batch]:
        rank, world, epoch = 0, 1, 0
        if trainer := self.trainer:
            rank, world, epoch = trainer.global_rank, trainer.world_size, trainer.current_epoch
        # A LightningModule that is no restorer gets short windows in small batches.
        usual = Batching(
            self.usual_window(min(self.window_choices, default=1)), self.batch_size or 8
        )
        data, batching = self._served(), getattr(self._model(), "batching", usual)
        count = data.batches_per_epoch(batching)
        batches = _Batches(partial(data.training_batch, batching), batching.limit or count)
        # On resuming, Lightning starts iterating before it says which epoch it is.
        sampler = _EpochSampler(batches, rank, world, *self.resume_at or (epoch, 0))
        self.resume_at = None
        workers = self.settings.workers  # they persist, or each epoch would load the stills anew
        return _Bursts(
            batches, None, sampler=sampler, num_workers=workers, persistent_workers=workers > 0
        )

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._segments("val", shared=True)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._segments("test", shared=True)

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self._segments("test")

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        if device.type == "cpu":  # where it was made
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _model(self) -> Any:
        return self.trainer.lightning_module if self.trainer else None

    def _served(self) -> Self:
        sensors = getattr(self._model(), "sensors", None)
        return self.arranged(sensors) if isinstance(sensors, Sensors) else self

    def _segments(self, part: str, shared: bool = False) -> DataLoader[Batch]:
        items, trainer = self._served().items(part), self.trainer
        # Any other module would not gather the results, nor would a loop that follows a Trainer.
        if (
            shared
            and hasattr(self._model(), "validate_on")
            and trainer
            and not trainer.state.finished
        ):
            items = sharing.shared_out(items, trainer)
        batches = _Batches(lambda _, index: items[index](), len(items))
        return DataLoader(batches, None, sampler=_EpochSampler(batches))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"trainer": None}  # worker processes need only the data


def save_hyperparameters(
    module: LightningModule | LightningDataModule, values: dict[str, Any]
) -> None:
    """Record plain `values` for checkpoints and loggers, and none of the arrays they came from."""
    # Lightning compares them with each constructor argument up the stack, which fails on arrays.
    outermost = inspect.currentframe()
    while outermost and outermost.f_back:
        outermost = outermost.f_back
    module.save_hyperparameters(values, frame=outermost)


def digest(*parts: object) -> str:
    """A short hash of arrays and plain values, which is the same on any machine."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr((part.dtype.name, part.shape)).encode())
            hashed.update(np.ascontiguousarray(part).data)
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()[:16]


def fingerprint(values: np.ndarray) -> str:
    """A short hash of a series' readings, in single precision."""
    hashed = hashlib.sha256()
    for block in np.array_split(values, 1 + values.size // _HASHED_AT_ONCE):
        hashed.update(np.nan_to_num(block.astype(np.float32)).tobytes())
    return hashed.hexdigest()[:16]


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int, int], Batch], count: int) -> None:
        self.make, self.count = make, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, key: tuple[int, int] | int) -> Batch:
        return self.make(*key) if isinstance(key, tuple) else self.make(0, range(self.count)[key])


class _Bursts(DataLoader[Batch]):
    """Makes small batches many at a time, as a step in between drives that code from the cache."""

    def __iter__(self) -> Any:
        batches = super().__iter__()
        return batches if self.num_workers else self._in_bursts(batches)

    def _in_bursts(self, batches: Iterator[Any]) -> Iterator[Batch]:
        left = len(self)  # to ask for more would end the sampler's epoch
        for first in batches:
            size = sum(x.numel() for x in first.values() if isinstance(x, Tensor))
            burst = [first, *islice(batches, min(left - 1, _BURST_VALUES // max(size, 1)))]
            left -= len(burst)
            yield from burst


class _EpochSampler(DistributedSampler[tuple[int, int]]):
    """This process's (epoch, index) keys. Being a DistributedSampler, Lightning leaves it alone."""

    def __init__(
        self, batches: _Batches, rank: int = 0, world: int = 1, epoch: int = 0, skip: int = 0
    ) -> None:
        super().__init__(batches, world, rank, shuffle=False)
        self.set_epoch(epoch)
        self.skip = skip

    def __iter__(self) -> Iterator[Any]:
        epoch, skip, self.skip = self.epoch, self.skip, 0
        yield from ((epoch, index) for index in islice(super().__iter__(), skip, None))
        self.set_epoch(epoch + 1)  # for a plain loop, which never calls it
