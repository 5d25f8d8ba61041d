"""The `refine` stage: correct the classical estimate with the learned refiner."""

from copy import copy

import numpy as np
import torch
from torch import Tensor

from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.networks.series import features
from dmpjnet.restoring.networks.series.refiner import Refiner
from dmpjnet.restoring.rules import noisiness
from dmpjnet.restoring.thresholds.estimates import Denoising
from dmpjnet.restoring.thresholds.verdicts import Checking


def corrections(window: Window, first: Estimate, refiner: Refiner) -> tuple[Tensor, Tensor]:
    """Return the refiner's (node, time) change to the `first` estimate, and its standard error."""
    changes, errors, told = [], [], _with_plain_noise(window, first)
    for batch in refiner.unet.batches(features.for_refiner(told, first), window.x.shape[1]):
        change, log_error = refiner(batch)
        changes.append(batch["unit"] * change)
        errors.append(batch["unit"] * log_error.exp())
    return torch.cat(changes).cpu().double(), torch.cat(errors).cpu().double()


def _with_plain_noise(window: Window, first: Estimate) -> Window:
    """Return the window as if the user had given the level of faint noise that is plainly white."""
    told, sigma = copy(window), window.sigma.copy()
    for node in np.flatnonzero(np.isnan(sigma) & (first.sigma**2 <= Checking.faint)):
        if noisiness.white_share(window.x[node, window.known[node]]):
            sigma[node] = first.sigma[node]
    told.sigma = sigma
    return told


def refine(window: Window, first: Estimate, refiner: Refiner) -> Estimate:
    """Correct the `first` estimate, and settle the noise levels."""
    x, known, given = window.x, window.known, window.sigma
    if x.shape[1] < Denoising.min_refined:
        return first
    with torch.no_grad():
        change, error = (part.numpy() for part in corrections(window, first, refiner))
    if not np.isfinite(change + error).all():
        return first
    values, variance = first.values + change, error**2
    level = np.sqrt(np.nanmean((x - values) ** 2, 1) + np.mean(variance, 1, where=known))
    constant = np.fmax.reduce(x, 1) == np.fmin.reduce(x, 1)
    exact = (given == 0) | constant
    not_white = np.isnan(given) & (np.abs(level - first.sigma) > Denoising.same_level * level)
    kept = (exact[:, None] & known) | constant[:, None]
    values = np.where(kept, np.where(known, x, 0), values)
    sigma = np.select([exact, not_white], [0.0, level], first.sigma)
    return Estimate(values, np.where(kept, 0, variance), sigma)
