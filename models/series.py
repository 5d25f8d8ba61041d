"""The LightningModule for graph signals."""

import torch
from torch import Tensor

from dmpjnet.datamodules.base import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import SERIES
from dmpjnet.models.restorer import Restorer
from dmpjnet.windows import interpolate_gaps

_GAP_ROUNDS = 3


class SeriesRestorer(Restorer):
    """Restores (time, node) series, in the data's own units. NaN marks a missing reading.

    `model` is a name from `list_models()`, or a `Network` of your own, as a class or an instance.
    `window` and `lr` default to the model's tuned ones, `sigma_range` trains on a range of noise
    levels, and `options` go to the network's class. The graph, the scaling and the closed-form
    start come from the `SeriesDataModule` that the model first meets.

    >>> from dmpjnet import SeriesDataModule
    >>> model = SeriesRestorer("gcn", hidden=8).prepare(SeriesDataModule("weather"))
    >>> model(torch.zeros(30, 144)).shape
    torch.Size([30, 144])
    """

    medium = SERIES

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a series, or a batch shaped as networks take it: (batch, node, time)."""
        signal = torch.as_tensor(signal)
        if (
            self.built
            and signal.ndim == 3
            and (self.blind or signal.shape[1] == len(self.adjacency))
        ):
            return torch.stack([self(series.T, sigma, overlap).T for series in signal])
        return super().forward(signal, sigma, overlap)

    def checked(self, chunk: Tensor) -> Tensor:
        if chunk.shape[1:] != (len(self.adjacency),) and not (self.blind and chunk.ndim == 2):
            raise DmpjnetError(
                f"This model takes a (time, {len(self.adjacency)} nodes) series, not "
                f"{tuple(chunk.shape)}."
            )
        return chunk

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        return self.scaler.inverse(self._fill(self.scaler(windows.mT), noise)).mT

    def restore_batch(self, batch: Batch, noisy: Tensor, noise: Tensor) -> Tensor:
        if "starts" not in batch:
            return self.network(noisy, noise)
        return self.network.forward_training(noisy, noise, batch["starts"])

    def unit_loss(self, mse: Tensor) -> Tensor:
        # A series has any units, which must not decide what Adam's ε and clipping do.
        return mse / self.scaler.spread.square().mean()

    def _fill(self, y: Tensor, noise: Tensor) -> Tensor:
        """Run the network, with gaps first interpolated and then refilled from its own output."""
        missing = y.isnan()
        imputes = self.card.run.task == "impute" and not (
            self.card.run.sigma or self.card.run.faults
        )
        if self.blind or not missing.any():
            restored = self.network(y, 0 * noise.nan_to_num() if imputes else noise)
            return restored.where(missing, y) if imputes else restored
        restored = interpolate_gaps(y)
        for _ in range(_GAP_ROUNDS if self.card.run.task == "denoise" else 1):
            restored = self.network(torch.where(missing, restored, y), noise)
        return restored.where(missing, y) if imputes else restored
