"""The training examples and the losses of the detector and of the refiner."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.restoring.networks.classical import sure
from dmpjnet.restoring.networks.classical.window import Window
from dmpjnet.restoring.networks.examples import Examples, TrainingPair
from dmpjnet.restoring.networks.series import features
from dmpjnet.restoring.networks.series.refiner import Refiner, interval_loss

CROP = 256  # steps in a training example
_END_BIAS = 32  # steps; crops favour the two ends, which would be seen too rarely otherwise
_HARMLESS, _HARMLESS_WEIGHT = 0.25, 0.3  # a false reading within this many std counts this much


def examples_in(pair: TrainingPair) -> tuple[str, Examples]:
    """Return the examples in a pair, and the part that they train."""
    if pair.false is None:
        return "refiner", refiner_examples(pair.clean, pair.damaged, pair.sigma)
    return "detector", detector_examples(pair.clean, pair.damaged, pair.false)


def detector_examples(clean: np.ndarray, damaged: np.ndarray, false: np.ndarray) -> Examples:
    """Return the detector's features, with the targets "false" and the "weight" of each."""
    alive = ~np.isnan(damaged).all(1)
    clean, damaged, false = clean[alive], damaged[alive], false[alive]
    harmless = false & (np.abs(damaged - clean) < _HARMLESS * np.nanstd(clean, 1, keepdims=True))
    weight = np.where(harmless, _HARMLESS_WEIGHT, 1.0) * ~np.isnan(damaged)
    return features.for_detector(damaged) | {"false": false[:, None], "weight": weight[:, None]}


def refiner_examples(clean: np.ndarray, damaged: np.ndarray, sigma: np.ndarray) -> Examples:
    """Return the refiner's features, with the target "correction" and where it is "scored"."""
    window = Window(damaged, sigma)
    first = sure.denoise(window, window.filled)
    found = features.for_refiner(window, first)
    correction = ((clean[window.alive] - window.mean) / window.std - first.values) / found["unit"]
    scored = ~np.isnan(correction) & ((window.sigma != 0)[:, None] | ~window.known)
    correction = np.nan_to_num(correction).clip(-1e3, 1e3)
    return found | {"correction": correction[:, None], "scored": scored[:, None]}


def compact(examples: Examples) -> Examples:
    """Return examples with their tracks in half precision, so that many can be kept."""
    return {name: x.astype(np.float16) if x.ndim == 3 else x for name, x in examples.items()}


def random_crops(
    sensors: Iterable[tuple[Examples, int]], random: np.random.Generator
) -> dict[str, Tensor]:
    """Make a batch of `CROP` random steps from each of these rows of examples."""
    crops = []
    for examples, row in sensors:
        length = next(x.shape[2] for x in examples.values() if x.ndim == 3)
        last = max(0, length - CROP)
        start = np.clip(random.integers(-_END_BIAS, last + _END_BIAS + 1), 0, last)
        crop = {name: torch.from_numpy(x[row]) for name, x in examples.items()}
        for name, track in (pair for pair in crop.items() if pair[1].ndim == 2):
            crop[name] = functional.pad(track[:, start : start + CROP], (0, max(0, CROP - length)))
        crops.append(crop)
    return {name: torch.stack([crop[name] for crop in crops]).float() for name in crops[0]}


def refiner_loss(refiner: Refiner, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the loss on a batch of `refiner_examples`, and its MSE in units of each std."""
    correction, scored, known = (batch[name][:, 0] for name in ("correction", "scored", "known"))
    change, log_error = refiner(batch)
    unit, readings, gaps = batch["unit"], scored * known, scored * (1 - known)
    errors = (change - correction) * unit

    def rms(x: Tensor, where: Tensor) -> Tensor:
        return ((x.square() * where).sum(1) / (where.sum(1) + 1e-3) + 0.01**2).sqrt()

    # Each row is weighed against its damage and against what the classical estimate left of it, so
    # that harm counts most where the readings were clean, or where that estimate was good.
    damage = rms((batch["to_readings"][:, 0] - correction) * unit, readings)
    left = rms(correction * unit, readings).minimum(damage)
    denoising = rms(errors, readings) / (0.09 + 0.25 * damage + 0.5 * left)
    absolute = (errors.abs() * gaps).sum(1) / (gaps.sum(1) + 1e-3)
    expected = rms(batch["log_error"][:, 0].exp() * unit, gaps)
    weight = (gaps.sum(1) / 32).clamp(max=2).sqrt()  # a row with few gaps says little
    filling = weight * (rms(errors, gaps) + absolute) / (0.06 + expected)
    intervals = sum(interval_loss(change - correction, log_error, at) for at in (readings, gaps))
    mse = (errors.square() * scored).sum() / (scored.sum() + 1)
    return (denoising + 0.5 * filling).mean() + 0.15 * intervals, mse
