"""Scores in the data's units, shared by every model."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import structural_similarity_index_measure

from dmpjnet.transforms.basis import full_precision

PEAK = 255.0
_SSIM_RADIUS = 5


class SignalScores(Metric):
    """MSE and SNR (dB) over everything seen. Entries whose clean value is NaN are not scored.

    The states are sums in float64 on the CPU, wherever the signals are: `error` of squared errors,
    `distance` of absolute errors, `energy` of squared clean values, and `size` of absolute ones.

    Attributes:
        absolute: Whether the scores of imputing are given too: the mean absolute error "mae",
            "rmse", and "mre", which is the absolute errors' sum over that of the clean values.
        by_channel: Scores for each entry of the last axis, by name, that are kept beside these.
    """

    error: Tensor
    energy: Tensor
    count: Tensor
    distance: Tensor
    size: Tensor
    _sums: tuple[str, ...] = ("error", "energy", "count", "distance", "size")
    absolute = False

    def __init__(self) -> None:
        # Every process scores the whole set, so there is nothing to gather.
        super().__init__(sync_on_compute=False)
        self.by_channel: dict[str, SignalScores] = {}
        for name in self._sums:
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, restored: Tensor, clean: Tensor) -> None:
        restored, clean = restored.detach().cpu(), clean.cpu()
        known = ~clean.isnan()
        errors = torch.where(known, restored - clean, 0).double()
        self.error += errors.square().sum()
        self.distance += errors.abs().sum()
        self.energy += clean.double().square().nansum()
        self.count += known.sum()
        if self.absolute:
            self.size += clean.double().abs().nansum()
        for channel, scores in enumerate(self.by_channel.values()):
            scores.update(restored[..., channel], clean[..., channel])

    def start(self, absolute: bool, channels: Sequence[str] | None = None) -> Self:
        """Forget what was seen, and choose the scores."""
        self.reset()
        self.absolute = absolute
        self.by_channel = {name: SignalScores().start(absolute) for name in channels or ()}
        return self

    def compute(self) -> dict[str, Tensor]:
        scores = {"snr": 10 * torch.log10(self.energy / self.error), "mse": self.error / self.count}
        if self.absolute:
            mae, mre = self.distance / self.count, self.distance / self.size
            scores = {"mae": mae, "rmse": scores["mse"].sqrt(), "mre": mre} | scores
        for channel, own in self.by_channel.items():
            scores |= {f"{name}/{channel}": value for name, value in own.compute().items()}
        return scores

    def as_floats(self) -> dict[str, float]:
        """The result of `compute` as plain numbers."""
        return {name: value.item() for name, value in self.compute().items()}


class FrameScores(SignalScores):
    """Adds PSNR and SSIM of (frame, height, width, channel) video, per frame and then averaged.

    SSIM is scikit-image's with `gaussian_weights=True, use_sample_covariance=False,
    data_range=255`, averaged over channels.
    """

    psnr: Tensor
    ssim: Tensor
    frames: Tensor
    _sums = (*SignalScores._sums, "psnr", "ssim", "frames")

    def update(self, restored: Tensor, clean: Tensor) -> None:
        restored, clean = restored.detach().cpu(), clean.cpu()
        super().update(restored, clean)
        errors = (restored - clean).double().square().mean((1, 2, 3))
        self.psnr += (10 * torch.log10(PEAK**2 / errors.clamp_min(1e-12))).sum()
        self.frames += len(clean)
        inner = slice(_SSIM_RADIUS, -_SSIM_RADIUS)  # scikit-image leaves the padded rim out
        for pair in zip(restored, clean, strict=True):
            first, second = (frame.permute(2, 0, 1)[None].float() for frame in pair)
            with full_precision(first):
                _, local = structural_similarity_index_measure(
                    first, second, data_range=PEAK, return_full_image=True
                )
            self.ssim += local[..., inner, inner].double().mean()

    def compute(self) -> dict[str, Tensor]:
        averages = {"psnr": self.psnr / self.frames, "ssim": self.ssim / self.frames}
        return super().compute() | averages
