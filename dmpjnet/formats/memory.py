"""Signals and graphs that are handed over in Python."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.graphs.files import open_graph
from dmpjnet.settings import Reading


def is_path(source: object) -> bool:
    """Whether `source` is a path or a name, and not the data itself."""
    return isinstance(source, str | os.PathLike)


def as_floats(array: Any, single: bool = False) -> np.ndarray:
    """Any array with NaN for what is missing: float32 if it is that or `single`, else float64."""
    try:
        values = np.ma.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    except ValueError as error:
        raise DmpjnetError("Expected an array, but its rows differ in length.") from error
    if values.dtype.kind not in "biuf" or not values.size:
        raise DmpjnetError(f"Expected an array of real numbers, got {values.dtype} {values.shape}.")
    floats = values.astype(np.float32 if single or values.dtype == np.float32 else np.float64)
    return np.ascontiguousarray(np.ma.masked_invalid(floats).filled(np.nan))


def as_frames(array: Any) -> np.ndarray:
    """Video as float32 (frame, height, width, 1 or 3)."""
    values = as_floats(array, single=True)
    if values.ndim not in (3, 4) or values.shape[3:] not in ((), (1,), (3,)):
        raise DmpjnetError(
            f"Expected video as (frame, height, width[, 3]), got shape {values.shape}. Put the "
            "colours last, and drop any alpha channel."
        )
    if np.isnan(values).any():
        raise DmpjnetError(
            "An array of 3 or 4 axes is video, which has no NaNs. For a series with channels, "
            "pass one channel at a time."
        )
    return values.reshape(*values.shape[:3], -1)


def match_graph(
    graph: Any, nodes: int, ids: list[str] | None, reading: Reading
) -> tuple[np.ndarray, str]:
    """A signal's adjacency from a matrix, an `edge_index` or a graph file, and its origin."""
    if is_path(graph):
        return open_graph(Path(graph).expanduser(), reading).match(nodes, ids)
    if np.shape(graph)[:1] == (2,) and np.shape(graph) != (nodes, nodes):
        return graphs.from_edge_index(graph, nodes=nodes), "the given edges"
    adjacency = graphs.from_adjacency(graph)
    if len(adjacency) != nodes:
        raise DmpjnetError(
            f"The graph has {len(adjacency)} nodes, but the data has {nodes}. Pass the data as "
            "(time, node)."
        )
    return adjacency, "the given matrix"
