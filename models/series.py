"""The LightningModule for graph signals."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet import formats
from dmpjnet.changing import UNCOVERED, GraphSequence
from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.batch import Batch, in_given_order
from dmpjnet.datamodules.problem import IN_MEMORY
from dmpjnet.datamodules.source import Source
from dmpjnet.datamodules.sources import gather
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.memory import is_path
from dmpjnet.formats.series.axes import named_order
from dmpjnet.formats.series.signal_file import time_of_day
from dmpjnet.media import SERIES
from dmpjnet.models.restorer import Restorer, as_tensor
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks import unseen
from dmpjnet.networks.channelwise import Channelwise
from dmpjnet.settings import Reading
from dmpjnet.windows import interpolate_gaps

_GAP_ROUNDS = 3
_BY_SENSOR = ("noisy", "clean", "observed", "scored", "known", "faulty", "weight")  # of a batch


class SeriesRestorer(Restorer):
    """A LightningModule that restores (time, node[, channel]) series. NaN marks a missing reading.

    It works in the data's units. The graph, the scaling and the closed-form start come from the
    `SeriesDataModule` that it first meets.

    Args:
        model: A name from `list_models()`, or any torch module that maps (batch, node, window) to
            the same shape, as an instance or a class.
        window: The steps that the network sees at once. By default, the model's tuned value.
        lr: The learning rate. By default, the model's tuned value.
        gso: The graph shift operator: "adj", "lap", "norm-lap", "row-adj", "sym-adj", or
            "magnetic", which keeps the direction of edges.
        sigma_range: The lowest and the highest noise level to train on, in place of one level.
        loss: "mse", "mae", "huber", or a function of (estimate, target). It gets the scored cells,
            or whole windows if it has a keyword `mask`, in units of the data's deviation. By
            default it is the task's: "mae" for imputing, and else "mse".
        metrics: Further scores by name, as in `{"r2": torchmetrics.R2Score()}`. Each is a
            torchmetrics `Metric` or a function, called as a loss is, but in the data's units.
        weight_decay: Decoupled weight decay, as in AdamW.
        seasons: Whether the network works on the deviations from the usual readings at each time
            of the day and week. By default, ours does on a long series.
        part_size: The nodes in each overlapping part of the graph, for a model that is dense over
            the nodes. 0 keeps the graph whole. By default it is 256, above 2,000 nodes.
        options: Further arguments of the network's class, as in `{"hidden": 8}`.
        **keywords: The same as keywords, as in `hidden=8`.

    Example:
        >>> from dmpjnet import SeriesDataModule
        >>> model = SeriesRestorer("gcn", hidden=8).prepare(SeriesDataModule("weather"))
        >>> model(torch.zeros(30, 144)).shape
        torch.Size([30, 144])
    """

    medium = SERIES
    _graphs: GraphSequence | None = None  # those of the series that is being restored

    def forward(
        self,
        signal: Tensor,
        sigma: float | Sequence[float] | None = None,
        overlap: bool = True,
        time_of_day: Any = None,
        graphs: Any = None,
    ) -> Tensor:
        """Restore a series of any length. `universal` gives what `dmpjnet.restore` does.

        Args:
            signal: A (time, node) series, or a batch shaped (batch, node, time). `universal` also
                takes one sensor as (time,). A model with channels takes (time, node, channel).
                The sensors of a DataFrame or an xarray are matched by name.
            sigma: The noise's standard deviation. By default it is the one that the model was
                trained at, and `universal` estimates it. With channels it may be one for each.
            overlap: False keeps the windows disjoint, which is faster and a little worse. It has no
                effect on `universal`.
            time_of_day: Each step's share of its day, from 0 at midnight up to 1. Only a network
                that was trained with it needs it, and the dates of a DataFrame or xarray supply it.
            graphs: Each step's graph, in any form that `SeriesDataModule` takes, for a network
                that was trained on a changing graph and uses its changes.

        Returns:
            The restored signal, of the same shape. It is in the model's dtype, or in float64 where
            float32 might not hold it. `universal` leaves a sensor that has no readings as NaN.
        """
        self.require_built()
        if graphs is not None and self.network.uses_graphs:
            graphs = self.read(signal, graphs).arranged(self.sensors, "The graph").graphs  # type: ignore[arg-type]
        signal, dated, places = self.arranged(signal)
        times = dated if time_of_day is None else time_of_day
        with self._on(graphs):
            restored = self.restore_array(signal, sigma, overlap, times)
        return restored if places is None else restored.flatten()[places]

    def forecast(self, past: Any, graphs: Any = None, first_step: int | None = None) -> Tensor:
        """Forecast the steps that follow a series. The model must have been trained for that.

        Args:
            past: At least a window of steps, as `SeriesDataModule` takes a series: an array, a
                DataFrame, an xarray or a path. Sensors that have names are matched by them.
            graphs: Each step's graph, as for calling the model.
            first_step: How many steps after the start of the training data `past` starts. A model
                that learned the time of day or week needs it, unless both have dates, or `past`
                begins with all the training data.

        Returns:
            The forecast, (horizon, node[, channel]), with the sensors in the order of `past`.
        """
        from dmpjnet.models import forecasting

        self.require_built()
        forecasting.require_forecaster(self)
        future, source = forecasting.after(self, self.read(past, graphs), first_step)
        order: Any = {} if source.columns is None else {"columns": torch.tensor(source.columns)}
        return in_given_order(order, future)

    def read(self, series: Any, graphs: Any, **reading: Any) -> Source:
        """Read a series and its graphs as the training data was, but for what `reading` says."""
        name, run = str(series) if is_path(series) else "the series", self.card.run
        if is_path(series) == (run.data == IN_MEMORY):  # a file's layout is not an array's
            reading = dict.fromkeys(("layout", "header", "index", "key", "ids")) | reading
        settings = replace(run, data=name, **reading)
        return gather(series, graphs, None, None, settings, self.graph.nodes)

    @contextmanager
    def _on(self, graphs: Any) -> Iterator[None]:
        before, self._graphs = self._graphs, self._graphs if graphs is None else graphs
        try:
            yield
        finally:
            self._graphs = before

    def restore_array(self, signal: Tensor, sigma: Any, overlap: bool, time_of_day: Any) -> Tensor:
        """Restore a series whose sensors are in the model's order, or a batch of them."""
        if signal.ndim == 3 and not self.card.channels and signal.shape[1] == self.graph.nodes:
            own = time_of_day is not None and np.ndim(time_of_day) == 2
            pairs = zip(signal, time_of_day if own else [time_of_day] * len(signal), strict=True)
            return torch.stack(
                [self.restore_array(x.T, sigma, overlap, times).T for x, times in pairs]
            )
        return torch.cat(list(self.stream([signal], sigma, overlap, time_of_day)))

    def arranged(self, data: Any) -> tuple[Tensor, np.ndarray | None, Tensor | None]:
        """Put the sensors of a DataFrame or an xarray in the model's order, by their names.

        Also returns the time of day, and for each cell of `data` its place in the flat result.
        Both are None for a plain array, which stays as it is.
        """
        if not (hasattr(data, "columns") or named_order(data, "The signal")):
            return as_tensor(data), None, None
        wrapped = formats.WrappedArray(data, "The signal", Reading())
        signal, sensors = wrapped.signal, self.sensors
        order = list(range(signal.nodes))
        if sensors and (sensors.channels or set(sensors.ids or ()) == set(signal.ids or [""])):
            order = sensors.columns_in(signal, None, None)
        if len(order) < signal.nodes:
            raise DmpjnetError("The signal has sensors that the model lacks. Leave them out.")
        series = torch.from_numpy(signal.values()[:, order])
        places = np.arange(series.numel()).reshape(series.shape)[:, np.argsort(order)]
        if sensors and sensors.channels:
            series = series.unflatten(1, (-1, len(sensors.channels)))
        times = time_of_day(signal.local_times(), signal.steps, None)
        return series, times, torch.from_numpy(wrapped.unflattened(places).copy())

    def stream(
        self,
        chunks: Iterable[Tensor],
        sigma: float | Sequence[float] | None = None,
        overlap: bool = True,
        time_of_day: Any = None,
    ) -> Iterator[Tensor]:
        """Restore a series that arrives in chunks along time.

        Memory stays bounded. `universal` joins the chunks into runs of at least 4,000 steps and
        restores each run by itself, so on a longer series it differs from one call.

        Args:
            chunks: Consecutive pieces of the series.
            sigma: As for calling the model.
            overlap: As for calling the model.
            time_of_day: As for calling the model, for all the chunks together.

        Returns:
            Consecutive pieces of the restored series, of any lengths.
        """
        self.require_built()
        self.require_restoring()
        shape: list[int] = []

        def flattened(chunk: Tensor) -> Tensor:
            shape[:] = chunk.shape[1:]
            return chunk.flatten(1)

        flat: Iterator[Tensor] = (flattened(self.checked(as_tensor(chunk))) for chunk in chunks)
        if self.needs_time and time_of_day is None:
            raise DmpjnetError(
                f"{self.card.model} was trained with the time of day. Give the series timestamps, "
                "or pass time_of_day."
            )
        if self.needs_time:
            flat = _beside(flat, as_tensor(time_of_day))
        if self.network.uses_graphs:
            if self._graphs is None or UNCOVERED in self._graphs.index:
                raise DmpjnetError(
                    f"This {self.card.model} was trained on a changing graph, and needs that of "
                    "every step. In Python, call it as model(signal, graphs=...)."
                )
            flat = _beside(flat, torch.arange(len(self._graphs)).float())
        restored, extra = self.restore_chunks(flat, sigma, overlap), self._extra_columns
        return (x[:, : x.shape[1] - extra].unflatten(1, shape) for x in restored)

    def require_restoring(self) -> None:
        """Refuse a model that forecasts."""
        if self.network.horizon:
            raise DmpjnetError(
                f"This {self.card.model} forecasts, and restores nothing. Use 'dmpjnet forecast', "
                "or model.forecast(past)."
            )

    @property
    def _extra_columns(self) -> int:
        return self.needs_time + self.network.uses_graphs

    @property
    def needs_time(self) -> bool:
        """Whether the network asks for the time of day, and its training data had one."""
        return self.network.uses_time and "time_of_day" in self.card.data

    def checked(self, chunk: Tensor) -> Tensor:
        nodes, channels = self.graph.nodes, self.card.channels
        wanted = (nodes, len(channels)) if channels else (nodes,)
        if chunk.shape[1:] != wanted:
            more = f", {len(channels)} channels" if channels else ""
            raise DmpjnetError(
                f"This model takes a (time, {nodes} nodes{more}) series, not {tuple(chunk.shape)}."
            )
        return chunk

    def matched(self, data: RestorationData) -> RestorationData:
        data = super().matched(data)
        if self.built and self.network.horizon:
            from dmpjnet.models import forecasting

            forecasting.check_clock(self, data)
        return data

    def add_scaler(self, channels: int) -> None:
        if channels > 1:
            self.network = Channelwise(self.network, channels)
        self.scaler = Scaler(self.graph.nodes, channels)

    def fit_in_closed_form(self, data: RestorationData, fresh: bool) -> None:
        # Or training would learn that these sensors never vary.
        if self.network.reads_input and not self.network.kriges:
            self.scaler.set_aside(data.training_values(), data.noise.sigma, data.shares)
        super().fit_in_closed_form(data, fresh)

    def restore_item(self, item: Batch, overlap: bool) -> Tensor:
        if horizon := self.network.horizon:
            from dmpjnet.models import forecasting

            if "clean" not in item:
                return self.forecast(item["noisy"])
            return forecasting.from_last_steps(self, item, len(item["clean"]) // horizon)
        with self._on(item.get("graphs")):
            return self(item["noisy"], item.get("sigma"), overlap, item.get("time_of_day"))

    def restore_chunks(
        self, chunks: Iterable[Tensor], sigma: Any, overlap: bool
    ) -> Iterator[Tensor]:
        blended = partial(super().restore_chunks, sigma=sigma, overlap=overlap)
        scaler, held = self.scaler, map(self.scaler.held, chunks)
        if scaler.seen is None:
            return blended(held)
        levels = scaler.noise_by_sensor(self.scaled_noise(sigma) * (not self.card.keeps_readings))
        return unseen.beside(blended, held, scaler.unseen, levels[scaler.unseen])

    def restore_windows(self, windows: Tensor, noise: Tensor, overlap: bool) -> Tensor:
        readings, extra = windows.tensor_split([windows.shape[2] - self._extra_columns], 2)
        y, along = self.scaler(readings.mT), dict[str, Any]()
        if self.needs_time:
            along["time_of_day"] = extra[..., 0].to(y.dtype).to(y.device)
        if self.network.uses_graphs and self._graphs is not None:
            along["graphs"] = self._graphs[extra[..., -1].long()]
        restored = self.scaler.inverse(self._fill(y, noise, along)).mT.to(windows.device)
        return torch.cat([restored, extra], 2) if self._extra_columns else restored

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        first: Any = self.network
        first = first.networks[0] if isinstance(first, Channelwise) else first
        if not (self.graph.parts and first.samples and "starts" in batch):
            return super().loss(batch)
        # The step is on a few parts of the graph, so the batch and the scaler are cut to those.
        whole, nodes = self.scaler, torch.cat(list(first.sample(batch["starts"]).values()))
        rows = (nodes[:, None] * whole.channels + torch.arange(whole.channels)).flatten()
        cut: Any = dict(batch)
        cut |= {name: cut[name][..., rows, :] for name in _BY_SENSOR if name in cut}
        self.scaler = whole.of(rows)
        try:
            return super().loss(cut)
        finally:
            self.scaler = whole

    def restore_batch(
        self, batch: Batch, noisy: Tensor, noise: Tensor
    ) -> Tensor | tuple[Tensor, Tensor]:
        gaps = None
        if self.network.uses_mask:
            gaps = (
                ~batch["observed"]
                if "observed" in batch
                else torch.zeros_like(noisy, dtype=torch.bool)
            )
        context = self.context(gaps, dict(batch))
        if "starts" not in batch:
            return self.network(noisy, noise, **context)
        return self.network.forward_training(noisy, noise, batch["starts"], **context)

    def context(self, gaps: Tensor | None, along: dict[str, Any]) -> dict[str, Any]:
        """The keywords that the network asks for. To it, an unseen sensor has no readings."""
        if gaps is not None and self.scaler.seen is not None:
            gaps = gaps | (self.scaler.seen == 0)
        return self.network.asked(along | {"mask": None if gaps is None else ~gaps})

    def _fill(self, y: Tensor, noise: Tensor, along: dict[str, Any]) -> Tensor:
        """Run the network, with gaps first interpolated and then refilled from its output."""
        missing = y.isnan()
        restored, context, run = interpolate_gaps(y), self.context(missing, along), self.card.run
        # Only under noise alone is an estimate like the readings around it.
        refills = missing.any() and run.task == "denoise" and not run.degrade
        for _ in range(_GAP_ROUNDS if refills else 1):
            restored = self.network(torch.where(missing, restored, y), noise, **context)
        return restored.where(missing, y) if self.card.keeps_readings else restored


def _beside(chunks: Iterable[Tensor], times: Tensor) -> Iterator[Tensor]:
    """Give each chunk its times, or the like, as a last column, to be cut into the same windows."""
    done = 0
    for chunk in chunks:
        own, done = times[done : done + len(chunk)], done + len(chunk)
        if own.shape != (len(chunk),):
            break
        yield torch.cat([chunk, own[:, None].to(chunk.device)], 1)
    if times.shape != (done,):
        raise DmpjnetError(
            f"time_of_day has the shape {tuple(times.shape)}. Give one number for each step."
        )
