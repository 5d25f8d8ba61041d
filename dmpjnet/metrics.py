"""Scores in the data's units, shared by every model."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torchmetrics.functional.image import structural_similarity_index_measure

from dmpjnet import sharing
from dmpjnet.devices import full_precision

PEAK = 255.0
_SSIM_RADIUS = 5
_FLAT = 1.0  # grey levels; a frame that deviates less from its own colour shows no picture
#: A frame is as good as clean if its MSE is under both of these: one that gives 42 dB, which
#: the eye cannot tell from the clean frame, and this share of the mean over all frames.
_CLEAN_MSE, _CLEAN_SHARE = 4.0, 0.1
#: No frame counts as nearer than rounding to 8 bits leaves it, at 58.9 dB, or else, if all are
#: that near, than this share of the mean MSE.
_ROUNDING_MSE, _NEAREST_SHARE = 1 / 12, 0.01


class SignalScores:
    """MSE and SNR (dB) over everything seen. Entries whose clean value is NaN are not scored.

    Attributes:
        absolute: Whether the scores of imputing are given too: the mean absolute error "mae",
            "rmse", and "mre", which is the absolute errors' sum over that of the clean values.
        by_channel: Scores for each entry of the last axis, by name, that are kept beside these.
        sums: In float64 on the CPU, wherever the signals are: those of the squared errors, the
            absolute errors, the squared clean values and the absolute ones, and their count.
    """

    def __init__(self, absolute: bool = False, channels: Sequence[str] | None = None) -> None:
        self.absolute = absolute
        self.by_channel = {name: SignalScores(absolute) for name in channels or ()}
        self.sums = torch.zeros(5, dtype=torch.float64)

    def __call__(self, restored: Tensor, clean: Tensor) -> dict[str, Tensor]:
        """`update`, and then `compute`."""
        self.update(restored, clean)
        return self.compute()

    def blank(self) -> Self:
        """Scores of the same kind that have seen nothing."""
        return type(self)(self.absolute, list(self.by_channel))

    def update(self, restored: Tensor, clean: Tensor) -> None:
        """Add a stretch."""
        restored, clean = restored.detach().cpu(), clean.cpu()
        known = ~clean.isnan()
        errors, values = torch.where(known, restored - clean, 0).double(), clean.double()
        sums = errors.square().sum(), errors.abs().sum(), values.square().nansum()
        self.sums = self.sums + torch.stack([*sums, values.abs().nansum(), known.sum().double()])
        for channel, scores in enumerate(self.by_channel.values()):
            scores.update(restored[..., channel], clean[..., channel])

    def merge(self, later: Self) -> None:
        """Add what others of the same kind have seen."""
        self.sums = self.sums + later.sums
        for channel, scores in self.by_channel.items():
            scores.merge(later.by_channel[channel])

    def compute(self) -> dict[str, Tensor]:
        """The scores, by name."""
        error, distance, energy, size, count = self.sums
        scores = {"snr": 10 * torch.log10(energy / error), "mse": error / count}
        if self.absolute:
            mae, mre = distance / count, distance / size
            scores = {"mae": mae, "rmse": scores["mse"].sqrt(), "mre": mre} | scores
        for channel, own in self.by_channel.items():
            scores |= {f"{name}/{channel}": value for name, value in own.compute().items()}
        return scores

    def as_floats(self) -> dict[str, float]:
        """The result of `compute` as plain numbers."""
        return {name: value.item() for name, value in self.compute().items()}


class FrameScores(SignalScores):
    """Adds PSNR and SSIM of (frame, height, width, channel) video, per frame and then averaged.

    A frame's PSNR has no upper bound, so a few frames with nothing to restore would decide the
    mean. Both means leave out the frames of one flat colour, and those that `add_input` shows to
    be as good as clean, unless no other is left. No result has a say in that, so the input and all
    models are scored on the same frames. The MSE and the SNR cover every frame.

    SSIM is scikit-image's with `gaussian_weights=True, use_sample_covariance=False,
    data_range=255`, averaged over channels.
    """

    def __init__(self, absolute: bool = False, channels: Sequence[str] | None = None) -> None:
        super().__init__(absolute, channels)
        names = "errors", "ssims", "contrasts", "input_errors"
        self.by_frame = dict.fromkeys(names, torch.zeros(0, dtype=torch.float64))

    def update(self, restored: Tensor, clean: Tensor) -> None:
        restored, clean = restored.detach().cpu(), clean.cpu()
        super().update(restored, clean)
        self._append("errors", _frame_errors(restored, clean))
        self._append("contrasts", _frame_errors(clean.nanmean((1, 2), keepdim=True), clean).sqrt())
        for ssim in sharing.each(lambda k: _ssim(restored[k], clean[k]), range(len(clean))):
            self._append("ssims", ssim[None])

    def add_input(self, degraded: Tensor, clean: Tensor) -> None:
        """Take note of the input's errors in the frames that `update` was given."""
        self._append("input_errors", _frame_errors(degraded.cpu(), clean.cpu()))

    def merge(self, later: Self) -> None:
        super().merge(later)
        for name, values in later.by_frame.items():
            self._append(name, values)

    def _append(self, name: str, values: Tensor) -> None:
        # In a list, the many small tensors would keep the heap from reusing what frames have freed.
        self.by_frame[name] = torch.cat([self.by_frame[name], values])

    def compute(self) -> dict[str, Tensor]:
        errors, scored = self.by_frame["errors"], self.by_frame["contrasts"] >= _FLAT
        scored = scored if scored.any() else ~errors.isnan()
        if len(before := self.by_frame["input_errors"]):
            scored &= before >= min(_CLEAN_MSE, _CLEAN_SHARE * before[scored].mean().item())
        nearest = min(_ROUNDING_MSE, _NEAREST_SHARE * errors[scored].mean().item()) or _ROUNDING_MSE
        psnr = 10 * torch.log10(PEAK**2 / errors[scored].clamp_min(nearest))
        return super().compute() | {
            "psnr": psnr.mean(),
            "ssim": self.by_frame["ssims"][scored].nanmean(),
        }


def _ssim(restored: Tensor, clean: Tensor) -> Tensor:
    first, second = (frame.permute(2, 0, 1)[None].float() for frame in (restored, clean))
    unscored = second.isnan()  # a task may score only some pixels
    second = first.where(unscored, second)
    with full_precision(first):
        _, local = structural_similarity_index_measure(
            first, second, data_range=PEAK, return_full_image=True
        )
    inner = slice(_SSIM_RADIUS, -_SSIM_RADIUS)  # scikit-image leaves the padded rim out
    return local.masked_fill(unscored, torch.nan)[..., inner, inner].double().nanmean()


def _frame_errors(frames: Tensor, clean: Tensor) -> Tensor:
    return (frames - clean).double().square().nanmean((1, 2, 3))
