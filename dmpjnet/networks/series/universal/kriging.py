"""Fill gaps from the times at which a sensor's neighbours looked as they do now.

This is a Gaussian process over the neighbours' state and over time, so it finds relations that are
not linear, such as a jam that reaches one detector only once it has passed another.
"""

import numpy as np
import torch
from torch import Tensor

from dmpjnet.networks.series.blind.fit import Restoration
from dmpjnet.networks.series.universal import relations

_NEIGHBOURS = 6
_FEWEST_READINGS, _FEWEST_GAPS = 200, 8  # of a sensor, for this to be worth its time
_AT_ONCE, _CONSULTED = 128, 360  # gaps, and the readings that fill them
_STEPS, _SAMPLED = 40, 256  # of the search for the kernel, and the readings in each
_SHARE, _REACH = 0.75, 3.0  # of the way that a filling moves, and its most in standard errors
#: Where the search starts; see `_kernel`.
_START = (0.4, 0.3, 0.6, 0.2, 0.03, 0.3, 0.5, 0.7, 0.1, 0.03, 0.03, 0.03, 0.015)


class _States:
    """For a sensor, (time, feature) neighbours: as read, smoothed, and their slopes."""

    def __init__(self, filled: np.ndarray, known: np.ndarray) -> None:
        self.filled, self.others = filled, relations.from_others(filled, known)
        self.likeness = relations.likeness(filled)[0]

    def __getitem__(self, node: int) -> Tensor:
        count = min(_NEIGHBOURS, len(self.filled) - 1)
        near = np.argsort(-self.likeness[node], kind="stable")[:count]
        weights = (self.likeness[node, near] / (self.likeness[node, near[0]] + 1e-6)) ** 2
        read = np.vstack([weights[:, None] * self.filled[near], self.others[node]])
        smooth = relations.smoothed(read, 1.5)
        return torch.from_numpy(np.vstack([read, smooth, np.gradient(smooth, axis=1)]).T.copy())


def refill(series: np.ndarray, fit: Restoration) -> Restoration:
    """`fit`, with its fillings of a standardised (node, time) series improved."""
    known, values, variances = ~np.isnan(series), fit.values.copy(), fit.variance.copy()
    ample = known.sum(1) >= _FEWEST_READINGS
    wanting = np.flatnonzero(ample & ((~known).sum(1) >= _FEWEST_GAPS))
    if len(series) == 1 or not len(wanting):
        return fit
    filled = np.where(known, series, values).astype(np.float32)
    states = _States(filled, known)
    settings = _search(filled, known, states, wanting)
    for node in wanting.tolist():
        state, gaps = states[node], np.flatnonzero(~known[node])
        times = np.flatnonzero(known[node])
        for part in np.array_split(gaps, -(-len(gaps) // _AT_ONCE)):
            if (found := _predict(settings, state, filled[node], times, part)) is None:
                continue
            guess, doubt = found
            variance, noise = fit.variance[node, part], fit.sigma[node] ** 2
            reach = _REACH * np.sqrt(variance)
            # The fit takes more noise out of the neighbours than this can.
            share = _SHARE * variance / (variance + noise / 4 + 1e-12)
            values[node, part] += share * (guess - values[node, part]).clip(-reach, reach)
            # Its doubt is measured on this very sensor, so it tempers what was learnt on others.
            variances[node, part] = np.sqrt(variance * np.maximum(doubt - noise, variance))
    return Restoration(values, variances, fit.sigma)


def _kernel(settings: Tensor, state: Tensor, times: Tensor) -> Tensor:
    """The covariance of readings at these times."""
    read, _, slopes = state.chunk(3, 1)
    (fast, slow), sizes = settings[3:5], settings[5:]
    scaled = state * settings[:3].repeat_interleave(read.shape[1])
    distance = torch.cdist(scaled, scaled).clamp_min(1e-4)
    alike, apart = (1 + distance) * (-distance).exp(), -(times[:, None] - times).abs()
    linear = read / read.shape[1] ** 0.5
    lasting = torch.cat([sizes[1].sqrt() * linear, sizes[2].sqrt() * read[:, -1:]], 1)
    lasting = torch.cat([lasting, sizes[3].sqrt() * slopes], 1)
    drifting = (sizes[4] * linear @ linear.T + sizes[5] * alike) * (apart * slow).exp()
    own = sizes[6] * (apart * fast).exp() + (sizes[7] + 1e-4) * torch.eye(len(times))
    return sizes[0] * alike + lasting @ lasting.T + drifting + own


def _search(filled: np.ndarray, known: np.ndarray, states: _States, nodes: np.ndarray) -> Tensor:
    """The kernel under which these sensors' readings are likeliest, each at its own scale."""
    random = np.random.default_rng(0)
    with torch.inference_mode(False), torch.enable_grad():
        logs = torch.tensor(_START).log().requires_grad_()
        trend, power = torch.zeros(2, len(_START))
        for step, node in enumerate(np.resize(random.permutation(nodes), _STEPS)):
            times = np.flatnonzero(known[node])
            times = times[random.integers(max(1, len(times) - _SAMPLED)) :][:_SAMPLED]
            kernel = _kernel(logs.exp(), states[node][times], torch.from_numpy(times).float())
            root, failed = torch.linalg.cholesky_ex(kernel)
            readings = torch.from_numpy(filled[node, times, None])
            whitened = torch.linalg.solve_triangular(root, readings, upper=False)
            loss = whitened.square().mean().log() / 2 + root.diagonal().log().mean()
            (slope,) = torch.autograd.grad(loss, logs)
            if not failed and slope.isfinite().all():
                # Adam by hand: torch's optimisers import its compiler, which takes seconds.
                trend, power = trend.lerp(slope, 0.3), power.lerp(slope**2, 1 / (step + 1))
                logs.data -= 0.3 * (1 - step / _STEPS) * trend / (power.sqrt() + 1e-6)
    return logs.detach().exp()


def _predict(
    settings: Tensor, state: Tensor, readings: np.ndarray, times: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and variance in the gaps, from the readings nearest to them in time or in state."""
    scaled = state * settings[:3].repeat_interleave(state.shape[1] // 3)
    distances = torch.cdist(scaled[times], scaled[gaps])
    in_state = (distances / (distances.min(0).values + 1e-3)).min(1).values.numpy()
    in_time = 0.9 + np.abs(times[:, None] - gaps).min(1) / 30
    times = times[np.argsort(np.minimum(in_state, in_time), kind="stable")[:_CONSULTED]]
    both, count = np.concatenate([times, gaps]), len(times)
    kernel = _kernel(settings, state[both], torch.from_numpy(both).float())
    root, failed = torch.linalg.cholesky_ex(kernel[:count, :count])
    sides = torch.cat([torch.from_numpy(readings[times, None]), kernel[:count, count:]], 1)
    whitened = torch.linalg.solve_triangular(root, sides, upper=False)
    if failed or not whitened.isfinite().all():
        return None
    seen, links = whitened[:, 0], whitened[:, 1:]
    left = kernel.diagonal()[count:] - links.square().sum(0)
    return (seen @ links).numpy(), (seen.square().mean() * left).numpy()
