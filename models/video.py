"""The LightningModule for video."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.batch import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import VIDEO
from dmpjnet.metrics import PEAK
from dmpjnet.models.restorer import Restorer, as_tensor
from dmpjnet.resampling import blur
from dmpjnet.settings import plain
from dmpjnet.windows import Restore

_FAINTEST_NOISE = 3.0  # levels; fine texture measures as much, so a window with less is left alone
_REGION = 16  # pixels; the deviation of the weights with which the light of a region is measured
_BRIGHT = 0.99  # the quantile of a clip's absolute values that counts as its brightness
_FRACTIONS, _DISPLAY = 2, 600  # the brightness up to which a scale is 0-1, and 0-255, with noise
_OUTLIERS = 1e-3  # the share of the values at either end that does not set a scale
_SAMPLED = 1_000_000  # values; about so many are enough to find it


class VideoRestorer(Restorer):
    """The LightningModule that trains, scores and runs any model on video.

    A new model takes its scaling, and any start that has a closed form, from the first
    `VideoDataModule` that it meets. A trained one restores video of any size and length.

    Args:
        model (str | type[nn.Module] | nn.Module): A name from `list_models()`, or any torch module
            that maps patches, (batch, 256, window), to the same shape. The default is
            `"dmpjfrft-adaptive"`.
        window (int | None): The frames that the network sees at once. None takes the model's usual
            number.
        lr (float | None): The learning rate. None takes the model's usual one.
        gso (str): The shift operator of the pixel grid, for the models that use one. The default,
            `"lap"`, is the Laplacian.
        sigma_range (tuple[float, float] | None): The lowest and highest noise deviation to train
            on, on the 0-255 scale. None trains on the data module's `sigma`.
        loss (str | Callable | None): "mse", which is the default, or as for `SeriesRestorer`.
            Whole windows are (batch, channel, window, height, width).
        metrics (dict | None): As for `SeriesRestorer`. A function's results are averaged over
            the clips.
        weight_decay (float | None): Decoupled weight decay, as in AdamW.
        seasons (bool | None): Only for series, so leave it None.
        part_size (int | None): Only for series, so leave it None.
        options (dict | None): Arguments of the network's class, as in `{"hidden": 8}`.
        **keywords (Any): The same as keywords, as in `hidden=8`.

    Attributes:
        clips_output: Whether the output is limited to black and white. It is True unless you set
            it, as `dmpjnet restore` does for files, which may hold values beyond them.

    Example:
        >>> import torch
        >>> model = VideoRestorer.load_from_checkpoint("jfrft.video-denoise")
        >>> model(torch.zeros(7, 20, 30, 3)).shape
        torch.Size([7, 20, 30, 3])
    """

    medium = VIDEO
    clips_output = True

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a video. With `universal`, the result is that of `dmpjnet.restore`.

        Args:
            signal: (frame, height, width) or (frame, height, width, 1 or 3), on a 0-255 scale.
                `universal` and `dmpjfrft-adaptive` recognise other scales too, such as 0-1.
            sigma: The deviation of white noise, on the same scale. With None, `universal` measures
                the noise, and so does `dmpjfrft-adaptive` if it trained on white noise. Other
                models assume the level that they were trained at.
            overlap: Blend overlapping windows and patches. False is faster and a little worse.
                `universal` ignores it.

        Returns:
            The restored video, of the same shape, in the model's dtype and on its device.

        Example:
            >>> import torch
            >>> model = VideoRestorer.load_from_checkpoint("universal.video-denoise")
            >>> noisy = 128 + 20 * torch.randn(4, 32, 32, 3)
            >>> with torch.no_grad():
            ...     bool(model(noisy).std() < 5)
            True
        """
        signal = as_tensor(signal)
        frames = signal.unsqueeze(-1) if signal.ndim == 3 else signal
        self.require_built()
        if self.network.adapts and (scale := _other_scale(frames, sigma := plain(sigma))):
            black, step = scale
            frames, sigma = self.scaler.held(frames), sigma and np.divide(sigma, step)
            levels = ((frames - black) / step).clamp(0, PEAK)  # outliers keep their excess
            change = torch.cat(list(self.stream([levels], sigma, overlap))) - levels
            return (frames + step * change).reshape(signal.shape)
        return torch.cat(list(self.stream([frames], sigma, overlap))).reshape(signal.shape)

    def stream(
        self, chunks: Iterable[Tensor], sigma: float | None = None, overlap: bool = True
    ) -> Iterator[Tensor]:
        """Restore a video that arrives in chunks, in bounded memory.

        Args:
            chunks: Consecutive (frame, height, width, 1 or 3) pieces. `universal` joins them into
                runs of at least 40 million pixels, and restores each run as one video. Other
                models need a scale of 0-255 here.
            sigma: As for `forward`.
            overlap: As for `forward`.

        Returns:
            The restored frames in order, in chunks whose lengths may differ from the input's.
        """
        self.require_built()
        return self.restore_chunks((self.checked(as_tensor(x)) for x in chunks), sigma, overlap)

    def checked(self, chunk: Tensor) -> Tensor:
        if chunk.ndim != 4 or chunk.shape[-1] not in (1, 3):
            raise DmpjnetError(
                "This is a video model: it takes (frame, height, width[, 3]), not "
                f"{tuple(chunk.shape)}."
            )
        return chunk

    @property
    def measures_noise(self) -> bool:
        """Whether it measures the noise of each window, unless it is given a level."""
        run = self.card.run
        return self.network.adapts and run.task == "denoise" and not (run.degrade or run.noisy)

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        return super().restore_chunks(map(self.scaler.held, chunks), sigma, overlap)

    def window_restorer(self, sigma: Any, overlap: bool) -> Restore:
        at_level = super().window_restorer
        if not self.network.adapts:
            return at_level(sigma, overlap)
        from dmpjnet.models.video_noise import video_noise

        noise, trained = self.scaled_noise(sigma), self.card.run.sigma_range or [self.card.level]
        measures = self.measures_noise and (sigma is None or bool(noise.isnan()))

        def restore(frames: Tensor) -> Tensor:
            known = frames.isfinite()
            filled = frames.where(known, frames[known].mean().nan_to_num())
            level = video_noise(filled) if measures else sigma
            faint = level < min(_FAINTEST_NOISE, trained[0] * 2 / 3) if measures else noise == 0
            if self.measures_noise and faint:
                return frames + 0 * next(self.parameters()).sum()  # so that `backward` works
            restored = at_level(level, overlap)(filled[None])[0]
            if self.measures_noise and frames.shape[-1] == 1:
                restored = _with_light_of(filled, restored)
                restored = restored.clamp(0, PEAK) if self.clips_output else restored
            return restored.where(known, frames)

        return lambda windows: torch.stack([restore(frames) for frames in windows])

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        scaled = self.scaler(windows.permute(0, 4, 1, 2, 3))
        restored = self.scaler.inverse(self.network.forward_clips(scaled, noise, overlap))
        restored = restored.permute(0, 2, 3, 4, 1)
        return restored.clamp(0, PEAK) if self.clips_output else restored

    def restore_batch(self, batch: Batch, noisy: Tensor, noise: Tensor) -> Tensor:
        return self.network.forward_clips(noisy, noise, overlap=False)

    def usual_hop(self) -> int:
        # Patches overlap fourfold already, so clips need not start at every frame.
        return max(self.network.hop, min(3, self.network.window))


def _other_scale(frames: Tensor, sigma: Any) -> tuple[float, float] | None:
    """Black and the size of one of 255 levels, if frames are plainly not on a scale of 0-255."""
    values = frames.detach().flatten()[:: 1 + 2 * (frames.numel() // _SAMPLED)].cpu().double()
    if not len(values := values[values.isfinite()]):
        return None
    brightness = values.abs().quantile(_BRIGHT)
    small = brightness < _FRACTIONS and values.frac().any() and np.all(np.less(sigma or 0, 1))
    black, white = values.quantile(values.new_tensor([_OUTLIERS, 1 - _OUTLIERS])).tolist()
    other = (small or brightness > _DISPLAY) and white > black
    return (black, (white - black) / PEAK) if other else None


def _with_light_of(given: Tensor, restored: Tensor) -> Tensor:
    """Give each region of grey frames its mean back, since they may be a count of photons.

    A network that has learned to undo the clipping of noise at black would dim those.
    """
    return restored + blur((given - restored)[..., 0], _REGION)[..., None]
