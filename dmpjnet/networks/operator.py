"""A linear operator over nodes and time, y = K (h ∗ x) + b: fit it to training pairs, and undo it.

K is any matrix over the nodes, h a short kernel over time, and b an offset at each node.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.devices import full_precision
from dmpjnet.networks.base import DataDescription, Pairs
from dmpjnet.networks.fitted import Fitted
from dmpjnet.windows import mirror, taper

_REACH = 12  # steps that the kernel reaches to either side
_LEAST_STEPS, _MOST_STEPS = 16, 10_000  # to fit on: fewer leave none to hold out, more add little
_HELD_OUT = 0.25  # the last share of the steps, which judges each fit
_EXPLAINS = 0.05  # of the errors' power, for an operator to count
_HINT = 0.01  # the same for a first, rough fit; noise and faults stay well below it
_PROGRESS, _MOST_ROUNDS = 0.01, 40  # of the held-out error, which a round must take off
_RIDGES = (torch.inf, *(10 ** (-half / 2) for half in range(-2, 21)))  # of the mean power
_ROUNDING = 1e-5  # of the signal's deviation

_FRAMES = (48, 24, 96)  # steps; the lengths that the inverse is tried at
_OVERLAP = 6  # how many times over the frames cover a window
_MOST_FRAMES = 2000  # that statistics are taken from
_LARGE_GRAPH = 500  # nodes; above it there are fewer bands, folds and trials, as each costs N³
_POOLED = 0.1  # of all bands' covariance, which is added to each band's own
_LOADINGS = (0.01, 1e-5, 0.1)  # the same for each variance; the least suits duplicated sensors
_NOISE_FACTORS = (1 / 16, 1 / 4, 1, 4)  # on its variance, for pairs that mislead about it
_FLOORS = tuple(10.0**-k for k in range(1, 6))  # of the noise; below them, rounding decides
_RESOLVED = 1e-12  # of the strongest component's variance; float32 data holds nothing weaker
_GAP_ITERATIONS, _GAP_FLOOR = 60, 1e-3  # of conjugate gradients, and the error that they leave
_TOLERANCE = 1e-4  # of the first residual of conjugate gradients; float32 gives little more
_TINY = 1e-30

_Basis = tuple[Tensor, Tensor]  # a transform over the nodes, and its inverse


class Operator(Fitted):
    """An operator that `find_operator` found, and its Wiener inverse.

    The inverse works on overlapping frames. Over time its basis is the principal components of
    h ∗ x, in bands of like power. Over the nodes it is those of K (h ∗ x) in each band. Each
    coefficient is shrunk by its share of signal, and mapped back by regression.

    Attributes:
        mixing: K. `kernel` is h, and `offset` is b.
        levels: The noise that is left, as a share of the σ that models are told and a constant.
        temporal: The analysis and synthesis over time, as (2, step, component).
        spatial: The same over the nodes, as (band, 2, node, component).
        power: The signal's in each coefficient, and `noise` the noise's at a level of 1.
        floor: A least noise level, which stands for all that the fit leaves out.
        loading: The share of each variance that was added to the covariances.
        gappy: Set if the training pairs had gaps.
    """

    mixing: Tensor
    kernel: Tensor
    offset: Tensor
    levels: Tensor
    temporal: Tensor
    spatial: Tensor
    power: Tensor
    noise: Tensor
    floor: Tensor
    loading: Tensor
    gappy: Tensor | None

    def __init__(self) -> None:
        inverse = "temporal", "spatial", "power", "noise", "floor", "loading"
        super().__init__("mixing", "kernel", "offset", "levels", "gappy", *inverse)

    def degrade(self, x: Tensor) -> Tensor:
        """Apply the operator to a (node, time) series."""
        return self.mixing @ _convolved(x, self.kernel) + self.offset

    def explained(self, pairs: Pairs, clean: Tensor) -> Pairs:
        """The pairs of a series, with the operator applied to their clean windows."""
        known = pairs.known & _cut(_inner(clean, len(self.kernel) // 2), pairs)
        degraded = _cut(self.degrade(clean), pairs)
        exact = (degraded - pairs.noisy).abs() < _ROUNDING  # or that would pass for false readings
        return pairs._replace(clean=pairs.noisy.where(exact, degraded), known=known)

    def level(self, sigma: Tensor) -> Tensor:
        """The level of the noise alone. The `sigma` of recorded pairs may include the blur."""
        return ((self.levels[0] * sigma) ** 2 + self.levels[1] ** 2).sqrt()

    def calibrate(self, data: DataDescription, window: int, errors: Tensor | None) -> float:
        """Fit the inverse, choose its constants on validation data, and return the error there.

        `errors` are windows of the noise, unless it is white.
        """
        assert data.series is not None
        clean, level = data.series[0], self.level(self.levels.new_tensor(data.sigma))
        noise = None if errors is None else errors / level.clamp_min(_ROUNDING)

        def choose(*trials: dict[str, Tensor]) -> float:
            def error_with(buffers: dict[str, Tensor]) -> float:
                self._buffers.update({name: x.to(self.mixing) for name, x in buffers.items()})
                return data.validation_error()

            return error_with(min(trials, key=error_with))

        def inverse(length: int, loading: float = _LOADINGS[0]) -> dict[str, Tensor]:
            frame = min(length, window, clean.shape[1] // 4)  # one fold must leave frames to fit on
            return self._inverse(clean.double(), frame, torch.tensor(loading), noise)

        first = inverse(_FRAMES[0])
        choose(*(first | {"floor": torch.tensor(x)} for x in _FLOORS))
        if len(clean) <= _LARGE_GRAPH:
            choose(first, *map(inverse, _FRAMES[1:]))
            best = {name: self.get_buffer(name) for name in first}
            choose(best, *(inverse(self.power.shape[1], x) for x in _LOADINGS[1:]))
        return choose(*({"noise": self.noise * x} for x in _NOISE_FACTORS))

    def forward(
        self,
        y: Tensor,
        level: Tensor,
        mask: Tensor | None,
        second: tuple[Tensor, Callable[[Tensor], Tensor]] | None = None,
    ) -> Tensor:
        """Estimate x from (batch, node, time) windows, given the `level` of their noise.

        `second` is another estimate of y without its noise, and the map from each coefficient's
        gain to the share that this estimate gets in it.
        """
        with full_precision(y):
            length, y = y.shape[-1], y.to(self.power.dtype)
            total = self.power + level.view(-1, 1, 1, 1) ** 2 * self.noise + self.floor**2
            frames, steps = self._frames(y - self.offset)
            gaps = None if mask is None else ~self._frames(mask)[0]
            if length < steps.shape[1] and len(self.kernel) > 1:  # mirrored steps do not obey h
                gaps = steps >= length if gaps is None else gaps | (steps >= length)
            # An exported program cannot look for gaps, and takes some only if trained on them.
            tracing = torch.compiler.is_compiling() or y.is_meta
            if gaps is not None and (self.gappy is not None if tracing else gaps.any()):
                total = total + _GAP_FLOOR**2 * gaps.any(-1, keepdim=True).any(-2, keepdim=True)
                frames = self._filled(frames, gaps, 1 / total)
            gains = self.power / total
            estimate = self._analyse(frames) * gains
            if second is not None:
                other = self._frames(second[0].to(y.dtype) - self.offset)[0]
                other = self._analyse(other if gaps is None else frames.where(gaps, other))
                estimate = estimate + second[1](gains) * (other - estimate)
            frames = self._synthesise(estimate, 1)
            weights = taper(steps.shape[1], y).repeat(len(steps))
            summed = y.new_zeros(*y.shape[:2], max(length, steps.shape[1]))
            covered = summed[0, 0].index_add(0, steps.flatten(), weights)
            weighted = frames.transpose(1, 2).flatten(2) * weights
            return (summed.index_add(-1, steps.flatten(), weighted) / covered)[..., :length]

    def _frames(self, x: Tensor) -> tuple[Tensor, Tensor]:
        frame = self.power.shape[1]
        x = mirror(x, frame, -1)
        last = x.shape[-1] - frame
        starts = torch.tensor([*range(0, last, max(1, frame // _OVERLAP)), last], device=x.device)
        steps = starts[:, None] + torch.arange(frame, device=x.device)
        return x[..., steps].transpose(1, 2), steps

    def _analyse(self, frames: Tensor) -> Tensor:
        return _by_band(frames @ self.temporal[0], self.spatial[:, 0])

    def _synthesise(self, coefficients: Tensor, side: int) -> Tensor:
        """Frames of y, or with `side` 1 those of x."""
        return _by_band(coefficients, self.spatial[:, side].mT) @ self.temporal[side].T

    def _filled(self, frames: Tensor, gaps: Tensor, precision: Tensor) -> Tensor:
        """With the most probable readings in the gaps. The inverse would amplify straight lines."""

        def system(x: Tensor) -> Tensor:
            return gaps * self._synthesise(self._analyse(x) * precision, 0)

        diagonal = _by_band(precision, self.spatial[:, 0].mT ** 2) @ self.temporal[0].T ** 2
        return frames - conjugate_gradients(system, system(frames), diagonal, _GAP_ITERATIONS)

    def _inverse(
        self, clean: Tensor, frame: int, loading: Tensor, noise: Tensor | None
    ) -> dict[str, Tensor]:
        nodes, length = clean.shape
        x, u = _sampled(clean, frame), _sampled(_convolved(clean, self.kernel), frame)
        temporal = _principal(*(z.flatten(0, 1).T @ u.flatten(0, 1) for z in (u, x)))
        # Components fit their own data far better than new data, so measure on frames held out.
        spectrum, power = u @ temporal[0], clean.new_zeros(nodes, frame)
        starts = torch.linspace(0, length - frame, len(u))
        for own in torch.arange(len(u)).chunk(2 if nodes > _LARGE_GRAPH else 4):
            apart = (starts <= starts[own[0]] - frame) | (starts >= starts[own[-1]] + frame)
            analysis = self.mixing.double().T @ self._spatial(spectrum[apart], loading)[:, 0]
            power += _by_band(spectrum[own], analysis).square().sum(0) / len(u)
        spatial, colour = self._spatial(spectrum, loading), clean.new_ones(())
        if noise is not None:
            drawn = noise[:_MOST_FRAMES].unfold(2, frame, frame).transpose(1, 2).flatten(0, 1)
            squares = _by_band(drawn.double() @ temporal[0], spatial[:, 0]).square().mean(0)
            # Recorded noise is one draw, too little for a power of each coefficient's own.
            parts = [squares[:, cut] for cut in _bands(frame, len(spatial))]
            parts = [z.mean(1, keepdim=True) * z.mean(0) / (z.mean() + _TINY) for z in parts]
            colour = torch.cat(parts, 1)
        bases = {"temporal": temporal, "spatial": spatial, "loading": loading}
        return bases | {"power": power, "noise": colour}

    def _spatial(self, spectrum: Tensor, loading: Tensor) -> Tensor:
        """Each band's bases, from (frame, node, component over time) coefficients of h ∗ x."""
        _, nodes, frame = spectrum.shape
        even = spectrum / (spectrum.square().mean((0, 1)) + _TINY).sqrt()
        cuts, mixing = _bands(frame, 2 if nodes > _LARGE_GRAPH else 8), self.mixing.double()
        sums = [z @ z.T for z in (even[..., cut].transpose(0, 1).flatten(1) for cut in cuts)]
        pooled, found = sum(sums) / frame, []
        for own, cut in zip(sums, cuts, strict=True):
            covariance = own / max(1, cut.stop - cut.start) + _POOLED * pooled
            cross = (covariance + loading * covariance.diagonal().diag()) @ mixing.T
            found.append(_principal(mixing @ cross, cross))
        return torch.stack(found)

    def refitted(self, clean: Tensor) -> "Operator":
        """A copy whose bases over the nodes come from this (node, time) series alone."""
        other, u = deepcopy(self), _convolved(clean, self.kernel)
        spectrum = _sampled(u, self.power.shape[1]) @ self.temporal[0]
        other.spatial = self._spatial(spectrum.double(), self.loading).to(self.spatial)
        return other


