"""A network with its scaler and graph, which restores signals in the data's own units."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.batch import Batch
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import Medium
from dmpjnet.metrics import SignalScores
from dmpjnet.models.checkpoint import Card, Header
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks import unseen
from dmpjnet.networks.base import BlindNetwork, Calibration, Network, Pairs
from dmpjnet.settings import plain
from dmpjnet.transforms.planes import refuse_complex
from dmpjnet.windows import blend_stream, mirror

_FEW_GAPS = 0.01  # of the readings; fewer are too few to learn from


def as_tensor(signal: Any) -> Tensor:
    """Convert an array or a DataFrame. torch alone refuses those, and reversed views."""
    if not isinstance(signal, Tensor):
        signal = torch.from_numpy(np.array(signal, order="C"))
    refuse_complex(signal)
    return signal


def _is_gappy(values: Tensor) -> bool:
    return bool(values.isnan().float().mean() > _FEW_GAPS)


def in_given_order(item: Batch, series: Tensor) -> Tensor:
    """An item's series with its sensors back in the order of the user's data."""
    if "columns" not in item:
        return series
    return series.flatten(1)[:, item["columns"].argsort()].view(series.shape)


def in_scored_units(item: Batch, *signals: Tensor) -> tuple[Tensor, ...]:
    """An item's signals as its protocol scores them: standardised, or as they are."""
    if "unit" not in item:
        return signals
    return tuple((x - item["zero"].to(x.device)) / item["unit"].to(x.device) for x in signals)


