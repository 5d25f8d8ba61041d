"""`dmpjnet.restore`."""

from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.series.held import MOST_CHANNELS
from dmpjnet.restoring.series.clean import clean
from dmpjnet.restoring.video.footage import restore_frames
from dmpjnet.settings import Cleaning


def restore(
    array: Any,
    checkpoint: Any = None,
    graph: Any = None,
    sigma: float | None = None,
    **options: Any,
) -> np.ndarray:
    """Restore a series or a video, and return a NumPy array of its shape.

    For a series this is `clean(...).data`, and `options` are those of `clean`. Video is
    (frame, height, width[, 3]) on a scale of 0-255 or 0-1, and is restored in float32 by the zoo's
    denoiser unless a `checkpoint` is given; its options are `strength`, `jobs` and `device`. Three
    axes are a series with channels if the last has at most four entries. `sigma`, the noise
    deviation, is estimated unless given.

    >>> steps = np.arange(400)[:, None]
    >>> truth = np.sin(steps / 20 + np.linspace(0, 1, 30))
    >>> noisy = truth + 0.5 * np.random.default_rng(0).standard_normal(truth.shape)
    >>> bool(np.std(restore(noisy) - truth) < 0.1)
    True
    """
    shape = array.shape if hasattr(array, "shape") else memory.as_floats(array).shape
    if len(shape) < 3 or (len(shape) == 3 and shape[2] <= MOST_CHANNELS):
        restored = clean(array, graph, checkpoint=checkpoint, sigma=sigma, **options).data
        return _as_array(restored)
    if graph is not None or options.keys() - {"strength", "jobs", "device"}:
        raise DmpjnetError(
            f"An array of shape {tuple(shape)} is video, which takes only a checkpoint, sigma, "
            "strength, jobs and device. For a series with so many channels, pass one channel at "
            "a time."
        )
    return restore_frames(array, checkpoint, Cleaning(sigma=sigma, **options))


def _as_array(data: Any) -> np.ndarray:
    if not hasattr(data, "iloc"):
        return memory.as_floats(data)
    types = [data.dtype] if data.ndim == 1 else list(data.dtypes)
    if not all(dtype.kind in "biuf" for dtype in types):
        return data.to_numpy()
    single = all(dtype == np.float32 for dtype in types)
    return data.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
