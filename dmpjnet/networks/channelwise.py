"""Any network, for series with several channels at each node."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.networks.base import DataDescription, Network
from dmpjnet.windows import blend, interpolate_gaps, mirror

_TAPS = 5  # steps; enough to tell a reading from what its neighbours in time suggest
_MIXING_RATE = 3e-3  # the highest learning rate of the mixing, whose jitter is added to the result


class SideBySide(Network):
    """Networks of one kind, `each` for some of the sensors, with their traits and their window."""

    def __init__(self, each: list[Network]) -> None:
        super().__init__(None, each[0].window)  # type: ignore[arg-type]
        self.take_traits(each[0])
        self.hop, self.each = each[0].hop, nn.ModuleList(each)

    @property
    def networks(self) -> list[Network]:
        """The network of each group of sensors."""
        return list(self.each)  # type: ignore[arg-type]

    @property
    def any_length(self) -> bool:  # type: ignore[override]
        """Theirs, which fitting or loading may change."""
        return all(network.any_length for network in self.networks)

    def take_window(self) -> None:
        """Take the window that the first has chosen for all, and the shortest of their hops."""
        self.window = self.networks[0].window
        self.hop = min(network.hop for network in self.networks)


class Channelwise(SideBySide):
    """A copy of a network for each channel, and a learned mixing of the channels at each node.

    Signals are (batch, node × channel, window), with the channels of a node side by side, and
    `sigma` is (batch, channel). The mixing is a short filter over each channel's estimate and what
    that left of the input. It starts at zero, and a network that is not trained, or that
    forecasts, has none.
    """

    def __init__(self, network: Network, channels: int) -> None:
        super().__init__([network, *(deepcopy(network) for _ in range(channels - 1))])
        self.uses_muon = self.uses_muon and bool(self.horizon)  # the mixing is no hidden layer
        trained = any(p.requires_grad for p in network.parameters()) and not self.horizon
        self.mixing = nn.Parameter(torch.zeros(channels, 2 * channels, _TAPS)) if trained else None

    def calibrate(self, data: DataDescription) -> None:
        for channel, network in enumerate(self.networks):
            network.calibrate(self._of_channel(data, channel))
            data = replace(data, windows=[network.window])  # the first channel chooses for all
        self.take_window()

    def prepare_training(self, data: DataDescription) -> None:
        for channel, network in enumerate(self.networks):
            network.prepare_training(self._of_channel(data, channel))

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        groups = [group for network in self.networks for group in network.parameter_groups(lr)]
        mixing = {"params": [self.mixing], "lr": min(lr, _MIXING_RATE)}
        return groups if self.mixing is None else [*groups, mixing]

    def forward(self, y: Tensor, sigma: Tensor, **context: Tensor | None) -> Tensor:
        parts = self._parts(y, sigma, context)
        return self._mixed(y, [network(x, level, **more) for network, x, level, more in parts])

    def forward_training(
        self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Tensor | None
    ) -> Tensor | tuple[Tensor, Tensor]:
        parts = self._parts(y, sigma, context)
        results = [
            network.forward_training(x, level, starts, **more) for network, x, level, more in parts
        ]
        restored = self._mixed(y, [x[0] if isinstance(x, tuple) else x for x in results])
        penalties = [x[1] for x in results if isinstance(x, tuple)]
        return (restored, torch.stack(penalties).mean()) if penalties else restored

    def _parts(
        self, y: Tensor, sigma: Tensor, context: dict[str, Tensor | None]
    ) -> Iterator[tuple[Network, Tensor, Tensor, dict[str, Tensor | None]]]:
        shape, mask = (-1, len(self.each)), context.get("mask")
        # Unbinding, unlike slicing, has one backward pass for all the channels.
        channels = zip(y.unflatten(1, shape).unbind(2), sigma.unbind(1), strict=True)
        for channel, (network, given) in enumerate(zip(self.networks, channels, strict=True)):
            own = {} if mask is None else {"mask": mask.unflatten(1, shape)[:, :, channel]}
            yield network, given[0].contiguous(), given[1], context | own

    def _mixed(self, y: Tensor, estimates: list[Tensor]) -> Tensor:
        restored = torch.stack(estimates, 2).flatten(0, 1).to(y.dtype)
        if self.mixing is not None:
            both = torch.cat([restored, y.reshape(restored.shape) - restored], 1)
            restored = restored + nn.functional.conv1d(both, self.mixing, padding=_TAPS // 2)
        return restored.reshape(*y.shape[:2], -1)

    def _of_channel(self, data: DataDescription, channel: int) -> DataDescription:
        own = slice(channel, None, len(self.each))
        sigma = data.channel_sigmas[channel]
        validation = [(noisy[:, own], clean[:, own]) for noisy, clean in data.validation]
        pairs = data.pairs
        return replace(
            data,
            pairs=pairs and (lambda window: pairs(window).of(own)),
            examples=lambda window: ((x[:, own], y[:, own]) for x, y in data.examples(window)),
            series=data.series and (data.series[0][own], data.series[1][own]),
            known=None if data.known is None else data.known[own],
            sigma=sigma,
            validation=validation,
            validation_error=partial(error_on, self.networks[channel], validation, sigma),
        )


def error_on(network: Network, stretches: list[tuple[Tensor, Tensor]], sigma: float) -> float:
    """The mean squared error of one network on (noisy, clean) stretches, each (time, node)."""

    def restore(windows: Tensor) -> Tensor:
        y = mirror(windows, network.window, 1).mT
        context = network.asked({"mask": ~y.isnan()})
        restored = network(interpolate_gaps(y), torch.full((len(y),), sigma), **context)
        return restored.mT[:, : windows.shape[1]]

    errors = (blend(restore, y, network.window, network.hop) - x for y, x in stretches)
    return float(torch.cat(list(errors)).square().nanmean().nan_to_num())
