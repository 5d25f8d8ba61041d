"""The LightningModule for graph signals."""

import torch
from torch import Tensor

from dmpjnet.datamodules.base import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import SERIES
from dmpjnet.models.filter import as_tensor
from dmpjnet.models.restorer import Restorer
from dmpjnet.windows import interpolate_gaps

_GAP_ROUNDS = 3


class SeriesRestorer(Restorer):
    """A LightningModule that restores (time, node) series. NaN marks a missing reading.

    It works in the data's units. The graph, the scaling and the closed-form start come from the
    `SeriesDataModule` that it first meets.

    Args:
        model: A name from `list_models()`, or a `Network` of your own, as a class or an instance.
        window: The steps that the network sees at once. By default, the model's tuned value.
        lr: The learning rate. By default, the model's tuned value.
        gso: The graph shift operator: "adj", "lap", "norm-lap", "row-adj" or "sym-adj".
        sigma_range: The lowest and the highest noise level to train on, in place of one level.
        **options: Further arguments of the network's class, such as `hidden`.

    Example:
        >>> from dmpjnet import SeriesDataModule
        >>> model = SeriesRestorer("gcn", hidden=8).prepare(SeriesDataModule("weather"))
        >>> model(torch.zeros(30, 144)).shape
        torch.Size([30, 144])
    """

    medium = SERIES

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a series of any length. `universal` gives what `dmpjnet.restore` does.

        Args:
            signal: A (time, node) series, or a batch shaped (batch, node, time). `universal` also
                takes one sensor as (time,).
            sigma: The noise's standard deviation. By default it is the one that the model was
                trained at, and `universal` estimates it.
            overlap: False keeps the windows disjoint, which is faster and a little worse. It has no
                effect on `universal`.

        Returns:
            The restored signal, of the same shape and in the model's dtype. `universal` leaves a
            sensor that has no readings as NaN.
        """
        signal = as_tensor(signal)
        if self.blind and signal.ndim == 1:
            return self(signal[:, None], sigma)[:, 0]
        batched = self.built and signal.ndim == 3
        if batched and (self.blind or signal.shape[1] == len(self.adjacency)):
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
        """Run the network, with gaps first interpolated and then refilled from its output."""
        missing = y.isnan()
        restored, refills = interpolate_gaps(y), missing.any() and self.card.run.task == "denoise"
        for _ in range(_GAP_ROUNDS if refills else 1):
            restored = self.network(torch.where(missing, restored, y), noise)
        return restored.where(missing, y) if self.imputes else restored
