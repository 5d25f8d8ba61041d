"""`dmpjnet.restore`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.cells import identifier
from dmpjnet.formats.graph_files import open_graph
from dmpjnet.formats.sensors import Sensors
from dmpjnet.runs.restoring import VIDEO_MODEL, Blind, Trained, load_model
from dmpjnet.settings import DataSettings, Reading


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
    values = _as_floats(array)
    if values.ndim == 2:
        restored = _restore_series(values.astype(np.float64), checkpoint, graph, sigma, _ids(array))
        return restored.astype(values.dtype)
    if values.ndim not in (3, 4) or values.shape[3:] not in ((), (1,), (3,)):
        raise DmpjnetError(
            f"Expected (time, node) or (frame, height, width[, 3]), got shape {values.shape}. Give "
            "a single sensor the shape (time, 1), and drop any alpha channel."
        )
    if graph is not None or np.isnan(values).any():
        raise DmpjnetError(
            "An array of 3 or 4 axes is video, which takes no graph and no NaNs. For a series "
            "with channels, pass one channel at a time."
        )
    frames = values.astype(np.float32).reshape(*values.shape[:3], -1)
    model = load_model(VIDEO_MODEL if checkpoint is None else checkpoint, True, "the array")
    return np.concatenate(list(Trained(model, sigma).stream([frames]))).reshape(values.shape)


def _restore_series(
    values: np.ndarray, checkpoint: Any, graph: Any, sigma: float | None, ids: list[str] | None
) -> np.ndarray:
    nodes = values.shape[1]
    graphs.check_size(nodes)
    adjacency = None if graph is None else _adjacency(graph, nodes, ids)
    method: Blind | Trained = Blind("The array", sigma, adjacency)
    if checkpoint is not None:
        model = load_model(checkpoint, False, "the array")
        order = Sensors(model.adjacency, model.card.ids).match(
            "The array", nodes, ids, "The graph", adjacency
        )
        method = Trained(model, sigma, order)
    return np.concatenate(list(method.stream([values])))


def _as_floats(array: Any) -> np.ndarray:
    values = np.ma.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    if values.dtype.kind not in "biuf" or not values.size:
        raise DmpjnetError(f"Expected an array of real numbers, got {values.dtype} {values.shape}.")
    floats = values.astype(
        np.float32 if values.dtype == np.float32 or values.ndim > 2 else np.float64
    )
    return np.ascontiguousarray(np.ma.masked_invalid(floats).filled(np.nan))


def _ids(array: Any) -> list[str] | None:
    """A DataFrame's columns are matched by name, as a file's are."""
    return [identifier(name) for name in array.columns] if hasattr(array, "columns") else None


def _adjacency(graph: Any, nodes: int, ids: list[str] | None) -> np.ndarray:
    if isinstance(graph, str | os.PathLike):
        return open_graph(Path(graph), Reading()).match(nodes, ids)[0]
    if np.shape(graph)[:1] == (2,) and np.shape(graph) != (nodes, nodes):
        return graphs.from_edge_index(graph, nodes=nodes)
    adjacency = graphs.from_adjacency(graph)
    if len(adjacency) != nodes:
        raise DmpjnetError(
            f"The graph has {len(adjacency)} nodes, but the array has {nodes}. Pass the array as "
            "(time, node)."
        )
    return adjacency
