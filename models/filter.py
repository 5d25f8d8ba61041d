"""A network with its scaler and graph, which restores signals in the data's own units."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from dmpjnet.datamodules.base import Batch, RestorationData
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import Medium
from dmpjnet.metrics import SignalScores
from dmpjnet.models.card import Card
from dmpjnet.models.checkpoint import Header
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks.base import BlindNetwork, Calibration, Network
from dmpjnet.windows import blend_stream, mirror


class Filter(LightningModule):
    """What a restorer computes. `Restorer` adds how it is built and trained."""

    medium: ClassVar[Medium]
    network: Network
    scaler: Scaler
    adjacency: np.ndarray
    card: Card

    @property
    def built(self) -> bool:
        """Whether the network exists yet."""
        return "card" in vars(self)

    @property
    def sensors(self) -> Sensors | None:
        """The graph and the sensor ids, if the model is built and fits no others."""
        return Sensors(self.adjacency, self.card.ids) if self.built and not self.blind else None

    @property
    def blind(self) -> bool:
        """Whether the network finds the damage itself, and takes any data of its medium."""
        return isinstance(self._modules.get("network"), BlindNetwork)

    @property
    def header(self) -> Header:
        """What a checkpoint says of the model, beside its weights."""
        return Header(self.card, self.network.window, self.network.hop, self.adjacency)

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a signal of any length.

        `sigma` defaults to the level that the model was trained at, and `universal` finds it.
        Without `overlap`, windows and patches are disjoint: faster, and a little worse.
        """
        return torch.cat(list(self.stream([torch.as_tensor(signal)], sigma, overlap)))

    def stream(
        self, chunks: Iterable[Tensor], sigma: float | None = None, overlap: bool = True
    ) -> Iterator[Tensor]:
        """`forward` for a signal that arrives in chunks along time, in bounded memory."""
        if not self.built:
            raise DmpjnetError(
                "This model has seen no data yet, so it has no graph. Pass it to a Trainer with a "
                "data module, or call model.prepare(data)."
            )
        if hasattr(self.network, "stream"):
            return self.network.stream(map(self.checked, chunks), sigma)
        usual = torch.nan if self.blind else self.card.level
        level = self.scaler.mean.new_tensor(usual if sigma is None else float(sigma))
        window = self.network.window

        def restore(windows: Tensor) -> Tensor:
            length = windows.shape[1]
            if not self.network.any_length:
                windows = mirror(windows, window, 1)
            noise = self.scaler.noise(level).expand(len(windows))
            return self.restore_windows(windows, noise, overlap)[:, :length]

        checked = (self.checked(chunk).to(self.scaler.mean) for chunk in chunks)
        return blend_stream(restore, checked, window, self.network.hop if overlap else window)

    def told(self, batch: Batch) -> Any:
        """The noise level that the network gets with a batch or an item, if any."""
        sigma = batch.get("sigma")
        if sigma is None or not self.blind:
            return sigma
        return sigma.where(batch.get("white", torch.tensor(not self.card.run.noisy)), torch.nan)

    def checked(self, chunk: Tensor) -> Tensor:
        """`chunk`, if it has a shape that the model takes."""
        raise NotImplementedError

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        """Restore (window, time, ...) in the data's units, given the scaled noise levels."""
        raise NotImplementedError

    def check_medium(self, medium: Medium, own_name: object, data_name: object) -> None:
        """Refuse video for a model of graph signals, and the reverse."""
        if medium != self.medium:
            raise DmpjnetError(
                f"{own_name} restores {self.medium.noun}, but {data_name} is {medium.noun}. Take a "
                "model of the other kind; 'dmpjnet zoo' lists checkpoints of both."
            )

    def validate_on(self, data: RestorationData) -> dict[str, float]:
        """Scores on the validation part. Windows overlap where there is an overlap to choose."""
        scores, overlap = SignalScores(), data.protocol.overlap and len(data.overlaps) > 1
        with torch.no_grad():
            for make in data.items("val"):
                item = make()
                scores.update(self(item["noisy"], self.told(item), overlap), item["clean"])
        return {name: value.item() for name, value in scores.compute().items()}

    def calibration(self, data: RestorationData, window: int | None) -> Calibration:
        """What the network may fit itself to. Without a `window`, it may choose one."""
        scale, series = self.scaler, data.training_series()

        def examples(length: int) -> Iterator[tuple[Tensor, Tensor]]:
            return ((scale(clean), scale(degraded)) for clean, degraded in data.examples(length))

        return Calibration(
            examples,
            series and (scale(series[0]), scale(series[1])),
            float(scale.noise(data.level)),
            [window] if window else data.window_choices,
            lambda: self.validate_on(data)["mse"],
            data.overlaps,
            data.interference,
        )
