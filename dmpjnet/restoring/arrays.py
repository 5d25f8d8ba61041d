"""`dmpjnet.restore`."""

from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.restoring.series_io.clean import clean
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.video_io.running import restore_frames

_MOST_CHANNELS = 4  # a longer last axis is the width of a video


def restore(
    array: Any,
    checkpoint: Any = None,
    graph: Any = None,
    sigma: float | None = None,
    *,
    strength: float = 1.0,
    jobs: int | None = None,
    device: str | None = None,
    **options: Any,
) -> np.ndarray:
    """Restore a series or a video. For a series this is `clean(...).data` as a NumPy array.

    Args:
        array: A series, as `clean` takes it; or video shaped (frame, height, width[, 3]), on a
            scale of 0-255 or 0-1. Three axes are a series if the last has at most four entries,
            or `layout` is given.
        checkpoint: A zoo name, a path or a loaded model. The default is "universal.corpus" for a
            series, and "universal.video-denoise" for video.
        graph: For a series: a graph, as `clean` takes it. None is needed.
        sigma: The noise's standard deviation. By default it is estimated.
        strength: For video: below 1 does less, and above 1 more.
        jobs: The number of cores to use. By default, as many as torch does.
        device: "cpu", "cuda", "cuda:1" or "mps". By default a CUDA GPU if there is one.
        **options: For a series: the other keywords of `clean`, which describes each.

    Returns:
        A NumPy array of the same shape. A series keeps its type, if it has only one that NumPy
            knows. Video is float32.

    Example:
        >>> steps = np.arange(400)[:, None]
        >>> truth = np.sin(steps / 20 + np.linspace(0, 1, 30))
        >>> noisy = truth + 0.5 * np.random.default_rng(0).standard_normal(truth.shape)
        >>> bool(np.std(restore(noisy) - truth) < 0.1)
        True
    """
    shape = array.shape if hasattr(array, "shape") else memory.as_floats(array).shape
    shared: dict[str, Any] = {"sigma": sigma, "strength": strength, "jobs": jobs, "device": device}
    if len(shape) < 3 or (len(shape) == 3 and (shape[2] <= _MOST_CHANNELS or "layout" in options)):
        return _as_array(clean(array, graph, checkpoint=checkpoint, **shared, **options).data)
    if graph is not None or options:
        raise DmpjnetError(
            f"An array of shape {tuple(shape)} is video, which takes only a checkpoint, sigma, "
            "strength, jobs and device. For a series with so many channels, use dmpjnet.clean."
        )
    return restore_frames(array, checkpoint, Cleaning(**shared))


def _as_array(data: Any) -> np.ndarray:
    if not hasattr(data, "iloc"):
        data = data.cpu() if hasattr(data, "detach") else data
        plain = not np.ma.is_masked(data) and str(data.dtype) != "torch.bfloat16"
        return np.asarray(data) if plain else memory.as_floats(data)
    types = {data.dtype} if data.ndim == 1 else set(data.dtypes)
    alike = len(types) == 1 and all(isinstance(dtype, np.dtype) for dtype in types)
    if alike or not all(dtype.kind in "biuf" for dtype in types):
        return data.to_numpy()
    return data.to_numpy(np.float64, na_value=np.nan)
