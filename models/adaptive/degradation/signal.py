"""A Gaussian model of clean windows, by which errors are told from signal."""

import torch
from torch import Tensor

from dmpjnet.models.adaptive.degradation import solving
from dmpjnet.models.adaptive.degradation.solving import Precision
from dmpjnet.models.adaptive.degradation.spectra import resampled, smoothed
from dmpjnet.models.adaptive.prior import BAND_EDGES, LARGE_GRAPH
from dmpjnet.networks.base import Pairs
from dmpjnet.networks.fitted import Fitted
from dmpjnet.networks.shrinkage import bands, cosines
from dmpjnet.windows import interpolate_gaps

_COVERS = 6  # how many times over the windows cover the training part; more are near copies
_FEW_GAPS = 0.02  # of the readings; below it, straight lines across them bias nothing
_MOST_ROUNDS, _ROUND_CELLS = 16, 4e6  # of filling gaps and refitting, and their cells in all
# Where hardly any reading has one at the next step, nothing shows how the signal moves between
# them. Each round's draws then only make the model rougher, until its fill has cusps.
_FEW_ADJACENT, _COARSE_ROUNDS = 0.01, 2
_NOISE_SMOOTHING, _MOST_SMOOTHING = 0.1, 0.3  # of a frequency: over how much powers are averaged
_LEAST_POWER = 1e-4  # of the mean at that frequency, which keeps the system solvable in float32


class SignalModel(Fitted):
    """The principal components of the nodes in each band of frequencies, and their powers.

    The powers are measured on windows that the components were not fitted to. For the same
    reason, a training window is given the components that were fitted without its fold.

    Attributes:
        vectors: (band, node, component).
        power: The signal's, as (component, frequency).
        noise: The same for the steady noise, at a level of 1.
        spread: Each node's standard deviation, as (node, 1).
    """

    vectors: Tensor
    power: Tensor
    noise: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__("vectors", "power", "noise", "spread")
        self._folds: tuple[Tensor, Tensor] | None = None

    def fit(self, pairs: Pairs) -> None:
        """Fit to the clean windows, as if there were no steady noise."""
        count = max(2, _COVERS * pairs.steps // pairs.clean.shape[-1])
        clean, gaps, starts = pairs.clean[:count], ~pairs.known[:count], pairs.starts[:count]
        self._fit(clean, starts, pairs.steps)
        # Straight lines across gaps are too smooth, so draw the gaps from the model and fit again.
        most = _COARSE_ROUNDS if is_coarse(pairs) else _MOST_ROUNDS
        rounds = min(most, int(_ROUND_CELLS / clean.numel()))
        random = torch.Generator().manual_seed(0)
        for _ in range(rounds if gaps.float().mean() > _FEW_GAPS else 0):
            precision = _precision(clean, self.vectors, 1 / self.power)
            drawn = precision.synthesise(
                self.power.sqrt() * torch.randn(clean.shape, generator=random)
            )
            rest = interpolate_gaps((clean - drawn).masked_fill(gaps, torch.nan))
            term = solving.in_cells(gaps.to(clean.dtype), precision)
            clean = drawn + rest - solving.most_probable(rest, precision, [term])
            self._fit(clean, starts, pairs.steps)
        self.spread = clean.square().mean((0, 2)).sqrt()[:, None].clamp_min(_LEAST_POWER**0.5)
        self.noise = torch.zeros_like(self.power)

    def fit_noise(self, noise: Tensor) -> None:
        """Fit to windows of the steady noise."""
        power = _precision(noise, self.vectors, self.power).analyse(noise).square().mean(0)
        self.noise = smoothed(power, _NOISE_SMOOTHING)

    def fit_folds(self, pairs: Pairs) -> None:
        """Fit only what further training needs, and keep the rest as it is."""
        fresh = SignalModel()
        fresh.fit(pairs)
        self._folds = fresh._folds

    def precision(self, y: Tensor, sigma: Tensor, starts: Tensor | None) -> Precision:
        """P for these windows, at noise levels (batch, 1, 1). `starts` marks training windows."""
        weights = 1 / resampled(self.power + sigma**2 * self.noise, y.shape[-1])
        if starts is None or self._folds is None:
            return _precision(y, self.vectors, weights)
        firsts, vectors = self._folds
        return _precision(
            y, vectors[torch.bucketize(starts.cpu(), firsts, right=True)].to(y), weights
        )

    def _fit(self, clean: Tensor, starts: Tensor, steps: int) -> None:
        nodes, window = clean.shape[1:]
        large = nodes > LARGE_GRAPH
        spectrum, count = clean @ cosines(clean), 2 if large else 4
        firsts = starts.sort().values[[len(starts) * k // count for k in range(1, count)]]
        fold_of, folds = torch.bucketize(starts, firsts, right=True), []
        power = clean.new_zeros(nodes, window)
        for own in (fold_of == fold for fold in range(count)):
            apart = ((starts[:, None] - starts[own]).abs() >= window // 2).all(1)
            folds.append(_components(spectrum[apart] if apart.any() else spectrum, large))
            power += _precision(clean, folds[-1], power).analyse(clean[own]).square().sum(0)
        # The fewer separate windows there are, the more frequencies must share an estimate.
        power = smoothed(power / len(clean), min(_MOST_SMOOTHING, 4 * window / steps))
        self.power = power + _LEAST_POWER * power.mean(0).clamp_min(_LEAST_POWER)
        self.vectors, self._folds = _components(spectrum, large), (firsts, torch.stack(folds))


def is_coarse(pairs: Pairs) -> bool:
    """Whether the readings come only every few steps."""
    return bool(
        (pairs.known[..., 1:] & pairs.known[..., :-1]).sum() < _FEW_ADJACENT * pairs.known.sum()
    )


def _precision(like: Tensor, vectors: Tensor, weights: Tensor) -> Precision:
    cuts = bands(like.shape[-1], BAND_EDGES if vectors.shape[-3] > 1 else ())
    pairs = zip(cuts, vectors.unbind(-3), strict=True)
    return Precision(cosines(like), [(cut, x) for cut, x in pairs if cut.stop > cut.start], weights)


def _components(spectrum: Tensor, one_band: bool) -> Tensor:
    """Each band's principal components, weakest first. Its frequencies count alike."""
    even = spectrum / spectrum.square().mean((0, 1)).sqrt().clamp_min(1e-6)
    found = []
    for band in bands(spectrum.shape[-1], () if one_band else BAND_EDGES):
        wider = slice(int(0.7 * band.start), int(1.3 * band.stop) + 1)
        samples = (spectrum if one_band else even)[..., wider].transpose(0, 1).flatten(1)
        found.append(torch.linalg.eigh((samples @ samples.T).double())[1].to(spectrum.dtype))
    return torch.stack(found)
