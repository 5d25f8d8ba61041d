"""Make a network that maps windows to the same shape forecast, or estimate unseen nodes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.neighbours import Neighbours
from dmpjnet.networks.seasons import Seasons
from dmpjnet.windows import batches_of

_MOST_WINDOWS = 2000  # that a closed-form start is fitted to


class Wrapper(Network):
    """A network around an `inner` one, whose traits it has."""

    def __init__(self, inner: Network) -> None:
        super().__init__(None, inner.window)  # type: ignore[arg-type]
        self.inner, self.hop = inner, inner.hop
        self.take_traits(inner)

    @property
    def any_length(self) -> bool:  # type: ignore[override]
        """Its own, which fitting or loading may change."""
        return self.inner.any_length

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        return self.inner.parameter_groups(lr)

    def response(self, sigma: Tensor) -> Tensor | None:
        return self.inner.response(sigma)

    def forward(self, y: Tensor, sigma: Tensor, **context: Any) -> Tensor:
        return self.forward_training(y, sigma, None, **context)

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Any, **context: Any) -> Any:
        raise NotImplementedError

    def calibrate_inner(self, data: DataDescription) -> None:
        """Calibrate the inner network, and take the window and hop that it may choose."""

        def validation_error() -> float:
            self.window, self.hop = self.inner.window, self.inner.hop
            return data.validation_error()

        self.inner.calibrate(replace(data, validation_error=validation_error))
        self.window, self.hop = self.inner.window, self.inner.hop

    def _inner(self, y: Tensor, sigma: Tensor, starts: Any, context: dict[str, Any]) -> Any:
        context = self.inner.asked(context)
        if starts is None:
            return self.inner(y, sigma, **context)
        return self.inner.forward_training(y, sigma, starts, **context)


class Extending(Wrapper):
    """Forecasts, as the restoring of a window whose last `horizon` steps repeat the one before.

    The network works on the deviations from the weekly means, and so has the time of day and week.

    Attributes:
        share: How much of the change of those means the readings follow.
    """

    share: Tensor

    def __init__(self, inner: Network, horizon: int) -> None:
        super().__init__(inner)
        self.window, self.horizon, self.uses_week = inner.window - horizon, horizon, True
        self.seasons = Seasons()
        self.register_buffer("share", torch.zeros(()))

    def calibrate(self, data: DataDescription) -> None:
        assert data.series is not None
        self.seasons.fit(data)
        x = data.series[0]
        if self.seasons.held_out is not None:
            weekly = self.seasons.held_out[1].T
            change, usual = (z[:, self.horizon :] - z[:, : -self.horizon] for z in (x, weekly))
            self.share = ((change * usual).sum() / usual.square().sum()).nan_to_num().clamp(0, 1)
            x = x - self.share * weekly

        def examples(length: int) -> Iterator[tuple[Tensor, Tensor]]:
            windows = x.unfold(1, length, 1 + x.shape[1] // _MOST_WINDOWS).transpose(0, 1)
            return ((z, self._held(z[..., : self.window])) for z in batches_of(windows))

        known: Any = {"examples": examples, "series": (x, x), "windows": [self.inner.window]}
        self.inner.calibrate(replace(data, pairs=None, **known))

    def prepare_training(self, data: DataDescription) -> None:
        self.seasons.fit(data)

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Any, **context: Any) -> Tensor:
        times = context.get("time_of_week")
        weekly = self.share * self.seasons(y, self.inner.window, times, starts)[1]
        if (mask := context.get("mask")) is not None:
            context["mask"] = torch.nn.functional.pad(mask, (0, self.horizon))
        if (graphs := context.get("graphs")) is not None:
            context["graphs"] = graphs[
                :, torch.arange(self.inner.window).clamp_max(self.window - 1).numpy()
            ]
        result = self._inner(self._held(y - weekly[..., : self.window]), sigma, starts, context)
        return (weekly + (result[0] if isinstance(result, tuple) else result))[..., self.window :]

    def _held(self, y: Tensor) -> Tensor:
        return torch.cat([y, y[..., -1:].expand(-1, -1, self.horizon)], -1)


class Kriging(Wrapper):
    """Gives the network its neighbours' mean for each node that has no reading in the window.

    All nodes are scaled alike, since the level of an unseen one is unknown.
    """

    def __init__(self, inner: Network, graph: Graph) -> None:
        super().__init__(inner)
        self.scaling, self.uses_mask, self.kriges = ("global", "global"), True, True
        self.neighbours = Neighbours(graph.sparse)

    def calibrate(self, data: DataDescription) -> None:
        self.calibrate_inner(self._filled(data))

    def prepare_training(self, data: DataDescription) -> None:
        self.inner.prepare_training(self._filled(data))

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Any, **context: Any) -> Any:
        filled = self.neighbours.fill(y, ~context["mask"].any(-1))
        return self._inner(filled, sigma, starts, context)

    def _filled(self, data: DataDescription) -> DataDescription:
        assert data.series is not None and data.known is not None
        unseen = ~data.known.any(1)

        def fill(x: Tensor) -> Tensor:
            return self.neighbours.fill(x, unseen.expand(len(x), -1))

        return replace(
            data,
            examples=lambda window: ((fill(x), fill(y)) for x, y in data.examples(window)),
            series=(fill(data.series[0][None])[0], fill(data.series[1][None])[0]),
            pairs=None,  # in which the hidden nodes would pass for noise
        )
