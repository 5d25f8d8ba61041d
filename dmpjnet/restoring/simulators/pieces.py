"""Degraded pieces of real and simulated networks, for a model that is to restore any network."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from dmpjnet.datamodules.degradations.noise import log_uniform
from dmpjnet.formats.columns.runs import is_skewed
from dmpjnet.restoring.networks.examples import TrainingPair
from dmpjnet.restoring.simulators.mixed_faults import MixedFaults
from dmpjnet.restoring.simulators.simulated import simulate
from dmpjnet.restoring.simulators.simulated_sites import simulate_site

_REAL_SHARE, _REAL_SITE_SHARE = 0.45, 0.35
_FEWEST_STEPS = 24


def any_network(real: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Draw a clean (time, node) series: a piece of one of the `real` ones, or a simulated one."""
    steps = _any_length(random, 1500)
    fewest, most = (1, 8) if random.random() < 0.3 else (8, 130)
    nodes = int(log_uniform(random, fewest, most))
    if real and random.random() < _REAL_SHARE:
        chances = np.array([series.size for series in real]) ** 0.2
        chosen = random.choice(len(real), p=chances / chances.sum())
        piece = _usable(_piece(real[chosen], steps, nodes, random))
    else:
        piece = _usable(simulate(steps, nodes, random))
    return piece if piece.size else any_network(real, random)


def any_site(real: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Do the same for a lone sensor, or for a few at one place."""
    steps, nodes = _any_length(random, 2000), int(random.choice([1, 1, 1, 1, 1, 2, 3, 4, 7]))
    if real and random.random() < _REAL_SITE_SHARE:
        chances = np.array([series.shape[1] for series in real]) ** 0.8
        chosen = random.choice(len(real), p=chances / chances.sum())
        piece = _usable(_piece(real[chosen], steps, nodes, random))
    else:
        piece = _usable(simulate_site(steps, nodes, random))
    return piece if piece.size else any_site(real, random)


def _any_length(random: np.random.Generator, most: int) -> int:
    steps = int(log_uniform(random, 200, most) / (1 + 5 * (random.random() < 0.06)))
    return fft.next_fast_len(steps, real=True)  # or the FFTs are slow


def _usable(piece: np.ndarray) -> np.ndarray:
    usable = ((~np.isnan(piece)).mean(0) > 0.3) & (np.fmax.reduce(piece) > np.fmin.reduce(piece))
    return piece[:, usable & (len(piece) >= _FEWEST_STEPS)]


def with_faults(clean: np.ndarray, random: np.random.Generator) -> TrainingPair:
    """Make a pair whose false readings are to be found."""
    series = MixedFaults(clean, random)
    if random.random() < 0.45:
        series.any_noise()
    if random.random() < 0.8:
        series.any_faults(0.4)
    if random.random() < 0.3:
        series.any_gaps()
    return _pair(clean, series.values, np.nan, series.faulty.T)


def with_noise_and_gaps(clean: np.ndarray, random: np.random.Generator) -> TrainingPair:
    """Make a pair with the degradation that is left once faults have become gaps."""
    series = MixedFaults(clean, random)
    noise, sigma = series.any_noise(), np.full(clean.shape[1], np.nan)
    if noise == "white" and random.random() < 0.2:
        sigma = np.sqrt(np.nanmean((series.values - clean) ** 2, 0))
    elif noise == "none" and random.random() < 0.45:
        sigma[random.random(len(sigma)) < random.choice([0.5, 1, 1, 1])] = 0
    if not sigma.all() or random.random() < (0.7 if noise == "none" else 0.35):
        series.any_gaps()
    clean, degraded = clean.astype(float), series.values
    for node in np.flatnonzero(~(sigma > 0)):  # skewed amounts are restored as their roots
        known = degraded[~np.isnan(degraded[:, node]), node]
        if len(known) and known.min() >= 0 and is_skewed(known, 2.5):
            clean[:, node] = np.sqrt(clean[:, node].clip(0))
            degraded[:, node] = np.sqrt(degraded[:, node])
    return _pair(clean, degraded, sigma, None)


def _pair(
    clean: np.ndarray, degraded: np.ndarray, sigma: np.ndarray | float, false: np.ndarray | None
) -> TrainingPair:
    if np.isnan(degraded).all():
        degraded = clean
    return TrainingPair(clean.T.copy(), degraded.T.copy(), np.zeros(clean.shape[1]) + sigma, false)


def _piece(series: np.ndarray, steps: int, nodes: int, random: np.random.Generator) -> np.ndarray:
    """Draw some sensors over some time, perhaps at a lower rate, backwards or upside down."""
    rate = int(min(random.choice([1, 1, 1, 2, 3, 6]), max(1, len(series) // 150)))
    steps = min(steps, len(series) // rate)
    start = random.integers(len(series) - steps * rate + 1)
    columns = random.permutation(series.shape[1])[:nodes]
    if random.random() < 0.5:  # sensors that are listed together often belong together
        columns = (columns[0] + np.arange(len(columns))) % series.shape[1]
    blocks = series[start : start + steps * rate, columns].reshape(steps, rate, -1)
    piece = blocks.mean(1) if random.random() < 0.5 else blocks[:, 0]
    piece = piece[::-1] if random.random() < 0.25 else piece
    return np.fmax.reduce(piece, None) - piece if random.random() < 0.15 else piece
