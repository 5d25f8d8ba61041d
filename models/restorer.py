"""The one LightningModule behind every model."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.nn import functional

from dmpjnet.errors import DmpjnetError
from dmpjnet.metrics import PEAK, FrameScores, SignalScores
from dmpjnet.models.card import Card
from dmpjnet.models.lean import LeanModule
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks.base import Network
from dmpjnet.windows import blend_stream, interpolate_gaps, mirror

_GAP_ROUNDS = 3


class Restorer(LeanModule):
    """A network with its scaler and graph. It takes and returns the data's own units."""

    def __init__(self, network: Network, adjacency: np.ndarray, card: Card) -> None:
        super().__init__()
        self.network, self.adjacency, self.card = network, adjacency, card
        self.scaler = Scaler(1 if card.video else len(adjacency))
        self.validation_scores = SignalScores()
        scores = FrameScores if card.video else SignalScores
        self.test_scores, self.input_scores = scores(), scores()
        #: The first test item as (clean, degraded, restored), for plots.
        self.example: tuple[Tensor, ...] = ()

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a (time, node) series, or (frame, height, width[, channel]) video on 0-255.

        Series may also come in a batch, shaped as networks take them: (batch, node, time). NaN
        marks a missing reading. `sigma` defaults to the level that the model was trained at.
        Without `overlap`, windows and patches are disjoint: faster, and a little worse.
        """
        signal = torch.as_tensor(signal)
        if self.card.video and signal.ndim == 3:
            return self(signal.unsqueeze(-1), sigma, overlap).squeeze(-1)
        if signal.ndim == 3 and signal.shape[1] == len(self.adjacency):
            return torch.stack([self(series.T, sigma, overlap).T for series in signal])
        return torch.cat(list(self.stream([signal], sigma, overlap)))

    def stream(
        self, chunks: Iterable[Tensor], sigma: float | None = None, overlap: bool = True
    ) -> Iterator[Tensor]:
        """`forward` for a signal that arrives in chunks along time, in bounded memory."""
        level = self.scaler.mean.new_tensor(self.card.settings["sigma"] if sigma is None else sigma)
        window = self.network.window

        def restore(windows: Tensor) -> Tensor:
            length = windows.shape[1]
            if not self.network.any_length:
                windows = mirror(windows, window, 1)
            noise = self.scaler.noise(level).expand(len(windows))
            if self.card.video:
                scaled = self.scaler(windows.permute(0, 4, 1, 2, 3))
                restored = self.scaler.inverse(self.network.forward_clips(scaled, noise, overlap))
                return restored.permute(0, 2, 3, 4, 1)[:, :length].clamp(0, PEAK)
            return self.scaler.inverse(self._fill(self.scaler(windows.mT), noise)).mT[:, :length]

        checked = (self._checked(chunk) for chunk in chunks)
        return blend_stream(restore, checked, window, self.network.hop if overlap else window)

    def training_step(self, batch: dict[str, Tensor], index: int) -> dict[str, Tensor]:
        network, settings = self.network, self.card.settings
        noisy, clean, noise = batch["noisy"], batch["clean"], batch["sigma"]
        scaled = network.scaling[settings["protocol"] == "paper"] != "none" or settings["init"]
        if scaled:
            noisy, noise = self.scaler(noisy), self.scaler.noise(noise)
        if self.card.video:
            restored = network.forward_clips(noisy, noise, overlap=False)
        else:
            restored = network.forward_training(noisy, noise, batch["starts"])
        restored = self.scaler.inverse(restored) if scaled else restored
        if "known" in batch:
            restored = torch.where(batch["known"], restored, clean)
        if margin := network.margin:
            restored, clean = (x[..., margin:-margin, margin:-margin] for x in (restored, clean))
        if settings["sigma_range"] is None:
            loss = functional.mse_loss(restored, clean)
            if self.card.video or settings["protocol"] == "paper":
                return {"loss": loss, "mse": loss.detach()}
            # A series has any units, which must not decide what Adam's ε and clipping do.
            return {"loss": loss / self.scaler.spread.square().mean(), "mse": loss.detach()}
        # The root keeps the highest noise levels from drowning out the lowest.
        each = (restored - clean).square().flatten(1).mean(1)
        loss = (each / self.scaler.spread.square().mean() + 1e-6).sqrt().mean()
        return {"loss": loss, "mse": each.detach().mean()}

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        self.validation_scores.update(self(batch["noisy"], overlap=False), batch["clean"])

    def on_validation_epoch_start(self) -> None:
        self.validation_scores.reset()

    def on_test_epoch_start(self) -> None:
        self.test_scores.reset()
        self.input_scores.reset()

    def test_step(self, batch: dict[str, Tensor], index: int) -> None:
        noisy, clean = batch["noisy"], batch["clean"]
        restored = self(noisy, overlap=self.card.settings["protocol"] != "paper")
        self.test_scores.update(restored, clean)
        self.input_scores.update(noisy, clean)
        if index == 0:
            self.example = tuple(x.cpu() for x in (clean, noisy, restored))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups = self.network.parameter_groups(self.card.settings["lr"])
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in str(self.trainer.precision)
        optimizer = torch.optim.Adam(groups, fused=fused)
        if self.card.settings["protocol"] == "paper":
            return optimizer
        total = max(1.0, self.trainer.estimated_stepping_batches)

        def trapezium(step: int) -> float:
            return max(0.0, min((step + 1) / (0.03 * total), 1.0, 2 * (1 - step / total)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, trapezium)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _fill(self, y: Tensor, noise: Tensor) -> Tensor:
        """Run the network, with gaps first interpolated and then refilled from its own output."""
        missing = y.isnan()
        if not missing.any():
            return self.network(y, noise)
        restored = interpolate_gaps(y)
        for _ in range(_GAP_ROUNDS if self.card.settings["task"] == "denoise" else 1):
            restored = self.network(torch.where(missing, restored, y), noise)
        return restored

    def _checked(self, chunk: Tensor) -> Tensor:
        shape = tuple(chunk.shape)
        if self.card.video and (len(shape) != 4 or shape[-1] not in (1, 3)):
            raise DmpjnetError(
                f"This is a video model: it takes (frame, height, width[, 3]), not {shape}."
            )
        if not self.card.video and shape[1:] != (len(self.adjacency),):
            raise DmpjnetError(
                f"This model takes a (time, {len(self.adjacency)} nodes) series, not {shape}."
            )
        return chunk.to(self.scaler.mean)
