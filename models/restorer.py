"""The LightningModule that trains and scores any network on any task."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from lightning import Callback
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer

from dmpjnet import sharing
from dmpjnet.datamodules.base import Batching, RestorationData
from dmpjnet.datamodules.batch import Batch, in_given_order
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.graphs import MAX_DENSE_NODES
from dmpjnet.media import VIDEO, Medium
from dmpjnet.metrics import FrameScores, SignalScores
from dmpjnet.models import building, checkpoint, checks, lifecycle, losses, zoo
from dmpjnet.models.checkpoint import Card, Header
from dmpjnet.models.choices import Choices
from dmpjnet.models.description import describe
from dmpjnet.models.forms import Form
from dmpjnet.models.lifecycle import Lifecycle, QuickModule, StandIn, receive_header
from dmpjnet.models.scaler import Scaler
from dmpjnet.models.schedule import Patience, rate_shares
from dmpjnet.models.scoring import EpochMeans, Scores, labelled, predictions_of
from dmpjnet.networks.base import Graph, Network
from dmpjnet.protocols import PROTOCOLS, Protocol
from dmpjnet.settings import DEFAULT_MODEL, Settings
from dmpjnet.transforms.planes import refuse_complex
from dmpjnet.windows import Restore, blend_stream, mirror


def as_tensor(signal: Any) -> Tensor:
    """Convert a real array or a DataFrame. torch alone refuses those, and reversed views."""
    if not isinstance(signal, Tensor):
        signal = torch.from_numpy(np.array(signal, order="C"))
    refuse_complex(signal)
    return signal


class Restorer(QuickModule):
    """A network with its scaler, loss, metrics and optimiser.

    `SeriesRestorer` and `VideoRestorer` add how their signals are cut into windows.

    Attributes:
        batching: How the data module is to cut training batches; set by `prepare`.
        scores: Those of the latest "val" and "test", and of the test's "input".
        predictions: The latest test's first item with its "restored" signal, or, if the model
            `keeps_predictions`, every item.
        max_steps: The step at which a callback will end training, for the rate's schedule.
        last_epoch: The epoch after which training ends, if the Trainer was given no length.
        patience: What ends training sooner, once validation stops improving.
        prepared_for: The `token` of the data module that it is fitted to.
        unchecked: Whether a user's network or loss has yet to pass its first batch.
        any_window: Whether the window may still change once the model is trained.
    """

    medium: ClassVar[Medium]
    any_window: ClassVar[bool] = False
    network: Network
    scaler: Scaler
    graph: Graph
    card: Card
    batching: Batching
    max_steps = float("inf")
    last_epoch: int | None = None
    patience: Patience | None = None
    prepared_for: str | None = None
    keeps_predictions = unchecked = _one_group = False
    _objective: losses.Loss | None = None

    def __init__(
        self,
        model: str | type[nn.Module] | nn.Module = DEFAULT_MODEL,
        *,
        window: int | None = None,
        lr: float | None = None,
        gso: str = "lap",
        sigma_range: tuple[float, float] | None = None,
        loss: str | nn.Module | Callable[..., Tensor] | None = None,
        metrics: dict[str, Any] | list[Any] | None = None,
        weight_decay: float | None = None,
        seasons: bool | None = None,
        part_size: int | None = None,
        options: dict[str, Any] | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__()
        asked = Settings(window=window, lr=lr, gso=gso, weight_decay=weight_decay or 0.0)
        levels = None if sigma_range is None else list(sigma_range)
        asked = replace(asked, sigma_range=levels, seasons=seasons, part_size=part_size)
        self.choices = Choices(model, self.medium, asked, loss, (options or {}) | keywords)
        self.own_metrics, self.scores = labelled(metrics), dict[str, Scores]()
        self.means = EpochMeans()
        self.stand_in = StandIn() if "lightning.pytorch.cli" in sys.modules else None
        if isinstance(model, nn.Module):
            self.network = self.choices.build(None, self.choices.settings.window)
        self.register_load_state_dict_pre_hook(receive_header)
        building.publish(self, self.choices.settings)
        if own := self.choices.recipe.restorer_class():  # as torch's lazy modules become others
            cls = type(self)
            self.__class__ = own if issubclass(own, cls) else type(cls.__name__, (cls, own), {})

    # What the model is

    @property
    def built(self) -> bool:
        """Whether it has met its data, or a checkpoint."""
        return "card" in vars(self)

    def require_built(self) -> None:
        """Refuse to go on without a network."""
        if not self.built:
            raise DmpjnetError(
                f"A new {type(self).__name__} learns its graph and scaling from a data module. "
                "Pass a SeriesDataModule or a VideoDataModule to the Trainer, or call "
                "model.prepare(data) first."
            )

    @property
    def adjacency(self) -> Any:
        """Its graph, as an N×N array, or above 10,000 nodes as a sparse one of SciPy."""
        return self.graph.sparse if self.graph.nodes > MAX_DENSE_NODES else self.graph.adjacency

    @property
    def sensors(self) -> Sensors | None:
        """The graph, the ids and the channels that it is bound to, if any."""
        if self.built:
            card, zone = self.card, self.card.data.get("utc_offset")
            more: Any = {"any_edges": card.form.changes, "utc_offset": zone}
            return Sensors(self.graph.sparse, card.ids, card.channels, **more)
        if (graph := self.choices.graph) is None:
            return None
        return Sensors(graph.sparse, None, any_channels=True, any_edges=graph.changes)

    @property
    def has_operator(self) -> bool:
        """Whether it undoes a linear operator of its training pairs, if only each node's gain."""
        names = (name for name, _ in self.network.named_buffers())
        return any(name.endswith(("operator.mixing", "damage.gain")) for name in names)

    @property
    def header(self) -> Header:
        """What a checkpoint says of the model, beside its weights."""
        return Header(self.card, self.network.window, self.network.hop, self.graph)

    @property
    def lr(self) -> float | None:
        """The learning rate. None, until the model meets its data, means the usual one."""
        return self.hparams["lr"]

    @lr.setter
    def lr(self, value: float) -> None:
        self.hparams["lr"] = Settings(lr=value).lr

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """Only the buffers that training may change, such as BatchNorm's. `named_buffers` has all.

        Weight averaging goes by these. It would round a graph's edges, its basis and the scaling.
        """
        for part in self.modules() if recurse else [self]:
            if not type(part).__module__.startswith("dmpjnet."):
                yield from (
                    x for _, x in part.named_buffers(recurse=False) if x.is_floating_point()
                )

    def check_medium(self, medium: Medium, model_name: object, data_name: object) -> None:
        """Refuse video for a model of graph signals, and the reverse."""
        if medium != self.medium:
            raise DmpjnetError(
                f"{model_name} restores {self.medium.noun}, but {data_name} is {medium.noun}. Take "
                "a model of the other kind; 'dmpjnet zoo' lists checkpoints of both."
            )

    def check_form(self, form: Form, data_name: object) -> None:
        """Refuse data that asks something else of the network than it was built for."""
        if form != self.card.form:
            raise DmpjnetError(
                f"This {self.card.model} was trained for {self.card.form}, but {data_name} is set "
                f"up for {form}. Give it the same task and kind of graph, or train a new model."
            )

    # How it is built

    def prepare(self, data: RestorationData, epochs: int | None = None) -> Self:
        """Get ready to train on `data`. A Trainer calls this; a loop of your own must.

        A new model takes its graph, scaling and closed-form start from the data. A trained one
        keeps them, and needs the same sensors.

        Args:
            data: A `SeriesDataModule` or a `VideoDataModule`.
            epochs: How long you will train, for the record. By default, the model's usual length.

        Returns:
            The model itself.
        """
        building.prepare(self, data, epochs)
        return self

    def matched(self, data: RestorationData) -> RestorationData:
        """Return `data` on the model's graph and in its order of sensors, if it fits the model."""
        self.check_medium(data.medium, f"This {type(self).__name__}", data.settings.data)
        if self.built:  # any model may be scored on hidden nodes, and on graphs that it ignores
            form = self.card.form._replace(horizon=data.settings.horizon or 0)
            changes = data.changes if self.network.uses_graphs else form.changes
            self.check_form(form._replace(changes=changes), data.settings.data)
        return data.arranged(sensors) if (sensors := self.sensors) else data

    def add_scaler(self, channels: int) -> None:
        """Give the model a scaler, and its network room for the channels of the graph's nodes."""
        self.scaler = Scaler(1)

    def usual_hop(self) -> int:
        """The steps between the windows of a new network."""
        return self.network.hop

    def fit_in_closed_form(self, data: RestorationData, fresh: bool) -> None:
        """Fit a `fresh` model's scaling and start, or get a trained one ready for more."""
        if fresh:
            mode = self.network.scaling[data.protocol.scaling]
            self.scaler.fit(data.training_values(), data.noise.sigma, mode, data.shares)
        levels, window = self.scaled_noise(data.level), self.card.run.window
        known = describe(data, self.scaler, levels, window, lambda: self.validate_on(data)["mse"])
        if fresh or not list(self.network.parameters()):
            self.network.calibrate(known)
        else:
            self.network.prepare_training(known)
        if self.choices.is_own:
            checks.try_out(f"The model {self.card.model}", self.network, self.graph.nodes)

    # What it computes

    def stream(
        self, chunks: Iterable[Tensor], sigma: Any = None, overlap: bool = True
    ) -> Iterator[Tensor]:
        """Check the chunks of a signal, and restore them."""
        raise NotImplementedError

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        """Restore a signal that arrives in chunks along time, by blending its windows."""
        restore, window = self.window_restorer(sigma, overlap), self.network.window
        hop = self.network.hop if overlap else window
        return blend_stream(restore, chunks, window, hop, sharing.each)

    def window_restorer(self, sigma: Any, overlap: bool) -> Restore:
        """A function that restores (window, time, ...), even if the windows are cut short."""
        noise, window = self.scaled_noise(sigma), self.network.window

        def restore(windows: Tensor) -> Tensor:
            padded = windows if self.network.any_length else mirror(windows, window, 1)
            levels = noise.expand(len(windows), *noise.shape)
            return self.restore_windows(padded, levels, overlap)[:, : windows.shape[1]]

        return restore

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        """Restore (window, time, ...) in the data's units, given the scaled noise levels."""
        raise NotImplementedError

    def restore_batch(self, batch: Batch, noisy: Tensor, noise: Tensor) -> Any:
        """The network's estimate of a training batch's scaled windows, perhaps with a penalty."""
        raise NotImplementedError

    def restore_item(self, item: Batch, overlap: bool) -> Tensor:
        """Restore a stretch of a data module."""
        return self(item["noisy"], item.get("sigma"), overlap)

    def scaled_noise(self, sigma: Any) -> Tensor:
        """A noise level as the network takes it. None is the one that it was trained at."""
        return self.scaler.levels(self.card.level if sigma is None else sigma, self.card.shares)

    @property
    def objective(self) -> losses.Loss:
        """The user's loss, or else the task's. Only training needs it."""
        if self._objective is None or self._objective.card is not self.card:
            usual = self.choices.task_loss or (
                "mae" if self.card.fills_gaps or self.card.run.horizon else "mse"
            )
            given = self.choices.loss
            self._objective = losses.Loss(usual if given is None else given, self.card)
        return self._objective

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Return a training batch's "loss", and its "mse" in the data's units."""
        scaler, run, objective = self.scaler, self.card.run, self.objective
        noisy = scaler(batch["noisy"])
        if noisy.device != batch["noisy"].device:  # its signals are float64, which the device lacks
            others = {k: x for k, x in batch.items() if k not in ("noisy", "clean")}
            batch = batch | move_data_to_device(others, noisy.device)
        if (sigma := batch.get("sigma")) is None:  # a user's own loader need not give it
            sigma = noisy.new_full((len(noisy),), run.sigma or 0)
        result = self.restore_batch(batch, noisy, scaler.noise(sigma))
        output, penalty = result if isinstance(result, tuple) else (result, 0)
        if self.unchecked:
            checks.check_result(f"The model {run.model}", output, batch["clean"].shape)
        estimate, target, unit = scaler.comparable(output, batch["clean"], objective.built_in)
        if margin := self.network.margin:
            inner = ..., slice(margin, -margin), slice(margin, -margin)
            estimate, target = estimate[inner], target[inner]
            batch = batch | {"scored": batch["scored"][inner]} if "scored" in batch else batch
        loss, mse = objective.of_batch(estimate, target, batch, scaler.spread / unit, unit)
        if self.unchecked:
            objective.check(loss, estimate)
        return {"loss": loss + penalty if self.card.fills_gaps else loss, "mse": mse * unit**2}

    def shared_step(self, batch: Batch, stage: str) -> dict[str, Tensor]:
        """Restore a batch of "train", "val" or "test", and hold it against its target."""
        if stage == "train":
            return self.loss(batch)
        with sharing.working_on(batch):
            estimate = self.estimate(batch, stage == "test" and self._protocol.overlap)
            self.scores[stage].update(estimate, batch["clean"], batch)
            if stage == "test":
                self.scores["input"].update_with_input(batch)
            elif self._fitting:
                self.objective.validate(estimate, batch, self.scaler.spread, self._scored_window)
        return {"restored": estimate}

    def estimate(self, item: Batch, overlap: bool) -> Tensor:
        """Restore a stretch that is to be scored."""
        return self.restore_item(item, overlap).to(item["clean"].device)

    def validate_on(
        self, data: RestorationData, own: bool = False, among: Any = None
    ) -> dict[str, float]:
        """Score the validation part, alone or `among` a Trainer's processes. `own` adds metrics."""
        scores = self._new_scores(data, own)
        overlap = data.protocol.overlap and len(data.overlaps) > 1  # if there is one to choose
        for item in (make() for make in sharing.shared_out(data.items("val"), among)):
            with torch.no_grad(), sharing.working_on(item):
                scores.update(self.estimate(item, overlap), item["clean"], item)
        return scores.as_floats()

    def _new_scores(self, data: RestorationData | None, own: bool, test: bool = False) -> Scores:
        video = self.medium == VIDEO
        channels = self.matched(data).channels if data and test else None
        built_in = FrameScores if video and test else SignalScores
        metrics = (labelled(data.task.metrics) if data else {}) | self.own_metrics if own else {}
        horizon = self.network.horizon
        absolute = (data.task if data else self.card).fills_gaps or bool(horizon)
        return Scores(
            built_in(absolute, channels), metrics, self._scored_window, video, horizon * test
        )

    @property
    def _scored_window(self) -> int:
        return self.network.horizon or self.network.window

    def optimizer_for(self, groups: list[dict[str, Any]], lr: float) -> Optimizer:
        """The optimiser of these parameter groups."""
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in self.trainer.precision
        fused = fused and not any(x.is_complex() for x in self.parameters())
        if decay := self.card.run.weight_decay:
            return torch.optim.AdamW(groups, weight_decay=decay, fused=fused)
        if self.network.uses_muon and self._protocol.tuned:
            from dmpjnet.networks.muon import Muon

            return Muon(groups, lr)
        return torch.optim.Adam(groups, fused=fused)

    # Lightning's hooks

    @property
    def _data(self) -> RestorationData | None:
        return lifecycle.data_of(self.trainer)

    @property
    def _fitting(self) -> bool:
        return self.trainer.state.fn == "fit"

    @property
    def _protocol(self) -> Protocol:
        return data.protocol if (data := self._data) else PROTOCOLS[self.card.run.protocol]

    def configure_callbacks(self) -> list[Callback]:
        # This is the one hook before the callbacks' `setup`, where those that average copy us.
        known = Lifecycle.of(self.trainer)
        (ours := known or Lifecycle(self._data)).meet_data(self)
        return [x for x in (None if known else ours, self.patience) if x]

    def setup(self, stage: str) -> None:
        if not Lifecycle.of(self.trainer):  # a subclass has callbacks in place of ours
            Lifecycle(self._data).join_late(self, stage)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        result = self.shared_step(batch, "train")
        if self.stand_in is not None:
            result["loss"] = result["loss"] + 0 * self.stand_in.weight.sum()
        self.means.add(result, len(batch.get("clean", [0])))  # `Lifecycle` logs them
        return result

    def on_validation_epoch_start(self) -> None:
        self.scores["val"] = self._new_scores(self._data, own=True)
        if self._fitting:
            self.objective.reset()

    def validation_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        return self.shared_step(batch, "val")

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val/", self.scores["val"].as_floats())
        if self._fitting and not self.objective.built_in:
            self._log_scores("val/", {"loss": self.objective.validation_error})

    def on_test_epoch_start(self) -> None:
        self.scores |= {x: self._new_scores(self._data, True, True) for x in ("test", "input")}
        self.predictions: list[dict[str, Tensor]] = []

    def test_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        result = self.shared_step(batch, "test")
        if batch_idx == 0 or self.keeps_predictions:
            self.predictions += predictions_of(batch, result, self.keeps_predictions)
        return result

    def on_test_epoch_end(self) -> None:
        self._log_scores("test/", self.scores["test"].as_floats())
        self._log_scores("test/input_", self.scores["input"].as_floats())

    def _log_scores(self, prefix: str, scores: dict[str, float]) -> None:
        for name, value in scores.items():
            self.log(prefix + name, value, prog_bar=name == "snr", sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        item: Any = batch if isinstance(batch, dict) else {"noisy": batch}
        return in_given_order(item, self.restore_item(item, self._protocol.overlap))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trainer, lr = self.trainer, self.lr or self.card.run.lr or 0.0
        groups = self.network.parameter_groups(lr)
        if rest := [x for k, x in self.named_parameters() if not k.startswith("network.")]:
            groups.append({"params": rest, "lr": lr})  # a subclass's own
        if self._one_group or self.stand_in is not None:
            groups = [{"params": list(self.parameters()), "lr": lr}]
        optimizer, steps = self.optimizer_for(groups, lr), trainer.estimated_stepping_batches
        if self.last_epoch and trainer.max_epochs:
            steps = steps / trainer.max_epochs * self.last_epoch
        total = max(1.0, min(steps, self.max_steps))
        if not self._protocol.tuned or total == float("inf"):
            return optimizer
        shares = rate_shares(total, self.choices.recipe.updates, self.patience)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, shares)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val is None and self.network.gradient_limit and self._protocol.tuned:
            gradient_clip_val = self.network.gradient_limit
        if gradient_clip_val:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = self.header.stored()
        if "hyper_parameters" in contents:
            contents["hyper_parameters"] = building.as_arguments(self, contents["hyper_parameters"])

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        building.adopt(self, Header.within(contents))
        if self._fitting:
            # A run carries on with the parameter groups that it began with.
            stored = contents.get("optimizer_states") or [{"param_groups": []}]
            self._one_group = len(stored[0]["param_groups"]) == 1
            self.choices.settings.init = self.card.run.init
        if ours := Lifecycle.of(self.trainer):
            ours.meet_data(self)

    # How it is loaded

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **changes: Any,
    ) -> Self:
        """Load a stored model.

        Args:
            checkpoint_path: A checkpoint, a run's folder or the name of a zoo entry.
            map_location: The device to put the model on. By default, the CPU.
            strict: False allows weights to be missing or left over.
            weights_only: Ignored, since no object is ever unpickled.
            **changes: Arguments of the constructor, such as `lr`, or `model=` for a network of
                your own that is not registered.

        Returns:
            The model, in eval mode.
        """
        contents = checkpoint.read(zoo.locate(checkpoint_path))
        model = building.load(cls, contents, checkpoint_path, strict is not False, **changes)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model
