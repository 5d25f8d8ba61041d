"""A restorer as one function of whole windows, in operations that can be exported."""

import torch
from torch import Tensor, nn

from dmpjnet.errors import DmpjnetError
from dmpjnet.models.adaptive.degradation.remover import DegradationRemover
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.networks import unseen
from dmpjnet.transforms.constant import Constant
from dmpjnet.windows import interpolate_gaps


class OnWindows(nn.Module):
    """Maps (batch, node[, channel], window) and (batch,) noise levels, in the data's units.

    A model that was trained to impute takes NaN for a gap.
    """

    shares: Tensor

    def __init__(self, model: Restorer, name: object) -> None:
        super().__init__()
        if not isinstance(model, SeriesRestorer):
            raise DmpjnetError(
                f"{name} restores video, and only models of series can be exported. Use it through "
                "'dmpjnet restore' or load_pretrained."
            )
        if model.sensors is None:
            raise DmpjnetError(
                f"{name} cannot be exported: it takes any sensors, and an exported model is for "
                "one graph. Use it through 'dmpjnet restore' or dmpjnet.clean."
            )
        if model.network.horizon or model.network.kriges or model.network.uses_graphs:
            raise DmpjnetError(
                f"{name} cannot be exported: it is for {model.card.form}, and an exported model "
                "restores the windows of a fixed graph. Use it through load_pretrained."
            )
        if model.needs_time:
            raise DmpjnetError(
                f"{name} cannot be exported: it needs the time of day, and an exported model takes "
                "only windows and sigma. Use it through load_pretrained."
            )
        if any(
            isinstance(x, DegradationRemover) and x.has_sweeps is not None for x in model.modules()
        ):
            raise DmpjnetError(
                f"{name} cannot be exported: it searches each window for sweeps, for as long as it "
                "finds some. Use it through load_pretrained."
            )
        self.network, self.scaler, self._context = model.network, model.scaler, model.context
        for part in self.network.modules():
            if isinstance(part, Constant):
                part.freeze()
        self.takes_gaps, self.keeps_readings = model.card.fills_gaps, model.card.keeps_readings
        self.register_buffer("shares", torch.tensor(model.card.shares))
        channels = [len(self.shares)] if model.card.channels else []
        self.shape = model.graph.nodes, *channels, model.network.window

    def forward(self, windows: Tensor, sigma: Tensor) -> Tensor:
        readings = windows.flatten(1, -2)
        y = self.scaler(readings)
        noise = self.scaler.noise(sigma[:, None] * self.shares if self.shape[2:] else sigma)
        gaps = y.isnan()
        bridged = interpolate_gaps(y) if self.takes_gaps else y
        restored = self.network(bridged, noise, **self._context(gaps, {}))
        restored = self.scaler.inverse(restored.where(gaps, y) if self.keeps_readings else restored)
        if self.scaler.seen is not None:
            own = interpolate_gaps(readings) if self.takes_gaps else readings
            if not self.keeps_readings:
                own = unseen.denoise(own, self.scaler.noise_by_sensor(noise).to(own))
            restored = restored.where((self.scaler.seen > 0) | gaps.all(-1, keepdim=True), own)
        return restored.reshape(windows.shape)
