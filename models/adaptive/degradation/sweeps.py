"""Find the linear sweeps in a window, each by the fractional order that makes it a peak."""

from typing import NamedTuple

import torch
from torch import Tensor

from dmpjnet.devices import for_linear_algebra
from dmpjnet.transforms import sampled

MOST_SWEEPS = 10  # in a window: three at a time, some of which end and are replaced
_COMPONENTS = 16  # of the nodes' mixtures that are searched; a sweep fills two
_ORDER_STEP = 4  # in bins a window; between two orders, a sweep's peak loses under 1 dB
_ROUNDS = 3  # of refining a sweep's ends, and then its frequency and rate
_GRID = torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 2)


class Sweeps(NamedTuple):
    """Tones of linearly changing frequency. Each field is (batch, sweep).

    Attributes:
        frequency: In cycles a step, at the middle of the window.
        rate: What that rises by with each step.
        start: The first step.
        stop: The step after the last.
    """

    frequency: Tensor
    rate: Tensor
    start: Tensor
    stop: Tensor

    def waves(self, length: int) -> Tensor:
        """Two orthonormal waveforms for each sweep, as (batch, sweep, 2, time)."""
        frequency, rate, start, stop = (x.unsqueeze(-1) for x in self)
        steps = torch.arange(length, device=rate.device, dtype=rate.dtype)
        times, sounding = steps - length // 2, (steps >= start) & (steps < stop)
        phases = 2 * torch.pi * times * (frequency + rate / 2 * times)
        first = _unit(phases.cos() * sounding)
        second = phases.sin() * sounding
        second = _unit(second - first * (first * second).sum(-1, keepdim=True))
        return torch.stack([first, second], -2)


def chance_energy(nodes: float) -> float:
    """What the best of all sweeps takes from white noise of variance 1, above a fixed one."""
    return 9 * nodes**0.5 + 20  # a χ² of 2 · nodes degrees, exceeded once in about 100,000 tries


def find(x: Tensor, most: int = MOST_SWEEPS, any_order: bool = True) -> tuple[Sweeps, Tensor]:
    """Find the sweeps in (batch, node, time) windows whose other content has a variance of 1.

    Also returns the energy of each, which is 0 where a window has fewer than the others. Without
    `any_order`, the order stays at 1, so that only steady tones are found.
    """
    rest, least = _strongest_mixtures(x), chance_energy(x.shape[1])
    found: list[tuple[Sweeps, Tensor]] = []
    going = torch.ones(len(x), 1, 1, dtype=torch.bool, device=x.device)
    while len(found) < most and going.any():
        sweep = _refined(rest, _peak(rest, any_order), any_order, _ROUNDS)
        part = _part(rest, sweep)
        going = going & (part.square().sum((1, 2), keepdim=True) > least)
        found.append((sweep, part * going))
        rest = rest - part * going
    # Sweeps that cross disturb each other's fit, so fit each again with the others gone.
    for place, (sweep, part) in enumerate(found):
        if part.any():
            alone = rest + part
            sweep = _refined(alone, sweep, any_order, _ROUNDS - 1)
            found[place] = sweep, _part(alone, sweep) * part.any((1, 2), keepdim=True)
            rest = alone - found[place][1]
    fields = zip(*(sweep for sweep, _ in found), strict=True)
    energies = torch.stack([part.square().sum((1, 2)) for _, part in found], 1)
    return Sweeps(*(torch.cat(field, 1) for field in fields)), energies


def _strongest_mixtures(x: Tensor) -> Tensor:
    """A few mixtures of the nodes that hold all the sweeps, each less its share of the noise."""
    nodes, length = x.shape[1:]
    exact = for_linear_algebra(x)
    if nodes < length:
        vectors = torch.linalg.eigh((exact @ exact.mT).double())[1].to(x.dtype)
        mixtures = vectors[..., -_COMPONENTS:].mT @ exact
    else:
        energies, vectors = torch.linalg.eigh((exact.mT @ exact).double())
        mixtures = (vectors * energies.clamp_min(0).sqrt().unsqueeze(-2)).mT[:, -_COMPONENTS:]
    mixtures = mixtures.to(x.dtype).to(x.device)
    noise = (nodes**0.5 + length**0.5) ** 2 * (nodes > _COMPONENTS)
    energy = mixtures.square().sum(-1, keepdim=True).clamp_min(1e-12)
    return mixtures * (1 - noise / energy).clamp_min(0).sqrt()


