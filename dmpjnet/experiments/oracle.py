"""Section IV of the paper: fit a filter to the very clean signal that it is scored on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from dmpjnet import graphs
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.blurs import BLUR_WIDTH, GaussianBlur
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.sources import load_source
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.datamodules.video import SIGMA
from dmpjnet.datamodules.video_sources import Videos
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.footage import find_videos
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES
from dmpjnet.metrics import PEAK, FrameScores, SignalScores
from dmpjnet.models.registry import recipe_for
from dmpjnet.networks.base import Graph, Network
from dmpjnet.settings import Settings
from dmpjnet.windows import PATCH, Restore, blend_patches, interpolate_gaps

#: The paper's noise levels for this experiment.
SIGMAS = {"pemsd7m": (70, 80, 90), "pems08": (80, 100, 120), "sst": (15, 20, 25)}


class Fit(NamedTuple):
    """One transform at one noise level."""

    scores: dict[str, float]
    clean: Tensor
    degraded: Tensor
    restored: Tensor


class Experiment:
    """Fits a filter to the first steps of the data, then tries it on data that it has not seen.

    With noise, that is the same signal under a fresh draw. Without, it is later steps.

    Attributes:
        sigmas: The noise levels to use unless --sigma is given.
        length: The number of steps or frames to fit to.
    """

    metric: ClassVar[type[SignalScores]]
    usual_window: ClassVar[int]
    usual_epochs: ClassVar[int]
    adjacency: np.ndarray | csr_array
    sigmas: Sequence[float]
    length: int

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.task = task_for(settings.task)[0]
        if self.task.picks_cells:
            raise DmpjnetError(f"The oracle only denoises or deblurs. Drop --task {settings.task}.")
        self.window = settings.window or self.usual_window
        self.epochs = settings.epochs or self.usual_epochs
        self.clean, self.degraded = self._load()
        if not 0 < self.length <= len(self.clean):
            raise DmpjnetError(
                f"{settings.data} is too short for {self.length or self.window} steps in windows "
                f"of {self.window}. Change --window or --steps."
            )
        if self.task.blurs:
            self.sigmas = [0.0]

    def pictures(self, fits: dict[str, Fit]) -> dict[str, np.ndarray]:
        """Frames to show side by side, if the data has any."""
        return {}

    def run(
        self, model: str, gso: str, sigmas: Sequence[float], tick: Callable[[], None]
    ) -> list[Fit]:
        """Fit one transform at each noise level, all in one batch."""
        first, last = slice(self.length), slice(len(self.clean) - self.length, None)
        seen = [self._draw(first, sigma, 0) for sigma in sigmas]
        fresh = [self._draw(first if sigma else last, sigma, 1) for sigma in sigmas]
        recipe = recipe_for(model)
        options = recipe.by_protocol.get("paper", {})
        graph = Graph(self.adjacency, gso, directed=self.adjacency)
        network = recipe.build(model, graph, self.window, options)

        def fit_and_restore(pieces: Tensor) -> Tensor:
            inputs, fresh_inputs, targets = pieces.contiguous().chunk(3)
            fit(network, inputs, targets, self.epochs, self.settings.lr or 0.01, tick)
            with torch.no_grad():
                return torch.cat([network(inputs), network(fresh_inputs), targets])

        signals = [noisy for noisy, _ in seen + fresh] + [clean for _, clean in seen]
        outputs = self._in_pieces(fit_and_restore, torch.stack(signals)).chunk(3)[:2]
        fits = []
        for (noisy, clean), (_, other), restored, tried in zip(seen, fresh, *outputs, strict=True):
            scores = self._score("", restored, clean) | self._score("input_", noisy, clean)
            scores |= self._score("fresh_", tried, other)
            fits.append(Fit(scores, clean, noisy, restored))
        return fits

    def _draw(self, steps: slice, sigma: float, draw: int) -> tuple[Tensor, Tensor]:
        """These steps as (noisy, clean). Each `draw` is another sample of the noise."""
        noisy = GaussianNoise(sigma).fixed(self.degraded[steps], self.settings.seed, draw)
        return torch.from_numpy(noisy), torch.from_numpy(self.clean[steps])

    def _score(self, prefix: str, restored: Tensor, clean: Tensor) -> dict[str, float]:
        scores = self.metric()(restored, clean)
        return {prefix + name: value.item() for name, value in scores.items()}

    def _load(self) -> tuple[np.ndarray, np.ndarray]:
        """Set `adjacency`, `sigmas` and `length`. Return the data clean, and before its noise."""
        raise NotImplementedError

    def _in_pieces(self, restore: Restore, signals: Tensor) -> Tensor:
        """Pass stacked signals to `restore` as one (piece, node, window) batch, and join them."""
        raise NotImplementedError


class OnSeries(Experiment):
    """The first 30 steps, in windows of 10."""

    metric, usual_window, usual_epochs = SignalScores, 10, 1000

    def _load(self) -> tuple[np.ndarray, np.ndarray]:
        self.length = (self.settings.steps or 30) // self.window * self.window
        source = load_source(self.settings)
        clean = source.values[: 2 * self.length].astype(np.float32)
        way_out = "The oracle fits the whole graph, so take a part of it"
        graphs.check_dense(source.shape[1], way_out, source.name)
        graph = source.weights
        self.adjacency = graphs.from_correlations(source.values) if graph is None else graph
        self.sigmas = SIGMAS.get(self.settings.data, [source.sigma or float(np.nanstd(clean))])
        filled = interpolate_gaps(torch.from_numpy(clean).T).T.numpy()
        if self.task.blurs:
            filled = GaussianBlur(self.settings.blur or BLUR_WIDTH).along((0,), filled)
        return clean, filled

    def _in_pieces(self, restore: Restore, signals: Tensor) -> Tensor:
        windows = signals.flatten(0, 1).unflatten(0, (-1, self.window))
        return restore(windows.mT).mT.reshape(signals.shape)


class OnVideo(Experiment):
    """The first 3 frames of the first video, patch by patch."""

    metric, usual_window, usual_epochs = FrameScores, 3, 800

    def pictures(self, fits: dict[str, Fit]) -> dict[str, np.ndarray]:
        first = next(iter(fits.values()))
        clips = {"clean": first.clean, "degraded": first.degraded}
        clips |= {model: fitted.restored for model, fitted in fits.items()}
        return {name: clip[len(clip) // 2].numpy() for name, clip in clips.items()}

    def _load(self) -> tuple[np.ndarray, np.ndarray]:
        self.adjacency, self.sigmas, self.length = graphs.grid(PATCH, PATCH), [SIGMA], self.window
        settings = replace(self.settings, steps=2 * self.length)
        root = locate_data(settings.data, settings.data_dir)
        first = find_videos(root, settings.exclude, settings.distinct)[0]
        size = 512 if settings.size is None else settings.size
        videos = Videos(Problem(settings, self.task), first, size, square=True)
        return videos.named["."].read(slice(None))

    def _in_pieces(self, restore: Restore, signals: Tensor) -> Tensor:
        return blend_patches(restore, signals.movedim(-1, 1)).movedim(1, -1).clamp(0, PEAK)


def experiment_for(settings: Settings) -> Experiment:
    """The experiment that --data calls for."""
    medium = medium_of(locate_data(settings.data, settings.data_dir))
    return OnSeries(settings) if medium == SERIES else OnVideo(settings)


def fit(
    network: Network, noisy: Tensor, clean: Tensor, epochs: int, lr: float, tick: Callable[[], None]
) -> None:
    """Give each piece of the batch separate orders and gains, and fit them all with Adam."""
    for module in network.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            copies = parameter.detach().expand(len(noisy), *parameter.shape)
            setattr(module, name, nn.Parameter(copies.contiguous()))
    optimizer = torch.optim.Adam(network.parameters(), lr, fused=True)
    known, target = ~clean.isnan(), clean.nan_to_num()
    for _ in range(epochs):
        optimizer.zero_grad()
        restored = network(noisy)
        # The gradient of the summed squared error, so that no piece depends on the batch size.
        restored.backward((restored.detach() - target) * known)
        optimizer.step()
        tick()
