"""Predict each reading from the other sensors.

Nothing here sees the reading that it predicts, so a false or noisy one stands out against it.
"""

from functools import partial

import numpy as np

from dmpjnet.restoring.networks.classical import spectra

NEAREST = 4
_FOLDS, _RIDGES = 4, (0.03, 0.3, 3.0)
_EDGE_BONUS = 0.1  # of correlation, for sensors that the user's graph joins

#: Gaussian means over time, cut off as they were when the published weights were trained.
smoothed = partial(spectra.smoothed, truncate=3.0)


def local_mean(x: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """Take Gaussian means of the known values alone, which fade to zero far from them."""
    return smoothed(x * known, width) / (smoothed(known.astype(x.dtype), width) + 0.02)


def from_others(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Predict each sensor by ridge regression on the rest, by band, fitted on other times."""
    nodes, length = x.shape
    mean = x.mean(1, keepdims=True)
    predicted = np.zeros_like(x) + mean
    if nodes == 1 or length < 4 * _FOLDS:
        return predicted
    centred = x - mean
    slow, soft = smoothed(centred, 8.0), smoothed(centred, 1.2)
    block = min(96, length // _FOLDS)
    folds = [np.arange(length) // block % _FOLDS == fold for fold in range(_FOLDS)]
    faster: list[np.ndarray] = []
    for band, memory in ((centred - soft, 1), (soft - slow, 3), (slow, 12)):
        scale = band.std(1, keepdims=True) + 1e-4
        parts = [band[:, fold] / scale for fold in folds]
        grams = [part @ part.T / length for part in parts]
        # A slow band has few independent samples, so it borrows from the one before.
        pooled = [0.8 * a + 0.2 * b for a, b in zip(grams, faster or grams, strict=True)]
        faster, total, tries = grams, sum(pooled), np.empty((len(_RIDGES), nodes, length), x.dtype)
        for fold, part, gram in zip(folds, parts, pooled, strict=True):
            for residual, ridge in zip(tries, _RIDGES, strict=True):
                damping = ridge * min(1, nodes * memory / length) * np.eye(nodes, dtype=x.dtype)
                precision = np.linalg.inv(total - gram + damping)
                residual[:, fold] = precision @ part / precision.diagonal()[:, None]
        errors = (tries**2 * known).sum(2) + 1e-6
        weights = (errors.min(0) / errors) ** 8
        predicted += band - scale * np.einsum("kn,knt->nt", weights / weights.sum(0), tries)
    return predicted


def likeness(x: np.ndarray, adjacency: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return how alike each two sensors are in levels and changes, and their correlations."""
    centred = x - x.mean(1, keepdims=True)
    levels, changes = (_correlations(part) for part in (centred, centred - smoothed(centred, 8.0)))
    alike = np.abs(levels + changes) / 2
    if adjacency is not None:
        alike += _EDGE_BONUS * (adjacency > 0)
    np.fill_diagonal(alike, -1)
    return alike, levels


def nearest(
    x: np.ndarray, adjacency: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sensors most like each one, their correlations, and their series fitted to it.

    Shapes are (NEAREST, node), twice, and (NEAREST, node, time). One that is lacking has 0.
    """
    mean = x.mean(1, keepdims=True)
    centred = x - mean
    alike, levels = likeness(x, adjacency)
    nodes = np.arange(len(x))
    order = np.argsort(-alike, 1, kind="stable").T[np.minimum(np.arange(NEAREST), len(x) - 1)]
    correlations, std = levels[nodes, order] * (order != nodes), centred.std(1) + 1e-6
    slopes = correlations * std / std[order]
    return order, correlations, mean + slopes[..., None] * centred[order]


def _correlations(centred: np.ndarray) -> np.ndarray:
    unit = centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-6)
    return unit @ unit.T
