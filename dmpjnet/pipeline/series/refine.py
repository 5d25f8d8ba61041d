"""The `refine` stage: correct the classical estimate with the learned refiner."""

import numpy as np
import torch
from torch import Tensor

from dmpjnet.networks.series.classical.window import Estimate, Window
from dmpjnet.networks.series.universal import features
from dmpjnet.networks.series.universal.refiner import Refiner
from dmpjnet.thresholds.estimates import Denoising, Refining


def corrections(window: Window, first: Estimate, refiner: Refiner) -> tuple[Tensor, Tensor]:
    """Return the refiner's (node, time) change to the `first` estimate, and its standard error."""
    changes, errors = [], []
    for batch in refiner.unet.batches(features.for_refiner(window, first), window.x.shape[1]):
        change, log_error = refiner(batch)
        changes.append(batch["unit"] * change)
        errors.append(batch["unit"] * log_error.exp())
    return torch.cat(changes).cpu().double(), torch.cat(errors).cpu().double()


def refine(window: Window, first: Estimate, refiner: Refiner, limited: bool = True) -> Estimate:
    """Move the `first` estimate as far as the refiner is trusted, and settle the noise levels.

    A refiner that was trained on this very series need not be `limited` in gaps.
    """
    x, known, given = window.x, window.known, window.sigma
    with torch.no_grad():
        change, error = (part.numpy() for part in corrections(window, first, refiner))
    if not np.isfinite(change + error).all():
        return first
    reach = np.where(~known & limited, Refining.max_move * np.sqrt(first.variance), np.inf)
    change = change.clip(-reach, reach)
    trust = trust_in(change, window, first)
    values = first.values + trust * change
    variance = trust * error**2 + (1 - trust) * first.variance
    removed, left = np.nanmean((x - values) ** 2, 1), np.mean(variance, 1, where=known)
    constant = np.fmax.reduce(x, 1) == np.fmin.reduce(x, 1)
    exact = (given == 0) | (np.isnan(given) & (removed < Denoising.min_move**2)) | constant
    level = np.sqrt(removed + left)
    not_white = np.isnan(given) & (np.abs(level - first.sigma) > Refining.same_level * level)
    kept = (exact[:, None] & known) | constant[:, None]
    values, variance = np.where(kept, np.nan_to_num(x), values), np.where(kept, 0, variance)
    variance[known] *= Refining.widening**2
    return Estimate(values, variance, np.select([exact, not_white], [0.0, level], first.sigma))


def trust_in(change: np.ndarray, window: Window, first: Estimate) -> np.ndarray:
    """Return how far to follow the refiner, which has not met overwhelming noise or long gaps."""
    by_noise = np.interp(np.median(first.sigma**2), Refining.noise_fade, (1, 0))
    by_depth = np.interp(features.gap_depth(window.known), Refining.depth_fade, (1, 0))
    return by_noise * by_depth * ~(_plainly_noisy(window.x, first, change)[:, None] & window.known)


def _plainly_noisy(x: np.ndarray, first: Estimate, change: np.ndarray) -> np.ndarray:
    """Mark the sensors whose noise the refiner takes for real jitter, though it is all white."""
    before, after = (np.sqrt(np.nanmean((x - first.values - part) ** 2, 1)) for part in (0, change))
    return (before > Refining.white_removed * first.sigma) & (after < Refining.white_kept * before)