def _peak(x: Tensor, any_order: bool) -> Sweeps:
    """The sweep at the highest peak over all orders from 1 to 1½, as lasting the whole window.

    Falling sweeps need no search: in a real signal, each is a rising one at negative frequencies.
    """
    length = x.shape[-1]
    rates = torch.arange(0, length if any_order else 1, _ORDER_STEP).to(x) / length**2
    orders = sampled.SampledFRFT.order_for(rates, length)
    spectra = torch.view_as_real(sampled.transform(x[None], orders))
    best = spectra.square().sum(2).sum(-1).transpose(0, 1).flatten(1).argmax(1, keepdim=True)
    frequency, zero = (best % length - length // 2).to(x) / length, x.new_zeros(len(x), 1)
    return Sweeps(frequency, rates[best // length], zero, zero + length)


def _refined(x: Tensor, sweep: Sweeps, any_order: bool, rounds: int) -> Sweeps:
    """Move a sweep's ends, frequency and rate in turn, to take the most energy out of `x`."""
    length, grid = x.shape[-1], _GRID.to(x)
    for turn in range(_ROUNDS - rounds, _ROUNDS):
        sweep = _best_ends(x, sweep)
        span, middle = sweep.stop - sweep.start, (sweep.start + sweep.stop) / 2 - length // 2
        for step in (0.4 / 4**turn, 0.15 / 4**turn):
            # The rate turns about the sweep's own middle, which leaves its frequency there alone.
            faster = 8 * step * grid[:, 1] / span**2 * any_order
            frequency = sweep.frequency + step * grid[:, 0] / span - faster * middle
            trials = Sweeps(frequency, sweep.rate + faster, sweep.start, sweep.stop)
            taken = (trials.waves(length).flatten(1, 2) @ x.mT).square().sum(-1)
            best = taken.unflatten(1, (-1, 2)).sum(-1).argmax(1, keepdim=True)
            sweep = sweep._replace(
                frequency=frequency.gather(1, best), rate=trials.rate.gather(1, best)
            )
    return _best_ends(x, sweep)


def _best_ends(x: Tensor, sweep: Sweeps) -> Sweeps:
    """Try every start and stop. Running sums give the least-squares fit between any two."""
    length = x.shape[-1]
    whole = sweep._replace(start=0 * sweep.start, stop=0 * sweep.stop + length)
    first, second = whole.waves(length).unbind(-2)
    products = torch.cat([first**2, second**2, first * second, x * first, x * second], 1)
    sums = torch.nn.functional.pad(products.cumsum(-1), (1, 0))
    places = torch.arange(length + 1, device=x.device)

    def best_other_end(end: Tensor, side: int) -> Tensor:
        between = side * (sums - sums.take_along_dim(end.long()[..., None], -1))
        (a, b, ab), (p, q) = between[:, :3].unbind(1), between[:, 3:].chunk(2, 1)
        a, b = a + 1e-3 * b + 1e-6, b + 1e-3 * a + 1e-6  # a slow sweep's two waves look alike
        taken = b * p.square().sum(1) + a * q.square().sum(1) - 2 * ab * (p * q).sum(1)
        taken = (taken / (a * b - ab**2)).where(side * (places - end) > 0, -1)
        return taken.argmax(1, keepdim=True).to(x.dtype)

    stop = best_other_end(sweep.start, 1)
    start = best_other_end(stop, -1)
    return sweep._replace(start=start, stop=best_other_end(start, 1))


def _part(x: Tensor, sweep: Sweeps) -> Tensor:
    waves = sweep.waves(x.shape[-1])[:, 0]
    return x @ waves.mT @ waves


def _unit(x: Tensor) -> Tensor:
    return x / x.norm(dim=-1, keepdim=True).clamp_min(1e-3)