class Filter(LightningModule):
    """What a restorer computes. `Construction` adds how it is built, `Restorer` how it trains."""

    medium: ClassVar[Medium]
    network: Network
    scaler: Scaler
    adjacency: np.ndarray
    card: Card

    @property
    def built(self) -> bool:
        """Whether the network exists yet."""
        return "card" in vars(self)

    @property
    def sensors(self) -> Sensors | None:
        """The graph, the ids and the channels, if the model is built and fits no others."""
        if not self.built or self.blind:
            return None
        return Sensors(self.adjacency, self.card.ids, self.card.channels)

    @property
    def blind(self) -> bool:
        """Whether the network finds the damage itself, and takes any data of its medium."""
        return isinstance(self._modules.get("network"), BlindNetwork)

    @property
    def imputes(self) -> bool:
        """Whether it was trained only to fill gaps, and so keeps the readings as they are."""
        run = self.card.run
        return run.task == "impute" and not (run.sigma or run.faults)

    @property
    def header(self) -> Header:
        """What a checkpoint says of the model, beside its weights."""
        return Header(self.card, self.network.window, self.network.hop, self.adjacency)

    def forward(self, signal: Tensor, sigma: float | None = None, overlap: bool = True) -> Tensor:
        """Restore a signal of any length. `universal` gives what `dmpjnet.restore` does.

        Args:
            signal: A tensor or an array with time first, in the data's units.
            sigma: The noise's standard deviation. By default it is the one that the model was
                trained at, and `universal` estimates it.
            overlap: False keeps windows and patches disjoint, which is faster and a little worse.
                It has no effect on `universal`.

        Returns:
            The restored signal, of the same shape.
        """
        return torch.cat(list(self.stream([as_tensor(signal)], sigma, overlap)))

    def stream(
        self, chunks: Iterable[Tensor], sigma: float | None = None, overlap: bool = True
    ) -> Iterator[Tensor]:
        """Restore a signal that arrives in chunks along time.

        Memory stays bounded. `universal` joins the chunks into runs of at least 4,000 steps and
        restores each run by itself, so on a longer signal it differs from one call.

        Args:
            chunks: Consecutive pieces of the signal.
            sigma: As for calling the model.
            overlap: As for calling the model.

        Returns:
            Consecutive pieces of the restored signal, of any lengths.
        """
        self.require_built()
        return self.restore_chunks((self.checked(as_tensor(x)) for x in chunks), sigma, overlap)

    def require_built(self) -> None:
        """Refuse to go on without a network."""
        if not self.built:
            raise DmpjnetError(
                "This model has seen no data yet, so it has no graph. Pass it to a Trainer with a "
                "data module, or call model.prepare(data)."
            )

    def scaled_noise(self, sigma: Any) -> Tensor:
        """A noise level as the network takes it. With channels, it may be one for each."""
        sigma = self.card.level if sigma is None else sigma
        if self.scaler.channels == 1 and np.size(plain(sigma)) == 1:
            return self.scaler.noise(float(np.ravel(plain(sigma))[0]))
        levels = self.scaler.spread.new_tensor(plain(sigma))
        if levels.shape not in ((), (self.scaler.channels,)):
            raise DmpjnetError(
                f"There are {levels.numel()} noise levels, but the model's channels number "
                f"{self.scaler.channels}. Give one for each."
            )
        return self.scaler.noise(
            levels if levels.ndim else levels * levels.new_tensor(self.card.shares)
        )

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        """`stream`, for chunks that have been checked."""
        if isinstance(self.network, BlindNetwork):
            level = 0.0 if self.imputes else None if sigma is None else float(sigma)
            return self.network.stream(chunks, level)
        noise, window = self.scaled_noise(sigma), self.network.window

        def restore(windows: Tensor) -> Tensor:
            length = windows.shape[1]
            if not self.network.any_length:
                windows = mirror(windows, window, 1)
            levels = noise.expand(len(windows), *noise.shape)
            return self.restore_windows(windows, levels, overlap)[:, :length]

        hop = self.network.hop if overlap else window
        blended = partial(blend_stream, restore, window=window, hop=hop)
        held = map(self.scaler.held, chunks)
        if self.scaler.seen is None:
            return blended(held)
        sensors = self.scaler.unseen
        levels = self.scaler.noise_by_sensor(noise * (not self.imputes))[sensors]
        return unseen.beside(blended, held, sensors, levels)

    def restore_item(self, item: Batch, overlap: bool) -> Tensor:
        """Restore an item of a data module. As in `restore`, `universal` is not given its noise."""
        return self(item["noisy"], None if self.blind else item.get("sigma"), overlap)

    def restore_to_score(self, item: Batch, overlap: bool) -> Tensor:
        """Restore an item. A sensor that `universal` leaves empty is scored as a mean."""
        restored = self.restore_item(item, overlap).to(item["clean"].device)
        if not self.blind:
            return restored
        return restored.where(
            ~restored.isnan(), item.get("centre", restored.nanmean()).to(restored)
        )

    def checked(self, chunk: Tensor) -> Tensor:
        """Return `chunk`, or refuse it if the model does not take its shape."""
        raise NotImplementedError

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        """Restore (window, time, ...) in the data's units, given the scaled noise levels."""
        raise NotImplementedError

    def check_medium(self, medium: Medium, model_name: object, data_name: object) -> None:
        """Refuse video for a model of graph signals, and the reverse."""
        if medium != self.medium:
            raise DmpjnetError(
                f"{model_name} restores {self.medium.noun}, but {data_name} is {medium.noun}. Take "
                "a model of the other kind; 'dmpjnet zoo' lists checkpoints of both."
            )

    def validate_on(self, data: RestorationData) -> dict[str, float]:
        """Score the validation part. Windows overlap where there is an overlap to choose."""
        scores = SignalScores().start(absolute=data.settings.task == "impute")
        overlap = data.protocol.overlap and len(data.overlaps) > 1
        with torch.no_grad():
            for make in data.items("val"):
                item = make()
                scores.update(
                    *in_scored_units(item, self.restore_to_score(item, overlap), item["clean"])
                )
        return scores.as_floats()

    def calibration(self, data: RestorationData, window: int | None) -> Calibration:
        """Return what the network may fit itself to. Without a `window`, it may choose one."""
        scale, series = self.scaler, data.training_series()

        def examples(length: int) -> Iterator[tuple[Tensor, Tensor]]:
            return ((scale(clean), scale(degraded)) for clean, degraded in data.examples(length))

        def scaled(stretch: Tensor) -> Tensor:
            return scale(stretch.flatten(1).T).T

        @lru_cache(maxsize=1)
        def pairs(length: int) -> Pairs:
            drawn = data.pairs(length)
            clean, noisy, zero = map(scale, (drawn.clean, drawn.noisy, drawn.zero))
            return drawn._replace(clean=clean, noisy=noisy, zero=zero)

        items = [make() for make in data.items("val")] if scale.channels > 1 else []
        levels = self.scaled_noise(data.level)
        return Calibration(
            examples,
            series and (scale(series[0]), scale(series[1])),
            float(levels.mean()),
            [window] if window else data.window_choices,
            lambda: self.validate_on(data)["mse"],
            data.overlaps,
            data.interference,
            levels.flatten().tolist(),
            [(scaled(item["noisy"]), scaled(item["clean"])) for item in items],
            pairs if series else None,
            not (data.settings.interference or data.settings.faults or data.settings.noisy),
            bool(series) and (data.settings.task == "impute" or _is_gappy(data.training_values())),
        )
