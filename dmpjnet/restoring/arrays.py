"""`dmpjnet.restore`."""

from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.restoring.series.signals import restore_values
from dmpjnet.restoring.video.footage import restore_frames
from dmpjnet.settings import DataSettings


def restore(
    array: Any, checkpoint: Any = None, graph: Any = None, sigma: float | None = None
) -> np.ndarray:
    """Denoise, or undo whatever `checkpoint` was trained on, and fill gaps.

    `array` is a (time, node) series with NaN for missing readings, or (frame, height, width[, 3])
    video on a 0-255 scale. The result has its shape, in float32 for video and for float32 input,
    else in float64. `checkpoint` is a zoo name, a path or a loaded model; without one, a series is
    restored from itself and video by the zoo's denoiser. `graph` is an adjacency matrix, an
    `edge_index` or a graph file. `sigma`, the noise deviation, is estimated unless given.

    >>> steps = np.arange(400)[:, None]
    >>> clean = np.sin(steps / 20 + np.linspace(0, 1, 30))
    >>> noisy = clean + 0.5 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> bool(np.std(restore(noisy) - clean) < 0.1)
    True
    """
    DataSettings(sigma=sigma)
    axes = memory.as_floats(array).ndim
    if axes == 2:
        return restore_values(array, checkpoint, graph, sigma)
    if axes < 2:
        raise DmpjnetError("Expected (time, node). Give a single sensor the shape (time, 1).")
    if graph is not None:
        raise DmpjnetError(
            "An array of 3 or 4 axes is video, which takes no graph. For a series with channels, "
            "pass one channel at a time."
        )
    return restore_frames(array, checkpoint, sigma)