def allocate_operator(network: nn.Module, state_dict: Any, prefix: str, *_: Any) -> None:
    """A hook that gives a network an `operator` if the weights that it loads have one."""
    stored = f"{prefix}operator.mixing" in state_dict
    network.register_module("operator", Operator().to(next(network.buffers())) if stored else None)


def find_operator(
    data: DataDescription, window: int, adjacency: np.ndarray, beyond_gains: bool = False
) -> Operator | None:
    """The operator of the training pairs, if it holds on steps that it was not fitted to.

    With `beyond_gains`, it must explain more than a gain and an offset at each node do.
    """
    if data.series is None or data.pairs is None:
        return None
    (clean, y), fixed = data.series, not torch.equal(*data.series)
    if (data.white or data.interference) and not fixed:
        return None
    seen, scatter, pairs = torch.ones_like(clean, dtype=torch.bool), 0.0, None
    if not data.white:
        pairs = data.pairs(window)
        real = pairs.mask & pairs.known
        mean, seen = _mean_series(pairs, real)
        if not fixed:
            y, scatter = mean, _power(pairs.noisy - _cut(mean, pairs), real)
    reach = min(_REACH, clean.shape[1] // 16)
    seen = seen & _inner(clean, reach)
    steps = seen.any(0).nonzero()[-_MOST_STEPS:, 0]
    if len(steps) < _LEAST_STEPS:
        return None
    sample = _Sample(clean.double(), y[:, steps].double(), seen[:, steps], steps, reach)
    fit = sample.fit(adjacency, scatter, beyond_gains)
    if fit is None:
        return None
    operator = Operator().to(clean)
    operator.mixing, operator.kernel, operator.offset = (x.to(clean) for x in fit)
    share, rest = 1.0, _power(y - operator.degrade(clean), seen) ** 0.5
    if pairs is not None:
        pairs = operator.explained(pairs, clean)
        rest = _power(pairs.noisy - pairs.clean, pairs.mask & pairs.known) ** 0.5
        share, rest = (rest / data.sigma, 0.0) if data.sigma else (1.0, rest)
    operator.levels = clean.new_tensor([share, rest])
    operator.gappy = clean.new_ones(()) if data.gappy else None
    return operator


class _Trial(NamedTuple):
    error: float
    kernel: Tensor
    mixing: Tensor
    fitted: Tensor
    choice: tuple[int, float]


class _Sample(NamedTuple):
    """The clean series `x`, and at some of its `steps` the degraded `y` and where it was `seen`."""

    x: Tensor
    y: Tensor
    seen: Tensor
    steps: Tensor
    reach: int

    def fit(
        self, adjacency: np.ndarray, scatter: float, beyond_gains: bool
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """K, h and b by alternating least squares. `scatter` is the noise that `y` averaged out."""
        cut = round((1 - _HELD_OUT) * len(self.steps))
        x, y = self.x[:, self.steps], self.y
        if beyond_gains:
            u, v = _centred(x, cut), _centred(y, cut)
            x = y - v + _gains(u[:, :cut], v[:, :cut]) * u
        without, bases = _power((y - x)[:, cut:], self.seen[:, cut:]), list[_Basis]()

        def trial(kernel: Tensor) -> _Trial:
            u = _convolved(self.x, kernel)[:, self.steps]
            mixing, choice = _mixing(_centred(u, cut), _centred(y, cut), cut, bases)
            errors = _centred(y - mixing @ u, cut)
            error = _power(errors[:, cut:], self.seen[:, cut:])
            return _Trial(error, kernel, mixing, y - errors, choice)

        def best_of(*kernels: Tensor) -> _Trial:
            return min(map(trial, kernels), key=lambda found: found.error)

        starts = y.new_ones(1), self._kernel(self.x, y, cut)
        if not without - best_of(*starts).error > _HINT * (without + scatter):
            return None
        bases += _graph_bases(adjacency)
        best = best_of(*starts)
        for _ in range(_MOST_ROUNDS):
            error, kernel, mixing, fitted, choice = best
            y = y.where(self.seen, fitted)
            best = best_of(self._kernel(mixing @ self.x, y, cut))
            if not (len(kernel) > 1 or self.seen.all()):  # refilling the gaps may be all that helps
                plain = trial(kernel)
                best = best if best.error < (1 - _PROGRESS) * plain.error else plain
            if not best.error < (1 - _PROGRESS) * error:
                break
        if not without - error > _EXPLAINS * (without + scatter):
            return None
        u, end = _convolved(self.x, kernel)[:, self.steps], len(self.steps)
        mixing = _mixing(_centred(u, end), _centred(y, end), end, bases, choice)[0]
        return mixing, kernel, (y - mixing @ u).mean(1, keepdim=True)

    def _kernel(self, mixed: Tensor, y: Tensor, cut: int) -> Tensor:
        """The h that takes a (node, time) series closest to `y`."""
        taps, y = 2 * self.reach + 1, _centred(y, cut)[:, :cut]
        gram, cross = y.new_zeros(taps, taps), y.new_zeros(taps)
        for rows, targets in zip(mixed.split(8), y.split(8), strict=True):  # to bound the memory
            lagged = rows.unfold(1, taps, 1)[:, self.steps[:cut] - self.reach]
            lagged = (lagged - lagged.mean(1, keepdim=True)).flatten(0, 1)
            gram, cross = gram + lagged.T @ lagged, cross + targets.flatten() @ lagged
        return torch.linalg.pinv(gram, hermitian=True) @ cross


def _mixing(
    u: Tensor,
    y: Tensor,
    cut: int,
    bases: list[_Basis],
    choice: tuple[int, float] | None = None,
) -> tuple[Tensor, tuple[int, float]]:
    """K for y ≈ K u, by ridge regression towards a simple matrix, from the steps before `cut`.

    The later steps choose that matrix and the ridge, unless the `choice` is given.
    """
    (u, held_u), (y, held_y) = u.tensor_split([cut], 1), y.tensor_split([cut], 1)
    if cut < len(u):
        vectors, roots, _ = torch.linalg.svd(u, full_matrices=False)
        powers = roots**2
    else:
        powers, vectors = torch.linalg.eigh(u @ u.T)
    products, held = y @ u.T, vectors.T @ held_u
    powers, cross = powers.clamp_min(0), products @ vectors
    ridges = u.new_tensor(_RIDGES if choice is None else choice[1:])
    shrunk = 1 / (powers + ridges[:, None] * (powers.sum() / len(u) + _TINY))

    def simple() -> Iterator[Tensor]:
        yield _gains(u, y)[:, 0].diag()
        for forth, back in bases:  # filters over the graph
            yield back @ (_gains(forth @ u, forth @ y) * forth)
        gains = products / (u.square().sum(1) + _TINY)  # one sensor each, as if swapped
        yield gains * functional.one_hot((gains * u.norm(dim=1)).abs().argmax(1), len(u))

    found = []
    for index, start in enumerate(simple()):
        rest, left = cross - start @ vectors * powers, held_y - start @ held_u
        # The held-out error is quadratic in `shrunk`, so all ridges cost little more than one.
        linear, square = (rest * (left @ held.T)).sum(0), (rest.T @ rest) * (held @ held.T)
        error, k = (left.square().sum() + ((shrunk @ square - 2 * linear) * shrunk).sum(1)).min(0)
        if choice is None or index == choice[0]:
            found.append(
                (float(error), index, float(ridges[k]), start + rest * shrunk[k] @ vectors.T)
            )
    _, index, ridge, mixing = min(found)
    return mixing, (index, ridge)


def _graph_bases(adjacency: np.ndarray) -> list[_Basis]:
    """The Fourier transforms of the plain, normalised and random-walk Laplacians."""
    plain, normalised = (
        torch.linalg.eigh(torch.tensor(graphs.shift_operator(adjacency, gso)))[1]
        for gso in ("lap", "norm-lap")
    )
    degrees = torch.tensor(adjacency).sum(1).double()
    roots = degrees.where(degrees > 0, 1).sqrt()
    walk = normalised.T * roots, normalised / roots[:, None]
    return [(plain.T, plain), (normalised.T, normalised), walk]


def _gains(u: Tensor, y: Tensor) -> Tensor:
    return (u * y).sum(1, keepdim=True) / (u.square().sum(1, keepdim=True) + _TINY)


def _centred(x: Tensor, cut: int) -> Tensor:
    return x - x[:, :cut].mean(1, keepdim=True)


def _power(errors: Tensor, real: Tensor) -> float:
    return float((errors * real).square().sum() / real.sum().clamp_min(1))


def _convolved(x: Tensor, kernel: Tensor) -> Tensor:
    reach, length = len(kernel) // 2, x.shape[1]
    padded = functional.pad(x, (reach, reach), mode="replicate")
    return sum((tap * padded[:, k : k + length] for k, tap in enumerate(kernel)), x.new_zeros(()))


def _inner(series: Tensor, reach: int) -> Tensor:
    """True away from the ends of a series, where an operator may mirror, wrap or pad."""
    steps = torch.arange(series.shape[1])[None]
    return (steps >= reach) & (steps < series.shape[1] - reach)


def _sampled(series: Tensor, frame: int) -> Tensor:
    """(frame, node, time) cuts that overlap, but not so much as to be near copies."""
    stride = max(1, frame // 8, series.shape[1] // _MOST_FRAMES)
    return mirror(series, frame, 1).unfold(1, frame, stride).transpose(0, 1)


def _cut(series: Tensor, pairs: Pairs) -> Tensor:
    return series.unfold(1, pairs.noisy.shape[-1], 1).transpose(0, 1)[pairs.starts]


def _mean_series(pairs: Pairs, real: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the windows' readings in each cell of the series, and where there is any."""
    _, nodes, window = real.shape
    total, count, bridged = pairs.noisy.new_zeros(3, nodes, pairs.steps)
    for start, noisy, own in zip(pairs.starts.tolist(), pairs.noisy, real, strict=True):
        span = slice(start, start + window)
        total[:, span] += noisy * own
        count[:, span] += own
        bridged[:, span] = noisy
    return (total / count).where(count > 0, bridged), count > 0


def _principal(covariance: Tensor, cross: Tensor) -> Tensor:
    """The principal components, strongest first, stacked on the regression of x on them."""
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(covariance))
    values = values.clamp_min(_RESOLVED * values[0] + _TINY)
    return torch.stack([vectors, cross @ vectors / values])


def _bands(frame: int, count: int) -> list[slice]:
    """Cut the components over time into bands, which narrow evenly to the strongest sixteenth."""
    edges = [0, *(round(frame * 16 ** (k / count - 1)) for k in range(1, count + 1))]
    return [slice(*pair) for pair in pairwise(edges)]


def _by_band(x: Tensor, matrices: Tensor) -> Tensor:
    """Multiply the nodes of (..., node, component over time) by each band's matrix, transposed."""
    pairs = zip(_bands(x.shape[-1], len(matrices)), matrices, strict=True)
    return torch.cat([x[..., cut].mT @ own for cut, own in pairs if cut.stop > cut.start], -2).mT


def conjugate_gradients(
    system: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor, iterations: int
) -> Tensor:
    """Solve `system(x) = target` for (..., node, time) windows, each by itself."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True).clamp_min(_TINY)

    solution, residual, direction = torch.zeros_like(target), target, target / diagonal
    first = size = dot(residual, direction)
    for _ in range(iterations):
        going = size > (_TOLERANCE**2 * first).clamp_min(_TINY)
        if not (torch.compiler.is_compiling() or target.is_meta or going.any()):
            break
        product = system(direction)
        step = (size / dot(direction, product)).where(going, 0)
        solution, residual = solution + step * direction, residual - step * product
        scaled, before = residual / diagonal, size
        size = dot(residual, scaled)
        direction = scaled + going * size / before * direction
    return solution
