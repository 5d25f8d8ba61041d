"""The LightningModule for video."""

import torch
from torch import Tensor

from dmpjnet.datamodules.base import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import VIDEO
from dmpjnet.metrics import PEAK, FrameScores
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.scaler import Scaler

_LONG_WINDOW = 8


class VideoRestorer(Restorer):
    """Restores (frame, height, width[, channel]) video of any size, on a 0-255 scale.

    `model` is a name from `list_models()`, or a `Network` of your own, as a class or an instance.
    `window` and `lr` default to the model's tuned ones, `sigma_range` trains on a range of noise
    levels, and `options` go to the network's class. The scaling and the closed-form start come from
    the `VideoDataModule` that the model first meets.

    >>> model = VideoRestorer.load_from_checkpoint("jfrft.video-denoise")
    >>> model(torch.zeros(7, 20, 30, 3)).shape
    torch.Size([7, 20, 30, 3])
    """

    medium = VIDEO
    test_metric = FrameScores
    #: Files may hold values beyond black and white, so `restore` turns this off for them.
    clips_output = True

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        signal = torch.as_tensor(signal)
        if signal.ndim == 3:
            return super().forward(signal.unsqueeze(-1), sigma, overlap).squeeze(-1)
        return super().forward(signal, sigma, overlap)

    def checked(self, chunk: Tensor) -> Tensor:
        if chunk.ndim != 4 or chunk.shape[-1] not in (1, 3):
            raise DmpjnetError(
                "This is a video model: it takes (frame, height, width[, 3]), not "
                f"{tuple(chunk.shape)}."
            )
        return chunk

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        scaled = self.scaler(windows.permute(0, 4, 1, 2, 3))
        restored = self.scaler.inverse(self.network.forward_clips(scaled, noise, overlap))
        restored = restored.permute(0, 2, 3, 4, 1)
        return restored.clamp(0, PEAK) if self.clips_output else restored

    def restore_batch(self, batch: Batch, noisy: Tensor, noise: Tensor) -> Tensor:
        return self.network.forward_clips(noisy, noise, overlap=False)

    def usual_hop(self) -> int:
        # Patches overlap fourfold already, so clips need not start at every frame.
        window = self.network.window
        long = window // self._recipe.clip_overlap if window > _LONG_WINDOW else 0
        return max(self.network.hop, long, min(3, window))

    def new_scaler(self, nodes: int) -> Scaler:
        return Scaler(1)
