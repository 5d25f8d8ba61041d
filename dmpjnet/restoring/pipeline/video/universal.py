"""`universal` for video as the registry names it: the network, run through the pipeline."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from dmpjnet.restoring.networks.video.network import UniversalVideo
from dmpjnet.restoring.pipeline.video.stages import UniversalPipeline
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.video import Segments
from dmpjnet.windows import joined


class StagedVideo(UniversalVideo):
    """Restores tensors as `dmpjnet.restore` does arrays, with gradients if they are enabled."""

    def stream(
        self, chunks: Iterable[Tensor], sigma: float | None, clip: bool = True
    ) -> Iterator[Tensor]:
        """Restore (time, height, width, channel) chunks. A `sigma` of None or NaN is measured.

        The stages look ahead, so chunks are joined until they pass `Segments.max_pixels`, and each
        such run is restored as one video. A chunk is never split.
        """
        settings = Cleaning(sigma=None if sigma is None or math.isnan(sigma) else float(sigma))
        pipeline = UniversalPipeline(self, settings)
        for frames in joined(chunks, lambda x: x.shape[:3].numel(), Segments.max_pixels):
            pipeline.differentiable = torch.is_grad_enabled()
            restored = pipeline.restore_array(frames.cpu().float(), clip).to(self.opponent)
            # Frames that are left alone have a gradient of zero, so that `backward` still works.
            yield restored + 0 * next(self.parameters()).sum()
