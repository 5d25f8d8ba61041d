"""From a damaged series and its truth to what the detector and the refiner learn from."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from dmpjnet.networks.base import Rows
from dmpjnet.networks.series.blind.fit import restore_series
from dmpjnet.networks.series.universal import evidence
from dmpjnet.networks.series.universal.evidence import KNOWN
from dmpjnet.networks.series.universal.refiner import Refiner, interval_loss

_HARMLESS = 0.25  # deviations, within which a false reading matters little


def to_detect(clean: np.ndarray, damaged: np.ndarray, false: np.ndarray) -> Rows:
    """The signs, then two tracks: whether each reading is false, and how much that counts."""
    tracks, traits = evidence.signs(damaged)
    harmless = false & (np.abs(damaged - clean) < _HARMLESS * np.nanstd(clean, 1, keepdims=True))
    weights = np.where(harmless, 0.3, 1.0) * ~np.isnan(damaged)
    return Rows(
        np.concatenate([tracks, false[:, None], weights[:, None]], 1, dtype=np.float32), traits
    )


def to_refine(clean: np.ndarray, damaged: np.ndarray, sigma: np.ndarray) -> Rows:
    """The clues, then three tracks: the right change, whether that is known, and the unit."""
    mean, spread = standard(damaged)
    series, sigma = (damaged - mean) / spread, sigma / spread[:, 0]
    fit = restore_series(series, sigma)
    (tracks, traits), unit = evidence.clues(series, sigma, fit)
    wanted = ((clean - mean) / spread - fit.values) / unit
    scored = ~np.isnan(wanted) & ((sigma != 0)[:, None] | np.isnan(series))
    answers = np.stack([np.nan_to_num(wanted).clip(-1e3, 1e3), scored, unit + 0 * fit.values], 1)
    return Rows(np.concatenate([tracks, answers], 1, dtype=np.float32), traits)


def standard(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's mean and spread, which is never zero."""
    spread = np.nanstd(series, 1, keepdims=True)
    return np.nanmean(series, 1, keepdims=True), np.where(spread > 1e-30, spread, 1.0)


def detection_loss(logits: Tensor, answers: Tensor) -> Tensor:
    """The loss on the last two tracks of `to_detect`."""
    return functional.binary_cross_entropy_with_logits(logits, answers[:, 0], answers[:, 1])


def refining_loss(refiner: Refiner, tracks: Tensor, traits: Tensor) -> tuple[Tensor, Tensor]:
    """The loss on rows of `to_refine`, and their MSE in deviations."""
    (wanted, scored, unit), known = tracks[:, -3:].unbind(1), tracks[:, KNOWN]
    change, log_error = refiner(tracks[:, :-3], traits)
    errors, readings, gaps = (change - wanted) * unit, scored * known, scored * (1 - known)

    def rms(x: Tensor, where: Tensor) -> Tensor:
        return ((x.square() * where).sum(1) / (where.sum(1) + 1e-3) + 0.01**2).sqrt()

    # Each row against its own damage, so that harm to a clean one weighs most.
    denoising = rms(errors, readings) / (0.12 + 0.5 * rms((tracks[:, 0] - wanted) * unit, readings))
    absolute = (errors.abs() * gaps).sum(1) / (gaps.sum(1) + 1e-3)
    expected = rms(tracks[:, evidence.DOUBT].exp() * unit, gaps)
    filling = (
        (rms(errors, gaps) + absolute) / (0.1 + expected) * (gaps.sum(1) / 32).clamp(max=2).sqrt()
    )
    intervals = sum(interval_loss(change - wanted, log_error, where) for where in (readings, gaps))
    mse = (errors.square() * scored).sum() / (scored.sum() + 1)
    return (denoising + 0.5 * filling).mean() + 0.15 * intervals, mse
