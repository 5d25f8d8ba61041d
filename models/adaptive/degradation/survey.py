"""Find out which degradations the training pairs hold. Arrays are (window, node, time)."""

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.models.adaptive.degradation import sweeps
from dmpjnet.networks.shrinkage import cosines

_MAD_TO_DEVIATION = 1.4826
_WORTH_UNDOING = 0.1  # of the errors' power, which gains and offsets must explain
_REFITS = 4
_LEAST_GAIN = 0.2  # a sensor that responds less says too little to be scaled back up
_MOST_MODES = 64
_MODE_HOLDS = 0.5  # of its fitted power, which a mode must have on other windows
_MODES_EXPLAIN = 0.5  # of the power; lesser ones are left to the whitening
_MODE_STANDS_OUT = 20  # times the power that is left for each reading
_SWEEP_STANDS_OUT = 1.5  # times the peak of the mean spectrum, which steady noise does not exceed
_SEARCHED_CELLS, _SEARCHED_WINDOWS = 400_000, 32
_FALSE = 3.5  # deviations of the steady noise, beyond which a reading counts as false
_RUN, _FALSE_RUN = 5, 1.8  # the same for the RMS over this many steps, which finds fainter bursts
_FALSE_BY_CHANCE = 1.5e-3  # three times the share of Gaussian noise that lies beyond that


def miscalibration(clean: Tensor, errors: Tensor, real: Tensor) -> tuple[Tensor, Tensor] | None:
    """Each node's gain and offset, as (node, 1), if they matter. Wild readings do not count."""
    x, d = (_by_node(z.masked_fill(~real, torch.nan)) for z in (clean, errors))
    slope, offset, explained = _line_through(x, d)
    if not explained > _WORTH_UNDOING:
        return None
    # That fit cut the ends off the line itself, so fit the rest again without its wild readings.
    for _ in range(_REFITS):
        rest = d - slope * x - offset
        wild = rest != _tamed(rest)
        steeper, higher, _ = _line_through(*(z.masked_fill(wild, torch.nan) for z in (x, rest)))
        slope, offset = slope + steeper, offset + higher
    return (1 + slope).clamp_min(_LEAST_GAIN), offset


def _tamed(d: Tensor) -> Tensor:
    """Each row, limited to five median deviations around its median."""
    middle = d.nanmedian(1, keepdim=True).values
    reach = 5 * (d - middle).abs().nanmedian(1, keepdim=True).values
    return d.clamp(middle - reach, middle + reach)


def _line_through(x: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's robust slope and offset, and the share of the power of `d` that they explain."""
    d, mean = _tamed(d), x.nanmean(1, keepdim=True)
    variance = (x - mean).square().nanmean(1, keepdim=True)
    slope = (((x - mean) * d).nanmean(1, keepdim=True) / variance).nan_to_num(0, 0, 0)
    slope = slope.where(1 + slope > _LEAST_GAIN, 0)
    offset = (d - slope * x).nanmean(1, keepdim=True).nan_to_num()
    return slope, offset, 1 - (d - slope * x - offset).square().nanmean() / d.square().nanmean()


def repeating_modes(errors: Tensor, starts: Tensor) -> Tensor | None:
    """Orthonormal (mode, node, time) patterns that the errors of every window are a mixture of."""
    flat, early = errors.flatten(1), starts < starts.median()
    count = min(_MOST_MODES, int(early.sum()) // 2, flat.shape[1] // 4)
    if not count:
        return None
    modes = torch.svd_lowrank(flat[early], count)[2]
    fitted, held_out = ((flat[rows] @ modes).square().mean(0) for rows in (early, ~early))
    left = (flat[~early].square().sum(1).mean() - held_out.sum()) / flat.shape[1]
    real = (held_out > _MODE_HOLDS * fitted) & (held_out > _MODE_STANDS_OUT * left)
    kept = int(real.cumprod(0).sum())
    if held_out[:kept].sum() <= _MODES_EXPLAIN * flat[~early].square().sum(1).mean():
        return None
    modes = torch.svd_lowrank(flat, count)[2][:, :kept]
    return modes.T.reshape(-1, *errors.shape[1:]).contiguous()


def without_sweeps(errors: Tensor, any_order: bool) -> Tensor | None:
    """A few windows of the errors less their sweeps, or None if most nodes have none."""
    _, nodes, length = errors.shape
    some = errors[: max(4, min(_SEARCHED_WINDOWS, _SEARCHED_CELLS // (nodes * length)))]
    spectrum = (errors @ cosines(errors)).square().mean((0, 1))
    if not (floor := spectrum.quantile(0.25).sqrt()) > 0:
        return None
    strongest = sweeps.find(some / floor, most=1)[0].waves(length)[:, 0]
    power = (some @ strongest.mT).square().mean(-1).median(1).values.median()
    # Noise that the nodes share fits a sweep by chance as well as that of fewer nodes does.
    samples = errors[: 4 * len(some)].transpose(0, 1).flatten(1)
    covariance = samples @ samples.T
    separate = float(covariance.trace() ** 2 / covariance.square().sum())
    chance = sweeps.chance_energy(separate) / (2 * separate)
    if power < (_SWEEP_STANDS_OUT + chance) * spectrum.max():
        return None
    found, energies = sweeps.find(some / floor, any_order=any_order)
    waves = (found.waves(length) * (energies > 0)[..., None, None]).flatten(1, 2)
    return some - some @ torch.linalg.pinv(waves, rtol=1e-3) @ waves


def false_readings(errors: Tensor, real: Tensor) -> Tensor | None:
    """The readings whose error stands out of the steady noise, or None if it is all Gaussian."""
    sizes = _by_node(errors.abs().masked_fill(~real, torch.nan))
    noise = _MAD_TO_DEVIATION * sizes.nanmedian(1, keepdim=True).values.nan_to_num()
    share = (sizes > _FALSE * noise).sum() / (sizes >= 0).sum().clamp_min(1)
    if share <= _FALSE_BY_CHANCE * bool(noise.any()):
        return None
    nearby = functional.avg_pool1d(errors.square(), _RUN, 1, _RUN // 2).sqrt()
    for _ in range(3):  # false readings raise the median too
        false = (errors.abs() > _FALSE * noise) | (nearby > _FALSE_RUN * noise)
        within = sizes.masked_fill(_by_node(false), torch.nan)
        noise = within.square().nanmean(1, keepdim=True).sqrt().nan_to_num()
    return false & (errors != 0)


def _by_node(x: Tensor) -> Tensor:
    """As (node, reading), from no more windows than robust statistics need."""
    return x[: max(8, 4000 // x.shape[-1])].transpose(0, 1).flatten(1)
