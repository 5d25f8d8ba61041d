"""The LightningModules of `universal`, which `SeriesRestorer` and `VideoRestorer` become for it."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim import Optimizer

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.batch import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.scaler import Scaler
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.models.video import VideoRestorer
from dmpjnet.networks.muon import Muon


class UniversalRestorer(Restorer):
    """Takes any data of its medium in its own units, and finds the damage itself.

    Its network restores through a pipeline of stages, and brings its loss. To that loss, a `sigma`
    of NaN says that the noise is unknown, or is not white.
    """

    network: Any

    @property
    def sensors(self) -> None:
        return None

    def prepare(self, data: RestorationData, epochs: int | None = None) -> Self:
        asked = self.choices.settings
        asked.refuse(
            ("loss", "weight_decay"), f"{asked.model} has its own training", "other models"
        )
        if self.built and self.any_window:  # which only says how long the training pieces are
            asked.window = self.network.window = data.usual_window(self.network.window)
        return super().prepare(data, epochs)

    def add_scaler(self, channels: int) -> None:
        self.scaler = Scaler(1)

    def fit_in_closed_form(self, data: RestorationData, fresh: bool) -> None:
        """It has nothing to fit."""

    def loss(self, batch: Any) -> dict[str, Tensor]:
        first = next(iter(batch.values()))
        sigma = batch.get("sigma", torch.full((len(first),), torch.nan, device=first.device))
        if sigma.ndim > 1:  # the level is of use only if all channels have it
            sigma = sigma[:, 0].where(sigma.amin(1) == sigma.amax(1), torch.nan)
        sigma = sigma.where(batch.get("white", torch.tensor(not self.card.run.noisy)), torch.nan)
        # Seeded by the batch itself, so that a resumed run draws what an unbroken one would.
        seed = zlib.crc32(first.flatten()[::97].float().cpu().numpy().tobytes())
        loss, mse = self.network.loss(batch | {"sigma": sigma}, torch.Generator().manual_seed(seed))
        return {"loss": loss, "mse": mse.detach()}

    def estimate(self, item: Batch, overlap: bool) -> Tensor:
        """A sensor that it leaves empty is scored as a mean."""
        restored = super().estimate(item, overlap)
        mean = item.get("centre", restored.nanmean())
        return restored.where(~restored.isnan(), mean.to(restored))

    def optimizer_for(self, groups: list[dict[str, Any]], lr: float) -> Optimizer:
        return Muon(groups, lr)


class UniversalSeriesRestorer(UniversalRestorer, SeriesRestorer):
    """`universal` for series."""

    any_window = True

    def restore_array(self, signal: Tensor, sigma: Any, overlap: bool, time_of_day: Any) -> Tensor:
        if signal.ndim == 1:
            return self.restore_array(signal[:, None], sigma, overlap, None)[:, 0]
        if signal.ndim == 3 and not self.card.channels:
            return torch.stack([self.restore_array(x.T, sigma, overlap, None).T for x in signal])
        return super().restore_array(signal, sigma, overlap, None)

    def checked(self, chunk: Tensor) -> Tensor:
        if chunk.ndim not in (2, 3 if self.card.channels else 2):
            raise DmpjnetError(f"This model takes a (time, node) series, not {tuple(chunk.shape)}.")
        return chunk

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        level = 0.0 if self.card.keeps_readings else None if sigma is None else float(sigma)
        return self.network.stream(chunks, level)

    def restore_item(self, item: Batch, overlap: bool) -> Tensor:
        """As in `restore`, it is not told the noise. A data module's third axis is channels."""
        noisy = item["noisy"]
        return self(noisy.flatten(1)).view(noisy.shape) if "steps" in item else self(noisy)


class UniversalVideoRestorer(UniversalRestorer, VideoRestorer):
    """`universal` for video."""

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        level = None if sigma is None else float(sigma)
        return self.network.stream(chunks, level, self.clips_output)

    def restore_item(self, item: Batch, overlap: bool) -> Tensor:
        return self(item["noisy"])
