"""How a restorer trains, validates, tests and predicts under any Lightning Trainer."""

import multiprocessing
import zlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.batch import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.metrics import FrameScores, SignalScores
from dmpjnet.models import checkpoint, losses
from dmpjnet.models.checkpoint import Header
from dmpjnet.models.construction import Construction
from dmpjnet.models.filter import in_given_order, in_scored_units
from dmpjnet.networks.base import BlindNetwork
from dmpjnet.protocols import PROTOCOLS, Protocol
from dmpjnet.restoring.networks.muon import Muon
from dmpjnet.windows import interpolate_gaps

_IDLE = "idle"
_BESIDE_SIGNALS = {"sigma", "known", "observed", "scored", "weight", "time_of_day", "starts"}


class Scores(NamedTuple):
    """A restorer's metrics.

    They are not submodules, so their float64 sums stay on the CPU. Apple's GPUs have no float64.
    """

    validation: SignalScores
    test: SignalScores
    input: SignalScores
    #: The validation errors with each sensor's weight in the loss, where sensors have weights.
    weighted: SignalScores


class Restorer(Construction):
    """The Lightning side of `SeriesRestorer` and `VideoRestorer`.

    Attributes:
        example: The first test item as (clean, degraded, restored), for plots.
        predictions: If it is a list, each test item is added to it, with its "restored" signal.
        max_steps: The step at which a callback will end training, for the rate's schedule.
    """

    test_metric: ClassVar[type[SignalScores]] = SignalScores
    example: tuple[Tensor, ...] = ()
    predictions: list[Batch] | None = None
    max_steps = float("inf")
    _protocol: Protocol
    _length_is_ours = False
    _one_group = False
    _spawned = False

    @cached_property
    def scores(self) -> Scores:
        """The metrics of the latest validation and test."""
        return Scores(SignalScores(), self.test_metric(), self.test_metric(), SignalScores())

    validation_scores = property(lambda self: self.scores.validation)
    test_scores = property(lambda self: self.scores.test)
    input_scores = property(lambda self: self.scores.input)

    @property
    def trainer(self) -> Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Trainer | None) -> None:
        # This is the last moment at which a Trainer shows that it was given no length.
        self._length_is_ours = bool(trainer and trainer.max_epochs is None)
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        data = self._data()
        if data is None and not self.built:
            raise DmpjnetError(
                f"A new {type(self).__name__} learns its graph and scaling from a data module. "
                "Pass a SeriesDataModule or a VideoDataModule, or call model.prepare(data) first."
            )
        if data is not None and (stage == "fit" or not self.built):
            self._prepare_for(trainer, data)
        elif data is not None:
            self.matched(data)
        self._protocol = data.protocol if data else PROTOCOLS[self.card.run.protocol]
        if stage == "fit":
            self.train()
            if not any(p.requires_grad for p in self.parameters()):
                # Without a parameter DDP refuses the model, and ModelCheckpoint sees no step.
                self.register_parameter(_IDLE, nn.Parameter(torch.zeros(1)))

    def teardown(self, stage: str) -> None:
        if hasattr(self, _IDLE):
            delattr(self, _IDLE)
        self._one_group = False
        self._spawned = self.trainer.world_size > 1 and bool(multiprocessing.parent_process())

    def on_fit_start(self) -> None:
        for optimizer in self.trainer.optimizers:
            weights = optimizer.param_groups[0]["params"]
            if [weight.numel() for weight in weights] == [0]:  # see `Construction.parameters`
                weights[:] = self.parameters()

    def on_train_start(self) -> None:
        # DDP has copied the buffers once. It would send every N×N basis again before each step.
        wrapper = self.trainer.strategy.model
        changing = any(getattr(part, "track_running_stats", False) for part in self.modules())
        if isinstance(wrapper, DistributedDataParallel) and not changing:
            wrapper.broadcast_buffers = False

    def restore_batch(
        self, batch: Batch, noisy: Tensor, noise: Tensor
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Call `forward_training` on the scaled windows `noisy` of a training batch."""
        raise NotImplementedError

    def unit_loss(self, mse: Tensor, spread: Tensor) -> Tensor:
        """The loss that a mean squared error stands for, under a tuned protocol."""
        return mse

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Return a training batch's "loss", and its "mse" in the data's units."""
        if isinstance(self.network, BlindNetwork):
            return self._blind_loss(self.network, batch)
        noisy, run = self.scaler(batch["noisy"]), self.card.run
        # A batch in float64 stays on the CPU if the device has no such type.
        batch = batch | {k: batch[k].to(noisy.device) for k in batch.keys() & _BESIDE_SIGNALS}
        sigma = batch.get("sigma", noisy.new_full((len(noisy),), run.sigma or 0))
        result = self.restore_batch(batch, noisy, self.scaler.noise(sigma))
        restored, penalty = result if isinstance(result, tuple) else (result, 0)
        restored, clean, unit = self.scaler.comparable(restored, batch["clean"])
        spread, kind = self.scaler.spread / unit, losses.kind_of(run)
        if "known" in batch:
            restored = torch.where(batch["known"], restored, clean)
        if margin := self.network.margin:
            restored, clean = (x[..., margin:-margin, margin:-margin] for x in (restored, clean))
        plain = kind == "mse" and run.task != "impute" and run.sigma_range is None
        if plain and "weight" not in batch:
            mse = functional.mse_loss(restored, clean)
            tuned, level = PROTOCOLS[run.protocol].tuned, (run.sigma or 0) / unit
            loss = self.unit_loss(mse, spread) if tuned else losses.as_in_paper(mse, float(level))
            return {"loss": loss, "mse": mse.detach() * unit**2}
        errors = weighted = restored - clean
        if "weight" in batch:
            weighted, spread = errors * batch["weight"], spread * batch["weight"]
        if run.task == "impute":
            scored = batch["scored"]
            errors, loss = (
                errors[scored],
                losses.over_cells(weighted[scored], kind, spread.mean()) + penalty,
            )
        elif kind == "mse" and run.sigma_range:
            loss = losses.over_levels(weighted, spread)
        else:
            loss = losses.over_cells(weighted, kind, spread.mean())
        mse = errors.detach().square().sum() / max(1, errors.numel())
        return {"loss": loss, "mse": mse * unit**2}

    def _blind_loss(self, network: BlindNetwork, batch: Batch) -> dict[str, Tensor]:
        first = next(iter(batch.values()))
        sigma = batch.get("sigma", torch.full((len(first),), torch.nan, device=first.device))
        if sigma.ndim > 1:  # the level is of use only if all channels have it
            sigma = sigma[:, 0].where(sigma.amin(1) == sigma.amax(1), torch.nan)
        # The level is of use only if the noise is white.
        sigma = sigma.where(batch.get("white", torch.tensor(not self.card.run.noisy)), torch.nan)
        # Seeded by the batch itself, so that a resumed run draws what an unbroken one would.
        seed = zlib.crc32(first.flatten()[::97].float().cpu().numpy().tobytes())
        loss, mse = network.loss(batch | {"sigma": sigma}, torch.Generator().manual_seed(seed))
        return {"loss": loss, "mse": mse.detach()}

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        result = self.loss(batch)
        if hasattr(self, _IDLE):
            result["loss"] = result["loss"] + 0 * getattr(self, _IDLE).sum()
        size = len(batch.get("clean", [0]))
        log = partial(self.log, on_step=False, on_epoch=True, sync_dist=True, batch_size=size)
        for name, value in result.items():
            log(f"train/{name}", value, prog_bar=name == "loss")
        return result

    def on_validation_epoch_start(self) -> None:
        self.scores.validation.start(self._imputing())
        self.scores.weighted.start(self._imputing() or self.card.run.loss == "mae")

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        pair = self.restore_to_score(batch, overlap=False), batch["clean"]
        self.scores.validation.update(*in_scored_units(batch, *pair))
        if "weight" in batch or self.card.run.loss == "mae":
            self.scores.weighted.update(*(x * batch.get("weight", 1) for x in pair))

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val/", self.scores.validation)

    def validation_error(self) -> float:
        """The latest validation's error as the loss weighs it, to choose the best weights by."""
        scores = self.scores.weighted if self.scores.weighted.count else self.scores.validation
        found = scores.as_floats()
        return (
            found.get("mae", found["mse"])
            if losses.kind_of(self.card.run) == "mae"
            else found["mse"]
        )

    def on_test_epoch_start(self) -> None:
        channels = self.matched(data).channels if (data := self._data()) else None
        self.scores.test.start(self._imputing(), channels)
        self.scores.input.start(self._imputing(), channels)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        noisy, clean = batch["noisy"], batch["clean"]
        restored = self.restore_to_score(batch, self._protocol.overlap)
        self.scores.test.update(*in_scored_units(batch, restored, clean))
        before = noisy, clean.masked_fill(noisy.isnan(), torch.nan)
        if "white" in batch and noisy.isnan().any():  # gaps that were made are to be bridged
            centre = batch.get("centre", 0)
            before = (
                interpolate_gaps((noisy - centre).movedim(0, -1)).movedim(-1, 0) + centre,
                clean,
            )
        self.scores.input.update(*in_scored_units(batch, *before))
        for scores in (self.scores.test, self.scores.input):
            if isinstance(scores, FrameScores):
                scores.add_input(noisy, clean)
        if batch_idx == 0:
            self.example = tuple(x.cpu() for x in (clean, noisy, restored))
        if self.predictions is not None:
            self.predictions.append(
                {k: x.cpu() for k, x in (batch | {"restored": restored}).items()}
            )

    def on_test_epoch_end(self) -> None:
        self._log_scores("test/", self.scores.test)
        self._log_scores("test/input_", self.scores.input)

    def predict_step(self, batch: Batch | Tensor, batch_idx: int = 0) -> Tensor:
        item = batch if isinstance(batch, dict) else {"noisy": batch}
        return in_given_order(item, self.restore_item(item, self._protocol.overlap))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        lr = self.lr or self.card.run.lr or 0.0
        groups = self.network.parameter_groups(lr)
        if self._one_group or hasattr(self, _IDLE):
            groups = [{"params": list(self.parameters()), "lr": lr}]
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in str(self.trainer.precision)
        decay = self.card.run.weight_decay
        adam = partial(torch.optim.AdamW, weight_decay=decay) if decay else torch.optim.Adam
        optimizer = Muon(groups, lr) if self.blind else adam(groups, fused=fused)
        total = max(1.0, min(self.trainer.estimated_stepping_batches, self.max_steps))
        if not self._protocol.tuned or total == float("inf"):
            return optimizer

        def trapezium(step: int) -> float:
            return max(0.0, min((step + 1) / (0.03 * total), 1.0, 2 * (1 - step / total)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, trapezium)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val is None and self._protocol.tuned:
            gradient_clip_val = self.network.gradient_limit
        if gradient_clip_val:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        super().on_save_checkpoint(contents)
        contents["state_dict"].pop(_IDLE, None)

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        under_way = "_protocol" in vars(self)  # else no Trainer is loading this
        super().on_load_checkpoint(contents)
        if hasattr(self, _IDLE):
            contents["state_dict"][_IDLE] = torch.zeros(1)
        if not under_way:
            return
        if self.trainer.state.fn == TrainerFn.FITTING:
            # A run carries on with the parameter groups that it began with.
            stored = contents.get("optimizer_states") or [{"param_groups": []}]
            self._one_group = len(stored[0]["param_groups"]) == 1
            self._asked.init = self.card.run.init
            if data := self._data():
                self._prepare_for(self.trainer, data)
        elif data := self._data():
            self.matched(data)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        # Spawned processes send their parent only this, and the parent's model is not built yet.
        return state | {checkpoint.KEY: self.header.stored()} if self._spawned else state

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        if checkpoint.KEY in state_dict:
            state_dict = dict(state_dict)
            self.adopt(Header.parse(state_dict.pop(checkpoint.KEY)))
        if not self.built:
            raise DmpjnetError(
                "This model has no network yet. Use load_from_checkpoint, or call "
                "model.prepare(data) first."
            )
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _imputing(self) -> bool:
        return (data.settings if (data := self._data()) else self.card.run).task == "impute"

    def _data(self) -> RestorationData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, RestorationData) else None

    def _prepare_for(self, trainer: Trainer, data: RestorationData) -> None:
        limited = (trainer.max_epochs or 0) > 0
        ours = self._length_is_ours and limited
        self.prepare(data, trainer.max_epochs if limited and not ours else None)
        if note := self.direction_note(data):
            rank_zero_info(f"Note: {note}")
        epochs = self.card.run.epochs
        if not list(self.network.parameters()):  # fitted already, so an epoch is a formality
            self.batching, epochs = replace(self.batching, limit=1), 1
        if ours and trainer.max_epochs != epochs:
            rank_zero_info(f"Setting max_epochs to {epochs}, as is usual for this model and data.")
            trainer.fit_loop.max_epochs = epochs

    def _log_scores(self, prefix: str, scores: SignalScores) -> None:
        for name, value in scores.as_floats().items():
            self.log(prefix + name, value, prog_bar=name == "snr", sync_dist=True)
