"""Scores in the data's units, shared by every model."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import structural_similarity_index_measure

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

    def __init__(self, absolute: bool = False, channels: Sequence[str] | None = None) -> None:
        # Every process scores the whole set, so there is nothing to gather.
        super().__init__(sync_on_compute=False)
        self.absolute = absolute
        self.by_channel = {name: SignalScores(absolute) for name in channels or ()}
        for name in ("error", "energy", "count", "distance", "size"):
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

    A frame's PSNR has no upper bound, so a few frames with nothing to restore would decide the
    mean. Both means leave out the frames of one flat colour, and those that `add_input` shows to
    be as good as clean, unless no other is left. No result has a say in that, so the input and all
    models are scored on the same frames. The MSE and the SNR cover every frame.

    SSIM is scikit-image's with `gaussian_weights=True, use_sample_covariance=False,
    data_range=255`, averaged over channels.
    """

    errors: Tensor
    ssims: Tensor
    contrasts: Tensor
    input_errors: Tensor

    def __init__(self, absolute: bool = False, channels: Sequence[str] | None = None) -> None:
        super().__init__(absolute, channels)
        for name in ("errors", "ssims", "contrasts", "input_errors"):
            self.add_state(name, torch.zeros(0, dtype=torch.float64), dist_reduce_fx="cat")

    def update(self, restored: Tensor, clean: Tensor) -> None:
        restored, clean = restored.detach().cpu(), clean.cpu()
        super().update(restored, clean)
        self._append("errors", _frame_errors(restored, clean))
        self._append("contrasts", _frame_errors(clean.nanmean((1, 2), keepdim=True), clean).sqrt())
        inner = slice(_SSIM_RADIUS, -_SSIM_RADIUS)  # scikit-image leaves the padded rim out
        for pair in zip(restored, clean, strict=True):
            first, second = (frame.permute(2, 0, 1)[None].float() for frame in pair)
            unscored = second.isnan()  # a task may score only some pixels
            second = first.where(unscored, second)
            with full_precision(first):
                _, local = structural_similarity_index_measure(
                    first, second, data_range=PEAK, return_full_image=True
                )
            local = local.masked_fill(unscored, torch.nan)[..., inner, inner]
            self._append("ssims", local.double().nanmean()[None])

    def add_input(self, degraded: Tensor, clean: Tensor) -> None:
        """Take note of the input's errors in the frames that `update` was given."""
        self._append("input_errors", _frame_errors(degraded.cpu(), clean.cpu()))

    def _append(self, name: str, values: Tensor) -> None:
        # In a list, the many small tensors would keep the heap from reusing what frames have freed.
        setattr(self, name, torch.cat([getattr(self, name), values]))

    def compute(self) -> dict[str, Tensor]:
        errors, scored = self.errors, self.contrasts >= _FLAT
        scored = scored if scored.any() else ~errors.isnan()
        if len(before := self.input_errors):
            scored &= before >= min(_CLEAN_MSE, _CLEAN_SHARE * before[scored].mean().item())
        nearest = min(_ROUNDING_MSE, _NEAREST_SHARE * errors[scored].mean().item()) or _ROUNDING_MSE
        psnr = 10 * torch.log10(PEAK**2 / errors[scored].clamp_min(nearest))
        return super().compute() | {
            "psnr": psnr.mean(),
            "ssim": self.ssims[scored].nanmean(),
        }


def _frame_errors(frames: Tensor, clean: Tensor) -> Tensor:
    return (frames - clean).double().square().nanmean((1, 2, 3))
