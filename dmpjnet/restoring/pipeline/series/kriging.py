"""The `krige` stage: fill gaps from the times at which a sensor's neighbours looked as they do now.

This is a Gaussian process over the neighbours' state and over time, so it finds relations that are
not linear, such as a jam that reaches one detector only once it has passed another.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.networks.series import relations
from dmpjnet.restoring.thresholds.estimates import Kriging

_NEIGHBOURS, _HARMONICS = 6, 3
_AT_ONCE, _CONSULTED = 128, 560  # gaps, and the readings that fill them
_STEPS, _SAMPLED = 40, 256  # of the search for the kernel, and the readings in each
_FAINTEST = -30.0  # the least exponent; subnormal numbers would make everything crawl


class _Kernel(NamedTuple):
    """The covariance of one sensor's readings. The defaults are where the search starts."""

    # The inverse length scales of the parts of a state.
    of_readings: Tensor = torch.tensor(0.4)
    of_smoothed: Tensor = torch.tensor(0.3)
    of_slopes: Tensor = torch.tensor(0.6)
    # How quickly two correlations decay with each step.
    fast_decay: Tensor = torch.tensor(0.2)
    slow_decay: Tensor = torch.tensor(0.03)
    # The variance of each term.
    similar: Tensor = torch.tensor(0.3)
    linear: Tensor = torch.tensor(0.5)
    regression: Tensor = torch.tensor(0.7)
    sloping: Tensor = torch.tensor(0.1)
    drifting_linear: Tensor = torch.tensor(0.03)
    drifting_similar: Tensor = torch.tensor(0.03)
    local: Tensor = torch.tensor(0.03)
    noise: Tensor = torch.tensor(0.015)
    daily: Tensor = torch.tensor(0.02)

    def scaled(self, state: Tensor) -> Tensor:
        """Return (time, feature) states in units of the length scales."""
        scales = torch.stack([self.of_readings, self.of_smoothed, self.of_slopes])
        return state * scales.repeat_interleave(state.shape[1] // 3)

    def covariance(self, state: Tensor, times: np.ndarray, day: int | None) -> Tensor:
        """Return the covariance of the readings at these times."""
        state, steps = state[times], torch.from_numpy(times).float()
        (readings, _, slopes), scaled = state.chunk(3, 1), self.scaled(state)
        distance, lag = torch.cdist(scaled, scaled), (steps[:, None] - steps).abs_()
        similar = (1 + distance) * _decay(distance)  # Matérn 3/2
        fast, slow = _decay(lag, self.fast_decay), _decay(lag, self.slow_decay)
        linear, regression = readings / readings.shape[1] ** 0.5, readings[:, -1:]
        terms = [(self.linear, linear), (self.regression, regression), (self.sloping, slopes)]
        if day and day > 2 * _HARMONICS:  # a sensor departs from its neighbours by the hour
            orders = torch.arange(1, _HARMONICS + 1).repeat(2)
            phases = (
                steps[:, None] * orders / day + torch.arange(2).repeat_interleave(_HARMONICS) / 4
            )
            terms.append((self.daily, torch.cos(2 * torch.pi * phases) / orders))
        lasting = torch.cat([size.sqrt() * term for size, term in terms], 1)
        drifting = (self.drifting_similar * similar).addmm_(self.drifting_linear * linear, linear.T)
        total = (self.similar * similar).addmm_(lasting, lasting.T)
        total = total.addcmul_(drifting, slow).addcmul_(self.local, fast)
        total.diagonal().add_(self.noise + 1e-4)
        return total


def _decay(x: Tensor, rate: Tensor | float = 1.0) -> Tensor:
    return (x * -rate).clamp_min_(_FAINTEST).exp_()


class _States:
    """Each sensor's (time, feature) state, made of its neighbours and its regression on all.

    The three parts are those as they were read, the same smoothed, and the slopes of that.
    """

    def __init__(self, filled: np.ndarray, known: np.ndarray) -> None:
        self.likeness = relations.likeness(filled)[0]
        readings = np.stack([filled, relations.from_others(filled, known)])
        smooth = relations.smoothed(readings, 1.5)
        parts = np.stack([readings, smooth, np.gradient(smooth, axis=-1)], 1)
        self.of_sensors, self.of_regressions = parts

    def __getitem__(self, node: int) -> Tensor:
        count = min(_NEIGHBOURS, len(self.likeness) - 1)
        near = np.argsort(-self.likeness[node], kind="stable")[:count]
        weights = (self.likeness[node, near] / (self.likeness[node, near[0]] + 1e-6)) ** 2
        parts = weights[:, None] * self.of_sensors[:, near], self.of_regressions[:, [node]]
        return torch.from_numpy(np.concatenate(parts, 1)).flatten(0, 1).T.contiguous()


def krige(window: Window, estimate: Estimate) -> Estimate:
    """Improve the estimate in the gaps. Readings stay as they are."""
    known, values, variances = window.known, estimate.values.copy(), estimate.variance.copy()
    unsure = window.wanted & (
        estimate.variance >= (Kriging.min_error * estimate.sigma[:, None]) ** 2
    )
    enough = (known.sum(1) >= Kriging.min_readings) & (unsure.sum(1) >= Kriging.min_gaps)
    if len(known) == 1 or not len(nodes := np.flatnonzero(enough)):
        return estimate
    filled = np.where(known, window.x, values).astype(np.float32)
    states = _States(filled, known)
    kernel = _search(filled, window, states, nodes)
    for node in nodes.tolist():
        state, times, gaps = states[node], np.flatnonzero(known[node]), np.flatnonzero(unsure[node])
        for part in np.array_split(gaps, -(-len(gaps) // _AT_ONCE)):
            if (found := _predict(kernel, state, filled[node], times, part, window.day)) is None:
                continue
            kriged, kriged_variance = found
            variance, noise = estimate.variance[node, part], estimate.sigma[node] ** 2
            reach = Kriging.max_move * np.sqrt(variance)
            weight = Kriging.weight * variance / (variance + Kriging.noise_discount * noise + 1e-12)
            values[node, part] += weight * (kriged - values[node, part]).clip(-reach, reach)
            # Its variance is measured on this very sensor, so it tempers what was learnt on others.
            measured = np.maximum(kriged_variance - noise, Kriging.min_variance * variance)
            variances[node, part] = np.sqrt(variance * measured)
    return Estimate(values, variances, estimate.sigma)


def _search(filled: np.ndarray, window: Window, states: _States, nodes: np.ndarray) -> _Kernel:
    """Find the kernel under which these sensors' readings are likeliest, each at its scale."""
    random = np.random.default_rng(0)
    with torch.inference_mode(False), torch.enable_grad():
        logs = torch.tensor(_Kernel()).log().requires_grad_()
        trend, power = torch.zeros(2, len(logs))
        for step, node in enumerate(np.resize(random.permutation(nodes), _STEPS)):
            times = np.flatnonzero(window.known[node])
            times = times[random.integers(max(1, len(times) - _SAMPLED)) :][:_SAMPLED]
            covariance = _Kernel(*logs.exp()).covariance(states[node], times, window.day)
            root, failed = torch.linalg.cholesky_ex(covariance)
            readings = torch.from_numpy(filled[node, times, None])
            whitened = torch.linalg.solve_triangular(root, readings, upper=False)
            loss = whitened.square().mean().log() / 2 + root.diagonal().log().mean()
            (slope,) = torch.autograd.grad(loss, logs)
            if not failed and slope.isfinite().all():
                # Adam by hand: torch's optimisers import its compiler, which takes seconds.
                trend, power = trend.lerp(slope, 0.3), power.lerp(slope**2, 1 / (step + 1))
                logs.data -= 0.3 * (1 - step / _STEPS) * trend / (power.sqrt() + 1e-6)
    return _Kernel(*logs.detach().exp())


def _predict(
    kernel: _Kernel,
    state: Tensor,
    readings: np.ndarray,
    times: np.ndarray,
    gaps: np.ndarray,
    day: int | None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and variance in the gaps, from the readings nearest in time or in state."""
    distances = torch.cdist(kernel.scaled(state[times]), kernel.scaled(state[gaps]))
    in_state = distances.div_(distances.amin(0) + 1e-3).amin(1).numpy()
    after = gaps.searchsorted(times)
    lag = np.abs(times - gaps.take([after - 1, after], mode="clip")).min(0)
    nearness = np.minimum(in_state, 0.9 + lag / 30)  # three steps away ranks with the best match
    times = times[np.argsort(nearness, kind="stable")[:_CONSULTED]]
    covariance, count = kernel.covariance(state, np.concatenate([times, gaps]), day), len(times)
    root, failed = torch.linalg.cholesky_ex(covariance[:count, :count])
    sides = torch.cat([torch.from_numpy(readings[times, None]), covariance[:count, count:]], 1)
    whitened = torch.linalg.solve_triangular(root, sides, upper=False).numpy()
    if failed or not np.isfinite(whitened).all():
        return None
    seen, links = whitened[:, 0], whitened[:, 1:]
    left = covariance.diagonal()[count:].numpy() - np.square(links).sum(0)
    return seen @ links, np.square(seen).mean() * left
